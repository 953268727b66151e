"""The chance of a breakdown against flow."""

from __future__ import annotations

import numpy as np
from matplotlib.figure import Figure
from scipy.special import gammaincinv

from jaxtraffic.calibration.breakdowns import ACCEPTED_CHANCE, log_hazard
from jaxtraffic.calibration.result import Fit
from jaxtraffic.report import style


@style.styled()
def plot_breakdowns(fit: Fit) -> Figure | None:
    """The fitted curve with its 90% interval, what was observed, and the three capacities."""
    if "breakdown_flow" not in fit.estimates:
        return None
    curve, breakdown = fit.source["breakdowns"]["curve"], fit.estimates["breakdown_flow"].value
    chance = np.geomspace(1e-6, 0.999, 400)
    slopes = np.stack([np.ones(len(chance)), log_hazard(chance) - log_hazard(ACCEPTED_CHANCE)])
    flow = breakdown * np.exp(slopes[1] / curve["shape"])
    factor = np.exp(np.sqrt(np.sum(slopes * (np.array(curve["squared_reach"]) @ slopes), axis=0)))
    seen_flow, broke, periods = np.transpose(curve["observed"])
    # Jeffreys' interval for a rate, as most bins hold few breakdowns.
    rates = broke, gammaincinv(broke + 0.5, 0.05) * (broke > 0), gammaincinv(broke + 0.5, 0.95)
    seen, low, high = (-100 * np.expm1(-count / periods) for count in rates)

    figure = Figure(figsize=style.ONE_PANEL)
    axes = figure.subplots()
    axes.plot(flow, 100 * chance, color=style.BLUE, lw=1.8, label="Fitted curve")
    band = flow / factor, flow * factor
    axes.fill_betweenx(100 * chance, *band, color=style.BLUE, alpha=0.2, lw=0, label="90% interval")
    axes.plot(seen_flow, seen, "o", color="black", ms=4, label="Observed, with 90% range")
    axes.vlines(seen_flow, low, high, color=style.GREY, lw=0.8)
    axes.plot(breakdown, 100 * ACCEPTED_CHANCE, "D", color=style.VERMILION, label="breakdown_flow")
    marked = [breakdown, *seen_flow]
    for name, colour, dashes in ("discharge_flow", style.GREEN, "--"), ("capacity", "black", ":"):
        marked.append(fit.estimates[name].value)
        axes.axvline(marked[-1], color=colour, ls=dashes, lw=1.3, label=name)
    axes.set(
        xlabel="Flow over the last 15 minutes (veh/h/lane)",
        ylabel="Chance of breakdown in 15 min (%)",
        xlim=(0.97 * min(marked), 1.04 * max(marked)),
        ylim=(-1, min(max(40, 1.3 * seen.max()), 100)),
    )
    figure.legend(loc="outside upper center", ncols=3)
    return figure
