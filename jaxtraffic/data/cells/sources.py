"""The files that a user names, and those inside the folders and ZIP archives that they name."""

from __future__ import annotations

import io
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path, PurePath

from jaxtraffic.data.cells import files

_ZIP_START = (b"PK\x03\x04", b"PK\x05\x06")


@dataclass(frozen=True)
class Entry:
    path: PurePath  # through its archive, if it is in one
    load: Callable[[], bytes]

    @property
    def name(self) -> str:
        return self.path.name


def file_entry(path: Path) -> Entry:
    return Entry(path.absolute(), partial(files.read_bytes, path))


def is_zip(data: bytes) -> bool:
    return data.startswith(_ZIP_START)


def folder_entries(folder: Path) -> list[Entry]:
    found = sorted(path for path in folder.rglob("*") if path.is_file())
    return [file_entry(path) for path in found if not _is_hidden(path.relative_to(folder))]


@contextmanager
def archive_entries(path: PurePath, data: bytes) -> Iterator[list[Entry]]:
    """The members of a ZIP archive. None is unpacked before its turn, and none to the disk."""
    with files.unpacking(path.name):
        archive = zipfile.ZipFile(io.BytesIO(data))

    def load(member: zipfile.ZipInfo) -> bytes:
        with files.unpacking(path.name), archive.open(member) as stream:
            content = stream.read(member.file_size)
        return files.unpack(PurePath(member.filename).name, content)

    with archive:
        members = [member for member in archive.infolist() if not member.is_dir()]
        files.check_size(path.name, sum(member.file_size for member in members), packed=len(data))
        yield [
            Entry(path / member.filename.lstrip("/"), partial(load, member))
            for member in members
            if not _is_hidden(PurePath(member.filename))
        ]


def _is_hidden(path: PurePath) -> bool:
    return any(part.startswith((".", "__MACOSX", "~$")) and part != ".." for part in path.parts)
