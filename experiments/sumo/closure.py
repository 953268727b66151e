"""A lane closure in SUMO, predicted by the kinetic model and by a triangular diagram.

Each is fitted to one loop of another run, in which no lane closes, and is given the
minute-by-minute arrivals of the run to predict. Each predicts twice: with two whole lanes open,
and with the fraction of lanes that reproduces the delay of one more closure.
"""

import argparse
import time
from pathlib import Path
from typing import NamedTuple

import driver
import jax
import numpy as np
import pandas as pd
from driver import LANES, Period, Run, run_sumo
from matplotlib.figure import Figure
from scipy.optimize import brentq, minimize_scalar

import jaxtraffic as jt

SHARES = (0.0, 0.1, 0.2, 0.3)
SEEDS = (11, 12)
CALIBRATION = (0.15, 10)
"""The truck share and seed of the closure that sets the effective lanes."""
DEMAND = 1700.0
APPROACH_KM = 5.0
LOOP_SPACING_KM = 0.25
LOOPS_KM = np.arange(LOOP_SPACING_KM / 2, APPROACH_KM, LOOP_SPACING_KM)
CLOSES, OPENS, DEMAND_ENDS, MINUTES = 8, 28, 62, 72
QUEUED_BELOW_KM_H = 50.0
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#E69F00")
"""Okabe and Ito's, which stay distinct under colour blindness."""
MEASURES = {
    "delay_veh_h": "Delay from the closure (veh h)",
    "queue_km": "Longest queue (km)",
    "minutes_to_clear": "Time to clear (min)",
}


class Measured(NamedTuple):
    delay_veh_h: float
    queue_km: float
    minutes_to_clear: float


class Contender(NamedTuple):
    """A fitted model. One with a single population counts a truck as `truck_units` cars."""

    model: jt.Model | jt.ClassicalDiagram
    truck_units: float = 1.0


def contenders(rows: pd.DataFrame) -> dict[str, Contender]:
    def triangular(truck_units: float) -> jt.Fit:
        density = rows["density_veh_km"] * (1 + (truck_units - 1) * rows["truck_share"])
        table = rows[["time", "speed_km_h"]].assign(density_veh_km=density)
        return jt.fit(table, objective="least-squares", curve="triangular")

    units = minimize_scalar(
        lambda x: triangular(x).scores["rmse"], bounds=(1, 5), options={"xatol": 0.02}
    ).x
    print(f"A truck is fitted as {units:.2f} passenger-car units.")
    return {
        "kinetic": Contender(jt.fit(rows).model),
        "kinetic, paper's law": Contender(jt.fit(rows, law="gamma").model),
        "triangular": Contender(triangular(1).model),
        "triangular, car units": Contender(triangular(units).model, units),
    }


def closure_run(share: float, seed: int, *, closed: bool) -> Run:
    periods = (
        Period(CLOSES, DEMAND, share),
        Period(OPENS - CLOSES, DEMAND, share, lane_closed=closed),
        Period(DEMAND_ENDS - OPENS, DEMAND, share),
        Period(MINUTES - DEMAND_ENDS, 0, share),
    )
    return Run(APPROACH_KM, tuple(LOOPS_KM.tolist()), periods, seed, entry_lane="free")


def measured(delay: float, speeds: np.ndarray) -> Measured:
    """The same reading of mean speeds (minutes, loops), whether SUMO's or a model's."""
    queue = LOOP_SPACING_KM * (speeds < QUEUED_BELOW_KM_H).sum(axis=1)
    cleared = np.flatnonzero(queue).max(initial=0) + 1
    return Measured(delay, queue.max(), max(cleared - OPENS, 0))


def observe(share: float, seed: int, cache: Path) -> tuple[Measured, np.ndarray]:
    """SUMO's figures, and the arrivals (minutes, kinds) in veh/h."""
    closed, free = (run_sumo(closure_run(share, seed, closed=c), cache) for c in (True, False))
    if len(closed.trips) != len(free.trips):
        raise RuntimeError("Not every trip finished, so the delay is unknown. Raise MINUTES.")
    delay = (closed.trips["seconds"].sum() - free.trips["seconds"].sum()) / 3600
    speeds = closed.loops.pivot(index="time", columns="km", values="speed_km_h").asfreq("1min")
    arrivals = [
        60 * np.histogram(free.trips["minute"][free.trips["kind"] == kind], range(MINUTES + 1))[0]
        for kind in driver.VEHICLES
    ]
    return measured(delay, speeds.to_numpy()), np.transpose(arrivals)


def closure_scenario(contender: Contender, arrivals: np.ndarray, lanes: float) -> jt.Scenario:
    end = APPROACH_KM + driver.BOTTLENECK_KM
    as_one = arrivals @ [[1], [contender.truck_units]]
    return jt.Scenario(
        length_km=end + driver.EXIT_KM,
        minutes=MINUTES,
        lanes=LANES,
        demand=as_one if len(contender.model.names) == 1 else arrivals,
        demand_minutes=np.arange(MINUTES),
        events=[jt.Event(km=(APPROACH_KM, end), minutes=(CLOSES, OPENS), lanes=lanes)],
    )


