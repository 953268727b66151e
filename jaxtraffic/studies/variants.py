"""A study's run, repeated for each draw of its road and for each start time of its closure.

Each takes the study's own cells and compiled program, so its figures compare with the study's.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from typing import Any

import equinox as eqx
import numpy as np
from loky import cpu_count

from jaxtraffic.errors import InputError, SolveError
from jaxtraffic.macroscopic.events import BLOCKED_LANE, WORK_ZONE, Event
from jaxtraffic.macroscopic.scenario import Scenario, without_events
from jaxtraffic.studies.fitted_road import FittedRoad, Road
from jaxtraffic.studies.scenario_file import ScenarioFile
from jaxtraffic.studies.summary import figures_of

Progress = Callable[[int, int], None]
"""Called with the number of draws that are done, and the number in all."""

_RANGED = (
    *("delay_veh_h", "delay_from_events_veh_h", "cost", "cost_from_events"),
    *("longest_queue_km", "queue_reached_entrance", "cleared_minute"),
)
_LEAST_SOLVED = 0.9  # With more draws lost, the tails of a 90% range could be among them.
_MINUTES_TO_CLEAR = 360  # Longer than any peak.
_MOST_THREADS = 8  # Python builds each draw's scenario, so more would only wait for it.


def ranges(
    road: Road, file: ScenarioFile, estimate: dict[str, Any], count: int, progress: Progress
) -> dict[str, Any]:
    """The 5th and 95th percentiles of each figure over `count` draws, widened to its `estimate`.

    A figure can peak at the fitted road itself, as a closure's delay does where the open road is
    just full. Then nearly every draw lies on one side of it.
    """

    def figures(drawn: Road) -> dict[str, Any] | None:
        with suppress(InputError, SolveError):  # Such as a model with no capacity to rescale.
            changed, usual = file.cases(drawn)
            return figures_of(file.run(drawn, changed), file.run(drawn, usual), changed, file)
        return None

    solved = []
    with ThreadPoolExecutor(min(cpu_count(), _MOST_THREADS)) as threads:
        for done, found in enumerate(threads.map(figures, road.draws(count)), 1):
            solved += [found] if found else []
            progress(done, count)
    if len(solved) < _LEAST_SOLVED * count:
        raise SolveError(f"Only {len(solved)} of {count} draws of this fit could be simulated.")

    def ends(name: str) -> list:
        # None is the clearing time of a queue that outlasts the run, so it comes last.
        in_order = partial(sorted, key=lambda x: np.inf if x is None else x)
        drawn, tail = in_order(x[name] for x in solved), round(0.05 * (len(solved) - 1))
        return in_order([drawn[tail], estimate[name], drawn[-1 - tail]])[::2]

    names = [x for x in _RANGED if file.value_of_time or not x.startswith("cost")]
    return {"draws": len(solved)} | {name: ends(name) for name in names}


def by_start_time(
    road: Road, file: ScenarioFile, scenario: Scenario, closure: bool | str
) -> list[dict[str, Any]]:
    """A closure's own delay and the longest queue, for each whole hour that fits it in the run."""
    moved = _closure_among(scenario.events, closure if isinstance(closure, str) else None)
    spans = np.array([scenario.events[i].minutes for i in moved])
    latest = scenario.minutes - np.ptp(spans)
    starts = np.arange(-(file.notation.start or 0) % 60, latest + 1e-6, 60).tolist()
    if len(starts) < 2:
        raise InputError("The run leaves no choice of start hour for the closure. Make it longer.")

    def rows_for(scenario: Scenario, starts: list[float]) -> dict[float, dict[str, Any]]:
        usual, rows = file.run(road, without_events(scenario, moved)), {}
        for start in starts:
            times = list(spans - spans.min() + start)
            case = eqx.tree_at(lambda s: [s.events[i].minutes for i in moved], scenario, times)
            found = figures_of(file.run(road, case), usual, case, file)
            populations = found["populations"].items()
            rows[start] = {
                "start_minute": start,
                "delay_veh_h": {name: x["delay_from_events_veh_h"] for name, x in populations},
                "longest_queue_km": found["longest_queue_km"],
                "queue_reached_entrance": found["queue_reached_entrance"],
                "cleared": found["cleared_minute"] is not None,
            }
        return rows

    rows = rows_for(scenario, starts)
    # A late start must not look cheap because the run ends before its queue does.
    late = [start for start, row in rows.items() if not row["cleared"]]
    if late and isinstance(road, FittedRoad):
        with suppress(InputError):  # The counts may stop with the run.
            rows |= rows_for(file.scenario(road, file.minutes + _MINUTES_TO_CLEAR), late)
    return list(rows.values())


def _closure_among(events: Sequence[Event], name: str | None) -> list[int]:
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
