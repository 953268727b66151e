"""Shares of the flow and shares of the road.

Counts at a point divide the flow, and a photograph divides the vehicles on the road. A slow
population lingers, so it is a larger share of the road than of the flow.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxtraffic.kinetic.diagram import SpeedModel

_POINTS = 1024
_ROUNDS = 30
_CRAWL = 1e-6
"""km/h. It gives a standing queue shares of the flow."""


@eqx.filter_jit
def flow_shares_at_capacity(
    model: SpeedModel, road_shares: Float[Array, " M"]
) -> Float[Array, " M"]:
    """The shares of the flow where a mixture of the road reaches its capacity."""
    s = jnp.linspace(0, 1, _POINTS, dtype=road_shares.dtype)
    shares = jnp.broadcast_to(road_shares, (_POINTS, len(road_shares)))
    flows = s[:, None] * shares * model.mean_speeds(shares, s)
    at_peak = flows[jnp.nanargmax(flows.sum(axis=1))]
    return at_peak / at_peak.sum()


@eqx.filter_jit
def road_shares_at_density(
    model: SpeedModel, flow_shares: Float[Array, " M"], density: Float[Array, ""]
) -> Float[Array, " M"]:
    """The shares of the road, at `density` in veh/km/lane, that pass in `flow_shares`."""

    def improve(_: int, shares: Array) -> Array:
        s = jnp.minimum(density * (shares @ model.lengths) / 1000, 1)
        lingering = flow_shares / (model.mean_speeds(shares, s) + _CRAWL)
        return (shares + lingering / lingering.sum()) / 2

    return jax.lax.fori_loop(0, _ROUNDS, improve, flow_shares)
