"""The well-balanced collision operator, and the checks on a distribution f.

This is the public face of `interactions`, which does the arithmetic. "Well balanced" is the paper's
term for a loss term that sums f itself, so that an error in the mass does not grow.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxtraffic.errors import InputError
from jaxtraffic.kinetic.checks import as_floats, dot, known, nan_unless, require, unit_interval
from jaxtraffic.kinetic.interactions import (
    Interactions,
    has_failed,
    interactions_at,
    require_probabilities,
)
from jaxtraffic.kinetic.laws import perceived
from jaxtraffic.kinetic.model import Model, check_model
from jaxtraffic.kinetic.parameters import model_is_valid, reachable, with_dtype

# A user's own integrator leaves small negative values, which are its error and not the user's.
_NEGATIVE_SHARE_ALLOWED = 2e-4


def collision(model: Model, f: ArrayLike) -> Float[Array, "*batch M n"]:
    """df/dt, in veh/km/lane per unit of time.

    It costs O(Mn), or O(Mn²) with a `rate` and O(M²n³) with `games`. Loss terms use the sum of `f`
    itself, never a stored density, so round-off in the mass does not grow.

    Args:
        model: The kinetic model.
        f: Each population's density at each speed (..., M, n), in veh/km/lane.

    Example:
        >>> model = jt.Model([0, 100], [jt.Vehicle("car", 5.0, 2)])
        >>> jt.collision(model, [[50.0, 0.0]]).tolist()
        [[-1875.0, 1875.0]]
    """
    state = checked_distribution(model, f)
    change = _collision(model, state)
    if has_failed(model, change):
        require_probabilities_in(model, state)
    return change


def require_probabilities_in(model: Model, f: Array) -> None:
    """Raise if the model's own laws give no probabilities on a road that holds `f`."""
    require_probabilities(model, dot(f.sum(axis=-1), model.lengths) / 1000, f.sum(axis=(-2, -1)))


@jax.jit
def _collision(model: Model, f: Array) -> Array:
    model = with_dtype(model, f.dtype)

    @partial(jnp.vectorize, signature="(m,n)->(m,n)")
    def one(f: Array) -> Array:
        interactions, valid = interactions_in(model, f)
        return nan_unless(valid, model.eta * interactions.change(f))

    return one(f)


def interactions_in(model: Model, f: Float[Array, "M n"]) -> tuple[Interactions, Bool[Array, ""]]:
    """The interactions on a road that holds `f`, and whether they, it and the model are valid."""
    s = jnp.sum(f.sum(axis=-1) * model.lengths) / 1000
    interactions = interactions_at(model, perceived(model, s, f.sum()))
    possible = jnp.all(_not_negative(f) & ((f == 0) | reachable(model))) & unit_interval(s)
    return interactions, possible & model_is_valid(model) & interactions.are_valid()


def checked_distribution(model: Model, f: ArrayLike) -> Array:
    """`f` as an array, after raising for whatever is known to be wrong with it or the model."""
    check_model(model)
    state = as_floats(f, "f")
    shape = reachable(model).shape
    if state.shape[-2:] != shape:
        raise InputError(
            f"f must have shape (..., {shape[0]}, {shape[1]}), populations by speeds, "
            f"but has {state.shape}."
        )
    require(state, _not_negative, "f must be finite and not negative")
    require(state, lambda x: (x == 0) | reachable(model), "f must be 0 above a vehicle's top class")
    if (values := known(state)) is not None:
        require_occupancy_at_most_one(model, values.sum(axis=-1))
    return state


def require_occupancy_at_most_one(model: Model, density: np.ndarray) -> None:
    if (lengths := known(model.lengths)) is not None:
        require(
            density @ lengths.astype(density.dtype) / 1000,
            unit_interval,
            "The vehicles don't fit on the road. The occupancy, Σ density (veh/km/lane) × "
            "length (m) / 1000, must be at most 1",
        )


def _not_negative(f: Array) -> Array:
    slack = _NEGATIVE_SHARE_ALLOWED * abs(f).sum(axis=(-2, -1), keepdims=True)
    return (f >= -slack) & (f < np.inf)
