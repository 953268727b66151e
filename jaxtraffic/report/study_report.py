"""A study's report, as blocks, and the files that go with it."""

import json
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxtraffic.corridor.corridor import Corridor
from jaxtraffic.kinetic.model import Model
from jaxtraffic.macroscopic.events import WORK_ZONE, WORK_ZONE_DROP, Event, capacity_factor_of
from jaxtraffic.output import csv_text
from jaxtraffic.report.blocks import (
    Block,
    Details,
    Heading,
    Notes,
    Paragraph,
    Picture,
    Table,
    Topics,
    Warnings,
    as_page,
)
from jaxtraffic.report.study_plots import road_figure, start_time_figure, travel_figure
from jaxtraffic.report.style import render
from jaxtraffic.studies.notation import Notation
from jaxtraffic.studies.study import Study
from jaxtraffic.studies.summary import lanes_at

_ROAD, _TRAVEL, _STARTS = "space_time.png", "travel_times.png", "start_times.png"
_NO_DIVERSION = (
    "Diversion is not modelled: nobody takes another route or travels at another time. Long "
    "queues, and their delay, are therefore overstated."
)


def study_blocks(study: Study, pictures: Mapping[str, bytes]) -> list[Block]:
    """The report. `pictures` are by file name, and the terminal needs none."""

    def picture(name: str, description: str) -> Picture:
        return Picture(pictures.get(name, b""), description, whole=True)

    blocks: list[Block] = [
        Paragraph(" ".join(answer(study)), lead=True),
        Warnings(study.summary["warnings"]),
        picture(_ROAD, "Speed over space and time, and the queue"),
        Heading("Delay"),
        _population_table(study),
        Notes(list(_notes(study))),
        picture(_TRAVEL, "Travel time by time of departure"),
    ]
    if study.summary["start_times"]:
        blocks += [
            Heading("When to close"),
            Paragraph(f"{_best_start(study)} {_NO_DIVERSION}"),
            picture(_STARTS, "Delay and longest queue by the closure's start"),
            _start_time_table(study),
        ]
    return [*blocks, Details([Heading("Assumptions"), Topics(_assumptions(study))])]


def study_files(study: Study) -> dict[str, str | bytes]:
    """By name: the report, the summary, the pictures and the tables."""
    pictures = {_ROAD: render(road_figure(study)), _TRAVEL: render(travel_figure(study))}
    tables = _run_tables(study)
    if rows := study.summary["start_times"]:
        delays = [sum(row["delay_veh_h"].values()) for row in rows]
        tables["start_times.csv"] = _csv(pd.DataFrame(rows).assign(delay_veh_h=delays), study)
        pictures[_STARTS] = render(start_time_figure(study))
    return {
        **pictures,
        **tables,
        "summary.json": json.dumps(study.summary, indent=2, allow_nan=False) + "\n",
        "report.html": as_page(study.name, study_blocks(study, pictures)),
    }


def answer(study: Study) -> Iterator[str]:
    """The delay and its cost, the longest queue and when it clears, and what they are for."""
    summary, is_corridor = study.summary, isinstance(study.source, Corridor)
    at_least = "at least " * (summary["cleared_minute"] is None)
    if is_corridor or study.scenario.events:
        delay = _delay(summary, "_from_events")
        yield f"The {'changes' if is_corridor else 'events'} add {at_least}{delay}."
    else:
        yield f"Traffic suffers {at_least}{_delay(summary)}."
    yield from _queue(summary, study.notation)
    if summary["station"] is not None:
        yield f"The road is that of station {summary['station']}."
    if counts := summary.get("demand_from"):
        highest = np.asarray(study.scenario.demand).sum(axis=1).max()
        yield f"The demand is {counts}: up to {highest:,.0f} veh/h over all lanes."
    if capacity := summary.get("stated_capacity_veh_h_lane"):
        yield f"The capacity is taken as exactly {capacity:,.0f} veh/h a lane, as stated."


def _with_range(summary: dict[str, Any], key: str, form: Callable[[float], str], unit: str) -> str:
    ends = [
        "after the end" if x is None else form(x) for x in (summary["ranges"] or {}).get(key, ())
    ]
    spread = f" (90% range {ends[0]} to {ends[1]})" if ends else ""
    return f"{form(summary[key])} {unit}".rstrip() + spread


def _delay(summary: dict[str, Any], part: str = "") -> str:
    text = _with_range(summary, f"delay{part}_veh_h", _whole, "vehicle-hours of delay")
    if values := summary["value_of_time"]:
        text += ", worth " + _with_range(summary, f"cost{part}", _whole, values["currency"])
    return text


