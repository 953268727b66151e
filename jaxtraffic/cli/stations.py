"""`jaxtraffic fit --by station`: connect to any cluster, call `stations/folder.py`, and report."""

from __future__ import annotations

import argparse
import json
import signal
import sys
import threading
import time
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from jaxtraffic.calibration.figures import UNITS
from jaxtraffic.calibration.settings import Settings
from jaxtraffic.cli.fitting import fitting_options
from jaxtraffic.cli.main import Terminated
from jaxtraffic.cli.runtime import start_jax
from jaxtraffic.cli.terminal import print_report, progress
from jaxtraffic.data.observations import Observations
from jaxtraffic.errors import InputError, SolveError
from jaxtraffic.output import Results, csv_text
from jaxtraffic.report.blocks import Notes, Paragraph, printable
from jaxtraffic.stations.folder import fit_into_folder

_MOST_FAILURES_LISTED = 10  # The summary has them all.
_CONNECT_SECONDS = 10  # Enough for a scheduler that is starting, and soon enough for a typing error


def fit_by_station(data: Observations, out: Results, args: argparse.Namespace) -> None:
    with ExitStack() as stack:
        stack.enter_context(_stopping_on_sigterm())
        stack.enter_context(warnings.catch_warnings())
        warnings.showwarning = lambda message, *_: print(f"Warning: {message}", file=sys.stderr)
        start_jax()
        settings = Settings(**fitting_options(args))
        client = None if args.scheduler is None else stack.enter_context(_connect(args.scheduler))
        show = stack.enter_context(progress("Fitting stations"))
        summary = fit_into_folder(data, settings, out, show, client)
    failed = summary[summary["status"] == "failed"]
    for row in failed.head(_MOST_FAILURES_LISTED).itertuples():
        print(printable(f"Station {row.station!r} failed: {row.remarks}"), file=sys.stderr)
    if len(failed) == len(summary):
        raise SolveError("No station could be fitted. Without --by, their rows are fitted as one.")

    from jaxtraffic.report.overview import plot_stations
    from jaxtraffic.report.style import render

    fitted = summary.drop(failed.index).set_index("station").astype({"saw_congestion": bool})
    picture = render(plot_stations(fitted))
    doubts = {"No congestion was seen, so the capacity is a guess,": ~fitted["saw_congestion"]}
    for name in UNITS:
        doubts[f"{name} is set by the prior"] = fitted.filter([f"{name}_prior_share"]) > 0.5
    counts = {doubt: int(where.to_numpy().sum()) for doubt, where in doubts.items()}
    out.write({"overview.png": picture, "summary.csv": csv_text(summary, digits=6)})
    print_report(
        [
            Paragraph(f"Fitted {len(summary) - len(failed):,} stations; {len(failed):,} failed."),
            Notes([f"{doubt} at {n:,} of them." for doubt, n in counts.items() if n]),
            Notes([f"Dropped {count:,} rows: {why}." for why, count in data.dropped.items()]),
            Notes(data.notes),
            Paragraph(f"Wrote summary.csv, overview.png and stations/ in {out.folder}."),
        ]
    )


def _connect(scheduler: str) -> Any:
    """A Dask `Client`, given a scheduler's address or the path of its `--scheduler-file`."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            '--scheduler needs Dask. In jaxtraffic\'s folder, run: pip install ".[cluster]"'
        ) from None
    is_file = ":" not in scheduler or scheduler.endswith(".json")
    address = _address_in(Path(scheduler)) if is_file else scheduler
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except Exception as error:  # A bad address, a timeout and TLS each have their own errors.
        raise InputError(
            f"Could not reach a Dask scheduler at {address} ({str(error) or 'no answer'}). Start "
            "one with `dask scheduler`, and check the address, the firewall and any TLS settings."
        ) from None
    if not client.nthreads():
        warnings.warn("The Dask scheduler has no workers. Waiting for one.", stacklevel=1)
    return client


def _address_in(scheduler_file: Path) -> str:
    """Waits a little for a scheduler that is starting. Dask itself would wait for ever."""
    deadline = time.monotonic() + _CONNECT_SECONDS
    while time.monotonic() < deadline:
        with suppress(OSError, ValueError, KeyError, TypeError):
            return str(json.loads(scheduler_file.read_bytes())["address"])
        time.sleep(0.1)
    raise InputError(
        f"{scheduler_file} is not a scheduler file. Give --scheduler an address such as "
        "tcp://head:8786, or the file of `dask scheduler --scheduler-file`."
    )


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
