"""Each detector's rows in order of time, and how many seconds each of them covers.

Counts become flows only through this interval, so it is settled before the units are converted.
"""

import numpy as np
import pandas as pd

from jaxtraffic.data.frames import between_neighbours, group_codes, time_kind
from jaxtraffic.data.options import STEPS
from jaxtraffic.data.quantities.times import MOMENT, as_seconds, duration
from jaxtraffic.data.samples import RARE, Samples, Timeline, not_observations
from jaxtraffic.errors import flag

_ENOUGH_STEPS = 200_000
_JITTER = 0.1  # Steps that differ by less than this share are the same interval.
_GRIDS_S = np.array([10, 15, 20, 30, 60, 90, 120, 180, 300, 360, 600, 900, 1200, 1800, 3600])
_LEAST_RUN, _LONG_RUN = 3, 6  # equal steps in a row: enough to show an interval, and hardly chance


def timeline(samples: Samples) -> Timeline:
    samples.timeline = samples.timeline or _timeline_of(samples.table)
    return samples.timeline


def _timeline_of(table: pd.DataFrame) -> Timeline:
    """The rows by detector and time, less summaries and repeats. Empty if there are no times.

    Times that are only labels are numbered, so their steps show no more than which are equal.
    """
    if "time" not in table:
        return Timeline(np.array([], int), np.array([]))
    time, second = table["time"], 1
    if time.dtype.kind == "M":
        ticks, second = time.to_numpy(MOMENT), np.timedelta64(1, "s")  # type: ignore[assignment]
    elif time.dtype.kind == "f":
        ticks = time.to_numpy()
    else:
        ticks = np.where(time.isna(), np.nan, pd.factorize(time)[0])
    keys = [column for column in ("station", "lane", "class") if column in table]
    coded = keys == ["station"] and table["station"].dtype == "category"
    detector = table["station"].cat.codes.to_numpy() if coded else group_codes(table, *keys)
    detector = detector.astype(np.min_scalar_type(detector.max()))  # Small integers sort fast.
    skipped = not_observations(table)

    def along(order: np.ndarray) -> Timeline:
        order = order[~skipped[order]] if skipped.any() else order
        steps = between_neighbours(ticks, order, lambda b, a: (b - a) / second, np.float32)
        steps[between_neighbours(detector, order, np.not_equal, bool)] = np.inf
        return Timeline(order, steps)

    line = along(np.argsort(detector, kind="stable"))
    return line if (line.steps >= 0).all() else along(np.lexsort((ticks, detector)))


