"""Where a corridor's stations, sections and ramps fall on the solver's cells.

    station    A           B           C
    section    |  A  |     B     |  C  |
    junction         0           1

Each station that is fitted to has a section of the road, with a diagram of its own. A junction
lies between each two sections, and can have a bottleneck and an inferred ramp. The road is cut into
cells of one length, and face i is the downstream end of cell i. `fitting.py` lays the road out
once, and the layout is saved with the corridor.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Annotated

import numpy as np
from msgspec import Meta

from jaxtraffic.corridor.measurements import Measurements
from jaxtraffic.errors import InputError

ON, OFF = "on", "off"

_CELLS_BETWEEN_STATIONS = 3
"""Enough for a station, a ramp and a bottleneck each to have a cell. More predict no better."""

_SHORTEST_CELL_KM, _LONGEST_CELL_KM = 0.05, 0.35
"""The cost grows as the inverse square of the length, and longer cells blur a queue's tail."""

_LONGEST_ROAD_KM = 300
"""Positions that span more are surely in metres."""


@dataclass(frozen=True)
class RampSite:
    """A ramp's place. `kind` is `ON` or `OFF` if it was counted.

    An inferred ramp stands for the net flow of all between two stations, so has no `kind`.
    """

    name: str
    km: float
    kind: str | None = None


@dataclass(frozen=True)
class Geometry:
    """The layout. It is hashable, so that programs are compiled for it.

    Attributes:
        names, km, lanes: Of every station, in the direction of travel.
        fitted: The names of those that have a section. The rest are held out or faulty.
        junction_km: One fewer than `fitted`.
        junction_tolerance_km: How far to either side of that each junction might really be.
        cells: How many there are, from the first station to the last.
        ramps: In the direction of travel.
    """

    names: tuple[str, ...]
    km: tuple[float, ...]
    lanes: tuple[Annotated[float, Meta(ge=0.1, le=100)], ...]
    fitted: tuple[str, ...]
    junction_km: tuple[float, ...]
    junction_tolerance_km: tuple[float, ...]
    cells: Annotated[int, Meta(ge=2, le=10_000)]
    ramps: tuple[RampSite, ...] = ()

    def __post_init__(self) -> None:
        in_order = self.fitted == tuple(name for name in self.names if name in self.fitted)
        if len(self.fitted) < 3 or not in_order or not (np.diff(self.km) > 0).all():
            raise ValueError("its stations are too few, or out of order")
        junctions = {len(self.junction_km), len(self.junction_tolerance_km), len(self.fitted) - 1}
        if len({len(self.names), len(self.km), len(self.lanes)}) > 1 or len(junctions) > 1:
            raise ValueError("its lists of stations or of junctions differ in length")

    @property
    def length_km(self) -> float:
        return self.km[-1] - self.km[0]

    @property
    def dx(self) -> float:
        """A cell's length in km."""
        return self.length_km / self.cells

    @cached_property
    def centres(self) -> np.ndarray:
        """Each cell's km."""
        return self.km[0] + self.dx * (np.arange(self.cells) + 0.5)

    @cached_property
    def fitted_index(self) -> np.ndarray:
        """Where each of `fitted` stands in `names`."""
        return np.array([self.names.index(name) for name in self.fitted])

    @cached_property
    def station_cells(self) -> np.ndarray:
        """The cell that each station reads. One on a face reads the cell after it."""
        cells = (np.array(self.km) - self.km[0]) / self.dx + 1e-9
        return np.minimum(cells.astype(int), self.cells - 1)

    @cached_property
    def station_weights(self) -> np.ndarray:
        """(stations, cells): the weight of each cell in each station's reading.

        A station reads its own cell. But where one was left out of the fit, nothing says on which
        side of it the junction's ramp and bottleneck lie. It reads both sides, each by its chance.
        """
        cell, own = np.eye(self.cells), self.station_cells
        weights = cell[own]
        for j, (first, last) in enumerate(pairwise(self.fitted_index)):
            km, tolerance = self.junction_km[j], self.junction_tolerance_km[j]
            face = self.faces([km])[0]
            for i in range(first + 1, last):
                if abs(self.km[i] - km) < tolerance - 1e-9:
                    chance_after = (1 + (self.km[i] - km) / tolerance) / 2
                    before, after = min(own[i], face), min(max(own[i], face + 2), own[last])
                    weights[i] = (1 - chance_after) * cell[before] + chance_after * cell[after]
        return weights

    def faces(self, km: Sequence[float]) -> np.ndarray:
        """The nearest face that has the same stations before and after it, where there is one."""
        places = np.array(km, float)
        before = np.clip(np.searchsorted(self.km, places, "right") - 1, 0, len(self.km) - 2)
        nearest = np.round((places - self.km[0]) / self.dx).astype(int) - 1
        first, last = self.station_cells[before], self.station_cells[before + 1] - 1
        return np.minimum(np.clip(nearest, first, np.maximum(first, last)), self.cells - 2)

    @cached_property
    def ramp_faces(self) -> np.ndarray:
        """(ramps, cells), with a 1 at each ramp's face."""
        return np.eye(self.cells)[self.faces([ramp.km for ramp in self.ramps])]

    @cached_property
    def bottlenecks(self) -> np.ndarray:
        """(junctions, cells), with a 1 at the cell after each junction, and so after its ramp."""
        return np.eye(self.cells)[self.faces(self.junction_km) + 1]

    @cached_property
    def sections(self) -> np.ndarray:
        """(sections, cells), with a 1 at each cell of each section."""
        section = np.searchsorted(self.faces(self.junction_km), np.arange(self.cells))
        return np.eye(len(self.fitted))[:, section]

    @cached_property
    def between_stations(self) -> np.ndarray:
        """(sections, cells): the weights that interpolate the fitted stations' values."""
        km = np.array(self.km)[self.fitted_index]
        return np.array([np.interp(self.centres, km, one) for one in np.eye(len(km))])

    @cached_property
    def cell_lanes(self) -> np.ndarray:
        """Each cell has the lanes of the nearest station, fitted or not."""
        changes = self.faces([(a + b) / 2 for a, b in pairwise(self.km)])
        return np.array(self.lanes)[np.searchsorted(changes, np.arange(self.cells))]

    @cached_property
    def section_lanes(self) -> np.ndarray:
        return np.array(self.lanes)[self.fitted_index]


