"""The options of `read`, checked once."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

from jaxtraffic.data import units as unit_names
from jaxtraffic.errors import InputError

Columns = str | Sequence[str] | Mapping[str, str | int | Sequence[str | int]]
Labels = str | int | Sequence[str | int]

MAX_LANES = 20
_RANGES = {
    "lanes": (1, MAX_LANES, "lanes"),
    "interval": (1, 86_400, "seconds"),
    "aggregate": (1, 86_400, "seconds"),
    "field_length": (1, 30, "metres"),
    "free_speed": (10, 200, "km/h"),
}
_CHOICES = {"date_order": ("dmy", "mdy"), "decimal": ("point", "comma")}


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """See `read`. The lists among them are taken apart into the last fields."""

    lanes: int | None = None
    columns: Columns | None = None
    units: str | Mapping[str, str] | None = None
    interval: float | None = None
    aggregate: float | None = None
    field_length: float | None = None
    free_speed: float | None = None
    station: Labels | None = None
    config: str | os.PathLike[str] | None = None
    date_order: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    truck_classes: Labels | None = None

    # Each name of --columns, with the header or number that it is for, unless they are in order.
    column_names: list[tuple[str, str | None]] = field(init=False)
    truck_labels: tuple[str, ...] = field(init=False)
    stations: tuple[str, ...] = field(init=False)
    unit_of: dict[str, str] = field(init=False)  # overrules a header
    usual_unit_of: dict[str, str] = field(init=False)  # for a header that names none

    def __post_init__(self) -> None:
        for name, (low, high, unit) in _RANGES.items():
            value = getattr(self, name)
            if value is not None and not (isinstance(value, Real) and low <= float(value) <= high):
                raise InputError(f"{_flag(name)} must be {low} to {high:,} {unit}, not {value}.")
        if self.lanes is not None and self.lanes != math.floor(self.lanes):
            raise InputError(f"--lanes must be a whole number, not {self.lanes}.")
        for name, allowed in _CHOICES.items():
            if getattr(self, name) not in (None, *allowed):
                raise InputError(f"{_flag(name)} must be {' or '.join(allowed)}.")
        if self.field_length and self.free_speed:
            raise InputError("Give --field-length or --free-speed, not both: one sets the other.")
        try:
            "".encode(self.encoding or "utf-8")
        except LookupError:
            raise InputError(f"--encoding {self.encoding} is unknown. Try cp1252.") from None
        unit_of, usual_unit_of = _parse_units(self.units)
        object.__setattr__(self, "unit_of", unit_of)
        object.__setattr__(self, "usual_unit_of", usual_unit_of)
        object.__setattr__(self, "column_names", _parse_columns(self.columns))
        object.__setattr__(self, "stations", tuple(filter(None, _items(self.station))))
        object.__setattr__(self, "truck_labels", tuple(filter(None, _items(self.truck_classes))))


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _items(value: Any) -> list[str]:
    if value is None:
        return []
    if isinstance(value, Mapping):
        lists = {key: v if isinstance(v, list | tuple) else [v] for key, v in value.items()}
        return [f"{key}={item}" for key, items in lists.items() for item in items]
    if isinstance(value, str | Real):
        value = str(value).split(",")
    return [str(item).strip() for item in value]


def _parse_columns(columns: Any) -> list[tuple[str, str | None]]:
    items = _items(columns)
    pairs = [item.split("=", 1) for item in items if "=" in item]
    if not pairs:
        return [(item, None) for item in items]
    if len(pairs) < len(items):
        raise InputError(
            "--columns takes a name for every column in order (flow_veh_h,_,speed_mph), or "
            "pairs (speed_mph=Spd,flow_veh_h=3), but not a mixture."
        )
    return [(name.strip(), column.strip()) for name, column in pairs]


def _parse_units(units: Any) -> tuple[dict[str, str], dict[str, str]]:
    chosen: dict[str, str] = {}
    usual: dict[str, str] = {}
    for item in _items(units):
        if item.lower() in unit_names.SYSTEMS:
            usual = unit_names.SYSTEMS[item.lower()]
            continue
        named, _, spelling = item.lower().rpartition("=")
        found = {
            quantity: unit
            for quantity in unit_names.FLAGGED
            if named.strip() in ("", quantity)
            and (unit := unit_names.find_unit(quantity, unit_names.words(spelling)))
        }
        if len(found) != 1:
            known = "; ".join(f"{name}={unit_names.choices(name)}" for name in unit_names.FLAGGED)
            raise InputError(f"--units {item} is not understood. Give metric, us, or: {known}.")
        chosen |= found
    return chosen, usual
