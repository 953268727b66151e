"""The kinetic equation in space, on a ring or an open road.

    ∂t f + ∂x (θ v f) = collision(f, f̂),    f̂(x) = ∫₀^∞ f(x + y) exp(−y/d) dy/d

Candidates meet the traffic ahead, f̂. The factor θ is 1 except close to a full road, where it holds
back vehicles that would not fit. The formulation is this package's own: see docs/waves.md.

The method is finite volumes, with MUSCL reconstruction in space and Heun's method in time. An Euler
step that is short enough keeps f ≥ 0 and s ≤ 1. Heun's step is a mean of Euler steps, so it does
too. Inside this module the cells are the last axis, along which the arithmetic vectorises.
"""

from functools import partial
from numbers import Integral
from typing import Any, ClassVar, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxtraffic.errors import InputError, SolveError
from jaxtraffic.kinetic.checks import as_floats, known, nan_unless, positive, require
from jaxtraffic.kinetic.collision import checked_distribution, interactions_in, is_possible
from jaxtraffic.kinetic.interactions import interactions_at, require_probabilities
from jaxtraffic.kinetic.model import Model, with_hourly_eta
from jaxtraffic.kinetic.parameters import is_standard, lattice, model_is_valid, with_dtype
from jaxtraffic.kinetic.relaxation import are_ordered, checked_times

# The states that a gradient keeps, however long the run. With this many, 30,000 steps are
# recomputed twice at most, and a million three times.
_CHECKPOINTS = 256
# Of the longest safe step. The rest is a margin for the rounding of times in float32.
_STEP_FRACTION = 0.9


class _Road(NamedTuple):
    """What the right-hand side needs besides f."""

    model: Model
    cell_km: Float[Array, ""]
    look_ahead_km: Float[Array, ""]
    ends: Float[Array, "2 M n"] | None
    """The states before the entrance and after the exit, or None on a ring."""


def evolve(
    model: Model,
    f0: ArrayLike,
    ts: ArrayLike,
    *,
    length_km: ArrayLike,
    look_ahead_m: ArrayLike,
    eta: ArrayLike | None = None,
    ends: ArrayLike | None = None,
    adjoint: diffrax.AbstractAdjoint | None = None,
    max_steps: int = 2**20,
) -> diffrax.Solution:
    """Integrate the kinetic equation along a road, on which drivers react to the traffic ahead.

    Each population keeps its mass, no class goes negative, and the occupancy stays at or under 1.
    A failure raises, or gives NaN where it is traced.

    Args:
        model: The kinetic model. Give it α < 1: where nobody brakes, traffic can stay at top speed
            above the critical density.
        f0: Each population's density at each speed (cells, M, n) at `ts[0]`, in veh/km/lane. The
            cells are of equal length, in the direction of travel.
        ts: Increasing times, in hours.
        length_km: Of the whole road.
        look_ahead_m: The mean distance d to the vehicles that a driver reacts to, in metres. A
            cell may not be longer.
        eta: The interaction rate, in km per vehicle per hour. By default it is the one given to
            `Model`. A fitted model has none.
        ends: For an open road, the constant states (2, M, n) before its entrance and after its
            exit, in veh/km/lane. By default the road is a ring.
        adjoint: The default is for reverse mode; pass `diffrax.ForwardMode()` for `jax.jvp`.
        max_steps: The most steps. Their number grows with η, and as the cells get shorter.

    Returns:
        Diffrax's solution, whose `ys` is (len(ts), cells, M, n).

    Example:
        >>> model = jt.Model([0, 50, 100], [jt.Vehicle("car", 5.0, 3)], alpha=0.9, eta=30)
        >>> f0 = jt.equilibrium(model, [[40.0]] * 25 + [[160.0]] * 25).f
        >>> ys = jt.evolve(model, f0, [0, 0.01], length_km=1, look_ahead_m=50).ys
        >>> ys.shape, round(float(ys[-1].sum()) / 50)
        ((2, 50, 1, 3), 100)
    """
    model = with_hourly_eta(model, eta)
    start, times = checked_distribution(model, f0, "f0"), checked_times(ts)
    road = _checked_road(model, start, length_km, look_ahead_m, ends)
    if not isinstance(max_steps, Integral) or max_steps < 1:
        raise InputError(f"max_steps must be a whole number from 1, not {max_steps!r}.")
    require_probabilities(model)
    steps = known(_steps_needed(road, times))
    if steps is not None and steps > max_steps:
        raise InputError(
            f"This run needs {steps:,.0f} steps, and max_steps is {max_steps:,}. Check that ts is "
            "in hours. Then shorten it, use fewer cells or a lower eta, or raise max_steps."
        )
    adjoint = adjoint or diffrax.RecursiveCheckpointAdjoint(_CHECKPOINTS)
    solution = _evolve(road, start, times, adjoint, int(max_steps))
    if (ys := known(solution.ys)) is not None and not np.isfinite(ys).all():
        raise SolveError(
            "The evolution failed. Check that the model's rate is positive, and that its laws and "
            "games give probabilities at every occupancy."
        )
    return solution


