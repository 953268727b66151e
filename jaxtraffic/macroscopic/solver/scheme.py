"""One step of the finite-volume scheme. Lengths are in km and times in hours.

The space that crosses a face is the lesser of the demand behind it and the supply ahead of it,
each times its lanes. Populations share it in proportion to their own fluxes behind the face. For
one population this is a monotone scheme, and Godunov's where the diagram has a single peak.

Face i is the downstream end of cell i.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxtraffic.kinetic.checks import dot
from jaxtraffic.macroscopic.queue_rule import is_queued
from jaxtraffic.macroscopic.solver.tabulation import FluxTable, Traffic, look_up

COURANT = 0.9
"""The most of a cell that a wave or a vehicle may cross in a step."""

UNLIMITED = 1e9
"""veh/h. Infinity would make gradients NaN."""

_TINY = 1e-12
"""Occupancy added to every population, which gives an empty cell a mixture and a speed."""

_NARROWEST = 0.01
"""Lanes. A closed cell that holds less than this counts as emptying, not as jammed."""

_QUEUED_BELOW = 0.8
"""Of the speed at capacity. The margin keeps traffic that leaves a queue, which flows at capacity,
from counting as part of it."""


class Ramps(NamedTuple):
    """The ramps at each face. Where there is none, `arrivals` and `split` are zero."""

    arrivals: Float[Array, "cells M"]
    lanes: Float[Array, " cells"]
    priority: Float[Array, " cells"]
    metering: Float[Array, " cells"]
    split: Float[Array, " cells"]


class Conditions(NamedTuple):
    """All that acts on the road during a step. Flows are in veh/h, and None costs no time.

    Attributes:
        arrivals: At the entrance.
        capacity_factor, speed_factor, jam_factor: On the diagram's capacity, free speed and jam
            density.
        blend: Each cell's weight on each table.
        capacity_drop: The part of its capacity that a cell loses when it is fed from a queue.
        flow_limit: The most that may cross each face.
        least_pace: 1 / the speed limit, in h/km, which is 0 where there is none.
        excess: More demand at the entrance, which is forgotten unless it fits at once.
        patience: The part of those who can't get on the road that go on waiting.
    """

    arrivals: Float[Array, " M"]
    lanes: Float[Array, " cells"]
    capacity_factor: Float[Array, " cells"]
    speed_factor: Float[Array, " cells"]
    jam_factor: Float[Array, " cells"]
    blend: Float[Array, "cells tables"]
    capacity_drop: Float[Array, " cells"] | None = None
    flow_limit: Float[Array, " cells"] | None = None
    ramps: Ramps | None = None
    least_pace: Float[Array, " cells"] | None = None
    excess: Float[Array, " M"] | None = None
    patience: Float[Array, ""] | None = None


class State(NamedTuple):
    """Vehicles in each cell, at the entrance, and on the on-ramp at each face."""

    vehicles: Float[Array, "cells M"]
    waiting: Float[Array, " M"]
    ramp_waiting: Float[Array, "cells M"]


class Moved(NamedTuple):
    """Vehicles that entered the road, left each cell, and of those took an off-ramp."""

    entering: Float[Array, " M"]
    leaving: Float[Array, "cells M"]
    exiting: Float[Array, "cells M"]


class CellTraffic(NamedTuple):
    """The road at one moment, with lanes times the jam factor. `width` may exceed those open."""

    lanes: Array
    width: Array
    occupancy: Array
    traffic: Traffic


class Scheme(eqx.Module):
    """A model on a grid. `tables` stacks the model's own and one for each event that sets α.

    `sharp` reconstructs the supply to second order, so that stop-and-go waves that enter at the
    far end cross the road without being smeared away.
    """

    tables: FluxTable
    lengths_km: Float[Array, " M"]
    dx: float = eqx.field(static=True)
    ring: bool = eqx.field(static=True, default=False)
    sharp: bool = eqx.field(static=True, default=False)

    def start(self, density: Float[Array, "cells M"], now: Conditions) -> State:
        """A road with nobody waiting. `density` is in veh/km/lane of the model's own diagram."""
        vehicles = density * (now.lanes * now.jam_factor)[:, None] * self.dx
        return State(vehicles, jnp.zeros_like(vehicles[0]), jnp.zeros_like(vehicles))

    @jax.jit  # Stepping and describing then share one trace.
    def survey(self, vehicles: Array, now: Conditions) -> CellTraffic:
        """Each cell's occupancy, demand and supply, for `vehicles` (cells, M)."""
        # More room in a jam is the same as more lanes, each of less capacity.
        lanes, capacity_factor = now.lanes * now.jam_factor, now.capacity_factor / now.jam_factor
        space = vehicles * self.lengths_km[None] / self.dx + _TINY
        filled = space.sum(axis=1)
        # Vehicles caught in a lane as it closes keep it until they can leave.
        width = jnp.maximum(jnp.maximum(lanes, _NARROWEST), filled)
        s, shares = filled / width, space / filled[:, None]
        traffic = jax.vmap(look_up, (None, 0, 0, 0, 0, 0))(
            self.tables, now.blend, shares, s, capacity_factor, now.speed_factor
        )
        if now.least_pace is not None:
            traffic = _within_speed_limit(traffic, shares, s, now.least_pace)
        return CellTraffic(lanes, width, s, traffic)

    def step(self, state: State, now: Conditions, dt: Array | float) -> tuple[State, Moved]:
        """The road `dt` hours later. No wave may cross more than `COURANT` of a cell in them."""
        cells = self.survey(state.vehicles, now)
        lanes, width, s, traffic = cells
        demand, supply = self._across_faces(cells, now)
        # The vehicles that leave a cell with each unit of the flux of space.
        per_flux = state.vehicles * traffic.relative_speed * (dt / self.dx / (width * s))[:, None]
        if now.flow_limit is not None:
            demand *= _fraction_admitted(demand * per_flux.sum(axis=1), now.flow_limit * dt)

        joining, ramp_waiting = jnp.zeros_like(state.vehicles), state.ramp_waiting
        if now.ramps is None:
            flux = jnp.minimum(demand, supply)
        else:
            ramp_waiting += now.ramps.arrivals * dt
            flux, joining = self._merge(cells, now, demand, supply, ramp_waiting, dt)
        flux *= jnp.minimum(traffic.rise * self._ahead(traffic.fall), 1)
        leaving = jnp.minimum(flux[:, None] * per_flux, state.vehicles)
        exiting = leaving * (0 if now.ramps is None else now.ramps.split[:, None])
        crossing = leaving - exiting + joining

        waiting = state.waiting + now.arrivals * dt
        room = lanes[0] * traffic.supply[0] * dt
        offered = waiting if now.excess is None else waiting + now.excess * dt
        entering = offered * _fraction_admitted(dot(offered, self.lengths_km), room)
        first = crossing[-1] if self.ring else entering
        arriving = jnp.concatenate([first[None], crossing[:-1]])
        waiting, ramp_waiting = waiting - entering, ramp_waiting - joining
        if now.excess is not None:
            waiting = jnp.maximum(waiting, 0)
        if now.patience is not None:
            waiting, ramp_waiting = now.patience * waiting, now.patience * ramp_waiting
        after = State(state.vehicles - leaving + arriving, waiting, ramp_waiting)
        return after, Moved(entering, leaving, exiting)

    def _across_faces(self, cells: CellTraffic, now: Conditions) -> tuple[Array, Array]:
        """The demand behind each face and the supply ahead of it, over all lanes."""
        lanes, width, _, traffic = cells
        demand, own_supply = width * traffic.demand, lanes * traffic.supply
        supply, most = self._ahead(own_supply), self._ahead(lanes * traffic.capacity)
        if self.sharp:
            supply += self._ahead(_limited_slope(own_supply) / 2, beyond=0)
            supply = jnp.minimum(supply, most)
        if now.capacity_drop is not None:
            # After Jin, Gan and Lebacque (2015), with a ramp in place of their switch, so that
            # there are gradients. It is complete well before the flow that a queue discharges.
            queued = 2 * (1 - traffic.supply / traffic.capacity)
            kept = 1 - jnp.clip(queued, 0, self._ahead(now.capacity_drop, beyond=0))
            demand, supply = demand * kept, jnp.minimum(supply, most * kept)
        return demand, supply

    def _merge(
        self,
        cells: CellTraffic,
        now: Conditions,
        demand: Array,
        supply: Array,
        waiting: Array,
        dt: Array | float,
    ) -> tuple[Array, Array]:
        """The flux out of each cell, and the vehicles that join: Daganzo's merge and diverge."""
        assert now.ramps is not None
        capacity = now.ramps.lanes * now.jam_factor * cells.traffic.capacity
        queue = dot(waiting, self.lengths_km) / dt
        released = jnp.minimum(
            _fraction_admitted(waiting.sum(axis=1), now.ramps.metering * dt),
            _fraction_admitted(queue, capacity),
        )
        wanted, staying = released * queue, demand * (1 - now.ramps.split)
        if now.capacity_drop is not None:
            # An overloaded merge is an active bottleneck, even if only the ramp has a queue.
            most = self._ahead(cells.lanes * cells.traffic.capacity)
            excess = jnp.minimum(staying + wanted - most, wanted)
            loss = jnp.clip(2 * excess, 0, most * self._ahead(now.capacity_drop, beyond=0))
            supply = jnp.minimum(supply, most - loss)
        offered = jnp.maximum(now.ramps.priority * supply, supply - staying)
        admitted = _fraction_admitted(wanted, offered)
        flux = demand * _fraction_admitted(staying, jnp.maximum(supply - admitted * wanted, 0))
        return flux, waiting * (released * admitted)[:, None]

    def _ahead(self, values: Array, beyond: Array | float = UNLIMITED) -> Array:
        """For each face, the value in the next cell."""
        return jnp.append(values[1:], values[0] if self.ring else beyond)


