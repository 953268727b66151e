"""Derivatives of a root by the implicit function theorem, whichever solver found it.

If flow(c, θ) = 0, then dc = −J⁻¹ (∂flow/∂θ) dθ, where J = ∂flow/∂c. So a derivative costs one
linear solve, and the solver's iterations are never differentiated.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import jax
import jax.numpy as jnp

from jaxtraffic.kinetic.solvers.cuts import CutCoefficients
from jaxtraffic.kinetic.solvers.layouts import Layout, Unrolled


class Equations(Protocol):
    def flow(self, c: Any, coefficients: Any, /) -> Any: ...

    def solve(self, c: Any, coefficients: Any, rhs: Any, /) -> Any:
        """Solve −J x = rhs, for the Jacobian J of `flow` with respect to c."""


def equations_of(layout: Layout, large: bool) -> Equations:
    """A small unrolled solve is the quickest to compile as it stands."""
    return (
        layout
        if isinstance(layout, Unrolled) and not large
        else _LinearSolveEquations(layout, large)
    )


@dataclass(frozen=True)
class _LinearSolveEquations:
    """A layout's equations, with a solve that only supplies values and is never differentiated.

    So it may hold loops, which not every JAX can transpose, and a `shortcut`: where nobody in the
    batch brakes it goes cut by cut, as the closed form does. Higher derivatives still come from
    the whole Jacobian, since Q can be 0 and have a slope.
    """

    layout: Layout
    shortcut: bool

    def flow(self, c: Any, coefficients: CutCoefficients) -> Any:
        return self.layout.flow(c, coefficients)

    def solve(self, c: Any, coefficients: CutCoefficients, rhs: Any) -> Any:
        def product(x: Any) -> Any:
            _, change = jax.jvp(lambda c: self.flow(c, coefficients), (c,), (x,))
            return jax.tree.map(jnp.negative, change)

        def transposed(solve: Any) -> Any:
            return lambda y: jax.vjp(solve, y)[1](y)[0]

        full = partial(self.layout.solve, c, coefficients)
        short = partial(self.layout.solve, c, coefficients.without_braking(), braking=False)

        def either(full: Any, short: Any, _: Any, y: Any) -> Any:
            if not self.shortcut:
                return full(y)
            return jax.lax.cond(jnp.any(coefficients.brakes()), full, short, y)

        solves = partial(either, full, short), partial(either, transposed(full), transposed(short))
        return jax.lax.custom_linear_solve(product, rhs, *solves)


def with_implicit_derivatives(equations: Equations, c: Any, coefficients: Any) -> Any:
    """`c` itself, with the derivatives of the root of `equations.flow(c, coefficients)`."""
    return _root(equations, c, coefficients)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _root(equations: Equations, c: Any, coefficients: Any) -> Any:
    return c


@_root.defjvp
def _root_jvp(equations: Equations, primals: tuple, tangents: tuple) -> tuple:
    # Going through `_root` again makes this rule differentiable, for higher orders.
    c, coefficients = _root(equations, *primals), primals[1]
    _, push = jax.jvp(partial(equations.flow, c), (coefficients,), (tangents[1],))
    return c, equations.solve(c, coefficients, push)
