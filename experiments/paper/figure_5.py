"""Figure 5. Total flow against occupied space, for Table 2 and for random mixtures."""

from argparse import Namespace

import pandas as pd
from matplotlib.figure import Figure
from paper_setup import TABLE_TWO_MARKERS, by_panel, make, parse_flags, random_mixtures, table_two
from plotting import FLOW, OCCUPANCY, plot_curves, plot_scatter

import jaxtraffic as jt


def draw(args: Namespace) -> tuple[Figure, pd.DataFrame]:
    fixed = table_two(args.method)
    random = random_mixtures(jt.Model.paper(), args.seed, args.method)
    tables = {"Mixtures of Table 2": fixed, "Three random mixtures for each s": random}
    figure = Figure(figsize=(9, 3.6))
    left, right = figure.subplots(1, 2, sharey=True)
    plot_curves(left, fixed, OCCUPANCY, FLOW, TABLE_TWO_MARKERS)
    plot_scatter(right, random, OCCUPANCY, FLOW)
    for axes, title in zip((left, right), tables, strict=True):
        axes.set_title(title)
        axes.legend(frameon=True)
    return figure, by_panel(tables)


if __name__ == "__main__":
    make("figure_5", draw, parse_flags(__doc__))
