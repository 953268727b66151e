"""How often do the 90% intervals hold the truth, on roads simulated from the model?

Each repeat draws a road from the default priors, and rows whose neighbours are correlated.
"""

import argparse
from pathlib import Path

import jax
import numpy as np
from classical_roads import true_figures
from coverage_table import summary
from synthetic import model_of, simulated_rows

import jaxtraffic as jt


def draw_truth(rng: np.random.Generator, any_road: bool) -> dict[str, float]:
    """From the default priors of docs/fit-method.md, cut off at their bounds.

    The priors on the road's figures are met by rejection, unless `any_road` will do.
    """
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
        if not (
            0.5 < t["alpha"] < 1
            and 0.05 < t["gamma"] < 8
            and 1.1 * t["car_length"] < t["truck_length"]
            and 1 < t["speed_2"] < t["speed_3"] < min(120, t["top_speed"])
            and t["top_speed"] < 200
            and 0.005 < t["truck_share"] < 0.7
            and 0.05 < t["share_spread"] < 2.5
        ):
            continue
        mixture = np.array([1 - t["truck_share"], t["truck_share"]])
        table = jt.diagram(model_of(t), mixture, np.linspace(0, 1, 2001))
        t |= true_figures(np.asarray(table.density), np.asarray(table.speed))
        misses = np.log([t["capacity"] / 1900, max(t["wave_speed"], 0.1) / 17]) / [0.2, 0.15]
        if any_road or rng.random() < np.exp(-misses @ misses / 2):
            return t | {"jam_density": float(table.density[-1])}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=50)
    parser.add_argument("--rows", type=int, default=2016, help="a week of 5-minute rows")
    parser.add_argument("--memory", type=float, default=0.7, help="neighbours' correlation")
    parser.add_argument("--share", nargs="+", default=["measured", "hidden"])
    parser.add_argument("--any-road", action="store_true", help="whatever its capacity and waves")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, default=Path("results/coverage"))
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    rng = np.random.default_rng(args.seed)
    cases = []
    for _ in range(args.repeats):
        truth = draw_truth(rng, args.any_road)
        rows = simulated_rows(model_of(truth), truth, args.rows, rng, memory=args.memory)
        cases += [(x, jt.fit(rows, use_share=x == "measured"), truth) for x in args.share]
    print(summary(cases, args.out))


if __name__ == "__main__":
    main()
