"""Trajectories of uniform traffic towards equilibrium, with Diffrax.

The densities never change, so neither do P and Q. They are evaluated once, and Tsit5 integrates
the quadratic system that is left.
"""

from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike

from jaxtraffic.errors import InputError, SolveError
from jaxtraffic.kinetic.checks import as_floats, dot, known, nan_unless, require, round_off
from jaxtraffic.kinetic.collision import (
    checked_distribution,
    interactions_in,
    require_probabilities_in,
)
from jaxtraffic.kinetic.interactions import Interactions
from jaxtraffic.kinetic.model import Model
from jaxtraffic.kinetic.parameters import reachable, with_dtype


def relax(
    model: Model,
    f0: ArrayLike,
    ts: ArrayLike,
    *,
    adjoint: diffrax.AbstractAdjoint | None = None,
    max_steps: int = 2**20,
) -> diffrax.Solution:
    """Integrate df/dt = collision(model, f). A failure raises, or gives NaN where it is traced.

    Args:
        model: The kinetic model.
        f0: Each population's density at each speed (..., M, n) at `ts[0]`, in veh/km/lane.
        ts: Increasing times, in the unit of η. One collision time is 1/(ηρ).
        adjoint: Diffrax's way to differentiate. The default serves every mode and order. Its cost
            grows with the size of f, not with the number of the model's parameters.
        max_steps: The most steps. One covers at most one and a half collision times.

    Returns:
        Diffrax's solution, whose `ys` is (..., len(ts), M, n).

    Example:
        >>> model = jt.Model([0, 100], [jt.Vehicle("car", 5.0, 2)])
        >>> jt.relax(model, [[50.0, 0.0]], [0.0, 10.0]).ys[-1].round(3).tolist()
        [[0.0, 50.0]]
    """
    start = checked_distribution(model, f0)
    times = checked_times(ts)
    solution = _relax(model, start, times, adjoint, max_steps)
    if (ys := known(solution.ys)) is not None and not np.isfinite(ys).all():
        require_probabilities_in(model, start)
        raise SolveError(
            "The relaxation failed. Check that the model's rate is positive. If ts spans "
            f"more than {max_steps:,} collision times, raise max_steps or use `equilibrium`."
        )
    return solution


def checked_times(ts: ArrayLike) -> Array:
    """`ts` as an array, after raising for whatever is known to be wrong with it."""
    times = as_floats(ts, "ts")
    if times.ndim != 1 or not times.size:
        raise InputError(f"ts must be a flat list of times, but has shape {times.shape}.")
    require(times, are_ordered, "ts must be finite and in increasing order")
    return times


def are_ordered(times: Any) -> Any:
    """Whether the times are finite and never fall."""
    return (abs(times) < np.inf).all() & (times[1:] >= times[:-1]).all()


class _Problem(NamedTuple):
    """One trajectory's inputs. The last two, in veh/km/lane and collisions a unit of time, only
    set the tolerance and the steps."""

    f0: Array
    ts: Array
    eta: Array
    interactions: Interactions
    density: Array
    pace: Array


def _integrate(
    problem: _Problem, adjoint: diffrax.AbstractAdjoint, max_steps: int
) -> diffrax.Solution:
    tolerance = round_off(problem.f0) ** 0.7
    density, pace = jax.lax.stop_gradient((problem.density, problem.pace))
    return diffrax.diffeqsolve(
        diffrax.ODETerm(_vector_field),
        diffrax.Tsit5(),
        t0=problem.ts[0],
        t1=problem.ts[-1],
        dt0=0.1 / pace,
        y0=problem.f0,
        args=(problem.eta, problem.interactions),
        saveat=diffrax.SaveAt(ts=problem.ts),
        # Longer steps would make a decaying class oscillate about zero.
        stepsize_controller=diffrax.PIDController(
            rtol=tolerance, atol=tolerance * density, dtmax=1.5 / pace
        ),
        adjoint=adjoint,
        max_steps=max_steps,
        throw=False,
    )


def _vector_field(t: Any, f: Array, args: tuple[Array, Interactions]) -> Array:
    eta, interactions = args
    return eta * interactions.change(f, f)


@eqx.filter_custom_jvp
def _integrate_with_sensitivities(
    problem: _Problem, *, max_steps: int
) -> tuple[Array, diffrax.Solution]:
    """The states, and the solution. Each of Diffrax's own adjoints serves only one mode well."""
    solution = _integrate(problem, diffrax.ForwardMode(), max_steps)
    return jnp.asarray(solution.ys), solution


@_integrate_with_sensitivities.def_jvp
def _sensitivities(primals: tuple, tangents: tuple, *, max_steps: int) -> tuple:
    """The whole Jacobian by forward mode. A product with it can be transposed, and so reversed."""
    moves = jax.tree.map(lambda x: x is not None, tangents[0], is_leaf=lambda x: x is None)
    moving, still = eqx.partition(primals[0], moves, is_leaf=lambda x: x is None)
    inputs, unflatten = ravel_pytree(moving)

    def states(inputs: Array) -> tuple[Array, diffrax.Solution]:
        problem = eqx.combine(unflatten(inputs), still)
        solution = _integrate(problem, diffrax.ForwardMode(), max_steps)
        return jnp.asarray(solution.ys), solution

    jacobian, solution = jax.jacfwd(states, has_aux=True)(inputs)
    change = dot(jacobian, ravel_pytree(tangents[0])[0])
    return (solution.ys, solution), (change, jax.tree.map(lambda _: None, solution))


@eqx.filter_jit
def _relax(
    model: Model, f0: Array, ts: Array, adjoint: diffrax.AbstractAdjoint | None, max_steps: int
) -> diffrax.Solution:
    model, ts = with_dtype(model, f0.dtype), ts.astype(f0.dtype)

    def one(f0: Array) -> diffrax.Solution:
        interactions, valid = interactions_in(model, f0)
        valid &= are_ordered(ts)
        total = jnp.where(valid & (f0.sum() > 0), f0.sum(), 1)
        pace = jnp.where(valid, model.eta * total * interactions.highest_rate(), 1)
        scales = jax.lax.stop_gradient((total, pace))
        problem = _Problem(f0, jnp.where(valid, ts, 0), model.eta, interactions, *scales)
        if adjoint is None:
            ys, solution = _integrate_with_sensitivities(problem, max_steps=max_steps)
        else:
            solution = _integrate(problem, adjoint, max_steps)
            ys = solution.ys
        good = valid & (solution.result == diffrax.RESULTS.successful)
        ys = nan_unless(good, _without_negatives(model, ys))
        return eqx.tree_at(lambda x: (x.ts, x.ys), solution, (problem.ts, ys))

    batched = one
    for _ in f0.shape[:-2]:
        batched = eqx.filter_vmap(batched)
    return batched(f0)


def _without_negatives(model: Model, f: Array) -> Array:
    """Take negative integration error out of each population's other classes."""
    clipped = jnp.where(reachable(model)[None], jnp.maximum(f, 0), 0)
    mass = clipped.sum(axis=-1, keepdims=True)
    mended = clipped * f.sum(axis=-1, keepdims=True) / jnp.where(mass > 0, mass, 1)
    return jax.lax.stop_gradient(mended) + (f - jax.lax.stop_gradient(f))
