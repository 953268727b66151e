"""Figure 6. Flow against density for Table 2: each population, and the whole traffic."""

from argparse import Namespace

import pandas as pd
from matplotlib.figure import Figure
from paper_setup import TABLE_TWO_MARKERS, make, parse_flags, table_two
from plotting import DENSITY, FLOW, plot_curves


def draw(args: Namespace) -> tuple[Figure, pd.DataFrame]:
    table = table_two(args.method)
    figure = Figure(figsize=(10, 5.2))
    panels = figure.subplot_mosaic(
        [["car own", "truck own", "all"], ["car total", "truck total", "all"]],
        width_ratios=[1, 1, 1.6],
    )
    for name in ("car", "truck"):
        for panel, x in [("own", f"{name}_{DENSITY}"), ("total", DENSITY)]:
            plot_curves(panels[f"{name} {panel}"], table, x, f"{name}_{FLOW}", TABLE_TWO_MARKERS)
    plot_curves(panels["all"], table, DENSITY, FLOW, TABLE_TWO_MARKERS)
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure, table


if __name__ == "__main__":
    make("figure_6", draw, parse_flags(__doc__))
