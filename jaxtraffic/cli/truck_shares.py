"""Dividing a scenario's totals among a fitted model's populations."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from jaxtraffic.calibration.result import Fit
from jaxtraffic.macroscopic.shares import flow_shares_at_capacity, road_shares_at_density


class TruckShares:
    """Arrivals are a flow, but a density and the fitted share count the vehicles on the road.

    `override` is --truck-share. It is a share of the flow, and replaces every other.
    """

    def __init__(self, fit: Fit, override: float | None = None) -> None:
        self.fit, self.override = fit, override
        self.divided_any = False
        self.used_fitted = False

    def of_arrivals(self, share: float | None) -> Array:
        """Each population's share of a flow in which the trucks have `share`."""
        self.divided_any = True
        if (share := share if self.override is None else self.override) is not None:
            return self.fit.mixture(share)
        self.used_fitted = True
        return flow_shares_at_capacity(self.fit.model, jnp.asarray(self.fit.mixture(None)))

    def of_density(self, share: float | None, density: float) -> Array:
        """Each population's share of `density` (veh/km/lane), in which the trucks have `share`."""
        self.divided_any = True
        if self.override is None:
            self.used_fitted |= share is None
            return self.fit.mixture(share)
        passing = jnp.asarray(self.fit.mixture(self.override))
        return road_shares_at_density(self.fit.model, passing, jnp.asarray(density))

    def record(self) -> dict[str, Any] | None:
        """The fitted share in both meanings, if the scenario relied on it."""
        if not self.used_fitted or len(self.fit.model.names) == 1:
            return None
        on_road = jnp.asarray(self.fit.mixture(None))
        return {
            "of_vehicles_on_road": float(1 - on_road[0]),
            "of_flow_at_capacity": float(1 - flow_shares_at_capacity(self.fit.model, on_road)[0]),
            "assumed": "assumed" in self.fit.estimates["truck_share"].flags,
        }
