"""Parameters with their roles, priors and bounds, and the map from the vector that searches move.

That vector, z, is unconstrained. The logistic function takes each entry to a fraction of its
parameter's range, so any real z is inside the bounds. `values_at` is that map, and `unconstrained`
its inverse.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import StrEnum
from functools import lru_cache
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jaxtraffic.kinetic.checks import array_library

Values = Mapping[str, Any]
Pair = tuple[float, float]

ASSUMED, MEASURED = "assumed", "measured"
POSITIVE, ANY_NUMBER, FRACTION = (1e-6, 1e30), (-1e30, 1e30), (0.0, 1.0)
CEILING_RATIO, FLOOR_RATIO = 0.999, 1.1
"""How near, as a ratio, a value may come to its ceiling and to its floor. Two speed classes need
only differ, but a truck that is not a tenth longer than a car is a car."""
_FLAT_SD = math.pi / math.sqrt(3)  # Of z, for a value that is spread evenly over its range.


class Role(StrEnum):
    """What a parameter is. Nothing is inferred from its name."""

    LAW = "law"  # α and γ
    BEND = "bend"  # How the learned law departs from the paper's
    RULE = "rule"  # A float of a user's law, rate or games
    LENGTH = "length"
    SPEED = "speed"
    DENSITY = "density"
    MIXTURE = "mixture"
    EFFECT = "effect"  # Of a condition on other parameters
    NOISE = "noise"
    OTHER = "other"


OF_THE_PAPER = (Role.LAW, Role.LENGTH)
"""These are fitted with the paper's law, and keep their values while it is bent."""


@dataclass(frozen=True)
class Parameter:
    """A normal prior (`mean`, `sd`) cut off at the bounds, or a flat one where `sd` is None.

    Attributes:
        lower, upper: The bounds. Equal ones fix it.
        limits: How far a user or a condition may move it.
        logarithmic: Whether it is searched, and its flat prior is flat, in its logarithm.
        log_normal: Whether `mean` is the prior's median, and `sd` that of the logarithm.
        ceiling, floor: An earlier parameter that it stays below, or above.
        base: An earlier parameter that is added to it, as the gap is to a vehicle's body.
        moves: For an effect, the parameters that it acts on.
        held: `ASSUMED` or `MEASURED`, if the search leaves it alone. Unlike a fixed value, a held
            one is uncertain by `sd`, and that widens the other intervals.
    """

    name: str
    role: Role
    unit: str
    mean: float
    sd: float | None
    lower: float
    upper: float
    limits: Pair = POSITIVE
    logarithmic: bool = False
    log_normal: bool = False
    ceiling: str | None = None
    floor: str | None = None
    base: str | None = None
    moves: tuple[str, ...] = ()
    held: str | None = None

    @property
    def fixed(self) -> bool:
        return self.lower == self.upper

    @property
    def free(self) -> bool:
        return not (self.fixed or self.held)

    def at(self, value: float) -> Parameter:
        return replace(self, mean=value, lower=value, upper=value)


Parameters = tuple[Parameter, ...]


def log_normal(name: str, role: Role, unit: str, prior: Pair, bounds: Pair) -> Parameter:
    """`prior` is the median, and the standard deviation of the logarithm."""
    return Parameter(name, role, unit, *prior, *bounds, logarithmic=True, log_normal=True)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Priors:
    """`Parameters` as a pytree, so that other priors and bounds need no new compilation.

    Attributes:
        forms: The parameters, with their numbers blanked.
        numbers: Their means, standard deviations, and lower and upper bounds.
    """

    forms: Parameters = field(metadata={"static": True})
    numbers: Float[Any, "4 P"]

    @staticmethod
    @lru_cache(64)
    def of(parameters: Parameters) -> Priors:
        forms = tuple(replace(p.at(0), sd=None, held=None) for p in parameters)
        numbers = [[p.mean, p.sd or math.inf, p.lower, p.upper] for p in parameters]
        return Priors(forms, np.array(numbers, float).T)

    def values(self, z: Any) -> dict[str, Any]:
        """The values for z (..., P)."""
        xp = array_library(z)
        _, _, lower, upper = xp.expand_dims(self.numbers, tuple(range(1, z.ndim)))
        fractions = (1 + xp.tanh(z / 2)) / 2
        logarithmic = np.array([p.logarithmic for p in self.forms], ndmin=z.ndim)
        ratio = xp.where(logarithmic, upper, 1) / xp.where(logarithmic, lower, 1)
        plain = xp.where(logarithmic, lower * ratio**fractions, lower + (upper - lower) * fractions)
        values: dict[str, Any] = {}
        for i, p in enumerate(self.forms):
            values[p.name] = plain[..., i]
            if p.floor or p.ceiling or p.base:
                (low, high), part = (
                    _tightened(p, lower[..., i], upper[..., i], values),
                    fractions[..., i],
                )
                values[p.name] = (
                    low * (high / low) ** part if p.logarithmic else low + (high - low) * part
                )
        return values

    def residuals(self, z: Any, values: Values) -> Any:
        """(..., 2P) standard deviations from each prior's centre, then from each range's middle.

        The second half makes a prior on z one on the value, and keeps the value off its bounds.
        """
        xp = array_library(z)
        mean, sd, _, _ = xp.expand_dims(self.numbers, tuple(range(1, z.ndim)))
        x = xp.stack([values[p.name] for p in self.forms], axis=-1)
        log_normal = np.array([p.log_normal for p in self.forms], ndmin=z.ndim)
        ratio = xp.where(log_normal, x, 1) / xp.where(log_normal, mean, 1)
        misses = xp.where(log_normal, xp.log(ratio), x - mean) / sd
        return xp.concatenate([misses, z / _FLAT_SD], axis=-1)


def _tightened(p: Parameter, lower: Any, upper: Any, earlier: Values) -> tuple[Any, Any]:
    """The bounds, tightened by the value of its floor or ceiling, or raised by its base."""
    xp = array_library(lower)
    if p.floor:
        return xp.maximum(lower, FLOOR_RATIO * earlier[p.floor]), upper
    if p.ceiling:
        return lower, xp.minimum(upper, CEILING_RATIO * earlier[p.ceiling])
    return (lower + earlier[p.base], upper + earlier[p.base]) if p.base else (lower, upper)


def values_at(parameters: Parameters, z: Any) -> dict[str, Any]:
    return Priors.of(parameters).values(z)


def unconstrained(parameters: Sequence[Parameter], values: Values, margin: float = 1e-9) -> Any:
    """The z (..., P) of these values, kept `margin` of each range away from its bounds."""
    z = []
    placed: dict[str, Any] = {}
    for p in parameters:
        lower, upper = _tightened(p, p.lower, p.upper, placed)
        placed[p.name] = value = np.clip(values[p.name], lower, np.maximum(upper, lower))
        scale = np.log if p.logarithmic else np.asarray
        fraction = (scale(value) - scale(lower)) / np.maximum(scale(upper) - scale(lower), 1e-12)
        fraction = np.where(p.fixed, 0.5, np.clip(fraction, margin, 1 - margin))
        z.append(np.log(fraction / (1 - fraction)))
    return np.stack(z, axis=-1)


def prior_centre(parameters: Sequence[Parameter], margin: float = 1e-9) -> np.ndarray:
    """The z of the priors' centres."""
    return unconstrained(parameters, {p.name: p.mean for p in parameters}, margin)
