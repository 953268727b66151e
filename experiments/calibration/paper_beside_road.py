"""The README's picture: the paper's Figure 7 for (4, 3) classes, beside the fit of a real road."""

import argparse
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import jaxtraffic as jt

GREY, BLUE = "#555555", "#0072B2"

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("file", type=Path, help="any detector file that needs no flag")
parser.add_argument("--title", default="A real road")
parser.add_argument("--out", type=Path, default=Path("results/calibration"))
args = parser.parse_args()
jax.config.update("jax_enable_x64", True)

figure = Figure(figsize=(9, 3.5), layout="constrained")
paper, road = figure.subplots(1, 2)

vehicles = [jt.Vehicle("car", 4.0, 4), jt.Vehicle("truck", 12.0, 3)]
model = jt.Model(np.linspace(0, 100, 4), vehicles)
shares = jt.random_shares(jax.random.key(0), model, (3, 201))
cloud = jt.diagram(model, shares)
paper.plot(cloud.density.ravel(), cloud.flux.ravel(), ".", color=BLUE, ms=3)
paper.set_title("The paper's model, with random mixtures")

data = jt.read(args.file)
density, flow = data.table[["density_veh_km", "flow_veh_h"]].to_numpy().T
grid = np.linspace(1, np.quantile(density, 0.999), 200)
fitted = jt.fit(data).predict(pd.DataFrame({"density_veh_km": grid}))
road.plot(density, flow, ".", color=GREY, ms=1, alpha=0.15, rasterized=True)
band = grid * fitted["speed_q05"], grid * fitted["speed_q95"]
road.fill_between(grid, *band, color=BLUE, alpha=0.25, lw=0, label="90% band", zorder=3)
road.plot(grid, fitted["flow_mean"], color=BLUE, label="Fitted model", zorder=4)
road.set_title(args.title, parse_math=False)
road.legend(frameon=False)

for axes in (paper, road):
    axes.set(xlabel="Density (veh/km/lane)", ylabel="Flow (veh/h/lane)")
    axes.set(xlim=(0, None), ylim=(0, None))
    axes.spines[["top", "right"]].set_visible(False)
args.out.mkdir(parents=True, exist_ok=True)
figure.savefig(args.out / "paper-beside-road.png", dpi=130)
