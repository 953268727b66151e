"""Figure 2. Flow and speed of one population, with 2, 3 and 4 speed classes."""

from argparse import Namespace

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from paper_setup import by_panel, make, parse_flags, single_population, solve
from plotting import DENSITY, FLOW, SPEED, plot_curves


def draw(args: Namespace) -> tuple[Figure, pd.DataFrame]:
    tables = {
        f"n = {n}": solve(single_population(n), np.ones(1), "car", args.method) for n in (2, 3, 4)
    }
    figure = Figure(figsize=(9, 5))
    columns = figure.subplots(2, 3, sharey="row").T
    for (top, bottom), (title, table) in zip(columns, tables.items(), strict=True):
        plot_curves(top, table, DENSITY, FLOW)
        plot_curves(bottom, table, DENSITY, SPEED)
        top.set_title(f"{title} speed classes")
    return figure, by_panel(tables)


if __name__ == "__main__":
    make("figure_2", draw, parse_flags(__doc__))
