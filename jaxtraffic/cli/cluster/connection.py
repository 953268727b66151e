"""Finding process 0, and messages to and from it: a JSON object a line."""

from __future__ import annotations

import ipaddress
import json
import os
import socket
import threading
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from jaxtraffic.errors import InputError
from jaxtraffic.stations.machine import count_from_environment

_USUAL_PATIENCE = 300
_HEARTBEATS_IN_PATIENCE = 10
_LONGEST_MESSAGE = 2**24

Address = tuple[str, int]


@dataclass(frozen=True)
class Cluster:
    """`patience` is the seconds to wait for a process that has not joined, or has gone silent."""

    coordinator: Address
    processes: int
    process_id: int
    patience: int

    @classmethod
    def from_flags(cls, coordinator: str, processes: int, process_id: int) -> Cluster:
        if not 0 <= process_id < processes:
            raise InputError("Give a --process-id from 0 to --processes − 1.")
        patience = count_from_environment("JAXTRAFFIC_TIMEOUT") or _USUAL_PATIENCE
        return cls(_address(coordinator, "--coordinator"), processes, process_id, patience)

    def listening_address(self) -> Address:
        """Every interface for a name, since many machines map their own name to loopback."""
        if chosen := os.environ.get("JAX_COORDINATOR_BIND_ADDRESS"):
            return _address(chosen, "JAX_COORDINATOR_BIND_ADDRESS")
        host, port = self.coordinator
        if host.lower() == "localhost":
            return "127.0.0.1", port
        with suppress(ValueError):
            return str(ipaddress.ip_address(host)), port
        return "::" if socket.has_dualstack_ipv6() else "0.0.0.0", port


def _address(text: str, name: str) -> Address:
    host, _, port = text.rpartition(":")
    with suppress(UnicodeError):
        if host.encode("idna") and port.isdecimal() and 0 < int(port) < 2**16:
            return host.strip("[]"), int(port)
    raise InputError(f"Give {name} HOST:PORT, with a port from 1 to 65535, not {text!r}.")


class Connection:
    """Empty lines go out all the while, so a busy process is never taken for a dead one."""

    def __init__(self, link: socket.socket, patience: int) -> None:
        link.settimeout(patience)
        link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._link, self._lines = link, link.makefile("rb")
        self._sending, self._closed = threading.Lock(), threading.Event()
        pause = patience / _HEARTBEATS_IN_PATIENCE
        threading.Thread(target=self._beat, args=(pause,), daemon=True).start()

    def send(self, **message: Any) -> None:
        """A failure shows in `receive`."""
        self._write(json.dumps(message).encode())

    def receive(self) -> dict[str, Any]:
        """Empty if the other end has gone, has been silent too long, or makes no sense."""
        with suppress(OSError, ValueError, RecursionError):
            while (line := self._lines.readline(_LONGEST_MESSAGE)) == b"\n":
                pass
            if isinstance(message := json.loads(line), dict):
                return message
        return {}

    def close(self) -> None:
        self._closed.set()
        with suppress(OSError):
            self._link.shutdown(socket.SHUT_RDWR)  # This wakes a thread that is receiving.
        self._lines.close()
        self._link.close()

    def _beat(self, pause: float) -> None:
        while not self._closed.wait(pause):
            self._write(b"")

    def _write(self, line: bytes) -> None:
        with self._sending, suppress(OSError):
            self._link.sendall(line + b"\n")
