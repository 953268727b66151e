"""How a corridor's fit grows with its days. They repeat the simulated example's four mornings.

Each fit runs in a fresh process, so that its peak memory is its own.
"""

import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import jax
import pandas as pd
from loading import peak_mb
from timing import publish, start

import jaxtraffic as jt

EXAMPLE = Path(__file__).parents[2] / "examples/simulated_corridor.csv"
DAYS = (32, 64, 128, 256)


def measure(days: int) -> dict[str, float]:
    jax.config.update("jax_enable_x64", True)
    rows = pd.read_csv(EXAMPLE, parse_dates=["time"])
    copies = [rows.assign(time=rows["time"] + pd.Timedelta(days=x)) for x in range(0, days, 4)]
    began = time.process_time()
    jt.replay(pd.concat(copies))
    return {"days": days, "cpu_s": time.process_time() - began, "peak_mb": peak_mb()}


def main() -> None:
    out = start(__doc__)
    spawn = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, spawn, max_tasks_per_child=1) as fresh:
        records = list(fresh.map(measure, DAYS))
    for record in records:
        record["time_ratio"] = record["cpu_s"] / records[0]["cpu_s"]
        record["memory_ratio"] = record["peak_mb"] / records[0]["peak_mb"]
    publish(records, out / "corridor_days.csv")


if __name__ == "__main__":
    main()
