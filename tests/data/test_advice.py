"""Each piece of advice is followed, and must give the right table with nothing left to say."""

import pandas as pd
import pytest

from jaxtraffic import InputError
from jaxtraffic.data.read import read
from tests.data.roads import assert_is, lane

ROAD = lane()
COUNT, SPEED, OCCUPANCY = (ROAD[name] for name in ("count", "speed_km_h", "occupancy_pct"))
FLOW, SECONDS = 12 * COUNT, 21_600 + 300 * ROAD.index
RIGHT = {"time": ROAD["time"], "flow_vphpl": FLOW, "speed_km_h": SPEED}
SINGLE = {"time": ROAD["time"], "flow_vphpl": FLOW}
LOOP = {"field_length": 6.5}

# A table, the options that it first has, what the message says, and the options that follow it.
CASES = {
    "totals": ({"flow_veh_h": 3 * FLOW, "speed_km_h": SPEED}, {}, "--lanes N", {"lanes": 3}),
    "too few lanes": (
        {"flow_veh_h": 4 * FLOW, "speed_km_h": SPEED},
        {"lanes": 2},
        "--lanes N",
        {"lanes": 4},
    ),
    "too many lanes": (
        {"flow_veh_h": FLOW, "speed_km_h": SPEED},
        {"lanes": 4},
        "--lanes N",
        {"lanes": 1},
    ),
    "rates called counts": (
        {"time": ROAD["time"], "count_1": FLOW, "count_2": FLOW, "speed_km_h": SPEED},
        {},
        "--units flow=veh/h",
        {"units": "flow=veh/h"},
    ),
    "counts called rates": (
        RIGHT | {"flow_vphpl": COUNT},
        {},
        "--units flow=count",
        {"units": "flow=count"},
    ),
    "km/h called mph": (
        SINGLE | {"speed_mph": SPEED},
        {},
        "--units speed=km/h",
        {"units": "speed=km/h"},
    ),
    "m/s called km/h": (
        RIGHT | {"speed_km_h": SPEED / 3.6},
        {},
        "--units speed=m/s",
        {"units": "speed=m/s"},
    ),
    "fraction called percent": (
        RIGHT | {"occupancy_pct": OCCUPANCY / 100},
        {},
        "occupancy=fraction",
        {"units": "occupancy=fraction"},
    ),
    "fraction at a single loop": (
        SINGLE | {"occupancy_pct": OCCUPANCY / 100},
        LOOP,
        "occupancy=fraction",
        {"units": "occupancy=fraction"},
    ),
    "tenths at a single loop": (
        SINGLE | {"occupancy": 10 * OCCUPANCY},
        LOOP,
        "occupancy=permille",
        {"units": "occupancy=permille"},
    ),
    "totals at a single loop": (
        {"flow_veh_h": 2 * FLOW, "occupancy_pct": OCCUPANCY},
        LOOP,
        "--lanes N",
        {"lanes": 2},
    ),
    "a wrong density": (
        RIGHT | {"density_veh_km": FLOW / SPEED / 2},
        {},
        "--columns _=NAME",
        {"columns": "_=density_veh_km"},
    ),
    "a wrong interval": (
        ROAD,
        {"lanes": 1, "interval": 360},
        "300 s apart, but --interval",
        {"interval": None},
    ),
    "no known time": (
        {"t": SECONDS, "flow_vphpl": FLOW, "speed_km_h": SPEED},
        {"aggregate": 300},
        "time_s=NAME",
        {"columns": "time_s=t"},
    ),
    "an unclear clock": (
        {"date": "2024-03-14", "time": SECONDS // 300, "flow_vphpl": FLOW, "speed_km_h": SPEED},
        {},
        "--columns slot=time with --interval SECONDS",
        {"interval": 300, "columns": "slot=time"},
    ),
    "unnamed lanes": (
        pd.concat(
            [
                pd.DataFrame(RIGHT).assign(spur=n, flow_vphpl=FLOW + d)
                for n, d in ((1, 12), (2, -12))
            ]
        ),
        {},
        'differ in the column "spur"',
        {"columns": "lane=spur"},
    ),
    "numbered classes": (
        pd.concat(
            [pd.DataFrame(RIGHT).assign(vehicle_class=n, flow_vphpl=FLOW * n / 5) for n in (1, 4)]
        ),
        {},
        "--truck-classes",
        {"truck_classes": "1"},
    ),
    "unknown categories": (
        pd.concat(
            [ROAD[["time", "speed_km_h"]].assign(category=name, count=COUNT / 2) for name in "AB"]
        ),
        {"lanes": 1},
        "class=category",
        {"columns": "class=category", "truck_classes": "B"},
    ),
    "two columns of trucks": (
        RIGHT | {"trucks": 12, "HGV": 24},
        {},
        "trucks=trucks+HGV",
        {"columns": "trucks=trucks+HGV"},
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_advice_works(case):
    table, options, advice, followed = CASES[case]
    try:
        first = read(pd.DataFrame(table), **options)
        said = " ".join(first.notes)
    except InputError as error:
        said = str(error)
    assert advice in said
    found = read(pd.DataFrame(table), **options | followed)
    assert_is(found, ROAD)
    assert found.dropped == {}


def test_files_of_unequal_intervals(save):
    counts = save(ROAD[["time", "count"]].to_csv(index=False), "counts.csv")
    speeds = save(ROAD[["time", "speed_km_h"]][::3].to_csv(index=False), "speeds.csv")
    with pytest.raises(InputError, match="--aggregate 900"):
        read([counts, speeds], lanes=1)
    quarters = ROAD[::3].assign(count=COUNT.to_numpy().reshape(-1, 3).sum(axis=1))
    assert_is(read([counts, speeds], aggregate=900, lanes=1), quarters, 900)


def test_one_station_in_another_unit():
    rows = [pd.DataFrame(RIGHT).assign(site=site) for site in range(30)]
    rows[7]["speed_km_h"] /= 10
    assert "of station 7 " in " ".join(read(pd.concat(rows)).notes)
    with pytest.raises(InputError, match=r"of station 7 .*--drop-suspect"):
        read(pd.concat(rows[:10]))
    found = read(pd.concat(rows), drop_suspect=True)
    assert [name for name, own in found.by_station().items() if own.dropped] == ["7"]
    assert len(found) == 29 * len(ROAD)
