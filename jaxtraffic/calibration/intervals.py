"""The last step of a fit: each value with its 90% interval, flagged if the data did not decide it.

A parameter's interval is given the law, and comes from the sandwich covariance of covariance.py.
A figure of the road, such as its capacity, exists whatever the law. Its interval is the least
that holds both of these intervals:

1. Given the law: that covariance, carried to the figure by the delta method.
2. Allowing for the law being wrong: the figure's quantiles over discrepancy.py's diagrams.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import expit, logit

from jaxtraffic.calibration.covariance import LEVEL, NORMAL_QUANTILE
from jaxtraffic.calibration.diagnosis import (
    AT_BOUND,
    BY_PRIOR,
    CONFOUNDED,
    EXTRAPOLATED,
    FIXED,
    NO_CONGESTION,
    Estimate,
)
from jaxtraffic.calibration.discrepancy import PEAK_RESOLUTION, plausible_speeds
from jaxtraffic.calibration.figures import (
    UNITS,
    TabulatedDiagram,
    diagram_at,
    figure_gradients,
    figures_at_speeds,
    figures_of,
    queue_states,
    saw_congestion,
)
from jaxtraffic.calibration.fit_mean import StageResult
from jaxtraffic.calibration.mean_speed import MEAN, MeanCurve
from jaxtraffic.calibration.parameters import ASSUMED, Pair, Parameter, bounds_given
from jaxtraffic.calibration.rows import Rows

_NEAR_BOUND = 0.02  # Of the range. Further in, the change of variables hardly holds a value.
_PRIOR_WIDTH_LEFT = 0.6  # Above this, the data added less than twice the prior's own precision.
_CONFOUNDING = 0.9  # A correlation at which one value explains four fifths of the other's variance.
_DENSEST_JAM = 200.0  # veh/km/lane: cars of 5 m, bumper to bumper.
_LIGHT_TRAFFIC = np.array([0.15, 0.4])  # Of the critical density: about a night, and a quiet day.


def road_estimates(curve: MeanCurve, mean: StageResult, rows: Rows) -> dict[str, Estimate]:
    """The road's figures, and then the parameters of the mean `curve`."""
    diagram = diagram_at(curve.family, mean.values)
    figures = figures_of(diagram)
    gradients = figure_gradients(curve.family, mean.values, diagram)
    whatever_the_law = _quantiles(diagram, plausible_speeds(curve, rows, diagram, figures))
    if not any(p.name.endswith(("length", "jam_density")) for p in mean.parameters):
        del figures["jam_density"]
    unseen = () if saw_congestion(rows, figures) else (NO_CONGESTION,)
    queues, _ = _queue_states_of(diagram.density[0], diagram.states[:1, :, MEAN], figures)
    flags = _figure_flags(figures, queues[0], mean, rows, unseen)

    estimates = {}
    for name, value in figures.items():
        variance = gradients[name] @ mean.value_covariance @ gradients[name]
        half_width = NORMAL_QUANTILE * math.sqrt(max(variance, 0))
        if name == "truck_share_of_flow":
            interval = _bounded_interval(0, 1, value, half_width)
        else:
            interval = _positive_interval(value, half_width)
        estimates[name] = Estimate(value, *interval, UNITS[name], flags[name])
    # A classical curve's own parameter, such as its `free_speed`, replaces the figure of that name.
    for name, estimate in parameter_estimates(mean).items():
        needs_queue = name == "gamma" or name.endswith(("length", "density", "wave_speed"))
        fitted = not {FIXED, ASSUMED} & set(estimate.flags)
        estimates[name] = replace(
            estimate, flags=estimate.flags + unseen * (needs_queue and fitted)
        )
    for name, (lower, upper) in whatever_the_law.items():
        if (given := estimates.get(name)) and FIXED not in given.flags:
            lower, upper = min(given.lower, lower), max(given.upper, upper)
            estimates[name] = replace(given, lower=lower, upper=upper)
    return estimates


def _quantiles(diagram: TabulatedDiagram, speeds: np.ndarray) -> dict[str, Pair]:
    """The central 90% of each figure over the draws of the diagram's `speeds`.

    Detectors see neither an empty road nor a standing queue, so only the law says how the diagram
    bends at its ends. Each draw therefore counts twice there: as it is, and continued straight.
    """
    draws = figures_at_speeds(diagram, speeds)
    draws.pop("truck_share_of_flow", None)
    for name, continued in _extrapolated_ends(diagram.density[0], speeds[:, 0], draws).items():
        draws[name] = np.append(draws[name], continued)
    levels = (1 - LEVEL) / 2, (1 + LEVEL) / 2
    ends = {
        name: np.quantile(x[~np.isnan(x)], levels).tolist()
        for name, x in draws.items()
        if not np.isnan(x).all()
    }
    # A draw's peak sits on a knot, so the true one is placed no better than the knots are spaced.
    middle = np.median(draws["critical_density"])
    ends["critical_density"] += [middle / PEAK_RESOLUTION, middle * PEAK_RESOLUTION]
    return {name: (float(min(x)), float(max(x))) for name, x in ends.items()}


