"""Driving the road solver with a corridor's two end stations."""

from __future__ import annotations

import math
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxtraffic.corridor.geometry import Geometry
from jaxtraffic.macroscopic.arguments import UNLIMITED
from jaxtraffic.macroscopic.sampled import SampledDiagram
from jaxtraffic.macroscopic.solver.scheme import COURANT, Conditions, Ramps, Scheme, State
from jaxtraffic.macroscopic.solver.tabulation import tabulate

PROFILE_POINTS = 96
"""A ramp's profile has a value for each quarter of an hour of the day."""

FASTEST_QUEUE_WAVE = 30.0
"""km/h."""

_RAMP_LANES, _RAMP_PRIORITY = 3.0, 0.9
"""A counted flow is one that did join, so a ramp should seldom hold it back."""

_SPEED_BLUR, _DENSITY_BLUR = 0.05, 0.15
"""The relative widths of the thresholds at the ends."""


class Peak(NamedTuple):
    """The diagram's capacity, at the corridor's usual mixture, for one lane."""

    flow: Array
    density: Array
    jam_density: Array


class Ends(NamedTuple):
    """How the end stations are read when they are in a queue.

    Attributes:
        entrance_speed: Below it, more traffic wants to enter than the first station counts.
        backlog: How much more, as a part of the capacity. What doesn't fit is forgotten.
        disturbed_speed: Above it at the last station, the queue at the first has some cause that
            the road lacks, so there is no backlog.
        exit_speed, exit_density: Below the one and above the other, the exit holds traffic back.
        exit_gain, exit_by_speed: It then passes the gain times a geometric mean of the flow that
            was counted and, with this weight, the flow that the diagram gives for its speed.
        discharge_gain: Between `exit_speed` and `disturbed_speed`, the last station sees traffic
            that is speeding up out of a queue. The road then passes this gain times its count.
    """

    entrance_speed: Array
    backlog: Array
    disturbed_speed: Array
    exit_speed: Array
    exit_density: Array
    exit_gain: Array
    discharge_gain: Array
    exit_by_speed: Array


class RoadValues(NamedTuple):
    """What is fitted. Factors are on the shared diagram.

    Attributes:
        bottleneck: A further factor on the capacity of the cell after each junction.
        speed_power: How detectors overstate a queue's speed: see `as_detected`.
        ramp_profiles: By time of day. A positive value joins, as a part of the entrance's flow.
            A negative one leaves, as a part of the flow at the ramp.
    """

    speed_factor: Float[Array, " sections"]
    capacity_factor: Float[Array, " sections"]
    wave_speed: Float[Array, " sections"]
    bottleneck: Float[Array, " junctions"]
    capacity_drop: Float[Array, ""]
    speed_power: Float[Array, ""]
    ends: Ends
    ramp_profiles: Float[Array, "ramps points"]


class Boundary(NamedTuple):
    """What drives the road in each interval. Flows are veh/h over all lanes.

    Attributes:
        usual_flow: The entrance's flow over half an hour, which ramps follow.
        entrance_speed, exit_mean_speed, exit_mean_density: Means over a few minutes.
        day_part: The time of day, from 0 to 1.
        counted: In the terms of `ramp_profiles`; NaN where a ramp was not counted.
        incident_flow: The most that an incident lets past each junction.
    """

    arrivals: Float[np.ndarray, "intervals 2"]
    usual_flow: Float[np.ndarray, " intervals"]
    entrance_speed: Float[np.ndarray, " intervals"]
    exit_flow: Float[np.ndarray, " intervals"]
    exit_speed: Float[np.ndarray, " intervals"]
    exit_mean_speed: Float[np.ndarray, " intervals"]
    exit_mean_density: Float[np.ndarray, " intervals"]
    day_part: Float[np.ndarray, " intervals"]
    counted: Float[np.ndarray, "intervals ramps"]
    incident_flow: Float[np.ndarray, "intervals junctions"]

    def during(self, intervals: slice | np.ndarray) -> Boundary:
        return Boundary(*(series[intervals] for series in self))


class Snapshot(NamedTuple):
    """The measured road at one time, to start from. Density is in veh/km/lane."""

    density: Float[np.ndarray, " cells"]
    speed: Float[np.ndarray, " cells"]
    is_queued: Bool[np.ndarray, " cells"]
    shares: Float[np.ndarray, " 2"]


class Readings(NamedTuple):
    """Means over each interval at each station, by Edie's definitions, over all lanes.

    `arrivals` are those counted at the entrance, and as much of its backlog as got in.
    """

    speed: Float[Array, "intervals stations"]
    flow: Float[Array, "intervals stations"]
    arrivals: Float[Array, "intervals 2"]


