"""A user who knows the facts of a made-up file follows each suggestion that they can answer.

Every path must end at the right values, and none at a wrong reading in silence.
"""

from pathlib import Path

import numpy as np
import pytest

from jaxtraffic import InputError
from jaxtraffic.data.read import read, survey

FOLDER = Path(__file__).parent / "faults"
ONE, US = {"lanes": "1"}, {"units": "us"}
METRIC = {"units": "metric"}
TEMPO = "speed_km_h=Tempo"

# A file; the options that are true of it; and its usable rows, first flow and anything else.
FILES = {
    "total_named_by_advice.csv": (
        {"lanes": "2", "columns": f"flow_veh_h=Hourly rate of both lanes,{TEMPO}"},
        (36, 720, {}),
    ),
    "total_called_total.csv": (
        {"lanes": "2", "columns": f"flow_veh_h=Total Flow,{TEMPO}", **METRIC},
        (36, 720, {}),
    ),
    "ritis_lanes.csv": (US, (48, 1200, {"station": "7101"})),
    "blocks_under_lane_titles.csv": ({}, (36, 1200, {"speed_km_h": 101.4})),
    "blocks_numbered_by_pandas.csv": (
        METRIC | {"columns": "time,count_1,speed_1,count_2,speed_2,count_3,speed_3"},
        (36, 1200, {"speed_km_h": 101.4}),
    ),
    "speed_bins.csv": (ONE | {"columns": "speed_bin=speed_km_h"}, (24, 1200, {"speed_km_h": 99.6})),
    "class_rows_as_vehicles.csv": (
        {"columns": "count=passages", "truck_classes": "4,5,6,7,8,9,10,11,12,13", **ONE},
        (24, 1200, {"truck_share": 0.15}),
    ),
    "site_names_as_classes.csv": (
        {"columns": "station=Place", "interval": "300", **ONE},
        (48, 720, {"station": "Long Meadow"}),
    ),
    "midas_tcd.csv": ({}, (90, 1200, {"station": "M99/1010B", "truck_share": 0.1})),
    "ndw_hard_shoulder.csv": ({}, (36, 1200, {})),
    "ndw_bus_lane.csv": ({}, (36, 1200, {})),
    "ndw_quality_flags.csv": ({}, (26, 1200, {})),
    "total_row_inexact.csv": ({"omit": "lane=0"}, (36, 720, {})),
    "total_rows_twice.csv": ({"omit": "lane=Northbound,lane=Totalt"}, (36, 720, {})),
    "total_rows_by_class.csv": ({"omit": "lane=unnamed"}, (36, 720, {})),
    "total_rows_by_side.csv": (
        {"omit": "lane=Total NB,lane=Total SB,lane=3,lane=4"},
        (36, 720, {}),
    ),
    "two_directions_1_and_11.csv": ({"omit": "lane=11,lane=12"}, (36, 1200, {})),
    "status_0_1.csv": ({"columns": "faulty=status", **ONE}, (27, 1200, {})),
    "error_letters.csv": (ONE, (27, 1200, {})),
    "fintraffic_class_9.csv": ({}, (10, 1200, {"truck_share": 0.2, "car_speed_km_h": 99.9})),
    "fintraffic_no_trucks.csv": ({}, (10, 1200, {"truck_share": 0})),
    "lanes_1s_apart.csv": ({}, (40, 1200, {})),
    "jitter_1s.csv": (ONE, (90, 1200, {})),
    "file_per_interval": ({"lanes": "3"}, (12, 1200, {})),
    "sheet_per_quantity.xlsx": ({}, (24, 1200, {"speed_km_h": 100})),
    "mndot_cd_lane": ({}, (288, 1200, {"speed_km_h": 96.6})),
    "vissim_speed_all.att": (METRIC | ONE, (12, 1200, {"speed_km_h": 100})),
    "sumo_lanedata.csv": ({}, (24, 1200, {"density_veh_km": 12, "station": "main"})),
    "pems_like.npz": ({"lanes": "4"}, (96, 1200, {"speed_km_h": 100})),
    "busy_lane.csv": ({}, (36, 1212, {})),
    "weather_labels.csv": (ONE, (96, 1200, {"speed_km_h": 100})),
    "tracks_light.csv": (ONE, (10, 360, {"density_veh_km": 5})),
    "vehicles_positions.csv": ({}, (30, 600, {"speed_km_h": 101})),
    "vehicles_channel.csv": (ONE | {"columns": "station=Channel"}, (20, 1200, {"station": "1"})),
    "edge_two_types.xml": ({"columns": "class=data"}, (24, 1200, {"density_veh_km": 12})),
    "raw.mer": ({}, (10, 1200, {"speed_km_h": 72})),
    "sheet_per_loop_classes.xlsx": (METRIC | ONE, (72, 1200, {"station": "North"})),
    "sheet_per_loop.xlsx": (
        ONE | {"columns": "flow_veh_h=carFlows,speed_km_h=carSpeeds"},
        (72, 1200, {}),
    ),
    "repeated_blocks.csv": (ONE, (48, 1200, {"station": "Z1"})),
    "french_spike.csv": ({"lanes": "2", "columns": "time,speed_km_h,count"}, (59, 1200, {})),
    "plural_classes.csv": (METRIC | ONE, (48, 1200, {"truck_share": 0.1})),
    "ndw_no_lane_column.csv": ({}, (60, 1290, {})),
    "instant.csv": ({}, (10, 1200, {"station": "d"})),
    "prefixed_count.csv": (ONE, (48, 1200, {"speed_km_h": 100})),
}


