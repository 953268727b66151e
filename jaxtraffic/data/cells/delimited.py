"""Text tables to cells: CSV, TSV, semicolons, bars or white space.

Each delimiter is tried on the first rows, and the one that gives the best header wins. PyArrow then
parses a regular body. A ragged one is parsed row by row, which is several times slower.
"""

import csv
import io
import mmap
import re
from collections.abc import Iterable, Iterator
from itertools import islice

import pandas as pd
import pyarrow as pa
from pyarrow import csv as arrow_csv

from jaxtraffic.data.cells import files
from jaxtraffic.data.cells.grid import (
    HEAD_ROWS,
    TEXT,
    CellGrid,
    Layout,
    Row,
    find_layout,
    text_body,
)
from jaxtraffic.data.headers import meaning
from jaxtraffic.data.samples import QUANTITIES
from jaxtraffic.errors import InputError

_KINDS = {",": "CSV", ";": "CSV", "\t": "TSV", "|": "CSV", " ": "whitespace table"}
# Between spaces: a quoted cell, or a word with any unit in brackets after it.
_WORD = re.compile(r'"([^"]*)"|(\S+(?:\s[(\[][^)\]]*[)\]])?)')
_SPACED_MOMENT = re.compile(rb"(\d[-/.]\d{1,4}) (\d\d?:\d\d)")
_ISO_MOMENT = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d(?::\d\d)?")
_MAX_COLUMNS = 100_000
_BLOCK = 2**20
_MEMORY = pa.system_memory_pool()  # What PyArrow frees, NumPy can then reuse.

Text = bytes | mmap.mmap


def read_delimited(name: str, data: Text, decimal: str | None) -> CellGrid:
    """Split UTF-8 text by the delimiter that makes the most sense of its first rows."""
    lines = list(islice(_lines(data), HEAD_ROWS))
    # Counting takes time, so it is for files whose first lines suggest that they near the limit.
    if 2 * len(data) > files.MAX_ROWS * min(map(len, lines), default=1):
        files.check_rows(name, _count(data, b"\n") - HEAD_ROWS)
    if any(len(line) > 20 * _MAX_COLUMNS for line in lines):
        raise InputError(f"{name} has a line of over 2 MB, so it is not a table. Check the file.")
    head = "".join(lines)
    tries = {mark: _try_delimiter(lines, mark) for mark in ",;\t|" if mark in head + ","}
    # Spaces would find the same names, and more, among the words of another delimiter's header.
    if not any(layout.score[0] and layout.width > 1 for layout, _ in tries.values()):
        tries[" "] = _try_delimiter(lines, " ")
    delimiter = max(tries, key=lambda delimiter: tries[delimiter][0].score)
    layout, skipped = tries[delimiter]
    if layout.width == 0:
        raise InputError(f"{name} is empty. Check the export.")
    if layout.width > _MAX_COLUMNS:
        raise InputError(f"{name} has over {_MAX_COLUMNS:,} columns, the limit. Split it.")
    if delimiter == " " and layout.width == len(layout.header) + 1:
        data, joined = _SPACED_MOMENT.subn(rb"\1T\2", data)
        if joined:
            return read_delimited(name, data, decimal)
    kind = _KINDS[delimiter]
    if layout.width == 1 and layout.header:
        delimiter = "\t"  # A comma in a lone column is part of a number.
    offset = len("".join(lines[:skipped]).encode())
    body = None
    if delimiter != ";" and decimal != "comma":  # Then no point can be one between thousands.
        roles = [(found := meaning(cell)) and found.role for cell in layout.header]
        types = {i: pa.float64() for i, role in enumerate(roles) if role in QUANTITIES}
        first_row = "".join(lines[skipped : skipped + 1]).split(delimiter)
        for i, (role, cell) in enumerate(zip(roles, first_row, strict=False)):
            if role == "time" and _ISO_MOMENT.fullmatch(cell):
                types[i] = pa.timestamp("us")
            if role == "station" and i > 0:  # The first column may label a row of totals.
                types[i] = pa.dictionary(pa.int32(), pa.string())
        if types:
            body = _regular_body(data, offset, delimiter, layout.width, types)
    if body is None:
        body = _regular_body(data, offset, delimiter, layout.width, {})
    if body is None:
        rows = _checked_rows(name, islice(_lines(data), skipped, None), delimiter, skipped)
        body = text_body(name, rows, layout.width)
    return CellGrid(name, kind, layout.header, body, layout.width, layout.preamble, delimiter)


