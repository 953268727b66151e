"""Pictures of many fits at once: a data set's stations, or competing models."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxtraffic.report import style

_MOST_NAMED = 40
_STATION_PANELS = {
    "capacity": "Capacity (veh/h/lane)",
    "critical_density": "Critical density (veh/km/lane)",
    "free_speed": "Free speed (km/h)",
}
_STATION_KINDS = (
    ("Estimate, with 90% interval", "o", style.BLUE),
    ("Set by the prior", "s", style.PURPLE),
    ("No congestion seen: a guess", "x", style.ORANGE),
)
_SCORE_PANELS = {
    "nll": "Negative log-likelihood",
    "rmse": "Speed RMSE (km/h)",
    "rmse_congested": "Speed RMSE in congestion (km/h)",
}


@style.styled()
def plot_stations(table: pd.DataFrame) -> Figure:
    """Each station's main figures with their 90% intervals, from the top in file order.

    `table` is like `Fit.stations`, with each figure's `NAME_prior_share` where it has one.
    """
    few, table = len(table) <= _MOST_NAMED, table.copy().reset_index(names="station")
    figure, panels = _dot_plot([f"{x:.24}" for x in table["station"]], _STATION_PANELS)
    marks, size = {}, 5 if few else 2
    for name, axes in panels.items():
        unseen = ~table["saw_congestion"] & (name != "free_speed")
        kinds = np.where(table.get(f"{name}_prior_share", 0) > 0.5, 1, 0)
        for kind, chosen in table.groupby(np.where(unseen, 2, kinds)):
            label, marker, colour = _STATION_KINDS[kind]
            ends = chosen[f"{name}_lower"], chosen[f"{name}_upper"]
            axes.hlines(chosen.index, *ends, color=colour, lw=1.5 if few else 0.4, alpha=0.6)
            (marks[label],) = axes.plot(chosen[name], chosen.index, marker, c=colour, ms=size)
        # The wide intervals of guesses must not flatten the rest.
        axes.set_xlim(*np.clip(axes.get_xlim(), 0.7 * table[name].min(), 1.3 * table[name].max()))
    figure.legend(marks.values(), marks, loc="outside upper center", ncols=3)
    return figure


@style.styled()
def plot_comparison(scores: pd.DataFrame) -> Figure:
    """Held-out scores, the best model at the top. Lower is better."""
    shown = {name: label for name, label in _SCORE_PANELS.items() if scores[name].notna().any()}
    figure, panels = _dot_plot(list(scores.index), shown)
    colours = np.where(scores.index.str.startswith("Kinetic"), style.VERMILION, style.BLUE)
    for name, axes in panels.items():
        axes.scatter(scores[name], np.arange(len(scores)), color=colours)
    return figure


def _dot_plot(names: list[str], labels: dict[str, str]) -> tuple[Figure, dict[str, Axes]]:
    """A panel for each label, with a line for each name. Of many, only some are written."""
    figure = Figure(figsize=(10, 1.3 + 0.2 * min(len(names), _MOST_NAMED)))
    panels = figure.subplots(1, len(labels), sharey=True, squeeze=False)[0]
    for axes, label in zip(panels, labels.values(), strict=True):
        axes.set(xlabel=label, ylim=(len(names) - 0.4, -0.6))
    step = 1 + (len(names) - 1) // _MOST_NAMED
    panels[0].set_yticks(range(0, len(names), step), names[::step])
    return figure, dict(zip(labels, panels, strict=True))
