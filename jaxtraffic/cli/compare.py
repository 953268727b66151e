"""Score the kinetic model beside the classical diagrams, on blocks of rows that none was fitted to.

All go through the same fitting code, with the same noise. --classes, --fix, --bound and --prior
apply to the kinetic model, which comes with the paper's law and with the learned one.
"""

import argparse
from contextlib import nullcontext

from jaxtraffic.cli.fitting import add_fitting_flags, fitting_options, speed_classes
from jaxtraffic.cli.reading import add_reading_flags, reading_options
from jaxtraffic.cli.runtime import start_jax
from jaxtraffic.errors import InputError
from jaxtraffic.output import Results, csv_text, results_in

_COLUMNS = {
    "parameters": ("params", ".0f"),
    "nll": ("NLL", ".3f"),
    "pinball": ("pinball", ".3f"),
    "rmse": ("RMSE", ".2f"),
    "rmse_congested": ("RMSE*", ".2f"),
    "coverage": ("cover", ".1%"),
    "coverage_congested": ("cover*", ".1%"),
    "rmse_car": ("cars", ".2f"),
    "rmse_truck": ("trucks", ".2f"),
    "rmse_speed_sd": ("spread", ".2f"),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("files", nargs="+", metavar="FILE", help="detector files")
    parser.add_argument("--out", metavar="DIR", help="also write comparison.csv and .png there")
    parser.add_argument(
        "--models",
        type=lambda text: text.lower().split(","),
        metavar="NAMES",
        help="only these, as in kinetic,learned,s3 (default: all 14)",
    )
    parser.add_argument(
        "--lattice",
        type=speed_classes,
        action="append",
        default=[],
        metavar="N,N",
        help="add the paper's law on these speed classes, such as 6,5; repeat for more",
    )
    parser.add_argument(
        "--block", type=int, metavar="ROWS", help="every third block is held out (default: a day)"
    )
    add_fitting_flags(parser)
    add_reading_flags(parser)


def run(args: argparse.Namespace) -> None:
    names = ["comparison.csv", "comparison.png"]
    with results_in(args.out, "compare", names, args.files) if args.out else nullcontext() as out:
        _compare(args, out)


def _compare(args: argparse.Namespace, out: Results | None) -> None:
    from jaxtraffic.data.read import read

    if any(name.isdigit() for name in args.models or ()):
        raise InputError("--models takes names. For speed classes, give --lattice, as in 6,5.")
    data = read(args.files, **reading_options(args))
    start_jax()
    import pandas as pd

    from jaxtraffic.calibration.compare import MODELS, compare
    from jaxtraffic.calibration.prediction import CONGESTED_ABOVE
    from jaxtraffic.cli.terminal import print_report, progress
    from jaxtraffic.report.blocks import Notes, Paragraph, Table
    from jaxtraffic.report.overview import plot_comparison
    from jaxtraffic.report.style import render
    from jaxtraffic.report.wording import verdicts

    options = fitting_options(args) | {"models": [*(args.models or MODELS), *args.lattice]}
    with progress("Comparing") as show:
        scores = compare(data, block=args.block, progress=show, **options)
    shown = {name: column for name, column in _COLUMNS.items() if name in scores}
    rows = [
        [
            label,
            *("-" if pd.isna(row[x]) else f"{row[x]:{form}}" for x, (_, form) in shown.items()),
        ]
        for label, row in scores.iterrows()
    ]
    key = (
        f"* Above {CONGESTED_ABOVE:g} veh/km. RMSE and pinball loss are in km/h. The cover of "
        "the 90% band should be 90%; for the rest, lower is better."
    )
    key += " Cars and trucks are the RMSE of each class's own speed." * ("rmse_truck" in scores)
    key += " Spread is that of the spread of speeds." * ("rmse_speed_sd" in scores)
    header = ["held out", *(title for title, _ in shown.values())]
    findings = Notes(verdicts(scores)), Notes(data.notes)
    print_report([Table(header, rows), Paragraph(key), *findings])
    if out:
        picture, table = render(plot_comparison(scores)), csv_text(scores.reset_index(), digits=6)
        out.write({"comparison.png": picture, "comparison.csv": table})
        print(f"Wrote {out.folder / 'comparison.csv'} and comparison.png.")
