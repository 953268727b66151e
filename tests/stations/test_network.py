"""`fit_stations`: threads, worker processes and `jax.distributed`."""

import os
import subprocess
import sys
import threading

import jax
import numpy as np
import pandas as pd
import pytest

import jaxtraffic as jt
from jaxtraffic.calibration.settings import Settings
from jaxtraffic.stations import machine, outcomes, pool
from jaxtraffic.stations.worker import WorkerProcess
from tests.calibration.roads import TINY_FIT, mixed_road, values
from tests.stations.network_runs import (
    GOOD,
    SIZES,
    expected_fits,
    finish,
    free_address,
    rows,
    start_python,
)


def test_each_station_gets_its_own_fit_and_a_bad_one_spoils_none():
    fits = expected_fits()
    assert isinstance(fits["S2"], jt.InputError)
    for name in GOOD:
        assert values(fits[name])["top_speed"] == pytest.approx(90 + 5 * (int(name[1:]) % 8), 0.03)
    alone = jt.fit(jt.read(rows(), station="S1"), **TINY_FIT)
    assert alone.estimates == fits["S1"].estimates


def test_a_station_without_shares_is_fitted_as_if_its_neighbour_had_none():
    a, b = mixed_road(600).drop(columns="truck_share"), mixed_road(600, seed=1)
    together = dict(jt.fit_stations(pd.concat([a.assign(station="A"), b.assign(station="B")])))
    assert together["A"].estimates == jt.fit(a).estimates
    assert together["B"].estimates == jt.fit(b).estimates


def test_stations_come_smallest_first_without_those_skipped():
    names = [name for name, _ in jt.fit_stations(rows(), skip=GOOD[3:], **TINY_FIT)]
    assert names == ["S2", "S0", "S3", "S1"]


def test_a_singular_matrix_fails_only_its_station(monkeypatch):
    monkeypatch.setattr(outcomes, "fit_road", lambda *_: np.linalg.inv(np.zeros((2, 2))))
    assert [type(x) for _, x in jt.fit_stations(rows())] == [jt.SolveError] * len(SIZES)


def test_threads_have_the_settings_of_the_call_and_share_the_devices(monkeypatch):
    monkeypatch.setenv("JAXTRAFFIC_WORKERS", "2")
    seen = set()

    def look(*_):
        seen.add((jax.config.jax_enable_x64, jax.config.jax_default_matmul_precision))
        assert threading.current_thread() is not threading.main_thread()
        raise jt.SolveError

    monkeypatch.setattr(outcomes, "fit_road", look)
    with (
        jax.default_matmul_precision("highest"),
        jax.config._value_holders["jax_enable_x64"](False),
    ):
        stations = jt.fit_stations(rows(), law=lambda s, alpha, gamma: (1 - s, 0 * s))
    assert len(list(stations)) == len(SIZES)
    assert seen == {(False, "highest")}

    monkeypatch.delenv("JAXTRAFFIC_WORKERS")
    monkeypatch.setattr(jax, "local_devices", lambda: list("abcd"))
    assert pool.plan_workers(1000, Settings()) == (list("abcd"), 0)


def test_processes_are_for_large_networks_and_fit_in_a_container(monkeypatch, tmp_path):
    monkeypatch.setattr(machine, "_CONTAINER_LIMITS", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(pool, "source_digest", lambda: "unchanged")
    (tmp_path / "cpu.max").write_text("400000 100000\n")
    assert pool.plan_workers(1000, Settings()) == ([], 4)
    assert pool.plan_workers(30, Settings())[1] == 0
    assert pool.plan_workers(1000, Settings(law=lambda s, alpha, gamma: (1 - s, s)))[1] == 0
    (tmp_path / "memory.max").write_text(f"{2**31}\n")
    assert pool.plan_workers(1000, Settings()) == ([], 2)
    monkeypatch.setenv("JAXTRAFFIC_WORKERS", "all")
    with pytest.raises(jt.InputError, match="JAXTRAFFIC_WORKERS"):
        jt.fit_stations(rows())


def test_a_worker_process_gives_the_same_fits_and_its_death_loses_none(monkeypatch):
    expected, answered, real = expected_fits(), [], WorkerProcess.fit
    monkeypatch.setattr(pool, "plan_workers", lambda *_: ([], 1))

    def fit_three_then_die(self, *arguments):
        if len(answered) == 3:
            self._process.kill()
        answered.append(real(self, *arguments))
        return answered[-1]

    monkeypatch.setattr(WorkerProcess, "fit", fit_three_then_die)
    with pytest.warns(UserWarning, match="worker process ended early"):
        fits = dict(jt.fit_stations(rows(), **TINY_FIT))
    assert len(answered) == 3
    assert all(fits[name].estimates == expected[name].estimates for name in GOOD)


def test_a_fit_travels_as_text_unchanged():
    fit = expected_fits()["S1"]
    assert outcomes.from_text(outcomes.as_text(fit), Settings(**TINY_FIT)) == fit


_DISTRIBUTED = """
import sys, jax, jaxtraffic as jt
from jaxtraffic.stations import distributed
from jaxtraffic.cli.runtime import start_jax
file, address, number = sys.argv[1], sys.argv[2], int(sys.argv[3])
start_jax(cpu_devices=1 + number)
jax.config.update("jax_cpu_collectives_implementation", None)  # They would leave loopback.
jax.distributed.initialize(
    address, 2, number, cluster_detection_method="deactivate", coordinator_bind_address=address
)
options = {"objective": "least-squares", "classes": (2,)}
fits = dict(jt.fit_stations(file, **options))
print([(name, fit.estimates) for name, fit in fits.items() if isinstance(fit, jt.Fit)])

# Process 0 claims some stations and is interrupted, and only then does process 1 begin.
client = distributed.global_state.client
def interrupt(*_):
    raise KeyboardInterrupt
if number == 0:
    distributed.Noticeboard.post = interrupt
else:
    client.blocking_key_value_get("interrupted", 60_000)
try:
    list(jt.fit_stations(file, **options))
except KeyboardInterrupt:
    client.key_value_set("interrupted", "yes")
except jt.SolveError as error:
    print(error)
"""


def test_distributed_processes_with_unequal_devices_get_all_fits_and_hear_of_a_stop(tmp_path):
    rows().to_csv(file := tmp_path / "network.csv", index=False)
    fits, address = dict(jt.fit_stations(file, **TINY_FIT)), free_address()
    expected = str([(name, fit.estimates) for name, fit in fits.items() if name in GOOD])
    processes = [start_python("-c", _DISTRIBUTED, file, address, i) for i in "01"]
    (status_0, first), (status_1, second) = finish(*processes)
    assert (status_0, status_1) == (0, 0), first + second
    assert expected in first
    assert expected in second
    assert "Process 0 stopped before it had fitted station 'S2'" in second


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
