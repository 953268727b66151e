from functools import partial
from html import escape
from types import SimpleNamespace

import jax
import numpy as np
import pandas as pd
import pytest

import jaxtraffic as jt
from jaxtraffic.calibration.breakdowns import IN_ANOTHER_QUEUE
from jaxtraffic.cli.main import main
from tests.macroscopic.conftest import _quick_compiles  # noqa: F401
from tests.studies.roads import fitted, triangular  # noqa: F401

CLOSURE = """
[road]
length_km = 8
lanes = 2
[run]
minutes = 90
[[demand]]
total_veh_h = 3000
[[event]]
km = [7, 7.5]
minutes = [0, 20]
lanes = 1
"""
# 1,000 veh/h build up for a third of an hour, and then go at 1,000. Five more are caught in the
# closure as it starts, beyond the ten that its one lane holds at capacity.
CLOSURE_DELAY = (1000 / 3 + 5) ** 2 / 1000


@pytest.fixture
def study(tmp_path):
    def run(text, **options):
        (tmp_path / "road.toml").write_text(text, encoding="utf-8")
        return jt.run_study("model.json", tmp_path / "road.toml", **{"draws": 0} | options)

    return run


def warnings_of(study):
    return " ".join(study.summary["warnings"])


def test_a_road_starts_full_unless_it_says_otherwise(triangular, study):
    full, empty = study(CLOSURE), study(CLOSURE.replace("[run]", "[run]\nstart_full = false"))
    np.testing.assert_allclose(full.simulation.density[0, :50], 15, rtol=1e-6)
    assert full.summary["delay_from_events_veh_h"] == pytest.approx(CLOSURE_DELAY, rel=0.02)
    assert not full.summary["warnings"]
    assert empty.summary["delay_from_events_veh_h"] < 0.7 * CLOSURE_DELAY


def test_a_model_that_saw_no_congestion_needs_a_capacity_which_then_holds(triangular, study):
    triangular.saw_congestion = False
    with pytest.raises(jt.InputError, match=r"never saw congestion.*capacity_veh_h_lane"):
        study(CLOSURE)
    speeds = np.linspace(90, 110, 20)
    road = partial(jt.ClassicalDiagram, "triangular", wave_speed=20, jam_density=120)
    triangular.draws = lambda n, **_: (
        jax.vmap(lambda v: road(free_speed=v))(speeds),
        np.ones((n, 1)),
    )
    stated = study(CLOSURE.replace("[run]", "capacity_veh_h_lane = 1800\n[run]"), draws=20)
    left = np.interp([5, 15, 30, 40], stated.simulation.minutes, stated.simulation.left[:, 0])
    assert 6 * np.diff(left)[::2] == pytest.approx([1800, 3600], rel=0.005)
    delay = stated.summary["delay_from_events_veh_h"]
    assert stated.summary["ranges"]["delay_from_events_veh_h"] == pytest.approx(
        [delay] * 2, rel=0.005
    )
    assert "exactly 1,800 veh/h a lane" in jt.html_report(stated)


def test_a_range_holds_an_estimate_at_which_its_figure_peaks(triangular, study):
    """The open road is just full. A wider one recovers, and a narrower one lets less in."""
    road = partial(jt.ClassicalDiagram, "triangular", free_speed=100, wave_speed=20)
    drawn = jax.vmap(lambda jam: road(jam_density=jam))(np.linspace(100, 140, 20))
    triangular.draws = lambda n, **_: (drawn, np.ones((n, 1)))
    summary = study(CLOSURE.replace("3000", "4000"), draws=20).summary
    low, high = summary["ranges"]["delay_from_events_veh_h"]
    assert 0 < low < 0.8 * summary["delay_from_events_veh_h"]
    assert summary["delay_from_events_veh_h"] <= high


def test_a_station_of_a_joint_fit_runs_on_its_own_road(triangular, study):
    narrow = jt.ClassicalDiagram("triangular", free_speed=100, wave_speed=20, jam_density=108)
    triangular.at = lambda station: SimpleNamespace(
        **vars(triangular) | {"SB": {"model": narrow}}[station]
    )
    own = study(CLOSURE, station="SB")
    left = np.interp([5, 15], own.simulation.minutes, own.simulation.left[:, 0])
    assert 6 * np.diff(left) == pytest.approx([1800], rel=0.005)
    assert "that of station SB" in jt.html_report(own)


def test_another_bottleneck_s_drop_is_refused(triangular, study):
    flow = SimpleNamespace(value=1500.0, flags=(IN_ANOTHER_QUEUE,))
    triangular.estimates = {"breakdown_flow": flow, "discharge_flow": flow}
    with pytest.raises(jt.InputError, match=r"another one's queue. Give a fraction"):
        study(CLOSURE.replace("[run]", 'capacity_drop = "fit"\n[run]'))


