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
import jax.export

from jaxtraffic.calibration.numerics.source import source_digest
from jaxtraffic.output import write_files

_DIGEST_BYTES = 32
_LIBRARIES = tuple(map(version, ("jax", "jaxlib", "equinox", "numpy", "scipy")))
_NO_PART_OF_A_TRACE = (
    "jax_cpu_enable_async",
    "jax_default_device",
    "jax_num_cpu_devices",
    "jax_persistent_cache",
)
# A fit's programs are small and run hundreds of times. These make them both run and compile faster.
_CPU_OPTIONS = {"xla_cpu_use_fusion_emitters": False, "xla_cpu_experimental_ynn_fusion_type": ""}


def traced_once(label: str, function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, jitted. `label` must tell it from every other function of this package.

    Its arguments are pytrees, and its result is a tuple of arrays. It can't be called under
    another `jit`.
    """

    @wraps(function)
    def call(*arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        path = _path_for((label, structure, [jax.typeof(leaf) for leaf in leaves]))
        if path is None:
            return tuple(function(*arguments))
        program = _saved(path)
        if program is None:
            flat = jax.jit(lambda *x: tuple(function(*jax.tree.unflatten(structure, x))))
            program = bytes(jax.export.export(flat)(*leaves).serialize())
            with suppress(OSError):  # A read-only cache costs time, not results.
                path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
                write_files({path: _digest(program) + program})
        return jax.export.deserialize(bytearray(program)).call(*leaves)

    return jax.jit(call, compiler_options=_compiler_options())


@cache
def _compiler_options() -> dict[str, Any]:
    """Those of `_CPU_OPTIONS` that this XLA has."""
    known = {}
    for name, value in _CPU_OPTIONS.items() if jax.default_backend() == "cpu" else ():
        with suppress(jax.errors.JaxRuntimeError):
            jax.jit(lambda: 0, compiler_options={name: value}).lower().compile()
            known[name] = value
    return known


def _path_for(signature: tuple[Any, ...]) -> Path | None:
    """Named after all that decides a trace. None where a program can't be kept."""
    settings, backend = jax.config.values, jax.default_backend()
    folder, device = settings["jax_compilation_cache_dir"], settings["jax_default_device"]
    is_sharded = not jax.sharding.get_abstract_mesh().empty
    is_elsewhere = device is not None and getattr(device, "platform", device) != backend
    if not folder or "://" in folder or is_sharded or is_elsewhere:
        return None
    if (source := source_digest()) is None:
        return None
    deciding = sorted(x for x in settings.items() if not x[0].startswith(_NO_PART_OF_A_TRACE))
    key = _digest(repr((signature, backend, deciding, source, _LIBRARIES)).encode())
    return Path(folder) / "traced" / key.hex()


def _digest(content: bytes) -> bytes:
    return hashlib.sha256(content).digest()


def _saved(path: Path) -> bytes | None:
    """None if it is absent or damaged."""
    with suppress(OSError):
        content = path.read_bytes()
        if content[:_DIGEST_BYTES] == _digest(program := content[_DIGEST_BYTES:]):
            return program
    return None
