"""Combining lanes, and combining intervals, with means that keep flow = density × speed."""

from __future__ import annotations

import numpy as np
import pandas as pd

from jaxtraffic.data.samples import (
    CAR_SPEED,
    CLASS_SPEEDS,
    DENSITY,
    FAULT,
    FIELD,
    FLOW,
    LANE,
    LANES,
    MEASURED,
    OCCUPANCY,
    SHARE,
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

_LEFT_OUT = np.uint8(255)  # in place of a fault, on the rows of a lane that never works


def pool_intervals(samples: Samples, period_s: float) -> None:
    """Average each detector over periods of the clock. Gaps are left out, not taken as zeros."""
    table, interval_s = samples.table, samples.interval_s
    if TIME not in table or table[TIME].dtype.kind not in "Mf" or interval_s is None:
        raise InputError("--aggregate needs a time on each row, and --interval if they are uneven.")
    if period_s % interval_s:
        raise InputError(f"--aggregate must be a multiple of the rows' own {interval_s:g} s.")
    if period_s == interval_s:
        return
    time = table[TIME]
    mark(table, time.isna(), Fault.BAD_TIME)
    if time.dtype.kind == "f":
        start = time // period_s * period_s
    else:
        clock = time.dt.tz_localize(None)
        start = time - (clock - clock.dt.floor(pd.Timedelta(seconds=period_s)))
    table = table.drop(columns=SOURCE_ROW, errors="ignore").assign(**{TIME: start})
    group = group_codes(table, STATION, LANE, TIME)
    if time.dtype.kind == "f" and np.bincount(group).max() > period_s / interval_s:
        raise InputError("--aggregate would mix days or detectors: times repeat. Add their column.")
    samples.table = _pool(table, group, period_s / interval_s / 2, samples.share_of, Fault.GAPS)
    samples.interval_s = period_s
    samples.notes.append(f"Rows of {interval_s:g} s were averaged over {period_s:g} s.")


def pool_lanes(samples: Samples) -> None:
    """Average a station's lanes. A row needs every lane that works at all."""
    table = samples.table
    if LANE not in table or (SOURCE_ROW not in table and TIME not in table):
        return
    detector, station = group_codes(table, STATION, LANE), group_codes(table, STATION)
    amount = next(table[c] for c in (FLOW, DENSITY, OCCUPANCY, SPEED) if c in table)
    works = np.bincount(detector, _complete(table) & (amount > 0)) > 0
    station_of = np.zeros(len(works), int)
    station_of[detector] = station
    lanes = np.bincount(station_of, works)
    # Where no lane works, all stay, so that the station's rows are counted under their faults.
    kept = works[detector] | (lanes[station] == 0)
    if not kept.all():
        samples.notes.append(
            "Lanes that never gave a usable vehicle were left out of their station's mean."
        )
    group = group_codes(table, SOURCE_ROW) if SOURCE_ROW in table else None
    if group is None:
        # The hour that repeats in autumn gives a lane the same time twice.
        turn = table.groupby([detector, table[TIME]], dropna=False).cumcount()
        group = group_codes(table.assign(turn=turn), STATION, TIME, "turn")
    needed = np.ones(group.max() + 1)
    needed[group] = np.maximum(lanes[station], 1)
    table = table.assign(**{FAULT: table[FAULT].where(kept, _LEFT_OUT)})
    if LANES not in table:
        table[LANES] = np.where(lanes > 0, lanes, np.nan)[station]
    pooled = _pool(table, group, needed, samples.share_of, Fault.MISSING)
    samples.table = pooled.drop(columns=[LANE, SOURCE_ROW], errors="ignore")
    if lanes.max() > 1:
        harmonic = ", with the harmonic mean for speed" if SPEED in table else ""
        samples.notes.append(f"Lanes were averaged{harmonic}.")


def _complete(table: pd.DataFrame) -> np.ndarray:
    """Rows with no fault and with each value that the table's diagram rests on."""
    columns = [column for column in MEASURED if column in table]
    if len(columns) > 2 and OCCUPANCY in columns:
        columns.remove(OCCUPANCY)
    known = np.sum([table[column].notna() for column in columns], axis=0) >= min(len(columns), 2)
    empty = table[FLOW] == 0 if FLOW in table else False  # It has no speed to be missing.
    return (table[FAULT].to_numpy() == 0) & (known | np.asarray(empty))


def _pool(
    table: pd.DataFrame, group: np.ndarray, needed: np.ndarray | float, share_of: str, few: Fault
) -> pd.DataFrame:
    size = group.max() + 1
    complete = _complete(table)
    faults = table[FAULT].to_numpy()
    names = (*MEASURED, SHARE, FIELD, *CLASS_SPEEDS)
    column = {name: table[name].to_numpy() for name in names if name in table}
    ones = np.ones(len(table))

    def mean(values: np.ndarray, weights: np.ndarray, rows: np.ndarray = complete) -> np.ndarray:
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

    enough = np.bincount(group, complete, size) >= needed
    reason = np.full(size, few.code, np.uint8)
    reason[np.bincount(group, complete, size) == 0] = Fault.MISSING.code
    faulty = (faults > 0) & (faults != _LEFT_OUT)
    reason[group[faulty]] = faults[faulty]
    first = np.unique(group, return_index=True)[1]
    result = table.drop(columns=list(column)).take(first).reset_index(drop=True)
    result = result.assign(**{c: np.where(enough, values, np.nan) for c, values in pooled.items()})
    result[FAULT] = np.where(enough, np.uint8(0), reason)
    return result
