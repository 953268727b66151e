"""An on-ramp's queue in SUMO, and in the road solver.

The model is fitted to one loop of another run, which has no ramp, and is given the arrivals of the
run to predict. Nothing is calibrated to the merge.
"""

import argparse
import tempfile
from pathlib import Path
from typing import NamedTuple

import driver
import jax
import numpy as np
import pandas as pd
from driver import LIMIT_KM_H, VEHICLES, call, records, tag
from matplotlib.figure import Figure

import jaxtraffic as jt

LANES, ROAD_DEMAND, TRUCK_SHARE = 2, 3000, 0.1
JOINS_KM, MERGE_KM, LENGTH_KM, RAMP_KM = 4.0, 0.25, 5.0, 0.5
QUIET_RAMP, PEAK_MINUTES, DEMAND_ENDS, MINUTES = 300, (10, 30), 60, 80


class Case(NamedTuple):
    """The ramp's arrivals at the peak, in veh/h."""

    peak: int
    seed: int


CASES = [Case(peak, seed) for peak in (1400, 1800) for seed in (21, 22)]


def network(folder: Path) -> None:
    """The ramp becomes an acceleration lane, which ends."""
    places = {"a": (0, 0), "b": (JOINS_KM, 0), "c": (JOINS_KM + MERGE_KM, 0), "d": (LENGTH_KM, 0)}
    places["r"] = (JOINS_KM - RAMP_KM, -0.03)
    nodes = [tag("node", id=name, x=1000 * x, y=1000 * y) for name, (x, y) in places.items()]
    edges = [
        tag("edge", id=a + b, numLanes=lanes, speed=LIMIT_KM_H / 3.6, to=b, **{"from": a})
        for (a, b), lanes in {"ab": LANES, "rb": 1, "bc": LANES + 1, "cd": LANES}.items()
    ]
    links = [("rb", 0, "bc", 0)]
    for lane in range(LANES):
        links += [("ab", lane, "bc", lane + 1), ("bc", lane + 1, "cd", lane)]
    connections = [
        tag("connection", fromLane=i, to=b, toLane=j, **{"from": a}) for a, i, b, j in links
    ]
    files = {"nodes": nodes, "edges": edges, "connections": connections}
    for name, parts in files.items():
        (folder / f"{name}.xml").write_text(tag(name, *parts), encoding="utf-8")
    call("netconvert", folder, "-n nodes.xml -e edges.xml -x connections.xml -o net.xml")


def arrivals_of(case: Case) -> pd.DataFrame:
    random, (rises, falls) = np.random.default_rng(case.seed), PEAK_MINUTES
    periods = [
        ("ab", 0, DEMAND_ENDS, ROAD_DEMAND),
        ("rb", 0, rises, QUIET_RAMP),
        ("rb", rises, falls, case.peak),
        ("rb", falls, DEMAND_ENDS, QUIET_RAMP),
    ]
    rows = [
        (origin, minute, "truck" if random.random() < TRUCK_SHARE else "car")
        for origin, begin, end, flow in periods
        for minute in random.uniform(begin, end, random.poisson(flow * (end - begin) / 60))
    ]
    table = pd.DataFrame(rows, columns=["origin", "minute", "kind"])
    return table.sort_values("minute", ignore_index=True)


def trips_in_sumo(case: Case, cache: Path) -> pd.DataFrame:
    """The arrivals, each with the minute at which it reached the far end."""
    saved = cache / f"merge-{case.peak}-{case.seed}.csv"
    if not saved.exists():
        trips = arrivals_of(case)
        routes = [tag("vType", id=name, **kind) for name, kind in VEHICLES.items()]
        routes += [tag("route", id=origin, edges=f"{origin} bc cd") for origin in ("ab", "rb")]
        entry = {"departLane": "free", "departSpeed": "avg"}
        routes += [
            tag("vehicle", id=i, type=kind, route=origin, depart=f"{60 * minute:.2f}", **entry)
            for i, origin, minute, kind in trips.itertuples()
        ]
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            network(folder)
            (folder / "routes.xml").write_text(tag("routes", *routes), encoding="utf-8")
            options = "-n net.xml -r routes.xml --tripinfo-output trips.xml --no-step-log"
            call("sumo", folder, f"{options} --time-to-teleport -1 --seed {case.seed}")
            done = records(folder / "trips.xml", "tripinfo", "id", "arrival").astype(float)
        trips["finish"] = done.sort_values("id")["arrival"].to_numpy() / 60
        driver.keep(trips, saved)
    return pd.read_csv(saved)


