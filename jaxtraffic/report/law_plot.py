"""The law of a kinetic fit: its chance of speeding up, and what the data say of α and γ."""

from functools import partial

import jax
import numpy as np
from matplotlib.figure import Figure

from jaxtraffic.calibration.result import Fit
from jaxtraffic.data.observations import Observations
from jaxtraffic.data.samples import DENSITY
from jaxtraffic.kinetic.laws import chances, perceived
from jaxtraffic.kinetic.model import Model
from jaxtraffic.report import style
from jaxtraffic.report.us_units import with_us_scales


@style.styled()
def plot_law(fit: Fit, rows: Observations, region: bool) -> Figure | None:
    """P at the usual mixture as far as the rows go, and with `region`, the draws of α and γ."""
    if not isinstance(model := fit.model, Model):
        return None
    laws: dict[str, object] = {"The paper's law" if model.law is None else "Fitted law": model}
    if (unbent := fit.unbent_model) is not None:
        laws["The paper's law, unbent"] = unbent
    figure = Figure((10, 3.4) if region else style.ONE_PANEL, layout="tight")
    axes, *others = figure.subplots(1, 1 + region, squeeze=False)[0]
    jam = fit.estimates["jam_density"].value
    density = np.linspace(0, min(rows.table[DENSITY].max(), jam), 300)
    ups = _chances_of_speeding_up(list(laws.values()), density / jam, density)
    for label, up, dashes in zip(laws, ups, ("-", "--"), strict=False):
        axes.plot(density, up, dashes, label=label)
    axes.axhline(0.5, color=style.GREY, lw=0.8, label="P = ½: congestion begins below it")
    axes.set(xlabel=style.DENSITY, ylabel="P, the chance of speeding up", xmargin=0, ylim=(0, 1))
    axes.legend(loc="upper right")
    for axes in others:
        drawn = fit.samples()[["alpha", "gamma"]].to_numpy()
        # The draws lie along a curved valley, so they show the region better than an ellipse.
        offsets = drawn - np.median(drawn, axis=0)
        distance = np.sum(offsets @ np.linalg.pinv(np.cov(drawn.T)) * offsets, axis=1)
        inner = distance <= np.quantile(distance, 0.9)
        axes.plot(*drawn[inner].T, ".", ms=4, label="Draws: the 90% region")
        axes.plot(*drawn[~inner].T, ".", ms=4, color="silver", label="The other draws")
        axes.plot(float(model.alpha), float(model.gamma), "D", color="black", label="Estimate")
        axes.set(xlabel=f"α, on the lattice {model.classes}", ylabel="γ")
        axes.legend(loc="upper right")
    return with_us_scales(figure, rows)


@jax.jit
def _chances_of_speeding_up(models: list[Model], s: jax.Array, density: jax.Array) -> list:
    return [jax.vmap(partial(chances, x, 0))(perceived(x, s, density))[0] for x in models]
