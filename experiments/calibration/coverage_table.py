"""How the scripts with a known truth score their intervals."""

from collections.abc import Iterable, Mapping
from pathlib import Path

import pandas as pd

import jaxtraffic as jt


def summary(cases: Iterable[tuple[str, jt.Fit, Mapping[str, float]]], out: Path) -> str:
    """Of cases that are a kind of road, its fit, and its true figures. Each is saved in `out`."""
    records, bands = [], []
    for kind, fit, truth in cases:
        bands.append(fit.scores["coverage"])
        for figure, value in truth.items():
            records.append(
                {"kind": kind, "figure": figure, "truth": value, **fit.table().loc[figure]}
            )
    table = pd.DataFrame(records)
    table["held"] = table["truth"].between(table["lower"], table["upper"])
    table["bias"] = table["value"] / table["truth"] - 1
    table["error"] = table["bias"].abs()
    table["half_width"] = (table["upper"] - table["lower"]) / (2 * table["truth"])
    out.mkdir(parents=True, exist_ok=True)
    table.to_csv(out / "intervals.csv", index=False)
    how = {"held": "mean", "half_width": "median", "bias": "median", "error": "mean"}
    parts = (
        table.groupby("figure", sort=False).agg(how).round(3).to_string(),
        table.pivot_table("held", "figure", "kind", margins=True).round(2).to_string(),
        f"The 90% band holds {min(bands):.1%} to {max(bands):.1%} of a road's rows.",
    )
    return "\n\n".join(parts)
