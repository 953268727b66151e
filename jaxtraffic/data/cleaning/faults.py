"""Marking the rows that are certainly not measurements of traffic.

`mark_faults` runs on each detector's own rows, before any pooling: markers for missing, impossible
values, and runs over time such as outages and stuck loops. `mark_unusable` runs at the very end.
What is only doubtful is kept, and `plausibility.py` warns of it.
"""

import numpy as np
import pandas as pd

from jaxtraffic.data.cleaning import occupancy
from jaxtraffic.data.cleaning.unmeasured import warn_of_speed_pile
from jaxtraffic.data.quantities.identity import mark_repeats, settle_clashes
from jaxtraffic.data.quantities.intervals import timeline_of
from jaxtraffic.data.samples import (
    BODIES,
    CAR_SPEED,
    CLASS_SPEEDS,
    DENSITY,
    FAULT,
    FIELD,
    FLOW,
    HIGH_FLOW,
    HIGHEST,
    INTERVAL,
    MEASURED,
    OCCUPANCY,
    RARE,
    SHARE,
    SPEED,
    SPEED_MARKER,
    SPEED_SD,
    TIME,
    TRUCK_SPEED,
    Fault,
    Samples,
    Timeline,
    between_neighbours,
    looks_like_totals,
    mark,
    mask_of,
)

_GAP_MARKERS = (-1, -9, -99, -999, -9999)  # In a column that a fit can do without, no fault.
_FULL_BYTE = (255, 25_500)  # an occupancy's marker, in a column of percent or of fractions
_STANDING_PCT = 50  # With no flow, only a vehicle at rest covers the loop for half of the time.
_SHORTEST_INTERVAL_S = 10  # A lane at capacity passes five vehicles in that time.
_MANY = 0.15  # Once the lanes are settled, fewer high rows than this are faults, not totals.


_OUTAGE_S, _LOCKED_S = 4 * 3600, 120  # MnDOT's own rules, for no vehicle and for 100% occupancy
# Two quantities hardly repeat together for ten minutes. One alone needs longer to be suspect.
_STUCK_S, _FROZEN_S, _STUCK_ROWS = 600, 1800, 6
_FROZEN_CHANCE = 1e-12  # so small that no file of 50 million rows has such a run by chance


def mark_faults(samples: Samples) -> None:
    """Mark the faulty rows and blank the values that can't be used. An empty road is no fault."""
    occupancy.find_single_loops(samples)
    table = samples.table
    measured = [column for column in MEASURED if column in table]
    warn_of_speed_pile(samples)
    timed = TIME in table and table[TIME].dtype.kind in "Mf"
    is_series = timed and not samples.trusted and (samples.interval_s or INTERVAL in table)
    if is_series and (line := samples.timeline or timeline_of(table)):
        mark_runs(samples, line)
    samples.timeline = None
    if (faulty := table[FAULT].to_numpy() > 0).any():
        kept = table[FAULT].isin([Fault.BAD_NUMBER.code, Fault.BAD_TIME.code])  # One cell's fault.
        for column in measured:
            table[column] = table[column].mask(faulty & ~kept)
    if SPEED in table:
        _blank_speed_markers(table, samples.trusted)
    _blank_class_speeds(table)
    for column in (name for name in (SPEED_SD, *BODIES) if name in table):
        table[column] = table[column].where(table[column].between(0, SPEED_MARKER - 1))
    _mark_out_of_range(samples, spare_occupancy=len(measured) > 2)
    occupancy.mark_contradictions(samples)


def _mark_out_of_range(samples: Samples, *, spare_occupancy: bool) -> None:
    table, highest_of = samples.table, limits(samples)
    too_high = any(np.any(table[x] > highest_of[x]) for x in (FLOW, DENSITY) if x in table)
    if too_high and highest_of[DENSITY] == HIGHEST[DENSITY] and looks_like_totals(table):
        said = "Many flows or densities are too high for one lane, and the highest are dropped."
        samples.doubt("flow", said, ("lanes", "N", "if they are totals of N lanes"))
    for column, highest in highest_of.items():
        if column in table:
            values = table[column].to_numpy()
            negative, high = values < 0, values > highest
            is_extra = column == SHARE or (column == OCCUPANCY and spare_occupancy)
            is_gap = np.isin(values, _GAP_MARKERS) if is_extra and negative.any() else np.False_
            mark(table, negative & ~is_gap, Fault.NEGATIVE)
            if high.any():
                mark(table, high & np.isin(values, _FULL_BYTE), Fault.MISSING)
                mark(table, high, Fault.IMPOSSIBLE)
            if negative.any() or high.any():
                table[column] = np.where(negative | high, np.nan, values)


