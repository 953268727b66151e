"""The paper's claims as numbers that are measured on rows, with no traffic model in between.

Rows are sorted into phases by their density, never by the speed or flow whose scatter is in
question. docs/paper-on-roads.md gives the reason for each measure.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

import jaxtraffic as jt

# Where each measure lies if the paper is right.
CLAIMED = {
    "1 flow scatter, congested / free": (1, np.inf),
    "1 speed scatter, congested / free": (1, np.inf),
    "2 scatter that the mix explains, %": (50, np.inf),
    "2 the same, time of day ignored, %": (50, np.inf),
    "3 cars to a truck at the transition": (2, 4),
    "4 cars' loss of speed, km/h": (0, np.inf),
    "4 trucks' loss, % of the cars'": (-33, 33),
    "4 cars' lead in a jam, % of that in light traffic": (-33, 33),
    "5 capacity, % for 10 points more trucks": (-np.inf, 0),
}
QUEUED_BELOW = 60.0
"""km/h. Slower than any free truck, so that no mix of free vehicles counts as a queue."""
FEWEST_ROWS, FEWEST_BLOCKS = 30, 5
_ROWS_IN_A_BLOCK = 288


class Rows(NamedTuple):
    """A road's columns, with NaN for what it lacks. `station`, `hour` and `block` are labels."""

    density: np.ndarray
    speed: np.ndarray
    flow_share: np.ndarray
    road_share: np.ndarray
    car_speed: np.ndarray
    truck_speed: np.ndarray
    station: np.ndarray
    hour: np.ndarray
    block: np.ndarray

    def take(self, chosen: np.ndarray) -> Rows:
        return Rows(*(column[chosen] for column in self))

    def between(self, lowest: float, highest: float = np.inf) -> Rows:
        return self.take((self.density > lowest) & (self.density <= highest))

    @property
    def flow(self) -> np.ndarray:
        return self.density * self.speed


def rows_of(data: jt.Observations) -> Rows:
    """A block is a day; an hour, at all stations, with under five days; or 288 untimed rows."""
    table = data.table
    names = ["density_veh_km", "speed_km_h", "truck_share", "car_speed_km_h", "truck_speed_km_h"]
    density, speed, share, car, truck = table.reindex(columns=names).to_numpy(float).T
    # Without the classes' speeds, the one share stands for both. They are equal in a queue.
    pace = np.where(np.isfinite(car * truck), truck / speed.clip(0.1), 1)
    shares = (share * pace, share) if data.share_of == "road" else (share, share / pace)
    station = pd.factorize(table["station"])[0] if "station" in table else np.zeros(len(table))
    if "time" in table and pd.api.types.is_datetime64_any_dtype(table["time"]):
        clock = table["time"].dt
        hour = (clock.hour + 24 * (clock.day_of_week >= 5)).to_numpy(float)
        days = clock.normalize()
        block = pd.factorize(days if days.nunique() >= FEWEST_BLOCKS else clock.floor("h"))[0]
    else:
        hour, block = np.full(len(table), np.nan), np.arange(len(table)) // _ROWS_IN_A_BLOCK
    return Rows(density, speed, *shares, car, truck, station, hour, block)


def critical_density(rows: Rows) -> float:
    """Where the mean flow peaks, smoothed over about 2 veh/km, among densities that were seen."""
    bins = np.rint(2 * rows.density).astype(int)
    counts, flows = np.bincount(bins), np.bincount(bins, rows.flow)
    densities = np.arange(len(counts)) / 2
    kernel = np.exp(-(((densities[:, None] - densities) / 2) ** 2) / 2)
    support = kernel @ counts
    return densities[np.argmax(np.where(support >= 20, kernel @ flows / support.clip(20), 0))]


def scatter_ratios(free: Rows, congested: Rows) -> tuple[float, float]:
    """Of the standard deviations of flow, and of speed, at a given density and station."""

    def scatter(rows: Rows) -> np.ndarray:
        misses = _residuals(rows.speed, _curve(rows), _levels(rows.station))
        return np.array([np.std(rows.density * misses), np.std(misses)])

    return tuple(scatter(congested) / scatter(free))


def explained_by_mix(rows: Rows, *, by_hour: bool) -> float:
    """The percentage of flow's variance that the share takes, of what the rest leave."""
    known = [_curve(rows), _levels(rows.station), *[_levels(rows.hour)] * by_hour]
    mix = _curve(rows, knots=3) * rows.flow_share[:, None]
    left, at_first = _residuals(rows.flow, *known, mix), _residuals(rows.flow, *known)
    return 100 * (1 - left.var() / at_first.var())


def cars_to_a_truck(rows: Rows) -> float:
    """The E for which the chance of a queue depends on density × (1 + share × (E − 1)) alone.

    One occupancy makes E the ratio of the lengths, and one density makes it 1.
    """
    queued, log_density = rows.speed < QUEUED_BELOW, np.log(rows.density)
    columns = np.column_stack(
        [
            log_density - log_density.mean(),
            rows.road_share,
            *map(_levels, [rows.station, rows.hour]),
        ]
    )
    # A slight penalty keeps the slopes finite in an hour that never has a queue.
    penalty = np.r_[1e-4, 1e-4, np.full(columns.shape[1] - 2, 1e-2)]
    slopes = np.zeros(len(penalty))
    for _ in range(20):  # Newton's method for a logistic regression.
        chance = expit(columns @ slopes)
        doubt = chance * (1 - chance)
        curvature = columns.T * doubt @ columns + np.diag(penalty)
        step = np.linalg.solve(curvature, columns.T @ (queued - chance) - penalty * slopes)
        slopes += step
        if np.abs(step[:2]).max() < 1e-3:
            break
    # This is d log(1 + share × (E − 1)) / d share, at the share of the rows near the transition.
    growth, share = slopes[1] / slopes[0], np.average(rows.road_share, weights=doubt)
    return 1 + growth / max(1 - growth * share, 1e-3)


