"""From a table's cells to samples: numbers, times, units and lanes."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from jaxtraffic.data.cells.layout import Grid
from jaxtraffic.data.headers import MEASUREMENTS, OWN_COLUMNS, Meaning
from jaxtraffic.data.options import MAX_LANES, Options
from jaxtraffic.data.quantities import parsing, times
from jaxtraffic.data.quantities.columns import assign_columns, label
from jaxtraffic.data.quantities.lanes import divide_by_lanes, stack_lanes
from jaxtraffic.data.quantities.scaling import Values, to_our_units
from jaxtraffic.data.samples import (
    LANE,
    LANES,
    POSITION,
    SHARE,
    STATION,
    TIME,
    Fault,
    Samples,
    mark,
)
from jaxtraffic.data.units import factor
from jaxtraffic.errors import InputError

_NUMERIC = (
    *(*OWN_COLUMNS, "trucks", "lanes", "station_lanes", "position"),
    *("lane_points", "observed", "short", "long", "end"),
)
_SUMMARY = r"(?i)(?:grand |sub)?(?:totals?|sum|average|avg|mean|median|min|max)\b[ :]*(?:\(.*)?"


@dataclass(frozen=True)
class Dialect:
    """What an agency's tables leave unsaid."""

    format: str | None = None
    meanings: dict[int, Meaning] | None = None
    units: dict[str, str] = field(default_factory=dict)
    date_order: str | None = None
    interval_s: float | None = None
    station: str | None = None
    totals: bool = False  # a flow that names no lane is the sum of the lanes
    # Runs before the units are converted, and may change either argument.
    adjust: Callable[[Samples, Values], None] | None = None


def read_table(grid: Grid, dialect: Dialect, options: Options, *, every_row: bool) -> Samples:
    meanings = assign_columns(grid, options.column_names, dialect.meanings)
    body = _data_rows(grid, meanings, every_row)
    if body.empty:
        raise InputError(f"{grid.name} has a header but no rows. Check the export.")
    place = {found.role: i for i, found in meanings.items()}
    own = not options.column_names and all(
        found.own for found in meanings.values() if found.role in MEASUREMENTS
    )
    samples = Samples(
        pd.DataFrame(index=body.index),
        dialect.format or ("jaxtraffic CSV" if own and grid.kind == "CSV" else grid.kind),
        trusted=own and dialect.format is None,
        warnings=list(grid.warnings),
    )
    table = samples.table
    _mark_odd_rows(table, grid, body, meanings)
    if "station" in place:
        table[STATION] = parsing.coded_names(body[place["station"]])
    elif dialect.station:
        table[STATION] = dialect.station
    if "direction" in place:
        _split_by_direction(table, parsing.names(body[place["direction"]]))
    if "lane" in place:
        table[LANE] = parsing.names(body[place["lane"]])
    if "lane_type" in place:
        kind = parsing.text(body[place["lane_type"]]).str.upper()
        mark(table, kind.isin(["OR", "FR", "FF", "CD", "CH"]), Fault.NOT_MAINLINE)
    step = _read_times(samples, grid, body, meanings, dialect, options)
    samples.interval_s = options.interval or dialect.interval_s or step
    values = _read_values(samples, grid, body, meanings, options)
    if dialect.adjust:
        dialect.adjust(samples, values)
    to_our_units(grid.name, samples, values, options, dialect.units)
    _describe_stations(samples.table, values, options.lanes)
    stack_lanes(samples, values)
    if "truck_share_of" in place and SHARE in samples.table:
        _read_share_kind(samples, grid.name, body[place["truck_share_of"]])
    divide_by_lanes(grid.name, samples, values, options.lanes, totals=dialect.totals)
    return samples


def _data_rows(grid: Grid, meanings: dict[int, Meaning], every_row: bool) -> pd.DataFrame:
    """The body without repeats of the header, and without empty rows unless each must be kept."""
    body = grid.body
    probe = next(i for i, found in meanings.items() if found.role in MEASUREMENTS)
    if grid.kind in ("DataFrame", "Parquet"):
        return body
    first = body[probe] if body[probe].dtype.kind == "f" else parsing.text(body[probe])
    skip = np.zeros(len(body), bool)
    if first.hasnans:
        suspects = body[first.isna()]
        skip[suspects.index] = np.all([parsing.text(suspects[i]).isna() for i in body], axis=0)
    if every_row:
        # Only the padding after the last row goes. A lone column has no other way to say "missing".
        skip = np.logical_and.accumulate(skip[::-1])[::-1] & (len(grid.header) != 1)
    if first.dtype == "str" and probe < len(grid.header):
        skip |= (first == grid.header[probe]).to_numpy()
    return body[~skip].reset_index(drop=True) if skip.any() else body


