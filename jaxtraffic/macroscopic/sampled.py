"""A diagram of cars and trucks that is kept as numbers, with a straight queued branch."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.ndimage import map_coordinates
from jaxtyping import Array, Float

from jaxtraffic.kinetic.diagram import SpeedModel, diagram

_MIXTURES, _FREE_POINTS, _SEARCH_POINTS = 9, 17, 400
_NEAR_PEAK = 0.9
"""Of the highest flux. The free branch ends there, as a mean curve's flat top includes queues."""


class SampledDiagram(eqx.Module):
    """Rows are even steps in the trucks' share of the occupied space, from 0 to 1.

    The flux falls in a straight line from its peak to the jam. A mean diagram curves there, as it
    averages free and queued traffic, and would pull apart waves that in fact keep their shape.

    Attributes:
        critical: The occupancy at capacity.
        free_speeds: Each population's km/h at even steps from an empty road to `critical`.
    """

    lengths: Float[Array, " 2"]
    critical: Float[Array, " mixtures"]
    free_speeds: Float[Array, "mixtures points 2"]

    @property
    def names(self) -> tuple[str, ...]:
        return ("car", "truck")

    def mean_speeds(
        self, shares: Float[Array, "*batch 2"], occupancy: Float[Array, " *batch"]
    ) -> Float[Array, "*batch 2"]:
        batch = jnp.broadcast_shapes(jnp.shape(shares)[:-1], jnp.shape(occupancy))
        shares = jnp.broadcast_to(jnp.asarray(shares), (*batch, 2))
        occupancy = jnp.broadcast_to(jnp.asarray(occupancy), batch)
        return jnp.vectorize(self._speeds, signature="(m),()->(m)")(shares, occupancy)

    def _speeds(self, shares: Array, s: Array) -> Array:
        space = shares * self.lengths / (shares @ self.lengths)
        mixtures, points, _ = self.free_speeds.shape
        row = space[1] * (mixtures - 1)
        critical = map_coordinates(self.critical, [row], order=1, mode="nearest")
        place = [row, jnp.minimum(s / critical, 1) * (points - 1)]
        free = jax.vmap(lambda x: map_coordinates(x, place, 1, "nearest"), 2)(self.free_speeds)
        queued = jnp.maximum(s, critical)
        slowing = critical * (1 - queued) / ((1 - critical) * queued)
        # The populations' speeds draw together as they slow.
        return slowing * (slowing * free + (1 - slowing) * (space @ free))


def sample(model: SpeedModel) -> SampledDiagram:
    """The free branch and the capacity of a model of two populations, for every mixture."""
    dtype = model.lengths.dtype
    trucks = jnp.linspace(0, 1, _MIXTURES, dtype=dtype)
    space = jnp.stack([1 - trucks, trucks], axis=1)[:, None]
    s = jnp.linspace(0, 1, _SEARCH_POINTS, dtype=dtype)
    speeds = diagram(model, space, s, by="space").population_speed
    flux = s[None] * (speeds * space).sum(axis=-1)
    # A curve that never stops would otherwise peak at the jam.
    flux = flux[:, : _SEARCH_POINTS // 2]
    critical = s[jnp.argmax(flux >= _NEAR_PEAK * jnp.nanmax(flux, axis=1, keepdims=True), axis=1)]
    wanted = jnp.outer(critical, jnp.linspace(0, 1, _FREE_POINTS, dtype=dtype))
    resample = jax.vmap(jax.vmap(jnp.interp, (None, None, 1), 1), (0, None, 0))
    return SampledDiagram(model.lengths, critical, resample(wanted, s, speeds))
