"""Linear solves with the Jacobian of the cut equations, by the block Thomas algorithm.

A cut depends only on its two neighbours, so the Jacobian is block tridiagonal, with an M × M block
for M populations. Near a stable equilibrium minus the Jacobian is an M-matrix, so there is no need
to pivot. `layouts` chooses between two forms:

- `eliminate` and `substitute` keep every entry of a block as its own array over the points, so all
  the work is elementwise. That is several times faster, but its compile time grows as M³.
- `solve_in_blocks` keeps each block as a matrix, for many populations.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtraffic.kinetic.checks import round_off
from jaxtraffic.kinetic.solvers.cuts import CutCoefficients, Triple, cut_slopes, total

PivotGuard = Callable[[Array], Array]
"""What becomes of a pivot before it divides its row."""


class EliminatedRow(NamedTuple):
    """An unknown in terms of those at the cut above: `offset` + Σ `slopes[q]` × population q's."""

    offset: Array
    slopes: dict[int, Array]


def skip_singular(pivot: Array) -> Array:
    """Infinite if singular, which at the critical point picks the free-flow derivative."""
    return jnp.where(pivot > 2 * round_off(pivot), pivot, jnp.inf)


def eliminate(
    own: Sequence[Triple],
    mix: Triple,
    coefficients: CutCoefficients,
    rhs: dict[int, Array],
    below: dict[int, EliminatedRow],
    above: Sequence[int],
    damping: Any,
    guard: Callable[[int, Array], Array],
) -> dict[int, EliminatedRow]:
    """One cut's rows of (damping − Jacobian) x = rhs, given the rows of the cut `below`.

    `rhs` has an entry for each population that can cross this cut, and `above` lists those whose
    unknowns at the next cut matter.
    """
    weights = coefficients.weights
    mixed = EliminatedRow(
        total(weights[p] * row.offset for p, row in below.items()),
        {q: total(weights[p] * row.slopes[q] for p, row in below.items()) for q in _keys(below)},
    )
    block, rows = {}, {}
    for p in rhs:
        by_own, by_mix = cut_slopes(own[p], mix, *coefficients.chances(p))
        block[p] = {q: -by_mix[1] * weights[q] for q in rhs}
        block[p][p] += -by_own[1] if damping is None else damping - by_own[1]
        slopes, offset = {q: by_mix[2] * weights[q] for q in above}, rhs[p]
        if p in slopes:
            slopes[p] += by_own[2]
        if below:
            offset += by_own[0] * below[p].offset + by_mix[0] * mixed.offset
            for q, slope in mixed.slopes.items():
                block[p][q] -= by_own[0] * below[p].slopes[q] + by_mix[0] * slope
        rows[p] = EliminatedRow(offset, slopes)
    # XLA recomputes products wherever they are used, but keeps quotients. So each row is divided
    # by its pivot: multiplying by a reciprocal would triple the work.
    for p in rhs:
        pivot = guard(p, block[p].pop(p))
        block[p] = {q: entry / pivot for q, entry in block[p].items()}
        rows[p] = EliminatedRow(
            rows[p].offset / pivot, {q: x / pivot for q, x in rows[p].slopes.items()}
        )
        for other in (q for q in rhs if q != p):
            factor = block[other].pop(p)
            block[other] = {q: x - factor * block[p][q] for q, x in block[other].items()}
            rows[other] = EliminatedRow(
                rows[other].offset - factor * rows[p].offset,
                {q: x - factor * rows[p].slopes[q] for q, x in rows[other].slopes.items()},
            )
    return rows


def substitute(rows: dict[int, EliminatedRow], above: dict[int, Array]) -> dict[int, Array]:
    """One cut's unknowns, from those at the cut above."""
    return {
        p: total([row.offset, *(slope * above[q] for q, slope in row.slopes.items())])
        for p, row in rows.items()
    }


def _keys(rows: dict[int, EliminatedRow]) -> list[int]:
    return list(next(iter(rows.values())).slopes) if rows else []


def solve_in_blocks(
    own: Triple,
    active: np.ndarray,
    coefficients: CutCoefficients,
    rhs: list[Array],
    damping: Any,
    guard: PivotGuard,
) -> list[Float[Array, "cuts points"]]:
    """Solve (damping − Jacobian) x = rhs, for fractions `own` (cuts, M, points).

    `active` (cuts, M) tells which cuts each population can cross.
    """
    weights = jnp.stack(coefficients.weights)
    laws = zip(*map(coefficients.chances, range(len(rhs))), strict=True)
    up, down = (jnp.stack([x + 0 * weights[0] for x in values]) for values in laws)
    shift = jnp.zeros_like(weights[0]) if damping is None else damping
    solve = jax.vmap(partial(_solve_one, active, guard), in_axes=-1, out_axes=-1)
    x = solve(own, weights[None], up[None], down[None], jnp.stack(rhs, axis=1), shift)
    return [x[:, p] for p in range(len(rhs))]


def _solve_one(
    active: np.ndarray,
    guard: PivotGuard,
    own: Triple,
    weights: Float[Array, "1 M"],
    up: Float[Array, "1 M"],
    down: Float[Array, "1 M"],
    rhs: Float[Array, "cuts M"],
    damping: Array,
) -> Float[Array, "cuts M"]:
    mix: Any = [jnp.broadcast_to(_product(x, weights.T), x.shape) for x in own]
    eye = jnp.eye(weights.size, dtype=weights.dtype)

    def block(by_own: Array, by_mix: Array, active: Array) -> Array:
        return jnp.where(active[:, None], -by_own[:, None] * eye - by_mix[:, None] * weights, 0)

    def down_the_matrix(below: tuple[Array, Array], cut: tuple) -> tuple[tuple, tuple]:
        by_own, by_mix, active, right = cut
        lower, middle, upper = (block(*x, active) for x in zip(by_own, by_mix, strict=True))
        middle += eye * jnp.where(active, damping, 1)[:, None]
        inverse = _invert(middle - _product(lower, below[0]), guard)
        row = _product(inverse, upper), _product(inverse, right - _product(lower, below[1]))
        return row, row

    def substitute(above: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        return (row[1] - _product(row[0], above),) * 2

    zero = jnp.zeros_like(weights.T)
    cuts = (*cut_slopes(own, mix, up, down), active, rhs[..., None])
    _, rows = jax.lax.scan(down_the_matrix, (0 * eye, zero), cuts)
    return jax.lax.scan(substitute, zero, rows, reverse=True)[1][..., 0]


def _product(a: Array, b: Array) -> Array:
    """a @ b for tiny matrices, in a form that fuses, where a batched dot would not."""
    return total(a[:, k, None] * b[None, k, :] for k in range(len(b)))


def _invert(matrix: Array, guard: PivotGuard) -> Array:
    """Gauss-Jordan elimination without pivoting."""
    size = len(matrix)
    both = jnp.concatenate([matrix, jnp.eye(size, dtype=matrix.dtype)], axis=1)
    for k in range(size):
        row = both[k : k + 1] / guard(both[k, k])
        both = jnp.where(np.arange(size)[:, None] == k, row, both - both[:, k : k + 1] * row)
    return both[:, size:]
