"""Fitting the road to the inner stations, by gradients through the solver.

`starting_values.py` gives a start, and this module finds the maximum a posteriori estimate
near them. It minimises

    Σ over windows of `window_loss`  +  ½ Σ z²

where z is each parameter's offset from its start, in standard deviations of its Gaussian prior.
The method is Adam on mini-batches. Each step runs a few windows of a few hours, so memory does not
depend on the number of days.
"""

from __future__ import annotations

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
from jaxtraffic.corridor.measurements import DISTURBED, FLOW_MEAN_S, SPEED_MEAN_S, Measurements
from jaxtraffic.corridor.solver import FASTEST_QUEUE_WAVE, CorridorParameters, CorridorSolver
from jaxtraffic.errors import InputError, SolveError

MOST_SPEED_GAIN = 1.1
"""A free speed may rise to this many times its start. The time step is set for that."""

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

_END_PRIORS = {
    "entrance_speed": 0.15,
    "backlog": 0.7,
    "disturbed_speed": 0.15,
    "exit_speed": 0.15,
    "exit_density": 0.2,
    "exit_gain": 0.04,
    "slowing": 0.3,
    "usual_entrance_speed": 0.01,
    "usual_exit_speed": 0.01,
}
"""Standard deviations of the logarithms. A gain is only a detector's error, so its is narrow."""

Offsets = dict[str, Array]
"""The z of each group of parameters."""


