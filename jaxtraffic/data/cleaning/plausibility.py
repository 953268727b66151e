"""Warnings of values that are possible, but not likely on one lane of a road."""

from __future__ import annotations

import numpy as np
import pandas as pd

from jaxtraffic.data.samples import DENSITY, FIELD, FLOW, MEASURED, OCCUPANCY, SPEED

_HIGH_FLOW, _HIGH_DENSITY, _HIGH_SPEED = 3000, 200, 160
_ENOUGH_ROWS = 100_000
_RARE = 0.02  # Short intervals throw up a few extremes on any road.


def _share_above(table: pd.DataFrame, column: str, limit: float) -> float:
    return float((table[column] > limit).mean()) if column in table and len(table) else 0.0


def _thinned(table: pd.DataFrame) -> pd.DataFrame:
    """Enough rows to judge by. Random ones, since every nth might all be of one station."""
    if len(table) <= _ENOUGH_ROWS:
        return table
    rows = np.sort(np.random.default_rng(0).integers(len(table), size=_ENOUGH_ROWS))
    return table[[name for name in (*MEASURED, FIELD) if name in table]].take(rows)


def looks_like_totals(table: pd.DataFrame) -> bool:
    table = _thinned(table)
    if FLOW not in table and DENSITY in table and SPEED in table:
        table = table.assign(**{FLOW: table[DENSITY] * table[SPEED]})
    for column, high in ((FLOW, _HIGH_FLOW), (DENSITY, _HIGH_DENSITY)):
        # Totals pass through the values just above the limit. A few wild faults don't.
        above = _share_above(table, column, high)
        just_above = above - _share_above(table, column, 1.5 * high)
        if above > 0.4 or (just_above > _RARE and just_above * len(table) > 2):
            return True
    return False


def implausible(table: pd.DataFrame) -> list[str]:
    """A sentence for each sign of a wrong unit or lane count, among usable rows."""
    table = _thinned(table)
    found = []
    if looks_like_totals(table):
        found.append(
            f"Flows above {_HIGH_FLOW:,} veh/h or densities above {_HIGH_DENSITY} veh/km are "
            "common here, and implausible for one lane. If they are totals, give --lanes N."
        )
    speed_flag = "--field-length" if FIELD in table else "--units"
    if (share := _share_above(table, SPEED, _HIGH_SPEED)) > _RARE:
        found.append(f"{share:.0%} of speeds are above {_HIGH_SPEED} km/h. Check {speed_flag}.")
    if len(table) < 20:
        return found
    if SPEED in table and table[SPEED].max() < 40:
        found.append(f"No speed reaches 40 km/h. Unless the road is that slow, check {speed_flag}.")
    if FLOW in table and table[FLOW].max() < 200:
        found.append(
            "No flow reaches 200 veh/h a lane. If flows are counts, give --units flow=count and "
            "check --interval."
        )
    if all(column in table for column in (FLOW, DENSITY, SPEED)):
        ratio = (table[FLOW] / (table[DENSITY] * table[SPEED])).median()
        if abs(ratio - 1) > 0.2:
            found.append(
                f"Flow is typically {ratio:.3g} times density × speed, which it should equal. "
                "Check --units and --lanes."
            )
    if OCCUPANCY in table and DENSITY in table and FIELD not in table:
        length = (10 * table[OCCUPANCY] / table[DENSITY]).median()
        if np.isfinite(length) and not 2.5 < length < 15:
            found.append(
                f"Occupancy and density imply vehicles of {length:.2g} m. Check --lanes and "
                "--units."
            )
    return found
