"""Fitting the road to the inner stations, by gradients through the solver.

`fitting.py` gives a start, and this module finds the maximum a posteriori estimate
near it. It minimises

    Σ over windows of `window_loss`  +  ½ Σ z²

where z is each parameter's offset from its start, in standard deviations of the Gaussian prior that
`RoadValues` declares.

The method is Adam on mini-batches. Each step runs a few windows of a few hours, so memory does not
depend on the number of days.
"""

from collections.abc import Callable
from dataclasses import fields
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from jaxtraffic.calibration.compiled import jit_small_program
from jaxtraffic.corridor.boundaries import BoundaryConditions, InitialCondition, initial_condition
from jaxtraffic.corridor.measurements import FLOW_MEAN_S, Measurements
from jaxtraffic.corridor.ramps import PROFILE_POINTS
from jaxtraffic.corridor.road import MeasuredRoad, RoadValues
from jaxtraffic.errors import InputError, SolveError
from jaxtraffic.kinetic.checks import dot

MOST_SPEED_GAIN = 1.1
"""A free speed may rise to this many times its start. The time step is set for that."""

_WINDOW_S, _LEAD_S = 4 * 3600, 1800
"""A window holds a whole peak, and starts this long before its queue, on a road that is free."""

_SHORTEST_WINDOW_S = 600
"""In less, traffic hardly crosses a corridor."""

_BATCH, _PASSES, _FEWEST_VISITS = 4, 10, 450
"""The windows in a step, and the least number of visits to each window and to all of them. With
fewer, the search stops before a long road has settled, and rounding decides the result."""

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
    wanted = np.asarray(measured.queued.any(axis=1))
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
    size = min(_BATCH, len(windows))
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
    steps = max(_FEWEST_VISITS, _PASSES * len(data)) // size
    random = np.random.default_rng(0)
    order = np.concatenate([random.permutation(len(data)) for _ in range(steps)])
    z, gradients_of = ravel_pytree(_no_offsets(start))[0], jit_small_program(window_gradients)
    learning_rate = optax.cosine_decay_schedule(_LEARNING_RATE, steps)
    adam = optax.adam(learning_rate, b2=1 - 1 / _MEMORY, eps=_SMALL_GRADIENT)
    moments, update_of, visited = adam.init(z), jax.jit(adam.update), []
    lengths: list[float] = []
    for step in range(steps):
        if step % (steps // 10) == 0:
            progress(f"the road, gradient step {step + 1} of {steps}")
        chosen = [data[i] for i in order[step * size : (step + 1) * size]]
        batch = jax.tree.map(lambda *leaves: np.stack(leaves), *chosen)
        losses, gradients = jax.device_get(gradients_of(z, road, start, batch))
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
    return jax.jit(values_at)(start, mean), int(np.count_nonzero(mean))


def values_at(start: RoadValues, z: Array) -> RoadValues:
    """The values at the flat offsets `z` from `start`."""
    offsets, values = ravel_pytree(_no_offsets(start))[1](z), {}
    for field in fields(RoadValues):
        name, (together, alone) = field.name, field.metadata["prior"]
        own, shift = getattr(start, name), together * offsets[name][0] + alone * offsets[name][1]
        moved = own + jnp.tile(shift, (2, 1)) if name == "ramp_profiles" else own * jnp.exp(shift)
        most = MOST_SPEED_GAIN * own if name == "speed_factor" else field.metadata["most"]
        values[name] = jnp.minimum(moved, most)
    return RoadValues(**values)


def _no_offsets(start: RoadValues) -> dict[str, tuple]:
    """Each field's z, together and alone. A ramp's serve weekdays and weekends alike."""
    offsets = {name: (np.zeros(()), np.zeros(x.shape)) for name, x in vars(start).items()}
    ramps = start.ramp_profiles.shape[1]
    return offsets | {"ramp_profiles": (np.zeros((1, ramps)), np.zeros((PROFILE_POINTS, ramps)))}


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
    """Each window's loss, and its gradient (windows, P) along `z`."""
    loss = jax.value_and_grad(lambda z, window: window_loss(road, values_at(start, z), window))
    return jax.vmap(loss, (None, 0))(z, batch)
