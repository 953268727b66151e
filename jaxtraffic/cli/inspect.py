"""Show what was understood of detector files, what was dropped, and what a fit still needs."""

import argparse
import json

from jaxtraffic.cli.reading import add_reading_flags, reading_options
from jaxtraffic.cli.terminal import print_report


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("files", nargs="+", metavar="FILE", help="detector files")
    parser.add_argument("--json", action="store_true", help="print JSON, for scripts")
    add_reading_flags(parser)


def run(args: argparse.Namespace) -> None:
    from jaxtraffic.data.read import survey
    from jaxtraffic.report.reading import reading_report, reading_summary

    observations, questions = survey(args.files, **reading_options(args))
    if args.json:
        print(json.dumps(reading_summary(observations, questions), indent=2))
    else:
        print_report(reading_report(observations, questions))
