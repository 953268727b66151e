"""The breakdown flow, the discharge flow and the drop between them, or why there are none."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

from jaxtraffic.calibration.breakdowns.chance import ACCEPTED_CHANCE, fit_curves, observed_chances
from jaxtraffic.calibration.breakdowns.events import (
    PERIOD_S,
    Queues,
    Trials,
    find_events,
    row_interval,
)
from jaxtraffic.calibration.diagnosis import EXTRAPOLATED, Estimate
from jaxtraffic.calibration.numerics.correlation import LEVEL
from jaxtraffic.data.observations import Observations
from jaxtraffic.data.quantities.times import as_seconds
from jaxtraffic.data.samples import DENSITY, SPEED, STATION, TIME, group_codes

IN_ANOTHER_QUEUE, POOLED = "in another bottleneck's queue", "stations pooled"
FEWEST_BREAKDOWNS = 5
_FLOW_UNIT = "veh/h/lane"
_DAY_S, _FEWEST_DAYS = 86_400, 3
_LEAST_SHAPE = 2.0
_FURTHEST_EXTRAPOLATION = 1.15  # times the highest fluent flow
_WIDEST_INTERVAL = 1.3  # as a factor either way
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
    ends = _separate_ends(queues)
    if len(ends) < FEWEST_BREAKDOWNS:
        seen = {0: "no breakdown", 1: "only 1 breakdown"}.get(
            len(ends), f"only {len(ends)} separate breakdowns"
        )
        return _left_out(f"the rows show {seen}, of the {FEWEST_BREAKDOWNS} needed", len(ends))
    return _estimated(trials, queues, ends, (POOLED,) if len(events) > 1 else ())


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


def _separate_ends(queues: Queues) -> np.ndarray:
    """When each jam ended. Queues at several stations at once are one jam."""
    order = np.argsort(queues.start)
    reached = np.maximum.accumulate(queues.end[order])
    return reached[reached < np.append(queues.start[order][1:], np.inf)]


def _cuts(ends: np.ndarray) -> np.ndarray:
    """The times between stretches that are nearly independent.

    A stretch holds whole jams, whole days if there are a few, and more of them in a longer file,
    as the rows of one queue, the stations that it covers and a spell of rain all go together.
    """
    last_of_day = ends[np.diff(ends // _DAY_S, append=np.inf) > 0]
    ends = last_of_day if len(last_of_day) >= _FEWEST_DAYS else ends
    stretches = min(len(ends), math.ceil(2 * math.sqrt(len(ends))))
    return ends[np.arange(1, stretches) * len(ends) // stretches - 1]


def _estimated(
    trials: Trials, queues: Queues, ends: np.ndarray, flags: tuple[str, ...]
) -> Breakdowns:
    """With intervals from a jackknife, which leaves out one stretch of time after another."""
    cuts = _cuts(ends)
    stretches = len(cuts) + 1
    included = np.vstack([np.ones(stretches), 1 - np.eye(stretches)])
    hours, vehicles = (
        included @ np.bincount(np.digitize(queues.start, cuts), x, stretches)
        for x in (queues.hours, queues.vehicles)
    )
    log_discharge = np.log(vehicles / hours)
    log_breakdown, shape = fit_curves(trials, np.digitize(trials.time, cuts), included)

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
        "squared_reach": _squared_reach(log_breakdown, 1 / shape).tolist(),
        "observed": observed_chances(trials),
    }
    return Breakdowns(estimates, record)


def _why_no_curve(log_breakdown: np.ndarray, shape: float, highest_flow: float) -> str | None:
    if shape < _LEAST_SHAPE:
        return "breakdowns here are hardly more likely at higher flows"
    if log_breakdown[0] > math.log(_FURTHEST_EXTRAPOLATION * highest_flow):
        return f"the chance of a breakdown stays far below {ACCEPTED_CHANCE:.0%} at every flow seen"
    if _squared_reach(log_breakdown).item() > math.log(_WIDEST_INTERVAL) ** 2:
        return "the breakdowns are too few and too scattered to place it"
    return None


def _squared_reach(*figures: np.ndarray) -> np.ndarray:
    """The jackknife's covariance, scaled so that a variance's root is half of a 90% interval.

    Each figure has its value from all stretches, and then its values without each.
    """
    replicates = np.array(figures)[:, 1:]
    freedom = replicates.shape[1] - 1
    return stdtrit(freedom, (1 + LEVEL) / 2) ** 2 * freedom * np.cov(replicates, bias=True)


def _with_interval(logs: np.ndarray) -> tuple[float, float, float]:
    reach = math.sqrt(_squared_reach(logs).item())
    return math.exp(logs[0]), math.exp(logs[0] - reach), math.exp(logs[0] + reach)
