"""The reader's invariant: station, lane, class and time identify a row.

Rows that share all four are copies, or differ in something that has no role yet. Only a known
name, a named format or the user can say what that is, so reading stops with a question.
"""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from jaxtraffic.data.cells.grid import CellGrid
from jaxtraffic.data.frames import ENOUGH_ROWS, mask_of, time_kind
from jaxtraffic.data.quantities import parsing
from jaxtraffic.data.quantities.intervals import shared_times
from jaxtraffic.data.samples import RARE, Fault, Samples, mark
from jaxtraffic.errors import Answer

_MOST_SPEED_BINS = 40


def require_identity(
    samples: Samples, grid: CellGrid, spare: list[int], values: list[np.ndarray]
) -> None:
    """Drop the copies, and ask about any other rows that share a detector and a time.

    Args:
        spare: The grid's columns that have no role.
        values: The measurements, each of shape (rows,).
    """
    if len(shared_times(samples)[0]) == 0:
        return
    _mark_second_versions(samples)
    column, shared = _telling_column(samples, grid, spare), shared_times(samples)[0]
    is_skipped = _telling_column(samples, grid, grid.skipped) is not None
    clashing = mark_repeats(samples, values)
    if column is not None and (len(clashing) or 2 * len(shared) > len(grid.body)):
        clock = ("columns", f"time={grid.place(column)}", "if it is the time of day")
        _ask_for_role(samples, grid, [column], "rows of one time", clock)
    elif not is_skipped:
        bins = [
            ("columns", f"speed_bin={grid.place(i)}", "if each counts the vehicles of one speed")
            for i in grid.with_role("speed")
            if grid.body[i].nunique() <= _MOST_SPEED_BINS
        ]
        times = "+".join(map(grid.place, grid.with_role("time", "date", "hour", "end")))
        settle_clashes(
            samples,
            grid.name,
            clashing,
            *bins,
            ("columns", f"_={times or 'NAME'}", "to take each row as an observation with no time"),
        )


def settle_clashes(samples: Samples, name: str, rows: np.ndarray, *answers: Answer) -> None:
    """`rows` differ from another of their time, and nothing says why. A few such are faults."""
    table = samples.table
    if samples.trusted or len(rows) == 0:  # Typed or simulated times may well be reused.
        return
    if len(rows) <= RARE * len(table):
        mark(table, mask_of(rows, len(table)), Fault.CLASH)
        return
    samples.ask(
        f"In {name}, {len(rows):,} rows share a detector and a time, such as "
        f"{table['time'].iloc[rows[0]]}, and no column tells them apart. Add one that does.",
        *answers,
        kind="identity",
    )


def _ask_for_role(
    samples: Samples, grid: CellGrid, columns: list[int], what: str, other: Answer
) -> None:
    """Ask what the first of `columns` is, since they tell apart rows that would be merged."""
    column = columns[0]
    name, labels = grid.place(column), parsing.names(grid.body[column]).unique()
    stations = "+".join(map(grid.place, [*grid.with_role("station"), column]))
    answers: list[Answer] = [
        ("columns", f"station={stations}", "if it names places or runs"),
        ("columns", f"lane={name}"),
        ("columns", f"class={name}"),
        other,
        ("omit", f"{name}={labels[-1]}", "to leave out some rows"),
        ("columns", "_=" + "+".join(map(grid.place, columns)), "if it doesn't matter"),
    ]
    samples.ask(
        f"In {grid.name}, {what} differ in {grid.label(column)} ({parsing.listing(labels, 4)}).",
        *answers,
        kind="identity",
    )


