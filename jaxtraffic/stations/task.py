"""One station's fit, as a worker runs it: in a thread, in another process or on another machine.

The task's arguments hold all that the fit depends on, so a worker needs no files and no set-up.
"""

from __future__ import annotations

import os
import socket
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import lru_cache
from importlib.metadata import version
from typing import Any

import cloudpickle
import jax
import jax.experimental
import numpy as np

from jaxtraffic.calibration.fit import fit_road
from jaxtraffic.calibration.result import Fit
from jaxtraffic.calibration.settings import Settings
from jaxtraffic.data.observations import Observations
from jaxtraffic.errors import InputError, SolveError

Outcome = Fit | InputError | SolveError
"""A station's fit, or the error that stopped it."""

VERSION = version("jaxtraffic")
# The options of JAX that can change a fit's numbers or its errors. `jax.NAME(value)` sets each for
# one thread alone, which leaves a worker that is not ours as it was.
_JAX_OPTIONS = (
    *("enable_x64", "default_device", "default_matmul_precision", "default_prng_impl"),
    *("threefry_partitionable", "numpy_dtype_promotion", "numpy_rank_promotion"),
    *("debug_nans", "debug_infs", "disable_jit"),
)


@dataclass(frozen=True)
class Job:
    """What the stations of one run share: `fit`'s options, and the caller's JAX and jaxtraffic."""

    settings: Settings | bytes
    jax_options: tuple[tuple[str, Any], ...]
    version: str

    @classmethod
    def from_caller(cls, settings: Settings) -> Job:
        """With JAX's options as they stand in this thread."""
        values = jax.config.values
        return cls(settings, tuple((x, values[f"jax_{x}"]) for x in _JAX_OPTIONS), VERSION)

    def packed(self) -> Job:
        """For another process. cloudpickle can send a law that was defined in a notebook."""
        try:
            settings = cloudpickle.dumps(self.settings)
        except Exception as error:  # A user's object may raise anything.
            raise InputError(
                f"The options can't be sent to a worker ({error}). Set JAXTRAFFIC_WORKERS=1 and "
                "give no executor, to fit in this process."
            ) from None
        options = tuple(pair for pair in self.jax_options if pair[0] != "default_device")
        return replace(self, settings=settings, jax_options=options)


def fit_station(rows: Observations, job: Job) -> Outcome:
    if job.version != VERSION:
        raise InputError(
            f"A worker on {socket.gethostname()} has jaxtraffic {VERSION}, and this run has "
            f"{job.version}. Install the same version there and restart it, or stop that worker."
        )
    with ExitStack() as contexts:
        for name, value in job.jax_options:
            if getattr(jax.config, f"jax_{name}") != value:
                # Before JAX 0.8, `enable_x64` is in `jax.experimental`.
                set_option = getattr(jax if hasattr(jax, name) else jax.experimental, name)
                contexts.enter_context(set_option(value))
        settings = _unpacked(job) if isinstance(job.settings, bytes) else job.settings
        try:
            return fit_road(rows, settings, lambda stage: None)
        except (InputError, SolveError) as error:
            return error.with_traceback(None)  # Its frames hold the fit's arrays.
        except (np.linalg.LinAlgError, ArithmeticError) as error:
            # Or one odd station would end this run, and each that resumes it.
            return SolveError(f"The fit failed ({error}). Check this station's rows.")


@lru_cache(maxsize=8)
def _unpacked(job: Job) -> Settings:
    """Cached, since JAX would compile the fit again for each new copy of a user's law."""
    # Before its first array, or each worker would claim three quarters of a GPU's memory.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    return cloudpickle.loads(job.settings)
