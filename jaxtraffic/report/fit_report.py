"""The fit's report, as blocks."""

import math
from collections.abc import Iterator, Sequence

from matplotlib.figure import Figure

from jaxtraffic.calibration.diagnosis import CONFOUNDED, NO_CONGESTION, Estimate
from jaxtraffic.calibration.options import LIKELIHOOD
from jaxtraffic.calibration.parameters import MEASURED, Parameter, Role
from jaxtraffic.calibration.prediction import CONGESTED_ABOVE
from jaxtraffic.calibration.result import Fit
from jaxtraffic.calibration.settings import Data
from jaxtraffic.report import blocks as b
from jaxtraffic.report.breakdown_plot import plot_breakdowns
from jaxtraffic.report.fit_plots import fit_figure, plot_mixture, plot_residuals, shown_rows
from jaxtraffic.report.law_plot import plot_law
from jaxtraffic.report.overview import plot_stations
from jaxtraffic.report.style import render
from jaxtraffic.report.summary import summary
from jaxtraffic.report.us_units import speed_text, us_cell
from jaxtraffic.report.wording import cautions, grouped, in_percent, is_joint, rounded

_MEANINGS = {
    "capacity": "The curve's peak",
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
    "share_spread": "The standard deviation of its logit",
    "station_speed_sd": "Spread of the stations' speeds",
    "station_headway_sd": "Spread of the gaps that their drivers keep",
}
_FINDINGS = {
    "rmse": "The speed RMSE is {}",
    "rmse_gamma_law": "With the paper's law unbent, the RMSE is {}",
    "rmse_car": "That of the cars' own speed is {}",
    "rmse_truck": "That of the trucks' own speed is {}",
    "rmse_speed_sd": "That of the spread of vehicles' speeds is {}",
    "coverage": "The 90% band holds {} of the rows",
    "scatter_explained": "The mix of vehicles explains {} of the variance of speed at a density",
}
_MOST_PRINTED = 12  # Stations. The page has them all.


def fit_title(fit: Fit) -> str:
    files = fit.source["files"]
    return (", ".join(files[:3]) or "A table") + f" and {len(files) - 3} more" * (len(files) > 3)


def fit_blocks(fit: Fit, data: Data) -> tuple[list[b.Block], bytes]:
    """A plain summary, and then the figures and what they rest on. Also `plot_fit`'s PNG."""
    (rows, predicted), groups, dropped = shown_rows(fit, data), grouped(fit), fit.source["dropped"]
    us, picture = rows.units == "us", render(fit_figure(fit, rows, predicted))
    free = {name for name in groups["model"] if not fit.parameters[name].fixed}
    law = plot_law(fit, rows, region={"alpha", "gamma"} <= free)
    share = "assumed" if fit.trucks_assumed else "mean"
    about = f", and the curve's are at the {share} truck share" * ("truck_share" in fit.estimates)
    has_priors = any(e.prior_share for e in fit.estimates.values())
    about += "." + " A prior share is the part of a precision that the priors gave." * has_priors
    bends = "These bend the paper's law. They trade off, so only their curve P means anything."
    return [
        b.Topics(summary(fit, us)),
        b.Warnings(fit.warnings),
        b.Heading("The road"),
        b.Picture(picture, "Flow and speed against density, measured and fitted"),
        _estimates(fit, groups["road"], us),
        b.Paragraph(f"Figures are per lane{about}"),
        _figure(plot_breakdowns(fit), "The chance of a breakdown against flow", "Breakdowns"),
        *(_stations(fit, groups["spread"], us) if is_joint(fit) else ()),
        *[b.Heading("The conditions' effects")] * bool(groups["effect"]),
        _estimates(fit, groups["effect"], us, explained=True),
        b.Heading("The model"),
        _estimates(fit, groups["model"], us),
        b.Notes(list(_remarks(fit, groups["model"]))),
        _figure(law, "The chance of speeding up, and the joint region of α and γ", "The law"),
        b.Details([b.Paragraph(bends * bool(groups["bend"])), _estimates(fit, groups["bend"], us)]),
        b.Heading("How well it matches"),
        b.Notes(list(_findings(fit, us))),
        _figure(plot_mixture(fit, rows, predicted), "Truck shares, and each class's speed"),
        _figure(plot_residuals(fit, rows, predicted), "Residuals", "Residuals and noise"),
        b.Details([_estimates(fit, groups["noise"], us)]),
        b.Heading("The input"),
        b.Paragraph(f"Read as {fit.source['format']}."),
        b.Table(("Rows dropped because", ""), [(why, f"{n:,}") for why, n in dropped.items()]),
        b.Notes(fit.source["notes"]),
    ], picture


