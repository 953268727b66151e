"""Worker processes on this machine, from loky: how many there is room for, and how they start.

Much of a fit is Python, which threads would run on one core at a time. loky starts each worker as a
new interpreter and talks to it through pipes, so no port is opened and a script needs no main
guard. This module does not import JAX at the top, so that a worker reaches `_prepare` at once.
"""

from __future__ import annotations

import gc
import importlib
import os
import signal
import threading
import time
import warnings
from collections.abc import Iterator, Mapping
from concurrent.futures import Executor
from contextlib import contextmanager
from typing import Any

import loky
import psutil

from jaxtraffic.errors import InputError

_BYTES_PER_PROCESS = 10**9  # A worker takes about half of this, and more for years of rows.
_STATIONS_PER_PROCESS = 12  # Fewer would not repay the seconds that it takes to start.
_THREAD_COUNTS = ("PJRT_NPROC", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


def count_processes(stations: int, on_cpu: bool) -> int:
    """JAXTRAFFIC_WORKERS, or else one for each core that the memory and the work allow."""
    if asked := os.environ.get("JAXTRAFFIC_WORKERS", "").strip():
        if not asked.isdecimal() or int(asked) < 1:
            raise InputError(f"JAXTRAFFIC_WORKERS must be a whole number from 1, not {asked!r}.")
        return min(int(asked), stations)
    room = min(loky.cpu_count(), psutil.virtual_memory().total // _BYTES_PER_PROCESS)
    return min(room, stations // _STATIONS_PER_PROCESS) if on_cpu else 1


@contextmanager
def start_processes(count: int, jax_config: Mapping[str, Any]) -> Iterator[Executor]:
    """Workers of one core each, with the caller's `jax.config.values`, such as its cache folder."""
    plain = {
        name: value
        for name, value in jax_config.items()
        if type(value) in (bool, int, float, str, type(None))  # Others would import JAX to unpickle
    }
    # On one core, handing each small program to another thread only costs time.
    plain["jax_cpu_enable_async_dispatch"] = False
    executor = loky.ProcessPoolExecutor(
        count,
        initializer=_prepare,
        initargs=(plain, os.getpid()),
        # With a safe path, a user's `random.py` in the working folder can't stop a worker.
        env=dict.fromkeys([*_THREAD_COUNTS, "PYTHONSAFEPATH"], "1"),
    )
    try:
        yield executor
    finally:
        executor.shutdown(kill_workers=True)


def _prepare(jax_config: Mapping[str, Any], parent: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle.
    if os.name == "posix":
        threading.Thread(target=_exit_with_parent, args=(parent,), daemon=True).start()
    # Workers share the cache, so one may meet an entry that another is writing. It then compiles.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    gc.disable()  # Nothing that is imported is garbage, so the collector is spared from it.
    import jax

    for name, own in jax.config.values.items():
        if jax_config.get(name, own) != own:
            jax.config.update(name, jax_config[name])
    importlib.import_module("jaxtraffic.stations.task")

    gc.freeze()
    gc.enable()


def _exit_with_parent(parent: int) -> None:
    """loky's workers would wait for ever for a parent that was killed."""
    while os.getppid() == parent:
        time.sleep(0.5)
    os._exit(1)
