"""`fit_stations`: a fit for each station of a data set, the same as it would get alone.

It splits the rows by station, has `workers.py` fit them, and yields the outcomes in a fixed order.
The command's run, which saves and resumes, is in `folder.py` and starts with the same steps.
"""

from __future__ import annotations

import hashlib
import json
from collections.abc import Collection, Generator, Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from importlib.metadata import version
from typing import Any

import jax
import pandas as pd

from jaxtraffic.calibration.fit_mean import Progress
from jaxtraffic.calibration.model_file import settings_record
from jaxtraffic.calibration.settings import Data, Settings, observations
from jaxtraffic.data.observations import Observations
from jaxtraffic.data.samples import STATION
from jaxtraffic.errors import InputError
from jaxtraffic.stations.distributed import StationExchange
from jaxtraffic.stations.task import Job, Outcome
from jaxtraffic.stations.workers import Workers

_VERSION = version("jaxtraffic")


def fit_stations(
    data: Data,
    *,
    skip: Collection[str] = (),
    executor: Any = None,
    progress: Progress | None = None,
    **options: Any,
) -> Iterator[tuple[str, Outcome]]:
    """Fit each station by itself, as `fit` would, on all cores and local devices or on a cluster.

    Yields each station's name with its `Fit`, or the error that stopped it, from the station with
    the fewest rows to that with the most. Workers use JAX's settings, such as x64, as they stood
    at the call.

    After `jax.distributed.initialize`, and with no `executor`, the processes share the stations.
    Every process must make the same call, and gets them all. If one leaves the loop with stations
    in hand, the others raise `SolveError` when they reach one of those.

    Args:
        data: What `read` returns, or anything that it reads without options, with stations.
        skip: A station or stations to leave out, such as those that an earlier run finished.
        executor: Any `concurrent.futures.Executor`, or a Dask `Client`. It is left open. Its
            workers need this version of jaxtraffic and no files, and must not be forked from a
            process that has used JAX. By default, threads or processes of this machine.
        progress: Called with a few words, such as "3 of 40 stations done", as each station ends.
        options: As for `fit`.

    Raises:
        InputError: The data or the options can't be used, or a Dask worker has another version.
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
    stations = split_by_station(observations(data), settings)
    skipped = [skip] if isinstance(skip, str) or not isinstance(skip, Iterable) else skip
    names = smallest_first(stations, skip=map(str, skipped))
    processes = jax.process_count() if executor is None else 1
    # Made before the first `next`, so that errors and JAX's settings are those of this call.
    workers = Workers(stations, Job.from_caller(settings), len(names) // processes, executor)
    exchange = None
    if processes > 1:  # Named for the work, so that no process takes the fits of other rows.
        work = work_fingerprint({name: fingerprint(stations[name], settings) for name in names})
        exchange = StationExchange(work, settings)
    return _in_order(names, _outcomes(names, workers, exchange), progress)


def _outcomes(
    names: Sequence[str], workers: Workers, exchange: StationExchange | None
) -> Generator[tuple[str, Outcome]]:
    with workers:
        if exchange is None:
            yield from workers.fit_each(names)
        else:
            with exchange:
                yield from exchange.fit_and_receive(names, workers, everyone_receives=True)


def _in_order(
    names: Sequence[str], arriving: Generator[tuple[str, Outcome]], progress: Progress | None
) -> Iterator[tuple[str, Outcome]]:
    """Hold back each outcome until those before it in `names` have come."""
    early: dict[str, Outcome] = {}
    with closing(arriving):
        for yielded, name in enumerate(names):
            while name not in early:
                early.update([next(arriving)])
                if progress is not None:
                    progress(f"{yielded + len(early):,} of {len(names):,} stations done")
            yield name, early.pop(name)


def split_by_station(data: Observations, settings: Settings) -> dict[str, Observations]:
    """Each station's rows. What is wrong with the file or the options is raised here, once."""
    data.require_diagram()
    if STATION not in data.table:
        raise InputError("The data have no station column. Name it with --columns station=NAME.")
    settings.check()
    return data.by_station()


def smallest_first(stations: Mapping[str, Observations], skip: Iterable[str]) -> list[str]:
    """The order of fitting, in which results soon begin to come."""
    return sorted(set(stations) - set(skip), key=lambda name: (len(stations[name]), name))


def fingerprint(rows: Observations, settings: Settings) -> str:
    """A hash that changes if a station's rows, the settings or the package's version do."""
    digest = hashlib.sha256(json.dumps(settings_record(settings), sort_keys=True).encode())
    digest.update(f"{_VERSION} {rows.share_of}".encode())
    digest.update(pd.util.hash_pandas_object(rows.table, index=False).to_numpy().tobytes())
    return digest.hexdigest()[:32]


def work_fingerprint(fingerprints: Mapping[str, str]) -> str:
    """One hash of all stations' names and fingerprints, by which processes compare their work."""
    return hashlib.sha256(repr(sorted(fingerprints.items())).encode()).hexdigest()
