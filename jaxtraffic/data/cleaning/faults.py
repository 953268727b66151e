"""Marking the rows that are certainly not measurements of traffic.

`mark_faults` runs on each detector's own rows, before any pooling: markers for missing, impossible
values, and runs over time such as outages and stuck loops. `mark_unusable` runs at the very end.
What is only doubtful is left to `suspects.py`, which asks.
"""

import numpy as np
import pandas as pd

from jaxtraffic.data.frames import ENOUGH_ROWS, between_neighbours, mask_of, subsample, time_kind
from jaxtraffic.data.quantities.intervals import timeline
from jaxtraffic.data.samples import (
    HIGH_DENSITY,
    HIGH_FLOW,
    HIGHEST,
    MEASURED,
    RARE,
    SPEED_MARKER,
    Fault,
    Samples,
    mark,
)

_GAP_MARKERS = (-1, -9, -99, -999, -9999)  # In a column that a fit can do without, no fault.
_FULL_BYTE = (255, 25_500)  # an occupancy's marker, in a column of percent or of fractions
_STANDING_PCT = 50  # With no flow, only a vehicle at rest covers the loop for half of the time.
_SHORTEST_INTERVAL_S = 10  # A lane at capacity passes five vehicles in that time.
_MANY = 0.15  # Once the lanes are settled, fewer high rows than this are faults, not totals.
TOTALS = ("lanes", "N", "if the flows are totals of N lanes")
TOO_HIGH = (
    f"Over {HIGH_FLOW:,} veh/h or {HIGH_DENSITY} veh/km is common, and not of one lane.",
    TOTALS,
    ("units", "flow=veh/h", "if they are hourly rates"),
)

_OUTAGE_S, _LOCKED_S = 4 * 3600, 120  # MnDOT's own rules, for no vehicle and for 100% occupancy
# Two quantities hardly repeat together for ten minutes. One alone needs longer to be suspect.
_STUCK_S, _FROZEN_S, _STUCK_ROWS = 600, 1800, 6
_FROZEN_CHANCE = 1e-12  # so small that no file of 50 million rows has such a run by chance


def mark_faults(samples: Samples) -> None:
    """Mark the faulty rows and blank the values that can't be used. An empty road is no fault."""
    table = samples.table
    measured = [column for column in MEASURED if column in table]
    if time_kind(table) and not samples.trusted and (samples.interval_s or "interval" in table):
        _mark_runs(samples)
    samples.timeline = None
    if (faulty := table["fault"].to_numpy() > 0).any():
        kept = table["fault"].isin([Fault.BAD_NUMBER.code, Fault.BAD_TIME.code])  # One cell's.
        for column in measured:
            table[column] = table[column].mask(faulty & ~kept)
    if "speed" in table:
        _blank_speed_markers(table, samples.trusted)
    _blank_class_speeds(table)
    for column in table.columns.intersection(["speed_sd", "car_body", "truck_body"]):
        table[column] = table[column].where(table[column].between(0, SPEED_MARKER - 1))
    _mark_out_of_range(samples, spare_occupancy=len(measured) > 2)


def _mark_out_of_range(samples: Samples, *, spare_occupancy: bool) -> None:
    table, highest_of = samples.table, limits(samples)
    too_high = any(np.any(table[x] > highest_of[x]) for x in ("flow", "density") if x in table)
    are_cut = too_high and highest_of["density"] == HIGHEST["density"]
    if are_cut and not samples.fixed_units and looks_like_totals(table):
        samples.suspect(*TOO_HIGH)  # Once the highest are dropped, the rest might pass for a lane.
    for column, highest in highest_of.items():
        if column in table:
            values = table[column].to_numpy()
            negative, high = values < 0, values > highest
            is_extra = column == "truck_share" or (column == "occupancy" and spare_occupancy)
            is_gap = np.isin(values, _GAP_MARKERS) if is_extra and negative.any() else np.False_
            mark(table, negative & ~is_gap, Fault.NEGATIVE)
            if high.any():
                mark(table, high & np.isin(values, _FULL_BYTE), Fault.MISSING)
                mark(table, high, Fault.IMPOSSIBLE)
            if negative.any() or high.any():
                table[column] = np.where(negative | high, np.nan, values)


def limits(samples: Samples) -> dict[str, float | np.ndarray]:
    """Each quantity's highest. Totals are asked about, not thinned until they look like a lane."""
    table = samples.table
    highest: dict[str, float | np.ndarray] = {**HIGHEST, "truck_share": 1, "field_length": 100}
    is_open = any(question.kind != "suspect" for question in samples.questions)
    as_given = samples.trusted and not samples.options.lanes and "lanes" not in table
    if is_open or looks_like_totals(table, RARE if as_given else _MANY):
        return highest | {"flow": 20 * HIGHEST["flow"], "density": 10 * HIGHEST["density"]}
    interval_s = table["interval"].to_numpy() if "interval" in table else samples.interval_s
    # Chance lifts a count above what a lane sustains by its square root. MnDOT's limit is for 30 s.
    chance = 1 if interval_s is None else np.sqrt(30 / interval_s)
    return highest | {"flow": HIGH_FLOW + (HIGHEST["flow"] - HIGH_FLOW) * chance}


