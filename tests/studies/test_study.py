import json
from html import escape

import numpy as np
import pandas as pd
import pytest

import jaxtraffic as jt
from jaxtraffic.cli.main import main
from tests.macroscopic.conftest import _quick_compiles  # noqa: F401
from tests.studies.roads import fitted, triangular  # noqa: F401

CLOSURE = """
[road]
length_km = 8
lanes = 2
[run]
minutes = 90
start_full = true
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


def test_a_road_that_starts_full_has_the_whole_delay_and_an_empty_one_warns(triangular, study):
    full, empty = study(CLOSURE), study(CLOSURE.replace("true", "false"))
    np.testing.assert_allclose(full.simulation.density[0, :100], 15, rtol=1e-6)
    assert full.summary["delay_from_events_veh_h"] == pytest.approx(CLOSURE_DELAY, rel=0.02)
    assert not full.summary["warnings"]
    assert empty.summary["delay_from_events_veh_h"] < 0.7 * CLOSURE_DELAY
    assert "before traffic reaches it, at minute 4" in warnings_of(empty)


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
    for words in ("USD", "5.0 miles of 2 lanes", "23:50 to 00:10", "Diversion", escape(name)):
        assert words in page
    assert "<script>" not in page


DAY = """
[road]
length_km = 8
lanes = 2
[run]
start_full = true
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


@pytest.mark.parametrize(
    "columns",
    [
        {"time": lambda t, n: t.strftime("%H:%M"), "count": lambda t, n: n},
        {"time": lambda t, n: t, "total_veh_h": lambda t, n: 4 * n},
        {"time": lambda t, n: t, "flow_veh_h_lane": lambda t, n: 2 * n},
        {"time": lambda t, n: t, **{f"lane{i}_count": lambda t, n: n / 3 for i in (1, 2, 3)}},
        {
            "time": lambda t, n: t,
            "flow_veh_h": lambda t, n: 2 * n,
            "speed_km_h": lambda t, n: 90 + t.minute / 5,
        },
    ],
)
def test_demand_comes_from_counts_or_a_detector_as_a_total(triangular, study, tmp_path, columns):
    morning(**columns).to_csv(tmp_path / "counts.csv", index=False)
    scenario = study(DAY).scenario
    assert scenario.minutes == 240
    np.testing.assert_allclose(scenario.demand_minutes, np.arange(0, 240, 15))
    np.testing.assert_allclose(scenario.demand[:, 0], [1200] * 4 + [3000] * 4 + [1200] * 8)
    with pytest.raises(jt.InputError, match="no count near 09:"):
        study(DAY.replace("[run]", '[run]\nend = "12:00"'))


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


def test_the_run_is_written_before_the_ranges_start(triangular, tmp_path):
    def interrupted(count, discrepancy):
        raise KeyboardInterrupt

    triangular.draws = interrupted
    (tmp_path / "road.toml").write_text(CLOSURE)
    assert main(["simulate", "m.json", str(tmp_path / "road.toml"), "--out", str(tmp_path)]) == 130
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["delay_from_events_veh_h"] == pytest.approx(CLOSURE_DELAY, rel=0.02)
    assert summary["ranges"] is None
    assert "no allowance for the fit" in (tmp_path / "report.html").read_text(encoding="utf-8")
