"""Combining rows, such as short intervals, with means that keep flow = density × speed."""

from __future__ import annotations

import numpy as np
import pandas as pd

from jaxtraffic.data.quantities.times import period_starts
from jaxtraffic.data.samples import (
    CAR_SPEED,
    CLASS_SPEEDS,
    DENSITY,
    FAULT,
    FIELD,
    FLOW,
    INTERVAL,
    LANE,
    MEASURED,
    OCCUPANCY,
    SHARE,
    SINGLE_LOOP,
    SOURCE_ROW,
    SPEED,
    STATION,
    TIME,
    TRUCK_SPEED,
    Fault,
    Samples,
    group_codes,
    mark,
)
from jaxtraffic.errors import InputError

LEFT_OUT = np.uint8(255)  # in place of a fault, on the rows of a lane that never works


def pool_intervals(samples: Samples, period_s: float) -> None:
    """Average each detector over periods of the clock. Gaps are left out, not taken as zeros."""
    table = samples.table
    if TIME not in table or table[TIME].dtype.kind not in "Mf":
        raise InputError(
            "--aggregate needs a time on each row. Name its column, as in --columns time=NAME, or "
            "time_s=NAME for a number of seconds."
        )
    if samples.interval_s is None and INTERVAL not in table:
        raise InputError("--aggregate needs to know how long a row took. Give --interval SECONDS.")
    seconds = np.broadcast_to(np.asarray(table.get(INTERVAL, samples.interval_s)), len(table))
    distinct = np.unique(seconds if INTERVAL in table else seconds[:1])
    own = " and ".join(f"{each:g}" for each in distinct[:4])
    if (period_s % distinct).any():
        raise InputError(f"--aggregate must be a multiple of the rows' own {own} s.")
    if period_s == samples.interval_s:
        return
    mark(table, table[TIME].isna(), Fault.BAD_TIME)
    table = table.drop(columns=[SOURCE_ROW, INTERVAL], errors="ignore")
    table[TIME] = period_starts(table[TIME], period_s)
    group = group_codes(table, STATION, LANE, TIME)
    if (
        table[TIME].dtype.kind == "f"
        and np.bincount(group, seconds * table[TIME].notna()).max() > period_s
    ):
        raise InputError(
            "--aggregate would mix days or detectors, since times repeat. Name the column that "
            "tells them apart, as in --columns date=NAME or station=NAME."
        )
    samples.table = pool(table, group, seconds, period_s / 2, samples.share_of, Fault.GAPS)
    samples.interval_s = period_s
    samples.notes.append(f"Rows of {own} s were averaged over {period_s:g} s.")


def complete_rows(table: pd.DataFrame) -> np.ndarray:
    """Rows with no fault and with each value that the table's diagram rests on."""
    columns = [column for column in MEASURED if column in table]
    if len(columns) > 2 and OCCUPANCY in columns:
        columns.remove(OCCUPANCY)
    known = np.sum([table[column].notna() for column in columns], axis=0) >= min(len(columns), 2)
    if SINGLE_LOOP in table:
        known |= table[SINGLE_LOOP] & table[FLOW].notna() & table[OCCUPANCY].notna()
    amount = FLOW if FLOW in table else DENSITY
    empty = table[amount] == 0 if amount in table else False  # It has no speed to be missing.
    return (table[FAULT].to_numpy() == 0) & np.asarray(known | empty)


def pool(
    table: pd.DataFrame,
    group: np.ndarray,
    extent: np.ndarray,
    needed: np.ndarray | float,
    share_of: str,
    few: Fault,
) -> pd.DataFrame:
    """A row for each group. It is `few` unless the `extent` of its sound rows reaches `needed`."""
    size, relative = group.max() + 1, extent / extent.max()
    complete = complete_rows(table)
    faults = table[FAULT].to_numpy()
    names = (*MEASURED, SHARE, FIELD, *CLASS_SPEEDS)
    column = {name: table[name].to_numpy() for name in names if name in table}
    ones = np.ones(len(table))

    def mean(values: np.ndarray, weights: np.ndarray, rows: np.ndarray = complete) -> np.ndarray:
        weights = weights * relative
        rows = rows & np.isfinite(values) & np.isfinite(weights)
        total = np.bincount(group[rows], weights[rows], size)
        return np.bincount(group[rows], (values * weights)[rows], size) / np.where(
            total, total, np.nan
        )

    with np.errstate(divide="ignore", invalid="ignore"):
        flow, density = column.get(FLOW), column.get(DENSITY)
        if flow is not None and OCCUPANCY in column:
            blank = np.isnan(column[OCCUPANCY]) & (flow == 0)
            column[OCCUPANCY] = np.where(blank, 0, column[OCCUPANCY])
        if density is None and flow is not None and SPEED in column:
            density = flow / column[SPEED]
        presence = density if density is not None else column.get(OCCUPANCY, ones)
        pooled = {c: mean(column[c], ones) for c in (FLOW, DENSITY, OCCUPANCY) if c in column}
        if flow is not None and few is Fault.GAPS:
            # A count stands where its occupancy or speed is missing. The rest scale with it, so
            # that every vehicle is kept and the speed is that of the complete rows.
            counted = mean(flow, ones, faults == 0)
            scale = np.where(pooled[FLOW] > 0, counted / pooled[FLOW], 1)
            pooled = {name: values * scale for name, values in pooled.items()} | {FLOW: counted}
        if SPEED in column:
            pooled[SPEED] = mean(column[SPEED], presence)
        if SHARE in column:
            by_flow = share_of == "flow" and flow is not None
            pooled[SHARE] = mean(column[SHARE], column[FLOW] if by_flow else presence)
        if CAR_SPEED in column:
            # Weighted by its own density, a class's speed is the harmonic mean over its vehicles.
            share = column.get(SHARE, ones / 2)
            for name, part in ((CAR_SPEED, 1 - share), (TRUCK_SPEED, share)):
                by_count = flow is not None and (share_of == "flow" or SHARE not in column)
                weights = flow / column[name] if by_count else presence
                pooled[name] = mean(column[name], np.nan_to_num(part, nan=0.5) * weights)
        if FIELD in column and OCCUPANCY in column:
            effective = 1 / mean(1 / column[FIELD], column[OCCUPANCY])
            pooled[FIELD] = np.where(np.isnan(effective), mean(column[FIELD], ones), effective)

    enough = np.bincount(group, complete * extent, size) >= needed
    reason = np.full(size, few.code, np.uint8)
    reason[np.bincount(group, complete, size) == 0] = Fault.MISSING.code
    faulty = (faults > 0) & (faults != LEFT_OUT)
    reason[group[faulty]] = faults[faulty]
    first = np.unique(group, return_index=True)[1]
    result = table.drop(columns=list(column)).take(first).reset_index(drop=True)
    result = result.assign(**{c: np.where(enough, values, np.nan) for c, values in pooled.items()})
    result[FAULT] = np.where(enough, np.uint8(0), reason)
    return result
