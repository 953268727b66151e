"""How much less correlated rows say than their number suggests."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence

import numpy as np
from scipy.special import ndtri, stdtrit

from jaxtraffic.calibration.optimiser import Expansion
from jaxtraffic.calibration.parameters import Parameter, linearise_map

LEVEL = 0.9
NORMAL_REACH = float(ndtri((1 + LEVEL) / 2))
_BLOCKS = 1024
_FLAT_PRECISION = math.sqrt(3) / math.pi  # 1 / the standard deviation of z under a flat prior


def independent_stretches(rows: int) -> int:
    """Into how many stretches a file is cut. More rows make them both longer and more."""
    return int(np.clip(0.5 * math.sqrt(rows), 4, 64))


def student_widening(rows: int) -> float:
    """The factor on a long-run variance that allows for its coming from few stretches."""
    return float(stdtrit(independent_stretches(rows), (1 + LEVEL) / 2) / NORMAL_REACH) ** 2


def long_run_covariance(series: Iterable[np.ndarray]) -> np.ndarray:
    """The covariance of the sums of some series over the rows, from their slowest cosines."""
    sums, rows = [], 0
    for column in series:
        rows = len(column)
        edges = np.linspace(0, rows, min(rows, _BLOCKS) + 1).astype(int)
        sums.append(np.add.reduceat(column, edges[:-1]) - column.mean() * np.diff(edges))
    stretches = independent_stretches(rows)
    phases = np.outer(np.arange(1, stretches + 1), (edges[:-1] + edges[1:]) / (2 * rows))
    components = math.sqrt(2) * np.cos(np.pi * phases) @ np.transpose(sums)
    return components.T @ components / stretches


def overconfidence(parameters: Sequence[Parameter], point: Expansion, scores: np.ndarray) -> float:
    """By what factor `point` overrates its rows, whose gradient has the covariance `scores`.

    Rightly weighed, that covariance equals the rows' Hessian. This is the geometric mean of their
    ratio over the directions that the rows inform, so that no one direction decides it.
    """
    free = np.ix_(*[[p.free for p in parameters]] * 2)
    whitening = np.linalg.inv(np.linalg.cholesky((point.row_hessian + point.prior_hessian)[free]))
    informed, directions = np.linalg.eigh(whitening @ point.row_hessian[free] @ whitening.T)
    moves = (point.value_slopes[:, free[1][0]] @ whitening.T @ directions)[:, informed > 1e-6]
    informed = informed[informed > 1e-6]
    ratios = np.maximum(np.sum(moves * (scores @ moves), axis=0) / informed, 1e-12)
    return float(np.exp(informed @ np.log(ratios) / informed.sum())) if len(informed) else 1.0


def covariance_at(
    parameters: Sequence[Parameter], point: Expansion, scores: np.ndarray, rows: int
) -> np.ndarray:
    """The covariance of z, given the long-run covariance of the gradient of `point`'s rows.

    For the free z it is the sandwich H⁻¹(J + Λ)H⁻¹, with H the Hessian, J that long-run covariance
    and Λ the priors' precision. To it is added how far they would move were a held value wrong by
    its own standard deviation. A fixed parameter's z moves nothing, and is a spare N(0, 1).
    """
    free = np.array([p.free for p in parameters])
    hessian, both = point.row_hessian + point.prior_hessian, np.ix_(free, free)
    inverse = np.linalg.inv(hessian[both])
    spread = student_widening(rows) * point.value_slopes.T @ scores @ point.value_slopes
    covariance, (_, _, errors, error_slopes) = 0 * hessian, linearise_map(parameters, point.z)
    covariance[both] = inverse @ (spread + point.prior_hessian)[both] @ inverse
    for i in np.flatnonzero(~free).tolist():
        shift = np.eye(len(free))[i]
        if not parameters[i].fixed:
            shift[free] = -inverse @ hessian[free, i]
            # Its error is the prior's own, and its distance from the prior's centre.
            shift *= math.hypot(1, errors[i]) / math.hypot(error_slopes[i, i], _FLAT_PRECISION)
        covariance += np.outer(shift, shift)
    return covariance
