"""Figure 6, with its files named after the paper's LaTeX label."""

from figure_6 import draw
from paper_setup import make, parse_flags

if __name__ == "__main__":
    make("num_nornd", draw, parse_flags(__doc__))
