"""Parameters with their priors and bounds, a user's changes to them, and the map that searches use.

A search moves an unconstrained vector z. The logistic function takes each entry to a fraction of
its parameter's range, so that any real z is inside the bounds. `values_at` is that map, and
`unconstrained` its inverse.
"""

from __future__ import annotations

import difflib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtraffic.errors import InputError

Values = Mapping[str, Any]
Pair = tuple[float, float]

ASSUMED, MEASURED = "assumed", "measured"
ANY_NUMBER = (-math.inf, math.inf)
CEILING_RATIO, FLOOR_RATIO = 0.999, 1.1
"""How near, as a ratio, a value may come to its ceiling and to its floor. Two speed classes need
only differ, but a truck that is not a tenth longer than a car is a car."""
_STEP = 1e-5  # In z, for central differences: near the cube root of float64's precision.


@dataclass(frozen=True)
class Parameter:
    """A normal prior (`mean`, `sd`) cut off at the bounds, or a flat one where `sd` is None.

    Attributes:
        lower, upper: The bounds. Equal ones fix it.
        limits: How far a user may move the bounds.
        logarithmic: Whether it is searched, and its flat prior is flat, in its logarithm.
        log_normal: Whether `mean` is the prior's median, and `sd` that of the logarithm.
        ceiling, floor: An earlier parameter that it stays below, or above.
        held: `ASSUMED` or `MEASURED`, if the search leaves it alone. Unlike a fixed value, a held
            one is uncertain by `sd`, and that widens the other intervals.
    """

    name: str
    unit: str
    mean: float
    sd: float | None
    lower: float
    upper: float
    limits: Pair = (1e-6, math.inf)
    logarithmic: bool = False
    log_normal: bool = False
    ceiling: str | None = None
    floor: str | None = None
    held: str | None = None

    @property
    def fixed(self) -> bool:
        return self.lower == self.upper

    @property
    def free(self) -> bool:
        return not (self.fixed or self.held)

    def at(self, value: float) -> Parameter:
        return replace(self, mean=value, lower=value, upper=value)


def customise(
    defaults: Sequence[Parameter],
    fix: Mapping[str, float],
    bounds: Mapping[str, Pair],
    priors: Mapping[str, Pair],
) -> tuple[Parameter, ...]:
    """The parameters with a user's choices applied and checked."""
    chosen = {parameter.name: parameter for parameter in defaults}
    for name in (*fix, *bounds, *priors):
        if name not in chosen:
            close = "".join(
                f" Did you mean {x}?" for x in difflib.get_close_matches(name, chosen, 1)
            )
            raise InputError(f"This fit has no {name!r}.{close} It has {', '.join(chosen)}.")
        if name in fix and (name in bounds or name in priors):
            raise InputError(f"{name} is fixed, so it can't have bounds or a prior. Drop one.")
    for name, pair in priors.items():
        mean, sd = _numbers(pair, 2, f"The prior of {name} must be a mean and a spread")
        if sd <= 0:
            raise InputError(f"The spread of {name}'s prior must be positive. Fix it instead.")
        chosen[name] = replace(chosen[name], mean=mean, sd=sd, log_normal=False)
    for name, pair in bounds.items():
        lower, upper = _numbers(pair, 2, f"The bounds of {name} must be two finite numbers")
        if lower >= upper:
            raise InputError(f"The lower bound of {name} must be below its upper bound.")
        chosen[name] = replace(chosen[name], lower=lower, upper=upper)
    for name, value in fix.items():
        chosen[name] = chosen[name].at(*_numbers([value], 1, f"{name} must be a finite number"))
    for p in chosen.values():
        if not p.limits[0] <= p.lower <= p.upper <= p.limits[1]:
            raise InputError(f"{p.name} must lie between {p.limits[0]:g} and {p.limits[1]:g}.")
        if p.name in priors and not p.lower <= p.mean <= p.upper:
            raise InputError(
                f"The prior mean of {p.name} is outside its bounds, {p.lower:g} to {p.upper:g}. "
                "Move the bounds too."
            )
    return _with_consistent_bounds(chosen)


def _numbers(given: Any, count: int, message: str) -> list[float]:
    try:
        numbers = [float(x) for x in given]
    except (TypeError, ValueError):
        numbers = []
    if len(numbers) != count or not all(map(math.isfinite, numbers)):
        raise InputError(f"{message}, but got {given!r}.")
    return numbers


