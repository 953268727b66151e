"""How long `read` takes on a large CSV beside pandas alone, and how its memory grows.

Each load runs in a fresh process, so that its peak memory is its own. The rows are simulated.
"""

import argparse
import multiprocessing
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv

from jaxtraffic.data.read import read
from jaxtraffic.output import csv_text, output_folder, write_files

STATIONS = 100
LAYOUTS = {"numbers": 1, "own": 1, "agency": 1, "trajectories": 0.1}  # each one's part of --rows


def write_sample(path: Path, rows: int, layout: str) -> None:
    """Two bare columns; our own CSV; an agency's, which needs every check; or trajectories."""
    random = np.random.default_rng(0)
    density = random.uniform(2, 90, rows).round(2)
    speed = (110 / (1 + (density / 28) ** 3) ** (2 / 3) * random.uniform(0.9, 1.1, rows)).round(1)
    flow = (density * speed).round()
    columns: dict[str, object] = {"density_veh_km": density, "speed_km_h": speed}
    if layout != "numbers":
        index = np.arange(rows)
        moments = np.datetime64("2024-01-01T00:00:00") + index // STATIONS * np.timedelta64(5, "m")
        names = pa.array([f"S{number}" for number in range(STATIONS)]).take(index % STATIONS)
        columns = {"time": moments, "station": names, **columns, "flow_veh_h": flow}
    if layout == "agency":
        columns = {
            "Timestamp": moments,
            "Site ID": names,
            "Volume per lane": (flow / 12).round(),
            "Speed (mph)": np.where(random.random(rows) < 0.01, -1, (speed / 1.609344).round(1)),
            "Occupancy (%)": (0.7 * density).round(2),
        }
    if layout == "trajectories":  # A vehicle a second, seen ten times a second over 1 km.
        vehicle, sample = np.divmod(index, 500)
        columns = {"vehicle_id": vehicle, "time_s": vehicle + sample / 10, "lane": vehicle % 3}
        columns |= {"position_m": 2.0 * sample, "length_m": 4.5 + 10 * (vehicle % 9 == 0)}
    csv.write_csv(pa.table(columns), path, csv.WriteOptions(quoting_style="none"))


def peak_mb() -> float:
    """The most memory that this process has held."""
    if sys.platform == "linux":  # getrusage would include the parent's peak.
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def measure(path: Path, reader: str) -> tuple[float, float]:
    """Seconds, and megabytes above what the imports took."""
    before, start = peak_mb(), time.perf_counter()
    (read if reader == "jaxtraffic" else pd.read_csv)(path)
    return time.perf_counter() - start, peak_mb() - before


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=10_000_000, help="also run at 1/4 and 1/2")
    parser.add_argument("--repeats", type=int, default=1, help="the fastest of so many is kept")
    parser.add_argument("--out", default="results/loading")
    args = parser.parse_args()
    out = output_folder(args.out)
    spawn = multiprocessing.get_context("spawn")
    results = []
    with (
        tempfile.TemporaryDirectory() as folder,
        ProcessPoolExecutor(1, spawn, max_tasks_per_child=1) as fresh,
    ):
        path = Path(folder) / "sample.csv"
        for layout, part in LAYOUTS.items():
            for rows in (int(part * args.rows / by) for by in (4, 2, 1)):
                write_sample(path, rows, layout)
                (pandas_s, pandas_mb), (ours_s, ours_mb) = (
                    min(fresh.submit(measure, path, reader).result() for _ in range(args.repeats))
                    for reader in ("pandas", "jaxtraffic")
                )
                results.append(
                    {
                        "layout": layout,
                        "rows": rows,
                        "pandas_s": pandas_s,
                        "jaxtraffic_s": ours_s,
                        "ratio": ours_s / pandas_s,
                        "pandas_mb": pandas_mb,
                        "jaxtraffic_mb": ours_mb,
                        "bytes_per_row": ours_mb * 2**20 / rows,
                    }
                )
    table = pd.DataFrame(results)
    write_files({out / "loading.csv": csv_text(table, digits=4)})
    print(table.round(2).to_string(index=False))


if __name__ == "__main__":
    main()
