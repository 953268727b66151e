"""The flags that say how to read a detector file, shared by every command that takes one."""

from __future__ import annotations

import argparse
from typing import Any

_FLAGS: dict[str, dict[str, Any]] = {
    "lanes": {"type": int, "metavar": "N", "help": "flow and density are totals of N lanes"},
    "columns": {
        "metavar": "NAMES",
        "help": "each column in order (flow_veh_h,_,speed_mph), or some (speed_mph=Spd,count=3)",
    },
    "units": {"help": "metric or us, or such as speed=mph,flow=count,occupancy=fraction"},
    "interval": {
        "type": float,
        "metavar": "SECONDS",
        "help": "the time that one row covers (default: from the times)",
    },
    "aggregate": {
        "type": float,
        "metavar": "SECONDS",
        "help": "average over this time (default: 300 for MnDOT's bins, 60 for single vehicles)",
    },
    "field_length": {
        "type": float,
        "metavar": "METRES",
        "help": "a vehicle plus the loop, to turn occupancy into density",
    },
    "free_speed": {
        "type": float,
        "metavar": "KMH",
        "help": "derive each station's field length from this speed of light traffic",
    },
    "station": {
        "action": "extend",
        "type": lambda names: names.split(","),
        "metavar": "ID",
        "help": "keep only these stations (repeat, or separate with commas)",
    },
    "config": {"metavar": "FILE", "help": "MnDOT's metro_config.xml: lanes and field lengths"},
    "date_order": {"choices": ("dmy", "mdy"), "help": "for dates such as 01/02/2024"},
    "decimal": {"choices": ("point", "comma"), "help": "for numbers such as 1,234"},
    "encoding": {"metavar": "NAME", "help": "for text that is not Unicode, such as cp1251"},
    "sheet": {"metavar": "NAME", "help": "the sheet of a workbook"},
    "truck_classes": {
        "metavar": "NAMES",
        "help": "the classes that are trucks, such as 4,5,6, if rows are by class or vehicle",
    },
}


def add_reading_flags(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading the files")
    for name, settings in _FLAGS.items():
        group.add_argument("--" + name.replace("_", "-"), **settings)


def reading_options(args: argparse.Namespace) -> dict[str, Any]:
    """The flags that were given, as keywords for `read`."""
    return {name: value for name in _FLAGS if (value := getattr(args, name)) is not None}
