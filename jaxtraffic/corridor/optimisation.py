"""Fitting the road to the inner stations, by gradients through the solver.

`fitting.py` gives the starting values, and this module finds the maximum a posteriori estimate
near them. It minimises

    Σ over windows of `window_loss`  +  ½ Σ z²

where z is each parameter's offset from its start, in standard deviations of its Gaussian prior.
The method is Adam on mini-batches. Each step runs a few windows of a few hours, so memory does not
depend on the number of days.
"""

from __future__ import annotations

from collections.abc import Callable, Collection
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array

from jaxtraffic.corridor.boundaries import (
    PROFILE_POINTS,
    BoundaryConditions,
    InitialCondition,
    initial_condition,
)
from jaxtraffic.corridor.measurements import FLOW_MEAN_S, Measurements
from jaxtraffic.corridor.solver import (
    FASTEST_QUEUE_WAVE,
    CorridorParameters,
    CorridorSolver,
    EndParameters,
)
from jaxtraffic.errors import InputError, SolveError

MOST_SPEED_GAIN = 1.4
"""A free speed may rise to this many times its start. The time step is set for that."""

_WINDOW_S, _LEAD_S = 4 * 3600, 1800
"""A window holds a whole peak, and starts this long before its queue, on a road that is free."""

_SHORTEST_WINDOW_S = 600
"""In less, traffic hardly crosses a corridor."""

_BATCH, _PASSES = 3, 25
"""The windows in a step, and how often each is visited. They trade noise for time."""

_ROAD_STEPS, _INCIDENT_STEPS = 150, 60
"""The fewest steps. A search of one window, whose steps are cheap, takes twice as many."""

_LEARNING_RATE = 0.15
"""Adam moves each offset by about this much in a step, so it can cross a prior in a few."""

_INCIDENT_WEIGHT = 0.1
"""Of an incident's rows, while the road is fitted. They say little of an ordinary day."""

_SPEED_ERROR, _FLOW_ERROR = 0.15, 0.15
"""The usual errors in the logarithms. The loss is quadratic below them, and linear above."""

_SPEED_FLOOR, _FLOW_FLOOR = 3.0, 200.0
"""km/h and veh/h/lane, added before the logarithm, so that errors near zero are not relative."""

_CORRELATION_TIME_S = 120
"""Rows closer than this count as one, so that finer data do not outweigh the priors."""

_END_PRIORS = {
    "entrance_speed": 0.15,
    "backlog": 0.7,
    "disturbed_speed": 0.15,
    "exit_speed": 0.15,
    "exit_density": 0.2,
    "exit_gain": 0.04,
    "discharge_gain": 0.04,
}
"""Standard deviations of the logarithms. A gain is only a detector's error, so its is narrow."""

Offsets = dict[str, Array]
"""The z of each group of parameters."""


class TrainingWindow(NamedTuple):
    """A stretch of time to run, and what the fitted stations measured in it.

    Attributes:
        speed, flow, weight: (intervals, fitted stations). A missing row has no weight.
        incident_periods: (intervals, junctions). Each quarter hour of an incident has a number of
            its own, for a factor on its flow, and 0 is no incident.
    """

    start: InitialCondition
    boundary: BoundaryConditions
    speed: np.ndarray
    flow: np.ndarray
    weight: np.ndarray
    incident_periods: np.ndarray


class CorridorOptimum(NamedTuple):
    """`incident_factors` has one for each period, and `parameters` counts those that moved."""

    values: CorridorParameters
    incident_factors: np.ndarray
    parameters: int


