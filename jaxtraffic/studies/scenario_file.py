"""Scenario files: a road, its demand and its events, in TOML. `scenario_keys.py` has the keys."""

import tomllib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import jax
import msgspec
import numpy as np
from msgspec.structs import asdict

from jaxtraffic.errors import InputError
from jaxtraffic.macroscopic.events import Event
from jaxtraffic.macroscopic.ramps import OffRamp, OnRamp
from jaxtraffic.macroscopic.road import Simulation, simulate
from jaxtraffic.macroscopic.scenario import Scenario, without_events
from jaxtraffic.studies import scenario_keys as keys
from jaxtraffic.studies.demand_file import DailyDemand, read_demand
from jaxtraffic.studies.fitted_road import CorridorRoad, FittedRoad, Road
from jaxtraffic.studies.notation import DAY_MINUTES, US_KEYS, Notation, minutes_until, time_of_day
from jaxtraffic.studies.scenario_keys import Record, checked, refuse_unknown

_SECTIONS = ["road", "event", "on_ramp", "off_ramp", "value_of_time"]
_OF_ITS_OWN_DAY = ["run", "demand", "initial"]


class ScenarioFile:
    """A file's tables. They become a scenario for its `road`, and again for each draw of that.

    Attributes:
        tables: Each table that was read, as it is written, by a title such as "[[event]] 2".
        road: The [road] table.
        minutes: The run's length.
        counts: The demand, if it comes from a file.
        names, value_of_time: The populations, and the `currency` and `per_hour` costs, if any.
    """

    def __init__(self, path: Path, road: Road) -> None:
        self.path, self.names = path, road.model.names
        self.tables: dict[str, dict[str, Any]] = {}
        self.counts: DailyDemand | None = None
        self.road: Any
        start: float | None
        with _naming(str(path)):
            self._document = _read_toml(path)
            if isinstance(road, CorridorRoad):
                if given := [name for name in _OF_ITS_OWN_DAY if name in self._document]:
                    raise InputError(
                        f"a corridor brings its own day, so remove [{given[0]}]. Change its "
                        "traffic with demand_factor and truck_factor under [traffic]."
                    )
                refuse_unknown(self._document, [*_SECTIONS, "traffic"])
                self.road, day = self._one("road", keys.CapacityTable), road.source.day
                self._run = keys.RunTable(frame_seconds=min(day.interval_s, 60))
                start, self.minutes = day.clock_s / 60, day.minutes
            else:
                refuse_unknown(self._document, _SECTIONS + _OF_ITS_OWN_DAY)
                self.road = self._one("road", keys.RoadTable)
                self._run, self.counts = self._one("run", keys.RunTable), self._read_counts()
                with _naming("[run]"):
                    start, self.minutes = _run_span(self._run, self.counts)
            self.value_of_time = self._value_of_time()
        tables = [x for given in self._document.values() for x in _listed(given)]
        us = any(isinstance(table, dict) and US_KEYS.keys() & table.keys() for table in tables)
        self.notation = Notation(us, start)

    def cases(self, road: Road) -> tuple[Scenario, Scenario]:
        """The scenario, and its comparison: no events, or a corridor's day as it was."""
        if not isinstance(road, CorridorRoad):
            scenario = self.scenario(road)
            return scenario, without_events(scenario)
        with _naming(str(self.path)):
            traffic = asdict(self._one("traffic", keys.TrafficTable))
            return road.cases(self.road, **traffic, **self._events_and_ramps(road))

    def scenario(self, road: FittedRoad, minutes: float | None = None) -> Scenario:
        """The file's scenario, for its own `minutes` unless others are given."""
        minutes, full = minutes or self.minutes, self._run.start_full
        with _naming(str(self.path)):
            with _naming("[road]"):
                capacity_factor, capacity_drop = road.capacity(self.road)
            initial = self._each("initial", keys.InitialTable, partial(self._density, road))
            return Scenario(
                length_km=self.road.length_km,
                lanes=self.road.lanes,
                ring=self.road.ring,
                capacity_factor=capacity_factor,
                capacity_drop=capacity_drop,
                minutes=minutes,
                start_full=not initial if full is None else full,
                initial_density=initial or None,
                **self._demand(road, minutes),
                **self._events_and_ramps(road),
            )

    def run(self, road: Road, scenario: Scenario) -> Simulation:
        """On the file's grid, as NumPy arrays."""
        grid = {x: getattr(self._run, x) for x in ("cell_metres", "frame_seconds")}
        return jax.device_get(simulate(road.model, scenario, **grid))

    def _one(self, section: str, kind: type[Record]) -> Record:
        return self._built(f"[{section}]", self._document.get(section, {}), kind, lambda x: x)

    def _each(self, section: str, kind: type[Record], build: Callable[[Record], Any]) -> list:
        tables = enumerate(_listed(self._document.get(section, [])), 1)
        return [self._built(f"[[{section}]] {number}", x, kind, build) for number, x in tables]

    def _built(self, title: str, table: Any, kind: type[Record], build: Callable) -> Any:
        self.tables[title] = table
        with _naming(title):
            return build(checked(table, kind))

    def _value_of_time(self) -> dict[str, Any] | None:
        if "value_of_time" not in self._document:
            return None
        costs = [(name, keys.HourlyCost) for name in self.names]
        kind = msgspec.defstruct("Costs", costs, bases=(keys.ValueOfTimeTable,))
        hourly = asdict(self._one("value_of_time", kind))
        return {"currency": hourly.pop("currency"), "per_hour": hourly}

    def _read_counts(self) -> DailyDemand | None:
        tables = _listed(self._document.get("demand", []))
        if not any(isinstance(table, dict) and "file" in table for table in tables):
            return None
        if len(tables) > 1:
            raise InputError("a file gives the whole demand. Remove the other [[demand]] tables.")
        read = partial(read_demand, self.path.parent, self.road.lanes)
        return self._built("[demand]", tables[0], keys.CountsTable, read)

    def _demand(self, road: FittedRoad, minutes: float) -> dict[str, Any]:
        if self.counts is None:
            periods = self._each("demand", keys.DemandTable, partial(self._period, road))
            starts, demand = zip(*periods, strict=True) if periods else ([0], None)
            return {"demand": demand, "demand_minutes": starts}
        with _naming("[demand]"):
            begins, totals, shares = self.counts.periods(self.notation.start or 0, minutes)
            arrivals = road.arrivals(shares if len(self.names) > 1 else None)
            return {"demand": totals[:, None] * arrivals, "demand_minutes": begins}

    def _period(self, road: Road, table: keys.DemandTable) -> tuple[float, np.ndarray]:
        flows = self._divided(road.arrivals, table.total_veh_h, table.truck_share)
        return self._minute(table.from_minute), flows

    def _density(self, road: FittedRoad, table: keys.InitialTable) -> np.ndarray:
        return self._divided(road.present, table.density_veh_km, table.truck_share)

    def _divided(self, shares_for: Callable, total: keys.Amount, share: float | None) -> np.ndarray:
        """Each population's part of a flow or a density."""
        if not isinstance(total, dict):
            return total * shares_for(share)
        if share is not None:
            raise InputError("it already gives each population. Remove truck_share.")
        refuse_unknown(total, list(self.names))
        return np.array([total.get(name, 0.0) for name in self.names])

    def _events_and_ramps(self, road: Road) -> dict[str, Any]:
        on_ramps = self._each("on_ramp", keys.OnRampTable, partial(self._on_ramp, road))
        return {
            "events": self._each("event", keys.EventTable, self._event),
            "ramps": on_ramps + self._each("off_ramp", keys.OffRampTable, self._off_ramp),
        }

    def _event(self, table: keys.EventTable) -> Event:
        """An end on the clock is the next time that the clock shows it."""
        begin, end = self._minute(table.minutes[0], "minutes"), table.minutes[1]
        if isinstance(last := end, str):
            start = self._clock_start("minutes")
            end = begin + minutes_until(last, "minutes", start + begin, is_end=True)
            # It may outlast the run, but not by going round to the run's start, or most of the way.
            long_night = start + end > DAY_MINUTES and end - begin > DAY_MINUTES / 2
            if end > self.minutes and (end > DAY_MINUTES or long_night):
                raise InputError(
                    f"minutes must increase within the run, which is {self._hours()}, but go from "
                    f"{self.notation.time(begin)} to {last}. Put the earlier time first, or end "
                    "with inf. For a night, start the run before it, such as at noon."
                )
        values: dict[str, Any] = asdict(table) | {"minutes": (begin, end)}
        return Event(speed_limit=values.pop("speed_limit_km_h"), **values)

    def _on_ramp(self, road: Road, table: keys.OnRampTable) -> OnRamp:
        starts, totals, shares = self._periods(table, "total_veh_h", "truck_share")
        return OnRamp(
            km=table.km,
            demand=[self._divided(road.arrivals, *x) for x in zip(totals, shares, strict=True)],
            demand_minutes=starts,
            metering=table.metering_veh_h,
            lanes=table.lanes,
            priority=table.priority,
        )

    def _off_ramp(self, table: keys.OffRampTable) -> OffRamp:
        starts, splits = self._periods(table, "split")
        return OffRamp(km=table.km, split=splits, split_minutes=starts)

    def _periods(self, ramp: keys.OnRampTable | keys.OffRampTable, *names: str) -> Iterator[list]:
        """A ramp's starting minutes, and then for each of the keys `names`, a value for each."""
        yield (starts := [self._minute(x) for x in _listed(ramp.from_minute) or [0]])
        for name in names:
            given = getattr(ramp, name)
            if isinstance(given, list) and len(given) != len(starts):
                raise InputError(
                    f"{name} lists {len(given)} periods, so from_minute must list as many times, "
                    "such as from_minute = [0, 30]."
                )
            yield given if isinstance(given, list) else [given] * len(starts)

    def _minute(self, time: keys.Time, key: str = "from_minute") -> float:
        """When something starts: a number of minutes into the run, or a time on the clock."""
        if not isinstance(time, str):
            return time
        minute = minutes_until(time, key, self._clock_start(key))
        if minute >= self.minutes:
            raise InputError(
                f"{key} has {time}, which is outside the run. Give a time {self._hours()}."
            )
        return minute

    def _hours(self) -> str:
        return f"from {self.notation.time(0)} to {self.notation.time(self.minutes)}"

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


