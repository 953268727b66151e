"""The band: the noise about the mean curve, by maximum likelihood with priors.

The curve is held as the search left it, so the noise can't pull it towards a better band.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cache, lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy.optimize import minimize

from jaxtraffic.calibration.cells import ROW_WORTH
from jaxtraffic.calibration.compiled import jit_small_program
from jaxtraffic.calibration.diagnosis import Estimate
from jaxtraffic.calibration.draws import drawn_shifts
from jaxtraffic.calibration.estimates import interval_of, parameter_flags
from jaxtraffic.calibration.mean_speed import GAUSS_HERMITE, MEAN, MeanCurve
from jaxtraffic.calibration.noise import NoiseRange, log_density, noise_at_nodes
from jaxtraffic.calibration.parameters import (
    Parameters,
    Priors,
    prior_centre,
    prior_residuals,
    values_at,
)
from jaxtraffic.calibration.prediction import range_at
from jaxtraffic.calibration.rows import Rows, group_numbers, thinned
from jaxtraffic.calibration.search import not_converged

_SAMPLE = 2048  # Evenly spaced residuals give a dozen parameters as well as a whole year would.
_BLOCK = 256  # The compiled program takes this many rows, so that no file compiles its own.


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
    kept, count = thinned(group_numbers((2 * np.sqrt(rows.density)).astype(int)), residual, _SAMPLE)
    rows, priors, blocks = rows.take(kept), Priors.of(parameters), []
    for chosen, chances, states in curve.by_node(rows):
        reference = range_at(seen, curve, rows.take(chosen)).reference_speed
        columns = states[..., MEAN], rows.density[chosen], rows.speed[chosen], reference
        for start in range(0, len(chosen), _BLOCK):
            wanted = np.arange(start, start + _BLOCK)
            block = np.minimum(wanted, len(chosen) - 1)
            counts = count[chosen[block]] * (block == wanted)
            blocks.append(jax.device_put((chances, *(x[block] for x in columns), counts)))

    @lru_cache(2)
    def expansion(z: tuple[float, ...]) -> list[np.ndarray]:
        """The negative log posterior, its gradient, its Hessian, and the rows' part of that."""
        parts = [_program(kind)(priors, np.array(z), seen.least_density, *x) for x in blocks]
        of_rows = np.sum([np.asarray(rows_part, float) for rows_part, _ in parts], axis=0)
        both = np.nan_to_num(of_rows + np.asarray(parts[0][1]), nan=1e30)
        return [both[0, 0], both[0, 1:], both[1:, 1:], of_rows[1:, 1:]]

    best = minimize(
        lambda z: expansion(tuple(z))[:2],
        prior_centre(parameters, margin=0.03),
        method="trust-exact",
        jac=True,
        hess=lambda z: expansion(tuple(z))[2],
        options={"gtol": 2e-4 * count.sum() + 0.05, "maxiter": 60},
    )
    if best.fun >= 1e30:
        raise not_converged()
    *_, hessian, of_rows = expansion(tuple(best.x))
    covariance = np.linalg.inv(hessian - (1 - ROW_WORTH) * of_rows)
    values = values_at(parameters, best.x)
    drawn = values_at(parameters, best.x + drawn_shifts(covariance, np.random.default_rng(0)))
    flags = parameter_flags(parameters, values)
    return seen, {
        p.name: replace(
            interval_of(float(values[p.name]), drawn[p.name], p.unit), flags=flags[p.name]
        )
        for p in parameters
    }


@cache
def _program(kind: str) -> Callable[..., Any]:
    def program(
        priors: Priors, z: Array, least_density: Array, chances: Array, *rows: Array
    ) -> Any:
        parameters, (*columns, count) = priors.parameters, rows

        def loss(z: Array, nodes: Array, density: Array, speed: Array, reference: Array) -> Array:
            """Of one row: −log Σ chance × the noise's density, over a share's nodes."""
            values, seen = values_at(parameters, z), NoiseRange(reference, least_density)
            noise = noise_at_nodes(kind, values, nodes[None], chances, density[None], seen)
            return -jax.nn.logsumexp(log_density(kind, values, noise, speed)[0] + jnp.log(chances))

        def misses(z: Array) -> Array:
            return prior_residuals(parameters, z, values_at(parameters, z))

        def packed(each: Array, factor: Array, slopes: Array, weight: Array) -> Array:
            """[[loss, gradient], [gradient, Hessian]]."""
            table = jnp.column_stack([factor, slopes])
            products = jnp.sum(weight[:, None, None] * table[:, :, None] * table[:, None, :], 0)
            return products.at[0, 0].set(jnp.sum(weight * each))

        each, scores = jax.vmap(lambda *row: jax.value_and_grad(loss)(z, *row))(*columns)
        errors = misses(z)
        of_priors = packed(errors**2 / 2, errors, jax.jacfwd(misses)(z), jnp.ones_like(errors))
        return packed(each, jnp.ones_like(each), scores, count), of_priors

    return jit_small_program(program)
