"""How often do the 90% intervals hold the truth, when a detector counts simulated vehicles?

Each vehicle follows Newell's rule: it repeats its leader's path, one reaction time later and one
standing spacing behind. So the mean diagram is a triangle of known figures. But the rows are whole
counts, and their density is never measured. Queues come from a slow zone past the detector.
"""

import argparse
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from scipy.signal import lfilter

import jaxtraffic as jt

METRES = np.arange(0.0, 1500.0, 10.0)
DETECTOR, SLOW_FROM, SLOW_TO = 40, 135, 145  # Places in METRES.
LOOP_M, STANDING_GAP_M = 2.0, 2.5
HOURS = np.arange(1440) / 60
DETECTORS = {"loop": 30, "arithmetic": 60, "harmonic": 300}
"""What each reports besides its counts, and the seconds in a row."""
SCORED = ("capacity", "wave_speed", "car_length", "truck_length")


def wandering(rng: np.random.Generator, minutes: float) -> np.ndarray:
    """A standard normal value for each minute of a day, with that long a memory."""
    memory = np.exp(-1 / minutes)
    return lfilter([np.sqrt(1 - memory**2)], [1, -memory], rng.normal(size=len(HOURS)))


def one_lane(
    rng: np.random.Generator, truth: dict[str, float], day: pd.DataFrame
) -> list[tuple[float, float, bool, float]]:
    """Each vehicle's second and km/h at the detector, whether it is a truck, and its spacing."""
    minutes = np.repeat(np.arange(len(day)), rng.poisson(day["demand"] / 60))
    shares, limits = day["share"].to_numpy(), day["limit"].to_numpy()
    leader, passed = np.full(len(METRES), -np.inf), []
    for arrival in np.sort(60 * (minutes + rng.random(len(minutes)))):
        if leader[0] > arrival + 120:  # It would wait long at the entrance, and goes elsewhere.
            continue
        truck = rng.random() < shares[int(arrival // 60)]
        spacing = truth["truck_length" if truck else "car_length"] * rng.normal(1, 0.1)
        reaction = 3.6 * spacing / truth["wave_speed"] * rng.gamma(6, 1 / 6)
        earliest = np.interp(METRES + spacing, METRES, np.maximum(leader, -1e6)) + reaction
        earliest[0] = max(earliest[0], arrival)
        km_h = np.full(len(METRES), truth["free_speed"] * rng.normal(1, 0.03))
        in_zone = max(earliest[SLOW_FROM], arrival + 45)
        km_h[SLOW_FROM:SLOW_TO] = min(km_h[0], limits[int(in_zone // 60) % len(day)])
        unhindered = np.cumsum(36 / km_h)
        leader = unhindered + np.maximum.accumulate(earliest - unhindered)
        speed = 36 / (leader[DETECTOR + 1] - leader[DETECTOR])
        passed.append((leader[DETECTOR], speed, truck, spacing))
    return passed


def triangle(truth: dict[str, float], share: float) -> float:
    """The capacity in veh/h/lane, with this share of trucks."""
    spacing = truth["car_length"] * (1 - share) + truth["truck_length"] * share
    return 1000 / spacing / (1 / truth["wave_speed"] + 1 / truth["free_speed"])


def simulated_road(
    rng: np.random.Generator, days: int = 4, lanes: int = 3
) -> tuple[pd.DataFrame, dict[str, float]]:
    """Single vehicles at the detector, on days with two rush hours, and the true figures."""
    ranges = {
        "free_speed": (95, 120),
        "wave_speed": (14, 20),
        "car_length": (6, 9.5),
        "truck_length": (13, 20),
    }
    truth = {name: rng.uniform(*ends) for name, ends in ranges.items()}
    share, parts = rng.uniform(0.05, 0.18), []
    from_rush = np.abs(np.subtract.outer([8.0, 17.0], HOURS))
    for number in range(days):
        load = 0.3 - 0.25 * np.cos(np.pi * HOURS / 12)
        load += rng.uniform(0.4, 0.6, 2) @ np.exp(-((from_rush / 1.3) ** 2))
        slowed = (from_rush < rng.uniform(0.3, 1.1, (2, 1))).any(axis=0)
        limit = rng.uniform(15, 50) * np.exp(0.5 * wandering(rng, 2))
        day = pd.DataFrame({"demand": load * triangle(truth, share)}).assign(
            limit=np.where(slowed, limit, np.inf), share=share * np.exp(0.4 * wandering(rng, 60))
        )
        for lane in range(lanes):
            seen = pd.DataFrame(
                one_lane(rng, truth, day), columns=["s", "km_h", "truck", "spacing"]
            )
            parts.append(seen.assign(s=seen["s"] + 86_400 * number, lane=lane))
    vehicles = pd.concat(parts, ignore_index=True)
    return vehicles, truth | {"capacity": triangle(truth, vehicles["truck"].mean())}


def detected(vehicles: pd.DataFrame, kind: str, seconds: int) -> pd.DataFrame:
    """Rows per lane, with an "arithmetic" or a "harmonic" mean speed, or a "loop"'s occupancy."""
    field = vehicles["spacing"] - STANDING_GAP_M + LOOP_M
    start = pd.to_datetime(vehicles["s"] // seconds * seconds, unit="s", origin="2024-03-04")
    each = vehicles.assign(pace=1 / vehicles["km_h"], covered=3.6 * field / vehicles["km_h"])
    groups, lane_seconds = each.groupby(start.rename("time")), seconds * each["lane"].nunique()
    rows = pd.DataFrame({"flow_veh_h": 3600 * groups.size() / lane_seconds})
    if kind == "loop":
        rows["occupancy_pct"] = (100 * groups["covered"].sum() / lane_seconds).clip(upper=100)
        rows["field_length_m"] = field.mean()
    else:
        harmonic = kind == "harmonic"
        rows["speed_km_h"] = 1 / groups["pace"].mean() if harmonic else groups["km_h"].mean()
    return rows.assign(truck_share=groups["truck"].mean(), truck_share_of="flow").reset_index()


def main() -> None:
    from coverage_table import summary

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--roads", type=int, default=12)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, default=Path("results/newell-roads"))
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    rng, cases = np.random.default_rng(args.seed), []
    for _ in range(args.roads):
        vehicles, truth = simulated_road(rng)
        for kind, seconds in DETECTORS.items():
            fit = jt.fit(detected(vehicles, kind, seconds))
            cases.append((kind, fit, {name: truth[name] for name in SCORED}))
    print(summary(cases, args.out))


if __name__ == "__main__":
    main()
