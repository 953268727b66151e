"""A table's cells, with its header found among whatever stands above the data.

`delimited.py` and `structured.py` both end in a `CellGrid`, which `quantities/` takes from there.
"""

import re
import statistics
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import islice
from pathlib import PurePath

import numpy as np
import pandas as pd

from jaxtraffic.data.cells.files import check_rows
from jaxtraffic.data.headers import SIGNS_OF_TRAFFIC, Meaning, meaning
from jaxtraffic.errors import Remark

try:
    TEXT = pd.StringDtype("pyarrow", na_value=np.nan)  # "str" from pandas 3 on
except TypeError:
    TEXT = pd.StringDtype("pyarrow_numpy")


HEAD_ROWS = 200  # the header is looked for this far down
Row = Sequence[str]

_NUMBER = r"[-+−]?(?:\d+(?:[.,]\d{3})*(?:[.,]\d*)?|[.,]\d+)(?:e[-+]?\d+)?%?"
_MOMENT = r"\d{1,4}[-/.]\d\d?[-/.]\d{1,4}(?:[ t][\d:.+z-]+(?: [ap]m)?)?|\d\d?:\d\d(?::\d\d)?"
_VALUE = re.compile(f"{_NUMBER}|{_MOMENT}|nan?|n/a|null", re.IGNORECASE)


def full_match(cells: pd.Series, pattern: str) -> pd.Series:
    """Whether each cell matches as a whole. Older pandas says NaN for a missing one."""
    return cells.str.fullmatch(f"(?:{pattern})", na=False).astype(bool)


def is_text(column: pd.Series) -> bool:
    return bool(column.dtype == TEXT)


@dataclass
class CellGrid:
    """A table as it was found: its header, its cells, and what stood around them."""

    name: str
    kind: str
    header: list[str]  # empty if there is none
    body: pd.DataFrame  # its columns are numbered from 0; an empty cell is missing
    width: int  # a further column of the body holds what overflows a row
    preamble: list[Row] = field(default_factory=list)
    delimiter: str | None = None
    notes: list[Remark] = field(default_factory=list)
    about: list[Row] = field(default_factory=list)  # the first rows of a workbook's other sheets
    piece_of: str | None = None  # Grids with the same value here are read as one table.
    origin: PurePath = field(default_factory=PurePath)  # its file, and any sheet below that
    # What `quantities/columns.py` made of the columns, by their numbers.
    meanings: dict[int, Meaning] = field(default_factory=dict)
    skipped: set[int] = field(default_factory=set)

    def note(self, text: str) -> None:
        self.notes.append(Remark(text))

    def with_role(self, *roles: str) -> list[int]:
        return [i for i, found in self.meanings.items() if found.role in roles]

    def cells(self) -> dict[str, pd.Series]:
        """A column for each role."""
        return {found.role: self.body[i] for i, found in self.meanings.items()}

    def label(self, column: int) -> str:
        named = column < len(self.header) and self.header[column]
        return f'the column "{named}"' if named else f"column {column + 1}"

    def place(self, column: int) -> str:
        """What an option calls the column: its header if that can be typed, or else its number."""
        name = self.header[column] if column < len(self.header) else ""
        is_plain = re.fullmatch(r"[^,=+]{1,40}", name) and self.header.count(name) == 1
        return name if is_plain else str(column + 1)

    def add_column(self, name: str, cells: pd.Series) -> int:
        """Put a column after the named ones, and return its number."""
        at = len(self.header)
        self.body = self.body.rename(columns=lambda i: i + (i >= at))
        self.body.insert(at, at, cells)
        self.header, self.width = [*self.header, name], self.width + 1
        return at


@dataclass(frozen=True)
class Layout:
    """Where a table's header and body are, among a file's first rows."""

    header: list[str]
    preamble: list[Row]
    start: int  # the first row of the body
    width: int
    is_table: bool  # whether its body is of numbers, not of words
    # Higher is better, between ways to split a text or between the sheets of a workbook.
    score: tuple[int, bool, float, int]


