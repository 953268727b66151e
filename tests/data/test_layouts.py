"""A known road, written in random layouts, reads as the same table or is refused."""

import numpy as np
import pandas as pd
import pytest

from jaxtraffic import InputError
from jaxtraffic.data.read import read

ROWS, LAYOUTS = 16, 60
SPEEDS = {"km/h": 1, "mph": 1.609344, "m/s": 3.6}
TIMES = [
    {"Timestamp": "%Y-%m-%dT%H:%M:%S"},
    {"starttime": "%m/%d/%Y %I:%M:%S %p"},
    {"Date": "%d.%m.%Y", "Time": "%H:%M"},
    {"Date": "%Y%m%d", "Time": "%H%M"},
    {"Date": "%d %b %Y", "Hour": "%H", "Minute": "%M"},
    {"Month": "%m", "Day": "%d", "Year": "%Y", "Hour": "%H", "Minute": "%M"},
    {"Year": "%y", "Day": "%j", "Time": "%H:%M:%S"},
]


def known_road(random):
    """A row for each station, time and lane. Some have lost their speed."""
    lanes, parts = random.integers(1, 4), []
    for station in ("Süd", "Nord")[: random.integers(1, 3)]:
        seconds = random.choice([60, 300, 900])
        times = pd.date_range("2024-03-14 23:10", periods=ROWS, freq=f"{seconds}s")
        for lane in range(1, lanes + 1):
            density = np.linspace(8, 60, ROWS) * random.uniform(0.9, 1.1, ROWS)
            speed = 110 / (1 + (density / 28) ** 3) ** (2 / 3)
            flow = (density * speed * seconds / 3600).round() * 3600 / seconds
            values = {"flow": flow, "speed": speed, "occupancy": 0.65 * flow / speed}
            lost = np.isin(np.arange(ROWS), random.choice(ROWS, random.integers(3)))
            place = {"time": times, "station": station, "lane": lane, "seconds": seconds}
            parts.append(pd.DataFrame(place | values | {"lost": lost}))
    return pd.concat(parts, ignore_index=True)


def station_means(road):
    rows = road.assign(density=road["flow"] / road["speed"]).groupby(["station", "time"])
    means = rows[["flow", "density", "occupancy", "lost"]].mean()
    return means.assign(speed=means["flow"] / means["density"])


def write(road, random):
    """The file's bytes, and the options that someone who knows the file would give."""

    def pick(*choices):
        return choices[random.integers(len(choices))]

    options, units, lanes = {}, [], road["lane"].max()
    layout = pick("long", "wide", "totals")
    if layout == "totals":
        seconds = road.groupby("station")["seconds"].first()
        road = station_means(road).reset_index()
        road = road.assign(flow=lanes * road["flow"], lost=road["lost"] > 0)
        road["seconds"], options["lanes"] = road["station"].map(seconds), int(lanes)
    flow_name, per_hour = pick(
        ("Volume", 3600 / road["seconds"]), ("Flow (veh/h)", 1), ("q veh/min", 60)
    )
    speed_unit, where = pick(*SPEEDS), pick("header", "header", "flag", "flag", "nowhere")
    units += [f"speed={speed_unit}"] * (where == "flag")
    speed_name = f"Speed [{speed_unit}]" if where == "header" else "Speed"
    occupancy_name, percent = pick(("Occupancy (%)", 1), ("occ", 1), ("occ", 100))
    marker = pick("", "-1", "NA", "-999", "null")
    separator, decimal = pick((",", "."), (";", ","), (";", "."), ("\t", "."), ("|", "."))

    def spelled(numbers):
        return numbers.map(lambda x: f"{x:.8g}".replace(".", decimal)).astype(object)

    quantities = {
        flow_name: spelled(road["flow"] / per_hour),
        speed_name: spelled(road["speed"] / SPEEDS[speed_unit]).mask(road["lost"], marker),
        occupancy_name: spelled(road["occupancy"] / percent).mask(
            road["lost"], pick(marker, "255")
        ),
    }
    table = road[[key for key in ("time", "station", "lane") if key in road]].assign(**quantities)
    if layout == "wide":
        table = table.pivot(index=["time", "station"], columns="lane")
        form = pick("Lane {1} {0}", "{0} lane {1}")
        table = table.set_axis([form.format(*key) for key in table], axis=1).reset_index()
    times = table.pop("time")
    forms = pick(*TIMES)
    table = table.assign(**{name: times.dt.strftime(form) for name, form in forms.items()})
    options["columns"] = "hhmm=Time" if "%H%M" in forms.values() else None
    table = pd.concat([table] * pick(1, 1, 2, 3)).sample(frac=1, axis=1, random_state=random)
    table = pick(table, table[::-1], table.sample(frac=1, random_state=random))
    text = table.to_csv(sep=separator, index=False, lineterminator=pick("\n", "\r\n"))
    encoding = pick("utf-8", "utf-8-sig", "utf-16", "cp1252")
    return text.encode(encoding), options | {"units": ",".join(units) or None}, where != "nowhere"


@pytest.mark.parametrize("seed", range(LAYOUTS))
def test_the_same_table_or_a_refusal(seed, save):
    random = np.random.default_rng(seed)
    road = known_road(random)
    content, options, is_complete = write(road, random)
    if not is_complete:
        with pytest.raises(InputError, match="--units"):
            read(save(content), **options)
        return
    table = read(save(content), **options).table.sort_values(["station", "time"])
    expected = station_means(road).query("lost == 0")
    assert list(zip(table["station"], table["time"], strict=True)) == expected.index.tolist()
    np.testing.assert_allclose(
        table[["flow_veh_h", "density_veh_km", "speed_km_h", "occupancy_pct"]],
        expected[["flow", "density", "speed", "occupancy"]],
        rtol=1e-6,
    )
