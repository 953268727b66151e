"""Files with a structure of their own, to cells: Parquet, NumPy, xlsx, XML and JSON.

Some come in pieces, as a data set's partitions or a web service's pages. `formats.py` collects
those, and reads them as one table.
"""

from __future__ import annotations

import datetime
import io
import json
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import islice
from pathlib import PurePath
from tokenize import TokenError
from typing import Any
from urllib.parse import unquote

import numpy as np
import pandas as pd
import pyarrow as pa
from defusedxml import DefusedXmlException
from defusedxml.ElementTree import ParseError, iterparse

from jaxtraffic.data.cells.files import check_rows, check_size, unpacking
from jaxtraffic.data.cells.grid import (
    HEAD_ROWS,
    TEXT,
    CellGrid,
    HeaderLayout,
    Row,
    find_layout,
    frame_grid,
    text_body,
)
from jaxtraffic.data.headers import MEASUREMENTS, meaning
from jaxtraffic.errors import InputError

_ABOUT_ROWS = 40


Element = tuple[str, Mapping[str, str]]


_PARTITION = re.compile(r"(\w+)=(.+)")
_PIECE_NAME = re.compile(r"part[-_.]\d|[0-9a-f]{32}-\d")


def read_parquet(name: str, data: bytes) -> CellGrid:
    from pyarrow import parquet

    try:
        file = parquet.ParquetFile(pa.BufferReader(data))
        check_rows(name, file.metadata.num_rows)
        groups = map(file.metadata.row_group, range(file.num_row_groups))
        check_size(name, sum(group.total_byte_size for group in groups))
        return frame_grid(name, "Parquet", file.read().to_pandas())
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{name} is damaged Parquet ({error}). Save it again.") from None


def read_pems_array(name: str, data: bytes) -> CellGrid:
    """The array of the PeMS04 and PeMS08 benchmarks: (times, stations, count, occupancy, mph)."""
    try:
        cube = np.lib.format.read_array(io.BytesIO(data), allow_pickle=False)
    except (ValueError, SyntaxError, MemoryError, TokenError):
        cube = np.empty(0)
    if (
        cube.ndim != 3
        or cube.shape[2] != 3
        or cube.dtype.kind not in "fiu"
        or (cube[..., 1] > 1).any()
    ):
        raise InputError(
            f"{name} is not an array of times × stations × (count, occupancy, mph), as PeMS04 and "
            "PeMS08 are. No flag can help: save its rows as CSV, or give `read` a DataFrame."
        )
    names = ["total count", "occupancy (fraction)", "speed_mph"]
    slot, station = np.indices(cube.shape[:2]).reshape(2, -1)
    rows = pd.DataFrame(cube.reshape(-1, 3).astype(float), columns=names)
    grid = frame_grid(name, "PeMS array", rows.assign(time_s=300.0 * slot, station=station))
    grid.notes.append("As in PeMS04 and PeMS08, the array was read as 5-minute rows of a station.")
    return grid


def read_workbook(name: str, data: bytes, sheet: str | None) -> list[CellGrid]:
    """The chosen sheet; or the first with the most known columns, and any with other quantities."""
    import openpyxl

    try:
        # The library warns of styles that it doesn't support.
        with unpacking(name), warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            return _read_sheets(name, book, sheet)
    except InputError:
        raise
    except (KeyError, ValueError, TypeError, ParseError) as error:
        raise InputError(f"{name} is a damaged workbook ({error}). Save it again.") from None


def _read_sheets(name: str, book: Any, sheet: str | None) -> list[CellGrid]:
    titles = [page.title for page in book.worksheets]
    if sheet is not None and sheet not in titles:
        raise InputError(f"{name} has no sheet {sheet}. Give --sheet one of: {', '.join(titles)}.")
    visible = [title for title in titles if book[title].sheet_state == "visible"]
    layouts = {
        title: find_layout(list(islice(_rows(book[title]), HEAD_ROWS)))
        for title in ([sheet] if sheet else visible or titles)
    }
    first = max(layouts, key=lambda title: (layouts[title].score[0], layouts[title].width > 0))
    if layouts[first].width == 0:
        raise InputError(f"{name} is empty. Check the export.")
    chosen = [first]
    others: list[str] = []
    for title in (title for title in layouts if title != first and layouts[title].score[0] > 1):
        is_new = not any(_quantities(layouts[title]) & _quantities(layouts[x]) for x in chosen)
        (chosen if is_new else others).append(title)
    grids = []
    for title in chosen:
        layout = layouts[title]
        rows = filter(None, islice(_rows(book[title]), layout.start, None))
        part = f"{name} ({title})" if len(chosen) > 1 else name
        body = text_body(part, rows, layout.width)
        grids.append(CellGrid(part, "xlsx", layout.header, body, layout.width, layout.preamble))
        for other in (other for other in titles if other not in chosen):
            grids[-1].about += islice(_rows(book[other]), _ABOUT_ROWS)
    if others:
        grids[0].warnings.append(
            f"Only the sheet {' and '.join(chosen)} of {name} was read. Choose "
            f"{' or '.join(others)} with --sheet."
        )
    return grids


