"""The CPU time of `jaxtraffic replay` on Prague and I-210.

Each is a whole command with an empty cache. docs/corridor-results.md lists the files.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from timing import publish

WORDS = {
    "Prague": "prague.csv.gz",
    "I-210": "i210.csv.gz --on-ramps i210_on_ramps.csv.gz --off-ramps i210_off_ramps.csv.gz",
}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("folder", type=Path)
parser.add_argument("--out", type=Path, default=Path("results/benchmarks"))
args = parser.parse_args()


def cpu_seconds(words: str) -> float:
    with tempfile.TemporaryDirectory() as scratch:
        settings = {"JAXTRAFFIC_CACHE": scratch}
        command = [sys.executable, "-m", "jaxtraffic", "replay", *words.split(), "--out", scratch]
        before = os.times()
        subprocess.run(command, cwd=args.folder, env=os.environ | settings, check=True)
        after = os.times()
    return sum(after[2:4]) - sum(before[2:4])  # The children's user and system time.


records = [{"corridor": name, "cpu_seconds": cpu_seconds(words)} for name, words in WORDS.items()]
publish(records, args.out / "corridors.csv")
