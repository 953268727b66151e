"""Finding the mean curve: least squares against the priors, with the rows at their true worth."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxtraffic.calibration.covariance import covariance_at, overconfidence
from jaxtraffic.calibration.figures import derived_figures, saw_congestion
from jaxtraffic.calibration.least_squares import Cells, Weighing
from jaxtraffic.calibration.mean_speed import MEAN, MeanCurve
from jaxtraffic.calibration.measured_shares import with_measured_shares
from jaxtraffic.calibration.optimiser import Expansion, descend, expand
from jaxtraffic.calibration.parameters import (
    ANY_NUMBER,
    ASSUMED,
    MEASURED,
    Parameter,
    log_prior,
    position,
    prior_errors,
    values_at,
)
from jaxtraffic.calibration.rows import Detector, Rows, row_weights
from jaxtraffic.calibration.settings import Settings
from jaxtraffic.errors import SolveError

Progress = Callable[[str], None]

MOST_ROUNDS = 20
_WEIGHING_ROUNDS = 2
_SCOUTING_GAIN, _FINAL_GAIN, _SETTLED = 0.02, 1e-3, 0.05
_HIGHER = 1.15
_TOLERABLE_ERROR, _CHANCE_LOSS, _LEAST_SAY = 0.0025, 1.0, 2**-7


class Stage(NamedTuple):
    """Where one stage of a fit ended. `inflation` rows were worth one independent row."""

    parameters: tuple[Parameter, ...]
    point: Expansion
    covariance: np.ndarray
    inflation: float
    class_weight: float = 1.0

    @property
    def values(self) -> dict[str, float]:
        return {p.name: float(x) for p, x in zip(self.parameters, self.point.values, strict=True)}


def fit_mean(
    settings: Settings,
    parameters: tuple[Parameter, ...],
    rows: Rows,
    detector: Detector,
    starts: np.ndarray,
    progress: Progress,
) -> Stage:
    """Alternate between pooling the rows about the curve so far, and descending on those cells."""
    search = _Search(settings, parameters, rows, detector)
    progress("the mean, from the first start")
    search.pool_about(starts[0])
    point, _ = search.best_from(starts[:1], _SCOUTING_GAIN)

    # The other starts wait for the first to say how much the rows weigh.
    progress("the mean, from every start")
    search.pool_about(point.z)
    search.put_the_mean_first()
    point, _ = search.best_from([point.z, *starts[1:]], _SCOUTING_GAIN)

    progress("the mean, from the best start")
    lowest_loss, best = np.inf, (point, search.cells)
    for round_number in range(MOST_ROUNDS):
        search.pool_about(point.z, reweigh=round_number < _WEIGHING_ROUNDS)
        if round_number >= _WEIGHING_ROUNDS:
            # Cells can mislead where a sharp transition falls within one. The rows decide.
            if (loss := search.loss_of_rows()) > lowest_loss - _SETTLED:
                return search.stage(*best)
            lowest_loss, best = loss, (search.expansion(search.weighing), search.cells)
        more = search.starts_with_higher_top_speed() if round_number == 0 else []
        point, converged = search.best_from([search.z, *more], _FINAL_GAIN)
        if not converged:
            lowest_loss = np.inf
        elif _squared_distance(point, point.z - search.z) < _SETTLED:
            return search.stage(point, search.cells)
    raise not_converged()


class _Search:
    """What the rounds take from the rows: the cells, their weight, and the shares of the road."""

    z: np.ndarray
    cells: Cells

    def __init__(
        self, settings: Settings, parameters: Sequence[Parameter], rows: Rows, detector: Detector
    ) -> None:
        self.family, self.rows, self.detector = settings.family, rows, detector
        self.weights, self.weighing = row_weights(rows.density, settings.weights), Weighing()
        self.measure = partial(with_measured_shares, density=rows.density, own=settings.customised)
        self.parameters = self.measure(parameters, rows.share)

    def pool_about(self, z: np.ndarray, reweigh: bool = True) -> None:
        if self.detector.by_flow and hasattr(self, "cells"):
            self.parameters = self.measure(self.parameters, self.cells.road_shares)
        self.z = self._with_measured(z)
        curve = MeanCurve(self.family, values_at(self.parameters, self.z), self.detector)
        self.cells = Cells(curve, self.rows, self.weights)
        if reweigh:
            point = self.expansion(self._mean_alone)
            scores = self.cells.score_covariance(self._mean_alone, point.values)
            inflation = self.weighing.inflation * overconfidence(self.parameters, point, scores)
            self.weighing = self.weighing._replace(inflation=max(inflation, 1.0))

    def put_the_mean_first(self) -> None:
        """Halve the classes' say until following them adds next to nothing to the mean's error.

        A law may be unable to match both, and capacity and queues hang on the mean.
        """

        def loss_of_the_mean(weighing: Weighing) -> float:
            objective = partial(self.cells.misfit, weighing)
            point, _ = descend(objective, self.parameters, self.z, _FINAL_GAIN)
            return self.cells.misfit(self._mean_alone, point.values).loss

        if len(self.cells.columns) > 1:
            slack = _TOLERABLE_ERROR * len(self.weights) / self.weighing.inflation
            allowed = loss_of_the_mean(self._mean_alone) + max(slack, _CHANCE_LOSS)
            while self.weighing.classes > _LEAST_SAY and loss_of_the_mean(self.weighing) > allowed:
                self.weighing = self.weighing._replace(classes=self.weighing.classes / 2)

    def starts_with_higher_top_speed(self) -> list[np.ndarray]:
        """On a slow road, or one with little free flow, the best point with a higher top speed.

        Otherwise the search can take the few lightest rows for a free branch, and stay there.
        """
        top = next((p for p in self.parameters if p.name == "top_speed" and p.free and p.sd), None)
        if top is None:
            return []
        values, fast = dict(self.cells.curve.values), np.quantile(self.rows.speed, 0.9)
        if top.mean / 2 < values[top.name] < _HIGHER * fast:
            return []
        factor = max(_HIGHER, top.mean / values[top.name])
        values |= {name: factor * value for name, value in values.items() if "speed" in name}
        z = np.where(
            [p.free for p in self.parameters], position(self.parameters, values, 0.01), self.z
        )
        held = [replace(p, held=ASSUMED) if p.name == "top_speed" else p for p in self.parameters]
        return [descend(partial(self.cells.misfit, self.weighing), held, z, _SCOUTING_GAIN)[0].z]

    def best_from(self, starts: Iterable[np.ndarray], least_gain: float) -> tuple[Expansion, bool]:
        objective = partial(self.cells.misfit, self.weighing)
        ends = [
            descend(objective, self.parameters, self._with_measured(z), least_gain) for z in starts
        ]
        return min(ends, key=lambda end: end[0].loss)

    def expansion(self, weighing: Weighing) -> Expansion:
        point = expand(partial(self.cells.misfit, weighing), self.parameters, self.z)
        if not np.isfinite(point.loss):
            raise not_converged()
        return point

    def loss_of_rows(self) -> float:
        """The negative log posterior at `z`, from the rows themselves."""
        errors = prior_errors(self.parameters, self.cells.curve.values)
        return self.cells.loss_of_rows(self.weighing) - log_prior(self.parameters, self.z, errors)

    def stage(self, point: Expansion, cells: Cells) -> Stage:
        scores = cells.score_covariance(self.weighing, point.values)
        covariance = covariance_at(self.parameters, point, scores, len(self.weights))
        return Stage(self.parameters, point, covariance, *self.weighing)

    @property
    def _mean_alone(self) -> Weighing:
        return self.weighing._replace(classes=0.0)

    def _with_measured(self, z: np.ndarray) -> np.ndarray:
        centres = position(self.parameters, {p.name: p.mean for p in self.parameters})
        return np.where([p.held == MEASURED for p in self.parameters], centres, z)


def not_converged() -> SolveError:
    return SolveError(
        "The fit did not converge, so there is no model. Check the units and lanes with "
        "`jaxtraffic inspect`, loosen what you fixed or bounded, or try more --starts."
    )


def _squared_distance(point: Expansion, step: np.ndarray) -> float:
    """In standard deviations of the posterior."""
    return step @ (point.row_hessian + point.prior_hessian) @ step


_START_SPREAD = 0.7


def starting_points(
    settings: Settings, parameters: Sequence[Parameter], reference_speed: float
) -> np.ndarray:
    """The priors' centres, and random points around them.

    Speeds are scaled to this road's. In every other start they are higher: a file with no free
    flow is slow without the road being so.
    """
    usual = next((p.mean for p in parameters if p.name in ("top_speed", "free_speed")), None)
    scaled = reference_speed / usual if usual else 1
    centres = [
        {p.name: p.mean * (factor if "speed" in p.name else 1) for p in parameters}
        for factor in np.resize([scaled, max(1.3 * scaled, 1)], settings.starts)
    ]
    starts = np.array([position(parameters, x, margin=0.03) for x in centres])
    shifts = np.random.default_rng(settings.seed).normal(0, _START_SPREAD, starts.shape)
    shifts[0] = 0
    shifts *= [_reach(p) for p in parameters]
    # An assumed truck keeps the default priors' proportion to the cars, whatever those become.
    defaults = settings.family.parameters()
    assumed = position(defaults, {p.name: p.mean for p in defaults})
    return np.where([p.held == ASSUMED for p in parameters], assumed, starts + shifts)


def _reach(p: Parameter) -> float:
    """The top speed is plain from the data, and a wide range needs shorter shifts."""
    if not p.free:
        return 0
    return 0.1 if p.name == "top_speed" or p.limits == ANY_NUMBER else 0.3 if p.logarithmic else 1


_USUAL = {"alpha": (0.7, 0.03), "gamma": (0.78, 0.05)}
"""Priors under which the default vehicles have a motorway's capacity, near 2,000 veh/h/lane."""
_TOLERABLE_RMSE = 1.02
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
    return usual if ordinary and error(usual) <= _TOLERABLE_RMSE * error(mean) else mean
