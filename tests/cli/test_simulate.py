import json
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pandas as pd
import pytest

import jaxtraffic as jt
from jaxtraffic.cli.main import main
from jaxtraffic.studies.fitted_road import FittedRoad
from jaxtraffic.studies.scenario_file import ScenarioFile
from tests.macroscopic.conftest import _quick_compiles  # noqa: F401
from tests.studies.roads import fitted  # noqa: F401

EXAMPLES = Path(__file__).parents[2] / "examples"
FOR_MODELS = sorted(set(EXAMPLES.glob("*.toml")) - set(EXAMPLES.glob("corridor_*")))
ROAD = "[road]\nlength_km = 5\nlanes = 2\n[run]\nstart_full = false\nminutes = 30\n"
DEMAND = ROAD + "[[demand]]\ntotal_veh_h = 3000\n"
CLOCK = DEMAND.replace("[run]", "[run]\nstart = '06:00'")


def simulate(scenario, out, *options):
    return main(
        ["simulate", "model.json", str(scenario), "--out", str(out), "--draws", "0", *options]
    )


def test_closure_writes_its_picture_table_and_summary(fitted, tmp_path, capsys):
    assert simulate(EXAMPLES / "lane_closure.toml", tmp_path, "--truck-share", "0") == 0
    summary = json.loads((tmp_path / "summary.json").read_text())
    cars = summary["populations"]["car"]
    assert cars["vehicles"] == pytest.approx(5100 * 1.5 + 12 * 3 * 40 * (1 - 0.15**0.5), rel=1e-3)
    assert summary["populations"]["truck"]["vehicles"] == 0
    # A point queue's delay: 1,100 veh/h build up for 20 minutes, and go at 900. Here the
    # discharge is slower than the traffic before it, which adds to that.
    point_queue = 1100 / 3 * (1 / 3 + 1100 / 3 / 900) / 2
    assert point_queue < cars["delay_from_events_veh_h"] < 2 * point_queue < cars["delay_veh_h"]
    assert summary["minutes_to_clear"] == pytest.approx(summary["cleared_minute"] - 35)
    table = pd.read_csv(tmp_path / "queue.csv")
    assert table["queue_km"].max() == pytest.approx(summary["longest_queue_km"])
    assert (tmp_path / "space_time.png").read_bytes().startswith(b"\x89PNG")
    printed = capsys.readouterr()
    assert f"longest queue is {summary['longest_queue_km']:.1f} km" in printed.out
    assert "Warning" not in printed.out


def test_warns_of_whatever_makes_the_figures_incomplete(fitted, tmp_path, capsys):
    doubt = type("Doubt", (str,), {"concerns_capacity": True, "kind": "poor fit"})
    aside = type("Aside", (str,), {"concerns_capacity": False})
    fitted.warnings = (doubt("Its capacity is off."), aside("The capacity is fine, but"))

    def no_draws(count, **_):
        raise jt.InputError("This model lacks its covariance.")

    fitted.draws = no_draws
    assert (
        simulate(EXAMPLES / "lane_closure.toml", tmp_path, "--truck-share", "0.5", "--draws", "20")
        == 0
    )
    assert json.loads((tmp_path / "summary.json").read_text())["cleared_minute"] is None
    warnings = capsys.readouterr().out
    for cause in ("queue remains", "waited at the entrance", "capacity is off", "lacks its"):
        assert cause in warnings
    assert "is fine" not in warnings


