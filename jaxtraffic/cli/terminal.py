"""Progress on standard error, and reports on standard output."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

from jaxtraffic.report.blocks import Block, as_text, printable

_WIDEST = 110  # Columns. Longer lines are hard to read.


@contextmanager
def progress(title: str) -> Iterator[Callable[..., None]]:
    """A function `show(stage)` or `show(done, total)`, which moves a bar on a terminal.

    A log gets a line for each stage, and for each tenth of a total.
    """
    console = Console(stderr=True, markup=False, highlight=False, emoji=False)
    columns = TextColumn("{task.description}", markup=False), BarColumn(), TimeElapsedColumn()
    bar = Progress(*columns, console=console, transient=True, disable=not console.is_terminal)
    task, logged = bar.add_task(title, total=None), None

    def show(done: str | int, total: int = 0) -> None:
        nonlocal logged
        if isinstance(done, str):
            text, step = printable(f"{title}: {done}"), done
        else:
            text, step = f"{title}: {done:,} of {total:,}", str(10 * done // max(total, 1))
            bar.update(task, completed=done, total=total)
        bar.update(task, description=text)
        if bar.disable and step != logged:
            console.print(text, soft_wrap=True)
            logged = step

    with bar:
        yield show


def print_report(blocks: Iterable[Block]) -> None:
    console = Console()
    print(as_text(blocks, min(console.width, _WIDEST) if console.is_terminal else None))
