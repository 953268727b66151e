"""Fitting every station of a network, each as it would be fitted alone."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from typing import Any

import jax

from jaxtraffic.calibration.settings import Data, Settings, observations
from jaxtraffic.data.observations import Observations
from jaxtraffic.data.samples import STATION
from jaxtraffic.errors import InputError
from jaxtraffic.stations.distributed import Noticeboard
from jaxtraffic.stations.outcomes import Outcome
from jaxtraffic.stations.pool import Pool
from jaxtraffic.stations.sharing import share_out, smallest_first


def fit_stations(
    data: Data, *, skip: Collection[str] = (), **options: Any
) -> Iterator[tuple[str, Outcome]]:
    """Fit each station by itself, as `fit` would, on all cores and local devices.

    Yields each station's name with its `Fit`, or the error that stopped it, from the station with
    the fewest rows to that with the most. After `jax.distributed.initialize`, every process must
    make the same call, and gets them all.

    Args:
        data: What `read` returns, or anything that it reads without options, with stations.
        skip: Stations to leave out, such as those that an earlier run finished.
        options: As for `fit`.

    Example:
        >>> import pandas as pd
        >>> rows = data.table[["density_veh_km", "speed_km_h"]]
        >>> network = pd.concat([rows.assign(station="A"), rows[:5].assign(station="B")])
        >>> {name: type(outcome).__name__ for name, outcome in jt.fit_stations(network)}
        {'B': 'InputError', 'A': 'Fit'}
    """
    settings = Settings(**options)
    stations = stations_to_fit(observations(data), settings)
    names, processes = smallest_first(stations, skip), jax.process_count()
    pool = Pool(stations, settings, expected=len(names) // processes)
    if processes > 1:
        return _with_other_processes(names, pool, Noticeboard(names, stations, settings))
    return _alone(names, pool)


def stations_to_fit(data: Observations, settings: Settings) -> dict[str, Observations]:
    """Each station's rows. What is wrong with the file or the options is no station's fault."""
    data.require_diagram()
    if STATION not in data.table:
        raise InputError("The data have no station column. Name it with --columns station=NAME.")
    settings.check()
    return data.by_station()


def _alone(names: Sequence[str], pool: Pool) -> Iterator[tuple[str, Outcome]]:
    ready: dict[str, Outcome] = {}
    with pool:
        arriving = share_out(names, [pool])
        for name in names:
            while name not in ready:
                ready.update([next(arriving)])
            yield name, ready.pop(name)


def _with_other_processes(
    names: Sequence[str], pool: Pool, board: Noticeboard
) -> Iterator[tuple[str, Outcome]]:
    """Each process yields what is on the board, so that all have the same in the same order."""
    try:
        with pool:
            arriving = share_out(board.claims(), [pool])
            for name in names:
                while (outcome := board.look_up(name)) is None and (own := next(arriving, None)):
                    board.post(*own)
                yield name, board.wait_for(name) if outcome is None else outcome
    finally:
        board.leave()
