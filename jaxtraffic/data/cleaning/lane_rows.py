"""Making one row of a station's lanes."""

from __future__ import annotations

import numpy as np
import pandas as pd

from jaxtraffic.data.cleaning.pooling import LEFT_OUT, complete_rows, pool
from jaxtraffic.data.quantities.times import as_seconds
from jaxtraffic.data.samples import (
    DENSITY,
    FAULT,
    FLOW,
    LANE,
    LANES,
    OCCUPANCY,
    SHARE,
    SOURCE_ROW,
    SPEED,
    STATION,
    TIME,
    Fault,
    Samples,
    group_codes,
)

_LEAST_ABSENT_ROWS, _LEAST_ABSENT_SHARE = 3, 0.1
_COSTLY_SHARE = 0.2  # A lane that costs its station more of its rows is named.


def pool_lanes(samples: Samples) -> None:
    """Average a station's lanes. A row needs every lane that works, and that was there then."""
    table = samples.table
    if LANE not in table or (SOURCE_ROW not in table and TIME not in table):
        return
    detector, station = group_codes(table, STATION, LANE), group_codes(table, STATION)
    amount = next(table[c] for c in (FLOW, DENSITY, OCCUPANCY, SPEED) if c in table)
    works = np.bincount(detector, complete_rows(table) & (amount > 0)) > 0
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
        turn = table.groupby(group_codes(table, STATION, LANE, TIME)).cumcount()
        group = group_codes(table.assign(turn=turn), STATION, TIME, "turn")
    first = np.unique(group, return_index=True)[1]
    needed = np.maximum(lanes[station[first]] - _absent_lanes(samples, detector, works, first), 1)
    table = table.assign(**{FAULT: table[FAULT].where(kept, LEFT_OUT)})
    if LANES not in table:
        table[LANES] = np.where(lanes > 0, lanes, np.nan)[station]
    pooled = pool(table, group, np.ones(len(table)), needed, samples.share_of, Fault.MISSING)
    _name_costly_lane(samples, table, detector, works, pooled[FAULT].to_numpy()[group] > 0)
    if SHARE in table:
        _blank_partial_shares(samples, table, group, pooled)
    samples.table = pooled.drop(columns=[LANE, SOURCE_ROW], errors="ignore")
    if lanes.max() > 1:
        harmonic = ", with the harmonic mean for speed" if SPEED in table else ""
        samples.notes.append(f"Lanes were averaged{harmonic}.")


def _absent_lanes(
    samples: Samples, detector: np.ndarray, works: np.ndarray, first: np.ndarray
) -> np.ndarray:
    """For the rows `first`, how many working lanes had not yet opened, or had closed for good."""
    table, absent = samples.table, np.zeros(len(first), int)
    if SOURCE_ROW in table or (seconds := as_seconds(table[TIME])) is None:
        return absent
    station = group_codes(table, STATION)
    spans = pd.DataFrame({"time": seconds, "station": station}).groupby(detector)
    starts, ends, own = spans["time"].min(), spans["time"].max(), spans["station"].first()
    partial = (starts > starts.groupby(own).transform("min")) | (
        ends < ends.groupby(own).transform("max")
    )
    rows_of = pd.Series(first).groupby(station[first]).indices
    for lane in np.flatnonzero(partial & works):
        at = rows_of[own[lane]]
        for outside in (seconds[first[at]] < starts[lane], seconds[first[at]] > ends[lane]):
            if outside.sum() >= max(_LEAST_ABSENT_ROWS, _LEAST_ABSENT_SHARE * len(at)):
                absent[at] += outside
    if absent.any():
        samples.notes.append(
            "Some lanes have rows for only a part of the time. Each period is the mean of its own."
        )
    return absent


def _name_costly_lane(
    samples: Samples,
    table: pd.DataFrame,
    detector: np.ndarray,
    works: np.ndarray,
    lost: np.ndarray,
) -> None:
    """Warn where a station loses many rows for want of one lane, while its others are sound."""
    complete, station = complete_rows(table), group_codes(table, STATION)
    sound = np.bincount(detector, complete)
    rows = np.unique(detector, return_index=True)[1]
    best = pd.Series(sound).groupby(station[rows]).transform("max").to_numpy()
    lost_sound = np.bincount(station, lost & complete)[station[rows]]
    lacking = np.where(works, np.minimum(best - sound, lost_sound), 0)
    if (costly := lacking > np.maximum(_COSTLY_SHARE * best, _LEAST_ABSENT_ROWS - 1)).any():
        worst = np.argmax(lacking * costly)
        row = table.iloc[rows[worst]]
        where = f" of {row[STATION]}" if STATION in table else ""
        lane = f"{row[LANE]:g}" if isinstance(row[LANE], float) else row[LANE]
        samples.warnings.append(
            f"Lane {lane}{where} has no usable value in {lacking[worst]:,.0f} of "
            f"{best[worst]:,.0f} rows, which were dropped. No flag can help: if that lane wasn't "
            "there, read that period from a file without it."
        )


def _blank_partial_shares(
    samples: Samples, table: pd.DataFrame, group: np.ndarray, pooled: pd.DataFrame
) -> None:
    """Trucks keep to the slow lanes, so some lanes' share can't stand for their station's."""
    amount = next((table[c] for c in (FLOW, DENSITY, OCCUPANCY) if c in table), 1)
    unclassified = np.bincount(group, complete_rows(table) & (amount > 0) & table[SHARE].isna()) > 0
    if (partial := unclassified & pooled[SHARE].notna()).any():
        pooled[SHARE] = pooled[SHARE].mask(partial)
        if partial.mean() > _COSTLY_SHARE:
            samples.warnings.append(
                "Only some lanes count trucks, and they can't stand for the others. Rows that "
                "need the others have no truck share."
            )
