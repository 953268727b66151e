"""corridor.json. Every later release must open what this writes: see docs/corridors.md."""

from __future__ import annotations

import json
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxtraffic.corridor.boundaries import Incident
from jaxtraffic.corridor.driving import (
    FASTEST_QUEUE_WAVE,
    PROFILE_POINTS,
    Boundary,
    Ends,
    RoadValues,
    Snapshot,
)
from jaxtraffic.corridor.geometry import Geometry, Ramp
from jaxtraffic.errors import InputError
from jaxtraffic.macroscopic.arguments import UNLIMITED
from jaxtraffic.macroscopic.sampled import SampledDiagram

FORMAT, VERSION = "jaxtraffic corridor", 1
_LARGEST_FILE, _MOST_CELLS = 2**27, 10_000
_MOSTLY = {"counted": np.nan, "incident_flow": UNLIMITED}
"""Tables of the boundary that are saved as their few other entries."""


class Day(NamedTuple):
    """The traffic for what-if questions. `clock_s` is its first row's time after midnight."""

    label: str
    clock_s: float
    interval_s: float
    start: Snapshot
    boundary: Boundary


@dataclass(frozen=True)
class Record:
    """All that is kept of a corridor.

    Attributes:
        truck_share: The usual share of the vehicles on the road.
        top_speed_factor: The speed factor that set the time step.
        ignored: Why each faulty station was not fitted to.
        fitted_spans: The first and last second of each stretch of time that was.
    """

    diagram: SampledDiagram
    truck_share: float
    trucks_assumed: bool
    geometry: Geometry
    values: RoadValues
    top_speed_factor: float
    parameters: int
    queue_head_hours: tuple[float, ...]
    ramp_flows: tuple[float, ...]
    ignored: dict[str, str]
    fitted_spans: tuple[tuple[float, float], ...]
    incidents: tuple[Incident, ...]
    day: Day


def to_json(record: Record) -> str:
    day, series = record.day, record.day.boundary._asdict()
    for name, usual in _MOSTLY.items():
        where = np.isfinite(series[name]) & (series[name] != usual)
        series[name] = {"at": np.flatnonzero(where), "values": series[name][where]}
    document = {"format": FORMAT, "format_version": VERSION} | vars(record)
    document |= {
        "diagram": vars(record.diagram),
        "geometry": asdict(record.geometry),
        "values": record.values._asdict() | {"ends": record.values.ends._asdict()},
        "incidents": [incident._asdict() for incident in record.incidents],
        "day": day._asdict() | {"start": day.start._asdict(), "boundary": series},
    }
    lines = [
        f" {json.dumps(key)}: {json.dumps(value, allow_nan=False, default=lambda x: x.tolist())}"
        for key, value in document.items()
    ]
    return "{\n" + ",\n".join(lines) + "\n}\n"


def is_corridor_file(path: Path) -> bool:
    """Whether a file, or a folder with no model.json, holds a corridor."""
    if path.is_dir():
        return (path / "corridor.json").is_file() and not (path / "model.json").exists()
    try:
        with path.open("rb") as stream:
            return f'"{FORMAT}"'.encode() in stream.read(_LARGEST_FILE)
    except OSError:
        return False


def read_record(path: Path) -> Record:
    file = path / "corridor.json" if path.is_dir() else path
    advice = "Give the corridor.json that `jaxtraffic replay` wrote."
    try:
        with file.open("rb") as stream:
            document = json.loads(stream.read(_LARGEST_FILE))
    except OSError as error:
        raise InputError(f"{file}: {error.strerror}. {advice}") from None
    except (ValueError, RecursionError):
        raise InputError(f"{file} is not JSON, or is cut short. {advice}") from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise InputError(f"{file} is not a jaxtraffic corridor. {advice}")
    if (version := document.get("format_version")) != VERSION:
        raise InputError(
            f"{file} has format version {version!r}, and this release reads version {VERSION}. "
            "Upgrade jaxtraffic."
        )
    try:
        return _record(document)
    except (LookupError, TypeError, ValueError, AttributeError, OverflowError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error).rstrip(".")
        raise InputError(f"{file} is damaged: {cause}. Restore it, or fit again.") from None


def _numbers(part: dict, key: str, *shape: int, low: float = 0, high: float = 1e12) -> Any:
    """`part[key]`, checked. Any size will do for a -1 in `shape`."""
    array = np.array(part[key], float)
    array = array.reshape(shape) if 0 in shape and not array.size else array
    fits = len(shape) == array.ndim and all(n in (-1, array.shape[i]) for i, n in enumerate(shape))
    if not fits or not ((array >= low) & (array <= high)).all():
        raise ValueError(f"{key} has the wrong size, or a value out of range")
    return array if shape else float(array)


