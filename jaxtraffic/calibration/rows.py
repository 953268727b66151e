"""The columns of `Observations` that a fit reads, as plain arrays: the first step of a fit."""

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

FEWEST_ROWS = 20
"""The fewest from which anything is estimated. Their mean has under a quarter of one's error."""
BIN_WIDTH = 5.0
"""veh/km/lane. Wherever rows are compared by density, it is in bins of this width."""


class Rows(NamedTuple):
    """Arrays of shape (rows,), each NaN where a row lacks it.

    Attributes:
        density: In veh/km/lane.
        share: Of trucks, from 0 to 1. One that was not measured is called hidden.
        speed, car_speed, truck_speed: The mean of all vehicles and of each class, in km/h.
    """

    density: np.ndarray
    share: np.ndarray
    speed: np.ndarray
    car_speed: np.ndarray
    truck_speed: np.ndarray

    def take(self, chosen: Any) -> Rows:
        return Rows(*(column[chosen] for column in self))


class Detector(NamedTuple):
    """How the rows were measured.

    Attributes:
        inverse_field: 1 / the field length in metres where density comes from a loop's occupancy,
            and 0 where the density is a real one.
        by_flow: Whether measured shares are of the flow, and not of the vehicles on the road.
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


def density_bins(density: np.ndarray) -> np.ndarray:
    """Each row's bin of `BIN_WIDTH`, numbered from 0."""
    return (density // BIN_WIDTH).astype(int)


def adaptive_bins(x: np.ndarray, count: int) -> np.ndarray:
    """Each value's bin, of at most `count` that are narrow where values crowd and nowhere wide.

    Half of the edges are quantiles, and half are evenly spaced in √x.
    """
    levels = np.arange(1, count // 2) / (count // 2)
    return np.searchsorted(np.sort([*x.max() * levels**2, *np.quantile(x, levels)]), x)


def local_variance(density: np.ndarray, residual: np.ndarray) -> np.ndarray:
    """Half the squared step from each row's residual to that of the next row by density.

    Its mean over some rows is the difference-based estimate of their variance, which leaves out
    any trend with density.
    """
    # Ties are shuffled, as neighbours in time would be too alike.
    order = np.lexsort((np.random.default_rng(0).random(len(density)), density))
    variance = np.empty_like(residual)
    variance[order] = np.diff(residual[order], append=residual[order[-2:][0]]) ** 2 / 2
    return variance
