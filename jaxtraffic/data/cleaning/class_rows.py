"""Making one row of the rows for each class of vehicle, or for each single vehicle."""

from __future__ import annotations

import numpy as np
import pandas as pd

from jaxtraffic.data.samples import (
    CAR_SPEED,
    CLASS,
    DENSITY,
    FAULT,
    FLOW,
    KIND,
    LANE,
    MEASURED,
    OCCUPANCY,
    SHARE,
    SOURCE_ROW,
    SPEED,
    SPEED_MARKER,
    STATION,
    TIME,
    TRUCK_SPEED,
    Fault,
    Kind,
    Samples,
    group_codes,
)

_TIMED_SHARE = 0.8  # of the vehicles, for their mean speed to stand for all


def pool_classes(samples: Samples) -> None:
    """Add up the flows. A row for all vehicles, where there is one, is taken as it stands."""
    table = samples.table
    if KIND not in table or table.empty:
        return
    if CLASS in table:  # The hour that repeats in autumn gives a class the same time twice.
        turn = table.groupby(group_codes(table, STATION, LANE, CLASS, TIME)).cumcount()
        group = group_codes(table.assign(turn=turn), STATION, LANE, TIME, "turn")
    else:
        group = group_codes(table, STATION, TIME)
    kind = table[KIND].to_numpy()
    whole, cars, trucks = (kind == each for each in (Kind.ALL, Kind.CAR, Kind.TRUCK))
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
    first = np.unique(group, return_index=True)[1]
    result = table.drop(columns=[KIND, CLASS, SOURCE_ROW], errors="ignore").take(first)
    samples.table = result.reset_index(drop=True).assign(**pooled, **{FAULT: faults})
    samples.timeline = None
    if not samples.single_vehicles:
        samples.notes.append("The rows of the vehicle classes were made into one for each time.")


def _is_copied(values: np.ndarray, group: np.ndarray) -> bool:
    """Whether each class's row repeats the value for all vehicles, instead of giving its part."""
    groups = pd.Series(values).groupby(group)
    telling = (groups.size() > 1) & (groups.max() > 0)
    return bool((groups.min() == groups.max())[telling].mean() > 0.9)