def limits(samples: Samples) -> dict[str, float | np.ndarray]:
    """Totals are warned of or asked about, not thinned out until they look like one lane."""
    table = samples.table
    if samples.questions or looks_like_totals(table, _MANY if samples.per_lane else RARE):
        return {**HIGHEST, FLOW: 20 * HIGHEST[FLOW], DENSITY: 10 * HIGHEST[DENSITY]}
    interval_s = table[INTERVAL].to_numpy() if INTERVAL in table else samples.interval_s
    # Chance lifts a count above what a lane sustains by its square root. MnDOT's limit is for 30 s.
    chance = 1 if interval_s is None else np.sqrt(30 / interval_s)
    return {**HIGHEST, FLOW: HIGH_FLOW + (HIGHEST[FLOW] - HIGH_FLOW) * chance}


def _blank_speed_markers(table: pd.DataFrame, trusted: bool) -> None:
    speed = table[SPEED].to_numpy()
    blank = np.zeros(len(table), bool) if trusted else speed == SPEED_MARKER
    if FLOW in table:
        flow = table[FLOW].to_numpy()
        passing = (speed == 0) & (flow > 0)
        mark(table, passing, Fault.ZERO_SPEED)
        blank |= passing | ((speed < 0) & (flow == 0))
    if blank.any():
        table[SPEED] = np.where(blank, np.nan, speed)


def _blank_class_speeds(table: pd.DataFrame) -> None:
    """A class that had no vehicle has no speed, whatever was written. The row is still usable."""
    if not any(column in table for column in CLASS_SPEEDS):
        return
    standing = table[SPEED] == 0 if SPEED in table else False
    for column, share_without in ((CAR_SPEED, 1), (TRUCK_SPEED, 0)):
        speed = table[column] if column in table else pd.Series(np.nan, table.index)
        real = ((speed > 0) & (speed < SPEED_MARKER)) | ((speed == 0) & standing)
        table[column] = speed.where(real & (table.get(SHARE, np.nan) != share_without))


def ask_for_longer_intervals(samples: Samples) -> None:
    """Rows of a vehicle or two are no flow: without the empty ones, they are far too high."""
    table, interval_s = samples.table, samples.interval_s
    if interval_s and interval_s < _SHORTEST_INTERVAL_S and FLOW in table and DENSITY not in table:
        said = f"Rows of {interval_s:g} s hold too few vehicles to measure a flow."
        samples.ask(said, ("aggregate", f"{interval_s * np.ceil(60 / interval_s):g}"))


def mark_overlap(samples: Samples) -> None:
    """Rows that an earlier file gave too, as where two exports overlap, or gave otherwise."""
    table = samples.table
    samples.timeline = timeline_of(table)
    clashing = mark_repeats(samples, [table[name].to_numpy() for name in MEASURED if name in table])
    one = ("sheet", "NAME", "for one sheet, or read one file at a time")
    settle_clashes(samples, "the files or sheets", clashing, one)


def mark_unusable(samples: Samples) -> None:
    """Once everything is derived, mark the rows that still aren't a point of a diagram."""
    table = samples.table
    diagram = DENSITY in table and SPEED in table
    needed = [DENSITY, SPEED] if diagram else [column for column in MEASURED if column in table]
    # A standing queue, with density but no flow, is real in a table of ours. From a detector it
    # is a loop held on.
    has_queues = diagram and samples.trusted and FIELD not in table
    signs = (DENSITY,) if has_queues else (FLOW, DENSITY, OCCUPANCY)
    if FLOW in table and OCCUPANCY in table and (idle := table[FLOW].to_numpy() == 0).any():
        unknown = ~(table[DENSITY] > 0) if has_queues else True
        mark(table, idle & unknown & (table[OCCUPANCY] >= _STANDING_PCT), Fault.STANDING)
    if sign := next((column for column in signs if column in table), None):
        mark(table, table[sign] == 0, Fault.EMPTY_ROAD)
    for column in needed:
        mark(table, table[column].isna(), Fault.MISSING)
    if diagram:
        mark(table, table[DENSITY] == 0, Fault.IMPOSSIBLE)
    for column, highest in limits(samples).items():
        if column in (DENSITY, SPEED) and column in table:
            mark(table, table[column] > highest, Fault.IMPOSSIBLE)


