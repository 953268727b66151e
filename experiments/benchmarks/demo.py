"""The time of `jaxtraffic demo`, with an empty cache and with a warm one, and of `--help`.

It runs the jaxtraffic that PYTHONPATH names, or else the installed one.
"""

import argparse
import tempfile
from pathlib import Path

from timing import command, publish

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--rounds", type=int, default=3, help="the fastest of these counts")
parser.add_argument("--out", type=Path, default=Path("results/benchmarks"))
args = parser.parse_args()

runs: dict[str, list[dict[str, float]]] = {"cold": [], "warm": [], "--help": []}
for _ in range(args.rounds):
    with tempfile.TemporaryDirectory() as scratch:
        for work, costs in runs.items():
            words = [work] if work == "--help" else ["demo", "--out", Path(scratch, "demo")]
            costs.append(command(Path(scratch, "cache"), *words))
records = [{"work": work} | min(costs, key=lambda x: x["seconds"]) for work, costs in runs.items()]
publish(records, args.out / "demo.csv")
