"""Fitting stations on all of one machine's cores and devices.

About half of a fit is Python, which one process runs on one core at a time. So threads serve a
few cores at no cost, and worker processes serve many, once a network repays their start.
"""

from __future__ import annotations

import threading
import warnings
from collections.abc import Mapping
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import ExitStack
from queue import LifoQueue
from typing import Any

import jax

from jaxtraffic.calibration.result import Fit
from jaxtraffic.calibration.settings import Settings
from jaxtraffic.data.observations import Observations
from jaxtraffic.stations.machine import cores, count_from_environment, memory
from jaxtraffic.stations.outcomes import Outcome, outcome_of
from jaxtraffic.stations.source import source_digest
from jaxtraffic.stations.worker import WORKER_FAILURES, WorkerProcess

_MOST_THREADS = 3
_FEWEST_FOR_PROCESSES, _STATIONS_A_PROCESS = 100, 8
_BYTES_A_PROCESS = 1e9


def plan_workers(stations: int, settings: Settings) -> tuple[list[Any], int]:
    """A device for each thread that fits, or else the number of worker processes."""
    default_device = jax.config.values["jax_default_device"]
    devices = jax.local_devices() if default_device is None else [default_device]
    asked = count_from_environment("JAXTRAFFIC_WORKERS")
    if (
        len(devices) == 1
        and jax.default_backend() == "cpu"
        and isinstance(settings.law, str)  # A user's own may exist only in this process.
        and (asked or stations >= _FEWEST_FOR_PROCESSES)
        and source_digest() is not None  # A new process would import the edited code.
    ):
        most = min(cores(), stations // _STATIONS_A_PROCESS, memory() // _BYTES_A_PROCESS)
        processes = min(asked or int(most), stations)
        return ([], processes) if processes > 1 else ([default_device], 0)
    if len(devices) == 1:
        devices = [default_device]  # Naming the one device would compile the fit once more.
    threads = asked or max(len(devices), min(cores(), _MOST_THREADS))
    return [devices[i % len(devices)] for i in range(threads)], 0


class Pool:
    """Fits stations in the background, with the JAX settings of the thread that made it.

    Attributes:
        room: How many stations to keep submitted, so that no worker waits for its next.
    """

    def __init__(
        self, stations: Mapping[str, Observations], settings: Settings, expected: int
    ) -> None:
        self._stations, self._settings = stations, settings
        self._jax_settings = dict(jax.config.values)
        self._devices, self._process_count = plan_workers(expected, settings)
        self.room = 2 * (len(self._devices) + self._process_count)
        self._processes: list[WorkerProcess] = []
        self._idle: LifoQueue[Any] = LifoQueue()
        self._compiling = threading.Lock()
        self._is_compiled = self._is_stopping = False

    def __enter__(self) -> Pool:
        try:
            for _ in range(self._process_count):
                self._processes.append(WorkerProcess(self._jax_settings))
        except OSError as error:
            warnings.warn(f"No more worker processes could be started: {error}", stacklevel=1)
        workers = [*self._processes, *self._devices] or [self._jax_settings["jax_default_device"]]
        for worker in workers:
            self._idle.put(worker)
        self._threads = ThreadPoolExecutor(len(workers), "jaxtraffic")
        return self

    def __exit__(self, *error: object) -> None:
        """Drops the stations in hand. A thread leaves its fit at the next stage."""
        self._is_stopping = True
        self._threads.shutdown(wait=False, cancel_futures=True)
        for process in self._processes:
            process.stop()

    def submit(self, station: str) -> Future[Outcome]:
        return self._threads.submit(self._fit, self._stations[station])

    def _fit(self, data: Observations) -> Outcome:
        worker = self._idle.get()
        try:
            if isinstance(worker, WorkerProcess):
                try:
                    return worker.fit(data, self._settings)
                except WORKER_FAILURES:
                    self._leave_if_stopping()
                    worker = self._jax_settings["jax_default_device"]
                    warnings.warn(
                        "A worker process ended early, and a thread has taken over its stations. "
                        "If memory is short, set JAXTRAFFIC_WORKERS lower.",
                        stacklevel=1,
                    )
            with self._compiling:  # Until one fit is through, every thread would compile the same.
                if not self._is_compiled:
                    outcome = self._fit_on(worker, data)
                    self._is_compiled = isinstance(outcome, Fit)
                    return outcome
            return self._fit_on(worker, data)
        finally:
            self._idle.put(worker)

    def _fit_on(self, device: Any, data: Observations) -> Outcome:
        self._leave_if_stopping()
        wanted = self._jax_settings | {"jax_default_device": device}
        with ExitStack() as contexts:
            # What `with jax.enable_x64()` and its kin set holds only in the thread that set it.
            for name, own in jax.config.values.items():
                setting = jax.config._value_holders[name]
                if wanted.get(name, own) != own and callable(setting):
                    contexts.enter_context(setting(wanted[name]))
            return outcome_of(data, self._settings, self._leave_if_stopping)

    def _leave_if_stopping(self, stage: str = "") -> None:
        if self._is_stopping:
            raise CancelledError
