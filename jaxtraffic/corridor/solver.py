"""The road solver on a corridor: parameters and boundary conditions in, station readings out.

`macroscopic/solver/scheme.py` takes the finite-volume steps. This module gives it each cell's
diagram, and says what the end stations' readings do to the road. It is pure JAX, so that
`optimisation.py` can differentiate a run, and `replay.py` and `result.py` use the same code.

A queue has its head at one of four places, and each is a line of `CorridorSolver`:

- a cell of low capacity, or a merge that overloads one (`fixed_conditions`, `_ramps`);
- an incident's limit on the flow (`conditions`);
- the exit, while the last station is in a queue from beyond it (`_exit_limit`);
- around the time that the first station is queued and the last is not, the junction that usually
  headed such queues in the fitted days (`_inner_limits`, and `_usual_heads` in starting_values.py).

Its tail then moves as the conservation of vehicles requires: at the difference of the flows on its
two sides over the difference of the densities, of which the queue's is set by the wave speed.
The queue's flow is the head's capacity less its drop. A queued first station adds demand, which
presses the tail back to it (`_excess_demand`).
"""

from __future__ import annotations

import math
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtraffic.calibration.compiled import jit_small_program
from jaxtraffic.corridor.boundaries import BoundaryConditions, InitialCondition, fractions_at
from jaxtraffic.corridor.geometry import Geometry
from jaxtraffic.corridor.measurements import STATION_QUEUE
from jaxtraffic.macroscopic.arguments import UNLIMITED
from jaxtraffic.macroscopic.sampled import SampledDiagram
from jaxtraffic.macroscopic.solver.scheme import COURANT, Conditions, Ramps, Scheme, State
from jaxtraffic.macroscopic.solver.tabulation import tabulate

FASTEST_QUEUE_WAVE = 30.0
"""km/h. It is above what motorways show, and the time step needs a bound."""

MOST_SPEEDING = 1.08
"""The most that fast end stations raise the free speed by. The time step needs this bound too."""

_RAMP_LANES, _RAMP_PRIORITY = 3.0, 0.9
"""A counted flow is one that did join, so a ramp should seldom hold it back."""

_SPEED_WIDTH, _DENSITY_WIDTH = 0.05, 0.15
"""The thresholds at the ends are logistic curves, so that they have gradients. These are their
relative widths: about the noise in a five-minute speed, and in a density."""

_LEAST_STAYING = 0.1
"""Of the flow, past an exit. A count that takes more is faulty, and must not divide by zero."""

_TRACE_OF_TRAFFIC = 1e-3
"""Added to a density or a flow, it gives an empty road a speed and a mixture."""


class CriticalPoint(NamedTuple):
    """One lane of the shared diagram at the usual mixture: capacity (veh/h), and veh/km."""

    flow: Array
    density: Array
    jam_density: Array


class EndParameters(NamedTuple):
    """How the end stations are read when they are slow. Speeds are in km/h.

    Attributes:
        entrance_speed: Below it, more traffic wants to enter than the first station counts.
        backlog: That excess demand, as a fraction of the capacity. What doesn't fit is discarded.
        disturbed_speed: Above it at the last station, the queue at the first has some cause that
            the road lacks, so there is no excess demand.
        exit_speed, exit_density: Below the one and above the other (veh/km/lane), the exit holds
            traffic back.
        exit_gain, exit_by_speed: It then passes the gain times a geometric mean of the flow that
            was counted and, with this weight, the flow that the diagram gives for its speed.
        discharge_gain: 0 for no limit, except in a corridor of format version 1. Between
            `exit_speed` and `disturbed_speed`, its last junction passes this times the last count.
        slowing: Rain, darkness, signs and heavy traffic slow a stretch of road, and not one
            station. So an end's speed over its usual one, to this power, multiplies the free speed
            beside it. The effect falls linearly, to nothing at the other end.
        usual_entrance_speed, usual_exit_speed: Their medians, outside queues.
    """

    entrance_speed: Array
    backlog: Array
    disturbed_speed: Array
    exit_speed: Array
    exit_density: Array
    exit_gain: Array
    discharge_gain: Array
    slowing: Array
    usual_entrance_speed: Array
    usual_exit_speed: Array
    exit_by_speed: Array


