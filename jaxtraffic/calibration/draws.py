"""The one source of a fit's uncertainty: models that are drawn once, about the best one.

1. `covariance_of` is the sandwich covariance of z, plus what a detector's smooth errors would do.
2. `drawn_shifts` samples it.
3. `along_the_valley` bends those straight shifts, since the data fix the diagram far better than
   α, γ or a length, along a curved valley that a normal distribution strays from.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from jaxtraffic.calibration.cells import ROW_WORTH, TARGET_WEIGHTS
from jaxtraffic.calibration.figures import FULLNESS, figures_of, peak_of, wave_speed_of
from jaxtraffic.calibration.mean_speed import DENSITY, MEAN, MeanCurve
from jaxtraffic.calibration.parameters import OF_THE_PAPER, Role, values_at
from jaxtraffic.calibration.rows import Detector
from jaxtraffic.calibration.search import Linear, Problem, linear_at, spread_of

DRAWS = 192
SPREADS = ("station_speed_sd", "station_headway_sd")
"""The standard deviations of the logarithms of the stations' speeds and headways."""
_LIGHT_ERROR, _DENSE_ERROR = 0.01, 0.04
"""A detector's smooth, relative error of speed: in light traffic, and from the peak on."""
_ERROR_CENTRES, _ERROR_WIDTH = np.linspace(np.log(4), np.log(110), 10), 0.45  # In log density.
_ROUNDING = 0.06
"""By how much rows of five minutes may lower the peak, where they mix free and queued traffic."""
_TOWARDS = 0.45
"""Of the way to another answer, as a standard deviation. Arithmetic mean speeds can double a
diagram's slope without a sign, and a law of the wrong form can move a length."""
_PEAK_PLACE = (-0.04, 0.08)
"""The mean and spread of a further error in the log of a critical density. A bent law's knots are
far apart, and it puts a corner late."""
MATCHED = {"critical_density": 0.025, "capacity": 0.004, "wave_speed": 0.02, "free_speed": 0.003}
"""The figures that a draw is brought back to, and how nearly, in their logarithms."""
_VALLEY_STEPS, _LOST = 8, 25.0  # The second is a squared distance, in those tolerances.


