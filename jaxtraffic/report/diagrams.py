"""Fundamental diagrams as tables, and pictures drawn from those tables."""

from collections.abc import Sequence

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from jaxtraffic.kinetic.diagram import Diagram, SpeedModel
from jaxtraffic.report import style

# The model's s is not a loop's occupancy, so it doesn't share that column's name.
OCCUPANCY, DENSITY, FLOW, SPEED = "occupied_fraction", "density_veh_km", "flow_veh_h", "speed_km_h"
_LABELS = {OCCUPANCY: style.OCCUPANCY, DENSITY: style.DENSITY, FLOW: style.FLOW, SPEED: style.SPEED}

_JAMMED = 0.8
_MOST_LEGEND_ENTRIES = 8


def diagram_table(model: SpeedModel, points: Diagram, mixture: ArrayLike = "") -> pd.DataFrame:
    """A row for each point: the whole traffic, then columns such as `truck_flow_veh_h`.

    `mixture` labels the rows, and broadcasts against the points.
    """
    columns = {
        "mixture": np.broadcast_to(mixture, points.flux.shape),
        OCCUPANCY: points.occupancy,
        DENSITY: points.density,
        FLOW: points.flux,
        SPEED: points.speed,
    }
    parts = {
        OCCUPANCY: np.asarray(points.population_density) * np.asarray(model.lengths) / 1000,
        DENSITY: points.population_density,
        FLOW: points.population_flux,
        SPEED: points.population_speed,
    }
    if len(model.names) > 1:
        for p, name in enumerate(model.names):
            columns |= {f"{name}_{key}": np.asarray(x)[..., p] for key, x in parts.items()}
    return pd.DataFrame({key: np.asarray(values).ravel() for key, values in columns.items()})


def plot_curves(
    axes: Axes, table: pd.DataFrame, x: str, y: str, markers: Sequence[str] = ()
) -> None:
    """A line for each mixture, in the order of the table."""
    groups = list(table.groupby("mixture", sort=False))
    few = len(groups) <= len(style.COLOURS)
    colours = style.COLOURS if few else mpl.colormaps["viridis"](np.linspace(0, 0.9, len(groups)))
    named = np.linspace(0, len(groups) - 1, _MOST_LEGEND_ENTRIES).round()
    for k, (label, rows) in enumerate(groups):
        marks = {"marker": markers[k], "markevery": 5, "markersize": 4.5} if markers else {}
        if markers and markers[k] == "o":
            marks["markerfacecolor"] = "none"
        (line,) = axes.plot(rows[x], rows[y], color=colours[k], linewidth=0.8 if markers else 1.6)
        # A leading underscore would hide a user's name from the legend.
        line.set(label=f"\u200b{label}" if k in named else None, **marks)
    _label(axes, x, y)


def plot_scatter(
    axes: Axes,
    table: pd.DataFrame,
    x: str,
    y: str,
    colour: str = style.BLUE,
    name: str = "",
    size: float = 4,
) -> None:
    """The paper's markers for random mixtures: stars, and cyan circles near a standstill."""
    jammed = table[OCCUPANCY].round(9) > _JAMMED
    stars, circles = table[~jammed], table[jammed]
    star_label, circle_label = f"{name} s ≤ {_JAMMED}".strip(), f"s > {_JAMMED}"
    for line in axes.lines:
        if line.get_label() == circle_label:
            line.set_label(None)  # The circles are listed once, and last.
    axes.plot(stars[x], stars[y], "*", color=colour, markersize=size, mew=0.3, label=star_label)
    axes.plot(
        circles[x], circles[y], "o", color=style.SKY, ms=3, mfc="none", mew=0.6, label=circle_label
    )
    _label(axes, x, y)


def diagram_figure(table: pd.DataFrame, peaks: pd.DataFrame, x: str, cloud: str) -> Figure:
    """Flow and speed against `x`. Rows of the mixture called `cloud` are drawn as points."""
    with style.styled():
        figure = Figure(figsize=(9, 4.2))
        scattered = table["mixture"] == cloud
        for axes, y in zip(figure.subplots(1, 2), (FLOW, SPEED), strict=True):
            if scattered.any():
                rows = table[scattered]
                axes.plot(
                    rows[x], rows[y], ".", color="#AAAAAA", ms=2.5, label=cloud, rasterized=True
                )
            plot_curves(axes, table[~scattered], x, y)
            axes.plot(peaks[x], peaks[y], "o", color="black", markersize=3.5, label="capacity")
        figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return figure


def _label(axes: Axes, x: str, y: str) -> None:
    axes.set(xlabel=_axis_label(x), ylabel=_axis_label(y))
    axes.update_datalim([(0, 0)])


def _axis_label(column: str) -> str:
    quantity = next(key for key in _LABELS if column.endswith(key))
    if column == quantity:
        return _LABELS[quantity]
    name = column.removesuffix(f"_{quantity}")
    if quantity == OCCUPANCY:
        return f"Fraction of the road taken by {name}s"
    return f"{name.capitalize()} {_LABELS[quantity][0].lower()}{_LABELS[quantity][1:]}"
