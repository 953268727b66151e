"""Flags from a dataclass of options, so that each option is declared once.

A field's `metadata` holds the keywords of its `add_argument`, such as `help`, `type` and `metavar`,
beside any of the dataclass's own. A field with no `help` gets no flag.
"""

from __future__ import annotations

import argparse
from dataclasses import Field, fields
from typing import Any

_KEYWORDS = ("help", "type", "metavar", "choices", "action", "nargs")


def add_flags(parser: argparse._ActionsContainer, options: type) -> None:
    for field in _flagged(options):
        keywords = {key: field.metadata[key] for key in _KEYWORDS if key in field.metadata}
        parser.add_argument("--" + field.name.replace("_", "-"), default=None, **keywords)


def given(args: argparse.Namespace, options: type) -> dict[str, Any]:
    """The flags that were given, as keywords. The others are left to the dataclass's defaults."""
    values = {field.name: getattr(args, field.name) for field in _flagged(options)}
    return {name: value for name, value in values.items() if value is not None}


def _flagged(options: type) -> list[Field[Any]]:
    return [field for field in fields(options) if "help" in field.metadata]
