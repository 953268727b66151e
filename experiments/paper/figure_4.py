"""Figure 4. Each population's flow against its own and the total occupied space, for Table 2."""

from argparse import Namespace

import pandas as pd
from matplotlib.figure import Figure
from paper_setup import TABLE_TWO_MARKERS, make, parse_flags, table_two
from plotting import FLOW, OCCUPANCY, plot_curves


def draw(args: Namespace) -> tuple[Figure, pd.DataFrame]:
    table = table_two(args.method)
    figure = Figure(figsize=(8, 5.6))
    for (top, bottom), name in zip(figure.subplots(2, 2).T, ("car", "truck"), strict=True):
        plot_curves(top, table, f"{name}_{OCCUPANCY}", f"{name}_{FLOW}", TABLE_TWO_MARKERS)
        plot_curves(bottom, table, OCCUPANCY, f"{name}_{FLOW}", TABLE_TWO_MARKERS)
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure, table


if __name__ == "__main__":
    make("figure_4", draw, parse_flags(__doc__))
