"""Fit a small sample, simulated with SUMO, and write its model and report. It needs no network."""

import argparse
from importlib.resources import as_file, files

from jaxtraffic.cli.fitting import FIT_FILES, fit_road
from jaxtraffic.cli.runtime import quick_imports
from jaxtraffic.output import results_in

_SAMPLE = "simulated_bottleneck.csv"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--out",
        default="jaxtraffic-demo",
        metavar="DIR",
        help="where to write (default: %(default)s)",
    )


def run(args: argparse.Namespace) -> None:
    with results_in(args.out, "demo", [*FIT_FILES, _SAMPLE]) as out:
        with quick_imports():
            from jaxtraffic.data.read import read

        print("The demo's data are simulated: a road with a bottleneck, in SUMO.", flush=True)
        with as_file(files("jaxtraffic") / "samples" / _SAMPLE) as sample:
            fit_road(read(sample), out, {})
            out.write({_SAMPLE: sample.read_bytes()})
    print(f"The sample is there too. Try: jaxtraffic compare {out.folder / _SAMPLE}")
