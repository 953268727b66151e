"""The highest flux of a mixture, and where it is reached."""

from collections.abc import Callable
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxtraffic.kinetic.checks import dot, nan_unless, round_off
from jaxtraffic.kinetic.diagram import Diagram, SpeedModel, diagram_points, vehicle_shares
from jaxtraffic.kinetic.interactions import require_probabilities
from jaxtraffic.kinetic.laws import as_pytree, chances, perceived
from jaxtraffic.kinetic.model import Model, check_model
from jaxtraffic.kinetic.parameters import needs_integration, with_dtype
from jaxtraffic.kinetic.solvers.cuts import total

_POINTS = 128
_ZOOMS = 5

Curve = Callable[[Float[Array, " points"]], tuple[Array, Float[Array, "points M"]]]
"""One mixture's occupancies to numbers in proportion to the flux, and each population's speed."""


def capacity(
    model: SpeedModel, shares: ArrayLike | None = None, *, by: str = "vehicles"
) -> Diagram:
    """The peak of the diagram for each mixture.

    Its `flux` is the capacity and its `density` the critical density. The peak is searched for,
    since it need not lie at the phase transition. First derivatives allow for its moving, whether
    it is smooth or a corner.

    Args:
        model: A `Model`, a `BenzoniColombo` or a `ClassicalDiagram`.
        shares: Proportions (..., M) of the populations; equal by default.
        by: Whether `shares` divide the "vehicles" or the occupied "space".

    Example:
        >>> peak = jt.capacity(jt.Model.paper(), [1, 0])
        >>> round(float(peak.flux)), round(float(peak.density))
        (12500, 125)
    """
    if isinstance(model, Model):
        check_model(model)
        require_probabilities(model)
    weights = vehicle_shares(model, shares, by)
    return _capacity(with_dtype(model, weights.dtype), weights)


@eqx.filter_jit
def _capacity(model: SpeedModel, weights: Array) -> Diagram:
    peak = jnp.vectorize(partial(_peak_of_mixture, model), signature="(m)->(),(m)")
    return diagram_points(model.lengths, weights, *peak(weights))


def _peak_of_mixture(model: SpeedModel, weights: Array) -> tuple[Array, Array]:
    def curve(s: Array) -> tuple[Array, Array]:
        speeds = model.mean_speeds(jnp.broadcast_to(weights[None], (len(s), len(weights))), s)
        return s * dot(speeds, weights), speeds

    grid = jnp.linspace(0, 1, _POINTS, dtype=weights.dtype)
    transition = _without_closure(partial(_transition, model, weights), grid[0])
    return _peak(_without_closure(curve, grid), transition, grid)[:2]


def _without_closure(function: Callable, example: Array) -> Callable:
    """A pytree of the values that `function` closes over, so that a custom rule sees them move."""
    return as_pytree(eqx.filter_closure_convert(function, example), "curve")


def _transition(model: SpeedModel, weights: Array, near: Array) -> tuple[Array, Array]:
    """The end of free flow, by a Newton step from `near`, and whether it is a corner that close.

    Without braking, the flux falls from there with infinite slope, so no search can land on it.
    """
    if not isinstance(model, Model) or needs_integration(model) or min(model.classes) == 1:
        return near, jnp.array(False)

    def growth(s: Array) -> tuple[Array, Array]:
        """Of a few stopped vehicles, which is 0 where P = 1/2 under one law; and the braking."""
        u = perceived(model, s, 1000 * s / dot(weights, model.lengths))
        laws = [chances(model, p, u) for p in range(len(weights))]
        odds = ((1 - 2 * up) / jnp.where(up > 0, up, round_off(up)) for up, _ in laws)
        return total(weights[p] * x for p, x in enumerate(odds)), total(q for _, q in laws)

    value, slope, braking = jax.jvp(growth, (near,), (jnp.ones_like(near),), has_aux=True)
    close = (jnp.abs(value) < round_off(near) ** 0.4 * jnp.abs(slope)) & (braking <= 0)
    step = jnp.where(close, value, 0) / jnp.where(close, slope, 1)
    return near - step, close


