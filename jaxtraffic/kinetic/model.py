"""The model's parameters: a speed lattice, the vehicles on it, and how they interact."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from numbers import Integral
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxtraffic.errors import InputError
from jaxtraffic.kinetic.checks import as_floats, known, non_negative, positive, require
from jaxtraffic.kinetic.functions import as_pytree

Law = Callable[[Array, Array, Array], tuple[ArrayLike, ArrayLike]]
"""(s, alpha, gamma) -> (P, Q), the probabilities of speeding up and of braking."""

Tree = TypeVar("Tree")
_Rule = tuple[Array, Callable[[Any], Any], str]


def gamma_law(s: Array, alpha: Array, gamma: Array) -> tuple[Array, Array]:
    """The paper's law: P = α(1 − s^γ) and Q = (1 − α)s."""
    occupied = s > 0
    # On an empty road s^γ has slope 1 for γ = 1 and 0 above. Below, it is infinite; 0 is used.
    power = jnp.where(
        occupied, jnp.exp(gamma * jnp.log(jnp.where(occupied, s, 1))), s * (gamma == 1)
    )
    return alpha * (1 - power), (1 - alpha) * s


class Vehicle(eqx.Module):
    """One population.

    Args:
        name: A label for plots and tables.
        length: The space taken in a standing queue, gap included, in metres.
        classes: How many of the model's speeds it can use, from the lowest.
        law: Its own `(s, alpha, gamma) -> (P, Q)`, in place of the model's.
    """

    name: str = eqx.field(static=True)
    length: Float[Array, ""]
    classes: int = eqx.field(static=True)
    law: Law | None

    def __init__(
        self, name: str, length: ArrayLike, classes: int, *, law: Law | None = None
    ) -> None:
        if isinstance(classes, bool) or not isinstance(classes, Integral) or classes < 1:
            raise InputError(f"classes of {name!r} must be a whole number from 1, not {classes!r}.")
        self.name = str(name)
        self.length = _scalar(length, f"the length of {name!r}")
        self.classes = int(classes)
        self.law = as_pytree(law, "law")
        require(*self._rule())

    def _rule(self) -> _Rule:
        return self.length, positive, f"The length of {self.name!r} must be positive, in metres"


class Model(eqx.Module):
    """The multi-population kinetic model, as an immutable pytree.

    Args:
        speeds: An increasing lattice from 0, in km/h.
        vehicles: The populations, in the order of the last axis of every density.
        alpha: The state of the road, from 0 (prohibitive) to 1 (ideal).
        gamma: The exponent of the γ-law. At α = 1, congestion starts at s = 2^(−1/γ).
        eta: The interaction rate, in km per vehicle per unit of time. It only sets the time scale.
        kappa: The gap term, from 0 to 1. Laws then receive u = L/(L + gap) in place of s, where L
            goes from the first vehicle's length at 0 to the mean length at 1, which gives s.
        law: Another `(s, alpha, gamma) -> (P, Q)`, for scalar s.
        rate: A positive factor on `eta`, as a function of a pair's speed difference in km/h.

    If a `law` or a `rate` is an `equinox.Module`, its parameters are leaves of the model.
    """

    speeds: Float[Array, " n"]
    vehicles: tuple[Vehicle, ...]
    alpha: Float[Array, ""]
    gamma: Float[Array, ""]
    eta: Float[Array, ""]
    kappa: Float[Array, ""] | None
    law: Law | None
    rate: Callable[[Array], ArrayLike] | None

    def __init__(
        self,
        speeds: ArrayLike | Sequence[ArrayLike],
        vehicles: Sequence[Vehicle],
        alpha: ArrayLike = 1.0,
        gamma: ArrayLike = 1.0,
        *,
        eta: ArrayLike = 1.0,
        kappa: ArrayLike | None = None,
        law: Law | None = None,
        rate: Callable[[Array], ArrayLike] | None = None,
    ) -> None:
        self.speeds = as_floats(speeds, "speeds")
        if self.speeds.ndim != 1 or len(self.speeds) < 2:
            raise InputError("speeds must be a flat list of two or more, such as [0, 50, 100].")
        self.vehicles = tuple(vehicles) if isinstance(vehicles, Sequence) else ()
        if not self.vehicles or not all(isinstance(v, Vehicle) for v in self.vehicles):
            raise InputError("vehicles must be a list of one or more jaxtraffic.Vehicle.")
        for vehicle in self.vehicles:
            if vehicle.classes > len(self.speeds):
                raise InputError(
                    f"{vehicle.name!r} has {vehicle.classes} classes, but there are only "
                    f"{len(self.speeds)} speeds. Add speeds, or give it fewer classes."
                )
        self.alpha = _scalar(alpha, "alpha")
        self.gamma = _scalar(gamma, "gamma")
        self.eta = _scalar(eta, "eta")
        self.kappa = None if kappa is None else _scalar(kappa, "kappa")
        self.law = as_pytree(law, "law")
        self.rate = as_pytree(rate, "rate")
        check_model(self)

    @classmethod
    def paper(cls) -> Model:
        """Table 1 of the paper: 4 m cars at up to 100 km/h and 12 m trucks at up to 50."""
        return cls([0, 50, 100], [Vehicle("car", 4.0, 3), Vehicle("truck", 12.0, 2)])

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(vehicle.name for vehicle in self.vehicles)

    @property
    def classes(self) -> tuple[int, ...]:
        return tuple(vehicle.classes for vehicle in self.vehicles)

    @property
    def lengths(self) -> Float[Array, " M"]:
        with jax.ensure_compile_time_eval():
            return jnp.stack([vehicle.length for vehicle in self.vehicles], axis=-1)

    def mean_speeds(
        self, shares: Float[Array, "*batch M"], occupancy: Float[Array, " *batch"]
    ) -> Float[Array, "*batch M"]:
        """Each population's equilibrium speed, for shares of the vehicles and an occupancy."""
        from jaxtraffic.kinetic.equilibrium import mixture_speeds  # It needs this class.

        return mixture_speeds(self, shares, occupancy)


