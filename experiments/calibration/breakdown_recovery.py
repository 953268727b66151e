"""The breakdown and discharge flows of many simulated bottlenecks, against their known truth."""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from simulated_bottleneck import TRUTH, bottleneck

import jaxtraffic as jt

CASES = {
    "7 days, 5 min": {"days": 7},
    "30 days, 5 min": {"days": 30},
    "30 days, 15 min": {"days": 30, "interval_s": 900},
    "30 days, 5 min, 10% of rows lost": {"days": 30, "lost": 0.1},
    "30 days, 5 min, demand seldom near capacity": {"days": 30, "peak": 1750},
}


def fitted(seed: int, lost: float = 0.0, **road: int) -> jt.Fit:
    """These figures come from the time series and not from the curve, so the quickest will do."""
    rows = bottleneck(seed=seed, **road).sample(frac=1 - lost, random_state=seed)
    return jt.fit(jt.Observations(rows), curve="triangular", objective="least-squares")


def scores(fits: list[jt.Fit]) -> dict[str, float]:
    records = [fit.source["breakdowns"] for fit in fits]
    found = {
        "breakdowns": np.mean([record["count"] for record in records]),
        "estimated": np.mean([record["left_out"] is None for record in records]),
        "median shape": np.median([x["curve"]["shape"] for x in records if x["curve"]]),
    }
    for name, truth in TRUTH.items():
        estimates = [fit.estimates[name] for fit in fits if name in fit.estimates]
        found[f"{name} mean"] = np.mean([e.value for e in estimates])
        found[f"{name} half-width"] = np.median([(e.upper - e.lower) / 2 for e in estimates])
        found[f"{name} coverage"] = np.mean([e.lower <= truth <= e.upper for e in estimates])
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--roads", type=int, default=100, help="in each case")
    parser.add_argument("--out", type=Path, default=Path("results/calibration"))
    args = parser.parse_args()
    seeds = range(1000, 1000 + args.roads)  # Not the tests' roads.
    table = pd.DataFrame(
        {name: scores([fitted(seed, **case) for seed in seeds]) for name, case in CASES.items()}
    )
    args.out.mkdir(parents=True, exist_ok=True)
    table.to_csv(args.out / "breakdown_recovery.csv")
    print(f"Truth: {TRUTH}", table.round(3).to_string(), sep="\n")


if __name__ == "__main__":
    main()
