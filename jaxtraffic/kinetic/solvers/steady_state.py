"""Equilibria by following the relaxation to its end, for any rates and tables of games.

Explicit steps take the first, fast part, which decides the equilibrium that is reached. Near a
critical point the rest is too slow for any explicit method: the fraction in class j falls as
t^(−1/2^j). So implicit Euler steps of growing length finish it, and end as Newton's method. This is
pseudo-transient continuation.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxtraffic.kinetic.checks import round_off
from jaxtraffic.kinetic.interactions import Interactions
from jaxtraffic.kinetic.solvers.batching import save_for_backward
from jaxtraffic.kinetic.solvers.implicit import with_implicit_derivatives

# Enough for the bulk of the vehicles to cross a dozen classes.
_MOST_EXPLICIT_STEPS = 64
# In collision times. Longer steps sit at the edge of stability, where the residual stops falling.
_LONGEST_STEP = 1.5
# At a critical point the classes empty in turn, each halving some 50 times. This is twice that.
_MOST_IMPLICIT_STEPS_A_CLASS = 100
# An implicit step that moves more of a population than this has left the trajectory.
_LARGEST_MOVE = 0.1


class _Traffic(NamedTuple):
    interactions: Interactions
    meets: Float[Array, "#M M"]


@dataclass(frozen=True)
class _GeneralCutEquations:
    """The cut equations for cumulative fractions c (M, n − 1), from the collision operator."""

    def flow(self, c: Array, setting: _Traffic) -> Array:
        interactions, meets = setting
        g = _fractions(interactions, c)
        flow = interactions.flow_down(g, meets[:, :, None] * g[None]) / interactions.highest_rate()
        # Cuts above a population's top class get an equation of their own, to stay regular.
        return jnp.where(interactions.open_cuts(g.shape[1]), flow, 1 - c)

    def matrix(self, c: Array, setting: _Traffic, damping: Any) -> Array:
        """damping − Jacobian, with a row and a column for each entry of c."""
        jacobian = jax.jacfwd(self.flow)(c, setting).reshape(c.size, c.size)
        return damping * jnp.eye(c.size, dtype=c.dtype) - jacobian

    def solve(self, c: Array, setting: _Traffic, rhs: Array) -> Array:
        noise, empty = round_off(c), (c == 0).ravel()
        # The damping is for a class that nothing enters or leaves, whose equation is 0 = 0.
        matrix = self.matrix(c, setting, noise)
        # Rows of empty classes get a large weight, so that pivoting mixes no others into them.
        # Near a critical point they would magnify that round-off without limit.
        weights = jnp.where(empty, noise**-2, 1).astype(c.dtype)
        matrix *= weights[:, None]
        # On the critical point a vehicle put in an empty class would never leave. Such a class is
        # held empty, which gives the derivatives of the free side, as the other solvers do.
        lifetime = jnp.linalg.solve(jax.lax.stop_gradient(matrix), weights * empty)
        held = empty & ~(jnp.abs(lifetime) < 1 / _negligible(c))
        matrix = jnp.where(held[:, None], jnp.diag(weights), matrix)
        return jnp.linalg.solve(matrix, jnp.where(held, 0, weights * rhs.ravel())).reshape(c.shape)


def _fractions(interactions: Interactions, c: Float[Array, "M cuts"]) -> Float[Array, "M n"]:
    c = jnp.where(interactions.open_cuts(c.shape[1] + 1), c, 1)
    return jnp.diff(c, axis=1, prepend=0.0, append=1.0)


def _negligible(like: Array) -> float:
    """A fraction below this counts as 0.

    Round-off of ε in the lowest class would grow to ε^(1/2^j) in class j at a critical point.
    """
    return 4 * round_off(like)


def steady_state(
    interactions: Interactions, meets: Array, n: int
) -> tuple[Float[Array, "M n"], Array]:
    """Each population's fractions in `n` classes, and whether they are the equilibrium.

    Row p of `meets` is the mixture that population p drives in; one row serves for all.
    """
    equations, setting = _GeneralCutEquations(), _Traffic(interactions, meets)
    frozen = jax.lax.stop_gradient(setting)
    c, converged = _implicit_steps(equations, _explicit_steps(equations, frozen, n), frozen)
    c = with_implicit_derivatives(equations, save_for_backward(c), setting)
    return _fractions(interactions, c), converged


def _explicit_steps(
    equations: _GeneralCutEquations, setting: _Traffic, n: int
) -> Float[Array, "M cuts"]:
    """The state after the fast part of the relaxation."""
    interactions, dtype = setting.interactions, setting.meets.dtype
    if interactions.games is not None:
        # Under other rules a standing queue may never start, so every class gets some vehicles.
        even = np.minimum(np.arange(1, n)[None] / np.array(interactions.classes)[:, None], 1)
        # Dense tables make Tsit5 dear. Euler steps of half a collision time keep classes positive.
        return jax.lax.fori_loop(
            0,
            2 * _MOST_EXPLICIT_STEPS,
            lambda _, c: c + equations.flow(c, setting) / 2,
            jnp.asarray(even, dtype),
        )
    import diffrax  # It is slow to import.

    # From "everyone stopped" the fractions fall monotonically to the stable equilibrium. A start
    # with the lowest class empty would, at α = 1, stay on the unstable one.
    return diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, y, args: equations.flow(y, args)),
        diffrax.Tsit5(),
        t0=jnp.array(0, dtype),
        t1=jnp.array(jnp.inf, dtype),
        dt0=None,  # Diffrax checks a given one with a host callback.
        y0=jnp.ones((len(interactions.classes), n - 1), dtype),
        args=setting,
        stepsize_controller=diffrax.PIDController(rtol=1e-4, atol=1e-6, dtmax=_LONGEST_STEP),
        adjoint=diffrax.ForwardMode(),
        max_steps=_MOST_EXPLICIT_STEPS,
        throw=False,
    ).ys[0]


def _implicit_steps(
    equations: _GeneralCutEquations, c: Float[Array, "M cuts"], setting: _Traffic
) -> tuple[Float[Array, "M cuts"], Bool[Array, ""]]:
    """The end of the relaxation from `c`, and whether it was reached.

    The damping is 1 over the step's length in collision times. It falls after a step is accepted,
    and rises after one is refused.
    """
    noise, most = round_off(c), _MOST_IMPLICIT_STEPS_A_CLASS * (c.shape[1] + 1)

    def tidy(c: Array) -> Array:
        return jax.lax.cummax(jnp.where(c < _negligible(c), 0, jnp.minimum(c, 1)), axis=1)

    def step(carry: tuple) -> tuple:
        c, damping, _, count = carry
        flow = equations.flow(c, setting)
        factors, pivots = jax.scipy.linalg.lu_factor(equations.matrix(c, setting, damping))
        change = jax.scipy.linalg.lu_solve((factors, pivots), flow.ravel()).reshape(c.shape)
        # A step that is longer than a growing mode's time would go against it, to an unstable
        # root. The determinant is negative then.
        flips = jnp.sum(jnp.diag(factors) < 0) + jnp.sum(pivots != np.arange(c.size))
        accepted = (flips % 2 == 0) & (jnp.max(jnp.abs(change)) <= _LARGEST_MOVE)
        # No step empties a class at once: without braking, nothing could fill it again.
        moved = tidy(jnp.maximum(c + change, c / 16))
        # Near a critical point a small flow proves nothing. At most c crosses a cut each way, so
        # this asks that the two flows cancel to round-off, or else that the class stays empty.
        stays_empty = (c == 0) & (moved == 0) & (flow <= _negligible(c))
        # Beside a class that was rounded to empty the flows can't cancel, but the steps stop.
        stopped = (damping <= noise) & (c > 0) & (jnp.abs(moved - c) <= 4 * noise * c)
        at_rest = jnp.all((jnp.abs(flow) <= noise * c) | stays_empty | stopped)
        damping = jnp.where(accepted, jnp.maximum(damping / 4, noise), damping * 8)
        return jnp.where(accepted & ~at_rest, moved, c), damping, at_rest, count + 1

    start = (tidy(c), jnp.asarray(1 / _MOST_EXPLICIT_STEPS, c.dtype), jnp.array(False), 0)
    c, _, at_rest, _ = jax.lax.while_loop(lambda x: ~x[2] & (x[3] < most), step, start)
    return c, at_rest
