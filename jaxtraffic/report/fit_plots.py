"""Pictures of a fit beside its data."""

from __future__ import annotations

from collections.abc import Sequence, Sized
from dataclasses import replace

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxtraffic.calibration.result import Fit
from jaxtraffic.calibration.rows import density_bins
from jaxtraffic.calibration.settings import Data, observations
from jaxtraffic.data.observations import Observations
from jaxtraffic.data.samples import CAR_SPEED, DENSITY, FIELD, SHARE, SPEED, STATION, TRUCK_SPEED
from jaxtraffic.errors import InputError
from jaxtraffic.report import style
from jaxtraffic.report.us_units import with_us_scales
from jaxtraffic.report.wording import is_joint, which_curve

_MOST_POINTS = 60_000  # More would only darken the picture.
_FEWEST_IN_A_BIN = 5  # The mean of fewer rows shows no more than their own points do.
_MOST_CURVES, _MOST_NAMED = 40, 4  # Of stations.


def plot_fit(fit: Fit, data: Data, *, ax: Axes | Sequence[Axes] | None = None) -> Figure:
    """Flow and speed against density: the rows, the fitted curve, and the paper's law unbent.

    Circles are the measured means in bins of 5 veh/km, and crosses the fit's at the same rows, each
    with its own station, trucks and conditions. The legend says whose the curves are. One road has
    bands for a new measurement and lines of one truck share; a joint fit has its stations' curves.

    Args:
        fit: From `fit` or `load`. One of a single station, as from `Fit.at`, shows its rows alone.
        data: The rows to show, which need not be those that were fitted.
        ax: Your own axes for the flow, or a pair for the flow and the speed. Their style is kept.

    Example:
        >>> len(jt.plot_fit(fit, data).axes)
        2
    """
    if ax is None:
        return fit_figure(fit, *shown_rows(fit, data))
    panels = list(np.ravel(np.array(ax, object)))
    if len(panels) not in (1, 2) or not all(isinstance(x, Axes) for x in panels):
        raise InputError("ax must be one Matplotlib axes, or a pair of them.")
    legend = panels[-1].legend(**_draw_fit(panels, fit, *shown_rows(fit, data)), fontsize="small")
    for text in (legend.get_title(), *legend.get_texts()):
        text.set(parse_math=False, fontsize="small")
    return panels[0].get_figure(root=True)


def shown_rows(fit: Fit, data: Data) -> tuple[Observations, pd.DataFrame]:
    """The rows that a fit's pictures show, and its predictions for them."""
    rows, names = observations(data), fit.source.get("stations", [])
    rows.require_diagram()
    table = rows.table
    if len(names) == 1 and STATION in table and (own := table[STATION] == names[0]).any():
        table = table[own]
    if len(table) > _MOST_POINTS:  # At random, as every nth row might be of the same station.
        table = table.reset_index(drop=True).sample(_MOST_POINTS, random_state=0).sort_index()
    rows = replace(rows, table=table.reset_index(drop=True))
    return rows, fit.predict(rows)


@style.styled()
def fit_figure(fit: Fit, rows: Observations, predicted: pd.DataFrame) -> Figure:
    """`plot_fit` in our own style, for `shown_rows`."""
    figure = Figure(figsize=(10, 4.4))
    legend = _draw_fit(list(figure.subplots(1, 2)), fit, rows, predicted)
    figure.legend(**legend, loc="outside upper center", ncols=4)
    return with_us_scales(figure, rows)


