"""The last check, on what any reader produced: are these the values of a road?

It sees the usable rows, per lane, just before they become `Observations`. It only warns.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from jaxtraffic.data.cleaning.unmeasured import break_warnings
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
    share_above,
    subsample,
)

Finding = tuple[str, str] | None  # what was seen, and its likely cause with the fix

_HIGH_SPEED, _LOW_SPEED, _LOW_FLOW = 160, 40, 200
_LEAST_ROWS = 10
_NO_FLAG = "This format fixes its units and lanes, so no flag can help: check the source."
_NOMINAL_TOO_FAST = (
    "Speeds come from flow and occupancy: if the flow is a total, give --lanes N; if occupancy is "
    "a fraction, --units occupancy=fraction; or else a shorter --field-length."
)
_AS_COUNTS = (
    "give --units flow=count, with --interval SECONDS if the times don't show it and --lanes N "
    "for totals"
)


def plausibility_warnings(table: pd.DataFrame, samples: Samples) -> list[str]:
    """A sentence for each sign of a wrong unit or lane count among the usable rows of `table`."""
    breaks, table = [] if samples.simulated else list(break_warnings(table)), subsample(table)
    findings = [_too_full(table, samples), _too_fast(table), _too_many_impossible(samples)]
    findings.append(_too_long(samples))
    if len(table) >= _LEAST_ROWS:
        findings += [_too_slow(table), _too_empty(table), _unequal(table), _odd_vehicles(table)]
        findings.append(None if any(findings) else _odd_stations(table))
    return [
        f"{sign} {_NO_FLAG if samples.fixed_units and '--units' in cause else cause}"
        for sign, cause in filter(None, findings)
    ] + breaks


def _too_long(samples: Samples) -> Finding:
    if not samples.interval_s or samples.interval_s <= 3600:
        return None
    return (
        f"Each row is a mean over {samples.interval_s / 3600:g} hours, which mixes free flow with "
        "queues, and so can't show a diagram.",
        "No flag can help: export rows of an hour or less.",
    )


def _too_many_impossible(samples: Samples) -> Finding:
    """A wrong unit can put the busiest or the fastest rows out of range, and leave the rest."""
    impossible = np.count_nonzero(samples.table[FAULT].to_numpy() == Fault.IMPOSSIBLE.code)
    if impossible < max(_LEAST_ROWS / 2, 0.2 * len(samples.table)):
        return None
    return f"{impossible / len(samples.table):.0%} of the rows have an impossible value.", (
        _NOMINAL_TOO_FAST
        if FIELD in samples.table
        else "Unless they are markers for missing, check --units, --lanes and --interval."
    )


def advice_on_totals(samples: Samples) -> str:
    if samples.fixed_lanes:
        return "They are per lane already, so check the flow's unit (--units) and --interval."
    if samples.per_lane:
        return "Check --lanes, which is the number that they are the total of, and --units."
    return "If they are totals, give --lanes N."


def _too_full(table: pd.DataFrame, samples: Samples) -> Finding:
    if not looks_like_totals(table):
        return None
    return (
        f"Flows above {HIGH_FLOW:,} veh/h or densities above {HIGH_DENSITY} veh/km are common "
        "here, and implausible for one lane.",
        advice_on_totals(samples),
    )


def _too_fast(table: pd.DataFrame) -> Finding:
    if (share := share_above(table, SPEED, _HIGH_SPEED)) <= RARE:
        return None
    return f"{share:.0%} of speeds are above {_HIGH_SPEED} km/h.", (
        _NOMINAL_TOO_FAST
        if FIELD in table
        else "If they were in km/h already, give --units speed=km/h."
    )


def _too_slow(table: pd.DataFrame) -> Finding:
    if SPEED not in table or table[SPEED].max() >= _LOW_SPEED:
        return None
    return f"No speed reaches {_LOW_SPEED} km/h.", (
        "Unless the road is that slow, give occupancy's unit (--units occupancy=percent, or "
        "permille for tenths), or the flow's (--units flow=count), or a longer --field-length."
        if FIELD in table
        else "Unless the road is that slow, give their unit: --units speed=m/s or speed=mph."
    )


def _too_empty(table: pd.DataFrame) -> Finding:
    if FLOW not in table:
        return None
    if DENSITY in table and table[DENSITY].max() < 0.4 and table[FLOW].max() < 5:
        return "No density reaches 1 veh/km.", "If it is per metre, give --units density=veh/m."
    if table[FLOW].max() < _LOW_FLOW:
        return f"No flow reaches {_LOW_FLOW} veh/h a lane.", f"If flows are counts, {_AS_COUNTS}."
    if SPEED not in table or DENSITY not in table or table[FLOW].quantile(0.99) > 900:
        return None
    slow = table[SPEED] < 0.6 * table[SPEED].quantile(0.9)
    # A few slow vehicles at night are no congestion, which carries much of the highest flow.
    congested = table[slow & (table[FLOW] > 0.4 * table[FLOW].quantile(0.99))]
    if len(congested) < 0.05 * len(table) or (density := congested[DENSITY].median()) > 20:
        return None
    return (
        f"Traffic is congested at only {density:.2g} veh/km, with under 900 veh/h a lane.",
        f"The flows look like counts: {_AS_COUNTS}. If they are right, --lanes may be too high.",
    )


def _unequal(table: pd.DataFrame) -> Finding:
    if not all(column in table for column in (FLOW, DENSITY, SPEED)):
        return None
    ratio = (table[FLOW] / (table[DENSITY] * table[SPEED])).median()
    if not abs(ratio - 1) > 0.2:
        return None
    return (
        f"Flow is typically {ratio:.3g} times density × speed, which it should equal.",
        "Give the unit of each with --units, or skip the one in doubt with --columns _=NAME.",
    )


def _odd_vehicles(table: pd.DataFrame) -> Finding:
    if OCCUPANCY not in table or DENSITY not in table or FIELD in table:
        return None
    length = (10 * table[OCCUPANCY] / table[DENSITY]).median()
    if not np.isfinite(length) or 2.5 < length < 15:
        return None
    causes = (
        (0, "The occupancy is not measured: skip it with --columns _=NAME."),
        (0.2, "If occupancy is a fraction, give --units occupancy=fraction."),
        (2.5, "If the flow is a total, give --lanes N; otherwise check --units."),
        (45, f"The flow is too low for that occupancy. If it is a count, {_AS_COUNTS}."),
        (
            np.inf,
            "If occupancy is in tenths of a percent, give --units occupancy=permille. If "
            f"flows are counts, {_AS_COUNTS}.",
        ),
    )
    cause = next(cause for highest, cause in causes if length <= highest)
    return f"Occupancy and density imply vehicles of {length:.2g} m.", cause


def _odd_stations(table: pd.DataFrame) -> Finding:
    """A few stations in other units than the rest don't show in the whole."""
    if STATION not in table or SPEED not in table or FLOW not in table:
        return None
    stations = table.groupby(STATION, sort=False, observed=True)
    top = stations[[SPEED, FLOW]].quantile(0.8)[stations.size() >= _LEAST_ROWS]
    odd = top.index[(top[SPEED] > _HIGH_SPEED) | (top[SPEED] < 15) | (top[FLOW] > HIGH_FLOW)]
    if odd.empty:
        return None
    return (
        f"The usual speeds or flows of {len(odd):,} station(s), such as {odd[0]}, are not those "
        "of one lane of a road.",
        "They may be faulty, or differ in their lanes or units. Look at each with --station.",
    )
