"""Predict speed and flow, as CSV on standard output: one row for each row of the file, in order.

The file needs only a density or an occupancy. Its truck share is used where it has one, and
converted if it is a share of the flow. A joint fit uses each row's station.
"""

import argparse
import sys

from jaxtraffic.cli.reading import add_reading_flags, reading_options
from jaxtraffic.cli.runtime import start_jax


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL.json", help="a model that `fit` wrote")
    parser.add_argument("file", metavar="FILE", help="a detector file")
    add_reading_flags(parser)


def run(args: argparse.Namespace) -> None:
    start_jax()
    from jaxtraffic.calibration.saving import load
    from jaxtraffic.cli.convert import print_csv
    from jaxtraffic.data.samples import STATION
    from jaxtraffic.report.blocks import printable
    from jaxtraffic.report.wording import is_joint

    fit = load(args.model)
    rows = fit.read(args.file, **reading_options(args))
    predictions = fit.predict(rows)
    for warning in fit.warnings:
        print(printable(f"Warning: {warning}"), file=sys.stderr)
    for remark in (x for x in rows.notes if x.kind in ("unusable", "suspect")):
        print(printable(f"Note: {remark}"), file=sys.stderr)
    if fit.trucks_assumed:
        print("Note: this model's trucks are assumed, and so are their columns.", file=sys.stderr)
    if is_joint(fit):
        known = rows.table.reindex(columns=[STATION])[STATION].isin(fit.source["stations"])
        if unknown := int((~known).sum()):
            note = f"{unknown:,} of the rows name no station of this model, so get the typical one."
            print(f"Note: {note} A column `station` names each row's.", file=sys.stderr)
    print_csv(predictions)
