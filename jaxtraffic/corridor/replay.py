"""Replaying measured days on a corridor, which is first fitted to them if it is new.

`replay` is the whole path, from top to bottom. It puts the rows on a grid, fits a road or opens a
saved one, runs the solver through every interval with the end stations as its boundary conditions,
and scores the result at the inner stations.
"""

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
    most_congested_day,
)
from jaxtraffic.corridor.corridor import Corridor, load_corridor
from jaxtraffic.corridor.fitting import fit_corridor
from jaxtraffic.corridor.geometry import OFF, ON, Geometry
from jaxtraffic.corridor.measurements import Measurements, measure, stations_of
from jaxtraffic.corridor.ramps import ramp_counts, ramp_flows
from jaxtraffic.corridor.remarks import incident_table, notes_on, warnings_on
from jaxtraffic.corridor.road import MeasuredRoad, Readings, RoadValues
from jaxtraffic.corridor.scores import score_table
from jaxtraffic.data.observations import Observations
from jaxtraffic.data.read import Source, read
from jaxtraffic.data.samples import DENSITY, FLOW, LANES, POSITION, SPEED, STATION, TIME
from jaxtraffic.errors import InputError, SolveError
from jaxtraffic.macroscopic.solver.scheme import State

Data: TypeAlias = Observations | Source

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
        measured, modelled: Each has `speed` and `flow` as arrays of intervals by stations.
        fitted_times: Which of those intervals the corridor was fitted to.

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
    measured: Measurements
    modelled: Readings
    fitted_times: np.ndarray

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
    progress: Callable[[str], None] | None = None,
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
    stations = stations_of(rows) if corridor is None else _saved_stations(corridor.geometry, rows)
    measured = measure(rows, stations)
    counts = {
        ramp: series
        for kind, source in [(ON, on_ramps), (OFF, off_ramps)]
        if source is not None
        for ramp, series in ramp_counts(_observations(source, falling_km), kind, measured).items()
    }
    road = corridor or fit_corridor(rows, measured, counts, hold_out, trust_order, report)
    geometry, profiles = road.geometry, np.asarray(road.values.ramp_profiles)

    inputs = measured.only(geometry.fitted)
    # Bare seconds don't say which day they are of, so they can't be tied to the fit's later.
    knows_days = corridor is None or measured.has_dates
    incidents = road.incidents if knows_days else ()
    _, counted = ramp_flows(inputs, geometry.ramps, profiles, counts)
    boundary = boundary_conditions(inputs, road.lane, counted, incidents)
    report("the days")
    modelled = _run(road, inputs, boundary)
    if corridor is not None:
        road = replace(road, day=most_congested_day(inputs, geometry, boundary))

    report("scores")
    first, last = road.fitted_spans.T
    span = np.searchsorted(first, measured.seconds, "right") - 1
    fitted_times = (span >= 0) & (measured.seconds <= last[span]) & knows_days
    inner = np.isin(geometry.names, [x for x in geometry.names[1:-1] if x not in road.ignored])
    fitted_stations = np.isin(geometry.names, geometry.fitted)
    found = incident_table(inputs, boundary.incident_flow, fitted_times)
    suspects = [str(note) for note in rows.notes if note.kind == "suspect"]
    return Replay(
        corridor=road,
        table=_table(measured, modelled),
        scores=score_table(measured, modelled, fitted_stations, inner, fitted_times),
        notes=tuple(notes_on(road, measured, fitted_times)),
        warnings=(*suspects, *warnings_on(road, measured, found)),
        incidents=found,
        measured=measured,
        modelled=modelled,
        fitted_times=fitted_times,
    )


def _observations(data: Data, falling_km: bool) -> Observations:
    rows = data if isinstance(data, Observations) else read(data)
    if not falling_km:
        return rows
    return replace(rows, stations=rows.stations.assign(**{POSITION: -rows.stations[POSITION]}))


def _saved_stations(geometry: Geometry, rows: Observations) -> pd.DataFrame:
    """A saved corridor's stations, as `stations_of` gives a new one's."""
    present = set(rows.table[STATION].unique()) if STATION in rows.table else set()
    if lacking := [name for name in (geometry.names[0], geometry.names[-1]) if name not in present]:
        raise InputError(
            f"The data have no usable row for {' or '.join(lacking)}. The corridor is driven by "
            f"its ends, so give rows for stations {geometry.names[0]} and {geometry.names[-1]}."
        )
    return pd.DataFrame({POSITION: geometry.km, LANES: geometry.lanes}, list(geometry.names))


def _run(corridor: Corridor, measured: Measurements, boundary: BoundaryConditions) -> Readings:
    """The model at every station. It starts afresh after each long gap at the first."""
    road, values, geometry = corridor.road(measured.interval_s), corridor.values, corridor.geometry
    speed, flow = np.full((2, len(measured.seconds), len(geometry.names)), np.nan)
    start, advance = jit_small_program(MeasuredRoad.start), jit_small_program(_advance)
    for run in measured.spans(measured.is_known(0)):
        state = start(road, values, initial_condition(run.start, measured, geometry, boundary))
        for first in range(run.start, run.stop, _CHUNK):
            chunk = np.minimum(np.arange(first, first + _CHUNK), run.stop - 1)
            state, readings = advance(road, values, state, boundary.during(chunk))
            kept = slice(first, min(first + _CHUNK, run.stop))
            speed[kept], flow[kept] = (np.asarray(x)[: kept.stop - first] for x in readings)
        if not np.isfinite(speed[run]).all():
            raise SolveError("The replay overflowed. Check the units and the lanes.")
    return Readings(speed, flow)


def _advance(
    road: MeasuredRoad, values: RoadValues, state: State, boundary: BoundaryConditions
) -> tuple[State, Readings]:
    state, (tallies, _) = road.run(values, state, boundary)
    return state, road.detectors(values, tallies)


def _table(measured: Measurements, modelled: Readings) -> pd.DataFrame:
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
