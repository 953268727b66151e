"""The paper's computed figures, by their numbers, each as PNG, PDF and CSV."""

from importlib import import_module

from paper_setup import make, parse_flags

LABELS = {
    2: "tosin",
    3: "WB",
    4: "ing_nornd",
    5: "DiagFond_ing",
    6: "num_nornd",
    7: "25Feb",
    8: "square",
    9: "char_simili",
    10: "vel_char_simili",
    11: "colombo",
}
"""Each figure's LaTeX label in the paper. A run of them all also writes under these names."""

if __name__ == "__main__":
    args = parse_flags(__doc__, numbers=LABELS)
    for number in args.figures or LABELS:
        name, labels = f"figure_{number}", [] if args.figures else [LABELS[number]]
        make(name, import_module(name).draw, args, *labels)
