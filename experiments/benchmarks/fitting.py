"""The time of a compiled fit to GA400, beside SciPy's of one curve, and with ten times the rows."""

import argparse
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from scipy.optimize import curve_fit
from timing import in_turn, publish

import jaxtraffic as jt

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("file", type=Path, help="GA400.txt: flow, density and speed, with no header")
parser.add_argument("--out", type=Path, default=Path("results/benchmarks"))
args = parser.parse_args()
jax.config.update("jax_enable_x64", True)
data = jt.read(args.file, columns=["flow_veh_h", "density_veh_km", "speed_km_h"])
density, speed = data.table[["density_veh_km", "speed_km_h"]].to_numpy().T


def s3(density: np.ndarray, free: float, critical: float, sharpness: float) -> np.ndarray:
    return free / (1 + (density / critical) ** sharpness) ** (2 / sharpness)


calls = {
    "S3 by SciPy's curve_fit": partial(curve_fit, s3, density, speed, (100, 30, 3)),
    "jt.fit": partial(jt.fit, data),
    "jt.fit, ten times the rows": partial(jt.fit, jt.read(pd.concat([data.table] * 10))),
}
records = [{"work": work, "seconds": s} for work, (s, _) in in_turn(calls, rounds=3).items()]
records = [x | {"over_scipy": x["seconds"] / records[0]["seconds"]} for x in records]
publish(records, args.out / "fitting.csv")