def _checked_road(
    model: Model, f0: Array, length_km: ArrayLike, look_ahead_m: ArrayLike, ends: ArrayLike | None
) -> _Road:
    """The road in the precision of `f0`, after raising for whatever is known to be wrong."""
    if f0.ndim != 3 or not len(f0):
        raise InputError(
            f"f0 must have shape (cells, M, n), but has {f0.shape}. Use jax.vmap for many roads."
        )
    length, look_ahead = _distance(length_km, "length_km"), _distance(look_ahead_m, "look_ahead_m")
    if (values := known((length, look_ahead))) is not None:
        cell_m = 1000 * values[0] / len(f0)
        if not _resolves(cell_m, values[1]):
            raise InputError(
                f"Cells of {cell_m:.4g} m are too coarse for look_ahead_m = {values[1]:.4g}. Give "
                f"f0 at least {np.ceil(1000 * values[0] / values[1]):.0f} cells, and five times as "
                "many for accurate waves."
            )
    states = None if ends is None else checked_distribution(model, ends, "ends")
    if states is not None and states.shape[:-2] != (2,):
        raise InputError(
            f"ends must be two states, the upstream and the downstream one, but has shape "
            f"{states.shape}."
        )
    return with_dtype(_Road(model, length / len(f0), look_ahead / 1000, states), f0.dtype)


def _distance(value: ArrayLike, name: str) -> Array:
    distance = as_floats(value, name)
    if distance.ndim:
        raise InputError(f"{name} must be one number. Use jax.vmap to sweep over several.")
    require(distance, positive, f"{name} must be positive and finite")
    return distance


def _resolves(cell: Any, look_ahead: Any) -> Any:
    """In cells longer than d, the scheme's own smoothing would stand in for the look-ahead."""
    return (cell > 0) & (cell <= look_ahead * (1 + 1e-6)) & positive(look_ahead)


@jax.jit
def _steps_needed(road: _Road, ts: Array) -> Float[Array, ""]:
    """Enough that no Euler step takes more out of a class than it holds.

    Transport takes at most 2v/Δx of it an hour, since a reconstructed value is at most twice the
    cell's mean. Collisions take at most ηρ, and ρ is at most a jam of the shortest vehicles.
    """
    model = road.model
    rate = interactions_at(model, jnp.ones_like(road.cell_km)).highest_rate()
    per_hour = 2 * model.speeds[-1] / road.cell_km + model.eta * rate * 1000 / model.lengths.min()
    steps = jnp.maximum(jnp.ceil((ts[-1] - ts[0]) * per_hour / _STEP_FRACTION), 1)
    return jax.lax.stop_gradient(steps.astype(road.cell_km.dtype))


@eqx.filter_jit
def _evolve(
    road: _Road, f0: Array, ts: Array, adjoint: diffrax.AbstractAdjoint, max_steps: int
) -> diffrax.Solution:
    steps = _steps_needed(road, ts)
    valid = _is_valid(road, f0) & are_ordered(ts) & (steps <= max_steps)
    # An invalid run takes no step, so that it does not hold up a batch.
    elapsed = jnp.where(valid, ts - ts[0], 0).astype(f0.dtype)
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(_right_hand_side),
        _ConvexHeun(),
        t0=elapsed[0],
        t1=elapsed[-1],
        dt0=jax.lax.stop_gradient(jnp.where(elapsed[-1] > 0, elapsed[-1] / steps, 1)),
        y0=jnp.moveaxis(f0, 0, -1),
        args=road,
        saveat=diffrax.SaveAt(ts=elapsed),
        adjoint=adjoint,
        max_steps=max_steps + 1,  # Rounding may leave a last, tiny step.
        throw=False,
    )
    good = valid & (solution.result == diffrax.RESULTS.successful)
    ys = nan_unless(good, _without_round_off(road.model, jnp.moveaxis(solution.ys, -1, 1)))
    return eqx.tree_at(
        lambda x: (x.t0, x.t1, x.ts, x.ys), solution, (ts[0], ts[-1], ts.astype(ys.dtype), ys)
    )


def _is_valid(road: _Road, f0: Float[Array, "cells M n"]) -> Bool[Array, ""]:
    """The tests of `evolve`, for traced values."""
    states = f0 if road.ends is None else jnp.concatenate([f0, road.ends])
    possible = jax.vmap(partial(is_possible, road.model))(states).all()
    return possible & model_is_valid(road.model) & _resolves(road.cell_km, road.look_ahead_km)


