"""Scenario files: a road, its demand and its events, in TOML. `scenario_keys.py` has the keys."""

import difflib
import math
import tomllib
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from jaxtraffic.errors import InputError
from jaxtraffic.macroscopic.events import Event
from jaxtraffic.macroscopic.ramps import OffRamp, OnRamp
from jaxtraffic.macroscopic.scenario import Scenario
from jaxtraffic.studies.demand_file import READ_OPTIONS, DailyDemand, read_demand
from jaxtraffic.studies.fitted_road import CorridorRoad, FittedRoad
from jaxtraffic.studies.notation import (
    DAY_MINUTES,
    US_KEYS,
    Notation,
    in_metric,
    is_clock_time,
    minutes_until,
    time_of_day,
)
from jaxtraffic.studies.scenario_keys import CORRIDOR_KEYS, DEMAND_FILE_KEYS, KEYS

_EFFECTS = ("lanes", "capacity_factor", "alpha", "alpha_factor", "speed_limit_km_h")

Road = FittedRoad | CorridorRoad


class ScenarioFile:
    """A file's tables. They become a scenario once there is a road to divide their totals.

    Args:
        corridor: For a file of changes to a corridor's day, which has its own road and clock.
    """

    def __init__(self, path: Path, corridor: CorridorRoad | None = None) -> None:
        self.path = path
        try:
            self._document = tomllib.loads(path.read_text(encoding="utf-8-sig"))
        except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
            raise InputError(f"{path}: this is not a TOML scenario: {error}.") from None
        with _naming(str(path)):
            self._check_sections(for_corridor=corridor is not None)
            start: float | None
            if corridor:
                start, self._minutes, self._ends = corridor.start, corridor.minutes, corridor.ends
            else:
                self._ends = 0.0, self._one("road", partial(_required_number, key="length_km"))
                start, self._minutes = self._one("run", partial(_run_span, self.demand_file))
        tables = [x for given in self._document.values() for x in _listed(given)]
        us = any(isinstance(table, dict) and US_KEYS.keys() & table.keys() for table in tables)
        self.notation = Notation(us, start)

    def options(self) -> dict[str, float]:
        """The `cell_metres` and `frame_seconds` that the file asks of `simulate`."""
        defaults = {"cell_metres": 50.0, "frame_seconds": 15.0}
        with _naming(str(self.path)):
            return self._one(
                "run", lambda run: {x: _number(run.get(x, y), x) for x, y in defaults.items()}
            )

    def scenario(self, road: FittedRoad) -> Scenario:
        with _naming(str(self.path)):
            initial = self._each("initial", partial(_amounts, road, "density_veh_km"))
            return Scenario(
                **self._one("road", partial(_road, road)),
                **self._demand(road),
                **self._events_and_ramps(road),
                minutes=self._minutes,
                start_full=self._one("run", partial(_switch, key="start_full")),
                initial_density=initial or None,
            )

    def changes(self, road: CorridorRoad) -> dict[str, Any]:
        """The keyword arguments of `Corridor.scenario`."""
        changes: dict[str, Any] = {}
        with _naming(str(self.path)):
            for section, keys in CORRIDOR_KEYS.items():
                with _naming(f"[{section}]"):
                    table = _checked(self._document.get(section, {}), keys)
                    changes |= {key: _number(value, key) for key, value in table.items()}
            return changes | self._events_and_ramps(road)

    def values_of_time(self, names: Sequence[str]) -> dict[str, Any] | None:
        """The `currency`, and what an hour costs for one vehicle of each of the populations."""
        if "value_of_time" not in self._document:
            return None
        with _naming(f"{self.path}: [value_of_time]"):
            table = _checked(self._document["value_of_time"], (*names, "currency"))
            hourly = {name: _required_number(table, name, most=1e12) for name in names}
        return {"currency": str(table.get("currency", "")), "per_hour": hourly}

    @cached_property
    def demand_file(self) -> DailyDemand | None:
        if (table := self._demand_file_table) is None:
            return None
        lanes = self._one("road", partial(_required_number, key="lanes", most=1000))
        with _naming("[demand]"):
            _checked(table, [*DEMAND_FILE_KEYS, *READ_OPTIONS])
            options = {key: table[key] for key in READ_OPTIONS if key in table}
            path = self.path.parent / str(table["file"])
            return read_demand(path, lanes, table.get("date"), options)

    @property
    def _demand_file_table(self) -> dict | None:
        tables = _listed(self._document.get("demand", []))
        if not any(isinstance(table, dict) and "file" in table for table in tables):
            return None
        if len(tables) > 1:
            raise InputError("a file gives the whole demand. Remove the other [[demand]] tables.")
        return tables[0]

    def _check_sections(self, for_corridor: bool) -> None:
        if not for_corridor:
            if "traffic" in self._document:
                raise InputError("[traffic] changes a corridor's day. For a model, use [[demand]].")
            _checked(self._document, tuple(KEYS))
        elif own := [name for name in ("run", "demand", "initial") if name in self._document]:
            raise InputError(
                f"a corridor brings its own day, so remove [{own[0]}]. Change its traffic with "
                "demand_factor and truck_factor under [traffic]."
            )
        else:
            _checked(
                self._document, [*CORRIDOR_KEYS, "event", "on_ramp", "off_ramp", "value_of_time"]
            )

    def _one(self, section: str, read: Callable[[dict], Any]) -> Any:
        if not isinstance(self._document.get(section), dict):
            raise InputError(f"add one [{section}] table, with {next(iter(KEYS[section]))}.")
        with _naming(f"[{section}]"):
            return read(_checked(self._document[section], KEYS[section]))

    def _each(self, section: str, read: Callable[[dict], Any]) -> list:
        results = []
        for number, table in enumerate(_listed(self._document.get(section, [])), 1):
            if not isinstance(table, dict):
                raise InputError(f"{section} must be tables, each under a line [[{section}]].")
            with _naming(f"[[{section}]] {number}"):
                results.append(read(_checked(table, KEYS[section])))
        return results

    def _demand(self, road: FittedRoad) -> dict[str, Any]:
        if self.demand_file is None or (table := self._demand_file_table) is None:
            starts = self._each("demand", lambda x: self._minute(x.get("from_minute", 0)))
            demand = self._each("demand", partial(_amounts, road, "total_veh_h"))
            return {"demand": demand or None, "demand_minutes": starts or [0]}
        with _naming("[demand]"):
            begins, totals, shares = self.demand_file.periods(
                self.notation.start or 0, self._minutes
            )
            totals = totals * _number(table.get("factor", 1), "factor")
            given = _truck_share(table)
            uses_counted = given is None and len(road.model.names) > 1
            arrivals = road.arrivals(shares if uses_counted else given)
            return {"demand": totals[:, None] * arrivals, "demand_minutes": begins}

    def _events_and_ramps(self, road: Road) -> dict[str, Any]:
        on_ramps = self._each("on_ramp", partial(self._on_ramp, road))
        return {
            "events": self._each("event", self._event),
            "ramps": on_ramps + self._each("off_ramp", self._off_ramp),
        }

    def _event(self, table: dict) -> Event:
        values = {key: table[key] for key in ("name", "kind") if key in table}
        for key in filter(table.__contains__, _EFFECTS):
            values[key.removesuffix("_km_h")] = _number(table[key], key)
        if "km" in table:
            values["km"] = [_number(end, "km", least=-math.inf) for end in _pair(table, "km")]
        if "minutes" in table:
            first, last = _pair(table, "minutes")
            begin = self._minute(first, "minutes")
            if is_clock_time(last):
                since = self._clock_start("minutes") + begin
                last = begin + minutes_until(last, "minutes", since, is_end=True)
            values["minutes"] = [begin, _number(last, "minutes")]
        return Event(**values)

    def _on_ramp(self, road: Road, table: dict) -> OnRamp:
        starts, periods = self._periods(table, "total_veh_h", "truck_share", "metering_veh_h")
        metered = "metering_veh_h" in table
        return OnRamp(
            km=self._ramp_km(table),
            demand=[_amounts(road, "total_veh_h", period) for period in periods],
            demand_minutes=starts,
            metering=[_required_number(x, "metering_veh_h") for x in periods] if metered else None,
            **{key: _number(table[key], key) for key in ("lanes", "priority") if key in table},
        )

    def _off_ramp(self, table: dict) -> OffRamp:
        starts, periods = self._periods(table, "split")
        splits = [_required_number(period, "split") for period in periods]
        if max(splits) > 1:
            raise InputError(
                f"split = {max(splits):g} is above 1. Give the part of the flow that leaves, such "
                "as 0.15 for 15%."
            )
        return OffRamp(km=self._ramp_km(table), split=splits, split_minutes=starts)

    def _ramp_km(self, table: dict) -> float:
        km, place = _required_number(table, "km", least=-math.inf), self.notation.place
        if not self._ends[0] < km < self._ends[1]:
            raise InputError(
                f"{place(km)} is off the road. Put the ramp between its ends, "
                f"{place(self._ends[0])} and {place(self._ends[1])}."
            )
        return km

    def _periods(self, table: dict, *keys: str) -> tuple[list[float], list[dict]]:
        """A ramp's starting times, and for each a table of `keys`: one value each, or a list."""
        starts = [self._minute(x) for x in _listed(table.get("from_minute", 0))]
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

    def _minute(self, value: Any, key: str = "from_minute") -> float:
        """When something starts: a number of minutes into the run, or a time on the clock."""
        if not is_clock_time(value):
            return _number(value, key)
        minute = minutes_until(value, key, self._clock_start(key))
        if minute >= self._minutes:
            raise InputError(
                f"{key} has {value}, which is outside the run. Give a time from "
                f"{self.notation.time(0)} to {self.notation.time(self._minutes)}."
            )
        return minute

    def _clock_start(self, key: str) -> float:
        if self.notation.start is None:
            raise InputError(
                f'{key} must be a number. For times on the clock, add start = "06:00" or the like '
                "under [run]."
            )
        return self.notation.start