class TrainingWindow(NamedTuple):
    """A stretch of time to run, and what the fitted stations measured in it.

    Attributes:
        speed, flow, weight: (intervals, fitted stations). A missing row has no weight.
        speed_floor: `_SPEED_FLOOR`, in km/h.
        incident_periods: (intervals, junctions). Each quarter hour of an incident has a number of
            its own, for a factor on its flow, and 0 is no incident.
    """

    start: InitialCondition
    boundary: BoundaryConditions
    speed: np.ndarray
    flow: np.ndarray
    weight: np.ndarray
    speed_floor: float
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
    """Adam, with a cosine decay of its learning rate, on the windows in shuffled passes."""
    is_short = solver.geometry.cells <= _SHORT_ROAD_CELLS
    size = min(_SHORT_ROAD_BATCH if is_short else _BATCH, len(windows))
    weights = np.isfinite(measured.speed + measured.flow).astype(float)
    # A slow end station is an input. Matching it would teach the road to echo it, and no more.
    speeds = measured.smoothed(measured.speed, SPEED_MEAN_S)
    weights[:, [0, -1]] *= ~DISTURBED.is_slow(speeds, measured.free_speed)[:, [0, -1]]
    speed_floor = _SPEED_FLOOR * float(np.nanmedian(measured.speed))

    def window(during: slice) -> TrainingWindow:
        speed, flow = measured.speed[during], measured.flow[during]
        return TrainingWindow(
            initial_condition(during.start, measured, solver.geometry, boundary),
            boundary.during(during),
            np.nan_to_num(speed),
            np.nan_to_num(flow),
            weights[during],
            speed_floor,
            incident_periods[during],
        )

    data = [window(during) for during in windows]
    steps = max(_FEWEST_STEPS, max(_FEWEST_VISITS, _PASSES * len(data)) // size)
    random = np.random.default_rng(0)
    order = np.concatenate([random.permutation(len(data)) for _ in range(steps)])
    shapes = _zero_offsets(start, int(incident_periods.max(initial=0)))
    z, unflatten = ravel_pytree(shapes)
    learning_rate = optax.cosine_decay_schedule(_LEARNING_RATE, steps)
    adam = optax.adam(learning_rate, b2=1 - 1 / _MEMORY, eps=_SMALL_GRADIENT)
    moments, update_of, visited = adam.init(z), jax.jit(adam.update), []
    lengths: list[float] = []
    for step in range(steps):
        if step % (steps // 10) == 0:
            progress(f"the road, gradient step {step + 1} of {steps}")
        chosen = [data[i] for i in order[step * size : (step + 1) * size]]
        batch = jax.tree.map(lambda *leaves: np.stack(leaves), *chosen)
        losses, gradients = jax.device_get(_compiled_gradients()(z, solver, start, batch, shapes))
        if not np.isfinite(losses).all():
            raise SolveError("The corridor's run overflowed. Check the units and the lanes.")
        gradients = np.nan_to_num(gradients)
        own = np.linalg.norm(gradients, axis=1) + 1e-12
        lengths += own.tolist()
        kept = np.minimum(_CLIPPING * np.median(lengths[-_MEMORY * size :]) / own, 1)
        # The batch stands for all the windows, and z is the gradient of the priors.
        gradient = len(data) / size * kept @ gradients + z
        update, moments = update_of(gradient, moments)
        z = z + update
        visited.append(z)
    offsets = unflatten(np.mean(visited[-round(_AVERAGED * steps) :], axis=0))
    moved = sum(int(np.count_nonzero(x)) for x in offsets.values())
    factors = np.asarray(_incident_factors(offsets))
    return CorridorOptimum(jax.jit(parameters_at)(start, offsets), factors, moved)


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
        bottleneck_drop=start.bottleneck_drop,
        inner_gain=start.inner_gain * jnp.exp(0.04 * offsets["inner_gain"])[:, None],
        speed_power=start.speed_power * jnp.exp(0.1 * offsets["power"]),
        ends=start.ends._replace(**ends, exit_by_speed=exit_by_speed),
        ramp_profiles=start.ramp_profiles + ramps[:, None],
    )


def _incident_factors(offsets: Offsets) -> Array:
    """On the flow past an incident. With values of its own to fit, it leaves the road's alone."""
    return jnp.exp(0.1 * offsets["incidents"])


def _zero_offsets(start: CorridorParameters, incident_periods: int) -> Offsets:
    sections, ramps = len(start.speed_factor), len(start.ramp_profiles)
    shapes = dict.fromkeys(["speed", "capacity", "wave"], (1 + sections,)) | {
        "bottleneck": (sections - 1,),
        "inner_gain": (2,),
        "drop": (),
        "power": (),
        "incidents": (1 + incident_periods,),
        "ends": (len(_END_PRIORS) + 1,),
        "ramps": (ramps, 1 + PROFILE_POINTS),
    }
    return {group: jnp.zeros(shape) for group, shape in shapes.items()}


def window_loss(
    solver: CorridorSolver, values: CorridorParameters, window: TrainingWindow
) -> Array:
    """The negative log-likelihood of Gaussian errors in log speed and in log flow.

    A robust loss would give up on a queue that the road lacks, and those are what matter most.
    """
    geometry = solver.geometry
    _, readings = solver.run(values, solver.start(values, window.start), window.boundary)
    speed, flow = (x[:, geometry.fitted_index] for x in (readings.speed, readings.flow))
    flow_floor = _FLOW_FLOOR * geometry.section_lanes[None]
    speed_error = jnp.log((speed + window.speed_floor) / (window.speed + window.speed_floor))
    flow_error = jnp.log((flow + flow_floor) / (window.flow + flow_floor))
    flow_error *= min(solver.interval_s / 60, 1) ** 0.5  # Counts of under a minute are noisier.
    losses = ((speed_error / _SPEED_ERROR) ** 2 + (flow_error / _FLOW_ERROR) ** 2) / 2
    return (window.weight * losses).sum() * min(solver.interval_s / _CORRELATION_TIME_S, 1)


def _gradients(
    z: Array,
    solver: CorridorSolver,
    start: CorridorParameters,
    batch: TrainingWindow,
    shapes: Offsets,
) -> tuple[Array, Array]:
    """Each window's loss, and its gradient (windows, P) along `z`, which is `shapes` flattened."""

    def loss(z: Array, window: TrainingWindow) -> Array:
        offsets, boundary = ravel_pytree(shapes)[1](z), window.boundary
        passed = boundary.incident_flow * _incident_factors(offsets)[window.incident_periods]
        window = window._replace(boundary=boundary._replace(incident_flow=passed))
        return window_loss(solver, parameters_at(start, offsets), window)

    return jax.vmap(jax.value_and_grad(loss), (None, 0))(z, batch)


@cache
def _compiled_gradients() -> Callable[..., tuple[Array, Array]]:
    return jit_small_program(_gradients)
