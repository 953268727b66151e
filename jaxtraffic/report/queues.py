"""What a run of the road solver came to: a picture, a table and a summary."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from jaxtraffic.macroscopic.events import Event
from jaxtraffic.macroscopic.ramps import OnRamp
from jaxtraffic.macroscopic.road import Simulation
from jaxtraffic.macroscopic.scenario import Scenario
from jaxtraffic.report.style import GREY, SPEED, styled

_EMPTY = 0.01
"""veh/km/lane. Below this a cell has no speed worth drawing."""


def road_figure(
    result: Simulation, scenario: Scenario, names: Sequence[str], origin_km: float = 0.0
) -> Figure:
    """Mean speed over space and time, with the events outlined, above the queue."""
    density = np.asarray(result.density)
    total = density.sum(axis=-1)
    speed = (density * result.speed).sum(axis=-1) / np.where(total > _EMPTY, total, np.nan)
    ends = (origin_km, origin_km + scenario.length_km)
    with styled():
        figure = Figure(figsize=(7.5, 6.2))
        road, length, count = figure.subplots(3, sharex=True, height_ratios=[3.2, 1, 1])
        image = road.imshow(
            speed.T,
            origin="lower",
            extent=(0, scenario.minutes, *ends),
            aspect="auto",
            cmap="inferno",
            vmin=0,
            vmax=1.1 * float(result.speed.max()),
        )
        figure.colorbar(image, ax=road, label=SPEED, pad=0.01)
        road.grid(False)
        road.set(ylabel="Distance (km)", xlim=(0, scenario.minutes), ylim=ends)
        for event in scenario.events:
            begin, end = np.minimum(event.minutes, scenario.minutes)
            near, far = origin_km + np.minimum(event.km, scenario.length_km)
            road.add_patch(Rectangle((begin, near), end - begin, far - near, fill=False, ec="cyan"))
            _caption(road, _label(event), begin, far)
        for ramp in scenario.ramps:
            road.axhline(origin_km + ramp.km, color="white", linestyle=":", linewidth=0.8)
            name = "on-ramp" if isinstance(ramp, OnRamp) else "off-ramp"
            _caption(road, name, 0.9 * scenario.minutes, origin_km + ramp.km)
        length.plot(result.minutes, result.queue_km, color=GREY)
        length.set(ylabel="Queue (km)", ylim=(0, max(1.1 * float(result.queue_km.max()), 0.5)))
        lines = count.plot(result.minutes, result.queued)
        count.legend(lines, names, loc="upper left")
        count.set(xlabel="Time (min)", ylabel="Queued vehicles")
        count.set_ylim(0, max(1.1 * float(result.queued.max()), 5))
    return figure


def _caption(road: Axes, text: str, minute: float, km: float) -> None:
    road.annotate(
        text,
        (minute, km),
        xytext=(3, 3 if km < np.dot([0.06, 0.94], road.get_ylim()) else -12),
        textcoords="offset points",
        fontsize=8,
        bbox={"facecolor": "white", "alpha": 0.8, "linewidth": 0, "pad": 1},
    )


def _label(event: Event) -> str:
    forms = {
        "lanes open: {:g}": event.lanes,
        "capacity × {:g}": event.capacity_factor,
        "α = {:g}": event.alpha,
        "α × {:g}": event.alpha_factor,
    }
    words = [form.format(float(value)) for form, value in forms.items() if value is not None]
    return ", ".join([event.kind.replace("_", " "), *words] if event.kind else words)


def queue_table(result: Simulation, names: Sequence[str]) -> pd.DataFrame:
    """One row a frame."""
    fields = {name: getattr(result, name) for name in ("queued", "waiting", "left")}
    if result.exited.any():
        fields["exited"] = result.exited
    for number, held in enumerate(result.ramp_waiting.swapaxes(0, 1), 1):
        fields[f"on_ramp_{number}"] = held
    columns = {"minute": result.minutes, "queue_km": result.queue_km}
    for field, values in fields.items():
        columns |= {f"{field}_{name}": values[:, p] for p, name in enumerate(names)}
    return pd.DataFrame({key: np.asarray(values) for key, values in columns.items()})


def travel_table(result: Simulation, names: Sequence[str]) -> pd.DataFrame:
    """One row a departure. A trip that the run's end cuts short is left empty."""
    table = pd.DataFrame(np.asarray(result.travel_minutes), columns=[f"minutes_{n}" for n in names])
    table.insert(0, "departure_minute", np.asarray(result.minutes))
    return table


def travel_figure(
    result: Simulation, undisturbed: Simulation, scenario: Scenario, names: Sequence[str]
) -> Figure:
    """Each population's time from end to end, by when it sets out."""
    with styled():
        figure = Figure(figsize=(7.5, 3.4))
        axes = figure.subplots()
        for p, name in enumerate(names):
            (line,) = axes.plot(result.minutes, result.travel_minutes[:, p], label=name)
            if scenario.events or scenario.recording:
                usual, label = undisturbed.travel_minutes[:, p], f"{name}, with no change"
                axes.plot(result.minutes, usual, ":", color=line.get_color(), label=label)
        axes.set(xlabel="Time of departure (min)", xlim=(0, scenario.minutes), ylim=(0, None))
        axes.set_ylabel(f"Travel time over {scenario.length_km:.3g} km (min)")
        axes.legend()
    return figure


