"""The time of whole fits: cold and warm commands, ten times the rows, and SciPy's fit of S3."""

import argparse
import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.optimize import curve_fit
from timing import clock, publish

import jaxtraffic as jt
from jaxtraffic.cli.runtime import start_jax

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("file", type=Path, help="GA400.txt: flow, density and speed, with no header")
parser.add_argument("other", type=Path, help="another file with no truck share, for the second fit")
parser.add_argument("--out", type=Path, default=Path("results/benchmarks"))
args = parser.parse_args()
data = jt.read(args.file, columns=["flow_veh_h", "density_veh_km", "speed_km_h"])
records = []


def command(*words: object) -> float:
    call = [sys.executable, "-m", "jaxtraffic", *map(str, words)]
    return clock(partial(subprocess.run, call, check=True, capture_output=True))[0]


def s3(density: np.ndarray, free: float, critical: float, sharpness: float) -> np.ndarray:
    return free / (1 + (density / critical) ** sharpness) ** (2 / sharpness)


with tempfile.TemporaryDirectory() as scratch:
    own, out = Path(scratch) / "ga400.csv", Path(scratch) / "out"
    data.table.to_csv(own, index=False)
    os.environ["JAXTRAFFIC_CACHE"] = scratch
    os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)
    records.append({"work": "jaxtraffic --help", "seconds": command("--help")})
    for objective in ("likelihood", "least-squares"):
        cold = command("fit", own, "--out", out, "--objective", objective)
        rmse = jt.load(out).scores["rmse"]
        records.append({"work": f"{objective}: GA400, cold", "seconds": cold, "rmse": rmse})
        for name, file in (("another file", args.other), ("GA400 again", own)):
            warm = command("fit", file, "--out", out, "--objective", objective)
            records.append({"work": f"{objective}: {name}", "seconds": warm, "ratio": warm / cold})

    start_jax()
    density, speed = data.table[["density_veh_km", "speed_km_h"]].to_numpy().T
    scipy_s, (best, _) = clock(curve_fit, s3, density, speed, (100, 30, 3), repeats=3)
    rmse = np.sqrt(np.mean((s3(density, *best) - speed) ** 2))
    records.append({"work": "S3 by SciPy's curve_fit", "seconds": scipy_s, "rmse": rmse})
    seconds, fit = clock(partial(jt.fit, data, objective="least-squares"), repeats=2)
    facts = {"seconds": seconds, "rmse": fit.scores["rmse"], "ratio": seconds / scipy_s}
    records.append({"work": "least-squares jt.fit, compiled"} | facts)

    once, _ = clock(jt.fit, data, repeats=2)
    records.append({"work": "likelihood jt.fit, compiled", "seconds": once})
    tenfold, _ = clock(jt.fit, jt.read(pd.concat([data.table] * 10)), repeats=2)
    records.append(
        {"work": "the same, ten times the rows", "seconds": tenfold, "ratio": tenfold / once}
    )
publish(records, args.out / "fitting.csv")
