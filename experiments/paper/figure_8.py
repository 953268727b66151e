"""Figure 8. Flow against density for random mixtures under P = 1 − √s, at two top speeds."""

from argparse import Namespace

import pandas as pd
from matplotlib.figure import Figure
from paper_setup import cars_and_trucks, make, parse_flags, scatter_panels


def draw(args: Namespace) -> tuple[Figure, pd.DataFrame]:
    models = {
        f"γ = 1/2, top speed {top} km/h": cars_and_trucks(4, 3, gamma=0.5, top=top)
        for top in (100, 130)
    }
    return scatter_panels(models, args)


if __name__ == "__main__":
    make("figure_8", draw, parse_flags(__doc__))
