"""The output of the SUMO simulator: induction loops, edge and lane data, and floating car data.

`sumo_grid` turns the XML into cells, and `sumo_dialect` gives meanings to those cells, or to a
table that SUMO's xml2csv made. `quantities/tables.py` does the rest.
"""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

import pandas as pd

from jaxtraffic.data.cells.grid import TEXT, CellGrid, frame_grid
from jaxtraffic.data.cells.structured import Element, attribute_table
from jaxtraffic.data.headers import Meaning
from jaxtraffic.data.quantities import parsing
from jaxtraffic.data.quantities.tables import Dialect
from jaxtraffic.errors import InputError

ROOTS = ("detector", "meandata", "instantE1", "fcd-export")

_WHEN = {"begin": Meaning("time", seconds=1.0), "end": Meaning("end"), "id": Meaning("station")}
# Of two names for one role, the first that a table has is used.
_LOOPS = _WHEN | {
    "flow": Meaning("flow", "veh/h", per_lane=True),
    "occupancy": Meaning("occupancy", "percent"),
    "harmonicMeanSpeed": Meaning("speed", "m/s"),
    "speed": Meaning("speed", "m/s"),
}
_EDGES = _WHEN | {
    "lane": Meaning("lane"),
    "laneDensity": Meaning("density", "veh/km", per_lane=True),
    "density": Meaning("density", "veh/km", per_lane=False),
    "speed": Meaning("speed", "m/s"),
}
_VEHICLES = {
    "time": Meaning("time", seconds=1.0),
    "id": Meaning("station"),
    "speed": Meaning("speed", "m/s"),
    "length": Meaning("length", "m"),
    "type": Meaning("class"),
}
_TRACKS = _VEHICLES | {
    "id": Meaning("vehicle"),
    "edge": Meaning("station"),
    "lane": Meaning("lane"),
    "pos": Meaning("position", "m"),
}
_TYPE_IN_ID = re.compile(
    r"(?i)(?:^|[-_.])(cars?|passenger|pkw|trucks?|hgvs?|lorry|trailer|bus|lkw|all)(?![^-_.])"
)


def sumo_grid(name: str, root: str, stream: Iterator[Element]) -> CellGrid:
    if root == "instantE1":
        entries = (element for element in stream if element[1].get("state") == "enter")
        table = attribute_table(name, entries, "instantOut", [*_VEHICLES, "vehID"])
    elif root == "fcd-export":
        table = attribute_table(name, _timed(stream), "vehicle", list(_TRACKS))
    elif root == "meandata":
        table = attribute_table(name, _stretches(stream), "edge", [*_EDGES, "data"])
    else:
        names = dict.fromkeys([*_LOOPS, *_EDGES, "nVehContrib"])
        table = attribute_table(name, stream, "interval", list(names))
    if root == "meandata" and not {"density", "laneDensity"} & set(table):
        raise InputError(f"No vehicle was measured in {name}. Check its vTypes, edges and times.")
    if not {"nVehContrib", "density", "laneDensity", "vehID", "pos"} & set(table):
        raise InputError(
            f"{name} is not the output of SUMO's <inductionLoop>, <instantInductionLoop>, "
            "<edgeData> or <laneData>, or --fcd-output with pos, the kinds that are read."
        )
    # A loop's or an edge's other vehicle types may be in other files.
    piece_of = "SUMO" if root in ("detector", "meandata") else None
    return replace(frame_grid(name, "SUMO", table), piece_of=piece_of)


def _timed(stream: Iterator[Element]) -> Iterator[Element]:
    time = ""
    for tag, values in stream:
        time = values.get("time", time)
        yield tag, {**values, "time": time}


def _stretches(stream: Iterator[Element]) -> Iterator[Element]:
    """Each edge or lane, with the attributes of the interval and the edge around it."""
    around: dict[str, str] = {}
    for tag, values in stream:
        if tag == "interval":
            around = {key: values.get(key, "") for key in ("begin", "end")}
            around["data"] = values.get("id", "")
        elif tag == "edge":
            around["id"] = values.get("id", "")
        if tag in ("edge", "lane") and len(values) > 1:
            lane = {"lane": values.get("id", "")} if tag == "lane" else {}
            yield "edge", {**values, **around, **lane}


