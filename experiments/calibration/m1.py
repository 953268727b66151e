"""The M1 (National Highways): does the measured truck share predict held-out speeds?"""

import argparse
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from holding_out import split

import jaxtraffic as jt

BLOCK = 96
RIVALS = {
    "Kinetic, measured share": {},
    "Kinetic, density alone": {"use_share": False},
    "S3": {"curve": "s3"},
    "5PL": {"curve": "5pl"},
}


def best_curve_of_density(rows: jt.Observations, knots: int = 40) -> float:
    """The RMSE of a spline fitted to the held-out rows themselves: more than density can do."""
    density, speed = rows.table[["density_veh_km", "speed_km_h"]].to_numpy().T
    places = np.linspace(0, np.sqrt(density.max()), knots) ** 2
    basis = np.stack([np.interp(density, places, hat) for hat in np.eye(knots)], axis=1)
    return float(np.sqrt(np.mean((basis @ np.linalg.lstsq(basis, speed)[0] - speed) ** 2)))


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("file", type=Path, help="a WebTRIS report with length classes")
parser.add_argument("--lanes", type=int, default=4)
parser.add_argument("--out", type=Path, default=Path("results/m1"))
args = parser.parse_args()
jax.config.update("jax_enable_x64", True)

fitted, held_out = split(jt.read(args.file, lanes=args.lanes), BLOCK)
fits = {name: jt.fit(fitted, **how) for name, how in RIVALS.items()}
scores = pd.DataFrame({name: fit.score(held_out) for name, fit in fits.items()}).T
scores.loc["Spline of density, on the held-out rows", "rmse"] = best_curve_of_density(held_out)
scores = scores.filter(regex="rmse|scatter")
main_fit = next(iter(fits.values()))
print(main_fit, scores.round(3).to_string(), sep="\n\n")
args.out.mkdir(parents=True, exist_ok=True)
scores.to_csv(args.out / "scores.csv", index_label="model")
jt.plot_fit(main_fit, held_out).savefig(args.out / "m1.png", dpi=130)
