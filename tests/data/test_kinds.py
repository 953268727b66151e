"""Other tables of the kinds in faults/: intervals, times, rows that are no observations, joins."""

import json

import numpy as np
import pandas as pd
import pytest

from jaxtraffic import InputError
from jaxtraffic.data.read import read_every_row
from tests.data.roads import assert_is, lane
from tests.data.roads import read_lane as read

ROAD = lane()
LOOP = ROAD.drop(columns="occupancy_pct")


class TestIntervals:
    @pytest.mark.parametrize("lengths", [(300, 900), (900, 300), (60, 300, 60), (3600, 900)])
    def test_change_within_a_station(self, lengths):
        seconds = np.repeat(lengths, 8)
        flow = 60.0 * np.arange(15, 15 + len(seconds))
        times = pd.Timestamp("2024-03-14") + pd.to_timedelta(np.cumsum(seconds) - seconds, unit="s")
        rows = pd.DataFrame({"time": times, "count": flow * seconds / 3600})
        with pytest.raises(InputError, match="--interval steps"):
            read(rows)
        np.testing.assert_allclose(read(rows, interval="steps").table["flow_veh_h"], flow)

    def test_regular_gaps_are_not_a_longer_interval(self):
        thinned = LOOP.drop(range(9, 24, 2))
        with pytest.raises(InputError, match="--interval 300 if rows are missing"):
            read(thinned)
        assert_is(read(thinned, interval=300), thinned)

    @pytest.mark.parametrize("missing", [0.05, 0.3, 0.6])
    def test_random_gaps_are_not_a_longer_interval(self, missing):
        random = np.random.default_rng(0)
        times = pd.date_range("2024-03-14", periods=1000, freq="5min")
        rows = pd.DataFrame({"time": np.tile(times, 50), "site": np.repeat(range(50), 1000)})
        rows["count"] = 1 + random.poisson(4, len(rows))
        found = read(rows[random.random(len(rows)) > missing], lanes=1)
        assert found.interval_s == 300

    def test_a_station_of_three_rows(self):
        both = pd.concat([LOOP.assign(site="A"), lane(3, 3600)[list(LOOP)].assign(site="B")])
        assert_is(read(both, station="B"), lane(3, 3600), 3600)

    @pytest.mark.parametrize("short_by", [0, 1, 60])
    def test_an_end_time_overrules_the_steps(self, short_by):
        road = LOOP if short_by else LOOP[::3]
        assert_is(
            read(road.assign(end_time=road["time"] + pd.Timedelta(seconds=300 - short_by))), road
        )

    def test_a_column_of_durations(self):
        assert_is(read(LOOP[::3].assign(interval_min=5)), LOOP[::3])