def test_ramps_travel_times_and_the_fit_s_own_drop(fitted, tmp_path, capsys):
    fitted.model = jt.ClassicalDiagram("triangular", free_speed=100, wave_speed=20, jam_density=120)
    fitted.mixture = lambda share: np.ones(1)
    fitted.estimates = {
        name: SimpleNamespace(value=flow, lower=flow, upper=flow, flags=())
        for name, flow in [("breakdown_flow", 2100.0), ("discharge_flow", 1900.0)]
    }
    (tmp_path / "merge.toml").write_text(
        DEMAND.replace("lanes = 2", 'lanes = 2\ncapacity_drop = "fit"')
        + "[[off_ramp]]\nkm = 1\nsplit = 0.1\n"
        + "[[on_ramp]]\nkm = 4\nfrom_minute = [0, 15]\ntotal_veh_h = [1450, 1800]\n"
    )
    assert simulate(tmp_path / "merge.toml", tmp_path) == 0
    table = pd.read_csv(tmp_path / "queue.csv", index_col="minute")
    flows = 12 * table.diff(20)
    # 4,150 veh/h pass two lanes that break down at 4,200. Then 4,500 don't, and 3,800 get out.
    assert flows["left_vehicle"][[14, 30]].tolist() == pytest.approx([4150, 3800], rel=1e-3)
    assert flows["exited_vehicle"][14] == pytest.approx(300, rel=1e-3)
    assert flows["on_ramp_1_vehicle"][30] == pytest.approx(1800 - 3800 / 3, rel=1e-3)
    trips = pd.read_csv(tmp_path / "travel_times.csv")["minutes_vehicle"]
    assert trips[0] == pytest.approx(3)
    assert np.isnan(trips.iloc[-1])
    assert (tmp_path / "travel_times.png").read_bytes().startswith(b"\x89PNG")
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["populations"]["vehicle"]["vehicles"] == pytest.approx(1500 + 3250 / 4)
    assert "queues discharge at 1,900" in capsys.readouterr().out


def test_ranges_follow_the_draws(fitted, tmp_path, capsys):
    def draws(count, **_):
        top_speeds = np.linspace([95, 95], [105, 105], count)
        models = jax.vmap(lambda v: jt.BenzoniColombo([12.5, 25.0], v, ["car", "truck"]))(
            top_speeds
        )
        return models, np.tile([1.0, 0.0], (count, 1))

    fitted.draws = draws
    (tmp_path / "full.toml").write_text(DEMAND.replace("3000", "6000") + "[[event]]\nlanes = 2")
    assert simulate(tmp_path / "full.toml", tmp_path, "--draws", "21", "--truck-share", "0") == 0
    ranges = json.loads((tmp_path / "summary.json").read_text())["ranges"]
    # The second fastest and the second slowest of 21 roads.
    for end, speed in zip(ranges["delay_veh_h"], [104.5, 95.5], strict=True):
        model = jt.BenzoniColombo([12.5, 25.0], [speed, speed], ["car", "truck"])
        scenario = jt.Scenario(length_km=5, minutes=30, lanes=2, demand=[6000, 0])
        alone = jt.simulate(model, scenario, cell_metres=100)
        assert end == pytest.approx(float(alone.delay.sum()), rel=1e-3)
    assert ranges["cleared_minute"] == [None, None]
    assert "90% range" in capsys.readouterr().out


def flow_of_an_open_road(folder):
    (folder / "open.toml").write_text(
        "[road]\nlength_km = 1\nlanes = 1\n[run]\nminutes = 60\n[[demand]]\ntotal_veh_h = 4000"
    )
    assert simulate(folder / "open.toml", folder) == 0
    left = pd.read_csv(folder / "queue.csv", index_col="minute").filter(like="left_").sum(axis=1)
    return 6 * (left[60] - left[50])


def test_open_road_passes_the_capacity_that_a_real_fit_reported(real_data, tmp_path, monkeypatch):
    fit = jt.fit(real_data / "roads/i405.csv")
    monkeypatch.chdir(tmp_path)
    fit.save("model.json")
    capacity = fit.estimates["capacity"].value
    assert flow_of_an_open_road(tmp_path) == pytest.approx(capacity, rel=0.01)


def test_open_road_passes_the_capacity_of_the_fitted_mixture(fitted, tmp_path, capsys):
    fitted.model = jt.BenzoniColombo([12.5, 25.0], [100.0, 50.0], ["car", "truck"])
    # Half full, a tenth of the road's vehicles trucks: 500 / 13.75 veh/km at 47.5 km/h.
    assert flow_of_an_open_road(tmp_path) == pytest.approx(500 / 13.75 * 47.5, rel=0.01)
    printed = capsys.readouterr().out
    assert "assumed, not counted): 10.0% of the vehicles on the road, which is 5.3%" in printed


def test_share_of_the_flow_is_converted_for_a_density(fitted):
    fitted.model = jt.BenzoniColombo([12.5, 25.0], [100.0, 50.0], ["car", "truck"])
    np.testing.assert_allclose(FittedRoad(fitted, 0.2).present(0.5), [2 / 3, 1 / 3], 1e-4)
    np.testing.assert_allclose(FittedRoad(fitted).present(0.5), [0.5, 0.5])


