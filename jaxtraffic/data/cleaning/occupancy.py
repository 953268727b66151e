"""A loop's occupancy, and the quantities that a detector doesn't measure.

Occupancy is first checked against its own range and against flow and speed. After pooling,
flow = density × speed gives whichever of the three is missing. Where two are, the density in veh/km
is 10 × occupancy in percent / field length in metres.
"""

import numpy as np
import pandas as pd

from jaxtraffic.data.frames import blockwise, group_codes, subsample
from jaxtraffic.data.quantities.parsing import listing
from jaxtraffic.data.samples import RARE, Fault, Samples, mark
from jaxtraffic.errors import flag

# Traffic this dense must show on the loop, and a loop this full is under slow traffic.
_DENSE_VEH_KM, _FULL_PCT, _FAST_KM_H = 30, 50, 60
_TOLERANCE = 5  # Trucks, and arithmetic means of speed, move the implied length by less than this.
LIGHT_PCT = 10  # about 15 veh/km, well under any critical density
FIELD_ANSWERS = (
    ("field_length", "METRES", "(a vehicle plus the loop, usually 6 to 8)"),
    ("free_speed", "KMH", "to derive it"),
)
TENTHS = ("units", "occupancy=permille", "if it is in tenths of a percent")
NO_OCCUPANCY = ("columns", "_=NAME", "to do without the occupancy")


def check_scale(samples: Samples) -> None:
    """Many different values above 100% are a wrong unit, and dropping them would hide the jams."""
    table = samples.table
    if "occupancy" not in table or samples.fixed_units:
        return
    rows = subsample(table[["occupancy", "fault"]])
    occupancy = rows["occupancy"][rows["fault"] == 0]
    above = occupancy[(occupancy > 100) & (occupancy != 255) & (occupancy % 1000 != 999)]
    if len(above) > RARE * len(occupancy) and above.nunique() >= 3:
        said = f"The occupancy is above 100% in {len(above) / len(occupancy):.0%} of the rows."
        samples.suspect(said, TENTHS, NO_OCCUPANCY, rows=table["occupancy"] > 100)


def find_single_loops(samples: Samples) -> None:
    """Note the stations that measure flow and occupancy but no speed, among others that do."""
    table = samples.table
    needed = ["station", "flow", "occupancy", "speed"]
    if samples.fixed_units or "density" in table or not all(name in table for name in needed):
        return
    rows = subsample(table[needed])
    if np.bincount(group_codes(rows, "station"), rows["speed"] > 0).all():
        return
    station = group_codes(table, "station")
    has_speed = np.bincount(station, table["speed"] > 0) > 0
    has_traffic = np.bincount(station, (table["flow"] > 0) & (table["occupancy"] > 0)) > 0
    if (has_traffic & ~has_speed).any():
        table["single_loop"] = (has_traffic & ~has_speed)[station]
        table["speed"] = table["speed"].mask(table["single_loop"])


def mark_contradictions(samples: Samples) -> None:
    """A jam on an empty loop, or fast traffic on a full one: one of the three values is wrong."""
    table = samples.table
    needed = ["flow", "speed", "occupancy"]
    if samples.simulated or "density" in table or not all(name in table for name in needed):
        return
    rows = subsample(table[needed])
    rows = rows[(rows > 0).all(axis="columns")]
    usual = (rows["occupancy"] * rows["speed"] / rows["flow"]).median()  # a tenth of a field length
    flow, speed, occupancy = (table[name].to_numpy() for name in needed)

    def contradicts(block: slice) -> np.ndarray:
        q, v, o = flow[block], speed[block], occupancy[block]
        ratio = o * v / (q * usual)
        empty_jam = (q > _DENSE_VEH_KM * v) & (ratio < 1 / _TOLERANCE)
        return empty_jam | ((o > _FULL_PCT) & (v > _FAST_KM_H) & (q > 0) & (ratio > _TOLERANCE))

    with np.errstate(all="ignore"):
        wrong = blockwise(contradicts, len(table), bool)
    if wrong.any():
        station = group_codes(table, "station")
        reports_occupancy = np.bincount(station, table["occupancy"] > 0) > 0
        mark(table, wrong & reports_occupancy[station], Fault.CONTRADICTION)


