"""A fitted corridor."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd
from jaxtyping import ArrayLike

from jaxtraffic.corridor.driving import Driver, driver_for, peak_of
from jaxtraffic.corridor.saving import Record, read_record, to_json
from jaxtraffic.corridor.what_if import scenario_of
from jaxtraffic.kinetic.diagram import SpeedModel
from jaxtraffic.macroscopic.events import Event
from jaxtraffic.macroscopic.ramps import OffRamp, OnRamp
from jaxtraffic.macroscopic.scenario import Scenario
from jaxtraffic.output import write_files


@dataclass(frozen=True, repr=False)
class Corridor:
    """A road between two stations, as `replay` fitted it, with one of its days.

    Example:
        >>> from importlib.resources import files
        >>> corridor = jt.load_corridor(files("jaxtraffic") / "samples/simulated_corridor.json")
        >>> corridor.ramps["source"].tolist()
        ['inferred']
    """

    _record: Record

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
        record, place, values = self._record, self._record.geometry, self._record.values
        lane_capacity = float(peak_of(record.diagram, record.truck_share).flow)
        car_speed = float(record.diagram.free_speeds[0, 0, 0])
        columns = {
            "from_km": [place.km[0], *place.junction_km],
            "to_km": [*place.junction_km, place.km[-1]],
            "lanes": place.section_lanes,
            "car_free_speed_km_h": car_speed * np.asarray(values.speed_factor),
            "capacity_veh_h": lane_capacity * place.section_lanes * values.capacity_factor,
            "wave_speed_km_h": values.wave_speed,
        }
        table = {name: np.asarray(column) for name, column in columns.items()}
        return pd.DataFrame(table, pd.Index(place.fitted, name="station"))

    @cached_property
    def junctions(self) -> pd.DataFrame:
        """Where two sections meet, a queue can have its head.

        `capacity_veh_h` is the most that gets past there, `discharge_veh_h` what a queue lets
        out, and `queue_head_hours` how long the fitted data had a lasting queue's head there.
        """
        record, place = self._record, self._record.geometry
        narrowing = np.minimum(record.values.bottleneck, 1)
        capacity = self.sections["capacity_veh_h"].to_numpy()[1:] * narrowing
        columns = {
            "after": place.fitted[:-1],
            "before": place.fitted[1:],
            "position_km": place.junction_km,
            "capacity_veh_h": capacity,
            "discharge_veh_h": capacity * (1 - float(record.values.capacity_drop)),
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
        return scenario_of(
            self._record,
            driver_of(self._record, self._record.day.interval_s),
            events,
            ramps,
            (demand_factor, truck_factor, truck_share),
            capacity_factor,
            capacity_drop,
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a corridor.json at `path`, whole or not at all. Every later release opens it."""
        write_files({Path(path): to_json(self._record)})

    def __repr__(self) -> str:
        place = self._record.geometry
        return (
            f"<Corridor: {place.names[0]} to {place.names[-1]}, {place.length_km:.3g} km, "
            f"{len(place.names)} stations, {len(place.ramps)} ramp{'s' * (len(place.ramps) != 1)}>"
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


def driver_of(record: Record, interval_s: float) -> Driver:
    peak = peak_of(record.diagram, record.truck_share)
    return driver_for(record.diagram, peak, record.geometry, interval_s, record.top_speed_factor)
