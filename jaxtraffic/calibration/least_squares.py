"""The objective of the mean curve: weighted least squares on speed, which fit_mean.py minimises.

`row_weights` says what each row's error counts for. `PooledRows` gathers the rows in at most 1,024
cells of density and share, so that a step of the search costs the same for a day as for a year.
"""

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
    expected_with_slopes,
    share_nodes,
)
from jaxtraffic.calibration.optimiser import Misfit
from jaxtraffic.calibration.rows import FEWEST_ROWS, Rows, adaptive_bins, density_bins
from jaxtraffic.errors import SolveError

BALANCED, EQUAL, BY_DENSITY = WEIGHTINGS = ("balanced", "equal", "density")

FULL_CLASS_WEIGHT = 0.5
"""Of each class's speed beside the mean speed, since together the two repeat the mean."""
_LIGHT_TRAFFIC = 10.0  # veh/km/lane. With 100 m to the next vehicle, a truck goes as it likes.
_SHARE_BINS = 16  # This leaves 64 bins of density, on which speed depends far more.
_LEAST_ERROR = 0.01  # km/h. It keeps the precision of noiseless, simulated rows finite.


def row_weights(rows: Rows, weighting: str) -> np.ndarray:
    """The weight (rows,) of each squared error of speed. Their mean is 1.

    Balanced weights fit both planes of the fundamental diagram at once. The objective is the
    squared error of speed over the mean square speed, plus that of flow over the mean square flow.
    An error e of speed is an error k·e of flow, so the weight at density k is 1 + k²·⟨v²⟩/⟨q²⟩.
    Speed alone would give up the queues, where 3 km/h is a third of the flow, and flow alone would
    give up the free speed.
    """
    if weighting == BALANCED:
        mean_square_flow = np.mean((rows.density * rows.speed) ** 2)
        weights = 1 + rows.density**2 * np.mean(rows.speed**2) / max(mean_square_flow, 1e-12)
    elif weighting == BY_DENSITY:
        bins = density_bins(rows.density)
        # A bin of very few rows does not get a full bin's weight.
        weights = 1 / np.maximum(np.bincount(bins)[bins], max(5, len(bins) / 1000))
    else:
        weights = np.ones(len(rows.density))
    return weights / weights.mean()


class RowWeighting(NamedTuple):
    """How much the rows count against the priors.

    Attributes:
        inflation: The variance inflation factor: this many rows count as one independent row.
        class_weight: The weight of the cars' and the trucks' own speeds beside the mean speed.
    """

    inflation: float = 1.0
    class_weight: float = FULL_CLASS_WEIGHT


