"""What the solvers read from a model, and the values that it may hold.

`Model` calls the solvers, so they know it only by these protocols.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, Protocol, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxtraffic.errors import InputError
from jaxtraffic.kinetic.checks import non_negative, positive, require

Tree = TypeVar("Tree")
_Rule = tuple[Array, Callable[[Any], Any], str]


class VehicleLike(Protocol):
    """See `Vehicle`."""

    name: str
    length: Array
    classes: int
    law: Any


class ModelLike(Protocol):
    """See `Model`."""

    speeds: Array
    alpha: Array
    gamma: Array
    eta: Array
    kappa: Array | None
    headway: Array | None
    law: Any
    rate: Any
    games: Any

    @property
    def vehicles(self) -> Sequence[VehicleLike]: ...

    @property
    def classes(self) -> tuple[int, ...]: ...

    @property
    def lengths(self) -> Array: ...


def needs_integration(model: ModelLike) -> bool:
    """Whether only the ODE method solves this model."""
    return model.rate is not None or model.games is not None


def is_standard(model: ModelLike) -> bool:
    """Whether the model holds no function of the user's."""
    laws = [model.law, *(vehicle.law for vehicle in model.vehicles)]
    return not needs_integration(model) and all(law is None for law in laws)


def lattice(model: ModelLike) -> Float[Array, " n"]:
    """The speeds. The lowest is 0 by definition, so it gets no gradient to move it."""
    return jnp.where(np.arange(len(model.speeds)) == 0, 0, model.speeds)


def reachable(model: ModelLike) -> np.ndarray:
    """Which classes each population can use, (M, n)."""
    return np.arange(len(model.speeds)) < np.array(model.classes)[:, None]


def with_dtype(tree: Tree, dtype: Any) -> Tree:
    """The same in one precision. `equinox.tree_at` may have left plain numbers in a model."""

    def convert(leaf: Any) -> Any:
        plain = type(leaf) in (int, float) or getattr(leaf, "weak_type", False)
        return jnp.asarray(leaf, dtype) if plain or eqx.is_inexact_array(leaf) else leaf

    return jax.tree.map(convert, tree)


def leaf_names(model: ModelLike) -> list[str]:
    """The name of each leaf, such as "alpha", "car_length" or "games.noise"."""
    names = []
    for path, _ in jax.tree.leaves_with_path(model):
        parts = [jax.tree_util.keystr((key,), simple=True) for key in path]
        if parts[0] == "vehicles":
            parts[:3] = [f"{model.vehicles[int(parts[1])].name}_{parts[2]}"]
        # A module that holds more than numbers is wrapped, with its arrays under `parameters`.
        if len(parts) > 2 and parts[1] == "parameters":
            del parts[1]
        names.append(".".join(parts))
    return names


def check_parameters(model: ModelLike) -> None:
    """Raise for values that are known and wrong."""
    if np.ndim(model.speeds) != 1 or any(np.ndim(rule[0]) for rule in list(_rules(model))[1:]):
        raise InputError("This is a batch of models. Map over it with jax.vmap.")
    for rule in _rules(model):
        require(*rule)


def model_is_valid(model: ModelLike) -> Bool[Array, ""]:
    """The same test as `check_parameters`, for traced values."""
    return jnp.all(jnp.stack([holds(value) for value, holds, _ in _rules(model)]))


def length_rule(vehicle: VehicleLike) -> _Rule:
    return vehicle.length, positive, f"The length of {vehicle.name!r} must be positive, in metres"


def _rules(model: ModelLike) -> Iterator[_Rule]:
    yield model.speeds, _is_lattice, "speeds must start at 0 and increase"
    yield model.alpha, _is_fraction, "alpha must lie between 0 and 1"
    yield model.gamma, positive, "gamma must be positive"
    yield model.eta, positive, "eta must be positive"
    if model.kappa is not None:
        yield model.kappa, _is_fraction, "kappa must lie between 0 and 1"
    if model.headway is not None:
        yield model.headway, positive, "headway must be positive"
    yield from map(length_rule, model.vehicles)


def _is_fraction(value: Any) -> Any:
    return non_negative(value) & (value <= 1)


def _is_lattice(speeds: Any) -> Any:
    return (speeds[0] == 0) & positive(speeds[1:] - speeds[:-1]).all()
