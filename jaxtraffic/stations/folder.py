"""The run behind `jaxtraffic fit --by station`: a folder of models, from which a rerun resumes.

Each model is saved as it arrives, with the fingerprint of its rows and settings. A rerun keeps the
models that have the right fingerprint, and its first new one removes the earlier run's other files.
The summary is written last, so a `summary.csv` always matches its models.
"""

from __future__ import annotations

import hashlib
import json
import re
from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import replace
from typing import Any

import pandas as pd

from jaxtraffic.calibration.result import Fit
from jaxtraffic.calibration.saving import load
from jaxtraffic.calibration.settings import Settings, settings_record
from jaxtraffic.data.observations import Observations
from jaxtraffic.errors import InputError
from jaxtraffic.output import Results
from jaxtraffic.stations import task
from jaxtraffic.stations.fit import fit_each, split_by_station


def fit_into_folder(
    data: Observations,
    settings: Settings,
    out: Results,
    progress: Callable[[int, int], None],
    executor: Any = None,
) -> pd.DataFrame:
    """Fit and save the stations that `out` lacks. Returns the summary, in the order of the file."""
    stations, rows = split_by_station(data, settings), {}
    fingerprints = {name: _fingerprint(stations[name], settings) for name in stations}
    for name in stations:
        with suppress(InputError):  # It has no model yet.
            saved = load(out.folder / model_path(name))
            if saved.source.get("fingerprint") == fingerprints[name]:
                out.keep(model_path(name))
                rows[name] = _summary_row(name, saved)
    progress(len(rows), len(stations))

    missing = {name: stations[name] for name in stations if name not in rows}
    with closing(fit_each(missing, settings, executor)) as outcomes:
        for name, outcome in outcomes:
            if isinstance(outcome, Fit):
                source = {**outcome.source, "station": name, "fingerprint": fingerprints[name]}
                out.write({model_path(name): replace(outcome, source=source).to_json()})
            rows[name] = _summary_row(name, outcome)
            progress(len(rows), len(stations))
    table = pd.DataFrame([rows[name] for name in stations])
    return table[[*table.columns.drop("remarks"), "remarks"]]


def model_path(station: str) -> str:
    """A name that is unsafe in a path, or that differs only by case, gets a hash as well."""
    name = station
    if not re.fullmatch(r"(?!CON$|PRN$|AUX$|NUL$|COM\d$|LPT\d$)[A-Z0-9][A-Z0-9_]{0,63}", station):
        plain = re.sub(r"[^A-Za-z0-9_]+", "_", station)[:48]
        name = f"{plain}-{hashlib.sha256(station.encode()).hexdigest()[:8]}"
    return f"stations/{name}/model.json"


def _fingerprint(rows: Observations, settings: Settings) -> str:
    """A hash that changes if a station's rows, the settings or the package's version do."""
    digest = hashlib.sha256(json.dumps(settings_record(settings), sort_keys=True).encode())
    facts = task.VERSION, rows.share_of, rows.interval_s, list(rows.table), rows.stations.to_csv()
    digest.update(repr(facts).encode())
    digest.update(pd.util.hash_pandas_object(rows.table, index=False).to_numpy().tobytes())
    return digest.hexdigest()[:32]


def _summary_row(station: str, fit: task.Outcome) -> dict[str, Any]:
    """Each estimate with the ends of its 90% interval. A failure has a reason and no numbers."""
    if not isinstance(fit, Fit):
        return {"station": station, "status": "failed", "remarks": str(fit)}

    def flags(*names: str) -> str:
        """Those of the first of these estimates that the fit has."""
        return next(("; ".join(fit.estimates[x].flags) for x in names if x in fit.estimates), "")

    row = {"station": station, "status": "fitted", "rows": fit.source["rows"]}
    row |= {name: float(fit.scores[name]) for name in ("rmse", "coverage")}
    for name, estimate in fit.estimates.items():
        row[name] = float(estimate.value)
        row |= {f"{name}_lower": float(estimate.lower), f"{name}_upper": float(estimate.upper)}
        if estimate.prior_share is not None:
            row[f"{name}_prior_share"] = float(estimate.prior_share)
    row["saw_congestion"] = fit.saw_congestion
    row["capacity_flags"] = flags("capacity")
    row["wave_speed_flags"] = flags("wave_speed")
    row["breakdown_flags"] = flags("breakdown_flow", "discharge_flow")
    row["breakdown_left_out"] = fit.source.get("breakdowns", {}).get("left_out") or ""
    if "truck_share" in fit.estimates:
        row["truck_flags"] = flags("truck_share")
    return row | {"model": model_path(station), "remarks": " ".join(fit.warnings)}
