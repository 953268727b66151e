"""A small simulated road, for tests that lay it out in their own way."""

import numpy as np
import pandas as pd

from jaxtraffic.data.read import read


def lane(rows=24, seconds=300, start="2024-03-14 06:00", seed=0):
    """One lane going from free flow into a jam: counts, speeds and occupancy at 6.5 m."""
    density = np.linspace(6, 60, rows) * np.random.default_rng(seed).uniform(0.95, 1.05, rows)
    speed = (110 / (1 + (density / 28) ** 3) ** (2 / 3)).round(2)
    count = (density * speed * seconds / 3600).round()
    return pd.DataFrame(
        {
            "time": pd.date_range(start, periods=rows, freq=f"{seconds}s"),
            "count": count,
            "speed_km_h": speed,
            "occupancy_pct": (0.65 * count * 3600 / seconds / speed).round(3),
        }
    )


def assert_is(found, road, seconds=300):
    """`found` has the flows and speeds of `road`, and no others."""
    np.testing.assert_allclose(found.table["flow_veh_h"], road["count"] * 3600 / seconds)
    np.testing.assert_allclose(found.table["speed_km_h"], road["speed_km_h"], rtol=1e-3)


def read_lane(source, **options):
    """`read`, for a source whose flows are per lane."""
    return read(source, **{"lanes": 1} | options)
