"""Sharing stations among the processes of `jax.distributed`, through its key-value store.

No collective is used, so the processes may differ in their devices and need not keep in step.
"""

from __future__ import annotations

import hashlib
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import count

from jax._src.distributed import global_state
from jax.errors import JaxRuntimeError

from jaxtraffic.calibration.settings import Settings
from jaxtraffic.data.observations import Observations
from jaxtraffic.errors import SolveError
from jaxtraffic.stations.folder import fingerprint
from jaxtraffic.stations.outcomes import Outcome, as_text, from_text

_PAUSE_SECONDS = 0.05
_calls = count()


class Noticeboard:
    """Where the processes of one call claim stations, and post what became of them.

    Its name comes from the work, so a process that was given other rows never takes these results.
    """

    def __init__(
        self, names: Sequence[str], stations: Mapping[str, Observations], settings: Settings
    ) -> None:
        work = repr([(name, fingerprint(stations[name], settings)) for name in names])
        self._board = f"jaxtraffic/{next(_calls)}/{hashlib.sha256(work.encode()).hexdigest()}"
        self._numbers = {name: number for number, name in enumerate(names)}
        self._settings, self._process = settings, str(global_state.process_id)

    def claims(self) -> Iterator[str]:
        """The stations that this process is the first to ask for."""
        for station, number in self._numbers.items():
            try:
                self._set(f"claim/{number}", self._process)
            except JaxRuntimeError as error:
                if "ALREADY_EXISTS" not in str(error):
                    raise
            else:
                yield station

    def post(self, station: str, outcome: Outcome) -> None:
        self._set(f"outcome/{self._numbers[station]}", as_text(outcome))

    def leave(self) -> None:
        """Say that this process will post no more."""
        with suppress(JaxRuntimeError):
            self._set(f"left/{self._process}", "yes")

    def look_up(self, station: str) -> Outcome | None:
        text = self._get(f"outcome/{self._numbers[station]}")
        return None if text is None else from_text(text, self._settings)

    def wait_for(self, station: str) -> Outcome:
        """The outcome of a station that another process has claimed."""
        owner = self._get(f"claim/{self._numbers[station]}")
        while True:
            has_left = self._get(f"left/{owner}")
            if (outcome := self.look_up(station)) is not None:
                return outcome
            if has_left:
                raise SolveError(
                    f"Process {owner} stopped before it had fitted station {station!r}. See its "
                    "output, and start again with the finished stations in `skip`."
                )
            time.sleep(_PAUSE_SECONDS)

    def _set(self, key: str, value: str) -> None:
        assert global_state.client is not None
        global_state.client.key_value_set(f"{self._board}/{key}", value)

    def _get(self, key: str) -> str | None:
        assert global_state.client is not None
        try:
            return global_state.client.key_value_try_get(f"{self._board}/{key}")
        except JaxRuntimeError as error:
            if "NOT_FOUND" not in str(error):
                raise
            return None