class CorridorParameters(NamedTuple):
    """What is fitted.

    Attributes:
        speed_factor, capacity_factor: On the shared diagram's free speed and capacity.
        wave_speed: The km/h at which waves move back through a queue.
        bottleneck: A further factor on the capacity of the cell after each junction.
        capacity_drop: The fraction of its capacity that a cell loses when a queue feeds it.
        bottleneck_drop: The same for the cell after each junction, where it is larger.
        inner_gain: While the ends prove a queue between them, a junction passes at most this
            times what they count. A row is for a column of `Measurements.exit_state`, and a gain
            of 0 sets no limit.
        speed_power: How detectors overstate a queue's speed: see `detected_speed`.
        ramp_profiles: Ramp fractions by time of day: see `boundaries.py`.
    """

    speed_factor: Float[Array, " sections"]
    capacity_factor: Float[Array, " sections"]
    wave_speed: Float[Array, " sections"]
    bottleneck: Float[Array, " junctions"]
    capacity_drop: Float[Array, ""]
    bottleneck_drop: Float[Array, " junctions"]
    inner_gain: Float[Array, "2 junctions"]
    speed_power: Float[Array, ""]
    ends: EndParameters
    ramp_profiles: Float[Array, "ramps 2 points"]


class StationReadings(NamedTuple):
    """What the model's detectors read in each interval, in km/h and in veh/h over all lanes.

    `arrivals` are those counted at the entrance, and as much of its excess demand as got in.
    """

    speed: Float[Array, "intervals stations"]
    flow: Float[Array, "intervals stations"]
    arrivals: Float[Array, "intervals 2"]


