"""Two ways to hold the cumulative fractions c of a batch of mixtures, and to go through the cuts.

`Unrolled` writes out every cut. It is the faster, but its compile time grows with its size.
`Scanned` loops over the cuts, and compiles in the same time for any number of classes. In both,
`tops` has each population's number of classes, and the last axis of every array is the points.
"""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtraffic.kinetic.solvers.cuts import (
    Cut,
    CutCoefficients,
    Triple,
    flows,
    solve_next_cut,
    total,
)
from jaxtraffic.kinetic.solvers.elimination import (
    EliminatedRow,
    PivotGuard,
    eliminate,
    skip_singular,
    solve_in_blocks,
    substitute,
)

# Beyond these, writing out the elimination costs more in compile time than it saves.
_MOST_UNROLLED_UNKNOWNS = 8
_MOST_POPULATIONS_WRITTEN_OUT = 4


def layout_for(tops: tuple[int, ...]) -> "Layout":
    """The layout for populations with these numbers of classes."""
    unknowns = sum(tops) - len(tops)
    return Unrolled(tops) if unknowns <= _MOST_UNROLLED_UNKNOWNS else Scanned(tops)


@dataclass(frozen=True)
class Unrolled:
    """The state has a dict for each cut, from the populations that can cross it to their c."""

    tops: tuple[int, ...]

    def _crossing(self, j: int) -> list[int]:
        return [p for p, top in enumerate(self.tops) if j < top - 1]

    def sweep(self, coefficients: CutCoefficients) -> list[dict]:
        """The closed form, from the lowest cut up."""
        laws, weights = len(coefficients.up), coefficients.weights
        cut: Cut = ((0.0,) * laws, 0.0)
        c = []
        for j in range(max(self.tops) - 1):
            crossing = self._crossing(j)
            ending = [p for p, top in enumerate(self.tops) if top == j + 1]
            if laws == 1:
                topped, faster = ([total(weights[p] for p in x)] for x in (ending, crossing))
            else:
                topped = [w if p in ending else 0 for p, w in enumerate(weights)]
                faster = [w if p in crossing else None for p, w in enumerate(weights)]
            cut = solve_next_cut(cut, topped, faster, coefficients)
            c.append({p: cut[0][p % laws] for p in crossing})
        return c

    def _neighbours(self, c: list[dict], coefficients: CutCoefficients) -> list[tuple[list, Any]]:
        """At each cut, each population's triple and the mixture's."""
        each = [[0, *(cut.get(p, 1) for cut in c), 1] for p in range(len(self.tops))]
        mix = [0, *(coefficients.mixture([own[j + 1] for own in each]) for j in range(len(c))), 1]
        return [([own[j : j + 3] for own in each], mix[j : j + 3]) for j in range(len(c))]

    def flow(
        self, c: list[dict], coefficients: CutCoefficients, careful: bool = False
    ) -> list[dict]:
        each = [flows(*x, coefficients, careful) for x in self._neighbours(c, coefficients)]
        return [{p: flow[p] for p in cut} for cut, flow in zip(c, each, strict=True)]

    def solve(
        self,
        c: list[dict],
        coefficients: CutCoefficients,
        rhs: list[dict],
        *,
        damping: Any = None,
        guard: PivotGuard = skip_singular,
        braking: bool = True,
    ) -> list[dict]:
        """Solve (damping − Jacobian) x = rhs. Without `braking`, no cut depends on the next."""
        rows: list[dict[int, EliminatedRow]] = [{}]
        for j, (own, mix) in enumerate(self._neighbours(c, coefficients)):
            above = self._crossing(j + 1) if braking else []
            known = (coefficients, rhs[j], rows[-1], above, damping, lambda _, pivot: guard(pivot))
            rows.append(eliminate(own, mix, *known))
        x: list[dict] = [{}]
        for cut in reversed(rows[1:]):
            x.insert(0, substitute(cut, x[0]))
        return x[:-1]

    def cumulative(self, c: list[dict], population: int) -> list[Float[Array, " points"]]:
        return [cut[population] for cut in c if population in cut]

    def mean_speed(self, c: list[dict], population: int, gains: Array) -> Any:
        """`gains` has the speed gained across each cut."""
        return total(gains[j] * (1 - x) for j, x in enumerate(self.cumulative(c, population)))


