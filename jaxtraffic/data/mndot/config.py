"""MnDOT's metro_config.xml: which detectors make a station, and their field lengths."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxtraffic.data.cells import files
from jaxtraffic.data.cells.files import SourceFile, file_entry
from jaxtraffic.data.cells.grid import TEXT
from jaxtraffic.data.cells.structured import elements, is_xml
from jaxtraffic.data.frames import KEPT
from jaxtraffic.data.samples import Fault, Samples, mark
from jaxtraffic.data.units import KM_PER_MILE, METRES_PER_FOOT
from jaxtraffic.errors import InputError, flag

_USUAL_FIELD_FT = 22
_USUAL_FIELD_M = _USUAL_FIELD_FT * METRES_PER_FOOT
USUAL_NAME = re.compile(r"(?i)metro_config\.xml(?:\.gz)?")
TIME_ZONE = "America/Chicago"
_EARTH_RADIUS_KM = 6371.0
_SPEED_LIMIT = KEPT + "speed_limit"


@dataclass(frozen=True)
class MetroConfig:
    """Two tables, indexed by name.

    Attributes:
        stations: Each one's corridor, label, lanes, speed_limit_mph, position along its corridor in
            km, and the list of its mainline detectors.
        detectors: Each one's field_length in m, whether it is mainline, and if so its station.
    """

    source: str
    stations: pd.DataFrame
    detectors: pd.DataFrame


def is_config(path: Path) -> bool:
    """Never look into a pipe, which can be read only once."""
    if not path.is_file() or ".xml" not in path.name.lower():
        return False
    return b"tms_config" in files.read_bytes(path)[: 2**14].replace(b"\x00", b"")


def config_beside(path: Path) -> MetroConfig | None:
    """The metro_config.xml in the folder of `path`, or in the one above it."""
    for folder in path.absolute().parents[:2]:
        for name in ("metro_config.xml", "metro_config.xml.gz"):
            if (folder / name).is_file():
                return read_config(file_entry(folder / name))
    return None


def read_config(entry: SourceFile) -> MetroConfig:
    text, _ = files.as_utf8(entry.name, entry.load(), None)
    stream = elements(entry.name, text)
    if not is_xml(text) or next(stream)[0] != "tms_config":
        raise InputError(f"{entry.name} is not MnDOT's metro_config.xml. Check {flag('config')}.")
    corridor, nodes, loops = "", [], []
    for tag, values in stream:
        if tag == "corridor":
            corridor = f"{values.get('route', '')} {values.get('dir', '')}"
        elif tag == "r_node":
            nodes.append({"label": "", "s_limit": "55", **values, "corridor": corridor})
        elif tag == "detector" and nodes:
            station = nodes[-1].get("station_id") or None
            loops.append({"category": "", "field": _USUAL_FIELD_FT, **values, "station": station})
    detectors = _detectors(entry.name, loops)
    return MetroConfig(entry.name, _stations(nodes, detectors), detectors)


def _detectors(source: str, elements: list[dict[str, Any]]) -> pd.DataFrame:
    names = ["name", "station", "category", "abandoned", "field"]
    table = pd.DataFrame(elements, columns=names).set_index("name")
    table = table[~table.index.duplicated("last")]
    lengths = pd.to_numeric(table["field"], errors="coerce") * METRES_PER_FOOT
    if lengths.hasnans:
        raise InputError(
            f"{source}: detector {lengths.isna().idxmax()} has no number as its field."
        )
    # As in IRIS, a station on a collector-distributor road is made of that road's lanes.
    on_collector = table["category"].isin(["CD", "CD Lane"]) & table["station"].notna()
    mainline = (table["category"].eq("") | on_collector) & table["abandoned"].ne("t")
    return table[["station"]].where(mainline).assign(field_length=lengths, mainline=mainline)


def _stations(nodes: list[dict[str, str]], detectors: pd.DataFrame) -> pd.DataFrame:
    """Nodes are listed in the direction of travel, and so close that the Earth between is flat."""
    names = ["station_id", "corridor", "label", "lanes", "s_limit", "lat", "lon"]
    table = pd.DataFrame(nodes, columns=names)
    table[names[3:]] = table[names[3:]].apply(pd.to_numeric, errors="coerce").astype(float)
    places = np.radians(table[["lat", "lon"]].dropna())
    north, east = places.groupby(table["corridor"]).diff().fillna(0).to_numpy().T
    steps = _EARTH_RADIUS_KM * np.hypot(north, east * np.cos(places["lat"] - north))
    table["position"] = steps.groupby(table["corridor"]).cumsum().round(3)
    table = table.dropna(subset="station_id").drop_duplicates("station_id", keep="last")
    table = table.set_index("station_id").rename(columns={"s_limit": "speed_limit_mph"})
    own = detectors.groupby("station").groups
    table["detectors"] = [list(own.get(name, ())) for name in table.index]
    return table.assign(lanes=table["lanes"].fillna(table["detectors"].map(len)).replace(0, np.nan))


def station_of(detector: str, metro: MetroConfig | None, asked: Sequence[str]) -> str:
    """A detector stands alone if it is in no station, or was asked for by its own name."""
    station = metro.detectors["station"].get(detector) if metro else None
    return station if isinstance(station, str) and detector not in asked else detector


def place_stations(samples: Samples, metro: MetroConfig) -> None:
    """Give a table of MnDOT's stations the positions, lanes and speed limits that it lacks."""
    table = samples.table
    if "station" not in table or "position" in table:
        return
    if len(known := metro.stations[metro.stations.index.isin(table["station"].unique())]):
        facts = known[["position", "lanes"]].assign(
            **{_SPEED_LIMIT: known["speed_limit_mph"] * KM_PER_MILE}
        )
        for name in facts.columns.difference(table.columns):
            table[name] = table["station"].map(facts[name]).astype(float)
        samples.corridors = known["corridor"].to_dict()
        samples.note(f"Stations are those of {metro.source}.")


def place_detectors(samples: Samples, metro: MetroConfig | None) -> None:
    """Turn a station column that names detectors into stations, lanes and field lengths."""
    table, asked = samples.table, samples.options.stations
    samples.usual_field_length_m, samples.units, samples.fixed_units = _USUAL_FIELD_M, "us", True
    if metro is None:
        return
    names, lengths = pd.Index(table["station"].unique()), metro.detectors["field_length"]
    if len(names.difference(lengths.index).difference(metro.stations.index)):
        samples.note(
            f"Some detectors are not in {metro.source}. Each stands alone, with a field length "
            "of 22 ft. A configuration from the time of the data fits best."
        )
    lengths = lengths.combine_first(lengths.groupby(metro.detectors["station"]).mean())
    table["field_length"] = table["station"].map(lengths).astype(float).fillna(_USUAL_FIELD_M)
    if len(known := metro.detectors[metro.detectors.index.isin(names)]):
        ramps = known.index[~known["mainline"]].difference(asked)
        mark(table, table["station"].isin(ramps), Fault.NOT_MAINLINE)
        stations = {name: station_of(name, metro, asked) for name in names}
        table["lane"] = table["station"]
        table["station"] = table["station"].map(stations).astype(TEXT)
        whole = {station for name, station in stations.items() if station != name}
        if not metro.detectors.index[metro.detectors["station"].isin(whole)].isin(names).all():
            samples.note("Not every lane has data. Its station is the mean of the others.")
    place_stations(samples, metro)