def _draw_fit(panels: list[Axes], fit: Fit, rows: Observations, predicted: pd.DataFrame) -> dict:
    """Lines take the next colours of their axes. Returns what a legend needs."""
    density, speed = rows.table[[DENSITY, SPEED]].to_numpy(float).T
    widest, jam = 1.04 * density.max(), fit.estimates.get("jam_density")
    grid = np.linspace(0, min(widest, jam.value if jam else np.inf), 192)
    curves, quantiles = _curves(fit, rows, grid)
    speeds = pd.DataFrame({"measured": speed, "fitted": predicted["speed_mean"]})
    ink = mpl.rcParams["text.color"]
    sides = (style.FLOW, density, grid), (style.SPEED, 1, 1)
    for axes, (title, at_rows, at_grid) in zip(panels, sides, strict=False):
        lines = [axes.plot(grid, y * at_grid, label=x, **look)[0] for x, y, look in curves]
        for k, alpha, label in ((0, 0.18, "90% band"), (1, 0.3, "50% band"))[: len(quantiles)]:
            band, colour = quantiles[[k, -1 - k]] * at_grid, lines[0].get_color()
            axes.fill_between(grid, *band, color=colour, alpha=alpha, lw=0, label=label, zorder=1.5)
        means = _means(density, speeds.mul(at_rows, axis=0))
        marks = {"color": ink, "ms": 5, "mew": 0.9, "zorder": 3}
        axes.plot(means.density, means.measured, "o", mfc="none", label="Measured mean", **marks)
        axes.plot(means.density, means.fitted, "+", label="Fitted, at the same rows", **marks)
        _scatter(axes, density, speed * at_rows)
        top = max(np.quantile(speed * at_rows, 0.9995), *(np.nanmax(x.get_ydata()) for x in lines))
        axes.set(xlabel=style.DENSITY, ylabel=title, xlim=(0, widest), ylim=(0, 1.12 * top))
    whose, (handles, labels) = which_curve(fit), panels[-1].get_legend_handles_labels()
    return {"handles": handles, "labels": labels, "title": whose and f"Fit for {whose}"}


