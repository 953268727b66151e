"""Bringing normal draws of the parameters back to the models that the data allow.

The data fix the diagram far better than α, γ, a length or a bend. The values that give it lie along
a curved valley, from which a normal distribution strays by enough to spoil the diagram. But the
normal distribution of the diagram itself, to first order, is sound. So each draw is moved to that.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from jaxtraffic.calibration.figures import figures_at, wave_speed_of
from jaxtraffic.calibration.mean_speed import MEAN, STRIP, TRUCK, MeanCurve
from jaxtraffic.calibration.parameters import OF_THE_PAPER, Role, values_at
from jaxtraffic.kinetic.capacity import peak_of

_NEAR, _LOST = 0.25, 1.0
"""Root mean square misses of a diagram, in its standard deviations."""
_SPREADS = (0.01, 0.1)  # The least and the most that count as one of those deviations.
_MOST_STEPS = 10

OfShifts = Callable[[np.ndarray], np.ndarray]


def root_of(covariance: np.ndarray) -> np.ndarray:
    """The symmetric square root, which exists even where some direction does not vary."""
    variances, directions = np.linalg.eigh(covariance)
    return directions * np.sqrt(variances.clip(0)) @ directions.T


def shifted(curve: MeanCurve, z: np.ndarray, shifts: np.ndarray) -> dict[str, np.ndarray]:
    """The values after each of the `shifts` (draws, P) to those of z that are not fixed."""
    whole = np.tile(z, (len(shifts), 1))
    whole[:, [not p.fixed for p in curve.parameters]] += shifts
    return values_at(curve.parameters, whole)


def first_order(function: OfShifts, covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Its value (N,) at no shift and its slopes (P, N), by differences on the draws' own scale."""
    steps = 0.02 * root_of(covariance)
    found = function(np.vstack([steps, -steps, np.zeros(len(steps))]))
    up, down = np.split(np.nan_to_num(found[:-1]), 2)
    return found[-1], np.linalg.lstsq(steps, (up - down) / 2)[0]


def along_the_valley(
    curve: MeanCurve, z: np.ndarray, shifts: np.ndarray, terms: np.ndarray
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The values near each shift that have the diagram which it gives to first order.

    That is the usual diagram, and the one under each row of `terms`. Also returns the number of the
    shift that each draw came from.
    """
    roles = np.array([p.role for p in curve.parameters if not p.fixed])
    covariance, best = shifts.T @ shifts / len(shifts), figures_at(curve)
    critical, furthest = best["critical_density"], 0.8 * best["jam_density"]
    density = np.r_[0.05, 0.3, 0.5, np.geomspace(0.7, furthest / critical, STRIP - 3)] * critical

    def diagram(by: np.ndarray) -> np.ndarray:
        """Speeds over the free one (past the peak, flows), free trucks' too, and log wave speed."""
        values, at = shifted(curve, z, by), np.tile(density, (len(by), 1))
        states = np.array([curve.diagram(values, density=at, terms=x) for x in (0, *terms)])
        speeds, free_trucks = states[..., MEAN], states[0, :, :3, TRUCK]
        wave = wave_speed_of(at, speeds[0], *peak_of(at, at * speeds[0]))
        scaled = np.hstack([*speeds * np.maximum(at / critical, 1), free_trucks])
        return np.column_stack([scaled / best["free_speed"], np.log(wave.clip(1))])

    here, slopes = first_order(diagram, covariance)
    wanted = (here + shifts @ slopes).clip(0)
    sd = wanted.std(axis=0).clip(*_SPREADS)
    stays = np.isin(roles, [Role.MIXTURE, *(OF_THE_PAPER if Role.BEND in roles else ())])
    reach = np.sqrt(np.diag(covariance)) * ~stays
    shifts, misses = _broyden(lambda by: diagram(by) / sd, shifts, wanted / sd, slopes / sd, reach)
    # One that can't be brought back lay beyond the valley's end, and is drawn again from the rest.
    kept = misses <= max(_LOST, np.quantile(misses, 0.25))
    chosen = np.where(kept, np.arange(len(kept)), np.resize(np.flatnonzero(kept), len(kept)))
    return shifted(curve, z, shifts[chosen]), chosen


def _broyden(
    function: OfShifts, start: np.ndarray, wanted: np.ndarray, slopes: np.ndarray, reach: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Damped least squares for each row, with Broyden's updates of its Jacobian.

    A step is at most one `reach` (P,). Returns the best points, and their root mean square misses.
    """

    def size(misses: np.ndarray) -> np.ndarray:
        return np.sqrt(np.mean(misses**2, axis=1))

    best, misses = start.copy(), np.nan_to_num(function(start) - wanted, nan=1e3)
    jacobians, stride = np.tile(slopes.T * reach, (len(start), 1, 1)), np.ones((len(start), 1))
    for _ in range(_MOST_STEPS):
        if not len(going := np.flatnonzero(size(misses) > _NEAR)):
            break
        jacobian, miss = jacobians[going], misses[going, :, None]
        damped = jacobian.mT @ jacobian + np.eye(len(reach))
        step = -np.linalg.solve(damped, jacobian.mT @ miss)[..., 0]
        step *= stride[going] / np.maximum(np.linalg.norm(step, axis=1, keepdims=True), 1)
        left = np.nan_to_num(function(best[going] + step * reach) - wanted[going], nan=1e3)
        surprise = left[..., None] - miss - jacobian @ step[..., None]
        length = np.sum(step**2, axis=1, keepdims=True) + 1e-30
        jacobians[going] += surprise * (step / length)[:, None]
        better = size(left) < size(misses[going])
        best[going[better]] += (step * reach)[better]
        misses[going[better]] = left[better]
        stride[going] = np.minimum(stride[going] * np.where(better, 2, 0.5)[:, None], 1)
    return best, size(misses)
