"""Fitting trucks that nobody counted, from the shape of the scatter that they would cause."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy.linalg import block_diag

from jaxtraffic.calibration.mean.cells import Cells, Weighing
from jaxtraffic.calibration.mean.curve import MeanCurve
from jaxtraffic.calibration.mean.search import Stage, not_converged
from jaxtraffic.calibration.mean.speeds import HIDDEN, MEAN, Points, expected_at, share_nodes
from jaxtraffic.calibration.numerics.correlation import covariance_at
from jaxtraffic.calibration.numerics.descent import Misfit, descend
from jaxtraffic.calibration.scatter.search import (
    likelihood_misfit,
    representative_rows,
    row_log_likelihoods,
)
from jaxtraffic.calibration.specification.families import Family
from jaxtraffic.calibration.specification.noise import NoiseRange
from jaxtraffic.calibration.specification.parameters import Values
from jaxtraffic.calibration.specification.rows import Rows, row_weights
from jaxtraffic.calibration.specification.settings import Settings

_DENSITIES = 120


class Sample(NamedTuple):
    """Rows that stand for all, with the `mean` speeds of the first stage."""

    density: Any
    speed: Any
    mean: Any
    weights: Any
    inverse_field: Any
    seen: NoiseRange

    @classmethod
    def of(cls, curve: MeanCurve, rows: Rows, weights: np.ndarray, seen: NoiseRange) -> Sample:
        rows, weights = representative_rows(curve, rows, weights)
        mean = curve.at_rows(rows)[:, MEAN]
        return cls(rows.density, rows.speed, mean, weights, curve.detector.inverse_field, seen)


def log_likelihoods(family: Family, noise: str, values: Values, sample: Sample) -> Array:
    """Each row's. `values` set the scatter but not its mean, so noise can't choose the curve."""
    nodes, chances = share_nodes(family)
    grid = jnp.max(sample.density) * jnp.linspace(0, 1, _DENSITIES) ** 2
    points = Points(grid.repeat(len(nodes)), jnp.array(HIDDEN), jnp.tile(nodes, _DENSITIES))
    table = expected_at(family, values, sample.inverse_field, points)[:, MEAN]
    table = table.reshape(_DENSITIES, -1)
    about_mean = table - jnp.sum(table * chances[None, :], axis=1, keepdims=True)
    at_rows = jax.vmap(lambda column: jnp.interp(sample.density, grid, column), 1, 1)(about_mean)
    speeds = sample.mean[:, None] + at_rows
    return row_log_likelihoods(noise, values, sample.seen, chances, speeds, *sample[:2])


@partial(jax.jit, static_argnums=(0, 1, 2))
def _by_row(
    family: Family, noise: str, names: Sequence[str], vector: Array, sample: Sample
) -> Array:
    def at(vector: Array) -> tuple[Array, Array]:
        return (log_likelihoods(family, noise, dict(zip(names, vector, strict=True)), sample),) * 2

    slopes, each = jax.jacfwd(at, has_aux=True)(vector)
    return jnp.vstack([each, slopes.T])


def with_trucks_from_scatter(
    settings: Settings, curve: MeanCurve, mean: Stage, scatter: Stage, rows: Rows, seen: NoiseRange
) -> Stage:
    """`mean`, moved to where its least squares and the scatter's likelihood together are best."""
    weights, count = row_weights(rows.density, settings.weights), len(mean.parameters)
    cells, sample = Cells(curve, rows, weights), Sample.of(curve, rows, weights, seen)
    parameters = mean.parameters + scatter.parameters
    by_row = partial(
        _by_row, settings.family, settings.noise_kind, tuple(p.name for p in parameters)
    )
    rest = np.zeros(len(scatter.parameters))

    def misfit(vector: np.ndarray) -> Misfit:
        squares = cells.misfit(Weighing(mean.inflation, mean.class_weight), vector[:count])
        shape = likelihood_misfit(
            np.asarray(by_row(vector, sample), float), sample.weights / scatter.inflation
        )
        return Misfit(
            squares.loss + shape.loss,
            np.append(squares.gradient, rest) + shape.gradient,
            block_diag(squares.hessian, np.diag(rest)) + shape.hessian,
        )

    point, converged = descend(misfit, parameters, np.append(mean.point.z, scatter.point.z), 0.01)
    if not converged:
        raise not_converged()
    # Both parts are already weighed so that their Hessian is their scores' covariance.
    covariance = covariance_at(parameters, point, misfit(point.values).hessian, len(weights))
    own = point._replace(
        values=point.values[:count], value_slopes=point.value_slopes[:count, :count]
    )
    return mean._replace(point=own, covariance=covariance[:count, :count])
