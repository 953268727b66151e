"""Each detector's rows in order of time, and how many seconds each of them covers.

Counts become flows only through this interval, so it is settled before the units are converted.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from jaxtraffic.data.quantities.times import MOMENT, as_seconds, duration
from jaxtraffic.data.samples import (
    CLASS,
    INTERVAL,
    LANE,
    STATION,
    TIME,
    Fault,
    Samples,
    Timeline,
    between_neighbours,
    group_codes,
    mark,
    not_observations,
)

_ENOUGH_STEPS = 200_000
_JITTER = 0.1  # Steps that differ by less than this share are the same interval.
_GRIDS_S = np.array([10, 15, 20, 30, 60, 90, 120, 180, 300, 360, 600, 900, 1200, 1800, 3600])
_LEAST_RUN, _LONG_RUN = 3, 6  # equal steps in a row: enough to show an interval, and hardly chance
_CHANCE = 1e-4  # that missing rows leave a run which is taken for a period of longer intervals
_TELLING_COUNT = 10  # Smaller counts are too noisy to show that an interval has grown.


def timeline_of(table: pd.DataFrame) -> Timeline | None:
    """The rows by detector and time, less summaries and repeats. None if there are no times.

    Times that are only labels are numbered, so their steps show no more than which are equal.
    """
    if TIME not in table:
        return None
    time, second = table[TIME], 1
    if time.dtype.kind == "M":
        ticks, second = time.to_numpy(MOMENT), np.timedelta64(1, "s")  # type: ignore[assignment]
    elif time.dtype.kind == "f":
        ticks = time.to_numpy()
    else:
        ticks = np.where(time.isna(), np.nan, pd.factorize(time)[0])
    keys = [column for column in (STATION, LANE, CLASS) if column in table]
    coded = keys == [STATION] and table[STATION].dtype == "category"
    detector = table[STATION].cat.codes.to_numpy() if coded else group_codes(table, *keys)
    detector = detector.astype(np.min_scalar_type(detector.max()))  # Small integers sort fast.
    skipped = not_observations(table)

    def timeline(order: np.ndarray) -> Timeline:
        order = order[~skipped[order]] if skipped.any() else order
        steps = between_neighbours(ticks, order, lambda b, a: (b - a) / second, np.float32)
        steps[between_neighbours(detector, order, np.not_equal, bool)] = np.inf
        return Timeline(order, steps)

    line = timeline(np.argsort(detector, kind="stable"))
    return line if (line.steps >= 0).all() else timeline(np.lexsort((ticks, detector)))


def snap_to_grid(samples: Samples) -> None:
    """Move times that jitter about a regular grid onto it, so that a station's lanes share them."""
    table = samples.table
    if TIME not in table or table[TIME].dtype.kind not in "Mf" or samples.simulated:
        return
    first = table.head(_ENOUGH_STEPS // 10)
    line = timeline_of(first)
    steps = line.steps[np.isfinite(line.steps) & (line.steps > 2)] if line else np.array([])
    if len(steps) < _LEAST_RUN:
        return
    grid = _GRIDS_S[np.abs(np.log(_GRIDS_S / np.median(steps))).argmin()]

    def offsets(times: pd.Series, origin: float) -> np.ndarray:
        return (as_seconds(times) - origin + grid / 2) % grid - grid / 2  # type: ignore[operator]

    times = first[TIME].dropna()
    origin = float(pd.Series(offsets(times, 0).round()).mode().iloc[0])
    origin = 0 if abs(origin) <= _JITTER * grid else origin  # The clock's own grid, if it is near.
    off = offsets(times, origin)
    if np.ptp(off) == 0 or np.mean(np.abs(off) <= _JITTER * grid) < 0.9:
        return
    off = offsets(table[TIME], origin)
    shifts = pd.Series(np.where(np.abs(off) <= _JITTER * grid, off, 0), table.index)
    table[TIME] = table[TIME] - (shifts if times.dtype.kind == "f" else duration(shifts.round(6)))
    samples.notes.append(
        f"Times up to {shifts.abs().max():g} s off a {grid} s grid were moved onto it."
    )


def shared_times(line: Timeline | None) -> tuple[np.ndarray, np.ndarray]:
    """The rows that share their detector and time with another, and a number for each such time."""
    ties = np.flatnonzero(line.steps == 0) if line else np.array([], int)
    if line is None or len(ties) == 0:
        return ties, ties
    at = np.union1d(ties, ties + 1)
    return line.order[at], np.cumsum(~np.isin(at, ties + 1)) - 1


def usual_step(steps: np.ndarray) -> float | None:
    """The time from one row of a detector to its next, if most rows agree on it."""
    steps = steps[:_ENOUGH_STEPS]
    steps = steps[np.isfinite(steps)].round()
    distinct, counts = np.unique(steps, return_counts=True)
    # Many equal times mean that the seconds were cut off, or that rows are of unnamed lanes.
    if len(steps) == 0 or (steps == 0).mean() > 0.3:
        return None
    for step in (distinct[counts.argmax()], *distinct[counts > 0.2 * len(steps)][:1]):
        if 0 < step <= 86_400 and (
            (steps % step == 0).mean() >= 0.8 or np.mean(steps == step) > 0.5
        ):
            return float(step)
    return None


def set_intervals(
    samples: Samples, given: float | None, stated: np.ndarray | None, counts: np.ndarray | None
) -> None:
    """Set `interval_s`, or an INTERVAL column where stations or periods differ.

    Args:
        given: The user's interval in seconds, which overrules the rest.
        stated: Each row's seconds, where the table has its end or its duration.
        counts: Each row's vehicles, if they are counts, to tell longer intervals from gaps.
    """
    table, line = samples.table, samples.timeline
    lengths: float | np.ndarray | None = None
    if line and table[TIME].dtype.kind in "Mf" and (usual := usual_step(line.steps)):
        lengths = _row_steps(line, usual, counts, len(table))
    if stated is not None and np.mean(stated > 0) > 0.5:
        # An interval may be written as ending in its last second or minute: 07:00 to 07:14.
        short = (0 if lengths is None else lengths) - stated
        stated = stated + np.where((short == 1) | ((short == 60) & (stated >= 240)), short, 0)
        lengths = np.where(stated > 0, stated, np.median(stated[stated > 0]))
        if line:
            _mark_longer_rows(samples, line, lengths)
        if counts is None and line:  # A last interval that was cut short has a rate like the rest.
            last = line.order[np.r_[np.isinf(line.steps), True]]
            if np.ptp(rest := np.delete(lengths, last) if len(last) < len(table) else lengths) == 0:
                lengths[last] = np.maximum(lengths[last], rest[0])
    if given:
        if counts is not None and lengths is not None and np.mean(lengths != given) > _JITTER:
            samples.warnings.append(
                f"Counts were taken as vehicles in {given:g} s, but the times show "
                f"{_listed(lengths)} s. Leave out --interval to follow the times."
            )
        lengths = given
    if lengths is not None and np.min(lengths) < np.max(lengths):
        table[INTERVAL] = lengths
    elif lengths is not None:
        samples.interval_s = float(np.min(lengths))


def _mark_longer_rows(samples: Samples, line: Timeline, lengths: np.ndarray) -> None:
    """An hour's row among those of its quarters sums them up."""
    rows, moment = shared_times(line)
    longer = lengths[rows] > pd.Series(lengths[rows]).groupby(moment).transform("min").to_numpy()
    if longer.any():
        mark(samples.table, np.isin(np.arange(len(lengths)), rows[longer]), Fault.SUMMARY)
        lengths[rows[longer]] = np.min(lengths[rows])
        samples.timeline = timeline_of(samples.table)


def _listed(lengths: float | np.ndarray) -> str:
    return " and ".join(f"{length:g}" for length in np.unique(lengths)[:4])


def _row_steps(
    line: Timeline, usual: float, counts: np.ndarray | None, rows: int
) -> float | np.ndarray:
    """Each row's interval, from the steps of its own detector around it."""
    unusual = np.flatnonzero(line.steps != usual)
    if np.isinf(line.steps[unusual]).all():
        return usual
    unusual = unusual[np.abs(line.steps[unusual] - usual) > _JITTER * usual]
    ends = unusual[~np.isfinite(line.steps[unusual])]
    lengths = np.full(rows, usual)
    # Only a detector with two unusual steps in a row can have an interval of its own.
    suspects = np.searchsorted(ends, unusual[:-1][np.diff(unusual) == 1])
    bounds = np.r_[0, ends + 1, len(line.order)]
    for detector in np.unique(suspects):
        start, stop = bounds[detector : detector + 2]
        own_rows, steps = line.order[start:stop], line.steps[start : stop - 1].round().astype(float)
        if (steps > 0).sum() >= 2:
            steps = np.where(np.abs(steps - usual) <= _JITTER * usual, usual, steps)
            fresh = np.r_[True, steps > 0]
            own_counts = None if counts is None else counts[own_rows[fresh]]
            lengths[own_rows] = _periods(steps[steps > 0], usual, own_counts)[np.cumsum(fresh) - 1]
    return lengths


def _periods(steps: np.ndarray, usual: float, counts: np.ndarray | None) -> np.ndarray:
    """The seconds that each of one detector's rows covers, from the `steps` between them.

    That is its shortest step, except in a period of longer ones. Missing rows leave long steps too,
    so a period needs a run of them that the detector's other gaps would hardly give by chance.
    """
    starts = np.flatnonzero(np.r_[True, steps[1:] != steps[:-1]])
    run_steps, run_lengths = steps[starts], np.diff(np.r_[starts, len(steps)])
    held = run_steps[(run_lengths >= min(_LEAST_RUN, len(steps))) & (run_steps <= 3600)]
    shortest = min([*held, *([usual] if usual in steps else [])], default=usual)
    lengths = np.full(len(steps) + 1, shortest)
    for step in np.unique(held[held > shortest * (1 + _JITTER)]):
        breaks = np.r_[-1, np.flatnonzero(steps < step), len(steps)]
        long_enough = np.flatnonzero(np.diff(breaks) > _LEAST_RUN)
        # Missing rows leave such steps too, so the rate of short runs of them sets the bar.
        stray = (run_steps > shortest) & (run_steps <= step) & (run_lengths < _LONG_RUN)
        stray_steps = run_lengths[stray].sum()
        for before, after in (breaks[i : i + 2] for i in long_enough):
            inside = slice(*np.searchsorted(starts, [before + 1, after]))
            runs = inside.start + np.flatnonzero(run_steps[inside] == step)
            strays = stray_steps - run_lengths[inside][stray[inside]].sum()
            rate = max(strays / max(len(steps) - (after - before - 1), 1), 0.01)
            longest = run_lengths[runs].max(initial=0)
            least = _LEAST_RUN if before < 0 or after == len(steps) else _LONG_RUN  # Gaps cluster.
            if longest >= least and len(steps) * rate**longest < _CHANCE:
                first, last = starts[runs[0]], starts[runs[-1]] + run_lengths[runs[-1]]
                lengths[_period_rows(steps, counts, first, last, lengths)] = step
    return lengths


def _period_rows(
    steps: np.ndarray, counts: np.ndarray | None, first: int, last: int, lengths: np.ndarray
) -> slice:
    """The rows of a period of longer steps, or none if its counts show that they are gaps."""
    step = steps[first]
    joined = (first > 0 and steps[first - 1] < step, last < len(steps) and steps[last] < step)
    ours = [True, not joined[1]]  # the row at each end, if times are the starts of intervals
    for side, (edge, inward) in enumerate(((first, 1), (last, -1))):
        outside = edge - inward * np.arange(1, _LEAST_RUN + 1)
        if counts is None or not joined[side] or not 0 <= outside[-1] < len(counts):
            continue
        inner, outer = (
            np.median(counts[edge + inward * np.arange(1, 3)]),
            np.median(counts[outside]),
        )
        if outer >= _TELLING_COUNT and inner < outer * np.sqrt(step / lengths[outside[0]]):
            return slice(0)
        if inner > outer > 0:
            ours[side] = counts[edge] > np.sqrt(inner * outer)
    return slice(first + (not ours[0]), last + ours[1])
