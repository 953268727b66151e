"""One fit of the simulated example, through the command, and all that can be done with it.

experiments/corridors/simulated.py made the rows, and prints the truth that is used here. The fit
has a crash on its third morning.
"""

import json
import runpy
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import jaxtraffic as jt
from jaxtraffic.cli.main import main
from jaxtraffic.corridor.geometry import RampSite
from jaxtraffic.corridor.optimisation import TrainingWindow, window_loss
from jaxtraffic.report.corridor_report import verdict

EXAMPLES, FIXTURES = Path(__file__).parents[2] / "examples", Path(__file__).parent / "fixtures"
ROWS = pd.read_csv(EXAMPLES / "simulated_corridor.csv", parse_dates=["time"])
CAPACITY, DISCHARGE = 5588, 5133
SAVED = FIXTURES / "corridor-v3.json"


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    out = tmp_path_factory.mktemp("corridor")
    morning = runpy.run_path(str(EXAMPLES.parent / "experiments/corridors/simulated.py"))["morning"]
    crash = jt.Event(km=(2.4, 2.6), minutes=(40, 85), lanes=1.5)
    bad_day = morning(2, 0.93 * CAPACITY, np.random.default_rng(0), crash)
    rows = pd.concat([ROWS[ROWS["time"].dt.day != 6], bad_day]).sort_values(["time", "station"])
    hostile = rows.assign(station=rows["station"].replace("S3", "<b>S3"))
    hostile.to_csv(out / "rows.csv", index=False)
    assert main(["replay", str(out / "rows.csv"), "--out", str(out)]) == 0
    return out


def test_bottleneck_capacity_and_ramp_are_recovered(fitted):
    corridor = jt.load_corridor(fitted)
    junctions = corridor.junctions.set_index("position_km")
    # Before the ramp the road never carried as much, so its capacity there is only a bound.
    after_ramp = junctions["capacity_veh_h"][junctions.index >= 1.5]
    assert after_ramp.idxmin() == junctions["queue_head_hours"].idxmax() == 3.5
    assert junctions["capacity_veh_h"][3.5] == pytest.approx(CAPACITY, rel=0.05)
    assert junctions["discharge_veh_h"][3.5] == pytest.approx(DISCHARGE, rel=0.03)
    (ramp,) = corridor.ramps.itertuples()
    assert (ramp.position_km, ramp.source) == (1.5, "inferred")
    flows = ROWS.query("time < '2024-03-07'").groupby("station")["flow_veh_h"].mean()
    assert ramp.net_flow_veh_h == pytest.approx(0.12 * flows["S6"], rel=0.1)


def test_held_out_day_beats_interpolation_and_the_report_gives_its_score(fitted):
    result = jt.replay(fitted / "rows.csv", corridor=fitted)
    errors = result.scores.loc["held-out times", "congested_rmse"]
    assert errors["model"] < 0.5 * errors["interpolating the ends"]
    written = pd.read_csv(fitted / "replay.csv", parse_dates=["time"])
    assert (written["time"] == ROWS["time"]).all()
    np.testing.assert_allclose(written["speed_km_h"], result.table["speed_km_h"], atol=1e-3)
    np.testing.assert_allclose(written["flow_veh_h"].mean(), ROWS["flow_veh_h"].mean(), rtol=0.02)
    page = (fitted / "report.html").read_text(encoding="utf-8")
    for words in ("Held-out times: 2024-03-07", f">{errors['model']:.1f}<", "&lt;b&gt;S3"):
        assert words in page
    assert "<b>S3" not in page


def test_incident_is_named_and_replayed_and_does_not_bend_the_road(fitted):
    result = jt.replay(fitted / "rows.csv", corridor=fitted)
    assert "between <b>S3 and S4 at 2024-03-06" in " ".join(result.warnings)
    assert result.incidents["replayed"].tolist() == [True]
    clean, found = (
        x.junctions.set_index("position_km")["capacity_veh_h"]
        for x in (jt.load_corridor(SAVED), result.corridor)
    )
    assert 0.95 * clean[2.5] < found[2.5] < CAPACITY / 0.85  # The second is the truth there.
    queue = "station == '<b>S3' and '2024-03-06 07:45' < time < '2024-03-06 08:10'"
    assert result.table.query(queue)["speed_km_h"].max() < 40


