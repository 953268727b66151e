"""A speed model whose fundamental diagram is rescaled, one branch at a time.

In kinematic wave theory a queue depends on three figures: the capacity, the free speed and the
wave speed. `Fit.draws` uses this model to vary each by itself, which no choice of α and γ can do.
"""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxtraffic.kinetic.diagram import SpeedModel


class RescaledModel(eqx.Module):
    """`model`, with its flows multiplied by c and its two branches stretched along the density.

    A point (k, q) of the diagram moves to (a·k, c·q) up to the critical density k_c, and to
    (a·k_c + b·(k − k_c), c·q) beyond it. So the capacity is multiplied by c, the free speed by c/a
    and the wave speed by c/b, and a diagram with one peak still has one.

    Attributes:
        model: The model before rescaling.
        critical_occupancy: Its occupancy at capacity, where the two branches meet.
        flow_factor, free_stretch, queue_stretch: c, a and b.
    """

    model: SpeedModel
    critical_occupancy: Float[Array, ""]
    flow_factor: Float[Array, ""]
    free_stretch: Float[Array, ""]
    queue_stretch: Float[Array, ""]

    @property
    def names(self) -> tuple[str, ...]:
        return self.model.names

    @property
    def lengths(self) -> Float[Array, " M"]:
        return self.model.lengths / self._jam_stretch[..., None]

    def mean_speeds(
        self, shares: Float[Array, "*batch M"], occupancy: Float[Array, " *batch"]
    ) -> Float[Array, "*batch M"]:
        # Densities are in units of the original jam density, so `original` is an occupancy too.
        density, peak = occupancy * self._jam_stretch, self.free_stretch * self.critical_occupancy
        queued = self.critical_occupancy + (density - peak) / self.queue_stretch
        original = jnp.where(density < peak, density / self.free_stretch, jnp.minimum(queued, 1))
        ratio = jnp.where(
            density < peak, 1 / self.free_stretch, queued / jnp.maximum(density, peak)
        )
        return self.model.mean_speeds(shares, original) * (self.flow_factor * ratio)[..., None]

    @property
    def _jam_stretch(self) -> Float[Array, ""]:
        free = self.critical_occupancy
        return self.free_stretch * free + self.queue_stretch * (1 - free)
