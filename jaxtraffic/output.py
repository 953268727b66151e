"""Writing files so that none is left half written and no text turns into a formula."""

from __future__ import annotations

import os
import re
import sys
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO

from jaxtraffic.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

_FORMULA_START = re.compile(r"^(?=[=+\-@\t\r])")


def output_folder(path: str | os.PathLike[str]) -> Path:
    """Check, before any slow work, that `path` is or can become a folder to write in."""
    folder = Path(path)
    existing = next(p for p in (folder, *folder.absolute().parents) if p.exists())
    if not existing.is_dir():
        raise InputError(f"{existing} is a file. Give --out a folder.")
    if not os.access(existing, os.W_OK):
        raise InputError(f"{existing} is not writable. Give --out another folder.")
    return folder


@contextmanager
def sole_writer(folder: Path) -> Iterator[None]:
    """Keep other runs out of `folder`. The system drops the lock however the process ends."""
    is_new = not folder.exists()
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / ".lock"
    with path.open("ab") as file:
        try:
            _lock(file)
            # A run that has just ended took its file away, and a lock on that is worth nothing.
            is_ours = os.path.samestat(path.stat(), os.fstat(file.fileno()))
        except (BlockingIOError, PermissionError, FileNotFoundError):
            is_ours = False
        except OSError:
            is_ours = True  # Some cluster file systems have no locks.
        if not is_ours:
            raise InputError(
                f"Another run is writing in {folder}. Wait for it, or give --out another folder."
            )
        try:
            yield
        finally:
            with suppress(OSError):
                path.unlink()
                if is_new:
                    folder.rmdir()  # Only if the run wrote nothing.


def _lock(file: BinaryIO) -> None:
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)


def write_files(contents: Mapping[Path, str | bytes]) -> None:
    """Write every file beside its target first, then move them all into place, in order."""
    staged: dict[Path, Path] = {}
    try:
        for path, content in contents.items():
            if path.is_dir():
                raise InputError(f"{path} is a folder, not a file. Move it, or write elsewhere.")
            path.parent.mkdir(parents=True, exist_ok=True)
            staged[path] = path.with_name(f".{uuid.uuid4().hex}.part")
            with staged[path].open("wb") as file:
                file.write(content.encode() if isinstance(content, str) else content)
                file.flush()
                os.fsync(file.fileno())
        for path, partial in staged.items():
            partial.replace(path)
    finally:
        for partial in staged.values():
            partial.unlink(missing_ok=True)


def csv_text(table: pd.DataFrame, *, digits: int = 10, header: bool = True) -> str:
    """CSV in which text that a spreadsheet would run as a formula starts with an apostrophe."""

    def as_text(cell: object) -> object:
        return _FORMULA_START.sub("'", cell) if isinstance(cell, str) else cell

    safe = table.copy(deep=False)
    for name in safe.columns:
        if safe[name].dtype.kind in "OUT":
            safe[name] = safe[name].map({cell: as_text(cell) for cell in safe[name].unique()})
    return safe.rename(columns=as_text).to_csv(
        index=False, header=header, float_format=f"%.{digits}g", lineterminator="\n"
    )
