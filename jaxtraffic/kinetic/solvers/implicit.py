"""Derivatives of a root by the implicit function theorem, whichever solver found it."""

from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import jax
import jax.numpy as jnp

from jaxtraffic.kinetic.solvers.cuts import Conditions
from jaxtraffic.kinetic.solvers.layouts import Layout, Unrolled


class Equations(Protocol):
    def flow(self, c: Any, conditions: Any, /) -> Any: ...

    def solve(self, c: Any, conditions: Any, rhs: Any, /) -> Any:
        """Solve −J x = rhs, for the Jacobian J of `flow` with respect to c."""


def equations_of(layout: Layout, large: bool) -> Equations:
    """A small unrolled solve is the quickest to compile as it stands."""
    return layout if isinstance(layout, Unrolled) and not large else _Opaque(layout, large)


@dataclass(frozen=True)
class _Opaque:
    """A layout's equations, with a solve that only supplies values and is never differentiated.

    So it may hold loops, which not every JAX can transpose, and a `shortcut`: where nobody in the
    batch brakes it goes cut by cut, as the closed form does. Higher derivatives still come from
    the whole Jacobian, since Q can be 0 and have a slope.
    """

    layout: Layout
    shortcut: bool

    def flow(self, c: Any, conditions: Conditions) -> Any:
        return self.layout.flow(c, conditions)

    def solve(self, c: Any, conditions: Conditions, rhs: Any) -> Any:
        def product(x: Any) -> Any:
            _, change = jax.jvp(lambda c: self.flow(c, conditions), (c,), (x,))
            return jax.tree.map(jnp.negative, change)

        def transposed(solve: Any) -> Any:
            return lambda y: jax.vjp(solve, y)[1](y)[0]

        full = partial(self.layout.solve, c, conditions)
        short = partial(self.layout.solve, c, conditions.without_braking(), braking=False)

        def either(full: Any, short: Any, _: Any, y: Any) -> Any:
            if not self.shortcut:
                return full(y)
            return jax.lax.cond(jnp.any(conditions.brakes()), full, short, y)

        solves = partial(either, full, short), partial(either, transposed(full), transposed(short))
        return jax.lax.custom_linear_solve(product, rhs, *solves)


def as_root(equations: Equations, c: Any, conditions: Any) -> Any:
    """`c` itself, with the derivatives of the root of `equations.flow(c, conditions)`."""
    return _as_root(equations, c, conditions)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _as_root(equations: Equations, c: Any, conditions: Any) -> Any:
    return c


@_as_root.defjvp
def _as_root_jvp(equations: Equations, primals: tuple, tangents: tuple) -> tuple:
    # Going through `_as_root` again makes this rule differentiable, for higher orders.
    c, conditions = _as_root(equations, *primals), primals[1]
    _, push = jax.jvp(partial(equations.flow, c), (conditions,), (tangents[1],))
    return c, equations.solve(c, conditions, push)
