"""`fit --by station` on simulated stations: one process, all cores, and a Dask cluster on loopback.

Each is a whole command on the same file, after one that fills the cache. It runs the jaxtraffic
that PYTHONPATH names, or else the installed one.
"""

import argparse
import os
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

import jax
import loky
import numpy as np
import pandas as pd
from timing import command, publish

import jaxtraffic as jt

sys.path.append(str(Path(__file__).resolve().parents[2]))

from experiments.calibration.synthetic import simulated_rows

ENGINES = ("one", "default", "dask")


def station(name: str, rng: np.random.Generator) -> pd.DataFrame:
    """One to seven days of 5-minute rows, with the truck share hidden."""
    cars = jt.Vehicle("car", rng.uniform(5.5, 8), 4)
    trucks = jt.Vehicle("truck", rng.uniform(12, 18), 3)
    speeds = rng.uniform(90, 120) * np.array([0, 0.3, 0.8, 1])
    model = jt.Model(speeds, [cars, trucks], rng.uniform(0.65, 0.9), rng.uniform(0.45, 0.7))
    shares = {"truck_share": rng.uniform(0.05, 0.25), "share_spread": 0.7}
    rows = simulated_rows(model, shares, 288 * int(rng.integers(1, 8)), rng, memory=0.7)
    return rows.drop(columns="truck_share").assign(station=name)


def timed(engine: str, file: Path, scratch: Path) -> tuple[dict[str, float], pd.Series]:
    """The command's costs, and each station's capacity."""
    words = ["fit", file, "--by", "station", "--out", scratch / engine]
    settings = {"JAXTRAFFIC_WORKERS": "1"} if engine == "one" else {}
    with ExitStack() as stack:
        if engine == "dask":
            from distributed import LocalCluster

            loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
            cluster = LocalCluster(n_workers=loky.cpu_count(), threads_per_worker=1, **loopback)
            words += ["--scheduler", stack.enter_context(cluster).scheduler_address]
        costs = command(scratch / "cache", *words, **settings)
    return costs, pd.read_csv(scratch / engine / "summary.csv")["capacity"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--stations", type=int, default=200)
    parser.add_argument("--engines", nargs="+", choices=ENGINES, default=ENGINES)
    parser.add_argument("--file", type=Path, help="the stations' CSV, which is made if missing")
    parser.add_argument("--out", type=Path, default=Path("results/benchmarks"))
    args = parser.parse_args()
    # Or this process, and then each worker, would claim three quarters of a GPU's memory.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    jax.config.update("jax_enable_x64", True)
    print(f"JAX {jax.__version__} on {jax.devices()}, {loky.cpu_count()} cores")
    with tempfile.TemporaryDirectory() as folder:
        scratch, rng = Path(folder), np.random.default_rng(0)
        if not (file := args.file or scratch / "stations.csv").exists():
            pd.concat(station(f"S{k}", rng) for k in range(args.stations)).to_csv(file, index=False)
        first = ["--station", "S0,S1", "--by", "station", "--out", scratch / "first"]
        command(scratch / "cache", "fit", file, *first)
        runs = {engine: timed(engine, file, scratch) for engine in args.engines}
    _, reference = runs[args.engines[0]]
    records = [
        {"engine": engine, "stations": len(capacities), "fitted": capacities.count()}
        | costs
        | {"capacities_differ_by": (capacities / reference - 1).abs().max()}
        for engine, (costs, capacities) in runs.items()
    ]
    publish(records, args.out / "stations.csv")


if __name__ == "__main__":
    main()
