"""Joint fits of real corridors: their α and γ, their timed waves, and what darkness does to them.

python stations_together.py laws a5.csv.gz i24.csv.gz i210.csv.gz m42.csv.gz prague.csv.gz
python stations_together.py waves a5.csv.gz=15.2 m42.csv.gz=17.7
python stations_together.py environment i210.csv.gz prague.csv.gz
"""

import argparse
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import jaxtraffic as jt

PLACES = {"i210": (34.1, -118.0, "America/Los_Angeles"), "prague": (50.0, 14.4, "Europe/Prague")}
"""Latitude, longitude and the clock's zone, by a file's name."""
DUSK = -6.0
"""The sun's elevation in degrees at the end of civil twilight."""
Records = Iterator[dict[str, object]]


def name_of(file: str) -> str:
    return Path(file).name.split(".")[0]


def described(fit: jt.Fit, *names: str) -> dict[str, object]:
    """The RMSE, and each of those estimates that the fit has, with its 90% interval."""
    found = {name: fit.estimates[name] for name in names if name in fit.estimates}
    texts = {name: f"{e.value:.4g} ({e.lower:.4g}, {e.upper:.4g})" for name, e in found.items()}
    return texts | {"rmse": fit.scores["rmse"]}


def laws(file: str) -> Records:
    """The paper's law, unbent, on all of a road's stations."""
    fit = jt.fit(file, law="gamma")
    figures = "alpha", "gamma", "car_length", "capacity", "station_speed_sd", "station_headway_sd"
    yield described(fit, *figures) | {
        "stations": len(fit.source["stations"]),
        "correlation": fit.correlation().at["alpha", "gamma"],
        "length_prior_share": fit.estimates["car_length"].prior_share,
    }


def waves(file_and_speed: str) -> Records:
    """The default fit with the stations' positions and without, beside a known speed in km/h."""
    file, _, known = file_and_speed.rpartition("=")
    placed, truth = jt.read(file), float(known)
    unplaced = replace(placed, stations=placed.stations.assign(position_km=np.nan))
    for data in (placed, unplaced):
        fit = jt.fit(data)
        wave = fit.estimates["wave_speed"]
        yield described(fit, "wave_speed", "capacity") | {
            "timed": fit.timed_wave_speed,
            "error_pct": 100 * (wave.value / truth - 1),
            "holds": wave.lower <= truth <= wave.upper,
        }


def sun_elevation(times: pd.Series, latitude: float, longitude: float, zone: str) -> pd.Series:
    """In degrees, at local clock times, from the declination and the equation of time."""
    clock = times.dt.tz_localize(zone, ambiguous=False, nonexistent="shift_forward")
    utc = clock.dt.tz_convert("UTC").dt
    season = 2 * np.pi * (utc.day_of_year - 81) / 365
    declination, north = np.radians(23.44) * np.sin(season), np.radians(latitude)
    ahead_minutes = 9.87 * np.sin(2 * season) - 7.53 * np.cos(season) - 1.5 * np.sin(season)
    hour_angle = np.radians(15 * (utc.hour - 12 + (utc.minute + ahead_minutes) / 60) + longitude)
    height = np.sin(north) * np.sin(declination)
    return np.degrees(np.arcsin(height + np.cos(north) * np.cos(declination) * np.cos(hour_angle)))


def environment(file: str) -> Records:
    """Darkness and weekends in the paper's law: on nothing, on α, on the speeds, and on both."""
    if name_of(file) not in PLACES:
        raise jt.InputError(f"Add {name_of(file)} to PLACES, to say when it is dark there.")
    data = jt.read(file).assign(
        dark=lambda rows: sun_elevation(rows["time"], *PLACES[name_of(file)]) < DUSK,
        weekend=lambda rows: rows["time"].dt.day_of_week >= 5,
    )
    columns = ["dark", "weekend"]
    for names in ([], ["alpha"], ["speeds"], ["alpha", "speeds"]):
        fit = jt.fit(data, law="gamma", vary=dict.fromkeys(names, columns))
        yield described(fit, *(f"{name}[{column}]" for name in names for column in columns))


def main() -> None:
    questions = {question.__name__: question for question in (laws, waves, environment)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("question", choices=questions)
    parser.add_argument("files", nargs="+", help="for waves, each is FILE=KM_H, its known speed")
    parser.add_argument("--out", type=Path, default=Path("results/stations-together"))
    args = parser.parse_args()
    if args.question == "waves" and not all("=" in file for file in args.files):
        parser.error("give each file its known wave speed, as in a5.csv=15.2")
    jax.config.update("jax_enable_x64", True)

    records = (
        {"road": name_of(file)} | record
        for file in args.files
        for record in questions[args.question](file)
    )
    table = pd.DataFrame(records).round(3)
    print(table.to_string(index=False, na_rep=""))
    args.out.mkdir(parents=True, exist_ok=True)
    table.to_csv(args.out / f"{args.question}.csv", index=False)


if __name__ == "__main__":
    try:
        main()
    except (jt.InputError, jt.SolveError) as error:
        raise SystemExit(f"error: {error}") from None
