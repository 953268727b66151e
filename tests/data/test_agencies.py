"""WebTRIS, PeMS and SUMO, on small made-up files, and every agency's real ones."""

import json

import numpy as np
import openpyxl
import pandas as pd
import pytest

from jaxtraffic import InputError
from jaxtraffic.data.read import read

MPH = 1.609344
WEBTRIS = """MIDAS ID, Legacy MIDAS ID, Site Name
ABC,123,A made-up site

Local Date, Local Time, Day Type ID, Total Carriageway Flow, Total Flow vehicles less than 5.2m, \
Total Flow vehicles 5.21m - 6.6m, Total Flow vehicles 6.61m - 11.6m, \
Total Flow vehicles above 11.6m, Speed Value
02/01/2024,0:14:00,1,500,380,20,40,60,100.0
02/01/2024,0:29:00,1,400.5,,,,,90.0
02/01/2024,0:44:00,1,200,200,0,0,0,80.0
"""


def test_webtris(save):
    with pytest.raises(InputError, match="--lanes"):
        read(save(WEBTRIS))
    found = read(save(WEBTRIS), lanes=2)
    assert found.table.iloc[:, :6].to_numpy().tolist() == [
        [pd.Timestamp("2024-01-02 00:00"), "123", 10, 100, 1000, 0.2],
        [pd.Timestamp("2024-01-02 00:30"), "123", 5, 80, 400, 0],
    ]
    assert (found.share_of, found.interval_s, found.rows_read) == ("flow", 900, 3)


def test_webtris_web_service(save):
    row = {
        "Site Name": "M9/1A",
        "Report Date": "2024-01-02T00:00:00",
        "Time Period Ending": "07:14:00",
    }
    row |= {"0 - 520 cm": "70", "521 - 660 cm": "5", "661 - 1160 cm": "5", "1160+ cm": "20"}
    row |= {"0 - 10 mph": "", "Avg mph": "50", "Total Volume": "100"}
    table = read(save(json.dumps({"Rows": [row]}), "daily.json"), lanes=1).table
    assert table["time"][0] == pd.Timestamp("2024-01-02 07:00")
    np.testing.assert_allclose(table.iloc[0, 3:6].tolist(), [50 * MPH, 400, 0.25])


def test_pems_web_export_takes_lanes_from_lane_points(save):
    found = read(
        save(
            "Hour,Flow (Veh/Hour),Speed (mph),# Lane Points,% Observed\n"
            "01/02/2024 00:00,3000,60,36,100\n01/02/2024 01:00,3300,60,36,0\n"
        )
    )
    assert found.table[["time", "flow_veh_h"]].to_numpy().tolist() == [
        [pd.Timestamp("2024-01-02"), 1000]
    ]
    assert found.dropped == {"filled in by the agency, not measured": 1}


def test_pems_clearinghouse(save):
    lanes = "20,100,150,.1,50,10,100,.05,60,1,10,50,.15,15,1,,,,,0"
    rows = [
        f"03/04/2024 07:{minute}:00,{station},4,880,S,{kind},.5,{lanes}"
        for minute in ("00", "05")
        for station, kind in (("401234", "ML"), ("401235", "OR"))
    ]
    found = read(save("\n".join(rows), "d04_text_station_5min_2024_03_04.txt"))
    np.testing.assert_allclose(found.table.iloc[0, 3:].tolist(), [30 * MPH, 900, 10])
    assert found.dropped == {"not a mainline detector": 2}


def test_pems_raw(save):
    rows = [f"03/04/2024 07:00:{s},401234,10,.1,,20,.2," + "," * 18 for s in ("00", "30")]
    table = read(save("\n".join(rows))).table
    np.testing.assert_allclose(table[["flow_veh_h", "occupancy_pct"]], [[1800, 15]] * 2)


def test_pems_database_extract_with_arrays(save):
    table = read(
        save(
            "fk_pems_id,unixtime,flows1,flows2,flows3,occs1,occs2,occs3\n"
            "400001,1202493600,10,20,0,0.1,0.2,0\n"
            '400001,1202493630,"{5,15}","{0.05,0.15}"\n'
            '400002,1202493600,"{3,6,9}",0.03,0.06,0.09\n'
        )
    ).table
    expected = [[1800, 15], [1200, 10], [720, 6]]
    np.testing.assert_allclose(table[["flow_veh_h", "occupancy_pct"]], expected)


