"""A process that fits stations on one core, out of reach of the interpreter's lock.

It is a new program. A fork would be unsafe beside JAX's threads, and `multiprocessing` would run
the user's script again.
"""

from __future__ import annotations

import os
import pickle
import subprocess
import sys
from collections.abc import Mapping
from contextlib import suppress
from typing import IO, Any, cast

import jax

from jaxtraffic.calibration.settings import Settings
from jaxtraffic.data.observations import Observations
from jaxtraffic.stations.compiled_cache import keep_entries_whole
from jaxtraffic.stations.outcomes import Outcome, outcome_of

_THREAD_COUNTS = ("PJRT_NPROC", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
# On one core, handing each small program to another thread only costs time.
_OWN_SETTINGS = {"jax_default_device": None, "jax_cpu_enable_async_dispatch": False}
WORKER_FAILURES = (OSError, EOFError, pickle.PickleError)


class WorkerProcess:
    """It ends when its input does, so it does not outlive a parent that was killed."""

    def __init__(self, jax_settings: Mapping[str, Any]) -> None:
        self._jax_settings = {**jax_settings, **_OWN_SETTINGS}
        paths = os.pathsep.join(str(path) or os.curdir for path in sys.path)
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__],
            env=os.environ | dict.fromkeys(_THREAD_COUNTS, "1") | {"PYTHONPATH": paths},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,  # If it fails, the parent fits the station and sees why.
            # Ctrl-C is the parent's to handle. A session of its own would also escape `nice`.
            process_group=0,
        )
        self._requests = cast(IO[bytes], self._process.stdin)
        self._answers = cast(IO[bytes], self._process.stdout)

    def fit(self, data: Observations, settings: Settings) -> Outcome:
        """Raises one of `WORKER_FAILURES` if the process has gone."""
        _send((self._jax_settings, data, settings), self._requests)
        return pickle.load(self._answers)

    def stop(self) -> None:
        self._process.kill()
        self._process.wait()
        self._answers.close()
        with suppress(OSError):
            self._requests.close()


def _send(message: Any, stream: IO[bytes]) -> None:
    stream.write(pickle.dumps(message))
    stream.flush()


def _serve() -> None:
    answers = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # Whatever prints must not spoil an answer.
    jax_settings, data, settings = pickle.load(sys.stdin.buffer)
    for name, own in jax.config.values.items():
        if jax_settings.get(name, own) != own:
            jax.config.update(name, jax_settings[name])
    keep_entries_whole()
    while True:
        _send(outcome_of(data, settings, lambda stage: None), answers)
        _, data, settings = pickle.load(sys.stdin.buffer)


if __name__ == "__main__":
    with suppress(EOFError, BrokenPipeError):
        _serve()
