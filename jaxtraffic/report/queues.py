"""What a run of the road solver came to: a picture, a table and a summary."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from jaxtraffic.macroscopic.road import Simulation
from jaxtraffic.macroscopic.scenario import Event, Scenario
from jaxtraffic.report.style import GREY, SPEED, styled

_EMPTY = 0.01
"""veh/km/lane. Below this a cell has no speed worth drawing."""


def road_figure(result: Simulation, scenario: Scenario, names: Sequence[str]) -> Figure:
    """Mean speed over space and time, with the events outlined, above the queue."""
    density = np.asarray(result.density)
    total = density.sum(axis=-1)
    speed = (density * result.speed).sum(axis=-1) / np.where(total > _EMPTY, total, np.nan)
    with styled():
        figure = Figure(figsize=(7.5, 6.2))
        road, length, count = figure.subplots(3, sharex=True, height_ratios=[3.2, 1, 1])
        image = road.imshow(
            speed.T,
            origin="lower",
            extent=(0, scenario.minutes, 0, scenario.length_km),
            aspect="auto",
            cmap="inferno",
            vmin=0,
            vmax=1.1 * float(result.speed.max()),
        )
        figure.colorbar(image, ax=road, label=SPEED, pad=0.01)
        road.grid(False)
        road.set(ylabel="Distance (km)", xlim=(0, scenario.minutes), ylim=(0, scenario.length_km))
        for event in scenario.events:
            begin, end = np.minimum(event.minutes, scenario.minutes)
            near, far = np.minimum(event.km, scenario.length_km)
            road.add_patch(Rectangle((begin, near), end - begin, far - near, fill=False, ec="cyan"))
            road.annotate(
                _label(event),
                (begin, far),
                xytext=(3, 3 if far < 0.94 * scenario.length_km else -12),
                textcoords="offset points",
                fontsize=8,
                bbox={"facecolor": "white", "alpha": 0.8, "linewidth": 0, "pad": 1},
            )
        length.plot(result.minutes, result.queue_km, color=GREY)
        length.set(ylabel="Queue (km)", ylim=(0, max(1.1 * float(result.queue_km.max()), 0.5)))
        lines = count.plot(result.minutes, result.queued)
        count.legend(lines, names, loc="upper left")
        count.set(xlabel="Time (min)", ylabel="Queued vehicles")
        count.set_ylim(0, max(1.1 * float(result.queued.max()), 5))
    return figure


def _label(event: Event) -> str:
    forms = [("lanes open: {:g}", event.lanes), ("α = {:g}", event.alpha)]
    forms.append(("α × {:g}", event.alpha_factor))
    return ", ".join(form.format(float(value)) for form, value in forms if value is not None)


def queue_table(result: Simulation, names: Sequence[str]) -> pd.DataFrame:
    """One row a frame."""
    columns = {"minute": result.minutes, "queue_km": result.queue_km}
    for field in ("queued", "waiting", "left"):
        columns |= {f"{field}_{n}": getattr(result, field)[:, p] for p, n in enumerate(names)}
    return pd.DataFrame({key: np.asarray(values) for key, values in columns.items()})


def summarise(
    result: Simulation, undisturbed: Simulation, scenario: Scenario, names: Sequence[str]
) -> dict[str, Any]:
    """The figures of a run, beside the same run without its events. None means not within it."""
    cleared = float(result.cleared_at)
    ends = [float(event.minutes[1]) for event in scenario.events]
    last_end = max((end for end in ends if end < cleared), default=None)
    width = scenario.length_km / len(result.km)
    on_road = width * np.asarray(result.lanes[-1] @ result.density[-1])
    vehicles = on_road + np.asarray(result.left[-1] + result.waiting[-1])
    warnings = []
    if cleared == np.inf:
        warnings.append(
            "A queue remains at the end, so the delay is only that so far. Raise minutes."
        )
    if (waiting := float(result.waiting.sum(axis=1).max())) >= 1:
        warnings.append(
            f"Up to {waiting:,.0f} vehicles waited at the entrance. They count in the delay but "
            "not in the queue's length. Lengthen the road, or check the demand."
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
            }
            for p, name in enumerate(names)
        },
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
    if share := summary["fitted_truck_share"]:
        lines.append(
            f"Trucks ({'assumed, not counted' if share['assumed'] else 'as fitted'}): "
            f"{share['of_vehicles_on_road']:.1%} of the vehicles on the road, which is "
            f"{share['of_flow_at_capacity']:.1%} of the flow at capacity"
        )
    table = pd.DataFrame(summary["populations"]).T.round(1) + 0
    table.columns = ["vehicles", "most queued", "delay (veh h)", "from events"]
    minutes_each = 60 * table["delay (veh h)"] / table["vehicles"].where(table["vehicles"] > 0)
    table["min a vehicle"] = minutes_each
    whole = dict.fromkeys(["vehicles", "most queued"], "{:,.0f}".format)
    text = table.to_string(formatters=whole, float_format="{:,.1f}".format, na_rep="-")
    return "\n".join([*lines, "", text])
