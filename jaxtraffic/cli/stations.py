"""`jaxtraffic fit --by station`."""

from __future__ import annotations

import hashlib
import sys
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxtraffic.calibration.network import Outcome, fit_stations
from jaxtraffic.calibration.result import Fit
from jaxtraffic.calibration.specification.settings import Settings
from jaxtraffic.calibration.storage.network_folder import (
    fingerprint,
    finished_stations,
    record_station,
    summary_table,
)
from jaxtraffic.cli.runtime import cores, start_jax
from jaxtraffic.cli.terminal import progress
from jaxtraffic.data.observations import Observations
from jaxtraffic.errors import InputError, SolveError
from jaxtraffic.output import csv_text, write_files
from jaxtraffic.report.overview import plot_stations
from jaxtraffic.report.style import render

_MOST_LISTED = 10


def fit_network(
    data: Observations,
    folder: Path,
    options: dict[str, Any],
    coordinator: str | None,
    processes: int,
    process_id: int,
) -> int:
    settings, stations = Settings(**options), data.by_station()
    start_jax(cpu_devices=min(cores(), len(stations)) if coordinator is None else cores())
    if coordinator is not None:
        _join(coordinator, processes, process_id)
    # One process owns the folder, so the machines need not share a disk.
    leads = jax.process_index() == 0
    marks = {name: fingerprint(rows, settings) for name, rows in stations.items()}
    outcomes: dict[str, Outcome] = dict(finished_stations(folder, marks)) if leads else {}
    skip = _agreed(marks, list(outcomes)) if coordinator else list(outcomes)
    remaining = fit_stations(data, skip=skip, **options)
    with progress(f"Fitting {len(stations):,} stations") as show:
        show(f"{len(skip):,} done already")
        for count, (name, outcome) in enumerate(remaining, len(skip) + 1):
            outcomes[name] = outcome
            if leads:
                record_station(folder, name, outcome, marks[name])
            show(f"{count:,} done")
    if leads:
        _summarise({name: outcomes[name] for name in stations}, folder)
    return 0


def _join(coordinator: str, processes: int, process_id: int) -> None:
    host, _, port = coordinator.rpartition(":")
    if not (host and port.isdigit() and 0 <= process_id < processes):
        raise InputError(
            "Give --coordinator HOST:PORT, and a --process-id from 0 to --processes − 1."
        )
    try:
        jax.distributed.initialize(
            coordinator, processes, process_id, coordinator_bind_address=coordinator
        )
    except RuntimeError as error:
        raise InputError(f"Could not join {coordinator}. Start every process. ({error})") from None


def _agreed(marks: dict[str, str], finished: list[str]) -> list[str]:
    """The stations that process 0 has finished, once all are seen to have the same work."""
    from jax.experimental.multihost_utils import broadcast_one_to_all, process_allgather

    work = np.frombuffer(hashlib.sha256(repr(marks).encode()).digest(), np.uint8)
    if not (process_allgather(work) == work).all():
        raise InputError("The processes differ in their files or flags. Give them all the same.")
    done = broadcast_one_to_all(np.isin(list(marks), finished).astype(np.int32))
    return [name for name, flag in zip(marks, done, strict=True) if flag]


def _summarise(outcomes: dict[str, Outcome], folder: Path) -> None:
    failed = [name for name, outcome in outcomes.items() if not isinstance(outcome, Fit)]
    for name in failed[:_MOST_LISTED]:
        print(f"Station {name!r} failed: {outcomes[name]}", file=sys.stderr)
    if len(failed) == len(outcomes):
        raise SolveError("No station could be fitted. Without --by, their rows are fitted as one.")
    summary = summary_table(outcomes)
    write_files(
        {
            folder / "overview.png": render(plot_stations(summary)),
            folder / "summary.csv": csv_text(summary, digits=6),
        }
    )
    print(f"Fitted {len(outcomes) - len(failed):,} stations; {len(failed):,} failed.")
    print(f"Wrote {folder / 'summary.csv'}, overview.png, and a model for each under stations/.")
