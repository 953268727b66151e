"""Split any readable table further, and the reading is either right or a question that works."""

import pickle
from contextvars import Context
from functools import cache

import numpy as np
import pandas as pd
import pytest

from jaxtraffic import InputError
from jaxtraffic.data.read import read
from tests.data.roads import lane

NAMES = ["Channel", "sky", "loop_serial", "Spur", "type", "run", "direction", "Zone", "position_m"]
LABELS = [(1, 2), ("Light rain", "Heavy rain"), ("Long Meadow", "Short Hill"), ("A", "B")]


def stream(layout, seed):
    """A table that is read rightly with `lanes=1`. Each seed gives other values."""
    random = np.random.default_rng(seed)
    rows = lane(seed=seed)[["time", "count", "speed_km_h"]]
    if layout == "vehicles":
        seconds = np.sort(random.uniform(0, 600, 150)).round(2)
        speeds = random.normal(80 + seed % 20, 5, 150).round(1)
        return pd.DataFrame({"time_s": seconds, "speed_km_h": speeds, "length_m": 4.5})
    if layout == "own":
        return rows.assign(count=12 * rows["count"]).rename(columns={"count": "flow_veh_h"})
    if layout == "lanes":
        return pd.concat([rows.assign(lane=1), rows.assign(lane=2, count=rows["count"] - 9)])
    if layout == "classes":
        trucks = rows.assign(vehicle_class="truck", count=random.integers(3, 20, len(rows)))
        return pd.concat([rows.assign(vehicle_class="car"), trucks])
    return rows.assign(site="S1") if layout == "station" else rows


def values(*readings):
    return sorted(x for found in readings for x in found.table["density_veh_km"].round(6))


@cache
def two_streams(layout, seed):
    """Two tables, and the densities that they give when each is read alone."""
    parts = [stream(layout, 2 * seed + i).reset_index(drop=True) for i in range(2)]
    return parts, values(*(read(part, lanes=1) for part in parts))


@pytest.mark.parametrize("seed", range(90))
def test_a_further_column_sheet_or_block_is_right_or_a_question(seed, tmp_path):
    random = np.random.default_rng(seed)
    layout = ["plain", "own", "station", "lanes", "classes", "vehicles"][seed % 6]
    way = ["column", "column", "column", "sheet", "block"][seed // 6 % 5]
    parts, right = two_streams(layout, seed % 12)
    name = random.choice(NAMES)
    labels = (100, 600) if name == "position_m" else LABELS[random.integers(len(LABELS))]
    labelled = [part.assign(**{name: label}) for part, label in zip(parts, labels, strict=True)]
    path = tmp_path / "table"
    if way == "sheet":
        with pd.ExcelWriter(path.open("wb"), engine="openpyxl") as book:
            for part, title in zip(parts, ("North", "South"), strict=True):
                part.to_excel(book, sheet_name=title, index=False)
    else:
        pd.concat(labelled, axis=int(way == "block")).to_csv(path, index=False)
    try:
        found = [read(path, lanes=1)]
    except InputError as error:
        (option, answer), *_ = error.flags
        if way == "block" and "could both be" in str(error):
            return
        if way == "sheet":
            found = [read(path, lanes=1, **{option: title}) for title in ("North", "South")]
        else:
            assert name in answer
            found = [read(path, lanes=1, **{option: answer})]
    assert values(*found) == right


def test_a_skipped_column_is_obeyed():
    rows = pd.concat([stream("plain", seed).assign(sky=seed) for seed in (0, 1)])
    with pytest.raises(InputError, match="--columns _=sky"):
        read(rows, lanes=1)
    assert len(read(rows, lanes=1, columns="_=sky")) == 48
    with pytest.raises(InputError, match="no column tells them apart"):
        read(rows.drop(columns="sky"), lanes=1)


def test_a_few_rows_that_clash_are_dropped_but_the_hour_that_repeats_stays():
    rows = lane(300, start="2024-10-27")[["time", "count", "speed_km_h"]]
    others = rows.assign(count=rows["count"] + 1)
    found = read(pd.concat([rows, others[24:36], others[200:201]]), lanes=1)
    assert (len(found), sum(found.dropped.values())) == (311, 2)


def test_python_gets_keywords_and_the_command_flags():
    def refusal():
        with pytest.raises(InputError) as caught:
            read(pd.DataFrame({"count": [9], "speed": [9]}), interval=30)
        return pickle.loads(pickle.dumps(caught.value))

    in_python, in_command = Context().run(refusal), refusal()
    assert ("lanes=N" in str(in_python), "units='us'" in str(in_python)) == (True, True)
    assert ("--" in str(in_python), "--lanes N" in str(in_command)) == (False, True)
    assert in_python.flags == in_command.flags
    assert [question.kind for question in in_python.questions] == ["units", "lanes"]


def test_only_our_own_spelling_says_per_lane():
    assert len(read(pd.DataFrame({"flow_veh_h": [900], "speed_km_h": [90]}))) == 1
    with pytest.raises(InputError, match="one lane's or a total"):
        read(pd.DataFrame({"Flow (veh/h)": [900], "Speed (km/h)": [90]}))