def reading(name, options):
    """The rows, if any, and the messages with the flags that they suggest."""
    numbers = {x: int(y) for x, y in options.items() if x in ("lanes", "interval")}
    try:
        found = read(FOLDER / name, **options | numbers)
        found.require_diagram()
    except InputError as error:
        return None, [error]
    return found, found.notes


def is_right(found, rows, flow, others):
    first = found.table.iloc[0]
    return len(found) == rows and all(
        column in first and first[column] == (x if isinstance(x, str) else pytest.approx(x, 2e-3))
        for column, x in {"flow_veh_h": flow, **others}.items()
    )


@pytest.mark.parametrize("name", FILES)
def test_every_suggestion_leads_to_the_right_values(name):
    facts, truth = FILES[name]
    waiting, seen, ends = [{}], [], 0
    while waiting:
        if (options := waiting.pop()) in seen:  # The same answers, in another order.
            continue
        seen.append(options)
        found, messages = reading(name, options)
        said = " ".join(map(str, messages))
        named = {flag for message in messages for flag, _ in message.flags}
        if answers := named & facts.keys() - options.keys():
            waiting += [options | {flag: facts[flag]} for flag in answers]
        else:
            assert found is not None, (options, said)
            assert is_right(found, *truth), (options, said, found.table)
            ends += 1
    assert ends


@pytest.mark.parametrize(
    ("name", "options", "flag"),
    [
        ("status_0_1.csv", ONE, ("columns", "faulty=status")),
        ("class_rows_as_vehicles.csv", {"truck_classes": "4,5"}, ("columns", "count=NAME")),
        ("total_called_total.csv", {"columns": f"flow_veh_h=2,{TEMPO}"}, ("lanes", "N")),
        ("ritis_lanes.csv", {}, ("units", "us")),
    ],
)
def test_a_message_carries_its_flags(name, options, flag):
    assert flag in [flag for message in reading(name, options)[1] for flag in message.flags]


def remarks(name, lanes):
    found, questions = survey(FOLDER / name, lanes=lanes)
    return [*questions, *found.notes]


@pytest.mark.parametrize(
    ("name", "lanes", "words", "dates"),
    [
        ("default_speed.csv", 1, "exactly 65 mph, as if it were a default", None),
        ("speed_floor.csv", 1, "exactly 30 km/h, and none is slower", None),
        ("speed_capped.csv", 1, "exactly 100 km/h, and none is faster", None),
        ("days_undercounted.csv", 3, "on 2025-03-20, 2025-03-21,", {20, 21}),
        ("cars_drop_to_zero.csv", 2, "share is 0% on 2025-03-19,", {19}),
        ("slow_day_and_night.csv", 1, "km/h at B on", {18, 19}),
    ],
)
def test_values_that_nobody_measured_are_named_and_can_be_dropped(name, lanes, words, dates):
    (remark,) = (x for x in remarks(name, lanes) if x.kind == "suspect")
    assert (words in remark, ("drop_suspect", "") in remark.flags) == (True, True)
    kept, left = (
        read(FOLDER / name, lanes=lanes, **{x: True}) for x in ("keep_suspect", "drop_suspect")
    )
    gone = kept.table.merge(left.table, how="left", indicator=True).query("_merge == 'left_only'")
    if dates:
        assert set(gone["time"].dt.day) == dates
    else:
        pile = 65 * 1.609344 if "mph" in words else float(words.split()[1])
        assert np.isclose(gone["speed_km_h"], pile).all()
        assert not np.isclose(left.table["speed_km_h"], pile).any()
    assert words in " ".join(kept.notes)


def test_rows_of_a_day_are_a_question_unless_they_were_asked_for():
    with pytest.raises(InputError, match="mean over 24 hours"):
        read(FOLDER / "daily_rows.csv", lanes=1, drop_suspect=True)
    assert read(FOLDER / "daily_rows.csv", lanes=1, keep_suspect=True).interval_s == 86_400
    assert read(FOLDER / "busy_lane.csv", aggregate=10_800).interval_s == 10_800


def test_every_column_has_a_role_and_a_busy_lane_loses_no_row():
    roles = read(FOLDER / "ritis_lanes.csv", units="us").roles
    assert list(roles.values()) == [
        *("station", "lane", "unused", "time", "speed", "flow", "occupancy", "unused")
    ]
    assert not read(FOLDER / "busy_lane.csv").dropped
    with pytest.raises(InputError, match="the kinds that are read"):
        read(FOLDER / "sumo_e2.xml")


@pytest.mark.parametrize(
    ("name", "options", "words"),
    [
        ("day_columns.xlsx", {}, "--sheet Overview; --sheet Speed; --sheet Volume"),
        ("day_columns.xlsx", {"sheet": "Speed"}, "a column for each day"),
        ("ndw_all_excluded.csv", {}, "marked as faulty by the agency: 60"),
        ("edge_counts_only.xml", {}, "No vehicle was measured"),
        ("french_spike.csv", {"lanes": 2, "columns": "time,speed_km_h,flow_veh_h"}, "flow=count"),
    ],
)
def test_what_is_not_read_is_named(name, options, words):
    with pytest.raises(InputError, match=words):
        read(FOLDER / name, **options)


def test_a_lane_that_sumo_left_out_is_empty():
    flows = read(FOLDER / "lane_data_exclude_empty.xml").table["flow_veh_h"]
    assert flows.iloc[[0, -1]].tolist() == pytest.approx([1200, 800], 1e-3)


def test_a_column_of_values_holds_what_its_file_is_named_for():
    table = read(FOLDER / "value_files", units="us").table
    assert (len(table), table["occupancy_pct"][0], round(table["speed_km_h"][0])) == (48, 7.8, 100)
