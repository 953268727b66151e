"""Running a scenario file, with and without its events."""

from pathlib import Path
from typing import Any, NamedTuple

from jaxtraffic.calibration.breakdowns import IN_ANOTHER_QUEUE
from jaxtraffic.calibration.saving import load
from jaxtraffic.corridor.result import load_corridor
from jaxtraffic.corridor.saving import is_corridor_file
from jaxtraffic.errors import InputError, SolveError
from jaxtraffic.macroscopic.road import Simulation, simulate
from jaxtraffic.macroscopic.scenario import Scenario, without_events
from jaxtraffic.studies.fitted_road import CorridorRoad, FittedRoad
from jaxtraffic.studies.ranges import ranges
from jaxtraffic.studies.scenario_file import read_scenario_file


class Study(NamedTuple):
    """`figures` and `warnings` are for the summary, beside those that the runs give."""

    result: Simulation
    undisturbed: Simulation
    scenario: Scenario
    names: tuple[str, ...]
    figures: dict[str, Any]
    warnings: list[str]
    origin_km: float = 0.0


def study_of(model: Path, path: Path, truck_share: float | None, draws: int) -> Study:
    if is_corridor_file(model):
        return _of_corridor(model, path, truck_share)
    return _of_model(model, path, truck_share, draws)


def _of_corridor(saved: Path, path: Path, truck_share: float | None) -> Study:
    """Here the run to compare with is the day as it was replayed."""
    corridor = load_corridor(saved)
    record, model = corridor._record, corridor.model
    changes = read_scenario_file(path).changes(CorridorRoad(corridor, truck_share))
    scenario = corridor.scenario(**changes, truck_share=truck_share)
    frame_seconds = min(record.day.interval_s, 60)
    result, undisturbed = (
        simulate(model, case, frame_seconds=frame_seconds)
        for case in (scenario, corridor.scenario())
    )
    figures = {"day": record.day.label, "trucks_assumed": record.trucks_assumed, "ranges": None}
    warnings = [
        "There are no ranges, as a corridor is saved without its uncertainty. Try a "
        "capacity_factor of 0.97 and of 1.03 to see how much depends on it."
    ]
    return Study(
        result, undisturbed, scenario, model.names, figures, warnings, record.geometry.km[0]
    )


def _of_model(model: Path, path: Path, truck_share: float | None, draws: int) -> Study:
    fit = load(model)
    file, road = read_scenario_file(path), FittedRoad(fit, truck_share)
    scenario = file.scenario(road)
    if truck_share is not None and not road.divided_a_total:
        raise InputError("The scenario gives each population by name. Remove --truck-share.")
    result, undisturbed = (
        simulate(road.model, case, **file.options())
        for case in (scenario, without_events(scenario))
    )
    # Queues hang on the capacity, so any doubt about it belongs here too.
    warnings = [f"From the fit: {text}" for text in fit.warnings if text.concerns_capacity]
    relied_on = road.relied_on()
    if relied_on["fitted_flows"] and IN_ANOTHER_QUEUE in fit.estimates["discharge_flow"].flags:
        warnings.append(
            "The fitted station seems to stand in another bottleneck's queue, so its capacity drop "
            "is not its own. Give capacity_drop a fraction; 0.07 is usual."
        )
    figures = relied_on | {"trucks_assumed": road.trucks_are_assumed, "ranges": None}
    try:
        figures["ranges"] = ranges(fit, file, truck_share, draws) if draws else None
    except (InputError, SolveError) as error:
        warnings.append(f"There are no ranges. {error}")
    return Study(result, undisturbed, scenario, road.model.names, figures, warnings)