def _quantities(layout: HeaderLayout) -> set[str]:
    return {found.role for x in layout.header if (found := meaning(x))} & set(MEASUREMENTS)


def _rows(sheet: Any) -> Iterator[Row]:
    sheet.reset_dimensions()  # Some programs declare a wrong size.
    for row in sheet.iter_rows():
        yield [_text(cell) for cell in row]


def _text(cell: Any) -> str:
    """What the cell shows, at full precision."""
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
    if isinstance(value, int | float) and cell.number_format.endswith("%"):
        return f"{100 * value:.15g}%"
    return f"{value:.0f}" if isinstance(value, float) and value.is_integer() else str(value)


def is_xml(text: bytes) -> bool:
    return re.match(rb"\s*<[?!A-Za-z]", text) is not None


def elements(name: str, text: bytes) -> Iterator[Element]:
    """The tag and attributes of each element of UTF-8 `text`, the root first."""
    check_size(name, len(text), xml=True)
    stream = io.BytesIO(text)
    # The declaration may name the encoding that the text had before it became UTF-8.
    if declaration := re.match(rb"\s*<\?xml[^>]*\?>", text):
        stream.seek(declaration.end())
    parents = []
    try:
        for event, element in iterparse(stream, events=("start", "end")):
            if event == "start":
                parents.append(element)
                yield element.tag.rpartition("}")[2], element.attrib
            else:
                parents.pop()
                if parents:
                    del parents[-1][:]
    except ParseError as error:
        raise InputError(
            f"{name} is not well-formed XML ({error}). If it was cut short, get it again."
        ) from None
    except DefusedXmlException:
        raise InputError(f"{name} declares XML entities, which detector files don't.") from None


def attribute_table(
    name: str, stream: Iterator[Element], tag: str, attributes: Sequence[str]
) -> pd.DataFrame:
    """A row of text for each `tag`, with those of `attributes` that occur."""
    rows = []
    for found, values in stream:
        if found == tag:
            rows.append([values.get(attribute) for attribute in attributes])
            check_rows(name, len(rows))
    if not rows:
        raise InputError(f"{name} has no <{tag}> element, so it holds no measurements.")
    return pd.DataFrame(rows, columns=attributes, dtype=TEXT).dropna(axis="columns", how="all")


def add_partitions(path: PurePath, grid: CellGrid) -> None:
    """Give the grid a column for each folder above it such as station=A, as Hive names them."""
    found = [match.groups() for part in path.parts[:-1] if (match := _PARTITION.fullmatch(part))]
    is_piece = _PIECE_NAME.match(path.name) or (found and grid.kind == "Parquet")
    for key, value in found if grid.header else []:
        names_a_place = (known := meaning(key)) and known.role in ("station", "lane", "direction")
        if key not in grid.header and (is_piece or names_a_place):
            grid.add_column(key, pd.Series(unquote(value), grid.body.index, TEXT))
            is_piece = True
    if is_piece:
        grid.piece_of = "partitions"


def json_grid(name: str, text: bytes) -> CellGrid:
    """A list of records, alone or under "Rows", as the WebTRIS web service sends it."""
    check_size(name, len(text), xml=True)
    try:
        content = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{name} is not valid JSON ({error}). Get it again.") from None
    rows = content.get("Rows") if isinstance(content, dict) else content
    if not isinstance(rows, list) or not all(isinstance(row, dict) for row in rows):
        raise InputError(f"{name} is JSON, but not a list of rows. Export the data as CSV.")
    grid = frame_grid(name, "JSON", pd.DataFrame(rows, dtype=object).astype(TEXT))
    header = content.get("Header") if isinstance(content, dict) else None
    if isinstance(header, dict) and isinstance(links := header.get("links"), list):
        relations = {str(link.get("rel")).lower() for link in links if isinstance(link, dict)}
        if others := {rel for rel in relations if rel.startswith(("next", "prev"))}:
            query = {key: value for key, value in header.items() if key != "links"}
            grid.piece_of = f"pages of {query}"
            grid.neighbours = {rel[:4] for rel in others}
            grid.total_rows = count if isinstance(count := header.get("row_count"), int) else 0
    return grid


def concatenate_pieces(pieces: list[CellGrid]) -> CellGrid:
    """One grid of pieces that have the same header, with a warning if pages are missing."""
    first = pieces[0]
    body = pd.concat([piece.body for piece in pieces], ignore_index=True)
    check_rows(first.name, len(body))
    warnings = [warning for piece in pieces for warning in piece.warnings]
    open_ends = any(all(side in piece.neighbours for piece in pieces) for side in ("next", "prev"))
    if open_ends or len(body) < first.total_rows:
        of_all = f" of {first.total_rows:,}" if len(body) < first.total_rows else ""
        warnings.append(
            f"{first.name} is a page of a longer reply, and only {len(body):,}{of_all} rows were "
            "given. Download the other pages, which its Header.links names, and give them all."
        )
    return replace(first, body=body, warnings=warnings)
