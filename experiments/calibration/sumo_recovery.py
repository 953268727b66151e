"""How well a fit recovers SUMO's known lengths and truck shares, and predicts other loops.

It fits 20 hours of one loop, and is scored on 6 hours of three loops in another run.
"""

import argparse
import sys
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import jaxtraffic as jt

sys.path.insert(0, str(Path(__file__).parents[1] / "sumo"))
import driver

CONGESTED_ABOVE = 30.0
BLIND, HIDDEN = {"use_class_speeds": False}, {"use_share": False}
FITS = {
    "kinetic, share given": BLIND,
    "kinetic, class speeds too": {},
    "kinetic, paper's law, class speeds too": {"law": "gamma"},
    "kinetic, trucks assumed": HIDDEN,
    "kinetic, share hidden": {"fit_share": True, **HIDDEN},
    "Van Aerde": {"curve": "van-aerde"},
    "S3": {"curve": "s3"},
    "triangular": {"curve": "triangular"},
}


def recovered(name: str, fitted: jt.Fit, training: pd.DataFrame) -> list[dict]:
    truth = {f"{kind}_length": metres for kind, metres in driver.QUEUE_LENGTHS.items()}
    truth |= {"truck_share": training["truck_share"].mean(), "speed_3": 90.0}
    return [
        {"fit": name, "parameter": key, "truth": value, **fitted.table().loc[key]}
        for key, value in truth.items()
    ]


def share_errors(fitted: jt.Fit, rows: pd.DataFrame) -> pd.DataFrame:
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
    out = Path(parser.parse_args().out)
    jax.config.update("jax_enable_x64", True)
    training = driver.training_loop(out / "cache", by_class=True)
    other_run = driver.run_sumo(
        driver.bottleneck_run(hours=6, seed=2), out / "cache", by_class=True
    )
    held_out = other_run.loops.drop(columns=["km", "time"])
    for name, rows in [("fitted", training), ("held-out", held_out)]:
        print(f"{len(rows)} {name} rows, mean truck share {rows['truck_share'].mean():.3f}")

    parameters, scores, tables = [], [], {}
    for name, options in FITS.items():
        fitted = jt.fit(training, **options)
        scores.append({"fit": name, **fitted.score(held_out)})
        if "curve" not in options:
            parameters += recovered(name, fitted, training)
        if "use_share" in options:
            print(name, share_errors(fitted, held_out).round(3).to_string(index=False), sep="\n")
        if "fit_share" in options:
            tables["inferred_shares"] = share_errors(fitted, held_out)
    tables |= {"recovery": pd.DataFrame(parameters), "held_out": pd.DataFrame(scores)}
    for name, table in tables.items():
        table.to_csv(out / f"{name}.csv", index=False)
        print(name, table.round(3).to_string(index=False), "", sep="\n")


if __name__ == "__main__":
    main()
