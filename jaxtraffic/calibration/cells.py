"""From rows to the objective's cells, so that a step of the search costs the same for any file.

A cell holds one station's rows of like density, shares and conditions. Its target is the speed of
a nearby curve at its centre, plus its rows' mean residual about that curve. So the curve's bend
within a cell biases nothing, once the search has brought the two curves together.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, ndtri

from jaxtraffic.calibration.mean_speed import CAR, GAUSS_HERMITE, MEAN, ROAD_SHARE, TRUCK, MeanCurve
from jaxtraffic.calibration.objective import SCATTER, TARGETS, Cells
from jaxtraffic.calibration.options import BALANCED, BY_DENSITY, LEAST_SQUARES, Options
from jaxtraffic.calibration.parameters import MEASURED, Parameter, Parameters
from jaxtraffic.calibration.rows import FEWEST_ROWS, Rows, density_bins, group_numbers, thinned
from jaxtraffic.errors import SolveError

ROW_WORTH = 0.1
"""Neighbouring rows share their weather and their queue, so ten count as one independent row."""
_MOST_INDEPENDENT_ROWS = 600
"""More would not average out a detector's errors, and would only let those outweigh the priors."""
TARGET_WEIGHTS = np.array([1, 0.05, 0.05, 1, 1])
"""The classes' own speeds repeat the mean speed, so they count little beside it."""
_MOST_ROWS = 2**17  # Beyond this, full cells are thinned.
_LEAST_ERROR = 0.01  # km/h. It keeps the weight of noiseless, simulated rows finite.
_BUSY_DENSITY = 15.0  # veh/km/lane, about where daytime traffic begins.
_SPREADS = (0.01, 4.0)  # From a steady share to one that is nearly always 0 or 1.
_NORMAL = ndtri(np.linspace(0.001, 0.999, 500))  # Equally likely standard normal values.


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


def _levels(x: np.ndarray, count: int) -> np.ndarray:
    """Each value itself if they are few, and otherwise its bin, of `count` equally full ones."""
    known = x[np.isfinite(x)]
    if len(np.unique(known)) <= 4 * count:
        return x
    edges = np.quantile(known, np.arange(1, count) / count)
    return np.where(np.isnan(x), -1, np.searchsorted(edges, x))


