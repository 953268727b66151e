"""A scenario on a grid: what acts on each cell during a step. Times are in hours."""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxtraffic.errors import InputError
from jaxtraffic.kinetic.checks import dot
from jaxtraffic.macroscopic.events import (
    BLOCKED_LANE,
    WORK_ZONE,
    WORK_ZONE_DROP,
    Event,
    capacity_factor_of,
    lanes_left_open,
)
from jaxtraffic.macroscopic.ramps import OffRamp, OnRamp
from jaxtraffic.macroscopic.scenario import Scenario, overlap, period_mean
from jaxtraffic.macroscopic.solver.scheme import UNLIMITED, Conditions, Ramps, Scheme


@eqx.filter_jit  # A run asks in three places, which then share one trace.
def conditions_during(
    scenario: Scenario, scheme: Scheme, cells: int, t: Array, dt: Array, started: Array
) -> Conditions:
    """Means over the step from `t`, which lets the times of events and periods have gradients.

    Until the run has `started`, while a road fills up, no event acts and nobody waits.
    """
    now, ones = scenario.own_conditions(cells, t, dt), jnp.ones(cells, dt.dtype)
    if scenario.start_full:
        now = now._replace(patience=started.astype(dt.dtype))
    now = now._replace(capacity_factor=now.capacity_factor * scenario.capacity_factor)
    if scenario.capacity_drop is not None:
        now = now._replace(capacity_drop=scenario.capacity_drop * ones)
    for ramp in scenario.ramps:
        here = jnp.arange(cells) == face_of(ramp, scenario, cells)
        now = now._replace(ramps=_with_ramp(now, ramp, here, t, dt))
    acting = []
    for event in scenario.events:
        begin, end = event.minutes / 60 - t
        part_of_step = started * overlap(begin, end, 0, dt) / dt
        acting.append((event, _covers(event, scenario, cells) * part_of_step))
    return _with_events(now, acting, scheme.tables.capacity[1:].mean(axis=1))


def initial_density(scenario: Scenario, cells: int) -> Float[Array, "cells M"]:
    given = scenario.initial_density
    edges, parts = (jnp.linspace(0, 1, n + 1, dtype=given.dtype) for n in (cells, len(given)))
    covered = overlap(edges[:-1, None], edges[1:, None], parts[None, :-1], parts[None, 1:])
    return dot(covered, given) / covered.sum(axis=1, keepdims=True)


def face_of(ramp: OnRamp | OffRamp, scenario: Scenario, cells: int) -> int:
    """The face between two cells that is nearest to the ramp."""
    place = (ramp.km - scenario.ends_km[0]) / scenario.length_km * cells
    return min(max(round(place), 1), cells - 1) - 1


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
        split = jnp.where(here, period_mean(ramp.split, ramp.split_minutes, t, dt), 0)
        return ramps._replace(split=ramps.split + (1 - ramps.split) * split)
    arrivals = period_mean(ramp.demand, ramp.demand_minutes, t, dt)
    priority = ramp.lanes / (ramp.lanes + now.lanes) if ramp.priority is None else ramp.priority
    metering: Array | float = UNLIMITED
    if ramp.metering is not None:
        rates = jnp.minimum(ramp.metering, jnp.full_like(ramp.demand_minutes, UNLIMITED))
        metering = period_mean(rates, ramp.demand_minutes, t, dt)
    return ramps._replace(
        arrivals=ramps.arrivals + jnp.where(here[:, None], arrivals[None], 0),
        lanes=jnp.where(here, ramp.lanes, ramps.lanes),
        priority=jnp.where(here, priority, ramps.priority),
        metering=jnp.where(here, metering, ramps.metering),
    )


def _with_events(
    now: Conditions, acting: Sequence[tuple[Event, Array]], capacities: Array
) -> Conditions:
    """The conditions under all the events, whatever their order.

    Args:
        acting: Each event, with the part of the step (cells,) for which it covers each cell.
        capacities: The model's capacity under each event that sets α.
    """
    own_lanes, lanes = now.lanes, now.lanes
    closures = [(x, on) for e, on in acting if (x := lanes_left_open(e, own_lanes)) is not None]
    if closures:
        choices, ons = map(jnp.stack, zip(*closures, strict=True))
        lanes = jnp.sum(_lowest_prevails(choices, ons) * jnp.vstack([own_lanes, choices]), axis=0)
    blocked = sum(on for event, on in acting if event.kind == BLOCKED_LANE)
    now = now._replace(lanes=jnp.where(lanes >= blocked, lanes - blocked, 0))

    for event, on in acting:
        without_it = lanes - blocked + on if event.kind == BLOCKED_LANE else own_lanes
        factor = 1 + on * (capacity_factor_of(event, without_it) - 1)
        now = now._replace(capacity_factor=now.capacity_factor * factor)
    if zones := [on for event, on in acting if event.kind == WORK_ZONE]:
        usual = 0 if now.capacity_drop is None else now.capacity_drop
        in_a_zone = 1 - jnp.prod(1 - jnp.stack(zones), axis=0)
        now = now._replace(capacity_drop=usual + in_a_zone * jnp.maximum(WORK_ZONE_DROP - usual, 0))
    if weather := [on for event, on in acting if event.changes_alpha]:
        now = now._replace(blend=_lowest_prevails(capacities[:, None], jnp.stack(weather)).T)
    if paces := [on / e.speed_limit for e, on in acting if e.speed_limit is not None]:
        now = now._replace(least_pace=jnp.stack(paces).max(axis=0))
    return now


def _lowest_prevails(values: Array, on: Float[Array, "E cells"]) -> Float[Array, "1+E cells"]:
    """The part of a step for which no event acts, and then that for which each one prevails.

    An event prevails while it is `on` and none with a lower value is. Of equals, the first does.
    """
    own, other = values[:, None], values[None]
    is_earlier = jnp.tri(len(on), k=-1, dtype=bool)[..., None]
    outranked = (other < own) | ((other == own) & is_earlier)
    prevailing = on * jnp.prod(1 - outranked * on[None], axis=1)
    return jnp.vstack([1 - prevailing.sum(axis=0), prevailing])


def _covers(event: Event, scenario: Scenario, cells: int) -> Array:
    """The cells whose centres it covers, and at least one, so that no bottleneck is lost."""
    index = jnp.arange(cells, dtype=event.km.dtype)
    begin, end = jnp.clip((event.km - scenario.ends_km[0]) / (scenario.length_km / cells), 0, cells)
    inside = (index + 0.5 >= begin) & (index + 0.5 < end)
    return (inside | (index == jnp.floor((begin + end) / 2))).astype(index.dtype)
