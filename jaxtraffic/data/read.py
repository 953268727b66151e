"""Reading detector data, in any format that we know, into `Observations`.

This is the top of the path: `_read_samples` calls each stage in order, and `to_observations` keeps
the usable rows and counts the others. `read`, `survey` (for `inspect`) and `read_every_row` (for
`predict`) differ only in what they do with questions and with faulty rows.
"""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from jaxtraffic.data.cells.files import check_rows
from jaxtraffic.data.cells.grid import frame_grid
from jaxtraffic.data.cleaning import faults, occupancy, pooling
from jaxtraffic.data.cleaning.merging import join_quantities, merge, settle_interval
from jaxtraffic.data.cleaning.plausibility import plausibility_warnings
from jaxtraffic.data.cleaning.pooling import pool_classes, pool_lanes
from jaxtraffic.data.formats import FileReader
from jaxtraffic.data.observations import Observations, with_facts_of
from jaxtraffic.data.options import Columns, Labels, ReadOptions
from jaxtraffic.data.quantities.parsing import spelled_out
from jaxtraffic.data.samples import (
    COLUMNS,
    CORRIDOR,
    DENSITY,
    FAULT,
    KEPT,
    KIND,
    LANES,
    OCCUPANCY,
    POSITION,
    SHARE,
    SOURCE_ROW,
    STATION,
    TIME,
    Fault,
    Samples,
    group_codes,
    kept_columns,
    not_observations,
)
from jaxtraffic.errors import InputError, InputWarning

FilePath = str | os.PathLike[str]
Source: TypeAlias = FilePath | pd.DataFrame | Sequence[FilePath]


def read(
    source: Source,
    *,
    lanes: int | None = None,
    columns: Columns | None = None,
    units: str | Mapping[str, str] | None = None,
    interval: float | None = None,
    aggregate: float | None = None,
    field_length: float | None = None,
    free_speed: float | None = None,
    station: Labels | None = None,
    config: FilePath | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    truck_classes: Labels | None = None,
) -> Observations:
    """Read a file, several files or a DataFrame, and keep the usable rows, per lane.

    Each option is the command's flag of the same name.

    Args:
        source: A path, a sequence of paths or a DataFrame.
        lanes: The number of lanes that flows and densities are the total of.
        columns: A name for each column in order, as in `["flow_veh_h", "_", "speed_mph"]`, or
            names for some, as in `{"speed_mph": "Spd"}`. Columns that add up take a list, as in
            `{"trucks": ["Rigid", "Artic"]}`.
        units: "metric" or "us" for columns that name no unit, or such as `{"speed": "mph"}`.
        interval: The seconds that one row covers, where the times don't show it.
        aggregate: Average over this many seconds. MnDOT's 30 s bins default to 300, and
            single vehicles to 60.
        field_length: Metres of a vehicle plus the loop, to turn occupancy into density.
        free_speed: The speed of light traffic in km/h, to derive each station's field length.
        station: Keep only this station, or these.
        config: MnDOT's metro_config.xml, for stations' lanes and field lengths.
        date_order: "dmy" or "mdy", where the dates don't show it.
        decimal: "point" or "comma", where the numbers don't show it.
        encoding: The encoding of a text that is not UTF-8 and has no byte-order mark.
        sheet: The sheet of a workbook.
        truck_classes: The classes that are trucks, where rows are for a class or a vehicle and
            the classes' names don't say.

    Raises:
        InputError: The source can't be read, is ambiguous, or has no usable row.

    Example:
        >>> import pandas as pd
        >>> counts = pd.DataFrame({"volume": [300, 450], "speed_km_h": [100, 90]})
        >>> jt.read(counts, lanes=3, interval=300).table["density_veh_km"].tolist()
        [12.0, 20.0]
    """
    options = {name: value for name, value in locals().items() if name != "source"}
    observations, questions = survey(source, **options)
    if questions:
        raise InputError(" ".join(needs(observations, questions)))
    observations.require_rows()
    return with_facts_of(source, observations) if isinstance(source, pd.DataFrame) else observations


