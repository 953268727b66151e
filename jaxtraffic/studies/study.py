"""A study: a scenario file's run, with and without its events, and the figures that follow."""

from __future__ import annotations

import os
from dataclasses import dataclass
from numbers import Integral, Real
from pathlib import Path
from typing import Any

from jaxtraffic.calibration.result import Fit
from jaxtraffic.calibration.saving import load
from jaxtraffic.corridor.corridor import Corridor, load_corridor
from jaxtraffic.corridor.saving import is_corridor_file
from jaxtraffic.errors import InputError, SolveError
from jaxtraffic.macroscopic.road import Simulation
from jaxtraffic.macroscopic.scenario import Scenario
from jaxtraffic.studies import variants
from jaxtraffic.studies.fitted_road import CorridorRoad, FittedRoad, Road
from jaxtraffic.studies.notation import Notation
from jaxtraffic.studies.scenario_file import ScenarioFile
from jaxtraffic.studies.summary import figures_of, run_warnings

FEWEST_DRAWS, MOST_DRAWS = 20, 500  # With fewer, no draw lies outside a 90% range.


@dataclass(frozen=True, repr=False)
class Study:
    """The result of `run_study`. `html_report(study)` is its report.

    Attributes:
        summary: The figures, ranges and warnings, as `jaxtraffic simulate` saves them.
        scenario: The file's scenario, for `simulate`.
        simulation: Its run.
        undisturbed: The run without its events, or a corridor's day as it was replayed.
        source: The fit or the corridor that it was run on.
        name: The scenario file's, without its ending.
        notation: How that file writes places and times: `us` units or not, and the clock's `start`.
        tables: That file's, as they are written, by titles such as "[[event]] 2".

    The summary is metric, and has these keys:

    - `longest_queue_km`, `longest_queue_minute`: the most road that is queued at one time. If
      `queue_reached_entrance`, the queue is at least that long.
    - `cleared_minute`: from then on, less than one vehicle is queued or waiting. It is 0 if no
      queue forms, and None if one remains. `minutes_to_clear` counts from the last event's end.
    - `populations`: for each, the `vehicles` that took part, the `most_queued` or waiting at once,
      the `longest_travel_minutes` of a finished trip, and its own delays.
    - `delay_veh_h`: the time on the road, at the entrance and on ramps, less the time that the same
      distance takes on an empty road. `delay_from_events_veh_h` is less that of `undisturbed`.
    - `cost`, `cost_from_events`: the two total delays, at the scenario's `value_of_time`.
    - `on_ramps`: each one's `km`, and the `most_waiting` there.
    - `ranges`: the draws' 5th and 95th percentiles of the delays, costs, queue and clearing time.
    - `station`: the one of a joint fit that was asked for, if any.
    - `demand_from`: the file of counts and which of its days, in words, if there is one.
    - `stated_capacity_veh_h_lane`: the scenario's own, if it has one.
    - `fitted_flows`: the breakdown and discharge flows, if `capacity_drop = "fit"`.
    - `trucks_assumed`: whether the fit had no counts of trucks. If the run relied on its share,
      `fitted_truck_share` has it `of_vehicles_on_road` and `of_flow_at_capacity`.

    Example:
        >>> from importlib.resources import files
        >>> study = jt.run_study(fit, files("jaxtraffic") / "samples/closure.toml", draws=0)
        >>> bool(study.simulation.delay.sum() > study.undisturbed.delay.sum())
        True
    """

    summary: dict[str, Any]
    scenario: Scenario
    simulation: Simulation
    undisturbed: Simulation
    source: Fit | Corridor
    name: str
    notation: Notation
    tables: dict[str, dict[str, Any]]

    def __repr__(self) -> str:
        delay, queue = self.summary["delay_veh_h"], self.summary["longest_queue_km"]
        return f"<Study: {self.name}, {delay:,.0f} veh h, {queue:.1f} km queued>"


def run_study(
    model: Fit | Corridor | str | os.PathLike[str],
    scenario: str | os.PathLike[str],
    *,
    station: str | None = None,
    truck_share: float | None = None,
    draws: int = 40,
    start_times: bool | str = False,
    progress: variants.Progress = lambda done, count: None,
) -> Study:
    """Run a scenario file on a fitted road or corridor, as `jaxtraffic simulate` does.

    Args:
        model: A fit, a corridor, or the file in which one was saved.
        scenario: The path of a TOML file.
        station: One of a joint fit's. By default the road is the typical station's, and the ranges
            include the spread between stations.
        truck_share: The trucks' share of the flow, in place of the scenario's or the fit's.
        draws: Of the fit's uncertainty, for the 90% ranges: 20 to 500, or 0 for none.
        start_times: Whether to try the closure at each start hour too. A name chooses the events
            to move; by default they are those that close a lane for a while.
        progress: Called with the number of draws that are done, and the number in all.

    Example:
        >>> from importlib.resources import files
        >>> study = jt.run_study(fit, files("jaxtraffic") / "samples/closure.toml", draws=0)
        >>> study.summary["longest_queue_km"] > 0
        True
    """
    if truck_share is not None and not (isinstance(truck_share, Real) and 0 <= truck_share <= 1):
        raise InputError(f"--truck-share must lie between 0 and 1, but got {truck_share}.")
    if not isinstance(draws, Integral) or (draws and not FEWEST_DRAWS <= draws <= MOST_DRAWS):
        raise InputError(f"--draws must be 0, or from {FEWEST_DRAWS} to {MOST_DRAWS}.")
    road = _road(model, station, truck_share)
    file = ScenarioFile(Path(scenario), road)
    changed, usual = file.cases(road)
    notes = road.relied_on(file.road) | {
        "station": station,
        "trucks_assumed": road.source.trucks_assumed,
        "stated_capacity_veh_h_lane": file.road.capacity_veh_h_lane,
        "demand_from": file.counts and file.counts.source,
    }
    runs = file.run(road, changed), file.run(road, usual)
    by_start = variants.by_start_time(road, file, changed, start_times) if start_times else None
    summary = figures_of(*runs, changed, file) | notes | {"ranges": None, "start_times": by_start}
    summary["warnings"] = [*run_warnings(*runs, changed, file.notation), *notes["warnings"]]
    if file.counts:
        summary["warnings"] += file.counts.warnings(file.notation.start or 0, file.minutes)
    try:
        if draws:
            summary["ranges"] = variants.ranges(road, file, summary, draws, progress)
    except (InputError, SolveError) as error:
        summary["warnings"].append(f"There are no ranges. {error}")
    return Study(summary, changed, *runs, road.source, file.path.stem, file.notation, file.tables)


def _road(model: Any, station: str | None, truck_share: float | None) -> Road:
    if isinstance(model, str | os.PathLike):
        model = load_corridor(model) if is_corridor_file(Path(model)) else load(model)
    if not isinstance(model, Corridor):
        return FittedRoad(model if station is None else model.at(station=station), truck_share)
    if station is not None:
        raise InputError("A corridor runs with all of its stations. Remove --station.")
    return CorridorRoad(model, truck_share)
