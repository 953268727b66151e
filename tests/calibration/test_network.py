import os
import socket
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest

import jaxtraffic as jt
from jaxtraffic.calibration.storage.network_folder import model_path
from tests.calibration.roads import TINY_FIT, mixed_road, network, values

SIZES = [60, 1000, 5, 300, *[100] * 36]
GOOD = [f"S{k}" for k, rows in enumerate(SIZES) if rows >= 20]


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    path = tmp_path_factory.mktemp("network") / "network.csv"
    network(SIZES).to_csv(path, index=False)
    return path


@pytest.fixture(scope="module")
def one_device(file):
    return dict(jt.fit_stations(file, **TINY_FIT))


def start(file, out, *flags, devices=2):
    options = ["--by", "station", "--objective", "least-squares", "--classes", "2"]
    return subprocess.Popen(
        [sys.executable, "-m", "jaxtraffic", "fit", file, "--out", out, *options, *flags],
        env=os.environ | {"JAX_NUM_CPU_DEVICES": str(devices)},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )


def finish(*processes):
    try:
        outputs = [process.communicate(timeout=400)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert [process.returncode for process in processes] == [0] * len(processes), outputs
    return outputs[0]


def assert_equal_to(fits, folder):
    for name in GOOD:
        assert values(jt.load(model_path(folder, name))) == pytest.approx(values(fits[name]), 1e-9)


def test_each_station_gets_its_own_fit_and_a_bad_one_spoils_none(file, one_device):
    assert isinstance(one_device["S2"], jt.InputError)
    for name in GOOD:
        assert values(one_device[name])["top_speed"] == pytest.approx(
            90 + 5 * (int(name[1:]) % 8), 0.03
        )
    alone = jt.fit(jt.read(file, station="S1"), **TINY_FIT)
    assert alone.estimates == one_device["S1"].estimates


def test_a_station_without_shares_is_fitted_as_if_its_neighbour_had_none():
    a, b = mixed_road(600).drop(columns="truck_share"), mixed_road(600, seed=1)
    together = dict(jt.fit_stations(pd.concat([a.assign(station="A"), b.assign(station="B")])))
    assert together["A"].estimates == jt.fit(a).estimates
    assert together["B"].estimates == jt.fit(b).estimates


def test_a_killed_run_on_virtual_devices_resumes_with_equal_results(file, one_device, tmp_path):
    process = start(file, tmp_path)
    while process.poll() is None and not (saved := list(tmp_path.glob("stations/*/model.json"))):
        time.sleep(0.02)
    process.kill()
    process.communicate()
    assert not (tmp_path / "summary.csv").exists()
    written = [path.stat().st_mtime_ns for path in saved]

    assert "'S2' failed" in finish(start(file, tmp_path))
    assert [path.stat().st_mtime_ns for path in saved] == written
    assert_equal_to(one_device, tmp_path)
    summary = pd.read_csv(tmp_path / "summary.csv", index_col="station")
    assert summary.loc["S2", "status"] == "failed"
    assert summary["capacity"].dropna().index.tolist() == GOOD
    assert (tmp_path / "overview.png").read_bytes().startswith(b"\x89PNG")

    finish(start(file, tmp_path, "--fix", "gamma=0.7"))
    assert values(jt.load(saved[0]))["gamma"] == 0.7


def test_two_processes_equal_one(file, one_device, tmp_path):
    try:
        own_address = socket.gethostbyname(socket.gethostname())
    except OSError:
        own_address = ""
    if not own_address.startswith("127."):
        pytest.skip("JAX's CPU collectives bind to the host's name, which is not loopback here")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        cluster = ["--coordinator", f"127.0.0.1:{probe.getsockname()[1]}", "--processes", "2"]
    finish(*(start(file, tmp_path / i, *cluster, "--process-id", i, devices=1) for i in "01"))
    assert_equal_to(one_device, tmp_path / "0")
    assert not (tmp_path / "1").exists()


def test_a_sweep_over_virtual_devices_equals_the_plain_call():
    program = """
import jax, numpy as np, jaxtraffic as jt
model, density = jt.Model.paper(), np.random.default_rng(0).uniform(0, 50, (1001, 2))
swept = jt.sweep(lambda d: jt.equilibrium(model, d), density)
print(jax.device_count(), np.abs(swept.flux - jt.equilibrium(model, density).flux).max())
"""
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "4", "JAX_ENABLE_X64": "1"}
    devices, difference = subprocess.check_output(
        [sys.executable, "-c", program], env=environment
    ).split()
    assert int(devices) == 4
    assert float(difference) < 1e-9
    with pytest.raises(jt.InputError, match="leading axis"):
        jt.sweep(np.add, np.ones(2), np.ones(3))


def test_station_names_never_leave_the_folder_or_collide(tmp_path):
    paths = [
        model_path(tmp_path, x) for x in ("../up", "a/b", "a_b", "A_B", "..", "", "NUL", "é" * 300)
    ]
    assert all(path.resolve().parent.parent == tmp_path / "stations" for path in paths)
    assert len({str(path).lower() for path in paths}) == len(paths)
