"""The laws for P and Q: the paper's, what they receive, and how a user's is held and called.

P is the chance that a meeting lets a vehicle speed up or pass, and Q the chance that it brakes
behind one of its own speed. Every solver gets them from `chances`.
"""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxtraffic.errors import InputError
from jaxtraffic.kinetic.checks import round_off
from jaxtraffic.kinetic.parameters import ModelLike

Law = Callable[[Array, Array, Array], tuple[ArrayLike, ArrayLike]]
"""(s, alpha, gamma) -> (P, Q), the probabilities of speeding up and of braking."""


def gamma_law(s: Array, alpha: Array, gamma: Array) -> tuple[Array, Array]:
    """The paper's law: P = α(1 − s^γ) and Q = (1 − α)s."""
    smallest = float(jnp.finfo(jnp.result_type(s, float)).tiny)
    log = jnp.log(jnp.where(s > smallest, s, smallest))
    # On an empty road s^γ has slope 1 for γ = 1 and 0 above. Below, it is infinite; 0 is used.
    # Testing `log`, not s, keeps XLA from fusing the two functions into a loop it can't vectorise.
    power = jnp.where(log > math.log(2 * smallest), jnp.exp(gamma * log), s * (gamma == 1))
    return alpha * (1 - power), (1 - alpha) * s


def are_probabilities(up: Any, down: Any) -> Any:
    """Whether P, Q and 1 − P − Q are all at least 0, to round-off."""
    slack = round_off(up)
    return (up >= -slack) & (down >= -slack) & (up + down <= 1 + slack)


def perceived(model: ModelLike, s: Array, density: Array) -> Array:
    """What laws receive at occupancy `s` and total `density`: s, or with the gap term, u."""
    s = clip_occupancy(s)
    if model.kappa is None and model.headway is None:
        return s
    # L and the gap, each times the density, so that an empty road needs no special case.
    taken = s
    if model.kappa is not None:
        taken = model.kappa * s + (1 - model.kappa) * density * model.vehicles[0].length / 1000
    if model.headway is not None:
        taken = model.headway * taken
    return taken / (taken + (1 - s))


def chances(model: ModelLike, population: int, s: Array) -> tuple[Array, Array]:
    """P and Q for one population, from its own law, the model's, or the paper's."""
    law = model.vehicles[population].law or model.law
    if law is None:
        return gamma_law(s, model.alpha, model.gamma)
    # Powers of s have infinite slope at 0, which would turn every derivative into NaN.
    almost_empty = max(float(jnp.finfo(s.dtype).tiny), 1e-150)
    result = law(s + (s == 0).astype(s.dtype) * almost_empty, model.alpha, model.gamma)
    complaint = "A law must return two numbers, P and Q, for one occupancy."
    if not isinstance(result, tuple | list):
        result = list(as_shaped_array(result, (2,), s.dtype, complaint))
    if len(result) != 2:
        raise InputError(complaint)
    return as_shaped_array(result[0], (), s.dtype, complaint), as_shaped_array(
        result[1], (), s.dtype, complaint
    )


def law_key(model: ModelLike, population: int) -> Any:
    """A key that is equal for populations whose laws are sure to be the same."""
    law = model.vehicles[population].law
    if law is not None and jax.tree.leaves(law):
        return population
    return jax.tree.structure(model.law if law is None else law)


def clip_occupancy(s: Array) -> Array:
    """Round-off may put a full road just over 1. This mends the value and keeps the slope."""
    return s - jax.lax.stop_gradient(jnp.maximum(s - 1, 0))


def as_shaped_array(values: Any, shape: tuple[int, ...], dtype: Any, complaint: str) -> Array:
    """What a user's function returned, as an array, or else an error with the `complaint`."""
    try:
        array = jnp.array(values, dtype)
    except (TypeError, ValueError):
        raise InputError(complaint) from None
    if array.shape != shape:
        raise InputError(complaint)
    return array


class _PartitionedCallable(eqx.Module):
    """A callable pytree whose other leaves, such as a network's activation, are kept static."""

    parameters: Any
    rest: Any = eqx.field(static=True)

    def __call__(self, *arguments: Any) -> Any:
        return eqx.combine(self.parameters, jax.tree.unflatten(*self.rest))(*arguments)


def as_pytree(function: Any, name: str) -> Any:
    """A form of `function` that `jax.jit` and `jax.grad` accept as part of an argument."""
    if function is None:
        return None
    if not callable(function):
        raise InputError(f"{name} must be a function, but got {function!r}.")
    if jax.tree_util.all_leaves([function]):
        return jax.tree_util.Partial(function)
    parameters, rest = eqx.partition(function, lambda x: eqx.is_array(x) or isinstance(x, float))
    leaves, structure = jax.tree.flatten(rest)
    return _PartitionedCallable(parameters, (structure, tuple(leaves))) if leaves else function
