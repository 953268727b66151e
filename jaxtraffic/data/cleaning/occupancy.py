"""Checking a loop's occupancy against its own range, and against the flow and the speed."""

from __future__ import annotations

import numpy as np

from jaxtraffic.data.limits import RARE, thinned
from jaxtraffic.data.samples import (
    DENSITY,
    FAULT,
    FLOW,
    OCCUPANCY,
    SINGLE_LOOP,
    SPEED,
    STATION,
    Fault,
    Samples,
    blockwise,
    group_codes,
    mark,
)

_DENSE_VEH_KM, _FULL_PCT, _FAST_KM_H = 30, 50, 60
_TOLERANCE = 5  # Trucks, and arithmetic means of speed, move the implied length by less than this.


def check_scale(samples: Samples, *, unit_given: bool) -> None:
    """Many different values above 100% are a wrong unit, and dropping them would hide the jams."""
    table = samples.table
    if OCCUPANCY not in table or samples.fixed_units:
        return
    rows = thinned(table[[OCCUPANCY, FAULT]])
    occupancy = rows[OCCUPANCY][rows[FAULT] == 0]
    above = occupancy[(occupancy > 100) & (occupancy != 255) & (occupancy % 1000 != 999)]
    if len(above) <= RARE * len(occupancy) or above.nunique() < 3:
        return
    problem = (
        f"The occupancy is above 100% in {len(above) / len(occupancy):.0%} of the rows. If it is "
        "in tenths of a percent, give --units occupancy=permille."
    )
    if sum(column in table for column in (FLOW, DENSITY, SPEED)) >= 2:
        del table[OCCUPANCY]
        samples.warnings.append(f"{problem} It was left out, as a fit doesn't need it.")
    elif not unit_given:
        samples.questions.append(f"{problem} --units occupancy=percent drops those rows instead.")


def find_single_loops(samples: Samples) -> None:
    """Note the stations that measure flow and occupancy but no speed, among others that do."""
    table = samples.table
    needed = [STATION, FLOW, OCCUPANCY, SPEED]
    if samples.fixed_units or DENSITY in table or not all(name in table for name in needed):
        return
    rows = thinned(table[needed])
    if np.bincount(group_codes(rows, STATION), rows[SPEED] > 0).all():
        return
    station = group_codes(table, STATION)
    has_speed = np.bincount(station, table[SPEED] > 0) > 0
    has_traffic = np.bincount(station, (table[FLOW] > 0) & (table[OCCUPANCY] > 0)) > 0
    if (has_traffic & ~has_speed).any():
        table[SINGLE_LOOP] = (has_traffic & ~has_speed)[station]
        table[SPEED] = table[SPEED].mask(table[SINGLE_LOOP])


def mark_contradictions(samples: Samples) -> None:
    """A jam on an empty loop, or fast traffic on a full one: one of the three values is wrong."""
    table = samples.table
    needed = [FLOW, SPEED, OCCUPANCY]
    if samples.simulated or DENSITY in table or not all(name in table for name in needed):
        return
    rows = thinned(table[needed])
    rows = rows[(rows > 0).all(axis="columns")]
    usual = (rows[OCCUPANCY] * rows[SPEED] / rows[FLOW]).median()  # a tenth of a field length
    flow, speed, occupancy = (table[name].to_numpy() for name in needed)

    def contradicts(block: slice) -> np.ndarray:
        q, v, o = flow[block], speed[block], occupancy[block]
        ratio = o * v / (q * usual)
        empty_jam = (q > _DENSE_VEH_KM * v) & (ratio < 1 / _TOLERANCE)
        return empty_jam | ((o > _FULL_PCT) & (v > _FAST_KM_H) & (q > 0) & (ratio > _TOLERANCE))

    with np.errstate(all="ignore"):
        at = np.flatnonzero(blockwise(contradicts, len(table), bool))
    if len(at):
        station = group_codes(table, STATION)
        reports_occupancy = np.bincount(station, table[OCCUPANCY] > 0) > 0
        wrong = np.zeros(len(table), bool)
        wrong[at] = reports_occupancy[station[at]]
        mark(table, wrong, Fault.CONTRADICTION)
