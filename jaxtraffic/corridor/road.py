"""A corridor as the solver's road: fitted values and measured ends in, detectors' readings out.

`MeasuredRoad.conditions` says what acts on each cell in each interval, `macroscopic/solver` rolls
that out, and `MeasuredRoad.detectors` observes it. All of it is pure JAX, for the fit's gradients.

A queue has its head at a cell of low capacity or an overloaded merge, at an incident, at a slow
exit (`_exit_limit`), or at a junction while the ends prove a queue between them (`_inner_limits`).
Its tail moves as the conservation of vehicles requires, and a queued first station presses it back
to the entrance (`_excess_demand`).

Values reach their cells by products with fixed matrices. The gradient of an index would be a
scatter, whose sums a GPU takes in no fixed order.
"""

import math
from dataclasses import field
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtraffic.corridor.boundaries import BoundaryConditions, InitialCondition
from jaxtraffic.corridor.diagram import Lane
from jaxtraffic.corridor.geometry import Geometry
from jaxtraffic.corridor.measurements import QUEUED_BELOW
from jaxtraffic.corridor.ramps import profile_weights
from jaxtraffic.kinetic.checks import dot
from jaxtraffic.macroscopic.solver.rollout import Tally, rollout
from jaxtraffic.macroscopic.solver.scheme import (
    COURANT,
    UNLIMITED,
    Conditions,
    Ramps,
    Scheme,
    State,
)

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


def _prior(together: float, alone: float = 0.0, most: float = math.inf) -> Any:
    """Standard deviations of a field's logarithms: for all of it together, and for each value.

    Each is about the error of its starting value. The fit never takes a value over `most`.
    """
    return field(metadata={"prior": (together, alone), "most": most})


class RoadValues(eqx.Module):
    """What is fitted through the solver. Speeds are in km/h.

    Attributes:
        speed_factor, capacity_factor: On the shared diagram's free speed and capacity.
        wave_speed: That at which waves move back through a queue.
        bottleneck: A further factor on the capacity of the cell after each junction.
        bottleneck_drop, capacity_drop: The fraction of its capacity that such a cell, and any
            other, loses when a queue feeds it.
        inner_gain: While the ends prove a queue between them, a junction passes at most this
            times what they count. A row is for a column of `Measurements.exit_state`, and a gain
            of 0 sets no limit.
        speed_power: How detectors overstate a queue's speed: see `detected_speed`.
        entrance_speed, backlog: Below that speed at the first station, this fraction of the
            capacity wants to enter besides what it counts.
        disturbed_speed: Above it at the last station, that queue has some cause that the road
            lacks, unless an inner limit acts, so there is no such excess.
        exit_speed, exit_density: Below the one and above the other (veh/km/lane), the exit holds
            traffic back.
        exit_gain, exit_by_speed: It then passes the gain times a geometric mean of the flow that
            was counted and, with this weight, the flow that the diagram gives for its speed.
        usual_speeds, slowing: Rain, darkness and heavy traffic slow a whole stretch. So an end's
            speed over its usual one, to this power, multiplies the free speed beside it. The
            effect falls linearly, to nothing at the other end.
        ramp_profiles: Ramp fractions by kind of day and time of day: see `ramps.py`. Their
            prior is not of logarithms, and "together" is for one ramp's whole day.
    """

    speed_factor: Float[Array, " sections"] = _prior(0.05, 0.03)
    capacity_factor: Float[Array, " sections"] = _prior(0.06, 0.05)
    wave_speed: Float[Array, " sections"] = _prior(0.05, 0.05, most=FASTEST_QUEUE_WAVE)
    bottleneck: Float[Array, " junctions"] = _prior(0, 0.04)
    bottleneck_drop: Float[Array, " junctions"] = _prior(0.4, 0.2, most=0.5)
    capacity_drop: Float[Array, ""] = _prior(0.4, most=0.5)
    inner_gain: Float[Array, "2 junctions"] = _prior(0, 0.04)
    speed_power: Float[Array, ""] = _prior(0.25)
    entrance_speed: Float[Array, ""] = _prior(0.15)
    backlog: Float[Array, ""] = _prior(0.7)
    disturbed_speed: Float[Array, ""] = _prior(0.15)
    exit_speed: Float[Array, ""] = _prior(0.15)
    exit_density: Float[Array, ""] = _prior(0.2)
    exit_gain: Float[Array, ""] = _prior(0.04)
    exit_by_speed: Float[Array, ""] = _prior(0.5, most=1)
    usual_speeds: Float[Array, " 2"] = _prior(0, 0.01)
    slowing: Float[Array, ""] = _prior(0.3)
    ramp_profiles: Float[Array, "192 ramps"] = _prior(0.03, 0.02)


class Readings(NamedTuple):
    """What the stations read in each interval, in km/h and in veh/h over all lanes."""

    speed: Float[Any, "intervals stations"]
    flow: Float[Any, "intervals stations"]


