"""Reading detector data, in any format that we know, into `Observations`.

This is the top of the path: `_read_samples` calls each stage in order, and `to_observations` keeps
the usable rows and counts the others. `read`, `survey` (for `inspect`) and `read_every_row` (for
`predict`) differ only in what they do with questions and with faulty rows.
"""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from jaxtraffic.data.cells.files import check_rows
from jaxtraffic.data.cells.grid import frame_grid
from jaxtraffic.data.cleaning import faults, occupancy, pooling
from jaxtraffic.data.cleaning.merging import join_quantities, merge, settle_interval
from jaxtraffic.data.cleaning.plausibility import check_plausible
from jaxtraffic.data.formats import FileReader
from jaxtraffic.data.observations import Observations, with_facts_of
from jaxtraffic.data.options import ReadOptions, with_options
from jaxtraffic.data.quantities.parsing import listing, spelled_out
from jaxtraffic.data.samples import (
    COLUMNS,
    CORRIDOR,
    DENSITY,
    DOUBT,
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
    concerning,
    group_codes,
    kept_columns,
    not_observations,
)
from jaxtraffic.errors import InputError, Remark, flag

FilePath = str | os.PathLike[str]
Source: TypeAlias = FilePath | pd.DataFrame | Sequence[FilePath]


@with_options
def read(source: Source, **options: Any) -> Observations:
    """Read a file, several files or a DataFrame, and keep the usable rows, per lane.

    Each option is the command's flag of the same name. A list may also be a sequence, and a list of
    pairs a dictionary, as in `columns={"speed_mph": "Spd", "trucks": ["Rigid", "Artic"]}`.

    Args:
        source: A path, a sequence of paths or a DataFrame.
        {options}

    Raises:
        InputError: The source can't be read, leaves a question open, or has no usable row.

    Example:
        >>> import pandas as pd
        >>> counts = pd.DataFrame({"volume": [300, 450], "speed_km_h": [100, 90]})
        >>> jt.read(counts, lanes=3, interval=300).table["density_veh_km"].tolist()
        [12.0, 20.0]
    """
    observations, questions = survey(source, **options)
    if questions:
        raise InputError(needs(observations, questions))
    observations.require_rows()
    return with_facts_of(source, observations) if isinstance(source, pd.DataFrame) else observations


def survey(source: Source, **options: Any) -> tuple[Observations, list[Remark]]:
    """`read`, but with what the user must still say returned instead of raised.

    While there are questions, the values may not be right.
    """
    samples, names = _read_samples(source, ReadOptions(**options), every_row=False)
    faults.mark_unusable(samples)
    return to_observations(samples, names), list(dict.fromkeys(samples.questions))


def needs(observations: Observations, questions: Sequence[Remark]) -> list[Remark]:
    """Everything that stands between a survey and a fit, so that it can be mended in one go."""
    try:
        observations.require_diagram()
    except InputError as error:
        return [*questions, *error.questions]
    return list(questions)


def read_every_row(
    source: Source, *, default_field_length: float | None = None, **options: Any
) -> Observations:
    """Read for prediction: a row for each row of the input, with NaN for what can't be used.

    Density alone, or occupancy alone, is enough. `default_field_length` turns occupancy into
    density where the source and the options, which are those of `read`, give no other way.
    """
    chosen = ReadOptions(**options)
    samples, names = _read_samples(source, chosen, every_row=True, length=default_field_length)
    table, name = samples.table, ", ".join(names[:3]) or "The table"
    if questions := [each for each in dict.fromkeys(samples.questions) if each.kind != DOUBT]:
        raise InputError(questions)
    if DENSITY not in table and OCCUPANCY in table:
        raise InputError(f"{name} has occupancy, but no field length.", occupancy.FIELD_ANSWERS[0])
    if DENSITY not in table:
        said = f"{name} has no density or occupancy, nor both flow and speed."
        raise InputError(said, ("columns", "density_veh_km=NAME", "or the like, if it has one"))
    table[DENSITY] = table[DENSITY].where(table[DENSITY] <= faults.limits(samples)[DENSITY])
    if faulty := int(((table[FAULT] > 0) | table[DENSITY].isna()).sum()):
        samples.warn(f"{faulty:,} of {len(table):,} rows have an unusable value.")
    table[FAULT] = np.uint8(0)
    observations = to_observations(samples, names)
    # Any density may be predicted for, so a doubt about the units doesn't stop it.
    return replace(observations, warnings=(*observations.warnings, *samples.questions))


def _read_samples(
    source: Source, options: ReadOptions, *, every_row: bool, length: float | None = None
) -> tuple[Samples, tuple[str, ...]]:
    """Run every stage on the source. Return its samples, and the names of its files."""
    reader, paths = FileReader(options, every_row), []
    if isinstance(source, pd.DataFrame):
        parts = iter([reader.read_grid(frame_grid("The table", "DataFrame", source))])
    else:
        parts = reader.read_files(paths := _paths(source))
    prepared, tables, rows = [], [], 0
    for part in parts:
        _set_aside(part, every_row)
        pooling.pool_classes(part)
        if part.usual_aggregate_s:  # MnDOT's bins would fill the memory if they all waited.
            prepared.append(_prepare(part, options, every_row))
        else:
            tables.append(part)
        rows += len(part.table)
        check_rows("The input", rows)
    tables = join_quantities(tables, lambda part: _pool(part, options, lanes=True))
    prepared += [_prepare(part, options, every_row) for part in tables]
    if not prepared:
        said = f"No detector of {', '.join(options.stations)} has data here."
        raise InputError(said, ("station", "ID"), ("config", "FILE", "to use stations' names"))
    samples = merge(prepared)
    if not every_row and len(prepared) > 1:
        faults.mark_overlap(samples)
    if options.stations:
        _keep_stations(samples, options.stations)
    settle_interval(samples)
    occupancy.use_occupancy(samples, options, length)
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
    """Mark faults, then average over `aggregate` and, with `lanes`, over a station's lanes."""
    occupancy.check_scale(samples, unit_given="occupancy" in options.unit_of)
    faults.mark_faults(samples)
    if period_s := options.aggregate or samples.usual_aggregate_s:
        pooling.pool_intervals(samples, period_s)
    if lanes or period_s or SOURCE_ROW in samples.table:
        pooling.pool_lanes(samples)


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
        raise InputError(f"{flag('station')} needs a station column.", ("columns", "station=NAME"))
    present = table[STATION].unique().tolist()
    if absent := [name for name in wanted if name not in present]:
        raise InputError(f"There is no station {absent[0]}. Choose one of: {listing(present)}")
    samples.table = table[table[STATION].isin(wanted)].reset_index(drop=True)
    samples.warnings = [*concerning(wanted, samples.warnings)]
    samples.questions = [*concerning(wanted, samples.questions)]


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
    if not samples.questions:
        check_plausible(usable, samples)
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
        notes=tuple(
            x if isinstance(x, Remark) else Remark(x) for x in dict.fromkeys(samples.notes)
        ),
        warnings=tuple(dict.fromkeys(samples.warnings)),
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
