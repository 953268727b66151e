"""Replay five real corridors: I-24, the Prague ring road, the A5, the M42 and I-210.

The folder must hold a NAME.csv.gz for each, and I-210's ramps: see docs/corridor-results.md.
"""

import argparse
import time
from pathlib import Path

import jax
import pandas as pd

import jaxtraffic as jt

CORRIDORS = ["prague", "i210", "i24", "m42", "a5"]
M42_HELD_OUT = ["P6612", "P6591", "P6576", "P6500", "P6477"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", nargs="+", choices=CORRIDORS, default=CORRIDORS)
    parser.add_argument("--out", type=Path, default=Path("results/corridors"))
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)
    jax.config.update("jax_enable_x64", True)
    pd.set_option("display.max_columns", None, "display.width", 120)
    for name in args.only:
        began = time.process_time()
        rows = jt.read(args.folder / f"{name}.csv.gz")
        # Every fourth station of the A5, from the fourth.
        held_out = list(rows.stations.index[3:-1:4]) if name == "a5" else None
        held_out = M42_HELD_OUT if name == "m42" else held_out
        ramps = ("on_ramps", "off_ramps") if name == "i210" else ()
        files = {kind: args.folder / f"{name}_{kind}.csv.gz" for kind in ramps}
        result = jt.replay(rows, hold_out=held_out, **files)
        seconds = time.process_time() - began
        print(
            f"\n{name}: {result.corridor.parameters} parameters, {seconds:.0f} s of CPU",
            result,
            sep="\n",
        )
        print(result.corridor.sections.round(1), result.corridor.junctions.round(1), sep="\n")
        result.corridor.save(args.out / f"{name}.json")
        result.scores.to_csv(args.out / f"{name}-scores.csv")
        jt.plot_replay(result).savefig(args.out / f"{name}.png", dpi=130)


if __name__ == "__main__":
    main()
