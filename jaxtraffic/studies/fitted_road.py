"""What a scenario file takes from a fit or a corridor: its trucks, capacity and capacity drop."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from scipy.special import ndtri

from jaxtraffic.calibration.breakdowns import IN_ANOTHER_QUEUE
from jaxtraffic.calibration.result import Fit
from jaxtraffic.corridor.corridor import Corridor
from jaxtraffic.corridor.diagram import flow_share
from jaxtraffic.errors import InputError
from jaxtraffic.kinetic.diagram import SpeedModel
from jaxtraffic.macroscopic.road import state_at_capacity
from jaxtraffic.macroscopic.scenario import Scenario
from jaxtraffic.macroscopic.shares import flow_shares, road_shares
from jaxtraffic.studies.scenario_keys import CapacityTable

FLOWS = ("breakdown_flow", "discharge_flow")


class FittedRoad:
    """A fit's own model and its shares (M,) of the road, or those of one of its `draws`.

    Arrivals are a flow, but a density and the fitted share count the vehicles on the road.
    The two convert at the speeds at capacity. `truck_share` is of the flow, and replaces others.
    """

    def __init__(self, fit: Fit, truck_share: float | None = None) -> None:
        self.source, self.truck_share = fit, truck_share
        self._take(fit.model, np.asarray(fit.mixture(None)))
        self._fitted_capacity = self._capacity
        self.divided_a_total = self._used_shares = False

    def draws(self, count: int) -> Iterator[FittedRoad]:
        drawn = jax.device_get(self.source.draws(count, between_stations=True))
        for number in range(count):
            road = copy.copy(self)
            road._take(*jax.tree.map(lambda x, i=number: np.asarray(x[i]), drawn))
            yield road

    def _take(self, model: SpeedModel, shares: np.ndarray) -> None:
        self.model, self.shares = model, shares
        peak = jax.device_get(state_at_capacity(model, shares))
        self._capacity, self._speeds = peak.flux, peak.population_speed

    def arrivals(self, share: float | np.ndarray | None) -> np.ndarray:
        """Each population's share (..., M) of a flow in which the trucks have `share`."""
        self.divided_a_total = True
        if (share := share if self.truck_share is None else self.truck_share) is not None:
            return np.asarray(self.source.mixture(share))
        self._used_shares = True
        return flow_shares(self.shares, self._speeds)

    def present(self, share: float | None) -> np.ndarray:
        """Each population's share of a density, in which the trucks have `share`."""
        self.divided_a_total = True
        if self.truck_share is not None:
            return road_shares(np.asarray(self.source.mixture(self.truck_share)), self._speeds)
        self._used_shares |= share is None
        return self.shares if share is None else np.asarray(self.source.mixture(share))

    def capacity(self, road: CapacityTable) -> tuple[float, float | None]:
        """The factor on the model's capacity, and the capacity drop, that `road` asks for.

        A measured drop is from the breakdown flow. The diagram's own peak averages free and queued
        traffic, so a drop from there would count part of the loss twice.
        """
        stated, drop = _stated_capacity(road, self.source), road.capacity_drop
        factor = 1.0 if road.capacity_factor is None else road.capacity_factor
        if isinstance(drop, str):
            breakdown, discharge = self._measured_flows().values()
            highest = max(breakdown, discharge)
            factor, drop = factor * highest / self._fitted_capacity, 1 - discharge / highest
        return factor if stated is None else stated / self._capacity, drop

    def relied_on(self, road: CapacityTable) -> dict[str, Any]:
        """For the summary: the fitted values that the scenario used, and the fit's doubts."""
        if self.truck_share is not None and not self.divided_a_total:
            raise InputError("The scenario gives each population by name. Remove --truck-share.")
        # Queues hang on the capacity. A model that saw no congestion has been given one by now.
        doubts = [x for x in self.source.warnings if x.concerns_capacity]
        trucks = None
        if self._used_shares and len(self.model.names) > 1:
            trucks = {
                "of_vehicles_on_road": float(1 - self.shares[0]),
                "of_flow_at_capacity": float(1 - flow_shares(self.shares, self._speeds)[0]),
                "assumed": self.source.trucks_assumed,
            }
        return {
            "fitted_truck_share": trucks,
            "fitted_flows": self._measured_flows() if road.capacity_drop == "fit" else None,
            "warnings": [f"From the fit: {x}" for x in doubts if x.kind != "no congestion"],
        }

    def _measured_flows(self) -> dict[str, float]:
        estimates = self.source.estimates
        if missing := [name for name in FLOWS if name not in estimates]:
            cause = f"needs timed data with enough breakdowns, and this fit has no {missing[0]}"
        elif IN_ANOTHER_QUEUE in estimates["discharge_flow"].flags:
            cause = "needs a bottleneck's own drop, and this station stood in another one's queue"
        else:
            return {name: estimates[name].value for name in FLOWS}
        raise InputError(f'capacity_drop = "fit" {cause}. Give a fraction instead; 0.07 is usual.')


class CorridorRoad:
    """A corridor, or one of its `draws`, in which every capacity is multiplied by `error`."""

    def __init__(self, corridor: Corridor, truck_share: float | None, error: float = 1.0) -> None:
        self.source, self.model = corridor, corridor.model
        self.truck_share, self.error = truck_share, error

    def draws(self, count: int) -> Iterator[CorridorRoad]:
        """Even quantiles of a log-normal error, since there is only one."""
        if (covariance := self.source.flow_covariance) is None:
            raise InputError("This corridor was saved without its uncertainty. Fit it again.")
        logs = np.sqrt(abs(covariance[1, 1])) * ndtri((np.arange(count) + 0.5) / count)
        return (CorridorRoad(self.source, self.truck_share, x) for x in np.exp(logs))

    def arrivals(self, share: float | None) -> np.ndarray:
        usual = flow_share(self.model, self.source.truck_share)
        trucks = next(x for x in (self.truck_share, share, usual) if x is not None)
        return np.array([1 - trucks, trucks])

    def cases(self, road: CapacityTable, **changes: Any) -> tuple[Scenario, Scenario]:
        """The day with `changes`, and as it was. A stated capacity is the narrowest section's."""
        stated, sections = _stated_capacity(road, self.source), self.source.sections
        own = stated / min(sections["capacity_veh_h"] / sections["lanes"]) if stated else self.error
        changed = self.source.scenario(
            capacity_factor=own * (1 if road.capacity_factor is None else road.capacity_factor),
            capacity_drop=None if road.capacity_drop == "fit" else road.capacity_drop,
            truck_share=self.truck_share,
            **changes,
        )
        return changed, self.source.scenario(capacity_factor=own)

    def relied_on(self, road: CapacityTable) -> dict[str, Any]:
        """For the summary."""
        return {"day": self.source.day.label, "warnings": []}


Road = FittedRoad | CorridorRoad


def _stated_capacity(road: CapacityTable, source: Fit | Corridor) -> float | None:
    if road.capacity_veh_h_lane is None and not source.saw_congestion:
        raise InputError(
            "the model never saw congestion, so its capacity is a guess, and so would any queue "
            "be. Fit rows that include a queue, or state the capacity here, such as "
            "capacity_veh_h_lane = 2000."
        )
    if road.capacity_veh_h_lane is not None and road.capacity_factor is not None:
        raise InputError("give capacity_veh_h_lane or capacity_factor, not both.")
    return road.capacity_veh_h_lane
