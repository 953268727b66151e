"""What the name of a column says: its role, its unit and its lane.

`cells/grid.py` uses this to find the header row, and `quantities/columns.py` to assign the columns.
The names that `--columns` takes are parsed in the same way as those in a file.
"""

import re
from dataclasses import dataclass, field, replace
from functools import lru_cache

from jaxtraffic.data.samples import MEASURED, QUANTITIES
from jaxtraffic.data.units import COUNT, SYSTEMS, find_unit, quantity_of, words

SIGNS_OF_TRAFFIC = (*MEASURED, "cars", "car_speed", "vehicle")  # A table needs one of these.

_TRUCKS = r"(?:trucks?|hgvs?|hv|heavy(?: vehicles?)?|lorry|lorries|lkw)"
_CARS = r"(?:(?:passenger )?cars?|light(?: vehicles?)?|lv|pkw)"
_SPEED = r"(?:speed|velocity|spd|v|snelheid)"
_COUNTS = r"volume|vol|count|vehicles|n veh contrib"
_AMOUNT = r"(?:flow|volume|vol|count|q)"
_TRUCK_PARTS = (
    r"(?:medium|heavy|single unit|combination|rigid|articulated|small|large|short|long) trucks?"
)
_EVENT = (
    r"(?:start|begin|read|reading|sample|measurement|observation|record|collection|count|report)"
)
_VEHICLE_CLASS = r"(?:vehicle|veh|length|fhwa) ?(?:class|category|type)(?: id)?|v? ?class|v ?type"
_NAMES = {
    "time": rf"time|time ?stamp|date ?time|{_EVENT} ?(?:date ?)?time|time (?:start|of day)"
    r"|(?:interval|period) (?:start|begin)|time period ending|begin|start|unix ?time|epoch"
    r"|(?:5|15) minutes|(?:time )?hhmm(?:ss)?|(?:uhr)?zeit",
    "end": r"end|end ?(?:date ?)?time|(?:time|interval|period) end",
    "date": rf"date|{_EVENT} ?date|datum|yyyymmdd",
    "year": r"year|yr|yyyy",
    "month": r"month",
    "day": r"day(?: of (?:month|year))?|doy",
    "hour": r"hour(?: of day)?|hr|hh",
    "minute": r"minutes?|min",
    "second": r"seconds?|sec",
    "slot": r"(?:time ?)?(?:interval|period|slot)|duration",
    "station": r"(?:station|site|detector|sensor|vds|loop|location|zone)(?: ?(?:id|no|number))?"
    r"|(?:station|site|detector) name|fk pems id|det ?id",
    "direction": r"direction(?: of travel)?|dir",
    "lane": r"lane(?: ?(?:id|no|number|index))?",
    "lanes": r"(?:n ?|num |number of |no of )?lanes|lane count",
    "station_lanes": r"station lanes",
    "position": r"position",
    "coordinate": r"x|y|pos",
    "lane_points": r"lane points",
    "lane_type": r"lane type",
    "observed": r"pct observed|observed pct|percent observed",
    "imputed": r"(?:is )?(?:imputed|filled(?: in)?|infilled|interpolated|estimated)(?: flag)?",
    "not_imputed": r"(?:is )?observed",
    "faulty": r"(?:is |data )?(?:faulty|error|invalid)(?: flag)?",
    "not_faulty": r"(?:is )?valid",
    "status": r"(?:data |quality )?(?:status|quality|flag|source)",
    "class": rf"{_VEHICLE_CLASS}|category|type",
    "vehicle": r"(?:vehicle|veh|track|trajectory) ?(?:id|no|number)",
    "detail": r"axles?|(?:time )?(?:gap|headway)|width|height|weight|acceleration|frame(?: id)?",
    "length": r"(?:(?:vehicle|veh|v) )?length",
    "truck_share_of": r"truck share of",
    "corridor": r"corridor",
    "field_length": r"field(?: length)?",
    "truck_share": rf"{_TRUCKS} (?:share|proportion|prop)|share of {_TRUCKS}",
    "speed_bin": r"speed bin",
    "speed_sd": rf"{_SPEED} (?:sd|std|st ?dev)|(?:sd|std|st ?dev) {_SPEED}",
    "car_body": r"car body",
    "truck_body": r"truck body",
    "car_speed": rf"{_CARS} {_SPEED}|{_SPEED} (?:of )?{_CARS}",
    "truck_speed": rf"{_TRUCKS} {_SPEED}|{_SPEED} (?:of )?{_TRUCKS}",
    "trucks": rf"(?:{_TRUCKS}|{_TRUCK_PARTS})(?: {_AMOUNT})?|(?:{_AMOUNT}|n) {_TRUCKS}",
    "cars": rf"{_CARS}(?: {_AMOUNT})?|(?:{_AMOUNT}|n) {_CARS}",
    "density": r"density|dens|concentration|rho|k",
    "speed": _SPEED,
    "flow": rf"flow(?: rate)?|flux|intensity|intensiteit|q|{_COUNTS}",
    "occupancy": r"occupancy|occupy|occ",
}
_ROLE = re.compile("|".join(f"(?P<{role}>{form})" for role, form in _NAMES.items()))
_FILLER = re.compile(
    r"\b(?:agg|gem|avg|ave|average|mean|harmonic|space|value|local|utc|traffic|measured|carriageway)\b"
)
_PREFIX = re.compile(r"^(?:(?:sensor|detector|det|loop|radar|station|site|zone|vehicle|veh) )+")
_PLURAL = re.compile(r"(?<=\w{3})(?<![su])s\b")
_TOTAL = re.compile(r"\b(?:total|all lanes)\b")
_PER_LANE = re.compile(r"(?<=.) (?:per )?(?:lane|ln)\b")
_LANE_NUMBER = re.compile(r"\b(?:lane|ln|l) (\d{1,2})\b|(?<=[a-z]) (\d{1,2})$")
_SECONDS = {"s": 1.0, "sec": 1.0, "seconds": 1.0, "min": 60.0, "minutes": 60.0, "h": 3600.0}


