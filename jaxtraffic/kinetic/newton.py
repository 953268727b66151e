"""Safeguarded Newton iteration on the cut equations, for α < 1."""

from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxtraffic.kinetic.batching import POINTS
from jaxtraffic.kinetic.cuts import Conditions
from jaxtraffic.kinetic.layouts import Layout


def newton(layout: Layout, conditions: Conditions) -> tuple[Any, Array]:
    """The stable root, and whether it was reached. Call it under `map_points`.

    The equations are cooperative, so the two closed-form sweeps bracket the root. Iterates start
    at the upper bound and are clipped to the bracket, which shuts out the unstable root with
    everyone at top speed. A point that has not settled starts again from the lower bound, and
    then once more with implicit Euler steps that lengthen as the iterates settle, and so follow
    the relaxation itself.
    """
    lower = layout.sweep(conditions._replace(down=0))
    upper = layout.sweep(conditions)
    tolerance = float(jnp.finfo(conditions.up.dtype).eps) ** 0.6
    # Near the transition, the bulk of the vehicles may move by only one class in a step or two.
    patience = 12 + 2 * max(layout.tops)

    def unsettled(error: Array) -> Array:
        # The whole batch steps together, which spares each point a counter and a mask of its own.
        return jax.lax.pmax(jnp.where(error > tolerance, error, 0), POINTS) > 0

    def attempt(carry: tuple) -> tuple:
        c, error, number = carry
        damped = number == 2

        def step(carry: tuple) -> tuple:
            c, error, count = carry
            flow: Any = layout.flow(c, conditions)
            change = layout.solve(c, conditions, flow, damped * error**3)
            moved = jax.tree.map(
                lambda x, dx, *ends: jnp.clip(x + dx, *ends), c, change, lower, upper
            )
            return moved, _largest(change).astype(error.dtype), count + 1

        def restart(c: Array, lower: Array, upper: Array) -> Array:
            return jnp.where(error > tolerance, jnp.where(number == 1, lower, upper), c)

        limit = jnp.where(damped, 18, 1) * patience
        start = (jax.tree.map(restart, c, lower, upper), error, jnp.int32(0))
        c, error, _ = jax.lax.while_loop(lambda x: unsettled(x[1]) & (x[2] < limit), step, start)
        # A singular pivot gives no step, so a short step alone proves nothing.
        return c, jnp.maximum(error, _largest(layout.flow(c, conditions))), number + 1

    # Without braking, the bounds meet.
    start = (upper, jnp.sign(conditions.down), jnp.int32(0))
    c, error, _ = jax.lax.while_loop(lambda x: unsettled(x[1]) & (x[2] < 3), attempt, start)
    return c, (error <= tolerance) | (conditions.down <= 0)


def _largest(tree: Any) -> Array:
    sizes = [jnp.max(jnp.abs(x)) for x in jax.tree.leaves(tree)]
    return reduce(jnp.maximum, sizes) if sizes else jnp.zeros(())
