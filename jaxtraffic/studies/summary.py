"""The figures of a run, as summary.json holds them, and the warnings that go with them."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import Array

from jaxtraffic.corridor.corridor import MeasuredDay
from jaxtraffic.macroscopic.events import Event
from jaxtraffic.macroscopic.road import Simulation
from jaxtraffic.macroscopic.scenario import Scenario
from jaxtraffic.studies.notation import Notation
from jaxtraffic.studies.scenario_file import ScenarioFile


def figures_of(
    run: Simulation, undisturbed: Simulation, scenario: Scenario, file: ScenarioFile
) -> dict[str, Any]:
    """Of a run in NumPy arrays, beside the same without its events. `Study` defines each."""
    cleared = float(run.cleared_at)
    ends = [float(event.minutes[1]) for event in scenario.events]
    last_end = max((end for end in ends if end < cleared), default=None)
    on_road = scenario.length_km / len(run.km) * (run.lanes[-1] @ run.density[-1])
    vehicles = (
        on_road + run.left[-1] + run.exited[-1] + run.waiting[-1] + run.ramp_waiting[-1].sum(0)
    )
    longest_trips = np.fmax.reduce(np.asarray(run.travel_minutes), axis=0).tolist()
    finite, from_events = np.isfinite(cleared), run.delay - undisturbed.delay
    hourly = file.value_of_time and list(file.value_of_time["per_hour"].values())
    return {
        "delay_veh_h": float(run.delay.sum()),
        "delay_from_events_veh_h": float(from_events.sum()),
        "value_of_time": file.value_of_time,
        "cost": float(np.dot(run.delay, hourly)) if hourly else None,
        "cost_from_events": float(np.dot(from_events, hourly)) if hourly else None,
        "longest_queue_km": float(run.queue_km.max()),
        "longest_queue_minute": float(run.minutes[run.queue_km.argmax()]),
        "queue_reached_entrance": bool(run.queue_at_entrance.any()),
        "cleared_minute": cleared if finite else None,
        "minutes_to_clear": cleared - last_end if finite and last_end is not None else None,
        "populations": {
            name: {
                "vehicles": float(vehicles[p]),
                "most_queued": float(run.queued[:, p].max()),
                "delay_veh_h": float(run.delay[p]),
                "delay_from_events_veh_h": float(from_events[p]),
                "longest_travel_minutes": None if np.isnan(longest_trips[p]) else longest_trips[p],
            }
            for p, name in enumerate(file.names)
        },
        "on_ramps": [
            {"km": ramp.km, "most_waiting": float(run.ramp_waiting[:, r].sum(1).max())}
            for r, ramp in enumerate(scenario.on_ramps)
        ],
    }


def run_warnings(
    run: Simulation, undisturbed: Simulation, scenario: Scenario, notation: Notation
) -> Iterator[str]:
    """Whatever makes a run's figures incomplete, and its cause."""
    is_fixed = isinstance(scenario, MeasuredDay)  # Its road and its day can't be made longer.
    if overload := "" if is_fixed else _overload(undisturbed, scenario, notation):
        yield overload
    can_be_longer = not (is_fixed or overload)
    if run.cleared_at == np.inf:
        advice = " Raise minutes, unless more arrives than a queue lets out." * can_be_longer
        yield f"A queue remains at the end, so the delay is only that so far.{advice}"
    if (waiting := run.waiting.sum(axis=1).max()) >= 1:
        yield (
            f"Up to {waiting:,.0f} vehicles waited at the entrance. They count in the delay but "
            f"not in the queue's length.{' Lengthen the road.' * can_be_longer}"
        )
    for number, event in enumerate(scenario.events, 1):
        title = f"Event {number}" + (f" ({event.name})" if event.name else "")
        own = lanes_at(event, scenario, undisturbed)
        if event.lanes is not None and event.lanes > own:
            yield (
                f"{title} has {float(event.lanes):g} lanes open, and the road has {own:g}, so it "
                "widens the road. lanes is the number that stay open."
            )


def lanes_at(event: Event, scenario: Scenario, undisturbed: Simulation) -> Array:
    """The most lanes that the road has at the cells nearest to the event."""
    near, far = np.asarray(event.km) - scenario.ends_km[0]
    apart = np.abs(undisturbed.km - np.clip(undisturbed.km, near, far))
    return undisturbed.lanes[-1, apart == apart.min()].max()


def _overload(undisturbed: Simulation, scenario: Scenario, notation: Notation) -> str:
    """Arrivals wait at a road with no queue on it only if they exceed its capacity."""
    hours = undisturbed.minutes[1] / 60
    waiting = undisturbed.waiting.sum(axis=1)
    excess = np.diff(waiting) / hours
    excess[(waiting[:-1] < 1) | (undisturbed.queue_at_entrance[1:] > 0)] = 0
    if excess.max() < 1:
        return ""
    frame = excess.argmax()
    capacity = np.diff(undisturbed.entered.sum(axis=1))[frame] / hours
    period = np.searchsorted(scenario.demand_minutes, undisturbed.minutes[frame + 1]) - 1
    return (
        f"The demand of {capacity + excess[frame]:,.0f} veh/h from "
        f"{notation.time(float(scenario.demand_minutes[period]))} is above the open road's "
        f"capacity, about {round(capacity, -1):,.0f}, so traffic waits even with no event. Check "
        "the demand and the lanes."
    )
