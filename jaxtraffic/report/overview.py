"""Pictures of many fits at once: a data set's stations, or competing models."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from jaxtraffic.report import style

_MOST_NAMED = 40
_STATION_PANELS = {
    "capacity": "Capacity (veh/h/lane)",
    "critical_density": "Critical density (veh/km/lane)",
    "free_speed": "Free speed (km/h)",
}
_SCORE_PANELS = {
    "nll": "Negative log-likelihood",
    "rmse": "Speed RMSE (km/h)",
    "rmse_congested": "Speed RMSE in congestion (km/h)",
}


@style.styled()
def plot_stations(summary: pd.DataFrame) -> Figure:
    """Each fitted station's main figures with their 90% intervals, in file order."""
    fitted = summary[summary["status"] == "fitted"].reset_index(drop=True)
    guessed, few = fitted["capacity_flags"] != "", len(fitted) <= _MOST_NAMED
    figure = Figure(figsize=(10, 7))
    panels = figure.subplots(len(_STATION_PANELS), sharex=True)
    for axes, (name, label) in zip(panels, _STATION_PANELS.items(), strict=True):
        for chosen, colour, marker, legend in (
            (fitted[~guessed], style.BLUE, "o", "Congestion seen"),
            (fitted[guessed], style.ORANGE, "x", "No congestion seen: capacity is a guess"),
        ):
            if len(chosen):
                low, high = chosen[f"{name}_lower"], chosen[f"{name}_upper"]
                axes.vlines(
                    chosen.index, low, high, color=colour, lw=1.5 if few else 0.4, alpha=0.6
                )
                axes.plot(chosen[name], marker, color=colour, ms=5 if few else 2, label=legend)
        axes.set_ylabel(label)
        # The wide intervals of guesses must not flatten the rest.
        axes.set_ylim(0.85 * fitted[name].min(), 1.15 * fitted[name].max())
    if few:
        panels[-1].set_xticks(fitted.index, fitted["station"].str[:20], rotation=90)
    panels[-1].set_xlabel(
        f"Station ({len(fitted):,} fitted, {len(summary) - len(fitted):,} failed)"
    )
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=2)
    return figure


@style.styled()
def plot_comparison(scores: pd.DataFrame) -> Figure:
    """Held-out scores, the best model at the top. Lower is better."""
    shown = [name for name in _SCORE_PANELS if scores[name].notna().any()]
    figure = Figure(figsize=(10, 1.2 + 0.27 * len(scores)))
    panels = figure.subplots(1, len(shown), sharey=True)
    colours = np.where(scores.index.str.startswith("Kinetic"), style.VERMILION, style.BLUE)
    for axes, name in zip(panels, shown, strict=True):
        axes.scatter(scores[name], np.arange(len(scores)), color=colours)
        axes.set_xlabel(_SCORE_PANELS[name])
    panels[0].set_yticks(np.arange(len(scores)), scores.index)
    panels[0].invert_yaxis()
    return figure
