"""MnDOT's live XML samples: 30 s of every station (stat_sample) or detector (det_sample)."""

from __future__ import annotations

import datetime
from collections.abc import Iterator, Mapping

import pandas as pd
from dateutil import parser as date_parser

from jaxtraffic.data.cells.markup import Element, attribute_table
from jaxtraffic.data.mndot.config import MetroConfig, place_detectors
from jaxtraffic.data.options import Options
from jaxtraffic.data.quantities.parsing import names, parse_numbers
from jaxtraffic.data.quantities.times import MOMENT
from jaxtraffic.data.samples import FLOW, OCCUPANCY, SPEED, STATION, TIME, Samples
from jaxtraffic.data.units import KM_PER_MILE
from jaxtraffic.errors import InputError

_PERIOD = "period"
_COLUMNS = {"flow": (FLOW, 1.0), "speed": (SPEED, KM_PER_MILE), "occ": (OCCUPANCY, 1.0)}


def read_snapshot(name: str, root: Mapping[str, str], stream: Iterator[Element]) -> pd.DataFrame:
    cells = attribute_table(name, stream, "sample", ["sensor", *_COLUMNS])
    cells = cells.reindex(columns=["sensor", *_COLUMNS])
    try:
        time = date_parser.parse(root["time_stamp"], ignoretz=True)
        period = float(root.get("period", 30))
        time -= datetime.timedelta(seconds=period)  # IRIS stamps a sample with its interval's end.
    except (KeyError, ValueError, OverflowError):
        raise InputError(f"{name} has no readable time_stamp and period. Get it again.") from None
    table = pd.DataFrame({TIME: time, STATION: names(cells["sensor"]), _PERIOD: period})
    table[TIME] = table[TIME].astype(MOMENT)
    columns = {i: cells[attribute] for i, attribute in enumerate(_COLUMNS)}
    parsed = parse_numbers(name, columns, decimal="point", delimiter=None)
    for i, (column, factor) in enumerate(_COLUMNS.values()):
        table[column] = parsed[i].values * factor
    return table


def join_snapshots(
    snapshots: list[pd.DataFrame], metro: MetroConfig | None, options: Options
) -> Samples:
    table = pd.concat(snapshots, ignore_index=True)
    period = table.pop(_PERIOD).median()
    samples = Samples(table, "MnDOT live sample", interval_s=period if period > 0 else None)
    if table[SPEED].isna().all():
        del table[SPEED]
    else:
        samples.notes.append("At single loops, MnDOT estimates speed from flow and occupancy.")
    place_detectors(samples, metro, options.stations)
    return samples
