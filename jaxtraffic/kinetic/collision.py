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


def collision(
    model: Model, f: ArrayLike, field: ArrayLike | None = None
) -> Float[Array, "*batch M n"]:
    """df/dt, in veh/km/lane per unit of time.

    It costs O(Mn), or O(Mn²) with a `rate` and O(M²n³) with `games`. Loss terms use the sum of the
    field itself, never a stored density, so round-off in the mass does not grow.

    Args:
        model: The kinetic model.
        f: The candidates: each population's density at each speed (..., M, n), in veh/km/lane.
        field: The vehicles that they meet (..., M, n), in veh/km/lane, whose occupancy also sets
            P and Q. By default it is `f`. The two broadcast against each other.

    Example:
        >>> model = jt.Model([0, 100], [jt.Vehicle("car", 5.0, 2)])
        >>> jt.collision(model, [[50.0, 0.0]]).tolist()
        [[-1875.0, 1875.0]]
        >>> jt.collision(model, [[0.0, 10.0]], field=[[100.0, 0.0]]).tolist()
        [[500.0, -500.0]]
    """
    state = checked_distribution(model, f)
    met = state if field is None else checked_distribution(model, field, "field")
    try:
        jnp.broadcast_shapes(state.shape, met.shape)
    except ValueError:
        raise InputError(f"f {state.shape} and field {met.shape} don't broadcast.") from None
    change = _collision(model, state, met)
    if has_failed(model, change):
        require_probabilities_in(model, met)
    return change


def require_probabilities_in(model: Model, f: Array) -> None:
    """Raise if the model's own laws give no probabilities on a road that holds `f`."""
    require_probabilities(model, dot(f.sum(axis=-1), model.lengths) / 1000, f.sum(axis=(-2, -1)))


@jax.jit
def _collision(model: Model, f: Array, field: Array) -> Array:
    dtype = jnp.result_type(f, field)
    model = with_dtype(model, dtype)

    @partial(jnp.vectorize, signature="(m,n),(m,n)->(m,n)")
    def one(f: Array, field: Array) -> Array:
        interactions, valid = interactions_in(model, field)
        return nan_unless(valid & is_possible(model, f), model.eta * interactions.change(f, field))

    return one(*jnp.broadcast_arrays(f.astype(dtype), field.astype(dtype)))


def occupancy_of(model: Model, f: Float[Array, "M n"]) -> Float[Array, ""]:
    """The fraction s of the road that `f` takes."""
    return jnp.sum(f.sum(axis=-1) * model.lengths) / 1000


def is_possible(model: Model, f: Float[Array, "M n"]) -> Bool[Array, ""]:
    """The same test as `checked_distribution`, for traced values."""
    in_range = jnp.all(_not_negative(f) & ((f == 0) | reachable(model)))
    return in_range & unit_interval(occupancy_of(model, f))


def interactions_in(model: Model, f: Float[Array, "M n"]) -> tuple[Interactions, Bool[Array, ""]]:
    """The interactions on a road that holds `f`, and whether they, it and the model are valid."""
    interactions = interactions_at(model, perceived(model, occupancy_of(model, f), f.sum()))
    return interactions, is_possible(model, f) & model_is_valid(model) & interactions.are_valid()


def checked_distribution(model: Model, f: ArrayLike, name: str = "f") -> Array:
    """`f` as an array, after raising for whatever is known to be wrong with it or the model."""
    check_model(model)
    state = as_floats(f, name)
    usable = reachable(model)
    if state.shape[-2:] != usable.shape:
        raise InputError(
            f"{name} must have shape (..., {usable.shape[0]}, {usable.shape[1]}), populations by "
            f"speeds, but has {state.shape}."
        )
    require(state, _not_negative, f"{name} must be finite and not negative")
    require(state, lambda x: (x == 0) | usable, f"{name} must be 0 above a vehicle's top class")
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
