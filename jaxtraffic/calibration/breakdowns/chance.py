"""The chance of a breakdown against flow: a Weibull curve, fitted by maximum likelihood.

At a steady flow q, the chance within t periods of 15 minutes is 1 − exp(−t·(q / scale)^shape).
Each trial either broke down or did not, so the likelihood is Bernoulli's.
"""

from __future__ import annotations

import math

import numpy as np

from jaxtraffic.calibration.breakdowns.events import Trials

ACCEPTED_CHANCE = 0.15
"""The Highway Capacity Manual's capacity is the flow with this chance of a breakdown."""
_RESOLUTION = 0.002  # Flows this close, as a ratio, are summed, so that long files cost no more.
_STEEPEST = 100.0  # A faint prior, which keeps the shape finite if a sharp threshold fits.
_NEWTON_STEPS = 60


def log_hazard(chance: np.ndarray | float) -> np.ndarray:
    """The scale on which a Weibull curve is a line in log flow, whose slope is the shape."""
    return np.log(-np.log1p(-chance))


def fit_curves(
    trials: Trials, stretch: np.ndarray, included: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The log of the flow with `ACCEPTED_CHANCE`, and the shape, for each row of `included`.

    A row of `included` says which stretches of time to use, and `stretch` is each trial's.
    """
    centre = np.log(trials.flow[trials.broke]).mean()
    rounded = np.rint((np.log(trials.flow) - centre) / _RESOLUTION)
    levels, level = np.unique(rounded, return_inverse=True)
    x, size = levels * _RESOLUTION, (included.shape[1], len(levels))

    def sums(weights: np.ndarray) -> np.ndarray:
        cells = np.bincount(stretch * len(levels) + level, weights, math.prod(size))
        return included @ cells.reshape(size)

    broke, survived = sums(trials.broke), sums(trials.periods * ~trials.broke)
    length = trials.periods[trials.broke].mean()
    height = np.log(broke.sum(axis=1) / (survived + length * broke).sum(axis=1))
    shape, powers = np.zeros(len(included)), np.vander(x, 3, increasing=True)
    for _ in range(_NEWTON_STEPS):
        hazard = np.exp(np.clip(height[:, None] + np.outer(shape, x), -200, 5))
        ratio = length * hazard / np.expm1(length * hazard)
        slope = (broke * ratio - survived * hazard) @ powers
        bend = (broke * ratio * (ratio + length * hazard - 1) + survived * hazard) @ powers
        slope[:, 1] -= shape / _STEEPEST**2
        bend += np.array([[1e-9, 0, _STEEPEST**-2]])
        move = np.linalg.solve(bend[:, [[0, 1], [1, 2]]], slope[:, :2, None])[..., 0]
        move /= np.maximum(np.abs(move) @ [0.5, 0.1], 1)[:, None]
        height, shape = height + move[:, 0], shape + move[:, 1]
        if np.abs(move).max() < 1e-6:
            break
    return centre + (log_hazard(ACCEPTED_CHANCE) - height) / np.maximum(shape, 1e-3), shape


def observed_chances(trials: Trials, bins: int = 10) -> list[list[float]]:
    """For the plot: the mean flow, the breakdowns and the periods in each of some bins of flow."""
    edges = np.linspace(trials.flow.min(), trials.flow.max(), bins + 1)
    which = np.digitize(trials.flow, edges[1:-1])
    count, flow, broke, periods = (
        np.bincount(which, x) for x in (None, trials.flow, trials.broke, trials.periods)
    )
    table = np.column_stack([flow / np.maximum(count, 1), broke, periods])
    return table[count > 0].round(2).tolist()
