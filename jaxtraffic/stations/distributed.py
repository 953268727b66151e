"""Sharing stations among the processes of `jax.distributed`, through its key-value store.

Every process has all the rows, and its own `Workers`. It claims the next unclaimed station
whenever they have room, so a fast machine takes more than a slow one. No collective operation is
used, so the processes may differ in their devices and need not keep in step. `fit.py` comes here
after the user's own `jax.distributed.initialize`, and `folder.py` after `initialize` below.
"""

from __future__ import annotations

import ipaddress
import os
import socket
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import suppress
from itertools import count
from typing import Any

import jax
from jax.errors import JaxRuntimeError

from jaxtraffic.calibration.model_file import to_json
from jaxtraffic.calibration.result import Fit
from jaxtraffic.calibration.saving import from_json
from jaxtraffic.calibration.settings import Settings
from jaxtraffic.errors import InputError, SolveError
from jaxtraffic.stations.task import Outcome, with_settings
from jaxtraffic.stations.workers import POLL_SECONDS, Workers, count_from_environment

_JOIN_SECONDS = 300  # JAX's own default: a job's tasks may start minutes apart.
# JAX ends every process when one has been silent for this long. Its heartbeats come from a thread
# outside Python, so a long fit or a slow disk is no silence.
_HEARTBEAT_SECONDS = 20
_SHUTDOWN_SECONDS = 5  # The others notice a stop within `POLL_SECONDS`, unless they are stuck.
_STORE_METHODS = ("key_value_set", "key_value_try_get", "key_value_dir_get", "key_value_delete")
_call_numbers = count()


class StationExchange:
    """Where the processes of one run claim stations and send their outcomes.

    The keys under the run's prefix are:

    - `claim/N`: the process that took station number N. The store refuses a second writer.
    - `inbox/P/N`: that station's outcome, until process P has read it.
    - `left/P`: why process P will write no more, set as it leaves the `with` block.
    - `value/NAME`: what `publish` was given.

    Args:
        name: Only processes that give the same name, in the same call, meet.
        settings: Those of the fits that arrive.
    """

    def __init__(self, name: str, settings: Settings) -> None:
        self._store, self._settings = _key_value_store(), settings
        self._prefix = f"jaxtraffic/{next(_call_numbers)}/{name}"
        self._process = jax.process_index()
        self._numbers: dict[str, int] = {}

    def __enter__(self) -> StationExchange:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        reason = str(error) if isinstance(error, Exception) else "it was interrupted"
        with suppress(JaxRuntimeError):
            self._set(f"left/{self._process}", reason.rstrip(".") if error else "it has finished")

    def publish(self, name: str, text: str) -> None:
        self._set(f"value/{name}", text)

    def wait_for(self, name: str) -> str:
        """What another process publishes under `name`. Raises if one stops before then."""
        while True:
            left = self._read_folder("left")  # Read first: a process may publish, and then leave.
            if (text := self._get(f"value/{name}")) is not None:
                return text
            _raise_if_any(left)
            time.sleep(POLL_SECONDS)

    def fit_and_receive(
        self, names: Sequence[str], workers: Workers, *, everyone_receives: bool
    ) -> Iterator[tuple[str, Outcome]]:
        """Fit some of `names`, and yield the outcomes of all as they arrive.

        If `everyone_receives`, every process calls this and may leave its loop early. That is an
        error for another process only when the next station that it lacks will never come.
        Otherwise the others call `fit_and_send`, and any stop ends the run.
        """
        receivers = range(jax.process_count()) if everyone_receives else [self._process]
        claims, missing = self._claims(names), dict(enumerate(names))
        while missing:
            if workers.submit_from(claims):
                self._send(workers.collect(), receivers)
            else:
                time.sleep(POLL_SECONDS)
            left = self._read_folder("left")  # Read first: a process may send, and then leave.
            for number, text in self._read_folder(f"inbox/{self._process}").items():
                self._store.key_value_delete(f"{self._prefix}/inbox/{self._process}/{number}")
                yield missing.pop(number), outcome_from_text(text, self._settings)
            if missing and left:
                if not everyone_receives:
                    _raise_if_any(left)
                number, name = next(iter(missing.items()))
                if (owner := self._get(f"claim/{number}")) is not None and int(owner) in left:
                    raise SolveError(
                        f"Process {owner} stopped before it had fitted station {name!r}. See its "
                        "output, and start again with the finished stations in `skip`."
                    )

    def fit_and_send(self, names: Sequence[str], workers: Workers) -> None:
        """Fit some of `names` for process 0, until none is left to claim."""
        claims = self._claims(names)
        while workers.submit_from(claims):
            _raise_if_any(self._read_folder("left"))
            self._send(workers.collect(), [0])

    def _claims(self, names: Sequence[str]) -> Iterator[str]:
        """The stations that this process is the first to ask for, claimed one at a time."""
        self._numbers = {name: number for number, name in enumerate(names)}
        for name, number in self._numbers.items():
            try:
                self._set(f"claim/{number}", str(self._process))
            except JaxRuntimeError as error:
                if "ALREADY_EXISTS" not in str(error):
                    raise
            else:
                yield name

    def _send(self, outcomes: list[tuple[str, Outcome]], receivers: Sequence[int]) -> None:
        for name, outcome in outcomes:
            text = outcome_as_text(outcome)
            for process in receivers:
                self._set(f"inbox/{process}/{self._numbers[name]}", text)

    def _set(self, key: str, value: str) -> None:
        self._store.key_value_set(f"{self._prefix}/{key}", value)

    def _get(self, key: str) -> str | None:
        try:
            return self._store.key_value_try_get(f"{self._prefix}/{key}")
        except JaxRuntimeError as error:
            if "NOT_FOUND" not in str(error):
                raise
            return None

    def _read_folder(self, folder: str) -> dict[int, str]:
        """The values of the keys `folder/N`, by N."""
        pairs = self._store.key_value_dir_get(f"{self._prefix}/{folder}/")
        return {int(key.rpartition("/")[2]): value for key, value in pairs}


