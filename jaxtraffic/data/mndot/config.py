"""MnDOT's metro_config.xml: which detectors make a station, and their field lengths."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from jaxtraffic.data.cells import files
from jaxtraffic.data.cells.markup import elements, is_xml
from jaxtraffic.data.cells.sources import Entry, file_entry
from jaxtraffic.data.samples import FIELD, LANE, STATION, Fault, Samples, mark
from jaxtraffic.data.units import METRES_PER_FOOT
from jaxtraffic.errors import InputError

DEFAULT_FIELD_M = 22 * METRES_PER_FOOT
USUAL_NAME = re.compile(r"(?i)metro_config\.xml(?:\.gz)?")
TIME_ZONE = "America/Chicago"


@dataclass
class Station:
    corridor: str
    label: str
    lanes: str
    speed_limit_mph: str
    detectors: list[str] = field(default_factory=list)  # on the mainline, and in use


@dataclass(frozen=True)
class Detector:
    station: str | None
    field_length_m: float
    mainline: bool


@dataclass(frozen=True)
class MetroConfig:
    source: str
    stations: dict[str, Station]
    detectors: dict[str, Detector]


def is_config(path: Path) -> bool:
    """Look at the start of a file, but never of a pipe, which can be read only once."""
    if not path.is_file() or ".xml" not in path.name.lower():
        return False
    return b"tms_config" in files.read_start(path).replace(b"\x00", b"")


def config_beside(path: Path) -> MetroConfig | None:
    """The metro_config.xml in the folder of `path`, or in the one above it."""
    for folder in path.absolute().parents[:2]:
        for name in ("metro_config.xml", "metro_config.xml.gz"):
            if (folder / name).is_file():
                return read_config(file_entry(folder / name))
    return None


def read_config(entry: Entry) -> MetroConfig:
    text, _ = files.as_utf8(entry.name, entry.load(), None)
    stream = elements(entry.name, text)
    if not is_xml(text) or next(stream)[0] != "tms_config":
        raise InputError(f"{entry.name} is not MnDOT's metro_config.xml. Check --config.")
    metro = MetroConfig(entry.name, {}, {})
    corridor, station = "", None
    for tag, values in stream:
        if tag == "corridor":
            corridor = f"{values.get('route', '')} {values.get('dir', '')}"
        elif tag == "r_node":
            station = values.get("station_id") or None
            if station:
                metro.stations[station] = Station(
                    corridor,
                    values.get("label", ""),
                    values.get("lanes", ""),
                    values.get("s_limit", "55"),
                )
        elif tag == "detector" and (name := values.get("name")):
            mainline = not values.get("category") and values.get("abandoned") != "t"
            owner = station if mainline else None
            metro.detectors[name] = Detector(owner, _field_m(entry.name, values), mainline)
            if owner:
                metro.stations[owner].detectors.append(name)
    return metro


def _field_m(source: str, detector: Mapping[str, str]) -> float:
    if "field" not in detector:
        return DEFAULT_FIELD_M
    try:
        return float(detector["field"]) * METRES_PER_FOOT
    except ValueError:
        raise InputError(
            f"{source}: the field length of detector {detector['name']} is not a number."
        ) from None


def station_of(detector: str, metro: MetroConfig | None, asked: Sequence[str]) -> str:
    """A detector stands alone if it is in no station, or was asked for by its own name."""
    known = metro.detectors.get(detector) if metro else None
    return known.station if known and known.station and detector not in asked else detector


def place_detectors(samples: Samples, metro: MetroConfig | None, asked: Sequence[str]) -> None:
    """Turn a station column that names detectors into stations, lanes and field lengths."""
    table = samples.table
    samples.usual_field_length_m = DEFAULT_FIELD_M
    names = table[STATION].unique().tolist()
    if metro is None:
        return
    known = {name: metro.detectors[name] for name in names if name in metro.detectors}
    if unknown := [name for name in names if name not in known and name not in metro.stations]:
        samples.warnings.append(
            f"Some detectors are not in {metro.source}. Each stands alone, with a field length "
            "of 22 ft. A configuration from the time of the data fits best."
        )
    lengths = dict.fromkeys(unknown, DEFAULT_FIELD_M)
    lengths |= {name: detector.field_length_m for name, detector in known.items()}
    for name in set(names) - set(lengths):
        lanes = [metro.detectors[d].field_length_m for d in metro.stations[name].detectors]
        lengths[name] = sum(lanes) / len(lanes) if lanes else DEFAULT_FIELD_M
    table[FIELD] = table[STATION].map(lengths).astype(float)
    samples.notes.append(f"Stations and field lengths are those of {metro.source}.")
    if not known:
        return
    ramps = [name for name, found in known.items() if not found.mainline and name not in asked]
    mark(table, table[STATION].isin(ramps), Fault.NOT_MAINLINE)
    stations = {name: station_of(name, metro, asked) for name in names}
    table[LANE] = table[STATION]
    table[STATION] = table[STATION].map(stations).astype("str")
    whole = {station for name, station in stations.items() if station != name}
    if any(not set(metro.stations[station].detectors) <= set(known) for station in whole):
        samples.warnings.append(
            "Not every lane of every station has data. Such a station is the mean of the others."
        )
