"""Replaying measured days on a corridor, which is first fitted to them if it is new.

`replay` is the whole path, from top to bottom. It puts the rows on a grid, fits a road or opens a
saved one, runs the solver through every interval with the end stations as its boundary conditions,
and scores the result at the inner stations. The notes and warnings for the reader come last.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
import pandas as pd

from jaxtraffic.calibration.compiled import jit_small_program
from jaxtraffic.corridor.boundaries import (
    BoundaryConditions,
    boundary_conditions,
    initial_condition,
    ramp_counts,
)
from jaxtraffic.corridor.diagnostics import queue_heads
from jaxtraffic.corridor.fitting import fit_corridor, most_congested_day
from jaxtraffic.corridor.geometry import OFF, ON
from jaxtraffic.corridor.measurements import Measurements, listed, measure, stations_of
from jaxtraffic.corridor.result import Corridor, load_corridor
from jaxtraffic.corridor.saving import CorridorRecord
from jaxtraffic.corridor.scores import SpeedsAndFlows, score_table
from jaxtraffic.corridor.solver import CorridorSolver
from jaxtraffic.data.observations import Observations
from jaxtraffic.data.read import Source, read
from jaxtraffic.data.samples import DENSITY, FLOW, LANES, POSITION, SPEED, STATION, TIME
from jaxtraffic.errors import InputError, SolveError

Data: TypeAlias = Observations | Source
Progress = Callable[[str], None]

_CHUNK = 240
"""Intervals in one call of the solver. One size means one compiled program, for any days."""


@dataclass(frozen=True, repr=False)
class Replay:
    """What `replay` gives.

    Attributes:
        corridor: The road. Its day, for `Corridor.scenario`, is the most congested one replayed.
        table: The model's `speed_km_h`, `flow_veh_h` and `density_veh_km` at each `time` and
            `station`. Flow and density are totals over `lanes`.
        scores: Errors at the inner stations, for the rows that were fitted and those held out,
            beside interpolation. Speeds are in km/h, and the rest are fractions. `rmse` and `mape`
            are of speed. `congested_rmse` is of five-minute means, while any station is under
            60 km/h. `geh_under_5` is the part of the hourly flows with √(2(M − C)²/(M + C)) under
            5. `travel_time_within` is the part of the quarter hours whose trip is within 15%, or a
            minute, of the one that the stations' speeds give.
        notes: What was held out, inferred or assumed.
        warnings: Faulty stations, gaps at the ends, incidents, and doubts about the fit.
        incidents: Each queue that let out far too little, and did not recur: its `time`, the
            stations `after` and `before` which it had its head, its `discharge_veh_h`, and whether
            it was `replayed` from that count. At held-out times it is not.

    Example:
        >>> from importlib.resources import files
        >>> corridor = jt.load_corridor(files("jaxtraffic") / "samples/simulated_corridor.json")
        >>> import pandas as pd
        >>> ends = pd.DataFrame({"time": [0, 0, 60, 60], "station": ["S1", "S6"] * 2})
        >>> ends = ends.assign(flow_veh_h=900, speed_km_h=105)
        >>> jt.replay(ends, corridor=corridor).table.shape
        (12, 7)
    """

    corridor: Corridor
    table: pd.DataFrame
    scores: pd.DataFrame
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    incidents: pd.DataFrame
    _measured: Measurements
    _modelled: SpeedsAndFlows
    _fitted_times: np.ndarray

    def __repr__(self) -> str:
        scores = self.scores.round(3).to_string() if len(self.scores) else "No inner station."
        return "\n".join([repr(self.corridor), scores, *self.notes, *self.warnings])


def replay(
    data: Data,
    *,
    corridor: Corridor | str | os.PathLike[str] | None = None,
    hold_out: Sequence[str] | None = None,
    on_ramps: Data | None = None,
    off_ramps: Data | None = None,
    falling_km: bool = False,
    trust_order: bool = False,
    progress: Progress | None = None,
) -> Replay:
    """Run the road solver between a corridor's two end stations, and fit it to the others.

    Args:
        data: What `read` returns, or anything that it reads, with times, and with a `position_km`
            and `lanes` for each station.
        corridor: A fitted corridor, or its file. Then nothing is fitted, and `data` needs only
            the end stations.
        hold_out: Inner stations and dates (YYYY-MM-DD) to score but not fit. By default, every
            fourth day; `[]` for none.
        on_ramps: Counts on ramps, each as a station with a `position_km` and a flow in veh/h.
            Other ramps are inferred.
        off_ramps: The same, for exits.
        falling_km: Whether `position_km` falls in the direction of travel. Positions are then
            negated, in the result and in what-if questions too.
        trust_order: Fit the stations in the order of their positions, even where the traffic
            seems to reach them in another. Otherwise that is an error.
        progress: Called with a few words as the work goes on.

    Raises:
        InputError: The data can't be used.
        SolveError: The solver failed.

    Example:
        >>> from importlib.resources import files
        >>> corridor = jt.load_corridor(files("jaxtraffic") / "samples/simulated_corridor.json")
        >>> import pandas as pd
        >>> ends = pd.DataFrame({"time": [0, 0, 60, 60], "station": ["S1", "S6"] * 2})
        >>> ends = ends.assign(flow_veh_h=900, speed_km_h=105)
        >>> jt.replay(ends, corridor=corridor).table["station"].unique().tolist()
        ['S1', 'S2', 'S3', 'S4', 'S5', 'S6']
    """
    report = progress or (lambda stage: None)
    if corridor is not None and hold_out is not None:
        raise InputError("A saved corridor is not fitted again, so there is nothing to hold out.")
    if corridor is not None and not isinstance(corridor, Corridor):
        corridor = load_corridor(corridor)
    rows = _observations(data, falling_km)
    rows.require_diagram()
    stations = stations_of(rows) if corridor is None else _saved_stations(corridor._record, rows)
    measured = measure(rows, stations)
    if corridor is not None:
        measured = replace(measured, least_free_speed=corridor._record.least_free_speed)
    counts = {
        ramp: series
        for kind, source in [(ON, on_ramps), (OFF, off_ramps)]
        if source is not None
        for ramp, series in ramp_counts(_observations(source, falling_km), kind, measured).items()
    }
    if corridor is None:
        record = fit_corridor(rows, measured, counts, hold_out, trust_order, report)
    else:
        record = corridor._record
    geometry = record.geometry

    inputs = measured.only(geometry.fitted)
    # Bare seconds don't say which day they are of, so they can't be tied to the fit's later.
    knows_days = corridor is None or measured.has_dates
    incidents = record.incidents if knows_days else ()
    profiles = np.asarray(record.values.ramp_profiles)
    boundary = boundary_conditions(
        inputs, geometry, record.diagram, record.truck_share, profiles, counts, incidents
    )
    modelled = _run(record, inputs, boundary, report)
    if corridor is not None:
        ordinary = np.ones(len(inputs.seconds), bool)
        record = replace(record, day=most_congested_day(inputs, geometry, boundary, ordinary))

    report("scores")
    fitted_times = _fitted_times(record, measured) & knows_days
    inner = np.isin(geometry.names, [x for x in geometry.names[1:-1] if x not in record.ignored])
    scores = score_table(
        measured, modelled, np.isin(geometry.names, geometry.fitted), inner, fitted_times
    )
    found = _incident_table(record, measured, fitted_times)
    warnings = [*rows.warnings, *_warnings(record, measured, fitted_times, found)]
    return Replay(
        Corridor(record),
        _table(measured, modelled),
        scores,
        tuple(_notes(record, measured, fitted_times)),
        tuple(warnings),
        found,
        measured,
        modelled,
        fitted_times,
    )


def _observations(data: Data, falling_km: bool) -> Observations:
    rows = data if isinstance(data, Observations) else read(data)
    if not falling_km:
        return rows
    return replace(rows, stations=rows.stations.assign(**{POSITION: -rows.stations[POSITION]}))


def _saved_stations(record: CorridorRecord, rows: Observations) -> pd.DataFrame:
    """A saved corridor's stations, as `stations_of` gives a new one's."""
    geometry = record.geometry
    present = set(rows.table[STATION].unique()) if STATION in rows.table else set()
    if lacking := [name for name in (geometry.names[0], geometry.names[-1]) if name not in present]:
        raise InputError(
            f"The data have no usable row for {' or '.join(lacking)}. The corridor is driven by "
            f"its ends, so give rows for stations {geometry.names[0]} and {geometry.names[-1]}."
        )
    return pd.DataFrame({POSITION: geometry.km, LANES: geometry.lanes}, list(geometry.names))


def _fitted_times(record: CorridorRecord, measured: Measurements) -> np.ndarray:
    """Which intervals the corridor was fitted to."""
    first, last = np.transpose(record.fitted_spans)
    span = np.searchsorted(first, measured.seconds, "right") - 1
    return (span >= 0) & (measured.seconds <= last[span])


def _run(
    record: CorridorRecord, measured: Measurements, boundary: BoundaryConditions, report: Progress
) -> SpeedsAndFlows:
    """The model at every station. It starts afresh after each long gap at the first."""
    solver, geometry = record.solver(measured.interval_s), record.geometry
    count = len(measured.seconds)
    speed, flow = np.full((2, count, len(geometry.names)), np.nan)
    start, advance = jit_small_program(CorridorSolver.start), jit_small_program(CorridorSolver.run)
    shown = 0
    for run in measured.spans(measured.is_known(0)):
        state = start(
            solver, record.values, initial_condition(run.start, measured, geometry, boundary)
        )
        for first in range(run.start, run.stop, _CHUNK):
            if first >= shown:
                report(f"replaying from {measured.label(first)}")
                shown = first + max(count // 5, 10 * _CHUNK)
            chunk = np.minimum(np.arange(first, first + _CHUNK), run.stop - 1)
            state, readings = advance(solver, record.values, state, boundary.during(chunk))
            kept = slice(first, min(first + _CHUNK, run.stop))
            speed[kept], flow[kept] = (np.asarray(x)[: kept.stop - first] for x in readings[:2])
        if not np.isfinite(speed[run]).all():
            raise SolveError("The replay overflowed. Check the units and the lanes.")
    return SpeedsAndFlows(speed, flow)


def _table(measured: Measurements, modelled: SpeedsAndFlows) -> pd.DataFrame:
    """`Replay.table`."""
    kept = measured.times.notna().to_numpy() & np.isfinite(modelled.speed).all(axis=1)
    speed, flow = modelled.speed[kept].ravel(), modelled.flow[kept].ravel()
    columns = {
        TIME: measured.times[kept].repeat(len(measured.names)).reset_index(drop=True),
        STATION: np.tile(measured.names, kept.sum()),
        SPEED: speed,
        FLOW: flow,
        DENSITY: flow / np.maximum(speed, 1e-9),
        POSITION: np.tile(measured.km, kept.sum()),
        LANES: np.tile(measured.lanes, kept.sum()),
    }
    return pd.DataFrame(columns)


def _notes(record: CorridorRecord, measured: Measurements, fitted_times: np.ndarray) -> list[str]:
    """What was held out, inferred or assumed."""
    geometry, notes = record.geometry, []
    if stations := [
        x for x in geometry.names if x not in geometry.fitted and x not in record.ignored
    ]:
        notes.append(f"Held-out stations: {', '.join(stations)}.")
    if not fitted_times.any():
        why = "the corridor was fitted to others"
        if not measured.has_dates:
            why = "bare seconds can't say whether they are of a day that was fitted"
        notes.append(f"All of these times are held out: {why}.")
    elif held := measured.spans(~fitted_times):
        notes.append(f"Held-out times: {', '.join(measured.span_label(span) for span in held)}.")
    elif not stations:
        notes.append("Nothing was held out, so every score is in sample. Try --hold-out.")
    if inferred := [ramp.name for ramp in geometry.ramps if not ramp.is_counted]:
        notes.append(
            f"Ramp flows are inferred, not counted, from {listed(inferred)}. Each is the net of "
            "the ramps there, and of any error in the two stations' counts."
        )
    if record.trucks_assumed:
        notes.append(
            f"Trucks are assumed, not counted: {record.truck_share:.0%} of the vehicles on the "
            "road."
        )
    elif not np.isfinite(measured.truck_share[:, 0]).any():
        notes.append(f"{geometry.names[0]} counted no trucks, so their usual share is assumed.")
    return notes


def _warnings(
    record: CorridorRecord,
    measured: Measurements,
    fitted_times: np.ndarray,
    incidents: pd.DataFrame,
) -> list[str]:
    """Faulty stations, long gaps at the ends, incidents, and a fit that saw no queue."""
    warnings = [
        f"{name} was neither fitted to nor scored: {why}." for name, why in record.ignored.items()
    ]
    for end, outcome in [(0, "nothing is replayed"), (-1, "the exit is taken to be free")]:
        if gaps := [measured.span_label(x) for x in measured.spans(~measured.is_known(end))]:
            name = measured.names[end]
            warnings.append(f"{name} has no rows for {listed(gaps)}, so {outcome} there.")
    if len(incidents):
        first = incidents.iloc[0]
        more = f", and {len(incidents) - 1} more in the report" * (len(incidents) > 1)
        warnings.append(
            f"An incident, it seems, between {first['after']} and {first['before']} at "
            f"{first['time']}{more}. The model knows nothing of those at held-out times."
        )
    if fitted_times.any() and not measured.queued[fitted_times].any():
        warnings.append(
            "No station had a queue at the times that were fitted, so the capacities and wave "
            "speeds are little more than guesses. Fit days with congestion."
        )
    return warnings


def _incident_table(
    record: CorridorRecord, measured: Measurements, fitted_times: np.ndarray
) -> pd.DataFrame:
    """`Replay.incidents`. It is empty unless every fitted station has rows."""
    fitted, found = measured.only(record.geometry.fitted), []
    if np.isfinite(fitted.flow).any(axis=0).all():
        # Those at fitted times are judged as the fit judged them, without the other times.
        if fitted_times.any():
            found += queue_heads(fitted.without(~fitted_times))
        found += [head for head in queue_heads(fitted) if not fitted_times[head.during.start]]
    rows = [
        (
            measured.span_label(head.during),
            *fitted.names[head.junction : head.junction + 2],
            head.discharge,
            bool(fitted_times[head.during.start]),
        )
        for head in sorted(found, key=lambda head: head.during.start)
        if head.is_incident
    ]
    return pd.DataFrame(rows, columns=["time", "after", "before", "discharge_veh_h", "replayed"])