def _read_toml(path: Path) -> dict[str, Any]:
    """The file's tables, with TOML's own dates and times as text."""
    try:
        return msgspec.to_builtins(tomllib.loads(path.read_text(encoding="utf-8-sig")))
    except UnicodeDecodeError:
        cause = "it is not UTF-8. Save it in that encoding"
    except tomllib.TOMLDecodeError as error:
        cause = str(error)
    except ValueError:
        cause = "a number has thousands of digits. Shorten it"
    except RecursionError:
        cause = "its brackets are nested too deeply. Write a [table] for each part"
    raise InputError(f"this is not a TOML scenario: {cause}.")


def _listed(given: Any) -> list:
    return given if isinstance(given, list) else [given]


def _run_span(run: keys.RunTable, counts: DailyDemand | None) -> tuple[float | None, float]:
    """The time of day at which the run starts, and its minutes. By default, those of `counts`."""
    start = counts.hours[0] if counts else None
    if run.start is not None:
        start = time_of_day(run.start, "start")
    if run.end is not None:
        if start is None or run.minutes:
            raise InputError("end needs a start, and takes the place of minutes.")
        return start, minutes_until(run.end, "end", start, is_end=True)
    if run.minutes:
        return start, run.minutes
    if counts is None or start is None:
        raise InputError("minutes is missing. Add it, or a start and an end.")
    first, last = counts.hours
    return start, DAY_MINUTES if first == last else (last - start) % DAY_MINUTES or DAY_MINUTES
