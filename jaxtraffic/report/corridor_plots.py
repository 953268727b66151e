"""Pictures of a replay."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxtraffic.corridor.replay import Replay
from jaxtraffic.corridor.scores import interpolated, travel_minutes
from jaxtraffic.report.study_plots import time_axis
from jaxtraffic.report.style import BLUE, GREY, ORANGE, SPEED, styled
from jaxtraffic.studies.notation import Notation

_MOST_DAYS = 4
_MARGIN_S = 3600


def shown_periods(replay: Replay) -> list[slice]:
    """The most congested days, each cut to its queues. Held-out days come first, if any queue."""
    measured = replay.measured
    replayed = np.isfinite(replay.modelled.speed).all(axis=1)
    queued = pd.Series(measured.queued.sum(axis=1) * replayed)
    worst = queued.groupby(measured.days).sum().sort_values(ascending=False, kind="stable")
    held = set(measured.days[~replay.fitted_times])
    days = [day for day in worst.index if worst[day] >= 0.05 * worst.iloc[0]]
    chosen = sorted(days, key=lambda day: day not in held)[:_MOST_DAYS]
    periods = []
    for day in sorted(chosen):
        seconds, on_day = measured.seconds, measured.days == day
        # A stray slow row at night should not stretch the picture.
        marked = np.repeat(seconds[on_day], queued[on_day]) if worst[day] else seconds[on_day]
        first, last = np.quantile(marked, [0.01, 0.99])
        inside = np.flatnonzero((seconds >= first - _MARGIN_S) & (seconds <= last + _MARGIN_S))
        periods.append(slice(inside[0], inside[-1] + 1))
    return periods


def plot_replay(replay: Replay) -> Figure:
    """Measured and modelled speed over space and time, on up to four of the most congested days.

    Args:
        replay: From `replay`.

    Example:
        >>> from importlib.resources import files
        >>> corridor = jt.load_corridor(files("jaxtraffic") / "samples/simulated_corridor.json")
        >>> import pandas as pd
        >>> ends = pd.DataFrame({"time": [0, 0, 60, 60], "station": ["S1", "S6"] * 2})
        >>> ends = ends.assign(flow_veh_h=900, speed_km_h=105)
        >>> jt.plot_replay(jt.replay(ends, corridor=corridor)).axes[1].get_title()
        'Modelled, held out'
    """
    measured, geometry = replay.measured, replay.corridor.geometry
    periods = shown_periods(replay)
    unused = [i for i, name in enumerate(geometry.names) if name not in geometry.fitted]
    top = 1.05 * np.nanquantile(measured.speed, 0.98)
    with styled():
        figure = Figure(figsize=(10, 1.1 + (3.2 if len(periods) == 1 else 1.8) * len(periods)))
        grid = figure.subplots(len(periods), 2, sharey=True, squeeze=False)
        for row, period in zip(grid, periods, strict=True):
            both = {"Measured": measured.speed, "Modelled": replay.modelled.speed}
            for axes, (name, speed) in zip(row, both.items(), strict=True):
                edges = _minutes_on(axes, replay, period), measured.edges_km
                mesh = axes.pcolormesh(*edges, speed[period].T, cmap="inferno", vmin=0, vmax=top)
                axes.set(title=name + _day_title(replay, period))
                axes.grid(False)
            row[0].set_ylabel("Position (km)")
            for place_km in measured.km[unused]:
                row[1].plot(edges[0][-1], place_km, "<", color=BLUE, markersize=5, clip_on=False)
        for axes in grid[:-1].flat:
            axes.set_xlabel("")
        if unused:
            grid[0, 1].set_title("◀ not fitted to", loc="right", color=BLUE, fontsize=8)
        figure.colorbar(mesh, ax=grid, label=SPEED, pad=0.015)
    return figure


def travel_time_figure(replay: Replay) -> Figure:
    """The time from end to end, by the stations' speeds, the model's and interpolation's."""
    measured, periods = replay.measured, shown_periods(replay)
    speeds = {
        "From the stations' speeds": (measured.speed, GREY),
        "Modelled": (replay.modelled.speed, BLUE),
        "Interpolating the ends": (interpolated(measured, np.array([0, -1])).speed, ORANGE),
    }
    if not np.isfinite(measured.speed[:, 1:-1]).any():
        del speeds["From the stations' speeds"]
    with styled():
        figure = Figure(figsize=(10, 3.2))
        (row,) = figure.subplots(1, len(periods), sharey=True, squeeze=False)
        for name, (speed, colour) in speeds.items():
            minutes = travel_minutes(measured, speed)
            for axes, period in zip(row, periods, strict=True):
                times = _minutes_on(axes, replay, period)[:-1]
                axes.plot(times, minutes[period], color=colour, label=name, linewidth=1.2)
                axes.set_title(_day_title(replay, period).removeprefix(", "))
        row[0].set(ylabel="Travel time (min)", ylim=(0, None))
        figure.legend(*row[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure


def _minutes_on(axes: Axes, replay: Replay, period: slice) -> np.ndarray:
    """The minutes at which the period's intervals start and end, with an axis set up for them."""
    measured, seconds = replay.measured, replay.measured.seconds[period]
    edges = np.append(seconds, seconds[-1] + measured.interval_s) / 60
    start = measured.clock_seconds[period.start] / 60 - edges[0] if measured.has_dates else None
    time_axis(axes, "Time", edges[[0, -1]], Notation(start=start), ticks=4)
    return edges


def _day_title(replay: Replay, period: slice) -> str:
    middle = (period.start + period.stop) // 2
    date = f", {replay.measured.label(middle)[:10]}" if replay.measured.has_dates else ""
    return date + ("" if replay.fitted_times[middle] else ", held out")