def _lines(data: Text) -> Iterator[str]:
    return io.TextIOWrapper(pa.BufferReader(data), encoding="utf-8", newline="")


def _count(data: Text, byte: bytes, start: int = 0) -> int:
    return sum(data[i : i + _BLOCK].count(byte) for i in range(start, len(data), _BLOCK))


def _split_words(line: str) -> list[str]:
    if '"' in line or "(" in line or "[" in line:
        return [quoted or word for quoted, word in _WORD.findall(line)]
    return line.split()


def _try_delimiter(lines: list[str], delimiter: str) -> tuple[Layout, int]:
    """The layout under this delimiter, and the number of lines above its body."""
    rows: list[Row] = []
    ends = [0]
    if delimiter == " ":
        rows = [_split_words(line.lstrip("#")) for line in lines]
        width = next((len(row) for row in reversed(rows) if row), 0)
        for i, line in enumerate(lines):
            if line.startswith("#") and len(rows[i]) != width:  # A comment, not a header.
                rows[i] = []
        ends = list(range(len(lines) + 1))
    else:
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        try:
            for row in reader:
                rows.append(row)
                ends.append(reader.line_num)
        except csv.Error:
            pass  # Judge the delimiter by the rows so far. If it wins, the body reports the error.
    layout = find_layout(rows)
    return layout, ends[layout.start]


def _regular_body(
    data: Text, offset: int, delimiter: str, width: int, known: dict[int, pa.DataType]
) -> pd.DataFrame | None:
    """The fast way: for rows of `width` cells, with plain values of `known` types. Else None."""
    quoted = data.find(b'"', offset) >= 0
    if delimiter == " " or (quoted and _count(data, b'"', offset) % 2):
        return None
    types = {str(i): known.get(i, pa.large_string()) for i in range(width)}
    try:
        table = arrow_csv.read_csv(
            pa.BufferReader(pa.py_buffer(data).slice(offset)),
            arrow_csv.ReadOptions(column_names=list(types), block_size=_BLOCK),
            arrow_csv.ParseOptions(delimiter=delimiter, newlines_in_values=quoted),
            arrow_csv.ConvertOptions(
                column_types=types,
                null_values=[""],
                strings_can_be_null=True,
                check_utf8=False,
            ),
            _MEMORY,
        )
    except pa.ArrowInvalid:
        return None
    as_text = {pa.large_string(): TEXT}.get
    body = table.to_pandas(_MEMORY, split_blocks=True, self_destruct=True, types_mapper=as_text)
    body.columns = pd.RangeIndex(body.shape[1])
    return body


def _checked_rows(name: str, lines: Iterable[str], delimiter: str, skipped: int) -> Iterator[Row]:
    rows: Iterable[Row] = map(_split_words, lines)
    if delimiter != " ":
        trimmed = (re.sub(r'(?<=") +(?=[,;|\t\r\n])|^ +(?=[\r\n]|$)', "", line) for line in lines)
        rows = csv.reader(trimmed, delimiter=delimiter, skipinitialspace=True, strict=True)
    count = 0
    try:
        for row in rows:
            count += 1
            if row and not row[0].startswith("#" if delimiter == " " else "# "):
                yield row
    except csv.Error as error:
        raise InputError(
            f"{name}, line {skipped + count + 1}: {error}. Look there for a stray quotation mark."
        ) from None