def _with_consistent_bounds(chosen: dict[str, Parameter]) -> tuple[Parameter, ...]:
    """Tighten the bounds of every ceiling and floor, so that no range is ever empty."""
    for name in reversed(chosen):
        if (longer := chosen[name]).floor is not None:
            shorter, most = chosen[longer.floor], longer.upper * CEILING_RATIO / FLOOR_RATIO
            if shorter.lower < most:
                chosen[shorter.name] = replace(shorter, upper=min(shorter.upper, most))
            else:  # The user's own values put them the other way round.
                chosen[name] = replace(longer, floor=None)
        below = chosen[name]
        if below.ceiling is not None:
            above, least = chosen[below.ceiling], below.lower / CEILING_RATIO**2
            if above.upper <= least:
                raise InputError(
                    f"{name} must be below {above.name}, but is at least {below.lower:g} while "
                    f"{above.name} is at most {above.upper:g}. Change one of them."
                )
            chosen[above.name] = replace(above, lower=max(above.lower, least))
    return tuple(chosen.values())


def array_library(*arrays: Any) -> Any:
    """JAX's NumPy if any is a JAX array, and otherwise NumPy, which needs no compiling."""
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


def bounds_given(p: Parameter, earlier: Values) -> tuple[Any, Any]:
    """The bounds, tightened by the value of its floor or ceiling."""
    if p.floor and not p.fixed:
        least = FLOOR_RATIO * earlier[p.floor]
        return array_library(least).maximum(p.lower, least), p.upper
    if p.ceiling and not p.fixed:
        most = CEILING_RATIO * earlier[p.ceiling]
        return p.lower, array_library(most).minimum(p.upper, most)
    return p.lower, p.upper


def values_at(parameters: Sequence[Parameter], z: Any) -> dict[str, Any]:
    """The values for z (..., P). Any real z is inside the bounds."""
    fractions = (1 + array_library(z).tanh(z / 2)) / 2
    values: dict[str, Any] = {}
    for i, p in enumerate(parameters):
        (lower, upper), fraction = bounds_given(p, values), fractions[..., i]
        if p.logarithmic:
            values[p.name] = lower * (upper / lower) ** fraction
        else:
            values[p.name] = lower + (upper - lower) * fraction
    return values


def unconstrained(
    parameters: Sequence[Parameter], values: Values, margin: float = 1e-9
) -> np.ndarray:
    """The z that gives these values, kept `margin` of each range away from its bounds."""
    z = []
    placed: dict[str, float] = {}
    for p in parameters:
        lower, upper = bounds_given(p, placed)
        placed[p.name] = value = min(max(values[p.name], lower), max(upper, lower))
        scale = math.log if p.logarithmic else float
        fraction = (scale(value) - scale(lower)) / max(scale(upper) - scale(lower), 1e-12)
        fraction = 0.5 if p.fixed else min(max(fraction, margin), 1 - margin)
        z.append(math.log(fraction / (1 - fraction)))
    return np.array(z)


def prior_centre(parameters: Sequence[Parameter], margin: float = 1e-9) -> np.ndarray:
    """The z of the priors' centres."""
    return unconstrained(parameters, {p.name: p.mean for p in parameters}, margin)


def prior_errors(parameters: Sequence[Parameter], values: Values) -> Any:
    """How many standard deviations each value is from its prior's centre, (..., P)."""
    xp = array_library(*values.values())

    def error(p: Parameter, value: Any) -> Any:
        miss = xp.log(value / p.mean) if p.log_normal else value - p.mean
        return miss / (p.sd or math.inf)

    return xp.stack([error(p, values[p.name]) for p in parameters], axis=-1)


def log_prior(parameters: Sequence[Parameter], z: Any, errors: Any) -> Any:
    """The log density of the free z, up to a constant. Its second term is the map's Jacobian."""
    xp = array_library(z)
    each = -(errors**2) / 2 - xp.logaddexp(0, z) - xp.logaddexp(0, -z)
    return xp.sum(xp.where(np.array([p.free for p in parameters]), each, 0))


def linearise_map(parameters: Sequence[Parameter], z: np.ndarray) -> tuple[np.ndarray, ...]:
    """The values (P,), their Jacobian (P, P) along z, and the same two for `prior_errors`."""
    steps = _STEP * np.eye(len(z))
    values = values_at(parameters, np.vstack([z, z + steps, z - steps]))
    parts = []
    for table in (np.stack(list(values.values()), axis=-1), prior_errors(parameters, values)):
        parts += [table[0], (table[1 : len(z) + 1] - table[len(z) + 1 :]).T / (2 * _STEP)]
    return tuple(parts)
