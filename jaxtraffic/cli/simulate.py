"""Run a scenario on a fitted road or corridor: its queue, time to clear, delay and travel times.

Writes report.html, summary.json, space_time.png, queue.csv, travel_times.png and travel_times.csv.
"""

from __future__ import annotations

import argparse
from pathlib import Path

from jaxtraffic.cli.runtime import quick_imports, start_jax
from jaxtraffic.output import results_in


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "model",
        type=Path,
        metavar="MODEL.json",
        help="from `jaxtraffic fit`, or the corridor.json from `jaxtraffic replay`",
    )
    parser.add_argument("scenario", type=Path, metavar="SCENARIO.toml", help="road and traffic")
    parser.add_argument("--out", required=True, metavar="DIR", help="the folder to write in")
    parser.add_argument(
        "--station",
        metavar="NAME",
        help="one station of a joint fit (default: a typical one, with ranges that span them)",
    )
    parser.add_argument(
        "--truck-share",
        type=float,
        metavar="SHARE",
        help="the trucks' share of the flow, from 0 to 1, in place of the scenario's or the fit's",
    )
    parser.add_argument(
        "--draws",
        type=int,
        default=40,
        metavar="N",
        help="draws of the fit's uncertainty, for the ranges (default: 40; 0 for none)",
    )
    parser.add_argument(
        "--start-times",
        nargs="?",
        const=True,
        default=False,
        metavar="EVENT",
        help="also try the closure, or the events of this name, at each start hour of the run",
    )


def run(args: argparse.Namespace) -> None:
    names = ["report.html", "summary.json", "space_time.png", "queue.csv"]
    names += ["travel_times.png", "travel_times.csv"]
    names += ["start_times.png", "start_times.csv"] if args.start_times else []
    with results_in(args.out, "simulate", names, [args.model, args.scenario]) as out:
        with quick_imports():
            start_jax()
            from jaxtraffic.cli.terminal import print_report, progress
            from jaxtraffic.report.study_report import study_blocks, study_files
            from jaxtraffic.studies.study import run_study

        options = {x: getattr(args, x) for x in ("station", "truck_share", "draws", "start_times")}
        with progress("Running the scenario") as show:
            study = run_study(args.model, args.scenario, progress=show, **options)
        out.write(study_files(study))
    print_report(study_blocks(study, {}))
    print(f"\nWrote report.html, summary.json, pictures and tables in {out.folder}.")
