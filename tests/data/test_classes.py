"""Cars and trucks: their shares and speeds, however the source lays them out."""

import numpy as np
import pandas as pd
import pytest

from jaxtraffic import InputError
from jaxtraffic.data.read import read
from tests.data.roads import read_lane

SPEEDS = ["car_speed_km_h", "truck_speed_km_h"]


def test_a_class_with_no_vehicle_has_no_speed_and_the_row_stays():
    rows = {"density_veh_km": 10, "speed_km_h": 100, "truck_share": [0.2, 0, 0, 0.1]}
    found = read(pd.DataFrame(rows | {SPEEDS[0]: 105, SPEEDS[1]: [80, np.nan, 80, -1]}))
    np.testing.assert_array_equal(found.table[SPEEDS], [[105, 80], *[[105, np.nan]] * 3])


@pytest.mark.parametrize("share_of", ["road", "flow"])
def test_class_speeds_are_pooled_harmonically_by_their_counts(share_of):
    counts, speeds = np.array([[20, 4], [10, 1], [15, 0]]), np.array([[120, 80], [60, 40], [90, 1]])
    amounts = counts / speeds if share_of == "road" else counts
    rows = pd.DataFrame(
        {
            "time": [0, 60, 120],
            "flow_veh_h": 60 * counts.sum(axis=1),
            "density_veh_km": 60 * (counts / speeds).sum(axis=1),
            "truck_share": amounts[:, 1] / amounts.sum(axis=1),
            "truck_share_of": share_of,
            **dict(zip(SPEEDS, speeds.T, strict=True)),
        }
    )
    expected = counts.sum(axis=0) / (counts / speeds).sum(axis=0)
    np.testing.assert_allclose(read(rows, aggregate=180).table[SPEEDS], [expected])


TIMES = pd.date_range("2024-03-14 06:00", periods=12, freq="5min")
CARS, TRUCKS = 100.0 + np.arange(12), np.arange(12.0)
MEAN_SPEED = (CARS + TRUCKS) / (CARS / 110 + TRUCKS / 80)


def assert_mix(found):
    table = found.table
    np.testing.assert_allclose(table["flow_veh_h"], 12 * (CARS + TRUCKS))
    np.testing.assert_allclose(table["speed_km_h"], MEAN_SPEED)
    np.testing.assert_allclose(table["truck_share"], TRUCKS / (CARS + TRUCKS))
    np.testing.assert_allclose(table[SPEEDS], [[110, np.nan], *[[110, 80]] * 11])
    assert found.share_of == "flow"


@pytest.mark.parametrize(
    "names",
    [
        ("cars", "trucks", "car_speed_km_h", "truck_speed_km_h"),
        ("Car Count", "HGV Count", "Speed Cars (km/h)", "Speed HGV"),
        ("n_pkw", "n_lkw", "v_pkw_kmh", "v_lkw_kmh"),
    ],
)
def test_a_column_for_each_class(names):
    columns = dict(zip(names, (CARS, TRUCKS, 110, 80), strict=True))
    assert_mix(read_lane(pd.DataFrame({"time": TIMES, **columns})))


@pytest.mark.parametrize(
    ("column", "labels", "options"),
    [
        ("class", ("car", "truck"), {}),
        ("Fahrzeugart", ("Pkw", "Lkw", "Kfz"), {"columns": "class=Fahrzeugart"}),
        ("category", ("< 5.6 m", ">= 5.6 m", "Total"), {"columns": "class=category"}),
        ("code", (1, 2, 0), {"columns": "class=code", "truck_classes": 2, "omit": "code=0"}),
        ("code", ("a", "b"), {"columns": "class=code", "truck_classes": "b"}),
    ],
)
@pytest.mark.parametrize("copies", [1, 2])
def test_a_row_for_each_class(column, labels, options, copies):
    values = ((CARS, 110), (TRUCKS, 80), (CARS + TRUCKS, MEAN_SPEED))
    rows = [
        pd.DataFrame({"time": TIMES, column: label, "count": count, "speed_km_h": speed})
        for label, (count, speed) in zip(labels, values, strict=False)
    ]
    assert_mix(read_lane(pd.concat(rows * copies), **options))


def class_rows(times):
    values = {"car": (CARS, 110), "truck": (TRUCKS, 80)}
    return [
        pd.DataFrame(
            {"time": times, "class": name, "count": count, "speed_km_h": speed, "error": 0}
        )
        for name, (count, speed) in values.items()
    ]


@pytest.mark.parametrize("fault", [{"error": 1}, {"count": "n0"}])
@pytest.mark.parametrize("step", [1, -1])
def test_a_faulty_row_beside_a_sound_one_takes_no_other_class_with_it(fault, step):
    cars, trucks = class_rows(TIMES)
    faulty = cars[3:5].assign(speed_km_h=50, **fault)
    assert_mix(read_lane(pd.concat([faulty, cars, trucks][::step])))


