"""Scenario files: a road, its demand and its events, in TOML."""

import difflib
import math
import re
import tomllib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jaxtraffic.errors import InputError
from jaxtraffic.macroscopic.events import Event
from jaxtraffic.macroscopic.ramps import OffRamp, OnRamp
from jaxtraffic.macroscopic.scenario import Scenario
from jaxtraffic.studies.fitted_road import CorridorRoad, FittedRoad

_PERIODS = ("from_minute", "total_veh_h", "truck_share")
_KEYS = {
    "road": ("length_km", "lanes", "ring", "capacity_drop", "capacity_factor"),
    "run": ("minutes", "cell_metres", "frame_seconds"),
    "demand": _PERIODS,
    "initial": ("density_veh_km", "truck_share"),
    "on_ramp": ("km", *_PERIODS, "lanes", "priority", "metering_veh_h"),
    "off_ramp": ("km", "split", "from_minute"),
    "event": ("kind", "km", "minutes", "lanes", "capacity_factor", "alpha", "alpha_factor"),
}
_FACTORS = {
    "road": ("capacity_drop", "capacity_factor"),
    "traffic": ("demand_factor", "truck_factor"),
}
"""The tables of a file for a corridor, beside its events and ramps."""

Road = FittedRoad | CorridorRoad


class ScenarioFile(NamedTuple):
    """A file's tables. They become a scenario once there is a road to divide their totals."""

    path: Path
    document: dict[str, Any]

    def options(self) -> dict[str, Any]:
        """The keyword arguments that the file asks of `simulate`."""
        with _naming(str(self.path)):
            run = _read_section(self.document, "run", _run)
        return {key: value for key, value in run.items() if key != "minutes"}

    def scenario(self, road: FittedRoad) -> Scenario:
        """`road` may be traced."""
        with _naming(str(self.path)):
            if "traffic" in self.document:
                raise InputError("[traffic] changes a corridor's day. For a model, use [[demand]].")
            _check_keys(self.document, tuple(_KEYS))
            each = partial(_read_sections, self.document)
            layout = _read_section(self.document, "road", partial(_road, road))
            minutes = _read_section(self.document, "run", _run)["minutes"]
            demand = each("demand", partial(_amounts, road, "total_veh_h"))
            starts = each("demand", lambda x: _number(x.get("from_minute", 0), "from_minute"))
            return Scenario(
                **layout,
                minutes=minutes,
                demand=demand or None,
                demand_minutes=starts or [0],
                initial_density=each("initial", partial(_amounts, road, "density_veh_km")) or None,
                events=each("event", _event),
                ramps=[
                    *each("on_ramp", partial(_on_ramp, road, (0, layout["length_km"]))),
                    *each("off_ramp", partial(_off_ramp, (0, layout["length_km"]))),
                ],
            )

    def changes(self, road: CorridorRoad) -> dict[str, Any]:
        """The keyword arguments of `Corridor.scenario`."""
        with _naming(str(self.path)):
            if own := [name for name in ("run", "demand", "initial") if name in self.document]:
                raise InputError(
                    f"a corridor brings its own day, so remove [{own[0]}]. Change its traffic with "
                    "demand_factor and truck_factor under [traffic]."
                )
            _check_keys(self.document, [*_FACTORS, "event", "on_ramp", "off_ramp"])
            changes: dict[str, Any] = {}
            for section, keys in _FACTORS.items():
                with _naming(f"[{section}]"):
                    if not isinstance(table := self.document.get(section, {}), dict):
                        raise InputError("it must be one table.")
                    _check_keys(table, keys)
                    changes |= {key: _number(value, key) for key, value in table.items()}
            each = partial(_read_sections, self.document)
            return changes | {
                "events": each("event", lambda table: _event(_by_clock(table, road.first_minute))),
                "ramps": [
                    *each("on_ramp", partial(_on_ramp, road, road.ends_km)),
                    *each("off_ramp", partial(_off_ramp, road.ends_km)),
                ],
            }


def read_scenario_file(path: Path) -> ScenarioFile:
    try:
        return ScenarioFile(path, tomllib.loads(path.read_text(encoding="utf-8-sig")))
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise InputError(f"{path}: this is not a TOML scenario: {error}.") from None


@contextmanager
def _naming(place: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def _read_section(document: dict, section: str, read: Callable[[dict], Any]) -> Any:
    if not isinstance(document.get(section), dict):
        raise InputError(f"add one [{section}] table, with {_KEYS[section][0]}.")
    with _naming(f"[{section}]"):
        _check_keys(document[section], _KEYS[section])
        return read(document[section])


def _read_sections(document: dict, section: str, read: Callable[[dict], Any]) -> list:
    given = document.get(section, [])
    results = []
    for number, table in enumerate(given if isinstance(given, list) else [given], 1):
        if not isinstance(table, dict):
            raise InputError(f"{section} must be tables, each under a line [[{section}]].")
        with _naming(f"[[{section}]] {number}"):
            _check_keys(table, _KEYS[section])
            results.append(read(table))
    return results


def _check_keys(table: dict, allowed: Sequence[str]) -> None:
    for key in table:
        if key not in allowed:
            close = difflib.get_close_matches(key, allowed, n=1)
            advice = f"Did you mean {close[0]}?" if close else f"Use {', '.join(allowed)}."
            raise InputError(f"{key!r} is not known here. {advice}")


def _required(table: dict, key: str) -> Any:
    if key not in table:
        raise InputError(f"{key} is missing. Add it.")
    return table[key]


def _number(value: Any, key: str, most: float = math.inf) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float) or not 0 <= value <= most:
        span = "0 or more" if most == math.inf else f"from 0 to {most:g}"
        raise InputError(f"{key} must be a number, {span}, but got {value!r:.60}.")
    return float(min(value, 1e300)) if isinstance(value, int) else value


