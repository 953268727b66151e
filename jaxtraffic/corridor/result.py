"""A fitted corridor: its tables for the reader, and its day as a scenario for what-if questions.

This is the end of a replay's path. `Corridor` is the public face of a `CorridorRecord`.
`Corridor.scenario` records what `solver.py` would do to the road in each interval of the saved day,
so that `simulate` can run that day again with events, ramps and other traffic.
"""

from __future__ import annotations

import copy
import os
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, ArrayLike

from jaxtraffic.corridor.boundaries import BoundaryConditions, InitialCondition
from jaxtraffic.corridor.geometry import Geometry
from jaxtraffic.corridor.saving import CorridorRecord, read_record, to_json
from jaxtraffic.corridor.solver import CorridorParameters, CorridorSolver, critical_point
from jaxtraffic.errors import InputError
from jaxtraffic.kinetic.checks import known, non_negative, require
from jaxtraffic.kinetic.diagram import SpeedModel
from jaxtraffic.macroscopic.arguments import fraction_rule, one_number, optional_number
from jaxtraffic.macroscopic.events import Event
from jaxtraffic.macroscopic.ramps import OffRamp, OnRamp
from jaxtraffic.macroscopic.sampled import SampledDiagram
from jaxtraffic.macroscopic.scenario import Scenario
from jaxtraffic.macroscopic.solver.recording import Recording
from jaxtraffic.macroscopic.solver.scheme import Conditions
from jaxtraffic.output import write_files

AnyRamp = TypeVar("AnyRamp", bound=OnRamp | OffRamp)


