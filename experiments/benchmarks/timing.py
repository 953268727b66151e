"""What the benchmarks share: the default case, clocks and reporting."""

import argparse
import os
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

import jaxtraffic as jt
from jaxtraffic.output import csv_text, write_files

now = time.perf_counter


def start(description: str | None) -> Path:
    """Returns where to write. No compilation cache is on, so compile times are real."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--out", type=Path, default=Path("results/benchmarks"))
    parser.add_argument(
        "--cpu-time",
        action="store_true",
        help="for a busy machine: add up the time of this process's threads, not the wall's",
    )
    arguments = parser.parse_args()
    out = arguments.out
    if arguments.cpu_time:
        global now
        now = time.process_time
    jax.config.update("jax_enable_x64", True)
    print(f"JAX {jax.__version__} on {jax.devices()}")
    return out


def case(classes: tuple[int, ...] = (4, 3), alpha: float = 0.9, gamma: float = 0.8) -> jt.Model:
    lengths = np.linspace(4, 12, len(classes))
    vehicles = [jt.Vehicle(f"v{p}", lengths[p], top) for p, top in enumerate(classes)]
    return jt.Model(np.linspace(0, 120, max(classes)), vehicles, alpha, gamma)


def mixtures(model: jt.Model, count: int) -> jax.Array:
    """Densities with a uniform occupancy, divided uniformly among the populations."""
    rng = np.random.default_rng(0)
    space = rng.dirichlet(np.ones(len(model.names)), count) * rng.random((count, 1))
    return jax.device_put(1000 * space / np.asarray(model.lengths))


def clock(function: Callable[..., Any], *arguments: Any, repeats: int = 1) -> tuple[float, Any]:
    """The fastest of some runs, in seconds, and the result."""
    best = np.inf
    for _ in range(repeats):
        began = now()
        result = jax.block_until_ready(function(*arguments))
        best = min(best, now() - began)
    return best, result


def compile_for(function: Callable[..., Any], *arguments: Any) -> tuple[float, Callable[..., Any]]:
    """Seconds to trace and compile from nothing, and the program."""
    jax.clear_caches()
    return clock(lambda: jax.jit(function).lower(*arguments).compile())


def compiled(
    function: Callable[..., Any], *arguments: Any, repeats: int = 7
) -> tuple[float, float, Any]:
    """Seconds to trace and compile, seconds to run, and the result."""
    compile_s, program = compile_for(function, *arguments)
    return compile_s, *clock(program, *arguments, repeats=repeats)


def in_turn(calls: dict[str, Callable[[], Any]], rounds: int = 15) -> dict[str, tuple[float, Any]]:
    """Each call's fastest time and result. Taking turns, they all meet the same load."""
    best = {name: clock(call) for name, call in calls.items()}
    for _ in range(rounds):
        for name, call in calls.items():
            best[name] = min(best[name][0], clock(call)[0]), best[name][1]
    return best


def command(cache: Path, *words: object, **settings: str) -> dict[str, float]:
    """One run of `jaxtraffic`: its seconds, and the peak memory of its largest process."""
    environment = os.environ | {"JAXTRAFFIC_CACHE": str(cache)} | settings
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    call, began = [sys.executable, "-P", "-m", "jaxtraffic", *map(str, words)], time.perf_counter()
    process = subprocess.Popen(call, env=environment, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"{' '.join(call)} failed.")
    seconds, cpu_seconds = time.perf_counter() - began, usage.ru_utime + usage.ru_stime
    return {"seconds": seconds, "cpu_seconds": cpu_seconds, "gb": usage.ru_maxrss / 1e6}


def publish(records: list[dict[str, Any]], path: Path) -> None:
    table = pd.DataFrame(records)
    print(table.to_string(index=False, float_format="{:.4g}".format, na_rep=""), flush=True)
    write_files({path: csv_text(table, digits=4)})
