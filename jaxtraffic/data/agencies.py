"""What agencies' tables leave unsaid: PeMS, WebTRIS, NDW, Fintraffic, UTD19, Vissim, NGSIM.

Each `*_dialect` function recognises its agency's tables by their header, and returns a `Dialect` or
None. `formats.py` tries them in turn, and `quantities/tables.py` then reads the table as any other.
"""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxtraffic.data.cells.grid import TEXT, CellGrid, is_text
from jaxtraffic.data.frames import group_codes
from jaxtraffic.data.headers import Meaning, meaning
from jaxtraffic.data.quantities import parsing
from jaxtraffic.data.quantities.parsing import plain_numbers, text
from jaxtraffic.data.quantities.tables import Dialect
from jaxtraffic.data.quantities.values import Values
from jaxtraffic.data.samples import Fault, Samples, mark
from jaxtraffic.data.units import COUNT, period_s, words

# Of two names for one role, the first that a table has is used.
_NDW = {
    "start meetperiode": Meaning("time"),
    "eind meetperiode": Meaning("end"),
    "id meetlocatie": Meaning("station"),
    "naam meetlocatie mst": Meaning("station"),
    "naam meetlocatie": Meaning("station"),
    "rijstrook rijbaan": Meaning("lane"),
    "totaal aantal rijstroken": Meaning("lanes"),
    "voertuigcategorie": Meaning("class", part="vehicle"),
    "gem intensiteit": Meaning("flow", "veh/h"),
    "gem snelheid": Meaning("speed", "km/h"),
    **{
        flag: Meaning("faulty", part=flag)
        for flag in ("data error intensiteit", "data error snelheid", "technical exclusion")
    },
}
_UTD19 = {
    "day": Meaning("date"),
    "interval": Meaning("time", seconds=1.0),
    "detid": Meaning("station"),
    "city": Meaning("direction"),  # Like a direction, it tells apart stations of one name.
    "flow": Meaning("flow", "veh/h"),
    "occ": Meaning("occupancy"),
    "speed": Meaning("speed"),
    "error": Meaning("faulty"),
}
_FINTRAFFIC_HEADER = (
    *("id", "year", "day", "hour", "minute", "second", "hund second", "length", "lane"),
    *("direction", "vehicle", "speed", "faulty", "total time", "time interval", "queue start"),
)
_FINTRAFFIC = {
    **{name: Meaning(name) for name in ("year", "day", "hour", "minute", "second", "date")},
    **{name: Meaning(name) for name in ("lane", "direction", "faulty")},
    "id": Meaning("station"),
    "length": Meaning("length", "m"),
    "vehicle": Meaning("class"),
    "speed": Meaning("speed", "km/h"),
}
_VISSIM = {
    "simrun": Meaning("direction"),
    "timeint": Meaning("time", seconds=1.0),
    "datacollectionmeasurement": Meaning("station"),
    "vehs all": Meaning("flow", COUNT),
    "speedavgharm all": Meaning("speed"),
    "speedavgarith all": Meaning("speed"),
    "speed all": Meaning("speed"),
    "occuprate all": Meaning("occupancy"),
}
_VISSIM_RAW = {
    "t entry": Meaning("time", seconds=1.0),
    "measurem": Meaning("station"),
    "v km h": Meaning("speed", "km/h"),
    "vehicle type": Meaning("class"),
    "vehlength m": Meaning("length", "m"),
}
_NGSIM = {
    "vehicle id": Meaning("vehicle"),
    "global time": Meaning("time"),
    "local y": Meaning("position", "ft"),
    "v length": Meaning("length", "ft"),
    "v class": Meaning("class"),
    "v vel": Meaning("speed", "ft/s"),
    "lane id": Meaning("lane"),
    "location": Meaning("station"),
}
_NGSIM_PLACES = (0, 3, 5, 8, 10, 11, 13)  # of those, in the files that have no header
# The names that give a source away, its columns, and what else it leaves unsaid.
_SOURCES = (
    ({"start meetperiode"}, _NDW, Dialect("NDW", totals=True, date_order="dmy")),
    ({"day", "interval", "detid", "flow"}, _UTD19, Dialect("UTD19", units={"speed": "km/h"})),
    (
        {"hund second", "vehicle", "speed"},
        _FINTRAFFIC,
        Dialect("Fintraffic", truck_classes=("2", "3", "4", "5", "9"), single_vehicles=True),
    ),
    ({"timeint", "vehs all"}, _VISSIM, Dialect("Vissim", totals=True, simulated=True)),
    ({"t entry", "t exit"}, _VISSIM_RAW, Dialect("Vissim", simulated=True, single_vehicles=True)),
    ({"vehicle id", "global time", "local y"}, _NGSIM, Dialect("NGSIM", truck_classes=("3",))),
)