class Driver(eqx.Module):
    """The solver, laid over a corridor, with `steps` to each interval of the data."""

    scheme: Scheme
    peak: Peak
    geometry: Geometry = eqx.field(static=True)
    interval_s: float = eqx.field(static=True)
    steps: int = eqx.field(static=True)

    def road(self, values: RoadValues) -> Conditions:
        """The conditions that never change."""
        place, peak = self.geometry, self.peak
        sections, lanes = place.cell_sections, place.cell_lanes
        station_km = np.array(place.km)[place.fitted_index]
        speed = jnp.interp(place.centres, station_km, values.speed_factor)
        after_junctions = np.roll(place.on_faces(place.junction_km), 1, axis=1)
        capacity = (values.capacity_factor * place.section_lanes)[sections] / lanes
        capacity *= jnp.exp(jnp.log(values.bottleneck) @ after_junctions)
        jam = capacity * (peak.density / speed + peak.flow / values.wave_speed[sections])
        ones = jnp.ones_like(speed)
        return Conditions(
            arrivals=jnp.zeros(2, speed.dtype),
            lanes=lanes * ones,
            capacity_factor=capacity,
            speed_factor=speed,
            jam_factor=jam / peak.jam_density,
            blend=ones[:, None],
            capacity_drop=values.capacity_drop * ones,
        )

    def conditions(self, values: RoadValues, road: Conditions, now: Boundary) -> Conditions:
        """`road` in one interval."""
        place = self.geometry
        # An incident's flow was counted beyond its junction, so it acts one face later.
        after_junctions = np.roll(place.on_faces(place.junction_km), 1, axis=1) > 0
        limit = jnp.where(after_junctions, now.incident_flow[:, None], UNLIMITED).min(axis=0)
        limit = limit.at[-1].min(self._exit_limit(values, road, now))
        limit = limit.at[place.last_bottleneck].min(self._discharge_limit(values, road, now))
        ramps = self._ramps(values, now) if place.ramps else None
        return road._replace(arrivals=jnp.asarray(now.arrivals), flow_limit=limit, ramps=ramps)

    def start(self, values: RoadValues, seen: Snapshot) -> State:
        """In a queue the speed sets the density, as it is the better measured of the two."""
        road, wave = self.road(values), values.wave_speed[self.geometry.cell_sections]
        room = road.jam_factor / (seen.shares @ self.scheme.lengths_km)
        speed = as_detected(seen.speed, self._critical_speed(road), 1 / values.speed_power)
        queued = room * wave / (speed + wave)
        density = jnp.where(seen.is_queued, queued, jnp.minimum(seen.density, room))
        return self.scheme.start(density[:, None] * seen.shares[None], road.lanes)

    def run(self, values: RoadValues, state: State, boundary: Boundary) -> tuple[State, Readings]:
        road, cells = self.road(values), self.geometry.station_cells
        hours = self.interval_s / 3600

        def interval(state: State, now: Boundary) -> tuple[State, Readings]:
            backlog = self._backlog(values, road, now)
            conditions = self.conditions(values, road, now)._replace(
                arrivals=now.arrivals + backlog
            )

            @partial(jax.checkpoint, prevent_cse=False)
            def step(state: State, _: None) -> tuple[State, tuple[Array, Array]]:
                after, moved = self.scheme.step(state, conditions, hours / self.steps)
                return after, (state.vehicles, moved.leaving)

            state, (present, leaving) = jax.lax.scan(step, state, length=self.steps)
            density = present.sum(axis=2).mean(axis=0)[cells] / self.scheme.dx
            flow = leaving.sum(axis=(0, 2))[cells] / hours
            empty_speed = (self.scheme.tables.free_speeds[0, 0] * road.speed_factor)[cells]
            speed = (flow + _FEW * empty_speed) / (density + _FEW)
            speed = as_detected(speed, self._critical_speed(road)[cells], values.speed_power)
            forgotten = jnp.minimum(state.waiting, backlog * hours)
            state = state._replace(waiting=state.waiting - forgotten)
            return state, Readings(speed, flow, conditions.arrivals - forgotten / hours)

        return jax.lax.scan(interval, state, boundary)

    def _critical_speed(self, road: Conditions) -> Array:
        return road.speed_factor * self.peak.flow / self.peak.density

    def _backlog(self, values: RoadValues, road: Conditions, now: Boundary) -> Array:
        ends = values.ends
        slow = _below(now.entrance_speed, ends.entrance_speed)
        slow *= _below(now.exit_mean_speed, ends.disturbed_speed)
        capacity = road.lanes[0] * road.capacity_factor[0] * self.peak.flow
        return ends.backlog * slow**2 * capacity * _mixture(now)

    def _exit_limit(self, values: RoadValues, road: Conditions, now: Boundary) -> Array:
        ends, lanes, wave = values.ends, road.lanes[-1], values.wave_speed[-1]
        speed = as_detected(now.exit_speed, self._critical_speed(road)[-1], 1 / values.speed_power)
        counted = jnp.maximum(now.exit_flow, 1)
        jam_density = lanes * road.jam_factor[-1] * self.peak.jam_density
        on_diagram = jam_density * speed * wave / (speed + wave)
        passing = ends.exit_gain * counted * (on_diagram / counted) ** ends.exit_by_speed
        slow = _below(now.exit_mean_speed, ends.exit_speed)
        return passing + self._unless_held(slow, ends, road, now)

    def _discharge_limit(self, values: RoadValues, road: Conditions, now: Boundary) -> Array:
        ends, speed = values.ends, now.exit_mean_speed
        speeding_up = _below(speed, ends.disturbed_speed) * (1 - _below(speed, ends.exit_speed))
        counted = speed * now.exit_mean_density * road.lanes[-1]
        return ends.discharge_gain * counted + self._unless_held(speeding_up, ends, road, now)

    def _unless_held(self, slow: Array, ends: Ends, road: Conditions, now: Boundary) -> Array:
        """What lifts a limit out of reach, unless the last station is both `slow` and dense."""
        dense = jax.nn.sigmoid((now.exit_mean_density / ends.exit_density - 1) / _DENSITY_BLUR)
        return (1 - slow * dense) ** 3 * road.lanes[-1] * road.capacity_factor[-1] * self.peak.flow

    def _ramps(self, values: RoadValues, now: Boundary) -> Ramps:
        faces = self.geometry.on_faces([ramp.km for ramp in self.geometry.ramps])
        parts = _at_time_of_day(values.ramp_profiles, now.day_part)
        parts = jnp.where(jnp.isnan(now.counted), parts, now.counted)
        joining = now.usual_flow * jnp.maximum(parts, 0) @ faces
        ones = jnp.ones_like(joining)
        split = jnp.minimum(jnp.maximum(-parts, 0) @ faces, 1)
        return Ramps(
            jnp.outer(joining, _mixture(now)),
            _RAMP_LANES * ones,
            _RAMP_PRIORITY * ones,
            UNLIMITED * ones,
            split,
        )