def survey(source: Source, **options: Any) -> tuple[Observations, list[str]]:
    """`read`, but with what the user must still say returned instead of raised.

    While there are questions, the count of rows is right but their values may not be.
    """
    samples, names = _read_samples(
        source, ReadOptions(**options), every_row=False, default_length=None
    )
    faults.mark_unusable(samples)
    return to_observations(samples, names), list(dict.fromkeys(samples.questions))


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
    samples, names = _read_samples(
        source, ReadOptions(**options), every_row=True, default_length=default_field_length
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
    return to_observations(samples, names)


def _read_samples(
    source: Source, options: ReadOptions, *, every_row: bool, default_length: float | None
) -> tuple[Samples, tuple[str, ...]]:
    """Run every stage on the source. Return its samples, and the names of its files."""
    is_frame = isinstance(source, pd.DataFrame)
    paths = [] if is_frame else _paths(source)
    reader = FileReader(options, every_row)
    parts: Iterable[tuple[str, Samples]] = reader.read_files(paths)
    if is_frame:
        parts = [("The table", reader.read_grid(frame_grid("The table", "DataFrame", source)))]
    prepared, tables, rows = [], [], 0
    for name, part in parts:
        _set_aside(part, every_row)
        pool_classes(part)
        if part.usual_aggregate_s:  # MnDOT's bins would fill the memory if they all waited.
            prepared.append((name, _prepare(part, options, every_row)))
        else:
            tables.append((name, part))
        rows += len(part.table)
        check_rows("The input", rows)
    tables = join_quantities(tables, lambda part: _pool(part, options, lanes=True))
    prepared += [(name, _prepare(part, options, every_row)) for name, part in tables]
    if not prepared:
        raise InputError(
            f"No detector of {', '.join(options.stations)} has data here. Check --station. A "
            "station's name, unlike a detector's, needs --config metro_config.xml."
        )
    samples = merge(prepared)
    if not every_row and (len(paths) > 1 or len(prepared) > 1 or samples.fixed_units):
        faults.mark_overlap(samples)
    if options.stations:
        _keep_stations(samples, options.stations)
    settle_interval(samples)
    occupancy.use_occupancy(samples, options, default_length)
    return samples, tuple(path.name for path in paths)


def _paths(source: Any) -> list[Path]:
    several = isinstance(source, Iterable) and not isinstance(source, str | bytes | Mapping)
    items = list(source) if several else [source]
    if not items or not all(isinstance(item, str | os.PathLike) for item in items):
        raise InputError("Give a path, a list of one or more paths, or a pandas DataFrame.")
    return [Path(item).expanduser() for item in items]


def _set_aside(samples: Samples, every_row: bool) -> None:
    """Take out the rows that must not be pooled with the others. They return to be counted."""
    table = samples.table
    aside = not_observations(table)
    if samples.single_vehicles:
        # A vehicle with an unreadable speed has passed all the same.
        table[FAULT] = table[FAULT].mask(table[FAULT] == Fault.BAD_NUMBER.code, np.uint8(0))
        aside = (table[FAULT] > 0).to_numpy() & (table[FAULT] != Fault.GAPS.code).to_numpy()
    if every_row and KIND not in table:
        table[FAULT] = table[FAULT].mask(table[FAULT] == Fault.DUPLICATE.code, np.uint8(0))
    elif aside.any() and not aside.all():
        rows = table[aside].drop_duplicates(SOURCE_ROW) if SOURCE_ROW in table else table[aside]
        if not every_row:
            samples.set_aside.append(rows[[name for name in (STATION, FAULT) if name in rows]])
        samples.table, samples.timeline = table[~aside].reset_index(drop=True), None


def _pool(samples: Samples, options: ReadOptions, *, lanes: bool) -> None:
    """Mark faults, then average over `--aggregate` and, with `lanes`, over a station's lanes."""
    occupancy.check_scale(samples, unit_given="occupancy" in options.unit_of)
    faults.mark_faults(samples)
    if period_s := options.aggregate or samples.usual_aggregate_s:
        pooling.pool_intervals(samples, period_s)
    if lanes or period_s or SOURCE_ROW in samples.table:
        pool_lanes(samples)


def _prepare(samples: Samples, options: ReadOptions, every_row: bool) -> Samples:
    """Bring one file's samples to their final rows, with flow, density and speed."""
    _pool(samples, options, lanes=not every_row)
    if not every_row:
        faults.ask_for_longer_intervals(samples)
    occupancy.complete_diagram(samples)
    table = samples.table
    if samples.set_aside:
        samples.table = pd.concat([table, *samples.set_aside], ignore_index=True)[table.columns]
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


def to_observations(samples: Samples, names: tuple[str, ...]) -> Observations:
    """Keep the rows with no fault, and count the others by reason and by station."""
    table = samples.table
    codes = table[FAULT].to_numpy()
    reasons = {fault.code: fault.value for fault in Fault}
    counts = np.bincount(codes)
    by_station: dict[str, dict[str, int]] = {}
    if STATION in table:
        by_station = {name: {} for name in table[STATION].unique().tolist()}
        faulty = table.loc[codes > 0, [STATION, FAULT]]
        for (name, code), count in faulty.groupby([STATION, FAULT], observed=True).size().items():
            by_station[name][reasons[code]] = int(count)
    columns = [column for column in COLUMNS if column in table]
    if SHARE in table and not samples.trusted and table[SHARE].isna().all():
        columns.remove(SHARE)
    columns += [name for name in kept_columns(table) if name[1:] not in columns]
    usable = pd.DataFrame({name.removeprefix(KEPT): table[name] for name in columns}, copy=False)
    if codes.any():
        good = codes == 0
        usable = pd.DataFrame({name: usable[name].array[good] for name in usable}, copy=False)
    doubts = [] if samples.questions else plausibility_warnings(usable, samples)
    if STATION in usable:
        usable[STATION] = spelled_out(usable[STATION])
    stations = _stations(table, list(by_station) or ["all"])
    for name, dropped in list(by_station.items()):
        only_summaries = set(dropped) == {Fault.SUMMARY.value}
        if only_summaries and not (usable[STATION] == name).any():  # "Total" is no station.
            del by_station[name]
            stations = stations.drop(name)
    if (corridors := stations.index.map(samples.corridors)).nunique() > 1:
        stations[CORRIDOR] = corridors
    return Observations(
        usable,
        share_of=samples.share_of,
        dropped={reasons[c]: int(counts[c]) for c in np.argsort(-counts) if c and counts[c]},
        notes=tuple(dict.fromkeys(samples.notes)),
        warnings=tuple(map(InputWarning, dict.fromkeys([*samples.warnings, *doubts]))),
        sources=names,
        format=samples.format,
        interval_s=float(samples.interval_s) if samples.interval_s else None,
        dropped_by_station=by_station,
        stations=stations,
        units=samples.units,
        roles=samples.roles,
        empty_rows=table.loc[
            codes == Fault.EMPTY_ROAD.code, table.columns.intersection([TIME, STATION])
        ],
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
