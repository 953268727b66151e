"""The stages of fitting a corridor, in order."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd

from jaxtraffic.corridor import faults
from jaxtraffic.corridor.boundaries import (
    Incident,
    boundary_of,
    is_known,
    snapshot,
)
from jaxtraffic.corridor.descent import MOST_SPEED_GAIN, descend, windows_of
from jaxtraffic.corridor.driving import Boundary, RoadValues, driver_for, peak_of
from jaxtraffic.corridor.geometry import Geometry, lay_out
from jaxtraffic.corridor.measurements import (
    DAY_S,
    Measurements,
    filled,
    listed,
    spans,
)
from jaxtraffic.corridor.ramp_flows import Counts, mean_ramp_flows, ramp_profiles
from jaxtraffic.corridor.saving import Day, Record
from jaxtraffic.corridor.starting import pooled_fit, starting_values
from jaxtraffic.corridor.waves import require_direction_of_travel
from jaxtraffic.data.observations import Observations
from jaxtraffic.errors import InputError
from jaxtraffic.macroscopic.sampled import sample

_HELD_OUT_EVERY = 4
_INCIDENT_PIECE_S = 900
_LEAST_COVERAGE = 0.1


def calibrate(
    rows: Observations,
    everything: Measurements,
    counts: Counts,
    hold_out: Sequence[str] | None,
    progress: Callable[[str], None],
) -> Record:
    held_stations, held_intervals = _held_out(everything, hold_out)
    candidates = everything.only([x for x in everything.names if x not in held_stations])
    candidates = candidates.without(held_intervals)
    ignored = _faulty_stations(candidates)
    measured = candidates.only([name for name in candidates.names if name not in ignored])
    if len(measured.names) < 3:
        raise InputError(
            f"No inner station is left to fit to, without {listed([*held_stations, *ignored])}, "
            "which are held out or faulty. Hold out fewer, or give more stations."
        )
    geometry, windows = lay_out(everything, measured.names), windows_of(measured)
    require_direction_of_travel(measured)

    progress("the stations' diagram")
    fit = pooled_fit(rows, measured)
    diagram, truck_share = sample(fit.model), float(fit.mixture()[1])
    peak, heads = peak_of(diagram, truck_share), faults.queue_heads(measured)
    profiles = ramp_profiles(measured, geometry, counts)
    geometry = replace(geometry, ramps=tuple(profiles))
    start = starting_values(measured, diagram, peak, truck_share, heads, list(profiles.values()))

    pieces = np.zeros((len(measured.seconds), len(geometry.junction_km)), int)
    queue_head_hours = np.zeros(len(geometry.junction_km))
    for head in heads:
        elapsed = np.arange(head.during.stop - head.during.start) * measured.interval_s
        if head.is_incident:
            pieces[head.during, head.gap] = pieces.max() + 1 + elapsed // _INCIDENT_PIECE_S
        else:
            queue_head_hours[head.gap] += len(elapsed) * measured.interval_s / 3600

    def boundary_with(values: RoadValues, incidents: list[Incident]) -> Boundary:
        profiles = np.asarray(values.ramp_profiles)
        return boundary_of(measured, geometry, diagram, truck_share, profiles, counts, incidents)

    top_speed_factor = MOST_SPEED_GAIN * float(start.speed_factor.max())
    driver = driver_for(diagram, peak, geometry, measured.interval_s, top_speed_factor)
    boundary = boundary_with(start, _incidents(measured, heads, np.ones(pieces.shape)))
    values, factors, parameters = descend(
        driver, start, measured, boundary, windows, pieces, progress
    )
    incidents = _incidents(measured, heads, factors[pieces])
    boundary = boundary_with(values, incidents)
    fitted = is_known(measured, 0) & ~held_intervals
    ramp_flows = mean_ramp_flows(np.asarray(values.ramp_profiles), boundary.during(fitted))
    return Record(
        diagram=diagram,
        truck_share=truck_share,
        trucks_assumed=not np.isfinite(measured.truck_share).any(),
        geometry=geometry,
        values=values,
        top_speed_factor=top_speed_factor,
        parameters=parameters,
        queue_head_hours=tuple(queue_head_hours.tolist()),
        ramp_flows=tuple(ramp_flows.tolist()),
        ignored=ignored,
        fitted_spans=tuple(
            (measured.seconds[span.start], measured.seconds[span.stop - 1])
            for span in spans(~held_intervals, measured)
        ),
        incidents=tuple(incidents),
        day=worst_day(measured, geometry, boundary, pieces.sum(axis=1) == 0),
    )


def _incidents(
    measured: Measurements, heads: Sequence[faults.QueueHead], factors: np.ndarray
) -> list[Incident]:
    """Each lets out what the next station counted, times `factors` (intervals, junctions)."""
    incidents = []
    for gap, during, _, is_incident in heads:
        if is_incident:
            within = np.full(len(measured.seconds), np.nan)
            within[during] = filled(measured.flow[during, gap + 1])
            counted = measured.smoothed(within, 600)[during]
            flows = tuple((counted * factors[during, gap]).tolist())
            begins = float(measured.seconds[during.start])
            incidents.append(Incident(gap, begins, measured.interval_s, flows))
    return incidents


def worst_day(
    measured: Measurements, geometry: Geometry, boundary: Boundary, ordinary: np.ndarray
) -> Day:
    """The unbroken day with the most queueing in its `ordinary` intervals, or else the longest."""
    days = []
    for run in spans(is_known(measured, 0), measured):
        cuts = [run.start, run.stop]
        if (run.stop - run.start) * measured.interval_s > 1.25 * DAY_S:
            cuts[1:1] = run.start + 1 + np.flatnonzero(np.diff(measured.days[run]))
        days += [slice(a, b) for a, b in pairwise(cuts)]
    queued = measured.slow.sum(axis=1) * ordinary
    day = max(days, key=lambda day: (queued[day].sum(), day.stop - day.start))
    return Day(
        measured.label(day.start),
        float(measured.clock_seconds[day.start] % DAY_S),
        measured.interval_s,
        snapshot(day.start, measured, geometry, boundary),
        boundary.during(day),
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


def _faulty_stations(measured: Measurements) -> dict[str, str]:
    rows = np.isfinite(measured.flow).sum(axis=0)
    sparse = {
        name: f"it has only {count:,} rows"
        for name, count in zip(measured.names[1:-1], rows[1:-1], strict=True)
        if count < _LEAST_COVERAGE * rows.max()
    }
    others = measured.only([name for name in measured.names if name not in sparse])
    return sparse | {
        name: f"it counts {abs(excess):.0%} {'more' if excess > 0 else 'less'} than its two "
        "neighbours, which agree"
        for name, excess in faults.miscounting_stations(others).items()
    }