def _extrapolated_ends(
    density: np.ndarray, speed: np.ndarray, figures: Mapping[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """Where straight lines through light traffic and through the queues reach the axes."""
    light = _LIGHT_TRAFFIC * figures["critical_density"][:, None]
    speeds = np.array([np.interp(k, density, v) for k, v in zip(light, speed, strict=True)])
    slope = (speeds[:, 1] - speeds[:, 0]) / (light[:, 1] - light[:, 0])
    queues, flows = _queue_states_of(density, speed, figures)
    falls = figures["wave_speed"] > 0
    jam = queues[:, 0] + flows[:, 0] / np.where(falls, figures["wave_speed"], 1)
    return {
        "free_speed": speeds[:, 0] - light[:, 0] * slope,
        "jam_density": np.where(falls, np.minimum(jam, _DENSEST_JAM), figures["jam_density"]),
    }


def _queue_states_of(
    density: np.ndarray, speed: np.ndarray, figures: Mapping[str, Any]
) -> tuple[np.ndarray, np.ndarray]:
    critical = np.atleast_1d(figures["critical_density"])
    first = np.searchsorted(density[:-1], critical)
    return queue_states(density, speed, first, figures["capacity"] / critical)


def _figure_flags(
    figures: Mapping[str, float],
    queue_densities: np.ndarray,
    mean: StageResult,
    rows: Rows,
    unseen: tuple[str, ...],
) -> dict[str, tuple[str, ...]]:
    """A figure is extrapolated unless the rows come about half of the way to where it is read."""
    flags = dict.fromkeys(UNITS, unseen)
    near_empty = rows.density.min() < 0.5 * figures["critical_density"]
    flags["free_speed"] = () if near_empty else (EXTRAPOLATED,)
    if rows.density.max() < 0.6 * figures.get("jam_density", 0):
        flags["jam_density"] = unseen or (EXTRAPOLATED,)
    if rows.density.max() < queue_densities.mean():
        flags["wave_speed"] = unseen or (EXTRAPOLATED,)
    uncounted = (ASSUMED,) if any(p.held == ASSUMED for p in mean.parameters) else ()
    return flags | {"truck_share_of_flow": uncounted, "truck_equivalent": uncounted + unseen}


def parameter_estimates(stage: StageResult) -> dict[str, Estimate]:
    """The parameters of one stage, with their intervals given the law."""
    covariance, values = stage.value_covariance, stage.values
    sds = np.sqrt(np.diag(covariance))
    estimates: dict[str, Estimate] = {}
    for i, p in enumerate(stage.parameters):
        if p.fixed:
            estimates[p.name] = Estimate(p.lower, p.lower, p.lower, p.unit, (FIXED,))
            continue
        bounded = replace(p, lower=float(bounds_given(p, values)[0]))
        estimate = _parameter_estimate(bounded, values[p.name], float(NORMAL_QUANTILE * sds[i]))
        confounded = tuple(
            CONFOUNDED + other.name
            for other, together, sd in zip(stage.parameters, covariance[i], sds, strict=True)
            if other is not p
            and p.free
            and other.free
            and abs(together) > _CONFOUNDING * sd * sds[i]
        )
        upper = min(estimate.upper, estimates[p.ceiling].upper if p.ceiling else math.inf)
        estimates[p.name] = replace(estimate, upper=upper, flags=estimate.flags + confounded)
    return estimates


def _parameter_estimate(p: Parameter, value: float, half_width: float) -> Estimate:
    """value ± half_width within the bounds, on the scale on which the parameter was searched."""
    value = min(max(value, p.lower), p.upper)
    scale, unscale = (math.log, math.exp) if p.logarithmic else (float, float)
    low, high, here = scale(p.lower), scale(p.upper), scale(value)
    half_width /= value if p.logarithmic else 1
    # A floor moves with the parameter that sets it, so it does not limit the interval.
    lower, upper = (
        (here - half_width, min(here + half_width, high))
        if p.floor
        else _bounded_interval(low, high, here, half_width)
    )
    normal_prior = p.sd and p.logarithmic == p.log_normal
    prior_width = min(
        LEVEL * (high - low), 2 * NORMAL_QUANTILE * p.sd if p.sd and normal_prior else math.inf
    )
    # Against a bound, the interval is no wider than a few times the distance from it.
    near = min(_NEAR_BOUND * (high - low), 0.75 * half_width + 1e-6 * abs(here))
    flags: tuple[str, ...] = ()
    if p.held:
        flags = (p.held,)
    elif here - low < near:
        lower, flags = min(lower, low), (AT_BOUND,)
    elif high - here < near:
        upper, flags = high, (AT_BOUND,)
    elif upper - lower > _PRIOR_WIDTH_LEFT * prior_width:
        flags = (BY_PRIOR,)
    return Estimate(value, min(unscale(lower), value), max(unscale(upper), value), p.unit, flags)


def _bounded_interval(low: float, high: float, value: float, half_width: float) -> Pair:
    """value ± half_width, made symmetric on the logit scale so that it stays inside the bounds."""
    fraction = min(max((value - low) / (high - low), 1e-12), 1 - 1e-12)
    step = half_width / ((high - low) * fraction * (1 - fraction))
    lower, upper = low + (high - low) * expit(logit(fraction) + np.array([-step, step]))
    return min(float(lower), value), max(float(upper), value)


def _positive_interval(value: float, half_width: float) -> Pair:
    """value ± half_width, made symmetric on the log scale if the value is positive."""
    if value <= 0:
        return value - half_width, value + half_width
    factor = math.exp(min(half_width / value, 5))
    return value / factor, value * factor
