"""The files that the package saves and opens again: JSON that names its format and version.

Each kind of file is one `FileFormat`. Its own module says what the keys are, and migrates the
documents of earlier versions. Opening a file runs no code from it.
"""

from __future__ import annotations

import json
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from jaxtraffic.errors import InputError

_LARGEST_FILE = 2**27  # Bytes. Far above any saved file, so a wrong path can't fill the memory.

Content = TypeVar("Content")


@dataclass(frozen=True)
class FileFormat:
    """A kind of saved file.

    Attributes:
        noun: What it holds. A "model" is saved as model.json, in the format "jaxtraffic model".
        command: The subcommand that writes it, for the advice in errors.
        version: The newest format version. Every one from 1 up to it can be opened.
    """

    noun: str
    command: str
    version: int

    @property
    def name(self) -> str:
        return f"jaxtraffic {self.noun}"

    def to_text(self, fields: Mapping[str, Any]) -> str:
        """The file's text. Arrays become lists, and NaN is refused."""
        document = {"format": self.name, "format_version": self.version, **fields}
        return _indented(document, levels=2) + "\n"

    def load(self, path: str | os.PathLike[str], build: Callable[[dict], Content]) -> Content:
        """`build(document)` for a file of ours, or the folder that holds it under its usual name.

        `build` may raise any of Python's usual errors for a damaged document. Each becomes an
        `InputError` that names the file.
        """
        file = Path(path) / f"{self.noun}.json" if Path(path).is_dir() else Path(path)
        try:
            with file.open("rb") as stream:
                document = json.loads(stream.read(_LARGEST_FILE))
        except OSError as error:
            raise InputError(f"{file}: {error.strerror}. {self._advice}") from None
        except (ValueError, RecursionError):
            raise InputError(f"{file} is not JSON, or is cut short. {self._advice}") from None
        if not isinstance(document, dict) or document.get("format") != self.name:
            raise InputError(f"{file} is not a {self.name}. {self._advice}")
        if (version := document.get("format_version")) not in range(1, self.version + 1):
            raise InputError(
                f"{file} has format version {version!r}, and this release reads versions up to "
                f"{self.version}. Upgrade jaxtraffic."
            )
        try:
            return build(document)
        except (LookupError, TypeError, ValueError, AttributeError, OverflowError) as error:
            cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error).rstrip(".")
            raise InputError(f"{file} is damaged: {cause}. Restore it, or fit again.") from None

    @property
    def _advice(self) -> str:
        return f"Give the {self.noun}.json that `jaxtraffic {self.command}` wrote."


def _indented(value: Any, levels: int, margin: str = "") -> str:
    """JSON with a line for each key of the top `levels`, so that a long array takes one line."""
    if not (levels and value and isinstance(value, Mapping)):
        return json.dumps(value, allow_nan=False, default=_as_list)
    inner = margin + " "
    lines = [
        f"{inner}{json.dumps(str(k))}: {_indented(v, levels - 1, inner)}" for k, v in value.items()
    ]
    return "{\n" + ",\n".join(lines) + f"\n{margin}}}"


def _as_list(array: Any) -> Any:
    return array.tolist()
