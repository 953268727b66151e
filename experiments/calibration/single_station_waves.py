"""Does one station know its waves? Each is fitted alone, and scored against the timed speed."""

import argparse
from pathlib import Path

import jax
from coverage_table import summary

import jaxtraffic as jt

SLOW_KM_H, FEWEST_SLOW_ROWS = 40.0, 50

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("corridors", nargs="+", metavar="FILE=KM_H", help="each with its timed waves")
parser.add_argument("--out", type=Path, default=Path("results/single-station-waves"))
args = parser.parse_args()
jax.config.update("jax_enable_x64", True)

cases = [
    (Path(file).name, jt.fit(rows), {"wave_speed": float(timed)})
    for file, _, timed in (corridor.rpartition("=") for corridor in args.corridors)
    for rows in jt.read(file).by_station().values()
    if (rows.table["speed_km_h"] < SLOW_KM_H).sum() >= FEWEST_SLOW_ROWS
]
print(f"{len(cases)} stations", summary(cases, args.out), sep="\n")
