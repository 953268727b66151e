"""Three tables of games against the speeds of single vehicles, in Helsinki and in SUMO.

Each is fitted to the mean speed alone and to its spread too, and scored on rows that it has not
seen. A rule matches a moment if its RMSE is within a tenth of that of the rows' own binned means,
which no function of density could much improve on.
"""

import argparse
import shutil
import sys
import time
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from defusedxml.ElementTree import iterparse
from matplotlib.figure import Figure
from rules_of_games import RULES

import jaxtraffic as jt

sys.path.insert(0, str(Path(__file__).parents[1] / "sumo"))
import driver

CLASSES = 12
TARGETS = {"mean": False, "both": True}
OTHER_LATTICES = (
    *product(["paper"], TARGETS, [4]),
    *product(["paper", "follow the leader"], ["both"], [8, 16]),
)
MOMENTS = {"rmse": "speed_km_h", "rmse_speed_sd": "speed_sd_km_h"}
DENSITY = "density_veh_km"
HELSINKI, SUMO = "Helsinki", "SUMO, simulated"
BANDS = {HELSINKI: ((10, 15), (25, 30), (35, 50)), SUMO: ((5, 10), (15, 25), (60, 80))}
"""The densities of the histograms, in veh/km/lane."""
SAMPLE = "simulated_section.csv"
"""SUMO's rows, as they ship in jaxtraffic/samples for the fourth notebook."""
COLOURS = dict(zip(RULES, ("#D55E00", "#009E73", "#0072B2"), strict=True))


class Road(NamedTuple):
    """`vehicles` has each one's `speed`, its row's `time`, and its `weight` in a snapshot."""

    training: jt.Observations
    held_out: jt.Observations
    vehicles: pd.DataFrame


def held_out_by(periods: pd.Series, data: jt.Observations, vehicles: pd.DataFrame) -> Road:
    """Every second of the rows' days or hours is held out."""
    held = pd.factorize(periods)[0] % 2 == 1
    return Road(data.filter(~held), data.filter(held), vehicles)


def helsinki(file: Path) -> Road:
    """A loop meets fast vehicles more often than a snapshot does, in proportion to their speed."""
    raw = pd.read_parquet(file)
    minute = pd.to_timedelta(60 * raw["hour"].astype(int) + raw["minute"], "min")
    vehicles = raw.assign(time=pd.to_datetime(raw["date"]) + minute, weight=1 / raw["speed"])
    data = jt.read(file)
    return held_out_by(data.table["time"].dt.date, data, vehicles)


