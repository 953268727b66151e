"""A Dask cluster as the executor of `workers.py`, for many machines.

Dask moves the tasks, runs again those of a worker that dies, and does TLS by its own
configuration. This module connects, refuses a worker with another jaxtraffic, and words Dask's
failures. Dask is optional, so it is imported only inside functions.
"""

from __future__ import annotations

import json
import math
import pickle
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future
from contextlib import contextmanager, suppress
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

from jaxtraffic.errors import InputError, SolveError

_VERSION = version("jaxtraffic")
_CONNECT_SECONDS = 10  # Enough for a scheduler that is starting, and soon enough for a typing error
_RECOUNT_SECONDS = 1  # Counting the workers is a round trip, too slow to make for each station.
_LOST = "The Dask scheduler was lost. Start it again, and fit the remaining stations."


@contextmanager
def connect(scheduler: str) -> Iterator[Any]:
    """A Dask `Client`, given a scheduler's address or the path of its `--scheduler-file`."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            '--scheduler needs Dask. In jaxtraffic\'s folder, run: pip install ".[cluster]"'
        ) from None
    is_file = "://" not in scheduler and (
        scheduler.endswith(".json") or ":" not in scheduler or Path(scheduler).is_file()
    )
    address = _address_in(Path(scheduler)) if is_file else scheduler
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except Exception as error:  # A bad address, a timeout and TLS each have their own errors.
        raise InputError(
            f"Could not reach a Dask scheduler at {address} ({str(error) or 'no answer'}). Start "
            "one with `dask scheduler`, and check the address, the firewall and any TLS settings."
        ) from None
    try:
        yield client
    finally:
        with suppress(OSError):  # The results are saved, whatever has become of the scheduler.
            client.close()


def _address_in(scheduler_file: Path) -> str:
    """Waits a little for a scheduler that is starting. Dask itself would wait for ever."""
    deadline = time.monotonic() + _CONNECT_SECONDS
    while time.monotonic() < deadline:
        with suppress(OSError, ValueError, KeyError, TypeError):
            return str(json.loads(scheduler_file.read_bytes())["address"])
        time.sleep(0.1)
    raise InputError(
        f"{scheduler_file} is not a scheduler file. Give --scheduler an address such as "
        "tcp://head:8786, or the file of `dask scheduler --scheduler-file`."
    )


def is_dask_client(executor: Any) -> bool:
    dask = sys.modules.get("distributed")  # Whoever has a client has imported it.
    return dask is not None and isinstance(executor, dask.Client)


class DaskExecutor(Executor):
    """Like `Client.get_executor()`, but each task first checks its worker's jaxtraffic.

    The check is in the task since a worker may join at any time, as under dask-jobqueue.
    """

    def __init__(self, client: Any) -> None:
        self._client = client
        self._tasks: dict[Future[Any], Any] = {}  # Dask forgets a task that nobody refers to.
        self._threads, self._counted_at = -1, -math.inf

    def count_threads(self) -> int:
        """Those of all workers, and at least 1, so that a task is there for the first to come."""
        if time.monotonic() > self._counted_at + _RECOUNT_SECONDS:
            try:
                if self._client.status != "running":
                    raise ConnectionError
                threads = sum(self._client.nthreads().values())
            except OSError:
                raise SolveError(_LOST) from None
            if threads == 0 and self._threads != 0:
                warnings.warn("The Dask scheduler has no workers. Waiting for one.", stacklevel=1)
            self._threads, self._counted_at = threads, time.monotonic()
        return max(self._threads, 1)

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        # As bytes, the call is opened only after the check, and never by the scheduler.
        call = pickle.dumps(partial(fn, *args, **kwargs))
        if self._client.status != "running":
            raise SolveError(_LOST)
        future: Future[Any] = Future()
        self._tasks[future] = self._client.submit(_checked_call(), _VERSION, call, pure=False)
        self._tasks[future].add_done_callback(partial(self._fetch, future))
        return future

    def _fetch(self, future: Future[Any], task: Any) -> None:
        from distributed import KilledWorker

        try:
            future.set_result(task.result())
        except KilledWorker:  # Dask gives up on a task after a few deaths. The others go on.
            future.set_result(SolveError("Each Dask worker that took this station died."))
        except ImportError as error:
            future.set_exception(InputError(str(error)))
        except BaseException as error:
            is_lost = task.cancelled() or self._client.status != "running"
            future.set_exception(SolveError(_LOST) if is_lost else error)
        finally:
            self._tasks.pop(future, None)

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """Withdraw the tasks in hand. The client stays open, as it is the caller's."""
        while self._tasks:
            with suppress(KeyError):  # The last one has just finished.
                self._tasks.popitem()[1].release()


def _checked_call() -> Callable[[str, bytes], Any]:
    """A nested function is pickled as code, so it runs even where jaxtraffic is old or missing."""

    def fit_station(wanted: str, call: bytes) -> Any:
        from importlib import metadata

        from distributed import get_worker

        worker = get_worker()
        try:
            found = f"jaxtraffic {metadata.version('jaxtraffic')}"
        except metadata.PackageNotFoundError:
            found = "no jaxtraffic"
        if found != f"jaxtraffic {wanted}":
            name = "" if worker.name == worker.address else f" {worker.name!r}"
            raise ImportError(
                f"The Dask worker{name} at {worker.address} has {found}, and this run has "
                f"{wanted}. Install the same version there and restart it, or stop that worker."
            )
        return pickle.loads(call)()

    return fit_station
