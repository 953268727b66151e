"""Pictures of a replay."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MultipleLocator

from jaxtraffic.corridor.replay import Replay
from jaxtraffic.corridor.scores import interpolated, travel_minutes
from jaxtraffic.report.style import BLUE, GREY, ORANGE, SPEED, styled

_MOST_DAYS = 4
_MARGIN_S = 3600
_CLOCK_STEPS, _MOST_TICKS = (1 / 12, 1 / 4, 1 / 2, 1, 2, 3, 6), 4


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
    km = np.concatenate([measured.km[:1], measured.km[:-1] + np.diff(measured.km) / 2])
    km = np.append(km, measured.km[-1])
    unused = [i for i, name in enumerate(geometry.names) if name not in geometry.fitted]
    top = 1.05 * np.nanquantile(measured.speed, 0.98)
    with styled():
        figure = Figure(figsize=(10, 1.1 + (3.2 if len(periods) == 1 else 1.8) * len(periods)))
        grid = figure.subplots(len(periods), 2, sharey=True, squeeze=False)
        for row, period in zip(grid, periods, strict=True):
            times, label = _time_axis(replay, period)
            edges = np.append(times, times[-1] + np.diff(times).min(initial=1))
            both = {"Measured": measured.speed, "Modelled": replay.modelled.speed}
            for axes, (name, speed) in zip(row, both.items(), strict=True):
                mesh = axes.pcolormesh(edges, km, speed[period].T, cmap="inferno", vmin=0, vmax=top)
                axes.set(title=name + _day_title(replay, period))
                axes.grid(False)
                _mark_clock(axes, replay)
            row[0].set_ylabel("Position (km)")
            for place_km in measured.km[unused]:
                row[1].plot(edges[-1], place_km, "<", color=BLUE, markersize=5, clip_on=False)
        for axes in grid[-1]:
            axes.set_xlabel(label)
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
                times, label = _time_axis(replay, period)
                axes.plot(times, minutes[period], color=colour, label=name, linewidth=1.2)
                axes.set(xlabel=label, title=_day_title(replay, period).removeprefix(", "))
                _mark_clock(axes, replay)
        row[0].set(ylabel="Travel time (min)", ylim=(0, None))
        figure.legend(*row[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure


def _time_axis(replay: Replay, period: slice) -> tuple[np.ndarray, str]:
    measured = replay.measured
    seconds = measured.seconds[period]
    if not measured.has_dates:
        return seconds / 60, "Time (min)"
    midnight = 86_400 * measured.days[(period.start + period.stop) // 2]
    start = measured.clock_seconds[period.start] - midnight
    return (start + seconds - seconds[0]) / 3600, "Time of day"


def _mark_clock(axes: Axes, replay: Replay) -> None:
    """Label an axis of hours as 07:15, at round times."""
    if replay.measured.has_dates:
        hours = np.ptp(axes.dataLim.intervalx)
        step = next((x for x in _CLOCK_STEPS if hours <= _MOST_TICKS * x), 12)
        axes.xaxis.set_major_locator(MultipleLocator(step))
        axes.xaxis.set_major_formatter(
            lambda hour, _: f"{round(60 * hour) // 60 % 24:02}:{round(60 * hour) % 60:02}"
        )


def _day_title(replay: Replay, period: slice) -> str:
    middle = (period.start + period.stop) // 2
    date = f", {replay.measured.label(middle)[:10]}" if replay.measured.has_dates else ""
    return date + ("" if replay.fitted_times[middle] else ", held out")
