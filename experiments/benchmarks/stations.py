"""A network of simulated stations in sharded batches, beside a warm loop over `fit`."""

import argparse
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from unittest.mock import patch

import jax
import numpy as np
import pandas as pd
from jaxtraffic.calibration.synthetic import simulated_rows
from timing import clock, publish

import jaxtraffic as jt
from jaxtraffic.calibration import search
from jaxtraffic.cli.runtime import cores, start_jax

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--stations", type=int, default=1000)
parser.add_argument("--looped", type=int, default=40, help="how many of them the loop fits")
parser.add_argument("--objective", default="likelihood")
parser.add_argument("--out", type=Path, default=Path("results/benchmarks"))
args = parser.parse_args()
start_jax(cpu_devices=cores())
print(f"JAX {jax.__version__} on {jax.devices()}")
rng, options = np.random.default_rng(0), {"objective": args.objective}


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


@contextmanager
def profile(work: str, count: int) -> Iterator[None]:
    """Record the time for each station: in all, in the compiled programs, and of all cores."""
    inside, real = [], search.sweep

    def timed(*arguments: Any) -> Any:
        seconds, result = clock(real, *arguments)
        inside.append(seconds)
        return result

    wall, cpu = time.perf_counter(), time.process_time()
    with patch.object(search, "sweep", timed):
        yield
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    each = {
        "seconds_each": wall / count,
        "compiled_each": sum(inside) / count,
        "cpu_each": cpu / count,
    }
    speed_up = records[0]["seconds_each"] * count / wall if records else 1
    records.append({"work": work, "stations": count} | each | {"speed_up": speed_up})


network = jt.read(pd.concat(station(f"S{k}") for k in range(args.stations)))
looped = dict(list(network.by_station().items())[: args.looped])
records: list[dict[str, Any]] = []
first_s = clock(lambda: jt.fit(looped["S0"], **options))[0]
with profile("a warm loop over fit", len(looped)):
    alone = {name: jt.fit(rows, **options) for name, rows in looped.items()}
first_batch_s = clock(lambda: next(jt.fit_stations(network, **options)))[0]
with profile("fit_stations", args.stations):
    together = dict(jt.fit_stations(network, **options))
publish(records, args.out / "stations.csv")

fitted = {name: fit for name, fit in together.items() if isinstance(fit, jt.Fit)}
gap = max(
    abs(fitted[name].estimates["capacity"].value / fit.estimates["capacity"].value - 1)
    for name, fit in alone.items()
)
print(f"{len(fitted)} converged. Capacities differ from the loop's by at most {gap:.1e}.")
print(
    f"First call, with any compilation: {first_s:.0f} s for fit, {first_batch_s:.0f} s for a batch."
)
