import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize

import jaxtraffic as jt
from experiments.calibration.simulated_bottleneck import SHAPE, TRUTH, bottleneck
from jaxtraffic.calibration.breakdowns import (
    IN_ANOTHER_QUEUE,
    POOLED,
    Trials,
    breakdown_figures,
    find_events,
    fit_weibull_curves,
)


def figures(table):
    return breakdown_figures(jt.Observations(table))


def with_queues_scaled(table, factor):
    queued = table["speed_km_h"] < 70
    return table.assign(speed_km_h=table["speed_km_h"] * np.where(queued, factor, 1))


@pytest.fixture(scope="module")
def month():
    return bottleneck(30, seed=0)


def test_events_by_hand():
    # In 5-minute rows: a dip of 10 minutes, then a queue with a lull in it, then recovery.
    speed = np.array([100.0] * 6 + [50] * 2 + [100] * 4 + [50] * 3 + [85] * 3 + [50] + [100] * 8)
    flow = np.full(len(speed), 1500.0)
    flow[9:12], flow[12:15], flow[18] = [1800, 1900, 2000], [1750, 1600, 1600], 1200
    trials, queues = find_events(300.0 * np.arange(len(speed)), flow / speed, speed, 300.0)
    assert (trials.time / 300).tolist() == [*range(3, 13), 22, 23, 24]
    assert trials.flow[trials.broke] == pytest.approx([1900])
    assert np.ravel(queues) == pytest.approx([3600, 5700, 1 / 6, 1600 / 6])


def test_the_curve_maximises_the_bernoulli_likelihood():
    random = np.random.default_rng(0)
    flow = random.uniform(1200, 2300, 4000)

    def chance(log_flow, shape):
        return 1 - 0.85 ** ((flow / np.exp(log_flow)) ** shape / 3)

    broke = random.random(len(flow)) < chance(np.log(2000), 12)
    best = minimize(
        lambda x: -np.log(np.where(broke, chance(*x), 1 - chance(*x))).sum(),
        [7.6, 10],
        method="Nelder-Mead",
    ).x
    trials = Trials(flow, flow, np.full(len(flow), 1 / 3), broke)
    found = fit_weibull_curves(trials, np.zeros(len(flow), int), np.ones((1, 1)))
    assert np.ravel(found)[0] == pytest.approx(best[0], abs=1e-3)
    assert np.ravel(found)[1] == pytest.approx(best[1], rel=0.01)


def test_the_intervals_cover_a_simulated_truth():
    roads = [figures(bottleneck(20, seed)) for seed in range(60)]
    for name, truth in TRUTH.items():
        estimates = [road.estimates[name] for road in roads]
        assert 0.78 <= np.mean([e.lower <= truth <= e.upper for e in estimates]) < 1, name
        assert np.mean([e.value for e in estimates]) == pytest.approx(truth, rel=0.01, abs=0.01)
        assert not any(IN_ANOTHER_QUEUE in e.flags for e in estimates)
    shapes = [road.record["curve"]["shape"] for road in roads]
    assert np.median(shapes) == pytest.approx(SHAPE, rel=0.2)


@pytest.mark.parametrize("interval_s", [20, 60, 120, 180, 600, 900])
def test_any_interval_with_gaps_and_in_any_order(interval_s):
    rows = bottleneck(90, 1, interval_s)
    rows = rows[rows["time"].dt.day % 7 > 0].sample(frac=0.95, random_state=0)
    estimates = figures(rows).estimates
    for name in ("breakdown_flow", "discharge_flow"):
        assert estimates[name].value == pytest.approx(TRUTH[name], rel=0.04)


def test_stations_that_see_the_same_jams_add_no_certainty(month):
    alone = figures(month)
    together = figures(pd.concat([month.assign(station=name) for name in "ABC"]))
    assert together.record["count"] == alone.record["count"]
    for name, estimate in together.estimates.items():
        assert estimate.flags == (POOLED,)
        assert estimate.lower == pytest.approx(alone.estimates[name].lower, abs=1e-3, rel=1e-3)


def test_a_station_in_another_queue_is_flagged(month):
    estimates = figures(with_queues_scaled(month, 0.6)).estimates
    assert [e.flags for e in estimates.values()] == [(IN_ANOTHER_QUEUE,)] * 3


def test_incidents_at_night_change_nothing(month):
    blocked = (month["time"].dt.hour == 2) & (month["time"].dt.day % 3 == 0)
    rows = month.copy()
    rows.loc[blocked, ["density_veh_km", "speed_km_h"]] = 60.0, 5.0
    for name, estimate in figures(rows).estimates.items():
        assert estimate.value == pytest.approx(figures(month).estimates[name].value, rel=0.01)


def test_queues_that_ignore_the_flow_give_no_breakdown_flow():
    random = np.random.default_rng(0)
    flow = random.uniform(1200, 2000, 400).repeat(24)
    speed = np.where(np.arange(len(flow)) % 96 // 6 == 2, 30.0, 100.0)
    times = 300.0 * np.arange(len(flow))
    found = figures(
        pd.DataFrame({"time": times, "density_veh_km": flow / speed, "speed_km_h": speed})
    )
    assert list(found.estimates) == ["discharge_flow"]
    assert "hardly more likely" in found.record["left_out"]


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda rows: rows.drop(columns="time"), "no times"),
        (lambda rows: rows.assign(time="Monday"), "no times"),
        (lambda rows: rows[::12], "more than 15 minutes apart"),
        (lambda rows: rows.assign(time=0.0), "more than 15 minutes apart"),
        (lambda rows: rows[rows.index % 5 > 0], "no half hour"),
        (lambda rows: rows[:4], "no half hour"),
        (lambda rows: rows[:500], "of the 5 needed"),
        (lambda rows: rows.assign(speed_km_h=100.0), "no breakdown"),
        (lambda rows: rows.assign(density_veh_km=5.0), "no breakdown"),
    ],
)
def test_what_the_rows_do_not_show_is_left_out_with_the_reason(month, change, reason):
    found = figures(change(month))
    assert found.estimates == {}
    assert reason in found.record["left_out"]


def test_a_fit_lists_them_before_its_parameters_and_saves_them(month, tmp_path):
    fit = jt.fit(month)
    names = list(fit.estimates)
    assert names[names.index("truck_equivalent") + 1 : names.index("alpha")] == list(TRUTH)
    fit.save(tmp_path / "model.json")
    loaded = jt.load(tmp_path)
    assert (loaded.estimates, loaded.source) == (fit.estimates, fit.source)