def _within_speed_limit(traffic: Traffic, shares: Array, s: Array, least_pace: Array) -> Traffic:
    """Cut each population's speed to the limit. The queued branch, and so the supply, stays."""
    speeds = (traffic.demand / s)[:, None] * traffic.relative_speed
    relative = traffic.relative_speed / jnp.maximum(speeds * least_pace[:, None], 1)
    kept = jnp.sum(relative * shares, axis=1)
    return traffic._replace(
        demand=traffic.demand * kept,
        relative_speed=relative / kept[:, None],
        critical_speed=traffic.critical_speed / jnp.maximum(traffic.critical_speed * least_pace, 1),
    )


def _fraction_admitted(wanted: Array, room: Array) -> Array:
    """min(1, room / wanted), with a finite gradient where nothing is wanted."""
    crowded = wanted > room + _TINY
    return jnp.where(crowded, room / jnp.where(crowded, wanted, 1), 1)


def _limited_slope(values: Array) -> Array:
    """How much each value exceeds the next, by van Leer's monotonised central limiter."""
    falls = -jnp.diff(values, prepend=values[:1], append=values[-1:])
    behind, ahead = falls[:-1], falls[1:]
    size = jnp.minimum(2 * jnp.minimum(abs(behind), abs(ahead)), abs(behind + ahead) / 2)
    return jnp.where(behind * ahead > 0, jnp.sign(ahead) * size, 0)


def speeds_and_queue(cells: CellTraffic) -> tuple[Float[Array, "cells M"], Array]:
    """Each population's speed, and whether each cell is queued."""
    traffic = cells.traffic
    flux = jnp.minimum(traffic.demand, traffic.supply) * jnp.minimum(traffic.rise * traffic.fall, 1)
    speed = flux / cells.occupancy
    queued = is_queued(speed, traffic.critical_speed, below=_QUEUED_BELOW)
    return speed[:, None] * traffic.relative_speed, queued
