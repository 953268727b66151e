"""`fit_stations` on simulated stations: one process, two, and two Dask workers.

Each is timed in a process of its own, on the same file, with the command's settings and cache.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
import psutil
from timing import publish

import jaxtraffic as jt
from jaxtraffic.stations.processes import count_cores as cores

CHECKOUT = Path(__file__).resolve().parents[2]
sys.path.insert(0, str(CHECKOUT))

from experiments.calibration.synthetic import simulated_rows  # noqa: E402

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--stations", type=int, default=1000)
parser.add_argument("--looped", type=int, default=40, help="how many of them the loop fits")
parser.add_argument("--objective", default="likelihood")
parser.add_argument("--memory", action="store_true", help="follow the command's memory instead")
parser.add_argument("--out", type=Path, default=Path("results/benchmarks"))
args = parser.parse_args()
jax.config.update("jax_enable_x64", True)
print(f"JAX {jax.__version__} on {jax.devices()}, {cores()} cores")
rng = np.random.default_rng(0)

# It uses only what every release has. Worker processes start inside the timed part.
TIMED = """
import json, sys, time
import jaxtraffic as jt
from jaxtraffic.cli.runtime import start_jax

file, objective, engine, looped = sys.argv[1:]
start_jax()
network, options = jt.read(file), {"objective": objective}
stations = network.by_station()

def fits(names):
    if engine == "loop":
        return {name: jt.fit(stations[name], **options) for name in names[: int(looped)]}
    return dict(jt.fit_stations(network, skip=set(stations) - set(names), **options))

began = time.perf_counter()
fits(list(stations)[:1])
warm = time.perf_counter()
if engine == "dask":
    import os, jax
    from dask.distributed import Client
    os.environ["JAX_COMPILATION_CACHE_DIR"] = jax.config.jax_compilation_cache_dir
    options["executor"] = Client(n_workers=2, threads_per_worker=1, dashboard_address=None)
outcomes = fits(list(stations))
print(json.dumps({
    "stations": len(outcomes),
    "seconds_each": (time.perf_counter() - warm) / len(outcomes),
    "first_call_s": warm - began,
    "capacities": {
        name: x.estimates["capacity"].value for name, x in outcomes.items() if isinstance(x, jt.Fit)
    },
}))
if engine == "dask":
    options["executor"].shutdown()
"""


def station(name: str) -> pd.DataFrame:
    """One to seven days of 5-minute rows, with the truck share hidden."""
    cars, trucks = (
        jt.Vehicle("car", rng.uniform(5.5, 8), 4),
        jt.Vehicle("truck", rng.uniform(12, 18), 3),
    )
    speeds = rng.uniform(90, 120) * np.array([0, 0.3, 0.8, 1])
    model = jt.Model(speeds, [cars, trucks], rng.uniform(0.65, 0.9), rng.uniform(0.45, 0.7))
    shares = {"truck_share": rng.uniform(0.05, 0.25), "share_spread": 0.7}
    rows = simulated_rows(model, shares, 288 * int(rng.integers(1, 8)), rng, memory=0.7)
    return rows.drop(columns="truck_share").assign(station=name)


def timed(checkout: Path, file: Path, engine: str = "own", workers: int = 2) -> dict[str, Any]:
    arguments = map(str, (file, args.objective, engine, max(args.looped, 1)))
    settings = {"PYTHONPATH": str(checkout.resolve()), "JAXTRAFFIC_WORKERS": str(workers)}
    command = [sys.executable, "-P", "-c", TIMED, *arguments]
    return json.loads(subprocess.check_output(command, env=os.environ | settings))


def peak_memory(file: Path, out: Path) -> list[dict[str, Any]]:
    """The memory of the command's own process, as each quarter of the stations is saved."""
    words = ["fit", file, "--by", "station", "--objective", args.objective, "--out", out]
    process = psutil.Popen([sys.executable, "-m", "jaxtraffic", *map(str, words)])
    records: list[dict[str, Any]] = []
    while process.poll() is None:
        saved = len(list(out.glob("stations/*")))
        if saved > len(records) * args.stations / 4.1:
            records.append({"saved": saved, "mb": process.memory_info().rss / 1e6})
        time.sleep(2)
    return records


with tempfile.TemporaryDirectory() as scratch:
    file = Path(scratch) / "network.csv"
    pd.concat(station(f"S{k}") for k in range(args.stations)).to_csv(file, index=False)
    if args.memory:
        publish(peak_memory(file, Path(scratch) / "out"), args.out / "stations-memory.csv")
        sys.exit()
    runs = {
        "a warm loop over fit": timed(CHECKOUT, file, "loop"),
        "one process": timed(CHECKOUT, file, workers=1),
        "two processes": timed(CHECKOUT, file),
        "two Dask workers": timed(CHECKOUT, file, "dask"),
    }

capacities = {work: pd.Series(run.pop("capacities")) for work, run in runs.items()}
records = [
    {"work": work, "converged": len(capacities[work])}
    | run
    | {"speed_up": runs["a warm loop over fit"]["seconds_each"] / run["seconds_each"]}
    | {"capacities_differ_by": (capacities[work] / capacities["one process"] - 1).abs().max()}
    for work, run in runs.items()
]
publish(records, args.out / "stations.csv")
