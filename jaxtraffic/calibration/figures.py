"""The road's figures, such as its capacity, read off a fundamental diagram.

intervals.py reads them off the fitted diagram, off that diagram moved along each parameter, and off
diagrams that depart from the law. docs/engineering.md defines each for an engineer.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxtraffic.calibration.families import Family
from jaxtraffic.calibration.mean_speed import (
    CAR,
    HIDDEN,
    JAM_DENSITY,
    MEAN,
    POINTS,
    ROAD_SHARE,
    TRUCK,
    Points,
    expected,
    expected_with_slopes,
)
from jaxtraffic.calibration.parameters import Values
from jaxtraffic.calibration.rows import Rows
from jaxtraffic.macroscopic.queue_rule import HCM_BREAKDOWN
from jaxtraffic.macroscopic.shares import truck_flow_share

UNITS = {
    "capacity": "veh/h/lane",
    "critical_density": "veh/km/lane",
    "free_speed": "km/h",
    "jam_density": "veh/km/lane",
    "wave_speed": "km/h",
    "truck_share_of_flow": "",
    "truck_equivalent": "cars",
}
_HIGHEST_DENSITY = 300.0  # veh/km/lane, beyond any jam. Some classical curves never reach one.
_QUEUE_SPEEDS = np.array([0.2, 0.6])
"""A queue's waves join states at about these parts of the speed at capacity."""
_STEP = 1e-6  # Of a parameter, for differences along the exact slopes of the diagram.
_LEAST_DISCHARGE = 1 / 3
"""Of the highest flows. Breakdown leaves a road far more, and a night's traffic is far less."""


class TabulatedDiagram(NamedTuple):
    """A diagram at the mean truck share and then, if the model has trucks, that of cars alone.

    Attributes:
        density: (1 or 2, points), in veh/km/lane, rising from 0 to the jam.
        states: (1 or 2, points, 5), with the columns of `expected_at`.
    """

    density: np.ndarray
    states: np.ndarray


def diagram_at(family: Family, values: Values) -> TabulatedDiagram:
    """The diagram of real densities, whatever kind of detector the rows came from."""
    values = {**values, "share_spread": 0.0}
    shares = np.array([HIDDEN, 0.0][: family.populations])
    jams = expected(family, values, 0.0, Points(0.0, shares, 0.0))[:, JAM_DENSITY]
    density = np.minimum(jams, _HIGHEST_DENSITY)[:, None] * np.linspace(0, 1, POINTS) ** 2
    states = expected(family, values, 0.0, Points(density.ravel(), shares.repeat(POINTS), 0.0))
    return TabulatedDiagram(density, states.reshape(*density.shape, -1))


def figures_of(diagram: TabulatedDiagram, peaks: np.ndarray | None = None) -> dict[str, float]:
    """Each figure of `UNITS` that the diagram has. `peaks` are as from `peak_indices`."""
    figures = figures_at_speeds(diagram, diagram.states[None, ..., MEAN], peaks)
    return {name: float(value) for name, (value,) in figures.items() if not np.isnan(value)}


def figures_at_speeds(
    diagram: TabulatedDiagram, speeds: np.ndarray, peaks: np.ndarray | None = None
) -> dict[str, np.ndarray]:
    """The figures (draws,) with each of the `speeds` (draws, 1 or 2, points) as the mean speed.

    A figure is NaN for a draw that lacks it.
    """
    peaks = peak_indices(diagram.density, speeds) if peaks is None else peaks[None]
    density, states, speed = diagram.density[0], diagram.states[0], speeds[:, 0]
    capacity, critical = _vertex(density, speed, peaks[:, 0])
    queues, flows = queue_states(density, speed, peaks[:, 0], capacity / critical)
    figures = {
        "capacity": capacity,
        "critical_density": critical,
        "free_speed": speed[:, 0],
        "jam_density": np.full(len(speed), states[0, JAM_DENSITY]),
        # A curve that never gets so slow has no queue.
        "wave_speed": (flows[:, 1] - flows[:, 0]) / _above(0, queues[:, 0] - queues[:, 1]),
    }
    if len(diagram.density) > 1:
        at_peak = (np.interp(critical, density, states[:, x]) for x in (ROAD_SHARE, CAR, TRUCK))
        figures["truck_share_of_flow"] = share = truck_flow_share(*at_peak)
        # The Highway Capacity Manual's E: capacity falls by 1 / (1 + p(E − 1)).
        cars_alone, _ = _vertex(diagram.density[1], speeds[:, 1], peaks[:, 1])
        figures["truck_equivalent"] = 1 + (cars_alone / capacity - 1) / _above(1e-5, share)
    return figures


