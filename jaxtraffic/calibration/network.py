"""Fitting every station of a network, each as it would be fitted alone."""

from __future__ import annotations

import json
from collections.abc import Collection, Iterator
from typing import Any

import jax
import numpy as np

from jaxtraffic.calibration.fit import fit_road
from jaxtraffic.calibration.result import Fit
from jaxtraffic.calibration.saving import from_json
from jaxtraffic.calibration.specification.settings import Data, Settings, observations
from jaxtraffic.calibration.storage.model_file import to_json
from jaxtraffic.data.observations import Observations
from jaxtraffic.data.samples import STATION
from jaxtraffic.errors import InputError, SolveError

Outcome = Fit | InputError | SolveError

_BATCH = 8


def fit_stations(
    data: Data, *, skip: Collection[str] = (), **options: Any
) -> Iterator[tuple[str, Outcome]]:
    """Fit each station by itself, as `fit` would.

    Yields each station's name, as its batch ends, with its `Fit` or the error that stopped it.
    After `jax.distributed.initialize`, every process must make the same call, and gets them all.

    Args:
        skip: Stations to leave out, such as those that an earlier run finished.
        options: As for `fit`.
    """
    settings, rows = Settings(**options), observations(data)
    rows.require_diagram()
    if STATION not in rows.table:
        raise InputError("The data have no station column. Name it with --columns station=NAME.")
    settings.check()  # A wrong option is no fault of any one station.
    stations = rows.by_station()
    # Stations of like size share a batch, so that no process waits long for another.
    waiting = sorted(set(stations) - set(skip), key=lambda x: (len(stations[x]), x))
    processes = jax.process_count()

    def outcomes() -> Iterator[tuple[str, Outcome]]:
        for start in range(0, len(waiting), _BATCH * processes):
            own = waiting[start : start + _BATCH * processes][jax.process_index() :: processes]
            fitted = {name: _outcome(stations[name], settings) for name in own}
            yield from (_gathered(fitted) if processes > 1 else fitted).items()

    return outcomes()


def _outcome(data: Observations, settings: Settings) -> Outcome:
    try:
        return fit_road(data, settings, lambda stage: None)
    except (InputError, SolveError) as error:
        return error


def _gathered(own: dict[str, Outcome]) -> dict[str, Outcome]:
    """Every process's outcomes, which travel as text."""
    from jax.experimental.multihost_utils import process_allgather

    records = [
        (name, type(x).__name__, to_json(x) if isinstance(x, Fit) else str(x))
        for name, x in own.items()
    ]
    text = json.dumps(records).encode()
    padded = text.ljust(process_allgather(np.int32(len(text))).max())
    errors = {error.__name__: error for error in (InputError, SolveError)}
    return {
        name: errors[kind](content) if kind in errors else from_json(content, name)
        for part in process_allgather(np.frombuffer(padded, np.uint8))
        for name, kind, content in json.loads(part.tobytes())
    }
