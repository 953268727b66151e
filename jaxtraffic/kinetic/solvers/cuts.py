"""The equilibrium equations, as flows across cuts between speed classes, and their closed form.

With c the fraction of one population in classes up to j, and C the same for the mixture,

    dcⱼ/dτ = R (1 − cⱼ) Cⱼ + Q (cⱼ₊₁ − cⱼ)(Cⱼ₊₁ − Cⱼ) − P (cⱼ − cⱼ₋₁)(1 − Cⱼ₋₁),    R = 1 − P.

These conserve each population by construction, so unlike the equations for f their Jacobian is
regular, which Newton's method and implicit differentiation both need.

With Q = 0 a cut depends on no higher class, so `solve_next_cut` solves them from the lowest up.
Each population that can pass a cut leaves a fraction x of its remaining vehicles below it, and
docs/model.md derives the equation for x. With Q > 0 the same step lets every vehicle over the cut
brake across it, which bounds c from above.
"""

from collections.abc import Iterable, Sequence
from functools import reduce
from operator import add, or_
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxtraffic.kinetic.checks import round_off

Triple = tuple[Any, Any, Any]
"""Cumulative fractions at the cut below, this cut, and the cut above."""

Cut = tuple[tuple[Any, ...], Any]
"""The fractions below a cut: of the populations that can pass it, by law, and of the mixture."""

# At the critical point a step may do no more than halve the distance to the root.
_MOST_STEPS = 128


class CutCoefficients(NamedTuple):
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

    def without_braking(self) -> "CutCoefficients":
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


def cut_flow_near_transition(own: Triple, mix: Triple, lead: Any, up: Any, down: Any) -> Any:
    """`cut_flow`, rearranged so that it does not cancel near the transition. `lead` is Cⱼ − cⱼ.

    There c is as small as R − P, and the flow is of the order of their product.
    """
    return (
        (1 - 2 * up) * own[1]
        + (1 - up) * ((1 - own[1]) * lead - own[1] * own[1])
        + up * (own[1] * mix[0] + own[0] * (1 - mix[0]))
        + down * (own[2] - own[1]) * (mix[2] - mix[1])
    )


def flows(
    own: Sequence[Triple], mix: Triple, coefficients: CutCoefficients, careful: bool
) -> list[Any]:
    """The net flow of each population down across a cut, if `careful` without cancellation."""
    if not careful:
        return [cut_flow(x, mix, *coefficients.chances(p)) for p, x in enumerate(own)]
    weights = coefficients.weights
    leads = [
        total(weights[q] * (other[1] - x[1]) for q, other in enumerate(own) if q != p)
        for p, x in enumerate(own)
    ]
    return [
        cut_flow_near_transition(x, mix, leads[p], *coefficients.chances(p))
        for p, x in enumerate(own)
    ]


def cut_slopes(own: Triple, mix: Triple, up: Any, down: Any) -> tuple[Triple, Triple]:
    """The derivatives of `cut_flow` with respect to `own` and to `mix`."""
    own_below, own_above = up * (1 - mix[0]), down * (mix[2] - mix[1])
    mix_below, mix_above = up * (own[1] - own[0]), down * (own[2] - own[1])
    return (
        (own_below, -(1 - up) * mix[1] - own_above - own_below, own_above),
        (mix_below, (1 - up) * (1 - own[1]) - mix_above, mix_above),
    )


def solve_next_cut(
    last: Cut, topped: Sequence[Any], faster: Sequence[Any], chances: CutCoefficients
) -> Cut:
    """The fractions below the next cut.

    For each law, `topped` and `faster` are the weights of the populations whose top class is just
    below that cut, and above it. The second may be None where there are none.
    """
    own, below = last
    remaining = [1 - c for c in own]
    settled = total(r * w for r, w in zip(remaining, topped, strict=True))
    laws = [law for law, weight in enumerate(faster) if weight is not None]
    climbing = [remaining[law] * faster[law] for law in laws]
    if len(laws) == 1:
        staying = [_staying_under_one_law(below, settled, climbing[0], *chances.chances(laws[0]))]
    else:
        staying = _staying_by_vehicle(below, settled, climbing, [*map(chances.chances, laws)])
    moved = {law: own[law] + remaining[law] * x for law, x in zip(laws, staying, strict=True)}
    return (
        tuple(moved.get(law, 1) for law in range(len(own))),
        below + settled + total(m * x for m, x in zip(climbing, staying, strict=True)),
    )


