"""Where a row was measured: its station, its side of the road and its lane."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from jaxtraffic.data.cells.text import TEXT
from jaxtraffic.data.options import MAX_LANES
from jaxtraffic.data.quantities import parsing
from jaxtraffic.data.quantities.columns import say_unused
from jaxtraffic.data.quantities.values import Values
from jaxtraffic.data.samples import LANE, LANES, POSITION, STATION, Fault, Samples, mark
from jaxtraffic.data.units import factor, words

_DIRECTION = re.compile(
    r"\b(?:[ns][ew]?b?|[ew]b?|(?:north|south|east|west)(?: ?bound)?|(?:in|out) ?bound"
    r"|(?:anti|counter)? ?clockwise|a?cw|ccw)\b"
)
_RAMPS = ("OR", "FR", "FF", "CD")  # PeMS's on-ramps, off-ramps and connectors


def read_places(samples: Samples, cells: dict[str, pd.Series], station: str | None) -> None:
    """Add the station and the lane, from `cells` by role. `station` is named outside the table."""
    table = samples.table
    if "station" in cells:
        table[STATION] = parsing.coded_names(cells["station"])
    elif station:
        table[STATION] = pd.Series(station, table.index, TEXT)
    if "direction" in cells:
        _split_by_direction(table, parsing.names(cells["direction"]))
    if "lane" in cells:
        lanes = parsing.names(cells["lane"])
        if not parsing.is_summary(lanes).all():  # Otherwise each row is for the whole road.
            table[LANE] = lanes
            if sides := _sides(lanes.unique().tolist()):
                _split_by_direction(table, lanes.map(sides).astype(TEXT))
    if "lane_type" in cells:
        kind = parsing.text(cells["lane_type"]).str.upper()
        mark(table, kind.isin(_RAMPS), Fault.NOT_MAINLINE)
        if 0 < (carpool := kind.isin(["HV"]).sum()) < (~kind.isin(_RAMPS)).sum():
            samples.warnings.append(
                f"{carpool:,} rows are of carpool lanes (type HV), which have stations of their "
                "own and flow differently. Fit each station apart, or choose with --station."
            )


def _sides(labels: list[str]) -> dict[str, str]:
    """The side of the road that each lane's name gives, as in NB 1, if they give several."""
    found = {label: _DIRECTION.search(words(label)) for label in labels}
    sides = {label: match[0].upper() for label, match in found.items() if match}
    if len(set(sides.values())) < 2:
        # A1, A2, B1, B2 and 1, 2, -1, -2 number the lanes of each carriageway afresh.
        parts = {label: re.fullmatch(r"(\D*?)[ _]*(\d+)", label) for label in labels}
        numbers = [int(match[2]) for match in parts.values() if match]
        if len(set(numbers)) == len(numbers):
            return {}
        sides = {
            label: re.sub(r"(?i)lane|\bl[n]?\b", "", match[1]).strip(" _").upper() or "+"
            for label, match in parts.items()
            if match
        }
    return (
        {label: sides.get(label, label) for label in labels} if len({*sides.values()}) > 1 else {}
    )


def _split_by_direction(table: pd.DataFrame, direction: pd.Series) -> None:
    """The two sides of a road are two stations."""
    sides = direction.mask(parsing.is_summary(direction))
    mark(table, sides.isna() & sides.notna().any(), Fault.SUMMARY)
    if STATION not in table:
        if sides.nunique() > 1:
            table[STATION] = direction
    elif sides.groupby(table[STATION], observed=True).nunique().max() > 1:
        table[STATION] = parsing.spelled_out(table[STATION]) + " " + direction


def describe_stations(samples: Samples, values: Values, lanes: int | None) -> None:
    """Put each station's position and number of lanes on its rows."""
    table = samples.table
    for column in values.of("position"):
        if column.meaning.unit:
            table[POSITION] = column.numbers * factor("position", column.meaning.unit)
        else:
            say_unused(
                samples, column.meaning, "it has no unit. Name it position_km or position_mi"
            )
    if counts := values.of("station_lanes") or values.of("lanes"):
        count = counts[0].numbers
        table[LANES] = np.where((count >= 1) & (count <= MAX_LANES), count, lanes or np.nan)
    elif lanes and lanes > 1:  # --lanes 1 only says that the values are per lane.
        table[LANES] = float(lanes)