def mark_runs(samples: Samples, line: Timeline) -> None:
    """Mark runs of a detector's rows, in order of time, that traffic would not produce."""
    table, order = samples.table, line.order
    seconds = table[INTERVAL].to_numpy()[order] if INTERVAL in table else samples.interval_s
    lengths = np.broadcast_to(np.asarray(seconds, float), len(order))
    follows = line.steps <= 5 * (lengths[:-1] if INTERVAL in table else lengths[0])
    values = {column: table[column].to_numpy() for column in MEASURED if column in table}
    repeats = {
        column: follows & between_neighbours(each, order, _is_repeat, bool)
        for column, each in values.items()
    }

    def places(rows: np.ndarray) -> np.ndarray:
        return np.flatnonzero(rows[order] if rows.any() else [])

    def long_runs(at: np.ndarray, joined: np.ndarray, least_s: float, rows: float) -> np.ndarray:
        """Those of the places `at` that lie in a run of at least so many seconds and rows."""
        run = np.cumsum(np.r_[False, (np.diff(at) > 1) | ~joined[at[:-1]]])[: len(at)]
        enough = (np.bincount(run, lengths[at]) >= least_s) & (np.bincount(run) >= rows)
        return at[enough[run]]

    def mark_at(at: np.ndarray, fault: Fault) -> None:
        if len(at):
            mark(table, mask_of(order[at], len(table)), fault)

    if OCCUPANCY in values:
        locked = places(values[OCCUPANCY] == 100)
        mark_at(long_runs(locked, follows, _LOCKED_S, 1), Fault.LOCKED)
    amount = next((c for c in (FLOW, DENSITY, OCCUPANCY) if c in values), None)
    if amount is None:
        return
    mark_at(long_runs(places(values[amount] == 0), follows, _OUTAGE_S, 1), Fault.OUTAGE)

    # One value may well repeat. Stuck means that two or more do, and that the rest are missing.
    at = np.flatnonzero(repeats[amount])
    before, after = (np.array([each[order[i]] for each in values.values()]) for i in (at, at + 1))
    equal = before == after
    at = at[(equal | (np.isnan(before) & np.isnan(after))).all(axis=0) & (equal.sum(axis=0) > 1)]
    same = mask_of(at, len(follows))
    mark_at(long_runs(np.union1d(at, at + 1), same, _STUCK_S, _STUCK_ROWS), Fault.STUCK)

    for column, same in repeats.items() if len(values) > 1 else ():
        at = np.flatnonzero(same)
        if not np.any(at[_STUCK_ROWS:] - at[:-_STUCK_ROWS] == _STUCK_ROWS):
            continue
        each = values[column][order]
        suspects = long_runs(np.union1d(at, at + 1), same, _FROZEN_S, _STUCK_ROWS)
        frozen = long_runs(suspects, same, _FROZEN_S, _rows_beyond_chance(each, same, suspects))
        frozen = frozen[each[frozen] > 5 * _resolution(each)]  # A small value has few to take.
        if column == OCCUPANCY and len(values) > 2 and len(frozen):
            table[OCCUPANCY] = table[OCCUPANCY].mask(mask_of(order[frozen], len(table)))
            samples.notes.append(f"A frozen occupancy was left out of {len(frozen):,} rows.")
        else:
            mark_at(frozen, Fault.FROZEN)


def _is_repeat(later: np.ndarray, earlier: np.ndarray) -> np.ndarray:
    return (later == earlier) & (later > 0)


def _rows_beyond_chance(values: np.ndarray, same: np.ndarray, suspects: np.ndarray) -> float:
    """The length of a run of equal values that chance would not give.

    If a row repeats the last with probability p, as estimated from the rows outside `suspects`, a
    run of n has probability p ** (n - 1). This solves for n at `_FROZEN_CHANCE`.
    """
    others = ((values > 0) & ~mask_of(suspects, len(values)))[1:]
    if others.sum() < _STUCK_ROWS:
        return np.inf  # The column is a constant, as an assumed speed would be.
    chance = np.clip(same[others].mean(), 0.02, 0.99)
    return 1 + np.log(_FROZEN_CHANCE) / np.log(chance)


def _resolution(values: np.ndarray) -> float:
    distinct = np.unique(values[:100_000].round(6))
    return float(np.diff(distinct[np.isfinite(distinct)]).min(initial=np.inf))
