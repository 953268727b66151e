"""The default fit of 1 to 1,000 simulated stations together, each with a day of 5-minute rows.

The times are after compiling. The sizes grow, so the process's peak memory is the last fit's.
"""

import resource
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from timing import clock, publish, start

import jaxtraffic as jt

sys.path.append(str(Path(__file__).resolve().parents[2]))

from experiments.calibration.synthetic import simulated_rows

SIZES, ROWS = (1, 10, 30, 100, 1000), 288
SPEED_SD, SPACING_SD = 0.06, 0.12


def district(stations: int) -> jt.Observations:
    """One road with its trucks uncounted, and each station's own factors on speed and spacing."""
    rng, vehicles = np.random.default_rng(0), [jt.Vehicle("car", 7, 4), jt.Vehicle("truck", 16, 3)]
    model, days = jt.Model([0, 35, 90, 115], vehicles, 0.7, 0.75), []
    shares = {"truck_share": 0.1, "share_spread": 0.5}
    for number in range(stations):
        rows = simulated_rows(model, shares, ROWS, rng, noise=4, memory=0.7)
        speed, spacing = rng.lognormal(0, [SPEED_SD, SPACING_SD])
        columns = {"density_veh_km": rows["density_veh_km"] / spacing}
        columns |= {"speed_km_h": rows["speed_km_h"] * speed, "station": f"S{number}"}
        days.append(pd.DataFrame(columns))
    return jt.Observations(pd.concat(days, ignore_index=True), interval_s=300)


def main() -> None:
    out, records = start(__doc__), []
    for stations in (1, 2):
        jt.fit(district(stations))
    for stations in SIZES:
        seconds, _ = clock(jt.fit, district(stations), repeats=3 if stations <= 30 else 1)
        peak_gb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        records.append({"stations": stations, "seconds": seconds, "gb": peak_gb})
        records[-1]["over_one_station"] = seconds / records[0]["seconds"]
    publish(records, out / "joint.csv")


if __name__ == "__main__":
    main()
