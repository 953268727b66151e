"""A study in words: its answer, its table of figures and its assumptions."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from jaxtraffic.calibration.result import Fit, headline
from jaxtraffic.macroscopic.events import WORK_ZONE, WORK_ZONE_DROP, Event, capacity_factor_of
from jaxtraffic.macroscopic.ramps import OnRamp
from jaxtraffic.studies.notation import Notation
from jaxtraffic.studies.study import Study

NO_DIVERSION = (
    "Diversion is not modelled: nobody takes another route or travels at another time. Long "
    "queues, and their delay, are therefore overstated."
)
POPULATION_HEADER = (
    *("", "vehicles", "most queued", "delay (veh h)", "from events"),
    *("longest trip (min)", "min a vehicle"),
)


def answer(study: Study) -> list[str]:
    """Three sentences: the delay and its cost, the longest queue, and when it clears."""
    summary, notation = study.summary, study._setting.file.notation
    ranges = summary["ranges"] or {}

    def with_range(key: str, form: Callable[[float], str], unit: str = "") -> str:
        ends = ["after the end" if x is None else form(x) for x in ranges.get(key, ())]
        return form(summary[key]) + unit + (f" (90% range {ends[0]} to {ends[1]})" if ends else "")

    is_change = bool(study.scenario.events or study.scenario.recording)
    delay, cost = (
        ("delay_from_events_veh_h", "cost_from_events") if is_change else ("delay_veh_h", "cost")
    )
    cleared = summary["cleared_minute"]
    first = "The changes add " if study.scenario.recording else "The events add "
    first = (first if is_change else "Traffic suffers ") + "at least " * (cleared is None)
    first += with_range(delay, _whole, " vehicle-hours of delay")
    if values := summary["value_of_time"]:
        first += ", worth " + with_range(cost, _whole, f" {values['currency']}".rstrip())
    if cleared == 0:
        longest = ranges.get("longest_queue_km", [0, 0])[1]
        doubt = f"The fit's uncertainty allows one of up to {notation.distance(longest)}."
        return [first + ".", "No queue forms.", *[doubt] * (longest > 0)]

    queue = "at least " * summary["queue_reached_entrance"]
    queue += notation.distance(summary["longest_queue_km"])
    if ranges:
        low, high = (f"{x / notation.km_per_unit:.1f}" for x in ranges["longest_queue_km"])
        queue += f" (90% range {low} to {high}{' or more' * ranges['queue_reached_entrance'][1]})"
    second = f"The longest queue is {queue}, at {notation.time(summary['longest_queue_minute'])}."
    if summary["longest_queue_km"] == 0:
        second = "Traffic waits to get on the road, and no queue forms on it."
    third = "It has not cleared by the end of the run."
    if cleared is not None:

        def when(minute: float) -> str:
            return notation.time(minute) if minute else "no queue"

        after = summary["minutes_to_clear"]
        third = f"It clears at {with_range('cleared_minute', when)}"
        third += "." if after is None else f", {after:.0f} minutes after the last event ends."
    return [first + ".", second, third]


def population_rows(summary: dict[str, Any]) -> list[tuple[str, ...]]:
    """A row under `POPULATION_HEADER` for each population, and one for their total."""
    figures = dict(summary["populations"])
    if len(figures) > 1:
        sums = ("vehicles", "delay_veh_h", "delay_from_events_veh_h")
        figures["all"] = {key: sum(x[key] for x in figures.values()) for key in sums}

    def cell(value: float | None, digits: int) -> str:
        return "-" if value is None else f"{round(value, digits) + 0.0:,.{digits}f}"

    return [
        (
            name,
            *(cell(own.get(key), 0) for key in ("vehicles", "most_queued")),
            *(cell(own[key], 1) for key in ("delay_veh_h", "delay_from_events_veh_h")),
            cell(own.get("longest_travel_minutes"), 1),
            cell(60 * own["delay_veh_h"] / own["vehicles"] if own["vehicles"] > 0 else None, 1),
        )
        for name, own in figures.items()
    ]


def totals(study: Study) -> Iterator[str]:
    """The delay of all traffic and its cost, with or without events, and each ramp's queue."""
    summary, notation = study.summary, study._setting.file.notation

    def figure(key: str, unit: str) -> str:
        ends = (summary["ranges"] or {}).get(key)
        spread = f" (90% range {_whole(ends[0])} to {_whole(ends[1])})" if ends else ""
        return f"{_whole(summary[key])} {unit}".rstrip() + spread

    text = f"Total delay, beside an empty road: {figure('delay_veh_h', 'veh h')}"
    if values := summary["value_of_time"]:
        text += f", worth {figure('cost', values['currency'])}"
    yield text + "."
    for ramp in summary["on_ramps"]:
        yield f"On-ramp at {notation.place(ramp['km'])}: up to {ramp['most_waiting']:,.0f} waiting."


