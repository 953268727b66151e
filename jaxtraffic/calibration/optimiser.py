"""Finding the most probable parameters: both stages of a fit call `minimise`.

The rows give a negative log-likelihood of the parameters' values. This module adds the priors,
changes the variables to the unconstrained z of parameters.py, and hands the sum to SciPy.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult, minimize

from jaxtraffic.calibration.parameters import Parameter, linearise_map, log_prior

MOST_STEPS = 500
_FIRST_RADIUS, _LARGEST_RADIUS = 0.75, 1.5
"""Of the trust region, in z. A step of 1 crosses up to a quarter of a parameter's range, and a
much longer one can land against a bound, where the slopes vanish."""


class Misfit(NamedTuple):
    """The rows' negative log-likelihood, its gradient (P,) and its Gauss-Newton Hessian (P, P)."""

    loss: float
    gradient: np.ndarray
    hessian: np.ndarray


Objective = Callable[[np.ndarray], Misfit]
"""From the parameters' values (P,), in physical units."""


class Expansion(NamedTuple):
    """The negative log posterior to second order about z.

    Attributes:
        z, values: The unconstrained parameters (P,), and their values in physical units.
        value_slopes: The Jacobian of `values` with respect to z, (P, P).
        loss, gradient: The loss, which is infinite where the model can't be solved, and its
            gradient with respect to z.
        row_hessian, prior_hessian: The two parts of its Hessian, which a sandwich needs apart.
    """

    z: np.ndarray
    values: np.ndarray
    value_slopes: np.ndarray
    loss: float
    gradient: np.ndarray
    row_hessian: np.ndarray
    prior_hessian: np.ndarray

    @property
    def hessian(self) -> np.ndarray:
        return self.row_hessian + self.prior_hessian

    def predicted_gain(self, z: np.ndarray) -> float:
        """By how much the loss is expected to be lower at another z."""
        step = z - self.z
        return -self.gradient @ step - step @ self.hessian @ step / 2


def expand(objective: Objective, parameters: Sequence[Parameter], z: np.ndarray) -> Expansion:
    """`objective` and the priors at z, by the chain rule."""
    values, slopes, errors, error_slopes = linearise_map(parameters, z)
    free = np.array([p.free for p in parameters])
    error_slopes, misfit = error_slopes[free], objective(values)
    jacobian_gradient = np.tanh(z / 2)  # Of −log |d value / dz|, the change of variables.
    gradient = misfit.gradient @ slopes + errors[free] @ error_slopes + jacobian_gradient
    # Against a bound the slopes vanish, and only the curvature of the map from z holds z. At a
    # minimum, that curvature and the change of variables add up to this diagonal.
    map_curvature = np.diag((1 + jacobian_gradient**2) / 2)
    loss = misfit.loss - log_prior(parameters, z, errors)
    return Expansion(
        z,
        values,
        slopes,
        loss if np.isfinite(loss + gradient.sum()) else np.inf,
        gradient,
        slopes.T @ misfit.hessian @ slopes,
        error_slopes.T @ error_slopes + map_curvature,
    )


def minimise(
    objective: Objective, parameters: Sequence[Parameter], z: np.ndarray, tolerance: float
) -> tuple[Expansion, bool]:
    """Move the free entries of z by SciPy's `trust-exact` method, with Gauss-Newton Hessians.

    The search has converged when a step is predicted to lower the loss by less than `tolerance`.
    SciPy's own test, on the gradient, would never pass where the minimum lies on a phase
    transition, since the loss has a kink there.

    Returns:
        The best point, and whether the search converged.
    """
    free = np.array([p.free for p in parameters])
    best = latest = expand(objective, parameters, z)
    if not (np.isfinite(best.loss) and free.any()):
        return best, bool(np.isfinite(best.loss))
    converged = False

    def at(x: np.ndarray) -> Expansion:
        """SciPy asks for the loss, gradient and Hessian apart, and they are computed once."""
        nonlocal latest
        if np.array_equal(x, best.z[free]):
            return best
        if not np.array_equal(x, latest.z[free]):
            trial = z.copy()
            trial[free] = x
            latest = expand(objective, parameters, trial)
            if not np.isfinite(latest.loss):  # SciPy rejects the step, but wants finite slopes.
                latest = best._replace(z=trial, loss=np.inf)
        return latest

    def after_step(intermediate_result: OptimizeResult) -> None:
        nonlocal best, converged
        converged = best.predicted_gain(latest.z) < tolerance
        best = at(intermediate_result.x)
        if converged:
            raise StopIteration

    result = minimize(
        lambda x: at(x).loss,
        z[free],
        jac=lambda x: at(x).gradient[free],
        hess=lambda x: at(x).hessian[np.ix_(free, free)],
        method="trust-exact",
        callback=after_step,
        options={
            "initial_trust_radius": _FIRST_RADIUS,
            "max_trust_radius": _LARGEST_RADIUS,
            "maxiter": MOST_STEPS,
        },
    )
    # Status 2 says that no step is predicted to gain anything.
    return best, bool(converged or result.status in (0, 2))
