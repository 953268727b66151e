"""What the name of a column says: its quantity, its unit and its lane."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from functools import lru_cache

from jaxtraffic.data import samples
from jaxtraffic.data.units import COUNT, find_unit, quantity_of, words

# A quantity's column in our own CSV.
OWN_COLUMNS = {
    "density": samples.DENSITY,
    "speed": samples.SPEED,
    "flow": samples.FLOW,
    "occupancy": samples.OCCUPANCY,
    "truck_share": samples.SHARE,
    "field_length": samples.FIELD,
    "car_speed": samples.CAR_SPEED,
    "truck_speed": samples.TRUCK_SPEED,
}
MEASUREMENTS = ("density", "speed", "flow", "occupancy")

_TRUCKS = r"(?:trucks?|hgvs?|hv|heavy(?: vehicles?)?|lorry|lorries|lkw)"
_CARS = r"(?:(?:passenger )?cars?|light(?: vehicles?)?|lv|pkw)"
_SPEED = r"(?:speeds?|velocity|spd|v)"
_COUNTS = r"volumes?|vol|counts?|(?:vehicle|veh) counts?|vehicles|n veh contrib"
_NAMES = {
    "time": r"time|time ?stamp|date ?time|(?:start|begin|end) (?:date ?)?time|time (?:start|of day)"
    r"|interval (?:start|begin|end)|time period ending|begin|start|unix ?time|epoch|hour"
    r"|(?:5|15) minutes|sample time",
    "date": r"date|day|report date",
    "station": r"(?:station|site|detector|sensor|vds|loop|location)(?: ?(?:id|no|number))?"
    r"|(?:station|site|detector) name|fk pems id",
    "direction": r"direction(?: of travel)?|dir",
    "lane": r"lane(?: ?(?:id|no|number|index))?",
    "lanes": r"(?:n ?|num |number of |no of )?lanes|lane count",
    "station_lanes": r"station lanes",
    "position": r"position",
    "lane_points": r"lane points",
    "lane_type": r"lane type",
    "observed": r"pct observed|observed pct|percent observed",
    "truck_share_of": r"truck share of",
    "field_length": r"field(?: length)?",
    "truck_share": rf"{_TRUCKS} (?:share|proportion|prop)|share of {_TRUCKS}",
    "car_speed": rf"{_CARS} {_SPEED}|{_SPEED} (?:of )?{_CARS}",
    "truck_speed": rf"{_TRUCKS} {_SPEED}|{_SPEED} (?:of )?{_TRUCKS}",
    "trucks": rf"{_TRUCKS}(?: (?:flow|volume|count))?",
    "density": r"density|dens|concentration|rho|k",
    "speed": _SPEED,
    "flow": rf"flows?(?: rate)?|flux|intensity|q|{_COUNTS}",
    "occupancy": r"occupancy|occs?",
}
_ROLE = re.compile("|".join(f"(?P<{role}>{form})" for role, form in _NAMES.items()))
_FILLER = re.compile(
    r"\b(?:avg|ave|average|mean|harmonic|space|value|local|utc|traffic|measured|carriageway)\b"
)
_TOTAL = re.compile(r"\b(?:total|all lanes)\b")
_PER_LANE = re.compile(r"(?<=.) (?:per )?(?:lane|ln)\b")
_LANE_NUMBER = re.compile(r"\b(?:lane|ln|l) (\d{1,2})\b|(?<=[a-z]) (\d{1,2})$")
_SECONDS = {"s": 1.0, "sec": 1.0, "seconds": 1.0, "min": 60.0, "minutes": 60.0, "h": 3600.0}


@dataclass(frozen=True)
class Meaning:
    role: str
    unit: str | None = None
    lane: int | None = None
    per_lane: bool | None = None  # None where the name doesn't say
    own: bool = False
    seconds: float | None = None  # in one unit of a time that is a plain number


_OWN = {
    words(name): Meaning(role, unit, own=True)
    for name, role, unit in [
        (samples.DENSITY, "density", "veh/km"),
        (samples.SPEED, "speed", "km/h"),
        (samples.FLOW, "flow", "veh/h"),
        (samples.OCCUPANCY, "occupancy", "percent"),
        (samples.SHARE, "truck_share", "fraction"),
        (samples.FIELD, "field_length", "m"),
        *((name, name, None) for name in ("time", "station", "lanes")),
    ]
}
_OWN |= {name.replace(" ", ""): own for name, own in _OWN.items()}


@lru_cache(maxsize=4096)
def meaning(header: str) -> Meaning | None:
    """Recognise the whole of a name. "Speed limit" is not a speed."""
    if (
        len(header) > 80
        or not re.search(r"[^\W\d_]", header)
        or re.search(r"\d{4}|\d[.:]\d", header)
    ):
        return None
    if own := _OWN.get(words(header)):
        return own
    camel_case = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", header)
    return _with_lane(words(header)) or _with_lane(words(camel_case))


def _with_lane(name: str) -> Meaning | None:
    name = " ".join(_FILLER.sub("", name).split())
    if found := _with_unit(name):
        return found
    for pattern, per_lane in ((_LANE_NUMBER, True), (_PER_LANE, True), (_TOTAL, False)):
        if match := pattern.search(name):
            found = _with_unit(" ".join(pattern.sub("", name, count=1).split()))
            if found and found.role in (*OWN_COLUMNS, "trucks"):
                lane = int(match[1] or match[2]) if pattern is _LANE_NUMBER else None
                return replace(found, lane=lane, per_lane=per_lane)
    return None


def _with_unit(name: str) -> Meaning | None:
    parts = name.split()
    cuts = [(" ".join(parts[:i]), " ".join(parts[i:])) for i in range(len(parts), 0, -1)]
    for stem, spelling in [*cuts, *((after, before) for before, after in cuts)]:
        if (match := _ROLE.fullmatch(stem)) is None:
            continue
        role, spelling = str(match.lastgroup), spelling.removeprefix("in ")
        if stem == "hour" and not spelling:
            return Meaning(role, seconds=3600.0)
        if not spelling:
            return Meaning(role, COUNT if re.fullmatch(_COUNTS, stem) else None)
        if role == "time" and spelling in _SECONDS:
            return Meaning(role, seconds=_SECONDS[spelling])
        if role == "trucks" and (unit := find_unit("truck_share", spelling)):
            return Meaning("truck_share", unit)
        if unit := find_unit(quantity_of(role), spelling):
            return Meaning(role, unit, per_lane=True if spelling.endswith("pl") else None)
    if name in ("mph", "kph", "kmh", "km h"):
        return Meaning("speed", find_unit("speed", name))
    return Meaning("flow", "veh/h") if name == "vph" else None