_FEW = 1e-3
"""Vehicles, which give an empty road a speed and a mixture."""


def as_detected(speed: Array | np.ndarray, critical_speed: Array, power: Array) -> Array:
    """What a detector reports of a space-mean speed. The reciprocal `power` undoes it.

    In stop-and-go traffic most vehicles pass while the queue is moving, so their mean speed is
    above the road's. A power of 1 is a detector that has no such error.
    """
    queued = critical_speed * (jnp.maximum(speed, 0.1) / critical_speed) ** power
    return jnp.where(speed < critical_speed, queued, speed)


def _below(speed: np.ndarray, threshold: Array) -> Array:
    return jax.nn.sigmoid((1 - speed / threshold) / _SPEED_BLUR)


def _mixture(now: Boundary) -> Array:
    return jnp.asarray((now.arrivals + _FEW) / (now.arrivals + _FEW).sum())


def _at_time_of_day(profiles: Array, day_part: Array | np.ndarray) -> Array:
    """Each profile's value. Its points stand at the middles of their periods."""
    apart = abs(day_part * PROFILE_POINTS - 0.5 - jnp.arange(PROFILE_POINTS))
    return profiles @ jnp.maximum(1 - jnp.minimum(apart, PROFILE_POINTS - apart), 0)


def peak_of(diagram: SampledDiagram, truck_share: float) -> Peak:
    """`truck_share` is of the vehicles on the road."""
    shares, lengths = np.array([1 - truck_share, truck_share]), np.asarray(diagram.lengths)
    grid = np.linspace(0, 1, len(diagram.critical))
    by_space = shares[1] * lengths[1] / (shares @ lengths)
    speeds = [np.interp(by_space, grid, x) for x in np.asarray(diagram.free_speeds)[:, -1].T]
    jam_density = 1000 / (shares @ lengths)
    density = np.interp(by_space, grid, diagram.critical) * jam_density
    return Peak(*map(jnp.asarray, (density * (shares @ speeds), density, jam_density)))


def driver_for(
    diagram: SampledDiagram, peak: Peak, geometry: Geometry, interval_s: float, speed_factor: float
) -> Driver:
    """A driver that is stable for every speed factor up to the one given."""
    tables = jax.tree.map(lambda x: x[None], _tabulate(diagram))
    # The sharpened supply can be twice a cell's own.
    fastest = max(float(tables.wave_speed[0]) * speed_factor, 3 * FASTEST_QUEUE_WAVE)
    steps = math.ceil(fastest * interval_s / 3600 / (COURANT * geometry.dx))
    scheme = Scheme(tables, diagram.lengths / 1000, geometry.dx, sharp=True)
    return Driver(scheme, peak, geometry, interval_s, steps)


_tabulate = eqx.filter_jit(tabulate)
