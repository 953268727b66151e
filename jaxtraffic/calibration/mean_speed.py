"""The speeds that a model expects a detector to report: the one place where a fit solves the model.

`expected_at` is the JAX function. `expected` and `expected_with_slopes` are its compiled forms, on
blocks of `POINTS` points, so that each family is compiled once whatever the file. `MeanCurve` takes
them to a file's rows.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtraffic.calibration.compiled import jit_small_program
from jaxtraffic.calibration.families import Family
from jaxtraffic.calibration.parameters import Values
from jaxtraffic.calibration.rows import Detector, Rows
from jaxtraffic.kinetic.checks import dot
from jaxtraffic.macroscopic.shares import truck_road_share

POINTS = 1024
MEAN, CAR, TRUCK, ROAD_SHARE, JAM_DENSITY = range(5)
"""The columns of `expected_at`: the mean, cars' and trucks' speeds in km/h, the trucks' share of
the road, and the mixture's jam density in veh/km/lane."""
HIDDEN = -1.0
"""Marks a share that was not measured. Unlike NaN, it leaves derivatives finite."""
_NODES = np.linspace(-3, 3, 17)  # Standard deviations, which hold 99.7% of a hidden share.
_LEAST_LENGTH_RATIO = 0.2  # Only a search's wildest steps reach it; it keeps densities positive.


class Points(NamedTuple):
    """Where to solve the model: arrays that broadcast to (N,).

    Attributes:
        density: As the detector reports it, in veh/km/lane.
        share: The trucks' share of the road, or `HIDDEN`.
        node: For a hidden share, how many standard deviations from its centre to take it.
    """

    density: Any
    share: Any
    node: Any


