"""The fit's report: one HTML file that needs nothing beside it."""

from __future__ import annotations

import base64
import math
from collections.abc import Iterable, Sequence
from html import escape

from matplotlib.figure import Figure

from jaxtraffic.calibration.diagnosis import is_noise
from jaxtraffic.calibration.result import Fit, headline
from jaxtraffic.calibration.specification.parameters import MEASURED, Parameter
from jaxtraffic.calibration.specification.settings import LIKELIHOOD, Data, observations
from jaxtraffic.data.observations import Observations
from jaxtraffic.report.fit_plots import plot_class_speeds, plot_fit, plot_residuals, plot_shares
from jaxtraffic.report.law_plot import plot_law
from jaxtraffic.report.style import render
from jaxtraffic.report.wording import estimate_row, findings

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #222; background: #fff; max-width: 62rem;
       margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word; }
h1 { font-size: 1.6rem; margin-bottom: 0; } h2 { font-size: 1.2rem; margin-top: 2rem; }
img { max-width: 100%; } .scroll { overflow-x: auto; }
table { border-collapse: collapse; font-size: .92rem; font-variant-numeric: tabular-nums; }
th, td { text-align: left; vertical-align: top; padding: .25rem 1.1rem .25rem 0;
         border-bottom: 1px solid #ddd; }
td:not(:last-child) { white-space: nowrap; }
.warnings { background: #fff6e5; border-left: 4px solid #e69f00; padding: .6rem 1rem .6rem 2rem; }
"""


def html_report(fit: Fit, data: Data) -> str:
    """A self-contained page on `fit` and the `data` that it was fitted to."""
    rows = observations(data)
    return page_around(render(plot_fit(fit, rows)), fit, rows)


def page_around(picture: bytes, fit: Fit, rows: Observations) -> str:
    """The report, for a caller that has already drawn its main picture."""
    title = escape(", ".join(fit.source["files"][:3]) or "A table")
    if len(fit.source["files"]) > 3:
        title += f" and {len(fit.source['files']) - 3} more"
    priors = {p.name: _prior(p) for p in fit._internals.parameters}
    header = ("", "Value", "90% interval", "Unit")
    road = [estimate_row(n, e) for n, e in fit.estimates.items() if n not in priors]
    model, noise = (
        [
            (*estimate_row(n, e)[:-1], priors[n], estimate_row(n, e)[-1])
            for n, e in fit.estimates.items()
            if n in priors and is_noise(n) == wanted
        ]
        for wanted in (False, True)
    )
    dropped = [(why, f"{count:,}") for why, count in fit.source["dropped"].items()]
    bands = "Bands are for a new measurement whose truck share is unknown. "
    parts = [
        f"<h1>{title}</h1><p>{escape(headline(fit))}</p>",
        _list(fit.warnings, "warnings"),
        _image(picture, "Flow and speed against density, measured and fitted"),
        "<h2>The road</h2>",
        _table((*header, "Caution"), road),
        f"<p>{bands if fit._internals.settings.objective == LIKELIHOOD else ''}These figures are "
        "per lane, at the mean truck share. Intervals allow for the correlation of "
        "neighbouring rows, but not for the model being wrong.</p>",
        "<h2>The scatter</h2>",
        _list(findings(fit)),
        _figure(plot_shares(fit, rows), "Flow against density, coloured by truck share"),
        _figure(
            plot_class_speeds(fit, rows),
            "Each class's speed, measured and fitted",
            "Cars and trucks",
        ),
        _figure(plot_law(fit, rows), "The chance of speeding up against density", "The law"),
        "<h2>Parameters</h2>",
        _table((*header, "Prior", "Caution"), model),
        "<p>A length is the space taken in a standing queue, gap included.</p>",
        "<h2>Residuals and noise</h2>",
        _figure(
            plot_residuals(fit, rows), "Residuals by density and in file order, and their ranks"
        ),
        _table((*header, "Prior", "Caution"), noise),
        "<h2>The input</h2>",
        f"<p>Read as {escape(fit.source['format'])}. Rows used: {fit.source['rows']:,}. "
        f"Rows dropped: {sum(fit.source['dropped'].values()):,}.</p>",
        _table(("Dropped because", "Rows"), dropped),
        _list(fit.source["notes"]),
    ]
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>jaxtraffic: {title}</title><style>{_STYLE}</style></head>\n<body>\n"
        + "\n".join(filter(None, parts))
        + "\n</body></html>\n"
    )


def _prior(p: Parameter) -> str:
    if p.fixed or p.held == MEASURED:
        return ""
    shape = f"{p.mean:g} ± {p.sd:g}, " if p.sd else ""
    if p.sd and p.log_normal:
        shape = f"{p.mean:g} ×/÷ {math.exp(p.sd):.2g}, "
    return f"{shape}{p.lower:.4g} to {p.upper:.4g}"


def _list(items: Iterable[str], kind: str = "") -> str:
    body = "".join(f"<li>{escape(item)}</li>" for item in items)
    return f'<ul class="{kind}">{body}</ul>' if body else ""


def _table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    def line(cells: Sequence[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    body = "".join(line(row, "td") for row in rows)
    return f'<div class="scroll"><table>{line(header, "th")}{body}</table></div>' if rows else ""


def _figure(figure: Figure | None, description: str, heading: str = "") -> str:
    """Nothing, for a figure that this fit does not have."""
    if figure is None:
        return ""
    return (f"<h2>{heading}</h2>" if heading else "") + _image(render(figure), description)


def _image(png: bytes, description: str) -> str:
    encoded = base64.b64encode(png).decode()
    return f'<img alt="{escape(description)}" src="data:image/png;base64,{encoded}">'
