"""Values with their intervals, flagged wherever the data did not decide them."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from scipy.special import expit, logit

from jaxtraffic.calibration.covariance import LEVEL, NORMAL_REACH
from jaxtraffic.calibration.diagnosis import (
    AT_BOUND,
    BY_PRIOR,
    CONFOUNDED,
    EXTRAPOLATED,
    FIXED,
    NO_CONGESTION,
    Estimate,
)
from jaxtraffic.calibration.families import Family
from jaxtraffic.calibration.figures import UNITS, derived_figures, saw_congestion
from jaxtraffic.calibration.fit_mean import Stage
from jaxtraffic.calibration.parameters import ASSUMED, Parameter, range_of
from jaxtraffic.calibration.rows import Rows

_NEAR_BOUND = 0.02
_PRIOR_LEFT = 0.6
_CONFOUNDING = 0.9


def road_estimates(family: Family, mean: Stage, rows: Rows) -> dict[str, Estimate]:
    """The derived figures, then the parameters. A curve's own parameter keeps its name."""
    derived = derived_figures(family, mean.values)
    figures = {name: value for name, (value, _) in derived.items()}
    unseen = () if saw_congestion(rows, figures) else (NO_CONGESTION,)
    flags: dict[str, tuple[str, ...]] = dict.fromkeys(UNITS, unseen)
    near_empty = rows.density.min() < 0.5 * figures["critical_density"]
    flags["free_speed"] = () if near_empty else (EXTRAPOLATED,)
    if rows.density.max() < 0.6 * figures.get("jam_density", 0):
        flags["jam_density"] = unseen or (EXTRAPOLATED,)
    uncounted = (ASSUMED,) if any(p.held == ASSUMED for p in mean.parameters) else ()
    flags |= {"truck_share_of_flow": uncounted, "truck_equivalent": uncounted + unseen}

    estimates, covariance = {}, _value_covariance(mean)
    for name, (value, gradient) in derived.items():
        reach = NORMAL_REACH * math.sqrt(max(gradient @ covariance @ gradient, 0))
        if name == "truck_share_of_flow":
            interval = bounded_interval(0, 1, value, reach)
        else:
            interval = positive_interval(value, reach)
        estimates[name] = Estimate(value, *interval, UNITS[name], flags[name])
    for name, estimate in parameter_estimates(mean).items():
        needs_queue = name == "gamma" or name.endswith(("length", "density", "wave_speed"))
        fitted = not {FIXED, ASSUMED} & set(estimate.flags)
        estimates[name] = replace(
            estimate, flags=estimate.flags + unseen * (needs_queue and fitted)
        )
    return estimates


def parameter_estimates(stage: Stage) -> dict[str, Estimate]:
    covariance, values = _value_covariance(stage), stage.values
    sds = np.sqrt(np.diag(covariance))
    estimates: dict[str, Estimate] = {}
    for i, p in enumerate(stage.parameters):
        if p.fixed:
            estimates[p.name] = Estimate(p.lower, p.lower, p.lower, p.unit, (FIXED,))
            continue
        bounded = replace(p, lower=float(range_of(p, values)[0]))
        estimate = _with_interval(bounded, values[p.name], float(NORMAL_REACH * sds[i]))
        partners = tuple(
            CONFOUNDED + other.name
            for other, together, sd in zip(stage.parameters, covariance[i], sds, strict=True)
            if other is not p
            and p.free
            and other.free
            and abs(together) > _CONFOUNDING * sd * sds[i]
        )
        upper = min(estimate.upper, estimates[p.ceiling].upper if p.ceiling else math.inf)
        estimates[p.name] = replace(estimate, upper=upper, flags=estimate.flags + partners)
    return estimates


def _value_covariance(stage: Stage) -> np.ndarray:
    return stage.point.value_slopes @ stage.covariance @ stage.point.value_slopes.T


def _with_interval(p: Parameter, value: float, reach: float) -> Estimate:
    value = min(max(value, p.lower), p.upper)
    scale, unscale = (math.log, math.exp) if p.logarithmic else (float, float)
    low, high, here = scale(p.lower), scale(p.upper), scale(value)
    reach /= value if p.logarithmic else 1
    # A floor moves with the parameter that sets it, so it does not limit the interval.
    lower, upper = (
        (here - reach, min(here + reach, high))
        if p.floor
        else bounded_interval(low, high, here, reach)
    )
    normal_prior = p.sd and p.logarithmic == p.log_normal
    prior_width = min(
        LEVEL * (high - low), 2 * NORMAL_REACH * p.sd if p.sd and normal_prior else math.inf
    )
    # Against a bound, the interval is no wider than a few times the distance from it.
    near = min(_NEAR_BOUND * (high - low), 0.75 * reach + 1e-6 * abs(here))
    flags: tuple[str, ...] = ()
    if p.held:
        flags = (p.held,)
    elif here - low < near:
        lower, flags = min(lower, low), (AT_BOUND,)
    elif high - here < near:
        upper, flags = high, (AT_BOUND,)
    elif upper - lower > _PRIOR_LEFT * prior_width:
        flags = (BY_PRIOR,)
    return Estimate(value, min(unscale(lower), value), max(unscale(upper), value), p.unit, flags)


def bounded_interval(low: float, high: float, value: float, reach: float) -> tuple[float, float]:
    """value ± reach, bent so as to stay between `low` and `high`."""
    place = min(max((value - low) / (high - low), 1e-12), 1 - 1e-12)
    step = reach / ((high - low) * place * (1 - place))
    lower, upper = low + (high - low) * expit(logit(place) + np.array([-step, step]))
    return min(float(lower), value), max(float(upper), value)


def positive_interval(value: float, reach: float) -> tuple[float, float]:
    """value ± reach, bent so that a positive value's interval stays so."""
    if value <= 0:
        return value - reach, value + reach
    factor = math.exp(min(reach / value, 5))
    return value / factor, value * factor
