"""Figure 11, with its files named after the paper's LaTeX label."""

from figure_11 import draw
from paper_setup import make, parse_flags

if __name__ == "__main__":
    make("colombo", draw, parse_flags(__doc__))
