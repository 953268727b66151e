"""The distribution of a new measurement, row by row, and the scores that compare it with real ones.

`Predictor` joins the mean curve of mean_speed.py to the noise of noise.py. Where a row's truck
share is hidden, the distribution is a mixture over the nodes of the share's own distribution.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from jaxtraffic.calibration.draws import SPREADS
from jaxtraffic.calibration.families import Kinetic
from jaxtraffic.calibration.mean_speed import (
    CAR,
    MEAN,
    ROAD_SHARE,
    SPEED_SD,
    TRUCK,
    MeanCurve,
    on_grid,
)
from jaxtraffic.calibration.noise import (
    Noise,
    NoiseRange,
    node_likelihoods,
    noise_at_nodes,
    rescale_mixture_scatter,
    standard_distribution,
)
from jaxtraffic.calibration.parameters import Values
from jaxtraffic.calibration.rows import FEWEST_ROWS, Rows, density_bins, local_variance

_BISECTIONS = 20  # They narrow 100 km/h to 0.0001.


class RowSummary(NamedTuple):
    """What the model says of each row, as arrays (rows,).

    Attributes:
        mean, car_speed, truck_speed, speed_sd: The expected speeds and their spread, in km/h.
        mixture_variance: The variance of speed that a hidden share causes.
        log_likelihood: Of the measured speed.
        rank: The probability of a lower speed than the measured one.
        truck_share: Of the road. Where hidden, it is its mean given the measured speed.
    """

    mean: np.ndarray
    car_speed: np.ndarray
    truck_speed: np.ndarray
    speed_sd: np.ndarray
    mixture_variance: np.ndarray
    log_likelihood: np.ndarray
    rank: np.ndarray
    truck_share: np.ndarray


def range_at(seen: NoiseRange, curve: MeanCurve, rows: Rows) -> NoiseRange:
    """With a reference speed (rows, 1) that is in proportion to each row's station's speed."""
    factor = np.exp(curve.points(rows).factors[:, :1])
    return seen._replace(reference_speed=seen.reference_speed * factor)


@dataclass(frozen=True)
class Predictor:
    """A mean curve and its noise, for rows with shares of the road. An unusable row gives NaN."""

    curve: MeanCurve
    noise: str
    seen: NoiseRange

    def summarise(self, rows: Rows) -> RowSummary:
        summary = np.full((len(RowSummary._fields), len(rows.density)), np.nan)
        for chosen, chances, states, seen, noise in self._blocks(rows):
            means, speed = chances @ states, rows.speed[chosen]
            nodes = rescale_mixture_scatter(self.curve.values, states[..., MEAN], chances, seen)
            likelihood, posterior = node_likelihoods(
                self.noise, self.curve.values, noise, chances, speed
            )
            summary[:, chosen] = (
                *means[:, [MEAN, CAR, TRUCK, SPEED_SD]].T,
                (nodes - means[:, None, MEAN]) ** 2 @ chances,
                likelihood,
                self._rank(noise, chances, speed),
                np.sum(posterior * states[..., ROAD_SHARE], axis=1),
            )
        return RowSummary(*summary)

    def quantiles(self, rows: Rows, levels: Sequence[float]) -> np.ndarray:
        """(levels, rows). No measured speed is negative, so no quantile is."""
        result = np.full((len(levels), len(rows.density)), np.nan)
        hidden = np.isnan(rows.share) & np.isfinite(rows.density)
        if hidden.any():
            grid, interpolate = on_grid(rows.take(hidden))
            result[:, hidden] = interpolate(self._solve_quantiles(grid, levels).T).T
        result[:, ~hidden] = self._solve_quantiles(rows.take(~hidden), levels)
        return np.maximum(result, 0)

    def _solve_quantiles(self, rows: Rows, levels: Sequence[float]) -> np.ndarray:
        """(levels, rows), by bisection on the mixture's distribution function."""
        errors, below = self._standard
        result = np.full((len(levels), len(rows.density)), np.nan)
        for chosen, chances, _, _, noise in self._blocks(rows):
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

    def _blocks(self, rows: Rows) -> Iterator[tuple[Any, Any, Any, NoiseRange, Noise]]:
        """Those of `MeanCurve.by_node`, with each row's range and its nodes' noise."""
        further = self._between_stations(rows)
        for chosen, chances, states in self.curve.by_node(rows):
            seen = range_at(self.seen, self.curve, rows.take(chosen))
            at_rows = states[..., MEAN], chances, rows.density[chosen], seen
            mode, scale = noise_at_nodes(self.noise, self.curve.values, *at_rows)
            yield chosen, chances, states, seen, Noise(mode, np.hypot(scale, further[chosen, None]))

    def _between_stations(self, rows: Rows) -> np.ndarray:
        """The km/h by which stations differ, at each row of one that a joint fit does not know."""
        further, unknown = np.zeros(len(rows.density)), rows.station < 0
        if len(self.curve.factors) and unknown.any():
            steps = np.diag([*(self.curve.values[name] for name in SPREADS), 0])[:2]
            curve, own = replace(self.curve, factors=np.vstack([steps, -steps])), rows.take(unknown)
            each = [curve.at_rows(own._replace(station=own.station + 1 + k)) for k in range(4)]
            further[unknown] = np.hypot(*(each[k][:, MEAN] - each[k + 2][:, MEAN] for k in (0, 1)))
        return further / 2


QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)
CONGESTED_ABOVE = 30.0
"""veh/km/lane. One threshold for all models, so that their scores are of the same rows."""


def scores_of(
    curve: MeanCurve, rows: Rows, summary: RowSummary, unbent: Values | None
) -> dict[str, float]:
    """Unweighted scores, overall and in congestion. `Fit.score` defines them.

    A score that has no rows, or no meaning for this model, is left out.
    """
    density = rows.density
    squared = (rows.speed - summary.mean) ** 2
    scatter, explained = squared, summary.mixture_variance
    if (measured := np.isfinite(rows.share)).any():
        # The share follows the time of day, as density does, and must not be credited with what
        # density alone could explain. So both variances are local in density.
        blind = curve.at_rows(rows._replace(share=np.nan * density, parts=np.nan * rows.parts))[
            :, MEAN
        ]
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
        if curve.family.has_trucks:
            part = explained[chosen].sum() / max(scatter[chosen].sum(), 1e-12)
            scores[f"scatter_explained{suffix}"] = min(part, 1)
    scores |= flow_biases(rows, summary.mean)
    misses = {
        "car": rows.car_speed - summary.car_speed,
        "truck": rows.truck_speed - summary.truck_speed,
    }
    if unbent:
        misses["gamma_law"] = rows.speed - replace(curve, values=unbent).at_rows(rows)[:, MEAN]
    if isinstance(curve.family, Kinetic) and (known := rows.speed_sd > 0).any():
        misses["speed_sd"] = rows.speed_sd - summary.speed_sd
        scores["speed_sd_bias"] = summary.speed_sd[known].sum() / rows.speed_sd[known].sum() - 1
    for name, miss in misses.items():
        if np.isfinite(miss).any():
            scores[f"rmse_{name}"] = np.sqrt(np.nanmean(miss**2))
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
