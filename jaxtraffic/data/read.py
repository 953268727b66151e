"""Reading detector data, in any format that we know, into `Observations`.

This is the top of the path: `_read_samples` calls each stage in order, and `to_observations` keeps
the usable rows and counts the others. `read`, `survey` (for `inspect`) and `read_every_row` (for
`predict`) differ only in what they do with questions and with faulty rows.
"""

import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from jaxtraffic.data.cells.files import check_rows
from jaxtraffic.data.cells.grid import frame_grid
from jaxtraffic.data.cleaning import faults, merging, occupancy, pooling, suspects
from jaxtraffic.data.formats import FileReader
from jaxtraffic.data.observations import Observations, to_observations, with_facts_of
from jaxtraffic.data.options import ReadOptions, with_options
from jaxtraffic.data.quantities.parsing import listing
from jaxtraffic.data.samples import Fault, Samples, not_observations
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
    samples, names = _read_samples(source, ReadOptions(**options))
    faults.mark_unusable(samples)
    suspects.check_values(samples)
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
    chosen.every_row = True
    samples, names = _read_samples(source, chosen, default_field_length)
    table, name = samples.table, ", ".join(names[:3]) or "The table"
    if "flow" in table:  # Without one, the densities may be any that the user wonders about.
        suspects.check_values(samples)
    if samples.questions:
        raise InputError(list(dict.fromkeys(samples.questions)))
    if "density" not in table and "occupancy" in table:
        raise InputError(f"{name} has occupancy, but no field length.", occupancy.FIELD_ANSWERS[0])
    if "density" not in table:
        said = f"{name} has no density or occupancy, nor both flow and speed."
        raise InputError(said, ("columns", "density_veh_km=NAME", "or the like, if it has one"))
    unusable = table["density"] > faults.limits(samples)["density"]
    table["density"] = table["density"].mask(unusable | (table["fault"] == Fault.SUSPECT.code))
    if faulty := int(((table["fault"] > 0) | table["density"].isna()).sum()):
        samples.note(f"{faulty:,} of {len(table):,} rows have an unusable value.", kind="unusable")
    table["fault"] = np.uint8(0)
    return to_observations(samples, names)


def _read_samples(
    source: Source, options: ReadOptions, field_length: float | None = None
) -> tuple[Samples, tuple[str, ...]]:
    """Run every stage on the source. Return its samples, and the names of its files."""
    reader, paths = FileReader(options), []
    if isinstance(source, pd.DataFrame):
        parts = iter([reader.read_grid(frame_grid("The table", "DataFrame", source))])
    else:
        parts = reader.read_files(paths := _paths(source))
    prepared, tables, rows = [], [], 0
    for part in parts:
        _set_aside(part)
        pooling.pool_classes(part)
        if part.usual_aggregate_s:  # MnDOT's bins would fill the memory if they all waited.
            prepared.append(_prepare(part))
        else:
            tables.append(part)
        rows += len(part.table)
        check_rows("The input", rows)
    tables = merging.join_quantities(tables, lambda part: _pool(part, lanes=True))
    if len(prepared) + len(tables) > 1:
        merging.name_after_files(tables)
    prepared += map(_prepare, tables)
    if not prepared:
        said = f"No detector of {', '.join(options.stations)} has data here."
        raise InputError(said, ("station", "ID"), ("config", "FILE", "to use stations' names"))
    samples = merging.merge(prepared)
    if options.stations:
        _keep_stations(samples, options.stations)
    merging.settle_interval(samples)
    occupancy.use_occupancy(samples, field_length)
    return samples, tuple(path.name for path in paths)


def _paths(source: Any) -> list[Path]:
    several = isinstance(source, Iterable) and not isinstance(source, str | bytes | Mapping)
    items = list(source) if several else [source]
    if not items or not all(isinstance(item, str | os.PathLike) for item in items):
        raise InputError("Give a path, a list of one or more paths, or a pandas DataFrame.")
    return [Path(item).expanduser() for item in items]


def _set_aside(samples: Samples) -> None:
    """Take out the rows that must not be pooled with the others. They return to be counted."""
    table, codes = samples.table, samples.table["fault"]
    aside = not_observations(table)
    if "kind" in table and "class" not in table:  # A faulty vehicle doesn't cost its interval.
        aside = (codes > 0) & (codes != Fault.GAPS.code)
    if samples.options.every_row and "kind" not in table:
        table["fault"] = codes.mask(codes == Fault.DUPLICATE.code, np.uint8(0))
    elif aside.any() and not aside.all():
        rows = table[aside].drop_duplicates("source_row") if "source_row" in table else table[aside]
        if not samples.options.every_row:
            samples.set_aside.append(rows.filter(["station", "fault"]))
        samples.table, samples.timeline = table[~aside].reset_index(drop=True), None


def _pool(samples: Samples, *, lanes: bool) -> None:
    """Mark faults, then average over `aggregate` and, with `lanes`, over a station's lanes."""
    occupancy.check_scale(samples)
    occupancy.find_single_loops(samples)
    suspects.check_speed_piles(samples)
    faults.mark_faults(samples)
    occupancy.mark_contradictions(samples)
    if period_s := samples.options.aggregate or samples.usual_aggregate_s:
        pooling.pool_intervals(samples, period_s)
    if lanes or period_s or "source_row" in samples.table:
        pooling.pool_lanes(samples)


def _prepare(samples: Samples) -> Samples:
    """Bring one file's samples to their final rows, with flow, density and speed."""
    _pool(samples, lanes=not samples.options.every_row)
    if not samples.options.every_row:
        faults.ask_for_longer_intervals(samples)
    occupancy.complete_diagram(samples)
    table = samples.table
    if samples.set_aside:
        samples.table = pd.concat([table, *samples.set_aside], ignore_index=True)[table.columns]
    return samples


def _keep_stations(samples: Samples, wanted: Sequence[str]) -> None:
    table = samples.table
    if "station" not in table:
        raise InputError(f"{flag('station')} needs a station column.", ("columns", "station=NAME"))
    present = table["station"].unique().tolist()
    if absent := [name for name in wanted if name not in present]:
        raise InputError(f"There is no station {absent[0]}. Choose one of: {listing(present)}")
    samples.table = table[table["station"].isin(wanted)].reset_index(drop=True)