def share_nodes(family: Family, every: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """The trapezoid rule for a normal distribution: nodes, and their probabilities."""
    nodes = _NODES[::every] if family.populations > 1 else np.zeros(1)
    weights = np.exp(-0.5 * nodes**2)
    return nodes, weights / weights.sum()


def expected_at(
    family: Family, values: Values, inverse_field: Any, points: Points
) -> Float[Array, "N 5"]:
    """Equilibria at reported densities and at shares of the vehicles on the road.

    A loop's occupancy is Σ ρᵖ (body + loop). The field length is that sum's mean over the usual
    traffic, and bodies differ as the lengths in a queue do, since the gap is taken to be the same
    for all. So with more trucks than usual, a loop reports too high a density and too low a speed.
    """
    usual = jnp.asarray(values.get("truck_share", 0), points.density.dtype)
    share = points.share.clip(0)
    if family.populations > 1:
        hidden = _logit_normal(family, usual, values.get("share_spread", 0), points.node)
        share = jnp.where(points.share == HIDDEN, hidden, share)
    mixture, lengths = family.mixture(values, share), family.build(values).lengths
    excess_length = dot(mixture - family.mixture(values, usual)[None], lengths)
    length_ratio = jnp.maximum(1 + excess_length * inverse_field, _LEAST_LENGTH_RATIO)
    speeds = family.speeds(values, mixture, points.density / length_ratio)
    columns = (
        jnp.sum(mixture * speeds, axis=-1) / length_ratio,
        speeds[:, 0],
        dot(speeds, family.mixture(values, jnp.ones_like(usual))),
        share,
        1000 / dot(mixture, lengths),
    )
    return jnp.stack(columns, axis=-1)


def _logit_normal(family: Family, mean: Array, spread: Any, node: Array) -> Array:
    """Shares at `node` of the logit-normal distribution with that mean and logit `spread`.

    The mean has no closed form, so the logit's centre is found by fixed-point iteration.
    """
    logit = jax.scipy.special.logit
    nodes, weights = (jnp.asarray(x, node.dtype) for x in share_nodes(family))
    target = logit(mean.clip(1e-6, 1 - 1e-6))

    def recentre(centre: Array, _: None) -> tuple[Array, None]:
        return centre + target - logit(dot(jax.nn.sigmoid(centre + spread * nodes), weights)), None

    return jax.nn.sigmoid(jax.lax.scan(recentre, target, length=10)[0] + spread * node)


def expected(family: Family, values: Values, inverse_field: float, points: Points) -> np.ndarray:
    """`expected_at`, compiled, for any number of points."""
    # A version 1 model fitted by least squares has a single share.
    vector = np.array([values.get(p.name, 0) for p in family.parameters()], float)
    table, program = np.array(np.broadcast_arrays(*points), float), _program(family, False)
    count = table.shape[1]
    table = np.pad(table, ((0, 0), (0, -count % POINTS)))
    blocks = [
        program(vector, np.float64(inverse_field), table[:, start : start + POINTS])[0]
        for start in range(0, count, POINTS)
    ]
    return np.concatenate([np.empty((0, 5)), *blocks])[:count]


def expected_with_slopes(
    family: Family, vector: np.ndarray, inverse_field: float, points: Points
) -> tuple[np.ndarray, np.ndarray]:
    """`expected_at` exactly `POINTS` points, and its slopes (P, N, 5) along the `vector`."""
    table = np.array(np.broadcast_arrays(*points), float)
    speeds, slopes = _program(family, True)(vector, np.float64(inverse_field), table)
    return np.asarray(speeds, float), np.asarray(slopes, float)


@lru_cache(maxsize=64)
def _program(family: Family, with_slopes: bool) -> Callable[..., tuple]:
    def program(vector: Array, inverse_field: Array, table: Array) -> tuple:
        at = partial(_expected_from_vector, family, inverse_field, table)
        if not with_slopes:
            return (at(vector),)
        along = jax.vmap(lambda direction: jax.jvp(at, (vector,), (direction,)), out_axes=(None, 0))
        return along(jnp.eye(len(vector), dtype=vector.dtype))

    return jit_small_program(program)


@partial(jax.jit, static_argnums=0)  # So that both programs share one trace of the model.
def _expected_from_vector(
    family: Family, inverse_field: Array, table: Array, vector: Array
) -> Array:
    values = dict(zip((p.name for p in family.parameters()), vector, strict=True))
    return expected_at(family, values, inverse_field, Points(*table))


DENSITY_GRID = 400.0 * np.linspace(0, 1, 1536) ** 2
"""Where the share is hidden, equilibria are solved at these densities and interpolated."""


@dataclass(frozen=True)
class MeanCurve:
    """A model with its values, as one detector sees it. Results have `expected_at`'s columns."""

    family: Family
    values: Values
    detector: Detector

    def at_rows(self, rows: Rows) -> np.ndarray:
        """(rows, 5), averaged over a hidden share. A row with no density gives NaN."""
        result = np.full((len(rows.density), 5), np.nan)
        for chosen, chances, states in self.by_node(rows, 2**14):
            result[chosen] = chances @ states
        return result

    def by_node(self, rows: Rows, size: int) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """For each block of rows: their numbers, the nodes' chances, and (rows, nodes, 5).

        A hidden share has the nodes of its distribution, and a measured one is a single node.
        """
        usable = np.isfinite(rows.density)
        measured, hidden = (
            np.flatnonzero(usable & x) for x in (rows.share >= 0, np.isnan(rows.share))
        )
        for start in range(0, len(measured), size):
            chosen = measured[start : start + size]
            yield (
                chosen,
                np.ones(1),
                self._at_shares(rows.density[chosen], rows.share[chosen])[:, None],
            )

        nodes, chances = share_nodes(self.family)
        place = np.interp(rows.density[hidden], DENSITY_GRID, np.arange(len(DENSITY_GRID)))
        below = np.minimum(place.astype(int), len(DENSITY_GRID) - 2)
        table, needed = np.empty((len(DENSITY_GRID), len(nodes), 5)), np.union1d(below, below + 1)
        points = Points(
            DENSITY_GRID[needed].repeat(len(nodes)), HIDDEN, np.tile(nodes, len(needed))
        )
        table[needed] = self.at(points).reshape(len(needed), len(nodes), 5)
        for start in range(0, len(hidden), size):
            block = slice(start, start + size)
            i, fraction = below[block], (place - below)[block, None, None]
            yield hidden[block], chances, table[i] + fraction * (table[i + 1] - table[i])

    def at(self, points: Points) -> np.ndarray:
        return expected(self.family, self.values, self.detector.inverse_field, points)

    def _at_shares(self, density: np.ndarray, share: np.ndarray) -> np.ndarray:
        """At measured shares, which are converted if they are shares of the flow.

        The conversion needs the speeds, which depend on the share. The ratio of the two speeds
        hardly does, so three substitutions are enough.
        """
        result = self.at(Points(density, share, 0))
        for _ in range(3 if self.detector.by_flow else 0):
            road_share = truck_road_share(share, result[:, CAR], result[:, TRUCK])
            result = self.at(Points(density, road_share, 0))
        return result
