"""The diagram that a corridor's sections share: a fit's free branch, and a straight queued one."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.ndimage import map_coordinates
from jaxtyping import Array, Float

from jaxtraffic.calibration.compiled import jit_small_program
from jaxtraffic.kinetic.capacity import peak_of
from jaxtraffic.kinetic.checks import dot
from jaxtraffic.kinetic.diagram import SpeedModel, diagram
from jaxtraffic.macroscopic.shares import truck_flow_share
from jaxtraffic.macroscopic.solver.tabulation import FluxTable, at_capacity, tabulate

_MIXTURES, _FREE_POINTS, _SEARCH_POINTS = 9, 17, 1024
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
        shares, s = jnp.broadcast_to(shares, (*batch, 2)), jnp.broadcast_to(occupancy, batch)
        return jnp.vectorize(self._speeds, signature="(m),()->(m)")(shares, s)

    def _speeds(self, shares: Array, s: Array) -> Array:
        space = shares * self.lengths / dot(shares, self.lengths)
        row = space[1] * (len(self.critical) - 1)
        critical = map_coordinates(self.critical, [row], order=1, mode="nearest")
        place = [row, jnp.minimum(s / critical, 1) * (self.free_speeds.shape[1] - 1)]
        free = jax.vmap(lambda x: map_coordinates(x, place, 1, "nearest"), 2)(self.free_speeds)
        queued = jnp.maximum(s, critical)
        slowing = critical * (1 - queued) / ((1 - critical) * queued)
        # The populations' speeds draw together as they slow.
        return slowing * (slowing * free + (1 - slowing) * dot(space, free))


class Lane(NamedTuple):
    """A diagram, the solver's table of it, and its peak at the usual `shares` of the road.

    `capacity` is in veh/h, and `density` is the veh/km there.
    """

    diagram: SampledDiagram
    tables: FluxTable
    shares: Array
    capacity: Array
    density: Array
    jam_density: Array


def lane_of(model: SampledDiagram, truck_share: float) -> Lane:
    """In NumPy arrays. `truck_share` is of the vehicles on the road."""
    return jax.device_get(jit_small_program(_lane)(model, truck_share))


def _lane(model: SampledDiagram, truck_share: float) -> Lane:
    shares = jnp.array([1 - truck_share, truck_share])
    tables = jax.tree.map(lambda x: x[None], tabulate(model))
    peak = at_capacity(tables, model.lengths, shares)
    return Lane(model, tables, shares, peak.flux, peak.density, 1000 / dot(shares, model.lengths))


def sample(model: SpeedModel) -> SampledDiagram:
    """The free branch of a model of two populations, for every mixture."""
    trucks, s = np.linspace(0, 1, _MIXTURES), np.linspace(0, 1, _SEARCH_POINTS) ** 2
    space = np.stack([1 - trucks, trucks], axis=1)[:, None]
    solve = jit_small_program(lambda model: diagram(model, space, s, by="space"))
    solved, critical, speeds = jax.device_get(solve(model)), [], []
    for flux, speed in zip(solved.flux, solved.population_speed, strict=True):
        critical.append(s[np.argmax(flux >= _NEAR_PEAK * peak_of(s, flux)[0])])
        free = np.linspace(0, critical[-1], _FREE_POINTS)
        speeds.append(np.transpose([np.interp(free, s, own) for own in speed.T]))
    return SampledDiagram(model.lengths, jnp.asarray(critical), jnp.asarray(np.array(speeds)))


def flow_share(model: SampledDiagram, road_share: np.ndarray | float) -> np.ndarray:
    """The trucks' share of the flow, at their speed beside the cars' in busy, free traffic.

    That is taken to be half of the critical occupancy, with a quarter of it trucks.
    """
    speeds = np.asarray(model.free_speeds)
    return truck_flow_share(road_share, *speeds[len(speeds) // 4, speeds.shape[1] // 2])
