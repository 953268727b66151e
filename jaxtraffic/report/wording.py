"""A fit's estimates in words and rounded numbers, the same in every table and picture."""

from __future__ import annotations

import math
from collections import defaultdict
from dataclasses import astuple, replace

import pandas as pd

from jaxtraffic.calibration.diagnosis import BY_PRIOR, CONFOUNDED, FIXED, Estimate
from jaxtraffic.calibration.draws import SPREADS
from jaxtraffic.calibration.figures import UNITS
from jaxtraffic.calibration.parameters import ASSUMED, Role
from jaxtraffic.calibration.result import Fit

_CONTESTS = {"nll": "log-likelihood", "rmse": "RMSE", "rmse_congested": "RMSE in congestion"}


def grouped(fit: Fit) -> dict[str, list[str]]:
    """The estimates' names, under "road", "model", "spread", "effect", "bend" and "noise".

    A classical curve's own `capacity` is a figure of the road. Where a bent law has no unbent one
    behind it, α and γ were fitted along with its bends, and mean as little as they do.
    """
    kinds = dict.fromkeys(SPREADS, "spread")
    for name, p in fit.parameters.items():
        kinds[name] = p.role if p.role in (Role.EFFECT, Role.BEND, Role.NOISE) else "model"
    if Role.BEND in kinds.values() and fit.unbent_model is None:
        kinds |= {"alpha": Role.BEND, "gamma": Role.BEND}
    groups = defaultdict(list)
    for name in fit.estimates:
        groups["road" if name in UNITS else kinds.get(name, "road")].append(name)
    return groups


def is_joint(fit: Fit) -> bool:
    """Whether it tells stations apart. `fit.stations` would solve each of them to say so."""
    return SPREADS[0] in fit.estimates


def which_curve(fit: Fit) -> str:
    """Such as "the typical station, at dark = no". It is empty if the fit has only one curve."""
    names = fit.source.get("stations", [])
    place = f"station {names[0]}" if names else ""
    if len(names) > 1:
        place = "the typical station" if is_joint(fit) else f"{len(names):,} stations, pooled"
    levels = {x: y if isinstance(y, str) else f"{y:.4g}" for x, y in fit.conditions.items()}
    followed = pd.Series(fit.options.vary, dtype=object).explode().unique()
    at = ", ".join(f"{x} = {levels[x]}" if x in levels else f"the chosen {x}" for x in followed)
    return ", ".join(filter(None, [place, at and f"at {at}"]))


def cautions(estimate: Estimate) -> list[str]:
    """Its flags but those of confounding. Another flag may have hidden that the prior set it."""
    flags = [x for x in estimate.flags if not x.startswith(CONFOUNDED)]
    hidden = (estimate.prior_share or 0) > 0.5 and not {BY_PRIOR, ASSUMED} & set(flags)
    return [*flags, BY_PRIOR] if hidden else flags


def in_percent(estimate: Estimate) -> Estimate:
    """A change in a logarithm, as the change in percent. Any other estimate stays as it is."""
    if not estimate.unit.startswith("log"):
        return estimate
    value, lower, upper = (100 * math.expm1(x) for x in astuple(estimate)[:3])
    unit = estimate.unit.replace("log", "%", 1)
    return replace(estimate, value=value, lower=lower, upper=upper, unit=unit)


def rounded(estimate: Estimate) -> tuple[str, str]:
    """The value and the interval, with no more digits than that bears. A fixed one has none."""
    if FIXED in estimate.flags:
        return f"{estimate.value:.6g}", ""
    width = max(estimate.upper - estimate.lower, 1e-4 * abs(estimate.value), 1e-9)
    form = f"z.{max(1 - math.floor(math.log10(width)), 0)}f"
    return f"{estimate.value:{form}}", f"{estimate.lower:{form}} to {estimate.upper:{form}}"


def verdicts(scores: pd.DataFrame) -> list[str]:
    """Where each kinetic model came in a comparison, win or lose, and which fits failed."""
    found = [f"{label} {note}." for label, note in scores["note"].items() if note]
    for column, name in _CONTESTS.items():
        ranked = scores[column].dropna().sort_values()
        for place, label in enumerate(ranked.index, 1):
            if label.startswith(("Kinetic", "Own")) and len(ranked) > 1:
                rival = ranked.drop(label).index[0]
                margin = ranked[label] - ranked[rival]
                found.append(
                    f"By {name}, {label} is number {place} of {len(ranked)}: it "
                    f"{'loses to' if margin > 0 else 'beats'} {rival} by {abs(margin):.3f}."
                )
    return found
