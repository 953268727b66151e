"""A three-lane road in SUMO, with a bottleneck, two kinds of vehicle and induction loops.

Driving is SUMO's default (Krauss, LC2013, steps of 1 s). SUMO runs as a subprocess on files.
"""

import hashlib
import json
import os
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from importlib.metadata import version
from importlib.resources import files
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from defusedxml.ElementTree import iterparse

CLASS_SPEEDS = ["car_speed_km_h", "truck_speed_km_h"]
SAMPLE = files("jaxtraffic") / "samples/simulated_bottleneck.csv"
"""The rows of `training_loop`, as they ship."""

LANES = 3
LIMIT_KM_H = 120.0
BOTTLENECK_KM = 0.5
EXIT_KM = 0.5
LOOP_SECONDS = 60
VEHICLES = {
    "car": {"vClass": "passenger", "length": 4.5, "minGap": 2.0},
    "truck": {"vClass": "truck", "length": 12.0, "minGap": 3.0, "maxSpeed": 25.0},
}
QUEUE_LENGTHS = {name: kind["length"] + kind["minGap"] for name, kind in VEHICLES.items()}
"""The truth that a fitted length should recover: the space taken in a standing queue."""


class Period(NamedTuple):
    """Poisson arrivals (veh/h/lane, and the trucks' share of them), and the bottleneck's state."""

    minutes: float
    demand: float
    truck_share: float
    limit_km_h: float = LIMIT_KM_H
    lane_closed: bool = False


@dataclass(frozen=True)
class Run:
    """One simulation.

    `patience` is how many seconds a vehicle waits to enter before it gives up; -1 for ever.
    `entry_lane` is SUMO's departLane. "best" shuns a lane that is closed anywhere ahead, which
    moves a closure's queue to the entrance.
    """

    approach_km: float
    loops_km: tuple[float, ...]
    periods: tuple[Period, ...]
    seed: int
    patience: float = -1
    entry_lane: str = "best"
    exit_km: float = EXIT_KM


class Outcome(NamedTuple):
    """Loops in jaxtraffic's own columns, and each finished trip."""

    loops: pd.DataFrame
    trips: pd.DataFrame


def bottleneck_run(hours: int, seed: int) -> Run:
    """Every 15 minutes a new demand, a drifting truck share, and at times a low speed limit.

    Limits of several severities make queues of several densities at the loops upstream.
    """
    random = np.random.default_rng(seed)
    periods, drift = [], 0.0
    for _ in range(4 * hours):
        drift = 0.6 * drift + 0.8 * random.normal()
        share = 1 / (1 + np.exp(1.9 - 0.9 * drift))
        slowed = random.random() < 0.35
        limit = random.uniform(4, 36) if slowed else LIMIT_KM_H
        demand = random.uniform(1800 if slowed else 150, 2200)
        periods.append(Period(15, round(demand), round(float(share), 3), round(float(limit), 1)))
    return Run(2.0, (1.0, 1.4, 1.7), tuple(periods), seed, patience=30)


def training_loop(cache: Path, *, by_class: bool = False) -> pd.DataFrame:
    """The rows that every experiment fits, and the demo's sample: 20 hours of the middle loop."""
    loops = run_sumo(bottleneck_run(hours=20, seed=1), cache, by_class=by_class).loops
    return loops[loops["km"] == 1.4].drop(columns="km").reset_index(drop=True)


def run_sumo(run: Run, cache: Path, *, by_class: bool = False) -> Outcome:
    """Simulate, or read what an earlier call with the same inputs left under `cache`.

    `by_class` keeps the cars' and the trucks' own speeds.
    """
    identity = json.dumps([_input_files(run), _options(run), version("eclipse-sumo")])
    folder = cache / hashlib.sha256(identity.encode()).hexdigest()[:16]
    loops, trips = folder / "loops.csv", folder / "trips.csv"
    if not trips.exists() or (by_class and CLASS_SPEEDS[0] not in pd.read_csv(loops, nrows=0)):
        with _workspace(run) as work:
            call("sumo", work, _options(run))
            keep(_read_loops(work / "loops.xml"), loops)
            keep(_read_trips(work / "trips.xml"), trips)
    rows = pd.read_csv(loops, parse_dates=["time"])
    unwanted = [] if by_class else CLASS_SPEEDS
    return Outcome(rows.drop(columns=unwanted, errors="ignore"), pd.read_csv(trips))


def keep(table: pd.DataFrame, path: Path) -> None:
    """Add a table to the cache. An interrupted run must not leave a part of one there."""
    path.parent.mkdir(parents=True, exist_ok=True)
    table.to_csv(path.with_suffix(".part"), index=False)
    path.with_suffix(".part").replace(path)


def sumo_cpu_seconds(run: Run) -> float:
    """Simulate afresh, for the time that SUMO itself takes."""
    with _workspace(run) as work:
        before = os.times()
        call("sumo", work, _options(run))
        after = os.times()
    return (
        after.children_user + after.children_system - before.children_user - before.children_system
    )


@contextmanager
def _workspace(run: Run) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for file, text in _input_files(run).items():
            (folder / file).write_text(text, encoding="utf-8")
        call("netconvert", folder, "-n nodes.xml -e edges.xml -o net.xml --no-internal-links")
        yield folder


def call(program: str, folder: Path, options: str) -> None:
    from sumo import SUMO_HOME

    command = [Path(SUMO_HOME, "bin", program), "--xml-validation", "never", *options.split()]
    environment = {**os.environ, "SUMO_HOME": SUMO_HOME}
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"{program} failed:\n{done.stderr[-2000:]}")


