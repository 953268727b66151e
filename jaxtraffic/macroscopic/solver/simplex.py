"""A regular grid of mixtures, and linear interpolation on it, for any number of populations.

A mixture's cumulative shares are ordered points of a cube, which Kuhn's triangulation fills.
"""

import itertools
from math import comb

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

_FINEST = 48
_MOST_MIXTURES = 300


def _divisions(count: int) -> int:
    fitting = [n for n in range(1, _FINEST + 1) if comb(n + count - 1, n) <= _MOST_MIXTURES]
    return max(fitting, default=1)


def mixtures(count: int) -> Float[np.ndarray, "mixtures M"]:
    """The grid's shares, in the order that `corners` indexes."""
    n = _divisions(count)
    cuts = itertools.combinations_with_replacement(range(n + 1), count - 1)
    return np.diff([(0, *cut, n) for cut in sorted(cuts, key=lambda cut: cut[::-1])]) / n


def corners(shares: Float[Array, " M"]) -> tuple[Int[Array, " M"], Float[Array, " M"]]:
    """The grid's mixtures around `shares`, and the weights that average them to it."""
    count, n = len(shares), _divisions(len(shares))
    if count == 1:
        return jnp.zeros(1, int), jnp.ones_like(shares)
    cuts = [n * total for total in itertools.accumulate(shares[p] for p in range(count - 1))]
    floors = [jnp.clip(cut.astype(int), 0, n - 1) for cut in cuts]
    rests = [cut - floor.astype(cut.dtype) for cut, floor in zip(cuts, floors, strict=True)]
    # Each corner rounds up one more cut, the largest rest first. Of two equal cuts the later one
    # goes first, which keeps them ordered.
    turns = [
        sum(other >= rest if k > j else other > rest for k, other in enumerate(rests))
        for j, rest in enumerate(rests)
    ]
    ranks = jnp.array([[comb(i + j, j + 1) for i in range(n + 1)] for j in range(count - 1)])
    indices = [
        sum(ranks[j, floors[j] + (turns[j] < corner)] for j in range(count - 1))
        for corner in range(count)
    ]
    descending = [
        sum(jnp.where(turn == place, rest, 0) for turn, rest in zip(turns, rests, strict=True))
        for place in range(count - 1)
    ]
    weights = [a - b for a, b in itertools.pairwise([1, *descending, 0])]
    return jnp.array(indices), jnp.array(weights)
