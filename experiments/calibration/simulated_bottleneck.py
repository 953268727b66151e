"""A simulated bottleneck whose chance of breakdown and discharge flow are known.

Demand has two peaks a day. Each minute, fluent traffic breaks down with the chance that a Weibull
curve gives for the flow of the last 15 minutes. A queue then discharges until its backlog is gone.
"""

import numpy as np
import pandas as pd

BREAKDOWN_FLOW, SHAPE, DISCHARGE_FLOW = 2000.0, 14.0, 1840.0
TRUTH = {
    "breakdown_flow": BREAKDOWN_FLOW,
    "discharge_flow": DISCHARGE_FLOW,
    "capacity_drop": 1 - DISCHARGE_FLOW / BREAKDOWN_FLOW,
}
_SHORTEST_QUEUE_MIN = 20


def chance_of_breakdown(flow: np.ndarray, minutes: float = 15) -> np.ndarray:
    return 1 - 0.85 ** (minutes / 15 * (flow / BREAKDOWN_FLOW) ** SHAPE)


def wander(random: np.random.Generator, size: int, memory: int) -> np.ndarray:
    """Noise of unit variance that is correlated over `memory` values."""
    white = random.normal(size=size + memory - 1)
    return np.convolve(white, np.ones(memory), "valid") / np.sqrt(memory)


def bottleneck(days: int, seed: int, interval_s: int = 300, peak: float = 2050) -> pd.DataFrame:
    """A loop's rows, every `interval_s`: a multiple of 20. `peak` is the usual highest demand."""
    random, minutes = np.random.default_rng(seed), 1440 * days
    hour = np.arange(minutes) / 60 % 24
    rush = sum(np.exp(-(((hour - at) / 2.2) ** 4)) for at in (8, 17))
    demand = (400 + (peak - 400) * rush) * np.repeat(random.normal(1, 0.04, days), 1440)
    flow = demand * (1 + 0.02 * wander(random, minutes, 30) + 0.04 * random.normal(size=minutes))
    speed = 110 - 12 * (flow / 2000) ** 2
    # A whole day's queues are faster or slower together, as in rain.
    discharge = DISCHARGE_FLOW * np.repeat(random.normal(1, 0.02, days), 1440)
    discharge *= 1 + 0.03 * wander(random, minutes, 20)

    recent = np.convolve(flow, np.r_[0, np.ones(15) / 15])[:minutes]
    fluent_from = 0
    for start in np.flatnonzero(random.random(minutes) < chance_of_breakdown(recent, 1)):
        if start >= fluent_from:
            # At the mean discharge, or slow queues would last longer and lower the true mean.
            backlog = np.cumsum(demand[start : start + 600] - DISCHARGE_FLOW)
            end = (
                start + _SHORTEST_QUEUE_MIN + np.sum(np.cumprod(backlog[_SHORTEST_QUEUE_MIN:] > 0))
            )
            flow[start:end], speed[start:end], fluent_from = discharge[start:end], 50, end + 15

    flow, speed = np.repeat(flow, 3), np.repeat(speed, 3) + random.normal(0, 4, 3 * minutes)
    flow, density = (x.reshape(-1, interval_s // 20).mean(axis=1) for x in (flow, flow / speed))
    time = pd.date_range("2000-01-03", periods=len(flow), freq=f"{interval_s}s")
    return pd.DataFrame({"time": time, "density_veh_km": density, "speed_km_h": flow / density})
