import gzip
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxtraffic import InputError
from jaxtraffic.data.cells import files
from jaxtraffic.data.headers import meaning
from jaxtraffic.data.read import read, read_every_row


def detector(rows, **changes):
    """An agency's five-minute table, with no two rows alike."""
    index = np.arange(rows)
    frame = pd.DataFrame(
        {
            "timestamp": pd.date_range("2024-05-06", periods=rows, freq="5min"),
            "volume_per_lane": 100.0 + index % 7,
            "speed_mph": 60.0 + index % 5,
            "occupancy_pct": 8.0 + index % 3,
        }
    )
    for column, (where, value) in changes.items():
        frame.loc[where, column] = value
    return frame


@pytest.mark.parametrize("absent", ["flow_veh_h", "density_veh_km", "speed_km_h"])
def test_any_two_give_the_third(absent):
    full = pd.DataFrame({"density_veh_km": [20.0], "speed_km_h": [90.0], "flow_veh_h": [1800.0]})
    pd.testing.assert_frame_equal(read(full.drop(columns=absent)).table, full)


@pytest.mark.parametrize(
    "name", ["Speed Limit", "Flow direction", "85th percentile speed", "max speed", "Day Type ID"]
)
def test_near_names_are_not_taken(name):
    assert meaning(name) is None


def test_lanes_column_divides_flow_and_density():
    totals = pd.DataFrame({"lanes": [2, 3, 0], "density_veh_km": 60, "speed_km_h": 50})
    found = read(totals)
    assert found.table["flow_veh_h"].tolist() == [1500, 1000]
    assert found.dropped == {"impossible value": 1}
    with pytest.raises(InputError, match="differs from --lanes"):
        read(totals, lanes=2)


def test_high_flows_stand_in_our_own_columns_and_are_a_question_in_others():
    high = pd.DataFrame({"flow_veh_h": [2000, 5000, 12_500], "speed_km_h": 90})
    found = read(high)
    assert (len(found), found.warnings) == (3, ())
    assert ("lanes", "N") in [flag for note in found.notes for flag in note.flags]
    high = high.rename(columns={"flow_veh_h": "Flow (veh/h)"})
    for options in ({}, {"units": "flow=veh/h"}, {"drop_suspect": True}):
        for reader in (read, read_every_row):
            with pytest.raises(InputError, match=r"--lanes N.*--keep-suspect"):
                reader(high, lanes=1, **options)
    assert len(read(high, lanes=1, keep_suspect=True)) == 3


@pytest.mark.parametrize(("median", "spread", "unit"), [(71, 0.22, "mph"), (160, 0.06, "km/h")])
def test_a_noisy_loop_and_a_fast_lane_raise_no_doubt(median, spread, unit):
    speeds = np.random.default_rng(0).lognormal(np.log(median), spread, 2000)
    found = read(pd.DataFrame({"flow_vphpl": 900, f"Speed ({unit})": speeds}))
    assert "suspect" not in [note.kind for note in found.notes]


def test_a_few_wild_values_are_faults_not_totals():
    found = read(pd.DataFrame({"flow_veh_h": [1500] * 17 + [9999] * 3, "speed_km_h": 90}))
    assert found.dropped == {"impossible value": 3}


def test_counts_of_trucks_are_a_share_of_the_flow():
    found = read(detector(3).assign(hgv=[10, 0, np.nan]))
    np.testing.assert_allclose(found.table["truck_share"], [0.1, 0, np.nan])
    assert found.share_of == "flow"


def test_directions_are_separate_stations():
    both = pd.concat([detector(3).assign(site="A", direction=side) for side in "NS"])
    assert list(read(both).by_station()) == ["A N", "A S"]


class TestFieldLength:
    loop = pd.DataFrame(
        {"station": list("aab"), "flow_veh_h": [700, 1400, 600], "occupancy_pct": [4.9, 28, 3]}
    )

    def test_is_asked_for(self):
        with pytest.raises(InputError, match=r"--field-length.*--free-speed"):
            read(self.loop).require_diagram()

    def test_given(self):
        table = read(self.loop, field_length=7).table
        np.testing.assert_allclose(table["density_veh_km"][:2], [7, 40])
        np.testing.assert_allclose(table["speed_km_h"][:2], [100, 35])

    def test_from_each_stations_light_traffic(self):
        table = read(self.loop, free_speed=100).table
        np.testing.assert_allclose(table["field_length_m"], [7, 7, 5])

    def test_is_not_in_the_table_where_speed_was_measured(self):
        measured = self.loop.assign(speed_km_h=80, field_length_m=7)
        assert "field_length_m" not in read(measured).table
        table = read(measured.drop(columns="flow_veh_h")).table
        assert "field_length_m" not in table
        assert table["flow_veh_h"][0] == pytest.approx(560)


