"""The second stage of a fit: the noise about the mean curve, by maximum likelihood with priors.

`fit_scatter` holds the curve of fit_mean.py as it is, and fits the parameters of noise.py. With
`fit_share`, `with_trucks_from_scatter` then lets the shape of the scatter choose the trucks too.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache, partial
from itertools import groupby
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy.linalg import block_diag

from jaxtraffic.calibration.compiled import jit_small_program
from jaxtraffic.calibration.covariance import (
    long_run_covariance,
    sandwich_covariance,
    variance_inflation,
)
from jaxtraffic.calibration.families import Family
from jaxtraffic.calibration.fit_mean import StageResult, not_converged
from jaxtraffic.calibration.least_squares import PooledRows, RowWeighting, row_weights
from jaxtraffic.calibration.mean_speed import (
    HIDDEN,
    MEAN,
    MeanCurve,
    Points,
    expected_at,
    share_nodes,
)
from jaxtraffic.calibration.noise import (
    NoiseRange,
    log_density,
    noise_at_nodes,
    noise_parameters,
)
from jaxtraffic.calibration.optimiser import Misfit, minimise
from jaxtraffic.calibration.parameters import Parameter, Values, prior_centre
from jaxtraffic.calibration.rows import Rows, adaptive_bins
from jaxtraffic.calibration.settings import Settings

_SAMPLE = 4096  # Evenly spaced residuals give a dozen parameters as well as a whole year would.
_MOST_IN_SEQUENCE = 2**14  # Rows in time order, for their correlation: two months of 5 minutes.
_BLOCK = 256  # The compiled program takes this many rows, so that no file compiles its own.
_DENSITY_BINS = 32  # This leaves about 128 residuals of the sample to each.
_TOLERANCE = 0.01  # In the negative log posterior, where a move of one standard deviation is 0.5.
_GRID_DENSITIES = 120  # The mixture's scatter is smooth in the density, and so is interpolated.


class Residuals:
    """The likelihood of the noise's parameters, for weighted rows about a fixed `curve`.

    The curve is solved once, here, so a step of the search costs no equilibrium.
    """

    def __init__(
        self, kind: str, curve: MeanCurve, seen: NoiseRange, rows: Rows, weights: np.ndarray
    ) -> None:
        self._kind, self._seen, self.weights, self._blocks = kind, seen, weights, []
        for chosen, chances, states in curve.by_node(rows, _BLOCK):
            padded = np.resize(np.arange(len(chosen)), _BLOCK)
            arrays = states[..., MEAN], rows.density[chosen], rows.speed[chosen]
            self._blocks.append((chosen, (chances, *(x[padded] for x in arrays))))

    def log_likelihood(self, values: Values) -> Array:
        """The weighted sum over the rows, in JAX, for posterior.py."""
        total = jnp.zeros(())
        for _, alike in groupby(self._blocks, key=lambda block: len(block[1][0])):
            chosen, blocks = zip(*alike, strict=True)
            (chances, *_), *columns = zip(*blocks, strict=True)
            weights = self.weights[np.concatenate(chosen)]
            rows = (np.concatenate(column)[: len(weights)] for column in columns)
            each = row_log_likelihoods(self._kind, values, self._seen, chances, *rows)
            total += jnp.sum(each * weights)
        return total

    def by_row(self, vector: np.ndarray) -> np.ndarray:
        """(1 + P, rows): each row's log-likelihood, and its slopes along the `vector`."""
        program, seen = _program(self._kind), np.array(self._seen)
        results = [program(vector, seen, *block)[0] for _, block in self._blocks]
        table = np.empty((1 + len(vector), len(self.weights)))
        for (chosen, _), result in zip(self._blocks, results, strict=True):
            table[:, chosen] = np.asarray(result)[:, : len(chosen)]
        return table

    def misfit(self, inflation: float, vector: np.ndarray) -> Misfit:
        return likelihood_misfit(self.by_row(vector), self.weights / inflation)


