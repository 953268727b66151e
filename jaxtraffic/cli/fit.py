"""Fit the kinetic model to detector files. Writes model.json, fit.png and report.html.

With --by station it writes a model for each station, summary.csv and overview.png, and the same
command resumes a run that was stopped.
"""

from __future__ import annotations

import argparse

from jaxtraffic.cli.fitting import FIT_FILES, add_fitting_flags, fit_road, fitting_options
from jaxtraffic.cli.reading import add_reading_flags, reading_options
from jaxtraffic.cli.runtime import quick_imports
from jaxtraffic.errors import InputError
from jaxtraffic.output import results_in

_BATCH_FILES = ("summary.csv", "overview.png", "stations/*/model.json")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("files", nargs="+", metavar="FILE", help="detector files")
    parser.add_argument("--out", required=True, metavar="DIR", help="the folder to write in")
    add_fitting_flags(parser)
    add_reading_flags(parser)
    group = parser.add_argument_group("many stations")
    group.add_argument("--by", choices=("station",), help="fit each station by itself")
    group.add_argument(
        "--scheduler",
        metavar="ADDRESS",
        help="fit them on a Dask cluster: its scheduler's address, or its scheduler file",
    )


def run(args: argparse.Namespace) -> None:
    if args.scheduler is not None and not args.by:
        raise InputError("--scheduler goes with --by station.")
    command, names = ("fit --by station", _BATCH_FILES) if args.by else ("fit", FIT_FILES)
    with results_in(args.out, command, names, args.files) as out:
        with quick_imports():
            from jaxtraffic.data.read import read

        data = read(args.files, **reading_options(args))
        data.require_diagram()
        if args.by:
            with quick_imports():
                from jaxtraffic.cli.stations import fit_by_station

            fit_by_station(data, out, args)
        else:
            fit_road(data, out, fitting_options(args))