def sumo_dialect(grid: CellGrid) -> Dialect | None:
    # xml2csv puts each attribute's element before its name.
    elements = "^(?:interval|edge|lane|instantOut|timestep|vehicle)_"
    names = ["lane" if name == "lane_id" else re.sub(elements, "", name) for name in grid.header]
    is_sumo = grid.kind == "SUMO" or {"instantOut_id", "timestep_time"} & set(grid.header)
    if "nVehContrib" in names and "begin" in names:
        columns, kind = _LOOPS, "induction loops"
        mean = "harmonic" if "harmonicMeanSpeed" in names else "arithmetic"
        note = f"Each loop is a station, and speed is its {mean} mean."
    elif is_sumo and "vehID" in names:
        columns, kind, note = _VEHICLES, "instant loops", "Each loop is a station."
    elif is_sumo and "pos" in names:
        columns, kind, note = _TRACKS, "floating car data", "Each edge is a road."
        if "lane" in names and "edge" not in names:
            lanes = parsing.text(grid.body[names.index("lane")])
            grid.add_column("edge", lanes.str.replace(r"_\d+$", "", regex=True))
            names.append("edge")
    elif "begin" in names and ("laneDensity" in names or is_sumo):
        columns, kind, note = _EDGES, "edge data", "Each edge, or mesoscopic loop, is a station."
    else:
        return None
    # In a table of edges, the interval's id comes before the edge's.
    place = {name: i for i, name in enumerate(names)}
    chosen: dict[str, tuple[int, Meaning]] = {}
    for name, meaning in columns.items():
        if name in place:
            chosen.setdefault(meaning.role, (place[name], meaning))
    if "state" in place:  # An instant loop also logs that a vehicle stays, and leaves.
        grid.body = grid.body[grid.body[place["state"]] == "enter"].reset_index(drop=True)
    if "station" in chosen and columns in (_EDGES, _TRACKS):
        in_junction = parsing.text(grid.body[chosen["station"][0]]).str.startswith(":", na=True)
        grid.body = grid.body[~in_junction].reset_index(drop=True)
    meanings = dict(chosen.values())
    if "density" in chosen:  # SUMO writes none for an empty edge.
        density = chosen["density"][0]
        grid.body[density] = parsing.text(grid.body[density]).fillna("0")
    if {"density", "laneDensity"} <= set(place) and "lane" not in place:
        total, each = (
            pd.to_numeric(grid.body[place[name]].astype(object), errors="coerce")
            for name in ("density", "laneDensity")
        )
        grid.body[place["density"]] = (total / each.where(each > 0)).round()
        meanings[place["density"]] = Meaning("station_lanes")
    if "begin" in columns and "id" in place and (types := _split_types(grid, place["id"])):
        meanings[types] = Meaning("class", part="vehicle")
    return Dialect(
        f"SUMO {kind}",
        meanings,
        simulated=True,
        fixed_units=True,
        single_vehicles=columns is _VEHICLES,
        notes=(f"Simulated. {note}",),
    )


def _split_types(grid: CellGrid, ids: int) -> int | None:
    """Make the loops d_car and d_truck two classes of the station d. Return the new column."""
    labels = parsing.names(grid.body[ids])
    stations = {
        name: _TYPE_IN_ID.sub("", name, 1).strip("-_.") or "loop" for name in labels.unique()
    }
    loops = Counter(stations.values())
    types = {
        name: match[1] if (match := _TYPE_IN_ID.search(name)) and loops[station] > 1 else "all"
        for name, station in stations.items()
    }
    if max(loops.values(), default=1) == 1:
        return None
    kept = {name: station if loops[station] > 1 else name for name, station in stations.items()}
    grid.body[ids] = labels.map(kept).astype(TEXT)
    return grid.add_column("vehicle type", labels.map(types).astype(TEXT))
