"""The boundary and initial conditions: what the measurements say enters and leaves the road.

`boundary_conditions` turns the two end stations, the ramps and any incidents into series that
`road.py` reads one interval at a time. No inner station enters them, which is why those can test
the model. All of this is NumPy, and nothing here is differentiated.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Annotated

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float
from msgspec import Meta

from jaxtraffic.corridor.diagram import Lane, flow_share
from jaxtraffic.corridor.geometry import Geometry
from jaxtraffic.corridor.measurements import QUEUED_BELOW, SPEED_MEAN_S, Measurements, filled
from jaxtraffic.data.quantities.times import DAY_S
from jaxtraffic.macroscopic.queue_rule import is_queued

_OPEN_EXIT_SPEED = 200.0
"""km/h. It stands for the last station's speed in a long gap, and is above every threshold."""


@dataclass(frozen=True)
class Incident:
    """From `start_s` the road passed only `flows` (veh/h) at a junction, each for `step_s`."""

    junction: Annotated[int, Meta(ge=0)]
    start_s: float
    step_s: Annotated[float, Meta(ge=1e-3)]
    flows: tuple[Annotated[float, Meta(ge=0)], ...]


class BoundaryConditions(eqx.Module):
    """What acts on the road in each interval. Flows are veh/h over all lanes, and speeds km/h.

    Attributes:
        arrivals: The cars and the trucks that the first station counted.
        usual_flow: Its flow over half an hour, which on-ramps follow.
        entrance_speed: Its speed over five minutes.
        exit_flow, exit_speed: The last station's, in this interval alone.
        exit_mean_speed, exit_mean_density: Over five minutes. The density is in veh/km/lane.
        day_part: The time of day, from 0 to 1.
        weekend: 1 on a weekend, and else 0.
        entrance_queue: What a queue that reaches the first station carries, in the column of
            `Measurements.exit_state` that holds, and otherwise 0.
        counted: Each ramp's fraction by its own count; NaN where its profile serves.
        incident_flow: The most that an incident lets past each junction; NaN with none.
    """

    arrivals: Float[np.ndarray, "intervals 2"]
    usual_flow: Float[np.ndarray, " intervals"]
    entrance_speed: Float[np.ndarray, " intervals"]
    exit_flow: Float[np.ndarray, " intervals"]
    exit_speed: Float[np.ndarray, " intervals"]
    exit_mean_speed: Float[np.ndarray, " intervals"]
    exit_mean_density: Float[np.ndarray, " intervals"]
    day_part: Float[np.ndarray, " intervals"]
    weekend: Float[np.ndarray, " intervals"]
    entrance_queue: Float[np.ndarray, "intervals 2"]
    counted: Float[np.ndarray, "intervals ramps"]
    incident_flow: Float[np.ndarray, "intervals junctions"]

    def during(self, intervals: slice | np.ndarray) -> "BoundaryConditions":
        return jax.tree.map(lambda series: series[intervals], self)


class InitialCondition(eqx.Module):
    """The measured road at one time: veh/km/lane, km/h, 1 in a queue, and the two shares."""

    density: Float[np.ndarray, " cells"]
    speed: Float[np.ndarray, " cells"]
    is_queued: Float[np.ndarray, " cells"]
    shares: Float[np.ndarray, " 2"]


class Day(eqx.Module):
    """The traffic for what-if questions. `clock_s` is its first row's time after midnight."""

    label: str = eqx.field(static=True)
    clock_s: Annotated[float, Meta(ge=0, le=DAY_S)]
    interval_s: Annotated[float, Meta(ge=1e-3, le=3600)]
    start: InitialCondition
    boundary: BoundaryConditions

    @property
    def minutes(self) -> float:
        return len(self.boundary.arrivals) * self.interval_s / 60


