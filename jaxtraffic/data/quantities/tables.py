"""From a table's cells to `Samples`: the steps of the second stage, in order.

`read_table` is the whole story, and the other modules of this folder are its steps.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from jaxtraffic.data import units
from jaxtraffic.data.cells.grid import CellGrid
from jaxtraffic.data.headers import MEASUREMENTS, OWN_COLUMNS, Meaning
from jaxtraffic.data.options import ReadOptions
from jaxtraffic.data.quantities import classes, clock, intervals, lanes, parsing, rows, vehicles
from jaxtraffic.data.quantities.columns import account_for_columns, assign_columns, unknown_columns
from jaxtraffic.data.quantities.identity import mark_repeats, require_identity
from jaxtraffic.data.quantities.trajectories import are_trajectories, read_trajectories
from jaxtraffic.data.quantities.values import Values, convert_units
from jaxtraffic.data.samples import CLASS, FAULT, KIND, TIME, Fault, Samples, VehicleKind, mark
from jaxtraffic.errors import InputError, flag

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
    assign_columns(grid, options.column_names, dialect.meanings)
    rows.keep_data_rows(grid, options.omitted, every_row=every_row)
    samples, cells = _empty_samples(grid, dialect), grid.cells()
    rows.mark_malformed(samples.table, grid)
    lanes.read_places(samples, grid, dialect.station)
    times = clock.TimeColumns(grid, options, dialect.date_order)
    clock.read_times(samples, times, dialect.day)
    rows.mark_labelled_summaries(samples.table, grid)
    values = _read_values(samples, grid, options)

    are_tracks = "vehicle" in cells and are_trajectories(samples.table, values)
    if not are_tracks:
        lanes.name_by_position(samples.table, grid, values)
    are_single = dialect.single_vehicles or vehicles.are_single(samples.table, values, cells)
    by_class = classes.class_column(grid, options.truck_labels)
    idle = {"status", "detail", *times.meanings} - times.used - {"end"}
    if not (are_tracks or are_single):
        idle |= {"vehicle", "length", *["class"] * (by_class is None)}
        idle |= {"lane", "class"} if TIME not in samples.table else set()
    unused = [
        i
        for i in range(len(grid.header) or grid.width)
        if i not in grid.skipped and (i not in grid.meanings or grid.meanings[i].role in idle)
    ]
    account_for_columns(samples, grid, unused)
    rows.mark_flagged(samples, grid, values)
    if are_tracks or are_single:
        # A named format's own columns are known, and so are a vehicle's axles, gap and the like.
        spare = [] if dialect.format else [i for i in unused if i not in grid.with_role("detail")]
        if are_tracks:
            return read_trajectories(samples, grid, values, spare, options, dialect.truck_classes)
        lanes.ask_about_parts(samples, grid, Values(), options.lanes)
        spare += grid.with_role("position")
        vehicles.prepare(samples, grid, values, spare, options, dialect.truck_classes)
    else:
        intervals.snap_to_grid(samples)
        classes.add_up_columns(values)
        _read_classes(samples, grid, by_class, options)
        samples.timeline = intervals.timeline_of(samples.table)
        stated = _durations(values) if values.of("duration") else clock.stated_lengths(times)
        stated = None if stated is None else intervals.mark_longer_rows(samples, stated)
        measured = [x.numbers for x in values.of(*OWN_COLUMNS, "cars", "trucks")]
        if every_row and KIND not in samples.table:  # No rows will be merged.
            mark_repeats(samples, measured)
        else:
            spare = [*unused, *grid.with_role("position")]
            require_identity(samples, grid, spare, measured, options)
        lanes.ask_about_parts(samples, grid, values, options.lanes)
        if dialect.interval_s and not options.interval:
            samples.interval_s = dialect.interval_s
        else:
            counts = _are_counts(values, dialect, options)
            intervals.set_intervals(samples, options, stated, counts=counts)
    if dialect.adjust:
        dialect.adjust(samples, values)

    convert_units(samples, values, options, dialect.units)
    classes.settle_share(samples, values)
    if "truck_share_of" in cells:
        _read_share_kind(samples, cells["truck_share_of"])
    classes.speed_from_classes(samples, values)
    lanes.describe_stations(samples, values, options.lanes)
    if not values.of(*MEASUREMENTS):
        raise unknown_columns(grid)
    lanes.stack_lanes(samples, values)
    lanes.divide_by_lanes(samples, values, options.lanes, totals=dialect.totals)
    return samples


def _empty_samples(grid: CellGrid, dialect: Dialect) -> Samples:
    measurements = [grid.meanings[i] for i in grid.with_role(*MEASUREMENTS)]
    own = bool(measurements) and all(found.own and not found.asked for found in measurements)
    return Samples(
        grid.name,
        pd.DataFrame(index=grid.body.index),
        dialect.format or ("jaxtraffic CSV" if own and grid.kind == "CSV" else grid.kind),
        trusted=dialect.simulated or (own and dialect.format is None),
        simulated=dialect.simulated,
        fixed_units=dialect.fixed_units,
        origin=grid.origin,
        notes=[*dialect.notes, *grid.notes],
    )


def _read_values(samples: Samples, grid: CellGrid, options: ReadOptions) -> Values:
    numeric = {i: grid.body[i] for i in grid.with_role(*_NUMERIC)}
    parsed = parsing.parse_numbers(
        grid.name, numeric, decimal=options.decimal, delimiter=grid.delimiter
    )
    values = Values()
    for i, numbers in sorted(parsed.items()):
        if numbers.unreadable.any():
            unreadable = numbers.unreadable & (samples.table[FAULT] != Fault.SUMMARY.code)
            is_needed = grid.meanings[i].role not in _OPTIONAL
            mark(samples.table, unreadable & is_needed, Fault.BAD_NUMBER)
            samples.notes += [
                f"In {grid.name}, {grid.label(i)} has text that is not a number, such as "
                f"{str(numeric[i].iloc[row])[:40]!r} in data row {row + 1}."
                for row in np.flatnonzero(unreadable)[:1]
            ]
        values.add(grid.meanings[i], grid.label(i), numbers.values, suffix=numbers.unit)
    samples.notes += [f"The {role} column is empty." for role in values.drop_empty()]
    return values


def _durations(values: Values) -> np.ndarray | None:
    """A column called an interval may also be a clock, which would take many values."""
    column = values.of("duration")[0]
    seconds = column.numbers * (column.meaning.seconds or np.nan)
    return seconds if len(pd.unique(seconds)) <= max(1, min(10, len(seconds) / 3)) else None


def _are_counts(values: Values, dialect: Dialect, options: ReadOptions) -> bool:
    return any(
        (options.unit_of.get("flow") or flow.meaning.unit or dialect.units.get("flow"))
        == units.COUNT
        for flow in values.of("flow")
    )


def _read_classes(
    samples: Samples, grid: CellGrid, column: int | None, options: ReadOptions
) -> None:
    """Add each row's class and its kind, where there is a row for each class or bin of speed."""
    table = samples.table
    if column is None:
        if options.truck_labels:
            said = f"{flag('truck_classes')} is given, but {grid.name} has no known classes."
            samples.ask(said, ("columns", "class=NAME"))
        return
    labels = parsing.names(grid.body[column])
    if TIME not in table:
        if labels.nunique() > 1:
            samples.ask(
                f"{grid.name} has a row for each class, but no time to add them up by.",
                ("columns", "time=NAME"),
                ("columns", f"_={grid.place(column)}", "if each row is of all vehicles"),
            )
    elif grid.meanings[column].role == "speed":
        table[CLASS], table[KIND] = labels, int(VehicleKind.OTHER)
    else:
        table[CLASS] = labels
        table[KIND] = classes.kinds_of_rows(samples, labels, options.truck_labels)


def _read_share_kind(samples: Samples, column: pd.Series) -> None:
    kinds = set(parsing.text(pd.Series(column.unique())).dropna().str.lower())
    if kinds not in (set(), {"road"}, {"flow"}):
        raise InputError(f"{samples.name}: truck_share_of must be all road, or all flow.")
    samples.share_of = "flow" if "flow" in kinds else "road"
