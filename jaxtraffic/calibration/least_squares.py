"""Least squares on cells of density and share, at a cost that does not grow with the rows."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import nnls

from jaxtraffic.calibration.covariance import long_run_covariance
from jaxtraffic.calibration.mean_speed import (
    CAR,
    HIDDEN,
    MEAN,
    POINTS,
    ROAD_SHARE,
    TRUCK,
    MeanCurve,
    Points,
    linearised,
    share_nodes,
)
from jaxtraffic.calibration.optimiser import Misfit
from jaxtraffic.calibration.rows import FEWEST_ROWS, Rows
from jaxtraffic.errors import SolveError

FULL_SAY = 0.5
"""Of each class's speed, since together the two repeat the mean."""
_LIGHT_TRAFFIC = 10.0  # veh/km/lane
_SHARE_BINS = 16
_LEAST_ERROR = 0.01  # km/h


class Weighing(NamedTuple):
    """`inflation` rows count as one, and the classes' own speeds as a part `classes` of that."""

    inflation: float = 1.0
    classes: float = FULL_SAY


class Cells:
    """The rows, pooled about a `curve` that is near the answer.

    A cell's target is that curve's speed at the cell's centre plus its rows' mean residual. So the
    curve's bend within a cell biases nothing, once the answer and `curve` agree.

    There is a target for the mean speed and, where they were measured, one for each class's.
    The trucks' speed in light traffic is their top speed, so it has its own, with a full say.
    """

    def __init__(self, curve: MeanCurve, rows: Rows, weights: np.ndarray) -> None:
        self.curve, at_rows = curve, curve.at_rows(rows)
        if not np.isfinite(at_rows[:, MEAN]).all():
            raise SolveError("The model can't be solved at every row. Try fewer --classes.")
        self.road_shares = np.where(np.isnan(rows.share), np.nan, at_rows[:, ROAD_SHARE])
        self._lay_out(rows.density, weights)

        residual = rows.speed - at_rows[:, MEAN]
        variance = max(np.mean(weights * residual**2), _LEAST_ERROR**2)
        residuals, precisions = [residual], [weights / variance]
        share, flow = at_rows[:, ROAD_SHARE], rows.density * at_rows[:, MEAN]
        self.columns, self._is_top_speed = [MEAN], [False]
        light = rows.density < _LIGHT_TRAFFIC
        for column, speed, part in (
            (CAR, rows.car_speed, 1 - share),
            (TRUCK, rows.truck_speed, share),
        ):
            if np.isfinite(speed).sum() < FEWEST_ROWS:
                continue
            residual = speed - at_rows[:, column]
            precision = weights * _precision(residual, part * flow)
            for chosen in (light, ~light) if column == TRUCK else (True,):
                self.columns.append(column)
                self._is_top_speed.append(chosen is light)
                residuals.append(np.nan_to_num(residual))
                precisions.append(chosen * precision)
        self._weighted_residuals = np.multiply(residuals, precisions)
        self._log_variances = [-weights[x > 0] @ np.log(x[x > 0]) for x in precisions]
        self.precision = np.array([self._sums(x) for x in precisions])
        shift = [self._sums(x) for x in self._weighted_residuals] / (self.precision + 1e-300)
        self.target = self.in_cells(curve.at(self.points)) + shift

    def _lay_out(self, density: np.ndarray, weights: np.ndarray) -> None:
        """Cells of measured shares have one point each. Those of hidden ones have several."""
        hidden, share = np.isnan(self.road_shares), np.nan_to_num(self.road_shares)
        nodes, self._node_weights = share_nodes(self.curve.family, every=2)
        room = POINTS // 2 if hidden.any() and not hidden.all() else POINTS
        hidden_cell = POINTS + bins_of(density, room // len(nodes))
        measured_cell = bins_of(density, room // _SHARE_BINS) * _SHARE_BINS + bins_of(
            share, _SHARE_BINS
        )
        cell = np.where(hidden, hidden_cell, measured_cell)
        used = np.bincount(cell, minlength=POINTS) > 0
        self._cell_of_row, self._measured = (np.cumsum(used) - 1)[cell], used[:POINTS].sum()
        self._hidden = used[POINTS:].sum()
        density, share = (self._sums(weights * x) / self._sums(weights) for x in (density, share))
        split, table = self._measured, np.zeros((3, POINTS))
        table[:2, :split] = density[:split], share[:split]
        mixed = np.broadcast_arrays(density[split:, None], HIDDEN, nodes[None, :])
        table[:, split : split + self._hidden * len(nodes)] = np.reshape(mixed, (3, -1))
        self.points = Points(*table)

    def _sums(self, column: np.ndarray) -> np.ndarray:
        return np.bincount(self._cell_of_row, column)

    def in_cells(self, at_points: Any) -> Any:
        """From (..., points, 5) to (..., targets, cells), in NumPy or JAX."""
        xp, nodes = at_points.__array_namespace__(), len(self._node_weights)
        speeds = xp.stack([at_points[..., column] for column in self.columns], axis=-2)
        hidden = speeds[..., self._measured : self._measured + self._hidden * nodes]
        hidden = hidden.reshape(*speeds.shape[:-1], self._hidden, nodes) @ self._node_weights
        return xp.concat([speeds[..., : self._measured], hidden], axis=-1)

    def say(self, weighing: Weighing) -> np.ndarray:
        """The factor on each target's precision, (targets, 1)."""
        top_speed = FULL_SAY if weighing.classes else 0
        factors = [1, *(top_speed if x else weighing.classes for x in self._is_top_speed[1:])]
        return np.array(factors)[:, None] / weighing.inflation

    def loss_of_rows(self, weighing: Weighing) -> float:
        """The negative log-likelihood of `curve` itself, up to a constant."""
        return float(self._log_variances @ self.say(weighing)[:, 0]) / 2

    def misfit(self, weighing: Weighing, vector: np.ndarray) -> Misfit:
        """Half the weighted sum of squares."""
        speeds, slopes = self._linearised(vector)
        root = np.sqrt(self.precision * self.say(weighing))
        errors = (root * (speeds - self.target)).ravel()
        slopes = (root * slopes).reshape(len(vector), -1)
        return Misfit(errors @ errors / 2, slopes @ errors, slopes @ slopes.T)

    def score_covariance(self, weighing: Weighing, vector: np.ndarray) -> np.ndarray:
        """The long-run covariance of the gradient of `misfit`."""
        residuals = self._weighted_residuals * self.say(weighing)
        return long_run_covariance(
            np.sum(slopes[:, self._cell_of_row] * residuals, axis=0)
            for slopes in self._linearised(vector)[1]
        )

    def _linearised(self, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        field = self.curve.detector.inverse_field
        speeds, slopes = linearised(self.curve.family, vector, field, self.points)
        return self.in_cells(speeds), self.in_cells(slopes)


def bins_of(x: np.ndarray, count: int) -> np.ndarray:
    """Half of the edges are evenly spaced in √x, and half are quantiles: fine where rows crowd."""
    levels = np.arange(1, count // 2) / (count // 2)
    return np.searchsorted(np.sort([*x.max() * levels**2, *np.quantile(x, levels)]), x)


def _precision(residual: np.ndarray, flow: np.ndarray) -> np.ndarray:
    """1 / the variance of a class's speed, or 0 where it was not measured.

    A mean of n vehicles has a variance of a + b/n, and n goes as the class's `flow`.
    """
    known, scarcity = np.isfinite(residual), 1 / np.fmax(flow, 1.0)
    terms = np.stack([np.ones_like(flow), scarcity / np.median(scarcity[known])], axis=1)
    variance = terms.sum(axis=1)
    for _ in range(3):  # The error of a square is in proportion to its mean.
        scaled = (terms / variance[:, None])[known], (residual**2 / variance)[known]
        variance = np.maximum(terms @ nnls(*scaled)[0], _LEAST_ERROR**2)
    return known / variance
