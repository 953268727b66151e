"""From a model and a batch of mixtures to their equilibria, by the solver that suits them.

This stands between the public functions and `solvers`. It evaluates the laws, merges populations
that behave alike, finds the root of the cut equations without derivatives, and then attaches the
derivatives by the implicit function theorem.
"""

from functools import partial, reduce
from operator import and_
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxtraffic.errors import InputError
from jaxtraffic.kinetic.checks import as_floats, dot, known, nan_unless, round_off, unit_interval
from jaxtraffic.kinetic.interactions import has_failed, interactions_at, require_probabilities
from jaxtraffic.kinetic.laws import are_probabilities, chances, law_key, perceived
from jaxtraffic.kinetic.parameters import (
    ModelLike,
    check_parameters,
    is_standard,
    lattice,
    model_is_valid,
    needs_integration,
    with_dtype,
)
from jaxtraffic.kinetic.solvers.batching import is_large, map_points, save_for_backward
from jaxtraffic.kinetic.solvers.cuts import CutCoefficients, total
from jaxtraffic.kinetic.solvers.implicit import equations_of, with_implicit_derivatives
from jaxtraffic.kinetic.solvers.layouts import Layout, Unrolled, layout_for
from jaxtraffic.kinetic.solvers.newton import safeguarded_newton, two_stage_newton
from jaxtraffic.kinetic.solvers.steady_state import steady_state

METHODS = ("auto", "closed-form", "newton", "ode")


class MixtureEquilibria(NamedTuple):
    """The lists have an entry for each population, which is faster than an axis for them."""

    fractions: list[Float[Array, "points n"]]
    speeds: list[Float[Array, " points"]]
    valid: Bool[Array, " points"]
    converged: Bool[Array, " points"]


def choose_method(model: ModelLike, method: str) -> str:
    """The method to run. Newton's takes no step where nobody brakes, so it is always right."""
    if method not in METHODS:
        raise InputError(f"There is no method {method!r}. Choose from {', '.join(METHODS)}.")
    if needs_integration(model):
        if method not in ("auto", "ode"):
            raise InputError(
                f"{method!r} can't solve a model with its own rate or games. Use 'ode'."
            )
        return "ode"
    # Whether a law of one's own brakes shows only in its values.
    alpha = known(model.alpha) if is_standard(model) else None
    if method == "closed-form" and alpha is not None and alpha != 1:
        raise InputError("The closed form holds only at alpha = 1. Use method='auto'.")
    if method == "auto":
        return "closed-form" if alpha == 1 else "newton"
    return method


def mixture_speeds(
    model: ModelLike, shares: Array, occupancy: Array, method: str = "auto"
) -> Float[Array, "*batch M"]:
    """Each population's speed. Unlike densities, shares mean something at s = 0."""
    check_parameters(model)
    shares, occupancy = as_floats(shares, "shares"), as_floats(occupancy, "occupancy")
    speeds = _mixture_speeds(model, shares, occupancy, choose_method(model, method))
    if has_failed(model, speeds):
        density = 1000 * occupancy * shares.sum(axis=-1) / dot(shares, model.lengths)
        require_probabilities(model, jnp.broadcast_to(occupancy, density.shape), density)
    return speeds


@partial(jax.jit, static_argnames="method")
def _mixture_speeds(model: ModelLike, shares: Array, occupancy: Array, method: str) -> Array:
    dtype, count = jnp.result_type(shares, occupancy), len(model.vehicles)
    model = with_dtype(model, dtype)
    batch = jnp.broadcast_shapes(shares.shape[:-1], occupancy.shape)

    def speeds(shares: Float[Array, "points M"], s: Array) -> Array:
        parts = [shares[:, p] for p in range(count)]
        weights = [x / jnp.abs(total(parts)) for x in parts]
        length = total(w * v.length for w, v in zip(weights, model.vehicles, strict=True))
        solved = solve_mixtures(model, weights, s, 1000 * s / length, method, is_large(batch))
        return nan_unless(solved.converged, jnp.stack(solved.speeds, axis=-1))

    shares = jnp.broadcast_to(shares, (*batch, count)).astype(dtype)
    occupancy = jnp.broadcast_to(occupancy, batch).astype(dtype)
    return map_points(speeds, batch, shares, occupancy, uneven=method == "ode")


