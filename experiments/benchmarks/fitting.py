"""The time of whole fits: cold and warm commands, the learned law, more rows, and SciPy."""

import argparse
import os
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.optimize import curve_fit
from timing import clock, command, publish

import jaxtraffic as jt
from jaxtraffic.cli.runtime import start_jax

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("file", type=Path, help="GA400.txt: flow, density and speed, with no header")
parser.add_argument("other", type=Path, help="another file with no truck share, for the second fit")
parser.add_argument("--out", type=Path, default=Path("results/benchmarks"))
args = parser.parse_args()
data = jt.read(args.file, columns=["flow_veh_h", "density_veh_km", "speed_km_h"])
records = []


def s3(density: np.ndarray, free: float, critical: float, sharpness: float) -> np.ndarray:
    return free / (1 + (density / critical) ** sharpness) ** (2 / sharpness)


with tempfile.TemporaryDirectory() as scratch:
    own, out, cache = Path(scratch, "ga400.csv"), Path(scratch, "out"), Path(scratch, "cache")
    data.table.to_csv(own, index=False)
    for work, words in {
        "the demo, cold": ("demo", "--out", Path(scratch, "demo")),
        "GA400, warm": ("fit", own, "--out", out),
        "another file, warm": ("fit", args.other, "--out", out),
        "GA400, the learned law, cold": ("fit", own, "--out", out, "--law", "learned"),
        "GA400, the learned law, warm": ("fit", own, "--out", out, "--law", "learned"),
    }.items():
        records.append({"work": work} | command(cache, *words))

    os.environ["JAXTRAFFIC_CACHE"] = str(cache)
    start_jax()
    density, speed = data.table[["density_veh_km", "speed_km_h"]].to_numpy().T
    scipy_s, (best, _) = clock(curve_fit, s3, density, speed, (100, 30, 3), repeats=3)
    rmse = np.sqrt(np.mean((s3(density, *best) - speed) ** 2))
    records.append({"work": "S3 by SciPy's curve_fit", "seconds": scipy_s, "rmse": rmse})
    once, fit = clock(jt.fit, data, repeats=2)
    facts = {"seconds": once, "rmse": fit.scores["rmse"], "ratio": once / scipy_s}
    records.append({"work": "jt.fit, compiled"} | facts)
    for work, call in {
        "the same, with the learned law": partial(jt.fit, data, law="learned"),
        "the same, ten times the rows": partial(jt.fit, jt.read(pd.concat([data.table] * 10))),
    }.items():
        seconds, _ = clock(call, repeats=2)
        records.append({"work": work, "seconds": seconds, "ratio": seconds / once})
publish(records, args.out / "fitting.csv")