def test_a_ramp_s_counts_take_the_place_of_its_profile():
    saved, day = jt.load_corridor(SAVED), ROWS.query("time < '2024-03-04 07:15'")
    geometry = replace(saved.geometry, ramps=(RampSite("Ramp", 1.5, "on"),))
    ramp = day.query("station == 'S2'")[["time"]]
    ramp = ramp.assign(station="Ramp", position_km=1.5, flow_veh_h=900 + np.arange(len(ramp)) % 2)
    result = jt.replay(day, corridor=replace(saved, geometry=geometry), on_ramps=ramp)
    assert result.corridor.ramps["source"]["Ramp"] == "counted"
    flows = result.modelled.flow[5:].mean(axis=0)
    assert flows[2] - flows[1] == pytest.approx(900, rel=0.1)


def test_first_release_s_file_predicts_what_it_did_from_the_ends_alone(tmp_path, capsys):
    ends = ROWS.query("station in ['S1', 'S6'] and time >= '2024-03-07'")
    ends.drop(columns="position_km").to_csv(tmp_path / "ends.csv", index=False)
    words = ["replay", str(tmp_path / "ends.csv"), "--out", str(tmp_path), "--corridor"]
    assert main([*words, str(FIXTURES / "corridor-v1.json")]) == 0
    assert "All of these times are held out" in capsys.readouterr().out
    written = pd.read_csv(tmp_path / "replay.csv")
    assert len(written) == 6 * 120
    expected = pd.read_csv(FIXTURES / "corridor-v1-replay.csv")
    pd.testing.assert_frame_equal(written[::7].reset_index(drop=True), expected, rtol=0.01)


def test_gaps_are_bridged_or_named():
    day = ROWS.query("time < '2024-03-05'")
    minute = (day["time"] - day["time"].min()).dt.total_seconds() / 60
    lost = (day["station"] == "S1") & (minute.between(5, 9) | minute.between(60, 99))
    result = jt.replay(day[~lost], corridor=SAVED)
    assert result.table["time"].nunique() == 80
    assert np.isfinite(result.table["speed_km_h"]).all()
    assert "S1 has no rows for 2024-03-04 08:00 to 08:39" in result.warnings[-1]
    with pytest.raises(jt.InputError, match="no usable row for S6"):
        jt.replay(day.query("station != 'S6'"), corridor=SAVED)


def what_if(text, folder, *options):
    (folder / "change.toml").write_text(text)
    return main(
        ["simulate", str(SAVED), str(folder / "change.toml"), "--out", str(folder), *options]
    )


def test_simulate_changes_the_corridor_s_day(tmp_path):
    def populations(text):
        assert what_if(text, tmp_path, "--draws", "0") == 0
        summary = json.loads((tmp_path / "summary.json").read_text())
        return pd.DataFrame(summary["populations"]).T

    same = populations("")
    assert same["delay_from_events_veh_h"].tolist() == [0, 0]
    day = ROWS[ROWS["time"].dt.day == 5]
    counted = day.query("station == 'S6'")["flow_veh_h"].sum() / 60
    assert pd.read_csv(tmp_path / "queue.csv").filter(like="left_").iloc[-1].sum() == pytest.approx(
        counted, rel=0.03
    )
    changed = populations((EXAMPLES / "corridor_crash.toml").read_text())
    growth = changed["vehicles"] / same["vehicles"]
    assert growth.tolist() == pytest.approx([1, 1.33], rel=0.01)
    assert (changed["delay_from_events_veh_h"] > 0).all()
    # While a lane of three is blocked, the others pass 0.74 of what they could.
    left = pd.read_csv(tmp_path / "queue.csv", index_col="minute").filter(like="left_").sum(axis=1)
    section = jt.load_corridor(SAVED).sections["capacity_veh_h"]
    assert 6 * (left[30] - left[20]) < 0.74 * 2 / 3 * section[["S3", "S4"]].max()


