"""The default fit on a folder of real roads, beside gradient boosting and the 5PL curve.

Each file is cut, in its order, into blocks of min(288, rows // 12) rows, and every third block is
held out. Every prediction sees a row's density and truck share, and nothing else: not its station.
"""

import argparse
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from holding_out import split
from scipy.optimize import least_squares
from scipy.special import expit
from sklearn.ensemble import HistGradientBoostingRegressor

import jaxtraffic as jt

FITS = {
    "default": {},
    "default, blind": {"use_class_speeds": False},
    "paper's law": {"law": "gamma"},
}
"""A blind fit never sees the classes' own speeds, just as the rivals' mean speeds don't."""
CLASSES = {"car": "car_speed_km_h", "truck": "truck_speed_km_h"}
PHYSICAL = ["capacity", "car_length", "truck_length", "top_speed", "speed_3", "truck_share"]


def inputs(table: pd.DataFrame) -> pd.DataFrame:
    return table.filter(["density_veh_km", "truck_share"])


def rmse(predicted: np.ndarray, measured: pd.Series) -> float:
    return float(np.sqrt(((predicted - measured) ** 2).mean()))


def boosting(fitted: pd.DataFrame, held_out: pd.DataFrame, column: str = "speed_km_h") -> float:
    fitted = fitted.dropna(subset=column)
    trees = HistGradientBoostingRegressor(
        max_iter=200, learning_rate=0.05, max_leaf_nodes=12, random_state=0
    )
    return rmse(
        trees.fit(inputs(fitted), fitted[column]).predict(inputs(held_out)), held_out[column]
    )


def five_parameter_logistic(fitted: pd.DataFrame, held_out: pd.DataFrame) -> float:
    """With a share p, its density is k(1 + a·p) and its free speed v(1 − b·p)."""

    def speed(x: np.ndarray, table: pd.DataFrame) -> np.ndarray:
        free, slowest, turn, log_width, log_skew, a, b = x
        p = np.nan_to_num(table.get("truck_share", 0.0))
        k = table["density_veh_km"].to_numpy() * (1 + a * p)
        falling = expit((turn - k) / np.exp(log_width)) ** np.exp(log_skew)
        return slowest + (free * (1 - b * p) - slowest) * falling

    measured = fitted["speed_km_h"].to_numpy()
    starts = [[np.quantile(measured, 0.9), 10, turn, 1, -1, 0.5, 0.1] for turn in (12, 20, 30)]
    ends = [least_squares(lambda x: speed(x, fitted) - measured, x, max_nfev=100) for x in starts]
    return rmse(speed(min(ends, key=lambda end: end.cost).x, held_out), held_out["speed_km_h"])


def assess(fit: jt.Fit, held_out: jt.Observations) -> dict[str, object]:
    scores = fit.score(held_out)
    return {
        **{x: scores.get(x) for x in ("rmse", "nll", "coverage", "rmse_car", "rmse_truck")},
        **{x: scores.get(x) for x in ("peak_bias", "queue_bias")},
        **{name: fit.estimates[name].value for name in PHYSICAL},
        "at_a_bound": " ".join(x for x in PHYSICAL if "at a bound" in fit.estimates[x].flags),
        "warnings": "; ".join(warning.kind for warning in fit.warnings),
    }


def one_road(file: Path) -> dict[str, dict[str, object]]:
    data = jt.read(file)
    data = replace(data, table=data.table.drop(columns="station", errors="ignore"))
    fitted, held_out = split(data, min(288, len(data) // 12))
    tables, classes = (fitted.table, held_out.table), CLASSES["truck"] in data.table
    by_class = {f"rmse_{x}": boosting(*tables, column) for x, column in CLASSES.items() if classes}
    records: dict[str, dict[str, object]] = {
        "boosting": {"rmse": boosting(*tables), **by_class},
        "5PL": {"rmse": five_parameter_logistic(*tables)},
    }
    records |= {name: assess(jt.fit(fitted, **how), held_out) for name, how in FITS.items()}
    if classes:
        records["Benzoni-Gavage-Colombo"] = jt.fit(fitted, curve="benzoni-colombo").score(held_out)
    return records


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="a CSV for each road")
    parser.add_argument("--out", type=Path, default=Path("results/roads"))
    args = parser.parse_args()
    if not (files := sorted(args.folder.glob("*.csv"))):
        parser.error(f"{args.folder} has no CSV file")
    jax.config.update("jax_enable_x64", True)

    roads = {file.stem: pd.DataFrame.from_dict(one_road(file), orient="index") for file in files}
    table = pd.concat(roads, names=["road", "model"])
    args.out.mkdir(parents=True, exist_ok=True)
    table.to_csv(args.out / "roads.csv")

    errors = table["rmse"].unstack()[["boosting", "5PL", *FITS]]
    errors.loc["over boosting"] = np.exp(np.log(errors.div(errors["boosting"], axis=0)).mean())
    print("Held-out RMSE of speed (km/h)", errors.round(3).to_string(), sep="\n")
    for name in ("default", "paper's law"):
        shown = ["peak_bias", "queue_bias", "coverage", "nll", *PHYSICAL, "at_a_bound", "warnings"]
        print(
            f"\nThe {name} fit", table.xs(name, level="model")[shown].round(3).to_string(), sep="\n"
        )
    by_class = table[["rmse_car", "rmse_truck"]].astype(float).dropna()
    if len(by_class):
        print(
            "\nHeld-out RMSE of each class's speed",
            by_class.unstack("road").round(2).to_string(),
            sep="\n",
        )


if __name__ == "__main__":
    main()
