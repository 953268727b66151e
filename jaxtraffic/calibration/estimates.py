"""Each value with its 90% interval, a quantile of the draws, and flags on what it is worth."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from jaxtraffic.calibration.conditions import under
from jaxtraffic.calibration.diagnosis import (
    AT_BOUND,
    BY_PRIOR,
    CONFOUNDED,
    EXTRAPOLATED,
    FIXED,
    LEVEL,
    NO_CONGESTION,
    Estimate,
)
from jaxtraffic.calibration.draws import SPREADS, Draws
from jaxtraffic.calibration.figures import UNITS, figures_of
from jaxtraffic.calibration.mean_speed import MeanCurve
from jaxtraffic.calibration.parameters import (
    ASSUMED,
    MEASURED,
    Parameter,
    Parameters,
    Role,
    Values,
    unconstrained,
)
from jaxtraffic.calibration.rows import Rows

_NEAR_BOUND = 4.0  # In z: the outer 2% of the range.
_CONFOUNDING = 0.9  # A correlation at which one value explains four fifths of the other's variance.
_NEED_QUEUES = {"gamma", *UNITS} - {"free_speed", "truck_share_of_flow"}


def drawn_quantities(curve: MeanCurve, draws: Values) -> dict[str, tuple[float, np.ndarray]]:
    """The value and the draws of each of the road's figures, and then of each parameter.

    A classical curve's own parameter, such as its `free_speed`, replaces the figure of that name.
    """
    values = {**figures_of(curve), **curve.values}
    drawn = {**figures_of(curve, draws), **draws}
    return {x: (float(values[x]), drawn[x]) for x in drawn if np.isfinite(values[x])}


def interval_of(value: float, drawn: np.ndarray, unit: str) -> Estimate:
    lower, upper = np.nanquantile(drawn, [(1 - LEVEL) / 2, (1 + LEVEL) / 2]).tolist()
    return Estimate(value, min(lower, value), max(upper, value), unit)


def parameter_flags(parameters: Parameters, values: Values) -> dict[str, tuple[str, ...]]:
    """Those that a parameter has whatever its draws."""

    def flags(p: Parameter, z: float) -> tuple[str, ...]:
        if p.fixed:
            return () if p.base else (FIXED,)
        # A share of 1% is near an end of its range, but was not stopped by it.
        at_bound = abs(z) > (4 * _NEAR_BOUND if p.held else _NEAR_BOUND)
        return (AT_BOUND,) if at_bound else (p.held,) if p.held else ()

    z = unconstrained(parameters, values)
    return {p.name: flags(p, x) for p, x in zip(parameters, z, strict=True)}


def estimates_of(curve: MeanCurve, draws: Draws, rows: Rows) -> dict[str, Estimate]:
    """The road's figures, and then the parameters of the mean `curve`."""
    quantities, parameters = drawn_quantities(curve, draws.values), curve.parameters
    flags = _figure_flags({x: value for x, (value, _) in quantities.items()}, parameters, rows)
    flags |= parameter_flags(parameters, curve.values) | _stopped_effects(curve, rows)
    units = UNITS | dict.fromkeys(SPREADS, "log") | {p.name: p.unit for p in parameters}
    free = [p.name for p in parameters if p.free]
    alike = np.abs(np.corrcoef([draws.values[x] for x in free * 2])) > _CONFOUNDING if free else []
    shares = _prior_shares(parameters, draws.prior_shares)
    assumed = {p.name for p in parameters if p.held == ASSUMED}
    estimates = {}
    for name, (value, drawn) in quantities.items():
        own = flags.get(name, ())
        share = 1.0 if name in assumed else shares.get(name)
        if share is not None and share > 0.5 and not set(own) - {EXTRAPOLATED}:
            own += (BY_PRIOR,)
        if name in free:
            others = zip(free, alike[free.index(name)], strict=False)
            own += tuple(CONFOUNDED + other for other, x in others if x and other != name)
        estimate = interval_of(value, drawn, units[name])
        estimates[name] = replace(estimate, flags=own, prior_share=share)
    return estimates


def _stopped_effects(curve: MeanCurve, rows: Rows) -> dict[str, tuple[str, ...]]:
    """Flags for those that take a parameter to its limit in some rows, as α to 1."""
    effects = [p for p in curve.parameters if p.role is Role.EFFECT]
    terms = {p.name: column for p, column in zip(effects, rows.terms.T, strict=True)}
    moved = under(curve.parameters, curve.values, terms)
    stopped = {
        p.name
        for p in curve.parameters
        if curve.values[p.name] not in p.limits and np.isin(moved[p.name], p.limits).any()
    }
    return {p.name: (AT_BOUND,) for p in effects if stopped & set(p.moves)}


def _prior_shares(parameters: Parameters, shares: Mapping[str, float]) -> dict[str, float | None]:
    """A flat prior has no precision to speak of, and a measured value has no prior."""
    own: dict[str, float | None] = {}
    for p in parameters:
        own[p.name] = (
            shares.get(p.base or p.name) if p.base or (p.sd and p.held != MEASURED) else None
        )
    if not any(p.role is Role.LAW for p in parameters):
        return own
    # The jam density is the lengths over again, and most of the vehicles are of the first kind.
    first = next(p.name for p in parameters if p.role is Role.LENGTH)
    return {**shares, "jam_density": own[first], **own}


def _figure_flags(
    figures: Mapping[str, float], parameters: Parameters, rows: Rows
) -> dict[str, tuple[str, ...]]:
    """A figure is extrapolated unless the rows come about half of the way to where it is read."""
    critical = figures["critical_density"]
    reached = {
        "free_speed": rows.density.min() < 0.5 * critical,
        "jam_density": rows.density.max() > 0.6 * figures.get("jam_density", 0),
        "wave_speed": rows.speed.min() < 0.4 * figures["capacity"] / critical,
    }
    uncounted = (ASSUMED,) if any(p.held == ASSUMED for p in parameters) else ()
    flags = {name: () if seen else (EXTRAPOLATED,) for name, seen in reached.items()}
    return flags | {"truck_share_of_flow": uncounted, "truck_equivalent": uncounted}


def with_congestion(
    estimates: Mapping[str, Estimate], parameters: Parameters, seen: bool
) -> dict[str, Estimate]:
    """The estimates, with those that need a queue flagged unless one was `seen`."""
    need = _NEED_QUEUES | {p.name for p in parameters if p.role in (Role.LENGTH, Role.DENSITY)}
    need -= {p.name for p in parameters if p.held or (p.fixed and not p.base)}
    return {
        name: replace(e, flags=(NO_CONGESTION, *(x for x in e.flags if x not in _SAID_BETTER)))
        if name in need and not seen
        else e
        for name, e in estimates.items()
    }


_SAID_BETTER = (NO_CONGESTION, EXTRAPOLATED, BY_PRIOR)
