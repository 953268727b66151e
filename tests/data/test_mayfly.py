import datetime

import numpy as np
import pytest

from jaxtraffic import InputError
from jaxtraffic.data.mndot import mayfly
from jaxtraffic.data.read import read
from tests.data.minnesota import alternating, mayfly_server

COUNTS = ("20240507", "11", "counts")


@pytest.fixture
def server(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with mayfly_server(("20240506", "20240507", "20240310", "20241103")) as running:
        yield running


@pytest.fixture
def fetch(server, tmp_path):
    def run(station="S1", first="2024-05-06", last="2024-05-07", *, client=None, **options):
        settings = {"base_url": server.url, "rate": 1000, "retries": 2} | (client or {})
        service = mayfly.Mayfly(cache=tmp_path / "cache", **settings)
        return service.fetch(station, first, last, out=run.out, **options)

    run.out = tmp_path / "days.zip"
    return run


def test_download_is_read_as_a_station_and_never_asked_for_twice(server, fetch):
    server.days[COUNTS][:120] = [None] * 120
    steps = []
    gaps = fetch(last="2024-05-08", progress=lambda *step: steps.append(step))
    assert gaps == ["Mayfly has no data for 2 of 6 detector-days."]
    assert steps[-1] == (6, 6)
    found = read(fetch.out)
    assert (len(found), found.dropped) == (2 * 288 - 12, {"missing value": 12})
    np.testing.assert_allclose(found.table[["flow_veh_h", "field_length_m"]] / [1200, 7.3152], 1)
    asked = len(server.requests)
    fetch(last="2024-05-08")
    assert len(server.requests) == asked


@pytest.mark.parametrize("trouble", [503, 429, "cut", "silence"])
def test_trouble_is_retried(server, fetch, trouble):
    server.troubles[COUNTS] = [trouble]
    assert fetch(client={"timeout": 0.5} if trouble == "silence" else None) == []
    assert len(read(fetch.out)) == 2 * 288


def test_failure_writes_nothing_and_the_next_run_resumes(server, fetch):
    server.troubles[COUNTS] = ["cut"] * 3
    with pytest.raises(InputError, match=r"1 detector-day.*resume"):
        fetch()
    assert not fetch.out.exists()
    server.requests.clear()
    fetch()
    assert len(server.requests) == 3
    assert all("date=20240507&detector=11" in path for _, path in server.requests)


def test_skip_failed(server, fetch):
    server.troubles[COUNTS] = [500] * 3
    [gap] = fetch(skip_failed=True)
    assert "HTTP 500" in gap
    assert "Not every lane" in " ".join(read(fetch.out).notes)


def test_a_server_that_is_down_is_left_alone(server, fetch):
    server.troubles = {key: [503] * 9 for key in server.days}
    with pytest.raises(InputError, match="seems to be down"):
        fetch(last="2024-05-31")
    assert len(server.requests) == 1 + 4 * 3


def test_a_refusal_is_not_retried(server, fetch):
    server.troubles["20240506", "11", "counts"] = [403]
    with pytest.raises(InputError, match="HTTP 403"):
        fetch()
    assert len(server.requests) == 2


@pytest.mark.parametrize(("trouble", "words"), [("html", "firewall"), ("short day", "3 values")])
def test_a_reply_that_is_not_data_is_asked_for_once(server, fetch, trouble, words):
    server.troubles[COUNTS] = [trouble] * 2
    with pytest.raises(InputError, match=words):
        fetch()
    assert server.troubles[COUNTS] == [trouble]


def test_a_vehicle_of_unknown_length_is_no_car(server, fetch):
    for lane in ("11", "12"):
        server.days["20240506", lane, "trucks"] = [2] * 2880
        server.days["20240506", lane, "classified"] = [8] * 2880
    fetch(last="2024-05-06", trucks=True)
    np.testing.assert_allclose(read(fetch.out).table["truck_share"], 0.25)


def test_rate(server, fetch):
    fetch(last="2024-05-06", client={"rate": 20})
    times = [time for time, _ in server.requests]
    assert times[-1] - times[0] > (len(times) - 3) / 20


def test_recent_days_are_not_cached(server, fetch, monkeypatch):
    monkeypatch.setattr(mayfly, "_today", lambda: datetime.date(2024, 5, 8))
    fetch()
    server.requests.clear()
    fetch()
    assert {path.split("date=")[1][:8] for _, path in server.requests} == {"20240507"}


@pytest.mark.parametrize(("day", "hour"), [("2024-03-10", 2), ("2024-11-03", 1)])
def test_days_when_the_clocks_change(fetch, day, hour):
    fetch(first=day, last=day)
    found = read(fetch.out, keep_suspect=True)
    assert found.dropped == {"the hour in which the clocks changed": 12}
    assert set(range(24)) - set(found.table["time"].dt.hour) == {hour}
    assert any("an hour late" in note for note in found.notes) == (hour == 1)


@pytest.mark.parametrize(
    ("logging", "said"), [(["11", "12"], None), (["11"], "lane"), ([], "No detector here")]
)
def test_a_truck_share_needs_every_lane(server, fetch, logging, said):
    for lane in ("11", "12"):  # A detector that logs no lengths answers with zeros.
        server.days["20240506", lane, "trucks"] = (alternating(2, 1) * (lane in logging)).tolist()
    gaps = fetch(last="2024-05-06", trucks=True)
    found = read(fetch.out)
    if said:
        assert "counts but no trucks" in gaps[0]
        assert said in " ".join(found.notes)
        assert "truck_share" not in found.table
    else:
        assert (gaps, found.warnings) == ([], ())
        np.testing.assert_allclose(found.table["truck_share"], 0.2)


def test_a_malformed_vehicle_log_costs_only_what_it_holds(server, fetch):
    for day, lane, _ in list(server.days):
        server.troubles[day, lane, "speed"] = [500] * 3
    assert fetch(skip_failed=True) == ["Mayfly can't read the speed of 4 of 4 detector-days."]
    assert len(read(fetch.out)) == 2 * 288


def test_skip_failed_passes_any_number_of_malformed_days(server, fetch):
    server.troubles = {
        (f"2024050{day}", lane, "counts"): [500] * 3 for day in "345" for lane in ("11", "12")
    }
    assert len(fetch(first="2024-05-03", skip_failed=True)) == 6
    assert len(read(fetch.out)) == 2 * 288


def test_counts_without_occupancy_are_a_gap(server, fetch):
    del server.days["20240507", "11", "occupancy"]
    assert fetch() == ["Mayfly has counts but no occupancy for 1 of 4 detector-days."]


def test_logs_binned_by_elapsed_time_follow_the_clock_in_spring(server, fetch):
    for lane in ("11", "12"):
        counts = alternating(10, 1) + 5 * (np.arange(2880) // 120 == 7)  # 7 h after midnight
        server.days["20240310", lane, "counts"] = [*counts[:-120].tolist(), *[None] * 120]
        server.days["20240310", lane, "occupancy"][-120:] = [None] * 120
    fetch(first="2024-03-10", last="2024-03-10")
    table = read(fetch.out).table
    assert (len(table), set(table["time"].dt.hour[table["flow_veh_h"] > 1500])) == (23 * 12, {8})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"station": "S9"}, "--list"),
        ({"station": "S2"}, "no data for S2"),
        ({"first": "5/6/2024"}, "YYYY-MM-DD"),
        ({"first": "2024-06-01"}, "Swap"),
        ({"last": "2999-01-01"}, "to today"),
        ({"client": {"base_url": "not an address"}}, "--base-url"),
        ({"client": {"rate": 0}}, "--rate"),
    ],
)
def test_bad_requests(fetch, arguments, message):
    with pytest.raises(InputError, match=message):
        fetch(**arguments)
    assert not fetch.out.exists()
