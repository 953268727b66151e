"""The scores, on rows small enough to work out by hand."""

import numpy as np
import pandas as pd
import pytest

import jaxtraffic as jt
from jaxtraffic.corridor.measurements import measure, stations_of
from jaxtraffic.corridor.road import Readings
from jaxtraffic.corridor.scores import (
    adaptively_smoothed,
    score_table,
    travel_minutes,
)


def two_hours(inner_speeds):
    """Stations at km 0, 2 and 8 pass 2,000 veh/h. The inner one has a speed for each hour."""
    speeds = np.tile([120.0, 0, 80.0], (120, 1))
    speeds[:, 1] = np.repeat(inner_speeds, 60)
    columns = {
        "time": np.repeat(60 * np.arange(120), 3),
        "station": list("ABC") * 120,
        "position_km": [0, 2, 8] * 120,
        "speed_km_h": speeds.ravel(),
    }
    rows = jt.read(pd.DataFrame(columns).assign(lanes=2, flow_veh_h=2000))
    return measure(rows, stations_of(rows))


def test_scores_are_those_worked_by_hand():
    measured = two_hours([100.0, 40.0])
    # GEH is 4.4 for 2,200 veh/h against 2,000, and 6.5 for 2,300.
    flow = np.repeat([2200.0, 2300.0], 60)[:, None] * np.ones(3)
    speed = measured.speed + np.repeat([3.0, 4.0], 60)[:, None]
    everywhere, inner, always = np.ones(3, bool), np.arange(3) == 1, np.ones(120, bool)
    scores = score_table(measured, Readings(speed, flow), everywhere, inner, always)
    model = scores.loc["fitted", "model"]
    assert model["rmse"] == pytest.approx(12.5**0.5)
    assert model["mape"] == pytest.approx((0.03 + 0.1) / 2)
    assert (model["congested_rmse"], model["geh_under_5"]) == pytest.approx((4, 0.5))
    assert scores.loc["fitted", "interpolating the ends"]["congested_rmse"] == pytest.approx(70)


def test_trip_takes_each_station_s_speed_on_the_road_nearest_it():
    measured = two_hours([40.0, 40.0])
    minutes = travel_minutes(measured, measured.speed)
    assert minutes[0] == pytest.approx(60 * (1 / 120 + 4 / 40 + 3 / 80), rel=1e-4)
    assert np.isnan(minutes[-8:]).all()


def test_adaptive_smoothing_carries_a_jam_upstream_at_15_km_h():
    minutes, km = np.meshgrid(np.arange(120), [0.0, 1, 2], indexing="ij")
    speeds = 25 + 15 * np.sin((minutes + 4 * km) * np.pi / 8)  # The ends are in opposite phase.
    rows = pd.DataFrame({"time": 60 * minutes.ravel(), "station": list("ABC") * 120})
    rows = jt.read(
        rows.assign(position_km=km.ravel(), speed_km_h=speeds.ravel(), lanes=2, flow_veh_h=1500)
    )
    found = adaptively_smoothed(measure(rows, stations_of(rows)), np.array([0, 2]))
    np.testing.assert_allclose(found.speed[10:-10, 1], speeds[10:-10, 1], atol=1.5)