def is_standard(model: Model) -> bool:
    """Whether the model has only the paper's law and a constant rate."""
    return model.rate is None and model.law is None and all(v.law is None for v in model.vehicles)


def needs_integration(model: Model) -> bool:
    """Whether only the ODE method solves this model."""
    return model.rate is not None or any(v.law is not None for v in model.vehicles)


def reachable(model: Model) -> np.ndarray:
    """Which classes each population can use, (M, n)."""
    return np.arange(len(model.speeds)) < np.array(model.classes)[:, None]


def with_dtype(tree: Tree, dtype: Any) -> Tree:
    """The same in one precision. `equinox.tree_at` may have left plain numbers in a model."""

    def convert(leaf: Any) -> Any:
        plain = type(leaf) in (int, float) or getattr(leaf, "weak_type", False)
        return jnp.asarray(leaf, dtype) if plain or eqx.is_inexact_array(leaf) else leaf

    return jax.tree.map(convert, tree)


def check_model(model: Model) -> None:
    """Raise for parameters that are known and wrong. An optimiser's update skips `__init__`."""
    if not isinstance(model, Model):
        raise InputError(f"Expected a jaxtraffic.Model, but got {type(model).__name__}.")
    if np.ndim(model.speeds) != 1 or any(np.ndim(rule[0]) for rule in list(_rules(model))[1:]):
        raise InputError("This is a batch of models. Map over it with jax.vmap.")
    for rule in _rules(model):
        require(*rule)


def model_is_valid(model: Model) -> Bool[Array, ""]:
    """The same test as `check_model`, for traced parameters."""
    return jnp.all(jnp.stack([jnp.all(holds(value)) for value, holds, _ in _rules(model)]))


def is_ideal(model: Model) -> bool | Bool[Array, ""]:
    """Whether α = 1: a Python bool where α is known."""
    alpha = known(model.alpha)
    return model.alpha == 1 if alpha is None else bool(alpha == 1)


def _rules(model: Model) -> Iterator[_Rule]:
    yield model.speeds, _is_lattice, "speeds must start at 0 and increase"
    yield model.alpha, _is_fraction, "alpha must lie between 0 and 1"
    yield model.gamma, positive, "gamma must be positive"
    yield model.eta, positive, "eta must be positive"
    if model.kappa is not None:
        yield model.kappa, _is_fraction, "kappa must lie between 0 and 1"
    yield from (vehicle._rule() for vehicle in model.vehicles)


def _is_fraction(value: Any) -> Any:
    return non_negative(value) & (value <= 1)


def _is_lattice(speeds: Any) -> Any:
    return (speeds[0] == 0) & positive(speeds[1:] - speeds[:-1]).all()


def _scalar(value: ArrayLike, name: str) -> Array:
    array = as_floats(value, name)
    if array.ndim:
        raise InputError(f"{name} must be one number. Use jax.vmap to sweep over several.")
    return array