class PooledRows:
    """The rows, pooled in cells about a `curve` that is near the answer.

    A cell's target is that curve's speed at the cell's centre plus its rows' mean residual. So the
    curve's bend within a cell biases nothing, once the answer and `curve` agree.

    Each cell has a target for the mean speed and, where they were measured, one for each class's.
    The trucks' speed in light traffic is their top speed, so it is a target of its own, whose
    weight is never lowered.

    Attributes:
        points: Where the model is solved for the cells.
        columns: For each target, the column of `expected_at` that predicts it.
        target, precision: (targets, cells), in km/h and its inverse square.
        road_shares: Each row's measured truck share, as a share of the road.
    """

    def __init__(self, curve: MeanCurve, rows: Rows, weights: np.ndarray) -> None:
        self.curve, at_rows = curve, curve.at_rows(rows)
        if not np.isfinite(at_rows[:, MEAN]).all():
            raise SolveError("The model can't be solved at every row. Try fewer --classes.")
        self.road_shares = np.where(np.isnan(rows.share), np.nan, at_rows[:, ROAD_SHARE])
        self._density = rows.density
        self._assign_cells(weights)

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
            precision = weights * _class_precision(residual, part * flow)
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

    def _assign_cells(self, weights: np.ndarray) -> None:
        """A cell of measured shares has one point. One of hidden shares has one for each node."""
        density = self._density
        hidden, share = np.isnan(self.road_shares), np.nan_to_num(self.road_shares)
        nodes, self._node_weights = share_nodes(self.curve.family, every=2)
        points_each = POINTS // 2 if hidden.any() and not hidden.all() else POINTS
        hidden_cell = POINTS + adaptive_bins(density, points_each // len(nodes))
        density_bin = adaptive_bins(density, points_each // _SHARE_BINS)
        measured_cell = density_bin * _SHARE_BINS + adaptive_bins(share, _SHARE_BINS)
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
        """From `expected_at`'s (..., points, 5) to (..., targets, cells), in NumPy or JAX."""
        xp, nodes = at_points.__array_namespace__(), len(self._node_weights)
        speeds = xp.stack([at_points[..., column] for column in self.columns], axis=-2)
        hidden = speeds[..., self._measured : self._measured + self._hidden * nodes]
        hidden = hidden.reshape(*speeds.shape[:-1], self._hidden, nodes) @ self._node_weights
        return xp.concat([speeds[..., : self._measured], hidden], axis=-1)

    def target_weights(self, weighting: RowWeighting) -> np.ndarray:
        """The factor on each target's precision, (targets, 1)."""
        top_speed = FULL_CLASS_WEIGHT if weighting.class_weight else 0
        classes = (top_speed if x else weighting.class_weight for x in self._is_top_speed[1:])
        return np.array([1, *classes])[:, None] / weighting.inflation

    def loss_of_rows(self, weighting: RowWeighting) -> float:
        """The negative log-likelihood of `curve` itself, unpooled, up to a constant."""
        return float(self._log_variances @ self.target_weights(weighting)[:, 0]) / 2

    def misfit(self, weighting: RowWeighting, values: np.ndarray) -> Misfit:
        """Half the weighted sum of squares over the cells, for the parameters' `values` (P,)."""
        speeds, slopes = self._speeds_and_slopes(values)
        root = np.sqrt(self.precision * self.target_weights(weighting))
        errors = (root * (speeds - self.target)).ravel()
        slopes = (root * slopes).reshape(len(values), -1)
        return Misfit(errors @ errors / 2, slopes @ errors, slopes @ slopes.T)

    def score_covariance(self, weighting: RowWeighting, values: np.ndarray) -> np.ndarray:
        """The long-run covariance (P, P) of the gradient of `misfit`."""
        residuals = self._weighted_residuals * self.target_weights(weighting)
        return long_run_covariance(
            np.sum(slopes[:, self._cell_of_row] * residuals, axis=0)
            for slopes in self._speeds_and_slopes(values)[1]
        )

    def lack_of_fit(self, inflation: float) -> float:
        """By how much Pearson's χ² of `curve`, over bins of density, exceeds its expected value.

        That value is the number of bins, if the curve is right and `inflation` rows count as one.
        """
        bins, residuals = density_bins(self._density), self._weighted_residuals[0]
        counts, sums, squares = (np.bincount(bins, x) for x in (None, residuals, residuals**2))
        counts, sums, squares = (x[counts >= FEWEST_ROWS] for x in (counts, sums, squares))
        variances = np.maximum(squares - sums**2 / counts, 1e-300)
        return max(float(np.sum(sums**2 / variances)) / inflation - len(counts), 0)

    def _speeds_and_slopes(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        field = self.curve.detector.inverse_field
        speeds, slopes = expected_with_slopes(self.curve.family, values, field, self.points)
        return self.in_cells(speeds), self.in_cells(slopes)


def _class_precision(residual: np.ndarray, flow: np.ndarray) -> np.ndarray:
    """1 / the variance of a class's speed, or 0 where it was not measured.

    A mean of n vehicles has a variance of a + b/n, and n goes as the class's `flow`. The squared
    residuals give a and b, by iteratively reweighted non-negative least squares.
    """
    known, inverse_flow = np.isfinite(residual), 1 / np.fmax(flow, 1.0)
    terms = np.stack([np.ones_like(flow), inverse_flow / np.median(inverse_flow[known])], axis=1)
    variance = terms.sum(axis=1)
    for _ in range(3):  # The error of a square is in proportion to its mean.
        scaled = (terms / variance[:, None])[known], (residual**2 / variance)[known]
        variance = np.maximum(terms @ nnls(*scaled)[0], _LEAST_ERROR**2)
    return known / variance
