"""Worker processes on this machine, from loky: how many there is room for, and how they start.

`workers.py` uses them for a large batch on a CPU. loky starts each as a new interpreter and talks
to it through pipes, so no port is opened and a script needs no main guard. This module does not
import JAX at the top, so that a new worker reaches `_prepare_worker` at once.
"""

from __future__ import annotations

import gc
import importlib
import math
import os
import signal
import threading
import time
import warnings
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import loky
import psutil

_CGROUPS, _OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
_BYTES_PER_PROCESS = 1e9  # A worker takes about half of this, and more for years of rows.
_THREAD_COUNTS = ("PJRT_NPROC", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


def count_cores() -> int:
    """loky's count, which heeds CPU affinity and a container's quota, within any nested quota."""
    quotas = [math.ceil(quota / period) for quota, period in _cgroup_limits("cpu.max")]
    return min([loky.cpu_count(), *quotas])


def most_processes() -> int:
    """One for each core, as far as the memory of the machine, container or Slurm job allows."""
    limits = [*_cgroup_limits("memory.max"), *_cgroup_limits("memory.limit_in_bytes")]
    memory = min([psutil.virtual_memory().total, *(size for (size,) in limits)])
    return min(count_cores(), int(memory // _BYTES_PER_PROCESS))


def _cgroup_limits(file_name: str) -> Iterator[list[int]]:
    """The numbers in that file, in each Linux control group of this process and those above it.

    Slurm and systemd set their limits in a nested group, and loky reads only the topmost.
    """
    with suppress(OSError):
        for line in _OWN_CGROUPS.read_text().splitlines():
            _, controller, group = line.split(":", 2)  # Version 2 names no controller.
            own = Path(group.lstrip("/"))
            for folder in (own, *own.parents):
                with suppress(OSError, ValueError):  # No such file, or "max": no limit.
                    words = (_CGROUPS / controller / folder / file_name).read_text().split()
                    yield [int(word) for word in words]


def start_processes(count: int, jax_config: Mapping[str, Any]) -> loky.ProcessPoolExecutor:
    """Workers of one core each, with the caller's `jax.config.values`, such as its cache folder."""
    plain = {
        name: value
        for name, value in jax_config.items()
        if type(value) in (bool, int, float, str, type(None))  # Others would import JAX to unpickle
    }
    # On one core, handing each small program to another thread only costs time.
    plain["jax_cpu_enable_async_dispatch"] = False
    return loky.ProcessPoolExecutor(
        count,
        initializer=_prepare_worker,
        initargs=(plain, os.getpid()),
        # With a safe path, a user's `random.py` in the working folder can't stop a worker.
        env=dict.fromkeys([*_THREAD_COUNTS, "PYTHONSAFEPATH"], "1"),
    )


def _prepare_worker(jax_config: Mapping[str, Any], parent: int) -> None:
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
