"""From a path to its bytes: unpacked, in UTF-8, and within the limits on size.

This is the first step for every file. Folders and ZIP archives are listed as `SourceFile`s, which
load only when their turn comes.
"""

import bz2
import codecs
import gzip
import io
import lzma
import mmap
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path, PurePath
from typing import IO, Any

import charset_normalizer
import numpy as np

from jaxtraffic.errors import InputError, Remark

MAX_ROWS = 50_000_000
MAX_BYTES = 4 * 2**30
MAX_CELLS = 1_000_000_000
MAX_XML_BYTES = 2**30
# Detector data packs 5 to 30 times. Past this ratio a file is refused before it fills the memory.
MAX_PACKING = 200
_ALWAYS_UNPACKED = 64 * 2**20

_PACKERS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b\x08": gzip.open,
    **{b"BZh%d1AY&SY" % level: bz2.open for level in range(1, 10)},
    b"\xfd7zXZ\x00": lzma.open,
}
# What spreadsheets save. With more to choose from, a short Western file is taken for another.
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]
_ZIP_START = (b"PK\x03\x04", b"PK\x05\x06")


def check_rows(name: str, rows: int, width: int = 1) -> None:
    if rows * width > MAX_CELLS and rows <= MAX_ROWS:
        raise InputError(f"{name} has over {MAX_CELLS:,} cells, the limit. Remove some columns.")
    if rows > MAX_ROWS:
        raise InputError(f"{name} has over {MAX_ROWS:,} rows, the limit. Read a part at a time.")


def check_size(name: str, size: int, *, packed: int | None = None, xml: bool = False) -> None:
    limit = MAX_XML_BYTES if xml else MAX_BYTES
    if size > limit:
        raise InputError(f"{name} holds over {limit / 2**30:g} GiB, the limit. Split it.")
    if packed is not None and size > max(_ALWAYS_UNPACKED, MAX_PACKING * packed):
        raise InputError(
            f"{name} unpacks to over {MAX_PACKING} times its size, the limit. If it really is "
            "detector data, unpack it yourself."
        )


@contextmanager
def unpacking(name: str) -> Iterator[None]:
    """Turn the many ways in which a damaged archive fails into one message."""
    try:
        yield
    except (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as e:
        raise InputError(f"{name} can't be unpacked ({e}). Download or save it again.") from None


def read_bytes(path: Path) -> bytes:
    """The content of a file or a pipe, unpacked if it is gzip, bzip2 or xz."""
    try:
        with path.open("rb") as file:
            size = path.stat().st_size
            check_size(path.name, size, xml=file.peek(8).lstrip(codecs.BOM_UTF8).startswith(b"<"))
            data = file.read() if size else _read_stream(path.name, file, None)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Check the path.") from None
    return unpack(path.name, data)


def map_plain_table(path: Path) -> mmap.mmap | None:
    """An ASCII table that needs no unpacking or decoding, left where it lies. Otherwise None.

    Copying it into memory would take a quarter of the time of reading it.
    """
    with suppress(OSError, ValueError):
        if path.is_file() and path.stat().st_size <= MAX_BYTES:
            with path.open("rb") as file:
                text = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
            is_table = re.match(rb'(?!PAR1)["\w][\t\r\n -~]*\Z', text[:4096]) and text[-1] != 0x1A
            # As signed bytes, those beyond ASCII are negative.
            if is_table and np.frombuffer(text, np.int8).min() >= ord("\t"):
                return text
    return None


def unpack(name: str, data: bytes) -> bytes:
    for magic, packer in _PACKERS.items():
        if data.startswith(magic):
            with unpacking(name), packer(io.BytesIO(data)) as stream:
                return _read_stream(name, stream, len(data))
    return data


def _read_stream(name: str, stream: IO[bytes], packed: int | None) -> bytes:
    blocks, size = [], 0
    while block := stream.read(2**24):
        blocks.append(block)
        size += len(block)
        check_size(name, size, packed=packed)
    return b"".join(blocks)


def as_utf8(name: str, data: bytes, encoding: str | None) -> tuple[bytes, list[Remark]]:
    """The text in UTF-8 with no byte-order mark, and a note if it was in no kind of Unicode."""
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{name} is an old or encrypted Excel file. Save it as xlsx or CSV.")
    choices = [encoding] if encoding else _ENCODINGS
    found = charset_normalizer.from_bytes(data, cp_isolation=choices, threshold=1).best()
    other = ("encoding", "NAME", "(cp1251 for Cyrillic, gbk, cp932, cp949 and so on)")
    if found is None or re.search(r"[\x01-\x08\x0e-\x19]", str(found)[:4096]):
        raise InputError(
            f"{name} is not text in {encoding or 'Unicode or Windows-1252'}, or any format that "
            "jaxtraffic reads. Save it as CSV or xlsx, or name its encoding.",
            other,
        )
    text = str(found).lstrip("\ufeff").rstrip("\x1a").replace("\x00", "")
    western = Remark(f"{name} was read as Windows-1252, which garbles other scripts.", other)
    return text.encode(), [western] * (found.encoding == "cp1252" and not encoding)


@dataclass(frozen=True)
class SourceFile:
    path: PurePath  # through its archive, if it is in one
    load: Callable[[], bytes]

    @property
    def name(self) -> str:
        return self.path.name


def file_entry(path: Path) -> SourceFile:
    return SourceFile(path.absolute(), partial(read_bytes, path))


def is_zip(data: bytes) -> bool:
    return data.startswith(_ZIP_START)


def folder_entries(folder: Path) -> list[SourceFile]:
    found = sorted(path for path in folder.rglob("*") if path.is_file())
    return [file_entry(path) for path in found if not _is_hidden(path.relative_to(folder))]


@contextmanager
def archive_entries(path: PurePath, data: bytes) -> Iterator[list[SourceFile]]:
    """The members of a ZIP archive. None is unpacked before its turn, and none to the disk."""
    with unpacking(path.name):
        archive = zipfile.ZipFile(io.BytesIO(data))

    def load(member: zipfile.ZipInfo) -> bytes:
        with unpacking(path.name), archive.open(member) as stream:
            content = stream.read(member.file_size)
        return unpack(PurePath(member.filename).name, content)

    with archive:
        members = [member for member in archive.infolist() if not member.is_dir()]
        check_size(path.name, sum(member.file_size for member in members), packed=len(data))
        yield [
            SourceFile(path / member.filename.lstrip("/"), partial(load, member))
            for member in members
            if not _is_hidden(PurePath(member.filename))
        ]


def _is_hidden(path: PurePath) -> bool:
    return any(part.startswith((".", "__MACOSX", "~$")) and part != ".." for part in path.parts)
