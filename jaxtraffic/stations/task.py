"""One station's fit, as a worker runs it: in a thread, in another process or on another machine.

`workers.py` submits `fit_station(rows, job)` for each station. Those two arguments hold all that
the fit depends on, so a worker needs no files and no set-up, and gives the result of `fit`.
"""

from __future__ import annotations

import threading
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any

import cloudpickle
import jax
import jax.experimental
import numpy as np

from jaxtraffic.calibration.fit import fit_road
from jaxtraffic.calibration.fit_mean import not_converged
from jaxtraffic.calibration.result import Fit
from jaxtraffic.calibration.settings import Settings
from jaxtraffic.data.observations import Observations
from jaxtraffic.errors import InputError, SolveError

Outcome = Fit | InputError | SolveError
"""A station's fit, or the error that stopped it."""

JaxOptions = tuple[tuple[str, Any], ...]

# The options of JAX that can change a fit's numbers or its errors. `jax.NAME(value)` sets each for
# one thread alone, which leaves a worker that is not ours as it was.
_JAX_OPTIONS = (
    "enable_x64",
    "default_matmul_precision",
    "default_prng_impl",
    "threefry_partitionable",
    "numpy_dtype_promotion",
    "numpy_rank_promotion",
    "debug_nans",
    "debug_infs",
    "disable_jit",
)


@dataclass
class Job:
    """What the stations of one run have in common. Each process holds one copy.

    Attributes:
        settings: The options of `fit`.
        jax_options: The values of `_JAX_OPTIONS` at the call.
        device: The caller's `jax.default_device`, if any. It means nothing to another process.
        is_cancelled: Once set, threads of this process leave their fits at the next stage.
    """

    settings: Settings
    jax_options: JaxOptions
    device: Any = None
    is_cancelled: bool = False
    is_compiled: bool = False
    compiling: threading.Lock = field(default_factory=threading.Lock)

    @classmethod
    def from_caller(cls, settings: Settings) -> Job:
        """With JAX's options as they stand in this thread."""
        values = jax.config.values
        options = tuple((name, values[f"jax_{name}"]) for name in _JAX_OPTIONS)
        return cls(settings, options, values["jax_default_device"])

    def raise_if_cancelled(self, stage: str = "") -> None:
        if self.is_cancelled:
            raise CancelledError

    def __reduce__(self) -> tuple[Any, ...]:
        # cloudpickle can send a user's own law even if it was defined in a notebook.
        return _unpickle_job, (cloudpickle.dumps(self.settings), self.jax_options)


@lru_cache(maxsize=8)
def _unpickle_job(settings: bytes, jax_options: JaxOptions) -> Job:
    """Cached, since JAX would compile the fit again for each new copy of a user's law."""
    with _applied(jax_options):  # Or the float64 arrays of that law would arrive as float32.
        return Job(cloudpickle.loads(settings), jax_options)


def fit_station(rows: Observations, job: Job) -> Outcome:
    """The task. Its `Fit` lacks the settings until the caller applies `with_settings`."""
    with _applied(job.jax_options, job.device):
        with job.compiling:  # Until one fit is through, every thread would compile the same.
            if not job.is_compiled:
                outcome = _fit_or_error(rows, job)
                job.is_compiled = isinstance(outcome, Fit)
                return outcome
        return _fit_or_error(rows, job)


def _fit_or_error(rows: Observations, job: Job) -> Outcome:
    job.raise_if_cancelled()
    try:
        return with_settings(fit_road(rows, job.settings, job.raise_if_cancelled), None)
    except (InputError, SolveError) as error:
        return error.with_traceback(None)  # Its frames hold the fit's arrays.
    except (np.linalg.LinAlgError, OverflowError, ZeroDivisionError):
        return not_converged()  # Or one odd station would end this run, and each that resumes it.


def with_settings(outcome: Outcome, settings: Any) -> Outcome:
    """Settings make no return journey, so that a fit holds the caller's own law and not a copy."""
    if not isinstance(outcome, Fit):
        return outcome
    return replace(outcome, _internals=replace(outcome._internals, settings=settings))


@contextmanager
def _applied(jax_options: JaxOptions, device: Any = None) -> Iterator[None]:
    with ExitStack() as contexts:
        for name, value in jax_options:
            if getattr(jax.config, f"jax_{name}") != value:
                # Before JAX 0.8, `enable_x64` is in `jax.experimental`.
                set_option = getattr(jax if hasattr(jax, name) else jax.experimental, name)
                contexts.enter_context(set_option(value))
        if device is not None:
            contexts.enter_context(jax.default_device(device))
        yield
