"""The equilibrium without braking, cut by cut from the lowest. It also brackets the one with.

With Q = 0 a cut depends on no higher class. Each population that can pass it leaves a fraction x
of its remaining vehicles below it, and docs/model.md derives the equation for x. With Q > 0 the
same step lets every vehicle over the cut brake across it, which bounds c from above.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxtraffic.kinetic.checks import round_off
from jaxtraffic.kinetic.solvers.cuts import Conditions, total

Cut = tuple[tuple[Any, ...], Any]
"""The fractions below a cut: of the populations that can pass it, by law, and of the mixture."""

# At the critical point each step only halves the distance to the root.
_MOST_STEPS = 128


def pass_cut(last: Cut, topped: Sequence[Any], faster: Sequence[Any], chances: Conditions) -> Cut:
    """The fractions below the next cut.

    For each law, `topped` and `faster` are the weights of the populations whose top class is just
    below that cut, and above it.
    """
    own, below = last
    remaining = [1 - c for c in own]
    settled = total(r * w for r, w in zip(remaining, topped, strict=True))
    climbing = [r * w for r, w in zip(remaining, faster, strict=True)]
    if len(own) == 1:
        staying = [_staying_under_one_law(below, settled, climbing[0], *chances.chances(0))]
    else:
        staying = _staying_by_vehicle(below, settled, climbing, chances)
    return (
        tuple(c + r * x for c, r, x in zip(own, remaining, staying, strict=True)),
        below + settled + total(m * x for m, x in zip(climbing, staying, strict=True)),
    )


def _staying_under_one_law(below: Any, settled: Any, climbing: Any, up: Array, down: Any) -> Array:
    """The larger root of a x² + b x − e."""
    stay = 1 - up - down
    # Above the critical point, an error ε in P − R grows to ε^(1/2^j) in class j. So an
    # occupancy within round-off of it must count as on it.
    margin = jnp.where(jnp.abs(up - stay) <= round_off(up), 0, up - stay)
    a = stay * climbing
    e = stay * (below + settled) + down
    b = margin * climbing + up * settled + e
    # Of the root's two forms, this takes the one that does not cancel.
    root = jnp.sqrt(b * b + 4 * a * e)
    above, under = jnp.where(b > 0, 2 * e, root - b), jnp.where(b > 0, b + root, 2 * a)
    # It is 0/0 only for an absent population that has nobody left to pass, and so stays. Where
    # nobody speeds up it is exactly 1, so that a standing queue has no flux made of round-off.
    moves = (above < under) & (up > 0)
    return jnp.where(moves, above, 1) / jnp.where(moves, under, 1)


def _staying_by_vehicle(
    below: Array, settled: Array, climbing: list[Array], chances: Conditions
) -> list[Array]:
    """Each x is concave in the mixture's C, so Newton's method falls to the largest C."""
    ahead, fixed = settled + total(climbing), below + settled
    laws = [(up * ahead, 1 - up - down, down) for up, down in zip(*chances[1:], strict=True)]

    def at(mix: Array) -> tuple[list[Array], Array, Array]:
        """Each x, and the intercept and slope of the tangent to the C that they add up to."""
        staying, intercept, slope = [], fixed, jnp.zeros_like(fixed)
        for weight, (leaving, stay, down) in zip(climbing, laws, strict=True):
            held = jnp.where(leaving > 0, stay * mix + down, 1)
            both = held + jnp.maximum(leaving, 0)
            staying.append(held / both)
            intercept += weight * (staying[-1] ** 2 + leaving / both * (down / both))
            slope += weight * stay / both * (leaving / both)
        return staying, intercept, slope

    def step(carry: tuple) -> tuple:
        mix, _, count = carry
        _, intercept, slope = at(mix)
        lower = jnp.where(slope < 1, jnp.minimum(intercept / (1 - slope), mix), mix)
        return lower, jnp.any(mix - lower > round_off(mix) * mix), count + 1

    # In free flow the class stays exactly empty, also within round-off of the critical point.
    _, intercept, slope = at(jnp.zeros_like(fixed))
    empty = (intercept == 0) & (slope <= 1 + 2 * round_off(slope))
    start = (jnp.where(empty, 0, jnp.ones_like(fixed)), True, 0)
    return at(jax.lax.while_loop(lambda x: x[1] & (x[2] < _MOST_STEPS), step, start)[0])[0]