def predict(contender: Contender, arrivals: np.ndarray, lanes: float) -> Measured:
    scenario = closure_scenario(contender, arrivals, lanes)
    all_open = closure_scenario(contender, arrivals, LANES)
    closed, free = (jt.simulate(contender.model, x) for x in (scenario, all_open))
    vehicles_a_unit = arrivals.sum() / scenario.demand.sum()
    cells = np.abs(np.subtract.outer(LOOPS_KM, np.asarray(closed.km))).argmin(axis=1)
    flow, density = (
        np.asarray(x)[1:, cells].sum(axis=-1).reshape(MINUTES, -1, len(cells)).mean(axis=1)
        for x in (closed.density * closed.speed, closed.density)
    )
    speeds = flow / np.where(density > 0.01, density, np.nan)
    return measured(float(vehicles_a_unit * (closed.delay - free.delay).sum()), speeds)


def effective_lanes(contender: Contender, cache: Path) -> float:
    truth, arrivals = observe(*CALIBRATION, cache)
    return brentq(
        lambda lanes: predict(contender, arrivals, lanes).delay_veh_h - truth.delay_veh_h,
        1,
        LANES,
        xtol=1e-3,
    )


def cpu_seconds(models: dict[str, Contender], cache: Path) -> dict[str, float]:
    """One closure by SUMO, and by each model once it is compiled."""
    _, arrivals = observe(*CALIBRATION, cache)
    seconds = {"SUMO": driver.sumo_cpu_seconds(closure_run(*CALIBRATION, closed=True))}
    for name, contender in models.items():
        scenario = closure_scenario(contender, arrivals, LANES - 1)
        start = time.process_time()
        for _ in range(5):
            jax.block_until_ready(jt.simulate(contender.model, scenario))
        seconds[name] = (time.process_time() - start) / 5
    return seconds


def picture(truth: pd.DataFrame, predicted: pd.DataFrame) -> Figure:
    means = predicted.groupby(["lanes", "model", "truck_share"]).mean()
    figure = Figure(figsize=(8.5, 5.4), layout="constrained")
    grid = figure.subplots(2, 3, sharex=True, sharey="col")
    for row, lanes in zip(grid, ["2", "calibrated"], strict=True):
        row[0].set_ylabel(f"Lanes open: {lanes}")
        for axes, name in zip(row, MEASURES, strict=True):
            axes.plot(truth[name].droplevel("seed"), "o", color="dimgrey", label="SUMO runs")
            axes.set_prop_cycle(color=COLOURS)
            for model in predicted.index.unique("model"):
                axes.plot(means.loc[lanes, model][name], label=model)
    for top, bottom, label in zip(*grid, MEASURES.values(), strict=True):
        top.set(title=label, ylim=(0, None))
        bottom.set(xlabel="Truck share of arrivals", xticks=SHARES)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=5)
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--out", type=Path, default=Path("results/sumo"), help="also keeps SUMO's outputs"
    )
    out = parser.parse_args().out
    out.mkdir(parents=True, exist_ok=True)
    cache = out / "cache"
    jax.config.update("jax_enable_x64", True)

    runs = {(share, seed): observe(share, seed, cache) for share in SHARES for seed in SEEDS}
    models = contenders(driver.training_loop(cache))
    predictions = {}
    for name, contender in models.items():
        calibrated = effective_lanes(contender, cache)
        print(f"{name}: {calibrated:.2f} effective lanes")
        for label, lanes in [("2", LANES - 1), ("calibrated", calibrated)]:
            for run, (_, arrivals) in runs.items():
                predictions[label, name, *run] = predict(contender, arrivals, lanes)

    def table(rows: dict[tuple, Measured], *keys: str) -> pd.DataFrame:
        index = pd.MultiIndex.from_tuples(rows, names=[*keys, "truck_share", "seed"])
        return pd.DataFrame(list(rows.values()), index)

    truth = table({run: figures for run, (figures, _) in runs.items()})
    predicted = table(predictions, "lanes", "model")
    truth.to_csv(out / "closure_sumo.csv")
    predicted.to_csv(out / "closure_predicted.csv")
    picture(truth, predicted).savefig(out / "closure.png", dpi=130)
    errors = (predicted - truth).abs().groupby(["lanes", "model"]).mean()
    print("SUMO, mean of the seeds:", truth.groupby("truck_share").mean().round(2), sep="\n")
    print("Mean absolute error:", errors.round(2), sep="\n")
    seconds = cpu_seconds(models, cache)
    for name, taken in seconds.items():
        print(f"{name}: {taken:.3f} s of CPU; SUMO takes {seconds['SUMO'] / taken:.0f} times that")


if __name__ == "__main__":
    main()
