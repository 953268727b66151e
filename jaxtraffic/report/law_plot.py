"""The law of a kinetic fit: its chance of speeding up, and what the data say of α and γ."""

import jax
import numpy as np
from matplotlib.figure import Figure

from jaxtraffic.calibration.result import Fit
from jaxtraffic.kinetic.laws import chances, perceived
from jaxtraffic.kinetic.model import Model
from jaxtraffic.report import style


@style.styled()
def plot_law(fit: Fit, densest: float, region: bool) -> Figure | None:
    """P at the usual mixture up to `densest` veh/km, and with `region`, the draws of α and γ."""
    if not isinstance(model := fit.model, Model):
        return None
    laws = {"The paper's law" if model.law is None else "Fitted law": model}
    if (unbent := fit.unbent_model) is not None:
        laws["The paper's law, unbent"] = unbent
    figure = Figure(figsize=(10, 3.4) if region else style.ONE_PANEL)
    axes, *others = figure.subplots(1, 1 + region, squeeze=False)[0]
    density, ups = _chances_of_speeding_up(list(laws.values()), fit.mixture(), densest)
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
        axes.plot(model.alpha, model.gamma, "D", color="black", label="Estimate")
        axes.set(xlabel=f"α, on the lattice {model.classes}", ylabel="γ")
        axes.legend(loc="upper right")
    return figure


@jax.jit
def _chances_of_speeding_up(models: list[Model], mixture: jax.Array, densest: float) -> tuple:
    """Densities that end at the jam, if that comes first, and each model's P there."""
    jam = 1000 / (mixture * models[0].lengths).sum()
    density = np.linspace(0, 1, 300) * jax.numpy.minimum(densest, jam)
    ups = [jax.vmap(lambda k, m=m: chances(m, 0, perceived(m, k / jam, k))[0]) for m in models]
    return density, [up(density) for up in ups]
