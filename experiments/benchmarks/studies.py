"""`jaxtraffic simulate`: its time and memory, what finer cells change, and a closure in UXsim."""

import argparse
import tempfile
from pathlib import Path

import jax
import uxsim
from timing import clock, command, publish

import jaxtraffic as jt

CHECKOUT = Path(__file__).resolve().parents[2]
EXAMPLES = ("lane_closure", "morning_merge")
WHOLE_DAY = """
[road]
length_km = 30
lanes = 3
[run]
minutes = 1440
[[demand]]
total_veh_h = 4500
[[event]]
km = [10, 10.5]
minutes = [20, 50]
lanes = 2
"""


def commands(scratch: Path) -> list[dict]:
    """The examples, on a fit of the demo."""
    cache = scratch / "cache"
    command(cache, "demo", "--out", scratch / "road")
    records, out = [], ("--out", scratch / "out")
    for example in EXAMPLES:
        for state in ("cold", "warm"):
            file = CHECKOUT / f"examples/{example}.toml"
            costs = command(cache, "simulate", scratch / "road", file, *out)
            records.append({"work": f"{example}, {state}"} | costs)
    (day := scratch / "day.toml").write_text(WHOLE_DAY)
    costs = command(cache, "simulate", scratch / "road", day, *out)
    records.append({"work": "a day on 30 km"} | costs)
    return records


def figures_by_grid(model: Path) -> list[dict]:
    """Each example in a study's own cells of 100 m, and in cells of 25 m."""
    records = []
    for example in (*EXAMPLES, "freight_peak", "cloudburst"):
        study = jt.run_study(model, CHECKOUT / f"examples/{example}.toml", draws=0)
        fine = jt.simulate(study.source.model, study.scenario, cell_metres=25)
        for metres, run in [(100, study.simulation), (25, fine)]:
            figures = {"delay_veh_h": float(run.delay.sum()), "queue_km": float(run.queue_km.max())}
            records.append({"example": example, "cell_metres": metres} | figures)
    return records


def uxsim_delay(demand_veh_h: float = 5100, platoon: int = 5) -> float:
    """Three lanes become two for 20 minutes, as a limit on the flow out of the first link."""
    world = uxsim.World(deltan=platoon, tmax=7200, reaction_time=1.5, print_mode=0, random_seed=0)
    for name, km in (("start", 0), ("closure", 10), ("end", 12)):
        world.addNode(name, km, 0)
    lane = {"free_flow_speed": 100 / 3.6, "jam_density_per_lane": 0.12, "number_of_lanes": 3}
    approach = world.addLink("approach", "start", "closure", length=10_000, **lane)
    world.addLink("beyond", "closure", "end", length=2_000, **lane)
    world.adddemand("start", "end", 0, 5400, demand_veh_h / 3600)
    for until, veh_h in ((900, 6000), (2100, 4000), (7200, 6000)):
        approach.capacity_out = veh_h / 3600
        world.exec_simulation(until_t=until)
    trips = [vehicle.travel_time for vehicle in world.VEHICLES.values()]
    return platoon * sum(trip - min(trips) for trip in trips) / 3600


def our_delay() -> float:
    road = jt.ClassicalDiagram("triangular", free_speed=100, wave_speed=20, jam_density=120)
    closure = jt.Event(km=(10, 10.05), minutes=(15, 35), lanes=2)
    demand = {"demand": [[5100], [0]], "demand_minutes": [0, 90]}
    scenario = jt.Scenario(length_km=12, minutes=120, lanes=3, events=[closure], **demand)
    return float(jt.simulate(road, scenario).delay.sum())


def beside_uxsim() -> list[dict]:
    """By hand, 1,100 veh/h queue for 20 minutes and leave at 900, which makes 135.8 veh h."""
    timed = {
        "jt.simulate, first call": clock(our_delay),
        "jt.simulate, compiled": clock(our_delay, repeats=3),
        "UXsim, platoons of 5 (its default)": clock(uxsim_delay, repeats=3),
        "UXsim, single vehicles": clock(uxsim_delay, 5100, 1),
    }
    ours = timed["jt.simulate, compiled"][0]
    return [
        {"work": work, "seconds": seconds, "over_ours": seconds / ours, "delay_veh_h": delay}
        for work, (seconds, delay) in timed.items()
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results/benchmarks"))
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    with tempfile.TemporaryDirectory() as scratch:
        publish(commands(Path(scratch)), args.out / "studies.csv")
        publish(beside_uxsim(), args.out / "uxsim.csv")
        publish(figures_by_grid(Path(scratch) / "road"), args.out / "cells.csv")


if __name__ == "__main__":
    main()
