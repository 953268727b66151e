"""The options of `read`. Each is declared here once: its flag, its help and its limits."""

# ruff: noqa: RUF009
import inspect
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from numbers import Real
from typing import Any, TypeVar

from jaxtraffic.data import units as unit_names
from jaxtraffic.errors import InputError, flag

Labels = str | int | Sequence[str | int]
Pairs = str | Sequence[str] | Mapping[str, Labels]
Function = TypeVar("Function", bound=Callable[..., Any])

MAX_LANES = 20
STEPS = "steps"  # as an interval: each row lasts until its detector's next


def _option(metavar: str | None, help: str, **rest: Any) -> Any:
    """`rest` holds more of argparse's keywords, and the `limits` of a number."""
    shown = {"metavar": metavar} if metavar else {}
    return field(default=None, metadata={"help": help, **shown, **rest})


def seconds(text: str) -> float | str:
    return text if text == STEPS else float(text)


_LIST = {"action": "extend", "type": lambda items: items.split(",")}  # It may also be repeated.
_DAY = (1, 86_400)


@dataclass(kw_only=True)
class ReadOptions:
    """In Python, a list may also be a sequence, and a list of pairs a dictionary."""

    lanes: int | None = _option(
        "N",
        "flow and density are totals of so many lanes; 1 if per lane",
        type=int,
        limits=(1, MAX_LANES),
    )
    columns: Pairs | None = _option(
        "NAMES", "each column in order (flow_veh_h,_,speed_mph), or some (count=3,_=Sky)", **_LIST
    )
    units: Pairs | None = _option(
        "UNITS", "metric or us, or such as speed=mph,flow=count,occupancy=fraction", **_LIST
    )
    interval: float | str | None = _option(
        "SECONDS",
        "the time that one row covers (default: from the times), or steps if it changes",
        type=seconds,
        limits=_DAY,
    )
    aggregate: float | None = _option(
        "SECONDS",
        "average over this time (default: 300 for MnDOT's bins, 60 for vehicles and trajectories)",
        type=float,
        limits=_DAY,
    )
    field_length: float | None = _option(
        "METRES", "a vehicle plus the loop, for density from occupancy", type=float, limits=(1, 30)
    )
    free_speed: float | None = _option(
        "KMH", "light traffic's speed, to derive field lengths from", type=float, limits=(10, 200)
    )
    station: Labels | None = _option("ID", "keep only these stations", **_LIST)
    config: str | os.PathLike[str] | None = _option("FILE", "MnDOT's metro_config.xml")
    date_order: str | None = _option(None, "for dates such as 01/02/2024", choices=("dmy", "mdy"))
    decimal: str | None = _option(None, "for numbers such as 1,234", choices=("point", "comma"))
    encoding: str | None = _option("NAME", "for text that is not Unicode or Western, as cp1251")
    sheet: str | None = _option("NAME", "read only this sheet of a workbook")
    truck_classes: Labels | None = _option("NAMES", "the classes that are trucks: 4,5,6", **_LIST)
    omit: Pairs | None = _option("COLUMN=VALUE", "leave out such rows, as lane=0", **_LIST)
    section: float | None = _option(
        "METRES", "cut trajectories at this length (default: 100)", type=float, limits=(5, 100_000)
    )
    drop_suspect: bool | None = _option(
        None, "drop the rows that a question calls suspect", action="store_true"
    )
    keep_suspect: bool | None = _option(
        None, "confirm that values that a question calls suspect are real", action="store_true"
    )

    def __post_init__(self) -> None:
        for each in fields(self):
            _check(each.name, getattr(self, each.name), each.metadata)
        if self.field_length and self.free_speed:
            raise InputError(f"Give {flag('field_length')} or {flag('free_speed')}, not both.")
        try:
            "".encode(self.encoding or "utf-8")
        except LookupError:
            raise InputError(f"{flag('encoding', self.encoding)} is unknown. Try cp1252.") from None
        # The first overrules a header. The second is for a header that names no unit.
        self.unit_of, self.usual_unit_of = _parse_units(self.units)
        # Each name, with the header or number that it is for, or "" for those given in order.
        self.column_names = _pairs(self.columns)
        self.omitted = _pairs(self.omit)
        self.stations = tuple(filter(None, _items(self.station)))
        self.truck_labels = tuple(filter(None, _items(self.truck_classes)))
        if not all(column and value for column, value in self.omitted):
            raise InputError("Say which rows to leave out.", ("omit", "COLUMN=VALUE"))
        self.interval_s = None if isinstance(self.interval, str) else self.interval
        self.every_row = False  # `predict` answers each row of its input, so none may go.


def with_options(function: Function) -> Function:
    """Show the options in the signature and the docstring of `function(source, **options)`."""
    source, _ = inspect.signature(function).parameters.values()
    keywords = inspect.signature(ReadOptions).parameters.values()
    shown = inspect.signature(function).replace(parameters=[source, *keywords])
    lines = [
        f"{x.name}: {(y := x.metadata['help'])[0].upper()}{y[1:]}." for x in fields(ReadOptions)
    ]
    indent = "\n" + (text := function.__doc__ or "").partition("{options}")[0].rpartition("\n")[2]
    function.__doc__ = text.replace("{options}", indent.join(lines))
    function.__signature__ = shown  # type: ignore[attr-defined]
    return function


def _check(name: str, value: Any, declared: Mapping[str, Any]) -> None:
    if value is None or (name, str(value)) == ("interval", STEPS):
        return
    if value not in declared.get("choices", [value]):
        raise InputError(f"{flag(name)} must be {' or '.join(declared['choices'])}.")
    if "limits" in declared:
        (low, high), is_whole = declared["limits"], declared["type"] is int
        if not (isinstance(value, Real) and low <= float(value) <= high) or (
            is_whole and value % 1
        ):
            kind = "a whole number" if is_whole else "a number"
            raise InputError(f"{flag(name)} must be {kind} from {low} to {high:,}, not {value}.")


def _items(value: Any) -> list[str]:
    if value is None:
        return []
    if isinstance(value, Mapping):
        lists = {key: v if isinstance(v, list | tuple) else [v] for key, v in value.items()}
        return [f"{key}={item}" for key, items in lists.items() for item in items]
    if isinstance(value, str | Real):
        value = str(value).split(",")
    return [str(item).strip() for item in value]


def _pairs(value: Any) -> list[tuple[str, str]]:
    return [(a.strip(), b.strip()) for a, _, b in (item.partition("=") for item in _items(value))]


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
            raise InputError(f"{flag('units', item)} is unknown. Give metric, us, or: {known}.")
        chosen |= found
    return chosen, usual
