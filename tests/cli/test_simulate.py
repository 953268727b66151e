import json
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import jaxtraffic as jt
from jaxtraffic.cli.main import main
from jaxtraffic.cli.scenario_file import read_scenario
from jaxtraffic.cli.truck_shares import TruckShares
from tests.macroscopic.conftest import _quick_compiles  # noqa: F401

EXAMPLES = Path(__file__).parents[2] / "examples"
ROAD = "[road]\nlength_km = 5\nlanes = 2\n[run]\nminutes = 30\n"
DEMAND = ROAD + "[[demand]]\ntotal_veh_h = 3000\n"


def mixture(share):
    return np.array([0.9, 0.1] if share is None else [1 - share, share])


@pytest.fixture
def fitted(monkeypatch):
    """A road of known capacity, 2,000 cars a lane, in place of a slow fit."""
    model = jt.BenzoniColombo([12.5, 25.0], [100.0, 100.0], ["car", "truck"])
    estimates = {"truck_share": SimpleNamespace(flags=("assumed",))}
    fit = SimpleNamespace(model=model, mixture=mixture, warnings=(), estimates=estimates)
    monkeypatch.setattr("jaxtraffic.calibration.saving.load", lambda path: fit)
    return fit


def simulate(scenario, out, *options):
    return main(["simulate", "model.json", str(scenario), "--out", str(out), *options])


def test_closure_writes_its_picture_table_and_summary(fitted, tmp_path, capsys):
    assert simulate(EXAMPLES / "lane_closure.toml", tmp_path, "--truck-share", "0") == 0
    summary = json.loads((tmp_path / "summary.json").read_text())
    cars = summary["populations"]["car"]
    assert cars["vehicles"] == pytest.approx(5100 * 1.5)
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
    assert f"Longest queue: {summary['longest_queue_km']:.2f} km" in printed.out
    assert not printed.err


def test_warns_of_whatever_makes_the_figures_incomplete(fitted, tmp_path, capsys):
    fitted.warnings = ("Its capacity is off.",)
    assert simulate(EXAMPLES / "lane_closure.toml", tmp_path, "--truck-share", "0.5") == 0
    assert json.loads((tmp_path / "summary.json").read_text())["cleared_minute"] is None
    warnings = capsys.readouterr().err
    for cause in ("queue remains", "waited at the entrance", "capacity is off"):
        assert cause in warnings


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
    np.testing.assert_allclose(TruckShares(fitted, 0.2).of_density(0.5, 20), [2 / 3, 1 / 3], 1e-6)
    np.testing.assert_allclose(TruckShares(fitted).of_density(0.5, 20), [0.5, 0.5])


def test_ring_without_events(fitted, tmp_path, capsys):
    ring = ROAD.replace("lanes = 2", "lanes = 2\nring = true")
    (tmp_path / "ring.toml").write_text(ring + "[initial]\ndensity_veh_km = { car = 20 }")
    assert simulate(tmp_path / "ring.toml", tmp_path) == 0
    cars = json.loads((tmp_path / "summary.json").read_text())["populations"]["car"]
    # 200 cars spend half an hour at three quarters of their free speed.
    assert (cars["delay_veh_h"], cars["delay_from_events_veh_h"]) == pytest.approx((25, 0))
    assert "No queue forms" in capsys.readouterr().out


@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("*.toml")), ids=lambda path: path.name)
def test_examples_are_valid(fitted, path):
    scenario, _ = read_scenario(path, ("car", "truck"), TruckShares(fitted))
    assert scenario.events
    assert scenario.demand.min() > 0


def test_reads_every_form(fitted, tmp_path):
    path = tmp_path / "road.toml"
    path.write_text(
        f"\ufeff{ROAD}cell_metres = 20\n"
        "[[demand]]\ntotal_veh_h = 1000\n"
        "[[demand]]\nfrom_minute = 5\ntotal_veh_h = 1000\ntruck_share = 0.25\n"
        "[[demand]]\nfrom_minute = 9\ntotal_veh_h = { truck = 70 }\n"
        "[initial]\ndensity_veh_km = 10\n"
        "[[event]]\nminutes = [5, inf]\nalpha = 0.5\nlanes = 1.5\n",
        encoding="utf-8",
    )
    scenario, options = read_scenario(path, ("car", "truck"), TruckShares(fitted))
    np.testing.assert_allclose(scenario.demand, [[900, 100], [750, 250], [0, 70]])
    np.testing.assert_allclose(scenario.demand_minutes, [0, 5, 9])
    np.testing.assert_allclose(scenario.initial_density, [[9, 1]])
    (event,) = scenario.events
    assert (event.alpha, event.lanes, event.minutes.tolist()) == (0.5, 1.5, [5, np.inf])
    assert options == {"cell_metres": 20}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "add one [road] table"),
        ("[road", "not a TOML scenario"),
        (ROAD, "no traffic"),
        (DEMAND.replace("length_km", "lenght_km"), "Did you mean length_km?"),
        (DEMAND.replace("lanes = 2", "lanes = 0"), "lanes must be positive"),
        (DEMAND.replace("lanes = 2", "lanes = true"), "lanes must be a number"),
        (DEMAND.replace("lanes = 2", "lanes = 2\nring = true"), "ring has no entrance"),
        (DEMAND.replace("minutes = 30", ""), "[run]: minutes is missing"),
        (DEMAND.replace("30\n", "inf\n"), "minutes must be positive"),
        (DEMAND.replace("3000", "nan"), "total_veh_h must be a number"),
        (DEMAND.replace("3000", "{ bus = 5 }"), "Use car, truck"),
        (DEMAND + "truck_share = 15", "[[demand]] 1: truck_share must be a number, from 0 to 1"),
        (DEMAND + "[[demand]]\ntotal_veh_h = 1", "times must increase"),
        (DEMAND + "[[event]]\nkm = 3\nlanes = 1", "must be a pair"),
        (DEMAND + "[[event]]\nkm = [3, 2]\nlanes = 1", "km must increase"),
        (DEMAND + "[[event]]\nkm = [3000, 3500]\nlanes = 1", "before the road's end"),
        (DEMAND + "[[event]]\nminutes = [600, 900]\nlanes = 1", "before the run's end"),
        (DEMAND + "[[event]]\nkm = [2, 3]", "changes nothing"),
        (DEMAND + "[[event]]\nalpha = 1.5", "between 0 and 1"),
        (DEMAND + "[[event]]\nalpha = 0.5", "doesn't have"),
        (ROAD + "[[initial]]\ndensity_veh_km = 500", "initial density fills"),
    ],
)
def test_bad_scenario_is_explained_and_nothing_is_written(fitted, text, message, tmp_path, capsys):
    (tmp_path / "bad.toml").write_text(text)
    assert simulate(tmp_path / "bad.toml", tmp_path / "out") == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_missing_model_and_bad_share_are_explained(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert simulate(EXAMPLES / "lane_closure.toml", "out") == 2
    assert "model.json" in capsys.readouterr().err
    assert simulate(EXAMPLES / "lane_closure.toml", "out", "--truck-share", "20") == 2
    assert "between 0 and 1" in capsys.readouterr().err
