"""Turning many like operations on single numbers into a few on arrays.

A rule of games branches in Python, so `jax.vmap` can't map it over the meetings. Traced one by one,
they leave thousands of scalar operations to compile and to differentiate. So those of one kind and
one depth, which can't depend on each other, are done as one. This is superword-level parallelism.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Var, jaxpr_as_fun
from jaxtyping import Array


def vectorised_stack(function: Callable[[], Sequence[Array]]) -> Array:
    """`jnp.stack(function())`, as a short program."""
    traced = jax.make_jaxpr(function)()
    program, groups = traced.jaxpr, defaultdict(list)
    depths: dict[Var, int] = {}
    for step in program.eqns:
        depth = 1 + max((depths.get(x, 0) for x in step.invars if isinstance(x, Var)), default=0)
        depths.update(dict.fromkeys(step.outvars, depth))
        types = tuple(x.aval for x in step.invars)
        groups[depth, step.primitive, tuple(step.params.items()), types].append(step)

    # A variable's value is a row of one of these arrays. A literal's place is its own bytes.
    arrays = [jnp.asarray(x)[None] for x in traced.consts]
    places = {x: (i, 0) for i, x in enumerate(program.constvars)}

    def place(x: Any) -> Any:
        return places[x] if isinstance(x, Var) else np.asarray(x.val, x.aval.dtype).tobytes()

    def stacked(operands: Sequence[Any]) -> Array:
        used = dict.fromkeys(places[x][0] for x in operands if isinstance(x, Var))
        literals = {place(x): x for x in operands if not isinstance(x, Var)}
        order = [*((i, row) for i in used for row in range(len(arrays[i]))), *literals]
        parts: list[Any] = [arrays[i] for i in used]
        if literals:
            parts.append(np.array([x.val for x in literals.values()], operands[0].aval.dtype))
        position, whole = {x: i for i, x in enumerate(order)}, jnp.concatenate(parts)
        index = [position[place(x)] for x in operands]
        return whole if index == list(range(len(whole))) else whole[np.array(index)]

    for (*_, types), steps in sorted(groups.items(), key=lambda group: group[0][0]):
        distinct = {tuple(map(place, step.invars)): step.invars for step in steps}
        rows = {operands: row for row, operands in enumerate(distinct)}
        one = steps[0].replace(invars=[Var(x) for x in types])
        alone = program.replace(constvars=[], invars=one.invars, eqns=[one], outvars=one.outvars)
        results = jax.vmap(jaxpr_as_fun(ClosedJaxpr(alone, [])), axis_size=len(rows))(
            *map(stacked, zip(*distinct.values(), strict=True))
        )
        for step in steps:
            row = rows[tuple(map(place, step.invars))]
            places.update({x: (len(arrays) + i, row) for i, x in enumerate(step.outvars)})
        arrays += results
    return stacked(program.outvars)
