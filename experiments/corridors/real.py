"""Replay five real corridors: I-24, the Prague ring road, the A5, the M42 and I-210.

The folder must hold a NAME.csv.gz for each, and I-210's ramps: see docs/corridor-results.md.
The last two run only if --only names them.
"""

import argparse
import time
from dataclasses import replace
from pathlib import Path

import jax
import pandas as pd

import jaxtraffic as jt

M42_HELD_OUT = ["P6612", "P6591", "P6576", "P6500", "P6477"]


def beside_measured(result: jt.Replay, rows: jt.Observations, stations: list[str]) -> pd.DataFrame:
    both = rows.table.merge(result.table, on=["time", "station"], suffixes=("", "_modelled"))
    both = both[both["station"].isin(stations)].set_index(["time", "station"])
    return both[["speed_km_h", "speed_km_h_modelled"]].set_axis(["seen", "modelled"], axis=1)


def i24_second_half(rows: jt.Observations) -> None:
    first_half = jt.replay(replace(rows, table=rows.table.query("time < 1800")))
    whole = jt.replay(rows, corridor=first_half.corridor)
    print("Fitted on the first half hour:", whole.scores.round(3), sep="\n")


def prague_folds(rows: jt.Observations) -> None:
    """Fit the odd days and then the even ones, so that each day is predicted once."""
    dates = sorted(rows.table["time"].dt.strftime("%Y-%m-%d").unique())
    speeds = rows.table.pivot(index="time", columns="station", values="speed_km_h")
    congested = (speeds.resample("5min").mean() < 60).any(axis=1)
    squares, periods = 0, 0
    for fold in (1, 0):
        scores = jt.replay(rows, hold_out=dates[fold::2]).scores
        errors = scores.loc["held-out times", "congested_rmse"]
        count = congested[congested.index.strftime("%Y-%m-%d").isin(dates[fold::2])].sum()
        squares, periods = squares + count * errors**2, periods + count
        print(
            f"Every other day from day {fold + 1} held out, {count} congested periods:",
            scores.round(3),
            sep="\n",
            flush=True,
        )
    print("Congested RMSE over all held-out days:", ((squares / periods) ** 0.5).round(1), sep="\n")


def held_out_jams(result: jt.Replay, rows: jt.Observations, held_out: list[str]) -> None:
    speeds = beside_measured(result, rows, held_out)
    jammed = speeds.groupby(["station", pd.Grouper(level="time", freq="5min")]).mean() < 60
    both = jammed.all(axis=1).sum()
    print(
        f"Five-minute means under 60 km/h at the held-out stations: {jammed['seen'].sum()} seen, "
        f"of which {both / jammed['seen'].sum():.0%} are modelled; {jammed['modelled'].sum()} "
        f"modelled, of which {both / jammed['modelled'].sum():.0%} are seen."
    )


def inner_queue_bias(result: jt.Replay, rows: jt.Observations) -> None:
    """On every fourth day, while the entrance is under 60 km/h and the exit is not."""
    names = list(result.corridor.sections.index)
    speeds = beside_measured(result, rows, names).unstack().resample("5min").mean()
    seen, days = speeds["seen"], speeds.index.normalize()
    chosen = (seen[names[0]] < 60) & (seen[names[-1]] >= 60) & days.isin(days.unique()[3::4])
    errors = (speeds["modelled"] - seen).loc[chosen, names[1:-1]]
    print(f"Bias of the inner speeds behind an inner bottleneck: {errors.stack().mean():+.1f} km/h")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument(
        "--only",
        nargs="+",
        default=["i24", "i24-half", "prague", "prague-folds", "a5"],
    )
    parser.add_argument(
        "--perturb",
        type=float,
        default=0,
        help="scale flows by 1 + this, to see what rounding does",
    )
    parser.add_argument("--out", type=Path, default=Path("results/corridors"))
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)
    jax.config.update("jax_enable_x64", True)
    pd.set_option("display.max_columns", None, "display.width", 120)
    for name in args.only:
        began = time.process_time()
        rows = jt.read(args.folder / f"{name.partition('-')[0]}.csv.gz")
        flows = rows.table["flow_veh_h"] * (1 + args.perturb)
        rows = replace(rows, table=rows.table.assign(flow_veh_h=flows))
        if name == "i24-half":
            i24_second_half(rows)
            continue
        if name == "prague-folds":
            prague_folds(rows)
            continue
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
        if held_out:
            held_out_jams(result, rows, held_out)
        if name == "prague":
            inner_queue_bias(result, rows)
        result.corridor.save(args.out / f"{name}.json")
        result.scores.to_csv(args.out / f"{name}-scores.csv")
        jt.plot_replay(result).savefig(args.out / f"{name}.png", dpi=130)


if __name__ == "__main__":
    main()
