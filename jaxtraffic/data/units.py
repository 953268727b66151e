"""Units, as headers and the option `units` spell them, and their factors to ours."""

import re
import unicodedata

KM_PER_MILE = 1.609344
METRES_PER_FOOT = 0.3048

COUNT = "count"  # vehicles in one row's interval, whatever its length

_VEHICLES = r"(?:(?:veh|vehs|vehicles?|cars|v) ?)?(?:per |p)?"
_HOUR, _MILE, _SECOND = r"(?:h|hr|hour)", r"(?:mi|miles?)", r"(?:s|secs?|seconds?)"
_METRE, _FOOT = r"(?:m|met(?:er|re)s?)", r"(?:ft|feet)"
_PERCENT, _FRACTION = "pct|percent|percentage|perc|pc", "fraction|frac|ratio|0 1"
_COUNT = rf"counts?|{_VEHICLES}interval|veh|vehicles"
_PERIOD = re.compile(rf"{_VEHICLES}([1-9]\d*) ?(?:(mins?|minutes?)|({_HOUR})|{_SECOND})")
# Each quantity's units, with the factor to ours and the spellings in `words`.
_UNITS: dict[str, dict[str, tuple[float, str]]] = {
    "speed": {
        "km/h": (1.0, rf"(?:km|kilomet(?:er|re)s?) ?(?:per |p)?{_HOUR}|kph"),
        "mph": (KM_PER_MILE, rf"mph|{_MILE} ?(?:per )?{_HOUR}"),
        "m/s": (3.6, rf"{_METRE} ?(?:per |p)?{_SECOND}"),
        "ft/s": (1.09728, rf"fps|{_FOOT} (?:per )?{_SECOND}"),
    },
    "density": {
        "veh/km": (1.0, rf"{_VEHICLES}km|vpk|vpkmpl"),
        "veh/mi": (1 / KM_PER_MILE, rf"{_VEHICLES}{_MILE}|vpm|vpmpl"),
        "veh/m": (1000.0, r"(?:veh|vehicles) (?:per )?m"),
    },
    "flow": {
        "veh/h": (1.0, rf"{_VEHICLES}{_HOUR}|vphpl|hourly"),
        "veh/min": (60.0, rf"{_VEHICLES}(?:min|minute)"),
        "veh/s": (3600.0, rf"{_VEHICLES}{_SECOND}"),
    },
    "occupancy": {
        "percent": (1.0, _PERCENT),
        "fraction": (100.0, _FRACTION),
        "permille": (0.1, "per ?mille|tenths"),
    },
    "truck_share": {"percent": (0.01, _PERCENT), "fraction": (1.0, _FRACTION)},
    "field_length": {"m": (1.0, _METRE), "ft": (METRES_PER_FOOT, _FOOT)},
    "length": {"m": (1.0, _METRE), "ft": (METRES_PER_FOOT, _FOOT), "cm": (0.01, "cm")},
    "position": {
        "km": (1.0, "km"),
        "m": (0.001, _METRE),
        "mi": (KM_PER_MILE, _MILE),
        "ft": (METRES_PER_FOOT / 1000, _FOOT),
    },
}
# Columns of these roles share the units, and the --units, of another quantity.
_MEASURED_AS = {
    **dict.fromkeys(("car_speed", "truck_speed", "speed_sd", "speed_bin"), "speed"),
    **dict.fromkeys(("cars", "trucks"), "flow"),
    **dict.fromkeys(("car_body", "truck_body"), "length"),
    "coordinate": "position",
}
# Those that --units can set. A position or a length takes its unit from its name.
FLAGGED = ("speed", "density", "flow", "occupancy", "truck_share", "field_length")
SYSTEMS = {
    "metric": {"speed": "km/h", "density": "veh/km", "flow": "veh/h", "field_length": "m"},
    "us": {"speed": "mph", "density": "veh/mi", "flow": "veh/h", "field_length": "ft"},
}


def words(text: str) -> str:
    """Lower-case words and numbers, with one space between them and no punctuation."""
    text = unicodedata.normalize("NFKC", text).replace("%", " pct ").replace("‰", " permille ")
    text = re.sub(r"[\u200b-\u200d\u2060\ufeff]", "", text).casefold()
    return " ".join(re.findall(r"[^\W\d_]+|\d+", text))


def quantity_of(role: str) -> str:
    return _MEASURED_AS.get(role, role)


def find_unit(quantity: str, spelling: str) -> str | None:
    """The unit of `quantity` that `spelling`, already in `words`, names."""
    if quantity == "flow" and (period := _PERIOD.fullmatch(spelling)):
        return f"veh/{int(period[1]) * (60 if period[2] else 3600 if period[3] else 1)}s"
    if quantity == "flow" and re.fullmatch(_COUNT, spelling):
        return COUNT
    known = _UNITS.get(quantity, {})
    return next((unit for unit, (_, form) in known.items() if re.fullmatch(form, spelling)), None)


def period_s(unit: str | None) -> float | None:
    """300 for "veh/300s"; None for a unit that names no counting period."""
    period = re.fullmatch(r"veh/(\d+)s", unit or "")
    return float(period[1]) if period else None


def factor(quantity: str, unit: str) -> float:
    period = period_s(unit)
    return 3600 / period if period else _UNITS[quantity][unit][0]


def choices(quantity: str) -> str:
    return ", ".join([*_UNITS[quantity], *([COUNT, "veh/5min"] if quantity == "flow" else [])])
