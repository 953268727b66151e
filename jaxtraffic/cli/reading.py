"""The flags that say how to read a detector file, shared by every command that takes one."""

import argparse
from typing import Any

from jaxtraffic.cli.options import add_flags, given
from jaxtraffic.data.options import ReadOptions


def add_reading_flags(parser: argparse.ArgumentParser) -> None:
    add_flags(parser.add_argument_group("reading the files"), ReadOptions)


def reading_options(args: argparse.Namespace) -> dict[str, Any]:
    """The flags that were given, as keywords for `read`."""
    return given(args, ReadOptions)
