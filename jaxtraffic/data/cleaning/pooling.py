"""Making one row of several: vehicle classes, then short intervals, then a station's lanes.

Every mean keeps flow = density × speed. So flows and densities are plain means, and speed is the
mean weighted by density, which is the harmonic mean weighted by flow (the space-mean speed).
"""

import numpy as np
import pandas as pd

from jaxtraffic.data.frames import group_codes, kept_columns, time_kind, turns
from jaxtraffic.data.quantities.times import WHICH_TIME, period_starts
from jaxtraffic.data.samples import (
    MEASURED,
    QUANTITIES,
    SPEED_MARKER,
    STRAY_SHARE,
    Fault,
    Samples,
    VehicleKind,
    mark,
)
from jaxtraffic.errors import InputError, flag

_KINDS = (VehicleKind.CAR, VehicleKind.TRUCK, VehicleKind.ALL)
_TIMED_SHARE = 0.8  # of the vehicles, for their mean speed to stand for all
LEFT_OUT = np.uint8(255)  # in place of a fault, on the rows of a lane that never works
_PATCHY = 0.8  # A lane with under this share of another's usable rows is named.


def pool_classes(samples: Samples) -> None:
    """Add up the rows of each class, or of each vehicle, that share a detector and a time.

    A row for all vehicles, where there is one, is taken as it stands. The truck share is of the
    flow where flows are given, and else of the road.
    """
    table = samples.table
    if "kind" not in table or table.empty:
        return
    are_single = "class" not in table
    group = group_codes(table, "station", "time") if are_single else _moments(table, "lane")
    cars, trucks, whole = (table["kind"].to_numpy() == kind for kind in _KINDS)
    values = {x: table[x].where(table[x] >= 0).to_numpy() for x in MEASURED if x in table}
    ones, unknown = np.ones(len(table)), np.full(len(table), np.nan)

    def total(amounts: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return np.bincount(group[rows], amounts[rows], group.max() + 1)

    has_whole = total(ones, whole) > 0
    counted = has_whole[group] == whole
    by_flow, speed = "flow" in values, values.get("speed", unknown)
    amount = values.get("flow", values.get("density", unknown))
    timed = (speed < SPEED_MARKER) & (amount > 0) & ((speed > 0) | (not by_flow))

    def mean_in_space(of: np.ndarray, rows: np.ndarray) -> np.ndarray:
        presence = amount / speed if by_flow else amount
        mean = total(presence * of, rows & timed) / total(presence, rows & timed)
        enough = total(amount, rows & timed) >= _TIMED_SHARE * total(amount, rows)
        return np.where(enough, mean, np.nan)

    pooled = {name: total(values[name], counted) for name in values}
    if "occupancy" in values and _is_copied(values["occupancy"], group):
        pooled["occupancy"] /= total(ones, counted)
    with np.errstate(divide="ignore", invalid="ignore"):
        if "speed" in values:
            parts = np.where(has_whole & ~cars.any(), np.nan, mean_in_space(speed, ~whole))
            pooled["speed"] = np.where(has_whole & (pooled["speed"] >= 0), pooled["speed"], parts)
        if "speed" in values and (are_single or "speed_sd" in table):  # the law of total variance
            reported = np.asarray(table.get("reported_speed", speed))
            apart = reported - mean_in_space(reported, counted)[group]
            variance = mean_in_space(apart**2 + np.asarray(table.get("speed_sd", 0)) ** 2, counted)
            lone = are_single & (total(ones, timed) < 2)
            pooled["speed_sd"] = np.where(lone, np.nan, np.sqrt(variance))
        for name, own in (("car_body", cars), ("truck_body", trucks)) if "body" in table else ():
            own = own & (table["body"] > 0).to_numpy()
            pooled[name] = total(amount * table["body"].to_numpy(), own) / total(amount, own)
        if (cars.any() or trucks.any()) and np.isfinite(amount).any():
            everyone, heavy = total(amount, counted), total(amount, trucks)
            if not trucks.any() and whole.any():
                heavy = np.maximum(everyone - total(amount, cars), 0)
            # A station that gives only its total has an unknown share, not one of zero.
            station = group_codes(table, "station", "lane")
            classifies = total((np.bincount(station, cars | trucks) > 0)[station], ones > 0) > 0
            share = pooled["truck_share"] = np.where(classifies, heavy / everyone, np.nan)
            samples.share_of = "flow" if by_flow else "road"
            if "speed" in values:
                pooled["car_speed"] = mean_in_space(speed, cars)
                pooled["truck_speed"] = mean_in_space(speed, trucks)
            if "speed" in values and samples.simulated and not cars.any():  # Its means are exact.
                power = -1 if by_flow else 1  # Passing vehicles average in pace.
                of_trucks = np.nan_to_num(share * pooled["truck_speed"] ** power)
                of_cars = pooled["speed"] ** power - of_trucks
                pooled["car_speed"] = (of_cars / (1 - share)) ** power

    faults = np.zeros(len(has_whole), np.uint8)
    if whole.any() and not cars.any():
        faults[~has_whole] = Fault.MISSING.code  # The trucks alone are not the traffic.
    faulty = counted & (table["fault"].to_numpy() > 0)
    faults[group[faulty]] = table["fault"].to_numpy()[faulty]
    of_parts = table.columns.intersection(["kind", "class", "body", "reported_speed"])
    result = _first_rows(table.drop(columns=of_parts), group)
    samples.table, samples.timeline = result.assign(**pooled, fault=faults), None
    if not are_single:
        samples.note("The rows of the vehicle classes were made into one for each time.")


def _moments(table: pd.DataFrame, *also: str) -> np.ndarray:
    """Number the groups of rows that share a station, a time and the columns `also`.

    Where a time recurs, the first rows of its lanes or classes go together, and so on. If some have
    more rows than others, nothing says which belong together, so all are marked.
    """
    moment, turn = group_codes(table, "station", "time", *also), turns(table)
    if not turn.any():
        return moment
    group = pd.factorize(moment * (turn.max() + 1) + turn)[0]
    sizes = pd.Series(np.bincount(group)[group]).groupby(moment)
    mark(table, sizes.transform("min") < sizes.transform("max"), Fault.CLASH)
    return group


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
    if not time_kind(table):
        raise InputError(f"{flag('aggregate')} needs a time on each row.", *WHICH_TIME)
    if samples.interval_s is None and "interval" not in table:
        raise InputError(f"{flag('aggregate')} needs each row's length.", ("interval", "SECONDS"))
    seconds = np.broadcast_to(np.asarray(table.get("interval", samples.interval_s)), len(table))
    distinct = np.unique(seconds if "interval" in table else seconds[:1])
    own = " and ".join(f"{each:g}" for each in distinct[:4])
    if (period_s % distinct).any():
        raise InputError(f"{flag('aggregate')} must be a multiple of the rows' own {own} s.")
    if period_s == samples.interval_s:
        return
    mark(table, table["time"].isna(), Fault.BAD_TIME)
    table = table.drop(columns=["source_row", "interval"], errors="ignore")
    table["time"] = period_starts(table["time"], period_s)
    group = group_codes(table, "station", "lane", "time")
    if (
        time_kind(table) == "f"
        and np.bincount(group, seconds * table["time"].notna()).max() > period_s
    ):
        raise InputError(
            f"{flag('aggregate')} would mix days or detectors, since times repeat.",
            ("columns", "date=NAME"),
            ("columns", "station=NAME"),
        )
    samples.table = pool(table, group, seconds, period_s / 2, samples.share_of, Fault.GAPS)
    samples.interval_s = period_s
    samples.note(f"Rows of {own} s were averaged over {period_s:g} s.")


def complete_rows(table: pd.DataFrame) -> np.ndarray:
    """Rows with no fault and with each value that the table's diagram rests on."""
    columns = [column for column in MEASURED if column in table]
    if len(columns) > 2 and "occupancy" in columns:
        columns.remove("occupancy")
    known = np.sum([table[column].notna() for column in columns], axis=0) >= min(len(columns), 2)
    if "single_loop" in table:
        known |= table["single_loop"] & table["flow"].notna() & table["occupancy"].notna()
    amount = "flow" if "flow" in table else "density"
    empty = table[amount] == 0 if amount in table else False  # It has no speed to be missing.
    return (table["fault"].to_numpy() == 0) & np.asarray(known | empty)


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
    faults = table["fault"].to_numpy()
    shares = ["truck_share", *(name for name in kept_columns(table) if name.endswith("_share"))]
    column = {name: table[name].to_numpy() for name in (*QUANTITIES, *shares) if name in table}
    ones = np.ones(len(table))

    def mean(values: np.ndarray, weights: np.ndarray, rows: np.ndarray = complete) -> np.ndarray:
        weights = weights * relative
        rows = rows & np.isfinite(values) & np.isfinite(weights)
        at, weights = group[rows], weights[rows]
        return np.bincount(at, values[rows] * weights, size) / np.bincount(at, weights, size)

    with np.errstate(divide="ignore", invalid="ignore"):
        flow, density = column.get("flow"), column.get("density")
        if flow is not None and "occupancy" in column:
            blank = np.isnan(column["occupancy"]) & (flow == 0)
            column["occupancy"] = np.where(blank, 0, column["occupancy"])
        if density is None and flow is not None and "speed" in column:
            density = flow / column["speed"]
        presence = density if density is not None else column.get("occupancy", ones)
        pooled = {x: mean(column[x], ones) for x in MEASURED if x in column and x != "speed"}
        if flow is not None and few is Fault.GAPS:
            # A count stands where its occupancy or speed is missing. The rest scale with it, so
            # that every vehicle is kept and the speed is that of the complete rows.
            counted = mean(flow, ones, faults == 0)
            scale = np.where(pooled["flow"] > 0, counted / pooled["flow"], 1)
            pooled = {name: values * scale for name, values in pooled.items()} | {"flow": counted}
        if "speed" in column:
            pooled["speed"] = mean(column["speed"], presence)
        if "speed" in column and "speed_sd" in column:  # the law of total variance
            apart = column["speed"] - pooled["speed"][group]
            pooled["speed_sd"] = np.sqrt(mean(column["speed_sd"] ** 2 + apart**2, presence))
        for name in (name for name in shares if name in column):
            by_flow = share_of == "flow" and flow is not None
            pooled[name] = mean(column[name], column["flow"] if by_flow else presence)
        share = np.nan_to_num(column.get("truck_share", ones / 2), nan=0.5)
        for name, part in (("car_body", 1 - share), ("truck_body", share)):
            if name in column:
                pooled[name] = mean(column[name], part * column.get("flow", presence))
        if "car_speed" in column:
            # Weighted by its own density, a class's speed is the harmonic mean over its vehicles.
            for name, part in (("car_speed", 1 - share), ("truck_speed", share)):
                by_count = flow is not None and (share_of == "flow" or "truck_share" not in column)
                weights = flow / column[name] if by_count else presence
                pooled[name] = mean(column[name], part * weights)
        if "field_length" in column and "occupancy" in column:
            effective = 1 / mean(1 / column["field_length"], column["occupancy"])
            pooled["field_length"] = np.where(
                np.isnan(effective), mean(column["field_length"], ones), effective
            )

    enough = np.bincount(group, complete * extent, size) >= needed
    reason = np.full(size, few.code, np.uint8)
    reason[np.bincount(group, complete, size) == 0] = Fault.MISSING.code
    faulty = (faults > 0) & (faults != LEFT_OUT)
    reason[group[faulty]] = faults[faulty]
    result = _first_rows(table.drop(columns=list(column)), group)
    result = result.assign(**{c: np.where(enough, values, np.nan) for c, values in pooled.items()})
    result["fault"] = np.where(enough, np.uint8(0), reason)
    return result


def pool_lanes(samples: Samples) -> None:
    """Average a station's lanes. A row needs every lane that works, and that was there then."""
    table = samples.table
    if "lane" not in table or ("source_row" not in table and "time" not in table):
        return
    group = group_codes(table, "source_row") if "source_row" in table else _moments(table)
    detector, station = group_codes(table, "station", "lane"), group_codes(table, "station")
    amount = next(table[c] for c in ("flow", "density", "occupancy", "speed") if c in table)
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
        samples.note("Lanes that gave hardly a usable vehicle were left out of the mean.")
    first = np.unique(group, return_index=True)[1]
    table = table.assign(fault=table["fault"].where(kept, LEFT_OUT))
    if "lanes" not in table:
        table["lanes"] = np.where(lanes > 0, lanes, np.nan)[station]
    needed = np.maximum(lanes[station[first]], 1)
    if samples.simulated and "density" in table:  # SUMO may write no row for an empty lane.
        present = np.bincount(group, kept)
        table["density"] *= (present / needed)[group]
        needed = np.maximum(present, 1)
    pooled = pool(table, group, np.ones(len(table)), needed, samples.share_of, Fault.MISSING)
    sound = pd.Series(np.bincount(detector, complete))
    if (patchy := works & (sound < _PATCHY * sound.groupby(station_of).transform("max"))).any():
        row = table.iloc[np.argmax(patchy.to_numpy()[detector])]
        lane = " of ".join(str(row[name]) for name in ("lane", "station") if name in table)
        samples.note(f"Lane {lane} often has no value, and its station then has no row.")
    # Trucks keep to the slow lanes, so some lanes can't stand for the others.
    if "truck_share" in table:
        unknown = complete & kept & (amount > 0) & table["truck_share"].isna()
        lacking = np.bincount(group, unknown) > 0
        if (lacking & pooled["truck_share"].notna()).any():
            pooled["truck_share"] = pooled["truck_share"].mask(lacking)
            samples.note("Where only some lanes count trucks, there is no truck share.")
    samples.table = pooled.drop(columns=["lane", "source_row"], errors="ignore")
    if lanes.max() > 1:
        harmonic = ", with the harmonic mean for speed" if "speed" in table else ""
        samples.note(f"Lanes were averaged{harmonic}.")
