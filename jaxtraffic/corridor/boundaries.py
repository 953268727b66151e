"""The boundary and initial conditions: what the measurements say enters and leaves the road.

`boundary_conditions` turns the two end stations, the ramps and any incidents into series that
`road.py` reads one interval at a time. No inner station enters them, which is why those can test
the model. All of this is NumPy, and nothing here is differentiated.

A ramp's flow is kept as a *ramp fraction*, so that it follows the day's traffic. A positive one
joins the road, and is a fraction of the entrance's half-hour flow. A negative one leaves it, and is
a fraction of the flow that reaches the ramp. A *profile* gives it by time of day, once for
weekdays and once for weekends.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Annotated, Any

import equinox as eqx
import jax
import numpy as np
import pandas as pd
from jaxtyping import Float
from msgspec import Meta

from jaxtraffic.corridor.diagram import Lane, flow_share
from jaxtraffic.corridor.geometry import ON, Geometry, RampSite
from jaxtraffic.corridor.measurements import DAY_S, QUEUED_BELOW, SPEED_MEAN_S, Measurements, filled
from jaxtraffic.data.observations import Observations
from jaxtraffic.data.quantities.times import as_seconds
from jaxtraffic.data.samples import FLOW, LANES, POSITION, STATION, TIME
from jaxtraffic.errors import InputError
from jaxtraffic.macroscopic.queue_rule import is_queued

RampCounts = Mapping[RampSite, np.ndarray]
"""veh/h in each interval, and NaN where there is no count."""

PROFILE_POINTS = 96
"""A ramp's profile has a value for each quarter of an hour of the day."""

_PROFILE_SMOOTHING = 5
"""Points. In a single quarter hour, a passing jam looks like a ramp."""

_LEAST_RAMP = 0.025
"""Of the flow. Detectors differ by this much with no ramp between them."""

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
    measured: Measurements,
    geometry: Geometry,
    lane: Lane,
    profiles: np.ndarray,
    counts: RampCounts,
    incidents: Sequence[Incident],
) -> BoundaryConditions:
    """The series for every interval of `measured`, from its first and last stations alone."""
    trucks = filled(measured.truck_share[:, 0])
    trucks = trucks if measured.is_flow_share else flow_share(lane.diagram, trucks)
    trucks = np.where(np.isnan(trucks), flow_share(lane.diagram, float(lane.shares[1])), trucks)
    usual = _usual_flow(measured)
    entering = measured.smoothed(filled(measured.flow[:, 0]), SPEED_MEAN_S)
    day_part, weekend = _calendar(measured)
    exit_known = measured.is_known(-1)
    exit_flow = np.where(exit_known, filled(measured.flow[:, -1]), usual)
    exit_speed = np.where(exit_known, filled(measured.speed[:, -1]), _OPEN_EXIT_SPEED)
    exit_density = exit_flow / exit_speed.clip(1) / measured.lanes[-1]
    incident_flow = np.full((len(usual), len(geometry.junction_km)), np.nan)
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
        counted=ramp_flows(measured, geometry.ramps, profiles, counts)[1],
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
            return np.zeros(2 * PROFILE_POINTS)
        every_day, curves = table.groupby(period[table.index]).sum(), []
        for days in (~measured.is_weekend, measured.is_weekend):
            own = table[days[table.index]]
            # Where one kind of day has no rows, it takes the other's.
            sums = own.groupby(period[own.index]).sum().combine_first(every_day)
            sums = sums.rolling(_PROFILE_SMOOTHING, center=True, min_periods=1).sum()
            base = sums["usual"].where(sums["net"] > 0, sums["passing"].clip(lower=1))
            points = np.arange(PROFILE_POINTS)
            curves.append(np.interp(points, sums.index, sums["net"] / base, period=PROFILE_POINTS))
        return np.concatenate(curves)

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


def profile_weights(day_part: Any, weekend: Any) -> Any:
    """The weights (..., 2 × `PROFILE_POINTS`) that read a profile at some times, in NumPy or JAX.

    Its points stand at the middles of their periods, and it is straight between them.
    """
    kind, point = np.divmod(np.arange(2 * PROFILE_POINTS), PROFILE_POINTS)
    half = PROFILE_POINTS / 2
    apart = (day_part[..., None] * PROFILE_POINTS - 0.5 - point + half) % PROFILE_POINTS - half
    return (1 - abs(apart)).clip(0) * (weekend[..., None] == kind)


def ramp_flows(
    measured: Measurements, ramps: Sequence[RampSite], profiles: np.ndarray, counts: RampCounts
) -> tuple[np.ndarray, np.ndarray]:
    """The veh/h that each ramp adds were the road never queued, and `BoundaryConditions.counted`.

    Both are (intervals, ramps). An exit's fraction is of the flow that the ramps before it leave.
    """
    by_name = {(ramp.name, ramp.kind): series for ramp, series in counts.items()}
    if unknown := set(by_name) - {(ramp.name, ramp.kind) for ramp in ramps}:
        name, kind = min(unknown)
        raise InputError(f"The corridor has no {kind}-ramp {name}. Leave it out, or fit again.")
    passing = usual = _usual_flow(measured)
    times, time = np.unique(np.stack(_calendar(measured)), axis=1, return_inverse=True)
    fractions = (profile_weights(*times) @ profiles)[time.ravel()]
    added, counted = np.full((2, *fractions.shape), np.nan)
    for r, ramp in enumerate(ramps):
        if (series := by_name.get((ramp.name, ramp.kind))) is not None:
            leaving = -np.minimum(series / np.maximum(passing, 1), 1)
            counted[:, r] = series / usual if ramp.kind == ON else leaving
        fraction = np.where(np.isnan(counted[:, r]), fractions[:, r], counted[:, r])
        added[:, r] = fraction * np.where(fraction > 0, usual, passing)
        passing = passing + added[:, r]
    return added, counted


def _calendar(measured: Measurements) -> tuple[np.ndarray, np.ndarray]:
    """`BoundaryConditions.day_part` and `weekend`."""
    middles = measured.clock_seconds + measured.interval_s / 2
    return middles % DAY_S / DAY_S, measured.is_weekend.astype(float)


def _usual_flow(measured: Measurements) -> np.ndarray:
    """The entrance's veh/h over half an hour, as a ramp shares its trend and not its platoons."""
    return np.maximum(measured.smoothed(filled(measured.flow[:, 0]), 1800), 1)
