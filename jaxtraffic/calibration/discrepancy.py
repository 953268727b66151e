"""How far the road's true diagram may lie from the fitted law: a model discrepancy.

No real road follows the law exactly, so an interval that takes the law for granted is too narrow.
After Kennedy and O'Hagan, the true mean speed at density k and truck share p is written

    v(k, p) = the law's speed + scale(k) · [g(k) + (p − mean share) · h(k)],

where g and h are Gaussian processes. They are fitted to the law's residuals, with the law held at
its best values. `plausible_speeds` draws from their posterior, and intervals.py reads the road's
figures off each draw. Where there are rows the draws follow them, and elsewhere they return to the
law, with as much doubt as the law earned where it could be checked.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import minimize

from jaxtraffic.calibration.covariance import NORMAL_QUANTILE, long_run_covariance, student_factor
from jaxtraffic.calibration.figures import TabulatedDiagram
from jaxtraffic.calibration.mean_speed import MEAN, ROAD_SHARE, MeanCurve
from jaxtraffic.calibration.rows import (
    FEWEST_ROWS,
    Rows,
    adaptive_bins,
    has_counts,
    local_variance,
)

_KNOTS = 49
"""g and h are straight between knots. The middle one is at the law's critical density."""
PEAK_RESOLUTION = float(np.exp(4 / (_KNOTS - 1)))
"""The ratio of the densities of neighbouring knots at the peak: 1.09."""
_DRAWS = 400  # The ends of an interval are then good to a tenth of a standard deviation.
_LOG_LENGTHS = np.log([2 / _KNOTS, 1.0])  # From what the knots can show to the whole diagram.
_LOG_AMPLITUDES = np.log([1e-3, 1.0])
_PEAK_AMPLITUDE, _PEAK_WIDTH = 0.07 / NORMAL_QUANTILE, 0.1
"""The doubt about the peak that no fit elsewhere can remove. Rows there are few, and mix free flow
with a discharge that is typically 7% lower, so that is its 90% range. The width is in
k / (k + critical), so it reaches from 2/3 to 3/2 of the critical density."""
_LEAST_NOISE = 1e-4  # Of `scale`. It keeps the precision of noiseless, simulated rows finite.


class _Basis(NamedTuple):
    """Hat functions of density, in the units of one road's diagram."""

    free_speed: float
    capacity: float
    critical_density: float

    def scale(self, density: np.ndarray) -> np.ndarray:
        """In km/h. A g of 0.01 is 1% of the free speed if light, and of the capacity in a queue."""
        return 1 / np.hypot(1 / self.free_speed, density / self.capacity)

    def at(self, density: np.ndarray) -> sparse.csr_array:
        """(densities, knots). Knots are even in k / (k + critical), so half are in free flow."""
        place = (_KNOTS - 1) * density / (density + self.critical_density)
        left, row = place.astype(int), np.arange(len(density))
        heights = np.concatenate([left + 1 - place, place - left])
        where = np.tile(row, 2), np.concatenate([left, left + 1])
        return sparse.csr_array((heights, where), shape=(len(density), _KNOTS))


def plausible_speeds(
    curve: MeanCurve, rows: Rows, diagram: TabulatedDiagram, figures: Mapping[str, float]
) -> np.ndarray:
    """Draws of the true mean speed at the points of `diagram`, (draws, 1 or 2, points), in km/h.

    Args:
        curve, rows: The fitted law, and the rows in time order.
        diagram, figures: Its diagram at the mean truck share, and that diagram's figures.
    """
    basis = _Basis(*(figures[name] for name in _Basis._fields))
    # `diagram` has no spread of shares, so the residuals of rows with a hidden share have none.
    expected = replace(curve, values={**curve.values, "share_spread": 0.0}).at_rows(rows)
    residual = (rows.speed - expected[:, MEAN]) / basis.scale(rows.density)
    design, mean_share = basis.at(rows.density), diagram.states[0, 0, ROAD_SHARE]
    if counted := has_counts(rows):
        excess_share = expected[:, ROAD_SHARE] - mean_share
        design = sparse.hstack([design, design * excess_share[:, None]], format="csr")
    precision = 1 / _noise_variance(rows.density, residual)
    centre, covariance = _posterior(design, residual, precision)

    rng = np.random.default_rng(0)
    draws = rng.multivariate_normal(centre, covariance, _DRAWS, method="eigh", check_valid="ignore")
    g, h = draws[:, :_KNOTS], draws[:, _KNOTS:] if counted else 0
    corrections = [
        basis.scale(density) * (at_knots @ basis.at(density).T)
        for density, at_knots in zip(diagram.density, (g, g - mean_share * h), strict=False)
    ]
    return np.maximum(diagram.states[..., MEAN] + np.stack(corrections, axis=1), 0)


