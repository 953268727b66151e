"""The last check, on the usable rows per lane: are these the values of a road?

Each test rests on a quantile, so that a few bad rows neither set it off nor hide a fault. A doubt
is a question until the quantity's unit is sure: given by the user, a format or our own columns.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from jaxtraffic.data.cleaning.unmeasured import warn_of_breaks
from jaxtraffic.data.samples import (
    DENSITY,
    FAULT,
    FIELD,
    FLOW,
    HIGH_DENSITY,
    HIGH_FLOW,
    OCCUPANCY,
    RARE,
    SPEED,
    STATION,
    Fault,
    Samples,
    looks_like_totals,
    subsample,
)
from jaxtraffic.errors import Answer

Doubt = tuple[str, str, list[Answer]]  # the quantity, what was seen, and its likely cures

_HIGH_SPEED, _LOW_SPEED, _LOW_FLOW = 160, 40, 200
_LEAST_ROWS = 10
_TOTALS = ("lanes", "N", "if the flows are totals of N lanes")
_RATES = ("units", "flow=veh/h", "if they are hourly rates")
_COUNTS = ("units", "flow=count", "if the flows are counts")
_FRACTION = ("units", "occupancy=fraction", "if it runs from 0 to 1")
_TENTHS = ("units", "occupancy=permille", "if it is in tenths of a percent")
_NO_OCCUPANCY = ("columns", "_=NAME", "to do without the occupancy")


def check_plausible(table: pd.DataFrame, samples: Samples) -> None:
    """Ask or warn about each sign of a wrong unit or number of lanes in `table`."""
    rows = subsample(table)
    doubts = list(_doubts(rows, samples))
    for quantity, seen, cures in doubts:
        samples.doubt(
            quantity, seen, *(x for x in cures if x != _TOTALS or not samples.fixed_lanes)
        )
    if (samples.interval_s or 0) > 3600:
        samples.warn(
            f"Each row is a mean over {(samples.interval_s or 0) / 3600:g} hours, which mixes free "
            "flow with queues. Export rows of an hour or less."
        )
    if not doubts and {STATION, SPEED, FLOW} <= set(rows):
        stations = rows.groupby(STATION, sort=False, observed=True)
        top = stations[[SPEED, FLOW]].quantile(0.8)[stations.size() >= _LEAST_ROWS]
        if len(odd := top.index[~top[SPEED].between(15, _HIGH_SPEED) | (top[FLOW] > HIGH_FLOW)]):
            said = "are not those of one lane. It may be faulty, or differ in lanes or units."
            samples.warn({x: f"The usual speeds or flows of station {x} {said}" for x in odd})
    if not samples.simulated:
        warn_of_breaks(table, samples)


def _doubts(rows: pd.DataFrame, samples: Samples) -> Iterator[Doubt]:
    flow, density, speed, occupancy = (
        rows[name] if name in rows else pd.Series(np.nan, rows.index)
        for name in (FLOW, DENSITY, SPEED, OCCUPANCY)
    )
    top_flow, top_speed = (each.quantile(1 - RARE, "lower") for each in (flow, speed))
    is_nominal = FIELD in rows
    if len(rows) and looks_like_totals(rows):
        seen = f"Over {HIGH_FLOW:,} veh/h or {HIGH_DENSITY} veh/km is common, and not of one lane."
        yield "flow", seen, [_TOTALS, _RATES]
    elif top_speed > _HIGH_SPEED:
        seen = f"Speeds above {_HIGH_SPEED} km/h are common."
        kmh = ("units", "speed=km/h", "if they were so already")
        yield ("occupancy", seen, [_TOTALS, _FRACTION]) if is_nominal else ("speed", seen, [kmh])
    elif (wild := (samples.table[FAULT] == Fault.IMPOSSIBLE.code)).sum() > max(4, 0.2 * len(wild)):
        # A wrong unit can put the busiest or the fastest rows out of range, and leave the rest.
        seen = f"{wild.mean():.0%} of the rows have an impossible value."
        yield "flow", seen, [_TOTALS, _FRACTION if is_nominal else ("units", "QUANTITY=UNIT")]
    if len(rows) < _LEAST_ROWS:
        return
    if top_speed < _LOW_SPEED:
        seen = f"Hardly a speed reaches {_LOW_SPEED} km/h."
        others: list[Answer] = [("units", "speed=m/s"), ("units", "speed=mph")]
        yield ("occupancy", seen, [_TENTHS, _COUNTS]) if is_nominal else ("speed", seen, others)
    # A few slow vehicles at night are no congestion, which carries much of the highest flow.
    congested = density[(speed < 0.6 * speed.quantile(0.9)) & (flow > 0.4 * top_flow)]
    if top_flow < 5 and density.quantile(1 - RARE) < 0.4:
        yield "density", "Hardly a density reaches 1 veh/km.", [("units", "density=veh/m")]
    elif top_flow < _LOW_FLOW:
        yield "flow", f"Hardly a flow reaches {_LOW_FLOW} veh/h a lane.", [_COUNTS]
    elif top_flow < 900 and len(congested) >= 0.05 * len(rows) and congested.median() <= 20:
        seen = f"Traffic is congested at only {congested.median():.2g} veh/km a lane."
        yield "flow", seen, [_COUNTS, ("lanes", "N", "if there are fewer")]
    if abs((ratio := (flow / (density * speed)).dropna().quantile(0.5)) - 1) > 0.2:
        seen = f"Flow is typically {ratio:.3g} times density × speed, which it should equal."
        yield "flow", seen, [("units", "QUANTITY=UNIT"), ("columns", "_=NAME", "to skip one")]
    length = (
        np.nan if is_nominal else (10 * occupancy[occupancy > 0] / density).dropna().quantile(0.5)
    )
    if length <= 2.5 or length >= 15:
        cures = [_FRACTION, _TOTALS] if length <= 2.5 else [_TENTHS, _COUNTS]
        seen = f"Occupancy and density imply vehicles of {length:.2g} m."
        yield "occupancy", seen, [*cures, _NO_OCCUPANCY]
