"""Fitting a corridor: the stages in order, and the values that the search starts from.

`replay.py` calls `fit_corridor` unless it was given a saved corridor. The stages are:

1. Set aside the held-out stations and days, and the faulty stations.
2. Lay out the road, and fit one kinetic diagram to all its stations.
3. Find the ramps, the heads of queues and the incidents.
4. Stretch the diagram to each station: `starting_values`.
5. Improve those values by gradients through the solver: `optimisation.py`.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxtraffic.calibration.fit import fit
from jaxtraffic.corridor.boundaries import (
    PROFILE_POINTS,
    BoundaryConditions,
    Incident,
    RampCounts,
    boundary_conditions,
    initial_condition,
    mean_ramp_flows,
    ramp_profiles,
)
from jaxtraffic.corridor.diagnostics import (
    QueueHead,
    daily_variation,
    faulty_stations,
    highest_flows,
    is_frequent,
    queue_heads,
    queue_wave_speed,
    require_direction_of_travel,
)
from jaxtraffic.corridor.geometry import Geometry, lay_out
from jaxtraffic.corridor.measurements import (
    DAY_S,
    FLOW_MEAN_S,
    STATION_QUEUE,
    Measurements,
    filled,
    listed,
)
from jaxtraffic.corridor.optimisation import MOST_SPEED_GAIN, optimise, training_windows
from jaxtraffic.corridor.saving import CorridorRecord, ScenarioDay
from jaxtraffic.corridor.solver import (
    MOST_SPEEDING,
    CorridorParameters,
    CriticalPoint,
    EndParameters,
    build_solver,
    critical_point,
)
from jaxtraffic.data.observations import Observations
from jaxtraffic.data.samples import STATION, TIME
from jaxtraffic.errors import InputError
from jaxtraffic.macroscopic.sampled import SampledDiagram, sample

_HELD_OUT_EVERY = 4
"""Days. It shares no factor with 7, so each day of the week is held out in turn."""

_POOLED_ROWS = 8000
"""Enough to fix the few parameters of the shared diagram. More would only take longer."""

_USUAL_DROP, _USUAL_WAVE_SPEED = 0.07, 18.0
"""A motorway's usual capacity drop, and the usual km/h of the waves in its queues."""

_QUEUED_HEADROOM = 0.2
"""A road that is always queued could pass this much more than it is seen to."""

_BOTTLENECK_HEADROOM = 1.08
"""A bottleneck keeps the other stations from showing their capacity. With this factor on what they
do show, the model's queue forms at the bottleneck first."""

_CLEARING_S = 1800
"""How long an incident's queue is taken to outlast it."""

_PRIOR_ROWS = 20
"""A station with this many rows to go by is weighted equally with the corridor as a whole."""


