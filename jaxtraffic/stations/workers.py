"""Dealing stations to an executor, a few at a time, and collecting their outcomes.

`fit.py`, `folder.py` and `distributed.py` all fit through `Workers`. Its executor is the caller's,
a Dask cluster's (`dask_cluster.py`), or by default one of this machine. About half of a fit is
Python, which one process runs on one core at a time. So threads serve a few cores at no cost, and
worker processes (`processes.py`) serve many, once there are enough stations to repay their start.
"""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import (
    FIRST_COMPLETED,
    BrokenExecutor,
    CancelledError,
    Executor,
    Future,
    ThreadPoolExecutor,
    wait,
)
from itertools import cycle, islice
from typing import Any

import jax

from jaxtraffic.calibration.settings import Settings
from jaxtraffic.data.observations import Observations
from jaxtraffic.errors import InputError, SolveError
from jaxtraffic.stations.dask_cluster import DaskExecutor, is_dask_client
from jaxtraffic.stations.processes import count_cores, most_processes, start_processes
from jaxtraffic.stations.task import Job, Outcome, fit_station, with_settings

_MOST_THREADS = 3  # With half of a fit in Python, more would only wait for one another.
# A process takes a few seconds to start, in which threads would fit some tens of stations.
_FEWEST_STATIONS_FOR_PROCESSES = 100
_FEWEST_STATIONS_PER_PROCESS = 8
_TASKS_PER_WORKER = 2  # One running and one queued, so that no worker waits for its next.
_ASSUMED_WORKERS = 128  # `Executor` has no public size. Too high a guess only lengthens its queue.
POLL_SECONDS = 0.2  # How long any wait lasts before it looks for Ctrl-C or a stop elsewhere.


