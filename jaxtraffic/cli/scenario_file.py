"""Scenario files: a road, its demand and its events, in TOML."""

import difflib
import math
import tomllib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxtraffic.cli.truck_shares import TruckShares
from jaxtraffic.errors import InputError
from jaxtraffic.macroscopic.scenario import Event, Scenario

_KEYS = {
    "road": ("length_km", "lanes", "ring"),
    "run": ("minutes", "cell_metres", "frame_seconds"),
    "demand": ("from_minute", "total_veh_h", "truck_share"),
    "initial": ("density_veh_km", "truck_share"),
    "event": ("km", "minutes", "lanes", "alpha", "alpha_factor"),
}


class ScenarioFile(NamedTuple):
    """A scenario, and the keyword arguments that its file asks of `simulate`."""

    scenario: Scenario
    options: dict[str, Any]


def read_scenario(path: Path, names: Sequence[str], shares: TruckShares) -> ScenarioFile:
    """Read a file for a model with populations `names`, among which `shares` divides totals."""
    with _naming(str(path)):
        try:
            document = tomllib.loads(path.read_text(encoding="utf-8-sig"))
        except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
            raise InputError(f"this is not a TOML scenario: {error}.") from None
        _check_keys(document, tuple(_KEYS))

        def each(section: str, read: Callable[[dict], Any]) -> list:
            return _read_sections(document, section, read)

        road = _read_section(document, "road", _road)
        run = _read_section(document, "run", _run)
        demand = each("demand", lambda table: _amounts(table, "total_veh_h", names, shares))
        initial = each("initial", lambda table: _amounts(table, "density_veh_km", names, shares))
        starts = each("demand", lambda table: _number(table.get("from_minute", 0), "from_minute"))
        scenario = Scenario(
            **road,
            minutes=run.pop("minutes"),
            demand=np.array(demand) if demand else None,
            demand_minutes=starts or [0],
            initial_density=np.array(initial) if initial else None,
            events=each("event", _event),
        )
    return ScenarioFile(scenario, run)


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


def _road(table: dict) -> dict[str, Any]:
    ring = table.get("ring", False)
    if not isinstance(ring, bool):
        raise InputError(f"ring must be true or false, but got {ring!r:.60}.")
    return {"ring": ring} | {k: _number(_required(table, k), k) for k in ("length_km", "lanes")}


def _run(table: dict) -> dict[str, float]:
    _required(table, "minutes")
    return {key: _number(value, key) for key, value in table.items()}


def _amounts(table: dict, key: str, names: Sequence[str], shares: TruckShares) -> np.ndarray:
    """A value for each population, from a table by name or from a total and a truck share."""
    given, share = _required(table, key), table.get("truck_share")
    if not isinstance(given, dict):
        share = None if share is None else _number(share, "truck_share", most=1)
        total = _number(given, key)
        is_flow = key == "total_veh_h"
        parts = shares.of_arrivals(share) if is_flow else shares.of_density(share, total)
        return total * np.asarray(parts)
    if share is not None:
        raise InputError(f"{key} already gives each population. Remove truck_share.")
    _check_keys(given, names)
    return np.array([_number(given.get(name, 0), f"{key}.{name}") for name in names])


def _event(table: dict) -> Event:
    values: dict[str, Any] = {}
    for key, value in table.items():
        if key not in ("km", "minutes"):
            values[key] = _number(value, key)
        elif isinstance(value, list) and len(value) == 2:
            values[key] = [_number(end, key) for end in value]
        else:
            raise InputError(f"{key} must be a pair, from and to, such as [10, 30].")
    return Event(**values)
