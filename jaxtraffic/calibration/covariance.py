"""The covariance of estimates from rows that are correlated in time.

Neighbouring rows share their weather and their queue, so they say less than their number suggests.
Both stages of a fit, and the discrepancy, measure that with `long_run_covariance`. Here z stands
for the unconstrained parameters of parameters.py.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from itertools import chain

import numpy as np
from scipy.special import ndtri, stdtrit

from jaxtraffic.calibration.optimiser import Expansion
from jaxtraffic.calibration.parameters import Parameter, linearise_map

LEVEL = 0.9
"""Of every interval."""
NORMAL_QUANTILE = float(ndtri((1 + LEVEL) / 2))
"""Half of a normal interval, in standard deviations: 1.645."""
_BLOCKS = 1024  # Rows are first summed in blocks: 16 or more to the fastest cosine's half wave.
_FLAT_PRECISION = math.sqrt(3) / math.pi  # 1 / the standard deviation of z under a flat prior
_UNINFORMED = 1e-6  # The rows' part of the precision, below which a direction is the prior's alone.


def cosine_count(rows: int) -> int:
    """The B of `long_run_covariance`. More rows give both more cosines and slower ones."""
    return int(np.clip(0.5 * math.sqrt(rows), 4, 64))


def student_factor(rows: int) -> float:
    """The factor on a long-run variance that turns a normal interval into Student's."""
    return float(stdtrit(cosine_count(rows), (1 + LEVEL) / 2) / NORMAL_QUANTILE) ** 2


def long_run_covariance(scores: Iterable[np.ndarray]) -> np.ndarray:
    """The covariance (P, P) of the summed scores, allowing for serial correlation between rows.

    This is the equal-weighted cosine (EWC) estimator: project each series on its B lowest cosine
    frequencies, and average the outer products. It gives Student t intervals with B degrees of
    freedom.

    Args:
        scores: One series for each parameter, each of shape (rows,), in time order.
    """
    series = iter(scores)
    first = next(series)
    rows = len(first)
    edges = np.linspace(0, rows, min(rows, _BLOCKS) + 1).astype(int)
    sums = np.array([np.add.reduceat(x, edges[:-1]) for x in chain([first], series)])
    sums = sums - np.outer(sums.sum(axis=1) / rows, np.diff(edges))
    count = cosine_count(rows)
    phases = np.outer(np.arange(1, count + 1), (edges[:-1] + edges[1:]) / (2 * rows))
    components = math.sqrt(2) * np.cos(np.pi * phases) @ sums.T
    return components.T @ components / count


def variance_inflation(
    parameters: Sequence[Parameter], point: Expansion, scores: np.ndarray
) -> float:
    """By what factor the rows of `point` count for too much.

    If rows are rightly weighted, the covariance `scores` (P, P) of their gradient equals their
    Hessian (the information equality). This is the geometric mean of the ratio of the two over the
    directions that the rows inform, so that no one direction decides it.
    """
    free = np.array([p.free for p in parameters])
    whitening = np.linalg.inv(np.linalg.cholesky(point.hessian[np.ix_(free, free)]))
    row_hessian = whitening @ point.row_hessian[np.ix_(free, free)] @ whitening.T
    information, directions = np.linalg.eigh(row_hessian)
    informed = information > _UNINFORMED
    if not informed.any():
        return 1.0
    moves = (point.value_slopes[:, free] @ whitening.T @ directions)[:, informed]
    ratios = np.maximum(np.sum(moves * (scores @ moves), axis=0) / information[informed], 1e-12)
    return float(np.exp(np.average(np.log(ratios), weights=information[informed])))


def sandwich_covariance(
    parameters: Sequence[Parameter], point: Expansion, scores: np.ndarray, rows: int
) -> np.ndarray:
    """The covariance (P, P) of z, given the long-run covariance `scores` of the rows' gradient.

    For the free z it is the sandwich H⁻¹(J + Λ)H⁻¹, with H the Hessian, J that long-run covariance
    and Λ the priors' precision. To it is added how far they would move were a held value wrong by
    its own standard deviation. A fixed parameter's z moves nothing, and is a spare N(0, 1).
    """
    free = np.array([p.free for p in parameters])
    hessian, both = point.hessian, np.ix_(free, free)
    inverse = np.linalg.inv(hessian[both])
    long_run = student_factor(rows) * point.value_slopes.T @ scores @ point.value_slopes
    covariance = np.zeros_like(hessian)
    covariance[both] = inverse @ (long_run + point.prior_hessian)[both] @ inverse
    _, _, errors, error_slopes = linearise_map(parameters, point.z)
    for i in np.flatnonzero(~free).tolist():
        shift = np.eye(len(free))[i]
        if not parameters[i].fixed:
            shift[free] = -inverse @ hessian[free, i]
            # Its error is the prior's own, and its distance from the prior's centre.
            shift *= math.hypot(1, errors[i]) / math.hypot(error_slopes[i, i], _FLAT_PRECISION)
        covariance += np.outer(shift, shift)
    return covariance
