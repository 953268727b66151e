"""Figure 7, with its files named after the paper's LaTeX label."""

from figure_7 import draw
from paper_setup import make, parse_flags

if __name__ == "__main__":
    make("25Feb", draw, parse_flags(__doc__))
