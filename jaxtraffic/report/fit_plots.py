"""Pictures of a fit beside its data."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxtraffic.calibration.result import Fit
from jaxtraffic.calibration.rows import density_bins
from jaxtraffic.calibration.settings import Data, observations
from jaxtraffic.data.observations import Observations
from jaxtraffic.data.samples import CAR_SPEED, DENSITY, FIELD, SHARE, SPEED, TRUCK_SPEED
from jaxtraffic.report import style
from jaxtraffic.report.us_units import add_us_scales

_MOST_POINTS = 50_000
_FEWEST_IN_A_BIN = 5  # The mean of fewer rows shows no more than their own points do.
_SHARE_LINES = ((0.0, style.GREEN, ":"), (0.2, style.ORANGE, "--"), (0.5, style.PURPLE, "-."))


@style.styled()
def plot_fit(fit: Fit, data: Data) -> Figure:
    """Flow and speed against density: the rows, the fit's bands, and lines of one truck share.

    Circles are the measured means in bins of 5 veh/km, which a good fit passes through.

    Args:
        fit: From `fit` or `load`.
        data: The rows to show, which need not be those that were fitted.

    Example:
        >>> len(jt.plot_fit(fit, data).axes)
        2
    """
    shown = _shown(data)
    density, speed = _measured(shown)
    grid = np.linspace(0, 1.04 * density.max(), 400)
    typical = pd.DataFrame({DENSITY: grid, **fit.conditions})
    if FIELD in shown.table:
        typical[FIELD] = shown.table[FIELD].median()
    predicted = fit.predict(Observations(typical))
    mean, quantiles = (
        predicted["speed_mean"].to_numpy(),
        predicted.filter(like="speed_q").to_numpy().T,
    )
    lines = [
        fit.predict(Observations(typical.assign(**{SHARE: share})))["speed_mean"]
        for share, *_ in (_SHARE_LINES if "truck_share" in fit.estimates else ())
    ]
    binned = _means_by_density(observations(data))

    figure = Figure(figsize=(10, 4.3))
    flow_axes, speed_axes = figure.subplots(1, 2)
    panels = (flow_axes, density, grid, binned.flow), (speed_axes, 1, 1, binned.speed)
    for axes, at_rows, at_grid, means in panels:
        _scatter(axes, density, speed * at_rows)
        if len(quantiles):
            for k, alpha, label in ((0, 0.18, "90% band"), (1, 0.35, "50% band")):
                low, high = quantiles[k] * at_grid, quantiles[-1 - k] * at_grid
                axes.fill_between(
                    grid, low, high, color=style.BLUE, alpha=alpha, lw=0, label=label, zorder=2
                )
        for (share, colour, dashes), line in zip(_SHARE_LINES, lines, strict=False):
            axes.plot(
                grid, line * at_grid, dashes, color=colour, lw=1.3, label=f"{share:.0%} trucks"
            )
        axes.plot(grid, mean * at_grid, color=style.BLUE, lw=1.8, label="Fitted mean")
        axes.plot(
            binned.density, means, "o", color="black", mfc="white", ms=4.5, label="Measured mean"
        )
        top = max(np.quantile(speed * at_rows, 0.9995), np.max(mean * at_grid))
        axes.set(xlabel=style.DENSITY, xlim=(0, grid[-1]), ylim=(0, 1.15 * top))
    flow_axes.set_ylabel(style.FLOW)
    speed_axes.set_ylabel(style.SPEED)
    speed_axes.plot([], [], ".", color=style.GREY, label="Measured")
    trucks = "assumed trucks" if fit.trucks_assumed else "trucks"
    figure.legend(
        *speed_axes.get_legend_handles_labels(),
        loc="outside upper center",
        ncols=4,
        title=f"Broken lines: {trucks} as a share of the vehicles on the road" if lines else None,
    )
    return _in_units_of(shown, figure)


@style.styled()
def plot_residuals(fit: Fit, data: Data) -> Figure:
    """Residuals by density and in file order, and the band's calibration."""
    shown = _shown(data)
    density, speed = _measured(shown)
    residual, label = (
        speed - fit.predict(shown)["speed_mean"].to_numpy(),
        "Measured − fitted speed (km/h)",
    )
    figure = Figure(figsize=(10, 3.2))
    by_density, in_order, ranks = figure.subplots(1, 3)
    for axes, x, name in (
        (by_density, density, style.DENSITY),
        (in_order, np.linspace(0, 100, len(shown)), "Place in the file (%)"),
    ):
        _scatter(axes, x, residual)
        bins = pd.DataFrame({"x": x, "y": residual}).groupby(pd.cut(x, 25), observed=True).mean()
        axes.axhline(0, color="black", lw=0.6)
        axes.plot(bins.x, bins.y, color=style.VERMILION, label="Mean by bin")
        axes.set(xlabel=name, ylabel=label)
    by_density.legend()
    ranks.hist(fit.ranks(shown), bins=20, range=(0, 1), density=True, color=style.SKY)
    ranks.axhline(1, color=style.VERMILION, label="If the noise model is right")
    ranks.set(xlabel="Predicted chance of a lower speed", ylabel="Relative frequency")
    ranks.margins(y=0.2)
    ranks.legend(loc="upper center")
    return _in_units_of(shown, figure)


