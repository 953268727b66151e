"""The log density of a fit, for a sampler or an optimiser of one's own."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtraffic.calibration.fit_noise import (
    Residuals,
    ScatterSample,
    log_likelihoods,
    representative_rows,
)
from jaxtraffic.calibration.least_squares import PooledRows, row_weights
from jaxtraffic.calibration.mean_speed import MeanCurve, Points, expected_at
from jaxtraffic.calibration.model_file import Internals
from jaxtraffic.calibration.parameters import (
    Values,
    log_prior,
    prior_errors,
    unconstrained,
    values_at,
)
from jaxtraffic.calibration.rows import Rows


@dataclass(frozen=True)
class Posterior:
    """The posterior over an unconstrained vector z. Any real z is inside the bounds.

    Attributes:
        log_density: z -> the log posterior, up to a constant. It works under jit, vmap and grad.
        parameters: z -> the parameters by name, in physical units.
        position: The fit's z, from which to start.
        covariance: The fit's estimate of z's covariance, to use as an inverse mass matrix.

    Example:
        >>> posterior = fit.posterior(data)
        >>> top_speed = posterior.parameters(posterior.position)["top_speed"]
        >>> round(float(top_speed)) == round(fit.estimates["top_speed"].value)
        True
    """

    log_density: Callable[[Array], Array]
    parameters: Callable[[Array], dict[str, Array]]
    position: Float[Array, " P"]
    covariance: Float[Array, "P P"]


def posterior_of(
    inner: Internals, curve: MeanCurve, rows: Rows, independent_rows: bool
) -> Posterior:
    """The product of the fit's two stages: least squares, and the noise about the fitted `curve`.

    A parameter that was fixed or held keeps its value, and its z is a spare unit normal.
    """
    settings, parameters = inner.settings, inner.parameters
    pooled = PooledRows(curve, rows, row_weights(rows, settings.mean_weights))
    weights, kind = row_weights(rows, settings.noise_weights), settings.noise_kind
    if settings.fits_hidden_trucks(rows):
        sample = ScatterSample.of(curve, rows, weights, inner.seen)

        def scatter(values: Values) -> Array:
            return jnp.sum(log_likelihoods(curve.family, kind, values, sample) * sample.weights)
    else:
        chosen = representative_rows(curve, rows, weights)
        scatter = Residuals(kind, curve, inner.seen, *chosen).log_likelihood
    weighting = inner.weighting._replace(inflation=1.0) if independent_rows else inner.weighting
    noise_inflation = 1.0 if independent_rows else inner.noise_inflation
    precision = pooled.precision * pooled.target_weights(weighting)
    free, start = np.array([p.free for p in parameters]), unconstrained(parameters, curve.values)

    def values_of(z: Array) -> dict[str, Array]:
        return values_at(parameters, jnp.where(free, z, start))

    @jax.jit
    @jax.default_matmul_precision("highest")
    def log_density(z: Array) -> Array:
        values, points = values_of(z), Points(*jnp.asarray(np.array(pooled.points), z.dtype))
        speeds = expected_at(curve.family, values, curve.detector.inverse_field, points)
        squares = jnp.sum(precision * (pooled.in_cells(speeds) - pooled.target) ** 2)
        spare = jnp.sum(jnp.where(free, 0, (z - start) ** 2))
        prior = log_prior(parameters, z, prior_errors(parameters, values))
        return prior - (squares + spare) / 2 + scatter(values) / noise_inflation

    # The fit's covariance also has the doubt about held values, which is taken out again.
    whole, covariance = np.array(inner.covariance), np.eye(len(free))
    linked = whole[np.ix_(free, ~free)]
    held = linked @ np.linalg.solve(whole[np.ix_(~free, ~free)], linked.T)
    covariance[np.ix_(free, free)] = whole[np.ix_(free, free)] - held
    return Posterior(log_density, values_of, jnp.asarray(start), jnp.asarray(covariance))
