"""From a table's cells to `Samples`: the steps of the second stage, in order.

`read_table` is the whole story, and the other modules of this folder are its steps.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from jaxtraffic.data import units
from jaxtraffic.data.cells.grid import CellGrid
from jaxtraffic.data.headers import Meaning
from jaxtraffic.data.options import ReadOptions
from jaxtraffic.data.quantities import classes, clock, intervals, lanes, parsing, rows, vehicles
from jaxtraffic.data.quantities.columns import account_for_columns, assign_columns, unknown_columns
from jaxtraffic.data.quantities.identity import mark_repeats, require_identity
from jaxtraffic.data.quantities.trajectories import are_trajectories, read_trajectories
from jaxtraffic.data.quantities.values import Values, convert_units
from jaxtraffic.data.samples import MEASURED, QUANTITIES, Fault, Samples, mark, not_observations
from jaxtraffic.errors import Remark

# A row can do without these, so text in one of their cells costs only that cell.
_OPTIONAL = (
    *("car_speed", "truck_speed", "speed_sd", "car_body", "truck_body", "cars", "station_lanes"),
    *("position", "length", "duration"),
)
_NUMERIC = (*QUANTITIES, *_OPTIONAL, "trucks", "lanes", "lane_points", "observed", "short", "long")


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


def read_table(grid: CellGrid, dialect: Dialect, options: ReadOptions) -> Samples:
    """The grid's rows as samples: per lane, in our units, with their faults marked."""
    assign_columns(grid, options.column_names, dialect.meanings)
    rows.keep_data_rows(grid, options.omitted, every_row=options.every_row)
    samples, cells = _empty_samples(grid, dialect, options), grid.cells()
    table = samples.table
    rows.mark_malformed(table, grid)
    lanes.read_places(samples, grid, dialect.station)
    times = clock.TimeColumns(grid, options, dialect.date_order)
    clock.read_times(samples, times, dialect.day)
    rows.mark_labelled_summaries(table, grid)
    values = _read_values(samples, grid)

    are_tracks = "vehicle" in cells and are_trajectories(table, values)
    if not are_tracks:
        lanes.name_by_position(table, grid, values)
    are_listed = are_tracks or dialect.single_vehicles
    are_vehicles = are_listed or vehicles.are_single(samples, values, cells)
    by_class = classes.class_column(samples, grid)
    idle = {"status", "detail", *times.meanings} - times.used - {"end"}
    if not are_vehicles:
        idle |= {"vehicle", "length", *["class"] * (by_class is None)}
        idle |= {"lane", "class"} if "time" not in table else set()
    unused = account_for_columns(samples, grid, idle)
    rows.mark_flagged(samples, grid, values)
    spare = [*unused, *grid.with_role("position", "duration") * (not are_tracks)]
    if are_vehicles:
        # A named format's own columns are known, and so are a vehicle's axles, gap and the like.
        known = unused if dialect.format else grid.with_role("detail")
        spare = [i for i in spare if i not in known]
        vehicles.describe_vehicles(samples, grid, values, dialect.truck_classes)
        if are_tracks:
            return read_trajectories(samples, grid, values, spare)
        lanes.ask_about_parts(samples, grid, Values())
        vehicles.prepare(samples, grid, values, spare)
    else:
        intervals.snap_to_grid(samples)
        classes.add_up_columns(values)
        classes.read_classes(samples, grid, by_class)
        measured = [x.numbers for x in values.of(*QUANTITIES, "cars", "trucks")]
        if options.every_row and "kind" not in samples.table:  # No rows will be merged.
            mark_repeats(samples, measured)
        else:
            require_identity(samples, grid, spare, measured)
        lanes.ask_about_parts(samples, grid, values)
        if dialect.interval_s and not options.interval:
            samples.interval_s = dialect.interval_s
        else:
            stated = _durations(values) if values.of("duration") else clock.stated_lengths(times)
            intervals.set_intervals(samples, stated, counts=_are_counts(values, dialect, options))
    if dialect.adjust:
        dialect.adjust(samples, values)

    convert_units(samples, values, dialect.units)
    classes.settle_share(samples, values, cells.get("truck_share_of"))
    classes.speed_from_classes(samples, values)
    lanes.describe_stations(samples, values)
    if not values.of(*MEASURED):
        raise unknown_columns(grid)
    lanes.stack_lanes(samples, values)
    lanes.divide_by_lanes(samples, values, totals=dialect.totals)
    return samples


def _empty_samples(grid: CellGrid, dialect: Dialect, options: ReadOptions) -> Samples:
    measurements = [grid.meanings[i] for i in grid.with_role(*MEASURED)]
    own = bool(measurements) and all(found.own and not found.asked for found in measurements)
    return Samples(
        grid.name,
        pd.DataFrame(index=grid.body.index),
        dialect.format or ("jaxtraffic CSV" if own and grid.kind == "CSV" else grid.kind),
        options,
        trusted=dialect.simulated or (own and dialect.format is None),
        simulated=dialect.simulated,
        fixed_units=dialect.fixed_units,
        origin=grid.origin,
        notes=[*map(Remark, dialect.notes), *grid.notes],
    )


def _read_values(samples: Samples, grid: CellGrid) -> Values:
    numeric = {i: grid.body[i] for i in grid.with_role(*_NUMERIC)}
    parsed = parsing.parse_numbers(grid, numeric, samples.options.decimal)
    values = Values()
    for i, numbers in sorted(parsed.items()):
        found, unreadable = grid.meanings[i], numbers.unreadable
        if unreadable.any() and (unreadable := unreadable & ~not_observations(samples.table)).any():
            mark(samples.table, unreadable & (found.role not in _OPTIONAL), Fault.BAD_NUMBER)
            row = unreadable.argmax()
            samples.note(
                f"In {grid.name}, {grid.label(i)} has text that is not a number, such as "
                f"{str(numeric[i].iloc[row])[:40]!r} in data row {row + 1}."
            )
        values.add(found, grid.label(i), numbers.values, suffix=numbers.unit)
    samples.notes += [Remark(f"The {role} column is empty.") for role in values.drop_empty()]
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
