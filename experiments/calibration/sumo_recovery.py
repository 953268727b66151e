"""How well a fit recovers SUMO's known lengths and truck shares, and predicts other loops.

It fits 20 hours of one loop, and is scored on 6 hours of three loops in another run.
"""

import argparse
import sys
from pathlib import Path

import jax
import numpy as np
import pandas as pd

from jaxtraffic.calibration.fit import fit
from jaxtraffic.calibration.result import Fit
from jaxtraffic.calibration.scatter.scores import CONGESTED_ABOVE
from jaxtraffic.output import csv_text, output_folder, write_files

sys.path.insert(0, str(Path(__file__).parents[1] / "sumo"))
import driver

FITS = {
    "kinetic, share given": ("kinetic", "likelihood", True),
    "kinetic, share hidden": ("kinetic", "likelihood", False),
    "kinetic, share given, least squares": ("kinetic", "least-squares", True),
    "Van Aerde": ("van-aerde", "likelihood", False),
    "S3": ("s3", "likelihood", False),
    "triangular": ("triangular", "likelihood", False),
}


def recovered(name: str, fitted: Fit, training: pd.DataFrame) -> list[dict]:
    truth = {f"{kind}_length": metres for kind, metres in driver.QUEUE_LENGTHS.items()}
    truth["truck_share"] = training["truck_share"].mean()
    return [
        {"fit": name, "parameter": key, "truth": value, **fitted.table().loc[key]}
        for key, value in truth.items()
    ]


def share_errors(fitted: Fit, rows: pd.DataFrame) -> pd.DataFrame:
    """Each row's inferred share against the true one, beside guessing the typical share."""
    inferred = fitted.predict(rows.drop(columns="truck_share"))["truck_share_inferred"]
    true, congested = rows["truck_share"], rows["density_veh_km"] > CONGESTED_ABOVE
    typical = fitted.estimates["truck_share"].value
    return pd.DataFrame(
        {
            "rows": name,
            "count": chosen.sum(),
            "correlation": inferred[chosen].corr(true[chosen]),
            "mean_error": np.abs(inferred - true)[chosen].mean(),
            "mean_error_of_typical": np.abs(typical - true)[chosen].mean(),
        }
        for name, chosen in [("free", ~congested), ("congested", congested)]
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", default="results/sumo", help="also keeps SUMO's outputs")
    out = output_folder(parser.parse_args().out)
    jax.config.update("jax_enable_x64", True)
    training = driver.training_loop(out / "cache")
    other_run = driver.run_sumo(driver.bottleneck_run(hours=6, seed=2), out / "cache")
    held_out = other_run.loops.drop(columns=["km", "time"])
    for name, rows in [("fitted", training), ("held-out", held_out)]:
        print(f"{len(rows)} {name} rows, mean truck share {rows['truck_share'].mean():.3f}")

    parameters, scores, tables = [], [], {}
    for name, (curve, objective, given) in FITS.items():
        hidden = [] if given else ["truck_share"]
        fitted = fit(training.drop(columns=hidden), curve=curve, objective=objective)
        scores.append({"fit": name, **fitted.score(held_out.drop(columns=hidden))})
        if curve == "kinetic":
            print(name, fitted, "", sep="\n")
            parameters += recovered(name, fitted, training)
        if curve == "kinetic" and not given:
            tables["inferred_shares"] = share_errors(fitted, held_out)
    tables |= {"recovery": pd.DataFrame(parameters), "held_out": pd.DataFrame(scores)}
    write_files({out / f"{name}.csv": csv_text(table) for name, table in tables.items()})
    for name, table in tables.items():
        print(name, table.round(3).to_string(index=False), "", sep="\n")


if __name__ == "__main__":
    main()
