"""The columns of observations that a fit reads, as plain arrays."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxtraffic.data.observations import Observations
from jaxtraffic.data.samples import (
    CAR_SPEED,
    DENSITY,
    FIELD,
    OCCUPANCY,
    SHARE,
    SPEED,
    STATION,
    TIME,
    TRUCK_SPEED,
)

WEIGHTINGS = ("equal", "density")
FEWEST_ROWS = 20
_BIN_WIDTH = 5.0


class Rows(NamedTuple):
    """Each is NaN where a row lacks it. A share that was not measured is called hidden."""

    density: np.ndarray
    share: np.ndarray
    speed: np.ndarray
    car_speed: np.ndarray
    truck_speed: np.ndarray

    def take(self, chosen: Any) -> Rows:
        return Rows(*(column[chosen] for column in self))


class Detector(NamedTuple):
    """How the rows were measured.

    `inverse_field` is 1 / the field length in metres where density comes from a loop's occupancy,
    and 0 where it is real. `by_flow` says that measured shares are of the flow, not of the road.
    """

    inverse_field: float = 0.0
    by_flow: bool = False


def rows_of(data: Observations) -> Rows:
    columns = [DENSITY, SHARE, SPEED, CAR_SPEED, TRUCK_SPEED]
    return Rows(*data.table.reindex(columns=columns).to_numpy(float).T)


def rows_at(density: np.ndarray, share: Any = np.nan) -> Rows:
    """Rows to predict, with no speeds."""
    unknown = np.full(len(density), np.nan)
    return Rows(density, np.broadcast_to(share, density.shape), unknown, unknown, unknown)


def rows_in_sequence(data: Observations) -> Rows:
    """With correlated rows side by side: by station, then time, then as given."""
    table = data.table
    keys = [pd.factorize(table[x], sort=x == TIME)[0] for x in (TIME, STATION) if x in table]
    return rows_of(data).take(np.lexsort(keys)) if keys else rows_of(data)


def has_counts(rows: Rows) -> bool:
    """Whether enough rows have a measured share for the trucks to be known."""
    return bool(np.isfinite(rows.share).sum() >= FEWEST_ROWS)


def detector_of(data: Observations) -> Detector:
    field = data.table[FIELD].median() if FIELD in data.table else np.nan
    return Detector(float(1 / field) if field > 0 else 0.0, data.share_of == "flow")


def field_length_of(data: Observations) -> float | None:
    """The loop's effective length in metres, given or implied by its occupancies."""
    table = data.table
    if OCCUPANCY not in table:
        return None
    length = (table[FIELD] if FIELD in table else 10 * table[OCCUPANCY] / table[DENSITY]).median()
    return float(length) if 0 < length < np.inf else None


def row_weights(density: np.ndarray, weighting: str) -> np.ndarray:
    if weighting == "equal":
        return np.ones(len(density))
    bins = (density // _BIN_WIDTH).astype(int)
    # A bin of very few rows does not get a full bin's say.
    weights = 1 / np.maximum(np.bincount(bins)[bins], max(5, len(density) / 1000))
    return weights / weights.mean()