def sumo(file: Path) -> Road:
    """Nine hours of the 200 m that start 300 m before a bottleneck. `file` keeps the samples."""
    if not file.exists():
        run = replace(driver.bottleneck_run(9, seed=1), approach_km=0.7, loops_km=(), exit_km=0.1)
        tracks = "--device.fcd.period 3 --fcd-output.attributes speed,pos,lane,type"
        with driver._workspace(run) as work:
            driver.call("sumo", work, f"{driver._options(run)} --fcd-output fcd.xml {tracks}")
            shutil.move(work / "fcd.xml", file)
    data = jt.read(file, section=200, aggregate=60, station="approach 400 m")
    samples = []
    for _, step in iterparse(file):
        if step.tag == "timestep":
            here = (x for x in step if "approach" in x.get("lane"))
            speeds = (x.get("speed") for x in here if 400 <= float(x.get("pos")) < 600)
            samples += [(float(step.get("time")) // 60 * 60, 3.6 * float(x)) for x in speeds]
            step.clear()
    vehicles = pd.DataFrame(samples, columns=["time", "speed"]).assign(weight=1.0)
    return held_out_by(data.table["time"] // 3600, data, vehicles)


def start_of(rule: str, classes: int) -> jt.Model:
    """Every rule starts from the same values, on evenly spaced speeds."""
    vehicles = [jt.Vehicle("vehicle", 8.0, classes)]
    return jt.Model(np.linspace(0, 100, classes), vehicles, 0.8, 1.0, games=RULES[rule])


def fitted(road: Road, rule: str, target: str, classes: int) -> tuple[jt.Model, dict]:
    """The model, and its held-out scores, parameters and cost."""
    began, model = time.process_time(), start_of(rule, classes)
    fit = jt.fit(road.training, model=model, fix=["spacing"], fit_speed_sd=TARGETS[target])
    record = {"cpu_s": time.process_time() - began}
    scores = fit.score(road.held_out)
    record |= {name: scores[name] for name in (*MOMENTS, "speed_sd_bias")}
    for name, e in fit.estimates.items():
        if name in ("wave_speed", "jam_density") or (
            name in fit.parameters and fit.parameters[name].role != "noise"
        ):
            record[name] = f"{e.value:.3g} ({e.lower:.3g}, {e.upper:.3g})"
    return fit.model, record


def binned_scores(road: Road) -> dict[str, float]:
    training, held_out = road.training.table, road.held_out.table
    means = training.groupby(training[DENSITY] // 2.5)[[DENSITY, *MOMENTS.values()]].mean().dropna()
    return {
        name: ((held_out[x] - np.interp(held_out[DENSITY], means[DENSITY], means[x])) ** 2).mean()
        ** 0.5
        for name, x in MOMENTS.items()
    }


def draw(panels: np.ndarray, road: Road, limits: tuple, models: dict[tuple, jt.Model]) -> None:
    """Both moments of the held-out rows, and then a histogram between each pair of `limits`."""
    rows = road.held_out.table
    bands = [rows[rows[DENSITY].between(*band)] for band in limits]
    for axes, column in zip(panels, MOMENTS.values(), strict=False):
        axes.plot(rows[DENSITY], rows[column], ".", color="0.7", ms=2)
    for axes, band, ends in zip(panels[2:], bands, limits, strict=True):
        own = road.vehicles.merge(band[["time", "speed_km_h"]], on="time")
        # A model has one mean for each density, so the rows' own scatter is taken out.
        speeds = own["speed"] - own["speed_km_h"] + band["speed_km_h"].mean()
        axes.hist(speeds, np.arange(-15, 150, 3), density=True, weights=own["weight"], color="0.8")
        axes.set(xlabel="Speed (km/h)", xlim=(-5, 140), yticks=[])
        axes.set_title("{} to {} veh/km/lane".format(*ends), fontsize=10)
    density = np.r_[[band[DENSITY].mean() for band in bands], np.linspace(1, rows[DENSITY].max())]
    for (rule, target), model in models.items():
        state = jt.equilibrium(model, np.minimum(density, 999.9 / model.lengths[0])[:, None])
        style = {"color": COLOURS[rule], "ls": "-" if TARGETS[target] else ":"}
        panels[0].plot(density[3:], state.speed[3:], label=f"{rule}, fitted to {target}", **style)
        panels[1].plot(density[3:], state.speed_sd[3:], **style)
        for axes, f in zip(panels[2:], state.f[:3, 0] if TARGETS[target] else (), strict=False):
            axes.plot(model.speeds, f / f.sum() / model.speeds[1], marker=".", **style)
    panels[0].set(xlabel="Density (veh/km/lane)", ylabel="Mean speed (km/h)")
    panels[1].set(xlabel="Density (veh/km/lane)", ylabel="Spread of speeds (km/h)")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("vehicles", type=Path, help="Fintraffic's single vehicles, as Parquet")
    parser.add_argument("--out", type=Path, default=Path("results/speed-distribution"))
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    args.out.mkdir(parents=True, exist_ok=True)

    roads = {HELSINKI: helsinki(args.vehicles), SUMO: sumo(args.out / "fcd.xml")}
    sample = pd.concat(rows.table for rows in roads[SUMO][:2]).sort_values("time")
    sample[[DENSITY, *MOMENTS.values()]].round(2).to_csv(args.out / SAMPLE, index=False)
    figure, records = Figure(figsize=(12, 6.4), layout="constrained"), {}
    for (name, road), part in zip(roads.items(), figure.subfigures(2), strict=True):
        records[name, "binned means", "", 0], models = binned_scores(road), {}
        for key in product(RULES, TARGETS):
            models[key], records[name, *key, CLASSES] = fitted(road, *key, CLASSES)
        draw(panels := part.subplots(1, 5), road, BANDS[name], models)
        part.suptitle(name, x=0, ha="left", weight="bold")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    figure.savefig(args.out / "speed-distribution.png", dpi=100)
    for key in OTHER_LATTICES:
        _, records[HELSINKI, *key] = fitted(roads[HELSINKI], *key)
    table = pd.DataFrame.from_dict(records, orient="index").sort_index().round(2)
    table.rename_axis(["road", "rule", "fitted to", "classes"]).to_csv(args.out / "fits.csv")
    print(table.to_string(na_rep=""))
    for classes in (4, 16, 64):
        flow = jt.equilibrium(start_of("paper", classes), [62.5]).flux
        print(f"At half occupancy, the paper's rule on {classes} classes carries {flow:.0f} veh/h.")


if __name__ == "__main__":
    main()
