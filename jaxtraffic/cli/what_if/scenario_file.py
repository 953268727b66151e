"""Scenario files: a road, its demand and its events, in TOML."""

import difflib
import math
import tomllib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jaxtraffic.cli.what_if.fitted_road import FittedRoad
from jaxtraffic.errors import InputError
from jaxtraffic.macroscopic.events import Event
from jaxtraffic.macroscopic.ramps import OffRamp, OnRamp
from jaxtraffic.macroscopic.scenario import Scenario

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
                    *each("on_ramp", partial(_on_ramp, road, layout["length_km"])),
                    *each("off_ramp", partial(_off_ramp, layout["length_km"])),
                ],
            )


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


def _amounts(road: FittedRoad, key: str, table: dict) -> Array:
    """A value for each population, from a table by name or from a total and a truck share."""
    given, share = _required(table, key), table.get("truck_share")
    if not isinstance(given, dict):
        share = None if share is None else _number(share, "truck_share", most=1)
        total = _number(given, key)
        is_flow = key == "total_veh_h"
        return total * (road.arrivals(share) if is_flow else road.present(share, total))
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


def _ramp_km(table: dict, length_km: float) -> float:
    km = _number(_required(table, "km"), "km")
    if not 0 < km < length_km:
        raise InputError(
            f"km = {km:g} is off the road. Put the ramp between its ends, km 0 and {length_km:g}."
        )
    return km


def _on_ramp(road: FittedRoad, length_km: float, table: dict) -> OnRamp:
    starts, periods = _periods(table, "total_veh_h", "truck_share", "metering_veh_h")
    rates = [
        _number(x["metering_veh_h"], "metering_veh_h") for x in periods if "metering_veh_h" in x
    ]
    return OnRamp(
        km=_ramp_km(table, length_km),
        demand=[_amounts(road, "total_veh_h", period) for period in periods],
        demand_minutes=starts,
        metering=rates or None,
        **{key: _number(table[key], key) for key in ("lanes", "priority") if key in table},
    )


def _off_ramp(length_km: float, table: dict) -> OffRamp:
    starts, periods = _periods(table, "split")
    splits = [_number(_required(period, "split"), "split") for period in periods]
    if max(splits) > 1:
        raise InputError(
            f"split = {max(splits):g} is above 1. Give the part of the flow that leaves, such as "
            "0.15 for 15%."
        )
    return OffRamp(km=_ramp_km(table, length_km), split=splits, split_minutes=starts)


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
