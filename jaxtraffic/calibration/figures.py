"""The road's own figures, read off its fitted diagram, and their slopes along the parameters."""

from __future__ import annotations

from collections.abc import Mapping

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
    linearised,
    share_of_flow,
)
from jaxtraffic.calibration.parameters import Values
from jaxtraffic.calibration.rows import Rows

UNITS = {
    "capacity": "veh/h/lane",
    "critical_density": "veh/km/lane",
    "free_speed": "km/h",
    "jam_density": "veh/km/lane",
    "wave_speed": "km/h",
    "truck_share_of_flow": "",
    "truck_equivalent": "cars",
}
_HIGHEST_DENSITY = 300.0
_QUEUE_SPEEDS = np.array([0.2, 0.6])
"""A queue's waves join states at about these parts of the speed at capacity."""
_STEP = 1e-6


def derived_figures(family: Family, values: Values) -> dict[str, tuple[float, np.ndarray]]:
    """Each figure of `UNITS` that the family has, at the mean truck share, with its gradient."""
    values = {**values, "share_spread": 0.0}
    vector = np.array([values[p.name] for p in family.parameters()])
    shares = (HIDDEN, 0.0)[: family.populations]
    jams = expected(family, values, 0.0, Points(0.0, np.array(shares), 0.0))[:, JAM_DENSITY]
    grids = np.minimum(jams, _HIGHEST_DENSITY)[:, None] * np.linspace(0, 1, POINTS) ** 2
    pairs = [
        linearised(family, vector, 0.0, Points(k, p, 0.0))
        for k, p in zip(grids, shares, strict=True)
    ]
    curves, slopes = (np.array(x) for x in zip(*pairs, strict=True))
    peaks = np.argmax(grids * curves[..., MEAN], axis=1).clip(1, POINTS - 2)
    figures = _figures(grids, curves, peaks)
    moved = [_figures(grids, curves + _STEP * slopes[:, i], peaks) for i in range(len(vector))]
    if not any(p.name.endswith(("length", "jam_density")) for p in family.parameters()):
        del figures["jam_density"]
    return {
        name: (float(value), np.array([(x[name] - value) / _STEP for x in moved]))
        for name, value in figures.items()
    }


def highest_flow(family: Family, values: Values) -> float:
    """The capacity alone."""
    density = _HIGHEST_DENSITY * np.linspace(0, 1, POINTS) ** 2
    curve = expected(family, {**values, "share_spread": 0.0}, 0.0, Points(density, HIDDEN, 0.0))
    return float(np.max(density * curve[:, MEAN]))


def _figures(grids: np.ndarray, curves: np.ndarray, peaks: np.ndarray) -> dict[str, float]:
    """From the curve at the mean share and then, if there are trucks, that of cars alone."""
    density, curve, peak = grids[0], curves[0], peaks[0]
    capacity, critical = _summit(density, curve[:, MEAN], peak)
    speeds = _QUEUE_SPEEDS * capacity / critical
    queues = np.interp(-speeds, -curve[peak:, MEAN], density[peak:])
    flows = queues * np.interp(queues, density, curve[:, MEAN])
    figures = {
        "capacity": capacity,
        "critical_density": critical,
        "free_speed": curve[0, MEAN],
        "jam_density": curve[0, JAM_DENSITY],
    }
    if queues[0] > queues[1]:  # A curve that never gets so slow has no queue.
        figures["wave_speed"] = (flows[1] - flows[0]) / (queues[0] - queues[1])
    if len(curves) > 1:
        at_peak = (np.interp(critical, density, curve[:, x]) for x in (ROAD_SHARE, CAR, TRUCK))
        share = share_of_flow(*at_peak)
        cars_alone, _ = _summit(grids[1], curves[1, :, MEAN], peaks[1])
        figures["truck_share_of_flow"] = float(share)
        if share > 1e-5:
            # The Highway Capacity Manual's E: capacity falls by 1 / (1 + p(E − 1)).
            figures["truck_equivalent"] = float(1 + (cars_alone / capacity - 1) / share)
    return figures


def _summit(density: np.ndarray, speed: np.ndarray, peak: int) -> tuple[float, float]:
    """The flow and density at the top of a parabola through the grid's three highest points."""
    k = density[peak - 1 : peak + 2]
    q = k * speed[peak - 1 : peak + 2]
    rise, bend = (q[2] - q[0]) / 2, q[0] - 2 * q[1] + q[2]
    shift = np.clip(-rise / bend, -1, 1) if bend < 0 else 0.0
    return q[1] + rise * shift / 2, k[1] + shift * (k[2] - k[0]) / 2


_SLOW = 0.75
"""Of the free speed: the Highway Capacity Manual's mark of a breakdown."""
_LEAST_DISCHARGE = 1 / 3
"""Of the highest flows. Breakdown leaves a road far more, and a night's traffic is far less."""


def saw_congestion(rows: Rows, figures: Mapping[str, float]) -> bool:
    """Whether enough rows are dense and slow, and their branch starts near the top of the diagram.

    Slow rows at low density are incidents or faults, and a handful of rows is no branch. A loop
    that sticks on, or a blocked road, gives dense and slow rows too, but at any flow, however low.
    """
    fast = np.quantile(rows.speed, 0.9)
    dense, slow = rows.density > figures["critical_density"], rows.speed < _SLOW * fast
    mostly_queued = fast < _SLOW * figures["free_speed"]
    queued = rows.take(dense & (slow | mostly_queued))
    if len(queued.speed) < max(5, np.sqrt(len(dense)) / 5):
        return False
    return _discharge(queued, rows) >= _LEAST_DISCHARGE


def _discharge(queued: Rows, rows: Rows) -> float:
    """The lower quartile of flow in the lightest tenth of the queues, over the highest flows."""
    lightest = queued.take(np.argsort(queued.density)[: max(len(queued.density) // 10, 5)])
    highest = np.quantile(rows.density * rows.speed, 0.99)
    return float(np.quantile(lightest.density * lightest.speed, 0.25) / highest)