def test_more_capacity_lifts_the_day_s_own_limits_but_not_the_exit_s():
    def passed_veh_h(stations, speed):
        """Over ten minutes of a morning when `stations` read `speed`, and 4,000 veh/h leave."""
        day = ROWS.query("time < '2024-03-05'").copy()
        day.loc[day["station"].isin(stations), "speed_km_h"] = speed
        day.loc[day["station"] == "S6", "flow_veh_h"] = 4000
        corridor = jt.replay(day, corridor=SAVED).corridor
        runs = [
            jt.simulate(
                corridor.model,
                corridor.scenario(demand_factor=1.2, capacity_factor=x),
                frame_seconds=60,
            )
            for x in (1.0, 1.1)
        ]
        return [6 * float((run.left[70] - run.left[60]).sum()) for run in runs]

    # A slow exit is in another road's queue. A slow entrance alone is in this road's own.
    before, after = passed_veh_h(["S6"], 25.0)
    assert after == pytest.approx(before, rel=0.01)
    before, after = passed_veh_h(["S1"], 25.0)
    assert after > 1.05 * before


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[[demand]]\ntotal_veh_h = 5", "brings its own day"),
        ("[road]\nlanes = 2", "Use capacity_veh_h_lane, capacity_factor"),
        ("[traffic]\ntruck_factor = -1", "truck_factor: Expected a number >= 0"),
        ("[[event]]\nkm = [7, 8]\nlanes = 1", "from 0 to 5"),
        ("[[event]]\nminutes = ['06:00', '08:00']\nlanes = 1", "from 07:00 to 09:00"),
        ("[[off_ramp]]\nkm = 9\nsplit = 0.1", "must be on the road"),
    ],
)
def test_bad_change_is_explained(text, message, tmp_path, capsys):
    assert what_if(text, tmp_path) == 2
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda x: x.update(format_version=99), "Upgrade jaxtraffic"),
        (lambda x: x.update(format="jaxtraffic model"), "not a jaxtraffic corridor"),
        (lambda x: x.pop("day"), "missing required field `day`"),
        (lambda x: x["values"]["wave_speed"].pop(), r"wrong size - at `\$.values.wave_speed"),
        (lambda x: x["values"].update(backlog=-1), "backlog has a value outside 0 to"),
        (lambda x: x["values"].update(slowing=None), "slowing has a value outside"),
        (lambda x: x["geometry"].update(cells=10**9), r"<= 10000 - at `\$.cells"),
        (lambda x: x["geometry"]["km"].reverse(), "out of order"),
    ],
)
def test_damaged_file_is_explained(spoil, message, tmp_path):
    document = json.loads(SAVED.read_text())
    spoil(document)
    (tmp_path / "corridor.json").write_text(json.dumps(document))
    with pytest.raises(jt.InputError, match=message):
        jt.load_corridor(tmp_path)


@pytest.mark.parametrize("version", [1, 2, 3])
def test_each_version_opens_with_every_fitted_value_and_predicts_what_it_did(version, tmp_path):
    def numbers(part):
        if isinstance(part, dict | list):
            return set().union(*map(numbers, part.values() if isinstance(part, dict) else part))
        return {part}

    saved = FIXTURES / f"corridor-v{version}.json"
    jt.load_corridor(saved).save(tmp_path / "again.json")
    old, new = (json.loads(x.read_text()) for x in (saved, tmp_path / "again.json"))
    assert (old["format_version"], new["format_version"]) == (version, 3)
    assert numbers(old["values"]) - {0} <= numbers(new["values"])
    assert numbers(old["day"]) <= numbers(new["day"])
    assert (old == new) == (version == 3)
    table = jt.replay(ROWS.query("time >= '2024-03-07'"), corridor=saved).table[::7]
    expected = pd.read_csv(FIXTURES / f"corridor-v{version}-replay.csv")
    assert np.abs(table["speed_km_h"].to_numpy() - expected["speed_km_h"]).mean() < 1
    np.testing.assert_allclose(table["flow_veh_h"], expected["flow_veh_h"], rtol=0.05)


def test_gradient_has_no_scatter_and_no_product_of_low_precision():
    corridor = jt.load_corridor(SAVED)
    day, rows = corridor.day, np.ones((120, 6))
    window = TrainingWindow(day.start, day.boundary, rows, rows, rows, 30.0)
    gradient = jax.jit(jax.grad(window_loss, argnums=1))
    program = gradient.lower(corridor.road(60), corridor.values, window).as_text()
    assert "precision = [HIGHEST" in program
    assert "precision = [DEFAULT" not in program
    assert "scatter" not in program


