"""Finding the noise: the most probable scatter about a mean curve that stays as it is."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, partial
from itertools import groupby
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxtraffic.calibration.mean.cells import bins_of
from jaxtraffic.calibration.mean.curve import MeanCurve
from jaxtraffic.calibration.mean.search import Stage, not_converged
from jaxtraffic.calibration.mean.speeds import MEAN
from jaxtraffic.calibration.numerics.correlation import (
    covariance_at,
    long_run_covariance,
    overconfidence,
)
from jaxtraffic.calibration.numerics.descent import Misfit, descend
from jaxtraffic.calibration.numerics.programs import traced_once
from jaxtraffic.calibration.numerics.unconstrained import position
from jaxtraffic.calibration.specification.noise import (
    NoiseRange,
    log_density,
    noise_at_nodes,
    noise_parameters,
)
from jaxtraffic.calibration.specification.parameters import Parameter, Values
from jaxtraffic.calibration.specification.rows import Rows, row_weights
from jaxtraffic.calibration.specification.settings import Settings

_SAMPLE, _MOST_IN_SEQUENCE, _BLOCK = 4096, 2**14, 256
_DENSITY_BINS = 32
_LEAST_GAIN = 0.01


class Residuals:
    """Weighted rows, with the speeds that `curve` gives them."""

    def __init__(
        self, kind: str, curve: MeanCurve, seen: NoiseRange, rows: Rows, weights: np.ndarray
    ) -> None:
        self._kind, self._seen, self.weights, self._blocks = kind, seen, weights, []
        for chosen, chances, states in curve.by_node(rows, _BLOCK):
            padded = np.resize(np.arange(len(chosen)), _BLOCK)
            arrays = states[..., MEAN], rows.density[chosen], rows.speed[chosen]
            self._blocks.append((chosen, (chances, *(x[padded] for x in arrays))))

    def log_likelihood(self, values: Values) -> Array:
        """In JAX, for a sampler."""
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
    """The outer product of the rows' scores stands in for the Hessian."""
    sums = -by_row @ weights
    return Misfit(sums[0], sums[1:], by_row[1:] * weights @ by_row[1:].T)


def row_log_likelihoods(
    kind: str, values: Values, seen: NoiseRange, chances: Any, nodes: Any, density: Any, speed: Any
) -> Array:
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

    return traced_once(f"noise {kind}", program)


def representative_rows(
    curve: MeanCurve, rows: Rows, weights: np.ndarray
) -> tuple[Rows, np.ndarray]:
    """At most `_SAMPLE` rows, weighted to stand for all.

    In each bin of density they are evenly spaced in the order of their residuals, which keeps the
    distribution far better than a random sample would. Rare densities get more than their share.
    """
    if len(weights) <= _SAMPLE:
        return rows, weights
    bins = bins_of(rows.density, _DENSITY_BINS)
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
) -> Stage:
    residuals = partial(Residuals, settings.noise_kind, curve, seen)
    weights = row_weights(rows.density, settings.weights)
    sample = in_sequence = residuals(*representative_rows(curve, rows, weights))
    if len(weights) > _SAMPLE:
        step = 1 + (len(weights) - 1) // _MOST_IN_SEQUENCE
        in_sequence = residuals(rows.take(slice(None, None, step)), step * weights[::step])

    z = position(parameters, {p.name: p.mean for p in parameters}, margin=0.03)
    point, _ = descend(partial(sample.misfit, 1.0), parameters, z, 1e-4 * len(weights))
    if not np.isfinite(point.loss):
        raise not_converged()
    scores = long_run_covariance(in_sequence.by_row(point.values)[1:] * in_sequence.weights)
    inflation = max(overconfidence(parameters, point, scores), 1.0)
    point, converged = descend(partial(sample.misfit, inflation), parameters, point.z, _LEAST_GAIN)
    if not converged:
        raise not_converged()
    covariance = covariance_at(parameters, point, scores / inflation**2, len(weights))
    return Stage(parameters, point, covariance, inflation)
