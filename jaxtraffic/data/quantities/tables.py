"""From a table's cells to `Samples`: the steps of the second stage, in order.

`read_table` is the whole story, and the other modules of this folder are its steps.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from jaxtraffic.data import units
from jaxtraffic.data.cells.grid import CellGrid
from jaxtraffic.data.headers import MEASUREMENTS, OWN_COLUMNS, Meaning, meaning
from jaxtraffic.data.options import ReadOptions
from jaxtraffic.data.quantities import (
    classes,
    clock,
    intervals,
    lanes,
    parsing,
    rows,
    unused,
    vehicles,
)
from jaxtraffic.data.quantities.columns import (
    assign_columns,
    label,
    skipped_columns,
    unknown_columns,
    warn_unused,
)
from jaxtraffic.data.quantities.values import Values, convert_units
from jaxtraffic.data.samples import (
    CLASS,
    FAULT,
    KIND,
    LANE,
    STATION,
    TIME,
    Fault,
    Samples,
    group_codes,
    mark,
)
from jaxtraffic.errors import InputError

# A row can do without these, so text in one of their cells costs only that cell.
_OPTIONAL = (
    *("car_speed", "truck_speed", "speed_sd", "car_body", "truck_body", "cars", "station_lanes"),
    *("position", "length", "duration"),
)
_NUMERIC = (*OWN_COLUMNS, *_OPTIONAL, "trucks", "lanes", "lane_points", "observed", "short", "long")


@dataclass(frozen=True)
class Dialect:
    """What an agency's tables leave unsaid."""

    format: str | None = None
    meanings: dict[int, Meaning] | None = None
    units: dict[str, str] = field(default_factory=dict)
    date_order: str | None = None
    interval_s: float | None = None
    day: pd.Timestamp | None = None
    station: str | None = None
    totals: bool = False  # a flow that names no lane is the sum of the lanes
    truck_classes: tuple[str, ...] = ()
    simulated: bool = False
    fixed_units: bool = False
    single_vehicles: bool = False
    notes: tuple[str, ...] = ()
    # Runs before the units are converted, and may change either argument.
    adjust: Callable[[Samples, Values], None] | None = None


def read_table(
    grid: CellGrid, dialect: Dialect, options: ReadOptions, *, every_row: bool
) -> Samples:
    """The grid's rows as samples: per lane, in our units, with their faults marked.

    With `every_row`, empty rows are kept too, since `predict` answers each row of its input.
    """
    meanings = assign_columns(grid, options.column_names, dialect.meanings)
    body = rows.data_rows(grid, meanings, every_row)
    if body.empty:
        raise InputError(f"{grid.name} has a header but no rows. Check the export.")
    cells = {found.role: body[i] for i, found in meanings.items()}
    samples = _empty_samples(grid, body, meanings, dialect, options)
    table = samples.table

    rows.mark_malformed(table, grid, body)
    lanes.read_places(samples, cells, dialect.station)
    when = {m.role: m for m in meanings.values() if m.role in clock.DATE_ROLES + clock.CLOCK_ROLES}
    time_columns = clock.TimeColumns(
        grid.name, {role: cells[role] for role in when}, when, options, dialect.date_order
    )
    clock.read_times(samples, time_columns, dialect.day)
    rows.mark_labelled_summaries(table, body, cells)
    values = _read_values(samples, grid, body, meanings, options)
    rows.mark_flagged(samples, body, meanings, values)
    if not dialect.single_vehicles:
        intervals.snap_to_grid(samples)
    lanes.sort_out_lanes(samples, values)

    if dialect.single_vehicles or vehicles.are_single(table, values, cells):
        vehicles.prepare(grid.name, samples, values, cells, options, dialect.truck_classes)
    else:
        classes.add_up_columns(values)
        rows.explain_shared_times(
            samples, grid, body, meanings, values, has_classes=bool(options.truck_labels)
        )
        stated = _durations(values) if values.of("duration") else clock.stated_lengths(time_columns)
        if dialect.interval_s and not options.interval:
            samples.interval_s = dialect.interval_s
        else:
            counts = _counts(values, dialect, options)
            intervals.set_intervals(samples, options.interval, stated, counts)
        _name_kinds(grid.name, samples, values, options)
        _warn_of_unused(samples, meanings)
    samples.roles = unused.roles_of(grid, meanings)
    if dialect.format is None and not samples.shared_times:  # An agency's columns are all known.
        known = {i for i, found in meanings.items() if found.role != "status"}
        known |= skipped_columns(grid, options.column_names)
        unused.warn_of_unused(samples, grid, {i: body[i] for i in body if i not in known}, values)
    if not dialect.simulated:
        idle = {*clock.DATE_ROLES, "hour", "minute", "slot"} - time_columns.used
        idle |= {"status"} if KIND in table else {"status", "class"}
        used = {i for i, found in meanings.items() if found.role not in idle}
        used |= skipped_columns(grid, options.column_names)
        used |= {i for i, x in enumerate(grid.header) if i not in meanings and meaning(x)}
        unused.keep_columns(samples, grid, body, used)
    if dialect.adjust:
        dialect.adjust(samples, values)

    convert_units(grid.name, samples, values, options, dialect.units)
    classes.settle_share(grid.name, samples, values)
    if "truck_share_of" in cells and values.of("truck_share"):
        _read_share_kind(samples, grid.name, cells["truck_share_of"])
    classes.speed_from_classes(samples, values)
    lanes.describe_stations(samples, values, options.lanes)
    if not values.of(*MEASUREMENTS):
        raise InputError(unknown_columns(grid))
    lanes.stack_lanes(samples, values)
    lanes.divide_by_lanes(grid, samples, values, options.lanes, totals=dialect.totals)
    return samples