class Workers:
    """An executor and the stations that it has in hand.

    Only a few stations for each worker are submitted at a time. So memory does not grow with the
    batch, and a stop loses little. Leaving the `with` block drops those stations, and shuts down
    an executor that was started here.

    Args:
        stations: Each station's rows.
        job: The settings, and JAX's options at the call.
        expected: About how many stations will be fitted, which decides on threads or processes.
        executor: The caller's `Executor` or Dask `Client`, if any.
    """

    def __init__(
        self, stations: Mapping[str, Observations], job: Job, expected: int, executor: Any = None
    ) -> None:
        self._stations, self._job = stations, job
        self._in_hand: dict[Future[Outcome], str] = {}
        self._jax_config = jax.config.values
        self._is_own = executor is None
        self._processes, self._size = 0, _ASSUMED_WORKERS
        if executor is None:
            self._start(*plan_workers(expected, job.settings))
        elif is_dask_client(executor):
            self._executor: Executor = DaskExecutor(executor)
        elif callable(getattr(executor, "submit", None)) and not isinstance(executor, type):
            self._executor = executor
        else:
            raise InputError(
                "executor must be a concurrent.futures.Executor or a Dask Client, "
                f"not {executor!r}."
            )

    def __enter__(self) -> Workers:
        return self

    def __exit__(self, *error: object) -> None:
        self._job.is_cancelled = True
        if self._processes:
            self._executor.shutdown(kill_workers=True)  # type: ignore[call-arg]
        elif self._is_own:
            self._executor.shutdown(wait=False, cancel_futures=True)
        elif isinstance(self._executor, DaskExecutor):
            self._executor.shutdown()
        else:
            for future in self._in_hand:
                future.cancel()

    def fit_each(self, names: Iterable[str]) -> Iterator[tuple[str, Outcome]]:
        """Each station's outcome, in the order in which they finish."""
        waiting = iter(names)
        while self.submit_from(waiting):
            yield from self.collect()

    def submit_from(self, waiting: Iterator[str]) -> bool:
        """Take as many stations as there is room for. Returns whether any is now in hand."""
        if isinstance(self._executor, DaskExecutor):
            self._size = self._executor.count_threads()  # Workers come and go.
        room = _TASKS_PER_WORKER * self._size - len(self._in_hand)
        for name in islice(waiting, max(room, 0)):
            self._submit(name)
        return bool(self._in_hand)

    def collect(self) -> list[tuple[str, Outcome]]:
        """The outcomes that are ready, after waiting at most `POLL_SECONDS` for the first."""
        outcomes: list[tuple[str, Outcome]] = []
        for future in wait(self._in_hand, POLL_SECONDS, FIRST_COMPLETED).done:
            try:
                outcome = future.result()
            except (BrokenExecutor, CancelledError) as error:
                if not outcomes:  # Those that did finish are handed over first.
                    self._replace_executor(error)
                break
            outcomes.append((self._in_hand.pop(future), with_settings(outcome, self._job.settings)))
        return outcomes

    def _submit(self, name: str) -> None:
        try:
            future = self._executor.submit(fit_station, self._stations[name], self._job)
        except (RuntimeError, OSError) as error:  # It is broken or shut down, or can't start.
            self._replace_executor(error)
            self._submit(name)
        else:
            self._in_hand[future] = name

    def _start(self, processes: int, devices: list[Any]) -> None:
        """Executors start their workers only at the first task."""
        if processes:
            try:
                self._executor = start_processes(processes, self._jax_config)
            except (OSError, NotImplementedError) as error:  # As where /dev/shm is missing.
                warnings.warn(f"No worker process could be started: {error}", stacklevel=1)
                processes, devices = 0, [None]
        if not processes:
            self._executor = _start_threads(devices)
        self._processes, self._size = processes, processes or len(devices)

    def _replace_executor(self, error: BaseException) -> None:
        """Go on with half as many processes, since one is usually killed for lack of memory.

        One death breaks the whole pool. In the end a thread takes over.
        """
        if not self._processes:
            raise SolveError(
                f"The executor has stopped ({str(error) or type(error).__name__}). Start it "
                "again, and fit the remaining stations."
            ) from error
        warnings.warn(
            "A worker process ended early, and fewer workers have taken over its stations. If "
            "memory is short, set JAXTRAFFIC_WORKERS lower.",
            stacklevel=1,
        )
        self._executor.shutdown(kill_workers=True)  # type: ignore[call-arg]
        half = self._processes // 2
        self._start(*((half, []) if half > 1 else (0, [None])))
        names, self._in_hand = list(self._in_hand.values()), {}
        for name in names:
            self._submit(name)


def plan_workers(stations: int, settings: Settings) -> tuple[int, list[Any]]:
    """A number of worker processes, or else 0 and a device for each thread (None: the default)."""
    devices: list[Any] = jax.local_devices()
    if len(devices) == 1 or jax.config.values["jax_default_device"] is not None:
        devices = [None]  # Naming the one device would compile the fit once more.
    asked = count_from_environment("JAXTRAFFIC_WORKERS")
    if (
        len(devices) == 1
        and jax.default_backend() == "cpu"
        and isinstance(settings.law, str)  # A user's own may hold what can't be pickled.
        and (asked or stations >= _FEWEST_STATIONS_FOR_PROCESSES)
    ):
        usual = min(most_processes(), stations // _FEWEST_STATIONS_PER_PROCESS)
        processes = min(asked or usual, stations)
        return (processes, []) if processes > 1 else (0, devices)
    threads = asked or max(len(devices), min(count_cores(), _MOST_THREADS))
    return 0, list(islice(cycle(devices), threads))


def _start_threads(devices: list[Any]) -> ThreadPoolExecutor:
    unused = list(devices)

    def take_device() -> None:
        if (device := unused.pop()) is not None:
            jax.default_device(device).__enter__()  # For the life of this thread.

    return ThreadPoolExecutor(len(devices), "jaxtraffic", take_device)


def count_from_environment(name: str) -> int | None:
    if not (text := os.environ.get(name, "").strip()):
        return None
    if not text.isdecimal() or int(text) < 1:
        raise InputError(f"{name} must be a whole number from 1, not {text!r}. Mend or unset it.")
    return int(text)