def snap_to_grid(samples: Samples) -> None:
    """Move times that jitter about a regular grid onto it, so that a station's lanes share them."""
    table = samples.table
    if not time_kind(table) or samples.simulated:
        return
    first = table.head(_ENOUGH_STEPS // 10)
    steps = _timeline_of(first).steps
    steps = steps[np.isfinite(steps) & (steps > 2)]
    if len(steps) < _LEAST_RUN:
        return
    grid = _GRIDS_S[np.abs(np.log(_GRIDS_S / np.median(steps))).argmin()]

    def offsets(times: pd.Series, origin: float) -> np.ndarray:
        return (as_seconds(times) - origin + grid / 2) % grid - grid / 2  # type: ignore[operator]

    times = first["time"].dropna()
    origin = float(pd.Series(offsets(times, 0).round()).mode().iloc[0])
    origin = 0 if abs(origin) <= _JITTER * grid else origin  # The clock's own grid, if it is near.
    off = offsets(times, origin)
    if np.ptp(off) == 0 or np.mean(np.abs(off) <= _JITTER * grid) < 0.9:
        return
    off = offsets(table["time"], origin)
    shifts = pd.Series(np.where(np.abs(off) <= _JITTER * grid, off, 0), table.index)
    table["time"] = table["time"] - (
        shifts if times.dtype.kind == "f" else duration(shifts.round(6))
    )
    samples.timeline = None
    samples.note(f"Times up to {shifts.abs().max():g} s off a {grid} s grid were moved onto it.")


def shared_times(samples: Samples) -> tuple[np.ndarray, np.ndarray]:
    """The rows that share their detector and time with another, and a number for each such time."""
    line = timeline(samples)
    ties = np.flatnonzero(line.steps == 0)
    at = np.union1d(ties, ties + 1)
    return line.order[at], np.cumsum(~np.isin(at, ties + 1)) - 1


def usual_step(steps: np.ndarray) -> float | None:
    """The time from one row of a detector to its next, if most rows agree on it."""
    steps = steps[:_ENOUGH_STEPS].round()
    steps = steps[np.isfinite(steps) & (steps > 0)]
    if len(steps) == 0:
        return None
    distinct, counts = np.unique(steps, return_counts=True)
    for step in (distinct[counts.argmax()], *distinct[counts > 0.2 * len(steps)][:1]):
        if step <= 86_400 and ((steps % step == 0).mean() >= 0.8 or np.mean(steps == step) > 0.5):
            return float(step)
    return None


def set_intervals(samples: Samples, stated: np.ndarray | None, *, counts: bool) -> None:
    """Set `interval_s`, or the column `interval` where stations or periods differ.

    Args:
        stated: Each row's seconds, where the table has its end or its duration.
        counts: Whether the flows are counts, and so rest on the interval.
    """
    table, line, options = samples.table, timeline(samples), samples.options
    lengths: float | np.ndarray | None = None
    changes = False
    if time_kind(table) and (usual := usual_step(line.steps)):
        lengths, changes = _row_steps(table, line, usual, sure=options.interval == STEPS)
    if stated is not None and np.mean(stated > 0) > 0.5:
        # An interval may be written as ending in its last second or minute: 07:00 to 07:14.
        short = (0 if lengths is None else lengths) - stated
        stated = stated + np.where((short == 1) | ((short == 60) & (stated >= 240)), short, 0)
        lengths = np.where(stated > 0, stated, np.median(stated[stated > 0]))
        # A last interval that was cut short has a rate like the rest.
        if not counts and "time" in table:
            last = line.order[np.r_[np.isinf(line.steps), True]]
            if np.ptp(rest := np.delete(lengths, last) if len(last) < len(table) else lengths) == 0:
                lengths[last] = np.maximum(lengths[last], rest[0])
    elif changes and counts and not options.interval:
        samples.ask(
            f"In {samples.name}, the step from one row to the next changes for long periods.",
            ("interval", STEPS, "if each count covers its step"),
            ("interval", f"{np.min(lengths):g}", "if rows are missing"),  # type: ignore[arg-type]
        )
    if given := options.interval_s:
        if counts and lengths is not None and np.mean(lengths != given) > _JITTER:
            shown = " and ".join(f"{length:g}" for length in np.unique(lengths)[:4])
            samples.note(f"The times are {shown} s apart, but {flag('interval')} was used.")
        lengths = given
    if lengths is not None and np.min(lengths) < np.max(lengths):
        table["interval"] = lengths
    elif lengths is not None:
        samples.interval_s = float(np.min(lengths))


def _row_steps(
    table: pd.DataFrame, line: Timeline, usual: float, *, sure: bool
) -> tuple[float | np.ndarray, bool]:
    """Each row's interval, and whether that changes within a station.

    It is the station's usual step, except in a run of other steps that is too long to be of rows
    missing by chance. If the user is `sure` that there are changes, any run counts.
    """
    odd = np.flatnonzero(line.steps != usual)
    odd = odd[np.isfinite(line.steps[odd]) & (line.steps[odd] > 0)]
    odd = odd[np.abs(line.steps[odd] - usual) > _JITTER * usual]
    if len(odd) < 2:
        return usual, False
    station, steps = group_codes(table, "station"), line.steps[odd].round()
    at, own = station[line.order[odd]], np.full(station.max() + 1, usual)
    every = np.bincount(station[line.order[:-1]], np.isfinite(line.steps), len(own))
    for each in np.flatnonzero(np.bincount(at, minlength=len(own)) >= np.maximum(0.9 * every, 2)):
        own[each] = usual_step(steps[at == each]) or usual
    run = np.cumsum(np.r_[True, (np.diff(odd) > 1) | (np.diff(steps) != 0)])
    length = np.bincount(run)[run] * (steps != own[at]) * (steps <= 3600)
    held, lengths = length >= (2 if sure else _LONG_RUN), own[station]
    changes = bool(sure or held.sum() > RARE * len(table) or length.max() >= 3 * _LONG_RUN)
    if changes:
        closing = held & np.isinf(np.r_[line.steps, np.inf][odd + 1])  # a detector's last row
        lengths[line.order[odd[closing] + 1]] = steps[closing]
        lengths[line.order[odd[held]]] = steps[held]
    return lengths, changes
