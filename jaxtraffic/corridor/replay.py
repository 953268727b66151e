"""Replaying measured days on a corridor, which is first fitted to them if it is new."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import equinox as eqx
import numpy as np
import pandas as pd

from jaxtraffic.corridor.boundaries import boundary_of, is_known, snapshot
from jaxtraffic.corridor.calibrating import calibrate, worst_day
from jaxtraffic.corridor.driving import Boundary, Driver
from jaxtraffic.corridor.measurements import (
    Measurements,
    measure,
    spans,
    stations_of,
)
from jaxtraffic.corridor.ramp_flows import OFF, ON, Counts, ramp_counts
from jaxtraffic.corridor.remarks import remarks_on
from jaxtraffic.corridor.result import Corridor, driver_of, load_corridor
from jaxtraffic.corridor.saving import Record
from jaxtraffic.corridor.scores import Estimate, score_table
from jaxtraffic.data.observations import Observations
from jaxtraffic.data.read import Source, read
from jaxtraffic.data.samples import DENSITY, FLOW, LANES, POSITION, SPEED, STATION, TIME
from jaxtraffic.errors import InputError, SolveError

Data: TypeAlias = Observations | Source
Progress = Callable[[str], None]

_CHUNK = 240
"""Intervals in one call of the solver."""


@dataclass(frozen=True, repr=False)
class Replay:
    """What `replay` gives.

    Attributes:
        corridor: The road. Its day, for `Corridor.scenario`, is the most congested one replayed.
        table: The model's `speed_km_h`, `flow_veh_h` and `density_veh_km` at each `time` and
            `station`. Flow and density are totals over `lanes`.
        scores: Errors at the inner stations, for the rows that were fitted and those held out,
            beside interpolation. Speeds are in km/h, and the rest are fractions.
        notes: What was held out, inferred or assumed.
        warnings: The stations, gaps and incidents that were given little weight.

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
    _measured: Measurements
    _modelled: Estimate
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
    progress: Progress | None = None,
) -> Replay:
    """Drive the road solver with a corridor's two end stations, and fit it to those between.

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
    rows = _observations(data)
    rows.require_diagram()
    stations = stations_of(rows) if corridor is None else _saved_stations(corridor._record, rows)
    measured = measure(rows, stations)
    counts = {
        ramp: series
        for kind, source in [(ON, on_ramps), (OFF, off_ramps)]
        if source is not None
        for ramp, series in ramp_counts(_observations(source), kind, measured).items()
    }
    if corridor is None:
        record = calibrate(rows, measured, counts, hold_out, report)
    else:
        record = corridor._record
    place = record.geometry

    inputs = measured.only(place.fitted)
    # Bare seconds don't say which day they are of, so an incident can't be tied to them later.
    applies = corridor is None or measured.has_dates
    boundary = _boundary(record if applies else replace(record, incidents=()), inputs, counts)
    modelled = _run(record, inputs, boundary, report)
    if corridor is not None:
        ordinary = np.ones(len(inputs.seconds), bool)
        record = replace(record, day=worst_day(inputs, place, boundary, ordinary))

    report("scores")
    first, last = np.transpose(record.fitted_spans)
    span = np.searchsorted(first, measured.seconds, "right") - 1
    fitted_times = (span >= 0) & (measured.seconds <= last[span])
    inner = np.isin(place.names, [x for x in place.names[1:-1] if x not in record.ignored])
    scores = score_table(
        measured, modelled, np.isin(place.names, place.fitted), inner, fitted_times
    )
    notes, warnings = remarks_on(record, measured, fitted_times)
    return Replay(
        Corridor(record),
        _table(measured, modelled),
        scores,
        notes,
        (*rows.warnings, *warnings),
        measured,
        modelled,
        fitted_times,
    )


def _observations(data: Data) -> Observations:
    return data if isinstance(data, Observations) else read(data)


def _saved_stations(record: Record, rows: Observations) -> pd.DataFrame:
    place = record.geometry
    present = set(rows.table[STATION].unique()) if STATION in rows.table else set()
    if lacking := [name for name in (place.names[0], place.names[-1]) if name not in present]:
        raise InputError(
            f"The data have no usable row for {' or '.join(lacking)}. The corridor is driven by "
            f"its ends, so give rows for stations {place.names[0]} and {place.names[-1]}."
        )
    return pd.DataFrame({POSITION: place.km, LANES: place.lanes}, list(place.names))


def _boundary(record: Record, measured: Measurements, counts: Counts) -> Boundary:
    profiles = np.asarray(record.values.ramp_profiles)
    return boundary_of(
        measured,
        record.geometry,
        record.diagram,
        record.truck_share,
        profiles,
        counts,
        record.incidents,
    )


def _run(record: Record, measured: Measurements, boundary: Boundary, report: Progress) -> Estimate:
    """In chunks of one size, so that one program serves any number of days."""
    driver, place, count = driver_of(record, measured.interval_s), record.geometry, len(boundary[0])
    speed, flow = np.full((2, count, len(place.names)), np.nan)
    shown = 0
    for run in spans(is_known(measured, 0), measured):
        state = _start(driver, record.values, snapshot(run.start, measured, place, boundary))
        for first in range(run.start, run.stop, _CHUNK):
            if first >= shown:
                report(f"replaying from {measured.label(first)}")
                shown = first + max(count // 5, 10 * _CHUNK)
            chunk = np.minimum(np.arange(first, first + _CHUNK), run.stop - 1)
            state, readings = _advance(driver, record.values, state, boundary.during(chunk))
            kept = slice(first, min(first + _CHUNK, run.stop))
            speed[kept], flow[kept] = (np.asarray(x)[: kept.stop - first] for x in readings[:2])
        if not np.isfinite(speed[run]).all():
            raise SolveError("The replay overflowed. Check the units and the lanes.")
    return Estimate(speed, flow)


_start, _advance = eqx.filter_jit(Driver.start), eqx.filter_jit(Driver.run)


def _table(measured: Measurements, modelled: Estimate) -> pd.DataFrame:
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
