"""The highest flux of a mixture, and where it is reached."""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxtraffic.kinetic.checks import nan_unless, round_off
from jaxtraffic.kinetic.diagram import Diagram, SpeedModel, diagram, vehicle_shares
from jaxtraffic.kinetic.equilibrium import mixture_speeds
from jaxtraffic.kinetic.interactions import chances, perceived, require_probabilities
from jaxtraffic.kinetic.model import Model, check_model, needs_integration, with_dtype

_POINTS = 128
_ZOOMS = 5


def capacity(
    model: SpeedModel, shares: ArrayLike | None = None, *, by: str = "vehicles"
) -> Diagram:
    """The peak of the diagram for each mixture (..., M).

    Its `flux` is the capacity and its `density` the critical density. The peak is searched for,
    since it need not lie at the phase transition. First derivatives allow for its moving, whether
    it is smooth or a corner.
    """
    if isinstance(model, Model):
        check_model(model)
        require_probabilities(model)
    weights = vehicle_shares(model, shares, by)
    return _capacity(with_dtype(model, weights.dtype), weights)


@eqx.filter_jit
def _capacity(model: SpeedModel, weights: Array) -> Diagram:
    peak = jnp.vectorize(partial(_peak_occupancy, model), signature="(m)->()")
    return diagram(model, weights, peak(weights))


def _peak_occupancy(model: SpeedModel, weights: Array) -> Array:
    def flux(model: SpeedModel, weights: Array, s: Array) -> Array:
        """In proportion to the flux."""
        shares = jnp.broadcast_to(weights, (*s.shape, len(weights)))
        return s * (model.mean_speeds(shares, s) @ weights)

    frozen = partial(flux, *jax.lax.stop_gradient((model, weights)))
    steps = jnp.linspace(0, 1, _POINTS, dtype=weights.dtype)

    def zoom(bracket: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], tuple]:
        s = bracket[0] + (bracket[1] - bracket[0]) * steps
        values = frozen(s)
        best = jnp.nanargmax(values)
        around = (s[jnp.maximum(best - 1, 0)], s[jnp.minimum(best + 1, _POINTS - 1)])
        return around, (s[best], values[best], jnp.mean(jnp.isfinite(values)))

    _, (places, heights, solved) = jax.lax.scan(zoom, (steps[0], steps[-1]), length=_ZOOMS)
    best = jnp.nanargmax(heights)
    s, height = places[best], heights[best]

    def value_and_slope(s: Array) -> tuple[Array, Array]:
        return jax.jvp(partial(flux, model, weights), (s,), (jnp.ones_like(s),))

    # A smooth peak moves so as to keep its slope zero. A corner moves with the crossing of the
    # tangents on its two sides. There the slope jumps, far more than its curvature would explain.
    gap = round_off(s) ** 0.4
    sides = jnp.clip(s + gap * jnp.array([-1, 0, 1], s.dtype), 0, 1)
    (values, slopes), (_, curvatures) = jax.jvp(value_and_slope, (sides,), (jnp.ones_like(sides),))
    jump, curvatures = jax.lax.stop_gradient((slopes[0] - slopes[2], curvatures))
    corner = jump > 10 * gap * jnp.min(jnp.abs(curvatures[::2]))
    push = jnp.where(corner, values[2] - values[0], slopes[1])
    stiffness = jnp.where(corner, jump, -curvatures[1])
    shift = push / jnp.where(stiffness > 0, stiffness, jnp.inf)
    # A peak that borders on points without an answer moves in a way that can't be known.
    s = s + _derivatives_of(nan_unless(jnp.all(solved[2:] == 1), shift))

    if isinstance(model, Model) and not needs_integration(model):
        # Without braking the flux falls from the transition with infinite slope.
        transition, close = _transition(model, weights, places[best])
        there = jax.lax.stop_gradient(transition)
        speeds = mixture_speeds(*jax.lax.stop_gradient((model, weights)), there, "closed-form")
        wins = close & (there * (speeds @ weights) >= height * (1 - round_off(s)))
        s = jnp.where(wins, transition, s)
    # The ODE method may fail just at the transition. More gaps than that could hide the peak.
    return nan_unless(solved[0] > 0.95, s)


def _transition(model: Model, weights: Array, near: Array) -> tuple[Array, Array]:
    """Where P = 1/2, by a Newton step from `near`, and whether it is that close."""

    def excess(s: Array) -> Array:
        u = perceived(model, s, 1000 * s / (weights @ model.lengths))
        return chances(model, 0, u)[0] - 0.5

    value, slope = jax.jvp(excess, (near,), (jnp.ones_like(near),))
    close = jnp.abs(value) < round_off(near) ** 0.4 * jnp.abs(slope)
    step = jnp.where(close, value, 0) / jax.lax.stop_gradient(jnp.where(close, slope, 1))
    return near - step, close


@jax.custom_jvp
def _derivatives_of(x: Array) -> Array:
    """Zero, with the derivatives of `x`. Unless they are asked for, `x` is never compiled."""
    return jnp.zeros_like(x)


_derivatives_of.defjvp(lambda primals, tangents: (_derivatives_of(*primals), tangents[0]))