def _empty_samples(
    grid: CellGrid,
    body: pd.DataFrame,
    meanings: dict[int, Meaning],
    dialect: Dialect,
    options: ReadOptions,
) -> Samples:
    measurements = [found for found in meanings.values() if found.role in MEASUREMENTS]
    own = bool(measurements) and not options.column_names and all(m.own for m in measurements)
    return Samples(
        pd.DataFrame(index=body.index),
        dialect.format or ("jaxtraffic CSV" if own and grid.kind == "CSV" else grid.kind),
        trusted=dialect.simulated or (own and dialect.format is None),
        simulated=dialect.simulated,
        fixed_units=dialect.fixed_units,
        notes=[*dialect.notes, *grid.notes],
        warnings=list(grid.warnings),
    )


def _read_values(
    samples: Samples,
    grid: CellGrid,
    body: pd.DataFrame,
    meanings: dict[int, Meaning],
    options: ReadOptions,
) -> Values:
    numeric = {i: body[i] for i, found in meanings.items() if found.role in _NUMERIC}
    parsed = parsing.parse_numbers(
        grid.name, numeric, decimal=options.decimal, delimiter=grid.delimiter
    )
    values = Values()
    for i, numbers in sorted(parsed.items()):
        unreadable = numbers.unreadable
        if unreadable.any() and (meanings[i].asked or meanings[i].role not in _OPTIONAL):
            unreadable = unreadable & (samples.table[FAULT].to_numpy() != Fault.SUMMARY.code)
            mark(samples.table, unreadable & (meanings[i].role not in _OPTIONAL), Fault.BAD_NUMBER)
            for row in np.flatnonzero(unreadable)[:1]:
                samples.warnings.append(
                    f"In {grid.name}, {label(grid, i)} has text that is not a number, such as "
                    f"{str(body[i].iloc[row])[:40]!r} in data row {row + 1}."
                )
        values.add(meanings[i], label(grid, i), numbers.values, suffix=numbers.unit)
    samples.notes += [f"The {role} column is empty." for role in values.drop_empty()]
    return values


def _durations(values: Values) -> np.ndarray | None:
    """A column called an interval may also be a clock, which would take many values."""
    column = values.of("duration")[0]
    seconds = column.numbers * (column.meaning.seconds or np.nan)
    return seconds if len(pd.unique(seconds)) <= max(1, min(10, len(seconds) / 3)) else None


def _counts(values: Values, dialect: Dialect, options: ReadOptions) -> np.ndarray | None:
    """Each row's vehicles, if the flow is a count."""
    flows = values.of("flow")
    header = flows[0].meaning.unit if flows else None
    unit = options.unit_of.get("flow") or header or dialect.units.get("flow")
    if not flows or unit != units.COUNT:
        return None
    return flows[0].numbers if len(flows) == 1 else np.nansum([c.numbers for c in flows], axis=0)


def _name_kinds(name: str, samples: Samples, values: Values, options: ReadOptions) -> None:
    table = samples.table
    if CLASS not in table:
        if options.truck_labels:
            samples.warnings.append(
                f"--truck-classes was not used: {name} has no row for each class or vehicle. If it "
                "has, name the column with --columns class=NAME."
            )
        return
    totals = {}
    for flow in values.of("flow")[:1]:
        moment = group_codes(table, STATION, LANE, TIME)
        totals = rows.totals_in_rows(table[CLASS], moment, flow.numbers)
    table[KIND] = classes.kinds_of_rows(name, samples, table[CLASS], options.truck_labels, totals)


def _warn_of_unused(samples: Samples, meanings: dict[int, Meaning]) -> None:
    for found in meanings.values():
        if found.role in ("length", "vehicle"):
            warn_unused(samples, found, "the rows are not single vehicles with times")
        elif found.role in ("lane", "class") and TIME not in samples.table:
            warn_unused(samples, found, "there is no time to join its rows on")


def _read_share_kind(samples: Samples, name: str, column: pd.Series) -> None:
    kinds = set(parsing.text(pd.Series(column.unique())).dropna().str.lower())
    if kinds not in (set(), {"road"}, {"flow"}):
        raise InputError(f"{name}: truck_share_of must be road on every row, or flow on every row.")
    samples.share_of = "flow" if "flow" in kinds else "road"
