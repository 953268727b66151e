"""The side of every process but 0: it fits the stations that it is sent, and writes nothing."""

from __future__ import annotations

import socket
import time
from collections.abc import Mapping
from concurrent.futures import Future
from contextlib import closing
from functools import partial
from typing import Any

from jaxtraffic.calibration.settings import Settings
from jaxtraffic.cli.cluster.connection import Cluster, Connection
from jaxtraffic.data.observations import Observations
from jaxtraffic.errors import SolveError
from jaxtraffic.stations.outcomes import Outcome, as_text
from jaxtraffic.stations.pool import Pool

_RETRY_SECONDS, _CONNECT_SECONDS = 0.2, 10
_RESUME = "Start all the processes again, and the run resumes."


def follow(
    cluster: Cluster, work: str, stations: Mapping[str, Observations], settings: Settings
) -> None:
    """Returns when process 0 has written the results, and raises if it never will."""
    with closing(_connect(cluster)) as connection:
        connection.send(work=work, processes=cluster.processes, process_id=cluster.process_id)
        message = connection.receive()
        if "expected" in message:
            with Pool(stations, settings, message["expected"]) as pool:
                message = _serve(connection, pool)
    if "end" not in message:
        raise SolveError(f"Process 0 has died, gone silent or dropped this process. {_RESUME}")
    if message["failure"] is not None:
        raise SolveError(f"Process 0 stopped: {message['failure']} {_RESUME}")


def _serve(connection: Connection, pool: Pool) -> dict[str, Any]:
    """Returns the first message that is no station."""
    errors: list[Exception] = []

    def answer(station: str, future: Future[Outcome]) -> None:
        try:
            connection.send(station=station, outcome=as_text(future.result()))
        except Exception as error:  # Process 0 must not be left waiting for this station.
            errors.append(error)
            connection.close()

    connection.send(room=pool.room)
    while "station" in (message := connection.receive()):
        pool.submit(message["station"]).add_done_callback(partial(answer, message["station"]))
    if errors:
        raise errors[0]
    return message


def _connect(cluster: Cluster) -> Connection:
    deadline = time.monotonic() + cluster.patience
    while True:
        try:
            link = socket.create_connection(cluster.coordinator, _CONNECT_SECONDS)
        except OSError as error:
            if time.monotonic() > deadline:
                host, port = cluster.coordinator
                raise SolveError(
                    f"Could not join process 0 at {host}:{port} within {cluster.patience} s "
                    f"({error.strerror or error}). Start it, check the address and the firewall, "
                    "or set JAXTRAFFIC_TIMEOUT to more seconds."
                ) from None
            time.sleep(_RETRY_SECONDS)
        else:
            return Connection(link, cluster.patience)
