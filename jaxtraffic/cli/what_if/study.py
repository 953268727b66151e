"""Running a scenario file, with and without its events."""

from pathlib import Path
from typing import Any, NamedTuple

from jaxtraffic.calibration.saving import load
from jaxtraffic.cli.what_if.fitted_road import FittedRoad
from jaxtraffic.cli.what_if.ranges import ranges
from jaxtraffic.cli.what_if.scenario_file import read_scenario_file
from jaxtraffic.errors import InputError, SolveError
from jaxtraffic.macroscopic.road import Simulation, simulate
from jaxtraffic.macroscopic.scenario import Scenario, without_events


class Study(NamedTuple):
    """`figures` and `warnings` are for the summary, beside those that the runs give."""

    result: Simulation
    undisturbed: Simulation
    scenario: Scenario
    names: tuple[str, ...]
    figures: dict[str, Any]
    warnings: list[str]


def study_of_model(model: Path, path: Path, truck_share: float | None, draws: int) -> Study:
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
    warnings = [
        f"From the fit: {text}"
        for text in fit.warnings
        if getattr(text, "concerns_capacity", "capacity" in text)
    ]
    figures = road.relied_on() | {"trucks_assumed": road.trucks_are_assumed, "ranges": None}
    try:
        figures["ranges"] = ranges(fit, file, truck_share, draws) if draws else None
    except (InputError, SolveError) as error:
        warnings.append(f"There are no ranges. {error}")
    return Study(result, undisturbed, scenario, road.model.names, figures, warnings)