class CorridorSolver(eqx.Module):
    """The scheme on a corridor's cells, with `steps` time steps to each interval of the data."""

    scheme: Scheme
    critical: CriticalPoint
    geometry: Geometry = eqx.field(static=True)
    interval_s: float = eqx.field(static=True)
    steps: int = eqx.field(static=True)

    def start(self, values: CorridorParameters, seen: InitialCondition) -> State:
        """The first state. In a queue the speed sets the density, as it is the better measured.

        On the queued branch the flow is w (k_jam − k), so a speed v has k = k_jam w / (v + w).
        """
        road, wave = self.fixed_conditions(values), values.wave_speed[self.geometry.cell_sections]
        jam_density = road.jam_factor / (seen.shares @ self.scheme.lengths_km)
        speed = detected_speed(seen.speed, self._critical_speed(road), 1 / values.speed_power)
        queued = jam_density * wave / (speed + wave)
        density = jnp.where(seen.is_queued, queued, jnp.minimum(seen.density, jam_density))
        return self.scheme.start(density[:, None] * seen.shares[None], road.lanes)

    def run(
        self, values: CorridorParameters, state: State, boundary: BoundaryConditions
    ) -> tuple[State, StationReadings]:
        """Advance `state` through every interval of `boundary`.

        A station's speed is its cell's mean flow over its mean density (Edie's definition), as a
        detector would report it.
        """
        road, hours = self.fixed_conditions(values), self.interval_s / 3600

        def interval(state: State, now: BoundaryConditions) -> tuple[State, StationReadings]:
            excess = self._excess_demand(values, road, now)
            conditions = self.conditions(values, road, now)._replace(arrivals=now.arrivals + excess)

            # A gradient recomputes each step, so that it need keep only the states.
            @partial(jax.checkpoint, prevent_cse=False)
            def step(state: State, _: None) -> tuple[State, tuple[Array, Array]]:
                after, moved = self.scheme.step(state, conditions, hours / self.steps)
                return after, (state.vehicles, moved.leaving)

            state, (present, leaving) = jax.lax.scan(step, state, length=self.steps)
            density = present.sum(axis=2).mean(axis=0) / self.scheme.dx
            flow = leaving.sum(axis=(0, 2)) / hours
            empty_speed = self.scheme.tables.free_speeds[0, 0] * road.speed_factor
            speed = (flow + _TRACE_OF_TRAFFIC * empty_speed) / (density + _TRACE_OF_TRAFFIC)
            speed = detected_speed(speed, self._critical_speed(road), values.speed_power)
            speed, flow = (self.geometry.station_weights @ x for x in (speed, flow))
            discarded = jnp.minimum(state.waiting, excess * hours)
            state = state._replace(waiting=state.waiting - discarded)
            return state, StationReadings(speed, flow, conditions.arrivals - discarded / hours)

        return jax.lax.scan(interval, state, boundary)

    def fixed_conditions(self, values: CorridorParameters) -> Conditions:
        """Each cell's diagram, as factors on the shared one. The methods call this the `road`.

        The free speed is interpolated between the stations, and the rest is constant in a section.
        The jam density is the one that gives the queued branch its slope: k_c + capacity / w.
        """
        geometry, critical = self.geometry, self.critical
        sections, lanes = geometry.cell_sections, geometry.cell_lanes
        station_km = np.array(geometry.km)[geometry.fitted_index]
        speed = jnp.interp(geometry.centres, station_km, values.speed_factor)
        capacity = (values.capacity_factor * geometry.section_lanes)[sections] / lanes
        capacity *= jnp.exp(jnp.log(values.bottleneck) @ geometry.bottleneck_cells)
        jam = capacity * (critical.density / speed + critical.flow / values.wave_speed[sections])
        ones = jnp.ones_like(speed)
        return Conditions(
            arrivals=jnp.zeros(2, speed.dtype),
            lanes=lanes * ones,
            capacity_factor=capacity,
            speed_factor=speed,
            jam_factor=jam / critical.jam_density,
            blend=ones[:, None],
            capacity_drop=values.capacity_drop
            + jnp.maximum(values.bottleneck_drop - values.capacity_drop, 0)
            @ geometry.bottleneck_cells,
        )

    def conditions(
        self, values: CorridorParameters, road: Conditions, now: BoundaryConditions
    ) -> Conditions:
        """`road`, with one interval's arrivals, ramps and limits on the flow."""
        geometry = self.geometry
        ramps = self._ramps(values, now) if geometry.ramps else None
        # A junction's flow is counted beyond its ramp, so a limit on it acts one face later.
        at_junctions = jnp.minimum(now.incident_flow, self._inner_limits(values, ramps, now))
        limit = jnp.where(geometry.bottleneck_cells > 0, at_junctions[:, None], UNLIMITED).min(0)
        limit = limit.at[-1].min(self._exit_limit(values, road, now))
        limit = limit.at[geometry.last_bottleneck].min(self._discharge_limit(values, road, now))
        return road._replace(
            arrivals=jnp.asarray(now.arrivals),
            speed_factor=road.speed_factor * self._slowing(values.ends, now),
            flow_limit=limit,
            ramps=ramps,
        )

    def _critical_speed(self, road: Conditions) -> Array:
        """Each cell's km/h at capacity."""
        return road.speed_factor * self.critical.flow / self.critical.density

    def _excess_demand(
        self, values: CorridorParameters, road: Conditions, now: BoundaryConditions
    ) -> Array:
        """The veh/h of cars and trucks that wait beyond a queued entrance.

        A station in a queue counts what gets through, and not what wants to. With that count
        alone, the model's queue would never be pressed back to the entrance.
        """
        ends = values.ends
        has_cause = _smoothly_below(now.exit_mean_speed, ends.disturbed_speed)
        has_cause = jnp.where((now.entrance_queue @ values.inner_gain).any(), 1, has_cause)
        slow = has_cause * _smoothly_below(now.entrance_speed, ends.entrance_speed)
        capacity = road.lanes[0] * road.capacity_factor[0] * self.critical.flow
        return ends.backlog * slow**2 * capacity * _arriving_shares(now)

    def _slowing(self, ends: EndParameters, now: BoundaryConditions) -> Array:
        """Each cell's factor on its free speed: see `EndParameters.slowing`."""
        speeds = jnp.stack([now.entrance_speed, now.exit_mean_speed])
        ratios = speeds / jnp.stack([ends.usual_entrance_speed, ends.usual_exit_speed])
        # A queued end says nothing of the free speed, and only the solver may make a queue.
        bounds = STATION_QUEUE.speed_fraction, MOST_SPEEDING
        logs = jnp.log(ratios.clip(*bounds)) * (1 - _smoothly_below(ratios, bounds[0]))
        along = (self.geometry.centres - self.geometry.km[0]) / self.geometry.length_km
        return jnp.exp(ends.slowing * logs @ np.stack([1 - along, along])).clip(*bounds)

    def _inner_limits(
        self, values: CorridorParameters, ramps: Ramps | None, now: BoundaryConditions
    ) -> Array:
        """The veh/h that may pass each junction: see `CorridorParameters.inner_gain`.

        Both ends count what the bottleneck passes, but for the ramps between. So the entrance's
        count is carried through the ramps, and moved towards the exit's along the road.
        """
        geometry, flow = self.geometry, now.entrance_queue.sum() * jnp.ones(self.geometry.cells)
        if ramps is not None:
            staying = jnp.cumprod(jnp.maximum(1 - ramps.split, _LEAST_STAYING))
            flow = staying * (flow + jnp.cumsum(ramps.arrivals.sum(axis=1) / staying))
        leaving = now.exit_mean_speed * now.exit_mean_density * geometry.lanes[-1]
        flow *= ((leaving + 1) / (flow[-1] + 1)) ** np.linspace(0, 1, geometry.cells)
        gain = (now.entrance_queue > 0) @ values.inner_gain
        return jnp.where(gain > 0, gain * (geometry.bottleneck_cells @ flow), UNLIMITED)

    def _exit_limit(
        self, values: CorridorParameters, road: Conditions, now: BoundaryConditions
    ) -> Array:
        """The veh/h that may leave the road: see `EndParameters.exit_gain`."""
        ends, lanes, wave = values.ends, road.lanes[-1], values.wave_speed[-1]
        critical_speed = self._critical_speed(road)[-1]
        speed = detected_speed(now.exit_speed, critical_speed, 1 / values.speed_power)
        counted = jnp.maximum(now.exit_flow, 1)
        jam_density = lanes * road.jam_factor[-1] * self.critical.jam_density
        on_diagram = jam_density * speed * wave / (speed + wave)
        passing = ends.exit_gain * counted * (on_diagram / counted) ** ends.exit_by_speed
        slow = _smoothly_below(now.exit_mean_speed, ends.exit_speed)
        return passing + self._slack(slow, ends, road, now)

    def _discharge_limit(
        self, values: CorridorParameters, road: Conditions, now: BoundaryConditions
    ) -> Array:
        """The veh/h that may pass the last junction: see `EndParameters.discharge_gain`."""
        ends, speed = values.ends, now.exit_mean_speed
        speeding_up = _smoothly_below(speed, ends.disturbed_speed)
        speeding_up *= 1 - _smoothly_below(speed, ends.exit_speed)
        counted = speed * now.exit_mean_density * road.lanes[-1]
        limit = ends.discharge_gain * counted + self._slack(speeding_up, ends, road, now)
        return jnp.where(ends.discharge_gain > 0, limit, UNLIMITED)

    def _slack(
        self, applies: Array, ends: EndParameters, road: Conditions, now: BoundaryConditions
    ) -> Array:
        """The veh/h added to a limit to switch it off: a whole capacity, or nothing.

        It is nothing if the limit `applies` (from 0 to 1) and the last station is dense. The cube
        makes it small as soon as both are mostly true.
        """
        dense = jax.nn.sigmoid((now.exit_mean_density / ends.exit_density - 1) / _DENSITY_WIDTH)
        off = (1 - applies * dense) ** 3
        return off * road.lanes[-1] * road.capacity_factor[-1] * self.critical.flow

    def _ramps(self, values: CorridorParameters, now: BoundaryConditions) -> Ramps:
        """What joins and leaves at each face, by the ramps' counts or else their profiles."""
        faces = self.geometry.ramp_faces
        fractions = fractions_at(values.ramp_profiles, now.day_part, now.weekend)
        fractions = jnp.where(jnp.isnan(now.counted), fractions, now.counted)
        joining = now.usual_flow * jnp.maximum(fractions, 0) @ faces
        ones = jnp.ones_like(joining)
        return Ramps(
            arrivals=jnp.outer(joining, _arriving_shares(now)),
            lanes=_RAMP_LANES * ones,
            priority=_RAMP_PRIORITY * ones,
            metering=UNLIMITED * ones,
            split=jnp.minimum(jnp.maximum(-fractions, 0) @ faces, 1),
        )


