"""Finding the mean curve: least squares against the priors, with the rows at their true worth."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxtraffic.calibration.mean.cells import Cells, Weighing
from jaxtraffic.calibration.mean.curve import MeanCurve
from jaxtraffic.calibration.mean.shares import with_measured_shares
from jaxtraffic.calibration.numerics.correlation import covariance_at, overconfidence
from jaxtraffic.calibration.numerics.descent import Expansion, Objective, descend, expand
from jaxtraffic.calibration.numerics.unconstrained import position, values_at
from jaxtraffic.calibration.specification.parameters import ANY_NUMBER, ASSUMED, MEASURED, Parameter
from jaxtraffic.calibration.specification.rows import Detector, Rows, row_weights
from jaxtraffic.calibration.specification.settings import Settings
from jaxtraffic.errors import SolveError

Progress = Callable[[str], None]

MOST_ROUNDS = 20
_WEIGHING_ROUNDS = 4
_SCOUTING_GAIN, _FINAL_GAIN, _SETTLED = 0.02, 1e-3, 0.05
_START_SPREAD, _HIGHER = 0.7, 1.15
_TOLERABLE_ERROR, _CHANCE_LOSS, _LEAST_SAY = 0.0025, 1.0, 0.01


class Stage(NamedTuple):
    """Where one stage of a fit ended. `inflation` rows were worth one independent row."""

    parameters: tuple[Parameter, ...]
    point: Expansion
    covariance: np.ndarray
    inflation: float
    class_weight: float = 1.0

    @property
    def values(self) -> dict[str, float]:
        return {p.name: float(x) for p, x in zip(self.parameters, self.point.values, strict=True)}


def starting_points(
    settings: Settings, parameters: Sequence[Parameter], reference_speed: float
) -> np.ndarray:
    """The priors' centres, and random points around them.

    Speeds are scaled to this road's. In every other start they are higher: a file with no free
    flow is slow without the road being so.
    """
    usual = next((p.mean for p in parameters if p.name in ("top_speed", "free_speed")), None)
    scaled = reference_speed / usual if usual else 1
    centres = [
        {p.name: p.mean * (factor if "speed" in p.name else 1) for p in parameters}
        for factor in np.resize([scaled, max(1.3 * scaled, 1)], settings.starts)
    ]
    starts = np.array([position(parameters, x, margin=0.03) for x in centres])
    shifts = np.random.default_rng(settings.seed).normal(0, _START_SPREAD, starts.shape)
    shifts[0] = 0
    shifts *= [_reach(p) for p in parameters]
    # An assumed truck keeps the default priors' proportion to the cars, whatever those become.
    defaults = settings.family.parameters()
    assumed = position(defaults, {p.name: p.mean for p in defaults})
    return np.where([p.held == ASSUMED for p in parameters], assumed, starts + shifts)


def _reach(p: Parameter) -> float:
    """The top speed is plain from the data, and a wide range needs shorter shifts."""
    if not p.free:
        return 0
    return 0.1 if p.name == "top_speed" or p.limits == ANY_NUMBER else 0.3 if p.logarithmic else 1


def fit_mean(
    settings: Settings,
    parameters: tuple[Parameter, ...],
    rows: Rows,
    detector: Detector,
    starts: np.ndarray,
    progress: Progress,
) -> Stage:
    """Alternate between pooling the rows about the curve so far, and descending on those cells.

    Each round takes from the rows their errors, their inflation and their shares of the road.
    """
    weights, z, weighing = row_weights(rows.density, settings.weights), starts[0], Weighing()
    measure = partial(with_measured_shares, density=rows.density, own=settings.customised)
    parameters = measure(parameters, rows.share)
    best: tuple[float, Cells, Expansion] | None = None
    converged = False
    for round_number in range(MOST_ROUNDS):
        progress(f"the mean, round {round_number + 1}")
        z = _at_measured(parameters, z)
        cells = Cells(MeanCurve(settings.family, values_at(parameters, z), detector), rows, weights)
        if round_number < _WEIGHING_ROUNDS:
            weighing = _reweighed(cells, parameters, z, weighing)
        if round_number == 1 and len(cells.columns) > 1:
            weighing = _with_the_mean_first(cells, parameters, z, weighing, len(weights))
        objective = partial(cells.misfit, weighing)
        if round_number >= _WEIGHING_ROUNDS and converged:
            # Where a sharp transition falls within a cell, the cells can mislead the descent.
            # So the rows themselves have the last word.
            point = expand(objective, parameters, z)
            loss = point.loss - objective(point.values).loss + cells.loss_of_rows(weighing)
            if best and loss > best[0] - _SETTLED:
                _, cells, point = best
                break
            best = loss, cells, point
        # The other starts wait for the first to say how much the rows weigh.
        others = [_at_measured(parameters, x) for x in starts[1:]] if round_number == 1 else []
        gain = _SCOUTING_GAIN if round_number < 2 else _FINAL_GAIN
        ends = [descend(objective, parameters, x, gain) for x in (z, *others)]
        point, converged = min(ends, key=lambda end: end[0].loss)
        if round_number == 2 and (
            higher := _with_higher_top_speed(objective, parameters, point, rows)
        ):
            point, converged = min((point, converged), higher, key=lambda end: end[0].loss)
        moved, z = point.z - z, point.z
        if round_number > 1 and converged and _squared_distance(point, moved) < _SETTLED:
            break
        if detector.by_flow:
            parameters = measure(parameters, cells.road_shares)
    else:
        raise not_converged()
    scores = cells.score_covariance(weighing, point.values)
    return Stage(
        parameters, point, covariance_at(parameters, point, scores, len(weights)), *weighing
    )


def _with_higher_top_speed(
    objective: Objective, parameters: Sequence[Parameter], point: Expansion, rows: Rows
) -> tuple[Expansion, bool] | None:
    """On a road with little free flow, descend once more with the top speed first held higher.

    Otherwise the search can take the few lightest rows for a free branch, and stay there.
    """
    values = values_at(parameters, point.z)
    free = any(p.name == "top_speed" and p.free for p in parameters)
    if not free or values["top_speed"] < _HIGHER * np.quantile(rows.speed, 0.9):
        return None
    held = [replace(p, held=ASSUMED) if p.name == "top_speed" else p for p in parameters]
    z = position(parameters, values | {"top_speed": _HIGHER * values["top_speed"]}, margin=0.01)
    z = np.where([p.free for p in parameters], z, point.z)
    return descend(
        objective, parameters, descend(objective, held, z, _SCOUTING_GAIN)[0].z, _FINAL_GAIN
    )


def _reweighed(
    cells: Cells, parameters: Sequence[Parameter], z: np.ndarray, weighing: Weighing
) -> Weighing:
    alone = weighing._replace(classes=0.0)
    point = expand(partial(cells.misfit, alone), parameters, z)
    if not np.isfinite(point.loss):
        raise not_converged()
    factor = overconfidence(parameters, point, cells.score_covariance(alone, point.values))
    return weighing._replace(inflation=max(weighing.inflation * factor, 1.0))


def _with_the_mean_first(
    cells: Cells, parameters: Sequence[Parameter], z: np.ndarray, weighing: Weighing, rows: int
) -> Weighing:
    """Halve the classes' say until following them adds next to nothing to the mean speed's error.

    A law may be unable to match both. Capacity and queues hang on the mean, so that comes first.
    """
    alone = weighing._replace(classes=0.0)

    def loss_of_the_mean(chosen: Weighing) -> float:
        point, _ = descend(partial(cells.misfit, chosen), parameters, z, _FINAL_GAIN)
        return cells.misfit(alone, point.values).loss

    allowed = loss_of_the_mean(alone) + max(
        _TOLERABLE_ERROR * rows / weighing.inflation, _CHANCE_LOSS
    )
    while weighing.classes > _LEAST_SAY and loss_of_the_mean(weighing) > allowed:
        weighing = weighing._replace(classes=weighing.classes / 2)
    return weighing


def not_converged() -> SolveError:
    return SolveError(
        "The fit did not converge, so there is no model. Check the units and lanes with "
        "`jaxtraffic inspect`, loosen what you fixed or bounded, or try more --starts."
    )


def _at_measured(parameters: Sequence[Parameter], z: np.ndarray) -> np.ndarray:
    centres = position(parameters, {p.name: p.mean for p in parameters})
    return np.where([p.held == MEASURED for p in parameters], centres, z)


def _squared_distance(point: Expansion, step: np.ndarray) -> float:
    """In standard deviations of the posterior."""
    return step @ (point.row_hessian + point.prior_hessian) @ step
