"""The first stage of a fit: the mean curve, by weighted least squares against the priors.

`fit_mean` searches from several starts, and settles along the way how much the rows count. The
objective is in least_squares.py. The second stage, the scatter about this curve, is fit_noise.py.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxtraffic.calibration.covariance import sandwich_covariance, variance_inflation
from jaxtraffic.calibration.figures import diagram_at, figures_of, saw_congestion
from jaxtraffic.calibration.least_squares import BALANCED, PooledRows, RowWeighting, row_weights
from jaxtraffic.calibration.mean_speed import MEAN, MeanCurve
from jaxtraffic.calibration.measured_shares import with_measured_shares
from jaxtraffic.calibration.optimiser import Expansion, expand, minimise
from jaxtraffic.calibration.parameters import (
    ANY_NUMBER,
    ASSUMED,
    MEASURED,
    Parameter,
    log_prior,
    prior_centre,
    prior_errors,
    unconstrained,
    values_at,
)
from jaxtraffic.calibration.rows import Detector, Rows
from jaxtraffic.calibration.settings import Settings
from jaxtraffic.errors import SolveError

Progress = Callable[[str], None]

MOST_ROUNDS = 20  # Real roads take 2 to 5.
_WEIGHTING_ROUNDS = 2  # After these the weights stay, so that the rounds' losses can be compared.
_ROUGH_TOLERANCE, _FINE_TOLERANCE, _NEGLIGIBLE_LOSS = 0.02, 1e-3, 0.05
"""In the negative log posterior, where a move of one standard deviation is 0.5."""
_CLASS_RMSE_COST = 0.0025
"""The part by which matching the classes' speeds may raise the mean's RMSE: too little to see."""
_CHANCE_LOSS = 1.0  # What chance alone costs, with two parameters more to match.
_LEAST_CLASS_WEIGHT = 2**-7
_TOP_SPEED_MARGIN = 1.15  # A usual road's top speed is about this far above its fast rows.
_START_SPREAD = 0.7  # In z, so that random starts cover the middle half of each range.

_MOTORWAY_PRIORS = {"alpha": (0.7, 0.03), "gamma": (0.78, 0.05)}
"""Priors under which the default vehicles have a motorway's capacity, near 2,000 veh/h/lane."""
_MOTORWAY_RMSE_COST, _MOTORWAY_PRIOR_ERROR = 1.02, 2.5
"""If those raise the RMSE by a larger factor, or push a value more standard deviations from its
prior, then this is no usual motorway."""


class StageResult(NamedTuple):
    """Where one stage of a fit ended.

    Attributes:
        parameters, point: Its parameters, and the posterior about their best values.
        covariance: Of their z, (P, P).
        weighting: How much the rows counted.
    """

    parameters: tuple[Parameter, ...]
    point: Expansion
    covariance: np.ndarray
    weighting: RowWeighting

    @property
    def values(self) -> dict[str, float]:
        return {p.name: float(x) for p, x in zip(self.parameters, self.point.values, strict=True)}

    @property
    def value_covariance(self) -> np.ndarray:
        """`covariance` in physical units, by the delta method."""
        return self.point.value_slopes @ self.covariance @ self.point.value_slopes.T


def fit_mean(
    settings: Settings,
    parameters: tuple[Parameter, ...],
    rows: Rows,
    detector: Detector,
    starts: np.ndarray,
    progress: Progress,
) -> StageResult:
    """Alternate between pooling the rows about the curve so far, and minimising on those cells.

    Args:
        starts: The z from which to search, (starts, P).
    """
    progress("the mean, from the first start")
    search = _MeanSearch(settings, parameters, rows, detector, starts[0])
    search.update_inflation()
    point, _ = search.best_from(starts[:1], _ROUGH_TOLERANCE)

    # The other starts wait for the first to say how much the rows count.
    progress("the mean, from every start")
    search.pool_about(point.z)
    search.update_inflation()
    if settings.mean_weights == BALANCED:
        search.allow_for_lack_of_fit()
    search.limit_class_weight()
    point, _ = search.best_from([point.z, *starts[1:]], _ROUGH_TOLERANCE)

    progress("the mean, from the best start")
    lowest_loss, best = np.inf, (point, search.pooled)
    for round_number in range(MOST_ROUNDS):
        search.pool_about(point.z)
        if round_number < _WEIGHTING_ROUNDS:
            search.update_inflation()
        else:
            # Cells can mislead where a sharp transition falls within one. The rows decide.
            if (loss := search.loss_of_rows()) > lowest_loss - _NEGLIGIBLE_LOSS:
                return search.result(*best)
            lowest_loss, best = loss, (search.expansion(search.weighting), search.pooled)
        more = search.starts_with_higher_top_speed() if round_number == 0 else []
        point, converged = search.best_from([search.z, *more], _FINE_TOLERANCE)
        step = point.z - search.z
        if not converged:
            lowest_loss = np.inf
        elif step @ point.hessian @ step < _NEGLIGIBLE_LOSS:
            return search.result(point, search.pooled)
    raise not_converged()


