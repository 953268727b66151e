"""GA400 (Georgia DOT): the fit to all rows, then held-out scores and an ablation."""

import argparse
from pathlib import Path

import jax
import pandas as pd
from holding_out import split

import jaxtraffic as jt

BLOCK = 288
ABLATION = {
    "two populations, flexible noise": {},
    "the same, with the trucks fitted": {"fit_share": True},
    "one population, flexible noise": {"classes": (4,)},
    "two populations, simple noise": {"noise": "simple"},
    "the same with simple noise and fitted trucks": {"noise": "simple", "fit_share": True},
    "one population, simple noise": {"classes": (4,), "noise": "simple"},
}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("file", type=Path, help="GA400.txt: flow, density and speed, with no header")
parser.add_argument("--out", type=Path, default=Path("results/ga400"))
args = parser.parse_args()
jax.config.update("jax_enable_x64", True)

data = jt.read(args.file, columns=["flow_veh_h", "density_veh_km", "speed_km_h"])
print(jt.fit(data), end="\n\n")

fitted, held_out = split(data, BLOCK)
fits = {name: jt.fit(fitted, **options) for name, options in ABLATION.items()}
for name, fit in fits.items():
    print(name, fit, sep="\n", end="\n\n", flush=True)
ablation = pd.DataFrame({name: fit.score(held_out) for name, fit in fits.items()})
print(ablation.round(4).to_string(), end="\n\n", flush=True)

comparison = jt.compare(data, block=BLOCK)
print(comparison.round(4).to_string())
args.out.mkdir(parents=True, exist_ok=True)
ablation.T.to_csv(args.out / "ablation.csv", index_label="fit")
comparison.to_csv(args.out / "comparison.csv")
jt.plot_fit(next(iter(fits.values())), held_out).savefig(args.out / "ga400.png", dpi=130)