_PEMS_UNITS = {"flow": COUNT, "speed": "mph"}
_PEMS_QUANTITIES = (("flow", COUNT), ("occupancy", "fraction"), ("speed", "mph"))
_POINT_S = 300  # A "lane point" is one lane for five minutes.
_PEMS_RAW_WIDTH = 2 + 8 * 3
# The column of each lane's flow: after 12 of the station, in fives; or after 6 more of delay.
_LANES_BY_INTERVAL = {300: range(13, 53, 5), 3600: range(18, 42, 3)}


# The site report's names, then those of the web service's daily report, and of a TCD file.
_WEBTRIS_CLASSES = {
    "short": r"total flow vehicles (?:less than 5 2 m|5 21 m 6 6 m)|0 520 cm|521 660 cm"
    r"|flow category [12]",
    "long": r"total flow vehicles (?:6 61 m 11 6 m|above 11 6 m)|661 1160 cm|1160 cm"
    r"|flow category [34]",
}
_WEBTRIS_INTERVAL_S = 900


def named_dialect(grid: CellGrid) -> Dialect | None:
    # Vissim writes the table's name before that of its first column.
    names = [words(name.rpartition(":")[2]) for name in grid.header]
    if not names and _is_raw_fintraffic(grid):
        names = list(_FINTRAFFIC_HEADER)
    elif not names and _is_raw_ngsim(grid):
        names = [dict(zip(_NGSIM_PLACES, _NGSIM, strict=False)).get(i, "") for i in range(14)]
    for signs, columns, dialect in _SOURCES:
        if signs <= set(names):
            chosen: dict[tuple[str, str | None], tuple[int, Meaning]] = {}
            for name, known in columns.items():
                if name in names:
                    chosen.setdefault((known.role, known.part), (names.index(name), known))
            meanings = dict(chosen.values())
            if columns is _VISSIM_RAW:  # Each vehicle has a second row, for its exit.
                exits = text(grid.body[names.index("t entry")]).str.startswith("-", na=False)
                grid.body = grid.body[~exits].reset_index(drop=True)
            elif columns is _NDW and ("lane", None) not in chosen:
                meanings |= _number_lanes(grid, meanings)
            return replace(dialect, meanings=meanings)
    return None


def _number_lanes(grid: CellGrid, meanings: dict[int, Meaning]) -> dict[int, Meaning]:
    """NDW gives a row for each lane even where the user has left out the column that names it."""
    keys = [i for i, found in meanings.items() if found.role in ("time", "station", "class")]
    lane = grid.body.groupby(keys, dropna=False).cumcount() + 1
    return {grid.add_column("lane", lane): Meaning("lane")} if (lane > 1).mean() > 0.2 else {}


def _is_raw_ngsim(grid: CellGrid) -> bool:
    """18 columns for a freeway and 24 for a street, with the milliseconds of 2005 or 2006."""
    times = plain_numbers(grid.body[3].head(1)) if grid.width in (18, 24) else None
    return times is not None and 1.1e12 < times.sum() < 1.2e12


def _is_raw_fintraffic(grid: CellGrid) -> bool:
    """The agency's own files have no header, but give each time twice."""
    if grid.width != len(_FINTRAFFIC_HEADER) or grid.body.empty:
        return False
    first = parsing.plain_numbers(grid.body.iloc[0, [3, 4, 5, 6, 13]])
    return first is not None and 0 < first[4] == first[:4] @ [360_000, 6000, 100, 1]


def pems_dialect(grid: CellGrid) -> Dialect | None:
    names = [words(name) for name in grid.header]
    dialect = Dialect("PeMS", units=_PEMS_UNITS, date_order="mdy", totals=True, adjust=_adjust_pems)
    if "fk pems id" in names:
        _spread_arrays(grid)
        return replace(dialect, units=_PEMS_UNITS | {"occupancy": "fraction"})
    if not grid.header:
        return _clearinghouse(grid, dialect)
    if "lane points" in names or {"lane type", "pct observed"} <= set(names):
        return _web_export(grid, names, dialect)
    return None


def _web_export(grid: CellGrid, names: list[str], dialect: Dialect) -> Dialect:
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
        _adjust_pems(samples, values)
        samples.about_station = next(iter(re.findall(r"VDS (\d+)", segment)), None)
        for column in values.of("position") if heading and heading[1] in "SW" else []:
            column.numbers = -column.numbers  # Postmiles grow to the north and to the east.

    one_day = pd.notna(day) and "postmile abs" in names
    return replace(dialect, meanings=meanings, day=day if one_day else None, adjust=adjust)


def _clearinghouse(grid: CellGrid, dialect: Dialect) -> Dialect | None:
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
    elif width in (_PEMS_RAW_WIDTH, _PEMS_RAW_WIDTH + 1):
        starts = dict(enumerate(range(2, _PEMS_RAW_WIDTH, 3), 1))
    else:
        return None
    for lane, start in starts.items():
        if lane in (None, 1) or grid.body[start].notna().any():
            for offset, (role, unit) in enumerate(_PEMS_QUANTITIES):
                meanings[start + offset] = Meaning(role, unit, lane, per_lane=lane is not None)
    return replace(dialect, meanings=meanings, interval_s=interval_s)


