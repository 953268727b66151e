"""Fundamental diagrams, for any model that gives speeds.

A `SpeedModel` maps a mixture and an occupancy to speeds, and this module adds the densities and
fluxes. Fits, the road solver and plots know a model only through that protocol.
"""

from typing import Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxtraffic.errors import InputError
from jaxtraffic.kinetic.checks import as_floats, dot, non_negative, require, unit_interval
from jaxtraffic.kinetic.mixtures import mixture_speeds
from jaxtraffic.kinetic.model import Model


class SpeedModel(Protocol):
    """A pytree that gives each population's speed in homogeneous, steady traffic."""

    @property
    def names(self) -> tuple[str, ...]: ...

    @property
    def lengths(self) -> Float[Array, " M"]:
        """Metres taken in a standing queue."""

    def mean_speeds(
        self, shares: Float[Array, "*batch M"], occupancy: Float[Array, " *batch"]
    ) -> Float[Array, "*batch M"]:
        """km/h, for shares of the vehicles that sum to 1. NaN where there is no answer."""


class Diagram(eqx.Module):
    """Points of a fundamental diagram. Fluxes and speeds are NaN where not `converged`.

    Attributes:
        occupancy: The fraction s of the road that is taken.
        density: Of all vehicles, in veh/km/lane.
        flux: Of all vehicles, in veh/h/lane.
        speed: The mean over all vehicles, in km/h.
        population_density: (..., M), in veh/km/lane.
        population_flux: (..., M), in veh/h/lane.
        population_speed: (..., M), in km/h.
        converged: Whether the model gave an answer.

    Example:
        >>> jt.diagram(jt.Model.paper(), [1, 0], [0.25, 1.0]).density.tolist()
        [62.5, 250.0]
    """

    occupancy: Float[Array, " *batch"]
    density: Float[Array, " *batch"]
    flux: Float[Array, " *batch"]
    speed: Float[Array, " *batch"]
    population_density: Float[Array, "*batch M"]
    population_flux: Float[Array, "*batch M"]
    population_speed: Float[Array, "*batch M"]
    converged: Bool[Array, " *batch"]


def diagram(
    model: SpeedModel,
    shares: ArrayLike | None = None,
    occupancy: ArrayLike | None = None,
    *,
    by: str = "vehicles",
    method: str = "auto",
) -> Diagram:
    """Flux and speed for mixtures and occupancies, which broadcast against each other.

    Args:
        model: A `Model`, a `BenzoniColombo` or a `ClassicalDiagram`.
        shares: Proportions (..., M) of the populations; equal by default. Give shape (K, 1, M) to
            sweep K mixtures, or `random_shares(key, model, (K, S))` for the paper's scatter.
        occupancy: Values of s from 0 to 1; 201 even steps by default.
        by: Whether `shares` divide the "vehicles" or the occupied "space".
        method: How a kinetic model is solved; see `equilibrium`.

    Example:
        >>> jt.diagram(jt.Model.paper(), [1, 0], [0.25, 1.0]).flux.tolist()
        [6250.0, 0.0]
    """
    weights = vehicle_shares(model, shares, by)
    s = jnp.linspace(0, 1, 201, dtype=weights.dtype) if occupancy is None else occupancy
    s = as_floats(s, "occupancy")
    require(s, unit_interval, "occupancy must lie between 0 and 1")
    try:
        batch = jnp.broadcast_shapes(weights.shape[:-1], s.shape)
    except ValueError:
        raise InputError(
            f"shares {weights.shape} and occupancy {s.shape} don't broadcast. To pair every "
            "mixture with every occupancy, give shares[:, None, :]."
        ) from None
    weights, s = jnp.broadcast_to(weights, (*batch, len(model.names))), jnp.broadcast_to(s, batch)
    if isinstance(model, Model):
        speeds = mixture_speeds(model, weights, s, method)
    else:
        speeds = model.mean_speeds(weights, s)
    return diagram_points(model.lengths, weights, s, speeds)


@jax.jit
def diagram_points(lengths: Array, weights: Array, s: Array, speeds: Array) -> Diagram:
    """The densities and fluxes that go with each population's speed."""
    density = 1000 * s / dot(weights, lengths.astype(weights.dtype))
    speed = jnp.sum(weights * speeds, axis=-1)
    parts = density[..., None] * weights
    return Diagram(
        s, density, density * speed, speed, parts, parts * speeds, speeds, jnp.isfinite(speed)
    )


def vehicle_shares(model: SpeedModel, shares: ArrayLike | None, by: str) -> Array:
    """Checked shares of the vehicles, summing to 1."""
    count = len(model.names)
    given = as_floats([1.0] * count if shares is None else shares, "shares")
    if given.shape[-1:] != (count,):
        raise InputError(
            f"shares must have shape (..., {count}), one for each of {model.names}, "
            f"but has {given.shape}."
        )
    if by not in ("vehicles", "space"):
        raise InputError(f"by must be 'vehicles' or 'space', not {by!r}.")
    require(given, non_negative, "shares must be finite and not negative")
    require(given, lambda x: (x.sum(axis=-1) > 0).all(), "each mixture needs a positive share")
    return _normalised(given, model.lengths if by == "space" else None)


@jax.jit
def _normalised(given: Array, lengths: Array | None) -> Array:
    given = jnp.where(given >= 0, given, jnp.nan)
    if lengths is not None:
        given = given / jnp.broadcast_to(lengths.astype(given.dtype), given.shape)
    return given / given.sum(axis=-1, keepdims=True)


def random_shares(key: Array, model: SpeedModel, shape: tuple[int, ...]) -> Array:
    """Shares of the vehicles (*shape, M), for mixtures uniform over ways to divide the space.

    Args:
        key: A `jax.random.key`.
        model: It gives the vehicles' lengths.
        shape: How many mixtures to draw.

    Example:
        >>> import jax
        >>> jt.random_shares(jax.random.key(0), jt.Model.paper(), (5,)).shape
        (5, 2)
    """
    return vehicle_shares(model, jax.random.exponential(key, (*shape, len(model.names))), "space")