def test_with_steady_demand_the_first_and_last_starts_cost_what_the_others_do(triangular, study):
    steady = study(CLOSURE.replace("minutes = 90", "minutes = 140"), start_times=True)
    delays = [row["delay_veh_h"]["vehicle"] for row in steady.summary["start_times"]]
    assert delays == pytest.approx([CLOSURE_DELAY] * 3, rel=0.03)
    assert "All 3 start times cost the same" in jt.html_report(steady)


def test_each_cause_of_an_incomplete_answer_is_named(triangular, study):
    overloaded = warnings_of(study(CLOSURE.replace("3000", "4100")))
    assert "4,100 veh/h from minute 0 is above the open road's capacity, about 4,000" in overloaded
    assert "Raise minutes" not in overloaded
    assert "widens the road" in warnings_of(study(CLOSURE.replace("lanes = 1", "lanes = 3")))
    long = study(CLOSURE.replace("[0, 20]", "[0, 70]"))
    assert "Raise minutes" in warnings_of(long)
    assert "longest queue is at least 7.0 km" in jt.html_report(long)


def test_miles_and_the_clock_give_the_same_run_and_a_report_in_kind(triangular, study):
    name = "<script>$x$ & co"
    text = CLOSURE.replace("length_km = 8", f"length_miles = {8 / 1.609344}")
    text = text.replace("km = [7, 7.5]", f"miles = [{7 / 1.609344}, {7.5 / 1.609344}]")
    text = text.replace("minutes = 90", 'start = "23:50"\nend = 01:20:00')
    text = text.replace("[0, 20]", f'["23:50", "00:10"]\nname = "{name}"')
    us = study(text + '[value_of_time]\nvehicle = 20\ncurrency = "USD"')
    assert us.summary["delay_veh_h"] == pytest.approx(study(CLOSURE).summary["delay_veh_h"])
    assert us.summary["cost_from_events"] == pytest.approx(20 * CLOSURE_DELAY, rel=0.02)
    page = jt.html_report(us)
    for words in ("USD", "length_miles = 4.97", "23:50 to 01:20", "Diversion", escape(name)):
        assert words in page
    assert "<script>" not in page


DAY = """
[road]
length_km = 8
lanes = 2
[run]
cell_metres = 125
[demand]
file = "counts.csv"
[[event]]
name = "works"
km = [7, 7.5]
minutes = ["06:00", "06:20"]
lanes = 1
"""


def morning(**columns):
    """1,200 veh/h from 05:00 to 09:00, and 3,000 from 06:00 to 07:00."""
    times = pd.date_range("2024-03-05 05:00", periods=16, freq="15min")
    counts = np.where(times.hour == 6, 750, 300)
    return pd.DataFrame({name: make(times, counts) for name, make in columns.items()})


def test_start_times_agree_with_runs_of_their_own(triangular, study, tmp_path, capsys):
    morning(time=lambda t, n: t, count=lambda t, n: n).to_csv(tmp_path / "counts.csv", index=False)
    alone = study(DAY).summary
    out = tmp_path / "out"
    command = ["simulate", "model.json", str(tmp_path / "road.toml"), "--out", str(out)]
    assert main([*command, "--draws", "0", "--start-times"]) == 0
    table = pd.read_csv(out / "start_times.csv", index_col="clock")
    assert list(table.index) == ["05:00", "06:00", "07:00", "08:00"]
    assert table["delay_veh_h"]["06:00"] == pytest.approx(
        alone["delay_from_events_veh_h"], rel=0.02
    )
    assert table["delay_veh_h"]["08:00"] == pytest.approx(0, abs=0.1)
    assert "therefore overstated" in capsys.readouterr().out
    assert main([*command, "--draws", "0", "--start-times", "other"]) == 2
    assert main([*command, "--draws", "0"]) == 0
    assert not (out / "start_times.csv").exists()


def test_an_interrupted_study_leaves_the_last_one_whole(triangular, tmp_path):
    def interrupted(count, **_):
        raise KeyboardInterrupt

    triangular.draws = interrupted
    command = ["simulate", "m.json", str(tmp_path / "road.toml"), "--out", str(tmp_path)]
    (tmp_path / "road.toml").write_text(CLOSURE)
    assert main([*command, "--draws", "0"]) == 0
    before = (tmp_path / "summary.json").read_text()
    (tmp_path / "road.toml").write_text(CLOSURE.replace("3000", "2500"))
    assert main(command) == 130
    assert (tmp_path / "summary.json").read_text() == before
    assert "no allowance for the fit" in (tmp_path / "report.html").read_text(encoding="utf-8")
