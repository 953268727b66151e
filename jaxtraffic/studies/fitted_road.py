"""What a scenario file takes from a fit or a corridor: its trucks and its capacity drop."""

from functools import cached_property
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxtraffic.calibration.result import Fit, trucks_are_assumed
from jaxtraffic.corridor.boundaries import flow_share
from jaxtraffic.corridor.result import Corridor
from jaxtraffic.errors import InputError
from jaxtraffic.kinetic.diagram import SpeedModel
from jaxtraffic.macroscopic.road import flows_at_capacity
from jaxtraffic.macroscopic.shares import road_shares_at_density
from jaxtraffic.macroscopic.solver.tabulation import COARSE, FINE

FLOWS = ("breakdown_flow", "discharge_flow")


class Draw(NamedTuple):
    """A model, its shares (M,) of the road, and those of `FLOWS` that the fit has."""

    model: SpeedModel
    shares: np.ndarray
    flows: dict[str, float]


class FittedRoad:
    """A fit's own values, or a `draw` from its uncertainty.

    Arrivals are a flow, but a density and the fitted share count the vehicles on the road.
    `truck_share` is a share of the flow, and replaces every other.
    """

    def __init__(
        self, fit: Fit, truck_share: float | None = None, draw: Draw | None = None
    ) -> None:
        self.fit, self.truck_share = fit, truck_share
        self.resolution = FINE if draw is None else COARSE
        flows = {name: fit.estimates[name].value for name in FLOWS if name in fit.estimates}
        self.model, self.shares, self.flows = draw or Draw(
            fit.model, np.asarray(fit.mixture(None)), flows
        )
        self.divided_a_total = self._used_shares = self._used_flows = False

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

    def measured_capacity_drop(self) -> tuple[float, float]:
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
        highest = max(breakdown, discharge)
        return highest / self._peak_flows.sum(), 1 - discharge / highest

    def relied_on(self) -> dict[str, Any]:
        """For the summary: the fitted values that the scenario used."""
        trucks, assumed = None, trucks_are_assumed(self.fit)
        if self._used_shares and len(self.model.names) > 1:
            trucks = {
                "of_vehicles_on_road": float(1 - self.shares[0]),
                "of_flow_at_capacity": float(1 - self._peak_flows[0] / self._peak_flows.sum()),
                "assumed": assumed,
            }
        return {
            "fitted_truck_share": trucks,
            "fitted_flows": self.flows if self._used_flows else None,
            "trucks_assumed": assumed,
        }

    @cached_property
    def _peak_flows(self) -> np.ndarray:
        return np.asarray(flows_at_capacity(self.model, self.shares, self.resolution))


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
