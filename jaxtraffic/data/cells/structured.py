"""Files with a structure of their own, to cells: Parquet, NumPy, xlsx, XML and JSON."""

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
    Row,
    find_layout,
    frame_grid,
    text_body,
)
from jaxtraffic.errors import InputError

Element = tuple[str, Mapping[str, str]]

_ABOUT_ROWS = 40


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
    if cube.shape[2:] != (3,) or cube.dtype.kind not in "fiu" or (cube[..., 1] > 1).any():
        raise InputError(
            f"{name} is not an array of times × stations × (count, occupancy, mph), as PeMS04 and "
            "PeMS08 are. No flag can help: save its rows as CSV, or give `read` a DataFrame."
        )
    names = ["total count", "occupancy (fraction)", "speed_mph"]
    slot, station = np.indices(cube.shape[:2]).reshape(2, -1)
    rows = pd.DataFrame(cube.reshape(-1, 3).astype(float), columns=names)
    grid = frame_grid(name, "PeMS array", rows.assign(time_s=300.0 * slot, station=station))
    grid.note("As in PeMS04 and PeMS08, the array was read as 5-minute rows of a station.")
    return grid


def read_workbook(name: str, data: bytes, sheet: str | None) -> list[CellGrid]:
    """The chosen sheet; or each that holds a table, to be read as if it were a file."""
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
        raise InputError(f"{name} has no sheet {sheet}.", *(("sheet", x) for x in titles[:12]))
    visible = [title for title in titles if book[title].sheet_state == "visible"]
    layouts = {
        title: find_layout(list(islice(_rows(book[title]), HEAD_ROWS)))
        for title in ([sheet] if sheet else visible or titles)
    }
    best = max(layouts, key=lambda title: (layouts[title].score[0], layouts[title].width > 0))
    if layouts[best].width == 0:
        raise InputError(f"{name} is empty. Check the export.")
    chosen = [
        x for x, layout in layouts.items() if x == best or layout.is_table or layout.score[0] > 1
    ]
    if not all(layouts[x].score[0] or layouts[x].header == layouts[best].header for x in chosen):
        raise InputError(
            f"{name} has tables on the sheets {', '.join(chosen[:12])}, some of unknown columns.",
            *(("sheet", title) for title in chosen[:12]),
        )
    others = (title for title in titles if title not in chosen)
    about = [row for title in others for row in islice(_rows(book[title]), _ABOUT_ROWS)]
    grids = []
    for title in chosen:
        layout, part = layouts[title], f"{name} ({title})" if len(titles) > 1 else name
        rows = filter(None, islice(_rows(book[title]), layout.start, None))
        body = text_body(part, rows, layout.width)
        grid = CellGrid(part, "xlsx", layout.header, body, layout.width, layout.preamble)
        origin = PurePath(f"{title}.sheet" if len(chosen) > 1 else "")
        grids.append(replace(grid, about=about, origin=origin))
    return grids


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
    total = header.get("row_count") if isinstance(header, dict) else None
    if isinstance(total, int) and total > len(rows):
        grid.note(f"{name} is one page of a reply that has {total:,} rows in all.")
    return grid
