"""The CPU time of `jaxtraffic replay` on Prague and I-210, beside an earlier release's.

Each is a whole command with an empty cache. docs/corridor-results.md lists the files.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from timing import publish

CHECKOUT = Path(__file__).resolve().parents[2]
WORDS = {
    "Prague": "prague.csv.gz",
    "I-210": "i210.csv.gz --on-ramps i210_on_ramps.csv.gz --off-ramps i210_off_ramps.csv.gz",
}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("folder", type=Path)
parser.add_argument("--release", type=Path, required=True, help="a checkout of an earlier release")
parser.add_argument("--out", type=Path, default=Path("results/benchmarks"))
args = parser.parse_args()


def cpu_seconds(checkout: Path, words: str) -> float:
    with tempfile.TemporaryDirectory() as scratch:
        settings = {"PYTHONPATH": str(checkout.resolve()), "JAXTRAFFIC_CACHE": scratch}
        command = [sys.executable, "-m", "jaxtraffic", "replay", *words.split(), "--out", scratch]
        before = os.times()
        subprocess.run(command, cwd=args.folder, env=os.environ | settings, check=True)
        after = os.times()
    return sum(after[2:4]) - sum(before[2:4])  # The children's user and system time.


records = []
for name, words in WORDS.items():
    now, release = (cpu_seconds(checkout, words) for checkout in (CHECKOUT, args.release))
    records.append({"corridor": name, "now_s": now, "release_s": release, "ratio": now / release})
publish(records, args.out / "corridors.csv")
