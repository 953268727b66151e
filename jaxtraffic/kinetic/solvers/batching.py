"""Mapping a function of a flat batch of points over a batch of any shape."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array

# Points in a chunk: few enough for a core's cache. In uneven work all wait for the slowest point,
# so those chunks are far smaller.
_CHUNK, _LARGE_CHUNK, _UNEVEN_CHUNK = 256, 2048, 8
# Up to the first, a batch fits the cache whole. Up to the second, compiling outweighs running.
_MOST_UNCHUNKED, _MOST_SMALL = 4096, 2**14
# An accelerator needs many points to be busy. These only bound the memory, and are tuned on none.
_DEVICE_CHUNK, _UNEVEN_DEVICE_CHUNK = 2**18, 2**10
_SAVED = "saved"


def save_for_backward(values: Any) -> Any:
    """Mark values that are dear to compute, so that chunks keep them for the backward pass."""
    return jax.tree.map(partial(checkpoint_name, name=_SAVED), values)


def is_large(batch: tuple[int, ...]) -> bool:
    """Whether running a batch of this shape matters more than compiling it."""
    return math.prod(batch) > _MOST_SMALL


def map_points(
    function: Callable[..., Any], batch: tuple[int, ...], *arrays: Array, uneven: bool = False
) -> Any:
    """Apply `function`, which takes one leading axis of points, over the arrays' `batch` axes.

    A large batch goes in chunks, which keeps the memory bounded and the work in a CPU's cache, and
    lets an iteration stop as soon as its own chunk has converged. `uneven` is for work in which
    one point can take a thousand times longer than the next.
    """
    size = math.prod(batch)
    flat = [x.reshape(size, *x.shape[len(batch) :]) for x in arrays]
    chunk, most = _LARGE_CHUNK if is_large(batch) else _CHUNK, _MOST_UNCHUNKED
    if uneven:
        chunk, most = _UNEVEN_CHUNK, 2 * _UNEVEN_CHUNK
    if jax.default_backend() != "cpu":
        chunk = most = _UNEVEN_DEVICE_CHUNK if uneven else _DEVICE_CHUNK
    results = function(*flat) if size <= most else _in_chunks(function, size, flat, chunk)
    return jax.tree.map(lambda x: x.reshape((*batch, *x.shape[1:])), results)


def _in_chunks(function: Callable[..., Any], size: int, flat: list[Array], chunk: int) -> Any:
    # A chunk that divides the batch spares a padded copy of every input and output.
    chunk = next((n for n in range(chunk, chunk // 2, -2) if size % n == 0), chunk)

    def chunks(x: Array) -> Array:
        # The filling is a real point: an invalid one would put NaN in the model's gradient.
        padded = jnp.pad(x, [(0, -size % chunk)] + [(0, 0)] * (x.ndim - 1), mode="edge")
        return padded.reshape(-1, chunk, *x.shape[1:])

    # Recomputing the rest inside the cache is far quicker than storing it all.
    function = jax.checkpoint(
        function, prevent_cse=False, policy=jax.checkpoint_policies.save_only_these_names(_SAVED)
    )
    results = jax.lax.map(lambda part: function(*part), [chunks(x) for x in flat])
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:size], results)
