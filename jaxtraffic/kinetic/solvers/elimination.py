"""Block-tridiagonal elimination for the Jacobian of the cut equations, one cut at a time.

Every entry of a block is its own array over the points, so all the work is elementwise. Near a
stable equilibrium minus the Jacobian is an M-matrix, so there is no need to pivot.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jaxtraffic.kinetic.checks import round_off
from jaxtraffic.kinetic.solvers.cuts import Conditions, Triple, cut_slopes, total

Guard = Callable[[Array], Array]
"""What becomes of a pivot before it divides its row."""


class Row(NamedTuple):
    """An unknown in terms of those at the cut above: `offset` + Σ `slopes[q]` × population q's."""

    offset: Array
    slopes: dict[int, Array]


def skip_singular(pivot: Array) -> Array:
    """Infinite if singular, which at the critical point picks the free-flow derivative."""
    return jnp.where(pivot > 2 * round_off(pivot), pivot, jnp.inf)


def eliminate(
    own: Sequence[Triple],
    mix: Triple,
    conditions: Conditions,
    rhs: dict[int, Array],
    below: dict[int, Row],
    above: Sequence[int],
    damping: Any,
    guard: Callable[[int, Array], Array],
) -> dict[int, Row]:
    """One cut's rows of (damping − Jacobian) x = rhs, given the rows of the cut `below`.

    `rhs` has an entry for each population that can cross this cut, and `above` lists those whose
    unknowns at the next cut matter.
    """
    weights = conditions.weights
    mixed = Row(
        total(weights[p] * row.offset for p, row in below.items()),
        {q: total(weights[p] * row.slopes[q] for p, row in below.items()) for q in _keys(below)},
    )
    block, rows = {}, {}
    for p in rhs:
        by_own, by_mix = cut_slopes(own[p], mix, *conditions.chances(p))
        block[p] = {q: -by_mix[1] * weights[q] for q in rhs}
        block[p][p] += -by_own[1] if damping is None else damping - by_own[1]
        slopes, offset = {q: by_mix[2] * weights[q] for q in above}, rhs[p]
        if p in slopes:
            slopes[p] += by_own[2]
        if below:
            offset += by_own[0] * below[p].offset + by_mix[0] * mixed.offset
            for q, slope in mixed.slopes.items():
                block[p][q] -= by_own[0] * below[p].slopes[q] + by_mix[0] * slope
        rows[p] = Row(offset, slopes)
    # XLA recomputes products wherever they are used, but keeps quotients. So each row is divided
    # by its pivot: multiplying by a reciprocal would triple the work.
    for p in rhs:
        pivot = guard(p, block[p].pop(p))
        block[p] = {q: entry / pivot for q, entry in block[p].items()}
        rows[p] = Row(rows[p].offset / pivot, {q: x / pivot for q, x in rows[p].slopes.items()})
        for other in (q for q in rhs if q != p):
            factor = block[other].pop(p)
            block[other] = {q: x - factor * block[p][q] for q, x in block[other].items()}
            rows[other] = Row(
                rows[other].offset - factor * rows[p].offset,
                {q: x - factor * rows[p].slopes[q] for q, x in rows[other].slopes.items()},
            )
    return rows


def substitute(rows: dict[int, Row], above: dict[int, Array]) -> dict[int, Array]:
    """One cut's unknowns, from those at the cut above."""
    return {
        p: total([row.offset, *(slope * above[q] for q, slope in row.slopes.items())])
        for p, row in rows.items()
    }


def _keys(rows: dict[int, Row]) -> list[int]:
    return list(next(iter(rows.values())).slopes) if rows else []
