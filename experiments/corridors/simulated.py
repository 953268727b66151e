"""Write the simulated example corridor, and see how well its bottleneck is recovered.

Three lanes run for 5 km, with an on-ramp at km 1.5 that nobody counts, and a grade at km 3.5 that
costs 15% of the capacity. Six stations count four mornings by the minute, with noise.
"""

import argparse
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import jaxtraffic as jt

MODEL = jt.Model([0, 40, 88, 115], [jt.Vehicle("car", 7, 4), jt.Vehicle("truck", 16, 3)], 0.8, 0.62)
LANES, LENGTH_KM, MINUTES, TRUCK_SHARE = 3, 5.0, 120, 0.1
GRADE, DROP = jt.Event(km=(3.4, 3.6), capacity_factor=0.85), 0.08
PEAKS = (1.04, 1.1, 0.93, 1.07)
"""Each morning's highest demand, as a part of the bottleneck's capacity."""
MIXTURE = np.array([1 - TRUCK_SHARE, TRUCK_SHARE])


def flow_out_of_a_queue(drop: float) -> float:
    """The truth, in veh/h: what the grade passes when far more arrives."""
    scenario = jt.Scenario(
        length_km=LENGTH_KM,
        minutes=MINUTES,
        lanes=LANES,
        demand=9000 * MIXTURE,
        events=[GRADE],
        capacity_drop=drop,
    )
    left = jt.simulate(MODEL, scenario, frame_seconds=60).left.sum(axis=1)
    return float(left[-1] - left[-61])


def morning(
    day: int, peak: float, random: np.random.Generator, *incidents: jt.Event
) -> pd.DataFrame:
    minutes = np.arange(MINUTES + 10)
    total = peak * np.interp(minutes, [10, 45, 70, 100], [0.5, 1, 1, 0.55])
    total *= random.normal(1, 0.02, len(minutes))
    demand = np.outer(total, MIXTURE)
    scenario = jt.Scenario(
        length_km=LENGTH_KM,
        minutes=len(minutes),
        lanes=LANES,
        demand=0.88 * demand,
        demand_minutes=minutes,
        ramps=[jt.OnRamp(km=1.5, demand=0.12 * demand, demand_minutes=minutes)],
        events=[GRADE, *incidents],
        capacity_drop=DROP,
    )
    run = jt.simulate(MODEL, scenario)
    km = np.arange(LENGTH_KM + 1)
    cells = np.abs(np.subtract.outer(km, np.asarray(run.km))).argmin(axis=1)
    # The first ten minutes fill the road.
    density, flows = (
        LANES * np.asarray(x)[41:, cells].reshape(MINUTES, 4, len(km), 2).mean(axis=1)
        for x in (run.density, run.density * run.speed)
    )
    flow = flows.sum(axis=2) * random.normal(1, 0.03, (MINUTES, len(km)))
    speed = flows.sum(axis=2) / density.sum(axis=2) * random.normal(1, 0.03, flow.shape)
    times = pd.date_range(pd.Timestamp(2024, 3, 4 + day, 7), periods=MINUTES, freq="min")
    columns = {
        "time": times.repeat(len(km)),
        "station": np.tile([f"S{i + 1}" for i in range(len(km))], MINUTES),
        "position_km": np.tile(km, MINUTES),
        "lanes": LANES,
        "flow_veh_h": flow.ravel().round(),
        "speed_km_h": speed.ravel().round(1),
        "truck_share": (density[..., 1] / density.sum(axis=2)).ravel().round(3),
    }
    return pd.DataFrame(columns)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results/corridors"))
    path = parser.parse_args().out / "simulated_corridor.csv"
    path.parent.mkdir(parents=True, exist_ok=True)
    jax.config.update("jax_enable_x64", True)
    capacity, discharge = flow_out_of_a_queue(0.0), flow_out_of_a_queue(DROP)
    random = np.random.default_rng(0)
    days = [morning(day, peak * capacity, random) for day, peak in enumerate(PEAKS)]
    pd.concat(days).to_csv(path, index=False, float_format="%g")
    print(f"Wrote {path}. The example's copy is in examples/.")
    print(f"Truth: {capacity:,.0f} veh/h at km 3.5, and {discharge:,.0f} out of a queue.")
    result = jt.replay(path)
    result.corridor.save(path.with_suffix(".json"))
    print(result, result.corridor.junctions.round(1), result.corridor.ramps.round(1), sep="\n\n")


if __name__ == "__main__":
    main()
