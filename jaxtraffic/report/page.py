"""`html_report`: the page of any result."""

from __future__ import annotations

from jaxtraffic.calibration.result import Fit
from jaxtraffic.calibration.settings import Data
from jaxtraffic.corridor.replay import Replay
from jaxtraffic.errors import InputError
from jaxtraffic.report.blocks import as_page
from jaxtraffic.report.corridor_plots import plot_replay
from jaxtraffic.report.corridor_report import replay_blocks
from jaxtraffic.report.fit_report import fit_blocks, fit_title
from jaxtraffic.report.study_report import study_files
from jaxtraffic.report.style import render
from jaxtraffic.studies.study import Study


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
        return str(study_files(fit)["report.html"])
    if isinstance(fit, Replay):
        return as_page("A corridor", replay_blocks(fit, render(plot_replay(fit))))
    if data is None:
        raise InputError("A fit's report draws its rows. Call html_report(fit, data).")
    return as_page(fit_title(fit), fit_blocks(fit, data)[0])
