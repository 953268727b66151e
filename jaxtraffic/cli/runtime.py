"""The global JAX settings that the command, and never the library, turns on."""

import gc
import os
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from platformdirs import user_cache_path

_CACHE_WARNING = re.compile("Error (reading|writing) persistent compilation cache")
# JAX drops the programs that were used longest ago. It looks at them all whenever it adds one, so a
# larger cache would slow every first run.
_CACHE_BYTES = 64 * 2**20


def cache_folder() -> Path:
    """Where compiled programs and downloads are kept between runs."""
    return Path(os.environ.get("JAXTRAFFIC_CACHE") or user_cache_path("jaxtraffic", False))


@contextmanager
def quick_imports() -> Iterator[None]:
    """Spare the collector from searching what a fresh process imports, none of which is garbage."""
    if "jax" in sys.modules or not gc.isenabled():
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def start_jax() -> None:
    """Turn on float64, and keep compiled programs so that the next run starts warm."""
    import jax

    jax.config.update("jax_enable_x64", True)
    if jax.config.values["jax_compilation_cache_dir"] is not None:
        return
    folder = cache_folder() / "programs"
    try:
        # Whoever can write a compiled program here can run code as this user.
        for private in (folder.parent, folder):
            private.mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError:
        return  # A read-only home costs time, not results.
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    if jax.config.values["jax_compilation_cache_max_size"] == -1:
        jax.config.update("jax_compilation_cache_max_size", _CACHE_BYTES)
    _empty_when_damaged(folder)


def _empty_when_damaged(folder: Path) -> None:
    """Silence JAX's warnings about the command's own cache, and start it afresh on each.

    A kill or a full disk can cut an entry short. JAX never mends one, and may then add no others.
    """
    show = warnings.showwarning

    def show_or_empty(message: Warning | str, *details: Any, **more: Any) -> None:
        if not _CACHE_WARNING.match(str(message)):
            show(message, *details, **more)
            return
        for entry in folder.glob("[!.]*"):
            with suppress(OSError):
                entry.unlink()

    warnings.showwarning = show_or_empty
    warnings.filterwarnings("always", _CACHE_WARNING.pattern)
