"""Fitting a corridor: the stages, in order.

`replay.py` calls `fit_corridor` unless it was given a saved corridor. The stages are:

1. Set aside the held-out stations and days, and the faulty stations.
2. Lay out the road, and fit one kinetic diagram to all its stations.
3. Find the ramps, the heads of queues and the incidents.
4. Stretch the diagram to each station: `starting_values.py`.
5. Improve those values by gradients through the solver: `optimisation.py`.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd

from jaxtraffic.calibration.compiled import jit_small_program
from jaxtraffic.calibration.fit import fit
from jaxtraffic.corridor.boundaries import (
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
    queue_heads,
    require_direction_of_travel,
)
from jaxtraffic.corridor.geometry import Geometry, lay_out
from jaxtraffic.corridor.measurements import (
    DAY_S,
    FLOW_MEAN_S,
    Measurements,
    filled,
    listed,
)
from jaxtraffic.corridor.optimisation import MOST_SPEED_GAIN, optimise, training_windows
from jaxtraffic.corridor.saving import CorridorRecord, ScenarioDay
from jaxtraffic.corridor.solver import (
    MOST_SPEEDING,
    CorridorParameters,
    build_solver,
)
from jaxtraffic.corridor.starting_values import starting_values
from jaxtraffic.data.observations import Observations
from jaxtraffic.data.samples import POSITION, STATION, TIME
from jaxtraffic.errors import InputError
from jaxtraffic.macroscopic.sampled import SampledDiagram, sample

_HELD_OUT_EVERY = 4
"""Days. It shares no factor with 7, so each day of the week is held out in turn."""

_POOLED_ROWS = 8000
"""Enough to fix the few parameters of the shared diagram. More would only take longer."""


def fit_corridor(
    rows: Observations,
    everything: Measurements,
    counts: RampCounts,
    hold_out: Sequence[str] | None,
    trust_order: bool,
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
    if not trust_order:
        listed_backwards = rows.stations[POSITION].dropna().is_monotonic_decreasing
        require_direction_of_travel(measured, listed_backwards)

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
    return jit_small_program(sample)(pooled.model), float(pooled.mixture()[1])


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
