"""Minimising the objective, by SciPy's trust-region least squares.

`settle` alternates between pooling the rows about the curve so far, and minimising on those cells.
Each station's speed and headway touch only its own cells, so they are eliminated station by station
(variable projection). SciPy then sees only the shared parameters, and the cost is linear in the
stations.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from jaxtraffic.calibration.cells import ROW_WORTH, Pool
from jaxtraffic.calibration.mean_speed import MeanCurve
from jaxtraffic.calibration.objective import (
    TIMED_WAVE_SD,
    USUAL_CAPACITY,
    USUAL_WAVE_SPEED,
    Cells,
    Objective,
    linearised,
)
from jaxtraffic.calibration.parameters import MEASURED, Priors, Role, prior_centre, values_at
from jaxtraffic.errors import SolveError

USUAL_SPREAD = np.array([0.08, 0.2])
"""Of the logarithms of stations' speeds and headways. It counts as one more station."""
_MOST_ROUNDS, _MOST_STEPS = 8, 60  # Real roads take 2 or 3 rounds, of 5 to 30 steps.
ROUGH, FINE, _NEGLIGIBLE = 1.0, 0.002, 0.05
"""Of the objective, in which a move of one standard deviation is 0.5."""
_LONGEST_STEP = 0.3  # In a station's logarithms, beyond which the slopes say little.
_FULL_STATION = 200  # Rows. With fewer, a station has less say in what is typical.


@dataclass(frozen=True)
class Problem:
    """The objective on a pool's cells about a `curve`.

    Attributes:
        timed_wave: The wave speed in km/h, where it was timed between stations.
        spread: Of the stations, as `USUAL_SPREAD`.
    """

    pool: Pool
    timed_wave: float | None
    curve: MeanCurve
    z: np.ndarray
    cells: Cells
    spread: np.ndarray

    @classmethod
    def about(
        cls,
        pool: Pool,
        timed_wave: float | None,
        curve: MeanCurve,
        z: np.ndarray,
        spread: np.ndarray,
    ) -> Problem:
        """At `z`, and the stations of `curve`."""
        curve = replace(curve, values=values_at(curve.parameters, z))
        rows = curve.on_the_road(pool.rows)
        parameters, trucks = pool.with_measured_shares(curve, rows)
        z = np.where([p.held == MEASURED for p in parameters], prior_centre(parameters), z)
        factors = np.column_stack([curve.factors[:, :2], 0 * curve.factors[:, 2] + trucks])
        curve = replace(
            curve, parameters=parameters, values=values_at(parameters, z), factors=factors
        )
        return cls(pool, timed_wave, curve, z, pool.cells_about(curve, rows), spread)

    def again(self) -> Problem:
        return Problem.about(self.pool, self.timed_wave, self.curve, self.z, self.spread)

    @property
    def objective(self) -> Objective:
        curve = self.curve
        wave = (self.timed_wave, TIMED_WAVE_SD) if self.timed_wave else USUAL_WAVE_SPEED
        road = np.array([USUAL_CAPACITY, wave]) if self.pool.options.knows_roads else None
        hidden = curve.family.has_trucks and bool(np.isnan(self.pool.rows.share).any())
        field = np.float64(curve.detector.inverse_field)
        return Objective(
            curve.family,
            Priors.of(curve.parameters),
            field,
            road,
            hidden,
            self.pool.options.fit_speed_sd,
        )

    def searched(self, but: Collection[Role] = ()) -> np.ndarray:
        """Which of z are free, and of none of those roles."""
        return np.array([p.free and p.role not in but for p in self.curve.parameters])

    def moved(self, z: np.ndarray, factors: np.ndarray) -> Problem:
        """With the same cells, at another z and other speeds and headways (stations, 2)."""
        factors = np.column_stack([factors, self.curve.factors[:, 2]])
        points = self.cells.points._replace(
            factors=np.vstack([factors, [0] * 3])[self.pool.stations]
        )
        curve = replace(self.curve, values=values_at(self.curve.parameters, z), factors=factors)
        return replace(self, z=z, curve=curve, cells=self.cells._replace(points=points))


class Linear(NamedTuple):
    """The objective about one z, with each station at its best. A column is for each searched z.

    Attributes:
        misses, stations, priors: Residuals in the first column, and their slopes in the others. The
            misses are those of the cells' targets that have a weight.
        factors: (stations, 2, 1 + columns), each one's best speed and headway, and their slopes.
        covariance: (stations, 2, 2), of those at this z.
    """

    misses: np.ndarray
    stations: np.ndarray
    priors: np.ndarray
    factors: np.ndarray
    covariance: np.ndarray

    @property
    def table(self) -> np.ndarray:
        return np.vstack([self.misses, self.stations, self.priors])

    @property
    def cost(self) -> float:
        return float(np.nan_to_num(np.sum(self.table[:, 0] ** 2) / 2, nan=np.inf))