def _stations(fit: Fit, spreads: Sequence[str], us: bool) -> list[b.Block]:
    """A station's figures owe the priors about as much as the typical one's."""
    shares = {x: fit.estimates[x].prior_share or 0 for x in fit.stations if x in fit.estimates}
    rows, titles = [], [x + "*" * int(share > 0.5) for x, share in shares.items()]
    for station, own in fit.stations.iterrows():
        figures = (Estimate(own[x], own[f"{x}_lower"], own[f"{x}_upper"], "") for x in shares)
        cells = ["{} ({})".format(*rounded(figure)) for figure in figures]
        unseen = NO_CONGESTION * (not own["saw_congestion"])
        rows.append([station, f"{own['rows']:,}", *cells, f"{own['rmse']:.2f}", unseen])
    table = fit.stations.assign(**{f"{x}_prior_share": share for x, share in shares.items()})
    key = "In veh/h/lane, veh/km/lane and km/h, with 90% intervals."
    return [
        b.Heading("The stations"),
        _figure(plot_stations(table), "Each station's figures"),
        b.Table(["", "Rows", *titles, "RMSE", "Caution"], rows, most_printed=_MOST_PRINTED),
        b.Paragraph(key + " *Set by the prior." * (titles != list(shares))),
        _estimates(fit, spreads, us, explained=True),
    ]


def _remarks(fit: Fit, names: Sequence[str]) -> Iterator[str]:
    yield fit.headline
    if fit.unbent_model is not None:
        yield "α, γ and the lengths are those of the paper's law, which was then bent to the road."
    if "alpha" in names:
        yield "α and γ belong to this lattice of speeds: other --classes give them other values."
    if any(fit.parameters[name].role is Role.LENGTH for name in names):
        yield "A length is the space taken in a standing queue, gap included."
    if "truck_share_of_flow" in fit.estimates:
        yield "truck_share is of the vehicles on the road, not of those that pass."
    if fit.trucks_assumed:
        yield "Replace what is assumed with --fix or --prior, as in --fix truck_share=0.05."


def _findings(fit: Fit, us: bool) -> Iterator[str]:
    """What the scores say, on the rows that were fitted."""
    scores = {name: max(score, 0) for name, score in fit.scores.items()}
    counted = "truck_share" in fit.estimates and MEASURED in fit.estimates["truck_share"].flags
    applies = {"coverage": fit.options.objective == LIKELIHOOD, "scatter_explained": counted}
    for name, sentence in _FINDINGS.items():
        if name in scores and applies.get(name, True):
            both = [scores[x] for x in (name, f"{name}_congested") if x in scores]
            whole, *dense = (f"{x:.1%}" if name in applies else speed_text(x, us, 2) for x in both)
            above = "".join(f", and {x} above {CONGESTED_ABOVE:g} veh/km" for x in dense)
            yield f"{sentence.format(whole)}{above}."
    for name, where in (("peak_bias", "the busiest density"), ("queue_bias", "the densest queues")):
        if name in scores:
            yield f"At {where}, the fitted flow is off the measured by {fit.scores[name]:+z.1%}."


def _estimates(fit: Fit, names: Sequence[str], us: bool, explained: bool = False) -> b.Table:
    """The terminal shows their meanings only where they must be `explained`."""
    rows = []
    for name in names:
        e = in_percent(fit.estimates[name])
        value, interval = rounded(e)
        partners = [x.removeprefix(CONFOUNDED) for x in e.flags if x.startswith(CONFOUNDED)]
        caution = "; ".join(cautions(e) + [CONFOUNDED + ", ".join(partners)] * bool(partners))
        figures = f"{value} {e.unit}".strip(), interval, us_cell(e) * us
        share = "" if e.prior_share is None else f"{e.prior_share:.0%}"
        prior = _prior(fit.parameters[name]) if name in fit.parameters else ""
        rows.append((name, *figures, _meaning(fit, name), prior, share, caution))
    header = "", "Value", "90% interval", "US units", "Meaning", "Prior", "Prior share", "Caution"
    return b.Table(header, rows, ("Prior",) if explained else ("Meaning", "Prior"), stacked=True)


def _meaning(fit: Fit, name: str) -> str:
    for column, base in fit.conditions.items():
        if name.endswith(f"[{column}]") or f"[{column}=" in name:
            return f"Against {column} = {base}" if isinstance(base, str) else f"Slope on {column}"
    return _MEANINGS.get(name, "")


def _prior(p: Parameter) -> str:
    if p.fixed or p.held == MEASURED:
        return ""
    shape = f"{p.mean:.4g} ± {p.sd:.3g}, " if p.sd else ""
    if p.sd and p.log_normal:
        shape = f"{p.mean:.4g} ×/÷ {math.exp(p.sd):.2g}, "
    return f"{shape}{p.lower:.4g} to {p.upper:.4g}"


def _figure(figure: Figure | None, description: str, heading: str = "") -> b.Details:
    """Nothing, for a figure that this fit does not have."""
    if figure is None:
        return b.Details([])
    return b.Details(
        [*[b.Heading(heading)] * bool(heading), b.Picture(render(figure), description)]
    )
