"""Where a corridor's stations, sections and ramps fall on the solver's cells."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from jaxtraffic.corridor.measurements import Measurements
from jaxtraffic.errors import InputError

_SHORTEST_CELL_KM, _LONGEST_CELL_KM, _CELLS_BETWEEN_STATIONS = 0.05, 0.3, 4
_LONGEST_ROAD_KM = 300


@dataclass(frozen=True)
class Ramp:
    """An inferred ramp stands for the net flow of all between two stations, so has no `kind`."""

    name: str
    km: float
    kind: str | None = None

    @property
    def is_counted(self) -> bool:
        return self.kind is not None


@dataclass(frozen=True)
class Geometry:
    """Positions are the file's own. It is hashable, so that programs are compiled for it.

    Each station that was fitted to has a section of the road, and a junction lies between each
    two sections. A junction can have a bottleneck and an inferred ramp.
    """

    names: tuple[str, ...]
    km: tuple[float, ...]
    lanes: tuple[float, ...]
    fitted: tuple[str, ...]
    junction_km: tuple[float, ...]
    cells: int
    ramps: tuple[Ramp, ...] = ()

    @property
    def length_km(self) -> float:
        return self.km[-1] - self.km[0]

    @property
    def dx(self) -> float:
        return self.length_km / self.cells

    @cached_property
    def centres(self) -> np.ndarray:
        return self.km[0] + self.dx * (np.arange(self.cells) + 0.5)

    @cached_property
    def fitted_index(self) -> np.ndarray:
        return np.array([self.names.index(name) for name in self.fitted])

    @cached_property
    def station_cells(self) -> np.ndarray:
        cells = (np.array(self.km) - self.km[0]) / self.dx + 1e-9
        return np.minimum(cells.astype(int), self.cells - 1)

    def faces(self, km: np.ndarray | tuple[float, ...] | list[float]) -> np.ndarray:
        """The nearest face that has the same stations before and after it, where there is one."""
        km = np.array(km, float)
        before = np.clip(np.searchsorted(self.km, km, "right") - 1, 0, len(self.km) - 2)
        nearest = np.round((km - self.km[0]) / self.dx).astype(int) - 1
        first, last = self.station_cells[before], self.station_cells[before + 1] - 1
        return np.minimum(np.clip(nearest, first, np.maximum(first, last)), self.cells - 2)

    def on_faces(self, km: tuple[float, ...] | list[float]) -> np.ndarray:
        """(places, cells), with a 1 at each place's face."""
        return np.eye(self.cells)[self.faces(km)]

    @cached_property
    def last_bottleneck(self) -> int:
        """The face after the last junction and ramp. The last station counts what crosses it."""
        faces = self.faces([*self.junction_km, *(ramp.km for ramp in self.ramps)])
        return int(faces.max()) + 1

    @cached_property
    def cell_sections(self) -> np.ndarray:
        return np.searchsorted(self.faces(self.junction_km), np.arange(self.cells))

    @cached_property
    def cell_lanes(self) -> np.ndarray:
        changes = self.faces([(a + b) / 2 for a, b in pairwise(self.km)])
        return np.array(self.lanes)[np.searchsorted(changes, np.arange(self.cells))]

    @cached_property
    def section_lanes(self) -> np.ndarray:
        return np.array(self.lanes)[self.fitted_index]


def lay_out(measured: Measurements, fitted: list[str]) -> Geometry:
    """A road with no ramps yet. Ramps usually come where the lanes change, so junctions do too."""
    km, lanes = measured.km, measured.lanes
    if not 2 * _SHORTEST_CELL_KM <= (length := km[-1] - km[0]) <= _LONGEST_ROAD_KM:
        raise InputError(
            f"The stations span {length:,.6g} km, and a corridor has from "
            f"{2 * _SHORTEST_CELL_KM:g} to {_LONGEST_ROAD_KM}. Check that position_km is in km."
        )
    junctions = []
    for first, last in pairwise(measured.names.index(name) for name in fitted):
        if (changes := np.abs(np.diff(lanes[first : last + 1]))).any():
            first += int(changes.argmax())
            last = first + 1
        junctions.append(float(km[first] + km[last]) / 2)
    spacing = np.median(np.diff(km)) / _CELLS_BETWEEN_STATIONS
    cells = math.ceil(length / np.clip(spacing, _SHORTEST_CELL_KM, _LONGEST_CELL_KM) - 1e-6)
    return Geometry(
        tuple(measured.names),
        tuple(km.tolist()),
        tuple(lanes.tolist()),
        tuple(fitted),
        tuple(junctions),
        max(cells, 2),
    )
