"""Equilibria and their moments."""

from enum import IntEnum
from functools import partial, reduce
from operator import add, and_
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxtraffic.errors import InputError
from jaxtraffic.kinetic.batching import KEPT, POINTS, map_points
from jaxtraffic.kinetic.checks import (
    as_floats,
    known,
    nan_unless,
    non_negative,
    require,
    unit_interval,
)
from jaxtraffic.kinetic.collision import require_room
from jaxtraffic.kinetic.cuts import Conditions
from jaxtraffic.kinetic.implicit import as_root
from jaxtraffic.kinetic.interactions import (
    are_probabilities,
    chances,
    has_failed,
    interactions_at,
    perceived,
    require_probabilities,
)
from jaxtraffic.kinetic.layouts import layout_for
from jaxtraffic.kinetic.model import (
    Model,
    check_model,
    is_ideal,
    is_standard,
    model_is_valid,
    needs_integration,
    with_dtype,
)
from jaxtraffic.kinetic.newton import newton

METHODS = ("auto", "closed-form", "newton", "ode")


class Status(IntEnum):
    """The values of `Equilibrium.status`."""

    CONVERGED = 0
    INVALID_INPUT = 1
    NOT_CONVERGED = 2


class Equilibrium(eqx.Module):
    """Equilibria for a batch of mixtures. Distributions, fluxes and speeds are NaN on failure.

    An absent population's speed is that of a lone vehicle of its kind in this traffic. On an
    empty road, the mixture's speed is that of a lone vehicle of the fastest kind.
    """

    f: Float[Array, "*batch M n"]
    density: Float[Array, " *batch"]
    flux: Float[Array, " *batch"]
    speed: Float[Array, " *batch"]
    occupancy: Float[Array, " *batch"]
    population_flux: Float[Array, "*batch M"]
    population_speed: Float[Array, "*batch M"]
    status: Int[Array, " *batch"]

    @property
    def converged(self) -> Bool[Array, " *batch"]:
        return self.status == int(Status.CONVERGED)


class _Solved(NamedTuple):
    """Lists with an entry for each population: scalars batch better than short arrays do."""

    fractions: list[Array]
    speeds: list[Array]
    converged: Array


def equilibrium(model: Model, density: ArrayLike, *, method: str = "auto") -> Equilibrium:
    """The stable equilibrium for densities (..., M) in veh/km/lane.

    Args:
        method: "closed-form" (only without braking), "newton", "ode" (Diffrax to a steady state;
            the only one for laws by vehicle or a rate), or "auto", the fastest that is right.

    Derivatives of any order are exact, by implicit differentiation. Invalid values raise
    `InputError`; where they are traced, they give NaN and a false `converged` instead.
    """
    method = _choose(model, method)
    densities = as_floats(density, "density")
    count = len(model.vehicles)
    if densities.shape[-1:] != (count,):
        raise InputError(
            f"density must have shape (..., {count}), one value for each of {model.names}, "
            f"but has {densities.shape}."
        )
    if (values := known(densities)) is not None:
        require(values, non_negative, "density must be finite and not negative")
        require_room(model, values)
    result = _equilibria(model, densities, method)
    if has_failed(model, result.flux):
        require_probabilities(model, result.occupancy, result.density)
    return result


def mixture_speeds(model: Model, shares: Array, occupancy: Array, method: str = "auto") -> Array:
    """Each population's speed (..., M). Unlike densities, shares mean something at s = 0."""
    shares, occupancy = as_floats(shares, "shares"), as_floats(occupancy, "occupancy")
    speeds = _mixture_speeds(model, shares, occupancy, _choose(model, method))
    if has_failed(model, speeds):
        density = 1000 * occupancy * shares.sum(axis=-1) / (shares @ model.lengths)
        require_probabilities(model, jnp.broadcast_to(occupancy, density.shape), density)
    return speeds