def _staying_under_one_law(below: Any, settled: Any, climbing: Any, up: Array, down: Any) -> Array:
    """The x that they all share, which is the larger root of a x² + b x − e."""
    stay = 1 - up - down
    # Above the critical point, an error ε in P − R grows to ε^(1/2^j) in class j. So an
    # occupancy within round-off of it must count as on it.
    margin = jnp.where(jnp.abs(up - stay) <= round_off(up), 0, up - stay)
    a = stay * climbing
    e = stay * (below + settled) + down
    b = margin * climbing + up * settled + e
    above, under = _larger_root(a, b, e)
    # It is 0/0 only for an absent population that has nobody left to pass, and so stays. Where
    # nobody speeds up it is exactly 1, so that a standing queue has no flux made of round-off.
    moves = (above < under) & (up > 0)
    return jnp.where(moves, above, 1) / jnp.where(moves, under, 1)


def _larger_root(a: Any, b: Any, e: Any) -> tuple[Array, Array]:
    """That of a x² + b x − e, as a numerator and a denominator, in the form that can't cancel."""
    root = jnp.sqrt(b * b + 4 * a * e)
    return jnp.where(b > 0, 2 * e, root - b), jnp.where(b > 0, b + root, 2 * a)


def _staying_by_vehicle(
    below: Any, settled: Any, climbing: list[Array], laws: list[tuple[Array, Any]]
) -> list[Array]:
    """Each law's x, at the largest root of C = D + Σ m x(C).

    Each x is a hyperbola in C. A step replaces their sum with the one hyperbola that touches it at
    the last C, and solves that quadratic. It lies above the sum, so C falls to the largest root,
    and does so in one step where the laws agree.
    """
    moving, fixed = total(climbing), below + settled
    weights = [m / jnp.where(moving > 0, moving, 1) for m in climbing]
    rates = [(jnp.maximum(up * (settled + moving), 0), 1 - up - down, down) for up, down in laws]

    def staying(mix: Array) -> list[Array]:
        held = [jnp.where(leaving > 0, stay * mix + down, 1) for leaving, stay, down in rates]
        return [x / (x + leaving) for x, (leaving, *_) in zip(held, rates, strict=True)]

    def step(carry: tuple) -> tuple:
        """The hyperbola is `moving` × (intercept + slope C) / (level + slope C)."""
        mix, _, count = carry
        each = staying(mix)
        mean = total(w * x for w, x in zip(weights, each, strict=True))
        intercept = level = slope = 0
        for weight, x, (leaving, stay, down) in zip(weights, each, rates, strict=True):
            both = jnp.where(leaving > 0, stay * mix + down + leaving, 1)
            pull = weight * (leaving / both) / both
            intercept += weight * (x - mean) ** 2 + pull * down
            level, slope = level + pull * (leaving + down), slope + pull * stay
        b, e = level - slope * (fixed + moving), fixed * level + moving * intercept
        above, under = _larger_root(slope, b, e)
        lower = jnp.minimum(jnp.where(under > 0, above / under, fixed + moving), mix)
        # It converges quadratically, so the next step would be round-off.
        return lower, jnp.any(mix - lower > round_off(mix) ** 0.5 * mix), count + 1

    # In free flow the class stays exactly empty, also within round-off of the critical point.
    gain = total(
        jnp.where(m > 0, m * stay / leaving, 0) + jnp.where(m * down > 0, jnp.inf, 0)
        for m, (leaving, stay, down) in zip(climbing, rates, strict=True)
    )
    empty = (fixed == 0) & (gain <= 1 + 2 * round_off(gain))
    start = (jnp.where(empty, 0, jnp.ones_like(gain)), True, 0)
    return staying(jax.lax.while_loop(lambda x: x[1] & (x[2] < _MOST_STEPS), step, start)[0])
