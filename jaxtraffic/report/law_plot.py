"""A fitted law's chance of speeding up, beside the paper's."""

from __future__ import annotations

import jax
import numpy as np
from matplotlib.figure import Figure
from scipy.optimize import least_squares

from jaxtraffic.calibration.result import Fit
from jaxtraffic.calibration.settings import Data, observations
from jaxtraffic.data.samples import DENSITY
from jaxtraffic.kinetic.interactions import chances, perceived
from jaxtraffic.kinetic.model import Model
from jaxtraffic.report import style
from jaxtraffic.report.us_units import add_us_scales

_DRAWS = 256


@style.styled()
def plot_law(fit: Fit, data: Data) -> Figure | None:
    """P against density at the usual mixture, with its 90% interval and the nearest γ-law.

    α, γ and the law's other parameters trade off, so it is this curve that the data determine.
    """
    model = fit.model
    if not isinstance(model, Model) or model.law is None:
        return None
    rows = observations(data)
    density = np.linspace(0, rows.table[DENSITY].max(), 300)[1:]
    occupancy, up = map(np.asarray, _chance_of_speeding_up(model, fit.mixture(), density))
    figure = Figure(figsize=style.ONE_PANEL)
    axes = figure.subplots()
    _, drawn = jax.vmap(_chance_of_speeding_up, (0, 0, None))(*fit.draws(_DRAWS), density)
    band = np.nanquantile(drawn, [0.05, 0.95], axis=0)
    axes.fill_between(density, *band, color=style.BLUE, alpha=0.25, lw=0, label="90% interval")
    axes.plot(density, up, color=style.BLUE, lw=1.8, label="Fitted law")
    alpha, gamma = least_squares(
        lambda x: x[0] * (1 - occupancy ** x[1]) - up, [0.8, 0.8], bounds=(0, [1, np.inf])
    ).x
    label = f"Nearest γ-law (α = {alpha:.2f}, γ = {gamma:.2f})"
    axes.plot(density, alpha * (1 - occupancy**gamma), "--", color=style.VERMILION, label=label)
    axes.axhline(0.5, color=style.GREY, lw=0.8, label="P = ½: congestion begins below it")
    axes.set(
        xlabel=style.DENSITY, ylabel="P, the chance of speeding up", xlim=(0, None), ylim=(0, 1)
    )
    axes.legend()
    if rows.units == "us":
        add_us_scales([axes])
    return figure


@jax.jit
def _chance_of_speeding_up(model: Model, mixture: jax.Array, density: jax.Array) -> tuple:
    """The occupancy s at each density, and P there."""
    jam = 1000 / (mixture @ model.lengths)
    density = density.clip(max=jam)
    up = jax.vmap(lambda k: chances(model, 0, perceived(model, k / jam, k))[0])(density)
    return density / jam, up