def _queue(summary: dict[str, Any], notation: Notation) -> Iterator[str]:
    ranges, cleared = summary["ranges"], summary["cleared_minute"]
    if cleared == 0:
        yield "No queue forms."
        if ranges and (longest := ranges["longest_queue_km"][1]):
            yield f"The fit's uncertainty allows one of up to {notation.distance(longest)}."
        return
    queue = _queue_length(summary, notation)
    if ranges:
        low, high = (f"{x / notation.km_per_unit:.1f}" for x in ranges["longest_queue_km"])
        queue += f" (90% range {low} to {high}{' or more' * ranges['queue_reached_entrance'][1]})"
    if summary["longest_queue_km"] == 0:
        yield "Traffic waits to get on the road, and no queue forms on it."
    else:
        yield f"The longest queue is {queue}, at {notation.time(summary['longest_queue_minute'])}."
    if cleared is None:
        yield "It has not cleared by the end of the run."
        return
    when = _with_range(
        summary, "cleared_minute", lambda x: notation.time(x) if x else "no queue", ""
    )
    if (after := summary["minutes_to_clear"]) is not None:
        when += f", {after:.0f} minutes after the last event ends"
    yield f"It clears at {when}."


def _queue_length(run: dict[str, Any], notation: Notation) -> str:
    return "at least " * run["queue_reached_entrance"] + notation.distance(run["longest_queue_km"])


def _population_table(study: Study) -> Table:
    """A row for each population, and one for their total."""
    figures = dict(study.summary["populations"])
    if len(figures) > 1:
        sums = ("vehicles", "delay_veh_h", "delay_from_events_veh_h")
        figures["all"] = {key: sum(x[key] for x in figures.values()) for key in sums}

    def cell(value: float | None, digits: int) -> str:
        return "-" if value is None else f"{round(value, digits) + 0.0:,.{digits}f}"

    rows = [
        (
            name,
            *(cell(own.get(key), 0) for key in ("vehicles", "most_queued")),
            *(cell(own[key], 1) for key in ("delay_veh_h", "delay_from_events_veh_h")),
            cell(own.get("longest_travel_minutes"), 1),
            cell(60 * own["delay_veh_h"] / own["vehicles"] if own["vehicles"] > 0 else None, 1),
        )
        for name, own in figures.items()
    ]
    header = ["", "vehicles", "most queued", "delay (veh h)", "from events"]
    return Table([*header, "longest trip (min)", "min a vehicle"], rows)


def _start_time_table(study: Study) -> Table:
    notation, values = study.notation, study.summary["value_of_time"]
    rows = []
    for row in study.summary["start_times"]:
        delays, at_least = row["delay_veh_h"], "at least " * (not row["cleared"])
        start, delay = notation.time(row["start_minute"]), at_least + _whole(sum(delays.values()))
        cost = values and at_least + _whole(sum(values["per_hour"][x] * delays[x] for x in delays))
        rows.append([start, delay, _queue_length(row, notation), cost or ""])
    currency = values["currency"] if values else ""
    return Table(["start", "delay (veh h)", "longest queue", f"cost {currency}".rstrip()], rows)


def _best_start(study: Study) -> str:
    """A start whose queue outlasts the run has more delay to come, so it can't be the best."""
    rows = study.summary["start_times"]
    delays = {x["start_minute"]: sum(x["delay_veh_h"].values()) for x in rows if x["cleared"]}
    if not delays:
        return "Whenever the closure starts, a queue outlasts the run, so no start can be chosen."
    least = min(delays.values())
    # Closer than this, the grid's own error would choose.
    best = [study.notation.time(x) for x, delay in delays.items() if delay <= 1.01 * least + 0.5]
    if len(best) == len(rows):
        return f"All {len(rows)} start times cost the same: {_whole(least)} vehicle-hours."
    return (
        f"Of {len(rows)} start times, {', '.join(best)} cost{'s' * (len(best) == 1)} least: "
        f"{_whole(least)} vehicle-hours."
    )


def _notes(study: Study) -> Iterator[str]:
    """All traffic's delay, each ramp's queue, and what the run took from the fit or corridor."""
    summary = study.summary
    yield f"Beside an empty road, there are {_delay(summary)}."
    for ramp in summary["on_ramps"]:
        place = study.notation.place(ramp["km"])
        yield f"On-ramp at {place}: up to {ramp['most_waiting']:,.0f} waiting."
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


