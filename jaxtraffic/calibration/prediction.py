"""The distribution of a new measurement, row by row, and the scores that compare it with real ones.

`Predictor` joins the mean curve of mean_speed.py to the noise of noise.py. Where a row's truck
share is hidden, the distribution is a mixture over the nodes of the share's own distribution.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxtraffic.calibration.mean_speed import CAR, DENSITY_GRID, MEAN, ROAD_SHARE, TRUCK, MeanCurve
from jaxtraffic.calibration.noise import (
    Noise,
    NoiseRange,
    log_density,
    noise_at_nodes,
    rescale_mixture_scatter,
    standard_distribution,
)
from jaxtraffic.calibration.rows import FEWEST_ROWS, Rows, density_bins, local_variance, rows_at

_BLOCK = 2**14  # Rows at a time, so that a table of rows by nodes stays at some megabytes.
_BISECTIONS = 20  # They narrow 100 km/h to 0.0001.


class RowSummary(NamedTuple):
    """What the model says of each row, as arrays (rows,).

    Attributes:
        mean, car_speed, truck_speed: The expected speeds, in km/h.
        mixture_variance: The variance of speed that a hidden share causes.
        log_likelihood: Of the measured speed.
        rank: The probability of a lower speed than the measured one.
        truck_share: Of the road. Where hidden, it is its mean given the measured speed.
    """

    mean: np.ndarray
    car_speed: np.ndarray
    truck_speed: np.ndarray
    mixture_variance: np.ndarray
    log_likelihood: np.ndarray
    rank: np.ndarray
    truck_share: np.ndarray


@dataclass(frozen=True)
class Predictor:
    """A mean curve and its noise. NaN in a density gives NaN out."""

    curve: MeanCurve
    noise: str
    seen: NoiseRange

    def summarise(self, rows: Rows) -> RowSummary:
        summary = np.full((len(RowSummary._fields), len(rows.density)), np.nan)
        for chosen, chances, states, noise in self._blocks(rows):
            means, speed = chances @ states, rows.speed[chosen]
            nodes = rescale_mixture_scatter(
                self.curve.values, states[..., MEAN], chances, self.seen
            )
            by_node = log_density(self.noise, self.curve.values, noise, speed[:, None])
            highest = by_node.max(axis=1)
            joint = chances * np.exp(by_node - highest[:, None])
            posterior = joint / joint.sum(axis=1, keepdims=True) if len(chances) > 1 else 1
            summary[:, chosen] = (
                *means[:, [MEAN, CAR, TRUCK]].T,
                (nodes - means[:, None, MEAN]) ** 2 @ chances,
                highest + np.log(joint.sum(axis=1)),
                self._rank(noise, chances, speed),
                np.sum(posterior * states[..., ROAD_SHARE], axis=1),
            )
        return RowSummary(*summary)

    def quantiles(self, rows: Rows, levels: Sequence[float]) -> np.ndarray:
        """(levels, rows). No measured speed is negative, so no quantile is."""
        result = np.full((len(levels), len(rows.density)), np.nan)
        hidden = np.isnan(rows.share) & np.isfinite(rows.density)
        if hidden.any():
            # With the share hidden they depend on the density alone.
            grid = DENSITY_GRID[: np.searchsorted(DENSITY_GRID, rows.density[hidden].max()) + 1]
            on_grid = self._solve_quantiles(rows_at(grid), levels)
            result[:, hidden] = [np.interp(rows.density[hidden], grid, row) for row in on_grid]
        result[:, ~hidden] = self._solve_quantiles(rows.take(~hidden), levels)
        return np.maximum(result, 0)

    def _solve_quantiles(self, rows: Rows, levels: Sequence[float]) -> np.ndarray:
        """(levels, rows), by bisection on the mixture's distribution function."""
        errors, below = self._standard
        result = np.full((len(levels), len(rows.density)), np.nan)
        for chosen, chances, _, noise in self._blocks(rows):
            for k, level in enumerate(levels):
                # A mixture's quantile lies between those of its parts.
                parts = noise.mode + noise.scale * np.interp(level, below, errors)
                low, high = parts.min(axis=1), parts.max(axis=1)
                for _ in range(_BISECTIONS if len(chances) > 1 else 0):
                    middle = (low + high) / 2
                    short = self._rank(noise, chances, middle) < level
                    low, high = np.where(short, middle, low), np.where(short, high, middle)
                result[k, chosen] = (low + high) / 2
        return result

    @cached_property
    def _standard(self) -> tuple[np.ndarray, np.ndarray]:
        return standard_distribution(self.noise, self.curve.values)

    def _rank(self, noise: Noise, chances: np.ndarray, speed: np.ndarray) -> np.ndarray:
        return np.interp((speed[:, None] - noise.mode) / noise.scale, *self._standard) @ chances

    def _blocks(self, rows: Rows) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray, Noise]]:
        for chosen, chances, states in self.curve.by_node(rows, _BLOCK):
            at_rows = states[..., MEAN], chances, rows.density[chosen]
            noise = noise_at_nodes(self.noise, self.curve.values, *at_rows, self.seen)
            yield chosen, chances, states, noise


QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)
CONGESTED_ABOVE = 30.0
"""veh/km/lane. One threshold for all models, so that their scores are of the same rows."""


def scores_of(predictor: Predictor, rows: Rows) -> dict[str, float]:
    """Unweighted scores, overall and in congestion. `Fit.score` defines them.

    A score that has no rows, or no meaning for this model, is left out.
    """
    density, summary = rows.density, predictor.summarise(rows)
    squared = (rows.speed - summary.mean) ** 2
    scatter, explained = squared, summary.mixture_variance
    if (measured := np.isfinite(rows.share)).any():
        # The share follows the time of day, as density does, and must not be credited with what
        # density alone could explain. So both variances are local in density.
        blind = predictor.curve.at_rows(rows_at(density))[:, MEAN]
        scatter = local_variance(density, rows.speed - blind)
        left = local_variance(density, rows.speed - summary.mean)
        explained = np.where(measured, scatter - left, explained)
    scores = {}
    for suffix, chosen in (("", density >= 0), ("_congested", density > CONGESTED_ABOVE)):
        if not chosen.any():
            continue
        scores[f"rmse{suffix}"] = np.sqrt(squared[chosen].mean())
        scores[f"nll{suffix}"] = -summary.log_likelihood[chosen].mean()
        scores[f"coverage{suffix}"] = np.mean(np.abs(summary.rank[chosen] - 0.5) <= 0.45)
        if measured.any() or "share_spread" in predictor.curve.values:
            part = explained[chosen].sum() / max(scatter[chosen].sum(), 1e-12)
            scores[f"scatter_explained{suffix}"] = min(part, 1)
    scores |= flow_biases(rows, summary.mean)
    misses = {
        "car": rows.car_speed - summary.car_speed,
        "truck": rows.truck_speed - summary.truck_speed,
    }
    for vehicle, miss in misses.items():
        if predictor.curve.family.populations > 1 and np.isfinite(miss).any():
            scores[f"rmse_{vehicle}"] = np.sqrt(np.nanmean(miss**2))
    return {name: float(value) for name, value in scores.items()}


def flow_biases(rows: Rows, predicted_speed: np.ndarray) -> dict[str, float]:
    """The predicted mean flow over the measured one, less 1, where a study depends on it most.

    `peak_bias` is in the bin of density with the highest mean flow. `queue_bias` is in the densest
    quarter of the congested rows. Each needs `FEWEST_ROWS`.
    """
    flow, bins = rows.density * rows.speed, density_bins(rows.density)
    counts = np.bincount(bins)
    mean_flows = np.bincount(bins, flow) / np.maximum(counts, 1)
    chosen = {}
    if (filled := counts >= FEWEST_ROWS).any():
        chosen["peak_bias"] = bins == np.argmax(mean_flows * filled)
    if len(congested := rows.density[rows.density > CONGESTED_ABOVE]) >= FEWEST_ROWS:
        chosen["queue_bias"] = rows.density >= np.quantile(congested, 0.75)
    predicted = rows.density * predicted_speed
    return {x: predicted[i].sum() / flow[i].sum() - 1 for x, i in chosen.items() if flow[i].any()}


def pinball_loss(predictor: Predictor, rows: Rows) -> float:
    """The mean over `QUANTILES`, in km/h."""
    miss = rows.speed - predictor.quantiles(rows, QUANTILES)
    levels = np.array(QUANTILES)[:, None]
    return float(np.mean(np.maximum(levels * miss, (levels - 1) * miss)))