def fit_corridor(
    rows: Observations,
    everything: Measurements,
    counts: RampCounts,
    hold_out: Sequence[str] | None,
    progress: Callable[[str], None],
) -> CorridorRecord:
    """Fit a road to `everything`, which is `rows` on their grid. `hold_out` is as in `replay`."""
    held_stations, held_intervals = _held_out(everything, hold_out)
    candidates = everything.only([x for x in everything.names if x not in held_stations])
    candidates = candidates.without(held_intervals)
    ignored = faulty_stations(candidates)
    measured = candidates.only([name for name in candidates.names if name not in ignored])
    if len(measured.names) < 3:
        raise InputError(
            f"No inner station is left to fit to, without {listed([*held_stations, *ignored])}, "
            "which are held out or faulty. Hold out fewer, or give more stations."
        )
    geometry, windows = lay_out(everything, measured.names), training_windows(measured)
    require_direction_of_travel(measured)

    progress("the stations' diagram")
    diagram, truck_share = _shared_diagram(rows, measured)

    profiles, heads = ramp_profiles(measured, geometry, counts), queue_heads(measured)
    geometry = replace(geometry, ramps=tuple(profiles))
    periods = _incident_periods(measured, heads)

    def boundary_with(values: CorridorParameters, incidents: list[Incident]) -> BoundaryConditions:
        profiles = np.asarray(values.ramp_profiles)
        return boundary_conditions(
            measured, geometry, diagram, truck_share, profiles, counts, incidents
        )

    start = starting_values(measured, diagram, truck_share, heads, list(profiles.values()))
    top_speed_factor = MOST_SPEED_GAIN * MOST_SPEEDING * float(start.speed_factor.max())
    solver = build_solver(diagram, truck_share, geometry, measured.interval_s, top_speed_factor)
    boundary = boundary_with(start, _incidents(measured, heads, np.ones(periods.shape)))
    optimum = optimise(solver, start, measured, boundary, windows, periods, progress)

    incidents = _incidents(measured, heads, optimum.incident_factors[periods])
    boundary = boundary_with(optimum.values, incidents)
    fitted = boundary.during(measured.is_known(0) & ~held_intervals)
    ramp_flows = mean_ramp_flows(np.asarray(optimum.values.ramp_profiles), fitted)
    return CorridorRecord(
        diagram=diagram,
        truck_share=truck_share,
        trucks_assumed=not np.isfinite(measured.truck_share).any(),
        geometry=geometry,
        values=optimum.values,
        top_speed_factor=top_speed_factor,
        parameters=optimum.parameters,
        queue_head_hours=_queue_head_hours(measured, heads),
        ramp_flows=tuple(ramp_flows.tolist()),
        ignored=ignored,
        fitted_spans=tuple(
            (measured.seconds[span.start], measured.seconds[span.stop - 1])
            for span in measured.spans(~held_intervals)
        ),
        incidents=tuple(incidents),
        daily_variation=daily_variation(measured, heads),
        least_free_speed=0.0,
        day=most_congested_day(measured, geometry, boundary, periods.sum(axis=1) == 0),
    )


def _held_out(measured: Measurements, given: Sequence[str] | None) -> tuple[list[str], np.ndarray]:
    """The stations and the intervals that the fit must not see."""
    days = np.unique(measured.days)
    if given is None:
        return [], np.isin(measured.days, days[_HELD_OUT_EVERY - 1 :: _HELD_OUT_EVERY])
    dates = {f"{pd.Timestamp(day, unit='D'):%Y-%m-%d}": day for day in days if measured.has_dates}
    words = [str(word) for word in ([given] if isinstance(given, str) else given)]
    if unknown := [x for x in words if x not in dates and x not in measured.names[1:-1]]:
        raise InputError(
            f"Can't hold out {listed(unknown)}. Give inner stations, such as {measured.names[1]}, "
            "or dates in the data, as YYYY-MM-DD."
        )
    held = np.isin(measured.days, [dates[word] for word in words if word in dates])
    if held.all():
        raise InputError("Every day is held out. Leave one to fit to.")
    return [word for word in words if word not in dates], held


def _shared_diagram(rows: Observations, measured: Measurements) -> tuple[SampledDiagram, float]:
    """One diagram for the rows in `measured`, and the trucks' usual share of the road.

    It shapes the free branch, and the trucks' effect. Its queued branch is not used, so every row
    has the same weight, and the many in free flow decide it.
    """
    table = rows.table
    times = measured.times[np.isfinite(measured.flow).any(axis=1)]
    table = table[table[STATION].isin(measured.names) & table[TIME].isin(times)]
    chosen = np.random.default_rng(0).permutation(len(table))[:_POOLED_ROWS]
    pooled = fit(replace(rows, table=table.iloc[np.sort(chosen)]), weights="equal")
    return sample(pooled.model), float(pooled.mixture()[1])


