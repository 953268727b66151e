"""The boundary and initial conditions: what the measurements say enters and leaves the road.

`boundary_conditions` turns the two end stations, the ramps and any incidents into series that
`solver.py` reads one interval at a time. No inner station enters them, which is why those can test
the model. All of this is NumPy, and nothing here is differentiated.

A ramp's flow is kept as a *ramp fraction*, so that it follows the day's traffic. A positive one
joins the road, and is a fraction of the entrance's half-hour flow. A negative one leaves it, and is
a fraction of the flow that reaches the ramp. A *profile* gives it by time of day, once for
weekdays and once for weekends.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxtraffic.corridor.geometry import ON, Geometry, RampSite
from jaxtraffic.corridor.measurements import (
    DAY_S,
    SPEED_MEAN_S,
    STATION_QUEUE,
    Measurements,
    filled,
)
from jaxtraffic.data.observations import Observations
from jaxtraffic.data.quantities.times import as_seconds
from jaxtraffic.data.samples import FLOW, LANES, POSITION, STATION, TIME
from jaxtraffic.errors import InputError
from jaxtraffic.macroscopic.arguments import UNLIMITED
from jaxtraffic.macroscopic.sampled import SampledDiagram
from jaxtraffic.macroscopic.shares import truck_flow_share

RampCounts = Mapping[RampSite, np.ndarray]
"""veh/h in each interval, and NaN where there is no count."""

PROFILE_POINTS = 96
"""A ramp's profile has a value for each quarter of an hour of the day."""

_PROFILE_SMOOTHING = 5
"""Points. In a single quarter hour, a passing jam looks like a ramp."""

_LEAST_RAMP = 0.025
"""Of the flow. Detectors differ by this much with no ramp between them."""

_QUEUE_GROWTH_S = 1800
"""A queue's tail moves at under 10 km/h, so it takes about this long to cover some kilometres."""

_OPEN_EXIT_SPEED = 200.0
"""km/h. It stands for the last station's speed in a long gap, and is above every threshold."""


class Incident(NamedTuple):
    """From `start_s` the road passed only `flows` (veh/h) at a junction, each for `step_s`."""

    junction: int
    start_s: float
    step_s: float
    flows: tuple[float, ...]


class BoundaryConditions(NamedTuple):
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
            `Measurements.exit_state` that holds, and otherwise 0: see `_entrance_queue_flow`.
        counted: Each ramp's fraction by its own count; NaN where its profile serves.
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
    weekend: Float[np.ndarray, " intervals"]
    entrance_queue: Float[np.ndarray, "intervals 2"]
    counted: Float[np.ndarray, "intervals ramps"]
    incident_flow: Float[np.ndarray, "intervals junctions"]

    def during(self, intervals: slice | np.ndarray) -> BoundaryConditions:
        return BoundaryConditions(*(series[intervals] for series in self))


class InitialCondition(NamedTuple):
    """The measured road at one time: veh/km/lane, km/h, and the shares of cars and trucks."""

    density: Float[np.ndarray, " cells"]
    speed: Float[np.ndarray, " cells"]
    is_queued: Bool[np.ndarray, " cells"]
    shares: Float[np.ndarray, " 2"]


def boundary_conditions(
    measured: Measurements,
    geometry: Geometry,
    diagram: SampledDiagram,
    truck_share: float,
    profiles: np.ndarray,
    counts: RampCounts,
    incidents: Sequence[Incident],
) -> BoundaryConditions:
    """The series for every interval of `measured`, from its first and last stations alone.

    `truck_share` is of the vehicles on the road, and serves where none was counted. `profiles` is
    (ramps, 2, `PROFILE_POINTS`).
    """
    trucks = filled(measured.truck_share[:, 0])
    trucks = trucks if measured.is_flow_share else flow_share(diagram, trucks)
    trucks = np.where(np.isnan(trucks), flow_share(diagram, truck_share), trucks)
    usual = _usual_flow(measured)
    day_part = (measured.clock_seconds + measured.interval_s / 2) % DAY_S / DAY_S
    exit_known = measured.is_known(-1)
    exit_flow = np.where(exit_known, filled(measured.flow[:, -1]), usual)
    exit_speed = np.where(exit_known, filled(measured.speed[:, -1]), _OPEN_EXIT_SPEED)
    exit_density = exit_flow / exit_speed.clip(1) / measured.lanes[-1]
    incident_flow = np.full((len(usual), len(geometry.junction_km)), UNLIMITED)
    for incident in incidents:
        step = np.floor((measured.seconds - incident.start_s) / incident.step_s + 1e-6)
        during = (step >= 0) & (step < len(incident.flows))
        incident_flow[during, incident.junction] = np.take(incident.flows, step[during].astype(int))
    weekend = measured.is_weekend.astype(float)
    usual_fractions = fractions_at(profiles, day_part, weekend)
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
        entrance_queue=_entrance_queue_flow(measured)[:, None] * measured.exit_state,
        counted=counted_fractions(geometry.ramps, usual_fractions, counts, usual),
        incident_flow=incident_flow,
    )


