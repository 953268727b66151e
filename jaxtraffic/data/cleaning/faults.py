"""Finding the rows that are not measurements of traffic."""

from __future__ import annotations

import numpy as np
import pandas as pd

from jaxtraffic.data.cleaning.plausibility import looks_like_totals
from jaxtraffic.data.quantities.times import as_seconds
from jaxtraffic.data.samples import (
    CAR_SPEED,
    CLASS_SPEEDS,
    DENSITY,
    FAULT,
    FIELD,
    FLOW,
    LANE,
    MEASURED,
    OCCUPANCY,
    SHARE,
    SPEED,
    STATION,
    TIME,
    TRUCK_SPEED,
    Fault,
    Samples,
    group_codes,
    mark,
)

# The flow is MnDOT's: 38 vehicles in 30 s is a fault.
HIGHEST = {FLOW: 4559.0, DENSITY: 400.0, SPEED: 300.0, OCCUPANCY: 100.0, SHARE: 1.0, FIELD: 100.0}
_OUTAGE_S, _LOCKED_S, _STUCK_S, _STUCK_ROWS = 4 * 3600, 120, 600, 6
_GAP_MARKERS = (-1, -9, -99, -999, -9999)  # In a column that a fit can do without, no fault.
_SPEED_MARKER = 255  # a byte with every bit set


def screen(samples: Samples) -> None:
    """Mark the faulty rows and blank the values that can't be used. An empty road is no fault."""
    table = samples.table
    measured = [column for column in MEASURED if column in table]
    if not samples.trusted and TIME in table and samples.interval_s:
        if (ordered := _in_order(table)) is not None:
            _mark_runs(table, measured, samples.interval_s, *ordered)
            samples.may_repeat = bool((ordered[1] == 0).any())
    elif TIME in table and len(measured) > 1 and _has_frozen_run(table[measured]):
        samples.warnings.append(
            "The same values repeat for many rows, as from a stuck detector. They were kept."
        )
    if (faulty := table[FAULT].to_numpy() > 0).any():
        kept = table[FAULT].isin([Fault.BAD_NUMBER.code, Fault.BAD_TIME.code])  # One cell's fault.
        for column in measured:
            table[column] = table[column].mask(faulty & ~kept)
    if SPEED in table:
        _blank_speed_markers(table, samples.trusted)
    _blank_class_speeds(table)
    for column, highest in limits(samples).items():
        if column in table:
            values = table[column].to_numpy()
            negative, high = values < 0, values > highest
            is_extra = column == SHARE or (column == OCCUPANCY and len(measured) > 2)
            is_gap = np.isin(values, _GAP_MARKERS) if is_extra and negative.any() else np.False_
            mark(table, negative & ~is_gap, Fault.NEGATIVE)
            mark(table, high, Fault.IMPOSSIBLE)
            if negative.any() or high.any():
                table[column] = np.where(negative | high, np.nan, values)


def limits(samples: Samples) -> dict[str, float]:
    """Totals are warned of or asked about, not thinned out until they look like one lane."""
    if samples.questions or looks_like_totals(samples.table):
        return HIGHEST | {FLOW: 20 * HIGHEST[FLOW], DENSITY: 10 * HIGHEST[DENSITY]}
    return HIGHEST


def _blank_speed_markers(table: pd.DataFrame, trusted: bool) -> None:
    speed = table[SPEED].to_numpy()
    blank = np.zeros(len(table), bool) if trusted else speed == _SPEED_MARKER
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
        real = ((speed > 0) & (speed < _SPEED_MARKER)) | ((speed == 0) & standing)
        table[column] = speed.where(real & (table.get(SHARE, np.nan) != share_without))


def _has_frozen_run(values: pd.DataFrame) -> bool:
    columns = [values[name].to_numpy() for name in values]
    same = np.all([(each[1:] == each[:-1]) & (each[1:] > 0) for each in columns], axis=0)
    return b"\x01" * (2 * _STUCK_ROWS) in same.tobytes()