def steady_ends(entrance_speed, entering, leaving):
    """Two hours of the end stations, with a free exit, replayed on a saved road, by the minute."""
    day = ROWS.query("time < '2024-03-05' and station in ['S1', 'S6']").copy()
    for name, speed, flow in [("S1", entrance_speed, entering), ("S6", 108, leaving)]:
        noise = np.random.default_rng(0).normal(1, 0.005, (2, 120))
        day.loc[day["station"] == name, "speed_km_h"] = speed * noise[0]
        day.loc[day["station"] == name, "flow_veh_h"] = np.round(flow * noise[1])
    table = jt.replay(day, corridor=FIXTURES / "corridor-v2.json").table
    return table.pivot(index="time", columns="station").reset_index(drop=True)


def test_slow_entrance_with_a_free_exit_makes_a_queue_that_passes_what_they_count():
    late = steady_ends(np.where(np.arange(120) < 30, 108, 20), 0.88 * 3000, 3000)[76:].mean()
    assert late["speed_km_h"]["S4"] < 40 < 80 < late["speed_km_h"]["S6"]
    assert late["flow_veh_h"]["S6"] == pytest.approx(3000, rel=0.06)


def test_queued_entrance_does_not_slow_the_road_beyond_the_bottleneck():
    speed = steady_ends(np.where(np.arange(120) < 60, 108, 20), 0.88 * 3000, 3000)["speed_km_h"]
    assert speed["S5"][90:].mean() == pytest.approx(speed["S5"][10:25].mean(), rel=0.03)


def test_what_if_has_ranges_only_if_the_corridor_knows_its_uncertainty(tmp_path):
    crash = EXAMPLES / "corridor_crash.toml"
    summary = jt.run_study(FIXTURES / "corridor-v2.json", crash, draws=20).summary
    low, high = summary["ranges"]["delay_veh_h"]
    assert low < summary["delay_veh_h"] < high
    summary = jt.run_study(FIXTURES / "corridor-v1.json", crash, draws=20).summary
    assert summary["ranges"] is None
    assert "There are no ranges" in " ".join(summary["warnings"])


def test_what_if_on_a_corridor_that_saw_no_queue_needs_a_capacity(tmp_path):
    quiet, change = replace(jt.load_corridor(SAVED), saw_congestion=False), tmp_path / "change.toml"
    change.write_text("")
    with pytest.raises(jt.InputError, match="never saw congestion"):
        jt.run_study(quiet, change)
    change.write_text("[road]\ncapacity_veh_h_lane = 1200")
    left = jt.run_study(quiet, change, draws=0).simulation.left.sum(axis=1)
    assert 0.8 * 3600 < left[90] - left[30] < 1.14 * 3600  # The narrowest is before the ramp.


def test_verdict_on_a_slow_road_speaks_of_no_queue():
    day = ROWS.query("time < '2024-03-05'")
    slow = day.assign(speed_km_h=np.random.default_rng(0).normal(50, 1, len(day)))
    sentence = verdict(jt.replay(slow, corridor=FIXTURES / "corridor-v2.json"))
    assert "no better than" in sentence
    assert "during queues" not in sentence


def test_bare_seconds_are_not_taken_for_a_fitted_day(tmp_path):
    document = json.loads(SAVED.read_text()) | {"fitted_spans": [[0, 86400]]}
    (tmp_path / "corridor.json").write_text(json.dumps(document))
    day = ROWS.query("time < '2024-03-05'")
    result = jt.replay(
        day.assign(time=day["time"].astype("datetime64[s]").astype(int) % 86400), corridor=tmp_path
    )
    assert "fitted" not in result.scores.index
    assert "bare seconds" in result.notes[0]


def test_ramp_files_take_the_reading_flags(tmp_path, capsys):
    day = ROWS.query("time < '2024-03-05'")
    day = day.assign(time=day["time"].dt.strftime("%d/%m/%Y %H:%M"))
    day.to_csv(tmp_path / "road.csv", index=False)
    ramp = day.query("station == 'S2'")[["time", "station", "position_km", "flow_veh_h"]]
    ramp.to_csv(tmp_path / "ramp.csv", index=False)
    words = [
        "replay",
        tmp_path / "road.csv",
        "--on-ramps",
        tmp_path / "ramp.csv",
        "--corridor",
        SAVED,
    ]
    assert main([*map(str, words), "--date-order", "dmy", "--out", str(tmp_path)]) == 2
    assert "has no on-ramp S2" in capsys.readouterr().err  # So its dates were read.
