"""Tables in binary files: xlsx and Parquet."""

from __future__ import annotations

import datetime
import io
import warnings
from collections.abc import Iterator
from itertools import islice
from typing import Any
from xml.etree.ElementTree import ParseError

import pyarrow as pa

from jaxtraffic.data.cells.files import check_rows, check_size, unpacking
from jaxtraffic.data.cells.layout import HEAD_ROWS, Grid, Row, find_layout, frame_grid, text_body
from jaxtraffic.errors import InputError

_ABOUT_ROWS = 40


def read_parquet(name: str, data: bytes) -> Grid:
    from pyarrow import parquet

    try:
        file = parquet.ParquetFile(pa.BufferReader(data))
        check_rows(name, file.metadata.num_rows)
        groups = map(file.metadata.row_group, range(file.num_row_groups))
        check_size(name, sum(group.total_byte_size for group in groups))
        return frame_grid(name, "Parquet", file.read().to_pandas())
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{name} is damaged Parquet ({error}). Save it again.") from None


def read_workbook(name: str, data: bytes, sheet: str | None) -> Grid:
    """The chosen sheet, or else the first with the most known columns."""
    import openpyxl

    try:
        # The library warns of styles that it doesn't support.
        with unpacking(name), warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            return _read_sheet(name, book, sheet)
    except InputError:
        raise
    except (KeyError, ValueError, TypeError, ParseError) as error:
        raise InputError(f"{name} is a damaged workbook ({error}). Save it again.") from None


def _read_sheet(name: str, book: Any, sheet: str | None) -> Grid:
    titles = [page.title for page in book.worksheets]
    if sheet is not None and sheet not in titles:
        raise InputError(f"{name} has no sheet {sheet}. Give --sheet one of: {', '.join(titles)}.")
    visible = [title for title in titles if book[title].sheet_state == "visible"]
    layouts = {
        title: find_layout(list(islice(_rows(book[title]), HEAD_ROWS)))
        for title in ([sheet] if sheet else visible or titles)
    }
    title = max(layouts, key=lambda title: (layouts[title].score[0], layouts[title].width > 0))
    layout = layouts[title]
    if layout.width == 0:
        raise InputError(f"{name} is empty. Check the export.")
    rows = filter(None, islice(_rows(book[title]), layout.start, None))
    body = text_body(name, rows, layout.width)
    grid = Grid(name, "xlsx", layout.header, body, layout.width, layout.preamble)
    for other in (other for other in titles if other != title):
        grid.about += islice(_rows(book[other]), _ABOUT_ROWS)
    if others := [other for other in layouts if other != title and layouts[other].score[0] > 1]:
        grid.warnings.append(
            f"Only the sheet {title} of {name} was read. Choose {' or '.join(others)} with --sheet."
        )
    return grid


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
