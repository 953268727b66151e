"""How much of this machine a run may use."""

import math
import os
from contextlib import suppress
from pathlib import Path

from jaxtraffic.errors import InputError

_CONTAINER_LIMITS = Path("/sys/fs/cgroup")


def cores() -> int:
    """Those that this process may run on, within a container's quota."""
    count = os.cpu_count() or 1
    if hasattr(os, "sched_getaffinity"):
        count = len(os.sched_getaffinity(0))
    with suppress(OSError, ValueError):
        quota, period = map(int, (_CONTAINER_LIMITS / "cpu.max").read_text().split())
        count = min(count, math.ceil(quota / period))
    return count


def memory() -> float:
    """In bytes, within a container's limit. Infinite where the system does not say."""
    size = math.inf
    with suppress(AttributeError, OSError, ValueError):
        size = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    with suppress(OSError, ValueError):
        size = min(size, int((_CONTAINER_LIMITS / "memory.max").read_text()))
    return size


def count_from_environment(name: str) -> int | None:
    if not (text := os.environ.get(name, "").strip()):
        return None
    if not text.isdecimal() or int(text) < 1:
        raise InputError(f"{name} must be a whole number from 1, not {text!r}. Mend or unset it.")
    return int(text)