class _MeanSearch:
    """The state of `fit_mean`: the current z, the rows pooled about it, and how much they count."""

    def __init__(
        self,
        settings: Settings,
        parameters: Sequence[Parameter],
        rows: Rows,
        detector: Detector,
        z: np.ndarray,
    ) -> None:
        self.family, self.rows, self.detector = settings.family, rows, detector
        self.weights, self.weighting = row_weights(rows, settings.mean_weights), RowWeighting()
        self.dispersion = 1.0
        self._with_shares = partial(
            with_measured_shares, density=rows.density, own=settings.customised
        )
        self.parameters = self._with_shares(parameters, rows.share)
        self._pool(z)

    def pool_about(self, z: np.ndarray) -> None:
        if self.detector.by_flow:  # The last curve's speeds made those into shares of the road.
            self.parameters = self._with_shares(self.parameters, self.pooled.road_shares)
        self._pool(z)

    def update_inflation(self) -> None:
        """Estimate, from the residuals at z, how many rows count as one independent row."""
        point = self.expansion(self._mean_alone)
        scores = self.pooled.score_covariance(self._mean_alone, point.values)
        correlation = self.weighting.inflation * variance_inflation(self.parameters, point, scores)
        self.weighting = self.weighting._replace(inflation=max(correlation, 1.0) * self.dispersion)

    def allow_for_lack_of_fit(self) -> None:
        """Count the rows for less where the law misses them by more than chance would.

        No law is exact, so with enough rows its smallest error outweighs any prior, and a car
        becomes 4 m long to mend it. As in quasi-likelihood, the variance is multiplied by a
        dispersion: here 1 + the excess χ² for each free parameter. It is set once, since a
        stronger prior adds to the misfit, and repeating would run away.
        """
        free = max(sum(p.free for p in self.parameters), 1)
        self.dispersion = 1 + self.pooled.lack_of_fit(self.weighting.inflation) / free
        inflation = self.weighting.inflation * self.dispersion
        self.weighting = self.weighting._replace(inflation=inflation)

    def limit_class_weight(self) -> None:
        """Halve the weight of the classes' speeds until they hardly add to the mean's error.

        A law may be unable to match both, and capacity and queues depend on the mean.
        """

        def loss_of_the_mean(weighting: RowWeighting) -> float:
            objective = partial(self.pooled.misfit, weighting)
            point, _ = minimise(objective, self.parameters, self.z, _FINE_TOLERANCE)
            return self.pooled.misfit(self._mean_alone, point.values).loss

        if len(self.pooled.columns) == 1:
            return
        cost = _CLASS_RMSE_COST * len(self.weights) / self.weighting.inflation
        allowed = loss_of_the_mean(self._mean_alone) + max(cost, _CHANCE_LOSS)
        while (
            self.weighting.class_weight > _LEAST_CLASS_WEIGHT
            and loss_of_the_mean(self.weighting) > allowed
        ):
            self.weighting = self.weighting._replace(class_weight=self.weighting.class_weight / 2)

    def starts_with_higher_top_speed(self) -> list[np.ndarray]:
        """On a slow road, or one with little free flow, the best point with a higher top speed.

        Otherwise the search can take the few lightest rows for a free branch, and stay there.
        """
        top = next((p for p in self.parameters if p.name == "top_speed" and p.free and p.sd), None)
        if top is None:
            return []
        values, fast = dict(self.pooled.curve.values), np.quantile(self.rows.speed, 0.9)
        if top.mean / 2 < values[top.name] < _TOP_SPEED_MARGIN * fast:
            return []
        factor = max(_TOP_SPEED_MARGIN, top.mean / values[top.name])
        values |= {name: factor * value for name, value in values.items() if "speed" in name}
        free = [p.free for p in self.parameters]
        z = np.where(free, unconstrained(self.parameters, values, 0.01), self.z)
        held = [replace(p, held=ASSUMED) if p.name == "top_speed" else p for p in self.parameters]
        point, _ = minimise(partial(self.pooled.misfit, self.weighting), held, z, _ROUGH_TOLERANCE)
        return [point.z]

    def best_from(self, starts: Iterable[np.ndarray], tolerance: float) -> tuple[Expansion, bool]:
        objective = partial(self.pooled.misfit, self.weighting)
        ends = [
            minimise(objective, self.parameters, self._with_measured(z), tolerance) for z in starts
        ]
        return min(ends, key=lambda end: end[0].loss)

    def expansion(self, weighting: RowWeighting) -> Expansion:
        point = expand(partial(self.pooled.misfit, weighting), self.parameters, self.z)
        if not np.isfinite(point.loss):
            raise not_converged()
        return point

    def loss_of_rows(self) -> float:
        """The negative log posterior at z, from the rows themselves."""
        errors = prior_errors(self.parameters, self.pooled.curve.values)
        return self.pooled.loss_of_rows(self.weighting) - log_prior(self.parameters, self.z, errors)

    def result(self, point: Expansion, pooled: PooledRows) -> StageResult:
        scores = pooled.score_covariance(self.weighting, point.values)
        covariance = sandwich_covariance(self.parameters, point, scores, len(self.weights))
        return StageResult(self.parameters, point, covariance, self.weighting)

    def _pool(self, z: np.ndarray) -> None:
        self.z = self._with_measured(z)
        curve = MeanCurve(self.family, values_at(self.parameters, self.z), self.detector)
        self.pooled = PooledRows(curve, self.rows, self.weights)

    @property
    def _mean_alone(self) -> RowWeighting:
        return self.weighting._replace(class_weight=0.0)

    def _with_measured(self, z: np.ndarray) -> np.ndarray:
        measured = [p.held == MEASURED for p in self.parameters]
        return np.where(measured, prior_centre(self.parameters), z)


