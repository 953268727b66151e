"""A loop's occupancy, and the quantities that a detector doesn't measure.

Occupancy is first checked against its own range and against flow and speed. After pooling,
flow = density × speed gives whichever of the three is missing. Where two are, the density in veh/km
is 10 × occupancy in percent / field length in metres.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from jaxtraffic.data.options import ReadOptions
from jaxtraffic.data.samples import (
    DENSITY,
    FAULT,
    FIELD,
    FLOW,
    OCCUPANCY,
    RARE,
    SINGLE_LOOP,
    SPEED,
    STATION,
    Fault,
    Samples,
    blockwise,
    group_codes,
    mark,
    subsample,
)

# Traffic this dense must show on the loop, and a loop this full is under slow traffic.
_DENSE_VEH_KM, _FULL_PCT, _FAST_KM_H = 30, 50, 60
_TOLERANCE = 5  # Trucks, and arithmetic means of speed, move the implied length by less than this.


LIGHT_OCCUPANCY_PCT = 10  # about 15 veh/km, well under any critical density


def check_scale(samples: Samples, *, unit_given: bool) -> None:
    """Many different values above 100% are a wrong unit, and dropping them would hide the jams."""
    table = samples.table
    if OCCUPANCY not in table or samples.fixed_units:
        return
    rows = subsample(table[[OCCUPANCY, FAULT]])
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
    rows = subsample(table[needed])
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
    rows = subsample(table[needed])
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


def complete_diagram(samples: Samples) -> None:
    """Any two of flow, density and speed give the third, row by row."""
    table = samples.table
    given = [column for column in (FLOW, DENSITY, SPEED) if column in table]
    if len(given) < 2:
        return
    formulas = {
        DENSITY: lambda: (table[FLOW] / table[SPEED]).mask(table[FLOW] == 0, 0.0),
        SPEED: lambda: table[FLOW] / table[DENSITY],
        FLOW: lambda: (table[DENSITY] * table[SPEED]).mask(table[DENSITY] == 0, 0.0),
    }
    for column, formula in formulas.items():
        if column not in given or (len(given) == 3 and table[column].hasnans):
            derived = formula()
            if (infinite := np.isinf(derived)).any():
                derived = derived.mask(infinite)
            table[column] = table[column].fillna(derived) if column in given else derived
    if DENSITY not in given:
        samples.notes.append("Density is flow / speed.")


def use_occupancy(samples: Samples, options: ReadOptions, default_length: float | None) -> None:
    """Turn occupancy into density where nothing else gives it, and a field length is known."""
    table = samples.table
    asked = options.field_length or options.free_speed
    if _is_nominal(table):
        if not asked:
            samples.notes.append("Density and speed are nominal: they rest on the field length.")
            return
        if (table[FIELD].isna() & (table[DENSITY] > 0)).any():
            table[SINGLE_LOOP] = table[FIELD].notna()
        else:
            del table[DENSITY], table[SPEED]
    if SINGLE_LOOP in table:
        _use_at_single_loops(samples, options, default_length)
        return
    if DENSITY in table or OCCUPANCY not in table:
        if asked:
            flag = "--field-length" if options.field_length else "--free-speed"
            why = "density is known" if DENSITY in table else "there is no occupancy"
            samples.notes.append(f"{flag} was not used, because {why}.")
        elif FIELD in table and not samples.fixed_units:
            samples.notes.append("The field length was not used, as density doesn't need it.")
        if FIELD in table:
            del table[FIELD]
        return
    if options.free_speed and FLOW in table:
        table[FIELD] = _length_from_free_speed(table, options.free_speed)
        origin = (
            f"a field length of {_span(table[FIELD])} m, which puts each station's light traffic "
            f"at {options.free_speed:g} km/h"
        )
    elif options.field_length or FIELD in table:
        table[FIELD] = float(options.field_length) if options.field_length else table[FIELD]
        origin = f"a field length of {_span(table[FIELD])} m"
    elif default_length:
        table[FIELD] = float(default_length)
        origin = f"the model's field length of {default_length:.3g} m"
    elif samples.usual_field_length_m:
        table[FIELD] = samples.usual_field_length_m
        origin = (
            "MnDOT's default field length of 22 ft (the detector's own comes from --config "
            "metro_config.xml)"
        )
    else:
        return
    occupancy, length = table[OCCUPANCY], table[FIELD].where(table[FIELD] > 0)
    mark(table, length.isna() & (occupancy > 0), Fault.NO_FIELD)
    table[DENSITY] = (10 * occupancy / length).mask(occupancy == 0, 0.0)
    if SPEED in table:
        del table[FIELD]
        samples.notes.append(f"Density comes from occupancy and {origin}.")
    else:
        samples.notes.append(
            f"Speed was not measured. Density and speed are nominal, from occupancy and {origin}."
        )
    complete_diagram(samples)


def _use_at_single_loops(
    samples: Samples, options: ReadOptions, default_length: float | None
) -> None:
    """Give nominal speeds to the stations that measure none, and leave the others theirs."""
    table = samples.table
    single = table.pop(SINGLE_LOOP).eq(True)
    if not single.any():
        use_occupancy(samples, options, default_length)
        return
    loops = replace(samples, table=table[single].drop(columns=[DENSITY, SPEED]))
    use_occupancy(loops, options, default_length)
    names = loops.table[STATION].unique().tolist() if STATION in table else ["one"]
    which = f"{len(names):,} station(s), such as {names[0]}, measure no speed"
    if DENSITY not in loops.table:
        mark(table, single, Fault.NO_FIELD)
        samples.warnings.append(
            f"{which}. To keep them, give --field-length METRES or --free-speed KMH."
        )
        return
    table[FIELD] = loops.table[FIELD]
    for column in (DENSITY, SPEED, FAULT):
        values = table[column].to_numpy(copy=True)
        values[single] = loops.table[column]
        table[column] = values
    if not single.all():
        samples.warnings.append(
            f"{which}. Theirs is nominal, while the others' is measured: fit each station apart."
        )


def _is_nominal(table: pd.DataFrame) -> bool:
    """Whether density and speed were made from the field length beside them, as by `convert`."""
    if not all(column in table for column in (DENSITY, SPEED, FLOW, OCCUPANCY, FIELD)):
        return False
    agrees = np.isclose(table[DENSITY] * table[FIELD], 10 * table[OCCUPANCY], rtol=0.02)
    known = table[DENSITY] * table[OCCUPANCY] * table[FIELD]
    return bool(agrees.sum() > 0.9 * known.count())


def _length_from_free_speed(table: pd.DataFrame, free_speed: float) -> pd.Series:
    occupancy, flow = table[OCCUPANCY], table[FLOW]
    light = (table[FAULT] == 0) & (flow > 0) & (occupancy > 0) & (occupancy < LIGHT_OCCUPANCY_PCT)
    lengths = (10 * free_speed * occupancy / flow).where(light)
    return lengths.groupby(group_codes(table, STATION)).transform("median")


def _span(lengths: pd.Series) -> str:
    return " to ".join(dict.fromkeys(f"{end:.3g}" for end in (lengths.min(), lengths.max())))
