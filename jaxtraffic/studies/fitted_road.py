"""What a scenario file takes from a fit or a corridor: its trucks, capacity and capacity drop."""

from __future__ import annotations

import copy
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxtraffic.calibration.breakdowns import IN_ANOTHER_QUEUE
from jaxtraffic.calibration.result import Fit
from jaxtraffic.corridor.boundaries import flow_share
from jaxtraffic.corridor.result import Corridor
from jaxtraffic.errors import InputError
from jaxtraffic.kinetic.diagram import SpeedModel
from jaxtraffic.macroscopic.road import flows_at_capacity
from jaxtraffic.macroscopic.shares import road_shares_at_density
from jaxtraffic.macroscopic.solver.tabulation import COARSE, FINE, Resolution
from jaxtraffic.studies.scenario_keys import RoadTable

FLOWS = ("breakdown_flow", "discharge_flow")


class FittedRoad:
    """A fit's own model and its shares (M,) of the road, or a pair that is `drawn` from it.

    Arrivals are a flow, but a density and the fitted share count the vehicles on the road.
    `truck_share` is a share of the flow, and replaces every other.
    """

    def __init__(self, fit: Fit, truck_share: float | None = None) -> None:
        self.fit, self.truck_share = fit, truck_share
        self._take(fit.model, np.asarray(fit.mixture(None)), FINE)
        self._fitted_capacity = self._peak_flows.sum()
        self.divided_a_total = self._used_shares = False

    def drawn(self, model: SpeedModel, shares: np.ndarray) -> FittedRoad:
        road = copy.copy(self)
        road._take(model, shares, COARSE)
        return road

    def _take(self, model: SpeedModel, shares: np.ndarray, resolution: Resolution) -> None:
        self.model, self.shares, self.resolution = model, shares, resolution
        self._peak_flows = np.asarray(flows_at_capacity(model, shares, resolution))

    def arrivals(self, share: float | np.ndarray | None) -> np.ndarray:
        """Each population's share (..., M) of a flow in which the trucks have `share`."""
        self.divided_a_total = True
        if (share := share if self.truck_share is None else self.truck_share) is not None:
            return np.asarray(self.fit.mixture(share))
        self._used_shares = True
        return self._peak_flows / self._peak_flows.sum()

    def present(self, share: float | None, density: float) -> np.ndarray:
        """Each population's share of `density` (veh/km/lane), in which the trucks have `share`."""
        self.divided_a_total = True
        if self.truck_share is not None:
            passing = jnp.asarray(self.fit.mixture(self.truck_share))
            return np.asarray(road_shares_at_density(self.model, passing, jnp.asarray(density)))
        self._used_shares |= share is None
        return self.shares if share is None else np.asarray(self.fit.mixture(share))

    def capacity(self, road: RoadTable) -> tuple[float, float | None]:
        """The factor on the model's capacity, and the capacity drop, that `road` asks for.

        A measured drop is from the breakdown flow. The diagram's own peak averages free and queued
        traffic, so a drop from there would count part of the loss twice.
        """
        stated, drop = road.capacity_veh_h_lane, road.capacity_drop
        if stated is None and not self.fit.saw_congestion:
            raise InputError(
                "the model never saw congestion, so its capacity is a guess, and so would any "
                "queue be. Fit rows that include a queue, or state the capacity here, such as "
                "capacity_veh_h_lane = 2000."
            )
        if stated is not None and road.capacity_factor is not None:
            raise InputError("give capacity_veh_h_lane or capacity_factor, not both.")
        factor = 1.0 if road.capacity_factor is None else road.capacity_factor
        if isinstance(drop, str):
            breakdown, discharge = self._measured_flows().values()
            highest = max(breakdown, discharge)
            factor, drop = factor * highest / self._fitted_capacity, 1 - discharge / highest
        return factor if stated is None else stated / self._peak_flows.sum(), drop

    def relied_on(self, road: RoadTable) -> dict[str, Any]:
        """For the summary: the fitted values that the scenario used, and any stated capacity."""
        trucks = None
        if self._used_shares and len(self.model.names) > 1:
            trucks = {
                "of_vehicles_on_road": float(1 - self.shares[0]),
                "of_flow_at_capacity": float(1 - self._peak_flows[0] / self._peak_flows.sum()),
                "assumed": self.fit.trucks_assumed,
            }
        return {
            "fitted_truck_share": trucks,
            "fitted_flows": self._measured_flows() if road.capacity_drop == "fit" else None,
            "stated_capacity_veh_h_lane": road.capacity_veh_h_lane,
            "trucks_assumed": self.fit.trucks_assumed,
        }

    def _measured_flows(self) -> dict[str, float]:
        estimates = self.fit.estimates
        if missing := [name for name in FLOWS if name not in estimates]:
            cause = f"needs timed data with enough breakdowns, and this fit has no {missing[0]}"
        elif IN_ANOTHER_QUEUE in estimates["discharge_flow"].flags:
            cause = "needs a bottleneck's own drop, and this station stood in another one's queue"
        else:
            return {name: estimates[name].value for name in FLOWS}
        raise InputError(f'capacity_drop = "fit" {cause}. Give a fraction instead; 0.07 is usual.')


class CorridorRoad:
    """A corridor, for a file of changes to its day.

    Attributes:
        ends: The positions of its first and last stations, in km.
        start, minutes: The time of day at which its day starts, and how long that lasts.
    """

    def __init__(self, corridor: Corridor, truck_share: float | None = None) -> None:
        record, day = corridor._record, corridor._record.day
        self.model, self.truck_share = corridor.model, truck_share
        self.ends = record.geometry.km[0], record.geometry.km[-1]
        self.start = day.clock_s / 60
        self.minutes = len(day.boundary.arrivals) * day.interval_s / 60
        self._usual_share = float(flow_share(record.diagram, record.truck_share))

    def arrivals(self, share: float | None) -> np.ndarray:
        trucks = next(x for x in (self.truck_share, share, self._usual_share) if x is not None)
        return np.array([1 - trucks, trucks])
