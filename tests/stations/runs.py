"""Sixteen small simulated stations, and ways to run the command on them in real processes."""

import os
import subprocess
import sys
import time
from functools import cache

import pytest

import jaxtraffic as jt
from jaxtraffic.stations.folder import model_path
from tests.calibration.roads import TINY_FIT, district, values

SIZES = [60, 1000, 5, 90, *[100] * 12]
GOOD = [f"S{k}" for k, size in enumerate(SIZES) if size >= 20]


@cache
def rows():
    return district(SIZES).round(6)  # So that a CSV holds them exactly.


@cache
def expected_fits():
    return dict(jt.fit_stations(rows(), **TINY_FIT))


def assert_expected_fits(fits):
    assert list(fits) == list(expected_fits())
    assert isinstance(fits["S2"], jt.InputError)
    for name in GOOD:
        assert fits[name].estimates == expected_fits()[name].estimates


def assert_expected_models(folder):
    for name in GOOD:
        saved = values(jt.load(folder / model_path(name)))
        assert saved == pytest.approx(values(expected_fits()[name]), 1e-9)


def times_written(folder):
    return {path: path.stat().st_mtime_ns for path in folder.glob("stations/*/model.json")}


def wait_until(condition):
    deadline = time.monotonic() + 200  # Only so that a broken test ends.
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def command(out, table=None):
    """The arguments that fit the stations into `out`, from a file that is written beside it."""
    expected_fits()  # This warms the cache for every process.
    (rows() if table is None else table).to_csv(file := out.with_suffix(".csv"), index=False)
    options = ["--by", "station", "--objective", "least-squares", "--classes", "2"]
    return ["fit", str(file), "--out", str(out), *options]


def start_python(*arguments, **environment):
    """With this process's settings, so that it finds this one's programs in the cache."""
    return subprocess.Popen(
        [sys.executable, *arguments],
        env=os.environ | {"JAX_NUMPY_RANK_PROMOTION": "raise"} | environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )


_HANGS_AFTER_THREE_STATIONS = """
import itertools, sys, time
from jaxtraffic.cli.main import main
from jaxtraffic.output import Results
save, counter = Results.write, itertools.count()
Results.write = lambda *x: save(*x) if next(counter) < 3 else time.sleep(200)
sys.exit(main(sys.argv[1:]))
"""


def start_hanging_command(arguments, out, **environment):
    """The command, once it has saved three models. It will not finish."""
    process = start_python("-c", _HANGS_AFTER_THREE_STATIONS, *arguments, **environment)
    wait_until(lambda: process.poll() is not None or len(times_written(out)) >= 3)
    assert process.poll() is None, finish(process)
    return process


def finish(*processes):
    """Each one's status and output."""
    try:
        outputs = [process.communicate(timeout=200)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    return [(process.returncode, text) for process, text in zip(processes, outputs, strict=True)]
