"""What the measurements show by themselves, before the road is solved.

`fitting.py` asks three things here. Which stations are faulty? Are the stations in the order of
travel? Where and when did a queue have its head, and was that an incident? The road must not be
bent to a faulty station or to an incident.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from jaxtraffic.corridor.measurements import (
    FLOW_MEAN_S,
    LONGEST_BRIDGED_S,
    Measurements,
)
from jaxtraffic.data.quantities.times import DAY_S
from jaxtraffic.errors import InputError

_LEAST_COVERAGE = 0.1
"""Of the rows of the fullest station. With fewer, a station can't give its section a diagram."""

_NEIGHBOURS_AGREE, _STATION_DIFFERS = 0.03, 0.08
"""Of the flow. Sound detectors agree to about the first, and the second is well clear of that."""

_CLEAR_ORDER = 8
"""A z-score. It is high because rows are serially correlated, which `_z_score` ignores."""

_CLEAR_TREND = 2
"""A z-score that half of the pairs of stations must pass, which chance seldom does."""

_SHORTEST_QUEUE_S, _LONGEST_PAUSE_S = 1500, 600
"""A stop-and-go wave passes a station in less than the first, and the next follows within the
second. So a passing wave is no bottleneck, and a queue that has waves in it is still one queue."""

_INCIDENT_BELOW = 0.8
"""Of the highest flow. A capacity drop seldom takes a fifth, and a blocked lane takes more."""

_RECURRENT = 1 / 3
"""A bottleneck heads a queue on at least this fraction of the days that have one."""


class QueueHead(NamedTuple):
    """An active bottleneck: a lasting queue at one station, with none at the next.

    Attributes:
        junction: The index of the queued station, and so of the junction after it.
        during: Its intervals.
        discharge: The mean veh/h at the next station.
        is_incident: Whether the discharge is far less than the road can pass, and does not recur.
    """

    junction: int
    during: slice
    discharge: float
    is_incident: bool


def faulty_stations(measured: Measurements) -> dict[str, str]:
    """The inner stations that must not be fitted to, each with the reason.

    One miscounts if its neighbours agree, half hour by half hour, and it does not. A pair of ramps
    around it would have to match all day long to look the same.
    """
    rows = np.isfinite(measured.flow).sum(axis=0)
    found = {
        name: f"it has only {count:,} rows"
        for name, count in zip(measured.names[1:-1], rows[1:-1], strict=True)
        if count < _LEAST_COVERAGE * rows.max()
    }
    others = measured.only([name for name in measured.names if name not in found])
    flow = others.smoothed(others.flow, 1800)
    for i, name in enumerate(others.names[1:-1], 1):
        trio = flow[:, i - 1 : i + 2]
        before, own, after = trio[np.isfinite(trio).all(axis=1)].T
        if abs(before - after).sum() < _NEIGHBOURS_AGREE * before.sum():
            excess = 2 * own.sum() / (before + after).sum() - 1
            if abs(excess) > _STATION_DIFFERS:
                found[name] = f"it counts {excess:+.0%} beside its two neighbours, which agree"
    return found


def require_direction_of_travel(measured: Measurements, listed_backwards: bool = False) -> None:
    """Refuse stations that the traffic seems to reach in the wrong order.

    Surges in the flow decide, and its slow trend where they show nothing. Files mostly list their
    stations in the order of travel, so in one that is `listed_backwards` any such trend is enough.
    """
    flow = np.where(measured.queued.any(axis=1, keepdims=True), np.nan, measured.flow)
    order, names = _surge_order(measured, flow), measured.names
    least_trend = 0 if listed_backwards else _CLEAR_TREND
    if len(backward := np.flatnonzero(order < 0)):
        first, second = names[backward[0] : backward[0] + 2]
    elif not order.any() and _reversed_trend(measured, flow) > least_trend:
        first, second = names[0], names[-1]
    else:
        return
    advice = "Correct theirs" if (order > 0).any() else "If the posts fall, give --falling-km"
    raise InputError(
        f"The stations are out of order: traffic passes {second} before {first}, but position_km "
        f"must grow in the direction of travel. {advice}. If the order is right, check the "
        "stations' clocks, or insist with --trust-order."
    )


