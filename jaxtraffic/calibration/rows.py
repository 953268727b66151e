"""The columns of `Observations` that a fit reads, as plain arrays: the first step of a fit."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxtraffic.calibration.conditions import Term, design_of
from jaxtraffic.calibration.options import Options
from jaxtraffic.data.observations import Observations
from jaxtraffic.data.samples import (
    CAR_SPEED,
    DENSITY,
    FIELD,
    OCCUPANCY,
    SHARE,
    SPEED,
    SPEED_SD,
    STATION,
    TRUCK_SPEED,
)
from jaxtraffic.errors import InputError

FEWEST_ROWS = 20
"""The fewest from which anything is estimated. Their mean has under a quarter of one's error."""
BIN_WIDTH = 5.0
"""veh/km/lane. Wherever rows are compared by density, it is in bins of this width."""


class Rows(NamedTuple):
    """Arrays with a first axis of rows, each NaN where a row lacks it.

    Attributes:
        density: In veh/km/lane.
        share: Of trucks, from 0 to 1. One that was not measured is called hidden.
        parts: (rows, M − 1), how the trucks divide between their kinds.
        speed, car_speed, truck_speed: The mean of all vehicles and of each class, in km/h.
        speed_sd: The standard deviation of the vehicles' speeds, in km/h.
        station: Its number among those that the fit tells apart, or −1 for the typical one.
        terms: (rows, effects), what each effect of conditions.py is multiplied by.
    """

    density: np.ndarray
    share: np.ndarray
    parts: np.ndarray
    speed: np.ndarray
    car_speed: np.ndarray
    truck_speed: np.ndarray
    speed_sd: np.ndarray
    station: np.ndarray
    terms: np.ndarray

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


def station_names(table: pd.DataFrame) -> pd.Series:
    """Each row's, as text. It is empty for a row that has none."""
    return table.reindex(columns=[STATION])[STATION].astype("string").fillna("")


def rows_of(
    table: pd.DataFrame,
    names: Sequence[str],
    options: Options,
    stations: Sequence[str] = (),
    terms: Sequence[Term] = (),
) -> Rows:
    """The rows as a model of these populations sees them.

    If each kind of truck has its column, such as `van_share`, those are the shares. Otherwise
    `truck_share` is all of them together.
    """

    def columns(wanted: list[str], used: bool = True) -> np.ndarray:
        found = np.full((len(wanted), len(table)), np.nan)
        for column, name in zip(found, wanted, strict=True):
            if used and name in table:
                column[:] = table[name].to_numpy(float)
        return found.T

    own, counted = [f"{name}_share" for name in names[1:]], options.use_share and len(names) > 1
    if counted and (lacking := set(own) - set(table)) and set(own) - lacking - {SHARE}:
        raise InputError(
            f"Some populations' shares have a column, but there is no {min(lacking)}. `read` takes "
            "lorry_share and the like for truck_share, so name that population truck."
        )
    kinds = columns(own, counted)
    share = kinds.sum(axis=1) if own and set(own) <= set(table) else columns([SHARE], counted)[:, 0]
    if (kinds < 0).any() or (share > 1 + 1e-6).any():
        raise InputError(f"{' and '.join(own)} must be fractions that add up to 1 at most.")
    parts = kinds / np.where(share > 0, kinds.sum(axis=1), np.nan)[:, None]
    density, speed, speed_sd = columns([DENSITY, SPEED, SPEED_SD]).T
    car, truck = columns([CAR_SPEED, TRUCK_SPEED], counted).T
    station = pd.Index(stations).get_indexer(station_names(table))
    design = design_of(terms, table)
    return Rows(density, share.clip(0, 1), parts, speed, car, truck, speed_sd, station, design)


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


def group_numbers(*keys: np.ndarray) -> np.ndarray:
    """Each row's number, from 0, among the distinct combinations of its `keys`."""
    numbers = np.zeros(len(keys[0]), int)
    for key in keys:
        codes, distinct = pd.factorize(key, use_na_sentinel=False)
        numbers = pd.factorize(numbers * len(distinct) + codes)[0]
    return numbers


def thinned(group: np.ndarray, order: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """About `most` rows, and for how many each stands. Small groups are kept whole.

    Within a group they are evenly spaced in their `order`, which keeps its distribution far better
    than a random sample would.
    """
    sizes = np.bincount(group)
    if len(group) <= most:
        return np.arange(len(group)), np.ones(len(group))
    rising = np.sort(sizes)
    kept_at = np.cumsum(rising) + rising * np.arange(len(rising))[::-1]
    kept = np.minimum(sizes, max(int(np.interp(most, [0, *kept_at], [0, *rising])), 1))
    own = np.repeat(np.arange(len(sizes)), kept)
    step = (sizes / np.maximum(kept, 1))[own]
    rank = np.arange(len(own)) - (np.cumsum(kept) - kept)[own]
    places = (np.cumsum(sizes) - sizes)[own] + ((rank + 0.5) * step).astype(int)
    return np.lexsort((order, group))[places], step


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
