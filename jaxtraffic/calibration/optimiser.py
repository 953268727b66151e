"""Levenberg-Marquardt descent to the most probable parameters."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxtraffic.calibration.parameters import Parameter, linearise_map, log_prior

MOST_STEPS = 500
_LONGEST_STEP = 0.75


class Misfit(NamedTuple):
    """What the rows make of some values: a loss, its gradient and its Gauss-Newton Hessian."""

    loss: float
    gradient: np.ndarray
    hessian: np.ndarray


class Expansion(NamedTuple):
    """The negative log posterior about z, with the rows' and the priors' Hessians kept apart."""

    z: np.ndarray
    values: np.ndarray
    value_slopes: np.ndarray
    loss: float
    gradient: np.ndarray
    row_hessian: np.ndarray
    prior_hessian: np.ndarray


Objective = Callable[[np.ndarray], Misfit]


def expand(objective: Objective, parameters: Sequence[Parameter], z: np.ndarray) -> Expansion:
    values, slopes, errors, error_slopes = linearise_map(parameters, z)
    free = np.array([p.free for p in parameters])
    error_slopes, misfit, tilt = error_slopes[free], objective(values), np.tanh(z / 2)
    gradient = misfit.gradient @ slopes + errors[free] @ error_slopes + tilt
    # Against a bound the slopes vanish, and only the bend of the map from z holds z. At a
    # minimum, that bend and the map's Jacobian add up to this diagonal.
    bend = np.diag((1 + tilt**2) / 2)
    loss = misfit.loss - log_prior(parameters, z, errors)
    return Expansion(
        z,
        values,
        slopes,
        loss if np.isfinite(loss + gradient.sum()) else np.inf,
        gradient,
        slopes.T @ misfit.hessian @ slopes,
        error_slopes.T @ error_slopes + bend,
    )


def descend(
    objective: Objective, parameters: Sequence[Parameter], z: np.ndarray, least_gain: float
) -> tuple[Expansion, bool]:
    """Move the free z until a step promises less than `least_gain`. Says whether that happened."""
    free = np.flatnonzero([p.free for p in parameters])
    here, damping, growth = expand(objective, parameters, z), 0.1, 2.0
    for _ in range(MOST_STEPS if np.isfinite(here.loss) else 0):
        hessian = (here.row_hessian + here.prior_hessian)[np.ix_(free, free)]
        step, damping = _trusted_step(hessian, here.gradient[free], damping)
        promised = -here.gradient[free] @ step - step @ hessian @ step / 2
        if promised < least_gain:
            return here, True
        trial = here.z.copy()
        trial[free] += step
        there = expand(objective, parameters, trial)
        if (kept := (here.loss - there.loss) / promised) > 0:
            here, growth = there, 2.0
            damping *= max(0.1, 1 - (2 * min(kept, 1) - 1) ** 3)
        else:
            damping, growth = max(damping, 0.1) * growth, 2 * growth
    return here, False


def _trusted_step(
    hessian: np.ndarray, gradient: np.ndarray, damping: float
) -> tuple[np.ndarray, float]:
    """A step of at most `_LONGEST_STEP`, and the damping that it took.

    Damping holds back only the loose directions. Scaling the step would hold back all.
    """
    curvatures, directions = np.linalg.eigh(hessian)
    slopes = gradient @ directions
    while True:
        step = -directions @ (slopes / (curvatures.clip(0) + damping))
        if not np.abs(step).max(initial=0) > _LONGEST_STEP:
            return step, damping
        damping = max(2 * damping, 0.1)