@dataclass(frozen=True)
class Scanned:
    """The state has an array (cuts, points) for each population, which is 1 from its top up."""

    tops: tuple[int, ...]

    @property
    def _cuts(self) -> np.ndarray:
        return np.arange(max(self.tops) - 1, dtype=np.int32)

    def _open(self, population: int) -> np.ndarray:
        return self._cuts[:, None] < self.tops[population] - 1

    def sweep(self, coefficients: CutCoefficients) -> list[Array]:
        """The closed form."""
        laws, populations = (
            len(coefficients.up),
            list(zip(coefficients.weights, self.tops, strict=True)),
        )

        def step(cut: Any, j: Any) -> tuple[Cut, tuple]:
            topped = [jnp.where(j + 1 == top, w, 0) for w, top in populations]
            faster = [jnp.where(j + 1 < top, w, 0) for w, top in populations]
            if laws == 1:
                topped, faster = [total(topped)], [total(faster)]
            cut = solve_next_cut(cut, topped, faster, coefficients)
            return cut, cut[0]

        zero = jnp.zeros_like(coefficients.up[0])
        _, below = jax.lax.scan(step, ((zero,) * laws, zero), self._cuts)
        return [jnp.where(self._open(p), below[p % laws], 1) for p in range(len(self.tops))]

    def flow(
        self, c: list[Array], coefficients: CutCoefficients, careful: bool = False
    ) -> list[Array]:
        coefficients = jax.tree.map(lambda x: x[None], coefficients)
        each = [_with_ends(x) for x in c]
        mix = _triples(coefficients.mixture(each))
        flow = flows([_triples(own) for own in each], mix, coefficients, careful)
        return [jnp.where(self._open(p), x, 0) for p, x in enumerate(flow)]

    def solve(
        self,
        c: list[Array],
        coefficients: CutCoefficients,
        rhs: list[Array],
        *,
        damping: Any = None,
        guard: PivotGuard = skip_singular,
        braking: bool = True,
    ) -> list[Array]:
        """Solve (damping − Jacobian) x = rhs. Without `braking`, no cut depends on the next."""
        each, populations = [_with_ends(x) for x in c], range(len(c))
        if len(c) > _MOST_POPULATIONS_WRITTEN_OUT:
            active = np.hstack([self._open(p) for p in populations])
            stacked = _triples(jnp.stack(each, axis=1))
            return solve_in_blocks(stacked, active, coefficients, rhs, damping, guard)
        above = list(populations) if braking else []

        def down_the_matrix(below: dict[int, EliminatedRow], cut: tuple) -> tuple[dict, dict]:
            j, right = cut
            own: list = [[_row(x, j + k) for k in range(3)] for x in each]
            mix: Any = [coefficients.mixture([x[k] for x in own]) for k in range(3)]

            def pivot_of(p: int, pivot: Array) -> Array:
                return jnp.where(j < self.tops[p] - 1, guard(pivot), jnp.inf)

            rows = eliminate(own, mix, coefficients, right, below, above, damping, pivot_of)
            return rows, rows

        zero = jnp.zeros_like(coefficients.up[0])
        start = {p: EliminatedRow(zero, dict.fromkeys(above, zero)) for p in populations}
        _, rows = jax.lax.scan(down_the_matrix, start, (self._cuts, dict(enumerate(rhs))))
        if not braking:
            return [rows[p].offset for p in populations]
        nothing = dict.fromkeys(populations, zero)
        _, x = jax.lax.scan(lambda x, cut: (substitute(cut, x),) * 2, nothing, rows, reverse=True)
        return [x[p] for p in populations]

    def cumulative(self, c: list[Array], population: int) -> Float[Array, "cuts points"]:
        return c[population][: self.tops[population] - 1]

    def mean_speed(self, c: list[Array], population: int, gains: Array) -> Array:
        """`gains` has the speed gained across each cut."""
        own = self.cumulative(c, population)
        return jnp.sum(gains[: len(own), None] * (1 - own), axis=0)


def _with_ends(c: Array) -> Array:
    return jnp.concatenate([jnp.zeros_like(c[:1]), c, jnp.ones_like(c[:1])])


def _triples(c: Array) -> Triple:
    return c[:-2], c[1:-1], c[2:]


def _row(x: Array, index: Array) -> Array:
    return jax.lax.dynamic_index_in_dim(x, index, keepdims=False, allow_negative_indices=False)


Layout = Unrolled | Scanned
