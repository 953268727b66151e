"""Making one row of several: vehicle classes, then short intervals, then a station's lanes.

Every mean keeps flow = density × speed. So flows and densities are plain means, and speed is the
mean weighted by density, which is the harmonic mean weighted by flow (the space-mean speed).
"""

import numpy as np
import pandas as pd

from jaxtraffic.data.quantities.times import period_starts
from jaxtraffic.data.samples import (
    BODIES,
    BODY,
    CAR_SPEED,
    CLASS,
    CLASS_SPEEDS,
    DENSITY,
    FAULT,
    FIELD,
    FLOW,
    INTERVAL,
    KIND,
    LANE,
    LANES,
    MEASURED,
    OCCUPANCY,
    SHARE,
    SINGLE_LOOP,
    SOURCE_ROW,
    SPEED,
    SPEED_MARKER,
    SPEED_SD,
    STATION,
    STRAY_SHARE,
    TIME,
    TRUCK_SPEED,
    TURN,
    Fault,
    Samples,
    VehicleKind,
    group_codes,
    kept_columns,
    mark,
    with_turns,
)
from jaxtraffic.errors import InputError, flag

_TIMED_SHARE = 0.8  # of the vehicles, for their mean speed to stand for all
LEFT_OUT = np.uint8(255)  # in place of a fault, on the rows of a lane that never works
_PATCHY = 0.8  # A lane with under this share of another's usable rows is named.