def _entrance_queue_flow(measured: Measurements) -> np.ndarray:
    """The veh/h in a queue that the ends prove to be inside the road, and 0 with none.

    Its bottleneck is active before its tail reaches the first station, and after that is free
    again. So the nearest count from inside the queue serves for those times too.
    """
    flow = measured.smoothed(filled(measured.flow[:, 0]), SPEED_MEAN_S)
    counted = pd.Series(flow, measured.seconds)[measured.entrance_queue]
    nearest = counted.reindex(measured.seconds, method="nearest", tolerance=_QUEUE_GROWTH_S)
    return nearest.fillna(0).to_numpy()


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
    is_slow = STATION_QUEUE.is_slow(speed, np.median(measured.free_speed))
    return InitialCondition(
        density=along_road(measured.density) / geometry.cell_lanes,
        speed=speed,
        is_queued=is_slow & used.any() & has_queue,
        shares=arrivals / arrivals.sum(),
    )


def flow_share(diagram: SampledDiagram, road_share: np.ndarray | float) -> np.ndarray:
    """The trucks' share of the flow, at their speed beside the cars' in busy, free traffic.

    That is taken to be half of the critical occupancy, with a quarter of it trucks.
    """
    speeds = np.asarray(diagram.free_speeds)
    car_speed, truck_speed = speeds[len(speeds) // 4, speeds.shape[1] // 2]
    return truck_flow_share(road_share, car_speed, truck_speed)


def ramp_counts(
    rows: Observations, kind: str, measured: Measurements
) -> dict[RampSite, np.ndarray]:
    """Each station of `rows` as a ramp of one `kind`, with its flow on the corridor's intervals."""
    table, what = rows.table, f"The {kind}-ramps' counts"
    seconds = as_seconds(table[TIME]) if TIME in table else None
    if seconds is None or FLOW not in table or STATION not in table:
        raise InputError(f"{what} need the columns time, station, position_km and flow_veh_h.")
    step = max(rows.interval_s or measured.interval_s, measured.interval_s)
    counts = {}
    for name, index in table.groupby(STATION, sort=False).indices.items():
        km, lanes = rows.stations.loc[name, [POSITION, LANES]]
        if not measured.km[0] < km < measured.km[-1]:
            raise InputError(
                f"{what} must give {name} a position_km between the end stations, "
                f"{measured.km[0]:g} and {measured.km[-1]:g}, but have {km:g}."
            )
        flow = table[FLOW].to_numpy()[index] * (lanes if np.isfinite(lanes) else 1)
        own, wanted = ((x - seconds.min()) // step for x in (seconds[index], measured.seconds))
        series = pd.Series(flow).groupby(own).mean().reindex(wanted).to_numpy()
        if np.isnan(series).all():
            raise InputError(f"{what} for {name} are all at other times than the corridor's rows.")
        counts[RampSite(str(name), float(km), kind)] = series
    return counts


def ramp_profiles(
    measured: Measurements, geometry: Geometry, counts: RampCounts
) -> dict[RampSite, np.ndarray]:
    """The counted ramps and the inferred ones, in order, each with its profile.

    Vehicles are conserved, so the net flow that joins between two stations is the difference of
    their flows, plus the rate at which vehicles are stored between them. What the counted ramps
    leave of that is an inferred ramp, unless it is within the detectors' error.
    """
    usual, flow = _usual_flow(measured), measured.flow
    period = (measured.clock_seconds % DAY_S * PROFILE_POINTS // DAY_S).astype(int)

    def profile(net: np.ndarray, passing: np.ndarray) -> np.ndarray:
        table = pd.DataFrame({"net": net, "usual": usual, "passing": passing}).dropna()
        if table.empty:
            return np.zeros((2, PROFILE_POINTS))
        every_day, curves = table.groupby(period[table.index]).sum(), []
        for days in (~measured.is_weekend, measured.is_weekend):
            own = table[days[table.index]]
            # Where one kind of day has no rows, it takes the other's.
            sums = own.groupby(period[own.index]).sum().combine_first(every_day)
            sums = sums.rolling(_PROFILE_SMOOTHING, center=True, min_periods=1).sum()
            base = sums["usual"].where(sums["net"] > 0, sums["passing"].clip(lower=1))
            points = np.arange(PROFILE_POINTS)
            curves.append(np.interp(points, sums.index, sums["net"] / base, period=PROFILE_POINTS))
        return np.array(curves)

    density = measured.smoothed(filled(measured.density), SPEED_MEAN_S)
    stored = (density[:, 1:] + density[:, :-1]) / 2 * np.diff(measured.km)
    net = np.diff(flow, axis=1) + np.gradient(stored, measured.seconds / 3600, axis=0)
    found = {}
    for ramp, series in counts.items():
        junction = int(np.searchsorted(measured.km, ramp.km, "right")) - 1
        signed = series if ramp.kind == ON else -series
        found[ramp] = profile(signed, flow[:, junction])
        net[:, junction] -= signed
    for junction, km in enumerate(geometry.junction_km):
        # Means over an hour let the noise in the counts, and in what a queue stores, cancel.
        lasting = np.nansum(np.abs(measured.smoothed(net[:, junction], 3600)))
        if lasting > _LEAST_RAMP * np.nansum(flow[:, junction]):
            name = " to ".join(measured.names[junction : junction + 2])
            found[RampSite(name, km)] = profile(net[:, junction], flow[:, junction])
    return dict(sorted(found.items(), key=lambda item: item[0].km))


def fractions_at(profiles: Any, day_part: Any, weekend: Any) -> Any:
    """The ramps' fractions (..., ramps) at some times, from `profiles` in NumPy or JAX.

    A profile's points stand at the middles of their periods, and it is straight between them.
    """
    place, kind = day_part * PROFILE_POINTS - 0.5, weekend.astype(int)
    before, rest = (place // 1).astype(int), place % 1
    first, second = (profiles[:, kind, (before + i) % PROFILE_POINTS] for i in (0, 1))
    return (first + rest * (second - first)).T


def counted_fractions(
    ramps: Sequence[RampSite], usual_fractions: np.ndarray, counts: RampCounts, usual: np.ndarray
) -> np.ndarray:
    """`BoundaryConditions.counted`. An exit's is of the flow that the ramps before it leave."""
    counted = np.full((len(usual), len(ramps)), np.nan)
    if not counts:
        return counted
    by_name = {(ramp.name, ramp.kind): series for ramp, series in counts.items()}
    if unknown := set(by_name) - {(ramp.name, ramp.kind) for ramp in ramps}:
        name, kind = min(unknown)
        raise InputError(f"The corridor has no {kind}-ramp {name}. Leave it out, or fit again.")
    passing = usual
    for r, ramp in enumerate(ramps):
        if (series := by_name.get((ramp.name, ramp.kind))) is not None:
            leaving = -np.minimum(series / np.maximum(passing, 1), 1)
            counted[:, r] = series / usual if ramp.kind == ON else leaving
        passing = passing + _ramp_flow(usual_fractions[:, r], counted[:, r], usual, passing)
    return counted


def mean_ramp_flows(profiles: np.ndarray, boundary: BoundaryConditions) -> np.ndarray:
    """The mean veh/h that each ramp adds to the road, were it never queued."""
    passing, means = boundary.usual_flow, []
    usual_fractions = fractions_at(profiles, boundary.day_part, boundary.weekend)
    for fraction, counted in zip(usual_fractions.T, boundary.counted.T, strict=True):
        added = _ramp_flow(fraction, counted, boundary.usual_flow, passing)
        passing = passing + added
        means.append(added.mean())
    return np.array(means)


def _ramp_flow(
    usual_fraction: np.ndarray, counted: np.ndarray, usual: np.ndarray, passing: np.ndarray
) -> np.ndarray:
    """The veh/h that one ramp adds in each interval, when `passing` reaches it."""
    fraction = np.where(np.isnan(counted), usual_fraction, counted)
    return fraction * np.where(fraction > 0, usual, passing)


def _usual_flow(measured: Measurements) -> np.ndarray:
    """The entrance's veh/h over half an hour, as a ramp shares its trend and not its platoons."""
    return np.maximum(measured.smoothed(filled(measured.flow[:, 0]), 1800), 1)