def observe(trips: pd.DataFrame) -> tuple[np.ndarray, float]:
    """The ramp's queue each minute, and the hours of all trips on the road and the ramp.

    The queue is the ramp's vehicles that would have finished by then at the pace of the quiet
    start, and have not. The hours leave out that pace's time on the ramp itself.
    """
    ramp = trips[trips["origin"] == "rb"]
    quiet = ramp[ramp["minute"] < PEAK_MINUTES[0] - 2]
    usual = (quiet["finish"] - quiet["minute"]).median()
    minutes = np.arange(MINUTES + 1)[:, None]
    held = (ramp["minute"].to_numpy() <= minutes) & (ramp["finish"].to_numpy() - usual > minutes)
    on_ramp = len(ramp) * usual * RAMP_KM / (RAMP_KM + LENGTH_KM - JOINS_KM)
    return held.sum(axis=1), ((trips["finish"] - trips["minute"]).sum() - on_ramp) / 60


def predict(model: jt.Model, trips: pd.DataFrame) -> tuple[np.ndarray, float]:
    def demand(origin: str) -> np.ndarray:
        groups = [trips[(trips["origin"] == origin) & (trips["kind"] == k)] for k in VEHICLES]
        return np.transpose([60 * np.histogram(g["minute"], range(MINUTES + 1))[0] for g in groups])

    starts = np.arange(MINUTES)
    ramp = jt.OnRamp(km=JOINS_KM, demand=demand("rb"), demand_minutes=starts)
    scenario = jt.Scenario(
        length_km=LENGTH_KM,
        minutes=MINUTES,
        lanes=LANES,
        demand=demand("ab"),
        demand_minutes=starts,
        ramps=[ramp],
    )
    run = jt.simulate(model, scenario, frame_seconds=60)
    queue = np.asarray(run.ramp_waiting.sum(axis=(1, 2)))
    present = (run.lanes * run.density.sum(axis=2)).mean(axis=1) * LENGTH_KM + run.waiting.sum(1)
    return queue, float((present + queue).sum() / 60)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--out", type=Path, default=Path("results/sumo"), help="also keeps SUMO's outputs"
    )
    out = parser.parse_args().out
    out.mkdir(parents=True, exist_ok=True)
    jax.config.update("jax_enable_x64", True)
    trips = {case: trips_in_sumo(case, out / "cache") for case in CASES}
    model = jt.fit(driver.SAMPLE).model

    rows = []
    figure = Figure(figsize=(8.5, 2.9), layout="constrained")
    for axes, case in zip(figure.subplots(1, len(CASES), sharey=True), CASES, strict=True):
        for name, colour, (queue, hours) in [
            ("SUMO", "dimgrey", observe(trips[case])),
            ("jaxtraffic", "C0", predict(model, trips[case])),
        ]:
            axes.plot(queue, color=colour, label=name)
            rows.append((*case, name, queue.max(), hours))
        axes.set(title=f"{case.peak:,} veh/h, seed {case.seed}", xlabel="Time (min)")
    figure.axes[0].set_ylabel("Vehicles in the ramp's queue")
    figure.axes[0].legend()
    table = pd.DataFrame(rows, columns=[*Case._fields, "source", "longest_queue", "veh_h"])
    table.to_csv(out / "merge.csv", index=False)
    figure.savefig(out / "merge.png", dpi=130)
    print(table.pivot(index=list(Case._fields), columns="source").round(0))


if __name__ == "__main__":
    main()