class Covariance(NamedTuple):
    """Of some of z.

    Attributes:
        sampling, detector: What the rows' scatter with the priors leaves, and a detector's errors.
        fitted, prior: The inverse of the objective's curvature, and of the priors' part of it.
        one_way: (3, P), shifts that go one way, in half of the draws: to undo a rounded peak,
            towards a usual road's waves, and towards the lengths that a bent law would choose.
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
    cells, critical = problem.cells, figures_of(problem.curve)["critical_density"]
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
    peak = np.exp(-((np.log(density[:, 0] / (1.1 * critical)) / _ERROR_WIDTH) ** 2))
    rounding = _ROUNDING * ((interval_s or 300) / 300) ** 0.2 * response @ peak
    whole, usual = sandwich + shifts @ shifts.T, 0 * rounding
    if problem.pool.options.knows_roads and problem.timed_wave:
        priors = priors[:-1]  # It is data, though it stands among the priors.
    elif problem.pool.options.knows_roads and (wave := priors[-1]).any():
        usual = -_TOWARDS * linear.priors[-1, 0] * whole @ wave / (wave @ whole @ wave)
    varied = list(compress(problem.curve.parameters, varies))
    pull = slopes.T @ linear.table[:, 0] * [p.free and p.role is Role.LENGTH for p in varied]
    # These errors are the same under all conditions, so they move no effect.
    one_way = np.array([rounding, usual, -_TOWARDS * inverse @ pull]) * [
        p.role is not Role.EFFECT for p in varied
    ]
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
        by_chance + by_detector + drawn_shifts(np.eye(3), rng, count).clip(0) @ covariance.one_way
    )
    terms = final.cells.points.terms
    furthest = np.unique(terms[np.argmax(terms, axis=0)], axis=0)
    z, chosen, slopes = along_the_valley(final.curve, final.z, varies, shifts, furthest)
    values = values_at(parameters, z)

    # A station makes up for the chance part of a shift. The detector's moves all of them alike.
    stations = final.curve.factors[:, :2, None] + linear.factors[..., 1:] @ by_chance[chosen].T
    stations += np.linalg.cholesky(linear.covariance) @ rng.normal(size=stations.shape)
    if len(stations):
        spread, freedom = spread_of(final, linear)
        spreads = spread * np.sqrt(freedom / rng.chisquare(freedom, (count, 2)))
        values |= dict(zip(SPREADS, spreads.clip(max=1).T, strict=True))

    names = [*(p.name for p in parameters if not p.fixed), *MATCHED]
    along = dict(zip(names, np.vstack([np.eye(len(slopes)), slopes.T]), strict=False))
    if final.pool.options.knows_roads:
        along["capacity"], along["wave_speed"] = linear.priors[-2:, 1:]
    shares = {
        name: min(float(x @ covariance.fitted @ x / (x @ covariance.prior @ x)), 1.0)
        for name, x in along.items()
        if x.any()
    }
    return Draws(values, np.moveaxis(stations, -1, 0), shares)


def drawn_shifts(
    covariance: np.ndarray, rng: np.random.Generator, count: int = DRAWS
) -> np.ndarray:
    """(draws, P), in opposite pairs, and with just this covariance if they are enough."""
    left, _, right = np.linalg.svd(rng.normal(size=(count // 2, len(covariance))), False)
    half = np.sqrt(max(count // 2, len(covariance))) * left @ right @ _root(covariance)
    return np.vstack([half, -half])


def _root(covariance: np.ndarray) -> np.ndarray:
    variances, directions = np.linalg.eigh(covariance)
    return directions * np.sqrt(variances.clip(0)) @ directions.T


def along_the_valley(
    curve: MeanCurve, z: np.ndarray, varies: np.ndarray, shifts: np.ndarray, terms: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The z (draws, P) near each shift that has the figures which it gives to first order.

    Those are `MATCHED`, and the capacity under each row of `terms`. A bent law loses the wiggles
    that change no figure and no other value. Also returns the shift that each z came from, and
    the figures' slopes (P, figures).
    """
    roles = np.array([p.role for p in curve.parameters])[varies]
    covariance, bent = shifts.T @ shifts / len(shifts), Role.BEND in roles
    if not varies.any():
        return np.tile(z, (len(shifts), 1)), np.arange(len(shifts)), shifts[:0].T
    curve = replace(curve, detector=Detector())
    fullness, terms = FULLNESS[2::3], np.vstack([np.zeros(terms.shape[1]), terms])
    points = curve.diagram(np.tile(fullness, len(terms)))
    points = points._replace(terms=terms.repeat(len(fullness), axis=0))
    tolerance = np.array([*MATCHED.values(), *[MATCHED["capacity"]] * (len(terms) - 1)])

    def moved(by: np.ndarray) -> np.ndarray:
        whole = np.tile(z, (len(by), 1))
        whole[:, varies] += by
        return whole

    def figures(by: np.ndarray) -> np.ndarray:
        states = curve.at(points, values_at(curve.parameters, moved(by)))
        states = states.reshape(len(by), len(terms), len(fullness), -1)
        density, speed = states[..., DENSITY], states[..., MEAN]
        capacity, critical = peak_of(density, speed)
        wave = wave_speed_of(density, speed, capacity, critical)
        each = [x[:, 0] for x in (critical, capacity, wave, speed[..., 0])]
        return np.log(np.column_stack([*each, capacity[:, 1:]]).clip(0.1)) / tolerance

    steps = 0.02 * _root(covariance)
    up, down, here = np.split(figures(np.vstack([steps, -steps, 0 * steps[:1]])), [len(steps), -1])
    # The lesser of two one-sided differences, in case a flat top's peak jumps on one side.
    rises = np.where(abs(up - here) < abs(here - down), up - here, here - down)
    slopes = np.linalg.lstsq(steps, rises, rcond=None)[0]
    wanted = here + shifts @ slopes
    if bent:
        wanted[:, 0] += np.random.default_rng(0).normal(*_PEAK_PLACE, len(shifts)) / tolerance[0]
    known = np.column_stack([np.eye(len(roles))[:, roles != Role.BEND], slopes[:, 1:]])
    # Each shift's mean, given only those linear functions of it.
    regression = np.linalg.pinv(known.T @ covariance @ known, 1e-12, True) @ known.T @ covariance
    straight = shifts @ known @ regression
    stays = np.isin(roles, [Role.MIXTURE, *(OF_THE_PAPER if bent else ())])
    reach = np.sqrt(np.diag(covariance)) * ~stays
    best, misses = _broyden(figures, straight, wanted, slopes, reach)
    # One that can't be brought back lay beyond the valley's end, and is drawn again from the rest.
    distance = np.sum(misses[:, 1:] ** 2, axis=1)  # A corner may be unable to move.
    kept = distance <= max(_LOST, np.quantile(distance, 0.25))
    chosen = np.where(kept, np.arange(len(kept)), np.resize(np.flatnonzero(kept), len(kept)))
    return moved(best[chosen]), chosen, slopes


def _broyden(
    function: Callable[[np.ndarray], np.ndarray],
    start: np.ndarray,
    wanted: np.ndarray,
    slopes: np.ndarray,
    reach: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Broyden's method for each row, by the shortest steps in units of `reach` (P,).

    Returns the best points, and by how much they miss `wanted`.
    """
    best, misses = start.copy(), np.nan_to_num(function(start) - wanted, nan=1e3)
    jacobians, stride = np.tile(slopes.T * reach, (len(start), 1, 1)), np.ones((len(start), 1))
    for _ in range(_VALLEY_STEPS):
        if not len(going := np.flatnonzero(np.sum(misses**2, axis=1) > 1)):
            break
        jacobian, miss = jacobians[going], misses[going, :, None]
        step = (
            -stride[going]
            * (
                jacobian.mT
                @ np.linalg.solve(jacobian @ jacobian.mT + np.eye(wanted.shape[1]), miss)
            )[..., 0]
        )
        left = np.nan_to_num(function(best[going] + step * reach) - wanted[going], nan=1e3)
        surprise = left[..., None] - miss - jacobian @ step[..., None]
        jacobians[going] += (
            surprise * (step / (np.sum(step**2, axis=1, keepdims=True) + 1e-30))[:, None]
        )
        better = np.sum(left**2, axis=1) < np.sum(misses[going] ** 2, axis=1)
        best[going[better]] += (step * reach)[better]
        misses[going[better]] = left[better]
        stride[going] = np.minimum(stride[going] * np.where(better, 2, 0.5)[:, None], 1)
    return best, misses