def _assumptions(study: Study) -> list[tuple[str, str]]:
    """Each topic: the file's own tables, and all else that the study took for granted."""
    summary, scenario, notation = study.summary, study.scenario, study.notation
    topics = {"Model": _model(study)}
    for title, table in study.tables.items():
        keys = [f"{key} = {json.dumps(value, ensure_ascii=False)}" for key, value in table.items()]
        topics |= {title: ", ".join(keys)} if keys else {}
    for number, event in enumerate(scenario.events, 1):
        topics[f"[[event]] {number}"] += _usual_effect(study, event)
    topics["Road"] = _road(study)
    cell = notation.distance(scenario.length_km / len(study.simulation.km), 2)
    method = (
        f"A kinematic wave model in cells of {cell}, with the same traffic in every lane. A queue "
        "is traffic below 80% of its speed at capacity. Delay is time beyond that of the same "
        "distance on an empty road, and includes waiting to get on it."
    )
    ranges = "There are none, so the figures carry no allowance for the fit's uncertainty."
    if summary["ranges"]:
        ranges = (
            f"From {summary['ranges']['draws']} draws of the fit's uncertainty. They leave out "
            "errors in the demand and in the events' factors, and changes in capacity from day "
            "to day."
        )
    return [*topics.items(), ("Method", method), ("Ranges", ranges), ("Diversion", _NO_DIVERSION)]


def _model(study: Study) -> str:
    if isinstance(fit := study.source, Corridor):
        names = fit.sections.index
        return f"The corridor that was fitted from station {names[0]} to {names[-1]}."
    capacity, files = fit.estimates["capacity"], ", ".join(fit.source["files"][:3])
    return (
        f"{'The kinetic model' if isinstance(fit.model, Model) else 'A baseline curve'}, fitted to "
        f"{fit.source['rows']:,} rows{f' of {files}' * bool(files)}. Its capacity is "
        f"{capacity.value:,.0f} veh/h a lane ({capacity.lower:,.0f} to {capacity.upper:,.0f}), and "
        f"its free speed is {study.notation.speed(fit.estimates['free_speed'].value)}."
    )


def _road(study: Study) -> str:
    scenario, notation, run = study.scenario, study.notation, study.simulation
    start = "with a given density" if np.any(scenario.initial_density) else "empty"
    text = (
        f"The run is from {notation.time(0)} to {notation.time(scenario.minutes)}, and the road "
        f"starts {'full' if scenario.start_full else start}."
    )
    if len(arrived := run.entered[-1] + run.waiting[-1]) > 1 and arrived.any():
        text += f" Trucks are {1 - arrived[0] / arrived.sum():.1%} of the arrivals."
    if scenario.capacity_factor != 1:
        text += f" The capacity is multiplied by {float(scenario.capacity_factor):.3g}."
    if (drop := scenario.capacity_drop) is not None:
        return f"{text} A queue lets out {float(drop):.0%} less than the capacity."
    return text + " A queue lets out the full capacity." * (not isinstance(study.source, Corridor))


def _usual_effect(study: Study, event: Event) -> str:
    """What its kind stands for."""
    text, lanes = "", lanes_at(event, study.scenario, study.undisturbed)
    if event.kind and event.capacity_factor is None:
        factor = float(capacity_factor_of(event, lanes))
        text += f". By the Highway Capacity Manual, a lane keeps {factor:.0%} of its capacity"
    if event.kind == WORK_ZONE:
        text += f". A queue lets out at least {WORK_ZONE_DROP:.1%} less than that"
    return text


def _whole(value: float) -> str:
    return f"{round(value):,}"


def _run_tables(study: Study) -> dict[str, str]:
    """queue.csv has a row for each frame, and travel_times.csv one for each departure."""
    run, names = study.simulation, study.summary["populations"]
    fields = {name: getattr(run, name) for name in ("queued", "waiting", "left")}
    if run.exited.any():
        fields["exited"] = run.exited
    for number, held in enumerate(run.ramp_waiting.swapaxes(0, 1), 1):
        fields[f"on_ramp_{number}"] = held
    queues = {"minute": run.minutes, "queue_km": run.queue_km}
    for field, values in fields.items():
        queues |= {f"{field}_{name}": values[:, p] for p, name in enumerate(names)}
    trips = pd.DataFrame(np.asarray(run.travel_minutes), columns=[f"minutes_{n}" for n in names])
    trips.insert(0, "departure_minute", run.minutes)
    return {"queue.csv": _csv(pd.DataFrame(queues), study), "travel_times.csv": _csv(trips, study)}


def _csv(table: pd.DataFrame, study: Study) -> str:
    """The first column is in minutes. A study with a clock gets a last one with those times."""
    if (notation := study.notation).start is not None:
        table = table.assign(clock=[notation.time(x // 1) for x in table.iloc[:, 0] + 1e-6])
    return csv_text(table.round(4))
