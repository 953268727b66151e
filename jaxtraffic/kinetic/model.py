"""The model's parameters: a speed lattice, the vehicles on it, and how they interact.

Every other function of this package takes a `Model`. It is an Equinox module, so it passes through
`jax.jit`, and `jax.grad` returns a `Model` of derivatives.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from numbers import Integral
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxtraffic.errors import InputError
from jaxtraffic.kinetic.checks import as_floats, known, require
from jaxtraffic.kinetic.games import Games
from jaxtraffic.kinetic.laws import Law, as_pytree
from jaxtraffic.kinetic.mixtures import mixture_speeds
from jaxtraffic.kinetic.parameters import check_parameters, length_rule

# Larger arrays, such as a network's weights, are printed as their shape.
_MOST_PRINTED = 64


class Vehicle(eqx.Module):
    """One population.

    Args:
        name: A label for plots and tables.
        length: The space taken in a standing queue, gap included, in metres.
        classes: How many of the model's speeds it can use, from the lowest.
        law: Its own `(s, alpha, gamma) -> (P, Q)`, in place of the model's.

    Example:
        >>> jt.Vehicle("truck", length=12.0, classes=2).classes
        2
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
        require(*length_rule(self))

    def __repr__(self) -> str:
        return _with_values(self)


class Model(eqx.Module):
    """The multi-population kinetic model, as an immutable pytree.

    Args:
        speeds: An increasing lattice from 0, in km/h.
        vehicles: The populations, in the order of the last axis of every density.
        alpha: The state of the road, from 0 (prohibitive) to 1 (ideal).
        gamma: The exponent of the γ-law. At α = 1, congestion starts at s = 2^(−1/γ).
        eta: The interaction rate, in km per vehicle per unit of time. Equilibria don't depend on
            it. If it is not given, `collision` and `relax` take 1, as the paper does, and
            `evolve` and `growth_rate`, whose time is in hours, ask for it.
        kappa: The gap term, from 0 to 1. Laws then receive u = L/(L + gap) in place of s, where L
            goes from the first vehicle's length at 0 to the mean length at 1, which gives s.
        headway: A factor on the gaps that drivers keep, by which a fit's stations differ. Laws
            then receive L/(L + gap/headway), so above 1 the capacity falls and the jam stays.
        law: Another `(s, alpha, gamma) -> (P, Q)`, for one occupancy s from 0 to 1.
        rate: A positive factor on `eta`, as a function of a pair's speed difference in km/h.
        games: A table of games in place of the paper's: a function from a `Meeting` to pairs of
            the candidate's new class and its chance.

    If a `law`, `rate` or `games` is an `equinox.Module`, its parameters are leaves of the model.
    A model with a `rate` or `games` is solved by the ODE method, which is far slower.

    Example:
        >>> def cautious(s, alpha, gamma):
        ...     return alpha * (1 - s) ** 2, (1 - alpha) * s
        >>> vehicles = [jt.Vehicle("car", 4.0, 3), jt.Vehicle("truck", 12.0, 2)]
        >>> jt.Model([0, 50, 100], vehicles, alpha=0.9, law=cautious).names
        ('car', 'truck')
    """

    speeds: Float[Array, " n"]
    vehicles: tuple[Vehicle, ...]
    alpha: Float[Array, ""]
    gamma: Float[Array, ""]
    eta: Float[Array, ""]
    kappa: Float[Array, ""] | None
    headway: Float[Array, ""] | None
    law: Law | None
    rate: Callable[[Array], ArrayLike] | None
    games: Games | None
    eta_given: bool = eqx.field(static=True, init=False, repr=False)

    def __init__(
        self,
        speeds: ArrayLike | Sequence[ArrayLike],
        vehicles: Sequence[Vehicle],
        alpha: ArrayLike = 1.0,
        gamma: ArrayLike = 1.0,
        *,
        eta: ArrayLike | None = None,
        kappa: ArrayLike | None = None,
        headway: ArrayLike | None = None,
        law: Law | None = None,
        rate: Callable[[Array], ArrayLike] | None = None,
        games: Games | None = None,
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
        self.eta = _scalar(1.0 if eta is None else eta, "eta")
        self.eta_given = eta is not None
        self.kappa = None if kappa is None else _scalar(kappa, "kappa")
        self.headway = None if headway is None else _scalar(headway, "headway")
        self.law = as_pytree(law, "law")
        self.rate = as_pytree(rate, "rate")
        self.games = as_pytree(games, "games")
        check_model(self)

    def __repr__(self) -> str:
        return _with_values(self)

    @classmethod
    def paper(cls) -> Model:
        """Table 1 of the paper: 4 m cars at up to 100 km/h and 12 m trucks at up to 50."""
        return cls([0, 50, 100], [Vehicle("car", 4.0, 3), Vehicle("truck", 12.0, 2)])

    @property
    def names(self) -> tuple[str, ...]:
        """Each population's name."""
        return tuple(vehicle.name for vehicle in self.vehicles)

    @property
    def classes(self) -> tuple[int, ...]:
        """Each population's number of speed classes."""
        return tuple(vehicle.classes for vehicle in self.vehicles)

    @property
    def lengths(self) -> Float[Array, " M"]:
        """Each population's length in a standing queue, in metres."""
        with jax.ensure_compile_time_eval():
            return jnp.stack([vehicle.length for vehicle in self.vehicles], axis=-1)

    def mean_speeds(
        self, shares: Float[Array, "*batch M"], occupancy: Float[Array, " *batch"]
    ) -> Float[Array, "*batch M"]:
        """Each population's equilibrium speed in km/h, or NaN where there is none.

        Args:
            shares: Proportions (..., M) of the vehicles.
            occupancy: The fraction s of the road that they take, from 0 to 1.

        Example:
            >>> jt.Model.paper().mean_speeds([1.0, 0.0], 0.25).tolist()
            [100.0, 50.0]
        """
        return mixture_speeds(self, shares, occupancy)


def check_model(model: Model) -> None:
    """Raise for parameters that are known and wrong. An optimiser's update skips `__init__`."""
    if not isinstance(model, Model):
        raise InputError(f"Expected a jaxtraffic.Model, but got {type(model).__name__}.")
    check_parameters(model)


def with_hourly_eta(model: Model, eta: ArrayLike | None) -> Model:
    """The model with the η that a user chose, here or when building it."""
    check_model(model)
    if eta is not None:
        return eqx.tree_at(lambda m: m.eta, model, _scalar(eta, "eta"))
    if not model.eta_given:
        raise InputError(
            "Waves depend on the interaction rate, which this model was not given and no fit "
            "measures. Pass eta, in km per vehicle per hour, such as eta=30."
        )
    return model


def _with_values(module: eqx.Module) -> str:
    """Equinox's own text, with six digits of each known array in place of its shape."""

    def shown(leaf: Any) -> Any:
        values = known(leaf) if eqx.is_inexact_array(leaf) else None
        if values is None or values.size > _MOST_PRINTED:
            return leaf
        return np.char.mod("%.6g", values).astype(float).tolist()

    return eqx.tree_pformat(jax.tree.map(shown, module), width=100)


def _scalar(value: ArrayLike, name: str) -> Array:
    array = as_floats(value, name)
    if array.ndim:
        raise InputError(f"{name} must be one number. Use jax.vmap to sweep over several.")
    return array
