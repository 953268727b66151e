"""MnDOT's metro_config.xml: which detectors make a station, and their field lengths."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd

from jaxtraffic.data.cells import files
from jaxtraffic.data.cells.files import SourceFile, file_entry
from jaxtraffic.data.cells.grid import TEXT
from jaxtraffic.data.cells.structured import elements, is_xml
from jaxtraffic.data.samples import KEPT, Fault, Samples, mark
from jaxtraffic.data.units import KM_PER_MILE, METRES_PER_FOOT
from jaxtraffic.errors import InputError, flag

DEFAULT_FIELD_M = 22 * METRES_PER_FOOT
USUAL_NAME = re.compile(r"(?i)metro_config\.xml(?:\.gz)?")
TIME_ZONE = "America/Chicago"
_EARTH_RADIUS_KM = 6371.0
_SPEED_LIMIT = KEPT + "speed_limit"


@dataclass
class MetroStation:
    corridor: str
    label: str
    lanes: str
    speed_limit_mph: str
    position_km: float  # along its corridor, from the first node
    detectors: list[str] = field(default_factory=list)  # on the mainline, and in use


@dataclass(frozen=True)
class MetroDetector:
    station: str | None
    field_length_m: float
    mainline: bool


@dataclass(frozen=True)
class MetroConfig:
    source: str
    stations: dict[str, MetroStation]
    detectors: dict[str, MetroDetector]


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
    metro = MetroConfig(entry.name, {}, {})
    corridor, station = "", None
    position_km, last_place = 0.0, None
    for tag, values in stream:
        if tag == "corridor":
            corridor = f"{values.get('route', '')} {values.get('dir', '')}"
            position_km, last_place = 0.0, None
        elif tag == "r_node":  # They are listed in the direction of travel.
            if place := _place(values):
                position_km += _distance_km(last_place or place, place)
                last_place = place
            station = values.get("station_id") or None
            if station:
                metro.stations[station] = MetroStation(
                    corridor,
                    values.get("label", ""),
                    values.get("lanes", ""),
                    values.get("s_limit", "55"),
                    round(position_km, 3) if place else math.nan,
                )
        elif tag == "detector" and (name := values.get("name")):
            # As in IRIS, a station on a collector-distributor road is made of that road's lanes.
            through = values.get("category", "") in (("", "CD", "CD Lane") if station else ("",))
            mainline = through and values.get("abandoned") != "t"
            owner = station if mainline else None
            metro.detectors[name] = MetroDetector(owner, _field_m(entry.name, values), mainline)
            if owner:
                metro.stations[owner].detectors.append(name)
    return metro


def _place(node: Mapping[str, str]) -> tuple[float, float] | None:
    """Latitude and longitude, in radians."""
    try:
        place = math.radians(float(node["lat"])), math.radians(float(node["lon"]))
    except (KeyError, ValueError):
        return None
    return place if all(map(math.isfinite, place)) else None


def _distance_km(start: tuple[float, float], end: tuple[float, float]) -> float:
    """Neighbouring nodes are close enough for the Earth to be flat between them."""
    north, east = end[0] - start[0], (end[1] - start[1]) * math.cos(start[0])
    return _EARTH_RADIUS_KM * math.hypot(north, east)


def _field_m(source: str, detector: Mapping[str, str]) -> float:
    if "field" not in detector:
        return DEFAULT_FIELD_M
    try:
        return float(detector["field"]) * METRES_PER_FOOT
    except ValueError:
        raise InputError(
            f"{source}: the field length of detector {detector['name']} is not a number."
        ) from None


def _lanes(station: MetroStation) -> float:
    return (int(station.lanes) if station.lanes.isdecimal() else len(station.detectors)) or math.nan


def station_of(detector: str, metro: MetroConfig | None, asked: Sequence[str]) -> str:
    """A detector stands alone if it is in no station, or was asked for by its own name."""
    known = metro.detectors.get(detector) if metro else None
    return known.station if known and known.station and detector not in asked else detector


def place_table(samples: Samples, metro: MetroConfig) -> None:
    """Give a plain table of MnDOT's stations the positions and lanes that it lacks."""
    if "station" in samples.table and "position" not in samples.table:
        names = [x for x in samples.table["station"].unique().tolist() if x in metro.stations]
        if names:
            _place_stations(samples, metro, {name: name for name in names})
            samples.note(f"Positions are those of {metro.source}.")


def _place_stations(samples: Samples, metro: MetroConfig, stations: Mapping[str, str]) -> None:
    """`stations` has the station of each name in the table."""
    table = samples.table
    listed = {name: metro.stations[own] for name, own in stations.items() if own in metro.stations}
    samples.corridors = {stations[name]: station.corridor for name, station in listed.items()}
    positions = {name: station.position_km for name, station in listed.items()}
    table["position"] = table["station"].map(positions).astype(float)
    limits = pd.Series({name: station.speed_limit_mph for name, station in listed.items()})
    if len(limits) and _SPEED_LIMIT not in table:
        limits = pd.to_numeric(limits, errors="coerce") * KM_PER_MILE
        table[_SPEED_LIMIT] = table["station"].map(limits).astype(float)
    if "lanes" not in table:
        lanes = {name: _lanes(station) for name, station in listed.items()}
        table["lanes"] = table["station"].map(lanes).astype(float)


def place_detectors(samples: Samples, metro: MetroConfig | None) -> None:
    """Turn a station column that names detectors into stations, lanes and field lengths."""
    table, asked = samples.table, samples.options.stations
    samples.usual_field_length_m, samples.units = DEFAULT_FIELD_M, "us"
    samples.fixed_units = True
    names = table["station"].unique().tolist()
    if metro is None:
        return
    known = {name: metro.detectors[name] for name in names if name in metro.detectors}
    if unknown := [name for name in names if name not in known and name not in metro.stations]:
        samples.note(
            f"Some detectors are not in {metro.source}. Each stands alone, with a field length "
            "of 22 ft. A configuration from the time of the data fits best."
        )
    lengths = dict.fromkeys(unknown, DEFAULT_FIELD_M)
    lengths |= {name: detector.field_length_m for name, detector in known.items()}
    for name in set(names) - set(lengths):
        lanes = [metro.detectors[d].field_length_m for d in metro.stations[name].detectors]
        lengths[name] = sum(lanes) / len(lanes) if lanes else DEFAULT_FIELD_M
    table["field_length"] = table["station"].map(lengths).astype(float)
    samples.note(f"Stations and field lengths are those of {metro.source}.")
    stations = {name: station_of(name, metro, asked) for name in names}
    _place_stations(samples, metro, stations)
    if not known:
        return
    ramps = [name for name, found in known.items() if not found.mainline and name not in asked]
    mark(table, table["station"].isin(ramps), Fault.NOT_MAINLINE)
    table["lane"] = table["station"]
    table["station"] = table["station"].map(stations).astype(TEXT)
    whole = {station for name, station in stations.items() if station != name}
    if any(not set(metro.stations[station].detectors) <= set(known) for station in whole):
        samples.note("Not every lane has data. Its station is the mean of the others.")
