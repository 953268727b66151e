"""From measurements to what drives the road."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxtraffic.corridor.driving import Boundary, Snapshot
from jaxtraffic.corridor.geometry import Geometry
from jaxtraffic.corridor.measurements import (
    DAY_S,
    LONGEST_BRIDGED_S,
    Measurements,
    bridging,
    filled,
)
from jaxtraffic.corridor.ramp_flows import Counts, counted_parts, usual_flow
from jaxtraffic.macroscopic.arguments import UNLIMITED
from jaxtraffic.macroscopic.sampled import SampledDiagram

_OPEN_EXIT_SPEED = 200.0
"""km/h. It stands for the last station's speed where that has a long gap."""


class Incident(NamedTuple):
    """From `start_s` the road passed only `flows` (veh/h) at a junction, each for `step_s`."""

    junction: int
    start_s: float
    step_s: float
    flows: tuple[float, ...]


def is_known(measured: Measurements, station: int) -> np.ndarray:
    """The intervals in which a station has a row, or a gap short enough to interpolate."""
    return bridging(np.isfinite(measured.flow[:, station]), measured, LONGEST_BRIDGED_S)


def flow_share(diagram: SampledDiagram, road_share: np.ndarray | float) -> np.ndarray:
    """The trucks' share of the flow, at their speed beside the cars' in busy, free traffic."""
    speeds = np.asarray(diagram.free_speeds)
    car, truck = speeds[len(speeds) // 4, speeds.shape[1] // 2]
    return np.asarray(road_share * truck / (road_share * truck + (1 - road_share) * car))


def boundary_of(
    measured: Measurements,
    geometry: Geometry,
    diagram: SampledDiagram,
    truck_share: float,
    profiles: np.ndarray,
    counts: Counts,
    incidents: Sequence[Incident],
) -> Boundary:
    """It reads the first and last stations alone. `truck_share` serves where none was counted."""
    trucks = filled(measured.truck_share[:, 0])
    trucks = trucks if measured.is_flow_share else flow_share(diagram, trucks)
    trucks = np.where(np.isnan(trucks), flow_share(diagram, truck_share), trucks)
    usual = usual_flow(measured)
    day_part = (measured.clock_seconds + measured.interval_s / 2) % DAY_S / DAY_S
    exit_known = is_known(measured, -1)
    exit_flow = np.where(exit_known, filled(measured.flow[:, -1]), usual)
    exit_speed = np.where(exit_known, filled(measured.speed[:, -1]), _OPEN_EXIT_SPEED)
    exit_density = exit_flow / exit_speed.clip(1) / measured.lanes[-1]
    incident_flow = np.full((len(usual), len(geometry.junction_km)), UNLIMITED)
    for incident in incidents:
        step = np.floor((measured.seconds - incident.start_s) / incident.step_s + 1e-6)
        during = (step >= 0) & (step < len(incident.flows))
        incident_flow[during, incident.junction] = np.take(incident.flows, step[during].astype(int))
    return Boundary(
        arrivals=filled(measured.flow[:, :1]) * np.stack([1 - trucks, trucks], axis=1),
        usual_flow=usual,
        entrance_speed=measured.smoothed(filled(measured.speed[:, 0]), 300),
        exit_flow=exit_flow,
        exit_speed=exit_speed,
        exit_mean_speed=measured.smoothed(exit_speed, 300),
        exit_mean_density=measured.smoothed(exit_density, 300),
        day_part=day_part,
        counted=counted_parts(geometry.ramps, profiles, counts, usual, day_part),
        incident_flow=incident_flow,
    )


def snapshot(
    interval: int, measured: Measurements, geometry: Geometry, boundary: Boundary
) -> Snapshot:
    """A free road forgets its start in minutes, so inner stations count only in a queue."""
    used = np.isfinite(measured.speed[interval])
    if not (has_queue := measured.slow[interval].any()):
        used[1:-1] = False

    def along_road(values: np.ndarray) -> np.ndarray:
        if not used.any():
            return np.zeros(geometry.cells)
        return np.interp(geometry.centres, measured.km[used], values[interval, used])

    arrivals, speed = boundary.arrivals[interval] + 1e-6, along_road(measured.speed)
    return Snapshot(
        density=along_road(measured.density) / geometry.cell_lanes,
        speed=speed,
        is_queued=(speed < np.median(measured.queue_speed)) & used.any() & has_queue,
        shares=arrivals / arrivals.sum(),
    )
