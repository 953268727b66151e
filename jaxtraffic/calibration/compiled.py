"""How a search's JAX programs are compiled: a mean speed, a likelihood, a corridor's gradients."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any

import jax

# The programs are small and run hundreds of times. These make them both run and compile faster.
_CPU_OPTIONS = {"xla_cpu_use_fusion_emitters": False, "xla_cpu_experimental_ynn_fusion_type": ""}


def jit_small_program(function: Callable[..., Any]) -> Callable[..., Any]:
    """`jax.jit` with the options above. The result can't be called under another `jit`."""
    return jax.jit(function, compiler_options=_compiler_options())


@cache
def _compiler_options() -> dict[str, Any]:
    """Those of `_CPU_OPTIONS` that this XLA has."""
    known = {}
    for name, value in _CPU_OPTIONS.items() if jax.default_backend() == "cpu" else ():
        with suppress(jax.errors.JaxRuntimeError):
            jax.jit(lambda: 0, compiler_options={name: value}).lower().compile()
            known[name] = value
    return known
