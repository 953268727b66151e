"""`fit_stations` on one machine: threads, loky's processes and the caller's own executor."""

import multiprocessing
import os
import subprocess
import sys
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import jax
import loky
import numpy as np
import pandas as pd
import psutil
import pytest

import jaxtraffic as jt
from jaxtraffic.cli.runtime import start_jax
from jaxtraffic.stations import fit as fit_module
from jaxtraffic.stations import task
from jaxtraffic.stations.processes import count_processes
from tests.calibration.roads import TINY_FIT, mixed_road, values
from tests.stations.runs import (
    GOOD,
    SIZES,
    assert_expected_fits,
    expected_fits,
    rows,
    start_python,
    wait_until,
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
    monkeypatch.setattr(task, "fit_road", lambda *_: np.linalg.inv(np.zeros((2, 2))))
    assert [type(x) for _, x in jt.fit_stations(rows())] == [jt.SolveError] * len(SIZES)


@pytest.mark.parametrize("skip", ["12", 12, ["12"], np.array([12])])
def test_one_name_to_skip_is_not_read_as_its_letters(skip):
    few = pd.concat(rows()[:5].assign(station=name) for name in ("1", "2", "12"))
    assert [name for name, _ in jt.fit_stations(few, skip=skip)] == ["1", "2"]


def test_progress_counts_the_stations_and_none_is_a_default():
    said = []
    list(jt.fit_stations(rows(), skip=GOOD[1:], progress=said.append, fix=None, **TINY_FIT))
    assert said == ["1 of 2 stations done", "2 of 2 stations done"]


@pytest.mark.parametrize(
    "option", [{"progress": True}, {"executor": 4}, {"executor": ThreadPoolExecutor}]
)
def test_a_wrong_argument_is_refused_at_the_call(option):
    with pytest.raises(jt.InputError, match=f"{next(iter(option))} must be"):
        jt.fit_stations(rows(), **option)


def test_a_worker_has_the_settings_of_the_call(monkeypatch):
    seen = set()

    def look(*_):
        seen.add((jax.config.jax_enable_x64, jax.config.jax_default_matmul_precision))
        assert threading.current_thread() is not threading.main_thread()
        raise jt.SolveError

    monkeypatch.setattr(task, "fit_road", look)
    enable_x64 = (jax if hasattr(jax, "enable_x64") else jax.experimental).enable_x64
    with jax.default_matmul_precision("highest"), enable_x64(False):
        stations = jt.fit_stations(rows(), law=lambda s, alpha, gamma: (1 - s, 0 * s))
    assert len(list(stations)) == len(SIZES)
    assert seen == {(False, "highest")}


def test_a_worker_does_not_claim_the_gpus_memory(monkeypatch):
    monkeypatch.setattr(os, "environ", {})
    monkeypatch.setattr(task, "fit_road", lambda *_: os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"])
    with ThreadPoolExecutor(1) as executor:
        assert next(jt.fit_stations(rows(), executor=executor, seed=7))[1] == "false"


def test_processes_are_for_batches_that_repay_them_on_a_cpu(monkeypatch):
    monkeypatch.setattr(loky, "cpu_count", lambda: 2)
    assert [count_processes(n, on_cpu=True) for n in (16, 1000)] == [1, 2]
    assert count_processes(1000, on_cpu=False) == 1
    monkeypatch.setenv("JAXTRAFFIC_WORKERS", "all")
    with pytest.raises(jt.InputError, match="JAXTRAFFIC_WORKERS"):
        jt.fit_stations(rows())


def test_worker_processes_give_the_same_fits_open_no_port_and_may_die(monkeypatch):
    expected_fits()
    monkeypatch.setenv("JAXTRAFFIC_WORKERS", "2")
    earlier, fits = set(multiprocessing.active_children()), {}
    with pytest.warns(UserWarning, match="fewer have taken over"):
        for name, outcome in jt.fit_stations(rows(), **TINY_FIT):
            fits[name] = outcome
            if len(fits) == 3:
                first, second = set(multiprocessing.active_children()) - earlier
                assert not psutil.Process(second.pid).net_connections()
                psutil.Process(first.pid).kill()
                wait_until(lambda: not set(multiprocessing.active_children()) - earlier)
    assert_expected_fits(fits)


_NO_MAIN_GUARD = """
import multiprocessing, sys, time
import jaxtraffic as jt
stations = jt.fit_stations(sys.argv[1])
print(next(stations)[0], *(x.pid for x in multiprocessing.active_children()), flush=True)
time.sleep(200)
"""


def test_a_script_needs_no_main_guard_and_its_workers_end_when_it_is_killed(tmp_path):
    (script := tmp_path / "script.py").write_text(_NO_MAIN_GUARD)
    rows().groupby("station").head(5).to_csv(file := tmp_path / "few.csv", index=False)
    with start_python(script, file, JAXTRAFFIC_WORKERS="2") as process:
        first, *numbers = process.stdout.readline().split()
        process.kill()
    assert (first, len(numbers)) == ("S0", 2)

    def has_ended(number):
        try:
            return psutil.Process(int(number)).status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    wait_until(lambda: all(map(has_ended, numbers)))


def test_a_thread_takes_over_where_no_process_can_start(monkeypatch):
    def refuse(*_):
        raise OSError("no /dev/shm")

    expected_fits()
    monkeypatch.setenv("JAXTRAFFIC_WORKERS", "2")
    monkeypatch.setattr(fit_module, "start_processes", refuse)
    with pytest.warns(UserWarning, match="OSError"):
        assert_expected_fits(dict(jt.fit_stations(rows(), **TINY_FIT)))


def test_the_callers_executor_gives_the_same_fits_and_stays_open():
    expected_fits()
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), start_jax) as executor:
        assert_expected_fits(dict(jt.fit_stations(rows(), executor=executor, **TINY_FIT)))
        assert executor.submit(abs, -1).result() == 1
    with pytest.raises(jt.SolveError, match="The executor has stopped"):
        next(jt.fit_stations(rows(), executor=executor))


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


def test_a_law_that_cannot_be_pickled_names_the_way_to_fit_it(monkeypatch):
    lock = threading.Lock()

    def law(s, alpha, gamma):
        with lock:
            return alpha * (1 - s**gamma), (1 - alpha) * s

    monkeypatch.setenv("JAXTRAFFIC_WORKERS", "2")
    with pytest.raises(jt.InputError, match="JAXTRAFFIC_WORKERS=1"):
        next(jt.fit_stations(rows(), law=law))
