"""Flags from a dataclass of options, so that each option is declared once.

A field's `metadata` holds the keywords of its `add_argument`, such as `help`, `type` and `metavar`,
beside any of the dataclass's own. Its `flag` is by default its name. With no `help`, or a `flag` of
None, it gets none.
"""

from __future__ import annotations

import argparse
from collections.abc import Mapping
from dataclasses import Field, fields
from typing import Any

_KEYWORDS = ("help", "type", "metavar", "choices", "action", "nargs")


def add_flags(
    parser: argparse._ActionsContainer, options: type, types: Mapping[str, Any] | None = None
) -> None:
    """`types` parse the values of the flags that have those metavars."""
    for field in _flagged(options):
        keywords = {key: field.metadata[key] for key in _KEYWORDS if key in field.metadata}
        if types and keywords.get("metavar") in types:
            keywords["type"] = types[keywords["metavar"]]
        flag = field.metadata.get("flag", "--" + field.name.replace("_", "-"))
        parser.add_argument(flag, dest=field.name, default=None, **keywords)


def given(args: argparse.Namespace, options: type) -> dict[str, Any]:
    """The flags that were given, as keywords. The others are left to the dataclass's defaults."""
    values = {field.name: getattr(args, field.name) for field in _flagged(options)}
    return {name: value for name, value in values.items() if value is not None}


def _flagged(options: type) -> list[Field[Any]]:
    return [
        field
        for field in fields(options)
        if "help" in field.metadata and field.metadata.get("flag", True)
    ]
