import io
import json
import zipfile

import numpy as np
import pandas as pd
import pytest

from jaxtraffic import InputError
from jaxtraffic.data.read import read, read_every_row
from tests.data.minnesota import CONFIG, alternating, loop_files

MPH, FOOT = 1.609344, 0.3048
# 10% occupancy, on loops of 20 and 30 ft
STATION_DENSITY = (100 / (20 * FOOT) + 100 / (30 * FOOT)) / 2


def archive(members):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as file:
        for name, content in members.items():
            file.writestr(name, content)
    return packed.getvalue()


def one_byte(values):
    return np.broadcast_to(values, 2880).astype("i1").tobytes()


def test_a_loose_file_brings_its_companion_and_the_default_field_length(save):
    paths = [save(content, f"20240506/{name}") for name, content in loop_files(7).items()]
    save(one_byte(3), "20240506/77.v30")
    found = read(paths[0])
    assert found.table["time"].iloc[[0, -1]].tolist() == list(
        pd.to_datetime(["2024-05-06 00:00", "2024-05-06 23:55"])
    )
    np.testing.assert_allclose(found.table["density_veh_km"], [100 / (22 * FOOT)] * 288)
    assert any("22 ft" in note for note in found.notes)
    assert read_every_row(paths[0], default_field_length=5).table["density_veh_km"][0] == 20


def test_archive_makes_stations_of_mainline_lanes(save):
    members = loop_files(11, count=8) | loop_files(12, count=12) | loop_files(13) | loop_files(21)
    path, config = save(archive(members), "20240506.traffic"), save(CONFIG, "config.xml")
    found = read([path, config])
    first = found.by_station()["S1"].table.iloc[0]
    assert (first["flow_veh_h"], first["occupancy_pct"]) == pytest.approx((1200, 10))
    assert first["density_veh_km"] == pytest.approx(STATION_DENSITY)
    assert first["field_length_m"] == pytest.approx(24 * FOOT)
    assert found.dropped == {"not a mainline detector": 288}
    lane = read(path, config=config, station="12", aggregate=30).table
    assert (len(lane), lane["field_length_m"][0]) == (2880, pytest.approx(30 * FOOT))
    with pytest.raises(InputError, match="--config"):
        read(path, station="S1")


def test_gaps_are_not_zeros_and_a_missing_occupancy_loses_no_vehicle(save):
    counts, scans = np.tile([10, 10, 10, 10, 10, 10, 10, 10, 20, 20], 288), alternating(180, 18)
    counts[:2], counts[10:16], scans[28:30], counts[31] = -1, -1, -1, 38
    save(scans.astype(">i2").tobytes(), "7.c30")
    found = read(save(one_byte(counts), "7.v30"))
    table = found.table.set_index("time")
    assert table.loc[0, "flow_veh_h"] == 120 * 100 / 8
    assert table.loc[600, ["flow_veh_h", "occupancy_pct"]].tolist() == pytest.approx([1440, 12])
    assert table.loc[900, "flow_veh_h"] == pytest.approx(120 * 110 / 9)
    assert found.dropped == {"under half of the interval was measured": 1}


def test_measured_speed_and_length_classes(save):
    members = {
        "7.v30": one_byte(10),
        "7.o30": np.full(2880, 125, ">i2").tobytes(),
        "7.s30": one_byte(alternating(45, 15)),
        "7.vs30": one_byte(7),
        "7.vm30": one_byte(1),
        "7.vl30": one_byte(2),
    }
    found = read(save(archive(members), "20240506.traffic"))
    assert "field_length_m" not in found.table
    np.testing.assert_allclose(found.table.iloc[0, 3:7].tolist(), [40 * MPH, 1200, 12.5, 0.3])
    assert found.share_of == "flow"


def test_speed_from_only_some_lanes_is_not_mixed_in(save):
    members = loop_files(11) | loop_files(12) | {"11.s30": one_byte(60), "metro_config.xml": CONFIG}
    found = read(save(archive(members), "20240506.traffic"))
    assert found.table["density_veh_km"][0] == pytest.approx(STATION_DENSITY)


@pytest.mark.parametrize(
    "names",
    [
        ("7.counts.json", "7.occupancy.json"),
        ("counts_7_20240506.json", "occupancy_7_20240506.json"),
    ],
)
def test_mayfly_replies(save, names):
    counts = [None, None, *alternating(10, 1).tolist()[2:]]
    paths = [save(json.dumps(counts), names[0]), save(json.dumps([12.5] * 2880), names[1])]
    row = read(paths).table.iloc[0]
    assert row[["station", "flow_veh_h", "occupancy_pct"]].tolist() == ["7", 1200, 12.5]