@style.styled()
def plot_shares(fit: Fit, data: Data) -> Figure | None:
    """The rows coloured by their truck share, where the fit gives each row one."""
    if "share_spread" not in fit.estimates:
        return None
    shown = _shown(data)
    density, speed = _measured(shown)
    percent = 100 * fit.predict(shown)["truck_share_inferred"]
    low, high = np.quantile(percent, [0.01, 0.99])
    # A scale stretched over a tiny range would show a mixture that isn't there.
    margin = max(0, 10 - (high - low)) / 2
    figure = Figure(figsize=style.ONE_PANEL)
    axes = figure.subplots()
    points = axes.scatter(
        density,
        density * speed,
        c=percent,
        s=_marker_size(len(shown)) ** 2,
        vmin=max(low - margin, 0),
        vmax=high + margin,
        linewidths=0,
        rasterized=True,
    )
    how = "inferred from assumed trucks" if fit.trucks_assumed else "inferred"
    how = "measured" if SHARE in shown.table and fit.options.use_share else how
    figure.colorbar(points, label=f"Trucks on the road (%),\n{how}")
    axes.set(xlabel=style.DENSITY, ylabel=style.FLOW, xlim=(0, None), ylim=(0, None))
    return _in_units_of(shown, figure)


@style.styled()
def plot_class_speeds(fit: Fit, data: Data) -> Figure | None:
    """Each class's measured speeds against density, and the model's at the same rows."""
    shown = _shown(data)
    if "truck_share" not in fit.estimates or TRUCK_SPEED not in shown.table:
        return None
    rows, expected = shown.table.reset_index(drop=True), fit.predict(shown).reset_index(drop=True)
    bins = pd.cut(np.sqrt(rows[DENSITY]), 25)
    figure = Figure(figsize=(10, 3.8))
    panels = figure.subplots(1, 2, sharex=True, sharey=True)
    classes = (
        ("Cars", rows[CAR_SPEED], "car_speed_mean"),
        ("Trucks", rows[TRUCK_SPEED], "truck_speed_mean"),
    )
    for axes, (title, measured, column) in zip(panels, classes, strict=True):
        _scatter(axes, rows[DENSITY], measured)
        table = pd.DataFrame({"bin": bins, "x": rows[DENSITY], "measured": measured})
        means = table.assign(model=expected[column]).dropna().groupby("bin", observed=True).mean()
        axes.plot(means.x, means.measured, "o", color="black", ms=4, label="Measured mean")
        axes.plot(means.x, means.model, color=style.BLUE, lw=1.8, label="Model, at the same rows")
        axes.set(xlabel=style.DENSITY, title=title)
    panels[0].set(ylabel=style.SPEED, xlim=(0, None), ylim=(0, None))
    panels[1].legend()
    return _in_units_of(shown, figure)


def _means_by_density(data: Observations) -> pd.DataFrame:
    """The mean density, speed and flow in each bin of density that has a few rows."""
    density, speed = _measured(data)
    table = pd.DataFrame({"density": density, "speed": speed, "flow": density * speed})
    bins = table.groupby(density_bins(density))
    return bins.mean()[bins.size() >= _FEWEST_IN_A_BIN]


def _measured(data: Observations) -> np.ndarray:
    return data.table[[DENSITY, SPEED]].to_numpy(float).T


def _shown(data: Data) -> Observations:
    """At most `_MOST_POINTS` rows, evenly spaced: more would only darken the picture."""
    rows = observations(data)
    rows.require_diagram()
    return replace(rows, table=rows.table[:: 1 + (len(rows) - 1) // _MOST_POINTS])


def _in_units_of(data: Observations, figure: Figure) -> Figure:
    if data.units == "us":
        add_us_scales(figure.axes)
    return figure


def _marker_size(count: int) -> float:
    return float(np.clip(40 / count**0.32, 1.4, 4))


def _scatter(axes: Axes, x: np.ndarray, y: np.ndarray) -> None:
    size = _marker_size(len(x))
    axes.plot(x, y, "o", color=style.GREY, ms=size, mew=0, alpha=0.4, rasterized=True, zorder=1)