def _incident_periods(measured: Measurements, heads: Sequence[QueueHead]) -> np.ndarray:
    """(intervals, junctions): a number from 1 for each quarter hour of an incident, or else 0."""
    periods = np.zeros((len(measured.seconds), len(measured.names) - 1), int)
    for head in (head for head in heads if head.is_incident):
        elapsed = np.arange(head.during.stop - head.during.start) * measured.interval_s
        periods[head.during, head.junction] = periods.max() + 1 + elapsed // FLOW_MEAN_S
    return periods


def _incidents(
    measured: Measurements, heads: Sequence[QueueHead], factors: np.ndarray
) -> list[Incident]:
    """Each lets out what the next station counted, times `factors` (intervals, junctions)."""
    incidents = []
    for junction, during, *_, is_incident in heads:
        if is_incident:
            within = np.full(len(measured.seconds), np.nan)
            within[during] = filled(measured.flow[during, junction + 1])
            counted = measured.smoothed(within, 600)[during]
            flows = tuple((counted * factors[during, junction]).tolist())
            begins = float(measured.seconds[during.start])
            incidents.append(Incident(junction, begins, measured.interval_s, flows))
    return incidents


def _queue_head_hours(measured: Measurements, heads: Sequence[QueueHead]) -> tuple[float, ...]:
    """How long each junction was an active bottleneck, incidents apart."""
    hours = np.zeros(len(measured.names) - 1)
    for head in (head for head in heads if not head.is_incident):
        hours[head.junction] += (head.during.stop - head.during.start) * measured.interval_s / 3600
    return tuple(hours.tolist())


def most_congested_day(
    measured: Measurements, geometry: Geometry, boundary: BoundaryConditions, ordinary: np.ndarray
) -> ScenarioDay:
    """The unbroken day with the most queueing in its `ordinary` intervals, or else the longest."""
    days = []
    for run in measured.spans(measured.is_known(0)):
        cuts = [run.start, run.stop]
        # A run of about a day is kept whole, even if it crosses midnight.
        if (run.stop - run.start) * measured.interval_s > 1.25 * DAY_S:
            cuts[1:1] = run.start + 1 + np.flatnonzero(np.diff(measured.days[run]))
        days += [slice(a, b) for a, b in pairwise(cuts)]
    queued = measured.queued.sum(axis=1) * ordinary
    day = max(days, key=lambda day: (queued[day].sum(), day.stop - day.start))
    return ScenarioDay(
        measured.label(day.start),
        float(measured.clock_seconds[day.start] % DAY_S),
        measured.interval_s,
        initial_condition(day.start, measured, geometry, boundary),
        boundary.during(day),
    )


def starting_values(
    measured: Measurements,
    diagram: SampledDiagram,
    truck_share: float,
    heads: Sequence[QueueHead],
    profiles: Sequence[np.ndarray],
) -> CorridorParameters:
    """Stretch the pooled diagram to each station's highest flow, free speed and queues.

    These values are also the centres of the priors.
    """
    critical = jax.device_get(critical_point(diagram, truck_share))
    drops = _capacity_drops(measured, heads)
    capacity, bottleneck = _capacities(measured, heads, drops, float(critical.flow))
    speed_factor = _speed_factors(measured, diagram, truck_share, critical, capacity)
    critical_speed = speed_factor * critical.flow / critical.density
    wave_speed, speed_power = _queued_branch(measured, critical, capacity, critical_speed)
    # The last station's thresholds are above a queue's speed, as it should hold traffic back as
    # soon as a queue nears it.
    first, last = STATION_QUEUE.speed_fraction * measured.free_speed[[0, -1]]
    usual = np.ma.median(
        np.ma.masked_where(measured.queued | np.isnan(measured.speed), measured.speed), axis=0
    )
    usual = usual.filled(np.nanmedian(measured.free_speed))
    ends = {
        "entrance_speed": first,
        "backlog": 0.4,
        "disturbed_speed": 1.4 * last,
        "exit_speed": 1.3 * last,
        "exit_density": 0.7 * (capacity / critical_speed)[-1],
        "exit_gain": 1.0,
        "discharge_gain": 1.0,
        "slowing": 0.7,
        "reach_km": 10.0,
        "usual_entrance_speed": usual[0],
        "usual_exit_speed": usual[-1],
        "exit_by_speed": 0.5,
    }
    return CorridorParameters(
        speed_factor=jnp.asarray(speed_factor),
        capacity_factor=jnp.asarray(capacity / critical.flow),
        wave_speed=jnp.asarray(wave_speed),
        bottleneck=jnp.asarray(bottleneck),
        capacity_drop=jnp.asarray(_USUAL_DROP),
        bottleneck_drop=jnp.asarray(drops),
        inner_gain=jnp.asarray(
            _usual_heads(measured, capacity[1:] * measured.lanes[1:] * bottleneck)
        ),
        speed_power=jnp.asarray(speed_power),
        ends=EndParameters(**{name: jnp.asarray(x, float) for name, x in ends.items()}),
        ramp_profiles=jnp.asarray(np.reshape(profiles, (-1, 2, PROFILE_POINTS))),
    )


