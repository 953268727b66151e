"""`--coordinator`, and `fit_stations` under `jax.distributed`: real processes on loopback."""

import signal
import socket

import jax
import pandas as pd
import pytest

import jaxtraffic as jt
from jaxtraffic.calibration.settings import Settings
from jaxtraffic.cli.main import main
from jaxtraffic.stations import distributed
from tests.calibration.roads import TINY_FIT
from tests.stations.runs import (
    GOOD,
    assert_expected_models,
    command,
    expected_fits,
    finish,
    free_address,
    rows,
    start_hanging_command,
    start_python,
    times_written,
)


@pytest.fixture
def words(tmp_path, monkeypatch):
    """The arguments of processes 0 and 1, whose folders are tmp_path/0 and tmp_path/1."""
    monkeypatch.delenv("JAX_COORDINATOR_BIND_ADDRESS", raising=False)
    monkeypatch.setenv("JAXTRAFFIC_TIMEOUT", "120")
    cluster = ["--coordinator", free_address(), "--processes", "2", "--process-id"]
    return [[*command(tmp_path / i), *cluster, i] for i in "01"]


def start_command(arguments, **environment):
    return start_python("-m", "jaxtraffic", *arguments, **environment)


def test_ctrl_c_stops_all_and_unequal_processes_resume_even_under_slurm(words, tmp_path):
    out, second = tmp_path / "0", start_command(words[1])
    # A shell starts a background job with Ctrl-C ignored, and its children inherit that.
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    first = start_hanging_command(words[0], out)
    signal.signal(signal.SIGINT, earlier)
    first.send_signal(signal.SIGINT)
    (status_0, output_0), (status_1, output_1) = finish(first, second)
    assert (status_0, status_1) == (130, 1), output_0 + output_1
    assert "Process 0 stopped: it was interrupted" in output_1
    assert "Traceback" not in output_0 + output_1
    assert not (out / "summary.csv").exists()
    written = times_written(out)

    slurm = {f"SLURM_{x}": "7" for x in ("JOB_ID", "NTASKS", "PROCID", "LOCALID")}
    slurm["SLURM_STEP_NODELIST"] = "localhost"
    (status_0, output_0), (status_1, output_1) = finish(
        start_command(words[0], JAXTRAFFIC_WORKERS="1", **slurm),
        start_command(words[1], JAX_NUM_CPU_DEVICES="2", **slurm),
    )
    assert (status_0, status_1) == (0, 0), output_0 + output_1
    assert times_written(out).items() > written.items()
    assert_expected_models(out)
    assert (pd.read_csv(out / "summary.csv")["status"] == "fitted").sum() == len(GOOD)
    assert not (tmp_path / "1").exists()


def test_the_death_of_process_0_ends_the_other_and_keeps_the_models(words, tmp_path):
    second = start_command(words[1])
    first = start_hanging_command(words[0], tmp_path / "0")
    first.kill()
    assert all(status != 0 for status, _ in finish(first, second))
    saved = [jt.load(path) for path in times_written(tmp_path / "0")]
    assert len(saved) >= 3


def test_processes_with_other_flags_are_both_refused(words, tmp_path):
    for status, output in finish(start_command(words[0]), start_command([*words[1], "--seed=1"])):
        assert status == 2
        assert "The processes differ" in output
    assert not (tmp_path / "0").exists()


def test_a_process_that_never_joins_gives_a_message(words, tmp_path):
    elsewhere = [*words[1], "--coordinator", free_address()]
    (status_0, output_0), (status_1, output_1) = finish(
        *(start_command(x, JAXTRAFFIC_TIMEOUT="1") for x in (words[0], elsewhere))
    )
    assert (status_0, status_1) == (1, 1)
    assert "Another process did not join" in output_0
    assert "Could not join process 0 at 127.0.0.1" in output_1
    assert not (tmp_path / "0").exists()