def lay_out(measured: Measurements, fitted: list[str]) -> Geometry:
    """A road with no ramps yet, and a section for each station in `fitted`.

    A junction is midway between two of them. If the lanes change at a station that was left out
    between them, it is at that change instead, as ramps and bottlenecks usually are.
    """
    km, lanes = measured.km, measured.lanes
    if not 2 * _SHORTEST_CELL_KM <= (length := km[-1] - km[0]) <= _LONGEST_ROAD_KM:
        raise InputError(
            f"The stations span {length:,.6g} km, and a corridor has from "
            f"{2 * _SHORTEST_CELL_KM:g} to {_LONGEST_ROAD_KM}. Check that position_km is in km."
        )
    junctions, tolerances = [], []
    for first, last in pairwise(measured.names.index(name) for name in fitted):
        if (changes := np.abs(np.diff(lanes[first : last + 1]))).any():
            first += int(changes.argmax())
            last = first + 1
        junctions.append(float(km[first] + km[last]) / 2)
        tolerances.append(float(km[last] - km[first]) / 2)
    spacing = np.median(np.diff(km)) / _CELLS_BETWEEN_STATIONS
    cells = math.ceil(length / np.clip(spacing, _SHORTEST_CELL_KM, _LONGEST_CELL_KM) - 1e-6)
    return Geometry(
        tuple(measured.names),
        tuple(km.tolist()),
        tuple(lanes.tolist()),
        tuple(fitted),
        tuple(junctions),
        tuple(tolerances),
        max(cells, 2),
    )
