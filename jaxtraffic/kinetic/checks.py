"""Input checks that raise where values are known, and give a mask where they are traced.

JAX can't raise on a traced value. So a public function first calls `require`, which raises for
concrete values only, and its compiled core applies the same test again through `nan_unless`.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxtraffic.errors import InputError


def known(value: Any) -> np.ndarray | None:
    """The value as a NumPy array, or None while JAX is tracing it."""
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value)):
        return None
    return np.asarray(value)


def require(value: Any, holds: Callable[[Any], Any], message: str) -> None:
    """Raise `message`, with the first offending value, unless `value` is traced or all right."""
    array = known(value)
    if array is None:
        return
    good = np.asarray(holds(array))
    if not good.all():
        offender = array[~good].flat[0] if good.shape == array.shape else array
        raise InputError(f"{message}, but got {np.array2string(np.asarray(offender))}.")


def as_floats(value: Any, name: str) -> Array:
    """A floating-point array. One in float32 or float64 keeps its precision."""
    try:
        # Constants stay concrete under jit, so that they can be checked.
        with jax.ensure_compile_time_eval():
            array = jnp.asarray(value if known(value) is None else _numeric(value))
            return array.astype(array.dtype if array.dtype in (np.float32, np.float64) else float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be real numbers in a regular array: {error}") from None


def _numeric(value: Any) -> Any:
    array = value if isinstance(value, jax.Array) else np.asarray(value)
    if array.dtype.kind not in "iuf":
        raise TypeError(f"got {value!r:.60}")
    return array


def dot(a: Array | np.ndarray, b: Array | np.ndarray) -> Array:
    """a @ b in full precision. Some cards would otherwise round float32 to ten bits."""
    return jnp.matmul(a, b, precision=jax.lax.Precision.HIGHEST)


def array_library(*arrays: Any) -> Any:
    """JAX's NumPy if any is a JAX array, and otherwise NumPy, which needs no compiling."""
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


def round_off(like: Any) -> float:
    """How far a sum of a few terms of size one may be from its exact value."""
    # A handful of operations, each of which may lose one unit in the last place.
    return 8 * float(jnp.finfo(like.dtype).eps)


def positive(value: Any) -> Any:
    return (value > 0) & (value < np.inf)


def non_negative(value: Any) -> Any:
    return (value >= 0) & (value < np.inf)


def unit_interval(value: Any) -> Any:
    return (value >= 0) & (value <= 1 + round_off(value))


def nan_unless(good: Array, value: Array) -> Array:
    """NaN where not `good`. It divides, so the gradient of a failure is NaN too, not zero.

    Also, XLA keeps a quotient, where it would work a product out again for every use.
    """
    good = jnp.reshape(good, jnp.shape(good) + (1,) * (value.ndim - jnp.ndim(good)))
    return value / jnp.where(good, 1, jnp.nan).astype(value.dtype)