def test_sumo(save):
    found = read(
        save(
            """<?xml version="1.0" encoding="UTF-16"?><detector>
            <interval begin="0.00" end="60.00" id="a" nVehContrib="0" flow="0" occupancy="0"
                speed="-1.00" harmonicMeanSpeed="-1.00"/>
            <interval begin="0.00" end="60.00" id="b" nVehContrib="12" flow="720" occupancy="5"
                speed="22.00" harmonicMeanSpeed="20.00"/></detector>""".encode("utf-16")
        )
    )
    assert found.table.to_numpy().tolist() == [[0, "b", 10, 72, 720, 5]]
    assert (found.dropped, found.interval_s) == ({"no vehicles": 1}, 60)
    with pytest.raises(InputError, match="inductionLoop"):
        read(save('<detector><interval begin="0" meanSpeed="3"/></detector>'))


@pytest.mark.parametrize(
    ("name", "options", "rows"),
    [
        ("GA400.txt", {"columns": "flow,density,speed", "units": "metric", "lanes": 1}, 44_787),
        ("webtris/m1_2014.csv", {"lanes": 4}, 30_331),
        ("webtris/m25_slip_2023.csv", {"lanes": 1}, 2_964),
        ("mndot/station_sample.xml", {}, 1_378),
        ("mndot/i94_excerpt.csv", {}, 276),
        ("mndot/th610_2019.csv.gz", {}, 87069),
        ("sumo/e1.xml", {}, 106),
        ("ndw/a20.csv", {}, 6_981),
        ("corridors/i24.csv.gz", {}, 16 * 360),
    ],
)
def test_real_files(real_data, name, options, rows):
    found = read(real_data / name, **options)
    found.require_diagram()
    assert len(found) == rows


@pytest.mark.parametrize(
    ("name", "missing"),
    [
        ("mndot/dataextract_volume.csv", "flow only"),
        ("mndot/station_config.xml", "no measurements"),
        ("pems/web_export_flow_only.xlsx", "flow only"),
        ("pems/i880_southbound.csv", "--field-length"),
    ],
)
def test_real_files_that_lack_something(real_data, name, missing):
    with pytest.raises(InputError, match=missing):
        read(real_data / name).require_diagram()


@pytest.mark.parametrize("names", [["1234.v30"], ["1234.v30", "1234.c30"], None])
def test_real_counts_add_up(real_data, save, names):
    folder = real_data / "mndot"
    paths = (
        [folder / name for name in names]
        if names
        else save((folder / "1234.v30").read_bytes(), "1234.v30")
    )
    assert read(paths).table["flow_veh_h"].sum() / 12 == pytest.approx(8340)


def test_real_contours_give_the_published_station(real_data):
    found = read([real_data / f"pems/contour_{name}.xlsx" for name in ("flow", "speed")])
    station = found.by_station()["1209243"].table
    both = station.merge(read(real_data / "roads/i405.csv").table, on="time")
    assert len(both) > 100
    for name in ("flow_veh_h", "speed_km_h"):
        np.testing.assert_allclose(both[f"{name}_x"], both[f"{name}_y"], rtol=1e-5)
    assert (list(found.dropped), found.units) == (["filled in by the agency, not measured"], "us")
    assert found.stations["position_km"].between(8 * MPH, 15 * MPH).all()


