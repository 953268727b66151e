"""corridor.json: a `Corridor`'s fields, and the migrations of earlier versions.

Renaming a field changes the format, and every later release must open what this one writes. A file
is checked against the fields' types as it is read, so that a damaged one is refused here, and does
not overflow in the solver.
"""

from pathlib import Path
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import msgspec
import numpy as np
from jaxtyping import Float, jaxtyped

from jaxtraffic.corridor.geometry import Geometry
from jaxtraffic.corridor.ramps import PROFILE_POINTS
from jaxtraffic.corridor.road import FASTEST_QUEUE_WAVE
from jaxtraffic.versioned_json import FileFormat

CORRIDOR_FILE = FileFormat("corridor", command="replay", version=3)

Saved = TypeVar("Saved")

_SEARCHED_BYTES = 2**27
"""How much of a file is searched for the format's name. A tool may have sorted its keys."""

_RANGES = {
    (1e-3, 100): ("speed_factor", "capacity_factor", "bottleneck", "speed_power", "lengths"),
    (1e-3, FASTEST_QUEUE_WAVE): ("wave_speed",),
    (1e-3, 0.99): ("critical",),
    (0, 1): ("bottleneck_drop", "capacity_drop", "exit_by_speed"),
    (0, 1000): ("free_speeds",),
    (-1e12, 1e12): ("ramp_profiles", "ramp_flows", "counted", "fitted_spans", "flow_covariance"),
}
"""Of the arrays, by name. The others are not negative."""

_WITH_GAPS = ("counted", "incident_flow")
"""These have NaN, which is saved as null."""


def to_json(corridor: Any) -> str:
    fields = msgspec.to_builtins(corridor, enc_hook=lambda x: np.ma.masked_invalid(x).tolist())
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


def read_corridor(path: Path, kind: type[Saved]) -> Saved:
    """The file as a `Corridor`, which is `kind`."""

    def build(document: dict[str, Any]) -> Saved:
        for migrate in (_from_version_1, _from_version_2)[int(document["format_version"]) - 1 :]:
            migrate(document)
        geometry = msgspec.convert(document["geometry"], Geometry, strict=False)
        sizes = len(geometry.fitted), len(geometry.junction_km), len(geometry.ramps), geometry.cells
        axes: Any = Float[np.ndarray, "sections junctions ramps cells"]
        with jaxtyped("context"):
            # From this check on, each of those names stands for its size in every array.
            isinstance(np.broadcast_to(0.0, sizes), axes)
            corridor = msgspec.convert(document, kind, strict=False, dec_hook=_array)
        _check_ranges(vars(corridor))
        return corridor

    return CORRIDOR_FILE.load(path, build)


def _array(annotation: type, numbers: Any) -> Any:
    array = np.array(numbers, float)
    for candidate in (array, jnp.asarray(array)):
        if isinstance(candidate, annotation):
            return candidate
    raise ValueError("an array has the wrong size")


def _check_ranges(fields: dict[str, Any]) -> None:
    for path, leaf in jax.tree_util.tree_leaves_with_path(fields):
        if isinstance(leaf, np.ndarray | jax.Array):
            name, values = jax.tree_util.keystr(path[-1:]).strip(".[']"), np.asarray(leaf)
            low, high = next((x for x, names in _RANGES.items() if name in names), (0, 1e12))
            gaps = np.isnan(values) & (name in _WITH_GAPS)
            if not (gaps | ((values >= low) & (values <= high))).all():
                raise ValueError(f"{name} has a value outside {low:g} to {high:g}")
    if any(x.junction >= len(fields["queue_head_hours"]) for x in fields["incidents"]):
        raise ValueError("an incident is at a junction that the road lacks")


def _from_version_1(document: dict[str, Any]) -> None:
    """Its limit beside a disturbed exit becomes the inner limit that took its place."""
    values, boundary = document["values"], document["day"]["boundary"]
    junctions, intervals = len(values["bottleneck"]), len(boundary["arrivals"])
    document["geometry"]["junction_tolerance_km"] = [0.0] * junctions
    values["bottleneck_drop"] = np.zeros(junctions)
    values["inner_gain"] = np.zeros((2, junctions))
    values["inner_gain"][1, -1] = values["ends"]["discharge_gain"]
    values["ends"] |= {"slowing": 0.0, "usual_entrance_speed": 100.0, "usual_exit_speed": 100.0}
    values["ramp_profiles"] = [[profile, profile] for profile in values["ramp_profiles"]]
    boundary |= {"weekend": np.zeros(intervals), "entrance_queue": np.zeros((intervals, 2))}
    document["daily_variation"] = None


def _from_version_2(document: dict[str, Any]) -> None:
    """The same values, rearranged. It did not say whether it saw a queue, and ran any what-if."""
    values, boundary = document["values"], document["day"]["boundary"]
    values |= values.pop("ends")
    values["usual_speeds"] = [values["usual_entrance_speed"], values["usual_exit_speed"]]
    values["bottleneck_drop"] = np.maximum(values["bottleneck_drop"], values["capacity_drop"])
    values["ramp_profiles"] = np.reshape(values["ramp_profiles"], (-1, 2 * PROFILE_POINTS)).T
    widths = len(document["geometry"]["ramps"]), len(values["bottleneck"])
    for name, width in zip(_WITH_GAPS, widths, strict=True):
        table = np.full((len(boundary["arrivals"]), width), np.nan)
        table.flat[boundary[name]["at"]] = boundary[name]["values"]
        boundary[name] = table
    covariance = document["daily_variation"] and document["daily_variation"]["covariance"]
    document |= {"model": document["diagram"], "flow_covariance": covariance}
    document["saw_congestion"] = True
