"""The band: the noise about the mean curve, by maximum likelihood with priors.

The curve is held as the search left it, so the noise can't pull it towards a better band.
"""

from __future__ import annotations

from dataclasses import replace
from functools import lru_cache

import numpy as np
from scipy.optimize import minimize

from jaxtraffic.calibration.cells import ROW_WORTH
from jaxtraffic.calibration.diagnosis import Estimate
from jaxtraffic.calibration.draws import drawn_shifts
from jaxtraffic.calibration.estimates import interval_of, parameter_flags
from jaxtraffic.calibration.mean_speed import GAUSS_HERMITE, MEAN, MeanCurve
from jaxtraffic.calibration.noise import Noise, NoiseRange, node_likelihoods, noise_at_nodes
from jaxtraffic.calibration.parameters import Parameters, Priors, prior_centre, values_at
from jaxtraffic.calibration.prediction import range_at
from jaxtraffic.calibration.rows import Rows, group_numbers, thinned
from jaxtraffic.calibration.search import not_converged

_SAMPLE = 512  # Evenly spaced residuals give a dozen parameters as well as a whole year would.
_STEP = 1e-6  # Of the finite differences, in z.


def fit_noise(
    kind: str, parameters: Parameters, curve: MeanCurve, rows: Rows
) -> tuple[NoiseRange, dict[str, Estimate]]:
    """From rows with shares of the road.

    The outer product of the rows' scores stands in for the Hessian (BHHH).
    """
    as_if_typical = (rows.speed / np.exp(curve.points(rows).factors[:, 0]))[rows.speed > 0]
    seen = NoiseRange(
        np.quantile(as_if_typical, 0.9).item(), np.quantile(rows.density, 0.01).item()
    )
    residual = rows.speed - curve.at_rows(rows, GAUSS_HERMITE)[:, MEAN]
    density_bin = (6 * np.sqrt(rows.density)).astype(int)
    kept, count = thinned(group_numbers(density_bin // 3), residual, _SAMPLE)
    rows, priors, blocks = rows.take(kept), Priors.of(parameters), []
    # One row stands for all that are like it, and each of them keeps its own residual about it.
    alike = group_numbers(density_bin[kept], rows.share, rows.station, *rows.terms.T)
    leaders = rows.take(np.unique(alike, return_index=True)[1])
    for chosen, chances, states in curve.by_node(leaders):
        own, members = leaders.take(chosen), np.isin(alike, chosen)
        leader = np.searchsorted(chosen, alike[members])
        speed = (states[..., MEAN] @ chances)[leader] + residual[kept][members]
        at_nodes = states[..., MEAN], chances, own.density, range_at(seen, curve, own)
        blocks.append((at_nodes, leader, speed, count[members]))
    count, free = np.concatenate([x[-1] for x in blocks]), np.array([p.free for p in parameters])

    def whole(x: np.ndarray) -> np.ndarray:
        z = np.zeros((*x.shape[:-1], len(free)))
        z[..., free] = x
        return z

    @lru_cache(2)
    def expansion(x: tuple[float, ...]) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
        """The negative log posterior, its gradient, and the rows' and the priors' curvature."""
        z = whole(x + _STEP * np.eye(len(x) + 1, len(x), -1))
        values, likelihoods = priors.values(z[:, None, None]), []
        for at_nodes, leader, speed, _ in blocks:
            noise = Noise(*(each[:, leader] for each in noise_at_nodes(kind, values, *at_nodes)))
            likelihoods.append(node_likelihoods(kind, values, noise, at_nodes[1], speed)[0])
        losses, errors = -np.hstack(likelihoods), priors.residuals(z, priors.values(z))
        scores, slopes = ((each[1:] - each[0]) / _STEP for each in (losses, errors))
        loss = losses[0] @ count + errors[0] @ errors[0] / 2
        gradient = scores @ count + slopes @ errors[0]
        return loss, gradient, scores * count @ scores.T, slopes @ slopes.T

    best, drawn = prior_centre(parameters, margin=0.03)[free], np.zeros((1, 0))
    if free.any():
        best = minimize(
            lambda x: expansion(tuple(x))[:2],
            best,
            method="trust-exact",
            jac=True,
            hess=lambda x: sum(expansion(tuple(x))[2:]),
            options={"gtol": 1e-3 * count.sum() + 0.05, "maxiter": 60},
        ).x
        loss, _, of_rows, of_priors = expansion(tuple(best))
        if not np.isfinite(loss):
            raise not_converged()
        covariance = np.linalg.inv(ROW_WORTH * of_rows + of_priors)
        drawn = best + drawn_shifts(covariance, np.random.default_rng(0))
    values, draws = (values_at(parameters, whole(x)) for x in (best, drawn))
    flags = parameter_flags(parameters, values)
    return seen, {
        p.name: replace(
            interval_of(float(values[p.name]), draws[p.name], p.unit), flags=flags[p.name]
        )
        for p in parameters
    }
