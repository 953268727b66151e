"""Figure 9. Flow and speed against density, for populations that differ in one way only."""

from argparse import Namespace

import pandas as pd
from matplotlib.figure import Figure
from paper_setup import make, one_difference, parse_flags, scatter_panels
from plotting import FLOW, SPEED


def draw(args: Namespace) -> tuple[Figure, pd.DataFrame]:
    return scatter_panels(one_difference(), args, rows=(FLOW, SPEED))


if __name__ == "__main__":
    make("figure_9", draw, parse_flags(__doc__))