class MeasuredRoad(eqx.Module):
    """The scheme on a corridor's cells, with `steps` time steps to each interval of the data."""

    scheme: Scheme
    lane: Lane
    geometry: Geometry = eqx.field(static=True)
    interval_hours: float = eqx.field(static=True)
    steps: int = eqx.field(static=True)

    def __init__(
        self, lane: Lane, geometry: Geometry, interval_s: float, top_speed_factor: float
    ) -> None:
        self.scheme = Scheme(lane.tables, lane.diagram.lengths / 1000, geometry.dx, sharp=True)
        self.lane, self.geometry, self.interval_hours = lane, geometry, interval_s / 3600
        # The second-order supply can be twice a cell's own, so a queue's waves need a margin.
        fastest = max(float(lane.tables.wave_speed[0]) * top_speed_factor, 3 * FASTEST_QUEUE_WAVE)
        self.steps = math.ceil(fastest * self.interval_hours / (COURANT * geometry.dx))

    def start(self, values: RoadValues, seen: InitialCondition) -> State:
        """The first state. In a queue the speed sets the density, as it is the better measured."""
        road, wave = self.cell_diagrams(values), dot(values.wave_speed, self.geometry.sections)
        speed = detected_speed(seen.speed, self._critical_speed(road), 1 / values.speed_power)
        spacing = dot(seen.shares, self.scheme.lengths_km)
        free = jnp.minimum(seen.density * spacing / road.jam_factor, 1)
        # On the queued branch the flow is w (k_jam − k), so a speed v has k / k_jam = w / (v + w).
        occupancy = jnp.where(seen.is_queued > 0, wave / (speed + wave), free)
        return self.scheme.start((occupancy / spacing)[:, None] * seen.shares[None], road)

    def run(
        self, values: RoadValues, state: State, boundary: BoundaryConditions
    ) -> tuple[State, tuple[Tally, Float[Array, "intervals 2"]]]:
        """The last state, and each interval's tally with the vehicles that then wait to enter."""
        return rollout(
            self.scheme,
            state,
            self.conditions(values, boundary),
            lambda now, step: now,
            lambda now, state, tally: (tally, state.waiting),
            self.steps,
            self.interval_hours / self.steps,
        )

    def detectors(self, values: RoadValues, tallies: Tally) -> Readings:
        """A station's speed is its cell's flow over its density (Edie's), as `detected_speed`."""
        road = self.cell_diagrams(values)
        flow = tallies.leaving.sum(axis=2) / self.interval_hours
        density = tallies.hours.sum(axis=2) / (self.interval_hours * self.scheme.dx)
        empty_speed = self.scheme.tables.free_speeds[0, 0] * road.speed_factor[None]
        speed = (flow + _TRACE_OF_TRAFFIC * empty_speed) / (density + _TRACE_OF_TRAFFIC)
        speed = detected_speed(speed, self._critical_speed(road)[None], values.speed_power)
        return Readings(*(dot(x, self.geometry.station_weights.T) for x in (speed, flow)))

    def cell_diagrams(self, values: RoadValues) -> Conditions:
        """Each cell's diagram, as factors on the shared one. The other methods call it `road`.

        The free speed is interpolated between the stations, and the rest is constant in a section.
        The jam density is the one that gives the queued branch its slope: k_c + capacity / w.
        """
        geometry, lane = self.geometry, self.lane
        speed = dot(values.speed_factor, geometry.between_stations)
        wave = dot(values.wave_speed, geometry.sections)
        capacity = dot(values.capacity_factor * geometry.section_lanes, geometry.sections)
        capacity *= (1 + dot(values.bottleneck - 1, geometry.bottlenecks)) / geometry.cell_lanes
        further_drop = dot(values.bottleneck_drop - values.capacity_drop, geometry.bottlenecks)
        return Conditions(
            arrivals=jnp.zeros(2, speed.dtype),
            lanes=jnp.asarray(geometry.cell_lanes),
            capacity_factor=capacity,
            speed_factor=speed,
            jam_factor=capacity * (lane.density / speed + lane.capacity / wave) / lane.jam_density,
            blend=jnp.ones_like(speed[:, None]),
            capacity_drop=values.capacity_drop + further_drop,
        )

    def conditions(self, values: RoadValues, boundary: BoundaryConditions) -> Conditions:
        """What acts on the road in each interval, along a first axis."""
        road, geometry = self.cell_diagrams(values), self.geometry

        def during(now: BoundaryConditions) -> Conditions:
            ramps = self._ramps(values, now) if geometry.ramps else None
            # A junction's flow is counted beyond its ramp, so a limit on it acts one face later.
            inner = jnp.fmin(now.incident_flow, self._inner_limits(values, ramps, now))
            limit = jnp.where(geometry.bottlenecks > 0, inner[:, None], UNLIMITED).min(axis=0)
            leaving = jnp.minimum(limit[-1], self._exit_limit(values, road, now))
            return road._replace(
                arrivals=jnp.asarray(now.arrivals),
                excess=self._excess_demand(values, road, now),
                speed_factor=road.speed_factor * self._slowing(values, now),
                flow_limit=jnp.append(limit[:-1], leaving),
                ramps=ramps,
            )

        return jax.vmap(during)(boundary)

    def _critical_speed(self, road: Conditions) -> Array:
        """Each cell's km/h at capacity."""
        return road.speed_factor * self.lane.capacity / self.lane.density

    def _excess_demand(
        self, values: RoadValues, road: Conditions, now: BoundaryConditions
    ) -> Array:
        """The veh/h that wait beyond a queued entrance, which counts only what gets through."""
        has_cause = _smoothly_below(now.exit_mean_speed, values.disturbed_speed)
        has_cause = jnp.where(dot(now.entrance_queue, values.inner_gain).any(), 1, has_cause)
        slow = has_cause * _smoothly_below(now.entrance_speed, values.entrance_speed)
        capacity = road.lanes[0] * road.capacity_factor[0] * self.lane.capacity
        return values.backlog * slow**2 * capacity * _arriving_shares(now)

    def _slowing(self, values: RoadValues, now: BoundaryConditions) -> Array:
        """Each cell's factor on its free speed: see `RoadValues.slowing`."""
        ratios = jnp.stack([now.entrance_speed, now.exit_mean_speed]) / values.usual_speeds
        # A queued end says nothing of the free speed, and only the solver may make a queue.
        bounds = QUEUED_BELOW, MOST_SPEEDING
        logs = jnp.log(ratios.clip(*bounds)) * (1 - _smoothly_below(ratios, QUEUED_BELOW))
        along = (np.arange(self.geometry.cells) + 0.5) / self.geometry.cells
        return jnp.exp(values.slowing * (logs[0] * (1 - along) + logs[1] * along)).clip(*bounds)

    def _inner_limits(
        self, values: RoadValues, ramps: Ramps | None, now: BoundaryConditions
    ) -> Array:
        """The veh/h that may pass each junction: see `RoadValues.inner_gain`.

        Both ends count what the bottleneck passes, but for the ramps between. So the entrance's
        count is carried through the ramps, and moved towards the exit's along the road.
        """
        geometry, flow = self.geometry, now.entrance_queue.sum() * jnp.ones(self.geometry.cells)
        if ramps is not None:
            staying = jnp.exp(jnp.cumsum(jnp.log(jnp.maximum(1 - ramps.split, _LEAST_STAYING))))
            flow = staying * (flow + jnp.cumsum(ramps.arrivals.sum(axis=1) / staying))
        leaving = now.exit_mean_speed * now.exit_mean_density * geometry.lanes[-1]
        flow *= ((leaving + 1) / (flow[-1] + 1)) ** np.linspace(0, 1, geometry.cells)
        gain = dot(jnp.sign(now.entrance_queue), values.inner_gain)
        return jnp.where(gain > 0, gain * dot(geometry.bottlenecks, flow), UNLIMITED)

    def _exit_limit(self, values: RoadValues, road: Conditions, now: BoundaryConditions) -> Array:
        """The veh/h that may leave the road: see `RoadValues.exit_gain`."""
        lanes, wave, counted = road.lanes[-1], values.wave_speed[-1], jnp.maximum(now.exit_flow, 1)
        critical_speed = self._critical_speed(road)[-1]
        speed = detected_speed(now.exit_speed, critical_speed, 1 / values.speed_power)
        jam_density = lanes * road.jam_factor[-1] * self.lane.jam_density
        on_diagram = jam_density * speed * wave / (speed + wave)
        passing = values.exit_gain * counted * (on_diagram / counted) ** values.exit_by_speed
        slow = _smoothly_below(now.exit_mean_speed, values.exit_speed)
        dense = jax.nn.sigmoid((now.exit_mean_density / values.exit_density - 1) / _DENSITY_WIDTH)
        # A whole capacity more switches the limit off. The cube ends that once both mostly hold.
        capacity = lanes * road.capacity_factor[-1] * self.lane.capacity
        return passing + (1 - slow * dense) ** 3 * capacity

    def _ramps(self, values: RoadValues, now: BoundaryConditions) -> Ramps:
        """What joins and leaves at each face, by the ramps' counts or else their profiles."""
        faces = self.geometry.ramp_faces
        fractions = dot(profile_weights(now.day_part, now.weekend), values.ramp_profiles)
        fractions = jnp.where(jnp.isnan(now.counted), fractions, now.counted)
        joining = now.usual_flow * dot(jnp.maximum(fractions, 0), faces)
        ones = jnp.ones_like(joining)
        return Ramps(
            arrivals=jnp.outer(joining, _arriving_shares(now)),
            lanes=_RAMP_LANES * ones,
            priority=_RAMP_PRIORITY * ones,
            metering=UNLIMITED * ones,
            split=jnp.minimum(dot(jnp.maximum(-fractions, 0), faces), 1),
        )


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