def test_a_busy_port_a_bad_address_and_two_engines_are_refused(words, capsys):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        for address in (f"127.0.0.1:{taken.getsockname()[1]}", "127.0.0.1", "127.0.0.1:70000"):
            assert main([*words[0], "--coordinator", address]) == 2
    errors = capsys.readouterr().err
    assert (errors.count("can't listen"), errors.count("HOST:PORT")) == (1, 2)
    assert main([*words[0], "--scheduler", free_address()]) == 2
    assert "not with --coordinator" in capsys.readouterr().err


def test_where_process_0_would_listen(monkeypatch):
    address = distributed.listening_address
    monkeypatch.delenv("JAX_COORDINATOR_BIND_ADDRESS", raising=False)
    assert address("head:5151") in ["[::]:5151", "0.0.0.0:5151"]
    assert address("localhost:5151") == address("127.0.0.1:5151") == "127.0.0.1:5151"
    assert address("[::1]:5151") == "[::1]:5151"
    monkeypatch.setenv("JAX_COORDINATOR_BIND_ADDRESS", "127.0.0.2:6000")
    assert address("head:5151") == "127.0.0.2:6000"


def test_a_jax_without_the_key_value_store_gives_a_clear_error(monkeypatch):
    monkeypatch.setattr(jax, "process_count", lambda: 2)  # And no store, as none was started.
    with pytest.raises(jt.InputError, match=r"key-value store.*Use a Dask cluster"):
        jt.fit_stations(rows())


def test_a_fit_travels_as_text_unchanged():
    fit = expected_fits()["S1"]
    text = distributed.outcome_as_text(fit)
    assert distributed.outcome_from_text(text, Settings(**TINY_FIT)) == fit


_IN_PYTHON = """
import sys, time, pathlib, jax, jaxtraffic as jt
from jaxtraffic.stations.workers import Workers
from jaxtraffic.cli.runtime import start_jax
file, address, number = sys.argv[1], sys.argv[2], int(sys.argv[3])
start_jax(cpu_devices=1 + number)
jax.config.update("jax_cpu_collectives_implementation", None)  # They would leave loopback.
jax.distributed.initialize(
    address, 2, number, cluster_detection_method="deactivate", coordinator_bind_address=address
)
options = {"objective": "least-squares", "classes": (2,)}
submit, own = Workers._submit, []
Workers._submit = lambda self, name: own.append(name) or submit(self, name)
fits = dict(jt.fit_stations(file, **options))
print([(name, fit.estimates) for name, fit in fits.items() if isinstance(fit, jt.Fit)])
print("Fitted here:", *own)

# Process 0 claims some stations and is interrupted, and only then does process 1 begin.
interrupted = pathlib.Path(file).with_name("interrupted")
def interrupt(*_):
    raise KeyboardInterrupt
if number == 0:
    Workers.collect = interrupt
while number == 1 and not interrupted.exists():
    time.sleep(0.02)
try:
    list(jt.fit_stations(file, **options))
except KeyboardInterrupt:
    interrupted.touch()
except jt.SolveError as error:
    print(error)
"""


def test_python_processes_share_the_stations_get_all_fits_and_hear_of_a_stop(tmp_path):
    rows().to_csv(file := tmp_path / "stations.csv", index=False)
    fits, address = dict(jt.fit_stations(file, **TINY_FIT)), free_address()
    expected = str([(name, fit.estimates) for name, fit in fits.items() if name in GOOD])
    processes = [start_python("-c", _IN_PYTHON, file, address, i) for i in "01"]
    (status_0, first), (status_1, second) = finish(*processes)
    assert (status_0, status_1) == (0, 0), first + second
    assert expected in first
    assert expected in second
    shares = [text.split("Fitted here:")[1].splitlines()[0].split() for text in (first, second)]
    assert sorted(shares[0] + shares[1]) == sorted(fits)
    assert "Process 0 stopped before it had fitted station 'S2'" in second