def _capacity_drops(measured: Measurements, heads: Sequence[QueueHead]) -> np.ndarray:
    """Each junction's 1 − discharge / breakdown flow, at the median of its queues. 0 with none.

    These are measured and not fitted, since a gradient can't see a breakdown that has not happened.
    One day's queues are too few to go by, and leave the drop to the search.
    """
    drops = np.zeros(len(measured.names) - 1)
    known = [x for x in heads if not x.is_incident and x.breakdown > x.discharge]
    if len({measured.days[head.during.start] for head in known}) < 2:
        return drops
    for junction in {head.junction for head in known}:
        ratios = [x.discharge / x.breakdown for x in known if x.junction == junction]
        drops[junction] = min(1 - np.median(ratios), 0.4)
    return drops


def _usual_heads(measured: Measurements, capacity: np.ndarray) -> np.ndarray:
    """`CorridorParameters.inner_gain`: 1 where a queue that reaches the entrance has its head.

    That junction must have headed most such queues, and on more than one day. Otherwise there is
    no usual one. If no such queue was seen at all, it is the junction of least `capacity`.
    """
    head, gains = np.argmin(measured.queued, axis=1) - 1, np.zeros((2, len(capacity)))
    for gain, seen in zip(gains, measured.entrance_queue.T, strict=True):
        if not seen.any():
            gain[capacity.argmin()] = 1
            continue
        usual = np.bincount(head[seen]).argmax()
        there = seen & (head == usual)
        gain[usual] = 2 * there.sum() > seen.sum() and len(np.unique(measured.days[there])) > 1
    return gains


def _capacities(
    measured: Measurements, heads: Sequence[QueueHead], drops: np.ndarray, pooled_capacity: float
) -> tuple[np.ndarray, np.ndarray]:
    """Each section's veh/h/lane, and each junction's factor on the section after it."""
    headroom = 1 + _QUEUED_HEADROOM * measured.queued.sum() / np.isfinite(measured.speed).sum()
    if discharges := _recurrent_discharges(measured, heads):
        headroom = max(headroom, _BOTTLENECK_HEADROOM)
    highest = headroom * highest_flows(measured.flow, measured) / measured.lanes
    # A station that only incidents ever queue shows no more than that it can pass what it did.
    queued_rows = _queued_without_incidents(measured, heads).sum(axis=0)
    has_queues = queued_rows >= measured.intervals_in(FLOW_MEAN_S)
    usual = np.median(highest[has_queues]) if has_queues.any() else pooled_capacity
    capacity = np.where(has_queues, highest, np.maximum(highest, usual))

    bottleneck = np.ones(len(capacity) - 1)
    for junction, discharge in discharges.items():
        after = junction + 1
        breakdown = discharge / measured.lanes[after] / (1 - drops[junction])
        # The next station's highest flow did pass the bottleneck, so that can't be far lower.
        bottleneck[junction] = min(max(breakdown, 0.85 * highest[after]) / capacity[after], 1)
    return capacity, bottleneck


