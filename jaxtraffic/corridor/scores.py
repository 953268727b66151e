"""How well a replay matches the inner stations, beside plain interpolation.

`replay.py` calls `score_table` last. Rows are scored apart by whether the fit saw them, and each
score stands beside that of a method with no model, since an error in km/h means little alone.
"""

from __future__ import annotations

from itertools import product

import jax
import numpy as np
import pandas as pd
from scipy.ndimage import convolve1d

from jaxtraffic.corridor.measurements import Measurements, filled
from jaxtraffic.corridor.road import Readings
from jaxtraffic.macroscopic.solver.travel import exit_minutes

MODEL, BETWEEN_ENDS, BETWEEN_NEIGHBOURS = (
    "model",
    "interpolating the ends",
    "interpolating neighbours",
)
ADAPTIVE_SMOOTHING = "adaptive smoothing"
FITTED, HELD_OUT_TIMES, HELD_OUT_STATIONS = "fitted", "held-out times", "held-out stations"
MEASURES = ("rmse", "mape", "congested_rmse", "geh_under_5", "travel_time_within")
CONGESTED_BELOW = 60.0
"""km/h. It picks the times for `congested_rmse`. Unlike `QUEUED_BELOW` it is the same for every
road, so that anyone can work out the score from the rows."""

_GOOD_GEH = 5
"""The usual bound on the GEH statistic, √(2 (M − C)² / (M + C)), for hourly flows M and C."""

_TRIP_TOLERANCE = 0.15
"""Agencies commonly ask for travel times within this fraction, or within a minute."""

_FREE_WAVE, _QUEUE_WAVE, _CROSSOVER, _CROSSOVER_WIDTH = 70.0, -15.0, 60.0, 20.0
"""km/h. The usual parameters of adaptive smoothing, and not fitted to anything here."""


def interpolated(measured: Measurements, sources: np.ndarray) -> Readings:
    """Straight lines in space between the stations with the indices `sources`."""
    return Readings(
        *(_between_stations(x, measured.km, sources) for x in (measured.speed, measured.flow))
    )


def _between_stations(values: np.ndarray, km: np.ndarray, sources: np.ndarray) -> np.ndarray:
    """`values` (intervals, stations) from its columns `sources` alone, with their gaps filled."""
    weights = [np.interp(km, km[sources], one) for one in np.eye(len(sources))]
    return filled(values[:, sources]) @ np.reshape(weights, (len(sources), len(km)))


def adaptively_smoothed(measured: Measurements, sources: np.ndarray) -> Readings:
    """Treiber and Helbing's adaptive smoothing, from the stations with the indices `sources`.

    The rows are smoothed twice with the kernel exp(−|x| / σ − |t − x / c| / τ): along the waves of
    free traffic, and along those of a queue. The slower of the two results says which to trust.
    Here σ is half of the stations' usual spacing, and τ is half of an interval.
    """
    seconds, reach = measured.seconds, np.median(np.diff(measured.km[sources])) / 2
    lags = np.arange(-5, 6)  # Intervals. The kernel is then down to 10⁻⁴.
    rows = np.stack([measured.speed, measured.flow, np.ones(measured.speed.shape)])
    rows = np.where(np.isfinite(measured.speed), rows, 0)[..., sources]
    rows = convolve1d(rows, np.exp(-2.0 * abs(lags)), axis=1, mode="constant")

    def along(wave: float) -> np.ndarray:
        sums = np.zeros((3, *measured.speed.shape))
        for (i, km), (j, source) in product(enumerate(measured.km), enumerate(sources)):
            apart = km - measured.km[source]
            left_at, weight = seconds - 3600 * apart / wave, np.exp(-abs(apart) / reach)
            sums[..., i] += [weight * np.interp(left_at, seconds, x) for x in rows[..., j]]
        return sums[:2] / np.where(sums[2] > 0, sums[2], np.nan)

    free, queued = along(_FREE_WAVE), along(_QUEUE_WAVE)
    in_queue = (1 + np.tanh((_CROSSOVER - np.fmin(free[0], queued[0])) / _CROSSOVER_WIDTH)) / 2
    return Readings(*(in_queue * queued + (1 - in_queue) * free))