def _mark_odd_rows(
    table: pd.DataFrame, grid: Grid, body: pd.DataFrame, meanings: dict[int, Meaning]
) -> None:
    for extra in body.columns[len(grid.header) or grid.width :]:
        mark(table, parsing.text(body[extra]).notna(), Fault.MALFORMED)
    if grid.delimiter == " ":  # With no mark for an empty cell, a short row has shifted.
        mark(table, body[(len(grid.header) or grid.width) - 1].isna(), Fault.MALFORMED)
    if body[0].dtype == "str":
        labels = body[0].tail(20).drop_duplicates(keep=False).str.strip()
        summary = np.zeros(len(body), bool)
        summary[labels.index[labels.str.fullmatch(_SUMMARY)]] = True
        for i, found in meanings.items():
            if found.role == "time" and i > 0:  # A row with a time is of a station named so.
                summary &= body[i].isna().to_numpy()
        mark(table, summary, Fault.SUMMARY)


def _split_by_direction(table: pd.DataFrame, direction: pd.Series) -> None:
    """The two sides of a road are two stations."""
    if STATION not in table:
        if direction.nunique() > 1:
            table[STATION] = direction
    elif direction.groupby(table[STATION]).nunique().max() > 1:
        table[STATION] = table[STATION].astype("str") + " " + direction


def _read_times(
    samples: Samples,
    grid: Grid,
    body: pd.DataFrame,
    meanings: dict[int, Meaning],
    dialect: Dialect,
    options: Options,
) -> float | None:
    """Add the time column, and return the step between rows if it can be told."""
    place = {found.role: i for i, found in meanings.items() if found.role in ("date", "time")}
    parsed = {
        role: times.parse_times(
            grid.name, body[i], order=options.date_order, usual=dialect.date_order
        )
        for role, i in place.items()
    }
    role = "time" if "time" in place else "date"
    if role not in place or body[place[role]].isna().all():
        return None
    column, time, table = body[place[role]], parsed[role], samples.table
    unread = time.isna() & column.notna()
    if unread.any():
        unread &= parsing.without_markers(parsing.text(column)).notna()
    if unread.sum() > time.count():
        table[TIME] = parsing.names(column)
        samples.notes.append(f"Times such as {table[TIME][unread].iloc[0]!r} were kept as text.")
        return None
    unit = meanings[place[role]].seconds
    is_count = time.dtype.kind == "f" and not parsing.text(column.head(50)).str.contains(":").any()
    if is_count and unit:
        time, is_count = time * unit, False
    if len(parsed) == 2 and not is_count and 2 * parsed["date"].count() > time.count():
        time = times.join_date_and_clock(parsed["date"], time)
        unread |= time.isna() & parsed["time"].notna() & body[place["date"]].notna()
    table[TIME] = time
    mark(table, unread, Fault.BAD_TIME)
    if is_count and not samples.trusted:  # Only our own CSV says that a plain number is seconds.
        table[TIME] = parsing.names(column)
        return None
    return times.usual_step(table)


def _read_values(
    samples: Samples, grid: Grid, body: pd.DataFrame, meanings: dict[int, Meaning], options: Options
) -> Values:
    numeric = {i: body[i] for i, found in meanings.items() if found.role in _NUMERIC}
    parsed = parsing.parse_numbers(
        grid.name, numeric, decimal=options.decimal, delimiter=grid.delimiter
    )
    values = Values()
    for i, numbers in parsed.items():
        if numbers.unreadable.any():
            row = int(numbers.unreadable.argmax())
            mark(samples.table, numbers.unreadable, Fault.BAD_NUMBER)
            samples.warnings.append(
                f"In {grid.name}, {label(grid, i)} has text that is not a number, such as "
                f"{str(body[i].iloc[row])[:40]!r} in data row {row + 1}."
            )
        values.add(meanings[i], label(grid, i), numbers.values, suffix=numbers.unit)
    samples.notes += [f"The {role} column is empty." for role in values.drop_empty()]
    return values


def _describe_stations(table: pd.DataFrame, values: Values, lanes: int | None) -> None:
    for column in values.of("position"):
        if column.meaning.unit:
            table[POSITION] = column.numbers * factor("position", column.meaning.unit)
    if counts := values.of("station_lanes") or values.of("lanes"):
        count = counts[0].numbers
        table[LANES] = np.where((count >= 1) & (count <= MAX_LANES), count, lanes or np.nan)
    elif lanes and lanes > 1:  # --lanes 1 only says that the values are per lane.
        table[LANES] = float(lanes)


def _read_share_kind(samples: Samples, name: str, column: pd.Series) -> None:
    kinds = set(parsing.text(pd.Series(column.unique())).dropna().str.lower())
    if kinds not in (set(), {"road"}, {"flow"}):
        raise InputError(f"{name}: truck_share_of must be road on every row, or flow on every row.")
    samples.share_of = "flow" if "flow" in kinds else "road"
