"""Keeping traced programs beside JAX's compilation cache.

That cache is looked up by the traced program, so without this every run would trace the fit anew,
which is half the time of a warm command.
"""

from __future__ import annotations

import hashlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache, wraps
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax

from jaxtraffic.output import write_files

_DIGEST_BYTES = 32


def traced_once(label: str, function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, jitted. `label` must tell it from every other function of this package.

    Its arguments are pytrees, and its result is a tuple of arrays.
    """

    @wraps(function)
    def call(*arguments: Any) -> Any:
        folder = jax.config.values["jax_compilation_cache_dir"]
        is_sharded = not jax.sharding.get_abstract_mesh().empty
        if not folder or "://" in folder or is_sharded:
            return tuple(function(*arguments))
        leaves, structure = jax.tree.flatten(arguments)
        types = [jax.typeof(leaf) for leaf in leaves]
        setting = jax.default_backend(), sorted(jax.config.values.items())
        key = _digest(repr((label, structure, types, setting, _code())).encode())
        path = Path(folder) / "traced" / key.hex()
        program = _saved(path)
        if program is None:
            flat = jax.jit(lambda *x: tuple(function(*jax.tree.unflatten(structure, x))))
            program = bytes(jax.export.export(flat)(*leaves).serialize())
            with suppress(OSError):  # A read-only cache costs time, not results.
                write_files({path: _digest(program) + program})
        return jax.export.deserialize(bytearray(program)).call(*leaves)

    return jax.jit(call)


def _digest(content: bytes) -> bytes:
    return hashlib.sha256(content).digest()


def _saved(path: Path) -> bytes | None:
    """None if it is absent or damaged."""
    with suppress(OSError):
        content = path.read_bytes()
        if content[:_DIGEST_BYTES] == _digest(program := content[_DIGEST_BYTES:]):
            return program
    return None


@cache
def _code() -> tuple[Any, ...]:
    """All the code that a trace runs through."""
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    own = _digest(b"".join(path.read_bytes() for path in sources))
    return own, *map(version, ("jax", "jaxlib", "equinox", "optax", "numpy", "scipy"))