def find_layout(rows: Sequence[Row]) -> Layout:
    """Find the header: the row with the most known names, or else the text just above the data."""
    filled = [i for i, row in enumerate(rows) if any(cell.strip() for cell in row)]
    if not filled:
        return Layout([], [], len(rows), 0, False, (0, False, 0.0, 0))
    values = {i: _value_share(rows[i]) for i in filled}
    usual_share = min(0.5, statistics.median(values.values()))
    data = [i for i in filled if values[i] > 0 and values[i] >= usual_share]
    width = statistics.mode(len(rows[i]) for i in reversed(data or filled))
    cells = statistics.median(sum(map(bool, rows[i])) for i in data or filled)
    following = dict(zip(filled, [*filled[1:], None], strict=True))

    def known_names(i: int) -> int:
        """None count in a title, which is narrower than the table."""
        return (
            _known_names(rows[i])
            if values[i] < max(usual_share, 0.1) and len(rows[i]) >= cells - 1
            else 0
        )

    known, _, above = max((known_names(i), following[i] in data, -i) for i in filled)
    at: int | None = -above
    if not known:
        first = next((i for i in data if len(rows[i]) == width), None)
        at = next((i for i in filled if following[i] == first), None) if data else filled[0]
        if at is not None and data and sum(map(bool, rows[at])) < max(width - 1, min(width, 2)):
            at = None
    if at is None:
        header, start = [], next(i for i in data if len(rows[i]) == width)
    else:
        header, start = [cell.strip() for cell in rows[at]], at + 1
        if (below := following[at]) is not None and (joined := _with_units(header, rows[below])):
            header, start = joined, below + 1
    body = [values[i] for i in filled if i >= start]
    share = sum(body) / len(body) if body else 1.0
    score = (known if share else 0, len(header) in (0, width), round(share, 1), width)
    preamble = [rows[i] for i in filled if i < (start if at is None else at)]
    is_table = len(body) > 2 and width > 1 and share >= 0.5
    return Layout(header, preamble, start, max(width, len(header)), is_table, score)


def _value_share(row: Row) -> float:
    cells = [text for cell in row[:60] if (text := cell.strip())]
    return sum(bool(_VALUE.fullmatch(cell)) for cell in cells) / max(len(cells), 1)


def _known_names(row: Row) -> int:
    roles = [found.role for cell in row[:200] if (found := meaning(cell.strip()))]
    return len(roles) if any(role in SIGNS_OF_TRAFFIC for role in roles) else 0


def _with_units(header: list[str], below: Row) -> list[str] | None:
    """The header joined with the next row, if that row holds its units."""
    if len(below) != len(header) or _value_share(below) > 0:
        return None
    joined = [f"{name} {unit}".strip() for name, unit in zip(header, below, strict=True)]
    gains = [(found := meaning(name)) is not None and found.unit is not None for name in joined]
    if not any(gain and unit.strip() for gain, unit in zip(gains, below, strict=True)):
        return None
    return [new if gain else old for new, old, gain in zip(joined, header, gains, strict=True)]


def text_body(name: str, rows: Iterable[Row], width: int) -> pd.DataFrame:
    """Rows of any length as `width` columns, and one more for whatever overflows them."""
    blocks, count, remaining = [], 0, iter(rows)
    while block := list(islice(remaining, 1 + 1_000_000 // width)):
        count += len(block)
        check_rows(name, count, width)
        padded = [[*row[:width], *[""] * (width - len(row)), "".join(row[width:])] for row in block]
        blocks.append(pd.DataFrame(padded, dtype=TEXT))
    if not blocks:
        return pd.DataFrame(columns=range(width), dtype=TEXT)
    body = pd.concat(blocks, ignore_index=True)
    return body.mask(body == "")


def frame_grid(name: str, kind: str, frame: pd.DataFrame) -> CellGrid:
    """A DataFrame as it is, with a named or a time index as further columns."""
    check_rows(name, len(frame))
    if isinstance(frame.index, pd.DatetimeIndex) and frame.index.name is None:
        frame = frame.rename_axis("time")
    named = [level for level in frame.index.names if level is not None and level not in frame]
    if named:
        frame = frame.reset_index(named)
    header = [
        " ".join(map(str, label)) if isinstance(label, tuple) else str(label).strip()
        for label in frame.columns
    ]
    body = frame.set_axis(range(len(header)), axis="columns").reset_index(drop=True)
    return CellGrid(name, kind, [] if all(map(str.isdigit, header)) else header, body, len(header))
