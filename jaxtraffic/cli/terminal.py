"""Progress and tables on the terminal. No text is read as markup, as it may be a user's."""

from __future__ import annotations

import textwrap
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext

from rich.console import Console
from rich.progress import BarColumn, Progress, SpinnerColumn, TextColumn, TimeElapsedColumn
from rich.table import Table


def _console(*, stderr: bool = False) -> Console:
    return Console(stderr=stderr, markup=False, highlight=False, emoji=False)


@contextmanager
def progress(title: str) -> Iterator[Callable[[str], None]]:
    """A function that shows the current stage: on a spinner, or as lines in a log."""
    console = _console(stderr=True)
    if not console.is_terminal:
        yield lambda stage: console.print(f"{title}: {stage}", soft_wrap=True)
        return
    columns = SpinnerColumn(), TextColumn("{task.description}", markup=False), TimeElapsedColumn()
    with Progress(*columns, console=console, transient=True) as display:
        task = display.add_task(title)
        yield lambda stage: display.update(task, description=f"{title}: {stage}")


@contextmanager
def progress_bar(title: str) -> Iterator[Callable[[int, int], None]]:
    """A function that shows how many are done, of how many. A log gets a line every ten seconds."""
    console = _console(stderr=True)
    columns = TextColumn(title, markup=False), BarColumn(), TimeElapsedColumn()
    bar = Progress(*columns, console=console, transient=True)
    with bar if console.is_terminal else nullcontext():
        task, logged = bar.add_task(title, total=None), time.monotonic()

        def show(done: int, count: int) -> None:
            nonlocal logged
            bar.update(task, completed=done, total=count)
            if not console.is_terminal and time.monotonic() > logged + 10:
                console.print(f"{title}: {done} of {count}")
                logged = time.monotonic()

        yield show


def print_topics(lines: Sequence[tuple[str, str]]) -> None:
    """Each text beside its topic. In a log it stays on one line."""
    console, indent = _console(), 2 + max(len(topic) for topic, _ in lines)
    for topic, text in lines:
        line = topic.ljust(indent) + text
        if console.is_terminal:
            line = textwrap.fill(line, min(console.width, 100), subsequent_indent=" " * indent)
        print(line)


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Only the last column wraps."""
    table = Table(box=None, pad_edge=False)
    for name in header:
        table.add_column(name, no_wrap=name != header[-1], overflow="fold")
    for row in rows:
        table.add_row(*row)
    console = _console()
    if not console.is_terminal:
        console.width = 140
    with console.capture() as captured:
        console.print(table)
    print("\n".join(line.rstrip() for line in captured.get().splitlines()))