@dataclass(frozen=True, repr=False)
class Corridor:
    """A road between two stations, as `replay` fitted it, with one of its days.

    Example:
        >>> from importlib.resources import files
        >>> corridor = jt.load_corridor(files("jaxtraffic") / "samples/simulated_corridor.json")
        >>> corridor.ramps["source"].tolist()
        ['inferred']
    """

    _record: CorridorRecord

    @property
    def model(self) -> SpeedModel:
        """The diagram of cars and trucks that the sections share, to go with `scenario`."""
        return self._record.diagram

    @property
    def parameters(self) -> int:
        """How many values were fitted through the solver."""
        return self._record.parameters

    @cached_property
    def sections(self) -> pd.DataFrame:
        """Each fitted station's part of the road. Capacity is at the usual share of trucks."""
        record, geometry, values = self._record, self._record.geometry, self._record.values
        lane_capacity = float(critical_point(record.diagram, record.truck_share).flow)
        car_speed = float(record.diagram.free_speeds[0, 0, 0])
        columns = {
            "from_km": [geometry.km[0], *geometry.junction_km],
            "to_km": [*geometry.junction_km, geometry.km[-1]],
            "lanes": geometry.section_lanes,
            "car_free_speed_km_h": car_speed * np.asarray(values.speed_factor),
            "capacity_veh_h": lane_capacity * geometry.section_lanes * values.capacity_factor,
            "wave_speed_km_h": values.wave_speed,
        }
        table = {name: np.asarray(column) for name, column in columns.items()}
        return pd.DataFrame(table, pd.Index(geometry.fitted, name="station"))

    @cached_property
    def junctions(self) -> pd.DataFrame:
        """Where two sections meet, a queue can have its head.

        `capacity_veh_h` is the most that gets past there, `discharge_veh_h` what a queue lets
        out, and `queue_head_hours` how long the fitted data had a lasting queue's head there.
        """
        record, geometry = self._record, self._record.geometry
        narrowing = np.minimum(record.values.bottleneck, 1)
        capacity = self.sections["capacity_veh_h"].to_numpy()[1:] * narrowing
        columns = {
            "after": geometry.fitted[:-1],
            "before": geometry.fitted[1:],
            "position_km": geometry.junction_km,
            "capacity_veh_h": capacity,
            "discharge_veh_h": capacity
            * (1 - np.maximum(record.values.bottleneck_drop, record.values.capacity_drop)),
            "queue_head_hours": record.queue_head_hours,
        }
        return pd.DataFrame(columns)

    @cached_property
    def ramps(self) -> pd.DataFrame:
        """Each ramp, whether its flow was `counted` or `inferred`, and its mean net flow in."""
        ramps = self._record.geometry.ramps
        columns = {
            "position_km": [ramp.km for ramp in ramps],
            "source": ["counted" if ramp.is_counted else "inferred" for ramp in ramps],
            "net_flow_veh_h": self._record.ramp_flows,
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
        demand = one_number(demand_factor, "demand_factor")
        trucks = one_number(truck_factor, "truck_factor")
        require(demand, non_negative, "demand_factor must be finite and not negative")
        require(trucks, non_negative, "truck_factor must be finite and not negative")
        if (share := optional_number(truck_share, "truck_share")) is not None:
            require(*fraction_rule(share, "truck_share"))
        record, day, geometry = self._record, self._record.day, self._record.geometry
        conditions, density = _changed_day(
            record.solver(day.interval_s),
            record.diagram,
            record.values,
            day.start,
            day.boundary,
            demand * jnp.stack([1, trucks]),
            share,
            one_number(capacity_factor, "capacity_factor"),
        )
        return Scenario(
            length_km=geometry.length_km,
            minutes=len(day.boundary.arrivals) * day.interval_s / 60,
            initial_density=density,
            events=[_event_from_entrance(event, geometry) for event in events],
            ramps=[_ramp_from_entrance(ramp, geometry) for ramp in ramps],
            capacity_factor=capacity_factor,
            capacity_drop=capacity_drop,
            recording=Recording(conditions, day.interval_s / 3600),
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a corridor.json at `path`, whole or not at all. Every later release opens it."""
        write_files({Path(path): to_json(self._record)})

    def __repr__(self) -> str:
        geometry, ramps = self._record.geometry, len(self._record.geometry.ramps)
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
        >>> corridor = jt.load_corridor(files("jaxtraffic") / "samples/simulated_corridor.json")
        >>> corridor
        <Corridor: S1 to S6, 5 km, 6 stations, 1 ramp>
    """
    return Corridor(read_record(Path(path)))


@eqx.filter_jit
def _changed_day(
    solver: CorridorSolver,
    diagram: SampledDiagram,
    values: CorridorParameters,
    start: InitialCondition,
    boundary: BoundaryConditions,
    factors: Array,
    share: Array | None,
    capacity_factor: Array,
) -> tuple[Conditions, Array]:
    """The conditions in each interval of a day, and the density (cells, 2) that it starts from.

    `factors` multiply the cars and the trucks that arrive, and `share` replaces the trucks' share
    of them. The arrivals are those that got in during the replay, so now none is discarded.
    """
    road, state = solver.fixed_conditions(values), solver.start(values, start)
    usual = solver.run(values, state, boundary)[1].arrivals + 1e-6
    arrivals = usual if share is None else jnp.outer(usual.sum(1), jnp.stack([1 - share, share]))
    arrivals *= factors[None]
    growth = arrivals.sum(axis=1) / usual.sum(axis=1)
    changed = eqx.tree_at(
        lambda b: (b.arrivals, b.usual_flow), boundary, (arrivals, boundary.usual_flow * growth)
    )
    conditions = jax.vmap(solver.conditions, (None, None, 0))(values, road, changed)
    # Limits were counted in the day's own vehicles, and fewer of a heavier mixture get by.
    capacity_ratio = _capacity_for(diagram, arrivals) / _capacity_for(diagram, usual)
    assert conditions.flow_limit is not None
    limit = conditions.flow_limit * capacity_ratio[:, None]
    # A limit inside the corridor is its own bottleneck on that day. The exit's is another road's.
    conditions = conditions._replace(flow_limit=limit.at[:, :-1].multiply(capacity_factor))
    density = state.vehicles / (solver.scheme.dx * road.lanes[:, None])
    return conditions, density


def _capacity_for(diagram: SampledDiagram, arrivals: Array) -> Array:
    """veh/h/lane, for the trucks' share of each row of `arrivals`."""
    trucks = jnp.linspace(0, 1, len(diagram.critical))
    per_metre = jnp.stack([1 - trucks, trucks], axis=1) / diagram.lengths[None]
    flows = 1000 * diagram.critical[:, None] * per_metre * diagram.free_speeds[:, -1]
    share = arrivals[:, 1] / (arrivals.sum(axis=1) + 1e-9)
    return jnp.interp(share, flows[:, 1] / flows.sum(axis=1), flows.sum(axis=1))


def _event_from_entrance(event: Event, geometry: Geometry) -> Event:
    """The same event, with its km counted from the first station, as the solver counts them."""
    km, everywhere = known(event.km), (0, np.inf)
    if km is not None and tuple(km) == everywhere:
        return event
    if km is not None and not (km[0] < geometry.km[-1] and km[1] > geometry.km[0]):
        raise InputError(f"An event's km, {km[0]:g} to {km[1]:g}, {_off_the_road(geometry)}")
    return eqx.tree_at(lambda e: e.km, event, jnp.maximum(event.km - geometry.km[0], 0))


def _ramp_from_entrance(ramp: AnyRamp, geometry: Geometry) -> AnyRamp:
    if not geometry.km[0] < ramp.km < geometry.km[-1]:
        raise InputError(f"A ramp's km, {ramp.km:g}, {_off_the_road(geometry)}")
    moved = copy.copy(ramp)
    object.__setattr__(moved, "km", ramp.km - geometry.km[0])  # Static fields are not tree_at's.
    return moved


def _off_the_road(geometry: Geometry) -> str:
    return (
        f"is off the corridor. Use its position_km, from {geometry.km[0]:g} to {geometry.km[-1]:g}."
    )
