"""A corridor simulated in SUMO: does `replay` find its bottleneck, and what more traffic costs?

Six stations count four mornings. Between the fourth and the fifth, a limit of 50 km/h makes a
bottleneck. Each morning is then run again in SUMO with a tenth more traffic, and so is its replay.
"""

import argparse
from pathlib import Path

import driver
import jax
import numpy as np
import pandas as pd

import jaxtraffic as jt

STATIONS_KM = (0.5, 1.5, 2.5, 3.5, 5.0, 6.0)
APPROACH_KM, EXIT_KM, LIMIT_KM_H, TRUCK_SHARE = 4.0, 2.0, 50.0, 0.1
DEMANDS = (900, 1300, 1600, 1900, 1900, 1600, 1200, 900, 900)
"""veh/h/lane, for ten minutes each."""
PEAKS, MORE = (1.0, 1.03, 0.97, 1.01), 1.1


def morning(day: int, factor: float, cache: Path) -> driver.Outcome:
    periods = [
        driver.Period(10, round(factor * PEAKS[day] * x), TRUCK_SHARE, LIMIT_KM_H) for x in DEMANDS
    ]
    periods.append(driver.Period(20, 0, TRUCK_SHARE, LIMIT_KM_H))  # So that every trip ends.
    run = driver.Run(APPROACH_KM, STATIONS_KM, tuple(periods), 30 + day, exit_km=EXIT_KM)
    return driver.run_sumo(run, cache)


def station_rows(day: int, loops: pd.DataFrame) -> pd.DataFrame:
    elapsed = loops["time"] - loops["time"].min().normalize()
    rows = pd.DataFrame(
        {
            "time": pd.Timestamp(2024, 3, 4 + day, 7) + elapsed,
            "station": [f"S{STATIONS_KM.index(km) + 1}" for km in loops["km"]],
            "position_km": loops["km"],
            "station_lanes": driver.LANES,
        }
    ).join(loops[["flow_veh_h", "speed_km_h", "truck_share"]].round(2))
    return rows[elapsed.dt.total_seconds().between(300, 600 * len(DEMANDS) - 60)]


def delay_veh_h(trips: pd.DataFrame) -> float:
    """Beyond each kind's usual time in the light traffic of the first ten minutes."""
    usual = trips.query("minute < 10").groupby("kind")["seconds"].mean()
    return float((trips["seconds"] - trips["kind"].map(usual)).sum() / 3600)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--out", type=Path, default=Path("results/sumo"), help="also keeps SUMO's outputs"
    )
    out = parser.parse_args().out
    out.mkdir(parents=True, exist_ok=True)
    jax.config.update("jax_enable_x64", True)
    days = [[morning(day, x, out / "cache") for x in (1, MORE)] for day in range(len(PEAKS))]
    tables = [station_rows(day, usual.loops) for day, (usual, _) in enumerate(days)]
    rows = pd.concat(tables)
    rows.to_csv(out / "sumo_corridor.csv", index=False, float_format="%g")

    by_station = rows.pivot(index="time", columns="station")
    queued = by_station["speed_km_h"]["S4"] < 50
    discharge = driver.LANES * by_station["flow_veh_h"]["S5"][queued].mean()
    result = jt.replay(rows)
    print(result, result.corridor.junctions.round(1), sep="\n")
    print(f"In SUMO, a queue lets out {discharge:,.0f} veh/h between S4 and S5.")

    added = []
    for table, (usual, more) in zip(tables, days, strict=True):
        road, factor = (
            jt.replay(table, corridor=result.corridor).corridor,
            len(more.trips) / len(usual.trips),
        )
        delays = [
            jt.simulate(road.model, road.scenario(demand_factor=x)).delay.sum() for x in (1, factor)
        ]
        added.append(
            (factor, delay_veh_h(more.trips) - delay_veh_h(usual.trips), np.diff(delays)[0])
        )
    costs = pd.DataFrame(added, columns=["demand_factor", "sumo_veh_h", "model_veh_h"])
    costs.to_csv(out / "corridor.csv", index=False)
    print("The delay that more traffic adds:", costs.round(3), costs.mean().round(1), sep="\n")


if __name__ == "__main__":
    main()
