"""Edie's definitions, against streams whose values are known exactly, and against SUMO's own."""

import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest

from jaxtraffic import InputError
from jaxtraffic.data.read import read

FOOT = 0.3048


def stream(speed, headway, step=1.0, length=420.0, seconds=300, first_id=0, **columns):
    """Samples of a road that is full from the start. Units are metres and seconds."""
    entries = np.arange(-length / speed, seconds, headway) + 0.37
    number, time = (
        x.ravel() for x in np.meshgrid(range(len(entries)), np.arange(0, seconds + step, step))
    )
    x = speed * (time - entries[number])
    rows = pd.DataFrame({"vehicle_id": first_id + number, "time_s": time, "position_m": x})
    return rows[(x >= 0) & (x <= length) & (time <= seconds)].assign(**columns)


def mixed(step=1.0):
    cars = stream(30, 2, step, lane=1, length_m=4.5)
    return pd.concat([cars, stream(20, 5, step, first_id=1000, lane=2, length_m=15.0)])


# Cars are 1,800 veh/h at 108 km/h, and trucks 720 at 72: 50/3 and 10 veh/km, over two lanes.
MIXED = {
    "flow_veh_h": 1260,
    "density_veh_km": 40 / 3,
    "speed_km_h": 94.5,
    "speed_sd_km_h": 36 * np.sqrt(0.375 * 0.625),
    "truck_share": 0.375,
    "car_speed_km_h": 108,
    "truck_speed_km_h": 72,
    "car_body_m": 4.5,
    "truck_body_m": 15,
}


def assert_mixed(found, rows):
    np.testing.assert_allclose(found.table[list(MIXED)], [list(MIXED.values())] * rows, rtol=1e-6)
    assert (found.share_of, found.interval_s) == ("road", 60)


@pytest.mark.parametrize(
    ("step", "section", "rows"), [(0.5, None, 20), (1, 200, 10), (2.5, 1000, 5)]
)
def test_uniform_streams_are_exact_at_any_sampling(step, section, rows):
    assert_mixed(read(mixed(step).sample(frac=1, random_state=0), section=section), rows)


def test_sections_are_stations_and_the_two_directions_are_apart():
    back = stream(10, 3, first_id=1000)
    both = pd.concat([stream(30, 2), back.assign(position_m=420 - back["position_m"])])
    with pytest.raises(InputError, match="--lanes N"):
        read(both)
    found = read(both, lanes=1)
    assert found.stations.loc[["100 m", "back -200 m"], "position_km"].tolist() == [0.15, -0.15]
    flows = found.table.groupby("station")["flow_veh_h"].mean()
    np.testing.assert_allclose(flows, np.where(flows.index.str.startswith("back"), 1200, 1800))


def test_standing_vehicles_count_and_a_pause_in_the_record_does_not():
    rows = stream(20, 3)
    parked = pd.DataFrame({"vehicle_id": 999, "time_s": np.arange(301.0), "position_m": 150.0})
    later = rows.assign(time_s=rows["time_s"] + 3615)  # with the same numbers, as in NGSIM
    density = read(pd.concat([rows, parked, later]), lanes=1, station="100 m").table[
        "density_veh_km"
    ]
    np.testing.assert_allclose(density, [50 / 3 + 10] * 5 + [50 / 3] * 5)


def test_a_vehicle_that_is_hidden_for_a_while_still_counts():
    rows = mixed(0.5)
    hidden = rows["position_m"].between(90, 310) & rows["time_s"].between(50, 250)
    assert_mixed(read(pd.concat([rows[~hidden]] * 2)), 20)


@pytest.mark.parametrize("has_header", [True, False])
def test_ngsim(save, has_header):
    rows = mixed(0.5)
    names = (
        "Vehicle_ID Frame_ID Total_Frames Global_Time Local_X Local_Y Global_X Global_Y v_Length "
        "v_Width v_Class v_Vel v_Acc Lane_ID Preceding Following Space_Headway Time_Headway"
    )
    table = pd.DataFrame(0, rows.index, names.split()).assign(
        Vehicle_ID=rows["vehicle_id"],
        Global_Time=(1_118_846_940_000 + 1000 * rows["time_s"]).astype(int),
        Local_Y=rows["position_m"] / FOOT,
        v_Length=rows["length_m"] / FOOT,
        v_Class=1 + rows["lane"],
        v_Vel=(40 - 10 * rows["lane"]) / FOOT,
        Lane_ID=rows["lane"],
    )
    found = read(save(table.to_csv(index=False, header=has_header, sep=" ,"[has_header])))
    assert_mixed(found, 20)
    assert found.table["time"][0] == pd.Timestamp("2005-06-15 14:49Z")


@pytest.mark.parametrize("first_id", [0, 1000])
def test_two_roads_in_one_table_are_a_question(first_id):
    rows = pd.concat([stream(30, 2, camera="a"), stream(20, 5, first_id=first_id, camera="b")])
    with pytest.raises(InputError, match="station="):
        read(rows, lanes=1)
    flows = read(rows, lanes=1, columns="station=camera").table["flow_veh_h"]
    assert set(flows.round(6)) == {1800, 720}


@pytest.mark.skipif(not shutil.which("sumo"), reason="SUMO is not installed")
def test_floating_car_data_give_sumo_s_own_edge_data(save, tmp_path):
    """A queue grows from a slow edge. SUMO also counts a vehicle whose tail is on an edge."""
    save(
        '<n><node id="0" x="0" y="0"/><node id="1" x="500" y="0"/><node id="2" x="1500" y="0"/>'
        '<node id="3" x="1900" y="0"/></n>'.replace("n>", "nodes>"),
        "n.xml",
    )
    edges = (
        f'<edge id="{x}" from="{i}" to="{i + 1}" numLanes="2" speed="{speed}"/>'
        for i, (x, speed) in enumerate({"in": 30, "main": 30, "slow": 3}.items())
    )
    save(f"<edges>{''.join(edges)}</edges>", "e.xml")
    flows = (
        f'<vType id="{kind}" vClass="{kind}"/><flow id="{kind}s" type="{kind}" from="in" '
        f'to="slow" begin="0" end="1200" vehsPerHour="{rate}" '
        'departLane="random" departSpeed="max"/>'
        for kind, rate in (("passenger", 2200), ("truck", 300))
    )
    save(f"<routes>{''.join(flows)}</routes>", "r.xml")
    save('<additional><edgeData id="m" file="edges.xml" period="300"/></additional>', "a.xml")
    for command in (
        "netconvert -n n.xml -e e.xml -o net.xml",
        "sumo -n net.xml -r r.xml -a a.xml --end 1200 --fcd-output fcd.xml",
    ):
        words = [*command.split(), "--xml-validation", "never"]
        subprocess.run(words, cwd=tmp_path, check=True, capture_output=True)
    ours = read(tmp_path / "fcd.xml", section=1000, aggregate=300, station="main 0 m").table
    theirs = read(tmp_path / "edges.xml", station="main").table
    assert theirs["speed_km_h"].min() < 0.5 * theirs["speed_km_h"].max()
    columns = ["density_veh_km", "speed_km_h", "flow_veh_h"]
    np.testing.assert_allclose(ours[columns], theirs[columns], rtol=0.05)
    assert ours["truck_share"].between(0.08, 0.2).all()
