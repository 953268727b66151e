"""`fit_stations` on simulated stations, beside a warm loop over `fit` and an earlier release.

Each is timed in a process of its own, on the same file, with the command's settings and cache.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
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
parser.add_argument("--release", type=Path, help="a checkout of release 0.1, to time as well")
parser.add_argument("--out", type=Path, default=Path("results/benchmarks"))
args = parser.parse_args()
if args.release and not (args.release / "jaxtraffic").is_dir():
    parser.error(f"{args.release} is no checkout of jaxtraffic.")
jax.config.update("jax_enable_x64", True)
print(f"JAX {jax.__version__} on {jax.devices()}, {cores()} cores")
rng = np.random.default_rng(0)

# It uses only what every release has. Worker processes start inside the timed part.
TIMED = """
import json, os, sys, time
import jaxtraffic as jt
from jaxtraffic.cli.runtime import start_jax

file, objective, looped, cpu_devices = sys.argv[1:3] + [int(x) for x in sys.argv[3:]]
start_jax(cpu_devices=cpu_devices)
network = jt.read(file)
stations = network.by_station()

def fits(names):
    if looped:
        return {name: jt.fit(stations[name], objective=objective) for name in names[:looped]}
    return dict(jt.fit_stations(network, skip=set(stations) - set(names), objective=objective))

began = time.perf_counter()
fits(list(stations)[:1])
warm, cpu = time.perf_counter(), sum(os.times()[:4])
outcomes = fits(list(stations))
print(json.dumps({
    "stations": len(outcomes),
    "seconds_each": (time.perf_counter() - warm) / len(outcomes),
    "cpu_each": (sum(os.times()[:4]) - cpu) / len(outcomes),
    "first_call_s": warm - began,
    "capacities": {
        name: x.estimates["capacity"].value for name, x in outcomes.items() if isinstance(x, jt.Fit)
    },
}))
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


def timed(checkout: Path, file: Path, looped: int = 0, cpu_devices: int = 0) -> dict[str, Any]:
    arguments = map(str, (file, args.objective, looped, cpu_devices))
    environment = os.environ | {"PYTHONPATH": str(checkout.resolve())}
    command = [sys.executable, "-P", "-c", TIMED, *arguments]
    return json.loads(subprocess.check_output(command, env=environment))


with tempfile.TemporaryDirectory() as scratch:
    file = Path(scratch) / "network.csv"
    pd.concat(station(f"S{k}") for k in range(args.stations)).to_csv(file, index=False)
    runs = {
        "a warm loop over fit": timed(CHECKOUT, file, looped=max(args.looped, 1)),
        "fit_stations": timed(CHECKOUT, file),
    }
    if args.release:  # Its command made each core a device.
        runs["the release's fit_stations"] = timed(args.release, file, cpu_devices=cores())

capacities = {work: pd.Series(run.pop("capacities")) for work, run in runs.items()}
loop_s = runs["a warm loop over fit"]["seconds_each"]
records = [
    {"work": work, "converged": len(capacities[work])}
    | run
    | {"speed_up": loop_s / run["seconds_each"]}
    for work, run in runs.items()
]
publish(records, args.out / "stations.csv")
gap = (capacities["fit_stations"] / capacities["a warm loop over fit"] - 1).abs().max()
print(f"Capacities differ from the loop's by at most {gap:.1e}.")
if args.release:
    now, then = runs["fit_stations"], runs["the release's fit_stations"]
    wall, cpu = (now[x] / then[x] for x in ("seconds_each", "cpu_each"))
    print(f"fit_stations takes {wall:.2f} of the release's time, and {cpu:.2f} of its CPU time.")