def _choose(model: Model, method: str) -> str:
    check_model(model)
    if method not in METHODS:
        raise InputError(f"There is no method {method!r}. Choose from {', '.join(METHODS)}.")
    if needs_integration(model):
        if method not in ("auto", "ode"):
            raise InputError(f"{method!r} can't solve laws by vehicle or a rate. Use 'ode'.")
        return "ode"
    if not is_standard(model):
        return method  # Whether a law of one's own brakes shows only in its values.
    ideal = is_ideal(model)
    if ideal is False and method == "closed-form":
        raise InputError("The closed form holds only at alpha = 1. Use method='auto'.")
    if method == "auto" and isinstance(ideal, bool):
        return "closed-form" if ideal else "newton"
    return method


@partial(jax.jit, static_argnames="method")
def _equilibria(model: Model, density: Array, method: str) -> Equilibrium:
    model = with_dtype(model, density.dtype)
    count, fastest = len(model.vehicles), int(np.argmax(model.classes))

    def one(density: Array) -> Equilibrium:
        parts = [density[p] for p in range(count)]
        total = reduce(add, parts)
        s = _dot(parts, [vehicle.length / 1000 for vehicle in model.vehicles])
        empty = total == 0
        scale = 1 / jnp.where(empty, 1, total)
        weights = [jnp.where(empty, p == fastest, x * scale) for p, x in enumerate(parts)]
        # The first vehicle on an empty road meets only its own kind, whatever `weights` says.
        # This makes each partial derivative there the true one-sided one.
        solved, status = _checked_solve(model, weights, s, total, method, parts, apart=empty)
        good = status == int(Status.CONVERGED)
        fractions, speeds = ([nan_unless(good, x) for x in values] for values in solved[:2])
        fluxes = [x * u for x, u in zip(parts, speeds, strict=True)]
        return Equilibrium(
            f=density[:, None] * jnp.stack(fractions),
            density=total,
            flux=reduce(add, fluxes),
            speed=_dot(weights, speeds),
            occupancy=s,
            population_flux=jnp.stack(fluxes),
            population_speed=jnp.stack(speeds),
            status=status,
        )

    return map_points(one, density.shape[:-1], density, uneven=method == "ode")


@partial(jax.jit, static_argnames="method")
def _mixture_speeds(model: Model, shares: Array, occupancy: Array, method: str) -> Array:
    dtype, count = jnp.result_type(shares, occupancy), len(model.vehicles)
    model = with_dtype(model, dtype)
    batch = jnp.broadcast_shapes(shares.shape[:-1], occupancy.shape)

    def one(shares: Array, s: Array) -> Array:
        parts = [shares[p] for p in range(count)]
        weights = [x / reduce(add, parts) for x in parts]
        density = 1000 * s / _dot(weights, [vehicle.length for vehicle in model.vehicles])
        solved, status = _checked_solve(model, weights, s, density, method, parts + weights)
        return nan_unless(status == int(Status.CONVERGED), jnp.stack(solved.speeds))

    shares = jnp.broadcast_to(shares, (*batch, count)).astype(dtype)
    occupancy = jnp.broadcast_to(occupancy, batch).astype(dtype)
    return map_points(one, batch, shares, occupancy, uneven=method == "ode")


def _dot(a: list[Array], b: list[Array]) -> Array:
    return reduce(add, (x * y for x, y in zip(a, b, strict=True)))


def _checked_solve(
    model: Model,
    weights: list[Array],
    s: Array,
    density: Array,
    method: str,
    amounts: list[Array],
    apart: Array | None = None,
) -> tuple[_Solved, Array]:
    """Solve one point. Where `apart`, the road is empty and each population is by itself."""
    valid = reduce(and_, map(non_negative, amounts), unit_interval(s) & model_is_valid(model))
    u = perceived(model, s, density)
    if method == "ode":
        solved, valid = _integrate(model, weights, u, valid, apart)
    else:
        up, down = chances(model, 0, u)
        valid &= are_probabilities(up, down)
        # An invalid point must not hold up the iteration of its batch.
        solved = _solve(model, model.classes, weights, up, jnp.where(valid, down, 0), method)
        if apart is not None:
            solved = _alone_where(apart, model, solved, method)
    status = jnp.where(solved.converged, int(Status.CONVERGED), int(Status.NOT_CONVERGED))
    return solved, jnp.where(valid, status, int(Status.INVALID_INPUT)).astype(jnp.int8)


