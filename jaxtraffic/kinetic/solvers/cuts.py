"""The model written as flows across the cuts between neighbouring speed classes.

With c the fraction of one population in classes up to j, and C the same for the mixture,

    dcⱼ/dτ = R (1 − cⱼ) Cⱼ + Q (cⱼ₊₁ − cⱼ)(Cⱼ₊₁ − Cⱼ) − P (cⱼ − cⱼ₋₁)(1 − Cⱼ₋₁),    R = 1 − P.

These conserve each population by construction, so unlike the equations for f their Jacobian is
regular, which Newton's method and implicit differentiation both need.
"""

from collections.abc import Iterable, Sequence
from functools import reduce
from operator import add, or_
from typing import Any, NamedTuple

from jaxtyping import Array, Bool

Triple = tuple[Any, Any, Any]
"""Cumulative fractions at the cut below, this cut, and the cut above."""


class Conditions(NamedTuple):
    """All that an equilibrium depends on. Each entry is an array over the points of a batch.

    `weights` has each population's share of the vehicles. `up` and `down` have its P and Q, or a
    single entry where all populations share a law.
    """

    weights: tuple[Array, ...]
    up: tuple[Array, ...]
    down: tuple[Any, ...]

    def chances(self, population: int) -> tuple[Array, Any]:
        """P and Q."""
        law = population if len(self.up) > 1 else 0
        return self.up[law], self.down[law]

    def mixture(self, values: Sequence[Any]) -> Array:
        """The mean over the vehicles of a value for each population."""
        return total(w * x for w, x in zip(self.weights, values, strict=True))

    def brakes(self) -> Bool[Array, " points"]:
        return reduce(or_, (down > 0 for down in self.down))

    def without_braking(self) -> "Conditions":
        return self._replace(down=(0,) * len(self.down))


def total(terms: Iterable[Any]) -> Any:
    """A sum without the leading 0 of `sum`, which the compiler would have to keep."""
    first, *rest = list(terms) or [0]
    return reduce(add, rest, first)


def cut_flow(own: Triple, mix: Triple, up: Any, down: Any) -> Any:
    """The net flow down across a cut."""
    return (
        (1 - up) * (1 - own[1]) * mix[1]
        + down * (own[2] - own[1]) * (mix[2] - mix[1])
        - up * (own[1] - own[0]) * (1 - mix[0])
    )


def careful_cut_flow(own: Triple, mix: Triple, lead: Any, up: Any, down: Any) -> Any:
    """`cut_flow`, rearranged so that it does not cancel near the transition. `lead` is Cⱼ − cⱼ.

    There c is as small as R − P, and the flow is of the order of their product.
    """
    return (
        (1 - 2 * up) * own[1]
        + (1 - up) * ((1 - own[1]) * lead - own[1] * own[1])
        + up * (own[1] * mix[0] + own[0] * (1 - mix[0]))
        + down * (own[2] - own[1]) * (mix[2] - mix[1])
    )


def flows(own: Sequence[Triple], mix: Triple, conditions: Conditions, careful: bool) -> list[Any]:
    """The net flow of each population down across a cut."""
    if not careful:
        return [cut_flow(x, mix, *conditions.chances(p)) for p, x in enumerate(own)]
    weights = conditions.weights
    leads = [
        total(weights[q] * (other[1] - x[1]) for q, other in enumerate(own) if q != p)
        for p, x in enumerate(own)
    ]
    return [careful_cut_flow(x, mix, leads[p], *conditions.chances(p)) for p, x in enumerate(own)]


def cut_slopes(own: Triple, mix: Triple, up: Any, down: Any) -> tuple[Triple, Triple]:
    """The derivatives of `cut_flow` with respect to `own` and to `mix`."""
    own_below, own_above = up * (1 - mix[0]), down * (mix[2] - mix[1])
    mix_below, mix_above = up * (own[1] - own[0]), down * (own[2] - own[1])
    return (
        (own_below, -(1 - up) * mix[1] - own_above - own_below, own_above),
        (mix_below, (1 - up) * (1 - own[1]) - mix_above, mix_above),
    )