def test_the_classes_of_the_hour_that_repeats_are_paired_in_order_or_not_at_all():
    night = TIMES - TIMES[0] + pd.Timestamp("2024-10-27 02:00")
    cars, trucks = class_rows(night)
    later = [each.assign(count=2 * each["count"]) for each in (cars, trucks)]
    cars.loc[3, "error"], later[1].loc[0, "speed_km_h"] = 1, 0
    found = read_lane(pd.concat([cars.drop(5), trucks, *later]))
    flows = 12 * (CARS + TRUCKS)
    assert sorted(found.table["flow_veh_h"]) == [
        *np.delete(flows, [3, 5]),
        *np.delete(2 * flows, 5),
    ]


@pytest.mark.parametrize("ids", [("d_car", "d_truck"), ("d", "truck_d")])
def test_sumo_loops_by_type_in_two_files(save, ids):
    first = (CARS, np.full(12, 110)) if "car" in ids[0] else (CARS + TRUCKS, MEAN_SPEED)
    texts = [
        "".join(
            f'<interval begin="{300 * i}" end="{300 * i + 300}" id="{name}" nVehContrib="{n}" '
            f'flow="{12 * n}" harmonicMeanSpeed="{speed / 3.6 if n else -1}"/>'
            for i, (n, speed) in enumerate(zip(*values, strict=True))
        )
        for name, values in zip(ids, (first, (TRUCKS, np.full(12, 80))), strict=True)
    ]
    found = read([save(f"<detector>{text}</detector>", f"{i}.xml") for i, text in enumerate(texts)])
    assert_mix(found)
    assert list(found.by_station()) == ["d"]


def passing_vehicles():
    rows = []
    for start, cars, trucks in zip(TIMES, CARS.astype(int), TRUCKS.astype(int), strict=True):
        offsets = pd.to_timedelta(np.linspace(0.5, 299.5, cars + trucks), unit="s")
        rows.append(
            pd.DataFrame({"time": start + offsets, "heavy": np.arange(cars + trucks) < trucks})
        )
    table = pd.concat(rows, ignore_index=True)
    heavy = table.pop("heavy")
    return table.assign(speed_km_h=np.where(heavy, 80, 110)), heavy


@pytest.mark.parametrize(
    ("column", "car", "truck", "options"),
    [
        ("length_m", 4.5, 12, {}),
        ("length", 15, 40, {"columns": "length_ft=length"}),
        ("vehicle_type", "car", "bus", {}),
        ("class", 2, 9, {"truck_classes": [8, 9]}),
    ],
)
def test_single_vehicles(column, car, truck, options):
    table, heavy = passing_vehicles()
    table[column] = np.where(heavy, truck, car)
    assert_mix(read_lane(table, aggregate=300, **options))
    both_lanes = pd.concat([table.assign(lane=1), table.assign(lane=2)] * 2)
    assert_mix(read(both_lanes, aggregate=300, **options))


def test_a_length_with_no_unit_is_a_question():
    lorries = passing_vehicles()[0].assign(length=12)
    with pytest.raises(InputError, match="length_m=length; --columns length_ft=length"):
        read_lane(lorries)
    assert (read_lane(lorries, columns="length_m=length").table["truck_share"] == 1).all()


def test_an_interval_that_a_record_only_partly_covers_is_not_light_traffic():
    table = passing_vehicles()[0].assign(length_m=4.5)[30:-80]
    found = read_lane(table, aggregate=300)
    np.testing.assert_allclose(found.table["flow_veh_h"], 12 * (CARS + TRUCKS)[:-1], rtol=0.02)


def test_a_row_of_totals_is_not_a_lane():
    table = passing_vehicles()[0].assign(length_m=4.5, lane=1).astype({"time": str})[:50]
    totals = pd.DataFrame({"time": ["Total"], "lane": [50], "speed_km_h": [5500]})
    pd.testing.assert_frame_equal(read(pd.concat([table, totals])).table, read(table).table)


def test_an_id_that_recurs_is_not_many_passing_vehicles():
    table = passing_vehicles()[0]
    with pytest.raises(InputError, match="vehicle=vehicle_id,position_m=NAME"):
        read_lane(table.assign(vehicle_id=table.index // 5))


def test_a_real_day_of_vehicles_gives_the_published_road(real_data):
    found = read(real_data / "finland/tms146_2019-01-17.parquet", station="146 1")
    road = read(real_data / "roads/helsinki.csv").table
    road = road[road["time"].isin(found.table["time"])]
    columns = ["flow_veh_h", "speed_km_h", *SPEEDS]
    np.testing.assert_allclose(found.table[columns], road[columns], rtol=1e-5)