def test_a_reply_of_unknown_quantity(save):
    path = save(json.dumps([5] * 2880), "reply.json")
    with pytest.raises(InputError, match=r"DETECTOR\.counts\.json"):
        read(path)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [("7.v30", bytes(2000), "2,000 bytes"), ("7.counts.json", "[1,2", "cut short")],
)
def test_a_short_day_is_refused(save, name, content, message):
    with pytest.raises(InputError, match=message):
        read(save(content, name))


def test_undated_days_of_one_detector_are_not_merged(save):
    with pytest.raises(InputError, match="YYYYMMDD"):
        read([save(one_byte(1), "monday/7.v30"), save(one_byte(2), "tuesday/7.v30")])


def live(end, samples):
    stamp = f"Mon May 06 17:{end} CDT 2024"
    return f"<traffic_sample time_stamp='{stamp}' period='30'>{samples}</traffic_sample>"


def test_live_samples(save):
    lanes = (
        "<sample sensor='11' flow='1200' speed='60' occ='8'/>"
        "<sample sensor='12' flow='600' speed='15' occ='20'/><sample sensor='21' flow='UNKNOWN'/>"
    )
    paths = [save(live(end, lanes), f"det_{end[:2]}.xml") for end in ("00:30", "01:00")]
    assert read(paths[0]).table["speed_km_h"].tolist() == [60 * MPH, 15 * MPH]
    found = read(paths, config=save(CONFIG, "config.xml"), aggregate=60)
    assert found.table[["time", "station"]].to_numpy().tolist() == [
        [pd.Timestamp("2024-05-06 17:00"), "S1"]
    ]
    assert found.table["speed_km_h"][0] == pytest.approx(30 * MPH)
    assert found.dropped == {"missing value": 1}


DATAEXTRACT = [
    ["", "", "S1", "S1"],
    ["", "", "Volume", "Occupancy"],
    ["", "", "2024/05/06", "2024/05/06"],
    ["", "11:30 PM", "-1.0", "-1.0"],
    ["", "11:45 PM", "600.0", "10.0"],
    ["", "12 AM", "300.0", "5.0"],
]


@pytest.mark.parametrize(
    "rows",
    [
        [*DATAEXTRACT, ["", "Sum (From 11 PM to 12 AM every 15 minutes)", "900.0", "15.0"]],
        list(zip(*DATAEXTRACT, strict=True))[1:],
    ],
    ids=["times down", "times across"],
)
def test_dataextract(save, rows):
    path = save("\n".join(map(",".join, rows)))
    with pytest.raises(InputError, match=r"--config.*--lanes"):
        read(path)
    table = read(path, config=save(CONFIG, "config.xml")).table
    assert table["time"].tolist() == list(pd.to_datetime(["2024-05-06 23:30", "2024-05-06 23:45"]))
    assert table["flow_veh_h"].tolist() == [1200, 600]
    assert table["density_veh_km"][0] == pytest.approx(100 / (25 * FOOT))


def test_a_station_with_another_prefix_is_a_total_too(save):
    path = save("\n".join(map(",".join, DATAEXTRACT)).replace("S1", "ST123"))
    assert read(path, lanes=2).table["flow_veh_h"].tolist() == [1200, 600]


def test_positions_lanes_and_collector_distributor_roads(save):
    config = """<tms_config><corridor route='I-35E' dir='NB'>
        <r_node station_id='S1' lat='45' lon='-93' lanes='3'><detector name='11'/></r_node>
        <r_node lat='45.01' lon='-93'/>
        <r_node station_id='S2' lat='45.01' lon='-92.99'><detector name='21' category='CD'/>
        </r_node>
        </corridor></tms_config>"""
    members = loop_files(11) | loop_files(21) | {"metro_config.xml": config}
    found = read(save(archive(members), "20240506.traffic"))
    assert (found.dropped, list(found.stations.index), found.units) == ({}, ["S1", "S2"], "us")
    # A degree of latitude is 111.2 km, and one of longitude at 45 degrees north 78.6 km.
    np.testing.assert_allclose(found.stations, [[0, 3], [1.112 + 0.786, 1]], atol=0.002)
