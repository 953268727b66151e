"""The figures that go into a traffic study, from the default fit of each road in a folder."""

import argparse
from pathlib import Path

import jax
import pandas as pd

import jaxtraffic as jt

FORMATS = {
    "capacity": ",.0f",
    "breakdown_flow": ",.0f",
    "discharge_flow": ",.0f",
    "capacity_drop": ".0%",
    "wave_speed": ".0f",
    "alpha": ".2f",
    "gamma": ".2f",
    "truck_length": ".1f",
    "truck_equivalent": ".1f",
}


def cell(estimate: jt.Estimate, form: str) -> str:
    text = f"{estimate.value:{form}} ({estimate.lower:{form}} to {estimate.upper:{form}})"
    return "; ".join([text, *estimate.flags])


def figures(fit: jt.Fit) -> dict[str, object]:
    breakdowns = fit.source["breakdowns"]
    cells = {x: cell(fit.estimates[x], form) for x, form in FORMATS.items() if x in fit.estimates}
    return cells | {
        "breakdowns": breakdowns["count"],
        "shape": breakdowns["curve"] and round(breakdowns["curve"]["shape"]),
        "left out": breakdowns["left_out"],
        "car_length": cell(fit.estimates["car_length"], ".1f"),
        "truck_share_of_flow": cell(fit.estimates["truck_share_of_flow"], ".0%"),
        "warnings": ", ".join(warning.kind for warning in fit.warnings),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="of CSV files, one a road")
    parser.add_argument("--out", type=Path, default=Path("results/calibration"))
    args = parser.parse_args()
    if not (paths := sorted(args.folder.glob("*.csv"))):
        parser.error(f"{args.folder} has no CSV file.")
    jax.config.update("jax_enable_x64", True)
    table = pd.DataFrame({path.stem: figures(jt.fit(path)) for path in paths})
    args.out.mkdir(parents=True, exist_ok=True)
    table.T.to_csv(args.out / "engineering_figures.csv", index_label="road")
    for road, column in table.items():
        print(road, *(f"  {name}: {text}" for name, text in column.dropna().items()), sep="\n")


if __name__ == "__main__":
    main()
