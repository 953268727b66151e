"""The n-population model of Benzoni-Gavage and Colombo."""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxtraffic.errors import InputError
from jaxtraffic.kinetic.checks import (
    as_floats,
    nan_unless,
    non_negative,
    positive,
    require,
    unit_interval,
)


class BenzoniColombo(eqx.Module):
    """Each population drives at uᵖ = Vᵖ(1 − s), where s is the occupied fraction of the road.

    Args:
        lengths: The space that each population takes in a standing queue, in metres.
        top_speeds: Vᵖ, each population's speed on an empty road, in km/h.
        names: Labels for plots and tables.

    Example:
        >>> model = jt.BenzoniColombo(lengths=[4, 12], top_speeds=[100, 50])
        >>> jt.diagram(model, [1, 1], 0.5).population_speed.tolist()
        [50.0, 25.0]
    """

    lengths: Float[Array, " M"]
    top_speeds: Float[Array, " M"]
    names: tuple[str, ...] = eqx.field(static=True)

    def __init__(
        self,
        lengths: ArrayLike | Sequence[ArrayLike],
        top_speeds: ArrayLike | Sequence[ArrayLike],
        names: Sequence[str] | None = None,
    ) -> None:
        self.lengths = as_floats(lengths, "lengths")
        self.top_speeds = as_floats(top_speeds, "top_speeds")
        count = self.lengths.size
        if not count or not self.lengths.shape == self.top_speeds.shape == (count,):
            raise InputError(
                "lengths and top_speeds must be flat lists with one value for each population, "
                f"but have shapes {self.lengths.shape} and {self.top_speeds.shape}."
            )
        if names is None:
            names = [f"population {p + 1}" for p in range(count)]
        if isinstance(names, str) or len(names) != count:
            raise InputError(f"names must list {count}, one for each length, but got {names!r}.")
        self.names = tuple(map(str, names))
        require(self.lengths, positive, "lengths must be positive, in metres")
        require(self.top_speeds, positive, "top_speeds must be positive, in km/h")

    def mean_speeds(
        self, shares: Float[Array, "*batch M"], occupancy: Float[Array, " *batch"]
    ) -> Float[Array, "*batch M"]:
        """Each population's speed. The mixture matters only through the occupancy."""
        shares, s = as_floats(shares, "shares"), as_floats(occupancy, "occupancy")
        valid_model = jnp.all(positive(self.lengths) & positive(self.top_speeds))
        valid, s = jnp.broadcast_arrays(non_negative(shares).all(axis=-1), s)
        room = jnp.where(s > 1, 0, 1 - s)
        speeds = room[..., None] * jnp.broadcast_to(
            self.top_speeds.astype(s.dtype), (*s.shape, len(self.names))
        )
        return nan_unless(valid & valid_model & unit_interval(s), speeds)