@dataclass(frozen=True)
class Meaning:
    """What a column holds. `role` is a key of `_NAMES`, or one that a dialect adds."""

    role: str
    unit: str | None = None
    lane: int | None = None
    per_lane: bool | None = None  # None where the name doesn't say
    own: bool = False
    seconds: float | None = None  # in one unit of a time that is a plain number
    part: str | None = None  # which of several columns that add up to the quantity
    asked: str | None = field(default=None, compare=False)  # its label, if --columns named it


_OWN_UNITS = SYSTEMS["metric"] | {"occupancy": "percent", "truck_share": "fraction"}
_OWN = {
    words(QUANTITIES.get(role, role)): Meaning(role, _OWN_UNITS.get(role), own=True)
    for role in (*_OWN_UNITS, "time", "station", "lanes")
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
    # Ours have no punctuation. Flow (veh/h) may be anyone's, and a total.
    if re.fullmatch(r"[\w\s\ufeff\u200b]+", header) and (own := _OWN.get(words(header))):
        return own
    camel_case = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", header)
    if found := _with_lane(words(header)) or _with_lane(name := words(camel_case)):
        return found
    # A measurement may be in the plural, and may begin with what made it: SensorVehicleCounts.
    found = _with_lane(_PLURAL.sub("", _PREFIX.sub("", name).replace("ies", "y")))
    return found if found and found.role in (*QUANTITIES, "cars", "trucks") else None


def _with_lane(name: str) -> Meaning | None:
    name = " ".join(_FILLER.sub("", name).split())
    if found := _with_unit(name):
        return found
    for pattern, per_lane in ((_LANE_NUMBER, True), (_PER_LANE, True), (_TOTAL, False)):
        if match := pattern.search(name):
            found = _with_unit(" ".join(pattern.sub("", name, count=1).split()))
            if found and found.role in (*QUANTITIES, "cars", "trucks"):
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
        if not spelling:
            return _without_unit(role, stem)
        if role in ("time", "end", "slot") and spelling in _SECONDS:
            return Meaning("duration" if role == "slot" else role, seconds=_SECONDS[spelling])
        if role == "trucks" and (unit := find_unit("truck_share", spelling)):
            return Meaning("truck_share", unit, part=_without_unit(role, stem).part)
        if role == "detail" and len(spelling) <= 2:  # any unit
            return Meaning(role)
        if unit := find_unit(quantity_of(role), spelling):
            per_lane = True if spelling.endswith("pl") else None
            return replace(_without_unit(role, stem), unit=unit, per_lane=per_lane)
    if name in ("mph", "kph", "kmh", "km h"):
        return Meaning("speed", find_unit("speed", name))
    return Meaning("flow", "veh/h") if name in ("vph", "veh h") else None


def _without_unit(role: str, stem: str) -> Meaning:
    if role in ("cars", "trucks"):
        # A bare "trucks" is in the unit of the flow beside it. "Cars" may have to be that flow.
        counted = r"\b(?:count|n)\b" if role == "trucks" else r"^(?!.*\b(?:flow|q)\b)"
        part = re.match(_TRUCK_PARTS, stem)
        return Meaning(role, COUNT if re.search(counted, stem) else None, part=part and part[0])
    if role == "class":
        return Meaning(role, part="vehicle" if re.fullmatch(_VEHICLE_CLASS, stem) else None)
    if "hhmm" in stem:
        return Meaning(role, "hhmm")
    return Meaning(role, COUNT if re.fullmatch(_COUNTS, stem) else None)
