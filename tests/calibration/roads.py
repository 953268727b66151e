"""Simulated roads with a known truth."""

import numpy as np
import pandas as pd

import jaxtraffic as jt
from experiments.calibration.synthetic import model_of, simulated_rows

TRUTH = {
    "alpha": 0.8,
    "gamma": 0.55,
    "car_length": 6.0,
    "truck_length": 16.0,
    "top_speed": 112.0,
    "speed_3": 85.0,
    "speed_2": 35.0,
    "truck_share": 0.15,
    "share_spread": 0.8,
}
SMALL = jt.Model([0, 70, 110], [jt.Vehicle("car", 6.0, 3), jt.Vehicle("truck", 15.0, 2)], 0.85, 0.6)
SMALL_TRUTH = {
    "alpha": 0.85,
    "gamma": 0.6,
    "car_length": 6.0,
    "truck_length": 15.0,
    "top_speed": 110.0,
    "speed_2": 70.0,
}
SMALL_FIT = {"objective": "least-squares", "classes": (3, 2)}
TINY_FIT = {"objective": "least-squares", "classes": (2,)}


def mixed_road(rows=3000, seed=0, **options):
    return simulated_rows(model_of(TRUTH), TRUTH, rows, np.random.default_rng(seed), **options)


def exact_road(rows=2500, seed=0):
    """Densities of cars and trucks on SMALL, and their equilibria."""
    rng = np.random.default_rng(seed)
    share, s = rng.uniform(0, 0.4, rows), 0.8 * rng.uniform(0.05, 1, rows) ** 2
    mix = np.stack([1 - share, share], axis=-1)
    density = 1000 * (s / (mix @ [6.0, 15.0]))[:, None] * mix
    return density, jt.equilibrium(SMALL, density)


def with_road_shares(rows=2500, noise=0.3):
    density, eq = exact_road(rows)
    speed = eq.speed + noise * np.random.default_rng(1).standard_normal(rows)
    share = density[:, 1] / eq.density
    return pd.DataFrame(
        {"density_veh_km": eq.density, "speed_km_h": speed.clip(0), "truck_share": share}
    )


def district(sizes, seed=0):
    """One population on two speeds, with a top speed of 90, 95, 100... by station."""
    rng, parts = np.random.default_rng(seed), []
    for k, rows in enumerate(sizes):
        model = jt.Model([0, 90 + 5 * (k % 8)], [jt.Vehicle("vehicle", 8.0, 2)], 0.9, 0.6)
        density = rng.uniform(2, 90, 1024)
        speed = np.asarray(jt.equilibrium(model, density[:, None]).speed) + rng.normal(0, 1, 1024)
        part = {"station": f"S{k}", "density_veh_km": density[:rows], "speed_km_h": speed[:rows]}
        parts.append(pd.DataFrame(part))
    return pd.concat(parts, ignore_index=True)


def values(fit):
    return {name: estimate.value for name, estimate in fit.estimates.items()}
