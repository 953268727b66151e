"""Fit the kinetic model to detector files. Writes model.json, fit.png and report.html.

With --by station it writes a model for each station, summary.csv and overview.png, and the same
command resumes a run that was stopped.
"""

from __future__ import annotations

import argparse

from jaxtraffic.cli.fitting import add_fitting_flags, fit_road, fitting_options
from jaxtraffic.cli.reading import add_reading_flags, reading_options
from jaxtraffic.cli.runtime import quick_imports
from jaxtraffic.errors import InputError
from jaxtraffic.output import output_folder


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
    group.add_argument(
        "--coordinator",
        metavar="HOST:PORT",
        help="or share them among processes of jax.distributed: the address of process 0",
    )
    group.add_argument("--processes", type=int, metavar="N", help="how many processes take part")
    group.add_argument("--process-id", type=int, metavar="I", help="this one's number, from 0")


def run(args: argparse.Namespace) -> int:
    with quick_imports():
        from jaxtraffic.data.read import read

    cluster = (args.coordinator, args.processes, args.process_id)
    if cluster != (None, None, None) and (None in cluster or not args.by):
        raise InputError(
            "--coordinator, --processes and --process-id go together, with --by station."
        )
    if args.scheduler is not None and (args.coordinator is not None or not args.by):
        raise InputError("--scheduler goes with --by station, and not with --coordinator.")
    folder = output_folder(args.out)
    data = read(args.files, **reading_options(args))
    data.require_diagram()
    if args.by:
        from jaxtraffic.cli.stations import fit_by_station

        return fit_by_station(data, folder, args)
    fit_road(data, folder, fitting_options(args))
    return 0
