"""Fitting the road to the inner stations, by gradients through the solver.

`starting_values.py` gives a start, and this module finds the maximum a posteriori estimate
near it. It minimises

    Σ over windows of `window_loss`  +  ½ Σ z²

where z is each parameter's offset from its start, in standard deviations of its Gaussian prior.
The method is Adam on mini-batches. Each step runs a few windows of a few hours, so memory does not
depend on the number of days.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from jaxtraffic.calibration.compiled import jit_small_program
from jaxtraffic.corridor.boundaries import (
    PROFILE_POINTS,
    BoundaryConditions,
    InitialCondition,
    initial_condition,
)
from jaxtraffic.corridor.measurements import FLOW_MEAN_S, Measurements
from jaxtraffic.corridor.road import FASTEST_QUEUE_WAVE, MeasuredRoad, RoadValues
from jaxtraffic.errors import InputError, SolveError
from jaxtraffic.kinetic.checks import dot

_PRIORS = {
    "speed_factor": (0.05, 0.03),
    "capacity_factor": (0.06, 0.05),
    "wave_speed": (0.05, 0.05),
    "bottleneck": (0, 0.04),
    "bottleneck_drop": (0.4, 0.2),
    "capacity_drop": (0.4, 0),
    "inner_gain": (0, 0.04),
    "speed_power": (0.1, 0),
    "entrance_speed": (0.15, 0),
    "backlog": (0.7, 0),
    "disturbed_speed": (0.15, 0),
    "exit_speed": (0.15, 0),
    "exit_density": (0.2, 0),
    "exit_gain": (0.04, 0),
    "exit_by_speed": (0.5, 0),
    "usual_speeds": (0, 0.01),
    "slowing": (0.3, 0),
}
"""Standard deviations of the logarithms: for all of a field together, and for each value alone.
Each is about the error of its starting value. A gain is only a detector's error."""

_RAMP_PRIORS = 0.03, 0.02
"""The same for a ramp's whole day and for each quarter hour, added to its fraction."""

MOST_SPEED_GAIN = 1.1
"""A free speed may rise to this many times its start. The time step is set for that."""

CEILINGS = {
    "wave_speed": FASTEST_QUEUE_WAVE,
    "bottleneck_drop": 0.5,
    "capacity_drop": 0.5,
    "exit_by_speed": 1.0,
}

_WINDOW_S, _LEAD_S = 4 * 3600, 1800
"""A window holds a whole peak, and starts this long before its queue, on a road that is free."""

_SHORTEST_WINDOW_S = 600
"""In less, traffic hardly crosses a corridor."""

_BATCH, _SHORT_ROAD_BATCH, _SHORT_ROAD_CELLS = 3, 6, 30
"""The windows in a step. On a short road, twice as many take hardly longer."""

_PASSES, _FEWEST_STEPS, _FEWEST_VISITS = 10, 100, 450
"""The search visits each window at least the first number of times, and all of them the last.
With fewer, it stops before a long road has settled, and rounding decides the result."""

_CLIPPING = 2
"""A window's gradient is cut to this many times the median length of the recent ones. Where a
queue just forms or just fails to, one can be a hundred times the rest, and would decide a step."""

_MEMORY = 20
"""Steps. Adam and the clipping scale a gradient by those of this many steps. The first gradients
are the largest by far, and a longer memory of them would stall the search before it has settled."""

_AVERAGED = 0.4
"""The result is the mean of this last part of the steps (Polyak averaging). The loss is
rough, so any one step is partly chance."""

_LEARNING_RATE = 0.15
"""Adam moves each offset by about this much in a step, so it can cross a prior in a few."""

_SMALL_GRADIENT = 3.0
"""Adam's ε: under this, the prior's pull at three deviations, a step shrinks with the gradient.
Otherwise a parameter that the data hardly inform takes full steps, as rounding directs."""

_SPEED_ERROR, _FLOW_ERROR = 0.18, 0.27
"""The standard deviations of a row's errors in the logarithms, at times with a queue."""

_SPEED_FLOOR, _FLOW_FLOOR = 0.3, 200.0
"""Added before the logarithm, so that errors near zero are not relative. The first is a fraction
of the road's median speed, and the second is in veh/h/lane."""

_CORRELATION_TIME_S = 120
"""Rows closer than this count as one, so that finer data do not outweigh the priors."""

Offsets = dict[str, tuple[Array, Array]]
"""For each field of `RoadValues`, the z of all of it together and of each value alone."""