def likelihood_misfit(by_row: np.ndarray, weights: np.ndarray) -> Misfit:
    """From `Residuals.by_row`. The scores' outer product stands in for the Hessian (BHHH)."""
    sums = -by_row @ weights
    return Misfit(sums[0], sums[1:], by_row[1:] * weights @ by_row[1:].T)


def row_log_likelihoods(
    kind: str, values: Values, seen: NoiseRange, chances: Any, nodes: Any, density: Any, speed: Any
) -> Array:
    """log Σ chance × the noise's density at the measured `speed` (rows,), over a share's nodes.

    `chances` are (nodes,), and `nodes` (rows, nodes) are the model's speeds there, in km/h.
    """
    noise = noise_at_nodes(kind, values, nodes, chances, density, seen)
    by_node = log_density(kind, values, noise, speed[:, None])
    return jax.nn.logsumexp(by_node + jnp.log(chances)[None, :], axis=1)


@cache
def _program(kind: str) -> Callable[..., tuple]:
    names = [p.name for p in noise_parameters(kind)]

    def program(vector: Array, seen: Array, chances: Array, *rows: Array) -> tuple[Array]:
        def at(vector: Array, *row: Array) -> Array:
            values, block = dict(zip(names, vector, strict=True)), (x[None] for x in row)
            return row_log_likelihoods(kind, values, NoiseRange(*seen), chances, *block)[0]

        each, slopes = jax.vmap(partial(jax.value_and_grad(at), vector))(*rows)
        return (jnp.vstack([each, slopes.T]),)

    return jit_small_program(program)


def representative_rows(
    curve: MeanCurve, rows: Rows, weights: np.ndarray
) -> tuple[Rows, np.ndarray]:
    """At most `_SAMPLE` rows, weighted to stand for all.

    In each bin of density they are evenly spaced in the order of their residuals, which keeps the
    distribution far better than a random sample would. Rare densities get more than their share.
    """
    if len(weights) <= _SAMPLE:
        return rows, weights
    bins = adaptive_bins(rows.density, _DENSITY_BINS)
    order = np.lexsort((rows.speed - curve.at_rows(rows)[:, MEAN], bins))
    chance = 1 / np.sqrt(np.bincount(bins)[bins])
    steps = np.cumsum(chance[order])
    chosen = order[np.searchsorted(steps, (np.arange(_SAMPLE) + 0.5) * steps[-1] / _SAMPLE)]
    return rows.take(chosen), (weights / chance)[chosen] * steps[-1] / _SAMPLE


def fit_scatter(
    settings: Settings,
    parameters: tuple[Parameter, ...],
    curve: MeanCurve,
    rows: Rows,
    seen: NoiseRange,
) -> StageResult:
    """Fit the noise with the rows as independent, measure their correlation, and fit it again."""
    residuals = partial(Residuals, settings.noise_kind, curve, seen)
    weights = row_weights(rows, settings.noise_weights)
    sample = in_sequence = residuals(*representative_rows(curve, rows, weights))
    if len(weights) > _SAMPLE:
        step = 1 + (len(weights) - 1) // _MOST_IN_SEQUENCE
        in_sequence = residuals(rows.take(slice(None, None, step)), step * weights[::step])

    z = prior_centre(parameters, margin=0.03)
    point, _ = minimise(partial(sample.misfit, 1.0), parameters, z, 1e-4 * len(weights))
    if not np.isfinite(point.loss):
        raise not_converged()
    scores = long_run_covariance(in_sequence.by_row(point.values)[1:] * in_sequence.weights)
    inflation = max(variance_inflation(parameters, point, scores), 1.0)
    point, converged = minimise(partial(sample.misfit, inflation), parameters, point.z, _TOLERANCE)
    if not converged:
        raise not_converged()
    covariance = sandwich_covariance(parameters, point, scores / inflation**2, len(weights))
    return StageResult(parameters, point, covariance, RowWeighting(inflation))