def summarise(
    result: Simulation,
    undisturbed: Simulation,
    scenario: Scenario,
    names: Sequence[str],
    origin_km: float = 0.0,
) -> dict[str, Any]:
    """The figures of a run, beside the same run without its events. None means not within it."""
    cleared = float(result.cleared_at)
    ends = [float(event.minutes[1]) for event in scenario.events]
    last_end = max((end for end in ends if end < cleared), default=None)
    width = scenario.length_km / len(result.km)
    on_road = width * np.asarray(result.lanes[-1] @ result.density[-1])
    gone = np.asarray(result.left[-1] + result.exited[-1])
    vehicles = on_road + gone + np.asarray(result.waiting[-1] + result.ramp_waiting[-1].sum(0))
    longest_trips = pd.DataFrame(np.asarray(result.travel_minutes)).max()
    warnings = []
    # A corridor's day and its ends are as they were measured.
    longer_run, longer_road = " Raise minutes.", " Lengthen the road, or check the demand."
    if scenario.recording is not None:
        longer_run = longer_road = ""
    if cleared == np.inf:
        warnings.append(
            f"A queue remains at the end, so the delay is only that so far.{longer_run}"
        )
    if (waiting := float(result.waiting.sum(axis=1).max())) >= 1:
        warnings.append(
            f"Up to {waiting:,.0f} vehicles waited at the entrance. They count in the delay but "
            f"not in the queue's length.{longer_road}"
        )
    finite = np.isfinite(cleared)
    return {
        "longest_queue_km": float(result.queue_km.max()),
        "longest_queue_minute": float(result.minutes[result.queue_km.argmax()]),
        "cleared_minute": cleared if finite else None,
        "minutes_to_clear": cleared - last_end if finite and last_end is not None else None,
        "populations": {
            name: {
                "vehicles": float(vehicles[p]),
                "most_queued": float(result.queued[:, p].max()),
                "delay_veh_h": float(result.delay[p]),
                "delay_from_events_veh_h": float(result.delay[p] - undisturbed.delay[p]),
                "longest_travel_minutes": None if np.isnan(longest_trips[p]) else longest_trips[p],
            }
            for p, name in enumerate(names)
        },
        "on_ramps": [
            {
                "km": origin_km + ramp.km,
                "most_waiting": float(result.ramp_waiting[:, r].sum(axis=1).max()),
            }
            for r, ramp in enumerate(scenario.on_ramps)
        ],
        "warnings": warnings,
    }


def summary_text(summary: dict[str, Any]) -> str:
    """The summary for a terminal, without its warnings."""
    cleared, after = summary["cleared_minute"], summary["minutes_to_clear"]
    lines = ["No queue forms."]
    if cleared != 0:
        lines = [
            f"Longest queue: {summary['longest_queue_km']:.2f} km, "
            f"at minute {summary['longest_queue_minute']:.1f}",
            ("Not cleared by the end" if cleared is None else f"Cleared at minute {cleared:.1f}")
            + ("" if after is None else f", {after:.1f} min after the last event ended"),
        ]
    if day := summary.get("day"):
        lines.insert(
            0, f"Minutes count from {day}. Delay from events is beside the day as replayed."
        )
    for ramp in summary["on_ramps"]:
        lines.append(f"On-ramp at km {ramp['km']:g}: up to {ramp['most_waiting']:,.0f} waiting")
    if flows := summary.get("fitted_flows"):
        lines.append(
            f"From the fit: the road breaks down at {flows['breakdown_flow']:,.0f} veh/h/lane, "
            f"and its queues discharge at {flows['discharge_flow']:,.0f}"
        )
    if share := summary.get("fitted_truck_share"):
        lines.append(
            f"Trucks ({'assumed, not counted' if share['assumed'] else 'as fitted'}): "
            f"{share['of_vehicles_on_road']:.1%} of the vehicles on the road, which is "
            f"{share['of_flow_at_capacity']:.1%} of the flow at capacity"
        )
    elif summary.get("trucks_assumed"):
        lines.append("The trucks' length and speed are assumed: the fit had no counts of them")
    table = pd.DataFrame(summary["populations"]).T.astype(float).round(1) + 0
    table.columns = [
        "vehicles",
        "most queued",
        "delay (veh h)",
        "from events",
        "longest trip (min)",
    ]
    minutes_each = 60 * table["delay (veh h)"] / table["vehicles"].where(table["vehicles"] > 0)
    table["min a vehicle"] = minutes_each
    whole = dict.fromkeys(["vehicles", "most queued"], "{:,.0f}".format)
    text = table.to_string(formatters=whole, float_format="{:,.1f}".format, na_rep="-")
    return "\n".join([*lines, "", text, *_range_lines(summary.get("ranges"))])


def _range_lines(ranges: dict[str, Any] | None) -> list[str]:
    if ranges is None:
        return []
    forms = {
        "delay_veh_h": ("Delay", "{:,.0f}", " veh h"),
        "delay_from_events_veh_h": ("Delay from events", "{:,.0f}", " veh h"),
        "longest_queue_km": ("Longest queue", "{:.1f}", " km"),
        "cleared_minute": ("Cleared at minute", "{:.0f}", ""),
    }
    lines = ["", f"90% ranges, from {ranges['draws']} draws of the fit's uncertainty:"]
    for key, (label, form, unit) in forms.items():
        ends = ["after the end" if x is None else form.format(x) for x in ranges[key]]
        lines.append(f"  {label:<18} {' to '.join(dict.fromkeys(ends))}{unit}")
    return lines
