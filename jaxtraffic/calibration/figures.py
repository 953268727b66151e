"""The road's figures, such as its capacity, read off a tabulated fundamental diagram.

The prior on the road reads them in JAX, and the estimates read them off every draw, in NumPy.
docs/engineering.md defines each for an engineer.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from jaxtraffic.calibration.mean_speed import (
    CAR,
    DENSITY,
    MEAN,
    ROAD_SHARE,
    STRIP,
    TRUCK,
    USUAL,
    MeanCurve,
)
from jaxtraffic.calibration.parameters import Role, Values
from jaxtraffic.calibration.rows import Rows
from jaxtraffic.kinetic.capacity import peak_of
from jaxtraffic.kinetic.checks import array_library
from jaxtraffic.macroscopic.queue_rule import is_queued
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
_QUEUE_SPEEDS = (0.6, 0.2)
"""A queue's waves join states at about these parts of the speed at capacity."""
_LEAST_DISCHARGE = 1 / 3
"""Of the highest flows. Breakdown leaves a road far more, and a night's traffic is far less."""


def _pick(table: Any, index: Any) -> Any:
    """The entries (..., picks) of (..., points)."""
    return array_library(table).take_along_axis(table, index, axis=-1)


def wave_speed_of(density: Any, speed: Any, capacity: Any, critical: Any) -> Any:
    """The slope between where the queued branch first falls to each of `_QUEUE_SPEEDS`."""
    xp = array_library(speed)
    queued = xp.where(density > critical[..., None], speed, np.inf)
    wanted = np.array(_QUEUE_SPEEDS, ndmin=speed.ndim) * (capacity / critical)[..., None]
    slowest = xp.minimum(queued.min(axis=-1, keepdims=True), speed[..., -1:])
    wanted = xp.maximum(wanted, slowest)  # It may never get so slow.
    after = xp.argmax(queued[..., None, :] <= wanted[..., None], axis=-1).clip(1)
    (k0, k1), (v0, v1) = ([_pick(x, after - 1), _pick(x, after)] for x in (density, speed))
    above, below = k0 * (v0 - wanted), k1 * (wanted - v1)  # It is the flow that is nearly straight.
    k = k0 + (k1 - k0) * xp.clip(above / xp.maximum(above + below, 1e-9), 0, 1)
    return -xp.diff(k * wanted)[..., 0] / xp.maximum(xp.diff(k)[..., 0], 1e-9)


def figures_at(
    curve: MeanCurve, draws: Values | None = None, share: float = USUAL
) -> dict[str, np.ndarray]:
    """The figures of one mixture's diagram, for the curve's values or for each of the `draws`.

    They are of real densities, whatever kind of detector the rows came from. One table spans the
    diagram and a second its peak, which finds a corner to 2% for a draw, and otherwise to 0.03%.
    """
    count = STRIP if draws else 8 * STRIP
    # The points are evenly spaced in the square root of the density over the jam's.
    root, tables = np.full(np.shape((draws or curve.values)[curve.parameters[0].name]), 0.5), []
    for reach in (0.5, 1.5 / (count - 1)):
        roots = np.clip(root[..., None] + reach * np.linspace(-1, 1, count), 0, 1)
        tables.append(table := curve.diagram(draws, fullness=roots**2, share=share))
        capacity, root = peak_of(roots, table[..., DENSITY] * table[..., MEAN])
    density, speed = tables[0][..., DENSITY], tables[0][..., MEAN]
    critical = np.maximum(root**2 * density[..., -1], 1e-9)
    nearest = np.argmin(abs(roots - root[..., None]), axis=-1, keepdims=True)
    return {
        "capacity": capacity,
        "critical_density": critical,
        "free_speed": speed[..., 0],
        "jam_density": density[..., -1],
        "wave_speed": wave_speed_of(density, speed, capacity, critical),
        "truck_share_of_flow": truck_flow_share(
            *(_pick(table[..., x], nearest)[..., 0] for x in (ROAD_SHARE, CAR, TRUCK))
        ),
    }


def figures_of(curve: MeanCurve, draws: Values | None = None) -> dict[str, np.ndarray]:
    """Each figure of `UNITS` that the model has."""
    figures = figures_at(curve, draws)
    if not any(p.role is Role.LENGTH for p in curve.parameters):
        del figures["jam_density"]  # A classical curve has it as a parameter, or has none.
    if curve.family.has_trucks:
        # The Highway Capacity Manual's E: capacity falls by 1 / (1 + p(E − 1)).
        gain = figures_at(curve, draws, share=0.0)["capacity"] / figures["capacity"] - 1
        share = figures["truck_share_of_flow"]
        figures["truck_equivalent"] = 1 + gain / np.where(share > 1e-5, share, np.nan)
    else:
        del figures["truck_share_of_flow"]
    return figures


def saw_congestion(rows: Rows, critical_density: float, free_speed: float) -> bool:
    """Whether enough rows are dense and slow, and their branch starts near the top of the diagram.

    Slow rows at low density are incidents or faults, and a handful of rows is no branch. A loop
    that sticks on, or a blocked road, gives dense and slow rows too, but at any flow, however low.
    """
    fast = np.quantile(rows.speed, 0.9)
    if is_queued(fast, free_speed):  # Even the fast rows of this file are slow.
        fast = np.inf
    queued = rows.take(is_queued(rows.speed, fast, rows.density, least_density=critical_density))
    if len(queued.speed) < max(5, np.sqrt(len(rows.speed)) / 5):
        return False
    lightest = queued.take(np.argsort(queued.density)[: max(len(queued.density) // 10, 5)])
    discharge = np.quantile(lightest.density * lightest.speed, 0.25)
    return bool(discharge >= _LEAST_DISCHARGE * np.quantile(rows.density * rows.speed, 0.99))
