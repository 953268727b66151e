"""The distribution of the truck share, where it was measured.

Its mean and spread are then read straight from the rows, and the search for the mean holds them.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, ndtri

from jaxtraffic.calibration.covariance import long_run_covariance, student_factor
from jaxtraffic.calibration.parameters import MEASURED, Parameter
from jaxtraffic.calibration.rows import FEWEST_ROWS

_NORMAL = ndtri(np.linspace(0.00025, 0.99975, 2000))  # Equally likely standard normal values.
_BUSY_DENSITY = 15.0  # veh/km/lane, about where daytime traffic begins. Denser rows count in full.
_SPREADS = (0.01, 4.0)  # From a steady share to one that is nearly always 0 or 1.


def with_measured_shares(
    parameters: Sequence[Parameter], shares: np.ndarray, density: np.ndarray, own: Collection[str]
) -> tuple[Parameter, ...]:
    """The share's mean and spread held at those of the rows, unless they are the user's `own`."""
    known = np.isfinite(shares)
    if known.sum() < FEWEST_ROWS:
        return tuple(parameters)
    values, errors = _distribution(shares[known], density[known])
    measured = dict(
        zip(("truck_share", "share_spread"), zip(values, errors, strict=True), strict=True)
    )

    def held(p: Parameter) -> Parameter:
        (value, error), (lower, upper) = map(float, measured[p.name]), p.limits
        return replace(p, mean=value, sd=error + 1e-9, lower=lower, upper=upper, held=MEASURED)

    return tuple(held(p) if p.name in measured and p.name not in own else p for p in parameters)


def _distribution(shares: np.ndarray, density: np.ndarray) -> tuple[list[float], np.ndarray]:
    """The mean and logit spread of shares in file order, and their standard errors.

    Rows of sparse traffic count less: the trucks that have a road to themselves at night say little
    about its capacity. The spread is the one that gives the shares' variance, which a row with no
    truck, and so no logit, does not throw.
    """
    weights = np.clip(density, 1e-9, _BUSY_DENSITY)
    weights /= weights.sum()
    mean = float(np.clip(weights @ shares, 1e-4, 1 - 1e-4))
    squares = (shares - mean) ** 2
    variance = weights @ squares
    spread = _spread_for(mean, variance)
    # The delta method: each row's influence on the mean and on the spread.
    by_mean = (_spread_for(mean * 0.999, variance) - spread) / (-0.001 * mean)
    by_variance = (_spread_for(mean, variance * 1.001) - spread) / (0.001 * variance + 1e-300)
    influences = shares - mean, by_mean * (shares - mean) + by_variance * (squares - variance)
    variances = np.diag(long_run_covariance(weights * influence for influence in influences))
    return [mean, spread], np.sqrt(student_factor(len(shares)) * variances)


def _spread_for(mean: float, variance: float) -> float:
    """The logit spread of the logit-normal distribution with these two moments."""

    def excess(spread: float) -> float:
        centre = brentq(lambda c: expit(c + spread * _NORMAL).mean() - mean, -60, 60)
        return expit(centre + spread * _NORMAL).var() - variance

    least, most = _SPREADS
    if excess(least) >= 0:
        return least
    return most if excess(most) <= 0 else brentq(excess, least, most)