@jax.custom_jvp
def _peak(curve: Curve, transition: Callable, grid: Array) -> tuple[Array, Array, Array, Array]:
    """The peak's occupancy and speeds, and as 1 or 0 whether it is the transition, and is sure.

    It zooms in on the best point of a grid. The solver is compiled only once, and the derivatives
    are not even traced unless they are asked for.
    """
    steps = jnp.linspace(0, 1, _POINTS - 1, dtype=grid.dtype)

    def zoom(last: tuple, _: None) -> tuple[tuple, tuple]:
        low, high, near = last
        corner, is_corner = transition(near)
        s = jnp.append(low + (high - low) * steps, corner)
        heights, speeds = curve(s)
        best = jnp.nanargmax(heights[:-1])
        around = s[jnp.maximum(best - 1, 0)], s[jnp.minimum(best + 1, len(steps) - 1)], s[best]
        found = s[best], speeds[best], heights[best], jnp.mean(jnp.isfinite(heights))
        return around, (found, (corner, speeds[-1], jnp.where(is_corner, heights[-1], -1)))

    # The last round is there to try the transition from the closest point.
    _, (found, corners) = jax.lax.scan(zoom, (grid[0], grid[-1], grid[0]), length=_ZOOMS + 1)
    places, speeds, heights, solved = found
    best = jnp.nanargmax(heights)
    corner, corner_speeds, corner_height = (x[-1] for x in corners)
    wins = corner_height >= heights[best] * (1 - round_off(grid))
    # The ODE method may fail just at the transition. More gaps than that could hide the peak.
    seen = solved[0] > 0.95
    return (
        nan_unless(seen, jnp.where(wins, corner, places[best])),
        nan_unless(seen, jnp.where(wins, corner_speeds, speeds[best])),
        wins.astype(grid.dtype),
        jnp.all(solved[2:] == 1).astype(grid.dtype),
    )


@_peak.defjvp
def _peak_jvp(primals: tuple, tangents: tuple) -> tuple:
    peak = s, _, wins, sure = _peak(*primals)
    gap = round_off(s) ** 0.4
    sides = jnp.clip(s + gap * (jnp.arange(_POINTS) % 3 - 1).astype(s.dtype), 0, 1)

    def with_slopes(curve: Curve, s: Array) -> tuple:
        return jax.jvp(curve, (s,), (jnp.ones_like(s),))

    # How the curve changes with the parameters, and with the occupancy.
    (_, (slopes, speed_slopes)), change = jax.linearize(with_slopes, primals[0], sides)
    (lifts, speed_changes), (tilts, _) = change(tangents[0], jnp.zeros_like(sides))
    _, (curvatures, _) = change(jax.tree.map(_zero_tangent, primals[0]), jnp.ones_like(sides))

    # A smooth peak moves so as to keep its slope zero. A corner moves with the crossing of the
    # tangents on its two sides. There the slope jumps, far more than its curvature would explain.
    jump = slopes[0] - slopes[2]
    corner = jump > 10 * gap * jnp.minimum(jnp.abs(curvatures[0]), jnp.abs(curvatures[2]))
    push = jnp.where(corner, lifts[2] - lifts[0], tilts[1])
    stiffness = jnp.where(corner, jump, -curvatures[1])
    # A peak that borders on points without an answer moves in a way that can't be known.
    shift = nan_unless(sure > 0, push / jnp.where(stiffness > 0, stiffness, jnp.inf))
    _, carried = jax.jvp(lambda transition: transition(s)[0], primals[1:2], tangents[1:2])
    shift = jnp.where(wins > 0, carried, shift)
    nothing = jnp.zeros_like(s)
    return peak, (shift, speed_changes[1] + speed_slopes[1] * shift, nothing, nothing)


def _zero_tangent(value: Array) -> np.ndarray:
    """A tangent of zero, which for whole numbers has a type of its own."""
    kind = jnp.result_type(value)
    return np.zeros(jnp.shape(value), kind if jnp.issubdtype(kind, jnp.inexact) else jax.float0)
