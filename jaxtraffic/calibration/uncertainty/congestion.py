"""Whether a road's rows show a congested branch, without which its capacity is a guess."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from jaxtraffic.calibration.specification.rows import Rows

_SLOW = 0.75
"""Of the free speed: the Highway Capacity Manual's mark of a breakdown."""
_LEAST_DISCHARGE = 1 / 3
"""Of the highest flows. Breakdown leaves a road far more, and a night's traffic is far less."""


def saw_congestion(rows: Rows, figures: Mapping[str, float]) -> bool:
    """Whether enough rows are dense and slow, and their branch starts near the top of the diagram.

    Slow rows at low density are incidents or faults, and a handful of rows is no branch. A loop
    that sticks on, or a blocked road, gives dense and slow rows too, but at any flow, however low.
    """
    fast = np.quantile(rows.speed, 0.9)
    dense, slow = rows.density > figures["critical_density"], rows.speed < _SLOW * fast
    mostly_queued = fast < _SLOW * figures["free_speed"]
    queued = rows.take(dense & (slow | mostly_queued))
    if len(queued.speed) < max(5, np.sqrt(len(dense)) / 5):
        return False
    return _discharge(queued, rows) >= _LEAST_DISCHARGE


def _discharge(queued: Rows, rows: Rows) -> float:
    """The lower quartile of flow in the lightest tenth of the queues, over the highest flows."""
    lightest = queued.take(np.argsort(queued.density)[: max(len(queued.density) // 10, 5)])
    highest = np.quantile(rows.density * rows.speed, 0.99)
    return float(np.quantile(lightest.density * lightest.speed, 0.25) / highest)
