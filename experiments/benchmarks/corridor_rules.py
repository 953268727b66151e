"""What four of a corridor's rules are worth, by switching each off.

A saved corridor is replayed without each rule that acts in a replay. A simulated road with a crash
is fitted without the rule for incidents, and the real roads without their bottlenecks' starts.
"""

import argparse
import runpy
import sys
from dataclasses import replace
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxtraffic as jt
from jaxtraffic.corridor import diagnostics

CHECKOUT = Path(__file__).resolve().parents[2]


def moved_km_h(rows: Path, saved: Path) -> dict[str, float]:
    """The mean change in a saved corridor's speeds."""
    corridor, data, off = jt.load_corridor(saved), jt.read(rows), jnp.zeros(())
    without = {
        "excess demand": replace(corridor, values=replace(corridor.values, backlog=off)),
        "the exit's speed": replace(corridor, values=replace(corridor.values, exit_by_speed=off)),
        "incidents": replace(corridor, incidents=()),
    }
    usual = jt.replay(data, corridor=corridor).modelled.speed
    speeds = {rule: jt.replay(data, corridor=x).modelled.speed for rule, x in without.items()}
    return {rule: round(float(np.nanmean(abs(x - usual))), 2) for rule, x in speeds.items()}


def with_a_crash() -> pd.DataFrame:
    """The simulated example, with half of the lanes closed at km 2.5 on its third morning."""
    morning = runpy.run_path(str(CHECKOUT / "experiments/corridors/simulated.py"))["morning"]
    crash = jt.Event(km=(2.4, 2.6), minutes=(40, 85), lanes=1.5)
    rows = pd.read_csv(CHECKOUT / "examples/simulated_corridor.csv", parse_dates=["time"])
    bad_day = morning(2, 5200, np.random.default_rng(0), crash)
    return pd.concat([rows[rows["time"].dt.day != 6], bad_day])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*", type=Path, help="pairs of rows and a corridor.json")
    parser.add_argument("--crash", action="store_true", help="fit the simulated road")
    parser.add_argument("--starts", nargs=argparse.REMAINDER, help="the arguments of real.py")
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    for rows, saved in zip(args.files[::2], args.files[1::2], strict=True):
        print(f"{saved.name} moves by, in km/h, without: {moved_km_h(rows, saved)}")
    if args.crash:
        rows = with_a_crash()
        with mock.patch.object(diagnostics, "_INCIDENT_BELOW", 0):
            without = jt.replay(rows)
        for title, result in [("With incidents", jt.replay(rows)), ("Without", without)]:
            print(title, result.scores["rmse"].round(2), result.corridor.junctions, sep="\n")
    if args.starts:
        never = mock.Mock(wraps=diagnostics, **{"is_frequent.return_value": False})
        sys.argv[1:] = args.starts
        with mock.patch("jaxtraffic.corridor.fitting.diagnostics", never):
            runpy.run_path(str(CHECKOUT / "experiments/corridors/real.py"), run_name="__main__")


if __name__ == "__main__":
    main()
