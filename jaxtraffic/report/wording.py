"""A fit in words and rounded numbers, the same on the terminal and in the report."""

from __future__ import annotations

import math

import pandas as pd

from jaxtraffic.calibration.diagnosis import CONFOUNDED, FIXED, Estimate
from jaxtraffic.calibration.result import Fit, trucks_are_assumed
from jaxtraffic.calibration.scatter.scores import CONGESTED_ABOVE
from jaxtraffic.calibration.specification.parameters import MEASURED
from jaxtraffic.calibration.specification.settings import LIKELIHOOD

_CONTESTS = {"nll": "log-likelihood", "rmse": "RMSE", "rmse_congested": "RMSE in congestion"}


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


def findings(fit: Fit) -> list[str]:
    """What the scores say, on the rows that were fitted."""

    def both(name: str, form: str) -> tuple[str, str]:
        congested = fit.scores.get(f"{name}_congested")
        more = (
            "" if congested is None else f" ({congested:{form}} above {CONGESTED_ABOVE:g} veh/km)"
        )
        return f"{fit.scores[name]:{form}}", more

    found = ["The speed RMSE is {} km/h{}.".format(*both("rmse", ".2f"))]
    if fit._internals.settings.objective == LIKELIHOOD:
        found.append("The 90% band holds {} of the rows{}.".format(*both("coverage", ".1%")))
    if "rmse_truck" in fit.scores and "rmse_car" in fit.scores:
        cars, trucks = fit.scores["rmse_car"], fit.scores["rmse_truck"]
        found.append(
            f"The RMSE of the cars' own speed is {cars:.2f} km/h, and the trucks' {trucks:.2f}."
        )
    if trucks_are_assumed(fit):
        found.append(
            "Nobody counted the trucks, so what is flagged assumed is no measurement. State what "
            "you know with --fix or --prior, as in --fix truck_share=0.05."
        )
    elif "scatter_explained" in fit.scores and MEASURED in fit.estimates["truck_share"].flags:
        sentence = "The mix of vehicles explains {} of the variance of speed at a given density{}."
        found.append(sentence.format(*both("scatter_explained", ".0%")))
    if "truck_share_of_flow" in fit.estimates:
        found.append(
            "truck_share is of the vehicles on the road; truck_share_of_flow is what a count "
            "would give at capacity."
        )
    return found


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
