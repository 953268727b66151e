"""The paper's computed figures, by their numbers, each as PNG, PDF and CSV."""

from importlib import import_module

from paper_setup import make, parse_flags

FIGURES = range(2, 12)

if __name__ == "__main__":
    args = parse_flags(__doc__, numbers=FIGURES)
    for number in args.figures or FIGURES:
        make(f"figure_{number}", import_module(f"figure_{number}").draw, args)
