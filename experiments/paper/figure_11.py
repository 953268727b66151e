"""Figure 11. Flow against density for random mixtures in the Benzoni-Gavage-Colombo model."""

from argparse import Namespace

import pandas as pd
from matplotlib.figure import Figure
from paper_setup import macroscopic, make, parse_flags, scatter_panels


def draw(args: Namespace) -> tuple[Figure, pd.DataFrame]:
    # This model gives its speeds directly, so there is nothing for --method to choose.
    direct = Namespace(seed=args.seed, method="auto")
    return scatter_panels({"Benzoni-Gavage-Colombo model": macroscopic()}, direct)


if __name__ == "__main__":
    make("figure_11", draw, parse_flags(__doc__))
