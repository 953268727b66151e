"""A scenario run many times for a few totals: for each draw of a road, and for each start time.

These runs keep no frames, and take coarser cells than the study's own run.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any

import equinox as eqx
import jax
import numpy as np
from loky import cpu_count

from jaxtraffic.errors import InputError, SolveError
from jaxtraffic.kinetic.diagram import SpeedModel
from jaxtraffic.macroscopic.events import BLOCKED_LANE, WORK_ZONE, Event
from jaxtraffic.macroscopic.road import Outcome, grid_size, outcomes, scheme_for
from jaxtraffic.macroscopic.scenario import Scenario, without_events
from jaxtraffic.macroscopic.solver.conditions import check_ramps_fit
from jaxtraffic.studies.fitted_road import FittedRoad, Road
from jaxtraffic.studies.scenario_file import ScenarioFile

Progress = Callable[[int, int], None]
"""Called with the number of draws that are done, and the number in all."""

_COARSENING = 3  # Of cells and frames, which cuts the work ninefold. docs/performance.md has more.
_FEWEST_CELLS = 60  # A queue's length is then good to about 2% of the road's.
_LEAST_SOLVED = 0.9  # With more draws lost, the tails of a 90% range could be among them.
_MINUTES_TO_CLEAR = 360  # Longer than any peak.
_MOST_THREADS = 8  # Python builds each draw's scenario, so more would only wait for it.


def ranges(road: Road, file: ScenarioFile, count: int, progress: Progress) -> dict[str, Any]:
    """90% ranges over `count` draws of a road. None stands for a queue that outlasts the run."""
    grid = _coarser_grid(file.cases(road)[0], file.options)

    def outcome_of(drawn: Road) -> Outcome | None:
        try:
            changed, usual = file.cases(drawn)
        except InputError:  # Such as a model with no capacity to rescale.
            return None
        scheme = scheme_for(drawn.model, changed, grid[0])
        alike = len({jax.tree.structure(changed), jax.tree.structure(usual)}) == 1
        batches = [[changed, usual]] if alike else [[changed], [usual]]
        runs = [outcomes(scheme, batch, *grid) for batch in batches]
        return jax.tree.map(lambda *each: np.concatenate(each), *runs)

    draws: Iterator[Road] = road.draws(count)
    results = [outcome_of(next(draws))]  # Alone, so that one thread compiles.
    with ThreadPoolExecutor(min(cpu_count(), _MOST_THREADS)) as threads:
        for result in threads.map(outcome_of, draws):
            results.append(result)
            progress(len(results), count)
    return _ranges_of(results, file, road.model)


def _ranges_of(
    results: Sequence[Outcome | None], file: ScenarioFile, model: SpeedModel
) -> dict[str, Any]:
    """Each draw's outcome has the scenario first, and the one to compare it with last."""
    count = len(results)
    solved = [x for x in results if x is not None and np.isfinite(x.delay).all()]
    if len(solved) < _LEAST_SOLVED * count:
        raise SolveError(f"Only {len(solved)} of {count} draws of this fit could be simulated.")

    drawn = jax.tree.map(lambda *each: np.stack(each), *solved)
    from_events = drawn.delay[:, 0] - drawn.delay[:, -1]
    figures: dict[str, np.ndarray] = {
        "delay_veh_h": drawn.delay[:, 0].sum(axis=1),
        "delay_from_events_veh_h": from_events.sum(axis=1),
        "longest_queue_km": drawn.longest_queue_km[:, 0],
        "cleared_minute": drawn.cleared_at[:, 0],
    }
    if values := file.values_of_time(model.names):
        per_hour = list(values["per_hour"].values())
        figures |= {
            "cost": drawn.delay[:, 0] @ per_hour,
            "cost_from_events": from_events @ per_hour,
        }
    found: dict[str, Any] = {"draws": len(solved)}
    for name, values_drawn in figures.items():
        found[name] = [float(x) if np.isfinite(x) else None for x in _ends(values_drawn)]
    reached = _ends(drawn.queue_reached_entrance[:, 0].astype(float))
    return found | {"queue_reached_entrance": [bool(x) for x in reached]}