class TestCleaning:
    @pytest.mark.parametrize(
        ("changes", "reason", "count"),
        [
            ({"speed_mph": (3, np.nan)}, "missing value", 1),
            ({"speed_mph": (3, -1)}, "negative", 1),
            ({"speed_mph": (3, 0)}, "speed 0", 1),
            ({"speed_mph": (3, 999)}, "impossible", 1),
            ({"volume_per_lane": (3, 380)}, "impossible", 1),
            ({"occupancy_pct": (3, 100)}, "stuck loop", 1),
            ({"volume_per_lane": (slice(10, 56), 0)}, "no vehicles", 47),
            ({"volume_per_lane": (slice(10, 57), 0)}, "outage", 48),
        ],
    )
    def test_reasons(self, changes, reason, count):
        found = read(detector(100, **changes))
        [(why, dropped)] = found.dropped.items()
        assert (reason in why, dropped, found.rows_read) == (True, count, 100)

    def test_stuck_run_is_found_among_other_stations_rows(self):
        stuck = detector(40)
        stuck.iloc[10:22, 1:] = [150, 33, 20]
        mixed = pd.concat([stuck.assign(site="a"), detector(40).assign(site="b")])
        stations = read(mixed.sample(frac=1, random_state=0)).by_station()
        assert stations["a"].dropped == {"stuck detector: the same values repeat": 12}
        assert len(stations["b"]) == 40

    def test_our_own_columns_keep_repeats(self):
        same = detector(50)[["timestamp"]].assign(density_veh_km=20, speed_km_h=90)
        found = read(pd.concat([same, same]))
        assert len(found) == 100

    def test_overlapping_exports(self):
        found = read(pd.concat([detector(30), detector(40)[25:]]))
        assert (len(found), found.dropped) == (40, {"repeats an earlier row": 5})

    @given(
        st.lists(
            st.tuples(*[st.sampled_from([0, -1, 1e-9, 20, 90, 1e300, np.inf, np.nan])] * 4),
            min_size=1,
            max_size=8,
        )
    )
    def test_every_row_is_usable_or_counted(self, rows):
        columns = ["density_veh_km", "speed_km_h", "flow_veh_h", "occupancy_pct"]
        frame = pd.DataFrame([(20, 90, 1800, 14), *rows], columns=columns)
        found = read(frame)
        found.require_diagram()
        assert found.rows_read == len(read_every_row(frame)) == len(frame)
        assert (found.table["density_veh_km"] > 0).all()


class TestMeans:
    def test_lanes_side_by_side_and_stacked_agree(self):
        wide = pd.DataFrame(
            [["2024-05-06", 1200, 120, 600, 30, 0, 0]],
            columns=["time", *(f"{q} lane {n}" for n in "123" for q in ("flow_vph", "speed_kph"))],
        )
        long = pd.DataFrame(
            {"time": "2024-05-06", "lane": [1, 2], "flow_vph": [1200, 600], "speed_kph": [120, 30]}
        )
        for table in (read(wide).table, read(long).table):
            assert table.iloc[:, 1:].to_numpy().tolist() == [[15, 60, 900]]

    def test_a_row_needs_every_working_lane(self):
        wide = pd.DataFrame({"count_1": [10, 10], "count_2": [20, np.nan]})
        found = read(wide, interval=30)
        assert (found.table["flow_veh_h"].tolist(), found.rows_read) == ([1800], 2)

    def test_aggregate(self):
        rows = pd.DataFrame(
            {
                "time": [0, 60, 120, 180, 240],
                "flow_veh_h": [1200, 600, 0, np.nan, 900],
                "speed_km_h": [120, 30, np.nan, np.nan, 90],
                "truck_share": [0.4, 0.1, np.nan, np.nan, 0],
            }
        )
        found = read(rows, aggregate=240)
        # Densities 10, 20 and 0; the gap counts for nothing; the last period is too thin.
        np.testing.assert_allclose(found.table, [[0, 10, 60, 600, 0.2]])
        assert (found.interval_s, found.dropped) == (
            240,
            {"under half of the interval was measured": 1},
        )
        with pytest.raises(InputError, match="multiple"):
            read(rows, aggregate=90)


