"""Dealing stations to whoever has room, so that a fast machine takes more than a slow one."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence, Sized
from concurrent.futures import FIRST_COMPLETED, Future, wait
from itertools import islice
from typing import Protocol

from jaxtraffic.stations.outcomes import Outcome


class Machine(Protocol):
    """This one's `Pool`, or another's. `room` is how many stations it should have in hand."""

    room: int

    def submit(self, station: str) -> Future[Outcome]: ...


class MachineLostError(Exception):
    """A machine will answer no more."""


def smallest_first(stations: Mapping[str, Sized], skip: Iterable[str]) -> list[str]:
    """The order of fitting, in which results soon begin to come."""
    return sorted(set(stations) - set(skip), key=lambda name: (len(stations[name]), name))


def share_out(
    stations: Iterable[str], machines: Sequence[Machine], on_loss: Callable[[str], None] = print
) -> Iterator[tuple[str, Outcome]]:
    """Each station's outcome, as it comes. A lost machine's stations go to the others.

    `stations` is read only as there is room, and the first machine must never be lost.
    """
    fresh, returned = iter(stations), deque[str]()
    room = {machine: machine.room for machine in machines}
    in_hand: dict[Future[Outcome], tuple[Machine, str]] = {}
    while True:
        for machine in room:
            again = [returned.pop() for _ in range(min(room[machine], len(returned)))]
            for station in [*again, *islice(fresh, room[machine] - len(again))]:
                in_hand[machine.submit(station)] = machine, station
                room[machine] -= 1
        if not in_hand:
            return
        # Without a timeout, Windows would not deliver Ctrl-C.
        for future in wait(in_hand, timeout=1, return_when=FIRST_COMPLETED).done:
            machine, station = in_hand.pop(future)
            if isinstance(loss := future.exception(), MachineLostError):
                returned.append(station)
                if room.pop(machine, None) is not None:
                    on_loss(str(loss))
                continue
            if machine in room:
                room[machine] += 1
            yield station, future.result()
