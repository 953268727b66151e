"""Newton's method on the cut equations, for a batch of mixtures in which vehicles brake.

`mixtures` calls `safeguarded_newton` for a small batch and `two_stage_newton` for a large one. Both
start from the closed form of `cuts`, and return the cumulative fractions c in a `Layout`.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxtraffic.kinetic.checks import round_off
from jaxtraffic.kinetic.solvers.cuts import CutCoefficients, total
from jaxtraffic.kinetic.solvers.layouts import Layout

# Twice the four steps in which a point away from the transition settles.
_MOST_PLAIN_STEPS = 8
# The second stage takes one point in this many at a time. About one in ten needs it.
_SECOND_STAGE_RATIO = 8
# Pivots vanish at the transition, where a plain step may land on the unstable root.
_SMALLEST_SAFE_PIVOT = 1e-3


def safeguarded_newton(
    layout: Layout, coefficients: CutCoefficients
) -> tuple[Any, Bool[Array, " points"]]:
    """The stable root, and whether it was reached.

    The equations are cooperative, so the two closed-form sweeps bracket the root. Iterates start
    at a guess and are clipped to the bracket, which shuts out the unstable root with everyone at
    top speed. A point that has not settled starts again from the lower bound, and then from the
    upper with implicit Euler steps that lengthen as the iterates settle, and so follow the
    relaxation itself. The whole batch steps together, until its slowest point has settled.
    """
    sweeps = _bounds_and_guess(layout, coefficients)
    brakes, dtype = coefficients.brakes(), coefficients.up[0].dtype
    tolerance = float(jnp.finfo(dtype).eps) ** 0.6
    # Near the transition, the bulk of the vehicles may move by only one class in a step or two.
    patience = 12 + 2 * max(layout.tops)

    def relaxing(pivot: Array) -> Array:
        """A singular unknown follows its flow, so that only a small flow gives a short step."""
        return jnp.where(pivot > 2 * round_off(pivot), pivot, 1)

    def step(carry: tuple) -> tuple:
        c, error, count = carry
        flow: Any = layout.flow(c, coefficients, careful=True)
        damping = jnp.where(count > 2 * patience, error**3, 0)
        change = layout.solve(c, coefficients, flow, damping=damping, guard=relaxing)
        restart = (error > tolerance) & ((count == patience) | (count == 2 * patience))

        def move(x: Array, dx: Array, swept: Array) -> Array:
            low, _, high = swept
            fresh = jnp.where(count == patience, low, high)
            return jnp.where(jnp.broadcast_to(restart, x.shape), fresh, _clip(x + dx, low, high))

        error = jnp.where(restart, 1, jnp.sqrt(_squared_length(change)))
        return jax.tree.map(move, c, change, sweeps), jnp.where(brakes, error, 0), count + 1

    def unsettled(carry: tuple) -> Array:
        return jnp.any(carry[1] > tolerance) & (carry[2] < 20 * patience)

    # Without braking, the guess is exact.
    guess = jax.tree.map(lambda swept: swept[1], sweeps)
    c, error, _ = jax.lax.while_loop(unsettled, step, (guess, brakes.astype(dtype), jnp.int32(0)))
    return c, error <= tolerance


def two_stage_newton(
    layout: Layout, coefficients: CutCoefficients
) -> tuple[Any, Bool[Array, " points"]]:
    """`safeguarded_newton` for a large batch: half the time or less, and twice the compiling.

    From a good guess, nine points in ten settle in four plain steps. The rest lie near the
    transition. They are gathered into a small batch for the safeguarded method.
    """
    size, dtype = len(coefficients.up[0]), coefficients.up[0].dtype
    room = -(-size // _SECOND_STAGE_RATIO)
    # The equations are quadratic, so a full step of this length leaves a residual of round-off.
    tolerance = 4 * float(jnp.finfo(dtype).eps) ** 0.5

    def stable(pivot: Array) -> Array:
        """Only the stable root has positive pivots. NaN sends the point to the second stage."""
        return jnp.where(pivot > _SMALLEST_SAFE_PIVOT, pivot, jnp.nan)

    def step(carry: tuple) -> tuple:
        c, _, count = carry
        flow: Any = layout.flow(c, coefficients)
        change = layout.solve(c, coefficients, flow, guard=stable)
        moved = jax.tree.map(lambda x, dx: _clip(x + dx, 0, 1), c, change)
        return (
            moved,
            jnp.where(_squared_length(change) <= tolerance**2, 0, jnp.float32(1)),
            count + 1,
        )

    def too_many(carry: tuple) -> Array:
        return (jnp.sum(carry[1]) > room) & (carry[2] < _MOST_PLAIN_STEPS)

    def finish_some(carry: tuple) -> tuple:
        c, waiting, converged = carry
        chosen, index = jax.lax.top_k(waiting, room)
        few = jax.tree.map(lambda x: x[index], coefficients)
        # Spare places are filled with points that do not brake, and so take no steps.
        few = few._replace(down=tuple(jnp.where(chosen > 0, down, 0) for down in few.down))
        roots, reached = safeguarded_newton(layout, few)
        index = jnp.where(chosen > 0, index, size)
        return jax.tree.map(
            lambda whole, part: whole.at[..., index].set(part, mode="drop"),
            (c, waiting, converged),
            (roots, jnp.zeros_like(chosen), reached),
        )

    # In free flow, braking in the guess would put most vehicles many classes too low.
    braking = tuple(
        jnp.where(up - 0.5 < down / 4, _guessed_braking(up, down), 0)
        for up, down in zip(coefficients.up, coefficients.down, strict=True)
    )
    guess = layout.sweep(coefficients._replace(down=braking))
    start = (guess, coefficients.brakes().astype(jnp.float32), jnp.int32(0))
    c, waiting, _ = jax.lax.while_loop(too_many, step, start)
    c, _, converged = jax.lax.while_loop(
        lambda carry: jnp.sum(carry[1]) > 0, finish_some, (c, waiting, waiting == 0)
    )
    return c, converged


def _guessed_braking(up: Array, down: Array) -> Array:
    """The Q with which the closed form comes close to the root.

    The sweep lets all vehicles over a cut brake across it, but only those in the next class do.
    That is nearly all of them in a jam, and ever fewer as P grows.
    """
    return down * (1 - up) ** 3


def _bounds_and_guess(layout: Layout, coefficients: CutCoefficients) -> Any:
    """The lower bound, a guess and the upper bound, stacked so that they compile once."""
    row = jnp.arange(3)[:, None]
    downs = tuple(
        (row > 0) * jnp.where(row == 1, _guessed_braking(up, down)[None], down[None])
        for up, down in zip(coefficients.up, coefficients.down, strict=True)
    )
    return jax.vmap(lambda down: layout.sweep(coefficients._replace(down=down)))(downs)


def _clip(x: Array, low: Any, high: Any) -> Array:
    return jnp.minimum(jnp.maximum(x, low), high)


def _squared_length(tree: Any) -> Array:
    """Each point's sum of squares. Unlike XLA's maximum, it keeps a NaN."""
    squares = total(x * x for x in jax.tree.leaves(tree))
    return squares if squares.ndim == 1 else squares.sum(axis=0)
