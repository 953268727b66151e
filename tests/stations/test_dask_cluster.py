"""`executor=Client` and `--scheduler`, on a real cluster of two worker processes on loopback."""

import json
import os
import socket
import sys
import threading

import jax
import psutil
import pytest

import jaxtraffic as jt
from jaxtraffic.cli import stations as command_module
from jaxtraffic.cli.main import main
from jaxtraffic.stations import task
from tests.calibration.roads import TINY_FIT
from tests.stations.runs import (
    GOOD,
    assert_expected_fits,
    assert_expected_models,
    command,
    expected_fits,
    finish,
    rows,
    start_hanging_command,
    times_written,
    wait_until,
)

distributed = pytest.importorskip("distributed")


def local_cluster(workers):
    """Its workers start in float32, and share this process's compiled programs."""
    expected_fits()
    return distributed.LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
        env={"JAX_COMPILATION_CACHE_DIR": jax.config.jax_compilation_cache_dir},
    )


@pytest.fixture(scope="module")
def client():
    with local_cluster(2) as cluster, distributed.Client(cluster, set_as_default=False) as client:
        yield client


def test_a_killed_client_resumes_through_a_scheduler_file(client, tmp_path):
    arguments, address = command(out := tmp_path / "out"), client.scheduler.address
    process = start_hanging_command([*arguments, "--scheduler", address], out)
    process.kill()
    finish(process)
    written = times_written(out)

    (file := tmp_path / "scheduler.json").write_text(json.dumps({"address": address}))
    with distributed.get_task_stream(client) as stream:
        assert main([*arguments, "--scheduler", str(file)]) == 0
    assert len(stream.data) > len(GOOD) - len(written)
    assert times_written(out).items() > written.items()
    assert_expected_models(out)


def test_a_worker_with_another_version_is_refused_by_name(client, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(task, "VERSION", "99.0")
    assert main([*command(tmp_path / "out"), "--scheduler", client.scheduler.address]) == 2
    error = capsys.readouterr().err
    assert f"on {socket.gethostname()} has jaxtraffic" in error
    assert "this run has 99.0" in error
    assert not (tmp_path / "out").exists()


def test_a_law_that_no_worker_can_import_travels_with_the_task(client):
    def law(s, alpha, gamma):
        return alpha * (1 - s**gamma), (1 - alpha) * s

    options = {"skip": GOOD[1:], "law": law, **TINY_FIT}
    remote = dict(jt.fit_stations(rows(), executor=client, **options))
    assert remote["S0"].estimates == dict(jt.fit_stations(rows(), **options))["S0"].estimates


def test_a_killed_worker_loses_no_station_and_changes_no_fit(client):
    numbers, fits = client.run(os.getpid), {}
    for name, outcome in jt.fit_stations(rows(), executor=client, **TINY_FIT):
        fits[name] = outcome
        if len(fits) == 3:
            psutil.Process(min(numbers.values())).kill()
    assert_expected_fits(fits)
    assert not any(client.run(lambda: jax.config.jax_enable_x64).values())  # Left as they were.
    wait_until(lambda: not client.who_has())  # No result stays on the cluster.


def test_waiting_for_workers_is_said_and_a_lost_scheduler_is_an_error(tmp_path, capsys):
    with local_cluster(0) as cluster:

        def close_once_asked():
            wait_until(lambda: cluster.scheduler.tasks)
            cluster.close()

        threading.Thread(target=close_once_asked).start()
        assert main([*command(tmp_path / "out"), "--scheduler", cluster.scheduler_address]) == 1
    error = capsys.readouterr().err
    assert error.index("no workers") < error.index("The executor has stopped")


def test_an_unreachable_scheduler_or_a_missing_file_is_a_clear_error(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(command_module, "_CONNECT_SECONDS", 0.3)
    with socket.socket() as deaf:  # It holds the port, and does not listen.
        deaf.bind(("127.0.0.1", 0))
        arguments, address = command(tmp_path / "out"), f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        assert main([*arguments, "--scheduler", address]) == 2
    assert f"Could not reach a Dask scheduler at {address}" in capsys.readouterr().err
    assert main([*arguments, "--scheduler", str(tmp_path / "none.json")]) == 2
    assert "none.json is not a scheduler file" in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_a_missing_extra_names_the_install_command(tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert main([*command(tmp_path / "out"), "--scheduler", "scheduler.json"]) == 2
    assert 'pip install ".[cluster]"' in capsys.readouterr().err
