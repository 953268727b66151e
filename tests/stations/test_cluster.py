"""`fit --coordinator` on loopback. A process is a real one where it has to be signalled."""

import errno
import signal
import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from jaxtraffic.cli import stations
from jaxtraffic.cli.cluster import leader
from jaxtraffic.cli.cluster.connection import Cluster, Connection
from jaxtraffic.cli.main import main
from jaxtraffic.stations import pool
from tests.stations.network_runs import (
    assert_expected_models,
    command,
    finish,
    free_address,
    start_python,
)


@pytest.fixture
def words(tmp_path, monkeypatch):
    """The arguments of processes 0 and 1, whose folders are tmp_path/0 and tmp_path/1."""
    monkeypatch.delenv("JAX_COORDINATOR_BIND_ADDRESS", raising=False)
    monkeypatch.setenv("JAXTRAFFIC_TIMEOUT", "120")
    cluster = ["--coordinator", free_address(), "--processes", "2", "--process-id"]
    return [[*command(tmp_path / i), *cluster, i] for i in "01"]


def run_in_threads(*commands):
    with ThreadPoolExecutor(len(commands)) as threads:
        return list(threads.map(main, commands))


def test_processes_with_unequal_workers_equal_one_even_under_slurm(words, tmp_path, monkeypatch):
    received, real = [], leader.from_text
    monkeypatch.setattr(leader, "from_text", lambda *x: received.append(x) or real(*x))
    monkeypatch.setenv("JAXTRAFFIC_WORKERS", "1")
    slurm = {f"SLURM_{x}": "7" for x in ("JOB_ID", "NTASKS", "PROCID", "LOCALID")}
    slurm["SLURM_STEP_NODELIST"] = "localhost"
    peer = start_python(
        "-m", "jaxtraffic", *words[1], JAXTRAFFIC_WORKERS="", JAX_NUM_CPU_DEVICES="2", **slurm
    )
    assert main(words[0]) == 0
    assert finish(peer) == [(0, "")]
    assert len(received) >= 4
    assert_expected_models(tmp_path / "0")
    assert not (tmp_path / "1").exists()


@pytest.mark.parametrize(
    ("number", "status", "message"),
    [
        (signal.SIGINT, 130, "Process 0 stopped: it was interrupted"),
        (signal.SIGTERM, 143, "Process 0 stopped: it was interrupted"),
        (signal.SIGKILL, -9, "Process 0 has died"),
    ],
)
def test_a_signal_to_process_0_stops_all_and_keeps_the_models(
    words, tmp_path, monkeypatch, capsys, number, status, message
):
    released = threading.Event()
    monkeypatch.setattr(pool, "outcome_of", lambda *_: released.wait(120))  # Process 1 is busy.
    # A shell starts a background job with Ctrl-C ignored, and its children inherit that.
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    first = start_python("-m", "jaxtraffic", *words[0])
    signal.signal(signal.SIGINT, earlier)
    with ThreadPoolExecutor(1) as thread:
        second = thread.submit(main, words[1])
        while first.poll() is None and not (saved := list(tmp_path.glob("0/*/*/model.json"))):
            time.sleep(0.02)
        first.send_signal(number)
        [(first_status, output)] = finish(first)
        assert (first_status, second.result(timeout=20)) == (status, 1)
    released.set()
    assert "Traceback" not in output
    assert message in capsys.readouterr().err
    assert all(path.exists() for path in saved)
    assert not (tmp_path / "0/summary.csv").exists()


def test_a_write_error_in_process_0_stops_all(words, monkeypatch, capsys):
    def full_disk(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(stations, "record_station", full_disk)
    assert run_in_threads(*words) == [2, 1]
    assert capsys.readouterr().err.count("No space left on device") == 2


def test_the_stations_of_a_peer_that_dies_go_to_the_others(words, tmp_path, monkeypatch, capsys):
    peer, real = start_python("-m", "jaxtraffic", *words[1]), leader.Peer.submit

    def submit_and_kill(self, station):
        future = real(self, station)
        peer.kill()
        return future

    monkeypatch.setattr(leader.Peer, "submit", submit_and_kill)
    assert main(words[0]) == 0
    finish(peer)
    assert capsys.readouterr().err.count("Process 1 has stopped or gone silent") == 1
    assert_expected_models(tmp_path / "0")


def test_a_process_that_never_joins_gives_a_message(words, tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("JAXTRAFFIC_TIMEOUT", "1")
    assert [main(x) for x in words] == [1, 1]
    errors = capsys.readouterr().err
    assert "Process 1 did not join within 1 s" in errors
    assert "Could not join process 0 at 127.0.0.1" in errors
    assert not (tmp_path / "0").exists()


def test_slow_storage_may_take_longer_than_any_timeout(words, tmp_path, monkeypatch, capsys):
    real = Connection.__init__
    monkeypatch.setattr(Connection, "__init__", lambda self, link, _: real(self, link, 2))
    monkeypatch.setattr(stations, "finished_stations", lambda *_: time.sleep(3) or {})
    assert run_in_threads(*words) == [0, 0]
    assert "Warning" not in capsys.readouterr().err
    assert_expected_models(tmp_path / "0")


@pytest.mark.parametrize("sent", [b"", b"GET / HTTP/1.0\n", b"[1]\n"])
def test_silence_or_nonsense_is_no_message(sent):
    with (
        socket.create_server(("127.0.0.1", 0)) as server,
        socket.create_connection(server.getsockname()) as other,
    ):
        connection = Connection(server.accept()[0], 0.2)
        other.sendall(sent)
        assert connection.receive() == {}
        connection.close()


def test_processes_with_other_flags_are_both_refused(words, capsys):
    assert run_in_threads(words[0], [*words[1], "--seed", "1"]) == [2, 1]
    assert capsys.readouterr().err.count("The processes differ") == 2


def test_a_busy_port_and_a_bad_address_are_refused(words, capsys):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        for address in (f"127.0.0.1:{taken.getsockname()[1]}", "127.0.0.1", "127.0.0.1:70000"):
            assert main([*words[0], "--coordinator", address]) == 2
    errors = capsys.readouterr().err
    assert (errors.count("can't listen"), errors.count("HOST:PORT")) == (1, 2)


def test_where_process_0_would_listen(monkeypatch):
    def address(coordinator):
        return Cluster.from_flags(coordinator, 2, 0).listening_address()

    monkeypatch.delenv("JAX_COORDINATOR_BIND_ADDRESS", raising=False)
    assert address("head:5151") in [("::", 5151), ("0.0.0.0", 5151)]
    assert address("localhost:5151") == address("127.0.0.1:5151") == ("127.0.0.1", 5151)
    assert address("[::1]:5151") == ("::1", 5151)
    monkeypatch.setenv("JAX_COORDINATOR_BIND_ADDRESS", "127.0.0.2:6000")
    assert address("head:5151") == ("127.0.0.2", 6000)
