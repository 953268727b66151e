"""What one lane of a road can carry, and the signs that values are totals of several."""

from __future__ import annotations

import numpy as np
import pandas as pd

from jaxtraffic.data.samples import DENSITY, FIELD, FLOW, OCCUPANCY, SHARE, SPEED

HIGHEST = {FLOW: 4559.0, DENSITY: 400.0, SPEED: 300.0, OCCUPANCY: 100.0, SHARE: 1.0, FIELD: 100.0}
HIGH_FLOW, HIGH_DENSITY = 3000, 200
RARE = 0.02  # Short intervals throw up a few extremes on any road.
_ENOUGH_ROWS = 100_000


def highest_flow(interval_s: float | np.ndarray | None) -> float | np.ndarray:
    """MnDOT's limit for 30 s, where 38 vehicles are a fault, carried over to other intervals.

    Chance lifts a count above what a lane can sustain, by the square root of the count.
    """
    if interval_s is None:
        return HIGHEST[FLOW]
    return HIGH_FLOW + (HIGHEST[FLOW] - HIGH_FLOW) * np.sqrt(30 / interval_s)


def thinned(table: pd.DataFrame) -> pd.DataFrame:
    """Enough rows to judge by. Random ones, since every nth might all be of one station."""
    if len(table) <= _ENOUGH_ROWS:
        return table
    return table.take(np.sort(np.random.default_rng(0).integers(len(table), size=_ENOUGH_ROWS)))


def share_above(table: pd.DataFrame, column: str, limit: float) -> float:
    return float((table[column] > limit).mean()) if column in table and len(table) else 0.0


def looks_like_totals(table: pd.DataFrame, least_share: float = RARE) -> bool:
    table = thinned(table[[column for column in (FLOW, DENSITY, SPEED) if column in table]])
    if FLOW not in table and DENSITY in table and SPEED in table:
        table = table.assign(**{FLOW: table[DENSITY] * table[SPEED]})
    for column, high in ((FLOW, HIGH_FLOW), (DENSITY, HIGH_DENSITY)):
        # Totals pass through the values just above the limit. A few wild faults don't.
        above = share_above(table, column, high)
        just_above = above - share_above(table, column, 1.5 * high)
        if above > 0.4 or (just_above > least_share and just_above * len(table) > 2):
            return True
    return False