class TestSeveralFiles:
    def test_each_is_a_station(self, save):
        north = save("flow_veh_h,speed_km_h\n900,90\n", "north.csv")
        south = save("density_veh_km,speed_mph\n10,50\n-1,50\n", "south.csv")
        found = read([north, south])
        assert found.sources == ("north.csv", "south.csv")
        assert {name: (len(s), s.rows_read) for name, s in found.by_station().items()} == {
            "north": (1, 1),
            "south": (1, 2),
        }
        assert read([north, south], station="south").table["flow_veh_h"][0] == pytest.approx(
            804.672
        )
        with pytest.raises(InputError, match="one of: north, south"):
            read([north, south], station="west")

    def test_must_measure_the_same(self, save):
        with pytest.raises(InputError, match=r"Only one of a\.csv and b\.csv gives speed"):
            read([save("flow_veh_h,speed_km_h\n9,9", "a.csv"), save("flow_veh_h\n9", "b.csv")])


class TestEveryRow:
    def test_density_alone(self, save):
        table = read_every_row(save('density_veh_km\n0\n12,5\n""\n-3\nabc\n40\n')).table
        np.testing.assert_array_equal(
            table["density_veh_km"], [0, 12.5, np.nan, np.nan, np.nan, 40]
        )

    def test_a_bad_speed_does_not_cost_the_density(self, save):
        table = read_every_row(save("density_veh_km,speed_km_h\n10,-1\n,\n20,x\n,\n")).table
        np.testing.assert_array_equal(table["density_veh_km"], [10, np.nan, 20])

    def test_occupancy_alone(self, save):
        path = save("occupancy_pct\n0\n14\n")
        assert read_every_row(path, default_field_length=7).table["density_veh_km"].tolist() == [
            0,
            20,
        ]
        assert read_every_row(path, default_field_length=7, field_length=5).table.iloc[1, 0] == 28
        with pytest.raises(InputError, match="--field-length"):
            read_every_row(path)


class TestObservations:
    def test_a_station_with_no_usable_row_is_still_listed(self):
        rows = pd.DataFrame({"station": list("cab"), "flow_veh_h": [0, 9, 9], "speed_km_h": 90})
        stations = read(rows).by_station()
        assert [(name, len(s)) for name, s in stations.items()] == [("c", 0), ("a", 1), ("b", 1)]
        with pytest.raises(InputError, match="no vehicles: 1"):
            stations["c"].require_diagram()

    def test_html_keeps_text_as_text(self):
        page = read(pd.DataFrame({"station": ["<b>x"], "flow_veh_h": [9]}))._repr_html_()
        assert "&lt;b&gt;x" in page


class TestLimits:
    def test_rows(self, save, monkeypatch):
        monkeypatch.setattr(files, "MAX_ROWS", 1000)
        for rows in (1001, 5000):
            with pytest.raises(InputError, match="over 1,000 rows"):
                read(save("flow_veh_h\n" + "900\n" * rows))

    def test_size_is_judged_before_reading(self, save):
        path = save("flow_veh_h\n")
        with path.open("r+b") as file:
            file.truncate(files.MAX_BYTES + 1)
        with pytest.raises(InputError, match="4 GiB"):
            read(path)

    def test_packing(self, save):
        with pytest.raises(InputError, match="unpacks to over 200 times"):
            read(save(gzip.compress(b"9\n" * 2**23) * 100))


@pytest.mark.parametrize(
    "option",
    [
        {"lanes": 0},
        {"lanes": 2.5},
        {"interval": np.nan},
        {"units": "furlongs"},
        {"columns": "a=b,c"},
    ],
)
def test_bad_options_are_named(option):
    with pytest.raises(InputError, match=f"--{next(iter(option))}"):
        read(detector(3), **option)


def test_reading_does_not_load_jax_and_flags_do_not_load_pandas():
    code = (
        "import sys, jaxtraffic.cli.reading; assert 'pandas' not in sys.modules;"
        "import jaxtraffic.data.read, jaxtraffic.data.mndot.mayfly; assert 'jax' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize(
    "text",
    [
        "time,station,density_veh_km,speed_km_h\n2024-05-06T07:00,A,20,90\n2024-05-06T07:05,,30,70\n",
        'A title\n"density_veh_km";"speed_km_h"\n20,5;90\n30;70;ragged\n',
        "station density_veh_km speed_km_h\nA 20 90\nB 30 70\n",
        "station,density_veh_km,speed_km_h\nSüd,20,90\n",
    ],
)
def test_a_file_read_in_place_gives_the_same_rows(text, save):
    path = save(text)
    copied = read(path, encoding="utf-8")
    assert (files.map_plain_table(path) is not None) == text.isascii()
    mapped = read(path)
    pd.testing.assert_frame_equal(mapped.table, copied.table)
    assert mapped.dropped == copied.dropped
