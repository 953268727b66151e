import pandas as pd
import pytest

from jaxtraffic.cli.main import main
from jaxtraffic.data.read import read

LOOPS = """Timestamp,Site,Total Volume,Occupancy (%),HGV %
2024-05-06T07:00:00-05:00,=1+1,300,7,10
2024-05-06T07:05:00-05:00,=1+1,330,21,
2024-05-06T07:10:00-05:00,=1+1,-1,-1,
"""


@pytest.fixture
def loops(tmp_path):
    (path := tmp_path / "loops.csv").write_text(LOOPS)
    return path


def test_output_reads_back_the_same(loops, tmp_path, capsys):
    assert main(["convert", str(loops), "--lanes", "3", "--field-length", "7"]) == 0
    out, err = capsys.readouterr()
    assert out.splitlines()[:2] == [
        "time,station,density_veh_km,speed_km_h,flow_veh_h,occupancy_pct,truck_share,"
        "field_length_m,truck_share_of",
        "2024-05-06T07:00:00-05:00,'=1+1,10,120,1200,7,0.1,7,flow",
    ]
    assert "2 usable rows of 3" in err
    (converted := tmp_path / "converted.csv").write_text(out)
    first, second = read(loops, lanes=3, field_length=7), read(converted)
    pd.testing.assert_frame_equal(first.table, second.table)
    assert (second.share_of, second.interval_s, second.warnings) == ("flow", 300, ())


def test_stops_with_nothing_written_when_lanes_are_unknown(loops, capsys):
    assert main(["convert", str(loops)]) == 2
    out, err = capsys.readouterr()
    assert out == ""
    assert "--lanes" in err


def test_ga400_keeps_every_row(real_data, tmp_path, capsys):
    columns = "flow_veh_h,density_veh_km,speed_km_h"
    assert main(["convert", str(real_data / "GA400.txt"), "--columns", columns]) == 0
    (converted := tmp_path / "ga400.csv").write_text(capsys.readouterr().out)
    assert len(read(converted)) == 44_787


def test_positions_lanes_and_class_speeds_read_back(tmp_path, capsys):
    (path := tmp_path / "corridor.csv").write_text(
        "time,station,position_km,lanes,flow_veh_h,speed_km_h,car_speed_km_h,truck_speed_km_h\n"
        "0,B,1.5,2.5,2500,100,105,80\n0,A,,2,2400,90,90,\n"
    )
    assert main(["convert", str(path)]) == 0
    (converted := tmp_path / "converted.csv").write_text(capsys.readouterr().out)
    first, second = read(path), read(converted)
    assert first.table["flow_veh_h"].tolist() == [1000, 1200]
    assert first.stations.fillna(-1).T.to_dict("list") == {"B": [1.5, 2.5], "A": [-1, 2]}
    pd.testing.assert_frame_equal(first.table, second.table)
    pd.testing.assert_frame_equal(first.stations, second.stations)
