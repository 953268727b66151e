"""`jaxtraffic fit --by station`."""

from __future__ import annotations

import hashlib
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from jaxtraffic.calibration.result import Fit
from jaxtraffic.calibration.settings import Settings
from jaxtraffic.cli.cluster.connection import Cluster
from jaxtraffic.cli.cluster.follower import follow
from jaxtraffic.cli.cluster.leader import Peer, leading
from jaxtraffic.cli.runtime import start_jax
from jaxtraffic.cli.terminal import progress
from jaxtraffic.data.observations import Observations
from jaxtraffic.errors import SolveError
from jaxtraffic.output import sole_writer
from jaxtraffic.stations.fit import stations_to_fit
from jaxtraffic.stations.folder import (
    OVERVIEW,
    SUMMARY,
    fingerprint,
    finished_stations,
    record_station,
    record_summary,
    summary_table,
)
from jaxtraffic.stations.outcomes import Outcome
from jaxtraffic.stations.pool import Pool
from jaxtraffic.stations.sharing import share_out, smallest_first

_MOST_LISTED = 10


def fit_network(
    data: Observations,
    folder: Path,
    options: dict[str, Any],
    coordinator: str | None,
    processes: int,
    process_id: int,
) -> int:
    cluster = None
    if coordinator is not None:
        cluster = Cluster.from_flags(coordinator, processes, process_id)
    start_jax()
    settings = Settings(**options)
    stations = stations_to_fit(data, settings)
    marks = {name: fingerprint(rows, settings) for name, rows in stations.items()}
    work = hashlib.sha256(repr(sorted(marks.items())).encode()).hexdigest()
    with _stopping_on_sigterm(), warnings.catch_warnings():
        warnings.showwarning = lambda message, *where: _warn(str(message))
        if cluster is None:
            _fit_into(folder, stations, settings, marks, [])
        elif cluster.process_id == 0:
            with leading(cluster, work, settings) as peers:
                _fit_into(folder, stations, settings, marks, peers)
        else:
            follow(cluster, work, stations, settings)
    return 0


def _fit_into(
    folder: Path,
    stations: Mapping[str, Observations],
    settings: Settings,
    marks: Mapping[str, str],
    peers: Sequence[Peer],
) -> None:
    with sole_writer(folder):
        outcomes: dict[str, Outcome] = dict(finished_stations(folder, marks))
        waiting = smallest_first(stations, skip=outcomes)
        each = len(waiting) // (1 + len(peers))
        for peer in peers:
            peer.start(each)
        title = f"Fitting {len(stations):,} stations"
        with Pool(stations, settings, each) as pool, progress(title) as show:
            show(f"{len(outcomes):,} done already")
            for name, outcome in share_out(waiting, [pool, *peers], on_loss=_warn):
                record_station(folder, name, outcome, marks[name])
                outcomes[name] = outcome
                show(f"{len(outcomes):,} done")
        _summarise({name: outcomes[name] for name in stations}, folder)


def _summarise(outcomes: dict[str, Outcome], folder: Path) -> None:
    # Only process 0 draws, so the others need not wait for Matplotlib.
    from jaxtraffic.report.overview import plot_stations
    from jaxtraffic.report.style import render

    failed = [name for name, outcome in outcomes.items() if not isinstance(outcome, Fit)]
    for name in failed[:_MOST_LISTED]:
        print(f"Station {name!r} failed: {outcomes[name]}", file=sys.stderr)
    if len(failed) == len(outcomes):
        raise SolveError("No station could be fitted. Without --by, their rows are fitted as one.")
    summary = summary_table(outcomes)
    record_summary(folder, summary, render(plot_stations(summary)))
    print(f"Fitted {len(outcomes) - len(failed):,} stations; {len(failed):,} failed.")
    print(f"Wrote {folder / SUMMARY}, {OVERVIEW}, and a model for each under stations/.")


def _warn(message: str) -> None:
    print(f"Warning: {message}", file=sys.stderr)


@contextmanager
def _stopping_on_sigterm() -> Iterator[None]:
    """A scheduler's stop unwinds as Ctrl-C does, so it leaves no part of a file and no worker."""

    def stop(number: int, frame: object) -> None:
        raise SystemExit(128 + number)

    if threading.current_thread() is not threading.main_thread():
        yield
        return
    earlier = signal.signal(signal.SIGTERM, stop)
    try:
        yield
    except SystemExit:
        print("jaxtraffic: error: terminated. The same command resumes the run.", file=sys.stderr)
        raise
    finally:
        signal.signal(signal.SIGTERM, earlier)