def pool_classes(samples: Samples) -> None:
    """Add up the flows. A row for all vehicles, where there is one, is taken as it stands."""
    table = samples.table
    if KIND not in table or table.empty:
        return
    if CLASS in table:
        group = group_codes(with_turns(table), STATION, LANE, TIME, TURN)
    else:
        group = group_codes(table, STATION, TIME)
    kind = table[KIND].to_numpy()
    whole, cars, trucks = (
        kind == each for each in (VehicleKind.ALL, VehicleKind.CAR, VehicleKind.TRUCK)
    )
    values = {
        name: table[name].where(table[name] >= 0).to_numpy() for name in MEASURED if name in table
    }

    def total(amounts: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return np.bincount(group[rows], amounts[rows], group.max() + 1)

    ones = np.ones(len(table))
    has_whole = total(ones, whole) > 0
    counted = np.where(has_whole[group], whole, ~whole)
    pooled = {name: total(values[name], counted) for name in values}
    if OCCUPANCY in values and _is_copied(values[OCCUPANCY], group):
        pooled[OCCUPANCY] /= total(ones, counted)
    speed = values.get(SPEED, np.nan * ones)
    flow = values.get(FLOW, np.nan * ones)
    if FLOW not in values and DENSITY in values:
        flow = np.where(values[DENSITY] == 0, 0, values[DENSITY] * speed)

    def harmonic_speed(rows: np.ndarray) -> np.ndarray:
        timed = rows & (speed > 0) & (speed < SPEED_MARKER) & (flow > 0)
        enough = total(flow, timed) >= _TIMED_SHARE * total(flow, rows)
        return np.where(enough, total(flow, timed) / total(flow / speed, timed), np.nan)

    with np.errstate(divide="ignore", invalid="ignore"):
        if SPEED in values:
            given = has_whole & (pooled[SPEED] >= 0)
            parts = np.where(has_whole & ~cars.any(), np.nan, harmonic_speed(~whole))
            pooled[SPEED] = np.where(given, pooled[SPEED], parts)
        if SPEED in values and (samples.single_vehicles or SPEED_SD in table):
            timed = counted & (speed > 0) & (speed < SPEED_MARKER) & (flow > 0)
            squares = speed**2 + np.asarray(table.get(SPEED_SD, 0)) ** 2
            second = total(squares * flow / speed, timed) / total(flow / speed, timed)
            spread = np.sqrt(np.maximum(second - pooled[SPEED] ** 2, 0))
            lone = samples.single_vehicles & (total(ones, timed) < 2)
            pooled[SPEED_SD] = np.where(lone, np.nan, spread)
        for name, own in zip(BODIES, (cars, trucks), strict=True) if BODY in table else ():
            measured = own & (table[BODY] > 0).to_numpy()
            pooled[name] = total(table[BODY].to_numpy(), measured) / total(ones, measured)
        if (cars.any() or trucks.any()) and np.isfinite(flow).any():
            everyone, heavy = total(flow, counted), total(flow, trucks)
            if not trucks.any() and whole.any():
                heavy = np.maximum(everyone - total(flow, cars), 0)
            # A station that gives only its total has an unknown share, not one of zero.
            station = group_codes(table, STATION, LANE)
            classifies = total((np.bincount(station, cars | trucks) > 0)[station], ones > 0) > 0
            pooled[SHARE] = np.where(classifies, heavy / everyone, np.nan)
            samples.share_of = "flow"
            samples.notes.append("The truck share is a share of the flow, as a detector counts it.")
            if SPEED in values:
                pooled[CAR_SPEED], pooled[TRUCK_SPEED] = map(harmonic_speed, (cars, trucks))
            if SPEED in values and samples.simulated and not cars.any():  # Its means are exact.
                paces = everyone / pooled[SPEED] - np.nan_to_num(heavy / pooled[TRUCK_SPEED])
                pooled[CAR_SPEED] = np.where(classifies, (everyone - heavy) / paces, np.nan)

    faults = np.zeros(len(has_whole), np.uint8)
    if whole.any() and not cars.any():
        faults[~has_whole] = Fault.MISSING.code  # The trucks alone are not the traffic.
    faulty = counted & (table[FAULT].to_numpy() > 0)
    faults[group[faulty]] = table[FAULT].to_numpy()[faulty]
    result = _first_rows(table.drop(columns=[KIND, CLASS, BODY], errors="ignore"), group)
    samples.table = result.assign(**pooled, **{FAULT: faults})
    samples.timeline = None
    if not samples.single_vehicles:
        samples.notes.append("The rows of the vehicle classes were made into one for each time.")


def _first_rows(table: pd.DataFrame, group: np.ndarray) -> pd.DataFrame:
    """Each group's first row. A column of the user's is blank where the group's rows differ in it.

    One in which most groups differ describes a lane or a vehicle, and goes.
    """
    rows = table.take(np.unique(group, return_index=True)[1]).reset_index(drop=True)
    if not (kept := kept_columns(table)):
        return rows
    groups = table[kept].groupby(group)
    differ = groups.nunique() > 1
    values = groups.first().mask(differ).loc[:, differ.mean() <= 0.5]
    return pd.concat([rows.drop(columns=kept), values], axis="columns")


def _is_copied(values: np.ndarray, group: np.ndarray) -> bool:
    """Whether each class's row repeats the value for all vehicles, instead of giving its part."""
    groups = pd.Series(values).groupby(group)
    telling = (groups.size() > 1) & (groups.max() > 0)
    return bool((groups.min() == groups.max())[telling].mean() > 0.9)


def pool_intervals(samples: Samples, period_s: float) -> None:
    """Average each detector over periods of the clock. Gaps are left out, not taken as zeros."""
    table = samples.table
    if TIME not in table or table[TIME].dtype.kind not in "Mf":
        answers = ("columns", "time=NAME"), ("columns", "time_s=NAME", "for a number of seconds")
        raise InputError(f"{flag('aggregate')} needs a time on each row.", *answers)
    if samples.interval_s is None and INTERVAL not in table:
        raise InputError(f"{flag('aggregate')} needs each row's length.", ("interval", "SECONDS"))
    seconds = np.broadcast_to(np.asarray(table.get(INTERVAL, samples.interval_s)), len(table))
    distinct = np.unique(seconds if INTERVAL in table else seconds[:1])
    own = " and ".join(f"{each:g}" for each in distinct[:4])
    if (period_s % distinct).any():
        raise InputError(f"{flag('aggregate')} must be a multiple of the rows' own {own} s.")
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
            f"{flag('aggregate')} would mix days or detectors, since times repeat.",
            ("columns", "date=NAME"),
            ("columns", "station=NAME"),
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
    """A row for each group, with the means of its complete rows.

    Args:
        group: Each row's group, numbered from 0, of shape (rows,).
        extent: Each row's weight, of shape (rows,): its seconds, or 1 for a lane.
        needed: The least total extent of complete rows, for each group or for all.
        share_of: Whether the truck share is of the "flow" or of the "road".
        few: The fault of a group that falls short, where none of its rows has one.
    """
    size, relative = group.max() + 1, extent / extent.max()
    complete = complete_rows(table)
    faults = table[FAULT].to_numpy()
    shares = [SHARE, *(name for name in kept_columns(table) if name.endswith("_share"))]
    names = (*MEASURED, *shares, FIELD, *CLASS_SPEEDS, SPEED_SD, *BODIES)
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
        if SPEED in column and SPEED_SD in column:  # the law of total variance
            apart = column[SPEED] - pooled[SPEED][group]
            pooled[SPEED_SD] = np.sqrt(mean(column[SPEED_SD] ** 2 + apart**2, presence))
        for name in (name for name in shares if name in column):
            by_flow = share_of == "flow" and flow is not None
            pooled[name] = mean(column[name], column[FLOW] if by_flow else presence)
        share = np.nan_to_num(column.get(SHARE, ones / 2), nan=0.5)
        for name, part in zip(BODIES, (1 - share, share), strict=True):
            if name in column:
                pooled[name] = mean(column[name], part * column.get(FLOW, presence))
        if CAR_SPEED in column:
            # Weighted by its own density, a class's speed is the harmonic mean over its vehicles.
            for name, part in ((CAR_SPEED, 1 - share), (TRUCK_SPEED, share)):
                by_count = flow is not None and (share_of == "flow" or SHARE not in column)
                weights = flow / column[name] if by_count else presence
                pooled[name] = mean(column[name], part * weights)
        if FIELD in column and OCCUPANCY in column:
            effective = 1 / mean(1 / column[FIELD], column[OCCUPANCY])
            pooled[FIELD] = np.where(np.isnan(effective), mean(column[FIELD], ones), effective)

    enough = np.bincount(group, complete * extent, size) >= needed
    reason = np.full(size, few.code, np.uint8)
    reason[np.bincount(group, complete, size) == 0] = Fault.MISSING.code
    faulty = (faults > 0) & (faults != LEFT_OUT)
    reason[group[faulty]] = faults[faulty]
    result = _first_rows(table.drop(columns=list(column)), group)
    result = result.assign(**{c: np.where(enough, values, np.nan) for c, values in pooled.items()})
    result[FAULT] = np.where(enough, np.uint8(0), reason)
    return result


def pool_lanes(samples: Samples) -> None:
    """Average a station's lanes. A row needs every lane that works, and that was there then."""
    table = samples.table
    if LANE not in table or (SOURCE_ROW not in table and TIME not in table):
        return
    detector, station = group_codes(table, STATION, LANE), group_codes(table, STATION)
    amount = next(table[c] for c in (FLOW, DENSITY, OCCUPANCY, SPEED) if c in table)
    complete = complete_rows(table)
    counted = np.bincount(detector, amount.where(complete, 0).fillna(0))
    usual = counted / np.maximum(np.bincount(detector, complete), 1)
    station_of = np.zeros(len(usual), int)
    station_of[detector] = station
    works = usual > STRAY_SHARE * pd.Series(usual).groupby(station_of).transform("max").to_numpy()
    lanes = np.bincount(station_of, works)
    # Where no lane works, all stay, so that the station's rows are counted under their faults.
    kept = works[detector] | (lanes[station] == 0)
    if not kept.all():
        samples.notes.append(
            "Lanes that gave hardly a usable vehicle were left out of their station's mean."
        )
    if SOURCE_ROW in table:
        group = group_codes(table, SOURCE_ROW)
    else:
        group = group_codes(with_turns(table), STATION, TIME, TURN)
    first = np.unique(group, return_index=True)[1]
    table = table.assign(**{FAULT: table[FAULT].where(kept, LEFT_OUT)})
    if LANES not in table:
        table[LANES] = np.where(lanes > 0, lanes, np.nan)[station]
    needed = np.maximum(lanes[station[first]], 1)
    if samples.simulated and DENSITY in table:  # SUMO may write no row for an empty lane.
        present = np.bincount(group, kept)
        table[DENSITY] *= (present / needed)[group]
        needed = np.maximum(present, 1)
    pooled = pool(table, group, np.ones(len(table)), needed, samples.share_of, Fault.MISSING)
    sound = pd.Series(np.bincount(detector, complete))
    if (patchy := works & (sound < _PATCHY * sound.groupby(station_of).transform("max"))).any():
        row = table.iloc[np.argmax(patchy.to_numpy()[detector])]
        lane = " of ".join(str(row[name]) for name in (LANE, STATION) if name in table)
        samples.notes.append(f"Lane {lane} often has no value, and its station then has no row.")
    if SHARE in table:  # Trucks keep to the slow lanes, so some lanes can't stand for the others.
        lacking = np.bincount(group, complete & kept & (amount > 0) & table[SHARE].isna()) > 0
        if (lacking & pooled[SHARE].notna()).any():
            pooled[SHARE] = pooled[SHARE].mask(lacking)
            samples.notes.append("Where only some lanes count trucks, there is no truck share.")
    samples.table = pooled.drop(columns=[LANE, SOURCE_ROW], errors="ignore")
    if lanes.max() > 1:
        harmonic = ", with the harmonic mean for speed" if SPEED in table else ""
        samples.notes.append(f"Lanes were averaged{harmonic}.")
