"""A fit in words and rounded numbers, the same on the terminal and in the report."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import pandas as pd

from jaxtraffic.calibration.diagnosis import CONFOUNDED, FIXED, Estimate
from jaxtraffic.calibration.figures import UNITS
from jaxtraffic.calibration.options import LIKELIHOOD
from jaxtraffic.calibration.parameters import MEASURED, Role
from jaxtraffic.calibration.prediction import CONGESTED_ABOVE
from jaxtraffic.calibration.result import Fit
from jaxtraffic.report.us_units import density_text, in_us_units, speed_text

_CONTESTS = {"nll": "log-likelihood", "rmse": "RMSE", "rmse_congested": "RMSE in congestion"}
LAW_TRADES_OFF = (
    "The warps bend the paper's law. They trade off, so only their curve P means anything."
)
WHAT_INTERVALS_ALLOW_FOR = (
    "Intervals allow for the form of the law and for the detector. α and γ are the paper's law's."
)


class Groups(NamedTuple):
    """The names of a fit's estimates, in the order in which a reader meets them."""

    road: list[str]
    model: list[str]
    learned_law: list[str]
    noise: list[str]


def grouped(fit: Fit) -> Groups:
    """A classical curve's own `capacity`, say, is a figure of the road."""
    groups = Groups([], [], [], [])
    by_role = {Role.NOISE: groups.noise, Role.BEND: groups.learned_law}
    for name in fit.estimates:
        of_model = name in fit.parameters and name not in UNITS
        (by_role.get(fit.parameters[name].role, groups.model) if of_model else groups.road).append(
            name
        )
    return groups


def us_cell(estimate: Estimate) -> str:
    """The value and its interval in US units, where those differ."""
    if (converted := in_us_units(estimate)) is None:
        return ""
    _, value, interval, unit, _ = estimate_row("", converted)
    return f"{value} {unit} ({interval})" if interval else f"{converted.value:.4g} {unit}"


def estimate_row(name: str, estimate: Estimate) -> tuple[str, str, str, str, str]:
    """Name, value, interval, unit and caution, with no more digits than the interval bears."""
    if FIXED in estimate.flags:
        return name, f"{estimate.value:.6g}", "", estimate.unit, FIXED
    width = max(estimate.upper - estimate.lower, 1e-4 * abs(estimate.value), 1e-4)
    digits = max(1 - math.floor(math.log10(width)), 0)
    value, lower, upper = (
        f"{x:.{digits}f}" for x in (estimate.value, estimate.lower, estimate.upper)
    )
    partners = [x.removeprefix(CONFOUNDED) for x in estimate.flags if x.startswith(CONFOUNDED)]
    flags = [x for x in estimate.flags if not x.startswith(CONFOUNDED)]
    flags += [CONFOUNDED + ", ".join(partners)] if partners else []
    return name, value, f"{lower} to {upper}", estimate.unit, "; ".join(flags)


def findings(fit: Fit, us: bool = False) -> list[str]:
    """What the scores say, on the rows that were fitted. With `us`, in mph and veh/mi too."""

    def speed(score: float) -> str:
        return speed_text(score, us, digits=2)

    def part(score: float) -> str:
        return f"{score:.0%}" if score > 0 else "none"

    def both(name: str, text: Callable[[float], str], where: str = "in congestion") -> list[str]:
        congested = fit.scores.get(f"{name}_congested")
        more = "" if congested is None else f", and {text(congested)} {where}"
        return [text(fit.scores[name]), more]

    congestion = f"in congestion, above {density_text(CONGESTED_ABOVE, us)}"
    found = ["The speed RMSE is {}{}.".format(*both("rmse", speed, congestion))]
    if fit.options.objective == LIKELIHOOD:
        found.append(
            "The 90% band holds {} of the rows{}.".format(*both("coverage", "{:.1%}".format))
        )
    if "rmse_truck" in fit.scores and "rmse_car" in fit.scores:
        cars, trucks = speed(fit.scores["rmse_car"]), speed(fit.scores["rmse_truck"])
        found.append(f"The RMSE of the cars' own speed is {cars}, and of the trucks' {trucks}.")
    if "scatter_explained" in fit.scores and MEASURED in fit.estimates["truck_share"].flags:
        sentence = "The mix of vehicles explains {} of the variance of speed at a given density{}."
        found.append(sentence.format(*both("scatter_explained", part)))
    return found


def how_to_replace_assumptions(fit: Fit) -> list[str]:
    advice = "Replace what is assumed with --fix or --prior, as in --fix truck_share=0.05."
    return [advice] if fit.trucks_assumed else []


def verdicts(scores: pd.DataFrame) -> list[str]:
    """Where the kinetic model came in a comparison, win or lose, and which fits failed."""
    found = [f"{label} {note}." for label, note in scores["note"].items() if note]
    for label in scores.index[scores.index.str.startswith("Kinetic")]:
        law = label.partition("), ")[2]
        for column, name in _CONTESTS.items():
            ranked = scores[column].dropna().sort_values()
            if label in ranked and len(ranked) > 1:
                rival = ranked.drop(label).index[0]
                margin = ranked[label] - ranked[rival]
                found.append(
                    f"By {name}, the kinetic model{law and ' with the ' + law} is number "
                    f"{ranked.index.get_loc(label) + 1} of {len(ranked)}: it "
                    f"{'loses to' if margin > 0 else 'beats'} {rival} by {abs(margin):.3f}."
                )
    return found