def training_windows(measured: Measurements) -> list[slice]:
    """Windows of one length that cover the queues, each starting before its queue if it can.

    With no queue, they cover the times within a tenth of the highest flow.
    """
    runs = measured.spans(measured.is_known(0) & measured.is_known(-1))
    longest = max((run.stop - run.start for run in runs), default=0)
    if longest < max(measured.intervals_in(_SHORTEST_WINDOW_S), 2):
        raise InputError(
            f"The end stations, {measured.names[0]} and {measured.names[-1]}, never both have "
            f"{_SHORTEST_WINDOW_S // 60} minutes of rows. Give more data, or other ends with "
            "--station."
        )
    length = min(measured.intervals_in(_WINDOW_S), longest)
    lead = min(measured.intervals_in(_LEAD_S), length // 2)
    runs = [run for run in runs if run.stop - run.start >= length]
    wanted = measured.any_queued
    if not any(wanted[run].any() for run in runs):
        busy = np.nan_to_num(measured.smoothed(measured.flow[:, 0], FLOW_MEAN_S))
        wanted = busy >= 0.9 * max(busy[run].max() for run in runs)
    windows: list[slice] = []
    for run in runs:
        for interval in run.start + np.flatnonzero(wanted[run]):
            if not windows or interval >= windows[-1].stop:
                first = int(np.clip(interval - lead, run.start, run.stop - length))
                windows.append(slice(first, first + length))
    return windows


def optimise(
    solver: CorridorSolver,
    start: CorridorParameters,
    measured: Measurements,
    boundary: BoundaryConditions,
    windows: list[slice],
    incident_periods: np.ndarray,
    progress: Callable[[str], None],
) -> CorridorOptimum:
    """Fit everything, with little weight on incidents, and then their flows with the road fixed."""
    size = min(_BATCH, len(windows))
    in_incident = incident_periods.sum(axis=1) > 0

    def window(during: slice, incident_weight: float) -> TrainingWindow:
        speed, flow = measured.speed[during], measured.flow[during]
        weight = np.where(in_incident[during], incident_weight, 1.0)
        return TrainingWindow(
            initial_condition(during.start, measured, solver.geometry, boundary),
            boundary.during(during),
            np.nan_to_num(speed),
            np.nan_to_num(flow),
            weight[:, None] * np.isfinite(speed + flow),
            incident_periods[during],
        )

    def descend(
        name: str, offsets: Offsets, free: Collection[str], data: list[TrainingWindow], least: int
    ) -> Offsets:
        """Adam on the groups of offsets in `free`, with a cosine decay of its learning rate."""
        steps = max(least, max(2 * least, _PASSES * len(data)) // size)
        moments, random = _ADAM.init(offsets), np.random.default_rng(0)
        scale, best, lowest = jnp.asarray(len(data) / size), offsets, np.inf
        for step in range(steps):
            if step % (steps // 10) == 0:
                progress(f"{name}, gradient step {step + 1} of {steps}")
            chosen = [data[i] for i in np.resize(random.permutation(len(data)), size)]
            batch = jax.tree.map(lambda *leaves: np.stack(leaves), *chosen)
            rate = _LEARNING_RATE * (1 + np.cos(np.pi * step / steps)) / 2
            rates = {group: np.array(rate * (group in free)) for group in offsets}
            loss, following, moments = _step(offsets, moments, rates, solver, start, batch, scale)
            if not np.isfinite(loss):
                raise SolveError("The corridor's run overflowed. Check the units and the lanes.")
            # Losses can be compared only if every step sees every window.
            if size < len(data) or loss < lowest:
                best, lowest = offsets, float(loss)
            offsets = following
        return best

    offsets = _zero_offsets(start, int(incident_periods.max(initial=0)))
    everything = [window(during, _INCIDENT_WEIGHT) for during in windows]
    offsets = descend("the road", offsets, set(offsets), everything, _ROAD_STEPS)
    if disturbed := [window(during, 1.0) for during in windows if in_incident[during].any()]:
        offsets = descend("the incidents", offsets, {"incidents"}, disturbed, _INCIDENT_STEPS)
    moved = sum(int(np.count_nonzero(x)) for x in offsets.values())
    factors = np.asarray(_incident_factors(offsets))
    return CorridorOptimum(parameters_at(start, offsets), factors, moved)


def parameters_at(start: CorridorParameters, offsets: Offsets) -> CorridorParameters:
    """The parameters at some offsets. The numbers here are the priors' standard deviations.

    Each is about the error of its starting value. A group's first offset moves all its sections
    together, or a ramp's whole day, and the others move one each. Positive values move on a log
    scale, and fractions on a logit scale.
    """

    def factor(group: str, together: float, alone: float) -> Array:
        return jnp.exp(together * offsets[group][0] + alone * offsets[group][1:])

    def shifted(fraction: Array, offset: Array) -> Array:
        return jax.nn.sigmoid(jax.scipy.special.logit(fraction) + offset)

    ends = {
        name: getattr(start.ends, name) * jnp.exp(deviation * offsets["ends"][i])
        for i, (name, deviation) in enumerate(_END_PRIORS.items())
    }
    exit_by_speed = shifted(start.ends.exit_by_speed, offsets["ends"][-1])
    ramps = 0.03 * offsets["ramps"][:, :1] + 0.02 * offsets["ramps"][:, 1:]
    return CorridorParameters(
        speed_factor=start.speed_factor * factor("speed", 0.05, 0.03).clip(max=MOST_SPEED_GAIN),
        capacity_factor=start.capacity_factor * factor("capacity", 0.06, 0.05),
        wave_speed=(start.wave_speed * factor("wave", 0.05, 0.05)).clip(max=FASTEST_QUEUE_WAVE),
        bottleneck=start.bottleneck * jnp.exp(0.04 * offsets["bottleneck"]),
        capacity_drop=shifted(2 * start.capacity_drop, 0.5 * offsets["drop"]) / 2,  # Under a half.
        speed_power=start.speed_power * jnp.exp(0.1 * offsets["power"]),
        ends=EndParameters(**ends, exit_by_speed=exit_by_speed),
        ramp_profiles=start.ramp_profiles + ramps,
    )


def _incident_factors(offsets: Offsets) -> Array:
    """On the flow past an incident. With values of its own to fit, it leaves the road's alone."""
    return jnp.exp(0.1 * offsets["incidents"])


def _zero_offsets(start: CorridorParameters, incident_periods: int) -> Offsets:
    sections, ramps = len(start.speed_factor), len(start.ramp_profiles)
    shapes = dict.fromkeys(["speed", "capacity", "wave"], (1 + sections,)) | {
        "bottleneck": (sections - 1,),
        "drop": (),
        "power": (),
        "incidents": (1 + incident_periods,),
        "ends": (len(EndParameters._fields),),
        "ramps": (ramps, 1 + PROFILE_POINTS),
    }
    return {group: jnp.zeros(shape) for group, shape in shapes.items()}


def window_loss(
    solver: CorridorSolver, values: CorridorParameters, window: TrainingWindow
) -> Array:
    """The pseudo-Huber loss, √(1 + e²) − 1, of the errors e in log speed and in log flow.

    It grows as the absolute error, so a day that the road can't explain has little pull.
    """
    geometry = solver.geometry
    _, readings = solver.run(values, solver.start(values, window.start), window.boundary)
    speed, flow = (x[:, geometry.fitted_index] for x in (readings.speed, readings.flow))
    flow_floor = _FLOW_FLOOR * geometry.section_lanes[None]
    speed_error = jnp.log((speed + _SPEED_FLOOR) / (window.speed + _SPEED_FLOOR)) / _SPEED_ERROR
    flow_error = jnp.log((flow + flow_floor) / (window.flow + flow_floor)) / _FLOW_ERROR
    flow_error *= min(solver.interval_s / 60, 1) ** 0.5  # Counts of under a minute are noisier.
    losses = jnp.hypot(1, speed_error) + jnp.hypot(1, flow_error) - 2
    return (window.weight * losses).sum() * min(solver.interval_s / _CORRELATION_TIME_S, 1)


# Where a queue just forms or just fails to, the gradient is huge. Clipping keeps one such step
# from filling Adam's moments.
_ADAM = optax.chain(optax.zero_nans(), optax.clip_by_global_norm(1), optax.scale_by_adam())


@eqx.filter_jit
def _step(
    offsets: Offsets,
    moments: optax.OptState,
    rates: dict[str, np.ndarray],
    solver: CorridorSolver,
    start: CorridorParameters,
    batch: TrainingWindow,
    scale: Array,
) -> tuple[Array, Offsets, optax.OptState]:
    """The loss at `offsets`, and one step from there. `scale` makes a batch stand for them all."""

    def loss_at(offsets: Offsets) -> Array:
        passed = batch.boundary.incident_flow * _incident_factors(offsets)[batch.incident_periods]
        windows = batch._replace(boundary=batch.boundary._replace(incident_flow=passed))
        values = parameters_at(start, offsets)
        losses = jax.vmap(window_loss, (None, None, 0))(solver, values, windows)
        return scale * losses.sum() + sum((x**2).sum() for x in offsets.values()) / 2

    loss, gradient = jax.value_and_grad(loss_at)(offsets)
    direction, moments = _ADAM.update(gradient, moments)
    return loss, jax.tree.map(lambda x, rate, d: x - rate * d, offsets, rates, direction), moments