def _alone_where(apart: Array, model: Model, solved: _Solved, method: str) -> _Solved:
    """`solved` holds for the fastest population alone, and this mends the slower ones."""
    fractions, speeds, converged = list(solved.fractions), list(solved.speeds), solved.converged
    # The paper's law does not brake on an empty road, so the closed form holds for any α.
    method = "closed-form" if is_standard(model) else method
    one = jnp.ones_like(model.alpha)
    for p, top in enumerate(model.classes):
        if top < max(model.classes):
            alone = _solve(model, (top,), [one], *chances(model, p, 0 * one), method)
            fractions[p] = jnp.where(apart, alone.fractions[0], fractions[p])
            speeds[p] = jnp.where(apart, alone.speeds[0], speeds[p])
            converged &= alone.converged | ~apart
    return _Solved(fractions, speeds, converged)


def _integrate(
    model: Model, weights: list[Array], s: Array, valid: Array, apart: Array | None
) -> tuple[_Solved, Array]:
    from jaxtraffic.kinetic.steady_state import steady_state  # Diffrax is slow to import.

    interactions = interactions_at(model, s)
    valid &= interactions.are_valid()
    meets = jnp.stack(weights)[None]
    if apart is not None:
        meets = jnp.where(apart, jnp.eye(len(weights), dtype=s.dtype), meets)
    # Meeting nobody, an invalid point is at rest at once and does not hold up its batch.
    fractions, converged = steady_state(interactions, jnp.where(valid, meets, 0), len(model.speeds))
    converged = checkpoint_name(converged, KEPT)
    return _Solved(list(fractions), [g @ model.speeds for g in fractions], converged), valid


def _solve(
    model: Model,
    classes: tuple[int, ...],
    weights: list[Array],
    up: Array,
    down: Array,
    method: str,
) -> _Solved:
    # Populations with the same top class have the same fractions, so they are solved as one.
    tops = tuple(sorted(set(classes)))
    group = [tops.index(top) for top in classes]
    merged = [
        sum(w for w, g in zip(weights, group, strict=True) if g == k) for k in range(len(tops))
    ]
    layout, conditions = layout_for(tops), Conditions(tuple(merged), up, down)

    def closed_form(conditions: Conditions) -> tuple:
        return layout.sweep(conditions._replace(down=0)), conditions.down <= 0

    frozen = jax.lax.stop_gradient(conditions)
    if method == "newton":
        c, converged = newton(layout, frozen)
    else:
        # Inside a branch, XLA can't fuse the reading of densities into every step. That trebles
        # the closed form's speed, so it branches even where α is known.
        otherwise = closed_form if method == "closed-form" else partial(newton, layout)
        brakes = jax.lax.pmax(jnp.where(frozen.down > 0, frozen.down, 0), POINTS) > 0
        c, converged = jax.lax.cond(brakes, otherwise, closed_form, frozen)
    c, converged = as_root(layout, c, conditions), checkpoint_name(converged, KEPT)
    fractions = [_fractions(x, len(model.speeds)) for x in layout.cumulative(c, up)]
    speeds = layout.mean_speeds(c, model.speeds)
    return _Solved([fractions[g] for g in group], [speeds[g] for g in group], converged)


def _fractions(cumulative: Array, n: int) -> Array:
    edges = jnp.pad(cumulative, (1, n - len(cumulative)), constant_values=(0, 1))
    fractions = jnp.diff(edges)
    # Newton's iterates are ordered only to round-off.
    return fractions - jax.lax.stop_gradient(jnp.minimum(fractions, 0))
