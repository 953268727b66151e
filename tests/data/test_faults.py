"""The made-up files in faults/, each of a kind that is easily misread, and the advice on them."""

import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from jaxtraffic import InputError
from jaxtraffic.data.read import read

FOLDER = Path(__file__).parent / "faults"
SIX = pd.Timestamp("2024-03-14 06:00")
KOREAN = "date=집계일자,time=집계시분,count=교통량,speed_km_h=평균속도"


def fault(names, **options):
    return read([FOLDER / name for name in shlex.split(names)], **options)


@pytest.mark.parametrize(
    ("name", "options", "rows", "first"),
    [
        (
            "lane_occupancy_fraction.csv",
            {"field_length": 6.5},
            24,
            {"occupancy_pct": 4.01, "density_veh_km": 6.17, "speed_km_h": 109.9},
        ),
        ("mixed_intervals_stations.csv", {"lanes": 1, "station": "A"}, 36, {"flow_veh_h": 636}),
        (
            "mixed_intervals_stations.csv",
            {"lanes": 1, "station": "B", "keep_suspect": True},
            12,
            {"flow_veh_h": 220},
        ),
        (
            "two_truck_columns.csv",
            {"columns": "date,time,_,count,_,_,trucks,trucks,speed_km_h,_,_,_", "lanes": 2},
            12,
            {"truck_share": 0.1},
        ),
        ("pems_60min_renamed.txt", {}, 12, {"flow_veh_h": 644, "speed_km_h": 109.9}),
        (
            "flow_is_5min_total.csv",
            {"units": "us,flow=count", "interval": 300, "lanes": 3},
            24,
            {"flow_veh_h": 660},
        ),
        (
            "occupancy_tenths_with_speed.csv",
            {"units": "occupancy=permille", "lanes": 1},
            36,
            {"occupancy_pct": 4},
        ),
        (
            "row_per_class.csv",
            {"columns": "class=category"},
            6,
            {"flow_veh_h": 661.5, "truck_share": 198 / 1323},
        ),
        ("both_directions_in_lane_name.csv", {"station": "A NB"}, 12, {"flow_veh_h": 672}),
        ("pems_web_flow.csv pems_web_speed.csv", {}, 12, {"flow_veh_h": 672, "speed_km_h": 109.9}),
        (
            "starttime.csv",
            {"units": "us", "interval": 20, "aggregate": 60, "lanes": 1},
            4,
            {"flow_veh_h": 1140},
        ),
        ("sumo_1s.xml", {"aggregate": 60}, 1, {"flow_veh_h": 900}),
        ("sumo_edgedata.xml", {}, 12, {"density_veh_km": 6.01, "speed_km_h": 109.9}),
        ("vissim.att", {"units": "metric", "lanes": 1}, 12, {"flow_veh_h": 684}),
    ],
)
def test_values(name, options, rows, first):
    table = fault(name, **options).table
    assert len(table) == rows
    assert table.iloc[0][list(first)].to_dict() == pytest.approx(first, rel=1e-3)


@pytest.mark.parametrize(
    ("name", "options", "minutes"),
    [
        ("year_month_day.csv", {"interval": 900}, 15),
        ("year_month_day.csv", {"columns": "_=Read Date"}, 15),
        (
            "date_and_hour_number.csv",
            {"columns": "date=tag,hour=stunde,flow_veh_h=q,speed_km_h=v"},
            60,
        ),
        ("utd19.csv", {"units": "metric", "station": "K1"}, 3),
        ("korea.csv", {"encoding": "cp949", "columns": KOREAN, "interval": 300}, 5),
    ],
)
def test_times(name, options, minutes):
    times = fault(name, lanes=1, **options).table["time"]
    assert times[:6].tolist() == [SIX + pd.Timedelta(minutes=minutes * i) for i in range(6)]
    assert times.is_unique


@pytest.mark.parametrize(
    ("name", "options", "usable", "reason", "dropped"),
    [
        ("webtris_mostly_filled.csv", {"lanes": 3}, 10, "filled in", 20),
        (
            "vissim.att",
            {
                "columns": "count=VEHS(ALL),speed_km_h=SPEEDAVGHARM(ALL),time=TIMEINT",
                "interval": 300,
                "lanes": 1,
            },
            12,
            "an average",
            24,
        ),
        ("jam_without_occupancy.csv", {"lanes": 1}, 33, "contradicts", 3),
        ("frozen_occupancy.csv", {"lanes": 1, "field_length": 6.5}, 12, "stuck", 24),
        ("too_high_for_5_minutes.csv", {"lanes": 1}, 33, "impossible", 3),
        ("sumo_standing.xml", {}, 8, "stood on the loop", 4),
        ("loaded_twice.csv", {"lanes": 1}, 12, "repeats", 24),
    ],
)
def test_dropped_rows(name, options, usable, reason, dropped):
    found = fault(name, **options)
    [(why, count)] = found.dropped.items()
    assert (len(found), reason in why, count) == (usable, True, dropped)


def test_rows_of_several_lengths_are_noted():
    found = fault("mixed_intervals_stations.csv", lanes=1)
    assert (found.dropped, "--aggregate 900" in " ".join(found.notes)) == ({}, True)


def test_an_occupancy_over_100_is_a_question():
    with pytest.raises(InputError, match=r"above 100%.*--units occupancy=permille"):
        fault("occupancy_tenths_with_speed.csv", lanes=1)


@pytest.mark.parametrize(
    ("name", "advice"),
    [("sumo_1s.xml", "--aggregate 60"), ("pems_all_imputed.csv", "Export another")],
)
def test_refusals(name, advice):
    with pytest.raises(InputError, match=advice) as refusal:
        fault(name)
    assert "--lanes" not in str(refusal.value)


def test_single_vehicles():
    np.testing.assert_allclose(fault("per_vehicle.csv").table["flow_veh_h"], 1200, rtol=0.1)


def test_unequal_intervals_are_made_alike():
    found = fault("mixed_intervals_stations.csv", lanes=1, aggregate=900)
    assert found.table.groupby("station")["flow_veh_h"].first().tolist() == [4 * 210, 220]
    assert (len(found), found.interval_s) == (24, 900)
