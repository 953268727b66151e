"""The fit's report, as blocks."""

from __future__ import annotations

import math
from collections.abc import Sequence

from matplotlib.figure import Figure

from jaxtraffic.calibration.options import LIKELIHOOD
from jaxtraffic.calibration.parameters import MEASURED, Parameter
from jaxtraffic.calibration.result import Fit
from jaxtraffic.data.observations import Observations
from jaxtraffic.report.blocks import (
    Block,
    Details,
    Heading,
    Notes,
    Paragraph,
    Picture,
    Table,
    Topics,
    Warnings,
)
from jaxtraffic.report.breakdown_plot import plot_breakdowns
from jaxtraffic.report.fit_plots import plot_class_speeds, plot_residuals, plot_shares
from jaxtraffic.report.law_plot import plot_law
from jaxtraffic.report.style import render
from jaxtraffic.report.summary import summary
from jaxtraffic.report.wording import (
    LAW_TRADES_OFF,
    WHAT_INTERVALS_ALLOW_FOR,
    estimate_row,
    findings,
    grouped,
    how_to_replace_assumptions,
    us_cell,
)

_MEANINGS = {
    "capacity": "The peak of the mean curve",
    "critical_density": "The density at that peak",
    "free_speed": "On an empty road",
    "jam_density": "In a standing queue",
    "wave_speed": "Of a queue's waves, upstream",
    "truck_share_of_flow": "Of the vehicles that pass, at capacity",
    "truck_equivalent": "A truck's worth at capacity",
    "breakdown_flow": "With a 15% chance of breakdown",
    "discharge_flow": "The mean flow in queues",
    "capacity_drop": "1 − discharge / breakdown",
    "truck_share": "Of the vehicles on the road",
}


def fit_title(fit: Fit) -> str:
    files = fit.source["files"]
    return (", ".join(files[:3]) or "A table") + f" and {len(files) - 3} more" * (len(files) > 3)


def fit_blocks(fit: Fit, rows: Observations, picture: bytes) -> list[Block]:
    """A plain summary, and then the figures and what they rest on. `picture` is `plot_fit`'s."""
    us, dropped = rows.units == "us", fit.source["dropped"]
    return [
        Topics(summary(fit, us)),
        Warnings(fit.warnings),
        *_road_part(picture, fit, us),
        *_model_part(fit, rows, us),
        Heading("The input"),
        Paragraph(f"Read as {fit.source['format']}. Rows dropped: {sum(dropped.values()):,}."),
        Table(("Dropped because", "Rows"), [(why, f"{n:,}") for why, n in dropped.items()]),
        Notes(fit.source["notes"]),
    ]


def _road_part(picture: bytes, fit: Fit, us: bool) -> list[Block]:
    about = "Figures are per lane"
    if "truck_share" in fit.estimates:
        share = "assumed" if fit.trucks_assumed else "mean"
        about += f", and the curve's are at the {share} truck share"
    about += f". {WHAT_INTERVALS_ALLOW_FOR}"
    banded = fit.options.objective == LIKELIHOOD
    return [
        Heading("The road"),
        Picture(picture, "Flow and speed against density, measured and fitted"),
        Details([Paragraph("The bands are for one new measurement." * banded)]),
        _estimates(fit, grouped(fit).road, us),
        Paragraph(about),
        _figure(plot_breakdowns(fit), "The chance of a breakdown against flow", "Breakdowns"),
    ]


def _model_part(fit: Fit, rows: Observations, us: bool) -> list[Block]:
    groups = grouped(fit)
    remarks = [fit.headline, *how_to_replace_assumptions(fit)]
    if any(name.endswith("_length") for name in groups.model):
        remarks.append("A length is the space taken in a standing queue, gap included.")
    if "truck_share_of_flow" in fit.estimates:
        remarks.append("truck_share is of the vehicles on the road, not of those that pass.")
    residuals = plot_residuals(fit, rows)
    return [
        Heading("The model"),
        _estimates(fit, groups.model, us),
        Paragraph(" ".join(remarks)),
        _figure(plot_law(fit, rows), "The chance of speeding up against density", "The law"),
        Paragraph(LAW_TRADES_OFF * bool(groups.learned_law)),
        Details([_estimates(fit, groups.learned_law, us)]),
        Heading("How well it matches"),
        Notes(findings(fit, us)),
        _figure(plot_shares(fit, rows), "Flow against density, coloured by truck share"),
        _figure(plot_class_speeds(fit, rows), "Each class's speed, measured and fitted"),
        _figure(residuals, "Residuals by density and in file order", "Residuals and noise"),
        Details([_estimates(fit, groups.noise, us)]),
    ]


def _estimates(fit: Fit, names: Sequence[str], us: bool) -> Table:
    priors = {name: _prior(p) for name, p in fit.parameters.items()}
    rows = []
    for name in names:
        _, value, interval, unit, caution = estimate_row(name, fit.estimates[name])
        converted = us_cell(fit.estimates[name]) if us else ""
        meaning, prior = _MEANINGS.get(name, ""), priors.get(name, "")
        rows.append((name, f"{value} {unit}".strip(), interval, converted, meaning, prior, caution))
    header = "", "Value", "90% interval", "US units", "Meaning", "Prior", "Caution"
    return Table(header, rows, details=("Meaning", "Prior"), stacked=True)


def _prior(p: Parameter) -> str:
    if p.fixed or p.held == MEASURED:
        return ""
    shape = f"{p.mean:g} ± {p.sd:g}, " if p.sd else ""
    if p.sd and p.log_normal:
        shape = f"{p.mean:g} ×/÷ {math.exp(p.sd):.2g}, "
    return f"{shape}{p.lower:.4g} to {p.upper:.4g}"


def _figure(figure: Figure | None, description: str, heading: str = "") -> Details:
    """Nothing, for a figure that this fit does not have."""
    if figure is None:
        return Details([])
    picture = Picture(render(figure), description)
    return Details([Heading(heading), picture] if heading else [picture])