def _raise_if_any(left: dict[int, str]) -> None:
    if left:
        # Those that only passed on another's stop have the longer reasons.
        process = min(left, key=lambda process: (left[process].count("Process "), process))
        raise SolveError(
            f"Process {process} stopped: {left[process]}. Start all the processes again, and the "
            "run resumes."
        )


def outcome_as_text(outcome: Outcome) -> str:
    """Text and not a pickle, so that nothing that another machine sends is run."""
    if isinstance(outcome, Fit):
        return f"Fit {to_json(outcome)}"
    return f"{'InputError' if isinstance(outcome, InputError) else 'SolveError'} {outcome}"


def outcome_from_text(text: str, settings: Settings) -> Outcome:
    """`settings` bring back a user's own law, of which the text has only a table."""
    kind, _, content = text.partition(" ")
    if kind == "Fit":
        return with_settings(from_json(content, "Another process's model"), settings)
    return InputError(content) if kind == "InputError" else SolveError(content)


def _key_value_store() -> Any:
    """The package's one private name of JAX.

    JAX's public ways to exchange data are collectives, which every process must enter together.
    """
    with suppress(ImportError, AttributeError):
        from jax._src.distributed import global_state

        if all(hasattr(global_state.client, method) for method in _STORE_METHODS):
            return global_state.client
    raise InputError(
        f"With JAX {jax.__version__}, jaxtraffic can't find the key-value store of "
        "jax.distributed. Use a Dask cluster (--scheduler or executor=), or an earlier JAX."
    )


def initialize(coordinator: str, processes: int, process_id: int) -> None:
    """`jax.distributed.initialize` for the command, with errors where JAX would abort."""
    if not 0 <= process_id < processes:
        raise InputError("Give a --process-id from 0 to --processes − 1.")
    seconds = count_from_environment("JAXTRAFFIC_TIMEOUT") or _JOIN_SECONDS
    bind_address = listening_address(coordinator)
    if process_id == 0:
        _require_free(bind_address)
    jax.config.update("jax_cpu_collectives_implementation", None)  # They would open more ports.
    jax.config.update("jax_enable_preemption_service", False)  # It would swallow SIGTERM.

    def join() -> None:
        jax.distributed.initialize(
            coordinator,
            processes,
            process_id,
            cluster_detection_method="deactivate",  # Or under Slurm, each would get one GPU.
            coordinator_bind_address=bind_address,
            initialization_timeout=2 * seconds + 10,  # After ours, since JAX aborts at its own.
            heartbeat_timeout_seconds=_HEARTBEAT_SECONDS,
        )
        jax.local_devices()  # The processes exchange their lists of devices.

    if not _returns_within(seconds, join):
        others = "Another process did not join" if process_id == 0 else "Could not join process 0"
        raise SolveError(
            f"{others} at {coordinator} within {seconds} s. Start every process with the same "
            "--coordinator and --processes, check the firewall, or set JAXTRAFFIC_TIMEOUT higher."
        )


def shutdown() -> bool:
    """Leave together with the others. If this fails, so would JAX's own attempt at exit."""
    is_joining = any(thread.name == __name__ for thread in threading.enumerate())
    with suppress(JaxRuntimeError, KeyboardInterrupt):
        return not is_joining and _returns_within(_SHUTDOWN_SECONDS, jax.distributed.shutdown)
    return False


def _returns_within(seconds: float, function: Callable[[], None]) -> bool:
    """Call it in a thread, since neither Ctrl-C nor a deadline can interrupt JAX's own waits."""
    returned: Future[None] = Future()

    def call() -> None:
        try:
            function()
            returned.set_result(None)
        except Exception as error:
            returned.set_exception(error)

    thread = threading.Thread(target=call, name=__name__, daemon=True)
    thread.start()
    deadline = time.monotonic() + seconds
    while not returned.done():
        if time.monotonic() > deadline:
            return False
        time.sleep(POLL_SECONDS / 4)
    thread.join()
    returned.result()
    return True


def listening_address(coordinator: str) -> str:
    """Process 0's. For a name it is every interface, as many machines map their own to loopback."""
    host, port = _host_and_port(coordinator, "--coordinator")
    if chosen := os.environ.get("JAX_COORDINATOR_BIND_ADDRESS"):
        _host_and_port(chosen, "JAX_COORDINATOR_BIND_ADDRESS")
        return chosen
    if host.lower() == "localhost":
        return f"127.0.0.1:{port}"
    with suppress(ValueError):
        ipaddress.ip_address(host)
        return coordinator
    return f"[::]:{port}" if socket.has_dualstack_ipv6() else f"0.0.0.0:{port}"


def _host_and_port(address: str, given_as: str) -> tuple[str, int]:
    host, _, port = address.rpartition(":")
    with suppress(UnicodeError):
        if host.encode("idna") and port.isdecimal() and 0 < int(port) < 2**16:
            return host.strip("[]"), int(port)
    raise InputError(f"Give {given_as} HOST:PORT, with a port from 1 to 65535, not {address!r}.")


def _require_free(address: str) -> None:
    """JAX would crash on a port that is taken, or share it with another run's coordinator."""
    host, port = _host_and_port(address, "--coordinator")
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        socket.create_server((host, port), family=family).close()
    except OSError as error:
        raise InputError(
            f"Process 0 can't listen at {address}: {error.strerror}. Give --coordinator a free "
            "port of this machine, or set JAX_COORDINATOR_BIND_ADDRESS."
        ) from None
