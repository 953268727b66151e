"""Write the usable rows of detector files to standard output as jaxtraffic's own CSV, per lane."""

from __future__ import annotations

import argparse
import sys
from typing import TYPE_CHECKING

from jaxtraffic.cli.reading import add_reading_flags, reading_options
from jaxtraffic.output import csv_text
from jaxtraffic.report.blocks import as_text

if TYPE_CHECKING:
    import pandas as pd

_ROWS_AT_ONCE = 200_000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("files", nargs="+", metavar="FILE", help="detector files")
    add_reading_flags(parser)


def run(args: argparse.Namespace) -> None:
    from jaxtraffic.data.read import read
    from jaxtraffic.report.reading import account

    observations = read(args.files, **reading_options(args))
    table = observations.table
    facts = observations.stations[["position_km", "lanes"]].dropna(axis="columns", how="all")
    if args.lanes is None or "position_km" in facts:  # A lone --lanes is not the file's own word.
        # Under the name `lanes`, the values beside it would read back as totals.
        for name, fact in facts.rename(columns={"lanes": "station_lanes"}).items():
            each_row = table["station"].map(fact) if "station" in table else fact.iloc[0]
            table = table.assign(**{name: each_row})
    if "corridor" in observations.stations:  # Positions are measured along each one apart.
        table = table.assign(corridor=table["station"].map(observations.stations["corridor"]))
    print(as_text(account(observations)), file=sys.stderr)
    print_csv(table)


def print_csv(table: pd.DataFrame) -> None:
    from jaxtraffic.data.quantities import times

    for start in range(0, max(len(table), 1), _ROWS_AT_ONCE):
        rows = table.iloc[start : start + _ROWS_AT_ONCE]
        if "time" in rows:
            rows = rows.assign(time=times.as_text(rows["time"]))
        # Bytes, so that the file is UTF-8 whatever the terminal's encoding.
        sys.stdout.buffer.write(csv_text(rows, digits=12, header=start == 0).encode())
