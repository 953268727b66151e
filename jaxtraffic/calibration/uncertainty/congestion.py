"""Whether a road's rows show a congested branch, without which its capacity is a guess."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from jaxtraffic.calibration.specification.rows import Rows


def saw_congestion(rows: Rows, figures: Mapping[str, float]) -> bool:
    """Slow rows at low density are incidents or faults, and a handful of rows is no branch."""
    fast = np.quantile(rows.speed, 0.9)
    dense, slow = rows.density > figures["critical_density"], rows.speed < 0.75 * fast
    mostly_queued = fast < 0.75 * figures["free_speed"]
    return np.sum(dense & (slow | mostly_queued)) >= max(5, np.sqrt(len(dense)) / 5)
