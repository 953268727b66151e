"""The folder of a network's models, from which a killed run resumes."""

from __future__ import annotations

import hashlib
import json
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path

import pandas as pd

from jaxtraffic.calibration.diagnosis import is_noise
from jaxtraffic.calibration.model_file import settings_record
from jaxtraffic.calibration.result import Fit
from jaxtraffic.calibration.saving import load
from jaxtraffic.calibration.settings import Settings
from jaxtraffic.data.observations import Observations
from jaxtraffic.errors import InputError
from jaxtraffic.output import csv_text, write_files
from jaxtraffic.stations.outcomes import Outcome

_VERSION = version("jaxtraffic")
SUMMARY, OVERVIEW, _OUTDATED_SUMMARY = "summary.csv", "overview.png", "outdated-summary.csv"


def model_path(folder: Path, station: str) -> Path:
    """A name that is unsafe in a path, or that differs only by case, gets a hash as well."""
    name = station
    if not re.fullmatch(r"(?!CON$|PRN$|AUX$|NUL$|COM\d$|LPT\d$)[A-Z0-9][A-Z0-9_]{0,63}", station):
        plain = re.sub(r"[^A-Za-z0-9_]+", "_", station)[:48]
        name = f"{plain}-{hashlib.sha256(station.encode()).hexdigest()[:8]}"
    return folder / "stations" / name / "model.json"


def fingerprint(data: Observations, settings: Settings) -> str:
    """Changes if the rows, the settings or the package's version do."""
    digest = hashlib.sha256(json.dumps(settings_record(settings), sort_keys=True).encode())
    digest.update(f"{_VERSION} {data.share_of}".encode())
    digest.update(pd.util.hash_pandas_object(data.table, index=False).to_numpy().tobytes())
    return digest.hexdigest()[:32]


def record_station(folder: Path, station: str, outcome: Outcome, mark: str) -> None:
    """Save one outcome. An earlier summary is set aside first, as it would soon be untrue."""
    path = model_path(folder, station)
    (folder / OVERVIEW).unlink(missing_ok=True)
    with suppress(FileNotFoundError):
        (folder / SUMMARY).replace(folder / _OUTDATED_SUMMARY)
    if isinstance(outcome, Fit):
        source = {**outcome.source, "station": station, "fingerprint": mark}
        replace(outcome, source=source).save(path)
    elif path.exists():
        # An earlier run's model must neither be lost nor pass for this run's.
        path.replace(path.with_name("outdated-model.json"))


def record_summary(folder: Path, summary: pd.DataFrame, overview: bytes) -> None:
    write_files({folder / OVERVIEW: overview, folder / SUMMARY: csv_text(summary, digits=6)})
    (folder / _OUTDATED_SUMMARY).unlink(missing_ok=True)


def finished_stations(folder: Path, marks: Mapping[str, str]) -> dict[str, Fit]:
    """The saved fits that were made by this version from the same rows with the same settings."""
    found = {}
    for station, mark in marks.items():
        try:
            fit = load(model_path(folder, station))
        except InputError:
            continue
        if fit.source.get("fingerprint") == mark:
            found[station] = fit
    return found


def summary_table(outcomes: Mapping[str, Outcome]) -> pd.DataFrame:
    """A row for each station. One that failed has a reason and no numbers."""
    records = []
    for station, fit in outcomes.items():
        if not isinstance(fit, Fit):
            records.append({"station": station, "status": "failed", "remarks": str(fit)})
            continue
        record = {"station": station, "status": "fitted", "rows": fit.source["rows"]}
        record |= {name: fit.scores[name] for name in ("rmse", "coverage")}
        for name, estimate in fit.estimates.items():
            if not is_noise(name):
                record[name] = estimate.value
                record |= {f"{name}_lower": estimate.lower, f"{name}_upper": estimate.upper}
        record["capacity_flags"] = "; ".join(fit.estimates["capacity"].flags)
        flow = fit.estimates.get("breakdown_flow") or fit.estimates.get("discharge_flow")
        record["breakdown_flags"] = "; ".join(flow.flags) if flow else ""
        record["breakdown_left_out"] = fit.source.get("breakdowns", {}).get("left_out") or ""
        if "truck_share" in fit.estimates:
            record["truck_flags"] = "; ".join(fit.estimates["truck_share"].flags)
        record["model"] = model_path(Path(), station).as_posix()
        records.append(record | {"remarks": " ".join(fit.warnings)})
    table = pd.DataFrame(records)
    return table[[*table.columns.drop("remarks"), "remarks"]]