def start_time_table(study: Study) -> tuple[list[str], list[list[str]]]:
    """The header and the rows."""
    notation, values = study._setting.file.notation, study.summary["value_of_time"]
    header = ["start", "delay (veh h)", "longest queue"]
    header += [f"cost {values['currency']}".rstrip()] if values else []
    rows = []
    for row in study.summary["start_times"]:
        delays, at_least = row["delay_veh_h"], "at least " * (not row["cleared"])
        queue = "at least " * row["queue_reached_entrance"] + notation.distance(
            row["longest_queue_km"]
        )
        rows.append(
            [notation.time(row["start_minute"]), at_least + _whole(sum(delays.values())), queue]
        )
        if values:
            rows[-1].append(
                at_least + _whole(sum(values["per_hour"][x] * delays[x] for x in delays))
            )
    return header, rows


def best_start(study: Study) -> str:
    """A start whose queue outlasts the run has more delay to come, so it is the last resort."""
    rows = study.summary["start_times"]
    best = min(rows, key=lambda row: (not row["cleared"], sum(row["delay_veh_h"].values())))
    return (
        f"Of {len(rows)} start times, {study._setting.file.notation.time(best['start_minute'])} "
        f"costs least: {_whole(sum(best['delay_veh_h'].values()))} vehicle-hours."
    )


def fitted_values(summary: dict[str, Any]) -> Iterator[str]:
    """What the run took from the fit or the corridor, beyond its diagram."""
    if day := summary.get("day"):
        yield f"The day is the corridor's, from {day}. Changes are beside that day as replayed."
    if flows := summary.get("fitted_flows"):
        yield (
            f"From the fit: the road breaks down at {flows['breakdown_flow']:,.0f} veh/h/lane, "
            f"and its queues discharge at {flows['discharge_flow']:,.0f}."
        )
    if share := summary.get("fitted_truck_share"):
        yield (
            f"Trucks ({'assumed, not counted' if share['assumed'] else 'as fitted'}): "
            f"{share['of_vehicles_on_road']:.1%} of the vehicles on the road, which is "
            f"{share['of_flow_at_capacity']:.1%} of the flow at capacity."
        )
    elif summary["trucks_assumed"]:
        yield "The trucks' length and speed are assumed: the fit had no counts of them."


def assumptions(study: Study) -> list[tuple[str, str]]:
    """Each topic, and all that the study took for granted about it."""
    summary, scenario, setting = study.summary, study.scenario, study._setting
    notation = setting.file.notation
    topics = [("Model", " ".join([*_model(study), *fitted_values(summary)]))]
    topics += [("Road", _road(study)), ("Demand", _demand(study))]
    for number, event in enumerate(scenario.events, 1):
        topics.append((f"Event {number}", _event(study, event)))
    for ramp in scenario.ramps:
        place = f"At {notation.place(setting.origin_km + ramp.km)}: "
        if isinstance(ramp, OnRamp):
            text = _periods(
                np.sum(ramp.demand, axis=1), ramp.demand_minutes, "{:,.0f} veh/h", notation
            )
            text += f". Lanes: {float(ramp.lanes):g}. Priority: "
            text += (
                "its share of the lanes" if ramp.priority is None else f"{float(ramp.priority):g}"
            )
            if ramp.metering is not None:
                rates = _periods(ramp.metering, ramp.demand_minutes, "{:,.0f} veh/h", notation)
                text += f". Metered at {rates}"
            topics.append(("On-ramp", f"{place}{text}."))
        else:
            splits = _periods(ramp.split, ramp.split_minutes, "{:.0%} of the flow", notation)
            topics.append(("Off-ramp", f"{place}{splits}."))
    if values := summary["value_of_time"]:
        each = (f"{x:g} {values['currency']} a {name}" for name, x in values["per_hour"].items())
        topics.append(("Value of time", f"For an hour, as given: {', '.join(each)}."))
    cell = notation.distance(scenario.length_km / len(study.simulation.km), 2)
    method = (
        f"A kinematic wave model in cells of {cell}, with the same traffic in every lane. A queue "
        "is traffic below 80% of its speed at capacity. Delay is time beyond that of the same "
        "distance on an empty road, and includes waiting to get on it."
    )
    ranges = "There are none, so the figures carry no allowance for the fit's uncertainty."
    if summary["ranges"] and "days" in summary["ranges"]:
        ranges = (
            f"From {summary['ranges']['draws']} draws of the flows at which the bottlenecks broke "
            f"down and discharged, as they varied over {summary['ranges']['days']} days. They "
            "leave out errors in the model, in the demand and in the events' factors."
        )
    elif summary["ranges"]:
        ranges = (
            f"From {summary['ranges']['draws']} draws of the fit's uncertainty, which allow for "
            "the form of its law. They leave out errors in the demand and in the events' factors, "
            "and changes in capacity from day to day."
        )
    return [*topics, ("Method", method), ("Ranges", ranges), ("Diversion", NO_DIVERSION)]


