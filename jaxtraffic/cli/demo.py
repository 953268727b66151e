"""Fit a small sample, simulated with SUMO, and write its model and report. It needs no network."""

import argparse
from importlib.resources import as_file, files

from jaxtraffic.cli.fitting import fit_road
from jaxtraffic.cli.runtime import quick_imports
from jaxtraffic.output import output_folder, write_files

_SAMPLE = "simulated_bottleneck.csv"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--out",
        default="jaxtraffic-demo",
        metavar="DIR",
        help="where to write (default: %(default)s)",
    )


def run(args: argparse.Namespace) -> None:
    with quick_imports():
        from jaxtraffic.data.read import read

    folder, sample = output_folder(args.out), files("jaxtraffic") / "samples" / _SAMPLE
    print("The demo's data are simulated: a road with a bottleneck, driven in SUMO.", flush=True)
    with as_file(sample) as path:
        fit_road(read(path), folder, {})
    write_files({folder / _SAMPLE: sample.read_bytes()})
    print(f"The sample is there too. Try: jaxtraffic compare {folder / _SAMPLE}")
