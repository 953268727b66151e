"""What the road can't explain, and must not be bent to: bad counts, and incidents."""

from typing import NamedTuple

import numpy as np

from jaxtraffic.corridor.measurements import (
    Measurements,
    bridging,
    filled,
    spans,
)

_NEIGHBOURS_AGREE, _STATION_DIFFERS = 0.03, 0.08
_SHORTEST_QUEUE_S, _LONGEST_PAUSE_S = 1500, 600
_INCIDENT_BELOW = 0.8
"""Of the highest flow that both of its stations are seen to carry, in cars."""
_TRUCK_IN_CARS = 2
_QUEUE_GROWTH = 6.0
"""km/h. Behind an incident, a queue usually grows at least this fast."""
_UNDISTURBED = 0.8
"""Of the free speed."""


class QueueHead(NamedTuple):
    """A lasting queue at station `gap`, with none at the next, which counts `discharge` veh/h."""

    gap: int
    during: slice
    discharge: float
    is_incident: bool


def miscounting_stations(measured: Measurements) -> dict[str, float]:
    """Each station whose neighbours agree with each other but not with it, and by how much.

    A pair of ramps around a station would have to match all day long to look the same.
    """
    flow = measured.smoothed(measured.flow, 1800)
    found = {}
    for i, name in enumerate(measured.names[1:-1], 1):
        trio = flow[:, i - 1 : i + 2]
        before, own, after = trio[np.isfinite(trio).all(axis=1)].T
        if (total := before.sum()) > 0 and abs(before - after).sum() < _NEIGHBOURS_AGREE * total:
            excess = 2 * own.sum() / (total + after.sum()) - 1
            if abs(excess) > _STATION_DIFFERS:
                found[name] = float(excess)
    return found


def highest_flows(flow: np.ndarray, measured: Measurements) -> np.ndarray:
    """The veh/h that each station sustains for a quarter of an hour, but for freaks."""
    return np.nanquantile(measured.smoothed(flow, 900), 0.998, axis=0)


def queue_heads(measured: Measurements) -> list[QueueHead]:
    """Every active bottleneck. One that passes far less than the road can is an incident."""
    trucks = np.nan_to_num(filled(measured.truck_share))
    car_units = measured.flow * (1 + (_TRUCK_IN_CARS - 1) * trucks)
    highest, heads = highest_flows(car_units, measured), []
    free_at_exit = _UNDISTURBED * np.nanquantile(measured.speed[:, -1], 0.9)
    flowing = ~measured.slow & np.isfinite(measured.speed)
    for gap in range(len(measured.names) - 1):
        active = measured.slow[:, gap] & flowing[:, gap + 1]
        for during in spans(bridging(active, measured, _LONGEST_PAUSE_S), measured):
            rows = during.start + np.flatnonzero(active[during])
            lasts = len(rows) >= measured.count(_SHORTEST_QUEUE_S)
            if lasts and active[during].mean() > 2 / 3:
                passing = np.nanmean(car_units[rows, gap : gap + 2], axis=0)
                is_incident = bool((passing < _INCIDENT_BELOW * highest[gap : gap + 2]).all())
                # One that slows the last station too is for the exit to explain, on any day.
                if gap == len(measured.names) - 2:
                    is_incident &= bool(np.nanmean(measured.speed[rows, -1]) > free_at_exit)
                discharge = float(np.nanmean(measured.flow[rows, gap + 1]))
                if is_incident:
                    during = _from_onset(during, gap, measured)
                heads.append(QueueHead(gap, during, discharge, is_incident))
    return heads


def _from_onset(during: slice, gap: int, measured: Measurements) -> slice:
    """An incident began before its queue grew back to a station."""
    seconds = measured.seconds
    lead_s = 3600 * (measured.km[gap + 1] - measured.km[gap]) / 2 / _QUEUE_GROWTH
    return slice(int(np.searchsorted(seconds, seconds[during.start] - lead_s)), during.stop)