def _surge_order(measured: Measurements, flow: np.ndarray) -> np.ndarray:
    """For each pair of neighbours: 1 if it is clearly in order, −1 if clearly not, and else 0.

    In free flow, a surge in the counts reaches each station one travel time after the one before
    it. So each pair's cross-correlation at that lag is compared with the one at the opposite lag.
    """
    surges = flow - measured.smoothed(measured.flow, 8 * measured.interval_s)
    hours = np.diff(measured.km) / np.nanmedian(measured.speed)
    leads = []
    for i, delay in enumerate(3600 * hours / measured.interval_s):
        lag, here, there = max(round(delay), 1), surges[:, i], surges[:, i + 1]
        leads.append(_z_score(here[:-lag], there[lag:]) - _z_score(there[:-lag], here[lag:]))
    return np.sign(leads) * (np.abs(leads) > _CLEAR_ORDER)


def _reversed_trend(measured: Measurements, flow: np.ndarray) -> float:
    """The median z-score, over pairs of stations, for seeing the slow trend in the wrong order.

    While the flow rises, a station counts less than the one before it, by the rise in one travel
    time. This shows in rows too coarse or too smooth to have surges, but ramps can imitate it.
    """
    scores = []
    for here, there in pairwise(flow.T):
        level = measured.smoothed(here + there, LONGEST_BRIDGED_S)
        excess = there - here * np.nansum(there + 0 * here) / max(np.nansum(here + 0 * there), 1)
        scores.append(_z_score(np.gradient(level, measured.seconds), excess))
    return float(np.median(scores))


def queue_heads(measured: Measurements) -> list[QueueHead]:
    """Every active bottleneck, by junction and then by time.

    One is an incident if both of its stations pass far less than their highest flows, unless the
    junction often heads a queue at that time of day.
    """
    heads, flowing = [], ~measured.queued & np.isfinite(measured.speed)
    for junction in range(len(measured.names) - 1):
        pair = slice(junction, junction + 2)
        active = measured.queued[:, junction] & flowing[:, junction + 1]
        for during in measured.spans(measured.bridged(active, _LONGEST_PAUSE_S)):
            rows = during.start + np.flatnonzero(active[during])
            # A train of waves from downstream is active for about half of the time.
            is_mostly_active = active[during].mean() > 2 / 3
            if len(rows) >= measured.intervals_in(_SHORTEST_QUEUE_S) and is_mostly_active:
                passing = np.nanmean(measured.flow[rows, pair], axis=0)
                is_low = bool((passing < _INCIDENT_BELOW * measured.highest_flows[pair]).all())
                heads.append(QueueHead(junction, during, float(passing[1]), is_low))
    return [
        head._replace(is_incident=head.is_incident and not _recurs(head, heads, measured))
        for head in heads
    ]


def is_frequent(heads: Sequence[QueueHead], measured: Measurements, least_days: int = 1) -> bool:
    """Whether these heads are on `_RECURRENT` of the days that have a queue."""
    days = {measured.days[head.during.start] for head in heads}
    queued_days = set(measured.days[measured.queued.any(axis=1)])
    return len(days) >= max(_RECURRENT * len(queued_days), least_days)


def _recurs(head: QueueHead, heads: Sequence[QueueHead], measured: Measurements) -> bool:
    """Whether its junction heads a queue at the same time of day on other days, and often."""
    clock = measured.clock_seconds % DAY_S // FLOW_MEAN_S
    own = (other for other in heads if other.junction == head.junction)
    alike = [other for other in own if np.isin(clock[other.during], clock[head.during]).any()]
    return is_frequent(alike, measured, least_days=2)


def _z_score(earlier: np.ndarray, later: np.ndarray) -> float:
    """Their covariance over its standard error, were they unrelated."""
    products = earlier * later
    spread = np.sqrt(np.nansum(products**2))
    return float(np.nansum(products) / spread) if spread > 0 else 0.0
