"""Download stations' 30 s data from MnDOT's Mayfly service, into one file that `fit` reads."""

from __future__ import annotations

import argparse
import re
import sys

from jaxtraffic.cli.runtime import cache_folder
from jaxtraffic.cli.terminal import progress
from jaxtraffic.errors import InputError
from jaxtraffic.output import csv_text
from jaxtraffic.report.blocks import printable

_SERVER_OPTIONS = ("base_url", "config", "timeout", "retries", "rate")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("agency", choices=["mndot"], help="whose data to download")
    what = parser.add_mutually_exclusive_group(required=True)
    what.add_argument(
        "--station",
        action="extend",
        type=lambda names: names.split(","),
        metavar="ID",
        help="a station, such as S487 (repeat, or separate with commas)",
    )
    what.add_argument(
        "--list",
        nargs="?",
        const="",
        metavar="CORRIDOR",
        help='list the stations of a corridor, such as "I-35W NB", or of all, as CSV',
    )
    parser.add_argument("--from", dest="first", metavar="DATE", help="the first day, YYYY-MM-DD")
    parser.add_argument("--to", dest="last", metavar="DATE", help="the last day (default: --from)")
    parser.add_argument("--out", metavar="FILE", help="default: STATIONS_FROM_TO.zip")
    parser.add_argument("--trucks", action="store_true", help="also counts of long vehicles")
    parser.add_argument(
        "--skip-failed", action="store_true", help="leave out what keeps failing, and go on"
    )
    server = parser.add_argument_group("the server")
    server.add_argument("--base-url", metavar="URL", help="default: https://data.dot.state.mn.us")
    server.add_argument("--config", metavar="FILE", help="your own metro_config.xml")
    server.add_argument("--timeout", type=float, metavar="SECONDS", help="default: 30")
    server.add_argument("--retries", type=int, metavar="N", help="default: 3")
    server.add_argument("--rate", type=float, metavar="N", help="requests a second (default: 4)")


def run(args: argparse.Namespace) -> None:
    from jaxtraffic.data.mndot.mayfly import Mayfly

    given = {name: value for name in _SERVER_OPTIONS if (value := getattr(args, name)) is not None}
    mayfly = Mayfly(cache=cache_folder() / "mndot", **given)
    if args.list is not None:
        sys.stdout.buffer.write(csv_text(mayfly.stations(args.list)).encode())
        return
    if args.first is None:
        raise InputError("Give the days, as in --from 2024-05-06 --to 2024-05-10.")
    last = args.last or args.first
    out = (
        args.out or re.sub(r"[^\w-]", "", "_".join([*args.station[:5], args.first, last])) + ".zip"
    )
    with progress("Detector-days") as show:
        gaps = mayfly.fetch(
            args.station,
            args.first,
            last,
            out=out,
            trucks=args.trucks,
            skip_failed=args.skip_failed,
            progress=show,
        )
    for gap in gaps:
        print(printable(f"Note: {gap}"), file=sys.stderr)
    print(out)