def _queued_without_incidents(measured: Measurements, heads: Sequence[QueueHead]) -> np.ndarray:
    """`Measurements.queued`, but for the stations behind an incident until its queue clears."""
    queued = measured.queued.copy()
    for head in (head for head in heads if head.is_incident):
        clearing = slice(head.during.start, head.during.stop + measured.intervals_in(_CLEARING_S))
        queued[clearing, : head.junction + 1] = False
    return queued


def _recurrent_discharges(measured: Measurements, heads: Sequence[QueueHead]) -> dict[int, float]:
    """For each junction that often heads a queue, the veh/h that it then lets out."""
    discharges = {}
    for junction in sorted({head.junction for head in heads if not head.is_incident}):
        own = [head for head in heads if head.junction == junction and not head.is_incident]
        if is_frequent(own, measured):
            discharges[junction] = float(np.median([head.discharge for head in own]))
    return discharges


def _speed_factors(
    measured: Measurements,
    diagram: SampledDiagram,
    truck_share: float,
    critical: CriticalPoint,
    capacity: np.ndarray,
) -> np.ndarray:
    """Each station's speed over the diagram's, in the rows that are clearly below capacity."""
    shares, s = np.array([1 - truck_share, truck_share]), np.linspace(0, 1, 200)
    curve = np.asarray(diagram.mean_speeds(jnp.asarray(shares), jnp.asarray(s))) @ shares
    occupancy = measured.density / measured.lanes * critical.flow / capacity / critical.jam_density
    flowing = ~measured.queued & (occupancy < 0.9 * critical.density / critical.jam_density)
    ratios = np.where(flowing, measured.speed / np.interp(occupancy, s, curve).clip(1), np.nan)
    return _shrunk_medians(ratios, 1.0).clip(0.5, 1.5)


def _queued_branch(
    measured: Measurements,
    critical: CriticalPoint,
    capacity: np.ndarray,
    critical_speed: np.ndarray,
) -> tuple[np.ndarray, float]:
    """Each station's wave speed in km/h, and the detectors' power.

    Only rows well past the critical density are used, since near the peak both are 0 / 0.
    """
    flow, density = measured.flow / measured.lanes, measured.density / measured.lanes
    critical_density = capacity / critical_speed
    deeply_queued = measured.queued & (density > critical_density + 0.3 * critical.density)
    if (wave := queue_wave_speed(measured)) is not None:
        wave_speed = np.full(len(capacity), wave)
    else:
        # The line from the peak through each row. Detectors bias it, so it is kept near the usual.
        slopes = (capacity - flow) / np.where(deeply_queued, density - critical_density, np.nan)
        wave_speed = _shrunk_medians(slopes, _USUAL_WAVE_SPEED).clip(12, 22)
    # The power that takes the queued branch's speed, at each row's flow, to the row's own.
    queue_flow = np.where(deeply_queued & (flow > 0) & (flow < 0.9 * capacity), flow, np.nan)
    on_branch = queue_flow / (critical_density + (capacity - queue_flow) / wave_speed)
    powers = np.log(measured.speed.clip(1) / critical_speed) / np.log(on_branch / critical_speed)
    return wave_speed, _shrunk_medians(powers.reshape(-1, 1), 1.0).clip(0.5, 1).item()


def _shrunk_medians(values: np.ndarray, default: float) -> np.ndarray:
    """Each column's median, shrunk towards that of them all where it has few values."""
    present = np.ma.masked_invalid(values)
    overall = np.ma.median(present) if present.count() >= _PRIOR_ROWS else default
    weight = present.count(axis=0) / (present.count(axis=0) + _PRIOR_ROWS)
    return weight * np.ma.median(present, axis=0).filled(overall) + (1 - weight) * overall
