"""The speeds that a model expects a detector to report: the compiled heart of a fit.

Points come in blocks of one size, so each family is compiled once for every file."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache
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

POINTS = 1024
MEAN, CAR, TRUCK, ROAD_SHARE, JAM_DENSITY = range(5)
"""The columns of `expected_at`."""
HIDDEN = -1.0
_NODES = np.linspace(-3, 3, 17)


class Points(NamedTuple):
    """A `HIDDEN` share is taken `node` standard deviations along the share's distribution."""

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
    stretch = jnp.maximum(1 + excess_length * inverse_field, 0.2)
    speeds = family.speeds(values, mixture, points.density / stretch)
    columns = (
        jnp.sum(mixture * speeds, axis=-1) / stretch,
        speeds[:, 0],
        dot(speeds, family.mixture(values, jnp.ones_like(usual))),
        share,
        1000 / dot(mixture, lengths),
    )
    return jnp.stack(columns, axis=-1)


def _logit_normal(family: Family, mean: Array, spread: Any, node: Array) -> Array:
    """Shares from the logit-normal distribution of that mean."""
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


def linearised(
    family: Family, vector: np.ndarray, inverse_field: float, points: Points
) -> tuple[np.ndarray, np.ndarray]:
    """`expected_at` exactly `POINTS` points, and its slopes (P, N, 5) along the `vector`."""
    table = np.array(np.broadcast_arrays(*points), float)
    speeds, slopes = _program(family, True)(vector, np.float64(inverse_field), table)
    return np.asarray(speeds, float), np.asarray(slopes, float)


@lru_cache(maxsize=64)
def _program(family: Family, with_slopes: bool) -> Callable[..., tuple]:
    names = [p.name for p in family.parameters()]

    def program(vector: Array, inverse_field: Array, table: Array) -> tuple:
        def at(vector: Array) -> Array:
            values = dict(zip(names, vector, strict=True))
            return expected_at(family, values, inverse_field, Points(*table))

        if not with_slopes:
            return (at(vector),)
        along = jax.vmap(lambda direction: jax.jvp(at, (vector,), (direction,)), out_axes=(None, 0))
        return along(jnp.eye(len(vector), dtype=vector.dtype))

    return jit_small_program(program)


DENSITY_GRID = 400.0 * np.linspace(0, 1, 1536) ** 2
"""Where the share is hidden, equilibria are solved at these densities and interpolated."""
_CRAWL = 1e-3  # km/h, added to both speeds of a ratio: in a jam, cars and trucks stand still.


@dataclass(frozen=True)
class MeanCurve:
    """Results have the columns of `expected_at`."""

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
            i, way = below[start : start + size], (place - below)[start : start + size, None, None]
            yield hidden[start : start + size], chances, table[i] + way * (table[i + 1] - table[i])

    def at(self, points: Points) -> np.ndarray:
        return expected(self.family, self.values, self.detector.inverse_field, points)

    def _at_shares(self, density: np.ndarray, share: np.ndarray) -> np.ndarray:
        """Slow vehicles are more of the road than of the flow.

        The ratio of the two speeds hardly depends on the share, so substitution soon settles.
        """
        result = self.at(Points(density, share, 0))
        for _ in range(3 if self.detector.by_flow else 0):
            road_share = share_of_flow(share, result[:, TRUCK], result[:, CAR])
            result = self.at(Points(density, road_share, 0))
        return result


def share_of_flow(road_share: np.ndarray, car: np.ndarray, truck: np.ndarray) -> np.ndarray:
    """The trucks' share of those that pass. With the two speeds swapped, it is its own inverse."""
    trucks = road_share * (truck + _CRAWL)
    return trucks / (trucks + (1 - road_share) * (car + _CRAWL))
