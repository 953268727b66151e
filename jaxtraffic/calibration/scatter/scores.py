"""How well a model's predictions match measured speeds."""

from __future__ import annotations

import numpy as np

from jaxtraffic.calibration.mean.speeds import MEAN
from jaxtraffic.calibration.scatter.prediction import Predictor
from jaxtraffic.calibration.specification.rows import Rows, rows_at

QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)
CONGESTED_ABOVE = 30.0
"""veh/km/lane. One threshold for all models, so that their scores are of the same rows."""


def scores_of(predictor: Predictor, rows: Rows) -> dict[str, float]:
    """Unweighted scores, overall and in congestion. docs/calibration.md defines them.

    A score that has no rows, or no meaning for this model, is left out.
    """
    density, summary = rows.density, predictor.summarise(rows)
    squared = (rows.speed - summary.mean) ** 2
    scatter, explained = squared, summary.mixture_variance
    if (measured := np.isfinite(rows.share)).any():
        blind = predictor.curve.at_rows(rows_at(density))[:, MEAN]
        scatter = _local_variance(density, rows.speed - blind)
        left = _local_variance(density, rows.speed - summary.mean)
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
    misses = {
        "car": rows.car_speed - summary.car_speed,
        "truck": rows.truck_speed - summary.truck_speed,
    }
    for vehicle, miss in misses.items():
        if predictor.curve.family.populations > 1 and np.isfinite(miss).any():
            scores[f"rmse_{vehicle}"] = np.sqrt(np.nanmean(miss**2))
    return {name: float(value) for name, value in scores.items()}


def pinball_loss(predictor: Predictor, rows: Rows) -> float:
    """The mean over `QUANTILES`, in km/h."""
    miss = rows.speed - predictor.quantiles(rows, QUANTILES)
    levels = np.array(QUANTILES)[:, None]
    return float(np.mean(np.maximum(levels * miss, (levels - 1) * miss)))


def _local_variance(density: np.ndarray, residual: np.ndarray) -> np.ndarray:
    """Half the squared step from each row to the next by density.

    It leaves out any trend with density. The share follows the time of day, as density does, and
    must not be credited with what density alone could explain.
    """
    # Ties are shuffled, as neighbours in time would be too alike.
    order = np.lexsort((np.random.default_rng(0).random(len(density)), density))
    variance = np.empty_like(residual)
    variance[order] = np.diff(residual[order], append=residual[order[-2:][0]]) ** 2 / 2
    return variance
