"""What `Observations` keeps: the user's own columns, moments of single vehicles, and its facts."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from jaxtraffic import InputError, Observations
from jaxtraffic.data.read import read
from tests.data.roads import lane

ROAD = lane().assign(dark=np.arange(24) < 7, sky="dry", limit=100.5)


def test_other_columns_stay_where_merged_rows_agree_in_them(save):
    lanes = [ROAD.assign(lane=n, loop_serial=n, van_share=n / 10) for n in (1, 3)]
    path = save(pd.concat(lanes).to_csv(index=False))
    table = read(path).table
    pd.testing.assert_frame_equal(table[["dark", "limit"]], ROAD[["dark", "limit"]])
    assert (set(table["sky"]), "loop_serial" in table) == ({"dry"}, False)
    np.testing.assert_allclose(table["van_share"], 0.2)
    quarters = read(path, aggregate=900, columns="_=sky").table
    assert quarters["dark"].isna().tolist() == [i == 2 for i in range(8)]
    assert "sky" not in quarters


def test_a_table_read_again_knows_what_its_file_did():
    found = read(ROAD.assign(site="A", trucks=3, position_km=2.5, station_lanes=3), lanes=1)
    again = read(found.table)
    pd.testing.assert_frame_equal(again.table, found.table)
    pd.testing.assert_frame_equal(again.stations, found.stations)
    assert again.share_of == Observations(found.table).share_of == "flow"
    assert read(found.table.drop(columns="time")).interval_s == 300


def test_filter_and_assign_keep_the_facts():
    both = pd.concat([ROAD.assign(site=x, position_km=i, trucks=3) for i, x in enumerate("AB")])
    found, site = read(both, lanes=1), "B"
    chosen = found.assign(wet=lambda rows: rows.index % 2).filter("station == @site and wet == 1")
    assert (len(chosen), chosen.share_of, chosen.interval_s) == (12, "flow", 300)
    assert chosen.stations["position_km"].to_dict() == {site: 1}
    assert list(chosen.by_station()) == [site]
    assert len(found.filter(found.table["dark"])) == 14
    for wrong in ("rain > 0", [True], "speed_km_h"):
        with pytest.raises(InputError, match="filter takes"):
            found.filter(wrong)


def test_single_vehicles_give_their_spread_in_space_and_their_bodies():
    speed, length = np.tile([30.0, 90, 120], 20), np.tile([12, 4, 5], 20)
    speed[30:] *= 0.8
    rows = pd.DataFrame(
        {"time_s": 2.0 * np.arange(60) + 1, "speed_km_h": speed, "length_m": length}
    )
    spread = np.sqrt(np.cov(speed, aweights=1 / speed, ddof=0))
    for found in (
        read(rows, aggregate=120, lanes=1),
        read(read(rows, lanes=1).table, aggregate=120),
    ):
        moments = found.table[["speed_sd_km_h", "car_body_m", "truck_body_m"]]
        np.testing.assert_allclose(moments, [[spread, 4.5, 12]])


def test_a_capped_speed_is_only_its_own_stations(save):
    capped = pd.read_csv(Path(__file__).parent / "faults/speed_capped.csv")
    speed = capped.filter(regex="(?i)speed").columns[0]
    sound = capped.assign(**{speed: capped[speed] + np.linspace(0, 9, len(capped))})
    tables = {"A": capped, "B": sound, "C": capped}
    paths = [save(table.to_csv(index=False), f"{name}.csv") for name, table in tables.items()]
    one = pd.concat([table.assign(site=name) for name, table in tables.items()])
    for source in (paths, one):
        with pytest.raises(InputError, match=r"rows at [AC].*none is faster"):
            read(source, lanes=1)
        assert len(read(source, lanes=1, station="B")) == len(sound)
        stations = read(source, lanes=1, drop_suspect=True).by_station()
        assert [len(each) < len(sound) / 1.1 for each in stations.values()] == [True, False, True]
