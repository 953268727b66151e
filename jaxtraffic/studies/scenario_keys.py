"""The tables of a scenario file, as records that msgspec checks.

A key's description is the advice in its error, and the site's reference prints it too.
"""

import difflib
import math
import re
from typing import Annotated, Any, Literal, TypeVar, get_type_hints

import msgspec
from msgspec import Meta, Struct

from jaxtraffic.errors import InputError
from jaxtraffic.macroscopic.events import KINDS
from jaxtraffic.studies.notation import US_KEYS, in_metric

Number = Annotated[float, Meta(ge=0)]
Size = Annotated[float, Meta(gt=0, le=1e7)]
Fraction = Annotated[float, Meta(ge=0, le=1)]
Place = Annotated[float, Meta(ge=-1e7)]  # A corridor's positions may be negative.
Time = Number | str
Traffic = Annotated[float, Meta(ge=0, le=1e6)]
Amount = Traffic | dict[str, Traffic]
Label = str | Annotated[int, Meta(ge=0, le=10**18)]
HourlyCost = Annotated[float, Meta(ge=0, le=1e12), "The cost of one vehicle's hour."]
Weekday = Literal["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"]
Record = TypeVar("Record", bound=Struct)


class CapacityTable(Struct, kw_only=True):
    capacity_veh_h_lane: Annotated[
        Annotated[float, Meta(ge=300, le=3500)] | None,
        "The most that one lane passes, at the fit's share of trucks, in place of the fitted "
        "capacity: for a corridor, its narrowest section's. A road that saw no queue needs it.",
    ] = None
    capacity_factor: Annotated[Number | None, "Instead, a factor on the fitted capacity."] = None
    capacity_drop: Annotated[
        Number | Literal["fit"] | None,
        'A fraction up to 0.5, or "fit" for the measured breakdown and discharge flows. By default '
        "a corridor has its own, and another road has none.",
    ] = None


class RoadTable(CapacityTable):
    length_km: Annotated[Size, "The road's length."]
    lanes: Annotated[Size, "How many lanes it has."]
    ring: Annotated[bool, "Whether the end joins the start. A ring has [[initial]] only."] = False


class RunTable(Struct):
    minutes: Annotated[Size | None, "How long to run."] = None
    start: Annotated[
        str | None, 'A time such as "06:00". Any minutes or from_minute may then be a time of day.'
    ] = None
    end: Annotated[str | None, 'A time such as "09:00", in place of minutes.'] = None
    start_full: Annotated[
        bool | None,
        "Whether the road starts out carrying its first demand. It does by default, unless there "
        "is an [[initial]]. With false it starts empty.",
    ] = None
    cell_metres: Annotated[Size, "The longest that a cell may be (default 100)."] = 100.0
    frame_seconds: Annotated[Size, "The longest time between saved frames (default 15)."] = 15.0


class DemandTable(Struct):
    total_veh_h: Annotated[Amount, "Arrivals over all lanes: a number, or a table by population."]
    from_minute: Annotated[Time, "When the period starts (default 0). It lasts until the next."] = 0
    truck_share: Annotated[
        Fraction | None, "The trucks' share of that flow, such as 0.1. By default the fitted one."
    ] = None


class CountsTable(Struct):
    file: Annotated[
        str,
        "Counts, or any detector file, from the scenario's folder. Counts are totals over the "
        "road, unless the file says otherwise. The run covers its hours, unless [run] sets them.",
    ]
    days: Annotated[
        Literal["weekdays", "weekends", "all"] | list[Weekday] | None,
        'The days to average: "weekdays" (the default), "weekends", "all", or a list such as '
        '["Tue", "Wed", "Thu"].',
    ] = None
    date: Annotated[str | None, 'Instead, one day, such as "2024-03-05".'] = None
    factor: Annotated[float, Meta(ge=0, le=1e3), "A factor on the demand."] = 1.0
    truck_share: Annotated[Fraction | None, "Such as 0.1, in place of the file's."] = None
    lanes: Annotated[
        Size | None, "The lanes that the counts are the total of, or 1 if they are per lane."
    ] = None
    # The reader's options, which it explains itself.
    station: Label | None = None
    columns: str | list[str] | dict[str, Label | list[Label]] | None = None
    units: str | dict[str, str] | None = None
    interval: Size | None = None
    aggregate: Size | None = None
    date_order: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    truck_classes: Label | list[Label] | None = None
    keep_suspect: bool | None = None
    drop_suspect: bool | None = None


class InitialTable(Struct):
    density_veh_km: Annotated[
        Amount,
        "Per lane: a number, or a table by population. Several [[initial]] tables divide the road "
        "evenly.",
    ]
    truck_share: Annotated[
        Fraction | None, "The trucks' share of the vehicles on the road. By default the fitted one."
    ] = None


class OnRampTable(Struct):
    km: Annotated[Place, "Where it joins."]
    total_veh_h: Annotated[
        Amount | list[Amount], "As in [[demand]]: one value, or a list with one for each period."
    ]
    from_minute: Annotated[Time | list[Time], "When each period starts, such as [0, 30]."] = 0
    truck_share: Annotated[Fraction | list[Fraction] | None, "Of that flow, such as 0.1."] = None
    lanes: Annotated[Size, "Each can pass as much as a lane of the road (default 1)."] = 1.0
    priority: Annotated[
        Fraction | None,
        "The part of the road ahead that the ramp gets when both are queued. By default its share "
        "of the lanes.",
    ] = None
    metering_veh_h: Annotated[
        Number | list[Number] | None,
        "The most that a signal lets through: one rate, or one for each period. inf is off.",
    ] = None