def test_pems_contours_take_their_day_and_heading_from_the_description(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Time", "Postmile (Abs)", "VDS", "AggFlow", "# Lane Points", "% Observed"])
    for row in (["10:00", 2, 7, 300, 3, 100], ["10:05", 2, 7, 330, 3, 100]):
        book.active.append(row)
    about = book.create_sheet()
    for row in (["Quantity", "Flow"], ["Segment Name", "I5-S"], ["Start Date", "04/02/2019 00:00"]):
        about.append([None, *row])
    book.save(tmp_path / "contour.xlsx")
    found = read(tmp_path / "contour.xlsx")
    assert found.table.iloc[0].tolist() == [pd.Timestamp("2019-04-02 10:00"), "7", 1200]
    assert found.stations.loc["7"].tolist() == [-2 * MPH, 3]


def test_pems_raw_keeps_single_loops_beside_stations_with_speed(save):
    rows = [
        f"03/04/2024 07:00:{second},{station},10,.1,{speed},10,.1,{speed}" + "," * 18
        for second in ("00", "30")
        for station, speed in ((401234, 50), (401235, ""))
    ]
    path = save("\n".join(rows))
    assert "401235 measure no speed. Give --field" in " ".join(read(path).notes)
    found = read(path, field_length=6)
    np.testing.assert_allclose(found.table["speed_km_h"], [50 * MPH, 72] * 2)
    assert ["field_length_m" in s.table for s in found.by_station().values()] == [False, True]
    pd.testing.assert_frame_equal(read(found.table).table, found.table)
    np.testing.assert_allclose(
        read(found.table, field_length=7).table["speed_km_h"][:2], [50 * MPH, 84]
    )


def test_pems_lane_types(save):
    rows = [
        f"03/04/2024 07:00:00,40123{i},4,880,S,{kind},.5,10,100,100,.1,50,10,100,.1,50,1"
        for i, kind in enumerate(("ML", "CH", "HV", "FR"))
    ]
    found = read(save("\n".join(rows)))
    assert found.table["flow_veh_h"].tolist() == [1200] * 3
    assert "carpool" in " ".join(found.notes)


def test_ndw_with_lanes_classes_and_a_row_for_the_carriageway(save):
    header = "start_meetperiode;eind_meetperiode;id_meetlocatie;rijstrook_rijbaan;voertuigcategorie"
    rows = [
        f"2024-03-14 06:0{minute}:00;2024-03-14 06:0{minute + 1}:00;A;{lane};{kind};{flow};{speed}"
        for minute in (0, 1)
        for lane in ("lane1", "lane2", "allLanesCompleteCarriageway")
        for kind, flow, speed in (
            ("lessThan 5.60", 900, 100),
            ("greaterThan 5.60 and lessThan 12.20", 0, -1),
            ("greaterThan 12.20", 300, 80),
            ("anyVehicle", 1200, 94),
        )
    ]
    table = read(save("\n".join([f"{header};gem_intensiteit;gem_snelheid", *rows]))).table
    np.testing.assert_allclose(table.iloc[:, 3:8], [[94, 1200, 0.25, 100, 80]] * 2)


def test_fintraffic_raw(save):
    rows = [
        f"146;19;17;6;0;{second};0;4.5;1;1;{kind};80;0;{2_160_000 + 100 * second};300;0"
        for second, kind in zip(range(1, 60, 3), [1, 1, 1, 4] * 5, strict=True)
    ]
    row = read(save("\n".join(rows))).table.iloc[0]
    assert row.tolist()[:6] == [
        pd.Timestamp("2019-01-17 06:00"),
        "146",
        15,
        pytest.approx(80),
        1200,
        0.25,
    ]


STRETCH = 'density="20" laneDensity="10" speed="25"'
SUMO = {
    "readable times": '<detector><interval begin="00:01:00" end="00:02:00" id="a" nVehContrib="15" '
    'flow="900" speed="25"/></detector>',
    "mesoscopic": f'<detector><interval begin="60" end="120" id="a" {STRETCH}/></detector>',
    "edges": f'<meandata><interval begin="60" end="120" id="m"><edge id="a" {STRETCH}/>'
    f'<edge id=":junction" {STRETCH}/><edge id="b" sampledSeconds="0"/></interval></meandata>',
    "lanes": '<meandata><interval begin="60" end="120" id="m"><edge id="a">'
    '<lane id="a_0" laneDensity="15" speed="20"/><lane id="a_1" laneDensity="5" speed="40"/>'
    "</edge></interval></meandata>",
    "vehicles": "<instantE1>{}</instantE1>".format(
        "".join(
            f'<instantOut id="a" time="{second}" state="{state}" vehID="{second}" speed="25"/>'
            for second in range(62, 120, 4)
            for state in ("enter", "stay", "leave")
        )
    ),
}


@pytest.mark.parametrize("kind", SUMO)
def test_sumo_outputs(save, kind):
    found = read(save(SUMO[kind]))
    assert found.table.iloc[:, :5].to_numpy().tolist() == [pytest.approx([60, "a", 10, 90, 900])]
    assert found.interval_s == 60
    assert (found.stations["lanes"].iloc[0] == 2) == (kind in ("mesoscopic", "edges", "lanes"))
