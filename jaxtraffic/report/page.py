"""The fit's report: one HTML file that needs nothing beside it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from html import escape

from matplotlib.figure import Figure

from jaxtraffic.calibration.parameters import MEASURED, Parameter
from jaxtraffic.calibration.result import Fit, trucks_are_assumed
from jaxtraffic.calibration.settings import LIKELIHOOD, Data, observations
from jaxtraffic.corridor.replay import Replay
from jaxtraffic.data.observations import Observations
from jaxtraffic.errors import InputError
from jaxtraffic.report.breakdown_plot import plot_breakdowns
from jaxtraffic.report.corridor_page import corridor_page
from jaxtraffic.report.corridor_plots import plot_replay
from jaxtraffic.report.fit_plots import plot_class_speeds, plot_fit, plot_residuals, plot_shares
from jaxtraffic.report.law_plot import plot_law
from jaxtraffic.report.markup import html_image, html_list, html_page, html_table, html_topics
from jaxtraffic.report.study_page import study_page
from jaxtraffic.report.style import render
from jaxtraffic.report.summary import summary
from jaxtraffic.report.wording import (
    LAW_TRADES_OFF,
    WHAT_INTERVALS_ALLOW_FOR,
    allows_for_the_law,
    estimate_row,
    findings,
    grouped,
    how_to_replace_assumptions,
    us_cell,
    what_was_fitted,
)
from jaxtraffic.studies.study import Study

_COLUMNS = {
    "Value": "",
    "90% interval": ' data-label="90%:"',
    "US units": "",
    "Prior": ' data-label="prior:"',
    "Caution": ' class="caution"',
}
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


def html_report(fit: Fit | Study | Replay, data: Data | None = None) -> str:
    """A self-contained page: a plain summary, and then the figures and what they rest on.

    Args:
        fit: From `fit` or `load`, or what `run_study` or `replay` gave.
        data: The rows that a fit was fitted to. If they came in mph, US units are shown too.

    Example:
        >>> "A full lane averages" in jt.html_report(fit, data)
        True
    """
    if isinstance(fit, Study):
        return study_page(fit)
    if isinstance(fit, Replay):
        return corridor_page(fit, "A corridor", render(plot_replay(fit)))
    if data is None:
        raise InputError("A fit's report draws its rows. Call html_report(fit, data).")
    rows = observations(data)
    return page_around(render(plot_fit(fit, rows)), fit, rows)


def page_around(picture: bytes, fit: Fit, rows: Observations, learned: Fit | None = None) -> str:
    """The report, for a caller that has drawn its main picture. `learned` is as for `summary`."""
    title = ", ".join(fit.source["files"][:3]) or "A table"
    if len(fit.source["files"]) > 3:
        title += f" and {len(fit.source['files']) - 3} more"
    us = rows.units == "us"
    parts = [
        html_topics(summary(fit, us, learned)),
        html_list(fit.warnings, "warnings"),
        *_road_part(picture, fit, us),
        *_model_part(fit, rows, us),
        *_input_part(fit),
    ]
    return html_page(title, parts)


def _road_part(picture: bytes, fit: Fit, us: bool) -> list[str]:
    about = "Figures are per lane"
    if "truck_share" in fit.estimates:
        share = "assumed" if trucks_are_assumed(fit) else "mean"
        about += f", and the curve's are at the {share} truck share"
    if allows_for_the_law(fit):
        about += f". {escape(WHAT_INTERVALS_ALLOW_FOR, quote=False)}"
    else:
        about += ". Intervals allow for correlated rows, but not for the model being wrong."
    if fit._internals.settings.objective == LIKELIHOOD:
        about += " The picture's bands are for one new measurement."
    return [
        "<h2>The road</h2>",
        html_image(picture, "Flow and speed against density, measured and fitted"),
        _estimates(fit, grouped(fit).road, us),
        f"<p>{about}</p>",
        _figure(plot_breakdowns(fit), "The chance of a breakdown against flow", "Breakdowns"),
    ]


def _model_part(fit: Fit, rows: Observations, us: bool) -> list[str]:
    groups = grouped(fit)
    remarks = [what_was_fitted(fit), *how_to_replace_assumptions(fit)]
    if any(name.endswith("_length") for name in groups.model):
        remarks.append("A length is the space taken in a standing queue, gap included.")
    return [
        f"<h2>The model</h2><p>{escape(' '.join(remarks))}</p>",
        _estimates(fit, groups.model, us),
        _figure(plot_law(fit, rows), "The chance of speeding up against density", "The law"),
        f"<p>{escape(LAW_TRADES_OFF)}</p>" if groups.learned_law else "",
        _estimates(fit, groups.learned_law, us),
        "<h2>How well it matches</h2>",
        html_list(findings(fit, us)),
        _figure(plot_shares(fit, rows), "Flow against density, coloured by truck share"),
        _figure(plot_class_speeds(fit, rows), "Each class's speed, measured and fitted"),
        "<h2>Residuals and noise</h2>",
        _figure(
            plot_residuals(fit, rows), "Residuals by density and in file order, and their ranks"
        ),
        _estimates(fit, groups.noise, us),
    ]


def _input_part(fit: Fit) -> list[str]:
    dropped = fit.source["dropped"]
    return [
        "<h2>The input</h2>",
        f"<p>Read as {escape(fit.source['format'])}. Rows dropped: {sum(dropped.values()):,}.</p>",
        html_table(("Dropped because", "Rows"), [(why, f"{n:,}") for why, n in dropped.items()]),
        html_list(fit.source["notes"]),
    ]


def _estimates(fit: Fit, names: Sequence[str], us: bool) -> str:
    """A table with no empty column. A narrow screen stacks its cells, each behind its label."""
    priors = {p.name: _prior(p) for p in fit._internals.parameters}
    rows = []
    for name in names:
        _, value, interval, unit, caution = estimate_row(name, fit.estimates[name])
        converted = us_cell(fit.estimates[name]) if us else ""
        cells = f"{value} {unit}".strip(), interval, converted, priors.get(name, ""), caution
        rows.append(dict(zip(_COLUMNS, cells, strict=True)))
    columns = [column for column in _COLUMNS if any(row[column] for row in rows)]
    body = "<thead><tr><th></th>" + "".join(f"<th>{x}</th>" for x in columns) + "</tr></thead>"
    for name, row in zip(names, rows, strict=True):
        meaning = f"<small>{_MEANINGS[name]}</small>" if name in _MEANINGS else ""
        body += f"<tr><td>{escape(name)}{meaning}</td>"
        body += "".join(f"<td{_COLUMNS[x]}>{escape(row[x])}</td>" for x in columns) + "</tr>"
    return f'<div class="scroll"><table class="estimates">{body}</table></div>' if rows else ""


def _prior(p: Parameter) -> str:
    if p.fixed or p.held == MEASURED:
        return ""
    shape = f"{p.mean:g} ± {p.sd:g}, " if p.sd else ""
    if p.sd and p.log_normal:
        shape = f"{p.mean:g} ×/÷ {math.exp(p.sd):.2g}, "
    return f"{shape}{p.lower:.4g} to {p.upper:.4g}"


def _figure(figure: Figure | None, description: str, heading: str = "") -> str:
    """Nothing, for a figure that this fit does not have."""
    if figure is None:
        return ""
    return (f"<h2>{heading}</h2>" if heading else "") + html_image(render(figure), description)
