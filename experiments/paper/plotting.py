"""Diagrams as tables, and the paper's kinds of panel. Change these freely in a copy."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

import jaxtraffic as jt

OCCUPANCY, DENSITY, FLOW, SPEED = "occupied_fraction", "density_veh_km", "flow_veh_h", "speed_km_h"
AXIS_LABELS = {
    OCCUPANCY: "Occupied fraction of the road, s",
    DENSITY: "Density (veh/km/lane)",
    FLOW: "Flow (veh/h/lane)",
    SPEED: "Speed (km/h)",
}
BLUE, VERMILION, GREEN, SKY = "#0072B2", "#D55E00", "#009E73", "#56B4E9"
STYLE = {
    "figure.constrained_layout.use": True,
    "font.size": 9.5,
    "axes.titlesize": 10,
    "legend.fontsize": 8.5,
    "legend.frameon": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#E6E6E6",
    "axes.spines.right": False,
    "axes.spines.top": False,
    "pdf.fonttype": 42,
    "savefig.dpi": 130,
}
JAMMED = 0.8
"""The paper marks mixtures above this occupancy with circles."""


def diagram_table(
    model: jt.Model | jt.BenzoniColombo, points: jt.Diagram, mixture: object
) -> pd.DataFrame:
    """A row for each point: the whole traffic, then columns such as `truck_flow_veh_h`."""
    whole = points.occupancy, points.density, points.flux, points.speed
    columns = {"mixture": np.broadcast_to(mixture, points.flux.shape)}
    columns |= dict(zip(AXIS_LABELS, whole, strict=True))
    for p, name in enumerate(model.names if len(model.names) > 1 else ()):
        density = np.asarray(points.population_density)[..., p]
        columns[f"{name}_{OCCUPANCY}"] = density * float(model.lengths[p]) / 1000
        columns[f"{name}_{DENSITY}"] = density
        columns[f"{name}_{FLOW}"] = np.asarray(points.population_flux)[..., p]
        columns[f"{name}_{SPEED}"] = np.asarray(points.population_speed)[..., p]
    return pd.DataFrame({name: np.ravel(np.asarray(x)) for name, x in columns.items()})


def plot_curves(
    axes: Axes, table: pd.DataFrame, x: str, y: str, markers: Sequence[str] = ()
) -> None:
    """A line for each mixture."""
    for k, (label, rows) in enumerate(table.groupby("mixture", sort=False)):
        colour = (BLUE, VERMILION, GREEN)[k % 3]
        (line,) = axes.plot(rows[x], rows[y], color=colour, linewidth=1.6, label=label)
        if markers:
            face = "none" if markers[k] == "o" else colour
            line.set(linewidth=0.8, marker=markers[k], markevery=5, markersize=4.5, mfc=face)
    label_axes(axes, x, y)


def plot_scatter(
    axes: Axes,
    table: pd.DataFrame,
    x: str,
    y: str,
    colour: str = BLUE,
    name: str = "",
    size: float = 4,
) -> None:
    """The paper's markers for random mixtures: stars, and cyan circles near a standstill."""
    jammed, circles = table[OCCUPANCY].round(9) > JAMMED, f"s > {JAMMED}"
    for line in axes.lines:
        if line.get_label() == circles:
            line.set_label(None)  # The legend lists the circles once, and last.
    stars = {"color": colour, "ms": size, "mew": 0.3, "label": f"{name} s ≤ {JAMMED}".strip()}
    axes.plot(x, y, "*", data=table[~jammed], **stars)
    axes.plot(x, y, "o", data=table[jammed], color=SKY, ms=3, mfc="none", mew=0.6, label=circles)
    label_axes(axes, x, y)


def label_axes(axes: Axes, x: str, y: str) -> None:
    def words(column: str) -> str:
        if column in AXIS_LABELS:
            return AXIS_LABELS[column]
        name, quantity = column.split("_", 1)
        if quantity == OCCUPANCY:
            return f"Fraction of the road taken by {name}s"
        return f"{name} {AXIS_LABELS[quantity]}".capitalize()

    axes.set(xlabel=words(x), ylabel=words(y))
    axes.update_datalim([(0, 0)])
