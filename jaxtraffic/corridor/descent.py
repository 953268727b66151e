"""Fitting the road to the inner stations, by gradients through the solver.

Each step runs a few windows of a few hours, so memory does not depend on the number of days.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array

from jaxtraffic.corridor.boundaries import is_known, snapshot
from jaxtraffic.corridor.driving import (
    FASTEST_QUEUE_WAVE,
    PROFILE_POINTS,
    Boundary,
    Driver,
    Ends,
    RoadValues,
    Snapshot,
)
from jaxtraffic.corridor.measurements import Measurements, spans
from jaxtraffic.errors import InputError, SolveError

MOST_SPEED_GAIN = 1.4

_WINDOW_S, _LEAD_S, _SHORTEST_S = 4 * 3600, 1800, 600
_BATCH, _PASSES = 3, 25
_LEARNING_RATE = 0.15

_SPEED_ERROR, _FLOW_ERROR, _INDEPENDENT_S = 0.15, 0.15, 120
"""The usual errors in the logarithms, and how long a station takes to say something new."""
_CRAWL, _TRICKLE = 3.0, 200.0
"""km/h and veh/h/lane. Errors in values far below these are not relative."""

Offsets = dict[str, Array]
"""How far each parameter is from its start, in standard deviations of its prior."""


class Window(NamedTuple):
    """A stretch of time to run, and what the fitted stations measured in it.

    `pieces` numbers the quarter hours of incidents, like `Boundary.incident_flow`; 0 is none.
    """

    start: Snapshot
    boundary: Boundary
    speed: np.ndarray
    flow: np.ndarray
    weight: np.ndarray
    pieces: np.ndarray


class Found(NamedTuple):
    """`incident_factors` has one for each piece, and `parameters` counts those that moved."""

    values: RoadValues
    incident_factors: np.ndarray
    parameters: int


class _Stage(NamedTuple):
    name: str
    least_steps: int
    incident_weight: float
    held: set[str]


def adjusted(start: RoadValues, offsets: Offsets) -> RoadValues:
    """The priors. Sections move together, and each also by itself."""

    def factor(name: str, together: float, alone: float) -> Array:
        return jnp.exp(together * offsets[name][0] + alone * offsets[name][1:])

    def shifted(fraction: Array, offset: Array) -> Array:
        return jax.nn.sigmoid(jax.scipy.special.logit(fraction) + offset)

    spreads = jnp.array([0.15, 0.7, 0.15, 0.15, 0.2, 0.04, 0.04])  # In the order of `Ends`.
    ends = jnp.array(start.ends[:-1]) * jnp.exp(spreads * offsets["ends"][:-1])
    ramps = 0.03 * offsets["ramps"][:, :1] + 0.02 * offsets["ramps"][:, 1:]
    return RoadValues(
        speed_factor=start.speed_factor * factor("speed", 0.05, 0.03).clip(max=MOST_SPEED_GAIN),
        capacity_factor=start.capacity_factor * factor("capacity", 0.06, 0.05),
        wave_speed=(start.wave_speed * factor("wave", 0.05, 0.05)).clip(max=FASTEST_QUEUE_WAVE),
        bottleneck=start.bottleneck * jnp.exp(0.04 * offsets["bottleneck"]),
        capacity_drop=shifted(2 * start.capacity_drop, 0.5 * offsets["drop"]) / 2,
        speed_power=start.speed_power * jnp.exp(0.1 * offsets["power"]),
        ends=Ends._make([*ends, shifted(start.ends.exit_by_speed, offsets["ends"][-1])]),
        ramp_profiles=start.ramp_profiles + ramps,
    )


def descend(
    driver: Driver,
    start: RoadValues,
    measured: Measurements,
    boundary: Boundary,
    windows: list[slice],
    pieces: np.ndarray,
    progress: Callable[[str], None],
) -> Found:
    """`pieces` is as in `Window`. The road comes first, and is then held for the incidents."""
    size = min(_BATCH, len(windows))
    in_incident = pieces.sum(axis=1) > 0

    def search(stage: _Stage, offsets: Offsets, among: list[slice]) -> Offsets:
        steps = max(stage.least_steps, max(2 * stage.least_steps, _PASSES * len(among)) // size)
        weight = np.where(in_incident, stage.incident_weight, 1)
        memory, random = _OPTIMISER.init(offsets), np.random.default_rng(0)
        scale, best, lowest = jnp.asarray(len(among) / size), offsets, np.inf
        for step in range(steps):
            if step % (steps // 10) == 0:
                progress(f"{stage.name}, gradient step {step + 1} of {steps}")
            chosen = [among[i] for i in np.resize(random.permutation(len(among)), size)]
            parts = [_window(x, driver, measured, boundary, pieces, weight) for x in chosen]
            batch = jax.tree.map(lambda *leaves: np.stack(leaves), *parts)
            rate = _LEARNING_RATE * (1 + np.cos(np.pi * step / steps)) / 2
            rates = {name: np.array(rate * (name not in stage.held)) for name in offsets}
            loss, following, memory = _step(offsets, memory, rates, driver, start, batch, scale)
            if not np.isfinite(loss):
                raise SolveError("The corridor's run overflowed. Check the units and the lanes.")
            # Losses can be compared only if every step sees every window.
            if size < len(among) or loss < lowest:
                best, lowest = offsets, float(loss)
            offsets = following
        return best

    offsets = _no_offsets(start, int(pieces.max(initial=0)))
    offsets = search(_Stage("the road", 150, incident_weight=0.1, held=set()), offsets, windows)
    if disturbed := [during for during in windows if in_incident[during].any()]:
        stage = _Stage("the incidents", 60, incident_weight=1, held=set(offsets) - {"incidents"})
        offsets = search(stage, offsets, disturbed)
    moved = sum(int(np.count_nonzero(x)) for x in offsets.values())
    return Found(adjusted(start, offsets), np.asarray(_incident_factors(offsets)), moved)


def _no_offsets(start: RoadValues, pieces: int) -> Offsets:
    sections, ramps = len(start.speed_factor), len(start.ramp_profiles)
    shapes = dict.fromkeys(["speed", "capacity", "wave"], (1 + sections,)) | {
        "bottleneck": (sections - 1,),
        "drop": (),
        "power": (),
        "incidents": (1 + pieces,),
        "ends": (len(Ends._fields),),
        "ramps": (ramps, 1 + PROFILE_POINTS),
    }
    return {name: jnp.zeros(shape) for name, shape in shapes.items()}


def _incident_factors(offsets: Offsets) -> Array:
    """With values of its own to fit, an incident leaves the road's alone."""
    return jnp.exp(0.1 * offsets["incidents"])


