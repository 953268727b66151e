"""Trajectories of uniform traffic towards equilibrium, with Diffrax.

The densities never change, so neither do P and Q. They are evaluated once, and Tsit5 integrates
the quadratic system that is left.
"""

from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxtraffic.errors import InputError, SolveError
from jaxtraffic.kinetic.checks import as_floats, known, nan_unless, require, round_off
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
        adjoint: The default is for reverse mode; pass `diffrax.ForwardMode()` for `jax.jvp`.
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
    solution = _relax(
        model, start, times, adjoint or diffrax.RecursiveCheckpointAdjoint(), max_steps
    )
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


@eqx.filter_jit
def _relax(
    model: Model, f0: Array, ts: Array, adjoint: diffrax.AbstractAdjoint, max_steps: int
) -> diffrax.Solution:
    model, ts = with_dtype(model, f0.dtype), ts.astype(f0.dtype)
    tolerance = round_off(f0) ** 0.7

    def vector_field(t: Any, f: Array, args: tuple[Array, Interactions]) -> Array:
        eta, interactions = args
        return eta * interactions.change(f, f)

    def one(f0: Array) -> diffrax.Solution:
        interactions, valid = interactions_in(model, f0)
        valid &= are_ordered(ts)
        total = jax.lax.stop_gradient(jnp.where(valid & (f0.sum() > 0), f0.sum(), 1))
        pace = jnp.where(valid, model.eta * total * interactions.highest_rate(), 1)
        pace = jax.lax.stop_gradient(pace)
        times = jnp.where(valid, ts, 0)
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(vector_field),
            diffrax.Tsit5(),
            t0=times[0],
            t1=times[-1],
            dt0=0.1 / pace,
            y0=f0,
            args=(model.eta, interactions),
            saveat=diffrax.SaveAt(ts=times),
            # Longer steps would make a decaying class oscillate about zero.
            stepsize_controller=diffrax.PIDController(
                rtol=tolerance, atol=tolerance * total, dtmax=1.5 / pace
            ),
            adjoint=adjoint,
            max_steps=max_steps,
            throw=False,
        )
        good = valid & (solution.result == diffrax.RESULTS.successful)
        ys = nan_unless(good, _without_negatives(model, solution.ys))
        return eqx.tree_at(lambda x: x.ys, solution, ys)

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
