"""Bringing normal draws of the parameters back to the models that the data allow.

The data fix the diagram far better than α, γ, a length or a bend. The values that give it lie along
a curved valley, from which a normal distribution strays by enough to spoil the capacity. But the
normal distribution of the road's figures, to first order, is sound. So each draw is moved to those.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from jaxtraffic.calibration.figures import figures_at
from jaxtraffic.calibration.mean_speed import MeanCurve
from jaxtraffic.calibration.parameters import OF_THE_PAPER, Role, values_at

_PEAK_PLACE = (-0.04, 0.08)
"""The mean and spread of a further error in the log of a critical density. A bent law's knots are
far apart, and it puts a corner late."""
MATCHED = ("critical_density", "capacity", "wave_speed", "free_speed")
"""The figures that a draw is brought back to."""
_NEAR, _LOST = 0.25, 0.75  # In standard deviations of those figures.
_VALLEY_STEPS = 6


def root_of(covariance: np.ndarray) -> np.ndarray:
    """The symmetric square root, which exists even where some direction does not vary."""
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

    def moved(by: np.ndarray) -> np.ndarray:
        whole = np.tile(z, (len(by), 1))
        whole[:, varies] += by
        return whole

    def figures(by: np.ndarray) -> np.ndarray:
        values = values_at(curve.parameters, moved(by))
        usual, others = (
            figures_at(curve, values),
            (figures_at(curve, values, terms=x) for x in terms),
        )
        each = [usual[name] for name in MATCHED] + [x["capacity"] for x in others]
        return np.log(np.column_stack(each).clip(0.1))

    steps = 0.02 * root_of(covariance)
    up, down, here = np.split(figures(np.vstack([steps, -steps, 0 * steps[:1]])), [len(steps), -1])
    # The lesser of two one-sided differences, in case a flat top's peak jumps on one side.
    rises = np.where(abs(up - here) < abs(here - down), up - here, here - down)
    slopes = np.linalg.lstsq(steps, rises, rcond=None)[0]
    wanted = here + shifts @ slopes
    if bent:
        wanted[:, 0] += np.random.default_rng(0).normal(*_PEAK_PLACE, len(shifts))
    known = np.column_stack([np.eye(len(roles))[:, roles != Role.BEND], slopes[:, 1:]])
    # Each shift's mean, given only those linear functions of it.
    regression = np.linalg.pinv(known.T @ covariance @ known, 1e-12, True) @ known.T @ covariance
    straight = shifts @ known @ regression
    stays = np.isin(roles, [Role.MIXTURE, *(OF_THE_PAPER if bent else ())])
    reach = np.sqrt(np.diag(covariance)) * ~stays
    near = _NEAR * wanted.std(axis=0) + 1e-3
    best, misses = _broyden(
        lambda by: figures(by) / near, straight, wanted / near, slopes / near, reach
    )
    # One that can't be brought back lay beyond the valley's end, and is drawn again from the rest.
    distance = _NEAR * abs(misses[:, 1:]).max(axis=1)  # A corner may be unable to move.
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
    """Broyden's method for each row, by the shortest steps in units of `reach` (P,), up to one.

    Returns the best points, and by how much they miss `wanted`.
    """
    best, misses = start.copy(), np.nan_to_num(function(start) - wanted, nan=1e3)
    jacobians, stride = np.tile(slopes.T * reach, (len(start), 1, 1)), np.ones((len(start), 1))
    for _ in range(_VALLEY_STEPS):
        if not len(going := np.flatnonzero(abs(misses).max(axis=1) > 1)):
            break
        jacobian, miss = jacobians[going], misses[going, :, None]
        damped = jacobian @ jacobian.mT + np.eye(wanted.shape[1])
        step = -(jacobian.mT @ np.linalg.solve(damped, miss))[..., 0]
        step *= stride[going] / np.maximum(np.linalg.norm(step, axis=1, keepdims=True), 1)
        left = np.nan_to_num(function(best[going] + step * reach) - wanted[going], nan=1e3)
        surprise = left[..., None] - miss - jacobian @ step[..., None]
        length = np.sum(step**2, axis=1, keepdims=True) + 1e-30
        jacobians[going] += surprise * (step / length)[:, None]
        better = np.sum(left**2, axis=1) < np.sum(misses[going] ** 2, axis=1)
        best[going[better]] += (step * reach)[better]
        misses[going[better]] = left[better]
        stride[going] = np.minimum(stride[going] * np.where(better, 2, 0.5)[:, None], 1)
    return best, misses