def require_one_stream(
    samples: Samples, grid: CellGrid, spare: list[int], rows: np.ndarray, pool: np.ndarray
) -> None:
    """Ask about a column that sorts vehicles into groups, as a channel or a track's number does.

    Args:
        rows: The rows of the grid that stand for a vehicle each, of shape (vehicles,).
        pool: For each of them, a number for the interval and station that it is added to.
    """
    chosen = np.argsort(pool, kind="stable")[:ENOUGH_ROWS]
    pool, splitting = pd.factorize(pool[chosen])[0], []
    for i in spare if len(pool) else ():
        cells = grid.body[i].take(rows[chosen])
        labels = pd.factorize(cells, use_na_sentinel=False)[0]
        groups = len(np.unique(pool * len(pool) + labels))
        # A label that changes once in a while, as the weather does, splits nothing.
        if 1.5 * (pool.max() + 1) <= groups <= len(pool) / 2:
            splitting.append(i)
    if splitting:
        tracks = ("columns", f"vehicle={grid.place(splitting[0])},position_m=NAME", "for tracks")
        _ask_for_role(samples, grid, splitting, "the vehicles of one interval", tracks)


def _telling_column(samples: Samples, grid: CellGrid, columns: Iterable[int]) -> int | None:
    """The column with the fewest labels, of those that best tell apart the rows of one time."""
    rows, moment = (each[:ENOUGH_ROWS] for each in shared_times(samples))
    ties, merits = np.diff(moment) == 0, {}
    for i in columns if ties.any() else ():
        labels, distinct = pd.factorize(grid.body[i].take(rows), use_na_sentinel=False)
        told = np.mean(np.diff(labels)[ties] != 0)
        if told > 0.2 and len(distinct) <= max(len(rows) / 2, np.bincount(moment).max()):
            merits[i] = (round(told, 1), -len(distinct))
    return max(merits, key=merits.__getitem__, default=None)


def _mark_second_versions(samples: Samples) -> None:
    """A faulty row beside a sound one of the same time leaves no gap when it goes."""
    table, (rows, moment) = samples.table, shared_times(samples)
    faulty = table["fault"].to_numpy()[rows] > 0
    enough = np.bincount(moment, ~faulty)[moment] > _in_repeated_hour(table, rows)
    _mark_as_repeats(samples, rows[faulty & enough])


def _in_repeated_hour(table: pd.DataFrame, rows: np.ndarray) -> np.ndarray:
    """Whether the clocks may have gone back then, in either hemisphere, giving each time twice."""
    if time_kind(table) != "M":
        return np.zeros(len(rows), bool)
    clock = table["time"].take(rows).dt
    return ((clock.day_of_week == 6) & (clock.hour < 4) & clock.month.isin([4, 10, 11])).to_numpy()


def _mark_as_repeats(samples: Samples, rows: np.ndarray) -> None:
    table, samples.timeline = samples.table, None
    table["fault"] = table["fault"].mask(mask_of(rows, len(table)), np.uint8(Fault.DUPLICATE.code))


def mark_repeats(
    samples: Samples, columns: list[np.ndarray], *, by_chance: bool = False
) -> np.ndarray:
    """Mark rows with the detector, time and values of an earlier one. Return those that differ.

    Where rows may well agree `by_chance`, only copying on a large scale counts. That is so too for
    a clock with no date, and in our own CSV, unless all its rows are alike, as in a steady state.
    """
    table, (rows, moment) = samples.table, shared_times(samples)
    if len(rows) == 0:
        return rows
    cells = pd.DataFrame(dict(enumerate(column[rows] for column in columns)))
    repeats = cells.assign(moment=moment).duplicated().to_numpy()
    is_steady = samples.trusted and len(cells.drop_duplicates()) == 1 < moment.max()
    by_chance = by_chance or samples.trusted or table["time"].dtype.kind != "M"
    least = 0.5 * (len(rows) - moment.max() - 1) if by_chance else 0
    if repeats.sum() > least and not (is_steady or samples.simulated):
        _mark_as_repeats(samples, rows[repeats])
    sound = ~repeats & (table["fault"].to_numpy()[rows] == 0)
    return rows[sound & (np.bincount(moment, sound)[moment] > 1 + _in_repeated_hour(table, rows))]