def _ends(values: np.ndarray) -> np.ndarray:
    return np.quantile(values, [0.05, 0.95], method="nearest")


def _coarser_grid(scenario: Scenario, options: dict[str, float]) -> tuple[int, int]:
    """The cells and frames, up to `_COARSENING` times coarser, in which ramps still fall apart."""
    for factor in range(_COARSENING, 1, -1):
        cells, frames = grid_size(scenario, **{x: factor * y for x, y in options.items()})
        with suppress(InputError):
            check_ramps_fit(scenario, cells)
            if cells >= _FEWEST_CELLS:
                return cells, frames
    return grid_size(scenario, **options)


def _closure_among(events: tuple[Event, ...], name: str | None) -> list[int]:
    """The events to move: those with that `name`, or else all that close lanes for a while."""

    def closes_lanes(event: Event) -> bool:
        return event.lanes is not None or event.kind in (BLOCKED_LANE, WORK_ZONE)

    chosen = [
        number
        for number, event in enumerate(events)
        if np.isfinite(event.minutes[1]) and (event.name == name if name else closes_lanes(event))
    ]
    if not chosen:
        which = f"named {name!r}" if name else "that closes a lane"
        raise InputError(f"To try start times, the scenario needs an event {which}, with an end.")
    return chosen


def by_start_time(
    road: Road, file: ScenarioFile, scenario: Scenario, closure: bool | str
) -> list[dict[str, Any]]:
    """A closure's own delay and the longest queue, for each whole hour that fits it in the run."""
    moved = _closure_among(scenario.events, closure if isinstance(closure, str) else None)
    latest = scenario.minutes - np.ptp([scenario.events[i].minutes for i in moved])
    starts = np.arange(-(file.notation.start or 0) % 60, latest + 1e-6, 60)
    if len(starts) < 2:
        raise InputError("The run leaves no choice of start hour for the closure. Make it longer.")
    rows = _started_at(starts, moved, road.model, scenario, file.options)
    # A late start must not look cheap because the run ends before its queue does.
    late = [start for start, row in rows.items() if not row["cleared"]]
    if late and isinstance(road, FittedRoad):
        with suppress(InputError):  # The counts may stop with the run.
            longer = file.scenario(road, file.minutes + _MINUTES_TO_CLEAR)
            rows |= _started_at(late, moved, road.model, longer, file.options)
    return list(rows.values())


def _started_at(
    starts: Any, moved: list[int], model: SpeedModel, scenario: Scenario, options: dict[str, float]
) -> dict[float, dict[str, Any]]:
    """The figures with the `moved` events at each of the minutes `starts`, from one batched run."""
    spans = np.array([scenario.events[i].minutes for i in moved])

    def with_spans(new: np.ndarray) -> Scenario:
        return eqx.tree_at(lambda s: [s.events[i].minutes for i in moved], scenario, list(new))

    cases = [with_spans(spans - spans.min() + start) for start in starts]
    cases.append(without_events(scenario, moved))
    cells, frames = _coarser_grid(scenario, options)
    runs = jax.device_get(outcomes(scheme_for(model, scenario, cells), cases, cells, frames))
    if not np.isfinite(runs.delay).all():
        raise SolveError("The runs for the start times failed. Check the scenario's units.")
    return {
        start: {
            "start_minute": float(start),
            "delay_veh_h": dict(
                zip(model.names, (runs.delay[i] - runs.delay[-1]).tolist(), strict=True)
            ),
            "longest_queue_km": float(runs.longest_queue_km[i]),
            "queue_reached_entrance": bool(runs.queue_reached_entrance[i]),
            "cleared": math.isfinite(runs.cleared_at[i]),
        }
        for i, start in enumerate(starts)
    }
