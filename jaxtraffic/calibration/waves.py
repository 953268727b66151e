"""The speed of a queue's waves, timed from one station to the next.

It is the speed whose delays give the highest cross-correlation between the ripples in neighbouring
stations' speeds. So it does not depend on how a detector averages, as the slope of a diagram does.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from jaxtraffic.calibration.breakdowns import row_interval
from jaxtraffic.data.observations import Observations
from jaxtraffic.data.quantities.times import as_seconds
from jaxtraffic.data.samples import CORRIDOR, POSITION, SPEED, STATION, TIME
from jaxtraffic.macroscopic.queue_rule import is_queued

_SPEEDS = np.arange(8, 30.1, 0.2)  # km/h, well past the 15 to 20 that motorways usually have.
_LONGEST_ROW_S = 61.0  # A wave takes two minutes from one station to the next.
_RIPPLE_S = 900.0  # What is left of a queue's speed, less its mean over this long, is its waves.
_CLEAR = 6.0  # A z-score. It is high because it takes serially correlated rows for independent.


def timed_wave_speed(data: Observations) -> float | None:
    """In km/h, or None without positions, short rows, or a queue that spans two stations."""
    placed = data.stations.dropna(subset=POSITION).sort_values(POSITION)
    if (
        len(placed) < 2
        or TIME not in data.table
        or (seconds := as_seconds(data.table[TIME])) is None
    ):
        return None
    speed = data.table[SPEED].to_numpy(float)
    rows = data.table.groupby(STATION, sort=False).indices
    ripples = {x: _ripples(seconds[rows[x]], speed[rows[x]]) for x in placed.index if x in rows}
    placed = placed.loc[[name for name, found in ripples.items() if found]]
    sums = np.zeros((len(_SPEEDS), 4))
    for _, road in placed.groupby(CORRIDOR) if CORRIDOR in placed else [(None, placed)]:
        for (before, here), (after, there) in pairwise(road[POSITION].items()):
            sums += list(_products(ripples[before], ripples[after], there - here))
    products, upstream, downstream, squares = sums.T
    best = int(np.argmax(products / np.sqrt(upstream * downstream + 1e-12)))
    is_clear = products[best] > _CLEAR * np.sqrt(squares[best])
    return round(float(_SPEEDS[best]), 1) if is_clear and 0 < best < len(_SPEEDS) - 1 else None


def _ripples(seconds: np.ndarray, speed: np.ndarray) -> tuple[np.ndarray, ...]:
    """One station's times in order, and its ripples in log speed. They are 0 outside a queue."""
    order = np.argsort(seconds)[: np.isfinite(seconds).sum()]
    seconds, speed = seconds[order], speed[order]
    if row_interval(seconds) > _LONGEST_ROW_S:
        return ()
    first, last = (np.searchsorted(seconds, seconds + x * _RIPPLE_S / 2, "right") for x in (-1, 1))

    def moving_mean(x: np.ndarray) -> np.ndarray:
        sums = np.append(0, np.cumsum(x))
        return (sums[last] - sums[first]) / (last - first)

    # A station that is nearly always queued has no free speed to show, so slow is under 60 km/h.
    # A queue's edges are left out, since its tail and its head move at other speeds.
    in_queue = moving_mean(is_queued(speed, max(np.quantile(speed, 0.9), 80))) > 0.9
    return seconds, in_queue * (np.log1p(speed) - moving_mean(np.log1p(speed)))


def _products(upstream: tuple, downstream: tuple, km: float) -> Iterator[list[float]]:
    """At each of `_SPEEDS`, the sums from which the correlation and its z-score follow."""
    seconds, leaving = (x[downstream[1] != 0] for x in downstream)
    for speed in _SPEEDS:
        arriving = np.interp(seconds + 3600 * km / speed, upstream[0], upstream[1], left=0, right=0)
        products = arriving * leaving
        yield [
            products.sum(),
            arriving @ arriving,
            leaving**2 @ (arriving != 0),
            products @ products,
        ]