def test_ring_without_events(fitted, tmp_path, capsys):
    ring = ROAD.replace("lanes = 2", "lanes = 2\nring = true")
    (tmp_path / "ring.toml").write_text(ring + "[initial]\ndensity_veh_km = { car = 20 }")
    assert simulate(tmp_path / "ring.toml", tmp_path) == 0
    cars = json.loads((tmp_path / "summary.json").read_text())["populations"]["car"]
    # 200 cars spend half an hour at three quarters of their free speed.
    assert (cars["delay_veh_h"], cars["delay_from_events_veh_h"]) == pytest.approx((25, 0))
    assert "No queue forms" in capsys.readouterr().out


@pytest.mark.parametrize("path", FOR_MODELS, ids=lambda path: path.name)
def test_examples_are_valid(fitted, path):
    scenario = ScenarioFile(path, FittedRoad(fitted)).scenario(FittedRoad(fitted))
    assert scenario.events or scenario.ramps
    assert scenario.demand.min() > 0


def test_reads_every_form(fitted, tmp_path):
    path = tmp_path / "road.toml"
    path.write_text(
        f"\ufeff{ROAD}"
        "[[demand]]\ntotal_veh_h = 1000\n"
        "[[demand]]\nfrom_minute = 5\ntotal_veh_h = 1000\ntruck_share = 0.25\n"
        "[[demand]]\nfrom_minute = 9\ntotal_veh_h = { truck = 70 }\n"
        "[initial]\ndensity_veh_km = 10\n"
        "[[event]]\nminutes = [5, inf]\nalpha = 0.5\nlanes = 1.5\n",
        encoding="utf-8",
    )
    scenario = ScenarioFile(path, FittedRoad(fitted)).scenario(FittedRoad(fitted))
    np.testing.assert_allclose(scenario.demand, [[900, 100], [750, 250], [0, 70]])
    np.testing.assert_allclose(scenario.demand_minutes, [0, 5, 9])
    np.testing.assert_allclose(scenario.initial_density, [[9, 1]])
    (event,) = scenario.events
    assert (event.alpha, event.lanes, event.minutes.tolist()) == (0.5, 1.5, [5, np.inf])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "[road]: length_km is missing"),
        ("[road", "not a TOML scenario"),
        pytest.param("a=" + "{a=" * 5000 + "1" + "}" * 5000, "nested too deeply", id="deep"),
        pytest.param("a." * 2000 + "a = 1", "bad.toml", id="dotted"),
        pytest.param(DEMAND.replace("3000", "9" * 5000), "thousands of digits", id="long"),
        pytest.param(DEMAND.replace("3000", "0x" + "f" * 5000), "total_veh_h: ", id="hex"),
        (ROAD, "no traffic"),
        (DEMAND.replace("[run]", "capacity_veh_h_lane = 6000\n[run]"), "that one lane passes"),
        (DEMAND.replace("[run]", "capacity_drop = 'fitted'\n[run]"), 'up to 0.5, or "fit"'),
        (CLOCK + "[[event]]\nminutes = ['06:20', '06:10']\nlanes = 1", "earlier time first"),
        (CLOCK + "[[event]]\nminutes = ['06:20', '05:50']\nlanes = 1", "earlier time first"),
        (DEMAND.replace("length_km", "lenght_km"), "Did you mean length_km?"),
        (DEMAND.replace("lanes = 2", "lanes = 0"), "[road]: lanes: Expected a number > 0"),
        (
            DEMAND.replace("lanes = 2", "lanes = true"),
            "lanes: Expected a number, got true or false",
        ),
        (DEMAND.replace("lanes = 2", "lanes = 2\nring = true"), "ring has no entrance"),
        (DEMAND.replace("minutes = 30", ""), "[run]: minutes is missing"),
        (DEMAND.replace("30\n", "inf\n"), "[run]: minutes: Expected a number <="),
        (DEMAND.replace("3000", "nan"), "total_veh_h: Expected a number >= 0"),
        (DEMAND.replace("3000", "{ bus = 5 }"), "Use car, truck"),
        (DEMAND + "truck_share = 15", "[[demand]] 1: truck_share: Expected a number <= 1"),
        (DEMAND + "[[demand]]\ntotal_veh_h = 1", "demand_minutes must increase"),
        (
            DEMAND + "[[event]]\nkm = 3\nlanes = 1",
            "Expected a list, got a whole number. From and to, such as [8",
        ),
        (DEMAND + "[[event]]\nkm = [3, 2]\nlanes = 1", "km must increase"),
        (DEMAND + "[[event]]\nkm = [3000, 3500]\nlanes = 1", "on the road, from 0 to 5"),
        (DEMAND + "[[event]]\nminutes = [600, 900]\nlanes = 1", "before the run's end"),
        (DEMAND + "[[event]]\nkm = [2, 3]", "changes nothing"),
        (DEMAND + "[[event]]\nalpha = 1.5", "alpha: Expected a number <= 1"),
        (DEMAND + "[[event]]\nalpha = 0.5", "doesn't have"),
        (DEMAND + "[[event]]\nkind = 'rian'", "[[event]] 1: kind 'rian' is not known. Use"),
        (DEMAND + "[[event]]\nkind = [1]", "One of blocked_lane, work_zone"),
        (DEMAND + "[[event]]\nkind = 'blocked_lane'\nlanes = 1", "Remove lanes"),
        (DEMAND + "[[event]]\ncapacity_factor = 90", "capacity_factor must be above 0"),
        (DEMAND + "[[on_ramp]]\nkm = 7\ntotal_veh_h = 5", "on the road, from 0 to 5, but got 7"),
        (DEMAND + "[[on_ramp]]\nkm = 2", "total_veh_h is missing"),
        (DEMAND + "[[on_ramp]]\nkm = 2\ntotal_veh_h = [5, 6]", "from_minute must list"),
        (DEMAND + "[[on_ramp]]\nkm = 2\ntotal_veh_h = 5\n" * 2, "join the same cell"),
        (DEMAND + "[[off_ramp]]\nkm = 2\nsplit = 15", "such as 0.15 for 15%"),
        (DEMAND.replace("[run]", "capacity_drop = 7\n[run]"), "such as 0.07 for 7%"),
        (DEMAND.replace("[run]", "capacity_drop = 'fit'\n[run]"), "has no breakdown_flow"),
        (DEMAND + "[[event]]\nminutes = ['07:00', '08:00']\nlanes = 1", 'add start = "06:00"'),
        (CLOCK + "[[event]]\nminutes = ['05:00', '06:10']\nlanes = 1", "from 06:00 to 06:30"),
        (CLOCK + "[[event]]\nminutes = ['6 am', '7 am']\nlanes = 1", 'such as "07:30"'),
        (DEMAND + "[[event]]\nkm = [1, 2]\nmiles = [1, 2]\nlanes = 1", "km or miles, not both"),
        (DEMAND + "[[event]]\nkm = [-2, -1]\nlanes = 1", "km must be on the road"),
        (DEMAND + "[[event]]\nspeed_limit_mph = 0", "speed_limit_mph: Expected a number > 0"),
        (DEMAND + "[[event]]\nname = 5\nlanes = 1", "name: Expected text"),
        (DEMAND + "[value_of_time]\ncar = 20", "[value_of_time]: truck is missing"),
        (ROAD + "[demand]\nfile = 'none.csv'", "none.csv"),
        (ROAD.replace("false", "true") + "[initial]\ndensity_veh_km = 5", "not both"),
        (ROAD + "[[initial]]\ndensity_veh_km = 500", "initial density fills"),
    ],
)
def test_bad_scenario_is_explained_and_nothing_is_written(fitted, text, message, tmp_path, capsys):
    (tmp_path / "bad.toml").write_text(text)
    assert simulate(tmp_path / "bad.toml", tmp_path / "out") == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not (tmp_path / "out").exists()


def test_missing_model_and_bad_share_are_explained(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert simulate(EXAMPLES / "lane_closure.toml", "out") == 2
    assert "model.json" in capsys.readouterr().err
    assert simulate(EXAMPLES / "lane_closure.toml", "out", "--truck-share", "20") == 2
    assert "between 0 and 1" in capsys.readouterr().err
