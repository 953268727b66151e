"""All that is kept of a fitted corridor, and its file, corridor.json.

`fitting.py` makes a `CorridorRecord`, and `replay.py` and `result.py` read it. The file's keys are
the names of its fields, so renaming one changes the format. Every later release must open what
this writes: docs/model-file.md lists the keys. Each value is checked as it is read, so that a
damaged file is refused here, and does not overflow in the solver.
"""

from __future__ import annotations

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxtraffic.corridor.boundaries import (
    PROFILE_POINTS,
    BoundaryConditions,
    Incident,
    InitialCondition,
)
from jaxtraffic.corridor.diagnostics import DailyVariation
from jaxtraffic.corridor.geometry import Geometry, RampSite
from jaxtraffic.corridor.solver import (
    FASTEST_QUEUE_WAVE,
    CorridorParameters,
    CorridorSolver,
    EndParameters,
    build_solver,
)
from jaxtraffic.macroscopic.arguments import UNLIMITED
from jaxtraffic.macroscopic.sampled import SampledDiagram
from jaxtraffic.versioned_json import FileFormat

CORRIDOR_FILE = FileFormat("corridor", command="replay", version=2)

_SEARCHED_BYTES = 2**27
"""How much of a file is searched for the format's name. A tool may have sorted its keys."""

_MOST_CELLS = 10_000
"""Above what any layout has, so that a damaged count can't fill the memory."""

_SPARSE_TABLES = {"counted": np.nan, "incident_flow": UNLIMITED}
"""Tables of the boundary conditions that mostly hold this value. Only the others are saved."""


class ScenarioDay(NamedTuple):
    """The traffic for what-if questions. `clock_s` is its first row's time after midnight."""

    label: str
    clock_s: float
    interval_s: float
    start: InitialCondition
    boundary: BoundaryConditions


@dataclass(frozen=True)
class CorridorRecord:
    """All that is kept of a corridor.

    Attributes:
        diagram: The one that all sections share.
        truck_share: The usual share of the vehicles on the road.
        trucks_assumed: Whether no station counted trucks.
        values: What was fitted through the solver, and `parameters` how many numbers that was.
        top_speed_factor: The speed factor that set the time step.
        queue_head_hours: How long each junction was an active bottleneck in the fitted data.
        ramp_flows: The mean veh/h that each ramp adds.
        ignored: Why each faulty station was not fitted to.
        fitted_spans: The first and last second of each stretch of time that was.
        daily_variation: For the ranges of what-if questions, if the data showed any.
        least_free_speed: As in `Measurements`.
    """

    diagram: SampledDiagram
    truck_share: float
    trucks_assumed: bool
    geometry: Geometry
    values: CorridorParameters
    top_speed_factor: float
    parameters: int
    queue_head_hours: tuple[float, ...]
    ramp_flows: tuple[float, ...]
    ignored: dict[str, str]
    fitted_spans: tuple[tuple[float, float], ...]
    incidents: tuple[Incident, ...]
    daily_variation: DailyVariation | None
    least_free_speed: float
    day: ScenarioDay

    def solver(self, interval_s: float) -> CorridorSolver:
        """The solver for this road, for rows that are `interval_s` apart."""
        return build_solver(
            self.diagram, self.truck_share, self.geometry, interval_s, self.top_speed_factor
        )


def to_json(record: CorridorRecord) -> str:
    day, series = record.day, record.day.boundary._asdict()
    for name, usual in _SPARSE_TABLES.items():
        where = np.isfinite(series[name]) & (series[name] != usual)
        series[name] = {"at": np.flatnonzero(where), "values": series[name][where]}
    fields = vars(record) | {
        "diagram": vars(record.diagram),
        "geometry": asdict(record.geometry),
        "values": record.values._asdict() | {"ends": record.values.ends._asdict()},
        "incidents": [incident._asdict() for incident in record.incidents],
        "daily_variation": record.daily_variation and record.daily_variation._asdict(),
        "day": day._asdict() | {"start": day.start._asdict(), "boundary": series},
    }
    return CORRIDOR_FILE.to_text(fields)


def is_corridor_file(path: Path) -> bool:
    """Whether a file, or a folder with no model.json, holds a corridor."""
    if path.is_dir():
        return (path / "corridor.json").is_file() and not (path / "model.json").exists()
    try:
        with path.open("rb") as stream:
            return f'"{CORRIDOR_FILE.name}"'.encode() in stream.read(_SEARCHED_BYTES)
    except OSError:
        return False


def read_record(path: Path) -> CorridorRecord:
    """Open a corridor.json, or the one in a folder."""
    return CORRIDOR_FILE.load(path, _record)


def _numbers(part: dict, key: str, *shape: int, low: float = 0, high: float = 1e12) -> Any:
    """`part[key]`, checked. Any size will do for a -1 in `shape`."""
    array = np.array(part[key], float)
    array = array.reshape(shape) if 0 in shape and not array.size else array
    fits = len(shape) == array.ndim and all(n in (-1, array.shape[i]) for i, n in enumerate(shape))
    if not fits or not ((array >= low) & (array <= high)).all():
        raise ValueError(f"{key} has the wrong size, or a value out of range")
    return array if shape else float(array)


