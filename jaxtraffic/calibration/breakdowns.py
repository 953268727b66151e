"""A station's breakdown flow, discharge flow and capacity drop, from its time series alone.

fit.py calls `breakdown_figures`, which takes three steps:

1. `find_events` finds the breakdowns. In the Highway Capacity Manual, one is a speed 25% below the
   free speed for 15 minutes. Its queue lasts until the speed has been back within 10% for as long.
2. `fit_weibull_curves` fits the chance of a breakdown against the flow, by maximum likelihood.
3. `_jackknife_estimates` gives each figure an interval. docs/engineering.md defines them.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

from jaxtraffic.calibration.diagnosis import EXTRAPOLATED, LEVEL, Estimate
from jaxtraffic.data.frames import group_codes
from jaxtraffic.data.observations import Observations
from jaxtraffic.data.quantities.times import DAY_S, as_seconds
from jaxtraffic.data.samples import DENSITY, SPEED, STATION, TIME
from jaxtraffic.macroscopic.queue_rule import LEAST_DENSITY, is_queued

PERIOD_S = 900.0
_STEP_S = 300.0  # Shorter rows are pooled, as one slow minute says little.
_RECOVERED = 0.9
_BUSY = 0.6
"""A breakdown at less than this part of a station's highest flows is taken for an incident."""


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
    """The rows, pooled to about five minutes: veh/h/lane, veh/km/lane and km/h."""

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
    # A clock's jitter is within 40% of the interval, and a lost row doubles it.
    return float(waits[np.abs(waits / shortest - 1) < 0.4].mean())


def find_events(
    times: np.ndarray, density: np.ndarray, speed: np.ndarray, interval: float
) -> tuple[Trials, Queues] | None:
    """From one station's rows in order of time (s). None if no half hour of them is whole."""
    # The 1% margins keep a clock's drift from changing a count of rows.
    rows_per_step = max(int(1.01 * _STEP_S / interval), 1)
    step_s = rows_per_step * interval
    width = math.ceil(0.99 * PERIOD_S / step_s)
    steps = _pooled_steps(times, density, speed, interval, rows_per_step)
    # Trial i looks back on the period before step i, and on to the period that it begins.
    whole = np.zeros(len(steps.number), bool)
    if len(whole) >= 2 * width:
        spans = steps.number[2 * width - 1 :] - steps.number[: 1 - 2 * width]
        whole[width : width + len(spans)] = spans == 2 * width - 1
    if not whole.any():
        return None

    free_speed = _free_speed(steps)
    slow = is_queued(steps.speed, free_speed)
    begins = _lasts(slow, steps.number, width)
    recovers = _lasts(~is_queued(steps.speed, free_speed, below=_RECOVERED), steps.number, width)
    resumes = np.diff(steps.number, prepend=-np.inf) > width + 1  # after a long gap
    queued = _latest(begins) > _latest(recovers | (resumes & ~begins))
    fluent = whole & (_mean_before(queued, width) == 0)
    flow_before = _mean_before(steps.flow, width)
    if not fluent.any():
        return None
    busy = fluent & (flow_before > _BUSY * np.quantile(flow_before[fluent], 0.99))

    starts = queued & (resumes | ~np.roll(queued, 1))
    first, last, count, flow, queue_density = _queue_means(steps, starts, queued & slow)
    busy[first[queue_density < LEAST_DENSITY]] = False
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


