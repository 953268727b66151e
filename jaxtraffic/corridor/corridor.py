"""A fitted corridor: all that is saved of it, its tables, and its day as a scenario."""

import os
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Annotated, Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, ArrayLike, Float
from msgspec import Meta

from jaxtraffic.corridor.boundaries import Day, Incident
from jaxtraffic.corridor.diagram import Lane, SampledDiagram, lane_of
from jaxtraffic.corridor.geometry import Geometry
from jaxtraffic.corridor.road import MeasuredRoad, RoadValues
from jaxtraffic.corridor.saving import read_corridor, to_json
from jaxtraffic.kinetic.checks import non_negative, require, unit_interval
from jaxtraffic.macroscopic.arguments import as_array
from jaxtraffic.macroscopic.events import Event
from jaxtraffic.macroscopic.ramps import OffRamp, OnRamp
from jaxtraffic.macroscopic.scenario import Scenario
from jaxtraffic.macroscopic.solver.scheme import Conditions
from jaxtraffic.macroscopic.solver.tabulation import at_capacity
from jaxtraffic.output import write_files


@dataclass(frozen=True, repr=False, eq=False)
class Corridor:
    """A road between two stations, as `replay` fitted it. Its fields are corridor.json's keys.

    Attributes:
        model: The diagram of cars and trucks that the sections share, to go with `scenario`.
        truck_share: The usual share of the vehicles on the road.
        trucks_assumed: Whether no station counted trucks.
        saw_congestion: Whether a station had a queue at the times that were fitted.
        geometry: The stations, junctions, ramps and cells.
        values: What was fitted through the solver.
        parameters: How many numbers that was.
        top_speed_factor: The factor on the free speed that set the time step.
        queue_head_hours: How long each junction was an active bottleneck in the fitted data.
        ramp_flows: The mean veh/h that each ramp adds.
        ignored: Why each faulty station was not fitted to.
        fitted_spans: The first and last second of each stretch of time that was.
        incidents: Those in the fitted times, which a replay of those times repeats.
        flow_covariance: Of the logarithms of the flows at which the road breaks down and
            discharges. A study's draws take the second's variance. None if it is unknown.
        day: The traffic for what-if questions.

    Example:
        >>> from importlib.resources import files
        >>> corridor = jt.load_corridor(files("jaxtraffic") / "samples/simulated_corridor.json")
        >>> corridor.ramps["source"].tolist()
        ['inferred']
    """

    model: SampledDiagram
    truck_share: Annotated[float, Meta(ge=0, le=1)]
    trucks_assumed: bool
    saw_congestion: bool
    geometry: Geometry
    values: RoadValues
    parameters: int
    top_speed_factor: Annotated[float, Meta(ge=0.1, le=10)]
    queue_head_hours: Float[np.ndarray, " junctions"]
    ramp_flows: Float[np.ndarray, " ramps"]
    ignored: dict[str, str]
    fitted_spans: Float[np.ndarray, "spans 2"]
    incidents: tuple[Incident, ...]
    flow_covariance: Float[np.ndarray, "2 2"] | None
    day: Day

    @cached_property
    def lane(self) -> Lane:
        """One lane of `model`, at the usual share of trucks."""
        return lane_of(self.model, self.truck_share)

    def road(self, interval_s: float) -> MeasuredRoad:
        """The solver's road, for rows that are `interval_s` apart."""
        return MeasuredRoad(self.lane, self.geometry, interval_s, self.top_speed_factor)

    @cached_property
    def sections(self) -> pd.DataFrame:
        """Each fitted station's part of the road. Capacity is at the usual share of trucks."""
        geometry, lane, values = self.geometry, self.lane, jax.device_get(self.values)
        columns = {
            "from_km": [geometry.km[0], *geometry.junction_km],
            "to_km": [*geometry.junction_km, geometry.km[-1]],
            "lanes": geometry.section_lanes,
            "car_free_speed_km_h": lane.diagram.free_speeds[0, 0, 0] * values.speed_factor,
            "capacity_veh_h": lane.capacity * geometry.section_lanes * values.capacity_factor,
            "wave_speed_km_h": values.wave_speed,
        }
        return pd.DataFrame(columns, pd.Index(geometry.fitted, name="station"))

    @cached_property
    def junctions(self) -> pd.DataFrame:
        """Where two sections meet, a queue can have its head.

        `capacity_veh_h` is the most that gets past there, `discharge_veh_h` what a queue lets
        out, and `queue_head_hours` how long the fitted data had a lasting queue's head there.
        """
        values = jax.device_get(self.values)
        most = self.sections["capacity_veh_h"].to_numpy()[1:] * np.minimum(values.bottleneck, 1)
        columns = {
            "after": self.geometry.fitted[:-1],
            "before": self.geometry.fitted[1:],
            "position_km": self.geometry.junction_km,
            "capacity_veh_h": most,
            "discharge_veh_h": most * (1 - values.bottleneck_drop),
            "queue_head_hours": self.queue_head_hours,
        }
        return pd.DataFrame(columns)

    @cached_property
    def ramps(self) -> pd.DataFrame:
        """Each ramp, whether its flow was `counted` or `inferred`, and its mean net flow in."""
        ramps = self.geometry.ramps
        columns = {
            "position_km": [ramp.km for ramp in ramps],
            "source": ["counted" if ramp.kind else "inferred" for ramp in ramps],
            "net_flow_veh_h": self.ramp_flows,
        }
        return pd.DataFrame(columns, pd.Index([ramp.name for ramp in ramps], name="ramp"))

    def scenario(
        self,
        *,
        events: Sequence[Event] = (),
        ramps: Sequence[OnRamp | OffRamp] = (),
        demand_factor: ArrayLike = 1.0,
        truck_factor: ArrayLike = 1.0,
        truck_share: ArrayLike | None = None,
        capacity_factor: ArrayLike = 1.0,
        capacity_drop: ArrayLike | None = None,
    ) -> Scenario:
        """The corridor's day, with changes, for `simulate` with `model`.

        Args:
            events: Their km are the file's `position_km`, and their minutes count from the day's
                first row.
            ramps: Added to the road's own, with km and minutes as for `events`.
            demand_factor: On all that enters.
            truck_factor: A further factor on the trucks.
            truck_share: The trucks' share of the flow, in place of that of the day.
            capacity_factor: On the capacity everywhere.
            capacity_drop: A fraction, in place of the fitted one.
        """
        demand = as_array(demand_factor, "demand_factor")
        factors = demand * jnp.stack([1, as_array(truck_factor, "truck_factor")])
        require(factors, non_negative, "demand_factor and truck_factor must be 0 or more")
        if (share := truck_share) is not None:
            share = as_array(share, "truck_share")
            require(share, unit_interval, "truck_share must lie between 0 and 1")
        day, road = self.day, self.road(self.day.interval_s)
        intervals, density = _changed_day(road, self.values, day, factors, share)
        return MeasuredDay(
            intervals=intervals,
            geometry=self.geometry,
            length_km=self.geometry.length_km,
            minutes=day.minutes,
            demand=intervals.arrivals,
            demand_minutes=np.arange(len(intervals.arrivals)) * day.interval_s / 60,
            initial_density=density,
            events=events,
            ramps=ramps,
            capacity_factor=capacity_factor,
            capacity_drop=capacity_drop,
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a corridor.json at `path`, whole or not at all. Every later release opens it."""
        write_files({Path(path): to_json(self)})

    def __repr__(self) -> str:
        geometry, ramps = self.geometry, len(self.geometry.ramps)
        return (
            f"<Corridor: {geometry.names[0]} to {geometry.names[-1]}, {geometry.length_km:.3g} km, "
            f"{len(geometry.names)} stations, {ramps} ramp{'s' * (ramps != 1)}>"
        )


def load_corridor(path: str | os.PathLike[str]) -> Corridor:
    """Open a corridor.json, or the one in a folder.

    Args:
        path: What `jaxtraffic replay` or `Corridor.save` wrote.

    Example:
        >>> from importlib.resources import files
        >>> jt.load_corridor(files("jaxtraffic") / "samples/simulated_corridor.json")
        <Corridor: S1 to S6, 5 km, 6 stations, 1 ramp>
    """
    return read_corridor(Path(path), Corridor)


class MeasuredDay(Scenario):
    """A scenario whose road and ends were measured: the `Conditions` of equal `intervals`."""

    sharp: ClassVar[bool] = True
    _: KW_ONLY
    intervals: Conditions
    geometry: Geometry = eqx.field(static=True)

    @property
    def ends_km(self) -> tuple[float, float]:
        return self.geometry.km[0], self.geometry.km[-1]

    def cells(self, cell_metres: float) -> int:
        return self.geometry.cells

    def own_conditions(self, cells: int, t: Array, dt: Array) -> Conditions:
        count = len(self.demand)
        index = jnp.minimum(((t + dt / 2) * 60 / self.minutes * count).astype(int), count - 1)
        now = jax.tree.map(lambda x: x[index], self.intervals._replace(arrivals=self.demand))
        # A limit inside the corridor is its own bottleneck that day. The exit's is another road's.
        inside = jnp.where(jnp.arange(cells) < cells - 1, self.capacity_factor, 1)
        return now._replace(flow_limit=inside * now.flow_limit)

    def own_factors(self) -> tuple[Array, Array]:
        road = self.intervals
        return (road.capacity_factor / road.jam_factor).ravel(), road.speed_factor.ravel()


@eqx.filter_jit
def _changed_day(
    road: MeasuredRoad, values: RoadValues, day: Day, factors: Array, share: Array | None
) -> tuple[Conditions, Array]:
    """The conditions in each interval of a day, and the density (cells, 2) that it starts from.

    Its demand is what was counted, and as much of the excess as got in when it is replayed.
    `factors` multiply its cars and trucks, and `share` replaces the trucks' share of them.
    """
    state = road.start(values, day.start)
    _, (tallies, waiting) = road.run(values, state, day.boundary)
    arrived = jnp.maximum(tallies.entered + jnp.diff(waiting, axis=0, prepend=0), 0)
    usual = arrived / road.interval_hours + 1e-6
    arrivals = usual if share is None else jnp.outer(usual.sum(1), jnp.stack([1 - share, share]))
    arrivals *= factors[None]
    usual_flow = day.boundary.usual_flow * arrivals.sum(axis=1) / usual.sum(axis=1)
    boundary = eqx.tree_at(
        lambda x: (x.arrivals, x.usual_flow), day.boundary, (arrivals, usual_flow)
    )
    now: Any = road.conditions(values, boundary)
    # Limits were counted in the day's own vehicles, and fewer of a heavier mixture get by.
    peaks = jax.vmap(partial(at_capacity, road.lane.tables, road.lane.diagram.lengths))
    changed, own = (peaks(x / x.sum(axis=1)[:, None]).flux for x in (arrivals + 1e-9, usual))
    now = now._replace(excess=None, flow_limit=now.flow_limit * (changed / own)[:, None])
    # Rounding must not overfill a cell that starts in a standing queue.
    room = (1 + 1e-6) * road.scheme.dx * now.lanes[0] * now.jam_factor[0]
    return now, state.vehicles / room[:, None]
