"""The measures of the paper's claims, on simulated roads where each is true or is false."""

import numpy as np
import pandas as pd
import pytest

import jaxtraffic as jt
from experiments.calibration.claim_measures import CLAIMED, measure, verdict
from experiments.calibration.stations_together import PLACES, sun_elevation
from experiments.calibration.synthetic import model_of, simulated_rows
from tests.calibration.roads import TRUTH

FLOW, SPEED, MIX, MIX_AT_ANY_HOUR, TRANSITION, CARS, TRUCKS, JAM, CAPACITY = CLAIMED
ROWS = 14 * 288
TIMES = pd.date_range("2024-05-06", periods=ROWS, freq="5min")


def measured(table, resamples=40):
    return measure(jt.Observations(table.assign(time=TIMES)), resamples)


def road_where_trucks_only_keep_bad_hours():
    """One curve for every mix. Trucks come at hours that are slow anyway, and all slow alike."""
    rng = np.random.default_rng(0)
    daily = np.where(TIMES.hour < 12, 1.0, -1.0)
    density = rng.uniform(3, 70, ROWS)
    speed = np.minimum(110 - 0.8 * density, 2700 / density - 18) * (1 - 0.1 * daily)
    speed += rng.normal(0, 1, ROWS) * np.where(density < 30, 300, 30) / density.clip(10)
    share = 0.2 + 0.1 * daily + rng.uniform(-0.05, 0.05, ROWS)
    car = speed / (1 - 0.2 * share)
    columns = {"density_veh_km": density, "speed_km_h": speed, "truck_share": share}
    return pd.DataFrame(columns | {"car_speed_km_h": car, "truck_speed_km_h": 0.8 * car})


def test_every_claim_holds_on_a_road_that_obeys_the_paper():
    truth = TRUTH | {"alpha": 1.0, "gamma": 0.5, "car_length": 6.0, "truck_length": 18.0}
    shares, rng = {"truck_share": 0.2, "share_spread": 0.7}, np.random.default_rng(0)
    table = simulated_rows(model_of(truth), shares, ROWS, rng, memory=0.5, class_speeds=True)
    found = measured(table)
    assert found["verdict"].to_dict() == dict.fromkeys(CLAIMED, "holds")
    assert found["value"][TRANSITION] == pytest.approx(18 / 6, rel=0.15)


def test_false_claims_do_not_hold_though_trucks_follow_the_time_of_day():
    found = measured(road_where_trucks_only_keep_bad_hours())
    assert set(found["verdict"][[FLOW, SPEED, MIX, TRANSITION, TRUCKS, JAM]]) == {"fails"}
    assert found["verdict"][MIX_AT_ANY_HOUR] == "holds"  # The trap that the hours guard against.
    assert found["value"][TRANSITION] == pytest.approx(1, abs=0.3)
    assert found["verdict"][CAPACITY] != "holds"


def test_rows_that_repeat_within_a_day_do_not_narrow_an_interval():
    table = road_where_trucks_only_keep_bad_hours()[["density_veh_km", "speed_km_h"]]
    once = table.assign(time=TIMES)
    few, many = (measure(jt.Observations(x), 40) for x in (once, pd.concat([once] * 4)))
    assert list(few.index) == [FLOW, SPEED]  # With no trucks counted, nothing else is measured.
    widths = [x["upper"][FLOW] - x["lower"][FLOW] for x in (few, many)]
    assert widths[1] == pytest.approx(widths[0], rel=0.1)


def test_an_interval_that_straddles_a_claim_leaves_it_open():
    intervals = [(2.5, 3.5), (1.5, 3.5), (1.0, 1.9), (-np.inf, np.inf)]
    assert [verdict(TRANSITION, *x) for x in intervals] == ["holds", "open", "fails", "open"]


@pytest.mark.parametrize("place", PLACES)
def test_the_sun_is_where_the_solstices_put_it(place):
    for day, declination in (("2014-06-21", 23.44), ("2014-12-21", -23.44)):
        times = pd.Series(pd.date_range(day, periods=1440, freq="min"))
        elevation = sun_elevation(times, *PLACES[place])
        assert elevation.max() == pytest.approx(90 - PLACES[place][0] + declination, abs=0.2)
        summer_time = declination > 0  # Both places are near the meridians of their zones.
        assert elevation.idxmax() / 60 == pytest.approx(12 + summer_time, abs=0.25)