def _options(run: Run) -> str:
    return (
        "-n net.xml -r routes.xml -a equipment.xml --tripinfo-output trips.xml --precision 4 "
        "--xml-validation.net never --xml-validation.routes never --no-step-log --no-warnings "
        f"--time-to-teleport -1 --extrapolate-departpos --max-depart-delay {run.patience} "
        f"--seed {run.seed} --end {60 * sum(period.minutes for period in run.periods)}"
    )


def tag(name: str, *children: str, **attributes: object) -> str:
    text = "".join(f' {key}="{value}"' for key, value in attributes.items())
    return "\n".join([f"<{name}{text}>", *children, f"</{name}>"])


def _input_files(run: Run) -> dict[str, str]:
    places = 1000 * np.cumsum([0, run.approach_km, BOTTLENECK_KM, run.exit_km])
    nodes = [tag("node", id=i, x=x, y=0) for i, x in enumerate(places)]
    edges = [
        tag("edge", id=name, numLanes=LANES, speed=LIMIT_KM_H / 3.6, to=i + 1, **{"from": i})
        for i, name in enumerate(["approach", "bottleneck", "exit"])
    ]
    return {
        "nodes.xml": tag("nodes", *nodes),
        "edges.xml": tag("edges", *edges),
        "routes.xml": tag("routes", *_traffic(run)),
        "equipment.xml": tag("additional", *_equipment(run)),
    }


def _timed(run: Run) -> Iterator[tuple[float, float, Period]]:
    begin = 0.0
    for period in run.periods:
        yield begin, begin + 60 * period.minutes, period
        begin += 60 * period.minutes


def _traffic(run: Run) -> Iterator[str]:
    """Arrivals are drawn here, so that runs with the same seed and demand get the same ones."""
    random = np.random.default_rng(run.seed)
    yield from (tag("vType", id=name, **kind) for name, kind in VEHICLES.items())
    yield tag("route", id="road", edges="approach bottleneck exit")
    for begin, end, period in _timed(run):
        count = random.poisson(LANES * period.demand * (end - begin) / 3600)
        for i, depart in enumerate(np.sort(random.uniform(begin, end, count))):
            yield tag(
                "vehicle",
                id=f"{begin:.0f}.{i}",
                type="truck" if random.random() < period.truck_share else "car",
                route="road",
                depart=f"{depart:.2f}",
                departLane=run.entry_lane,
                departSpeed="avg",
            )


def _equipment(run: Run) -> Iterator[str]:
    for km in run.loops_km:
        beyond = km - run.approach_km - BOTTLENECK_KM
        edge, along = ("exit", beyond) if beyond > 0 else ("approach", km)
        for lane in range(LANES):
            for kind in VEHICLES:
                yield tag(
                    "inductionLoop",
                    id=f"{km}_{kind}_{lane}",
                    lane=f"{edge}_{lane}",
                    pos=1000 * along,
                    period=LOOP_SECONDS,
                    vTypes=kind,
                    file="loops.xml",
                )
    steps = [tag("step", time=begin, speed=p.limit_km_h / 3.6) for begin, _, p in _timed(run)]
    lanes = " ".join(f"bottleneck_{lane}" for lane in range(LANES))
    yield tag("variableSpeedSign", *steps, id="limit", lanes=lanes)
    closing = tag("closingLaneReroute", id=f"bottleneck_{LANES - 1}", allow="authority")
    closures = [
        tag("interval", closing, begin=begin, end=end)
        for begin, end, period in _timed(run)
        if period.lane_closed
    ]
    if closures:
        yield tag("rerouter", *closures, id="closure", edges="approach")


def records(path: Path, kind: str, *names: str) -> pd.DataFrame:
    rows = []
    for _, element in iterparse(path):
        if element.tag == kind:
            rows.append([element.get(name) for name in names])
            element.clear()
    return pd.DataFrame(rows, columns=list(names))


def _read_loops(path: Path) -> pd.DataFrame:
    """Space-mean values: each lane and kind has density = flow / harmonic mean speed."""
    raw = records(path, "interval", "id", "begin", "flow", "harmonicMeanSpeed")
    names = raw["id"].str.split("_", expand=True)
    flow = raw["flow"].astype(float) / LANES
    density = (flow / (3.6 * raw["harmonicMeanSpeed"].astype(float))).where(flow > 0, 0)
    parts = pd.DataFrame(
        {
            "km": names[0].astype(float),
            "time": pd.Timestamp("2000-01-01") + pd.to_timedelta(raw["begin"].astype(float), "s"),
            "density_veh_km": density,
            "flow_veh_h": flow,
            "truck_share": density.where(names[1] == "truck", 0),
            "truck_flow": flow.where(names[1] == "truck", 0),
        }
    )
    loops = parts.groupby(["km", "time"], as_index=False).sum().query("flow_veh_h > 0")
    trucks, truck_flow = loops["truck_share"], loops.pop("truck_flow")
    loops["car_speed_km_h"] = (loops["flow_veh_h"] - truck_flow) / (
        loops["density_veh_km"] - trucks
    )
    loops["truck_speed_km_h"] = truck_flow / trucks
    loops["truck_share"] = trucks / loops["density_veh_km"]
    loops.insert(3, "speed_km_h", loops["flow_veh_h"] / loops["density_veh_km"])
    return loops


def _read_trips(path: Path) -> pd.DataFrame:
    """When each vehicle reached the entrance, and the seconds it took from then, waits included."""
    raw = records(path, "tripinfo", "vType", "depart", "departDelay", "arrival")
    reached = raw["depart"].astype(float) - raw["departDelay"].astype(float)
    seconds = raw["arrival"].astype(float) - reached
    return pd.DataFrame({"kind": raw["vType"], "minute": reached / 60, "seconds": seconds})