def _without_round_off(model: Model, f: Float[Array, "times cells M n"]) -> Array:
    """Mend f just under 0 or s just over 1, and keep the derivatives. A run can go on from this."""
    mended = jnp.maximum(f, 0)
    s = jnp.sum(mended * model.lengths[None, None, :, None], axis=(2, 3), keepdims=True) / 1000
    mended /= jnp.maximum(s, 1)
    return jax.lax.stop_gradient(mended) + (f - jax.lax.stop_gradient(f))


class _ConvexHeun(diffrax.AbstractSolver):
    """Heun's method as a mean of Euler steps (SSP-RK2), with straight lines between its steps.

    `diffrax.Heun` saves its results from cubics, which can pass below 0 and above a full road.
    """

    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> None:
        return None

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any
    ) -> tuple:
        def euler(y: Array, t: Array) -> tuple[Array, None]:
            return y + terms.vf_prod(t, y, args, terms.contr(t0, t1)), None

        y1 = (y0 + jax.lax.scan(euler, y0, jnp.stack([t0, t1]))[0]) / 2
        return y1, None, {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful


def _right_hand_side(t: Any, f: Float[Array, "M n cells"], road: _Road) -> Array:
    """∂t f, in veh/km/lane an hour."""
    model = road.model

    def collide(candidates: Array, field: Array) -> Array:
        interactions, _ = interactions_in(model, field)
        change = model.eta * interactions.change(candidates, field)
        return change if is_standard(model) else nan_unless(interactions.are_valid(), change)

    collisions = jax.vmap(collide, in_axes=-1, out_axes=-1)(f, _mean_ahead(f, road))
    return collisions - jnp.diff(_face_fluxes(f, road)) / road.cell_km


def _with_ghost_cells(f: Array, road: _Road, before: int, after: int) -> Array:
    """`f` with cells added at each end: the ring's own, or the open road's end states."""
    if road.ends is None:
        return jnp.pad(f, ((0, 0), (0, 0), (before, after)), mode="wrap")
    upstream, downstream = road.ends[..., None]
    return jnp.concatenate([upstream] * before + [f] + [downstream] * after, axis=-1)


def _face_fluxes(f: Float[Array, "M n cells"], road: _Road) -> Float[Array, "M n cells+1"]:
    """The veh/h/lane through each face between cells, the two ends included.

    No speed is negative, so a face takes its value from the cell behind it, along a slope from the
    monotonised central (MC) limiter.
    """
    model, padded = road.model, _with_ghost_cells(f, road, 2, 1)
    differences = jnp.diff(padded)
    behind, ahead = differences[..., :-1], differences[..., 1:]
    bound = 2 * jnp.where(abs(behind) < abs(ahead), behind, ahead)
    central = (behind + ahead) / 2
    slope = jnp.where(behind * ahead > 0, jnp.where(abs(central) < abs(bound), central, bound), 0)
    fluxes = lattice(model)[None, :, None] * (padded[..., 1:-1] + slope / 2)

    def space_taken(x: Array) -> Array:
        return jnp.sum(x * model.lengths[:, None, None], axis=(0, 1)) / 1000

    # The factor θ. A cell's free space fills at 2v/Δx at most, for which the step already allows.
    demand = space_taken(fluxes)
    supply = 2 * model.speeds[-1] * jnp.maximum(1 - space_taken(padded[..., 2:]), 0)
    limited = demand > supply
    return fluxes * jnp.where(limited, supply / jnp.where(limited, demand, 1), 1)[None, None]


def _mean_ahead(f: Float[Array, "M n cells"], road: _Road) -> Float[Array, "M n cells"]:
    """f̂ at each cell's centre, exact for an f that is linear between the centres.

    With h = Δx/d and a = exp(−h), it is f + (g − f)(1 − a)/h, where gᵢ = (1 − a) Σⱼ aʲ fᵢ₊₁₊ⱼ is
    the geometric mean of the cells ahead. Every weight is positive, and they sum to 1.
    """
    cells, h = f.shape[-1], road.cell_km / road.look_ahead_km
    weight = -jnp.expm1(-h)

    def add_cell(mean: Array, cell: Array) -> tuple[Array, Array]:
        return mean + weight * (cell - mean), mean

    within, means = jax.lax.scan(
        add_cell, jnp.zeros_like(f[..., 0]), jnp.moveaxis(f, -1, 0), reverse=True
    )
    beyond = within / -jnp.expm1(-h * cells) if road.ends is None else road.ends[1]
    decay = jnp.exp(-h * jnp.arange(cells - 1, -1, -1, dtype=f.dtype))
    g = jnp.moveaxis(means, 0, -1) + beyond[..., None] * decay[None, None]
    return f + (g - f) * (weight / h)
