"""Figure 10, with its files named after the paper's LaTeX label."""

from figure_10 import draw
from paper_setup import make, parse_flags

if __name__ == "__main__":
    make("vel_char_simili", draw, parse_flags(__doc__))
