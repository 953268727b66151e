"""A study's pictures, in the units and on the clock of its scenario file."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from matplotlib.ticker import MultipleLocator

from jaxtraffic.macroscopic.ramps import OnRamp
from jaxtraffic.report.style import COLOURS, GREY, styled
from jaxtraffic.studies.notation import Notation
from jaxtraffic.studies.study import Study

_EMPTY = 0.01
"""veh/km/lane. Below this a cell has no speed worth drawing."""
_MOST_COLUMNS = 1500  # More frames than this can't be told apart, and only take memory to draw.
_TICK_MINUTES = (5, 10, 15, 30, 60, 120, 180, 360, 720)


def road_figure(study: Study) -> Figure:
    """Mean speed over space and time, with the events outlined, above the queue."""
    run, scenario, notation = study.simulation, study.scenario, study.notation
    unit = notation.km_per_unit
    shown = slice(None, None, 1 + len(run.minutes) // _MOST_COLUMNS)
    density, speeds = run.density[shown], run.speed[shown] / unit
    total = density.sum(axis=-1)
    speed = (density * speeds).sum(axis=-1) / np.where(total > _EMPTY, total, np.nan)
    ends = np.array(scenario.ends_km) / unit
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
            vmax=1.1 * speeds.max(),
        )
        figure.colorbar(image, ax=road, label=f"Speed ({notation.speed_unit})", pad=0.01)
        road.grid(False)
        road.set(ylabel=f"Distance ({notation.distance_unit})", ylim=ends)
        for number, event in enumerate(scenario.events, 1):
            begin, end = np.minimum(np.asarray(event.minutes), scenario.minutes)
            near, far = np.clip(np.asarray(event.km) / unit, *ends)
            road.add_patch(Rectangle((begin, near), end - begin, far - near, fill=False, ec="cyan"))
            keys = study.tables[f"[[event]] {number}"].items()
            effects = [f"{key} = {x}" for key, x in keys if not isinstance(x, list)]
            _caption(road, event.name or event.kind or ", ".join(effects), begin, far)
        for ramp in scenario.ramps:
            road.axhline(ramp.km / unit, color="white", linestyle=":", linewidth=0.8)
            name = "on-ramp" if isinstance(ramp, OnRamp) else "off-ramp"
            _caption(road, name, 0.9 * scenario.minutes, ramp.km / unit)
        length.plot(run.minutes, run.queue_km / unit, color=GREY)
        length.set_ylabel(f"Queue ({notation.distance_unit})")
        length.set_ylim(0, max(1.1 * run.queue_km.max() / unit, 0.5))
        lines = count.plot(run.minutes, run.queued)
        count.legend(lines, list(study.summary["populations"]), loc="upper left")
        count.set(ylabel="Queued vehicles", ylim=(0, max(1.1 * run.queued.max(), 5)))
        time_axis(count, "Time", (0, scenario.minutes), notation)
    return figure


def travel_figure(study: Study) -> Figure:
    """Each population's time from end to end, by when it sets out."""
    scenario, notation = study.scenario, study.notation
    minutes = study.simulation.minutes
    trips, usual = (np.asarray(x.travel_minutes) for x in (study.simulation, study.undisturbed))
    with styled():
        figure = Figure(figsize=(7.5, 3.4))
        axes = figure.subplots()
        for p, name in enumerate(study.summary["populations"]):
            (line,) = axes.plot(minutes, trips[:, p], label=name)
            if scenario.events or "day" in study.summary:
                label = f"{name}, with no change"
                axes.plot(minutes, usual[:, p], ":", color=line.get_color(), label=label)
        time_axis(axes, "Time of departure", (0, scenario.minutes), notation)
        axes.set_ylabel(f"Travel time over {notation.distance(scenario.length_km)} (min)")
        axes.set_ylim(0)
        axes.legend()
    return figure


def start_time_figure(study: Study) -> Figure:
    """The closure's delay and the longest queue by its start. A lower bound is hatched."""
    rows, notation = study.summary["start_times"], study.notation
    starts = [row["start_minute"] for row in rows]
    delays = [sum(row["delay_veh_h"].values()) for row in rows]
    queues = [row["longest_queue_km"] / notation.km_per_unit for row in rows]
    reached = [row["queue_reached_entrance"] for row in rows]
    panels = [
        ("Delay from the closure (veh h)", delays, [not row["cleared"] for row in rows]),
        (f"Longest queue ({notation.distance_unit})", queues, reached),
    ]
    with styled():
        figure = Figure(figsize=(7.5, 4.8))
        grid = figure.subplots(2, sharex=True)
        for axes, (label, heights, at_least) in zip(grid, panels, strict=True):
            bars = axes.bar(starts, heights, 45, color=COLOURS[0], edgecolor="white")
            bounds = [bar for bar, is_bound in zip(bars, at_least, strict=True) if is_bound]
            for bar in bounds:
                bar.set_hatch("///")
            if bounds:
                axes.legend(bounds[:1], ["At least this"])
            axes.set(ylabel=label, ylim=(0, None))
        time_axis(axes, "Start of the closure", (starts[0] - 30, starts[-1] + 30), notation)
    return figure


def time_axis(axes: Axes, label: str, span: Any, notation: Notation, ticks: int = 9) -> None:
    """Label an axis of minutes, at about so many round times on the clock if there is one."""
    axes.set(xlim=span, xlabel=label + " (min)" * (notation.start is None))
    if notation.start is not None:
        step = next((x for x in _TICK_MINUTES if span[1] - span[0] <= ticks * x), 1440)
        axes.xaxis.set_major_locator(MultipleLocator(step, -notation.start % step))
        axes.xaxis.set_major_formatter(lambda minute, _: notation.time(minute))


def _caption(road: Axes, text: str, minute: float, place: float) -> None:
    caption = road.annotate(
        text,
        (minute, place),
        xytext=(3, 3 if place < np.dot([0.06, 0.94], road.get_ylim()) else -12),
        textcoords="offset points",
        fontsize=8,
        bbox={"facecolor": "white", "alpha": 0.8, "linewidth": 0, "pad": 1},
    )
    caption.set_in_layout(False)  # A long name must not squeeze the picture.
