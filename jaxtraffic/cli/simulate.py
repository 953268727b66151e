"""Run a scenario on a fitted road, and report its queue, the time to clear and the delay.

Writes space_time.png, queue.csv and summary.json.
"""

import argparse
import json
import sys
from pathlib import Path

from jaxtraffic.cli.runtime import start_jax
from jaxtraffic.errors import InputError
from jaxtraffic.output import csv_text, output_folder, write_files


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", type=Path, metavar="MODEL.json", help="from `jaxtraffic fit`")
    parser.add_argument("scenario", type=Path, metavar="SCENARIO.toml", help="road and traffic")
    parser.add_argument("--out", required=True, metavar="DIR", help="the folder to write in")
    parser.add_argument(
        "--truck-share",
        type=float,
        metavar="SHARE",
        help="the trucks' share of the flow, from 0 to 1, in place of the scenario's or the fit's",
    )


def run(args: argparse.Namespace) -> None:
    out = output_folder(args.out)
    if args.truck_share is not None and not 0 <= args.truck_share <= 1:
        raise InputError(f"--truck-share must lie between 0 and 1, but got {args.truck_share:g}.")
    start_jax()
    from jaxtraffic.calibration.saving import load
    from jaxtraffic.cli.scenario_file import read_scenario
    from jaxtraffic.cli.truck_shares import TruckShares
    from jaxtraffic.macroscopic.road import simulate
    from jaxtraffic.macroscopic.scenario import without_events
    from jaxtraffic.report.queues import queue_table, road_figure, summarise, summary_text
    from jaxtraffic.report.style import render

    fit = load(args.model)
    names = fit.model.names
    shares = TruckShares(fit, args.truck_share)
    scenario, options = read_scenario(args.scenario, names, shares)
    if args.truck_share is not None and not shares.divided_any:
        raise InputError("The scenario gives each population by name. Remove --truck-share.")
    result = simulate(fit.model, scenario, **options)
    undisturbed = simulate(fit.model, without_events(scenario), **options)
    summary = summarise(result, undisturbed, scenario, names)
    summary["fitted_truck_share"] = shares.record()
    # Queues hang on the capacity, so any doubt about it belongs here too.
    summary["warnings"] += [f"From the fit: {text}" for text in fit.warnings if "capacity" in text]
    write_files(
        {
            out / "space_time.png": render(road_figure(result, scenario, names)),
            out / "queue.csv": csv_text(queue_table(result, names).round(4)),
            out / "summary.json": json.dumps(summary, indent=2, allow_nan=False) + "\n",
        }
    )
    print(f"{summary_text(summary)}\n\nWrote space_time.png, queue.csv and summary.json in {out}")
    for warning in summary["warnings"]:
        print(f"jaxtraffic: warning: {warning}", file=sys.stderr)
