"""`jaxtraffic fit --by station`: start the chosen engine, call `stations/folder.py`, and print."""

from __future__ import annotations

import argparse
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

import pandas as pd

from jaxtraffic.calibration.settings import Settings
from jaxtraffic.cli.fitting import fitting_options
from jaxtraffic.cli.main import Terminated, exit_status
from jaxtraffic.cli.runtime import start_jax
from jaxtraffic.cli.terminal import progress
from jaxtraffic.data.observations import Observations
from jaxtraffic.errors import SolveError
from jaxtraffic.stations import dask_cluster, distributed
from jaxtraffic.stations.folder import OVERVIEW, SUMMARY, fit_into_folder

_MOST_FAILURES_LISTED = 10  # The summary has them all.


def fit_by_station(data: Observations, folder: Path, args: argparse.Namespace) -> int:
    def fit() -> int:
        with _stopping_on_sigterm(), warnings.catch_warnings():
            warnings.showwarning = lambda message, *where: _print_error(f"Warning: {message}")
            start_jax()
            if args.coordinator is not None:
                distributed.initialize(args.coordinator, args.processes, args.process_id)
            settings, scheduler = Settings(**fitting_options(args)), args.scheduler
            with nullcontext() if scheduler is None else dask_cluster.connect(scheduler) as client:
                _fit_and_print(data, settings, folder, client)
        return 0

    status = exit_status(fit)
    if args.coordinator is not None and not distributed.shutdown():
        os._exit(status)  # At a normal exit, JAX would wait for the missing process and abort.
    return status


def _fit_and_print(data: Observations, settings: Settings, folder: Path, executor: Any) -> None:
    with progress(f"Fitting {len(data.stations):,} stations") as show:
        summary = fit_into_folder(
            data, settings, folder, draw_overview=_draw_overview, progress=show, executor=executor
        )
    if summary is None:
        return
    failed = summary[summary["status"] == "failed"]
    for row in failed.head(_MOST_FAILURES_LISTED).itertuples():
        _print_error(f"Station {row.station!r} failed: {row.remarks}")
    if len(failed) == len(summary):
        raise SolveError("No station could be fitted. Without --by, their rows are fitted as one.")
    print(f"Fitted {len(summary) - len(failed):,} stations; {len(failed):,} failed.")
    print(f"Wrote {folder / SUMMARY}, {OVERVIEW}, and a model for each under stations/.")


def _draw_overview(summary: pd.DataFrame) -> bytes:
    # Only process 0 draws, so the others need not wait for Matplotlib.
    from jaxtraffic.report.overview import plot_stations
    from jaxtraffic.report.style import render

    return render(plot_stations(summary))


def _print_error(message: str) -> None:
    print(message, file=sys.stderr)


@contextmanager
def _stopping_on_sigterm() -> Iterator[None]:
    """A scheduler's stop unwinds as Ctrl-C does, so it leaves no part of a file and no worker."""

    def stop(number: int, frame: object) -> None:
        raise Terminated

    if threading.current_thread() is not threading.main_thread():
        yield
        return
    earlier = signal.signal(signal.SIGTERM, stop)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, earlier)
