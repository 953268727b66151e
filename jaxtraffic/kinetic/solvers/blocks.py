"""Block-tridiagonal elimination with each block as a matrix, for many populations.

`elimination` is several times faster, but its compile time grows with the cube of their number.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtraffic.kinetic.solvers.cuts import Conditions, Triple, cut_slopes, total
from jaxtraffic.kinetic.solvers.elimination import Guard


def solve_in_blocks(
    own: Triple,
    active: np.ndarray,
    conditions: Conditions,
    rhs: list[Array],
    damping: Any,
    guard: Guard,
) -> list[Float[Array, "cuts points"]]:
    """Solve (damping − Jacobian) x = rhs, for fractions `own` (cuts, M, points).

    `active` (cuts, M) tells which cuts each population can cross.
    """
    weights = jnp.stack(conditions.weights)
    laws = zip(*map(conditions.chances, range(len(rhs))), strict=True)
    up, down = (jnp.stack([x + 0 * weights[0] for x in values]) for values in laws)
    shift = jnp.zeros_like(weights[0]) if damping is None else damping
    solve = jax.vmap(partial(_solve_one, active, guard), in_axes=-1, out_axes=-1)
    x = solve(own, weights[None], up[None], down[None], jnp.stack(rhs, axis=1), shift)
    return [x[:, p] for p in range(len(rhs))]


def _solve_one(
    active: np.ndarray,
    guard: Guard,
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


def _invert(matrix: Array, guard: Guard) -> Array:
    """Gauss-Jordan elimination without pivoting."""
    size = len(matrix)
    both = jnp.concatenate([matrix, jnp.eye(size, dtype=matrix.dtype)], axis=1)
    for k in range(size):
        row = both[k : k + 1] / guard(both[k, k])
        both = jnp.where(np.arange(size)[:, None] == k, row, both - both[:, k : k + 1] * row)
    return both[:, size:]
