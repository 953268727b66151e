"""The two errors that the package raises on purpose, and the flags that a message suggests."""

import re

_WORD = r"""(?:'[^']*'|"[^"]*"|[^\s;()'"])"""
_SUGGESTION = re.compile(
    rf"--([a-z]+(?:-[a-z]+)*) ({_WORD}*?[=\d]{_WORD}*|[A-Z]+\b|(?:metric|us|dmy|mdy|point|comma)\b)"
)


def suggested_flags(message: str) -> tuple[tuple[str, str], ...]:
    """Each flag that a message gives with a value, as `read`'s keyword and that value.

    They are taken from its words, so the two can't disagree. A value in capitals, such as N or
    NAME, is for the user to fill in.
    """
    pairs = ((flag, value.rstrip(".,:")) for flag, value in _SUGGESTION.findall(message))
    return tuple(dict.fromkeys((x.replace("-", "_"), y.replace("'", "")) for x, y in pairs))


class InputWarning(str):
    """A sentence on what looks wrong with an input. `flags` are as for `InputError`."""

    @property
    def flags(self) -> tuple[tuple[str, str], ...]:
        return suggested_flags(self)


class InputError(ValueError):
    """An argument or a file can't be used. The message names the cause and the fix.

    Example:
        >>> jt.equilibrium(jt.Model.paper(), [-1.0, 0.0])
        Traceback (most recent call last):
        jaxtraffic.errors.InputError: ...
    """

    @property
    def flags(self) -> tuple[tuple[str, str], ...]:
        """The options that the message suggests, as pairs such as `("lanes", "N")`."""
        return suggested_flags(str(self))


class SolveError(RuntimeError):
    """The input was valid, but a solve or a fit failed, so there is no result.

    Example:
        >>> model = jt.Model([0, 100], [jt.Vehicle("car", 5.0, 2)])
        >>> jt.relax(model, [[50.0, 0.0]], [0.0, 10.0], max_steps=2)
        Traceback (most recent call last):
        jaxtraffic.errors.SolveError: ...
    """
