"""Equilibria by integrating to a steady state with Diffrax, for any rates and tables of games."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtraffic.kinetic.checks import round_off
from jaxtraffic.kinetic.interactions import Interactions
from jaxtraffic.kinetic.solvers.batching import save_for_backward
from jaxtraffic.kinetic.solvers.implicit import with_implicit_derivatives

_MOST_STEPS = 2**15
# In collision times. Longer steps sit at the edge of stability, where the residual stops falling.
_LONGEST_STEP, _LONGEST_STEP_IN_OWN_GAMES = 1.5, 1.0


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

    def solve(self, c: Array, setting: _Traffic, rhs: Array) -> Array:
        jacobian = jax.jacfwd(self.flow)(c, setting).reshape(c.size, c.size)
        # The shift is for a class that nothing enters or leaves, whose equation is 0 = 0.
        shift = round_off(c) * jnp.eye(c.size, dtype=c.dtype)
        return jnp.linalg.solve(shift - jacobian, rhs.ravel()).reshape(c.shape)


def _fractions(interactions: Interactions, c: Float[Array, "M cuts"]) -> Float[Array, "M n"]:
    c = jnp.where(interactions.open_cuts(c.shape[1] + 1), c, 1)
    return jnp.diff(c, axis=1, prepend=0.0, append=1.0)


def steady_state(
    interactions: Interactions, meets: Array, n: int
) -> tuple[Float[Array, "M n"], Array]:
    """Each population's fractions in `n` classes, and whether they are the equilibrium.

    EliminatedRow p of `meets` is the mixture that population p drives in; one row serves for all.
    """
    equations, setting = _GeneralCutEquations(), _Traffic(interactions, meets)
    frozen = jax.lax.stop_gradient(setting)
    noise, dtype = round_off(meets), meets.dtype

    def at_rest(t: Array, y: Array, args: _Traffic, **_: Any) -> Array:
        return ~(jnp.max(jnp.abs(equations.flow(y, args))) > noise)

    # From "everyone stopped" the fractions fall monotonically to the stable equilibrium. A start
    # with the lowest class empty would, at α = 1, stay on the unstable one.
    start, longest = np.ones((len(interactions.classes), n - 1)), _LONGEST_STEP
    if interactions.games is not None:
        # Under other rules a standing queue may never start, so every class gets some vehicles.
        start = np.minimum(np.arange(1, n)[None] / np.array(interactions.classes)[:, None], 1)
        longest = _LONGEST_STEP_IN_OWN_GAMES
    c = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, y, args: equations.flow(y, args)),
        diffrax.Tsit5(),
        t0=jnp.array(0, dtype),
        t1=jnp.array(jnp.inf, dtype),
        dt0=None,  # Diffrax checks a given one with a host callback.
        y0=jnp.asarray(start, dtype),
        args=frozen,
        stepsize_controller=diffrax.PIDController(rtol=1e-4, atol=1e-6, dtmax=longest),
        event=diffrax.Event(at_rest),
        adjoint=diffrax.ForwardMode(),
        max_steps=_MOST_STEPS,
        throw=False,
    ).ys[0]
    # Near the critical point relaxation is so slow that a small residual proves nothing. The
    # length of a Newton step does measure the distance that is left.
    distance = jnp.max(jnp.abs(equations.solve(c, frozen, equations.flow(c, frozen))))
    c = jax.lax.cummax(jnp.clip(c, 0, 1), axis=1)
    return _fractions(
        interactions, with_implicit_derivatives(equations, save_for_backward(c), setting)
    ), distance < noise**0.6
