"""The run behind `jaxtraffic fit --by station`: a folder of models, from which a rerun resumes.

Each model is saved as it arrives from `workers.py`, with the fingerprint of its rows and settings.
A rerun fits only the stations that lack a model with the right fingerprint. The summary is written
last, and set aside before any model changes, so a `summary.csv` always matches its models.
"""

from __future__ import annotations

import hashlib
import json
import re
import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import jax
import pandas as pd

from jaxtraffic.calibration.diagnosis import is_noise
from jaxtraffic.calibration.fit_mean import Progress
from jaxtraffic.calibration.result import Fit
from jaxtraffic.calibration.saving import load
from jaxtraffic.calibration.settings import Settings
from jaxtraffic.data.observations import Observations
from jaxtraffic.errors import InputError
from jaxtraffic.output import csv_text, sole_writer, write_files
from jaxtraffic.stations.distributed import StationExchange
from jaxtraffic.stations.fit import fingerprint, smallest_first, split_by_station, work_fingerprint
from jaxtraffic.stations.task import Job, Outcome
from jaxtraffic.stations.workers import Workers

SUMMARY, OVERVIEW, _OUTDATED_SUMMARY = "summary.csv", "overview.png", "outdated-summary.csv"


def fit_into_folder(
    data: Observations,
    settings: Settings,
    folder: Path,
    *,
    draw_overview: Callable[[pd.DataFrame], bytes],
    progress: Progress,
    executor: Any = None,
) -> pd.DataFrame | None:
    """Fit and save the stations that `folder` lacks, and then write the summary.

    Under `jax.distributed`, every process makes this call and only process 0 touches the folder.

    Args:
        draw_overview: Makes the PNG from the summary.
        progress, executor: As for `fit_stations`.

    Returns:
        The summary, which is not written if no station was fitted. None in the other processes.
    """
    stations = split_by_station(data, settings)
    fingerprints = {name: fingerprint(rows, settings) for name, rows in stations.items()}
    job, processes = Job.from_caller(settings), jax.process_count()
    with ExitStack() as stack:
        exchange = None
        if processes > 1:
            exchange = stack.enter_context(StationExchange("folder", settings))
            _require_same_work(exchange, work_fingerprint(fingerprints))
            if jax.process_index() != 0:
                _fit_for_process_0(stations, job, exchange)
                return None
        stack.enter_context(sole_writer(folder))
        # Rows of the summary wait on disk, so that memory does not grow with the stations done.
        summary_rows = stack.enter_context(tempfile.TemporaryFile("w+", dir=folder))
        finished = []
        for name, fit in _saved_fits(folder, fingerprints):
            print(json.dumps(summary_row(name, fit)), file=summary_rows)
            finished.append(name)
        progress(f"{len(finished):,} done already")

        names = smallest_first(stations, skip=finished)
        with Workers(stations, job, len(names) // processes, executor) as workers:
            if exchange is None:
                arriving = workers.fit_each(names)
            else:
                exchange.publish("names", json.dumps(names))
                arriving = exchange.fit_and_receive(names, workers, everyone_receives=False)
            for done, (name, outcome) in enumerate(arriving, len(finished) + 1):
                save_outcome(folder, name, outcome, fingerprints[name])
                print(json.dumps(summary_row(name, outcome)), file=summary_rows)
                progress(f"{done:,} done")

        summary_rows.seek(0)
        summary = _summary_table(map(json.loads, summary_rows), order=list(stations))
        if (summary["status"] == "fitted").any():
            picture, table = draw_overview(summary), csv_text(summary, digits=6)
            write_files({folder / OVERVIEW: picture, folder / SUMMARY: table})
            (folder / _OUTDATED_SUMMARY).unlink(missing_ok=True)
            if exchange is not None:
                exchange.publish("written", "yes")
        return summary


def _require_same_work(exchange: StationExchange, work: str) -> None:
    exchange.publish(f"work/{jax.process_index()}", work)
    if {exchange.wait_for(f"work/{i}") for i in range(jax.process_count())} != {work}:
        raise InputError(
            "The processes differ in their files, flags or versions of jaxtraffic. Give them all "
            "the same."
        )


def _fit_for_process_0(
    stations: Mapping[str, Observations], job: Job, exchange: StationExchange
) -> None:
    """Returns once process 0 has written the results, and raises if it never will."""
    names = json.loads(exchange.wait_for("names"))
    with Workers(stations, job, len(names) // jax.process_count()) as workers:
        exchange.fit_and_send(names, workers)
    exchange.wait_for("written")


def model_path(folder: Path, station: str) -> Path:
    """A name that is unsafe in a path, or that differs only by case, gets a hash as well."""
    name = station
    if not re.fullmatch(r"(?!CON$|PRN$|AUX$|NUL$|COM\d$|LPT\d$)[A-Z0-9][A-Z0-9_]{0,63}", station):
        plain = re.sub(r"[^A-Za-z0-9_]+", "_", station)[:48]
        name = f"{plain}-{hashlib.sha256(station.encode()).hexdigest()[:8]}"
    return folder / "stations" / name / "model.json"


def _saved_fits(folder: Path, fingerprints: Mapping[str, str]) -> Iterator[tuple[str, Fit]]:
    """The models that this version made from the same rows with the same settings."""
    for station, wanted in fingerprints.items():
        try:
            fit = load(model_path(folder, station))
        except InputError:
            continue
        if fit.source.get("fingerprint") == wanted:
            yield station, fit


def save_outcome(folder: Path, station: str, outcome: Outcome, fingerprint: str) -> None:
    """Save one station's model. An earlier summary is set aside first, as it will be untrue."""
    path = model_path(folder, station)
    (folder / OVERVIEW).unlink(missing_ok=True)
    with suppress(FileNotFoundError):
        (folder / SUMMARY).replace(folder / _OUTDATED_SUMMARY)
    if isinstance(outcome, Fit):
        source = {**outcome.source, "station": station, "fingerprint": fingerprint}
        replace(outcome, source=source).save(path)
    elif path.exists():
        # An earlier run's model must neither be lost nor pass for this run's.
        path.replace(path.with_name("outdated-model.json"))


def summary_row(station: str, fit: Outcome) -> dict[str, Any]:
    """Each estimate with the ends of its 90% interval. A failure has a reason and no numbers."""
    if not isinstance(fit, Fit):
        return {"station": station, "status": "failed", "remarks": str(fit)}

    def flags(*names: str) -> str:
        """Those of the first of these estimates that the fit has."""
        return next(("; ".join(fit.estimates[x].flags) for x in names if x in fit.estimates), "")

    row = {"station": station, "status": "fitted", "rows": fit.source["rows"]}
    row |= {name: float(fit.scores[name]) for name in ("rmse", "coverage")}
    for name, estimate in fit.estimates.items():
        if not is_noise(name):
            row[name] = float(estimate.value)
            row |= {f"{name}_lower": float(estimate.lower), f"{name}_upper": float(estimate.upper)}
    row["capacity_flags"] = flags("capacity")
    row["wave_speed_flags"] = flags("wave_speed")
    row["breakdown_flags"] = flags("breakdown_flow", "discharge_flow")
    row["breakdown_left_out"] = fit.source.get("breakdowns", {}).get("left_out") or ""
    if "truck_share" in fit.estimates:
        row["truck_flags"] = flags("truck_share")
    row["model"] = model_path(Path(), station).as_posix()
    return row | {"remarks": " ".join(fit.warnings)}


def _summary_table(rows: Iterator[dict[str, Any]], order: list[str]) -> pd.DataFrame:
    """The same rows and columns in the same order, in whatever order the stations finished."""
    by_station = {row["station"]: row for row in rows}
    table = pd.DataFrame([by_station[station] for station in order])
    return table[[*table.columns.drop("remarks"), "remarks"]]