def looks_like_totals(table: pd.DataFrame, least_share: float = RARE) -> bool:
    """Whether over `least_share` of the flows or densities are too high for one lane."""
    rows = subsample(table.filter(["flow", "density", "speed"]), ENOUGH_ROWS // 4)
    density = rows.get("density", 0)
    flow = rows.get("flow", density * rows.get("speed", 0))
    for values, high in ((flow, HIGH_FLOW), (density, HIGH_DENSITY)):
        # Totals pass through the values just above the limit. A few wild faults don't.
        above, far = (np.mean(values > limit) for limit in (high, 1.5 * high))
        if above > 0.4 or (above - far > least_share and (above - far) * len(rows) > 2):
            return True
    return False


def _blank_speed_markers(table: pd.DataFrame, trusted: bool) -> None:
    speed = table["speed"].to_numpy()
    blank = np.zeros(len(table), bool) if trusted else speed == SPEED_MARKER
    if "flow" in table:
        flow = table["flow"].to_numpy()
        passing = (speed == 0) & (flow > 0)
        mark(table, passing, Fault.ZERO_SPEED)
        blank |= passing | ((speed < 0) & (flow == 0))
    if blank.any():
        table["speed"] = np.where(blank, np.nan, speed)


def _blank_class_speeds(table: pd.DataFrame) -> None:
    """A class that had no vehicle has no speed, whatever was written. The row is still usable."""
    if not ("car_speed" in table or "truck_speed" in table):
        return
    standing = table["speed"] == 0 if "speed" in table else False
    for column, share_without in (("car_speed", 1), ("truck_speed", 0)):
        speed = table[column] if column in table else pd.Series(np.nan, table.index)
        real = ((speed > 0) & (speed < SPEED_MARKER)) | ((speed == 0) & standing)
        table[column] = speed.where(real & (table.get("truck_share", np.nan) != share_without))


def ask_for_longer_intervals(samples: Samples) -> None:
    """Rows of a vehicle or two are no flow: without the empty ones, they are far too high."""
    table, interval_s = samples.table, samples.interval_s
    is_counted = "flow" in table and "density" not in table
    if is_counted and interval_s and interval_s < _SHORTEST_INTERVAL_S:
        said = f"Rows of {interval_s:g} s hold too few vehicles to measure a flow."
        samples.ask(said, ("aggregate", f"{interval_s * np.ceil(60 / interval_s):g}"))


def mark_unusable(samples: Samples) -> None:
    """Once everything is derived, mark the rows that still aren't a point of a diagram."""
    table = samples.table
    diagram = "density" in table and "speed" in table
    needed = ["density", "speed"] if diagram else [column for column in MEASURED if column in table]
    # A standing queue, with density but no flow, is real in a table of ours. From a detector it
    # is a loop held on.
    has_queues = diagram and samples.trusted and "field_length" not in table
    signs = ("density",) if has_queues else ("flow", "density", "occupancy")
    if "flow" in table and "occupancy" in table and (idle := table["flow"].to_numpy() == 0).any():
        unknown = ~(table["density"] > 0) if has_queues else True
        mark(table, idle & unknown & (table["occupancy"] >= _STANDING_PCT), Fault.STANDING)
    if sign := next((column for column in signs if column in table), None):
        mark(table, table[sign] == 0, Fault.EMPTY_ROAD)
    for column in needed:
        mark(table, table[column].isna(), Fault.MISSING)
    if diagram:
        mark(table, table["density"] == 0, Fault.IMPOSSIBLE)
    for column, highest in limits(samples).items():
        if column in ("density", "speed") and column in table:
            mark(table, table[column] > highest, Fault.IMPOSSIBLE)


def _mark_runs(samples: Samples) -> None:
    """Mark runs of a detector's rows, in order of time, that traffic would not produce."""
    table, (order, steps) = samples.table, timeline(samples)
    seconds = table["interval"].to_numpy()[order] if "interval" in table else samples.interval_s
    lengths = np.broadcast_to(np.asarray(seconds, float), len(order))
    follows = steps <= 5 * (lengths[:-1] if "interval" in table else lengths[0])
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

    if "occupancy" in values:
        locked = places(values["occupancy"] == 100)
        mark_at(long_runs(locked, follows, _LOCKED_S, 1), Fault.LOCKED)
    amount = next((c for c in ("flow", "density", "occupancy") if c in values), None)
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
        if column == "occupancy" and len(values) > 2 and len(frozen):
            table["occupancy"] = table["occupancy"].mask(mask_of(order[frozen], len(table)))
            samples.note(f"A frozen occupancy was left out of {len(frozen):,} rows.")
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