class TrainingWindow(NamedTuple):
    """A stretch of time to run, and what the fitted stations measured in it.

    Attributes:
        speed, flow, weight: (intervals, fitted stations). A missing row has no weight.
        speed_floor: `_SPEED_FLOOR`, in km/h.
    """

    start: InitialCondition
    boundary: BoundaryConditions
    speed: np.ndarray
    flow: np.ndarray
    weight: np.ndarray
    speed_floor: float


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
    road: MeasuredRoad,
    start: RoadValues,
    measured: Measurements,
    boundary: BoundaryConditions,
    windows: list[slice],
    progress: Callable[[str], None],
) -> tuple[RoadValues, int]:
    """The values, and how many offsets moved. Adam's rate decays as a cosine."""
    is_short = road.geometry.cells <= _SHORT_ROAD_CELLS
    size = min(_SHORT_ROAD_BATCH if is_short else _BATCH, len(windows))
    weight = np.isfinite(measured.speed + measured.flow)
    speed, flow = np.nan_to_num([measured.speed, measured.flow])
    speed_floor = _SPEED_FLOOR * float(np.nanmedian(measured.speed))
    data = [
        TrainingWindow(
            initial_condition(during.start, measured, road.geometry, boundary),
            boundary.during(during),
            speed[during],
            flow[during],
            weight[during],
            speed_floor,
        )
        for during in windows
    ]
    steps = max(_FEWEST_STEPS, max(_FEWEST_VISITS, _PASSES * len(data)) // size)
    random = np.random.default_rng(0)
    order = np.concatenate([random.permutation(len(data)) for _ in range(steps)])
    z, unflatten = ravel_pytree(_no_offsets(start))
    learning_rate = optax.cosine_decay_schedule(_LEARNING_RATE, steps)
    adam = optax.adam(learning_rate, b2=1 - 1 / _MEMORY, eps=_SMALL_GRADIENT)
    moments, update_of, visited = adam.init(z), jax.jit(adam.update), []
    lengths: list[float] = []
    for step in range(steps):
        if step % (steps // 10) == 0:
            progress(f"the road, gradient step {step + 1} of {steps}")
        chosen = [data[i] for i in order[step * size : (step + 1) * size]]
        batch = jax.tree.map(lambda *leaves: np.stack(leaves), *chosen)
        losses, gradients = jax.device_get(_compiled_gradients()(z, road, start, batch))
        if not np.isfinite(losses).all():
            raise SolveError("The corridor's run overflowed. Check the units and the lanes.")
        gradients = np.nan_to_num(gradients)
        own = np.linalg.norm(gradients, axis=1) + 1e-12
        lengths += own.tolist()
        kept = np.minimum(_CLIPPING * np.median(lengths[-_MEMORY * size :]) / own, 1)
        # The batch stands for all the windows, and z is the gradient of the priors.
        update, moments = update_of(len(data) / size * kept @ gradients + z, moments)
        z = z + update
        visited.append(z)
    mean = np.mean(visited[-round(_AVERAGED * steps) :], axis=0)
    return jax.jit(lambda z: values_at(start, unflatten(z)))(mean), int(np.count_nonzero(mean))


def values_at(start: RoadValues, offsets: Offsets) -> RoadValues:
    """The values that lie `offsets` from `start`."""
    ceilings = CEILINGS | {"speed_factor": MOST_SPEED_GAIN * start.speed_factor}
    values = {}
    for name, (together, alone) in _PRIORS.items():
        factor = jnp.exp(together * offsets[name][0] + alone * offsets[name][1])
        values[name] = jnp.minimum(getattr(start, name) * factor, ceilings.get(name, jnp.inf))
    ramps = _RAMP_PRIORS[0] * offsets["ramps"][0] + _RAMP_PRIORS[1] * offsets["ramps"][1]
    return RoadValues(**values, ramp_profiles=start.ramp_profiles + jnp.tile(ramps, (2, 1)))


def _no_offsets(start: RoadValues) -> Offsets:
    offsets = {name: (jnp.zeros(()), jnp.zeros_like(getattr(start, name))) for name in _PRIORS}
    ramps = start.ramp_profiles.shape[1]
    return offsets | {"ramps": (jnp.zeros((1, ramps)), jnp.zeros((PROFILE_POINTS, ramps)))}


def window_loss(road: MeasuredRoad, values: RoadValues, window: TrainingWindow) -> Array:
    """The negative log-likelihood of Gaussian errors in log speed and in log flow.

    A robust loss would give up on a queue that the road lacks, and those are what matter most.
    """
    geometry, interval_s = road.geometry, 3600 * road.interval_hours
    _, (tallies, _) = road.run(values, road.start(values, window.start), window.boundary)
    fitted = np.eye(len(geometry.names))[:, geometry.fitted_index]
    speed, flow = (dot(x, fitted) for x in road.detectors(values, tallies))
    flow_floor = _FLOW_FLOOR * geometry.section_lanes[None]
    speed_error = jnp.log((speed + window.speed_floor) / (window.speed + window.speed_floor))
    flow_error = jnp.log((flow + flow_floor) / (window.flow + flow_floor))
    flow_error *= min(interval_s / 60, 1) ** 0.5  # Counts of under a minute are noisier.
    losses = ((speed_error / _SPEED_ERROR) ** 2 + (flow_error / _FLOW_ERROR) ** 2) / 2
    return (window.weight * losses).sum() * min(interval_s / _CORRELATION_TIME_S, 1)


def window_gradients(
    z: Array, road: MeasuredRoad, start: RoadValues, batch: TrainingWindow
) -> tuple[Array, Array]:
    """Each window's loss, and its gradient (windows, P) along `z`, the flattened `Offsets`."""
    unflatten = ravel_pytree(_no_offsets(start))[1]

    def loss(z: Array, window: TrainingWindow) -> Array:
        return window_loss(road, values_at(start, unflatten(z)), window)

    return jax.vmap(jax.value_and_grad(loss), (None, 0))(z, batch)


@cache
def _compiled_gradients() -> Callable[..., tuple[Array, Array]]:
    return jit_small_program(window_gradients)