class OffRampTable(Struct):
    km: Annotated[Place, "Where it leaves."]
    split: Annotated[
        Fraction | list[Fraction],
        "The part of the flow that takes it, such as 0.15 for 15%, or one for each period.",
    ]
    from_minute: Annotated[Time | list[Time], "When each period starts, such as [0, 30]."] = 0


class EventTable(Struct):
    name: Annotated[str | None, "For the pictures and the report."] = None
    kind: Annotated[str | None, f"One of {', '.join(KINDS)}."] = None
    km: Annotated[
        tuple[Place, Place],
        "From and to, such as [8, 8.5]; everywhere by default. It covers the cells whose centres "
        "it includes, and always at least one.",
    ] = (-math.inf, math.inf)
    minutes: Annotated[
        tuple[Time, Time], "From and to, such as [10, 30]; always by default. The end may be inf."
    ] = (0.0, math.inf)
    lanes: Annotated[Number | None, "The lanes that are open. It may be 0, or a fraction."] = None
    capacity_factor: Annotated[
        Number | None, "A factor on each open lane's capacity, in place of the kind's."
    ] = None
    alpha: Annotated[Fraction | None, "A kinetic model's α there."] = None
    alpha_factor: Annotated[Fraction | None, "Instead, a factor on the model's own α."] = None
    speed_limit_km_h: Annotated[
        Size | None,
        "Nobody drives faster. Capacity falls only where it is under the speed at capacity.",
    ] = None


class ValueOfTimeTable(Struct, kw_only=True):
    currency: Annotated[
        str,
        "Its name. Each population, such as car, is a key too: the cost of an hour for one such "
        "vehicle.",
    ] = ""


class TrafficTable(Struct):
    demand_factor: Annotated[Number, "A factor on all that enters."] = 1.0
    truck_factor: Annotated[Number, "A further factor on the trucks."] = 1.0


TABLES: dict[str, type[Struct]] = {
    "[road]": RoadTable,
    "[run]": RunTable,
    "[[demand]]": DemandTable,
    "[demand], from a file": CountsTable,
    "[[initial]]": InitialTable,
    "[[on_ramp]]": OnRampTable,
    "[[off_ramp]]": OffRampTable,
    "[[event]]": EventTable,
    "[value_of_time]": ValueOfTimeTable,
    "[road], for a corridor": CapacityTable,
    "[traffic], for a corridor": TrafficTable,
}
"""By the title that the reference gives each."""

_PLAIN_WORDS = {
    "float": "a number",
    "int": "a whole number",
    "str": "text",
    "bool": "true or false",
    "array": "a list",
    "object": "a table",
}
"""For msgspec's names of types."""


def descriptions(kind: type[Struct]) -> dict[str, str]:
    """Each key of a table, with what it means. That is empty for an option of `read`."""
    hints = get_type_hints(kind, include_extras=True)
    notes = {key: getattr(hint, "__metadata__", [None])[-1] for key, hint in hints.items()}
    return {key: note if isinstance(note, str) else "" for key, note in notes.items()}


def checked(table: Any, kind: type[Record]) -> Record:
    """The table as a record in metric units, or an `InputError` that names the key and the fix."""
    if not isinstance(table, dict):
        raise InputError("it must be one table of keys.")
    meanings = descriptions(kind)
    refuse_unknown(table, [*meanings, *(us for us, (x, _) in US_KEYS.items() if x in meanings)])
    written: dict[str, str] = {}  # Each metric key, as the file spells it.
    for key in table:
        if (other := written.setdefault(US_KEYS.get(key, (key,))[0], key)) != key:
            raise InputError(f"give {other} or {key}, not both.")
    try:
        record = msgspec.convert({key: table[own] for key, own in written.items()}, kind)
    except msgspec.ValidationError as error:
        problem, _, path = str(error).partition(" - at `$.")
        if not path:
            key = problem.split("`")[1]
            raise InputError(f"{key} is missing. Add it. {meanings[key]}".rstrip()) from None
        key = re.split(r"\W", path)[0]
        problem = re.sub(r"`(.*?)`", _in_plain_words, problem).replace(" enum", "")
        raise InputError(f"{written[key]}: {problem:.120}. {meanings[key]}".rstrip()) from None
    for key, own in written.items():
        setattr(record, key, in_metric(own, getattr(record, key)))
    return record


def refuse_unknown(table: dict[str, Any], allowed: list[str]) -> None:
    for key in table:
        if key not in allowed:
            close = difflib.get_close_matches(key, allowed, n=1)
            advice = f"Did you mean {close[0]}? " if close else ""
            raise InputError(f"{key!r:.60} is not known here. {advice}Use {', '.join(allowed)}.")


def _in_plain_words(types: re.Match[str]) -> str:
    return " or ".join(_PLAIN_WORDS.get(x, x) for x in types[1].split(" | ") if x != "null")
