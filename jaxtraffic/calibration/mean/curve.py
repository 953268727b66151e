"""A model's mean speeds at any rows, with shares that are hidden, of the road or of the flow."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from jaxtraffic.calibration.mean.speeds import CAR, HIDDEN, TRUCK, Points, expected, share_nodes
from jaxtraffic.calibration.specification.families import Family
from jaxtraffic.calibration.specification.parameters import Values
from jaxtraffic.calibration.specification.rows import Detector, Rows

DENSITY_GRID = 400.0 * np.linspace(0, 1, 1536) ** 2
"""Where the share is hidden, equilibria are solved at these densities and interpolated."""
_CRAWL = 1e-3  # km/h, added to both speeds of a ratio: in a jam, cars and trucks stand still.


@dataclass(frozen=True)
class MeanCurve:
    """Results have the columns of `expected_at`."""

    family: Family
    values: Values
    detector: Detector

    def at_rows(self, rows: Rows) -> np.ndarray:
        """(rows, 5), averaged over a hidden share. A row with no density gives NaN."""
        result = np.full((len(rows.density), 5), np.nan)
        for chosen, chances, states in self.by_node(rows, 2**14):
            result[chosen] = chances @ states
        return result

    def by_node(self, rows: Rows, size: int) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """For each block of rows: their numbers, the nodes' chances, and (rows, nodes, 5).

        A hidden share has the nodes of its distribution, and a measured one is a single node.
        """
        usable = np.isfinite(rows.density)
        measured, hidden = (
            np.flatnonzero(usable & x) for x in (rows.share >= 0, np.isnan(rows.share))
        )
        for start in range(0, len(measured), size):
            chosen = measured[start : start + size]
            yield (
                chosen,
                np.ones(1),
                self._at_shares(rows.density[chosen], rows.share[chosen])[:, None],
            )

        nodes, chances = share_nodes(self.family)
        place = np.interp(rows.density[hidden], DENSITY_GRID, np.arange(len(DENSITY_GRID)))
        below = np.minimum(place.astype(int), len(DENSITY_GRID) - 2)
        table, needed = np.empty((len(DENSITY_GRID), len(nodes), 5)), np.union1d(below, below + 1)
        points = Points(
            DENSITY_GRID[needed].repeat(len(nodes)), HIDDEN, np.tile(nodes, len(needed))
        )
        table[needed] = self.at(points).reshape(len(needed), len(nodes), 5)
        for start in range(0, len(hidden), size):
            i, way = below[start : start + size], (place - below)[start : start + size, None, None]
            yield hidden[start : start + size], chances, table[i] + way * (table[i + 1] - table[i])

    def at(self, points: Points) -> np.ndarray:
        return expected(self.family, self.values, self.detector.inverse_field, points)

    def _at_shares(self, density: np.ndarray, share: np.ndarray) -> np.ndarray:
        """Slow vehicles are more of the road than of the flow.

        The ratio of the two speeds hardly depends on the share, so substitution soon settles.
        """
        result = self.at(Points(density, share, 0))
        for _ in range(3 if self.detector.by_flow else 0):
            road_share = share_of_flow(share, result[:, TRUCK], result[:, CAR])
            result = self.at(Points(density, road_share, 0))
        return result


def share_of_flow(road_share: np.ndarray, car: np.ndarray, truck: np.ndarray) -> np.ndarray:
    """The trucks' share of those that pass. With the two speeds swapped, it is its own inverse."""
    trucks = road_share * (truck + _CRAWL)
    return trucks / (trucks + (1 - road_share) * (car + _CRAWL))
