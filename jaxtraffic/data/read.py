"""Reading detector data, in any format that we know, into `Observations`."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from jaxtraffic.data.cells.files import check_rows
from jaxtraffic.data.cells.layout import frame_grid
from jaxtraffic.data.cleaning import deriving, faults, pooling
from jaxtraffic.data.cleaning.merging import merge
from jaxtraffic.data.cleaning.plausibility import implausible
from jaxtraffic.data.formats import Reader
from jaxtraffic.data.observations import Observations
from jaxtraffic.data.options import Options
from jaxtraffic.data.quantities.parsing import spelled_out
from jaxtraffic.data.samples import (
    COLUMNS,
    DENSITY,
    FAULT,
    LANES,
    OCCUPANCY,
    POSITION,
    SOURCE_ROW,
    STATION,
    Fault,
    Samples,
    group_codes,
)
from jaxtraffic.errors import InputError

FilePath = str | os.PathLike[str]
Source: TypeAlias = FilePath | pd.DataFrame | Sequence[FilePath]


def read(
    source: Source,
    *,
    lanes: int | None = None,
    columns: str | Sequence[str] | Mapping[str, str | int] | None = None,
    units: str | Mapping[str, str] | None = None,
    interval: float | None = None,
    aggregate: float | None = None,
    field_length: float | None = None,
    free_speed: float | None = None,
    station: str | int | Sequence[str | int] | None = None,
    config: FilePath | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Observations:
    """Read a file, several files or a DataFrame, and keep the usable rows, per lane.

    Each option is the command's flag of the same name.

    Args:
        source: A path, a sequence of paths or a DataFrame.
        lanes: The number of lanes that flows and densities are the total of.
        columns: A name for each column in order, as in `["flow_veh_h", "_", "speed_mph"]`, or
            names for some, as in `{"speed_mph": "Spd"}`.
        units: "metric" or "us" for columns that name no unit, or such as `{"speed": "mph"}`.
        interval: The seconds that one row covers, where the times don't show it.
        aggregate: Average over this many seconds. MnDOT's 30 s bins default to 300.
        field_length: Metres of a vehicle plus the loop, to turn occupancy into density.
        free_speed: The speed of light traffic in km/h, to derive each station's field length.
        station: Keep only this station, or these.
        config: MnDOT's metro_config.xml, for stations' lanes and field lengths.
        date_order: "dmy" or "mdy", where the dates don't show it.
        decimal: "point" or "comma", where the numbers don't show it.
        encoding: The encoding of a text that is not UTF-8 and has no byte-order mark.
        sheet: The sheet of a workbook.

    Raises:
        InputError: The source can't be read, is ambiguous, or has no usable row.
    """
    options = {name: value for name, value in locals().items() if name != "source"}
    observations, questions = survey(source, **options)
    if questions:
        raise InputError(" ".join(needs(observations, questions)))
    observations.require_rows()
    return observations


def survey(source: Source, **options: Any) -> tuple[Observations, list[str]]:
    """`read`, but with what the user must still say returned instead of raised.

    While there are questions, the count of rows is right but their values may not be.
    """
    samples, names = _gather(source, Options(**options), every_row=False, default_length=None)
    if not samples.trusted and samples.may_repeat:
        faults.mark_duplicates(samples.table)
    faults.mark_unusable(samples)
    return _observations(samples, names), list(dict.fromkeys(samples.questions))


def needs(observations: Observations, questions: Sequence[str]) -> list[str]:
    """Everything that stands between a survey and a fit, so that it can be mended in one go."""
    try:
        observations.require_diagram()
    except InputError as error:
        return [*questions, str(error)]
    return list(questions)


def read_every_row(
    source: Source, *, default_field_length: float | None = None, **options: Any
) -> Observations:
    """Read for prediction: a row for each row of the input, with NaN for what can't be used.

    Density alone, or occupancy alone, is enough. `default_field_length` turns occupancy into
    density where the source and the options, which are those of `read`, give no other way.
    """
    samples, names = _gather(
        source, Options(**options), every_row=True, default_length=default_field_length
    )
    table = samples.table
    if samples.questions:
        raise InputError(" ".join(dict.fromkeys(samples.questions)))
    if DENSITY not in table:
        name = ", ".join(names[:3]) or "The table"
        raise InputError(
            f"{name} has occupancy, but no field length to turn it into density. Give "
            "--field-length METRES (a vehicle plus the loop, usually 6 to 8)."
            if OCCUPANCY in table
            else f"{name} has no density or occupancy, nor both flow and speed. If it has such a "
            "column, name it with --columns."
        )
    table[DENSITY] = table[DENSITY].where(table[DENSITY] <= faults.limits(samples)[DENSITY])
    if faulty := int(((table[FAULT] > 0) | table[DENSITY].isna()).sum()):
        samples.warnings.append(f"{faulty:,} of {len(table):,} rows have an unusable value.")
    table[FAULT] = np.uint8(0)
    return _observations(samples, names)


def _gather(
    source: Source, options: Options, *, every_row: bool, default_length: float | None
) -> tuple[Samples, tuple[str, ...]]:
    is_frame = isinstance(source, pd.DataFrame)
    paths = [] if is_frame else _paths(source)
    reader = Reader(options, every_row)
    parts: Iterable[tuple[str, Samples]] = reader.read_files(paths)
    if is_frame:
        parts = [("The table", reader.read_grid(frame_grid("The table", "DataFrame", source)))]
    prepared, rows = [], 0
    for name, part in parts:
        prepared.append((name, _prepare(part, options, every_row)))
        rows += len(part.table)
        check_rows("The input", rows)
    if not prepared:
        raise InputError(
            f"No detector of {', '.join(options.stations)} has data here. Check --station. A "
            "station's name, unlike a detector's, needs --config metro_config.xml."
        )
    samples = merge(prepared)
    if options.stations:
        _keep_stations(samples, options.stations)
    deriving.use_occupancy(samples, options, default_length)
    return samples, tuple(path.name for path in paths)


def _paths(source: Any) -> list[Path]:
    several = isinstance(source, Iterable) and not isinstance(source, str | bytes | Mapping)
    items = list(source) if several else [source]
    if not items or not all(isinstance(item, str | os.PathLike) for item in items):
        raise InputError("Give a path, a list of one or more paths, or a pandas DataFrame.")
    return [Path(item).expanduser() for item in items]


def _prepare(samples: Samples, options: Options, every_row: bool) -> Samples:
    faults.screen(samples)
    if period_s := options.aggregate or samples.usual_aggregate_s:
        pooling.pool_intervals(samples, period_s)
    if not every_row or period_s or SOURCE_ROW in samples.table:
        pooling.pool_lanes(samples)
    deriving.complete_diagram(samples)
    return samples


def _keep_stations(samples: Samples, wanted: Sequence[str]) -> None:
    table = samples.table
    if STATION not in table:
        raise InputError("--station needs a station column. Name it with --columns station=NAME.")
    present = table[STATION].unique().tolist()
    if absent := [name for name in wanted if name not in present]:
        shown = ", ".join(present[:10]) + (", ..." if len(present) > 10 else "")
        raise InputError(f"There is no station {absent[0]}. Give --station one of: {shown}")
    samples.table = table[table[STATION].isin(wanted)].reset_index(drop=True)


def _observations(samples: Samples, names: tuple[str, ...]) -> Observations:
    table = samples.table
    codes = table[FAULT].to_numpy()
    reasons = {fault.code: fault.value for fault in Fault}
    counts = np.bincount(codes)
    by_station: dict[str, dict[str, int]] = {}
    if STATION in table:
        by_station = {name: {} for name in table[STATION].unique().tolist()}
        faulty = table.loc[codes > 0, [STATION, FAULT]]
        for (name, code), count in faulty.groupby([STATION, FAULT]).size().items():
            by_station[name][reasons[code]] = int(count)
    usable = table[[column for column in COLUMNS if column in table]]
    if codes.any():
        good = codes == 0
        usable = pd.DataFrame({name: usable[name].array[good] for name in usable}, copy=False)
    if STATION in usable:
        usable[STATION] = spelled_out(usable[STATION])
    doubts = [] if samples.questions else implausible(usable)
    return Observations(
        usable,
        share_of=samples.share_of,
        dropped={reasons[c]: int(counts[c]) for c in np.argsort(-counts) if c and counts[c]},
        notes=tuple(dict.fromkeys(samples.notes)),
        warnings=tuple(dict.fromkeys([*samples.warnings, *doubts])),
        sources=names,
        format=samples.format,
        interval_s=float(samples.interval_s) if samples.interval_s else None,
        dropped_by_station=by_station,
        stations=_stations(table, list(by_station) or ["all"]),
        units=samples.units,
    )


def _stations(table: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    """Each station's position, if it has just one, and its usual number of lanes."""
    stations = pd.DataFrame(np.nan, pd.Index(names, name=STATION), [POSITION, LANES])
    if POSITION in table or LANES in table:
        groups = table.groupby(group_codes(table, STATION))
        if POSITION in table:
            low, high = groups[POSITION].min(), groups[POSITION].max()
            stations[POSITION] = low.where((low == high) & np.isfinite(low)).to_numpy()
        if LANES in table:
            stations[LANES] = groups[LANES].quantile(0.5, interpolation="higher").to_numpy()
    return stations