def complete_diagram(samples: Samples) -> None:
    """Any two of flow, density and speed give the third, row by row."""
    table = samples.table
    given = [column for column in ("flow", "density", "speed") if column in table]
    if len(given) < 2:
        return
    formulas = {
        "density": lambda: (table["flow"] / table["speed"]).mask(table["flow"] == 0, 0.0),
        "speed": lambda: table["flow"] / table["density"],
        "flow": lambda: (table["density"] * table["speed"]).mask(table["density"] == 0, 0.0),
    }
    for column, formula in formulas.items():
        if column not in given or (len(given) == 3 and table[column].hasnans):
            derived = formula()
            if (infinite := np.isinf(derived)).any():
                derived = derived.mask(infinite)
            table[column] = table[column].fillna(derived) if column in given else derived
    if "density" not in given:
        samples.note("Density is flow / speed.")


def use_occupancy(samples: Samples, default_length: float | None) -> None:
    """Turn occupancy into density where nothing else gives it, and a field length is known."""
    table, asked = samples.table, samples.options.field_length or samples.options.free_speed
    loops = pd.Series("density" not in table and "occupancy" in table, table.index)
    if "single_loop" in table:
        loops = table.pop("single_loop").eq(True)
    elif _is_nominal(table):
        if not asked:
            samples.note("Density and speed are nominal: they rest on the field length.")
            return
        loops = table["field_length"].notna()
        table["speed"] = table["speed"].mask(loops)
    if not loops.any():
        if asked:
            samples.note("No field length was needed.")
        samples.table = table.drop(columns="field_length", errors="ignore")
        return
    length, origin = _field_length(samples, default_length)
    if length is None:
        if not loops.all():
            mark(table, loops, Fault.NO_FIELD)
            names = listing(table["station"][loops].unique(), 4)
            samples.note(f"{names} measure no speed.", *FIELD_ANSWERS)
        return
    occupancy, length = table["occupancy"], length.where(loops & (length > 0))
    mark(table, loops & length.isna() & (occupancy > 0), Fault.NO_FIELD)
    density = (10 * occupancy / length).mask(occupancy == 0, 0.0)
    table["density"], table["field_length"] = density.where(loops, table.get("density")), length
    span = " to ".join(dict.fromkeys(f"{end:.3g}" for end in (length.min(), length.max())))
    said = f"from occupancy and a field length of {span} m{origin}."
    if "speed" in table and table["speed"][loops].count():
        del table["field_length"]
        samples.note(f"Density comes {said}")
    else:
        samples.note(f"Where speed was not measured, it and density are nominal, {said}")
    complete_diagram(samples)


def _field_length(samples: Samples, default: float | None) -> tuple[pd.Series | None, str]:
    """Each row's, from the first source that has one, and words on that source."""
    table, options = samples.table, samples.options
    if options.free_speed and "flow" in table:
        occupancy, flow = table["occupancy"], table["flow"]
        light = (table["fault"] == 0) & (flow > 0) & (occupancy > 0) & (occupancy < LIGHT_PCT)
        lengths = (10 * options.free_speed * occupancy / flow).where(light)
        origin = f", which puts each station's light traffic at {options.free_speed:g} km/h"
        return lengths.groupby(group_codes(table, "station")).transform("median"), origin
    for length, origin in (
        (options.field_length, ""),
        (table.get("field_length"), ""),
        (default, ", the model's"),
        (samples.usual_field_length_m, f", MnDOT's default of 22 ft. {flag('config')} has its own"),
    ):
        if length is not None:
            return pd.Series(length, table.index, float), origin
    return None, ""


def _is_nominal(table: pd.DataFrame) -> bool:
    """Whether density and speed were made from the field length beside them, as by `convert`."""
    if not all(
        column in table for column in ("density", "speed", "flow", "occupancy", "field_length")
    ):
        return False
    agrees = np.isclose(
        table["density"] * table["field_length"], 10 * table["occupancy"], rtol=0.02
    )
    known = table["density"] * table["occupancy"] * table["field_length"]
    return bool(agrees.sum() > 0.9 * known.count())
