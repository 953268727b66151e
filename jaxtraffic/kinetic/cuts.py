"""The model written as flows across the cuts between neighbouring speed classes.

With c the fraction of one population in classes up to j, and C the same for the mixture,

    dcⱼ/dτ = R (1 − cⱼ) Cⱼ + Q (cⱼ₊₁ − cⱼ)(Cⱼ₊₁ − Cⱼ) − P (cⱼ − cⱼ₋₁)(1 − Cⱼ₋₁),    R = 1 − P.

These conserve each population by construction, so unlike the equations for f their Jacobian is
regular, which Newton's method and implicit differentiation both need.
"""

from typing import Any, NamedTuple

Triple = tuple[Any, Any, Any]
"""Cumulative fractions at the cut below, this cut, and the cut above."""


class Conditions(NamedTuple):
    """All that an equilibrium depends on, where all populations share a law."""

    weights: tuple[Any, ...]
    up: Any
    down: Any


def cut_flow(own: Triple, mix: Triple, up: Any, down: Any) -> Any:
    """The net flow down across a cut."""
    return (
        (1 - up) * (1 - own[1]) * mix[1]
        + down * (own[2] - own[1]) * (mix[2] - mix[1])
        - up * (own[1] - own[0]) * (1 - mix[0])
    )


def cut_slopes(own: Triple, mix: Triple, up: Any, down: Any) -> tuple[Triple, Triple]:
    """The derivatives of `cut_flow` with respect to `own` and to `mix`."""
    own_below, own_above = up * (1 - mix[0]), down * (mix[2] - mix[1])
    mix_below, mix_above = up * (own[1] - own[0]), down * (own[2] - own[1])
    return (
        (own_below, -(1 - up) * mix[1] - own_above - own_below, own_above),
        (mix_below, (1 - up) * (1 - own[1]) - mix_above, mix_above),
    )
