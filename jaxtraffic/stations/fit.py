"""`fit_stations`: a fit for each station of a data set, the same as it would get alone."""

from __future__ import annotations

import warnings
from collections import deque
from collections.abc import Callable, Collection, Generator, Iterable, Iterator, Mapping
from concurrent.futures import BrokenExecutor, Executor, Future, ThreadPoolExecutor
from contextlib import closing
from typing import Any

import jax

from jaxtraffic.calibration.settings import Settings
from jaxtraffic.data.observations import Observations
from jaxtraffic.data.read import Source, read
from jaxtraffic.data.samples import STATION
from jaxtraffic.errors import InputError, SolveError
from jaxtraffic.stations.processes import count_processes, start_processes
from jaxtraffic.stations.task import Job, Outcome, fit_station

Outcomes = Generator[tuple[str, Outcome], None, None]


def fit_stations(
    data: Observations | Source,
    *,
    skip: Collection[str] = (),
    executor: Any = None,
    progress: Callable[[str], None] | None = None,
    **options: Any,
) -> Iterator[tuple[str, Outcome]]:
    """Fit each station by itself, as `fit` would, on this machine's cores or on a cluster.

    Yields each station's name with its `Fit`, or the error that stopped it, from the station with
    the fewest rows to that with the most. Workers use JAX's settings, such as x64, as they stood
    at the call.

    Args:
        data: What `read` returns, or anything that it reads without options, with stations.
        skip: A station or stations to leave out, such as those that an earlier run finished.
        executor: Any `concurrent.futures.Executor`, or a Dask `Client`. It is left open. Its
            workers need this version of jaxtraffic and no files, and must not be forked from a
            process that has used JAX. By default, processes of this machine.
        progress: Called with a few words, such as "3 of 40 stations done", as each station ends.
        options: As for `fit`.

    Raises:
        InputError: The data or the options can't be used, or a worker has another version.
        SolveError: The executor stopped. One station's failure is yielded, and never raised.

    Example:
        >>> import pandas as pd
        >>> rows = data.table[["density_veh_km", "speed_km_h"]]
        >>> both = pd.concat([rows.assign(station="A"), rows[:5].assign(station="B")])
        >>> {name: type(outcome).__name__ for name, outcome in jt.fit_stations(both)}
        {'B': 'InputError', 'A': 'Fit'}
    """
    if progress is not None and not callable(progress):
        raise InputError(f"progress must be a function of a string, such as print: {progress!r}.")
    settings = Settings(**options)
    stations = split_by_station(data if isinstance(data, Observations) else read(data), settings)
    for name in [skip] if isinstance(skip, str) or not isinstance(skip, Iterable) else skip:
        stations.pop(str(name), None)

    def counted(outcomes: Outcomes) -> Outcomes:
        with closing(outcomes):
            for done, outcome in enumerate(outcomes, 1):
                if progress is not None:
                    progress(f"{done:,} of {len(stations):,} stations done")
                yield outcome

    return counted(fit_each(stations, settings, executor))


def split_by_station(data: Observations, settings: Settings) -> dict[str, Observations]:
    """Each station's rows. What is wrong with the file or the options is raised here, once."""
    data.require_diagram()
    if STATION not in data.table:
        raise InputError("The data have no station column. Name it with --columns station=NAME.")
    settings.checked_parameters(data)
    return dict(data.by_station())


def fit_each(stations: Mapping[str, Observations], settings: Settings, executor: Any) -> Outcomes:
    """The smallest come first, so that results soon begin. Closing it withdraws the rest."""
    waiting = deque(sorted(stations.items(), key=lambda pair: (len(pair[1]), pair[0])))
    job = Job.from_caller(settings)
    if executor is None:
        on_cpu = jax.default_backend() == "cpu" and jax.config.values["jax_default_device"] is None
        return _on_this_machine(waiting, job, count_processes(len(waiting), on_cpu))
    if isinstance(executor, type) or not hasattr(executor, "submit"):
        raise InputError(f"executor must be an Executor or a Dask Client, not {executor!r}.")
    if hasattr(executor, "get_executor"):
        executor = executor.get_executor(pure=False)
    return _on_callers(executor, waiting, job.packed())


def _on(executor: Executor, waiting: deque[tuple[str, Observations]], job: Job) -> Outcomes:
    """A station leaves `waiting` only once it has an outcome."""
    futures: deque[Future[Outcome]] = deque()
    try:
        futures.extend(executor.submit(fit_station, rows, job) for _, rows in waiting)
        while futures:
            outcome = futures[0].result()
            futures.popleft()
            yield waiting.popleft()[0], outcome
    finally:
        for future in futures:
            future.cancel()


def _on_callers(executor: Executor, waiting: deque[tuple[str, Observations]], job: Job) -> Outcomes:
    try:
        yield from _on(executor, waiting, job)
    except InputError:
        raise
    except Exception as error:  # Each kind of executor has errors of its own.
        raise SolveError(
            f"The executor has stopped at station {waiting[0][0]!r} ({error!r}). Check that it "
            "runs, with this version of jaxtraffic, and fit the remaining stations."
        ) from error


def _on_this_machine(waiting: deque[tuple[str, Observations]], job: Job, count: int) -> Outcomes:
    """A worker is usually killed for lack of memory, so half as many go on, down to a thread."""
    while count > 1:
        try:
            with start_processes(count, jax.config.values) as processes:
                yield from _on(processes, waiting, job.packed())
            return
        except (BrokenExecutor, OSError) as error:
            count //= 2
            warnings.warn(
                f"A worker process failed ({type(error).__name__}), and fewer have taken over. If "
                "memory is short, set JAXTRAFFIC_WORKERS lower.",
                stacklevel=1,
            )
    with ThreadPoolExecutor(1) as thread:
        yield from _on(thread, waiting, job)