def _in_order(table: pd.DataFrame) -> tuple[np.ndarray, np.ndarray] | None:
    """The rows by detector and time, and the seconds from each to the next of its detector."""
    if TIME not in table or (seconds := as_seconds(table[TIME])) is None:
        return None
    coded = LANE not in table and STATION in table and table[STATION].dtype == "category"
    detector = table[STATION].cat.codes.to_numpy() if coded else group_codes(table, STATION, LANE)
    detector = detector.astype(np.min_scalar_type(detector.max()))  # Small integers sort fast.
    counts = np.bincount(detector)
    last_rows = np.cumsum(counts[counts > 0])[:-1] - 1

    def steps(order: np.ndarray) -> np.ndarray:
        between = np.diff(seconds[order])
        between[last_rows] = np.inf
        return between

    order = np.argsort(detector, kind="stable")
    if not ((between := steps(order)) >= 0).all():
        order = np.lexsort((seconds, detector))
        between = steps(order)
    return order, between


def _mark_runs(
    table: pd.DataFrame,
    measured: list[str],
    interval_s: float,
    order: np.ndarray,
    steps: np.ndarray,
) -> None:
    """Mark outages and stuck loops: runs of a detector's rows, in order of time."""
    follows = steps <= 5 * interval_s
    values = {column: table[column].to_numpy() for column in measured}

    def mark_long(state: np.ndarray, joined: np.ndarray, rows: float, fault: Fault) -> None:
        if len(at := np.flatnonzero(state)):
            run = np.cumsum(np.r_[False, (np.diff(at) > 1) | ~joined[at[:-1]]])
            long = np.zeros(len(table), bool)
            long[order[at[np.bincount(run)[run] >= rows]]] = True
            mark(table, long, fault)

    if OCCUPANCY in values:
        mark_long((values[OCCUPANCY] == 100)[order], follows, _LOCKED_S / interval_s, Fault.LOCKED)
    amount = next((values[c] for c in (FLOW, DENSITY, OCCUPANCY) if c in values), None)
    if amount is None:
        return
    mark_long((amount == 0)[order], follows, _OUTAGE_S / interval_s, Fault.OUTAGE)
    # One value may well repeat. Stuck means that two or more do, and that the rest are missing.
    sorted_amount = amount[order]
    at = np.flatnonzero(
        follows & (sorted_amount[1:] == sorted_amount[:-1]) & (sorted_amount[1:] > 0)
    )
    before, after = (np.array([v[order[i]] for v in values.values()]) for i in (at, at + 1))
    equal = before == after
    same = np.zeros(len(follows), bool)
    same[at] = (equal | (np.isnan(before) & np.isnan(after))).all(axis=0) & (equal.sum(axis=0) > 1)
    rows = max(_STUCK_ROWS, _STUCK_S / interval_s)
    mark_long(np.r_[same, False] | np.r_[False, same], same, rows, Fault.STUCK)


def mark_duplicates(table: pd.DataFrame) -> None:
    """Rows with the same station, moment and values, as where two exports overlap."""
    if TIME not in table or table[TIME].dtype.kind != "M" or (ordered := _in_order(table)) is None:
        return
    order, steps = ordered
    at = np.flatnonzero(steps == 0)
    keys = [column for column in (TIME, STATION, *MEASURED) if column in table]
    rows = np.unique(order[np.r_[at, at + 1]])
    repeats = np.zeros(len(table), bool)
    repeats[rows] = table[keys].take(rows).duplicated()
    mark(table, repeats, Fault.DUPLICATE)


def mark_unusable(samples: Samples) -> None:
    """Once everything is derived, mark the rows that still aren't a point of a diagram."""
    table = samples.table
    diagram = DENSITY in table and SPEED in table
    needed = [DENSITY, SPEED] if diagram else [column for column in MEASURED if column in table]
    # A standing queue, with density but no flow, is real in a table of ours. From a detector it
    # is a loop held on.
    has_queues = diagram and samples.trusted and FIELD not in table
    signs = (DENSITY,) if has_queues else (FLOW, DENSITY, OCCUPANCY)
    if sign := next((column for column in signs if column in table), None):
        mark(table, table[sign] == 0, Fault.EMPTY_ROAD)
    for column in needed:
        mark(table, table[column].isna(), Fault.MISSING)
    if diagram:
        mark(table, table[DENSITY] == 0, Fault.IMPOSSIBLE)
    for column, highest in limits(samples).items():
        if column in (DENSITY, SPEED) and column in table:
            mark(table, table[column] > highest, Fault.IMPOSSIBLE)