def _road(road: FittedRoad, table: dict) -> dict[str, Any]:
    layout: dict[str, Any] = {"ring": table.get("ring", False)}
    if not isinstance(layout["ring"], bool):
        raise InputError(f"ring must be true or false, but got {layout['ring']!r:.60}.")
    layout |= {key: _number(_required(table, key), key) for key in ("length_km", "lanes")}
    layout["capacity_factor"] = _number(table.get("capacity_factor", 1), "capacity_factor")
    drop = table.get("capacity_drop")
    if drop == "fit":
        factor, layout["capacity_drop"] = road.measured_capacity_drop()
        layout["capacity_factor"] *= factor
    elif isinstance(drop, str):
        raise InputError(f'capacity_drop must be a fraction, or "fit", but got {drop!r:.60}.')
    elif drop is not None:
        layout["capacity_drop"] = _number(drop, "capacity_drop")
    return layout


def _run(table: dict) -> dict[str, float]:
    _required(table, "minutes")
    return {key: _number(value, key) for key, value in table.items()}


def _amounts(road: Road, key: str, table: dict) -> Array:
    """A value for each population, from a table by name or from a total and a truck share."""
    given, share = _required(table, key), table.get("truck_share")
    if not isinstance(given, dict):
        share = None if share is None else _number(share, "truck_share", most=1)
        total = _number(given, key)
        if key == "density_veh_km" and isinstance(road, FittedRoad):
            return total * road.present(share, total)
        return total * road.arrivals(share)
    if share is not None:
        raise InputError(f"{key} already gives each population. Remove truck_share.")
    names = road.model.names
    _check_keys(given, names)
    return jnp.array([_number(given.get(name, 0), f"{key}.{name}") for name in names], float)


def _periods(table: dict, *keys: str) -> tuple[list[float], list[dict]]:
    """A ramp's starting times, and for each a table of `keys`, which hold one value or a list."""
    given = table.get("from_minute", 0)
    starts = [_number(x, "from_minute") for x in (given if isinstance(given, list) else [given])]
    if not starts:
        raise InputError("from_minute is empty. List when each period starts, such as [0, 30].")
    periods: list[dict] = [{} for _ in starts]
    for key in filter(table.__contains__, keys):
        values = table[key] if isinstance(table[key], list) else [table[key]] * len(starts)
        if len(values) != len(starts):
            raise InputError(
                f"{key} lists {len(values)} periods, so from_minute must list as many times, "
                "such as from_minute = [0, 30]."
            )
        for period, value in zip(periods, values, strict=True):
            period[key] = value
    return starts, periods


def _ramp_km(table: dict, ends: tuple[float, float]) -> float:
    km = _number(_required(table, "km"), "km")
    if not ends[0] < km < ends[1]:
        raise InputError(
            f"km = {km:g} is off the road. Put the ramp between its ends, "
            f"km {ends[0]:g} and {ends[1]:g}."
        )
    return km


def _on_ramp(road: Road, ends: tuple[float, float], table: dict) -> OnRamp:
    starts, periods = _periods(table, "total_veh_h", "truck_share", "metering_veh_h")
    rates = [
        _number(x["metering_veh_h"], "metering_veh_h") for x in periods if "metering_veh_h" in x
    ]
    return OnRamp(
        km=_ramp_km(table, ends),
        demand=[_amounts(road, "total_veh_h", period) for period in periods],
        demand_minutes=starts,
        metering=rates or None,
        **{key: _number(table[key], key) for key in ("lanes", "priority") if key in table},
    )


def _off_ramp(ends: tuple[float, float], table: dict) -> OffRamp:
    starts, periods = _periods(table, "split")
    splits = [_number(_required(period, "split"), "split") for period in periods]
    if max(splits) > 1:
        raise InputError(
            f"split = {max(splits):g} is above 1. Give the part of the flow that leaves, such as "
            "0.15 for 15%."
        )
    return OffRamp(km=_ramp_km(table, ends), split=splits, split_minutes=starts)


def _by_clock(table: dict, first_minute: float) -> dict:
    """An event, with times such as "07:30" as minutes from the day's first row."""
    given = table.get("minutes")
    if not isinstance(given, list) or not all(isinstance(end, str) for end in given):
        return table
    clocks = [re.fullmatch(r"(\d{1,2}):([0-5]\d)", end) for end in given]
    minutes = [60 * int(clock[1]) + int(clock[2]) - first_minute for clock in clocks if clock]
    if len(minutes) < len(given) or min(minutes, default=0) < 0:
        hours, rest = divmod(round(first_minute), 60)
        raise InputError(
            f'minutes must be numbers, or times such as "07:30" from {hours:02}:{rest:02} on, '
            f"but got {given!r:.60}."
        )
    return table | {"minutes": minutes}


def _event(table: dict) -> Event:
    values: dict[str, Any] = {}
    for key, value in table.items():
        if key == "kind":
            values[key] = value
        elif key not in ("km", "minutes"):
            values[key] = _number(value, key)
        elif isinstance(value, list) and len(value) == 2:
            values[key] = [_number(end, key) for end in value]
        else:
            raise InputError(f"{key} must be a pair, from and to, such as [10, 30].")
    return Event(**values)
