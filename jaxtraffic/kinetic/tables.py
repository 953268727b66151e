"""The tables of games: where a candidate vehicle ends up after meeting a field vehicle.

They are for reading and for tests. The solvers never build the paper's tables, which have n³
entries: they use the flows of `interactions`.
"""

from functools import partial

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxtraffic.errors import InputError
from jaxtraffic.kinetic.checks import as_floats, nan_unless, require, unit_interval
from jaxtraffic.kinetic.interactions import (
    has_failed,
    interactions_at,
    require_probabilities,
)
from jaxtraffic.kinetic.laws import clip_occupancy
from jaxtraffic.kinetic.model import Model, check_model
from jaxtraffic.kinetic.parameters import model_is_valid, with_dtype


def table_of_games(
    model: Model, occupancy: ArrayLike, candidate: int | str = 0, field: int | str | None = None
) -> Float[Array, "test candidate field"]:
    """The paper's A (self) or B (cross) table at one occupancy, or the model's own.

    Entry `[j, h, k]` is the probability that a `candidate` vehicle in class h takes class j after
    meeting a `field` vehicle in class k. Classes count from 0.

    Args:
        model: The kinetic model.
        occupancy: What laws receive, from 0 to 1: s, or u with the gap term.
        candidate: A population, by name or position.
        field: Another, or by default the same.

    Example:
        >>> jt.table_of_games(jt.Model.paper(), 0.25, "car", "truck")[:, 0, 0].tolist()
        [0.25, 0.75, 0.0]
    """
    check_model(model)
    s = as_floats(occupancy, "occupancy")
    if s.ndim:
        raise InputError("occupancy must be one number. Use jax.vmap for several.")
    require(s, unit_interval, "occupancy must lie between 0 and 1")
    p = _position(model, candidate)
    q = p if field is None else _position(model, field)
    table = _table(model, s, p, q)
    if has_failed(model, table):
        require_probabilities(model, s)
    return table


@partial(jax.jit, static_argnums=(2, 3))
def _table(model: Model, s: Array, p: int, q: int) -> Array:
    interactions = interactions_at(with_dtype(model, s.dtype), clip_occupancy(s))
    up, down, own = interactions.up[p], interactions.down[p], model.classes[p]
    if interactions.games is None:
        outcomes = _outcomes(own, model.classes[q]).astype(s.dtype)
        table = up * outcomes[0] + down * outcomes[1] + (1 - up - down) * outcomes[2]
    else:
        table = interactions.games[p, q, :own, :own, : model.classes[q]]
    return nan_unless(unit_interval(s) & model_is_valid(model) & interactions.are_valid(), table)


def _outcomes(classes: int, field_classes: int) -> np.ndarray:
    """One-hot results of each meeting under the chances P, Q and 1 − P − Q."""
    h, k = np.indices((classes, field_classes))
    lucky = np.where(h > k, h, np.minimum(h + 1, classes - 1))
    ordinary = np.minimum(h, k)
    braking = np.where(h == k, np.maximum(h - 1, 0), ordinary)
    test = np.arange(classes)[:, None, None]
    return np.array([test == outcome for outcome in (lucky, braking, ordinary)])


def _position(model: Model, population: int | str) -> int:
    if isinstance(population, str) and population in model.names:
        return model.names.index(population)
    if population in range(len(model.names)):
        return int(population)
    raise InputError(f"There is no population {population!r}. Choose from {model.names}.")
