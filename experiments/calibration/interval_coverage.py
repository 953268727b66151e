"""How often do the 90% intervals hold the truth, on roads simulated from the model?

Each repeat draws a road from the default priors, and rows whose neighbours are correlated.
"""

import argparse
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from synthetic import model_of, simulated_rows

import jaxtraffic as jt


def draw_truth(rng: np.random.Generator) -> dict[str, float]:
    """From the default priors of docs/fit-method.md, cut off at their bounds."""
    while True:
        t = {
            "alpha": rng.normal(0.75, 0.25),
            "gamma": 0.8 * rng.lognormal(0, 1),
            "car_length": 7.5 * rng.lognormal(0, 0.15),
            "truck_length": 15 * rng.lognormal(0, 0.2),
            "top_speed": rng.normal(105, 30),
            "speed_3": rng.normal(90, 10),
            "speed_2": rng.normal(35, 25),
            "truck_share": rng.normal(0.1, 0.08),
            "share_spread": rng.normal(0.5, 0.4),
        }
        if (
            0.5 < t["alpha"] < 1
            and 0.05 < t["gamma"] < 8
            and 1.1 * t["car_length"] < t["truck_length"]
            and 1 < t["speed_2"] < t["speed_3"] < min(120, t["top_speed"])
            and t["top_speed"] < 200
            and 0.005 < t["truck_share"] < 0.7
            and 0.05 < t["share_spread"] < 2.5
        ):
            break
    model, mixture = model_of(t), np.array([1 - t["truck_share"], t["truck_share"]])
    peak, ends = jt.capacity(model, mixture), jt.diagram(model, mixture, np.array([0.0, 1.0]))
    derived = peak.flux, peak.density, ends.speed[0], ends.density[1]
    names = "capacity", "critical_density", "free_speed", "jam_density"
    return t | dict(zip(names, map(float, derived), strict=True))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=100)
    parser.add_argument("--rows", type=int, default=2016, help="a week of 5-minute rows")
    parser.add_argument("--memory", type=float, default=0.7, help="neighbours' correlation")
    parser.add_argument("--share", nargs="+", default=["measured", "hidden"])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, default=Path("results/coverage"))
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    rng = np.random.default_rng(args.seed)
    truths = {f"R{k}": draw_truth(rng) for k in range(args.repeats)}
    roads = pd.concat(
        simulated_rows(model_of(truth), truth, args.rows, rng, memory=args.memory).assign(
            station=name
        )
        for name, truth in truths.items()
    )
    records = []
    for share in args.share:
        for name, fit in jt.fit_stations(roads, use_share=share == "measured"):
            if not isinstance(fit, jt.Fit):
                print(f"{name} failed, and counts as a miss: {fit}")
            for quantity, truth in truths[name].items():
                record = {"share": share, "road": name, "quantity": quantity, "truth": truth}
                found = fit.table().loc[quantity].to_dict() if isinstance(fit, jt.Fit) else {}
                records.append(record | found)
    table = pd.DataFrame(records)
    table["covered"] = table["truth"].between(table["lower"], table["upper"])
    table["relative_width"] = (table["upper"] - table["lower"]) / table["truth"]
    args.out.mkdir(parents=True, exist_ok=True)
    table.to_csv(args.out / "intervals.csv", index=False)
    summary = table.groupby(["quantity", "share"]).agg(
        {"covered": "mean", "relative_width": "median"}
    )
    print(summary.unstack().round(3), table.groupby("share")["covered"].mean(), sep="\n")


if __name__ == "__main__":
    main()
