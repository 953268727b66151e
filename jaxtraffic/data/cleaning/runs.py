"""Faults that show only over time: outages, stuck loops and frozen values."""

from __future__ import annotations

import numpy as np
import pandas as pd

from jaxtraffic.data.samples import (
    DENSITY,
    FLOW,
    INTERVAL,
    MEASURED,
    OCCUPANCY,
    Fault,
    Samples,
    Timeline,
    between_neighbours,
    mark,
)

_OUTAGE_S, _LOCKED_S, _STUCK_S, _FROZEN_S = 4 * 3600, 120, 600, 1800
_STUCK_ROWS = 6
_FROZEN_CHANCE = 1e-12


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
            mark(table, _chosen(order[at], len(table)), fault)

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
    same = _chosen(at, len(follows))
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
            table[OCCUPANCY] = table[OCCUPANCY].mask(_chosen(order[frozen], len(table)))
            samples.warnings.append(
                f"The occupancy is frozen at one value in {len(frozen):,} rows, and was left out "
                "of them. Their flows and speeds were kept."
            )
        else:
            mark_at(frozen, Fault.FROZEN)


def _is_repeat(later: np.ndarray, earlier: np.ndarray) -> np.ndarray:
    return (later == earlier) & (later > 0)


def _chosen(rows: np.ndarray, size: int) -> np.ndarray:
    chosen = np.zeros(size, bool)
    chosen[rows] = True
    return chosen


def _rows_beyond_chance(values: np.ndarray, same: np.ndarray, suspects: np.ndarray) -> float:
    """The length of a run that chance would not give, by how often the other rows repeat."""
    others = ((values > 0) & ~_chosen(suspects, len(values)))[1:]
    if others.sum() < _STUCK_ROWS:
        return np.inf  # The column is a constant, as an assumed speed would be.
    chance = np.clip(same[others].mean(), 0.02, 0.99)
    return 1 + np.log(_FROZEN_CHANCE) / np.log(chance)


def _resolution(values: np.ndarray) -> float:
    distinct = np.unique(values[:100_000].round(6))
    return float(np.diff(distinct[np.isfinite(distinct)]).min(initial=np.inf))


def has_frozen_run(values: pd.DataFrame) -> bool:
    """The quick check, in file order, for rows that have no regular times or may be simulated."""
    columns = [values[name].to_numpy() for name in values]
    at = np.flatnonzero(columns[0][1:] == columns[0][:-1])
    for each in columns:
        at = at[(each[at] == each[at + 1]) & (each[at] > 0)]
    span = 2 * _STUCK_ROWS - 1
    return bool(np.any(at[span:] - at[:-span] == span))
