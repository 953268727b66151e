"""Figure 5, with its files named after the paper's LaTeX label."""

from figure_5 import draw
from paper_setup import make, parse_flags

if __name__ == "__main__":
    make("DiagFond_ing", draw, parse_flags(__doc__))
