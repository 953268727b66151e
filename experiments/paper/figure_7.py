"""Figure 7. Flow against density for random mixtures, with (3, 2) and (4, 3) speed classes."""

from argparse import Namespace

import pandas as pd
from matplotlib.figure import Figure
from paper_setup import cars_and_trucks, make, parse_flags, scatter_panels


def draw(args: Namespace) -> tuple[Figure, pd.DataFrame]:
    models = {
        f"{cars} car classes, {trucks} truck classes": cars_and_trucks(cars, trucks)
        for cars, trucks in [(3, 2), (4, 3)]
    }
    return scatter_panels(models, args)


if __name__ == "__main__":
    make("figure_7", draw, parse_flags(__doc__))
