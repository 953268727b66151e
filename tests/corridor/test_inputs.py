"""What is made of a corridor's rows before any solve."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxtraffic as jt
from jaxtraffic.cli.main import main
from jaxtraffic.corridor import diagnostics, fitting
from jaxtraffic.corridor.diagram import Lane
from jaxtraffic.corridor.geometry import lay_out
from jaxtraffic.corridor.measurements import measure, stations_of
from jaxtraffic.corridor.ramps import (
    profile_weights,
    ramp_counts,
    ramp_flows,
    ramp_profiles,
)
from jaxtraffic.corridor.road import detected_speed


def free_road(flows=(1, 1, 1, 1, 1), minutes=600):
    """Stations 2 km apart. Random counts pass each a minute after the last, times `flows`."""
    counts = 60.0 * np.random.default_rng(0).poisson(50, minutes + len(flows))
    times = pd.date_range("2024-05-06 06:00", periods=minutes, freq="min")
    stations = [
        pd.DataFrame({"time": times, "flow_veh_h": factor * counts[len(flows) - i :][:minutes]})
        .assign(station="ABCDE"[i], position_km=2.0 * i, lanes=2, speed_km_h=120.0)
        for i, factor in enumerate(flows)
    ]  # fmt: skip
    return pd.concat(stations, ignore_index=True)


def measured(table):
    rows = jt.read(table)
    return measure(rows, stations_of(rows))


def test_stations_are_sorted_and_flows_are_totals():
    table = free_road()
    found = measured(table.sample(frac=1, random_state=0))
    assert found.names == list("ABCDE")
    np.testing.assert_allclose(found.flow[:, 1], table.query("station == 'B'")["flow_veh_h"])
    diagnostics.require_direction_of_travel(found)


def test_overcounting_station_is_told_from_a_ramp():
    found = diagnostics.faulty_stations(measured(free_road([1, 1, 1.2, 1, 1])))
    assert found == {"C": "it counts +20% beside its two neighbours, which agree"}
    assert diagnostics.faulty_stations(measured(free_road([1, 1, 1.2, 1.2, 0.9]))) == {}


@pytest.mark.parametrize(("passing", "is_incident"), [(0.5, True), (1.0, False)])
def test_queue_that_lets_out_little_is_an_incident(passing, is_incident):
    table = free_road()
    during = table["time"].between("2024-05-06 09:00", "2024-05-06 09:59")
    table.loc[during, "flow_veh_h"] *= passing
    table.loc[during & (table["station"] <= "B"), "speed_km_h"] = 25.0
    (head,) = diagnostics.queue_heads(measured(table))
    assert (head.junction, head.is_incident) == (1, is_incident)
    assert (head.during.start, head.during.stop) == pytest.approx((180, 240), abs=1)


def test_slow_traffic_on_an_empty_road_is_no_queue():
    table = free_road()
    snow = table["time"].between("2024-05-06 09:00", "2024-05-06 10:59")
    table.loc[snow, "flow_veh_h"] /= 10
    table.loc[snow & (table["station"] <= "B"), "speed_km_h"] = 45.0
    assert diagnostics.queue_heads(measured(table)) == []


def test_detector_overstates_only_a_queue_s_speed_and_that_can_be_undone():
    speeds = np.array([5.0, 20.0, 80.0, 110.0])
    detected = detected_speed(speeds, 80.0, 0.5)
    np.testing.assert_allclose(detected, [20, 40, 80, 110], rtol=1e-6)
    np.testing.assert_allclose(detected_speed(detected, 80.0, 2.0), speeds, rtol=1e-6)


def test_ramps_are_inferred_only_where_the_counts_differ_and_counts_replace_them():
    table = free_road([1, 1.01, 1.25, 1.25, 1.0])
    road = measured(table)
    geometry = lay_out(road, road.names)
    profiles = ramp_profiles(road, geometry, {})
    assert [(ramp.name, ramp.kind) for ramp in profiles] == [
        ("B to C", None),
        ("D to E", None),
    ]
    daytime = [profile[28:60].mean() for profile in profiles.values()]
    assert daytime == pytest.approx([0.24, -0.2], abs=0.005)

    exits = table.query("station == 'D'").assign(station="Exit 7", position_km=7.5)
    exits = exits.assign(flow_veh_h=0.2 * exits["flow_veh_h"]).drop(columns=["lanes", "speed_km_h"])
    counts = ramp_counts(jt.read(exits), "off", road)
    profiles = ramp_profiles(road, geometry, counts)
    assert [(ramp.name, ramp.km) for ramp in profiles] == [("B to C", 3.0), ("Exit 7", 7.5)]
    added, counted = ramp_flows(road, list(profiles), np.transpose([*profiles.values()]), counts)
    assert np.isnan(counted[:, 0]).all()
    assert counted[:, 1].mean() == pytest.approx(-0.2, abs=0.01)
    assert added.mean(axis=0) == pytest.approx([0.24 * 3000, -0.25 * 3000], rel=0.03)


def swapped(table):
    return table.assign(position_km=table["position_km"].replace({2.0: 4.0, 4.0: 2.0}))


@pytest.mark.parametrize(
    ("spoil", "options", "message"),
    [
        (lambda t: t.drop(columns="position_km"), [], "no position_km for station A, B"),
        (lambda t: t.assign(position_km=t["position_km"].replace(4, np.nan)), [], "station C."),
        (lambda t: t.query("station < 'C'"), [], "at least three stations"),
        (lambda t: t.assign(position_km=t["position_km"].clip(2)), [], "A, B share a position"),
        (lambda t: t.assign(position_km=-t["position_km"]), [], "give --falling-km"),
        (lambda t: t, ["--falling-km"], "out of order"),
        (swapped, [], "traffic passes B before C"),
        (lambda t: t.assign(position_km=1000 * t["position_km"]), [], "position_km is in km"),
        (lambda t: t.drop(columns="time"), [], "rows at regular times"),
        (lambda t: t[t["time"].dt.minute == 0], [], "too coarse"),
        (lambda t: t[t["time"] < "2024-05-06 06:05"], [], "never both have 10 minutes"),
        (lambda t: t, ["--hold-out", "A"], "Can't hold out A"),
        (lambda t: t, ["--hold-out", "B,C,D"], "No inner station is left"),
        (lambda t: t, ["--hold-out", "2024-05-06"], "Every day is held out"),
        (lambda t: t, ["--corridor", "rows.csv"], "is not JSON"),
        (lambda t: t, ["--on-ramps", "rows.csv"], "between the end stations"),
    ],
)
def test_unusable_corridor_is_explained(spoil, options, message, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    spoil(free_road()).to_csv("rows.csv", index=False)
    assert main(["replay", "rows.csv", "--out", "out", *options]) == 2
    assert message in capsys.readouterr().err
    assert not Path("out").exists()


def test_real_corridors_pass_the_checks_and_d19_overcounts(real_data):
    for name, faulty in [("a5", ["D19"]), ("i24", [])]:
        road = measured(real_data / f"corridors/{name}.csv.gz")
        diagnostics.require_direction_of_travel(road)
        assert list(diagnostics.faulty_stations(road)) == faulty


def test_table_of_mndot_s_stations_is_placed_by_the_configuration(tmp_path):
    def corridor(direction, names):
        nodes = [
            f"<r_node station_id='{name}' lat='{45 + i / 100}' lon='-93' lanes='3'/>"
            for i, name in enumerate(names)
        ]
        return f"<corridor route='I-35W' dir='{direction}'>{''.join(nodes)}</corridor>"

    config = tmp_path / "config.xml"
    config.write_text(f"<tms_config>{corridor('NB', 'CAB')}{corridor('SB', 'DE')}</tms_config>")
    table = free_road(minutes=20).drop(columns=["position_km", "lanes"])
    table["flow_veh_h"] /= 3
    with pytest.raises(jt.InputError, match=r"several corridors.*I-35W NB has A,B,C"):
        jt.replay(jt.read(table, config=config))
    stations = stations_of(jt.read(table, config=config, station=list("ABC")))
    assert list(stations.index) == list("CAB")
    np.testing.assert_allclose(stations, [[0, 3], [1.112, 3], [2.224, 3]], atol=0.001)


def test_vehicles_that_a_queue_stores_are_no_ramp():
    """The road between B and C fills by 200 vehicles in an hour, and empties in the next."""
    table = free_road(minutes=120).assign(flow_veh_h=3000.0)
    minute = (table["time"] - table["time"].min()).dt.total_seconds() / 60
    density = 25 + 100 * np.minimum(minute, 120 - minute) / 60
    # Every station's density rises alike, so each passes 200 veh/h less than the one before.
    table["flow_veh_h"] -= np.where(minute < 60, 100, -100) * table["position_km"]
    road = measured(table.assign(speed_km_h=table["flow_veh_h"] / density))
    assert ramp_profiles(road, lay_out(road, road.names), {}) == {}


def test_junction_is_where_the_lanes_change_and_each_station_has_its_own_section():
    table = free_road()
    road = measured(table.assign(lanes=np.where(table["station"] <= "C", 3, 2)))
    geometry = lay_out(road, list("ABDE"))
    assert geometry.junction_km == (1, 5, 7)
    cells = geometry.station_cells
    assert geometry.cell_lanes[cells].tolist() == [3, 3, 3, 2, 2]
    assert geometry.sections.argmax(axis=0)[cells].tolist() == [0, 1, 1, 2, 3]
    earlier = measured(table.assign(lanes=np.where(table["station"] <= "B", 3, 2)))
    assert lay_out(earlier, list("ABDE")).junction_km == (1, 3, 7)


def test_station_with_few_rows_is_not_fitted_to():
    table = free_road()
    table = table[(table["station"] != "C") | (table["time"] < "2024-05-06 06:30")]
    assert diagnostics.faulty_stations(measured(table)) == {"C": "it has only 30 rows"}


def on_days(tables):
    """Each table on the day after the last, from a Monday."""
    return pd.concat(x.assign(time=x["time"] + pd.Timedelta(days=i)) for i, x in enumerate(tables))


def with_queue(hour, passing, head="B"):
    table = free_road()
    during = table["time"].dt.hour == hour
    table.loc[during, "flow_veh_h"] *= passing
    table.loc[during & (table["station"] <= head), "speed_km_h"] = 25.0
    return table


@pytest.mark.parametrize(
    ("hours", "incidents"), [((9, 9, 9), 0), ((8, 11, 14), 3), ((9, 9, 14), 1)]
)
def test_what_recurs_at_a_place_and_a_time_of_day_is_no_incident(hours, incidents):
    heads = diagnostics.queue_heads(measured(on_days(with_queue(x, 0.5) for x in hours)))
    assert (len(heads), sum(head.is_incident for head in heads)) == (3, incidents)


def test_queue_s_head_is_the_usual_one_or_else_beside_a_disturbed_exit():
    road = measured(on_days(with_queue(9, 0.9, head) for head in "BCB"))
    gains = fitting.usual_heads(road, capacity=np.ones(4))
    assert gains.tolist() == [[0, 1, 0, 0], [0, 0, 0, 1]]


def test_weekends_have_their_own_ramp_profiles():
    road = measured(on_days(free_road([1, 1, x, x, x]) for x in [1.3] * 5 + [1.1] * 2))
    (profile,) = ramp_profiles(road, lay_out(road, road.names), {}).values()
    noon, weekend = np.array([0.5, 0.5]), np.array([0.0, 1.0])
    np.testing.assert_allclose(profile_weights(noon, weekend) @ profile, [0.3, 0.1], atol=0.01)


def test_steady_slow_road_is_not_queued():
    assert not measured(free_road().assign(speed_km_h=50.0)).queued.any()


def test_road_with_no_queue_has_room_above_its_highest_flow():
    road = measured(free_road().assign(speed_km_h=50.0, flow_veh_h=lambda x: x["flow_veh_h"] / 2))
    low_peak = Lane(None, None, None, capacity=770.0, density=15.0, jam_density=115.0)
    capacity = fitting.capacities(road, low_peak, wave_speed=18)
    np.testing.assert_allclose(capacity, 115 * 50 * 18 / (50 + 18))


def test_count_of_zero_is_no_gap():
    table = free_road()
    closed = (table["station"] == "A") & (table["time"].dt.hour == 8)
    table.loc[closed, "flow_veh_h"] = 0
    road = measured(table)
    assert (road.flow[120:180, 0] == 0).all()
    assert road.is_known(0).all()


def test_smooth_rise_in_the_flow_shows_the_direction():
    table = free_road(minutes=180)
    minute = (table["time"] - table["time"].min()).dt.total_seconds() / 60
    entered = minute - table["position_km"] / 2
    noise = np.random.default_rng(0).normal(1, 0.01, len(table))
    table["flow_veh_h"] = (2000 + 1000 * np.sin(entered / 20)) * noise
    diagnostics.require_direction_of_travel(measured(table))
    backwards = table.assign(position_km=-table["position_km"])
    with pytest.raises(jt.InputError, match=r"A before E.*--falling-km.*--trust-order"):
        jt.replay(backwards)

    def stop(stage):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):  # So the fit began.
        jt.replay(backwards, trust_order=True, progress=stop)


def test_surges_in_the_right_order_outweigh_a_misleading_trend():
    table = free_road()
    minute = (table["time"] - table["time"].min()).dt.total_seconds() / 60
    # Ramps whose peak comes early make the trend seem to travel upstream.
    table["flow_veh_h"] += 1000 * np.sin((minute + 2 * table["position_km"]) / 40) + 1000
    diagnostics.require_direction_of_travel(measured(table), listed_backwards=True)


def test_convert_keeps_the_stations_corridors(tmp_path, capsys):
    table = free_road(minutes=20)
    table["corridor"] = np.where(table["station"] <= "C", "I-35W NB", "I-35W SB")
    table.to_csv(tmp_path / "rows.csv", index=False)
    assert main(["convert", str(tmp_path / "rows.csv")]) == 0
    (tmp_path / "again.csv").write_text(capsys.readouterr().out)
    with pytest.raises(jt.InputError, match=r"several corridors.*I-35W NB has A,B,C"):
        jt.replay(tmp_path / "again.csv")