@contextmanager
def _naming(place: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def _listed(given: Any) -> list:
    return given if isinstance(given, list) else [given]


def _checked(table: Any, keys: Collection[str]) -> dict:
    """The table in metric units, if it has none but `keys` and their US forms."""
    if not isinstance(table, dict):
        raise InputError("it must be one table.")
    allowed = [*keys, *(us for us, (metric, _) in US_KEYS.items() if metric in keys)]
    for key in table:
        if key not in allowed:
            close = difflib.get_close_matches(key, allowed, n=1)
            advice = f"Did you mean {close[0]}?" if close else f"Use {', '.join(allowed)}."
            raise InputError(f"{key!r} is not known here. {advice}")
    return in_metric(table)


def _required(table: dict, key: str) -> Any:
    if key not in table:
        raise InputError(f"{key} is missing. Add it.")
    return table[key]


def _number(value: Any, key: str, least: float = 0, most: float = math.inf) -> float:
    if type(value) not in (int, float) or not least <= value <= most:
        span = f", from 0 to {most:g}" if most < math.inf else ", 0 or more" * (least == 0)
        raise InputError(f"{key} must be a number{span}, but got {value!r:.60}.")
    return float(max(min(value, 1e300), -1e300)) if isinstance(value, int) else value


def _required_number(table: dict, key: str, **limits: float) -> float:
    return _number(_required(table, key), key, **limits)


def _switch(table: dict, key: str) -> bool:
    if not isinstance(value := table.get(key, False), bool):
        raise InputError(f"{key} must be true or false, but got {value!r:.60}.")
    return value


def _pair(table: dict, key: str) -> list:
    if not isinstance(table[key], list) or len(table[key]) != 2:
        raise InputError(f"{key} must be a pair, from and to, such as [10, 30].")
    return table[key]


def _truck_share(table: dict) -> float | None:
    return _required_number(table, "truck_share", most=1) if "truck_share" in table else None


def _run_span(counts: DailyDemand | None, run: dict) -> tuple[float | None, float]:
    """The time of day at which the run starts, and its minutes. By default, those of `counts`."""
    start = time_of_day(run["start"], "start") if "start" in run else None
    if counts and start is None:
        start = float(counts.minutes[0])
    if "end" in run:
        if start is None or "minutes" in run:
            raise InputError("end needs a start, and takes the place of minutes.")
        return start, minutes_until(run["end"], "end", start, is_end=True)
    if counts and start is not None and "minutes" not in run:
        whole_day = counts.minutes[-1] + counts.interval - counts.minutes[0] >= DAY_MINUTES
        left = (counts.minutes[-1] + counts.interval - start) % DAY_MINUTES
        return start, DAY_MINUTES if whole_day else float(left)
    return start, _required_number(run, "minutes", most=1e7 if counts else math.inf)


def _road(road: FittedRoad, table: dict) -> dict[str, Any]:
    layout: dict[str, Any] = {key: _required_number(table, key) for key in ("length_km", "lanes")}
    layout["ring"] = _switch(table, "ring")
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


def _amounts(road: Road, key: str, table: dict) -> np.ndarray:
    """A value for each population, from a table by name or from a total and a truck share."""
    given, share = _required(table, key), _truck_share(table)
    if not isinstance(given, dict):
        total = _number(given, key)
        if key == "density_veh_km" and isinstance(road, FittedRoad):
            return total * road.present(share, total)
        return total * road.arrivals(share)
    if share is not None:
        raise InputError(f"{key} already gives each population. Remove truck_share.")
    _checked(given, road.model.names)
    return np.array([_number(given.get(name, 0), f"{key}.{name}") for name in road.model.names])