def boundary_conditions(
    measured: Measurements, lane: Lane, counted: np.ndarray, incidents: Sequence[Incident]
) -> BoundaryConditions:
    """The series for every interval of `measured`, from its first and last stations alone."""
    trucks = filled(measured.truck_share[:, 0])
    trucks = trucks if measured.is_flow_share else flow_share(lane.diagram, trucks)
    trucks = np.where(np.isnan(trucks), flow_share(lane.diagram, float(lane.shares[1])), trucks)
    usual, (day_part, weekend) = measured.usual_flow, measured.calendar
    entering = measured.smoothed(filled(measured.flow[:, 0]), SPEED_MEAN_S)
    exit_known = measured.is_known(-1)
    exit_flow = np.where(exit_known, filled(measured.flow[:, -1]), usual)
    exit_speed = np.where(exit_known, filled(measured.speed[:, -1]), _OPEN_EXIT_SPEED)
    exit_density = exit_flow / exit_speed.clip(1) / measured.lanes[-1]
    incident_flow = np.full((len(usual), len(measured.names) - 1), np.nan)
    for incident in incidents:
        step = np.floor((measured.seconds - incident.start_s) / incident.step_s + 1e-6)
        during = (step >= 0) & (step < len(incident.flows))
        incident_flow[during, incident.junction] = np.take(incident.flows, step[during].astype(int))
    return BoundaryConditions(
        arrivals=filled(measured.flow[:, :1]) * np.stack([1 - trucks, trucks], axis=1),
        usual_flow=usual,
        entrance_speed=measured.smoothed(filled(measured.speed[:, 0]), SPEED_MEAN_S),
        exit_flow=exit_flow,
        exit_speed=exit_speed,
        exit_mean_speed=measured.smoothed(exit_speed, SPEED_MEAN_S),
        exit_mean_density=measured.smoothed(exit_density, SPEED_MEAN_S),
        day_part=day_part,
        weekend=weekend,
        entrance_queue=(entering * measured.entrance_queue)[:, None] * measured.exit_state,
        counted=counted,
        incident_flow=incident_flow,
    )


def initial_condition(
    interval: int, measured: Measurements, geometry: Geometry, boundary: BoundaryConditions
) -> InitialCondition:
    """The road at the start of a run, interpolated between the stations.

    A free road forgets its start in minutes, so the inner stations are used only if one is queued.
    """
    used = np.isfinite(measured.speed[interval])
    if not (has_queue := measured.queued[interval].any()):
        used[1:-1] = False

    def along_road(values: np.ndarray) -> np.ndarray:
        if not used.any():
            return np.zeros(geometry.cells)
        return np.interp(geometry.centres, measured.km[used], values[interval, used])

    arrivals, speed = boundary.arrivals[interval] + 1e-6, along_road(measured.speed)
    is_slow = is_queued(speed, np.median(measured.free_speed), below=QUEUED_BELOW)
    return InitialCondition(
        density=along_road(measured.density) / geometry.cell_lanes,
        speed=speed,
        is_queued=(is_slow & used.any() & has_queue).astype(float),
        shares=arrivals / arrivals.sum(),
    )


def most_congested_day(
    measured: Measurements, geometry: Geometry, boundary: BoundaryConditions
) -> Day:
    """The unbroken day with the most queueing outside incidents, or else the longest."""
    days = []
    for run in measured.spans(measured.is_known(0)):
        cuts = [run.start, run.stop]
        # A run of about a day is kept whole, even if it crosses midnight.
        if (run.stop - run.start) * measured.interval_s > 1.25 * DAY_S:
            cuts[1:1] = run.start + 1 + np.flatnonzero(np.diff(measured.days[run]))
        days += [slice(a, b) for a, b in pairwise(cuts)]
    queued = measured.queued.sum(axis=1) * np.isnan(boundary.incident_flow).all(axis=1)
    day = max(days, key=lambda day: (queued[day].sum(), day.stop - day.start))
    return Day(
        measured.label(day.start),
        float(measured.clock_seconds[day.start] % DAY_S),
        float(measured.interval_s),
        initial_condition(day.start, measured, geometry, boundary),
        boundary.during(day),
    )