class TestTimes:
    @pytest.mark.parametrize(
        ("name", "number"),
        [
            ("time_s", lambda s: s),
            ("time_min", lambda s: s // 60),
            ("hhmm", lambda s: s // 3600 * 100 + s // 60 % 60),
            ("hhmm", lambda s: s // 3600 * 10_000 + s // 60 % 60 * 100),
            ("hour", lambda s: s / 3600),
            (None, lambda s: s / 86_400),
        ],
    )
    def test_a_date_and_a_number(self, name, number):
        day = LOOP["time"].dt.normalize()
        rows = LOOP.assign(date=day, time=number((LOOP["time"] - day).dt.total_seconds()))
        if name:
            with pytest.raises(InputError, match=f"--columns {name}=time"):
                read(rows)
        found = read(rows, columns=name and f"{name}=time")
        assert found.table["time"].tolist() == LOOP["time"].tolist()

    def test_a_date_with_its_hour_is_not_unix_time(self):
        hours = lane(12, 3600)
        found = read(hours.assign(time=hours["time"].dt.strftime("%Y%m%d%H")))
        assert found.table["time"].tolist() == hours["time"].tolist()

    def test_numbered_intervals_need_their_length(self):
        slots = LOOP.drop(columns="time").assign(date="2024-03-14", period=range(72, 96))
        with pytest.raises(InputError, match="--interval"):
            read(slots)
        assert read(slots, interval=300).table["time"].tolist() == LOOP["time"].tolist()


class TestNamedColumns:
    table = LOOP.assign(a=2, b=3, c="Monday")

    @pytest.mark.parametrize("columns", ["trucks=a,trucks=b", "trucks=a+b", {"trucks": ["a", "b"]}])
    def test_parts_add_up(self, columns):
        np.testing.assert_allclose(
            read(self.table, columns=columns).table["truck_share"], 5 / LOOP["count"]
        )

    @pytest.mark.parametrize("columns", ["hour=a,time=time", "length=a", "year=a"])
    def test_one_that_is_not_used_is_named(self, columns):
        notes = read(self.table, columns=columns).notes
        assert 'the column "a", but it was not needed' in " ".join(notes)

    @pytest.mark.parametrize("columns", ["time=a,date=c", "count=a,count=b"])
    def test_one_that_cannot_be_used_is_refused(self, columns):
        with pytest.raises(InputError, match=r'the column "[bc]"'):
            read(self.table, columns=columns)


class TestNotObservations:
    @pytest.mark.parametrize("column", ["station", "lane", "direction"])
    @pytest.mark.parametrize("labels", [["Total"], ["AVG", "STDDEV", "MIN", "MAX"]])
    def test_summaries_however_many(self, column, labels):
        summaries = [LOOP.assign(count=4, speed_km_h=2.0, **{column: label}) for label in labels]
        found = read(pd.concat([*summaries, LOOP.assign(**{column: "1"})]), lanes=1)
        assert_is(found, LOOP)
        assert (len(found.by_station()), found.rows_read) == (1, 24 * (1 + len(labels)))

    def test_summaries_in_an_unknown_column_are_a_question(self):
        summaries = [LOOP.assign(count=4, speed_km_h=2.0, run=x) for x in ("Total", "AVG", "MAX")]
        rows = pd.concat([*summaries, LOOP.assign(run="1")])
        with pytest.raises(InputError, match="--columns station=run"):
            read(rows)
        found = read(rows, columns="station=run")
        assert_is(found, LOOP)
        assert (len(found.by_station()), found.rows_read) == (1, 96)

    def test_of_statistics_alone_one_is_chosen(self):
        spread = LOOP.assign(count=4, speed_km_h=2.0, statistic="std")
        rows = pd.concat([LOOP.assign(statistic="mean"), spread])
        with pytest.raises(InputError, match="--omit statistic=std"):
            read(rows)
        assert_is(read(rows, omit={"statistic": "std"}), LOOP)

    def test_a_lane_that_is_the_sum_of_the_others(self):
        lanes = [
            LOOP.assign(lane=1),
            LOOP.assign(lane=2),
            LOOP.assign(lane=0, count=2 * LOOP["count"]),
        ]
        with pytest.raises(InputError, match=r"--omit lane=0; or --lanes 3"):
            read(pd.concat(lanes))
        assert_is(read(pd.concat(lanes), omit="lane=0"), LOOP)

    def test_longer_intervals_among_their_parts(self):
        quarters = LOOP[::3].assign(interval_min=15, count=3 * LOOP["count"])
        rows = pd.concat([LOOP.assign(interval_min=5), quarters])
        with pytest.raises(InputError, match="--omit interval_min=15"):
            read(rows)
        assert_is(read(rows, omit="interval_min=15"), LOOP)

    def test_a_filled_in_version_of_each_row(self):
        filled = LOOP.assign(type="imputed", count=LOOP["count"] + 3)
        assert_is(read(pd.concat([filled, LOOP.assign(type="measured")])), LOOP)

    def test_a_count_of_255_as_a_marker(self):
        marked = LOOP.assign(count=LOOP["count"].mask(LOOP.index % 4 == 1, 255))
        assert_is(read(marked, lanes=1), LOOP[LOOP.index % 4 != 1])

    def test_subtotals_in_place_of_a_time(self):
        text = LOOP.astype({"time": str})
        assert_is(read(pd.concat([text, *[text.assign(time="Average")] * 2])), LOOP)

    @pytest.mark.parametrize(
        ("column", "good", "bad"),
        [
            ("imputed", 0, 1),
            ("is_observed", True, False),
            ("status", "ok", "Estimated"),
            ("error", None, 1),
            ("origin", "loop", "interpolated"),
        ],
    )
    def test_flagged_rows(self, column, good, bad):
        assert_is(read(LOOP.assign(**{column: [good] * 5 + [bad] * 19})), LOOP[:5])

    @pytest.mark.parametrize("own_names", [False, True])
    def test_many_copies(self, own_names):
        table = (
            LOOP.assign(flow_veh_h=12 * LOOP["count"]).drop(columns="count") if own_names else LOOP
        )
        assert_is(read(pd.concat([table] * 8)), LOOP)
        assert (
            read_every_row(pd.concat([table] * 8), lanes=1).table["density_veh_km"].count()
            == 8 * 24
        )


class TestAgainstEachOther:
    @pytest.mark.parametrize("column", ["count", "speed_km_h"])
    def test_any_quantity_can_freeze(self, column):
        frozen = LOOP.copy()
        frozen.loc[8:19, column] = 77
        assert_is(read(frozen), LOOP.drop(range(8, 20)))

    def test_an_assumed_speed_is_not_frozen(self):
        assert len(read(LOOP.assign(speed_km_h=90))) == 24

    def test_fast_traffic_on_a_full_loop(self):
        assert_is(read(ROAD.assign(occupancy_pct=[90, *ROAD["occupancy_pct"][1:]])), ROAD[1:])

    def test_a_loop_that_reports_no_occupancy_keeps_its_jams(self):
        both = pd.concat([ROAD.assign(site="A"), ROAD.assign(site="B", occupancy_pct=0)])
        assert_is(read(both, station="B"), ROAD)

    def test_flows_are_limited_by_their_interval(self):
        for seconds, kept in ((30, 24), (900, 23)):
            road = lane(seconds=seconds).drop(columns="occupancy_pct")
            road.loc[3, "count"] = 3600 * seconds / 3600
            assert len(read(road, lanes=1)) == kept


class TestLanes:
    @pytest.mark.parametrize(
        "labels",
        [
            ("N1", "N2", "S1"),
            ("Lane 1 East", "Lane 2 East", "Lane 1 West"),
        ],
    )
    def test_sides_in_their_names(self, labels):
        slow = LOOP.assign(speed_km_h=LOOP["speed_km_h"] / 2)
        rows = [
            road.assign(lane=label) for road, label in zip((LOOP, LOOP, slow), labels, strict=True)
        ]
        one, other = read(pd.concat(rows)).by_station().values()
        assert_is(one, LOOP)
        assert_is(other, slow)

    @pytest.mark.parametrize("labels", [("A1", "A2", "B1"), (1, 2, -1), (1, 2, 11, 12)])
    def test_numbers_that_start_afresh_are_a_question(self, labels):
        rows = pd.concat([LOOP.assign(lane=label) for label in labels])
        with pytest.raises(InputError, match="two carriageways"):
            read(rows)
        assert_is(read(rows, lanes=len(labels)), LOOP)

    def test_one_that_is_often_absent_is_named(self):
        found = read(pd.concat([LOOP.assign(lane=1), LOOP[:6].assign(lane=2)]))
        assert_is(found, LOOP[:6])
        assert "Lane 2 often has no value" in " ".join(found.notes)


class TestSeveralFiles:
    def test_quantities_of_several_stations_and_days(self, save):
        roads = {"north": LOOP, "south": lane(seed=1)}
        paths = [
            save(road[["time", column]][::step].to_csv(index=False), f"{name}_{word}.csv")
            for name, road in roads.items()
            for word, column, step in (("volume", "count", 1), ("speed", "speed_km_h", -1))
        ]
        for name, station in read(paths).by_station().items():
            assert_is(station, roads[name])
        late = save(LOOP[["time", "speed_km_h"]][12:].to_csv(index=False), "late.csv")
        early = save(LOOP[["time", "speed_km_h"]][:10].to_csv(index=False), "early.csv")
        assert_is(read([paths[0], late, early]), LOOP.drop([10, 11]))

    def test_counts_by_lane_with_one_speed(self, save):
        counts = LOOP[["time"]].assign(count_1=LOOP["count"] - 5, count_2=LOOP["count"] + 5)
        speeds = LOOP[["time", "speed_km_h"]]
        assert_is(
            read([save(t.to_csv(index=False), f"{i}.csv") for i, t in enumerate((counts, speeds))]),
            LOOP,
        )

    def test_named_columns_and_a_shared_quantity(self, save):
        rows = ROAD.assign(site="A").rename(columns={"speed_km_h": "Tempo"})
        paths = [
            save(rows.drop(columns=name).to_csv(index=False), f"{name}.csv")
            for name in ("Tempo", "occupancy_pct")
        ]
        assert_is(read(paths, columns="speed_km_h=Tempo"), ROAD)
        with pytest.raises(InputError, match="none of the files"):
            read(paths, columns="speed_km_h=Tempo,density_veh_km=Dichte")

    def test_nothing_in_common(self, save):
        tables = (LOOP[["time", "count"]][:12], LOOP[["time", "speed_km_h"]][12:])
        with pytest.raises(InputError, match="share no station and time"):
            read([save(table.to_csv(index=False), f"{i}.csv") for i, table in enumerate(tables)])

    def test_partitions(self, tmp_path):
        roads = {"A": LOOP, "B 2": lane(seed=1)[list(LOOP)]}
        rows = [road.assign(station=name) for name, road in roads.items()]
        pd.concat(rows).to_parquet(tmp_path, partition_cols=["station"], index=False)
        for source in (tmp_path, pd.read_parquet(tmp_path)):
            stations = read(source).by_station().values()
            for station, road in zip(stations, roads.values(), strict=True):
                assert_is(station, road)

    def test_files_of_one_name_in_two_folders(self, save):
        paths = [save(LOOP.to_csv(index=False), f"{folder}/data.csv") for folder in "AB"]
        assert list(read(paths).by_station()) == ["A/data", "B/data"]

    def test_pages_of_a_reply(self, save):
        def page(minute, link):
            row = {"Site Name": "M9", "Report Date": "2024-01-02", "Total Volume": "100"}
            row |= {"Time Period Ending": f"07:{minute}:00", "Avg mph": str(minute)}
            header = {"row_count": 2, "links": [{"rel": link, "href": "..."}]}
            return save(json.dumps({"Header": header, "Rows": [row]}), f"{minute}.json")

        pages = [page(44, "nextPage"), page(59, "prevPage")]
        assert "2 rows in all" in " ".join(read(pages[0]).notes)
        whole = read(pages, lanes=1)
        assert len(whole) == 2