def not_converged() -> SolveError:
    return SolveError(
        "The fit did not converge, so there is no model. Check the units and lanes with "
        "`jaxtraffic inspect`, loosen what you fixed or bounded, or try more --starts."
    )


def starting_points(
    settings: Settings, parameters: Sequence[Parameter], reference_speed: float
) -> np.ndarray:
    """The z (starts, P) of the priors' centres, and of random points around them.

    Speeds are scaled to this road's `reference_speed`. In every other start they are higher: a file
    with no free flow is slow without the road being so.
    """
    usual = next((p.mean for p in parameters if p.name in ("top_speed", "free_speed")), None)
    scaled = reference_speed / usual if usual else 1
    centres = [
        {p.name: p.mean * (factor if "speed" in p.name else 1) for p in parameters}
        for factor in np.resize([scaled, max(1.3 * scaled, 1)], settings.starts)
    ]
    starts = np.array([unconstrained(parameters, x, margin=0.03) for x in centres])
    shifts = np.random.default_rng(settings.seed).normal(0, _START_SPREAD, starts.shape)
    shifts[0] = 0
    shifts *= [_shift_scale(p) for p in parameters]
    # An assumed truck keeps the default priors' proportion to the cars, whatever those become.
    assumed = prior_centre(settings.family.parameters())
    return np.where([p.held == ASSUMED for p in parameters], assumed, starts + shifts)


def _shift_scale(p: Parameter) -> float:
    """The top speed is plain from the data, and a wide range needs shorter shifts."""
    if not p.free:
        return 0
    return 0.1 if p.name == "top_speed" or p.limits == ANY_NUMBER else 0.3 if p.logarithmic else 1


def refit_if_uncongested(
    settings: Settings, mean: StageResult, rows: Rows, detector: Detector
) -> StageResult:
    """`mean`, or if the rows show no congestion, a usual motorway that matches them as well.

    Free flow alone leaves α and γ to their loose priors, which allow any capacity at all.
    """
    family, replaceable = settings.family, mean.values.keys() - settings.customised
    if callable(settings.law) or not _MOTORWAY_PRIORS.keys() <= replaceable:
        return mean
    if saw_congestion(rows, figures_of(diagram_at(family, mean.values))):
        return mean

    def as_on_a_motorway(p: Parameter) -> Parameter:
        centre, sd = _MOTORWAY_PRIORS.get(p.name, (p.mean, p.sd))
        return replace(p, mean=centre, sd=sd)

    def rmse(stage: StageResult) -> float:
        speeds = MeanCurve(family, stage.values, detector).at_rows(rows)[:, MEAN]
        return np.sqrt(np.mean((speeds - rows.speed) ** 2))

    parameters = tuple(map(as_on_a_motorway, mean.parameters))
    usual = fit_mean(settings, parameters, rows, detector, mean.point.z[None], lambda stage: None)
    errors = prior_errors(parameters, usual.values)[[p.free for p in parameters]]
    plausible = (np.abs(errors) < _MOTORWAY_PRIOR_ERROR).all()
    return usual if plausible and rmse(usual) <= _MOTORWAY_RMSE_COST * rmse(mean) else mean