def _above(least: float, values: np.ndarray) -> np.ndarray:
    return np.where(values > least, values, np.nan)


def figure_gradients(
    family: Family, values: Values, diagram: TabulatedDiagram
) -> dict[str, np.ndarray]:
    """Each figure's gradient (P,) along the family's parameters, at `values` and their diagram."""
    values = {**values, "share_spread": 0.0}
    vector = np.array([values[p.name] for p in family.parameters()])
    pairs = [
        expected_with_slopes(family, vector, 0.0, Points(density, share, 0.0))
        for density, share in zip(diagram.density, (HIDDEN, 0.0), strict=False)
    ]
    states, slopes = (np.array(x) for x in zip(*pairs, strict=True))
    # The peaks are held, so that a figure is a smooth function of the states.
    peaks = peak_indices(diagram.density, diagram.states[..., MEAN])
    figures = figures_of(diagram._replace(states=states), peaks)
    moved = [
        figures_of(diagram._replace(states=states + _STEP * slopes[:, i]), peaks)
        for i in range(len(vector))
    ]
    return {name: np.array([x[name] - figures[name] for x in moved]) / _STEP for name in figures}


def peak_indices(density: np.ndarray, speed: np.ndarray) -> np.ndarray:
    """The point of highest flow along the last axis, kept off the ends."""
    return np.argmax(density * speed, axis=-1).clip(1, POINTS - 2)


def queue_states(
    density: np.ndarray, speed: np.ndarray, first: np.ndarray, critical_speed: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The densities and flows (draws, 2) between which the wave speed is taken.

    They are where the speed (draws, points) first falls to `_QUEUE_SPEEDS` of `critical_speed`
    (draws,), on the queued branch, which starts at the point `first` (draws,).
    """
    draw, first = np.arange(len(speed))[:, None], first[:, None]
    falling = np.minimum.accumulate(np.where(np.arange(POINTS) >= first, speed, np.inf), axis=1)
    wanted = (_QUEUE_SPEEDS * critical_speed[:, None]).clip(falling[:, -1:], speed[draw, first])
    after = np.argmax(falling[:, None] <= wanted[..., None], axis=-1)
    before = np.maximum(after - 1, first)
    fall = falling[draw, before] - falling[draw, after]
    fraction = (falling[draw, before] - wanted) / np.where(fall > 0, fall, 1)
    queues = density[before] + fraction * (density[after] - density[before])
    queues = np.where(wanted > falling[:, -1:], queues, density[-1])
    return queues, queues * wanted


def _vertex(
    density: np.ndarray, speed: np.ndarray, peak: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The flow and density (draws,) at the top of a parabola through 3 points about each `peak`."""
    points = peak + np.array([[-1], [0], [1]])
    k = density[points]
    q = k * speed[np.arange(len(speed)), points]
    rise, bend = (q[2] - q[0]) / 2, q[0] - 2 * q[1] + q[2]
    shift = np.clip(-rise / np.where(bend < 0, bend, np.inf), -1, 1)
    return q[1] + rise * shift / 2, k[1] + shift * (k[2] - k[0]) / 2


def saw_congestion(rows: Rows, figures: Mapping[str, float]) -> bool:
    """Whether enough rows are dense and slow, and their branch starts near the top of the diagram.

    Slow rows at low density are incidents or faults, and a handful of rows is no branch. A loop
    that sticks on, or a blocked road, gives dense and slow rows too, but at any flow, however low.
    """
    rule = HCM_BREAKDOWN._replace(least_density=figures["critical_density"])
    fast = np.quantile(rows.speed, 0.9)
    if rule.is_slow(fast, figures["free_speed"]):  # Even the fast rows of this file are queued.
        fast = np.inf
    queued = rows.take(rule.is_queued(rows.speed, fast, rows.density))
    if len(queued.speed) < max(5, np.sqrt(len(rows.speed)) / 5):
        return False
    return _relative_discharge(queued, rows) >= _LEAST_DISCHARGE


def _relative_discharge(queued: Rows, rows: Rows) -> float:
    """The lower quartile of flow in the lightest tenth of the queues, over the highest flows."""
    lightest = queued.take(np.argsort(queued.density)[: max(len(queued.density) // 10, 5)])
    highest = np.quantile(rows.density * rows.speed, 0.99)
    return float(np.quantile(lightest.density * lightest.speed, 0.25) / highest)
