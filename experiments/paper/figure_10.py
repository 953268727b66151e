"""Figure 10. Each population's speed against occupied space, when they differ in one way only."""

from argparse import Namespace

import pandas as pd
from matplotlib.figure import Figure
from paper_setup import by_panel, make, one_difference, parse_flags, random_mixtures
from plotting import AXIS_LABELS, BLUE, OCCUPANCY, SPEED, VERMILION, plot_scatter


def draw(args: Namespace) -> tuple[Figure, pd.DataFrame]:
    tables = {
        title: random_mixtures(model, args.seed, args.method)
        for title, model in one_difference().items()
    }
    figure = Figure(figsize=(9, 3.6))
    for axes, (title, table) in zip(
        figure.subplots(1, 2, sharey=True), tables.items(), strict=True
    ):
        # Cars get the larger star, to show from behind the trucks where their speeds are equal.
        plot_scatter(axes, table, OCCUPANCY, f"car_{SPEED}", BLUE, "Cars,", size=6)
        plot_scatter(axes, table, OCCUPANCY, f"truck_{SPEED}", VERMILION, "Trucks,", size=3)
        axes.set(title=title, ylabel=AXIS_LABELS[SPEED])
        axes.legend(frameon=True)
    return figure, by_panel(tables)


if __name__ == "__main__":
    make("figure_10", draw, parse_flags(__doc__))
