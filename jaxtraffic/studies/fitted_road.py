"""What a scenario file takes from a fit or a corridor: its trucks and its capacity drop."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from jaxtraffic.calibration.result import Fit
from jaxtraffic.corridor.boundaries import flow_share
from jaxtraffic.corridor.result import Corridor
from jaxtraffic.errors import InputError
from jaxtraffic.kinetic.capacity import capacity
from jaxtraffic.kinetic.diagram import SpeedModel
from jaxtraffic.macroscopic.shares import flow_shares_at_capacity, road_shares_at_density

FLOWS = ("breakdown_flow", "discharge_flow")

Draw = tuple[SpeedModel, Array, dict[str, Array]]
"""A model, its shares of the road, and those of `FLOWS` that the fit has."""


class FittedRoad:
    """A fit's own values, or a `draw` from its uncertainty.

    Arrivals are a flow, but a density and the fitted share count the vehicles on the road.
    `truck_share` is a share of the flow, and replaces every other.
    """

    def __init__(
        self, fit: Fit, truck_share: float | None = None, draw: Draw | None = None
    ) -> None:
        self.fit, self.truck_share = fit, truck_share
        flows: dict[str, Any] = {n: fit.estimates[n].value for n in FLOWS if n in fit.estimates}
        values: Draw = draw or (fit.model, fit.mixture(None), flows)
        self.model, self.shares, self.flows = values
        self.divided_a_total = self._used_shares = self._used_flows = False

    def arrivals(self, share: float | None) -> Array:
        """Each population's share of a flow in which the trucks have `share`."""
        self.divided_a_total = True
        if (share := share if self.truck_share is None else self.truck_share) is not None:
            return self.fit.mixture(share)
        self._used_shares = True
        return flow_shares_at_capacity(self.model, jnp.asarray(self.shares))

    def present(self, share: float | None, density: float) -> Array:
        """Each population's share of `density` (veh/km/lane), in which the trucks have `share`."""
        self.divided_a_total = True
        if self.truck_share is not None:
            passing = jnp.asarray(self.fit.mixture(self.truck_share))
            return road_shares_at_density(self.model, passing, jnp.asarray(density))
        self._used_shares |= share is None
        return self.shares if share is None else self.fit.mixture(share)

    def measured_capacity_drop(self) -> tuple[Array, Array]:
        """A capacity factor and a drop, with which the road breaks down and discharges as seen.

        The diagram's own peak averages free and queued traffic, so a drop from there would count
        part of the loss twice.
        """
        if missing := [name for name in FLOWS if name not in self.flows]:
            raise InputError(
                f'capacity_drop = "fit" needs timed data with enough breakdowns, and this fit has '
                f"no {missing[0]}. Give a fraction instead; 0.07 is usual."
            )
        self._used_flows = True
        breakdown, discharge = (self.flows[name] for name in FLOWS)
        highest = jnp.maximum(breakdown, discharge)
        return highest / capacity(self.model, self.shares).flux, 1 - discharge / highest

    def relied_on(self) -> dict[str, Any]:
        """For the summary: the fitted values that the scenario used."""
        trucks = None
        if self._used_shares and len(self.model.names) > 1:
            passing = flow_shares_at_capacity(self.model, jnp.asarray(self.shares))
            trucks = {
                "of_vehicles_on_road": float(1 - self.shares[0]),
                "of_flow_at_capacity": float(1 - passing[0]),
                "assumed": self.trucks_are_assumed,
            }
        return {
            "fitted_truck_share": trucks,
            "fitted_flows": self.flows if self._used_flows else None,
        }

    @property
    def trucks_are_assumed(self) -> bool:
        estimate = self.fit.estimates.get("truck_share")
        return estimate is not None and "assumed" in estimate.flags


class CorridorRoad:
    """A corridor, for a file of changes to its day."""

    def __init__(self, corridor: Corridor, truck_share: float | None = None) -> None:
        record = corridor._record
        self.model, self.truck_share = corridor.model, truck_share
        self.ends_km = record.geometry.km[0], record.geometry.km[-1]
        self.first_minute = record.day.clock_s / 60
        self._usual_share = float(flow_share(record.diagram, record.truck_share))

    def arrivals(self, share: float | None) -> Array:
        trucks = next(x for x in (self.truck_share, share, self._usual_share) if x is not None)
        return jnp.array([1 - trucks, trucks])