def event_effects(event: Event, notation: Notation) -> str:
    """What the scenario says that it does, in a few words."""
    forms = {
        "lanes open: {:g}": event.lanes,
        "capacity × {:g}": event.capacity_factor,
        "α = {:g}": event.alpha,
        "α × {:g}": event.alpha_factor,
    }
    words = [event.kind.replace("_", " ")] if event.kind else []
    words += [form.format(float(value)) for form, value in forms.items() if value is not None]
    if event.speed_limit is not None:
        words.append(f"limit {notation.speed(float(event.speed_limit))}")
    return ", ".join(words)


def _model(study: Study) -> Iterator[str]:
    source, notation = study._setting.source, study._setting.file.notation
    if not isinstance(source, Fit):
        names = source._record.geometry.names
        yield f"The corridor that was fitted from station {names[0]} to {names[-1]}."
        return
    capacity, files = source.estimates["capacity"], ", ".join(source.source["files"][:3])
    yield headline(source) + (f" Its data: {files}." if files else "")
    yield (
        f"A lane's capacity is {capacity.value:,.0f} veh/h ({capacity.lower:,.0f} to "
        f"{capacity.upper:,.0f}), and the free speed is "
        f"{notation.speed(source.estimates['free_speed'].value)}."
    )


def _road(study: Study) -> str:
    scenario, notation = study.scenario, study._setting.file.notation
    text = notation.distance(scenario.length_km) + " in a ring" * scenario.ring
    text += "." if scenario.recording else f" of {float(scenario.lanes):g} lanes."
    if scenario.capacity_factor != 1:
        text += f" Its capacity is multiplied by {float(scenario.capacity_factor):.3g}."
    if scenario.capacity_drop is not None:
        return (
            f"{text} A queue lets out {float(scenario.capacity_drop):.0%} less than the capacity."
        )
    return text + " A queue lets out the full capacity." * (scenario.recording is None)


def _demand(study: Study) -> str:
    scenario, file = study.scenario, study._setting.file
    span = f"The run is from {file.notation.time(0)} to {file.notation.time(scenario.minutes)}"
    demand = np.asarray(scenario.demand)
    if scenario.recording is not None:
        demand = np.asarray(scenario.recording.conditions.arrivals)
        text = f"{span}, with a mean of {demand.sum(axis=1).mean():,.0f} veh/h at the entrance."
    else:
        start = "with a given density" if np.any(scenario.initial_density) else "empty"
        text = f"{span}, and the road starts {'full' if scenario.start_full else start}. "
        if file.demand_file:
            text += f"{file.demand_file.note} The run's highest is {demand.sum(axis=1).max():,.0f}."
        else:
            text += _periods(
                demand.sum(axis=1), scenario.demand_minutes, "{:,.0f} veh/h", file.notation
            )
            text += "."
    if demand.shape[1] > 1 and demand.any():
        arrived = study.simulation.entered[-1] + study.simulation.waiting[-1]
        text += f" Trucks are {float(1 - arrived[0] / arrived.sum()):.1%} of the arrivals."
    return text


def _event(study: Study, event: Event) -> str:
    scenario, notation = study.scenario, study._setting.file.notation
    near, far = (
        notation.place(study._setting.origin_km + min(float(km), scenario.length_km))
        for km in np.asarray(event.km)
    )
    begin, end = (notation.time(min(float(x), scenario.minutes)) for x in np.asarray(event.minutes))
    text = f"{event.name}. " if event.name else ""
    text += f"From {near} to {far}, {begin} to {end}: {event_effects(event, notation)}."
    if event.kind and event.capacity_factor is None:
        cell = np.abs(np.asarray(study.simulation.km) - float(event.km[0])).argmin()
        factor = capacity_factor_of(event, study.undisturbed.lanes[-1, cell])
        text += (
            f" By the Highway Capacity Manual, a lane keeps {float(factor):.0%} of its capacity."
        )
    if event.kind == WORK_ZONE:
        text += f" A queue lets out at least {WORK_ZONE_DROP:.1%} less than that."
    return text


def _periods(values: Any, starts: Any, form: str, notation: Notation) -> str:
    pairs = zip(np.asarray(values), np.asarray(starts), strict=True)
    return ", ".join(f"{form.format(value)} from {notation.time(start)}" for value, start in pairs)


def _whole(value: float) -> str:
    return f"{round(value):,}"
