"""The global JAX settings that the command, and never the library, turns on."""

import gc
import glob
import os
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from platformdirs import user_cache_path

_CACHE_WARNING = re.compile(
    "Error (reading|writing) persistent compilation cache entry for '(.*?)'"
)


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
    settings = jax.config.values
    folder = cache_folder() / "compiled"
    if settings["jax_compilation_cache_dir"] is None:
        try:
            # Whoever can write a compiled program here can run code as this user.
            for private in (folder.parent, folder):
                private.mkdir(mode=0o700, parents=True, exist_ok=True)
        except OSError:
            return  # A read-only home costs time, not results.
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    if jax.config.values["jax_compilation_cache_dir"] == str(folder):
        _handle_cache_warnings(folder)


def _handle_cache_warnings(folder: Path) -> None:
    """Silence JAX's warnings about the command's own cache, and delete an entry that is damaged.

    A kill or a full disk can cut an entry short, and JAX never overwrites one. It warns, compiles
    the program, and then saves it if the file has gone.
    """
    show = warnings.showwarning

    def show_or_handle(message: Warning | str, *details: Any, **more: Any) -> None:
        if not (match := _CACHE_WARNING.match(str(message))):
            show(message, *details, **more)
        elif match[1] == "reading":  # JAX names the function, which may have several entries.
            for entry in folder.glob(f"{glob.escape(match[2])}-*"):
                with suppress(OSError):
                    entry.unlink()

    if getattr(show, "__module__", None) != __name__:
        warnings.showwarning = show_or_handle
        warnings.filterwarnings("always", _CACHE_WARNING.pattern)
