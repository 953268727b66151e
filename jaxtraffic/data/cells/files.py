"""From a path to its bytes: unpacked, in UTF-8, and within the limits on size.

This is the first step for every file. Folders and ZIP archives are listed as `SourceFile`s, which
load only when their turn comes.
"""

from __future__ import annotations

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

import numpy as np

from jaxtraffic.errors import InputError

MAX_ROWS = 50_000_000
MAX_BYTES = 4 * 2**30
MAX_CELLS = 1_000_000_000
MAX_XML_BYTES = 2**30
# Detector data packs 5 to 30 times. Past this ratio a file is refused before it fills the memory.
MAX_PACKING = 200
_ALWAYS_UNPACKED = 64 * 2**20
LEAST_MAPPED_BYTES = 2**24

_PACKERS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b\x08": gzip.open,
    **{b"BZh%d1AY&SY" % level: bz2.open for level in range(1, 10)},
    b"\xfd7zXZ\x00": lzma.open,
}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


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
    with _opened(path) as file:
        size = path.stat().st_size
        check_size(path.name, size, xml=file.peek(8).lstrip(codecs.BOM_UTF8).startswith(b"<"))
        data = file.read() if size else _read_stream(path.name, file, None)
    return unpack(path.name, data)


def map_plain_table(path: Path) -> mmap.mmap | None:
    """A large ASCII table that needs no unpacking or decoding, left where it lies. Otherwise None.

    Copying it into memory would take a quarter of the time of reading it.
    """
    with suppress(OSError, ValueError):
        if path.is_file() and LEAST_MAPPED_BYTES <= path.stat().st_size <= MAX_BYTES:
            with path.open("rb") as file:
                text = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
            is_table = re.match(rb'(?!PAR1)["\w][\t\r\n -~]*\Z', text[:4096]) and text[-1] != 0x1A
            # As signed bytes, those beyond ASCII are negative.
            if is_table and np.frombuffer(text, np.int8).min() >= ord("\t"):
                return text
    return None


def read_start(path: Path) -> bytes:
    """The first few kilobytes of a file's content."""
    with _opened(path) as file:
        packer = _packer(file.peek(16))
        with unpacking(path.name):
            return (packer(file) if packer else file).read(2**14)


def unpack(name: str, data: bytes) -> bytes:
    if (packer := _packer(data)) is None:
        return data
    with unpacking(name), packer(io.BytesIO(data)) as stream:
        return _read_stream(name, stream, len(data))


def _packer(start: bytes) -> Callable[..., Any] | None:
    return next((packer for magic, packer in _PACKERS.items() if start.startswith(magic)), None)


@contextmanager
def _opened(path: Path) -> Iterator[io.BufferedReader]:
    try:
        with path.open("rb") as file:
            yield file
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Check the path.") from None


def _read_stream(name: str, stream: IO[bytes], packed: int | None) -> bytes:
    blocks, size = [], 0
    while block := stream.read(2**24):
        blocks.append(block)
        size += len(block)
        check_size(name, size, packed=packed)
    return b"".join(blocks)


def as_utf8(name: str, data: bytes, encoding: str | None) -> tuple[bytes, list[str]]:
    """The text in UTF-8 with no byte-order mark, and a warning if its encoding was a guess."""
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{name} is an old or encrypted Excel file. Save it as xlsx or CSV.")
    warnings = []
    if encoding := _marked_encoding(data) or encoding:
        try:
            data = data.decode(encoding).encode()
        except UnicodeError:
            raise InputError(f"{name} is not valid {encoding}. Check --encoding.") from None
    while data.startswith(codecs.BOM_UTF8):
        data = data[3:]
    data = data.rstrip(b"\x00\x1a")
    if re.search(rb"[\x01-\x08\x0e-\x19]", data[:4096]):
        raise InputError(
            f"{name} is not text, or any format that jaxtraffic reads. Save it as CSV or xlsx."
        )
    if not data.isascii():
        try:
            data.decode()
        except UnicodeDecodeError:
            data = _decode_western(name, data)
            warnings.append(
                f"{name} is not UTF-8, and was read as Windows-1252. If names look wrong, give "
                "--encoding."
            )
    return data.replace(b"\x00", b"") if b"\x00" in data else data, warnings


def _decode_western(name: str, data: bytes) -> bytes:
    """Take stray bytes as Western letters. Whole words of them are some other script."""
    text = data.decode(errors="surrogateescape")
    if any(re.search("[\udc80-\udcff]", word) for word in re.findall(r"[^\x00-\x7f]{3,}", text)):
        raise InputError(
            f"{name} is not UTF-8. Name its encoding, as in --encoding cp1251 (Cyrillic), gbk "
            "(Chinese), cp932 (Japanese), cp949 (Korean) or cp1252 (Western)."
        )
    letters = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
    return text.translate(letters).encode()


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    if re.match(rb"(?:[\t-~]\x00){4}", data):
        return "utf-16-le"
    if re.match(rb"(?:\x00[\t-~]){4}", data):
        return "utf-16-be"
    declared = re.match(rb"""\s*<\?xml[^>]*encoding=["']([\w-]+)""", data[:200])
    if declared and not declared[1].lower().startswith(b"utf"):
        try:
            "".encode(declared[1].decode())
        except LookupError:
            return None
        return declared[1].decode()
    return None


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
