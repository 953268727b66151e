"""The guess at a congested branch that the rows don't show."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from jaxtraffic.calibration.mean.curve import MeanCurve
from jaxtraffic.calibration.mean.search import Stage, fit_mean
from jaxtraffic.calibration.mean.speeds import MEAN
from jaxtraffic.calibration.numerics.unconstrained import prior_errors
from jaxtraffic.calibration.specification.rows import Detector, Rows
from jaxtraffic.calibration.specification.settings import Settings
from jaxtraffic.calibration.uncertainty.congestion import saw_congestion
from jaxtraffic.calibration.uncertainty.derived import derived_figures

_USUAL = {"alpha": (0.7, 0.03), "gamma": (0.78, 0.05)}
"""Priors under which the default vehicles have a motorway's capacity, near 2,000 veh/h/lane."""
_TOLERABLE_ERROR = 1.02
_UNUSUAL = 2.5
"""Standard deviations from its prior, beyond which a value shows that this is no usual road."""


def usual_where_unseen(settings: Settings, mean: Stage, rows: Rows, detector: Detector) -> Stage:
    """`mean`, or if it saw no congestion, a usual motorway that matches the rows as well.

    Free flow alone leaves α and γ to their loose priors, which allow any capacity at all.
    """
    family = settings.family
    if callable(settings.law) or not _USUAL.keys() <= mean.values.keys() - settings.customised:
        return mean
    if saw_congestion(
        rows, {x: value for x, (value, _) in derived_figures(family, mean.values).items()}
    ):
        return mean
    parameters = tuple(
        replace(p, mean=_USUAL[p.name][0], sd=_USUAL[p.name][1]) if p.name in _USUAL else p
        for p in mean.parameters
    )
    usual = fit_mean(settings, parameters, rows, detector, mean.point.z[None], lambda stage: None)

    def error(stage: Stage) -> float:
        speeds = MeanCurve(family, stage.values, detector).at_rows(rows)[:, MEAN]
        return np.sqrt(np.mean((speeds - rows.speed) ** 2))

    ordinary = (np.abs(prior_errors(parameters, usual.values)) < _UNUSUAL)[
        [p.free for p in parameters]
    ].all()
    return usual if ordinary and error(usual) <= _TOLERABLE_ERROR * error(mean) else mean
