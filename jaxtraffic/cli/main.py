"""The entry point: finds the command, runs it, and turns errors into messages."""

import argparse
import importlib
import os
import sys
from collections.abc import Callable, Sequence
from importlib.metadata import version

from jaxtraffic.errors import InputError, SolveError, spelled_as_flags

# Each is a module here with `add_arguments(parser)` and `run(args)`. They import JAX and pandas
# inside `run`, so that --help is immediate.
COMMANDS = {
    "demo": "fit a small simulated sample and write its report",
    "fit": "fit the kinetic model to detector files",
    "predict": "predict speed and flow for each row of a file",
    "compare": "score the kinetic model beside classical diagrams on held-out rows",
    "inspect": "show what was understood of a file, and what was dropped",
    "convert": "write the usable rows as jaxtraffic's own CSV",
    "fetch": "download detector data",
    "diagram": "plot and export a model's fundamental diagram",
    "replay": "fit a corridor to its stations, or run other days on it",
    "simulate": "run a scenario on a road: queues, clearing time and delay",
}


class Terminated(BaseException):
    """SIGTERM's counterpart of `KeyboardInterrupt`, in a command that can resume."""


def build_parser(command: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="jaxtraffic",
        description="Turn a detector file into a physical model of a road.",
        epilog="Start with `jaxtraffic demo`. Each command has its own --help.",
    )
    parser.add_argument("--version", action="version", version=version("jaxtraffic"))
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, summary in COMMANDS.items():
        # Abbreviated flags would become promises, and a later flag could break them.
        subparser = commands.add_parser(name, help=summary, allow_abbrev=False)
        if name == command:
            module = importlib.import_module(f"jaxtraffic.cli.{name}")
            subparser.description = module.__doc__
            module.add_arguments(subparser)
            subparser.set_defaults(run=module.run)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    args = build_parser(words[0] if words else None).parse_args(words)
    with spelled_as_flags():
        return exit_status(lambda: args.run(args))


def exit_status(command: Callable[[], int | None]) -> int:
    """Run it, and print any expected error. The status is 2 for bad input, 1 for a failed solve."""
    try:
        status = command() or 0
        sys.stdout.flush()
        return status
    except InputError as error:
        return _fail(str(error), 2)
    except SolveError as error:
        return _fail(str(error), 1)
    except BrokenPipeError:
        # The reader has gone, as with `| head`. Keep Python's last flush from failing too.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        return _fail(f"{place}{error.strerror or error}. Check the path and the disk.", 2)
    except KeyboardInterrupt:
        return _fail("interrupted.", 130)
    except Terminated:
        return _fail("terminated. The same command resumes the run.", 143)


def _fail(message: str, status: int) -> int:
    print(f"jaxtraffic: error: {message}", file=sys.stderr)
    return status
