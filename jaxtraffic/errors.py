"""The two errors that the package raises on purpose, and remarks with the options that answer them.

An option is data until it is printed: the command spells it `--lanes N`, and Python `lanes=N`.
"""

from __future__ import annotations

import shlex
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Self

Answer = tuple[str, str] | tuple[str, str, str]
"""An option's keyword, its value, and perhaps when it applies. Capitals are placeholders."""

_AS_FLAGS = ContextVar("as_flags", default=False)


@contextmanager
def spelled_as_flags() -> Iterator[None]:
    """Messages that are made in here name the command's flags, not Python's keywords."""
    token = _AS_FLAGS.set(True)
    try:
        yield
    finally:
        _AS_FLAGS.reset(token)


def flag(option: str, value: str | None = None) -> str:
    """An option as the user would type it."""
    if _AS_FLAGS.get():
        name = "--" + option.replace("_", "-")
        return name if not value else f"{name} {shlex.quote(value)}"
    if value is None:
        return f"`{option}`"
    if not value:
        return f"{option}=True"
    is_bare = value.replace(".", "").isdecimal() or (value.isalpha() and value.isupper())
    return f"{option}={value if is_bare else repr(value)}"


class Remark(str):
    """A question or a note on an input: a sentence, and then the options that answer it.

    Attributes:
        kind: What it is about, such as "lanes", "units" or "columns".
        flags: Its answers, as pairs such as `("lanes", "N")`.
    """

    kind: str
    flags: tuple[tuple[str, str], ...]

    def __new__(cls, text: str, *answers: Answer, kind: str | None = None) -> Self:
        """Without a `kind`, it is that of the first answer's option."""
        ways = [" ".join([flag(option, value), *when]) for option, value, *when in answers]
        advice = "; ".join([*ways[:-1], *(f"or {way}" for way in ways[1:][-1:])]) or "".join(ways)
        remark = super().__new__(cls, f"{text} Give {advice}." if ways else text)
        remark.flags = tuple(answer[:2] for answer in answers)
        remark.kind = kind or (answers[0][0] if answers else "note")
        return remark


class InputError(ValueError):
    """An argument or a file can't be used. The message names the cause and the fix.

    Attributes:
        questions: What stopped a reading. Each is a sentence with a `kind` and its `flags`.

    Example:
        >>> jt.equilibrium(jt.Model.paper(), [-1.0, 0.0])
        Traceback (most recent call last):
        jaxtraffic.errors.InputError: ...
    """

    def __init__(self, text: str | list[Remark], *answers: Answer) -> None:
        self.questions = text if isinstance(text, list) else [Remark(text, *answers)]
        super().__init__(" ".join(self.questions))

    @property
    def flags(self) -> tuple[tuple[str, str], ...]:
        """The options that would answer it, as pairs such as `("lanes", "N")`."""
        return tuple(dict.fromkeys(pair for each in self.questions for pair in each.flags))


class SolveError(RuntimeError):
    """The input was valid, but a solve or a fit failed, so there is no result.

    Example:
        >>> model = jt.Model([0, 100], [jt.Vehicle("car", 5.0, 2)])
        >>> jt.relax(model, [[50.0, 0.0]], [0.0, 10.0], max_steps=2)
        Traceback (most recent call last):
        jaxtraffic.errors.SolveError: ...
    """
