"""Run a scenario on a fitted road or corridor: its queue, time to clear, delay and travel times.

Writes space_time.png, queue.csv, travel_times.png, travel_times.csv and summary.json.
"""

import argparse
import json
import sys
from pathlib import Path

from jaxtraffic.cli.runtime import start_jax
from jaxtraffic.errors import InputError
from jaxtraffic.output import csv_text, output_folder, write_files

_FEWEST_DRAWS, _MOST_DRAWS = 20, 500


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


def run(args: argparse.Namespace) -> None:
    out = output_folder(args.out)
    if args.truck_share is not None and not 0 <= args.truck_share <= 1:
        raise InputError(f"--truck-share must lie between 0 and 1, but got {args.truck_share:g}.")
    if args.draws and not _FEWEST_DRAWS <= args.draws <= _MOST_DRAWS:
        raise InputError(f"--draws must be 0, or from {_FEWEST_DRAWS} to {_MOST_DRAWS}.")
    start_jax()
    from jaxtraffic.report import queues
    from jaxtraffic.report.style import render
    from jaxtraffic.studies.study import study_of

    study = study_of(args.model, args.scenario, args.truck_share, args.draws)
    result, undisturbed, scenario, names = study[:4]
    summary = queues.summarise(result, undisturbed, scenario, names, study.origin_km)
    summary |= study.figures
    summary["warnings"] += study.warnings
    files: dict[str, str | bytes] = {
        "space_time.png": render(queues.road_figure(result, scenario, names, study.origin_km)),
        "queue.csv": csv_text(queues.queue_table(result, names).round(4)),
        "travel_times.png": render(queues.travel_figure(result, undisturbed, scenario, names)),
        "travel_times.csv": csv_text(queues.travel_table(result, names).round(4)),
        "summary.json": json.dumps(summary, indent=2, allow_nan=False) + "\n",
    }
    write_files({out / name: content for name, content in files.items()})
    print(f"{queues.summary_text(summary)}\n\nWrote {', '.join(files)} in {out}")
    for warning in summary["warnings"]:
        print(f"jaxtraffic: warning: {warning}", file=sys.stderr)
