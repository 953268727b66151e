"""Counts become a scenario's demand as they were given, or the scenario says what it did."""

import numpy as np
import pandas as pd
import pytest

import jaxtraffic as jt
from jaxtraffic.report.study_report import answer
from jaxtraffic.studies.fitted_road import FittedRoad
from jaxtraffic.studies.scenario_file import ScenarioFile
from tests.macroscopic.conftest import _quick_compiles  # noqa: F401
from tests.studies.roads import fitted, triangular  # noqa: F401

TIMES = pd.date_range("2024-03-05 05:00", periods=16, freq="15min")
COUNTS = np.where(TIMES.hour == 6, 750, 300)
SPEEDS = 90 + TIMES.minute / 5
WEEK = pd.date_range("2024-03-04", periods=7 * 24, freq="h")  # From a Monday.
WEEK_COUNTS = np.array([1000, 1100, 1200, 1300, 1400, 500, 300])[WEEK.day_of_week]


@pytest.fixture
def scenario_file(tmp_path, fitted):
    def write(columns, more=""):
        pd.DataFrame(columns).to_csv(tmp_path / "counts.csv", index=False)
        text = '[road]\nlength_km = 2\nlanes = 2\n[demand]\nfile = "counts.csv"\n'
        (tmp_path / "road.toml").write_text(text + more)
        return ScenarioFile(tmp_path / "road.toml", FittedRoad(fitted))

    return write


@pytest.fixture
def scenario(scenario_file, triangular):
    return lambda *arguments: scenario_file(*arguments).scenario(FittedRoad(triangular))


@pytest.mark.parametrize(
    "columns",
    [
        {"time": TIMES.strftime("%H:%M"), "count": COUNTS},
        {"count": COUNTS, "speed_km_h": SPEEDS},
        {"total_veh_h": 4 * COUNTS},
        {"flow_veh_h": 4 * COUNTS},
        {"flow_veh_h_lane": 2 * COUNTS},
        {"flow_veh_h_lane": 2 * COUNTS, "speed_km_h": SPEEDS},
        {f"lane{i}_count": COUNTS / 3 for i in (1, 2, 3)},
        {"flow_veh_h": 2 * COUNTS, "speed_km_h": SPEEDS, "density_veh_km": 2 * COUNTS / SPEEDS},
    ],
    ids=" ".join,
)
def test_demand_is_the_total_over_the_road(scenario, columns):
    found = scenario({"time": TIMES} | columns)
    assert found.minutes == 240
    np.testing.assert_allclose(found.demand_minutes, np.arange(0, 240, 15))
    np.testing.assert_allclose(found.demand[:, 0], 4 * COUNTS)


def test_a_flow_that_may_be_per_lane_is_asked_about(scenario):
    columns = {"time": TIMES, "flow_veh_h": 2 * COUNTS, "speed_km_h": SPEEDS}
    with pytest.raises(jt.InputError, match="Add lanes = 1 if it is per lane"):
        scenario(columns)
    np.testing.assert_allclose(scenario(columns, "lanes = 1").demand[:, 0], 4 * COUNTS)
    np.testing.assert_allclose(scenario(columns, "lanes = 2").demand[:, 0], 2 * COUNTS)


@pytest.mark.parametrize(
    ("keys", "flow"),
    [
        ("", 1200),
        ('days = "weekends"', 400),
        ('days = "all"', 6800 / 7),
        ('days = ["Thu", "Fri"]', 1350),
        ("date = 2024-03-10", 300),
    ],
)
def test_several_days_give_a_weekday_unless_others_are_chosen(scenario, keys, flow):
    found = scenario({"time": WEEK, "count": WEEK_COUNTS}, keys)
    np.testing.assert_allclose(found.demand[:, 0], [flow] * 24)


def test_the_answer_names_the_days(scenario_file, triangular):
    file = scenario_file({"time": WEEK, "count": WEEK_COUNTS}, "[run]\nminutes = 10")
    words = " ".join(answer(jt.run_study(triangular, file.path, draws=0)))
    assert "mean of weekdays (5 of 7 days) in counts.csv: up to 1,200 veh/h" in words


def test_zeros_are_counts(scenario):
    counts = np.where(np.isin(range(16), [0, 6, 7, 8]), 0, COUNTS)
    np.testing.assert_allclose(scenario({"time": TIMES, "count": counts}).demand[:, 0], 4 * counts)


def test_a_missing_count_is_filled_in_and_named(scenario_file, triangular):
    file = scenario_file({"time": TIMES.delete(4), "count": np.delete(COUNTS, 4)})
    study = jt.run_study(triangular, file.path, draws=0)
    assert study.scenario.demand[4, 0] == pytest.approx(2100)
    assert "no count at 06:00, so it was interpolated" in " ".join(study.summary["warnings"])


def test_a_day_that_lacks_its_first_count_is_still_a_whole_day(scenario):
    times = pd.date_range("2024-03-05 00:15", periods=95, freq="15min")
    assert (
        scenario({"time": times, "count": 300 + times.hour}, '[run]\nstart = "12:00"').minutes
        == 1440
    )


@pytest.mark.parametrize("dated", [False, True])
def test_a_night_s_counts_give_a_night_s_run(scenario, dated):
    times, counts = pd.date_range("2024-03-08 20:00", periods=10, freq="h"), range(2000, 1000, -100)
    columns = {"time": times if dated else times.strftime("%H:%M"), "count": counts}
    closure = '[[event]]\nlanes = 1\nminutes = ["{}", "07:35"]'
    night = scenario(columns, closure.format("23:00"))
    np.testing.assert_allclose(night.demand[:, 0], counts)
    assert (night.minutes, *night.events[0].minutes) == (600, 180, 695)
    with pytest.raises(jt.InputError, match=r"outside the run. Give a time from 20:00 to 06:00"):
        scenario(columns, closure.format("07:15"))


def test_trucks_on_the_road_become_trucks_in_the_flow(scenario_file, fitted):
    columns = {"time": TIMES, "count": COUNTS, "speed_km_h": SPEEDS, "truck_share": 0.2}
    file = scenario_file(columns | {"car_speed_km_h": 100, "truck_speed_km_h": 80})
    demand = file.scenario(FittedRoad(fitted)).demand
    np.testing.assert_allclose(demand[:, 1] / demand.sum(axis=1), 16 / 96, rtol=1e-4)


@pytest.mark.parametrize(
    ("times", "counts", "keys", "message"),
    [
        (TIMES, np.where(np.arange(16) == 5, 2800, COUNTS), "", "no usable count at 06:15"),
        (TIMES, COUNTS, '[run]\nend = "12:00"', "no count near 09:"),
        (WEEK[-48:], WEEK_COUNTS[-48:], "", 'no row on weekdays.*days = "all"'),
        (WEEK, WEEK_COUNTS, 'days = ["Monday"]', 'such as ."Tue"'),
        (WEEK[::24], 24 * WEEK_COUNTS[::24], "", "covers 24 hours"),
    ],
)
def test_counts_that_can_t_be_used_are_explained(scenario, times, counts, keys, message):
    with pytest.raises(jt.InputError, match=message):
        scenario({"time": times, "count": counts}, keys)


def test_the_readers_options_are_named_as_keys(scenario):
    with pytest.raises(jt.InputError, match=r"a key of \[demand\]"):
        scenario({"time": TIMES, "count": COUNTS, "speed": SPEEDS})
    with pytest.raises(jt.InputError, match=r"Choose one of: A--B$"):
        scenario({"time": TIMES, "count": COUNTS, "site": "A--B"}, 'station = "C"')
