"""JAX's compilation cache, made to survive a killed run and a read-only folder.

JAX writes an entry in place and never replaces it, so one that was cut short stays so.
"""

from __future__ import annotations

from contextlib import suppress
from pathlib import Path

import jax
from jax._src import compilation_cache

from jaxtraffic.output import write_files


class _WholeEntries:
    """The same files as JAX's own cache has, with its interface."""

    def __init__(self, folder: str) -> None:
        self._path = Path(folder)

    def get(self, key: str) -> bytes | None:
        try:
            entry = (self._path / f"{key}-cache").read_bytes()
            compilation_cache.decompress_executable(entry)
        except Exception:  # Each of JAX's compressors has its own error.
            return None
        return entry

    def put(self, key: str, value: bytes) -> None:
        with suppress(OSError):  # A read-only cache costs time, not results.
            write_files({self._path / f"{key}-cache": value})


def keep_entries_whole() -> None:
    """For the rest of this process. A cache that is remote or limited in size is left to JAX."""
    folder, limit = (jax.config.values[f"jax_compilation_cache_{x}"] for x in ("dir", "max_size"))
    is_plain = folder and "://" not in folder and limit == -1
    if is_plain and compilation_cache.get_file_cache is not _open_store:
        # JAX has no public way to choose the store.
        vars(compilation_cache)["get_file_cache"] = _open_store
        compilation_cache.reset_cache()


def _open_store(path: str) -> tuple[_WholeEntries, str]:
    return _WholeEntries(path), path
