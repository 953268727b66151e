"""A scenario on a grid: what acts on each cell during a step. Times are in hours."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxtraffic.errors import InputError
from jaxtraffic.macroscopic.arguments import UNLIMITED
from jaxtraffic.macroscopic.events import Event, effect_of
from jaxtraffic.macroscopic.ramps import OffRamp, OnRamp
from jaxtraffic.macroscopic.scenario import Scenario
from jaxtraffic.macroscopic.solver.scheme import Conditions, Ramps


def conditions_during(scenario: Scenario, cells: int, t: Array, dt: Array) -> Conditions:
    """Means over the step from `t`, which lets the times of events and periods have gradients."""
    ones = jnp.ones(cells, dt.dtype)
    arrivals = _mean(scenario.demand, scenario.demand_minutes, t, dt)
    now = Conditions(arrivals, scenario.lanes * ones, ones, ones, ones, ones[:, None])
    if scenario.recording is not None:
        now = scenario.recording.at(t + dt / 2)
        now = now._replace(arrivals=now.arrivals + arrivals)
    now = now._replace(capacity_factor=now.capacity_factor * scenario.capacity_factor)
    if scenario.capacity_drop is not None:
        now = now._replace(capacity_drop=scenario.capacity_drop * ones)
    for ramp in scenario.ramps:
        here = jnp.arange(cells) == face_of(ramp, scenario, cells)
        now = now._replace(ramps=_with_ramp(now, ramp, here, t, dt))
    for event in scenario.events:
        begin, end = event.minutes / 60 - t
        on = _covers(event, scenario.length_km / cells, cells) * _overlap(begin, end, 0, dt) / dt
        now = _with_event(now, event, on)
    return now


def initial_density(scenario: Scenario, cells: int) -> Float[Array, "cells M"]:
    given = scenario.initial_density
    edges, parts = (jnp.linspace(0, 1, n + 1, dtype=given.dtype) for n in (cells, len(given)))
    covered = _overlap(edges[:-1, None], edges[1:, None], parts[None, :-1], parts[None, 1:])
    return covered @ given / covered.sum(axis=1, keepdims=True)


def face_of(ramp: OnRamp | OffRamp, scenario: Scenario, cells: int) -> int:
    """The face between two cells that is nearest to the ramp."""
    return min(max(round(ramp.km / scenario.length_km * cells), 1), cells - 1) - 1


def check_ramps_fit(scenario: Scenario, cells: int) -> None:
    if scenario.ramps and cells < 2:
        raise InputError("A road with ramps needs two cells or more. Lower cell_metres.")
    taken: dict[int, float] = {}
    for ramp in scenario.on_ramps:
        if (face := face_of(ramp, scenario, cells)) in taken:
            raise InputError(
                f"The on-ramps at km {taken[face]:g} and {ramp.km:g} join the same cell. "
                "Make them one ramp, move one's km, or lower cell_metres."
            )
        taken[face] = ramp.km


def _with_ramp(now: Conditions, ramp: OnRamp | OffRamp, here: Array, t: Array, dt: Array) -> Ramps:
    nothing = jnp.zeros_like(now.lanes)
    nobody = jnp.outer(nothing, jnp.zeros_like(now.arrivals))
    ramps = now.ramps or Ramps(nobody, nothing, nothing, nothing + UNLIMITED, nothing)
    if isinstance(ramp, OffRamp):
        split = jnp.where(here, _mean(ramp.split, ramp.split_minutes, t, dt), 0)
        return ramps._replace(split=ramps.split + (1 - ramps.split) * split)
    arrivals = _mean(ramp.demand, ramp.demand_minutes, t, dt)
    priority = ramp.lanes / (ramp.lanes + now.lanes) if ramp.priority is None else ramp.priority
    metering: Array | float = UNLIMITED
    if ramp.metering is not None:
        metering = _mean(jnp.minimum(ramp.metering, UNLIMITED), ramp.demand_minutes, t, dt)
    return ramps._replace(
        arrivals=ramps.arrivals + jnp.where(here[:, None], arrivals[None], 0),
        lanes=jnp.where(here, ramp.lanes, ramps.lanes),
        priority=jnp.where(here, priority, ramps.priority),
        metering=jnp.where(here, metering, ramps.metering),
    )


def _with_event(now: Conditions, event: Event, on: Array) -> Conditions:
    """`on` is the part of the step for which the event covers each cell."""
    effect = effect_of(event, now.lanes)
    now = now._replace(
        lanes=(1 - on) * now.lanes + on * effect.lanes,
        capacity_factor=now.capacity_factor * (1 + on * (effect.capacity_factor - 1)),
    )
    if effect.capacity_drop is not None:
        usual = 0 if now.capacity_drop is None else now.capacity_drop
        now = now._replace(capacity_drop=(1 - on) * usual + on * effect.capacity_drop)
    if event.changes_alpha:
        now = now._replace(blend=jnp.hstack([(1 - on)[:, None] * now.blend, on[:, None]]))
    return now


def _covers(event: Event, dx: float, cells: int) -> Array:
    """The cells whose centres it covers, and at least one, so that no bottleneck is lost."""
    index = jnp.arange(cells, dtype=event.km.dtype)
    begin, end = jnp.minimum(event.km / dx, cells)
    inside = (index + 0.5 >= begin) & (index + 0.5 < end)
    return (inside | (index == jnp.floor((begin + end) / 2))).astype(index.dtype)


def _mean(values: Array, start_minutes: Array, t: Array, dt: Array) -> Array:
    """The mean over a step of values that each last until the next one starts."""
    starts = start_minutes / 60 - t
    return _overlap(starts, jnp.append(starts[1:], jnp.inf), 0, dt) / dt @ values


def _overlap(begin: Array, end: Array, low: Array | float, high: Array) -> Array:
    return jnp.clip(end, low, high) - jnp.clip(begin, low, high)
