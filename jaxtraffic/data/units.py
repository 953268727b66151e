"""Units, as headers and the option `units` spell them, and their factors to ours."""

import re
import unicodedata

KM_PER_MILE = 1.609344
METRES_PER_FOOT = 0.3048
KM_H_PER_M_S = 3.6

COUNT = "count"  # vehicles in one row's interval, whatever its length

_SHARES = {"percent": 0.01, "fraction": 1.0}
FACTORS: dict[str, dict[str, float]] = {
    "speed": {"km/h": 1.0, "mph": KM_PER_MILE, "m/s": KM_H_PER_M_S, "ft/s": 1.09728},
    "density": {"veh/km": 1.0, "veh/mi": 1 / KM_PER_MILE, "veh/m": 1000.0},
    "flow": {"veh/h": 1.0, "veh/min": 60.0, "veh/s": 3600.0},
    "occupancy": {"percent": 1.0, "fraction": 100.0, "permille": 0.1},
    "truck_share": _SHARES,
    "field_length": {"m": 1.0, "ft": METRES_PER_FOOT},
    "position": {"km": 1.0, "m": 0.001, "mi": KM_PER_MILE, "ft": METRES_PER_FOOT / 1000},
    "length": {"m": 1.0, "ft": METRES_PER_FOOT, "cm": 0.01},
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

_VEHICLES = r"(?:(?:veh|vehs|vehicles?|cars|v) ?)?(?:per |p)?"
_HOUR, _MILE, _SECOND = r"(?:h|hr|hour)", r"(?:mi|miles?)", r"(?:s|secs?|seconds?)"
_PERCENT = {"percent": "pct|percent|percentage|perc|pc", "fraction": "fraction|frac|ratio|0 1"}
_SPELLINGS = {
    "speed": {
        "km/h": rf"(?:km|kilomet(?:er|re)s?) ?(?:per |p)?{_HOUR}|kph",
        "mph": rf"mph|{_MILE} ?(?:per )?{_HOUR}",
        "m/s": rf"(?:m|met(?:er|re)s?) ?(?:per |p)?{_SECOND}",
        "ft/s": rf"fps|(?:ft|feet) (?:per )?{_SECOND}",
    },
    "density": {
        "veh/km": rf"{_VEHICLES}km|vpk|vpkmpl",
        "veh/mi": rf"{_VEHICLES}{_MILE}|vpm|vpmpl",
        "veh/m": r"(?:veh|vehicles) (?:per )?m",
    },
    "flow": {
        "veh/h": rf"{_VEHICLES}{_HOUR}|vphpl|hourly",
        "veh/min": rf"{_VEHICLES}(?:min|minute)",
        "veh/s": rf"{_VEHICLES}{_SECOND}",
        COUNT: rf"counts?|{_VEHICLES}interval|veh|vehicles",
    },
    "occupancy": _PERCENT | {"permille": "per ?mille|tenths"},
    "truck_share": _PERCENT,
    "field_length": {"m": "m|met(?:er|re)s?", "ft": "ft|feet"},
    "position": {"km": "km", "m": "m|met(?:er|re)s?", "mi": _MILE, "ft": "ft|feet"},
    "length": {"m": "m|met(?:er|re)s?", "ft": "ft|feet", "cm": "cm"},
}
_PERIOD = re.compile(rf"{_VEHICLES}([1-9]\d*) ?(?:(mins?|minutes?)|({_HOUR})|{_SECOND})")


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
    spellings = _SPELLINGS.get(quantity, {})
    return next((unit for unit, form in spellings.items() if re.fullmatch(form, spelling)), None)


def period_s(unit: str | None) -> float | None:
    """300 for "veh/300s"; None for a unit that names no counting period."""
    period = re.fullmatch(r"veh/(\d+)s", unit or "")
    return float(period[1]) if period else None


def factor(quantity: str, unit: str) -> float:
    period = period_s(unit)
    return 3600 / period if period else FACTORS[quantity][unit]


def choices(quantity: str) -> str:
    return ", ".join([*FACTORS[quantity], *([COUNT, "veh/5min"] if quantity == "flow" else [])])
