"""A corridor's day as a scenario for the road solver."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxtraffic.corridor.driving import Boundary, Driver, RoadValues, Snapshot
from jaxtraffic.corridor.geometry import Geometry
from jaxtraffic.corridor.saving import Record
from jaxtraffic.errors import InputError
from jaxtraffic.kinetic.checks import known, non_negative, require
from jaxtraffic.macroscopic.arguments import fraction_rule, one_number, optional_number
from jaxtraffic.macroscopic.events import Event
from jaxtraffic.macroscopic.ramps import OffRamp, OnRamp
from jaxtraffic.macroscopic.sampled import SampledDiagram
from jaxtraffic.macroscopic.scenario import Scenario
from jaxtraffic.macroscopic.solver.recording import Recording
from jaxtraffic.macroscopic.solver.scheme import Conditions

AnyRamp = TypeVar("AnyRamp", bound=OnRamp | OffRamp)


def scenario_of(
    record: Record,
    driver: Driver,
    events: Sequence[Event],
    ramps: Sequence[OnRamp | OffRamp],
    traffic: tuple[ArrayLike, ArrayLike, ArrayLike | None],
    capacity_factor: ArrayLike,
    capacity_drop: ArrayLike | None,
) -> Scenario:
    """`traffic` is `Corridor.scenario`'s demand factor, truck factor and truck share."""
    demand, trucks = one_number(traffic[0], "demand_factor"), one_number(traffic[1], "truck_factor")
    require(demand, non_negative, "demand_factor must be finite and not negative")
    require(trucks, non_negative, "truck_factor must be finite and not negative")
    if (share := optional_number(traffic[2], "truck_share")) is not None:
        require(*fraction_rule(share, "truck_share"))
    day, place = record.day, record.geometry
    factors = demand * jnp.stack([1, trucks])
    capacity = one_number(capacity_factor, "capacity_factor")
    conditions, density = _changed_day(
        driver, record.diagram, record.values, day.start, day.boundary, factors, share, capacity
    )
    return Scenario(
        length_km=place.length_km,
        minutes=len(day.boundary.arrivals) * day.interval_s / 60,
        initial_density=density,
        events=[_event_from_entrance(event, place) for event in events],
        ramps=[_ramp_from_entrance(ramp, place) for ramp in ramps],
        capacity_factor=capacity_factor,
        capacity_drop=capacity_drop,
        recording=Recording(conditions, day.interval_s / 3600),
    )


@eqx.filter_jit
def _changed_day(
    driver: Driver,
    diagram: SampledDiagram,
    values: RoadValues,
    start: Snapshot,
    boundary: Boundary,
    factors: Array,
    share: Array | None,
    capacity_factor: Array,
) -> tuple[Conditions, Array]:
    """The arrivals are those that got in during the replay, so now none of them is forgotten."""
    road, state = driver.road(values), driver.start(values, start)
    usual = driver.run(values, state, boundary)[1].arrivals + 1e-6
    arrivals = usual if share is None else jnp.outer(usual.sum(1), jnp.stack([1 - share, share]))
    arrivals *= factors[None]
    growth = arrivals.sum(axis=1) / usual.sum(axis=1)
    changed = eqx.tree_at(
        lambda b: (b.arrivals, b.usual_flow), boundary, (arrivals, boundary.usual_flow * growth)
    )
    conditions = jax.vmap(driver.conditions, (None, None, 0))(values, road, changed)
    # Limits were counted in the day's own vehicles, and fewer of a heavier mixture get by.
    lighter = _capacity_for(diagram, arrivals) / _capacity_for(diagram, usual)
    assert conditions.flow_limit is not None
    limit = conditions.flow_limit * lighter[:, None]
    # A limit inside the corridor is its own bottleneck on that day. The exit's is another road's.
    conditions = conditions._replace(flow_limit=limit.at[:, :-1].multiply(capacity_factor))
    density = state.vehicles / (driver.scheme.dx * road.lanes[:, None])
    return conditions, density


def _capacity_for(diagram: SampledDiagram, arrivals: Array) -> Array:
    """veh/h/lane, for the trucks' share of each row of `arrivals`."""
    trucks = jnp.linspace(0, 1, len(diagram.critical))
    per_metre = jnp.stack([1 - trucks, trucks], axis=1) / diagram.lengths[None]
    flows = 1000 * diagram.critical[:, None] * per_metre * diagram.free_speeds[:, -1]
    share = arrivals[:, 1] / (arrivals.sum(axis=1) + 1e-9)
    return jnp.interp(share, flows[:, 1] / flows.sum(axis=1), flows.sum(axis=1))


def _event_from_entrance(event: Event, place: Geometry) -> Event:
    km, everywhere = known(event.km), (0, np.inf)
    if km is not None and tuple(km) == everywhere:
        return event
    if km is not None and not (km[0] < place.km[-1] and km[1] > place.km[0]):
        raise InputError(f"An event's km, {km[0]:g} to {km[1]:g}, {_off_the_road(place)}")
    return eqx.tree_at(lambda e: e.km, event, jnp.maximum(event.km - place.km[0], 0))


def _ramp_from_entrance(ramp: AnyRamp, place: Geometry) -> AnyRamp:
    if not place.km[0] < ramp.km < place.km[-1]:
        raise InputError(f"A ramp's km, {ramp.km:g}, {_off_the_road(place)}")
    moved = copy.copy(ramp)
    object.__setattr__(moved, "km", ramp.km - place.km[0])  # Static fields are not tree_at's.
    return moved


def _off_the_road(place: Geometry) -> str:
    return f"is off the corridor. Use its position_km, from {place.km[0]:g} to {place.km[-1]:g}."