def travel_minutes(measured: Measurements, speed: np.ndarray) -> np.ndarray:
    """From end to end, for a departure in each interval, at each nearest station's speed."""
    minutes = (measured.seconds - measured.seconds[0]) / 60
    lengths = np.diff(measured.edges_km)
    everywhere = _between_stations(speed, measured.km, np.flatnonzero(np.isfinite(speed).any(0)))
    exits = np.asarray(jax.jit(exit_minutes)(minutes, everywhere, lengths, minutes))
    # A trip counts only if the record has no break before it ends.
    breaks = np.append(
        minutes[:-1][np.diff(measured.seconds) > 1.5 * measured.interval_s], minutes[-1]
    )
    unbroken = exits <= breaks[np.searchsorted(breaks, minutes)]
    return np.where(unbroken & np.isfinite(speed).any(axis=1), exits - minutes, np.nan)


def score_table(
    measured: Measurements,
    model: Readings,
    fitted_stations: np.ndarray,
    scored_stations: np.ndarray,
    fitted_times: np.ndarray,
) -> pd.DataFrame:
    """`MEASURES` by set of rows and by method. The last three arguments are masks."""
    rivals = {MODEL: model, BETWEEN_ENDS: interpolated(measured, np.array([0, -1]))}
    scored = np.outer(np.isfinite(model.speed).all(axis=1), scored_stations)
    scored &= np.isfinite(measured.speed)
    sets = {
        FITTED: scored & np.outer(fitted_times, fitted_stations),
        HELD_OUT_TIMES: scored & ~fitted_times[:, None],
        HELD_OUT_STATIONS: scored & np.outer(fitted_times, ~fitted_stations),
    }
    rows, seen_trips = {}, travel_minutes(measured, measured.speed)
    for name, chosen in sets.items():
        if not chosen.any():
            continue
        methods = dict(rivals)
        if name == HELD_OUT_STATIONS:
            known = fitted_stations & np.isfinite(measured.speed).any(axis=0)
            methods[BETWEEN_NEIGHBOURS] = interpolated(measured, np.flatnonzero(known))
            methods[ADAPTIVE_SMOOTHING] = adaptively_smoothed(measured, np.flatnonzero(known))
        for method, estimate in methods.items():
            rows[name, method] = _station_scores(measured, estimate, chosen)
            if name != HELD_OUT_STATIONS:
                trips = np.stack([seen_trips, travel_minutes(measured, estimate.speed)], axis=1)
                rows[name, method]["travel_time_within"] = _trips_within(measured, trips, chosen)
    index = pd.MultiIndex.from_tuples(list(rows), names=["rows", "method"])
    return pd.DataFrame(list(rows.values()), index, list(MEASURES), dtype=float)


def _station_scores(
    measured: Measurements, estimate: Readings, chosen: np.ndarray
) -> dict[str, float]:
    """All `MEASURES` but the travel time, over the `chosen` (intervals, stations)."""

    def means(values: np.ndarray, seconds: float) -> np.ndarray:
        return _means(measured, np.where(chosen, values, np.nan), seconds)

    error, seen = (estimate.speed - measured.speed)[chosen], measured.speed[chosen]
    congested = (_means(measured, measured.speed, 300) < CONGESTED_BELOW).any(axis=1)
    modelled, counted = means(estimate.flow, 3600), means(measured.flow, 3600)
    geh = np.sqrt(2 * (modelled - counted) ** 2 / (modelled + counted + 1e-9))
    return {
        "rmse": np.sqrt(_mean(error**2)),
        "mape": _mean(np.abs(error[seen > 0]) / seen[seen > 0]),
        "congested_rmse": np.sqrt(
            _mean(means(estimate.speed - measured.speed, 300)[congested] ** 2)
        ),
        "geh_under_5": _mean(geh[np.isfinite(geh)] < _GOOD_GEH),
    }


def _trips_within(measured: Measurements, trips: np.ndarray, chosen: np.ndarray) -> float:
    """The fraction of the quarter hours whose mean trip is within the tolerance."""
    usable = chosen.any(axis=1) & np.isfinite(trips).all(axis=1)
    seen, estimate = _means(measured, np.where(usable[:, None], trips, np.nan), 900).T
    return _mean((abs(estimate - seen) <= np.maximum(_TRIP_TOLERANCE * seen, 1))[np.isfinite(seen)])


def _means(measured: Measurements, values: np.ndarray, seconds: float) -> np.ndarray:
    """Means over each period of so many seconds on the clock."""
    return pd.DataFrame(values).groupby(measured.clock_seconds // seconds).mean().to_numpy()


def _mean(values: np.ndarray) -> float:
    """The mean of the finite values, or NaN if there is none."""
    present = values[np.isfinite(values)]
    return float(present.mean()) if present.size else np.nan
