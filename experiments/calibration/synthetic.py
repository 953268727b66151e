"""Simulated detector rows with a known truth, for checking the fit.

They come from exact equilibria, row by row, and share none of the fit's tables or quadrature.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.signal import lfilter
from scipy.special import expit, ndtr, ndtri, stdtrit

import jaxtraffic as jt

_PADDING = 2048


def model_of(truth: Mapping[str, float], **law: object) -> jt.Model:
    """Cars on four speeds and trucks on three, from parameters named as a fit names them."""
    vehicles = [
        jt.Vehicle(name, truth[f"{name}_length"], n) for name, n in [("car", 4), ("truck", 3)]
    ]
    speeds = [0, truth["speed_2"], truth["speed_3"], truth["top_speed"]]
    return jt.Model(speeds, vehicles, truth["alpha"], truth["gamma"], **law)


def logit_normal(mean: float, spread: float, normal: np.ndarray) -> np.ndarray:
    """Shares with this mean and logit spread, from standard normal values."""
    evenly = ndtri(np.linspace(0.00025, 0.99975, 2000))
    return expit(
        brentq(lambda c: expit(c + spread * evenly).mean() - mean, -60, 60) + spread * normal
    )


def simulated_rows(
    model: jt.Model,
    shares: Mapping[str, float],
    rows: int,
    rng: np.random.Generator,
    *,
    noise: float = 2.0,
    memory: float = 0.0,
    fullest: float = 0.55,
    class_speeds: bool = False,
) -> pd.DataFrame:
    """Rows of a road with cars and trucks, mostly in light traffic, up to occupancy `fullest`.

    `shares` has the logit-normal's `truck_share` and `share_spread`. Errors are `noise` times a
    Student t with 5 degrees of freedom, a third of that in a queue. Traffic, share and
    error each follow an AR(1) process with correlation `memory` between neighbouring rows.
    """
    shocks = rng.standard_normal((3, rows))
    shocks[:, 1:] *= np.sqrt(1 - memory**2)
    traffic, mix, error = lfilter([1], [1, -memory], shocks)
    share = logit_normal(shares["truck_share"], shares["share_spread"], mix)
    mixtures, lengths = np.stack([1 - share, share], axis=-1), np.asarray(model.lengths)
    typical = np.array([1 - shares["truck_share"], shares["truck_share"]]) @ lengths
    density = 1000 / typical * fullest * (0.01 + 0.99 * ndtr(traffic) ** 2.5)
    occupancy = np.minimum(density * (mixtures @ lengths) / 1000, 1)
    padded = np.arange(rows + -rows % _PADDING) % rows  # Few shapes, so few compilations.
    exact = jt.diagram(model, mixtures[padded], occupancy[padded])
    mean = np.asarray(exact.speed)[:rows]
    speed = mean + noise * 3 ** ((mean / mean.max()) ** 2 - 1) * stdtrit(5, ndtr(error))
    table = pd.DataFrame(
        {"density_veh_km": density, "speed_km_h": speed.clip(0), "truck_share": share}
    )
    if class_speeds:
        # Each class shares the row's error, and adds that of a mean of its own vehicles in 5 min.
        counts = 1 + (density * mean / 12)[:, None] * mixtures
        own = np.asarray(exact.population_speed)[:rows] + (speed - mean)[:, None]
        own += 8 * rng.standard_normal((rows, 2)) / np.sqrt(counts)
        table[["car_speed_km_h", "truck_speed_km_h"]] = own.clip(0.1)
    return table