_OPTIMISER = optax.chain(optax.zero_nans(), optax.clip_by_global_norm(1), optax.scale_by_adam())


@eqx.filter_jit
def _step(
    offsets: Offsets,
    memory: optax.OptState,
    rates: dict[str, np.ndarray],
    driver: Driver,
    start: RoadValues,
    batch: Window,
    scale: Array,
) -> tuple[Array, Offsets, optax.OptState]:
    def loss_at(offsets: Offsets) -> Array:
        passed = batch.boundary.incident_flow * _incident_factors(offsets)[batch.pieces]
        windows = batch._replace(boundary=batch.boundary._replace(incident_flow=passed))
        misfits = jax.vmap(misfit, (None, None, 0))(driver, adjusted(start, offsets), windows)
        return scale * misfits.sum() + sum((x**2).sum() for x in offsets.values()) / 2

    loss, slopes = jax.value_and_grad(loss_at)(offsets)
    direction, memory = _OPTIMISER.update(slopes, memory)
    return loss, jax.tree.map(lambda x, rate, d: x - rate * d, offsets, rates, direction), memory


def misfit(driver: Driver, values: RoadValues, window: Window) -> Array:
    """It grows as the absolute error, so that a day that the road can't explain has little pull."""
    place = driver.geometry
    _, readings = driver.run(values, driver.start(values, window.start), window.boundary)
    speed, flow = (series[:, place.fitted_index] for series in readings[:2])
    trickle = _TRICKLE * place.section_lanes[None]
    speed_error = jnp.log((speed + _CRAWL) / (window.speed + _CRAWL)) / _SPEED_ERROR
    flow_error = jnp.log((flow + trickle) / (window.flow + trickle)) / _FLOW_ERROR
    flow_error *= min(driver.interval_s / 60, 1) ** 0.5  # Counts of under a minute are noisier.
    losses = jnp.hypot(1, speed_error) + jnp.hypot(1, flow_error) - 2
    return (window.weight * losses).sum() * min(driver.interval_s / _INDEPENDENT_S, 1)


def _window(
    during: slice,
    driver: Driver,
    measured: Measurements,
    boundary: Boundary,
    pieces: np.ndarray,
    weight: np.ndarray,
) -> Window:
    speed, flow = measured.speed[during], measured.flow[during]
    return Window(
        snapshot(during.start, measured, driver.geometry, boundary),
        boundary.during(during),
        np.nan_to_num(speed),
        np.nan_to_num(flow),
        weight[during, None] * np.isfinite(speed + flow),
        pieces[during],
    )


def windows_of(measured: Measurements) -> list[slice]:
    """Windows of one length that cover the queues, each starting before its queue if it can."""
    runs = spans(is_known(measured, 0) & is_known(measured, -1), measured)
    longest = max((run.stop - run.start for run in runs), default=0)
    if longest < max(measured.count(_SHORTEST_S), 2):
        raise InputError(
            f"The end stations, {measured.names[0]} and {measured.names[-1]}, never both have "
            f"{_SHORTEST_S // 60} minutes of rows. Give more data, or other ends with --station."
        )
    length = min(measured.count(_WINDOW_S), longest)
    lead = min(measured.count(_LEAD_S), length // 2)
    runs = [run for run in runs if run.stop - run.start >= length]
    wanted = measured.any_slow
    if not any(wanted[run].any() for run in runs):
        busy = np.nan_to_num(measured.smoothed(measured.flow[:, 0], 900))
        wanted = busy >= 0.9 * max(busy[run].max() for run in runs)
    windows: list[slice] = []
    for run in runs:
        for interval in run.start + np.flatnonzero(wanted[run]):
            if not windows or interval >= windows[-1].stop:
                first = int(np.clip(interval - lead, run.start, run.stop - length))
                windows.append(slice(first, first + length))
    return windows