def _noise_variance(density: np.ndarray, residual: np.ndarray) -> np.ndarray:
    """Each row's, from its bin of density. A bin of few rows is drawn towards the whole file's."""
    squares, bins = local_variance(density, residual), adaptive_bins(density, _KNOTS)
    pooled = np.bincount(bins, squares) + FEWEST_ROWS * squares.mean()
    return np.maximum(pooled / (np.bincount(bins) + FEWEST_ROWS), _LEAST_NOISE**2)[bins]


def _posterior(
    design: sparse.csr_array, residual: np.ndarray, precision: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and covariance of the values at the knots, by Bayesian linear regression.

    The rows are correlated, so as in the fit itself they count for less against the prior, and the
    covariance is a sandwich with their long-run covariance.
    """
    weighted = (design * precision[:, None]).T.tocsr()
    information, score = (weighted @ design).toarray(), weighted @ residual
    inflation = 1.0
    for _ in range(2):  # The first pass removes the trend, which would pass for correlation.
        prior = _most_likely_prior(information / inflation, score / inflation)
        shrinkage = np.linalg.inv(np.eye(len(score)) + prior @ information / inflation)
        centre = shrinkage @ prior @ score / inflation
        left = residual - design @ centre
        long_run = long_run_covariance(row * left for row in _dense_rows(weighted))
        inflation_used = inflation
        inflation = max(np.trace(long_run) / np.trace(information), 1.0)
    # The prior pulls the estimate towards the law, and most where the law is worst. Fitting what
    # is left once more removes most of that bias (Tukey's "twicing").
    gain = (shrinkage + shrinkage @ shrinkage) @ prior / inflation_used
    unlearned = shrinkage @ shrinkage
    noise = student_factor(len(residual)) * gain @ long_run @ gain.T
    return gain @ score, noise + unlearned @ prior @ unlearned.T


def _dense_rows(matrix: sparse.csr_array) -> Iterator[np.ndarray]:
    """One at a time, since all at once would take a hundred times the memory of the data."""
    for start, end in pairwise(matrix.indptr):
        yield np.bincount(matrix.indices[start:end], matrix.data[start:end], matrix.shape[1])


def _most_likely_prior(information: np.ndarray, score: np.ndarray) -> np.ndarray:
    """The prior covariance of the knots' values that has the highest marginal likelihood.

    Its kernel is exponential (Matérn 1/2), which lets a diagram have a corner. g and h share their
    length scale, and each has its own amplitude. g has a second, fixed term about the peak.
    """
    places, processes = np.linspace(0, 1, _KNOTS), len(score) // _KNOTS
    distance = np.abs(np.subtract.outer(places, places))
    near_peak = _PEAK_AMPLITUDE * np.exp(-(((places - 0.5) / _PEAK_WIDTH) ** 2) / 2)
    at_peak = np.outer(near_peak, near_peak) * np.exp(-distance / _PEAK_WIDTH)

    def prior(logs: np.ndarray) -> np.ndarray:
        covariance = np.kron(np.diag(np.exp(2 * logs[1:])), np.exp(-distance / np.exp(logs[0])))
        covariance[:_KNOTS, :_KNOTS] += at_peak
        return covariance

    def negative_log_evidence(logs: np.ndarray) -> float:
        covariance = prior(logs)
        system = np.eye(len(score)) + covariance @ information
        fitted = score @ np.linalg.solve(system, covariance @ score)
        return (np.linalg.slogdet(system).logabsdet - fitted) / 2

    bounds = np.array([_LOG_LENGTHS, *[_LOG_AMPLITUDES] * processes])
    return prior(minimize(negative_log_evidence, bounds.mean(axis=1), bounds=bounds, tol=1e-4).x)
