"""The one source of a fit's uncertainty: models that are drawn once, about the best one.

1. `covariance_of` is the sandwich covariance of z, plus what a detector's smooth errors would do.
2. `drawn_shifts` samples it.
3. valley.py bends those straight shifts, so that each gives a diagram that the data allow.
"""

from __future__ import annotations

from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from jaxtraffic.calibration.cells import ROW_WORTH, TARGET_WEIGHTS
from jaxtraffic.calibration.figures import figures_at
from jaxtraffic.calibration.parameters import Role
from jaxtraffic.calibration.search import Linear, Problem, linear_at, spread_of
from jaxtraffic.calibration.valley import along_the_valley, first_order, root_of, shifted

DRAWS = 192
SPREADS = ("station_speed_sd", "station_headway_sd")
"""The standard deviations of the logarithms of the stations' speeds and headways."""
_LIGHT_ERROR, _DENSE_ERROR = 0.01, 0.04
"""A detector's smooth, relative error of speed: in light traffic, and from the peak on."""
_ERROR_CENTRES, _ERROR_WIDTH = np.linspace(np.log(4), np.log(110), 10), 0.45  # In log density.
_ROUNDING = 0.08
"""By how much rows of five minutes may lower the peak, where they mix free and queued traffic."""
_LATENESS = 0.09
"""A bent law puts a corner late, by speeds this much too low before it and too high after."""
_TOWARDS = 0.45
"""Of the way to another answer, as a standard deviation. Arithmetic mean speeds can double a
diagram's slope without a sign, and a law of the wrong form can move a length."""


class Covariance(NamedTuple):
    """Of some of z.

    Attributes:
        sampling, detector: What the rows' scatter with the priors leaves, and a detector's errors.
        fitted, prior: The inverse of the objective's curvature, and of the priors' part of it.
        one_way: (4, P), shifts that go one way, in half of the draws: to a higher peak and an
            earlier one, and towards a usual road's waves and the lengths of a bent law.
    """

    sampling: np.ndarray
    detector: np.ndarray
    fitted: np.ndarray
    prior: np.ndarray
    one_way: np.ndarray


class Draws(NamedTuple):
    """What a fit is unsure of.

    Attributes:
        values: The parameters by name, and with stations, their `SPREADS`.
        stations: (draws, stations, 2), the logarithms of their speeds and headways.
        prior_shares: Each quantity's variance over that by the priors alone, to first order.
    """

    values: dict[str, np.ndarray]
    stations: np.ndarray
    prior_shares: dict[str, float]


def covariance_of(
    problem: Problem,
    linear: Linear,
    varies: np.ndarray,
    known: np.ndarray,
    interval_s: float | None,
) -> Covariance:
    """`known` is a precision of z from elsewhere, and `interval_s` the length of a row."""
    known = known[np.ix_(varies, varies)]
    cells, critical = problem.cells, figures_at(problem.curve)["critical_density"]
    (cell, target), weighed = np.nonzero(cells.weight), cells.weight > 0
    slopes, priors = linear.table[:, 1:], linear.priors[:, 1:]
    inverse = np.linalg.inv(slopes.T @ slopes + known)
    # A residual that was weighed down varies that much less.
    variances = np.r_[TARGET_WEIGHTS[target], np.ones(len(linear.stations))]
    variances = np.r_[problem.pool.worth / ROW_WORTH * variances, np.ones(len(priors))]
    sandwich = inverse @ (slopes.T * variances @ slopes + known) @ inverse

    density = cells.points.density[cell, None] + 1e-3
    speeds = (cells.weight * cells.target)[weighed]
    # How far z moves when each cell's speed is too high by all of itself.
    response = inverse @ (linear.misses[:, 1:].T * speeds)
    bumps = np.exp(-(((np.log(density) - _ERROR_CENTRES) / _ERROR_WIDTH) ** 2))
    bumps /= np.sqrt(np.sum(bumps**2, axis=1, keepdims=True) + 1e-9)
    dense = 1 / (1 + (0.65 * critical / density) ** 6)
    shifts = response @ ((_LIGHT_ERROR + (_DENSE_ERROR - _LIGHT_ERROR) * dense) * bumps)
    past = np.log(density[:, 0] / critical)
    peak = np.exp(-(((past - 0.1) / _ERROR_WIDTH) ** 2))
    rounding = _ROUNDING * ((interval_s or 300) / 300) ** 0.2 * response @ peak
    earlier = -_LATENESS * response @ (4 * past * np.exp(0.5 - 8 * past**2))  # Greatest at ∓25%.
    whole, usual = sandwich + shifts @ shifts.T, 0 * rounding
    if problem.pool.options.knows_roads and problem.timed_wave:
        priors = priors[:-1]  # It is data, though it stands among the priors.
    elif problem.pool.options.knows_roads and (wave := priors[-1]).any():
        usual = -_TOWARDS * linear.priors[-1, 0] * whole @ wave / (wave @ whole @ wave)
    varied = list(compress(problem.curve.parameters, varies))
    pull = slopes.T @ linear.table[:, 0] * [p.free and p.role is Role.LENGTH for p in varied]
    earlier *= any(p.role is Role.BEND for p in varied)  # Unbent, it would all be put down to α.
    # These errors are the same under all conditions, so they move no effect.
    one_way = np.array([rounding, earlier, usual, -_TOWARDS * inverse @ pull])
    one_way *= [p.role is not Role.EFFECT for p in varied]
    return Covariance(
        sandwich, shifts @ shifts.T, inverse, np.linalg.inv(priors.T @ priors), one_way
    )


