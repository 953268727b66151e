"""Classes of vehicle: which are the trucks, and their share of the traffic.

A table may have a column for each class, which becomes a share here, or a row for each. Those rows
only get their `VehicleKind` here, and are added up in `cleaning/pooling.py`.
"""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxtraffic.data.cells.grid import CellGrid
from jaxtraffic.data.headers import Meaning
from jaxtraffic.data.quantities import parsing
from jaxtraffic.data.quantities.values import Column, Values
from jaxtraffic.data.samples import Samples, VehicleKind
from jaxtraffic.data.units import METRES_PER_FOOT, words
from jaxtraffic.errors import InputError, flag

TRUCK_LENGTH_M = 6.6  # as in WebTRIS
_SHORTEST_TRUCK_CLASS_M, _LONGEST_CAR_CLASS_M = 5.5, 7.0
# The first that matches decides: a light truck is a car, and a heavy van a truck.
_WORDS = (
    (
        VehicleKind.ALL,
        r"^(?:all|any|total|sum|combined|alle|kfz)(?: ?(?:vehicles?|classes|types|traffic))?$",
    ),
    (VehicleKind.TRUCK, r"heavy|hgvs?|hdv|hv"),
    (
        VehicleKind.CAR,
        r"cars?|passenger|light|short|vans?|lgvs?|ldv|lv|pkw|suv|pickup|auto"
        r"|motor ?(?:cycle|bike)s?",
    ),
    (
        VehicleKind.TRUCK,
        r"trucks?|lorry|lorries|long|medium|lkw|bus|buses|coach|semi|trailer|artic\w*|rigid|ogv",
    ),
    (VehicleKind.OTHER, r"other|unknown|unclassified|unnamed"),
)
_LONGEST_VEHICLE_M = 60
_WHICH = ("truck_classes", "NAMES", "for a truck share")


def kind_of(label: str) -> VehicleKind | None:
    """What the name of a class says, in words or as a range of lengths."""
    name = words(label)
    for kind, pattern in _WORDS:
        if re.search(rf"\b(?:{pattern})\b", name):
            return kind
    is_length = re.search(r"\d ?(?:m|cm|ft)\b|[<>]|than", label, re.IGNORECASE)
    if not is_length or not (numbers := re.findall(r"\d+(?:[.,]\d+)?", label)):
        return None
    metres = METRES_PER_FOOT if "ft" in name else 0.01 if "cm" in name else 1.0
    bounds = [float(number.replace(",", ".")) * metres for number in numbers]
    if max(bounds) > _LONGEST_VEHICLE_M:
        return None
    if len(bounds) == 1:
        above = re.search(r"(?i)>|\+|greater|above|over|more", label)
        bounds = [bounds[0], np.inf] if above else [0, bounds[0]]
    if max(bounds) <= _LONGEST_CAR_CLASS_M:
        return VehicleKind.CAR
    return VehicleKind.TRUCK if min(bounds) >= _SHORTEST_TRUCK_CLASS_M else None


def class_column(samples: Samples, grid: CellGrid) -> int | None:
    """The column of classes, or of bins of speed. A mere type or category needs the user's word."""
    for i, found in grid.meanings.items():
        is_named = found.asked or found.part or samples.options.truck_labels
        if found.part == "bin" or (found.role == "class" and is_named):
            return i
        if found.role == "class" and "time" not in samples.table:  # No shared time would show it.
            return i if all(map(kind_of, parsing.names(grid.body[i]).unique())) else None
    return None


def read_classes(samples: Samples, grid: CellGrid, column: int | None) -> None:
    """Add each row's class and its kind, where there is a row for each class or bin of speed."""
    table = samples.table
    if column is None:
        if samples.options.truck_labels:
            said = f"{flag('truck_classes')} is given, but {grid.name} has no known classes."
            samples.ask(said, ("columns", "class=NAME"))
    elif "time" in table:
        labels, are_bins = parsing.names(grid.body[column]), grid.meanings[column].role == "speed"
        table["kind"] = int(VehicleKind.OTHER) if are_bins else kinds_of_rows(samples, labels)
        table["class"], samples.timeline = labels, None
    elif grid.body[column].nunique() > 1:
        samples.ask(
            f"{grid.name} has a row for each class, but no time to add them up by.",
            ("columns", "time=NAME"),
            ("columns", f"_={grid.place(column)}", "if each row is of all vehicles"),
        )