def solve_mixtures(
    model: ModelLike,
    weights: list[Array],
    s: Array,
    density: Array,
    method: str,
    large: bool,
    empty: Array | None = None,
) -> MixtureEquilibria:
    """Solve a flat batch, in which `weights` are the populations' shares of the vehicles.

    Args:
        weights: An array (points,) for each population. They sum to 1.
        s: The occupancy (points,).
        density: Of all vehicles (points,), in veh/km/lane. Only the gap term needs it.
        method: One of `METHODS`, but not "auto".
        large: Whether to trade compile time for speed.
        empty: The points at which each population meets only its own kind.
    """
    # XLA keeps this quotient. It would work s out again from the densities for each of its uses.
    kept = nan_unless(reduce(and_, (w >= 0 for w in weights), model_is_valid(model)), s)
    valid = unit_interval(kept)
    if method == "ode":
        meets = jnp.stack(weights, axis=-1)[:, None]
        if empty is not None:
            meets = jnp.where(
                empty[:, None, None], jnp.eye(len(weights), dtype=s.dtype)[None], meets
            )
        return jax.vmap(partial(_integrate, model))(meets, perceived(model, s, density), valid)
    received = perceived(model, kept, density)
    return _solve(model, dict(enumerate(weights)), received, valid, method, large)


def speed_spreads(
    model: ModelLike, weights: list[Array], fractions: list[Array], speeds: list[Array]
) -> tuple[Float[Array, " points"], Float[Array, "points M"]]:
    """The standard deviation of speed in km/h, of the mixture and of each population."""
    v, mean = lattice(model), total(w * u for w, u in zip(weights, speeds, strict=True))
    within = [
        jnp.sum(g * (v[None] - u[:, None]) ** 2, axis=1)
        for g, u in zip(fractions, speeds, strict=True)
    ]
    whole = total(
        w * (own + (u - mean) ** 2) for w, own, u in zip(weights, within, speeds, strict=True)
    )

    def root(variance: Array) -> Array:
        # A variance of round-off counts as 0, since the root's slope has no bound there.
        nothing = variance <= round_off(variance) * v[-1] ** 2
        return jnp.where(nothing, 0, jnp.sqrt(jnp.where(nothing, 1, variance)))

    return root(whole), root(jnp.stack(within, axis=-1))


def solve_empty_road(model: ModelLike, method: str) -> dict[int, MixtureEquilibria]:
    """Each population by itself at s = 0, unless it moves as the fastest one does."""
    if method == "ode":
        return {}  # It keeps the populations apart by itself.
    # The paper's law does not brake on an empty road, so the closed form holds for any α.
    method = "closed-form" if is_standard(model) else method
    one, fastest = jnp.ones(1, model.alpha.dtype), int(np.argmax(model.classes))
    return {
        p: _solve(model, {p: one}, 0 * one, one > 0, method, large=False)
        for p in range(len(model.vehicles))
        if _kind(model, p) != _kind(model, fastest)
    }


def _kind(model: ModelLike, population: int) -> tuple[int, Any]:
    """Populations of one kind have the same fractions in each class, so they are solved as one."""
    return model.classes[population], law_key(model, population)