def _curves(fit: Fit, rows: Observations, grid: np.ndarray) -> tuple[list[tuple], np.ndarray]:
    """Each curve's label, speeds and look, and the quantiles (levels, grid) about the first."""
    usual = pd.DataFrame({DENSITY: grid}).assign(**fit.conditions)
    if FIELD in rows.table:
        usual[FIELD] = rows.table[FIELD].median()

    def speeds(table: pd.DataFrame, unbent: bool = False) -> np.ndarray:
        mean = fit.predict(Observations(table), unbent=unbent)["speed_mean"]
        return np.where(mean.shift() < 1e-6, np.nan, mean)  # Each ends at its own jam.

    predicted = fit.predict(Observations(usual))
    curves: list[tuple] = [("Fitted mean", predicted["speed_mean"].to_numpy(), {"zorder": 2.5})]
    if fit.unbent_model is not None:
        curves.append(("The paper's law, unbent", speeds(usual, True), {"ls": "--", "zorder": 2.6}))
    if is_joint(fit):  # A band is one station's, and would seem too narrow for the rows of all.
        names = fit.source["stations"]
        some, few = names[:: 1 + (len(names) - 1) // _MOST_CURVES], len(names) <= _MOST_NAMED
        for name in some:
            label = f"Stations ({len(some)} of {len(names):,})" * (name == some[0])
            label = f"Station {name:.30}" if few else label
            look = {"lw": 1.0} if few else {"lw": 0.5, "color": "C2"}
            curves.append((label, speeds(usual.assign(**{STATION: name})), look))
        return curves, np.empty((0, len(grid)))
    for share in (0.0, 0.2, 0.5) if "truck_share" in fit.estimates else ():
        label = f"{share:.0%} {'assumed trucks' if fit.trucks_assumed else 'trucks on the road'}"
        curves.append((label, speeds(usual.assign(**{SHARE: share})), {"ls": ":", "lw": 1.3}))
    return curves, predicted.filter(like="speed_q").to_numpy().T


@style.styled()
def plot_residuals(fit: Fit, rows: Observations, predicted: pd.DataFrame) -> Figure:
    """Residuals by density and in file order, and the band's calibration."""
    residual = rows.table[SPEED] - predicted["speed_mean"]
    figure = Figure((10, 3.2), layout="tight")  # It is quicker than the usual, constrained one.
    by_density, in_order, ranks = figure.subplots(1, 3)
    for axes, x, name in (
        (by_density, rows.table[DENSITY], style.DENSITY),
        (in_order, np.linspace(0, 100, len(rows)), "Place in the file (%)"),
    ):
        _scatter(axes, x, residual)
        bins = pd.DataFrame({"x": x, "y": residual}).groupby(pd.cut(x, 25), observed=True).mean()
        axes.axhline(0, color="black", lw=0.6)
        axes.plot(bins.x, bins.y, color=style.VERMILION, label="Mean by bin")
        axes.set(xlabel=name, ylabel="Measured − fitted speed (km/h)")
    by_density.legend(loc="upper right")
    heights, edges = np.histogram(fit.ranks(rows), 20, (0, 1), density=True)
    ranks.stairs(heights, edges, fill=True, color=style.SKY)
    ranks.axhline(1, color=style.VERMILION, label="If the noise model is right")
    ranks.set(xlabel="Predicted chance of a lower speed", ylabel="Relative frequency", ymargin=0.2)
    ranks.legend(loc="upper center")
    return with_us_scales(figure, rows)


@style.styled()
def plot_mixture(fit: Fit, rows: Observations, predicted: pd.DataFrame) -> Figure | None:
    """The rows coloured by truck share, and each class's speeds where they were measured."""
    if "truck_share" not in fit.estimates or fit.trucks_assumed:
        return None
    table, percent = rows.table, 100 * predicted["truck_share_inferred"]
    classes = {"car": CAR_SPEED, "truck": TRUCK_SPEED} if TRUCK_SPEED in table else {}
    figure = Figure((10, 3.2) if classes else style.ONE_PANEL, layout="tight")
    axes, *panels = figure.subplots(1, 1 + len(classes), squeeze=False)[0]
    low, high = np.nanquantile(percent, [0.01, 0.99])
    margin = (
        max(0, 10 - (high - low)) / 2
    )  # A stretched scale would show a mixture that isn't there.
    scale = {"vmin": max(low - margin, 0), "vmax": high + margin, "linewidths": 0}
    density = table[DENSITY]
    points = axes.scatter(density, density * table[SPEED], _dot(rows) ** 2, percent, **scale)
    how = "measured" if SHARE in table and fit.options.use_share else "inferred"
    figure.colorbar(points, label=f"Trucks on the road (%), {how}")
    axes.set(xlabel=style.DENSITY, ylabel=style.FLOW, xlim=(0, None), ylim=(0, None))
    for axes, (name, column) in zip(panels, classes.items(), strict=True):
        _scatter(axes, density, table[column])
        means = _means(density, table[[column]].assign(fitted=predicted[f"{name}_speed_mean"]))
        axes.plot(means.density, means[column], "o", color="black", ms=4, label="Measured mean")
        axes.plot(means.density, means.fitted, label="Fitted, at the same rows")
        axes.set(xlabel=style.DENSITY, ylabel=f"Speed of {name}s (km/h)", xlim=(0, None))
        axes.set_ylim(0, 1.12 * table[SPEED].quantile(0.9995))
        axes.legend(loc="upper right")
    return with_us_scales(figure, rows)


def _means(density: np.ndarray, columns: pd.DataFrame) -> pd.DataFrame:
    """Of the columns and the `density`, in each bin of it that has a few whole rows."""
    table = columns.assign(density=density).dropna()
    bins = table.groupby(density_bins(table["density"].to_numpy()))
    return bins.mean()[bins.size() >= _FEWEST_IN_A_BIN]


def _dot(rows: Sized) -> float:
    """The size of a row's marker, in points."""
    return float(np.clip(40 / len(rows) ** 0.32, 1.4, 4))


def _scatter(axes: Axes, x: np.ndarray, y: np.ndarray) -> None:
    axes.plot(x, y, "o", color="grey", ms=_dot(x), mew=0, alpha=0.45, rasterized=True, zorder=1)