@dataclass(frozen=True)
class Pool:
    """Rows, each with its cell.

    Attributes:
        count: For how many of the file's rows each one stands.
        weight: Its weight in the objective, with `count` in it.
        worth: What a row counts for against the priors.
    """

    rows: Rows
    cell: np.ndarray
    count: np.ndarray
    weight: np.ndarray
    worth: float
    options: Options

    @classmethod
    def of(cls, rows: Rows, options: Options) -> Pool:
        # Speed bends most at low densities, where these bins are under 2 veh/km wide.
        others = (_levels(x, 3) for x in (rows.share, *rows.parts.T[:-1], *rows.terms.T))
        cell = group_numbers((6 * np.sqrt(rows.density)).astype(int), rows.station, *others)
        kept, count = thinned(cell, rows.speed, max(_MOST_ROWS, 16 * cell.max()))
        weight = count * row_weights(rows, options.weighting)[kept]
        worth = min(ROW_WORTH, _MOST_INDEPENDENT_ROWS / len(cell))
        worth = 1.0 if options.objective == LEAST_SQUARES else worth
        return cls(rows.take(kept), cell[kept], count, weight, worth, options)

    @cached_property
    def stations(self) -> np.ndarray:
        """Each cell's station."""
        stations = np.empty(self.cell.max() + 1, int)
        stations[self.cell] = self.rows.station
        return stations

    def cells_about(self, curve: MeanCurve, rows: Rows) -> Cells:
        """`rows` are this pool's, with shares of the road. Errors are those about the `curve`."""

        def mean(x: np.ndarray, weight: np.ndarray = self.weight) -> np.ndarray:
            """Of each cell's known values."""
            weight = weight * np.isfinite(x)
            sums, total = (np.bincount(self.cell, y) for y in (weight * np.nan_to_num(x), weight))
            return sums / np.where(total, total, np.nan)

        def centre(x: np.ndarray) -> np.ndarray:
            means = [mean(column) for column in np.atleast_2d(x.T)]
            return np.reshape(means, (*x.shape[1:], len(self.stations))).T

        states = curve.at_rows(rows, GAUSS_HERMITE)
        if not np.isfinite(states[:, MEAN]).all():
            raise SolveError("The model can't be solved at every row. Try fewer speed classes.")
        centres = Rows(*map(centre, rows))._replace(station=self.stations)
        at_centres = curve.at_rows(centres, GAUSS_HERMITE)
        misses = np.transpose([rows.speed, rows.car_speed, rows.truck_speed, rows.speed_sd])
        misses = misses - states[:, :SCATTER]
        # A class's speed is a mean of its own vehicles, so it counts in proportion to them.
        trucks, flow, options = states[:, ROAD_SHARE], rows.density * rows.speed, self.options
        vehicles = {CAR: (1 - trucks) * flow, TRUCK: trucks * flow}
        wanted = [True, *[options.use_class_speeds] * 2, options.fit_speed_sd]
        target, precision = np.zeros((2, len(self.stations), TARGETS))
        for column, miss in enumerate(misses.T):
            weight = self.weight * np.isfinite(miss)
            if column in vehicles:
                weight = weight * vehicles[column] / (vehicles[column].mean() + 1e-9)
            if wanted[column] and np.count_nonzero(weight) >= min(FEWEST_ROWS, len(miss)):
                variance = _variance(np.nan_to_num(miss), weight, rows.density > _BUSY_DENSITY)
                target[:, column] = np.nan_to_num(at_centres[:, column] + mean(miss, weight))
                precision[:, column] = np.bincount(self.cell, weight) / variance
        if "other_scatter" in curve.values:
            # The standard error of a standard deviation is that of the mean, over √2.
            target[:, SCATTER] = np.sqrt(mean(misses[:, MEAN] ** 2))
            precision[:, SCATTER] = 2 * precision[:, MEAN]
        precision *= self.worth * TARGET_WEIGHTS
        return Cells(curve.points(centres), target, np.sqrt(precision))

    def with_measured_shares(
        self, curve: MeanCurve, rows: Rows
    ) -> tuple[Parameters, np.ndarray | float]:
        """The parameters with the mixture held at that of the `rows`, and each station's factor.

        Sparse traffic counts less: the trucks that have a road to themselves at night say little
        about its capacity. The spread is the one that gives the shares' variance, which a row with
        no truck, and so no logit, does not throw.
        """
        known, options = np.isfinite(rows.share), self.options
        if known.sum() < FEWEST_ROWS:
            return curve.parameters, 0.0
        rows, count = rows.take(known), self.count[known]
        weight = count * rows.density.clip(1e-9, _BUSY_DENSITY)
        share = float(np.clip(np.average(rows.share, weights=weight), 1e-4, 1 - 1e-4))
        variance = np.average((rows.share - share) ** 2, weights=weight)
        spread, error = _logit_spread(share, variance), (ROW_WORTH * count.sum()) ** -0.5
        measured = {
            "truck_share": (share, np.sqrt(variance) * error, (0.0, 1.0)),
            "share_spread": (spread, spread * error, _SPREADS),
        }
        kinds = weight * rows.share @ np.nan_to_num(rows.parts)
        for i, name in enumerate(curve.family.names[1:-1] if kinds.any() else ()):
            measured[f"{name}_part"] = kinds[i] / (kinds[i:].sum() + 1e-12), 0.3 * error, (0.0, 1.0)

        def held(p: Parameter) -> Parameter:
            if p.name not in measured or p.name in {*options.fix, *options.bounds, *options.priors}:
                return p
            value, sd, (low, high) = measured[p.name]
            return replace(p, mean=float(value), sd=sd + 1e-6, lower=low, upper=high, held=MEASURED)

        # One more row of the mean share serves a station that counted none.
        sums, counts = (
            np.bincount(rows.station + 1, x, len(curve.factors) + 1)[1:]
            for x in (weight * rows.share / share, weight)
        )
        return tuple(map(held, curve.parameters)), np.log((sums + 1) / (counts + 1))


def _variance(miss: np.ndarray, weight: np.ndarray, busy: np.ndarray) -> float:
    """Of all the rows, or of the busy ones if that is less.

    A night's means of one or two vehicles scatter widely, and must not leave a few clear rows of
    queues too weak to stand against the priors.
    """
    chosen = [weight, weight * busy] if np.count_nonzero(weight * busy) >= FEWEST_ROWS else [weight]
    return max(min(np.average(miss**2, weights=x) for x in chosen), _LEAST_ERROR**2)


def _logit_spread(mean: float, variance: float) -> float:
    """That of the logit-normal distribution with these two moments."""

    def excess(spread: float) -> float:
        centre = brentq(lambda c: expit(c + spread * _NORMAL).mean() - mean, -60, 60)
        return expit(centre + spread * _NORMAL).var() - variance

    least, most = _SPREADS
    if excess(least) >= 0:
        return least
    return most if excess(most) <= 0 else brentq(excess, least, most, rtol=1e-6)
