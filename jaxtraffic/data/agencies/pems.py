"""Caltrans PeMS: the web export, the clearinghouse's files and database extracts."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxtraffic.data.cells.layout import Grid
from jaxtraffic.data.cells.text import TEXT, is_text
from jaxtraffic.data.headers import Meaning, meaning
from jaxtraffic.data.quantities.parsing import plain_numbers, text
from jaxtraffic.data.quantities.tables import Dialect
from jaxtraffic.data.quantities.values import Values
from jaxtraffic.data.samples import INTERVAL, Samples
from jaxtraffic.data.units import COUNT, period_s, words

_UNITS = {"flow": COUNT, "speed": "mph"}
_QUANTITIES = (("flow", COUNT), ("occupancy", "fraction"), ("speed", "mph"))
_POINT_S = 300  # A "lane point" is one lane for five minutes.
_RAW_WIDTH = 2 + 8 * 3
# The column of each lane's flow: after 12 of the station, in fives; or after 6 more of delay.
_LANES_BY_INTERVAL = {300: range(13, 53, 5), 3600: range(18, 42, 3)}


def pems_dialect(grid: Grid) -> Dialect | None:
    names = [words(name) for name in grid.header]
    dialect = Dialect("PeMS", units=_UNITS, date_order="mdy", totals=True, adjust=_adjust)
    if "fk pems id" in names:
        _spread_arrays(grid)
        return replace(dialect, units=_UNITS | {"occupancy": "fraction"})
    if not grid.header:
        return _clearinghouse(grid, dialect)
    if "lane points" in names or {"lane type", "pct observed"} <= set(names):
        return _web_export(grid, names, dialect)
    return None


def _web_export(grid: Grid, names: list[str], dialect: Dialect) -> Dialect:
    """A workbook's second sheet describes the report: its day, its freeway or its station."""
    pairs = (list(filter(None, row)) for row in grid.about)
    about = {words(pair[0]): pair[1] for pair in pairs if len(pair) == 2}
    segment = about.get("segment name", "")
    day = pd.to_datetime(about.get("start date", "")[:10], format="%m/%d/%Y", errors="coerce")
    meanings = {i: found for i, name in enumerate(grid.header) if (found := meaning(name))}
    heading = re.search(r"\d-([NSEW])\b", segment)
    if heading and "postmile abs" in names:
        meanings[names.index("postmile abs")] = Meaning("position", "mi")

    def adjust(samples: Samples, values: Values) -> None:
        _adjust(samples, values)
        samples.about_station = next(iter(re.findall(r"VDS (\d+)", segment)), None)
        for column in values.of("position") if heading and heading[1] in "SW" else []:
            column.numbers = -column.numbers  # Postmiles grow to the north and to the east.

    one_day = pd.notna(day) and "postmile abs" in names
    return replace(dialect, meanings=meanings, day=day if one_day else None, adjust=adjust)


def _clearinghouse(grid: Grid, dialect: Dialect) -> Dialect | None:
    """The layout of a station_5min, station_hour or station_raw file, which has no header."""
    width, interval_s = grid.width, None
    if width < 12 or grid.body.empty:
        return None
    first = text(grid.body.iloc[0]).fillna("").str.removesuffix(".0").tolist()
    if not (re.search(r"\d[-/.]\d.*\d:\d\d", first[0]) and re.fullmatch(r"\d{6,8}", first[1])):
        return None
    meanings = {0: Meaning("time"), 1: Meaning("station")}
    starts: dict[int | None, int] = {None: 9}
    if first[4].upper() in ("N", "S", "E", "W"):
        meanings |= {5: Meaning("lane_type"), 8: Meaning("observed")}
        if interval_s := _interval_by_lanes(grid):
            starts = dict(
                enumerate((i for i in _LANES_BY_INTERVAL[interval_s] if i < width - 2), 1)
            )
    elif width in (_RAW_WIDTH, _RAW_WIDTH + 1):
        starts = dict(enumerate(range(2, _RAW_WIDTH, 3), 1))
    else:
        return None
    for lane, start in starts.items():
        if lane in (None, 1) or grid.body[start].notna().any():
            for offset, (role, unit) in enumerate(_QUANTITIES):
                meanings[start + offset] = Meaning(role, unit, lane, per_lane=lane is not None)
    return replace(dialect, meanings=meanings, interval_s=interval_s)


def _interval_by_lanes(grid: Grid) -> int | None:
    """The layout in which the lanes' flows add up to the station's, whatever the file is called."""
    head = grid.body[grid.body[9].notna()].head(1000)

    def flows(column: int) -> np.ndarray:
        return np.nan_to_num(0 if (found := plain_numbers(text(head[column]))) is None else found)

    total = flows(9)
    for interval_s, starts in _LANES_BY_INTERVAL.items():
        lanes = sum(flows(start) for start in starts if start < grid.width - 2)
        if (np.isclose(lanes, total, rtol=0.05) & (total > 0)).sum() > 0.5 * (total > 0).sum():
            return interval_s
    return None


def _spread_arrays(grid: Grid) -> None:
    """Give a column to each lane in rows that still hold PostgreSQL arrays, as {12,9,7}."""
    names = [words(name) for name in grid.header]
    lanes = sum(name.startswith("flows ") for name in names)
    if "flows 1" not in names or not is_text(grid.body[first := names.index("flows 1")]):
        return
    body = grid.body
    packed = body[first].str.strip(' "').str.startswith("{", na=False)
    if not packed.any():
        return
    rows = []
    for cells in body.loc[packed].iloc[:, first:].astype(TEXT).fillna("").to_numpy().tolist():
        row: list[str] = []
        for cell in cells:
            items = cell.strip(' "{}').split(",")
            row += items + [""] * (lanes - len(items)) if "{" in cell else [cell]
        rows.append(row[: len(cells)])
    spread = pd.DataFrame(rows, body.index[packed], body.columns[first:], dtype=TEXT)
    for column in spread:
        body[column] = body[column].astype(TEXT).mask(packed, spread[column].replace("", None))


def _adjust(samples: Samples, values: Values) -> None:
    periods = [period_s(column.meaning.unit) for column in values.of("flow")]
    samples.interval_s = samples.interval_s or next(iter(periods), None)
    interval_s = next(filter(None, periods), samples.table.get(INTERVAL, samples.interval_s))
    if values.of("lane_points") and interval_s is not None:
        lanes = np.ceil(values.of("lane_points")[0].numbers * _POINT_S / np.asarray(interval_s))
        values.add(Meaning("lanes"), "the lane points", lanes)
    if values.of("speed"):
        samples.notes.append("At single loops, PeMS estimates speed from flow and occupancy.")
