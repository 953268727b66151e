"""Tables that come in several files: a data set's partitions, or a web service's pages."""

from __future__ import annotations

import json
import re
from dataclasses import replace
from pathlib import PurePath
from urllib.parse import unquote

import pandas as pd

from jaxtraffic.data.cells import files
from jaxtraffic.data.cells.layout import Grid, frame_grid
from jaxtraffic.data.cells.text import TEXT
from jaxtraffic.data.headers import meaning
from jaxtraffic.errors import InputError

_PARTITION = re.compile(r"(\w+)=(.+)")
_PIECE_NAME = re.compile(r"part[-_.]\d|[0-9a-f]{32}-\d")


def add_partitions(path: PurePath, grid: Grid) -> None:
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


def json_grid(name: str, text: bytes) -> Grid:
    """A list of records, alone or under "Rows", as the WebTRIS web service sends it."""
    files.check_size(name, len(text), xml=True)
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


def put_together(pieces: list[Grid]) -> Grid:
    """One grid of pieces that have the same header, with a warning if pages are missing."""
    first = pieces[0]
    body = pd.concat([piece.body for piece in pieces], ignore_index=True)
    files.check_rows(first.name, len(body))
    warnings = [warning for piece in pieces for warning in piece.warnings]
    open_ends = any(all(side in piece.neighbours for piece in pieces) for side in ("next", "prev"))
    if open_ends or len(body) < first.total_rows:
        of_all = f" of {first.total_rows:,}" if len(body) < first.total_rows else ""
        warnings.append(
            f"{first.name} is a page of a longer reply, and only {len(body):,}{of_all} rows were "
            "given. Download the other pages, which its Header.links names, and give them all."
        )
    return replace(first, body=body, warnings=warnings)
