"""Process 0's side of a run."""

from __future__ import annotations

import socket
import threading
import time
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from queue import Empty, SimpleQueue
from typing import Any

from jaxtraffic.calibration.settings import Settings
from jaxtraffic.cli.cluster.connection import Cluster, Connection
from jaxtraffic.errors import InputError, SolveError
from jaxtraffic.stations.outcomes import Outcome, from_text
from jaxtraffic.stations.sharing import MachineLostError

_POLL_SECONDS = 0.05


class Peer:
    """Another process, as a `Machine` to which stations are dealt."""

    def __init__(self, number: int, connection: Connection, settings: Settings) -> None:
        self._number, self._connection, self._settings = number, connection, settings
        self._in_hand: dict[str, Future[Outcome]] = {}
        self._lock, self._is_lost = threading.Lock(), False
        self.room = 1

    def start(self, expected: int) -> None:
        """Tell it about how many stations it will get, and hear how many it takes at once."""
        self._connection.send(expected=expected)
        self.room = self._connection.receive().get("room", 1)
        threading.Thread(target=self._collect, daemon=True).start()

    def submit(self, station: str) -> Future[Outcome]:
        future: Future[Outcome] = Future()
        with self._lock:
            self._in_hand[station] = future
        self._connection.send(station=station)
        if self._is_lost:
            self._give_back()
        return future

    def _collect(self) -> None:
        try:
            with suppress(KeyError, InputError):
                while message := self._connection.receive():
                    outcome = from_text(message["outcome"], self._settings)
                    with self._lock:
                        self._in_hand.pop(message["station"]).set_result(outcome)
        finally:
            self._is_lost = True
            self._connection.close()
            self._give_back()

    def _give_back(self) -> None:
        loss = f"Process {self._number} has stopped or gone silent. The others take its stations."
        with self._lock:
            while self._in_hand:
                self._in_hand.popitem()[1].set_exception(MachineLostError(loss))


@contextmanager
def leading(cluster: Cluster, work: str, settings: Settings) -> Iterator[list[Peer]]:
    """The others, once all have joined with the same `work`. They are told how the run ends."""
    connections: list[Connection] = []
    failure: str | None = "it was interrupted."
    try:
        joined = _await_peers(cluster, work, connections)
        yield [Peer(number, joined[number], settings) for number in sorted(joined)]
        failure = None
    except Exception as error:
        failure = str(error).rstrip(".") + "."
        raise
    finally:
        for connection in connections:
            connection.send(end=True, failure=failure)
            connection.close()


def _await_peers(cluster: Cluster, work: str, opened: list[Connection]) -> dict[int, Connection]:
    """Each connection goes into `opened`, so that it can be told of an error here."""
    joined: dict[int, Connection] = {}
    greetings: SimpleQueue[tuple[Connection, dict[str, Any]]] = SimpleQueue()
    deadline = time.monotonic() + cluster.patience
    with _listen(cluster) as server:
        while missing := [x for x in range(1, cluster.processes) if x not in joined]:
            if time.monotonic() > deadline:
                raise SolveError(
                    f"Process {', '.join(map(str, missing))} did not join within "
                    f"{cluster.patience} s. Start every process with the same --coordinator, or "
                    "set JAXTRAFFIC_TIMEOUT to more seconds."
                )
            with suppress(TimeoutError, ConnectionError):
                opened.append(Connection(server.accept()[0], cluster.patience))
                # In a thread, so that a stray connection that says nothing holds up nobody.
                threading.Thread(
                    target=lambda x: greetings.put((x, x.receive())), args=opened[-1:], daemon=True
                ).start()
            try:
                connection, greeting = greetings.get_nowait()
            except Empty:
                continue
            if "work" not in greeting:
                connection.close()
            elif (greeting["work"], greeting.get("processes")) != (work, cluster.processes):
                raise InputError(
                    "The processes differ in their files, flags or versions of jaxtraffic. Give "
                    "them all the same."
                )
            elif greeting.get("process_id") not in missing:
                raise InputError("Two processes have the same --process-id. Give each its own.")
            else:
                joined[greeting["process_id"]] = connection
    return joined


def _listen(cluster: Cluster) -> socket.socket:
    host, port = cluster.listening_address()
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    both_families = host == "::" and socket.has_dualstack_ipv6()
    try:
        server = socket.create_server((host, port), family=family, dualstack_ipv6=both_families)
    except OSError as error:
        raise InputError(
            f"Process 0 can't listen at {host}:{port}: {error.strerror}. Give --coordinator a "
            "free port of this machine, or set JAX_COORDINATOR_BIND_ADDRESS."
        ) from None
    server.settimeout(_POLL_SECONDS)
    return server