def draws_of(final: Problem, unbent: Problem | None, interval_s: float | None) -> Draws:
    """About the `final` curve. If that is bent, α and γ are as sure as the `unbent` has them."""
    parameters, rng = final.curve.parameters, np.random.default_rng(final.pool.options.seed)
    varies = np.array([not p.fixed for p in parameters])
    known = np.zeros((len(varies),) * 2)
    if unbent is not None:
        law, bend = (varies & [p.role is x for p in parameters] for x in (Role.LAW, Role.BEND))
        own = varies & ~bend
        linear = linear_at(unbent, unbent.objective, own)
        first = covariance_of(unbent, linear, own, known, interval_s)
        whole = (first.sampling + first.detector)[np.ix_(law[own], law[own])]
        known[np.ix_(law, law)] = np.linalg.inv(whole)
    linear = linear_at(final, final.objective, varies)
    covariance = covariance_of(final, linear, varies, known, interval_s)
    count = DRAWS // 4 if final.curve.family.is_dear else DRAWS
    both = drawn_shifts(block_diag(covariance.sampling, covariance.detector), rng, count)
    by_chance, by_detector = np.split(both, 2, axis=1)
    shifts = (
        by_chance + by_detector + drawn_shifts(np.eye(4), rng, count).clip(0) @ covariance.one_way
    )
    terms = final.cells.points.terms
    furthest = np.unique(terms[np.argmax(terms, axis=0)], axis=0)
    values, chosen = along_the_valley(final.curve, final.z, shifts, furthest)

    # A station makes up for the chance part of a shift. The detector's moves all of them alike.
    stations = final.curve.factors[:, :2, None] + linear.factors[..., 1:] @ by_chance[chosen].T
    stations += np.linalg.cholesky(linear.covariance) @ rng.normal(size=stations.shape)
    if len(stations):
        spread, freedom = spread_of(final, linear)
        spreads = spread * np.sqrt(freedom / rng.chisquare(freedom, (count, 2)))
        values |= dict(zip(SPREADS, spreads.clip(max=1).T, strict=True))

    shares = _prior_shares(final, linear, covariance)
    return Draws(values, np.moveaxis(stations, -1, 0), shares)


def _prior_shares(problem: Problem, linear: Linear, covariance: Covariance) -> dict[str, float]:
    curve, figures = problem.curve, ("critical_density", "free_speed", "capacity", "wave_speed")

    def of_shifts(shifts: np.ndarray) -> np.ndarray:
        found = figures_at(curve, shifted(curve, problem.z, shifts))
        return np.column_stack([found[name] for name in figures])

    slopes = first_order(of_shifts, covariance.fitted)[1].T
    if problem.pool.options.knows_roads:
        slopes[-2:] = linear.priors[-2:, 1:]
    names = [*(p.name for p in curve.parameters if not p.fixed), *figures]
    return {
        name: min(float(x @ covariance.fitted @ x / (x @ covariance.prior @ x)), 1.0)
        for name, x in zip(names, np.vstack([np.eye(slopes.shape[1]), slopes]), strict=True)
        if x.any()
    }


def drawn_shifts(
    covariance: np.ndarray, rng: np.random.Generator, count: int = DRAWS
) -> np.ndarray:
    """(draws, P), in opposite pairs, and with just this covariance if they are enough."""
    left, _, right = np.linalg.svd(rng.normal(size=(count // 2, len(covariance))), False)
    half = np.sqrt(max(count // 2, len(covariance))) * left @ right @ root_of(covariance)
    return np.vstack([half, -half])
