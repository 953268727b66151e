"""The paper's five claims, measured on each real road that can test them."""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from claim_measures import CLAIMED, measure
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

import jaxtraffic as jt

SHORTEST_INTERVAL = 300
"""Seconds. In a shorter row, the noise of counting is much of the scatter."""
MARKS = {"holds": ("#0072B2", "o"), "open": ("#777777", "s"), "fails": ("#D55E00", "X")}


def road_files(paths: list[Path]) -> dict[str, Path]:
    files = [x for path in paths for x in (sorted(path.glob("*.csv")) if path.is_dir() else [path])]
    if not files:
        raise jt.InputError("There is no .csv file there. Make one with `jaxtraffic convert`.")
    return {file.stem: file for file in files}


def read_road(file: Path) -> jt.Observations:
    data = jt.read(file)
    if data.interval_s and data.interval_s < SHORTEST_INTERVAL:
        data = jt.read(file, aggregate=SHORTEST_INTERVAL)
    data.require_diagram()
    return data


def picture(results: pd.DataFrame) -> Figure:
    """A panel for each measure: every road's interval, over the range that the paper claims."""
    figure = Figure(figsize=(11, 7), layout="constrained")
    panels = figure.subplots(3, 3, height_ratios=[3, 2, 2]).flat
    for axes, (name, claimed) in zip(panels, CLAIMED.items(), strict=True):
        found = results[results["measure"] == name]
        numbers = np.r_[found[["value", "lower", "upper"]].to_numpy().ravel(), claimed]
        numbers = numbers[np.isfinite(numbers)]
        margin = 0.1 * np.ptp(numbers) or 1
        limits = numbers.min() - margin, numbers.max() + margin
        axes.axvspan(*np.clip(claimed, *limits), color="#0072B2", alpha=0.1, lw=0)
        for place, row in enumerate(found.itertuples()):
            colour, marker = MARKS[row.verdict]
            axes.plot(np.clip([row.lower, row.upper], *limits), [place, place], color=colour)
            axes.plot(row.value, place, marker, color=colour)
        axes.set_yticks(range(len(found)), found["road"], parse_math=False)
        axes.set(xlim=limits, ylim=(len(found) - 0.4, -0.6))
        axes.set_title(name.replace(" ", ". ", 1), fontsize=10, loc="left")
        axes.spines[["top", "right"]].set_visible(False)
    keys = [Line2D([], [], color=c, marker=m, label=word) for word, (c, m) in MARKS.items()]
    keys.append(Line2D([], [], color="#0072B2", alpha=0.1, lw=10, label="what the paper claims"))
    figure.legend(handles=keys, loc="outside lower center", ncols=4, frameon=False)
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "roads",
        nargs="+",
        type=Path,
        help="a folder with a CSV for each road, or files; a later one replaces its namesake",
    )
    parser.add_argument("--out", type=Path, default=Path("results/paper-on-roads"))
    args = parser.parse_args()

    found = {}
    for name, file in road_files(args.roads).items():
        found[name] = measure(read_road(file))
        text = found[name].round(2).to_string() if len(found[name]) else "Too few rows to tell."
        print(name, text, sep="\n", end="\n\n", flush=True)
    results = pd.concat(found, names=["road"]).reset_index()
    args.out.mkdir(parents=True, exist_ok=True)
    results.to_csv(args.out / "claims.csv", index=False)
    picture(results).savefig(args.out / "paper-on-roads.png", dpi=100)


if __name__ == "__main__":
    try:
        main()
    except jt.InputError as error:
        raise SystemExit(f"error: {error}") from None