class ScatterSample(NamedTuple):
    """`representative_rows`, as arrays (rows,), with the `mean` speeds of the first stage."""

    density: Any
    speed: Any
    mean: Any
    weights: Any
    inverse_field: Any
    seen: NoiseRange

    @classmethod
    def of(
        cls, curve: MeanCurve, rows: Rows, weights: np.ndarray, seen: NoiseRange
    ) -> ScatterSample:
        rows, weights = representative_rows(curve, rows, weights)
        mean = curve.at_rows(rows)[:, MEAN]
        return cls(rows.density, rows.speed, mean, weights, curve.detector.inverse_field, seen)


def log_likelihoods(family: Family, noise: str, values: Values, sample: ScatterSample) -> Array:
    """Each row's. `values` set the scatter but not its mean, so noise can't choose the curve."""
    nodes, chances = share_nodes(family)
    grid = jnp.max(sample.density) * jnp.linspace(0, 1, _GRID_DENSITIES) ** 2
    points = Points(grid.repeat(len(nodes)), jnp.array(HIDDEN), jnp.tile(nodes, _GRID_DENSITIES))
    table = expected_at(family, values, sample.inverse_field, points)[:, MEAN]
    table = table.reshape(_GRID_DENSITIES, -1)
    about_mean = table - jnp.sum(table * chances[None, :], axis=1, keepdims=True)
    at_rows = jax.vmap(lambda column: jnp.interp(sample.density, grid, column), 1, 1)(about_mean)
    speeds = sample.mean[:, None] + at_rows
    return row_log_likelihoods(
        noise, values, sample.seen, chances, speeds, sample.density, sample.speed
    )


@partial(jax.jit, static_argnums=(0, 1, 2))
def _by_row(
    family: Family, noise: str, names: Sequence[str], vector: Array, sample: ScatterSample
) -> Array:
    def at(vector: Array) -> tuple[Array, Array]:
        return (log_likelihoods(family, noise, dict(zip(names, vector, strict=True)), sample),) * 2

    slopes, each = jax.jacfwd(at, has_aux=True)(vector)
    return jnp.vstack([each, slopes.T])


def with_trucks_from_scatter(
    settings: Settings,
    curve: MeanCurve,
    mean: StageResult,
    scatter: StageResult,
    rows: Rows,
    seen: NoiseRange,
) -> StageResult:
    """`mean`, moved to where its least squares and the scatter's likelihood together are best."""
    count = len(mean.parameters)
    pooled = PooledRows(curve, rows, row_weights(rows, settings.mean_weights))
    sample = ScatterSample.of(curve, rows, row_weights(rows, settings.noise_weights), seen)
    parameters = mean.parameters + scatter.parameters
    by_row = partial(
        _by_row, settings.family, settings.noise_kind, tuple(p.name for p in parameters)
    )
    rest = np.zeros(len(scatter.parameters))

    def misfit(vector: np.ndarray) -> Misfit:
        squares = pooled.misfit(mean.weighting, vector[:count])
        shape = likelihood_misfit(
            np.asarray(by_row(vector, sample), float), sample.weights / scatter.weighting.inflation
        )
        return Misfit(
            squares.loss + shape.loss,
            np.append(squares.gradient, rest) + shape.gradient,
            block_diag(squares.hessian, np.diag(rest)) + shape.hessian,
        )

    point, converged = minimise(
        misfit, parameters, np.append(mean.point.z, scatter.point.z), _TOLERANCE
    )
    if not converged:
        raise not_converged()
    # Both parts are already weighed so that their Hessian is their scores' covariance.
    covariance = sandwich_covariance(
        parameters, point, misfit(point.values).hessian, len(rows.speed)
    )
    own = point._replace(
        values=point.values[:count], value_slopes=point.value_slopes[:count, :count]
    )
    return mean._replace(point=own, covariance=covariance[:count, :count])
