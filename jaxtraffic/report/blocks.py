"""A report is a list of blocks, which `as_text` renders for the terminal and `as_page` as HTML.

Every string in a block is plain text, and may be a user's. An empty block is left out.
"""

from __future__ import annotations

import base64
import io
import textwrap
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from rich import table as rich_table
from rich.console import Console

_LOG_WIDTH = 140


@dataclass(frozen=True)
class Heading:
    text: str


@dataclass(frozen=True)
class Paragraph:
    """A page sets the `lead`, which answers the reader's question, in larger type."""

    text: str
    lead: bool = False


@dataclass(frozen=True)
class Notes:
    """A list of sentences."""

    items: Sequence[str]


@dataclass(frozen=True)
class Warnings:
    """A page boxes them where they stand. The terminal prints them last, to stay in sight."""

    items: Sequence[str]


@dataclass(frozen=True)
class Topics:
    """Pairs of a topic and its text, side by side."""

    items: Sequence[tuple[str, str]]


@dataclass(frozen=True)
class Table:
    """Cells that are already formatted. A column with no text in any row is left out.

    Attributes:
        details: The headers of the columns that only a page shows.
        stacked: Whether a phone shows each row as a card, in place of scrolling sideways.
        most_printed: The rows that the terminal shows. It says how many more the page has.
    """

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    details: Sequence[str] = ()
    stacked: bool = False
    most_printed: int | None = None

    def columns(self) -> list[int]:
        return [k for k in range(len(self.header)) if any(row[k] for row in self.rows)]


@dataclass(frozen=True)
class Picture:
    """A PNG, which only a page shows. On a phone a wide one scrolls sideways, unless `whole`."""

    png: bytes
    description: str
    whole: bool = False

    def address(self) -> str:
        return "data:image/png;base64," + base64.b64encode(self.png).decode()

    def width_px(self) -> int:
        return int.from_bytes(self.png[16:20])


@dataclass(frozen=True)
class Details:
    """Blocks that only a page shows."""

    blocks: Sequence[Block]


Block = Heading | Paragraph | Notes | Warnings | Topics | Table | Picture | Details


def as_page(title: str, blocks: Iterable[Block]) -> str:
    """One HTML file that needs nothing beside it."""
    import jinja2

    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("jaxtraffic.report", ""),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters["kind"] = lambda block: type(block).__name__
    return templates.get_template("page.html").render(title=title, blocks=blocks)


def as_text(blocks: Iterable[Block], width: int | None = None) -> str:
    """Wrapped to `width` columns. Without one, as for a log, a sentence stays on one line."""

    def wrapped(text: str, indent: int = 0) -> str:
        if width is None:
            return printable(text)
        return textwrap.fill(printable(text), width, subsequent_indent=" " * indent)

    parts = []
    for block in sorted(blocks, key=lambda block: isinstance(block, Warnings)):
        match block:
            case Heading(text):
                parts.append(wrapped(text) + "\n")
                continue
            case Paragraph(text) if text:
                lines = [wrapped(text)]
            case Notes(items):
                lines = [wrapped(item, 2) for item in items]
            case Warnings(items):
                lines = [wrapped(f"Warning: {item}", 2) for item in items]
            case Topics(items) if items:
                indent = 2 + max(len(topic) for topic, _ in items)
                lines = [wrapped(topic.ljust(indent) + text, indent) for topic, text in items]
            case Table() if block.rows:
                lines = _table_lines(block, width or _LOG_WIDTH)
            case _:
                lines = []
        if lines:
            parts.append("\n".join(lines) + "\n\n")
    return "".join(parts).rstrip("\n")


def printable(text: str) -> str:
    """A file's own text must not steer the terminal."""
    return "".join(letter if letter.isprintable() else "?" for letter in text)


def _table_lines(block: Table, width: int) -> list[str]:
    """The widest columns wrap first, and nothing is cut."""
    shown = [k for k in block.columns() if block.header[k] not in block.details]
    table = rich_table.Table(box=None, pad_edge=False, show_header=any(block.header))
    for k in shown:
        table.add_column(printable(block.header[k]), overflow="fold")
    for row in block.rows[: block.most_printed]:
        table.add_row(*(printable(row[k]) for k in shown))
    text = io.StringIO()
    console = Console(file=text, width=width, color_system=None, markup=False, emoji=False)
    console.print(table)
    if more := len(block.rows) - table.row_count:
        text.write(f"... and {more:,} more, in report.html.")
    return [line.rstrip() for line in text.getvalue().splitlines()]