def _record(document: dict[str, Any]) -> Record:
    place, table = _geometry(document["geometry"]), document["diagram"]
    critical = _numbers(table, "critical", -1, low=1e-3, high=0.99)
    diagram = SampledDiagram(
        jnp.asarray(_numbers(table, "lengths", 2, low=0.1, high=1000)),
        jnp.asarray(critical),
        jnp.asarray(_numbers(table, "free_speeds", len(critical), -1, 2, high=1000)),
    )
    junctions = len(place.junction_km)
    incidents = [
        Incident(
            int(_numbers(x, "junction", high=junctions - 1)),
            _numbers(x, "start_s", low=-1e12),
            _numbers(x, "step_s", low=1e-3),
            tuple(_numbers(x, "flows", -1).tolist()),
        )
        for x in document["incidents"]
    ]
    top_speed_factor = _numbers(document, "top_speed_factor", low=0.1, high=10)
    return Record(
        diagram=diagram,
        truck_share=_numbers(document, "truck_share", high=1),
        trucks_assumed=bool(document["trucks_assumed"]),
        geometry=place,
        values=_values(document["values"], place, top_speed_factor),
        top_speed_factor=top_speed_factor,
        parameters=int(_numbers(document, "parameters")),
        queue_head_hours=tuple(_numbers(document, "queue_head_hours", junctions)),
        ramp_flows=tuple(_numbers(document, "ramp_flows", len(place.ramps), low=-1e12)),
        ignored={str(name): str(why) for name, why in document["ignored"].items()},
        fitted_spans=tuple(map(tuple, _numbers(document, "fitted_spans", -1, 2, low=-1e12))),
        incidents=tuple(incidents),
        day=_day(document["day"], place),
    )


def _geometry(part: dict[str, Any]) -> Geometry:
    names, fitted = (tuple(map(str, part[key])) for key in ("names", "fitted"))
    km = _numbers(part, "km", len(names), low=-1e12)
    in_order = fitted == tuple(name for name in names if name in fitted)
    if len(fitted) < 3 or not in_order or not (np.diff(km) > 0).all():
        raise ValueError("its stations are too few, or out of order")
    on_road = {"low": km[0], "high": km[-1]}
    return Geometry(
        names,
        tuple(km.tolist()),
        tuple(_numbers(part, "lanes", len(names), low=0.1, high=100).tolist()),
        fitted,
        tuple(_numbers(part, "junction_km", len(fitted) - 1, **on_road).tolist()),
        int(_numbers(part, "cells", low=2, high=_MOST_CELLS)),
        tuple(
            Ramp(str(x["name"]), _numbers(x, "km", **on_road), x["kind"] and str(x["kind"]))
            for x in part["ramps"]
        ),
    )


def _values(part: dict[str, Any], place: Geometry, top_speed_factor: float) -> RoadValues:
    count, ramps = len(place.fitted), len(place.ramps)

    def positive(key: str, size: int, high: float) -> Any:
        return jnp.asarray(_numbers(part, key, size, low=1e-3, high=high * 1.001))

    return RoadValues(
        positive("speed_factor", count, top_speed_factor),
        positive("capacity_factor", count, 100),
        positive("wave_speed", count, FASTEST_QUEUE_WAVE),
        positive("bottleneck", count - 1, 100),
        jnp.asarray(_numbers(part, "capacity_drop", high=0.5)),
        jnp.asarray(_numbers(part, "speed_power", low=0.1, high=10)),
        Ends(*(jnp.asarray(_numbers(part["ends"], key, low=1e-12)) for key in Ends._fields)),
        jnp.asarray(_numbers(part, "ramp_profiles", ramps, PROFILE_POINTS, low=-1e6)),
    )


def _day(part: dict[str, Any], place: Geometry) -> Day:
    start, given = part["start"], part["boundary"]
    series = {"arrivals": _numbers(given, "arrivals", -1, 2)}
    count = len(series["arrivals"])
    for key, width in zip(_MOSTLY, [len(place.ramps), len(place.junction_km)], strict=True):
        series[key] = np.full((count, width), _MOSTLY[key])
        at = _numbers(given[key], "at", -1).astype(int)
        series[key].flat[at] = _numbers(given[key], "values", len(at), low=-1)
    series |= {key: _numbers(given, key, count) for key in Boundary._fields if key not in series}
    density, speed, queued = (_numbers(start, key, place.cells) for key in Snapshot._fields[:3])
    return Day(
        str(part["label"]),
        _numbers(part, "clock_s"),
        _numbers(part, "interval_s", low=1e-3, high=3600),
        Snapshot(density, speed, queued > 0, _numbers(start, "shares", 2, high=1)),
        Boundary(**series),
    )
