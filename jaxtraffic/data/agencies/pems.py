"""Caltrans PeMS: the web export, the clearinghouse's files and database extracts."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from jaxtraffic.data.cells.layout import Grid
from jaxtraffic.data.headers import Meaning
from jaxtraffic.data.quantities.parsing import text
from jaxtraffic.data.quantities.scaling import Values
from jaxtraffic.data.quantities.tables import Dialect
from jaxtraffic.data.samples import Samples
from jaxtraffic.data.units import COUNT, period_s, words

_UNITS = {"flow": COUNT, "speed": "mph"}
_QUANTITIES = (("flow", COUNT), ("occupancy", "fraction"), ("speed", "mph"))
_POINT_S = 300  # A "lane point" is one lane for five minutes.
_RAW_WIDTH = 2 + 8 * 3


def pems_dialect(grid: Grid) -> Dialect | None:
    names = {words(name) for name in grid.header}
    units, meanings = _UNITS, None
    if "fk pems id" in names:
        _spread_arrays(grid)
        units = _UNITS | {"occupancy": "fraction"}
    elif not grid.header:
        if (meanings := _clearinghouse_columns(grid)) is None:
            return None
    elif "lane points" not in names and not {"lane type", "pct observed"} <= names:
        return None
    return Dialect("PeMS", meanings, units, date_order="mdy", totals=True, adjust=_adjust)


def _clearinghouse_columns(grid: Grid) -> dict[int, Meaning] | None:
    """The layout of a station_5min, station_hour or station_raw file, which has no header."""
    width = grid.width
    if width < 12 or grid.body.empty:
        return None
    first = text(grid.body.iloc[0]).fillna("").str.removesuffix(".0").tolist()
    if not (re.search(r"\d[-/.]\d.*\d:\d\d", first[0]) and re.fullmatch(r"\d{6,8}", first[1])):
        return None
    meanings = {0: Meaning("time"), 1: Meaning("station")}
    if first[4].upper() in ("N", "S", "E", "W"):
        meanings |= {5: Meaning("lane_type"), 8: Meaning("observed")}
        by_hour = "hour" in grid.name.lower()
        starts = {None: 9} if by_hour or width < 17 else dict(enumerate(range(13, width - 3, 5), 1))
    elif width in (_RAW_WIDTH, _RAW_WIDTH + 1):
        starts = dict(enumerate(range(2, _RAW_WIDTH, 3), 1))
    else:
        return None
    for lane, start in starts.items():
        if lane in (None, 1) or grid.body[start].notna().any():
            for offset, (role, unit) in enumerate(_QUANTITIES):
                meanings[start + offset] = Meaning(role, unit, lane, per_lane=lane is not None)
    return meanings


def _spread_arrays(grid: Grid) -> None:
    """Give a column to each lane in rows that still hold PostgreSQL arrays, as {12,9,7}."""
    names = [words(name) for name in grid.header]
    lanes = sum(name.startswith("flows ") for name in names)
    if "flows 1" not in names or grid.body[first := names.index("flows 1")].dtype != "str":
        return
    body = grid.body
    packed = body[first].str.strip(' "').str.startswith("{")
    if not packed.any():
        return
    rows = []
    for cells in body.loc[packed].iloc[:, first:].astype("str").fillna("").to_numpy().tolist():
        row: list[str] = []
        for cell in cells:
            items = cell.strip(' "{}').split(",")
            row += items + [""] * (lanes - len(items)) if "{" in cell else [cell]
        rows.append(row[: len(cells)])
    spread = pd.DataFrame(rows, body.index[packed], body.columns[first:], dtype="str")
    for column in spread:
        body[column] = body[column].astype("str").mask(packed, spread[column].replace("", None))


def _adjust(samples: Samples, values: Values) -> None:
    periods = [period_s(column.meaning.unit) for column in values.of("flow")]
    samples.interval_s = samples.interval_s or next(iter(periods), None)
    if values.of("lane_points") and samples.interval_s:
        lanes = np.ceil(values.of("lane_points")[0].numbers * _POINT_S / samples.interval_s)
        values.add(Meaning("lanes"), "the lane points", lanes)
    if values.of("speed"):
        samples.notes.append("At single loops, PeMS estimates speed from flow and occupancy.")
