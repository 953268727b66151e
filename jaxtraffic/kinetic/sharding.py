"""Spreading a batch over a CPU's cores, or over every device of one machine or many.

XLA runs a loop over small chunks on one core, and chunks large enough to share out no longer fit
the cache. So the cores get a thread each. Several devices use JAX's own sharding.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache, partial
from operator import itemgetter
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from loky import cpu_count

from jaxtraffic.errors import InputError


def sweep(function: Callable[..., Any], *batches: Any) -> Any:
    """`function(*batches)`, with the leading axis split among all cores, or all devices.

    `function` must treat the rows of its batches independently, as `equilibrium` and any
    `jax.vmap` do. Arguments and results are pytrees, and the results come back as NumPy arrays.
    After `jax.distributed.initialize`, every process passes the same batches and gets all results.

    Args:
        function: It is compiled once for each shape, so define it once.
        batches: Its arguments. Each array in them, random keys too, has the same leading axis.

    Example:
        >>> import numpy as np
        >>> def flux(density):
        ...     return jt.equilibrium(jt.Model.paper(), density).flux
        >>> jt.sweep(flux, np.array([[10.0, 0.0], [0.0, 10.0]])).tolist()
        [1000.0, 500.0]
    """
    sizes = {np.shape(leaf)[:1] for leaf in jax.tree.leaves(batches)}
    if len(sizes) != 1 or sizes & {(), (0,)}:
        raise InputError("Every array in a sweep needs the same leading axis, of one row or more.")
    ((size,),) = sizes
    if size > 1 and jax.device_count() > 1:
        return _on_devices(function, batches, size)
    if size > 1 and jax.default_backend() == "cpu" and (cores := cpu_count()) > 1:
        return _on_cores(function, batches, size, cores)
    return jax.device_get(_compiled(function, None)(*batches))


def _on_cores(function: Callable[..., Any], batches: tuple, size: int, cores: int) -> Any:
    """Parts of one length share a program, so the last may overlap the one before it."""
    length = -(-size // cores)
    starts = [min(start, size - length) for start in range(0, size, length)]
    arrays = jax.tree.map(lambda x: x if _is_key(x) else np.asarray(x), batches)
    # JAX's settings belong to a thread, so all that depends on them is done in this one.
    parts = jax.device_put([jax.tree.map(itemgetter(slice(i, i + length)), arrays) for i in starts])
    program = _compiled(function, None).lower(*parts[0]).compile()
    if any(x.shape[:1] != (length,) for x in jax.tree.leaves(program.out_info)):
        return jax.device_get(_compiled(function, None)(*batches))  # It has no rows to join.
    raw = jax.eval_shape(partial(jax.tree.map, _raw), program.out_info)
    results = jax.tree.map(lambda x: np.empty((size, *x.shape[1:]), x.dtype), raw)

    def run(start: int, part: tuple) -> Any:
        """Each thread copies its own rows, so that the joining is shared out too."""
        found = program(*part)
        for whole, rows in zip(jax.tree.leaves(results), jax.tree.leaves(found), strict=True):
            whole[start : start + length] = _raw(rows)
        return found

    with ThreadPoolExecutor(len(parts)) as threads:
        first, *_ = threads.map(run, starts, parts)
    return jax.tree.map(_like, first, results)


def _on_devices(function: Callable[..., Any], batches: tuple, size: int) -> Any:
    mesh = Mesh(np.array(jax.devices()), ("batch",))

    def spread(leaf: Any) -> jax.Array:
        if _is_key(leaf):  # NumPy can hold only a key's raw data.
            return _like(leaf, spread(jax.random.key_data(leaf)))
        padding = [(0, -size % mesh.size)] + [(0, 0)] * (np.ndim(leaf) - 1)
        padded = np.pad(leaf, padding, mode="edge") if size % mesh.size else np.asarray(leaf)
        sharding = NamedSharding(mesh, PartitionSpec("batch"))
        return jax.make_array_from_callback(padded.shape, sharding, padded.__getitem__)

    results = _compiled(function, mesh)(*jax.tree.map(spread, batches))
    raw = jax.tree.map(_raw, results)
    if jax.process_count() > 1:
        from jax.experimental.multihost_utils import process_allgather

        raw = process_allgather(raw, tiled=True)
    return jax.tree.map(lambda leaf, data: _like(leaf, np.asarray(data)[:size]), results, raw)


def _is_key(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _raw(leaf: Any) -> Any:
    return jax.random.key_data(leaf) if _is_key(leaf) else leaf


def _like(leaf: Any, data: Any) -> Any:
    """`data`, as random keys again if `leaf` holds them."""
    return jax.random.wrap_key_data(data, impl=jax.random.key_impl(leaf)) if _is_key(leaf) else data


@lru_cache(maxsize=64)
def _compiled(function: Callable[..., Any], mesh: Mesh | None) -> Any:
    if mesh is None:
        return jax.jit(function)
    split = PartitionSpec("batch")
    return jax.jit(
        jax.shard_map(function, mesh=mesh, in_specs=split, out_specs=split, check_vma=False)
    )