def build_solver(
    diagram: SampledDiagram,
    truck_share: float,
    geometry: Geometry,
    interval_s: float,
    top_speed_factor: float,
) -> CorridorSolver:
    """A solver whose time step meets the CFL condition for speed factors up to the one given."""
    tables = jax.tree.map(lambda x: x[None], jit_small_program(tabulate)(diagram))
    # The second-order supply can be twice a cell's own, so a queue's waves need a margin.
    fastest = max(float(tables.wave_speed[0]) * top_speed_factor, 3 * FASTEST_QUEUE_WAVE)
    steps = math.ceil(fastest * interval_s / 3600 / (COURANT * geometry.dx))
    scheme = Scheme(tables, diagram.lengths / 1000, geometry.dx, sharp=True)
    return CorridorSolver(scheme, critical_point(diagram, truck_share), geometry, interval_s, steps)


def critical_point(diagram: SampledDiagram, truck_share: float) -> CriticalPoint:
    """The diagram's peak, when trucks are `truck_share` of the vehicles on the road."""
    shares, lengths = np.array([1 - truck_share, truck_share]), np.asarray(diagram.lengths)
    grid = np.linspace(0, 1, len(diagram.critical))
    by_space = shares[1] * lengths[1] / (shares @ lengths)
    speeds = [np.interp(by_space, grid, x) for x in np.asarray(diagram.free_speeds)[:, -1].T]
    jam_density = 1000 / (shares @ lengths)
    density = np.interp(by_space, grid, diagram.critical) * jam_density
    return CriticalPoint(*map(jnp.asarray, (density * (shares @ speeds), density, jam_density)))


def detected_speed(speed: Array | np.ndarray, critical_speed: Array, power: Array) -> Array:
    """What a detector reports of a space-mean speed v: v_c (v / v_c)^power, below v_c.

    In stop-and-go traffic most vehicles pass while the queue is moving, so their mean speed is
    above the road's. A power of 1 is a detector that has no such error, and the reciprocal `power`
    undoes it.
    """
    queued = critical_speed * (jnp.maximum(speed, 0.1) / critical_speed) ** power
    return jnp.where(speed < critical_speed, queued, speed)


def _smoothly_below(speed: Array | np.ndarray, threshold: Array | float) -> Array:
    """`speed < threshold`, as a number from 0 to 1."""
    return jax.nn.sigmoid((1 - speed / threshold) / _SPEED_WIDTH)


def _arriving_shares(now: BoundaryConditions) -> Array:
    arrivals = now.arrivals + _TRACE_OF_TRAFFIC
    return jnp.asarray(arrivals / arrivals.sum())
