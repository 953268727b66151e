"""The quantities that a detector doesn't measure, from those that it does."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from jaxtraffic.data.options import Options
from jaxtraffic.data.samples import (
    DENSITY,
    FAULT,
    FIELD,
    FLOW,
    OCCUPANCY,
    SINGLE_LOOP,
    SPEED,
    STATION,
    Fault,
    Samples,
    group_codes,
    mark,
)

LIGHT_OCCUPANCY_PCT = 10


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


def use_occupancy(samples: Samples, options: Options, default_length: float | None) -> None:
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


def _use_at_single_loops(samples: Samples, options: Options, default_length: float | None) -> None:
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