def linear_at(problem: Problem, objective: Objective, searched: np.ndarray) -> Linear:
    misses, priors = linearised(objective, problem.z, problem.cells)
    weighed, columns = problem.cells.weight > 0, np.r_[True, searched, False, False]
    misses, now = misses[weighed], problem.curve.factors[:, :2]
    # A held value's own prior is no part of the search, but the road's priors always are.
    priors = priors[np.r_[searched, searched, np.ones(len(priors) - 2 * len(searched), bool)]]
    shared, own, priors = misses[:, columns], misses[:, -2:], priors[:, columns]
    if not len(now) or not np.isfinite(misses).all():
        return Linear(
            shared, shared[:0], priors, np.zeros((0, 2, columns.sum())), np.zeros((0, 2, 2))
        )

    # The stations' prior is scaled as the rows are, so that many stations don't flatten each other.
    pool, station = problem.pool, problem.pool.stations[np.nonzero(weighed)[0]]
    scale = pool.worth / ROW_WORTH
    pull = scale / problem.spread**2

    def sums(right: np.ndarray) -> np.ndarray:
        each = [[np.bincount(station, a * b, len(now)) for b in right.T] for a in own.T]
        return np.moveaxis(np.array(each), -1, 0)

    inverse, gradient = np.linalg.inv(sums(own) + np.diag(pull)), sums(shared)
    gradient[..., 0] += pull * now
    best = -inverse @ gradient
    best[..., 0] += now
    # The typical station is the stations' mean, so that they can't all move to escape its priors.
    say = np.minimum(np.bincount(pool.rows.station, pool.count, len(now)), _FULL_STATION)[
        :, None, None
    ]
    best -= say * inverse @ np.linalg.solve(np.sum(say**2 * inverse, 0), np.sum(say * best, 0))
    step = best.copy()
    step[..., 0] = np.clip(best[..., 0] - now, -_LONGEST_STEP, _LONGEST_STEP)
    best[..., 0] = now + step[..., 0]
    shared = shared + own[:, :1] * step[station, 0] + own[:, 1:] * step[station, 1]
    stations = (np.sqrt(pull)[:, None] * best).reshape(-1, columns.sum())
    return Linear(shared, stations, priors, best, scale * inverse)


class Minimum(NamedTuple):
    """Where a search on one set of cells ended, and by how much it lowered the objective."""

    problem: Problem
    linear: Linear
    gain: float
    converged: bool


def minimise(problem: Problem, searched: np.ndarray, tolerance: float = ROUGH) -> Minimum:
    """It stops when a step gains less than about `tolerance`."""
    objective, start = problem.objective, problem.z
    linear = linear_at(problem, objective, searched)
    for _ in range(3 if len(linear.factors) else 0):  # Brings the stations near enough to project.
        problem = problem.moved(start, linear.factors[..., 0])
        linear = linear_at(problem, objective, searched)
    first, best, last = linear.cost, (start, linear), (start, linear.table)

    def table(x: np.ndarray) -> np.ndarray:
        """SciPy asks for the residuals and then their slopes, which are worked out together."""
        nonlocal best, last
        (z := start.copy())[searched] = x
        if not np.array_equal(z, last[0]):
            factors = best[1].factors @ np.r_[1, (z - best[0])[searched].clip(-1, 1)]
            here = linear_at(problem.moved(z, factors), objective, searched)
            best = (z, here) if here.cost < best[1].cost else best
            usable = np.isfinite(here.table).all()
            last = z, here.table if usable else np.full_like(last[1], 1e30)
        return last[1]

    converged = bool(np.isfinite(linear.table).all())
    if searched.any() and converged:
        converged = least_squares(
            lambda x: table(x + start[searched])[:, 0],
            np.zeros(searched.sum()),  # So that the first trust region has a radius of 1.
            lambda x: table(x + start[searched])[:, 1:],
            ftol=max(tolerance / max(first, 1), 1e-6),
            max_nfev=_MOST_STEPS,
        ).success
    z, linear = best
    return Minimum(problem.moved(z, linear.factors[..., 0]), linear, first - linear.cost, converged)


def best_start(problem: Problem, searched: np.ndarray, starts: Sequence[np.ndarray]) -> Problem:
    """The lowest of the minima from its own z and from these, with stations not told apart."""
    tried = [problem, *(replace(problem, z=np.where(searched, z, problem.z)) for z in starts)]
    return min((minimise(x, searched) for x in tried), key=lambda x: x.linear.cost).problem


def settle(problem: Problem, searched: np.ndarray) -> Problem:
    """The minimum on cells that are pooled about itself, with the stations' spread to match."""
    for _ in range(_MOST_ROUNDS):
        problem, linear, gain, converged = minimise(problem.again(), searched, FINE)
        if not np.isfinite(linear.table).all():
            break
        before, problem = problem.spread, replace(problem, spread=spread_of(problem, linear)[0])
        if gain < _NEGLIGIBLE and np.allclose(problem.spread, before, rtol=0.2):
            return problem
    # Rounds may go on gaining a little, where a sharp transition falls within a cell.
    if not converged:
        raise not_converged()
    return problem


def spread_of(problem: Problem, linear: Linear) -> tuple[np.ndarray, np.ndarray]:
    """The spread between stations by empirical Bayes (MacKay's update), and its degrees of freedom.

    A station counts by how far its own rows, and not the spread, decided its speed or its headway.
    """
    decided = 1 - np.diagonal(linear.covariance, axis1=1, axis2=2) / problem.spread**2
    freedom = np.maximum(decided.sum(axis=0), 1)  # One is lost to the mean, and the prior adds one.
    return np.sqrt((np.sum(linear.factors[..., 0] ** 2, 0) + USUAL_SPREAD**2) / freedom), freedom


def not_converged() -> SolveError:
    return SolveError(
        "The fit did not converge, so there is no model. Check the units and lanes with "
        "`jaxtraffic inspect`, loosen what you fixed or bounded, or try more --starts."
    )