def _interval_by_lanes(grid: CellGrid) -> int | None:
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


def _spread_arrays(grid: CellGrid) -> None:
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


def _adjust_pems(samples: Samples, values: Values) -> None:
    periods = [period_s(column.meaning.unit) for column in values.of("flow")]
    samples.interval_s = samples.interval_s or next(iter(periods), None)
    interval_s = next(filter(None, periods), samples.table.get("interval", samples.interval_s))
    if values.of("lane_points") and interval_s is not None:
        lanes = np.ceil(values.of("lane_points")[0].numbers * _POINT_S / np.asarray(interval_s))
        values.add(Meaning("lanes"), "the lane points", lanes)
    if values.of("speed"):
        samples.note("At single loops, PeMS estimates speed from flow and occupancy.")


def webtris_dialect(grid: CellGrid) -> Dialect | None:
    names = [words(name) for name in grid.header]
    if "total carriageway flow" not in names and "time period ending" not in names:
        return None
    return Dialect(
        "WebTRIS",
        _with_length_classes(grid),
        units={"flow": COUNT, "speed": "km/h"},
        date_order="dmy",
        station=_site(grid),
        totals=True,
        adjust=_adjust_webtris,
    )


def midas_dialect(grid: CellGrid) -> Dialect | None:
    """MIDAS's traffic count data (TCD): a minute of each site, by lane and by length class."""
    names = [words(name) for name in grid.header]
    if not {"geographic address", "flow lane 1"} <= set(names):
        return None

    def adjust(samples: Samples, values: Values) -> None:
        _add_share_of_long_vehicles(samples, values)
        # An address ends in A or B on a main carriageway, and in J to M on a slip road.
        sites = samples.table["station"].unique() if "station" in samples.table else []
        if 0 < len(slips := [x for x in sites if re.search(r"\d[J-M]$", x)]) < len(sites):
            samples.note(f"The sites {parsing.listing(slips, 4)} are on slip roads.")

    meanings = _with_length_classes(grid) | {names.index("geographic address"): Meaning("station")}
    units = {"flow": COUNT, "speed": "km/h", "occupancy": "percent"}
    return Dialect("MIDAS TCD", meanings, units, date_order="dmy", interval_s=60, adjust=adjust)


def _with_length_classes(grid: CellGrid) -> dict[int, Meaning]:
    meanings = {i: found for i, name in enumerate(grid.header) if (found := meaning(name))}
    for i, name in enumerate(grid.header):
        for role, form in _WEBTRIS_CLASSES.items():
            if re.fullmatch(form, words(name)):
                meanings[i] = Meaning(role, lane=i)  # `lane` keeps the classes of a role apart.
    return meanings


def _site(grid: CellGrid) -> str | None:
    """The site's short number, from the two rows above the header."""
    for names, cells in zip(grid.preamble, grid.preamble[1:], strict=False):
        site = dict(zip(map(words, names), map(str.strip, cells), strict=False))
        for name in ("legacy midas id", "legacy id", "legacy tmu id", "legacy tame id", "midas id"):
            if site.get(name):
                return site[name]
    return None


def _adjust_webtris(samples: Samples, values: Values) -> None:
    table = samples.table
    if "interval" not in table:
        samples.interval_s = samples.interval_s or _WEBTRIS_INTERVAL_S
    for flow in values.of("flow"):
        mark(table, flow.numbers % 1 > 0, Fault.IMPUTED)  # No detector counts half a vehicle.
    if "time" in table and table["time"].dtype.kind == "M":
        # Newer reports stamp a row with the last minute that it covers.
        table["time"] = table["time"].dt.floor(f"{_WEBTRIS_INTERVAL_S}s")
    if (unclassified := _add_share_of_long_vehicles(samples, values)) is not None:
        # Where a site classifies at all, a total without classes is the agency's estimate.
        site = group_codes(table, "station")
        classifies = (np.bincount(site, ~unclassified) > 0)[site]
        for flow in values.of("flow"):
            mark(table, classifies & unclassified & (flow.numbers > 0), Fault.IMPUTED)


def _add_share_of_long_vehicles(samples: Samples, values: Values) -> np.ndarray | None:
    """Returns the rows that have no length classes, or None if the table has none."""
    if not (values.of("short") and values.of("long")):
        return None
    short, long = (
        np.sum([c.numbers for c in values.of(role)], axis=0) for role in _WEBTRIS_CLASSES
    )
    share = long / np.where((short >= 0) & (short + long > 0), short + long, np.nan)
    values.add(Meaning("truck_share", "fraction"), "the length classes", share)
    samples.note("Trucks are the vehicles over 6.6 m.")
    return np.isnan(short + long)


DIALECTS = (webtris_dialect, midas_dialect, pems_dialect, named_dialect)
