"""The highest flux of a mixture, and where it is reached.

`peak_of` finds the peak of a tabulated diagram, for a fit as for `capacity`, which gives it ever
finer tables. That zoom is never differentiated. The derivatives come from the condition that holds
at the peak: at a smooth one the slope is zero, and at a corner two branches cross. The phase
transition at α = 1 is such a corner.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxtraffic.kinetic.checks import array_library, dot, nan_unless, round_off
from jaxtraffic.kinetic.diagram import Diagram, SpeedModel, diagram_points, vehicle_shares
from jaxtraffic.kinetic.interactions import require_probabilities
from jaxtraffic.kinetic.laws import as_pytree
from jaxtraffic.kinetic.model import Model, check_model
from jaxtraffic.kinetic.parameters import with_dtype

_POINTS = 129
_ZOOM = (_POINTS - 1) / 3  # A corner lies within a step and a half of the parabola's top.

Curve = Callable[[Float[Array, " points"]], tuple[Array, Float[Array, "points M"]]]
"""One mixture's occupancies to numbers in proportion to the flux, and each population's speed."""


def peak_of(x: Any, height: Any) -> tuple[Any, Any]:
    """The greatest height and its x, by a parabola through the top three of (..., points).

    The points' spacing may change smoothly. NumPy's arrays give NumPy's, with nothing to compile.
    """
    xp = array_library(height)
    top = xp.argmax(height, axis=-1, keepdims=True).clip(1, height.shape[-1] - 2)
    three = top + np.array([-1, 0, 1], ndmin=top.ndim)
    x, y = (xp.moveaxis(xp.take_along_axis(z, three, axis=-1), -1, 0) for z in (x, height))
    rise, bend = (y[2] - y[0]) / 2, 2 * y[1] - y[0] - y[2]
    steps = rise / xp.maximum(xp.maximum(bend, abs(rise)), 1e-15)
    return y[1] + rise * steps / 2, x[1] + steps * (x[2] - x[0]) / 2


def capacity(
    model: SpeedModel, shares: ArrayLike | None = None, *, by: str = "vehicles"
) -> Diagram:
    """The peak of the diagram for each mixture.

    Its `flux` is the capacity and its `density` the critical density. The peak is searched for,
    since it need not lie at the phase transition. Derivatives allow for its moving, whether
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

    grid = jnp.linspace(-1, 1, _POINTS, dtype=weights.dtype)
    # As a pytree of the values that it closes over, so that the rule below sees them move.
    return _peak(as_pytree(eqx.filter_closure_convert(curve, grid), "curve"), grid)


def _with_slopes(curve: Curve, s: Array) -> tuple:
    return jax.jvp(curve, (s,), (jnp.ones_like(s),))


@jax.custom_jvp
def _peak(curve: Curve, grid: Array) -> tuple[Float[Array, ""], Float[Array, " M"]]:
    """The peak's occupancy, to round-off, and the speeds there.

    Each round spreads the grid about the last one's peak, so the solver is compiled once.
    """
    noise = round_off(grid)

    def zoom(centre: Array, reach: Array) -> tuple[Array, tuple]:
        s = jnp.clip(centre + reach * grid, 0, 1)
        heights, speeds = curve(s)
        solved = jnp.isfinite(heights)
        # Heights near a smooth peak differ only by round-off, so the centre wins a tie.
        heights = jnp.where(solved, heights, 0) * jnp.where(abs(grid) < noise, 1 + noise, 1)
        best = jnp.argmax(heights)
        return peak_of(s, heights)[1], (s[best], speeds[best], jnp.mean(solved))

    reaches = 0.5 / _ZOOM ** np.arange(math.ceil(-math.log(noise, _ZOOM)))
    _, (places, speeds, solved) = jax.lax.scan(zoom, grid[-1] / 2, jnp.array(reaches, grid.dtype))
    # A solver may fail at a few occupancies. More gaps than that could hide the peak.
    seen = solved[0] > 0.95
    return nan_unless(seen, places[-1]), nan_unless(seen, speeds[-1])


@_peak.defjvp
def _peak_jvp(primals: tuple, tangents: tuple) -> tuple:
    curve, (s, speeds) = primals[0], _peak(*primals)
    # `near` just clears the error in s. `far` balances truncation against the round-off in second
    # derivatives, where a branch leaves the corner with infinite slope.
    near, far = 16 * round_off(s), round_off(s) ** 0.5
    offsets = np.resize([0, -near, near, -far, far, -2 * far, 2 * far], _POINTS).astype(s.dtype)
    points = jnp.clip(s + offsets, 0, 1)

    # How the heights and their slopes change with the parameters, and with the occupancy.
    (_, (slopes, speed_slopes)), change = jax.linearize(_with_slopes, curve, points)
    (height_changes, speed_changes), (slope_changes, _) = change(tangents[0], 0 * offsets)
    _, (curvatures, _) = change(jax.tree.map(_zero_tangent, curve), jnp.ones_like(points))

    def ratio(change: Array, fall: Array) -> Array:
        """0 where the slope does not fall, as on a road where nobody moves."""
        return change / jnp.where(fall > 0, fall, jnp.inf)

    def crossing_shift(left: int, right: int) -> Array:
        return ratio(height_changes[right] - height_changes[left], slopes[left] - slopes[right])

    # At a corner the slope jumps, by far more than its curvature or round-off would explain.
    explained = 10 * near * jnp.min(jnp.abs(curvatures[1:3])) + far * jnp.max(jnp.abs(speeds))
    corner = slopes[1] - slopes[2] > explained
    # A corner moves with the crossing of the tangents on its two sides, extrapolated to no distance
    # (Richardson). A smooth peak moves so as to keep its slope zero.
    shift = jnp.where(
        corner,
        2 * crossing_shift(3, 4) - crossing_shift(5, 6),
        ratio(slope_changes[0], -curvatures[0]),
    )
    # A peak on a full road stays there. Beside points without an answer, its move is unknown.
    shift = nan_unless(jnp.isfinite(slopes).all(), jnp.where(s < 1 - near, shift, 0))
    side = corner.astype(int)  # A corner's speeds follow its free side.
    return (s, speeds), (shift, speed_changes[side] + speed_slopes[side] * shift)


def _zero_tangent(value: Array) -> np.ndarray:
    """A tangent of zero, which for whole numbers has a type of its own."""
    kind = jnp.result_type(value)
    return np.zeros(jnp.shape(value), kind if jnp.issubdtype(kind, jnp.inexact) else jax.float0)