def _solve(
    model: ModelLike, weights: dict[int, Array], s: Array, valid: Array, method: str, large: bool
) -> MixtureEquilibria:
    """By the closed form or Newton's method, for the populations that `weights` names."""
    kinds: dict[tuple, list[int]] = {}
    for p in weights:
        kinds.setdefault(_kind(model, p), []).append(p)
    one_law = len({law for _, law in kinds}) == 1
    leaders = [members[0] for members in kinds.values()]
    laws = [jax.vmap(partial(chances, model, p))(s) for p in leaders[: 1 if one_law else None]]
    valid = reduce(and_, (are_probabilities(*law) for law in laws), valid)
    merged = tuple(total(weights[p] for p in members) for members in kinds.values())
    # At an invalid point nobody brakes, so it can't hold up its batch. Dividing makes XLA keep the
    # results, where it would otherwise work the law out again for every use.
    divisor = jnp.where(valid, 1, jnp.inf).astype(s.dtype)
    up, down = jax.tree.map(lambda x: x / divisor, list(zip(*laws, strict=True)))
    coefficients = CutCoefficients(merged, up, down)
    layout = layout_for(tuple(top for top, _ in kinds))

    frozen = jax.lax.stop_gradient(coefficients)
    frozen = frozen._replace(down=tuple(jnp.where(q > 0, q, 0) for q in frozen.down))
    c, converged = _root(layout, frozen, method, large)
    # Writing a large batch's roots to memory takes longer than the closed form for a few classes.
    if not (large and isinstance(layout, Unrolled)):
        c = save_for_backward(c)
    c = with_implicit_derivatives(equations_of(layout, large), c, coefficients)

    gains, n = jnp.diff(lattice(model)), len(model.speeds)
    order = [list(kinds).index(_kind(model, p)) for p in weights]
    return MixtureEquilibria(
        [_fractions(layout.cumulative(c, k), n, s) for k in order],
        [jnp.broadcast_to(layout.mean_speed(c, k, gains), s.shape).astype(s.dtype) for k in order],
        valid,
        save_for_backward(converged & valid),
    )


def _root(
    layout: Layout, coefficients: CutCoefficients, method: str, large: bool
) -> tuple[Any, Array]:
    """The cumulative fractions, and whether they are the equilibrium."""

    def closed_form(coefficients: CutCoefficients) -> tuple[Any, Array]:
        return layout.sweep(coefficients.without_braking()), ~coefficients.brakes()

    if max(layout.tops) == 1:
        return [], jnp.ones_like(coefficients.brakes())
    if not large:
        return (
            closed_form(coefficients)
            if method == "closed-form"
            else safeguarded_newton(layout, coefficients)
        )

    # Inside a branch, XLA can't fuse the law into every step of the closed form. That doubles its
    # speed, so it branches even where it is the only method.
    def with_braking(coefficients: CutCoefficients) -> tuple[Any, Array]:
        return (
            closed_form(coefficients)
            if method == "closed-form"
            else two_stage_newton(layout, coefficients)
        )

    return jax.lax.cond(jnp.any(coefficients.brakes()), with_braking, closed_form, coefficients)


def _fractions(cumulative: Any, n: int, like: Array) -> Float[Array, "points n"]:
    """The fraction in each of `n` classes, from the cumulative fractions at the cuts."""
    cuts = jnp.asarray(cumulative, like.dtype).reshape(len(cumulative), len(like)).T
    edges = jnp.pad(cuts, ((0, 0), (1, n - len(cumulative))), constant_values=(0, 1))
    fractions = jnp.diff(edges)
    # Newton's iterates are ordered only to round-off.
    return fractions - jax.lax.stop_gradient(jnp.minimum(fractions, 0))


def _integrate(model: ModelLike, meets: Array, s: Array, valid: Array) -> MixtureEquilibria:
    """One point, by the ODE method."""
    interactions = interactions_at(model, s)
    valid &= interactions.are_valid()
    # Meeting nobody, an invalid point is at rest at once and does not hold up its batch.
    fractions, converged = steady_state(interactions, jnp.where(valid, meets, 0), len(model.speeds))
    speeds = list(dot(fractions, lattice(model)))
    return MixtureEquilibria(list(fractions), speeds, valid, save_for_backward(converged & valid))