def kinds_of_rows(samples: Samples, labels: pd.Series) -> np.ndarray:
    """Each row's `VehicleKind`, from its label, or from the user's list of the trucks'."""
    kinds, trucks = {x: kind_of(x) for x in labels.unique()}, samples.options.truck_labels
    shown, wanted = parsing.listing(sorted(kinds), 15), {label.casefold() for label in trucks}
    parts = [label for label, kind in kinds.items() if kind is not VehicleKind.ALL]
    if trucks:
        if not wanted & {label.casefold() for label in kinds}:
            raise InputError(f"{samples.name} has no class {trucks[0]}, only {shown}.", _WHICH)
        kinds |= {x: VehicleKind["TRUCK" if x.casefold() in wanted else "CAR"] for x in parts}
    elif None in kinds.values():
        said = f"{samples.name} doesn't say which of the classes {shown} are trucks."
        samples.note(said, _WHICH)
        kinds |= dict.fromkeys(parts, VehicleKind.OTHER)
    if heavy := sorted(label for label, kind in kinds.items() if kind is VehicleKind.TRUCK):
        samples.note(f"Trucks are the vehicles of class {', '.join(heavy)}.")
    return labels.map({label: int(kind or 0) for label, kind in kinds.items()}).to_numpy(np.uint8)


def add_up_columns(values: Values) -> None:
    """Make one column of a class's parts, and a flow of the classes where there is none."""
    flow_lanes = set(values.by_lane("flow"))
    for role in ("cars", "trucks", "truck_share"):
        by_lane: dict[int | None, list[Column]] = {}
        for column in values.of(role):
            # Beside a flow with no lanes, trucks_1 and trucks_2 add up, as lanes or as classes.
            apart = flow_lanes != {None} or role == "truck_share"
            by_lane.setdefault(column.meaning.lane if apart else None, []).append(column)
        values.forget(role)
        for lane, columns in by_lane.items():
            whole = [c for c in columns if not c.meaning.part and c.meaning.lane == lane]
            parts = whole or columns
            numbers = _sum([c.numbers for c in parts]) if len(parts) > 1 else parts[0].numbers
            values.add(replace(parts[0].meaning, lane=lane), parts[0].label, numbers)
    trucks = values.by_lane("trucks")
    for cars in [] if flow_lanes else values.of("cars"):
        if (lane := cars.meaning.lane) in trucks:
            flow = replace(cars.meaning, role="flow")
            values.add(flow, cars.label, _sum([cars.numbers, trucks[lane]]))


def _sum(parts: list[np.ndarray]) -> np.ndarray:
    """Missing if any part is, since a marker such as -1 must not be added."""
    return np.sum([np.where(part >= 0, part, np.nan) for part in parts], axis=0)


def settle_share(samples: Samples, values: Values, share_of: pd.Series | None) -> None:
    """Turn flows of trucks into a share. Only our own column is of the road, unless `share_of`."""
    flows, has_share = values.by_lane("flow"), bool(values.of("truck_share"))
    for column in values.of("trucks"):
        if not has_share and (flow := flows.get(column.meaning.lane)) is not None:
            share = column.numbers / np.where((flow > 0) & np.isfinite(flow), flow, np.nan)
            share = np.where(column.numbers < 0, np.nan, share)
            values.add(Meaning("truck_share", lane=column.meaning.lane), "", share)
    for column in values.of("truck_share"):
        if column.meaning.own and (column.numbers > 1).sum() > 0.5 * (column.numbers > 0).sum():
            raise InputError(
                f"{samples.name}: truck_share must be 0 to 1, but most of it is above 1.",
                ("units", "truck_share=percent"),
            )
        if not column.meaning.own:
            samples.share_of = "flow"
    if share_of is not None:
        kinds = set(parsing.text(pd.Series(share_of.unique())).dropna().str.lower())
        if kinds not in (set(), {"road"}, {"flow"}):
            raise InputError(f"{samples.name}: truck_share_of must be all road, or all flow.")
        samples.share_of = "flow" if "flow" in kinds else "road"


def speed_from_classes(samples: Samples, values: Values) -> None:
    """Where only each class has a speed, add the mean speed of all vehicles."""
    cars, trucks = values.by_lane("car_speed"), values.by_lane("truck_speed")
    for lane, share in {} if values.of("speed") else values.by_lane("truck_share").items():
        if lane in cars and lane in trucks:
            power = -1 if samples.share_of == "flow" else 1  # Passing vehicles average in pace.
            terms = [
                np.where(part == 0, 0, part * np.where(speed > 0, speed, np.nan) ** power)
                for part, speed in ((1 - share, cars[lane]), (share, trucks[lane]))
            ]
            values.add(Meaning("speed", lane=lane), "", (terms[0] + terms[1]) ** power)
            samples.note("Speed is the harmonic mean over the cars and the trucks.")
