"""Breakdowns and queues in a station's rows, as the Highway Capacity Manual defines them.

A breakdown is a speed 25% below the free speed for 15 minutes. Its queue lasts until the speed has
been back within 10% of the free speed for 15 minutes.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

PERIOD_S = 900.0
_STEP_S = 300.0  # Shorter rows are pooled, as one slow minute says little.
_SLOW, _RECOVERED = 0.75, 0.9
_BUSY = 0.6
"""A breakdown at less than this part of a station's highest flows is taken for an incident."""
_LEAST_QUEUE_DENSITY = 20.0
"""Veh/km/lane. Slow traffic that is thinner than this is no queue, but snow or a fault."""


class Trials(NamedTuple):
    """The steps of busy, fluent traffic, in each of which the road might have broken down."""

    time: np.ndarray
    flow: np.ndarray  # over the 15 minutes before
    periods: np.ndarray  # the step's length, in periods of 15 minutes
    broke: np.ndarray


class Queues(NamedTuple):
    """One for each trial that broke down."""

    start: np.ndarray
    end: np.ndarray
    hours: np.ndarray  # for which it was slow throughout
    vehicles: np.ndarray  # per lane, that passed in those hours


class _Steps(NamedTuple):
    number: np.ndarray  # counted from the first row, so that a gap skips some
    flow: np.ndarray
    density: np.ndarray
    speed: np.ndarray


def row_interval(times: np.ndarray) -> float:
    """The usual seconds between sorted `times`, whatever their gaps. Infinite for one time."""
    waits = np.diff(times)
    waits = waits[waits > 0]
    if not len(waits):
        return math.inf
    shortest = np.quantile(waits, 0.25, method="lower")
    return float(waits[np.abs(waits / shortest - 1) < 0.4].mean())


def find_events(
    times: np.ndarray, density: np.ndarray, speed: np.ndarray, interval: float
) -> tuple[Trials, Queues] | None:
    """From one station's rows in order of time (s). None if no half hour of them is whole."""
    rows_per_step = max(int(1.01 * _STEP_S / interval), 1)
    step_s = rows_per_step * interval
    width = math.ceil(0.99 * PERIOD_S / step_s)
    steps = _pooled(times, density, speed, interval, rows_per_step)
    # Trial i looks back on the period before step i, and on to the period that it begins.
    whole = np.zeros(len(steps.number), bool)
    if len(whole) >= 2 * width:
        spans = steps.number[2 * width - 1 :] - steps.number[: 1 - 2 * width]
        whole[width : width + len(spans)] = spans == 2 * width - 1
    if not whole.any():
        return None

    free_speed = _free_speed(steps)
    slow = steps.speed < _SLOW * free_speed
    begins = _lasts(slow, steps.number, width)
    recovers = _lasts(steps.speed >= _RECOVERED * free_speed, steps.number, width)
    resumes = np.diff(steps.number, prepend=-np.inf) > width + 1  # after a long gap
    queued = _latest(begins) > _latest(recovers | (resumes & ~begins))
    fluent = whole & (_mean_before(queued, width) == 0)
    flow_before = _mean_before(steps.flow, width)
    if not fluent.any():
        return None
    busy = fluent & (flow_before > _BUSY * np.quantile(flow_before[fluent], 0.99))

    starts = queued & (resumes | ~np.roll(queued, 1))
    first, last, count, flow, queue_density = _queue_means(steps, starts, queued & slow)
    busy[first[queue_density < _LEAST_QUEUE_DENSITY]] = False
    time, hours = times[0] + steps.number * step_s, count * step_s / 3600
    queues = time[first], time[last] + step_s, hours, hours * flow
    periods = np.full(busy.sum(), step_s / PERIOD_S)
    return (
        Trials(time[busy], flow_before[busy], periods, starts[busy]),
        Queues(*(x[busy[first]] for x in queues)),
    )


def _queue_means(steps: _Steps, starts: np.ndarray, slow: np.ndarray) -> tuple[np.ndarray, ...]:
    """Each queue's first and last slow step, and the number, flow and density of those between.

    The two ends are partly fluent, so they count only in a queue that has nothing else.
    """
    first, members = np.flatnonzero(starts), np.flatnonzero(slow)
    queue = np.cumsum(starts)[members] - 1
    size = np.bincount(queue, minlength=len(first))
    last = members[np.cumsum(size) - 1]
    inside = (size[queue] < 3) | ((members > first[queue]) & (members < last[queue]))
    count, flow, density = (
        np.bincount(queue, inside * x[members], len(first))
        for x in (slow, steps.flow, steps.density)
    )
    return first, last, count, flow / count, density / count


def _pooled(
    times: np.ndarray, density: np.ndarray, speed: np.ndarray, interval: float, rows_per_step: int
) -> _Steps:
    """The steps of which at least half was measured."""
    # Counting each wait by itself keeps a drifting clock from skipping a row.
    waits = np.rint(np.diff(times, prepend=times[0]) / interval).astype(np.int64)
    numbers = np.cumsum(waits) // rows_per_step
    first = np.flatnonzero(np.diff(numbers, prepend=-1))
    rows = np.diff(first, append=len(numbers))
    flow, density = (np.add.reduceat(x, first) / rows for x in (density * speed, density))
    kept = (2 * rows >= rows_per_step) & (density > 0)
    return _Steps(numbers[first][kept], flow[kept], density[kept], flow[kept] / density[kept])


def _free_speed(steps: _Steps) -> float:
    """The median speed of the lighter half of the traffic that is plainly in no queue."""
    fast = steps.speed >= _SLOW * np.quantile(steps.speed, 0.95)
    light = fast & (steps.flow <= np.median(steps.flow[fast]))
    return float(np.median(steps.speed[light]))


def _mean_before(values: np.ndarray, width: int) -> np.ndarray:
    """The mean of the `width` values before each. NaN for the first few."""
    totals = np.concatenate([[0], np.cumsum(values)])[:-1]
    return np.concatenate([np.full(width, np.nan), (totals[width:] - totals[:-width]) / width])


def _lasts(holds: np.ndarray, number: np.ndarray, width: int) -> np.ndarray:
    """Whether it `holds` for `width` steps from each on, with no gap."""
    lasts = holds.copy()
    for ahead in range(1, width):
        lasts[:-ahead] &= holds[ahead:] & (number[ahead:] - number[:-ahead] == ahead)
        lasts[-ahead:] = False
    return lasts


def _latest(happens: np.ndarray) -> np.ndarray:
    """The last step, up to each, at which it `happens`; −1 before the first."""
    return np.maximum.accumulate(np.where(happens, np.arange(len(happens)), -1))