def _migrate_version_1(document: dict[str, Any]) -> None:
    """Add the keys of version 2, with the values that change no prediction."""
    values, boundary = document["values"], document["day"]["boundary"]
    junctions, intervals = len(values["bottleneck"]), len(boundary["arrivals"])
    document["geometry"]["junction_tolerance_km"] = np.zeros(junctions)
    values["bottleneck_drop"] = np.zeros(junctions)
    values["ends"] |= {"slowing": 0.0}
    values["ends"] |= dict.fromkeys(["usual_entrance_speed", "usual_exit_speed"], 100.0)
    values["inner_gain"] = np.zeros((2, junctions))
    values["ramp_profiles"] = [[profile, profile] for profile in values["ramp_profiles"]]
    boundary |= {"weekend": np.zeros(intervals), "entrance_queue": np.zeros((intervals, 2))}
    document |= {"daily_variation": None, "least_free_speed": 90.0}


def _record(document: dict[str, Any]) -> CorridorRecord:
    if document["format_version"] == 1:
        _migrate_version_1(document)
    geometry, table = _geometry(document["geometry"]), document["diagram"]
    critical = _numbers(table, "critical", -1, low=1e-3, high=0.99)
    diagram = SampledDiagram(
        jnp.asarray(_numbers(table, "lengths", 2, low=0.1, high=1000)),
        jnp.asarray(critical),
        jnp.asarray(_numbers(table, "free_speeds", len(critical), -1, 2, high=1000)),
    )
    junctions = len(geometry.junction_km)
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
    return CorridorRecord(
        diagram=diagram,
        truck_share=_numbers(document, "truck_share", high=1),
        trucks_assumed=bool(document["trucks_assumed"]),
        geometry=geometry,
        values=_values(document["values"], geometry, top_speed_factor),
        top_speed_factor=top_speed_factor,
        parameters=int(_numbers(document, "parameters")),
        queue_head_hours=tuple(_numbers(document, "queue_head_hours", junctions)),
        ramp_flows=tuple(_numbers(document, "ramp_flows", len(geometry.ramps), low=-1e12)),
        ignored={str(name): str(why) for name, why in document["ignored"].items()},
        fitted_spans=tuple(map(tuple, _numbers(document, "fitted_spans", -1, 2, low=-1e12))),
        incidents=tuple(incidents),
        daily_variation=_daily_variation(document["daily_variation"]),
        least_free_speed=_numbers(document, "least_free_speed"),
        day=_day(document["day"], geometry),
    )


def _daily_variation(part: dict[str, Any] | None) -> DailyVariation | None:
    if part is None:
        return None
    covariance = _numbers(part, "covariance", 2, 2, low=-100, high=100)
    return DailyVariation(
        tuple(map(tuple, covariance.tolist())), int(_numbers(part, "days", low=2))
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
        tuple(_numbers(part, "junction_tolerance_km", len(fitted) - 1).tolist()),
        int(_numbers(part, "cells", low=2, high=_MOST_CELLS)),
        tuple(
            RampSite(str(x["name"]), _numbers(x, "km", **on_road), x["kind"] and str(x["kind"]))
            for x in part["ramps"]
        ),
    )


def _values(
    part: dict[str, Any], geometry: Geometry, top_speed_factor: float
) -> CorridorParameters:
    count, ramps = len(geometry.fitted), len(geometry.ramps)

    def positive(key: str, size: int, high: float) -> Any:
        return jnp.asarray(_numbers(part, key, size, low=1e-3, high=high * 1.001))

    def end_parameter(key: str) -> Any:
        may_be_zero = key in ("slowing", "discharge_gain")
        return jnp.asarray(_numbers(part["ends"], key, low=0 if may_be_zero else 1e-12))

    return CorridorParameters(
        positive("speed_factor", count, top_speed_factor),
        positive("capacity_factor", count, 100),
        positive("wave_speed", count, FASTEST_QUEUE_WAVE),
        positive("bottleneck", count - 1, 100),
        jnp.asarray(_numbers(part, "capacity_drop", high=0.5)),
        jnp.asarray(_numbers(part, "bottleneck_drop", count - 1, high=0.5)),
        jnp.asarray(_numbers(part, "inner_gain", 2, count - 1, high=100)),
        jnp.asarray(_numbers(part, "speed_power", low=0.1, high=10)),
        EndParameters(*map(end_parameter, EndParameters._fields)),
        jnp.asarray(_numbers(part, "ramp_profiles", ramps, 2, PROFILE_POINTS, low=-1e6)),
    )


def _day(part: dict[str, Any], geometry: Geometry) -> ScenarioDay:
    start, given = part["start"], part["boundary"]
    series = {"arrivals": _numbers(given, "arrivals", -1, 2)}
    count = len(series["arrivals"])
    series["entrance_queue"] = _numbers(given, "entrance_queue", count, 2)
    series["weekend"] = _numbers(given, "weekend", count, high=1)
    for key, width in zip(
        _SPARSE_TABLES, [len(geometry.ramps), len(geometry.junction_km)], strict=True
    ):
        series[key] = np.full((count, width), _SPARSE_TABLES[key])
        at = _numbers(given[key], "at", -1).astype(int)
        series[key].flat[at] = _numbers(given[key], "values", len(at), low=-1)
    series |= {
        key: _numbers(given, key, count) for key in BoundaryConditions._fields if key not in series
    }
    density, speed, queued = (
        _numbers(start, key, geometry.cells) for key in InitialCondition._fields[:3]
    )
    return ScenarioDay(
        str(part["label"]),
        _numbers(part, "clock_s"),
        _numbers(part, "interval_s", low=1e-3, high=3600),
        InitialCondition(density, speed, queued > 0, _numbers(start, "shares", 2, high=1)),
        BoundaryConditions(**series),
    )