def _pooled_steps(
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
    fast = ~is_queued(steps.speed, np.quantile(steps.speed, 0.95))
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


ACCEPTED_CHANCE = 0.15
"""The Highway Capacity Manual's capacity is the flow with this chance of a breakdown."""
_RESOLUTION = 0.002  # Flows this close, as a ratio, are summed, so that long files cost no more.
_STEEPEST = 100.0  # A faint prior, which keeps the shape finite if a sharp threshold fits.
_NEWTON_STEPS = 60  # Damped steps raise the shape by 10 at most, and a road needs under 15.


def log_hazard(chance: np.ndarray | float) -> np.ndarray:
    """The scale on which a Weibull curve is a line in log flow, whose slope is the shape."""
    return np.log(-np.log1p(-chance))


def fit_weibull_curves(
    trials: Trials, block: np.ndarray, included: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The log of the flow with `ACCEPTED_CHANCE`, and the shape, for each row of `included`.

    The hazard at flow q is h = exp(height + shape · log q) a period, so a trial of length t breaks
    down with the chance 1 − exp(−h t). That is a binomial regression with a complementary log-log
    link, whose likelihood is concave. Damped Newton steps solve all the rows at once.

    Args:
        block: (trials,), the number of each trial's block of time.
        included: (fits, blocks), 1 for each block that a fit uses.
    """
    centre = np.log(trials.flow[trials.broke]).mean()
    rounded = np.rint((np.log(trials.flow) - centre) / _RESOLUTION)
    levels, level = np.unique(rounded, return_inverse=True)
    x, size = levels * _RESOLUTION, (included.shape[1], len(levels))

    def sums(weights: np.ndarray) -> np.ndarray:
        cells = np.bincount(block * len(levels) + level, weights, math.prod(size))
        return included @ cells.reshape(size)

    broke, survived = sums(trials.broke), sums(trials.periods * ~trials.broke)
    length = trials.periods[trials.broke].mean()
    height = np.log(broke.sum(axis=1) / (survived + length * broke).sum(axis=1))
    shape, powers = np.zeros(len(included)), np.vander(x, 3, increasing=True)
    for _ in range(_NEWTON_STEPS):
        hazard = np.exp(np.clip(height[:, None] + np.outer(shape, x), -200, 5))
        ratio = length * hazard / np.expm1(length * hazard)
        gradient = (broke * ratio - survived * hazard) @ powers
        information = (broke * ratio * (ratio + length * hazard - 1) + survived * hazard) @ powers
        gradient[:, 1] -= shape / _STEEPEST**2
        information += np.array([[1e-9, 0, _STEEPEST**-2]])
        move = np.linalg.solve(information[:, [[0, 1], [1, 2]]], gradient[:, :2, None])[..., 0]
        move /= np.maximum(np.abs(move) @ [0.5, 0.1], 1)[:, None]
        height, shape = height + move[:, 0], shape + move[:, 1]
        if np.abs(move).max() < 1e-6:
            break
    return centre + (log_hazard(ACCEPTED_CHANCE) - height) / np.maximum(shape, 1e-3), shape


def observed_chances(trials: Trials, bins: int = 10) -> list[list[float]]:
    """For the plot: the mean flow, the breakdowns and the periods in each of some bins of flow."""
    edges = np.linspace(trials.flow.min(), trials.flow.max(), bins + 1)
    which = np.digitize(trials.flow, edges[1:-1])
    count, flow, broke, periods = (
        np.bincount(which, x) for x in (None, trials.flow, trials.broke, trials.periods)
    )
    table = np.column_stack([flow / np.maximum(count, 1), broke, periods])
    return table[count > 0].round(2).tolist()


IN_ANOTHER_QUEUE, POOLED = "in another bottleneck's queue", "stations pooled"
FEWEST_BREAKDOWNS = 5  # With fewer, the jackknife has three degrees of freedom at most.
_FLOW_UNIT = "veh/h/lane"
_FEWEST_DAYS = 3
_LEAST_SHAPE = 2.0  # Roads have 10 to 20. Under 2, the risk for each vehicle hardly grows.
_FURTHEST_EXTRAPOLATION = 1.15  # Of the highest fluent flow. Beyond, the curve's form decides.
_WIDEST_INTERVAL = 1.3  # A factor either way, which spans the capacities of all motorways.
_LARGEST_USUAL_DROP = 0.2  # The Highway Capacity Manual gives 2% to 20%.


class Breakdowns(NamedTuple):
    """The estimates, and the record that `Fit.source` keeps: see docs/model-file.md."""

    estimates: dict[str, Estimate]
    record: dict[str, Any]


def breakdown_figures(data: Observations) -> Breakdowns:
    """Those of `breakdown_flow`, `discharge_flow` and `capacity_drop` that the rows determine."""
    times = as_seconds(data.table[TIME]) if TIME in data.table else None
    if times is None or not np.isfinite(times).any():
        return _left_out("the rows have no times")
    stations = [(rows, row_interval(rows[0])) for rows in _each_station(data, times)]
    stations = [(rows, interval) for rows, interval in stations if interval < 1.01 * PERIOD_S]
    if not stations:
        return _left_out("the rows are more than 15 minutes apart")
    events = [found for rows, interval in stations if (found := find_events(*rows, interval))]
    if not events:
        return _left_out("the rows have no half hour without a gap that starts in fluent traffic")
    trials = Trials(*map(np.concatenate, zip(*(x for x, _ in events), strict=True)))
    queues = Queues(*map(np.concatenate, zip(*(x for _, x in events), strict=True)))
    ends = _jam_ends(queues)
    if len(ends) < FEWEST_BREAKDOWNS:
        seen = {0: "no breakdown", 1: "only 1 breakdown"}.get(
            len(ends), f"only {len(ends)} separate breakdowns"
        )
        return _left_out(f"the rows show {seen}, of the {FEWEST_BREAKDOWNS} needed", len(ends))
    return _jackknife_estimates(trials, queues, ends, (POOLED,) if len(events) > 1 else ())


def _left_out(reason: str, count: int = 0) -> Breakdowns:
    return Breakdowns({}, {"count": count, "left_out": reason, "curve": None})


def _each_station(
    data: Observations, times: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Its times, densities and speeds, in order of time."""
    station = group_codes(data.table, STATION)
    order = np.lexsort((times, station))
    order = order[np.isfinite(times[order])]
    density, speed = (data.table[x].to_numpy(float) for x in (DENSITY, SPEED))
    for rows in np.split(order, np.flatnonzero(np.diff(station[order])) + 1):
        yield times[rows], density[rows], speed[rows]


def _jam_ends(queues: Queues) -> np.ndarray:
    """When each jam ended. Queues at several stations at once are one jam."""
    order = np.argsort(queues.start)
    reached = np.maximum.accumulate(queues.end[order])
    return reached[reached < np.append(queues.start[order][1:], np.inf)]


def _block_boundaries(ends: np.ndarray) -> np.ndarray:
    """The times between blocks that are nearly independent.

    A block holds whole jams, whole days if there are a few, and more of them in a longer file,
    as the rows of one queue, the stations that it covers and a spell of rain all go together.
    """
    last_of_day = ends[np.diff(ends // DAY_S, append=np.inf) > 0]
    ends = last_of_day if len(last_of_day) >= _FEWEST_DAYS else ends
    blocks = min(len(ends), math.ceil(2 * math.sqrt(len(ends))))
    return ends[np.arange(1, blocks) * len(ends) // blocks - 1]


def _jackknife_estimates(
    trials: Trials, queues: Queues, ends: np.ndarray, flags: tuple[str, ...]
) -> Breakdowns:
    """With intervals from a jackknife, which leaves out one block of time after another."""
    cuts = _block_boundaries(ends)
    blocks = len(cuts) + 1
    included = np.vstack([np.ones(blocks), 1 - np.eye(blocks)])
    hours, vehicles = (
        included @ np.bincount(np.digitize(queues.start, cuts), x, blocks)
        for x in (queues.hours, queues.vehicles)
    )
    log_discharge = np.log(vehicles / hours)
    log_breakdown, shape = fit_weibull_curves(trials, np.digitize(trials.time, cuts), included)

    highest = trials.flow.max()
    reason = _why_no_curve(log_breakdown, shape[0], highest)
    # With no breakdown flow, the queues are judged against the flows that the road did carry.
    log_carried = np.log(np.quantile(trials.flow, 0.95)) if reason else log_breakdown
    kept, least, most = _with_interval(log_discharge - log_carried)
    if 1 - most > _LARGEST_USUAL_DROP:
        flags += (IN_ANOTHER_QUEUE,)
    discharge = Estimate(*_with_interval(log_discharge), _FLOW_UNIT, flags)
    record: dict[str, Any] = {"count": len(ends), "left_out": reason, "curve": None}
    if reason:
        return Breakdowns({"discharge_flow": discharge}, record)

    if log_breakdown[0] > math.log(highest):
        flags += (EXTRAPOLATED,)
    estimates = {
        "breakdown_flow": Estimate(*_with_interval(log_breakdown), _FLOW_UNIT, flags),
        "discharge_flow": discharge,
        "capacity_drop": Estimate(1 - kept, 1 - most, 1 - least, "", flags),
    }
    record["curve"] = {
        "shape": float(shape[0]),
        "squared_reach": _jackknife_covariance(log_breakdown, 1 / shape).tolist(),
        "observed": observed_chances(trials),
    }
    return Breakdowns(estimates, record)


def _why_no_curve(log_breakdown: np.ndarray, shape: float, highest_flow: float) -> str | None:
    if shape < _LEAST_SHAPE:
        return "breakdowns here are hardly more likely at higher flows"
    if log_breakdown[0] > math.log(_FURTHEST_EXTRAPOLATION * highest_flow):
        return f"the chance of a breakdown stays far below {ACCEPTED_CHANCE:.0%} at every flow seen"
    if _jackknife_covariance(log_breakdown).item() > math.log(_WIDEST_INTERVAL) ** 2:
        return "the breakdowns are too few and too scattered to place it"
    return None


def _jackknife_covariance(*figures: np.ndarray) -> np.ndarray:
    """The jackknife's covariance, scaled so that a variance's root is half of a 90% interval.

    Each figure has its value from all blocks, and then its values without each.
    """
    replicates = np.array(figures)[:, 1:]
    freedom = replicates.shape[1] - 1
    return stdtrit(freedom, (1 + LEVEL) / 2) ** 2 * freedom * np.cov(replicates, bias=True)


def _with_interval(logs: np.ndarray) -> tuple[float, float, float]:
    half_width = math.sqrt(_jackknife_covariance(logs).item())
    return math.exp(logs[0]), math.exp(logs[0] - half_width), math.exp(logs[0] + half_width)
