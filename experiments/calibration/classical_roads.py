"""How often do the 90% intervals hold the truth, on roads that are not the kinetic model?

Each simulated road follows a classical curve, with parameters drawn from a motorway's range. It has
two weeks of 5-minute rows and two rush hours a day, of which some end in a queue.
"""

import argparse
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from coverage_table import summary
from scipy.signal import lfilter

import jaxtraffic as jt

FREE, WAVE, JAM = (90.0, 125.0), (15.0, 22.0), (110.0, 145.0)
USUAL = {"free_speed": FREE, "wave_speed": WAVE, "jam_density": JAM}
RANGES = {
    "triangular": USUAL,
    "newell": USUAL | {"wave_speed": (22.0, 30.0)},
    "del-castillo": USUAL,
    "van-aerde": USUAL | {"critical_speed_ratio": (0.65, 0.9)},
    "smulders": {"free_speed": FREE, "critical_density": (19.0, 25.0), "jam_density": JAM},
    "drake": {"free_speed": FREE, "critical_density": (26.0, 34.0)},
    "s3": {"free_speed": FREE, "critical_density": (22.0, 30.0), "sharpness": (3.0, 6.0)},
    "greenshields": {"free_speed": FREE, "jam_density": (70.0, 90.0)},
}
"""Each curve's parameters are uniform in these ranges, for a capacity near 2,000 veh/h/lane."""
ROWS_A_DAY, MEMORY = 288, 0.7


def true_figures(density: np.ndarray, speed: np.ndarray) -> dict[str, float]:
    """As docs/engineering.md defines them, from a fine table of the curve."""
    flow = density * speed
    peak = flow.argmax()
    dense, light = (np.argmax(speed < part * speed[peak]) for part in (0.2, 0.6))
    return {
        "capacity": flow[peak],
        "critical_density": density[peak],
        "free_speed": speed[0],
        "wave_speed": (flow[light] - flow[dense]) / (density[dense] - density[light]),
    }


def simulated_road(
    curve: str, rng: np.random.Generator, days: int = 14
) -> tuple[pd.DataFrame, dict[str, float]]:
    """Rows, and their curve's figures. Densities and errors are AR(1) from row to row."""
    model = jt.ClassicalDiagram(curve, **{x: rng.uniform(*r) for x, r in RANGES[curve].items()})
    table = jt.diagram(model, np.ones(1), np.linspace(0, 1, 10_001))
    densities, speeds = np.asarray(table.density), np.asarray(table.speed)
    truth = true_figures(densities, speeds)

    shocks = np.sqrt(1 - MEMORY**2) * rng.standard_normal((2, days * ROWS_A_DAY))
    demand, error = lfilter([1], [1, -MEMORY], shocks)
    hours = np.linspace(0, 24, ROWS_A_DAY, endpoint=False)
    rush_hours = np.exp(-(np.subtract.outer([7.5, 17.5], hours) ** 2))
    heights = np.where(rng.random((days, 2)) < 0.4, rng.uniform(1, 2.8, (days, 2)), 0.35)
    load = (0.4 - 0.3 * np.cos(np.pi * hours / 12) + heights @ rush_hours).ravel()
    density = np.minimum(truth["critical_density"] * load * 1.15**demand, 0.8 * densities[-1])
    mean = np.interp(density, densities, speeds)
    # The scatter is widest near capacity, and shrinks with the speed in a queue.
    part = mean / truth["free_speed"]
    speed = mean + (3 * np.sqrt(part) + 20 * part**2 * (1 - part)) * error
    return pd.DataFrame({"density_veh_km": density, "speed_km_h": speed.clip(0.5)}), truth


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=10, help="roads of each curve")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, default=Path("results/classical-roads"))
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    rng, cases = np.random.default_rng(args.seed), []
    for curve in np.repeat(list(RANGES), args.repeats).tolist():
        rows, truth = simulated_road(curve, rng)
        cases.append((curve, jt.fit(rows), truth))
    print(summary(cases, args.out))


if __name__ == "__main__":
    main()
