"""Fit the kinetic model to detector files. Writes model.json, fit.png and report.html.

With --by station it writes a model for each station, summary.csv and overview.png, and the same
command resumes a run that was stopped.
"""

from __future__ import annotations

import argparse
import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxtraffic.cli.fitting import add_fitting_flags, fitting_options
from jaxtraffic.cli.reading import add_reading_flags, reading_options
from jaxtraffic.cli.runtime import start_jax
from jaxtraffic.errors import InputError
from jaxtraffic.output import output_folder, write_files

if TYPE_CHECKING:
    from jaxtraffic.calibration.result import Fit
    from jaxtraffic.data.observations import Observations


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("files", nargs="+", metavar="FILE", help="detector files")
    parser.add_argument("--out", required=True, metavar="DIR", help="the folder to write in")
    add_fitting_flags(parser)
    add_reading_flags(parser)
    group = parser.add_argument_group("whole networks")
    group.add_argument("--by", choices=("station",), help="fit each station by itself")
    group.add_argument(
        "--coordinator", metavar="HOST:PORT", help="to share stations among machines: process 0's"
    )
    group.add_argument("--processes", type=int, metavar="N", help="how many processes take part")
    group.add_argument("--process-id", type=int, metavar="I", help="this one's number, from 0")


@contextmanager
def quick_imports() -> Iterator[None]:
    """Spare the collector from searching what a fresh process imports, none of which is garbage."""
    if "jax" in sys.modules or not gc.isenabled():
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def run(args: argparse.Namespace) -> int:
    with quick_imports():
        from jaxtraffic.data.read import read

    cluster = (args.coordinator, args.processes, args.process_id)
    if cluster != (None, None, None) and (None in cluster or not args.by):
        raise InputError(
            "--coordinator, --processes and --process-id go together, with --by station."
        )
    folder = output_folder(args.out)
    data = read(args.files, **reading_options(args))
    data.require_diagram()
    if args.by:
        from jaxtraffic.cli.stations import fit_network

        return fit_network(data, folder, fitting_options(args), *cluster)
    fit_road(data, folder, fitting_options(args))
    return 0


def fit_road(data: Observations, folder: Path, options: dict[str, Any]) -> None:
    with quick_imports():
        start_jax()
        from jaxtraffic.calibration.fit import fit
        from jaxtraffic.calibration.storage.model_file import to_json
        from jaxtraffic.cli.terminal import progress
        from jaxtraffic.report.fit_plots import plot_fit
        from jaxtraffic.report.page import page_around
        from jaxtraffic.report.style import render

    with progress(f"Fitting {len(data):,} rows") as show:
        result = fit(data, progress=show, **options)
        show("report")
        picture = render(plot_fit(result, data))
        files: dict[Path, str | bytes] = {
            folder / "fit.png": picture,
            folder / "report.html": page_around(picture, result, data),
            folder / "model.json": to_json(result),
        }
    write_files(files)
    _print_fit(result, data)
    print(f"Wrote {folder / 'model.json'}, with report.html and fit.png beside it.")


def _print_fit(result: Fit, data: Observations) -> None:
    """In the report's order, but for the warnings, which come last so as to stay in sight."""
    from jaxtraffic.cli.terminal import print_table, print_topics
    from jaxtraffic.report import wording
    from jaxtraffic.report.summary import summary
    from jaxtraffic.report.us_units import in_us_units

    us, groups = data.units == "us", wording.grouped(result)

    def print_estimates(title: str, names: list[str]) -> None:
        rows = [[title, "value", "90% interval", "unit", "caution"]]
        for name in names:
            rows.append(list(wording.estimate_row(name, result.estimates[name])))
            if us and (converted := in_us_units(result.estimates[name])):
                rows.append(["", *wording.estimate_row(name, converted)[1:-1], ""])
        print()
        print_table(rows[0], rows[1:])

    print_topics(summary(result, us))
    print_estimates("The road", groups.road)
    if groups.model:
        print_estimates("The model", groups.model)
    remarks = wording.how_to_replace_assumptions(result)
    if "truck_share_of_flow" in result.estimates:
        remarks.append("truck_share is of the vehicles on the road, not of those that pass.")
    if groups.learned_law:
        remarks.append(f"{wording.LAW_TRADES_OFF} The report draws it.")
    remarks += [wording.what_was_fitted(result), *wording.findings(result, us)]
    remarks += [f"Dropped {count:,} rows: {why}." for why, count in data.dropped.items()]
    print("", *remarks, *data.notes, sep="\n")
    print(*(f"Warning: {warning}\n" for warning in result.warnings), sep="")