def capacity_change(rows: Rows) -> float:
    """The percentage by which the peak of the mean flow moves, for 10 points more trucks."""
    curve = _curve(rows)
    others = np.hstack([_levels(rows.station), _levels(rows.hour)])
    mixed = curve * rows.flow_share[:, None]
    slopes = _least_squares(rows.flow, np.hstack([curve, mixed, others]))
    at_knots, by_share, by_others = np.split(slopes, [curve.shape[1], 2 * curve.shape[1]])
    few, many = np.quantile(rows.flow_share, [0.25, 0.75])
    usual = others.mean(axis=0) @ by_others
    low, high = (np.max(at_knots + share * by_share) + usual for share in (few, many))
    return 100 * np.log(high / low) * 0.1 / (many - few)


def measures(rows: Rows) -> Iterator[float]:
    """In the order of `CLAIMED`, with NaN for each that the rows can't give."""
    critical = critical_density(rows)
    free, congested = rows.between(0, critical), rows.between(critical)
    yield from scatter_ratios(free, congested) if _enough(free, congested) else [np.nan] * 2

    counted = rows.take(np.isfinite(rows.flow_share))
    timed = counted.take(np.isfinite(counted.hour))
    for some, by_hour in (timed.between(critical), True), (counted.between(critical), False):
        yield explained_by_mix(some, by_hour=by_hour) if _enough(some) else np.nan
    near = timed.between(0.5 * critical, 2.5 * critical)
    queues = near.take(near.speed < QUEUED_BELOW)
    yield cars_to_a_truck(near) if _enough(queues) else np.nan

    both = rows.take(np.isfinite(rows.car_speed * rows.truck_speed))
    light, heavy, jam = (
        _class_speeds(both.between(low * critical, high * critical))
        for low, high in [(0.1, 0.4), (0.6, 0.9), (1.5, np.inf)]
    )
    cars_loss, trucks_loss, _ = light - heavy
    yield from (cars_loss, 100 * trucks_loss / cars_loss, 100 * jam[2] / light[2])

    peak = timed.between(0.6 * critical, 1.6 * critical)
    yield capacity_change(peak) if _enough(peak.between(critical)) else np.nan


def measure(data: jt.Observations, resamples: int = 400, seed: int = 0) -> pd.DataFrame:
    """Each measure that a road can give, its 90% interval from whole blocks, and the verdict."""
    rows, rng = rows_of(data), np.random.default_rng(seed)
    blocks = list(pd.Series(rows.block).groupby(rows.block).indices.values())

    def resampled() -> Rows:
        drawn = [blocks[i] for i in rng.integers(len(blocks), size=len(blocks))]
        labels = np.repeat(np.arange(len(drawn)), [len(block) for block in drawn])
        return rows.take(np.concatenate(drawn))._replace(block=labels)

    with np.errstate(divide="ignore", invalid="ignore"):
        values = list(measures(rows))
        again = np.array([list(measures(resampled())) for _ in range(resamples)])
    # A resample with too few rows for a measure counts against it, at both ends.
    lower = np.quantile(np.where(np.isnan(again), -np.inf, again), 0.05, axis=0, method="lower")
    upper = np.quantile(np.where(np.isnan(again), np.inf, again), 0.95, axis=0, method="higher")
    verdicts = list(map(verdict, CLAIMED, lower, upper))
    table = {"value": values, "lower": lower, "upper": upper, "verdict": verdicts}
    return pd.DataFrame(table, pd.Index(CLAIMED, name="measure")).dropna(subset="value")


def verdict(name: str, lower: float, upper: float) -> str:
    """A claim holds if all of the interval is where it says, and fails if none is."""
    least, most = CLAIMED[name]
    if least < lower and upper < most:
        return "holds"
    return "fails" if upper < least or most < lower else "open"


def _class_speeds(rows: Rows) -> np.ndarray:
    """Medians of the cars' speed, the trucks', and the cars' lead as a fraction of the trucks'."""
    if not _enough(rows):
        return np.full(3, np.nan)
    lead = rows.car_speed / rows.truck_speed - 1
    return np.median([rows.car_speed, rows.truck_speed, lead], axis=1)


def _enough(*groups: Rows) -> bool:
    return all(len(x.block) >= FEWEST_ROWS and len(np.unique(x.block)) > 1 for x in groups)


def _curve(rows: Rows, knots: int = 7) -> np.ndarray:
    """Columns that span the broken lines of density, each 1 at its own knot."""
    # Halfway between even steps and quantiles, so that no piece is very long or nearly empty.
    quantiles = np.quantile(rows.density, np.linspace(0, 1, knots))
    places = (quantiles + np.linspace(quantiles[0], np.quantile(rows.density, 0.99), knots)) / 2
    places[-1] = quantiles[-1]
    return np.column_stack([np.interp(rows.density, places, hat) for hat in np.eye(knots)])


def _levels(labels: np.ndarray) -> np.ndarray:
    return (labels[:, None] == np.unique(labels)).astype(float)


def _least_squares(target: np.ndarray, columns: np.ndarray) -> np.ndarray:
    return np.linalg.lstsq(columns.T @ columns, columns.T @ target, rcond=1e-11)[0]


def _residuals(target: np.ndarray, *columns: np.ndarray) -> np.ndarray:
    together = np.hstack(columns)
    return target - together @ _least_squares(target, together)
