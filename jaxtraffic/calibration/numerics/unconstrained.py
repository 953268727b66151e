"""The unconstrained vector z that is searched, and the bounded parameters that it stands for."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtraffic.calibration.specification.parameters import (
    ABOVE_FLOOR,
    BELOW_CEILING,
    Parameter,
    Values,
)

_STEP = 1e-5


def array_library(*arrays: Any) -> Any:
    """JAX's NumPy if any is a JAX array, and otherwise NumPy, which needs no compiling."""
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


def range_of(p: Parameter, earlier: Values) -> tuple[Any, Any]:
    """The bounds, tightened by the value of its floor or ceiling."""
    if p.floor and not p.fixed:
        least = ABOVE_FLOOR * earlier[p.floor]
        return array_library(least).maximum(p.lower, least), p.upper
    if p.ceiling and not p.fixed:
        most = BELOW_CEILING * earlier[p.ceiling]
        return p.lower, array_library(most).minimum(p.upper, most)
    return p.lower, p.upper


def values_at(parameters: Sequence[Parameter], z: Any) -> dict[str, Any]:
    """The values for z (..., P). Any real z is inside the bounds."""
    fractions = (1 + array_library(z).tanh(z / 2)) / 2
    values: dict[str, Any] = {}
    for i, p in enumerate(parameters):
        (lower, upper), fraction = range_of(p, values), fractions[..., i]
        if p.logarithmic:
            values[p.name] = lower * (upper / lower) ** fraction
        else:
            values[p.name] = lower + (upper - lower) * fraction
    return values


def position(parameters: Sequence[Parameter], values: Values, margin: float = 1e-9) -> np.ndarray:
    """The z that gives these values, kept `margin` of each range away from its bounds."""
    z = []
    placed: dict[str, float] = {}
    for p in parameters:
        lower, upper = range_of(p, placed)
        placed[p.name] = value = min(max(values[p.name], lower), max(upper, lower))
        scale = math.log if p.logarithmic else float
        fraction = (scale(value) - scale(lower)) / max(scale(upper) - scale(lower), 1e-12)
        fraction = 0.5 if p.fixed else min(max(fraction, margin), 1 - margin)
        z.append(math.log(fraction / (1 - fraction)))
    return np.array(z)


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
    """The values, their slopes with respect to z, and the same two for `prior_errors`."""
    steps = _STEP * np.eye(len(z))
    values = values_at(parameters, np.vstack([z, z + steps, z - steps]))
    parts = []
    for table in (np.stack(list(values.values()), axis=-1), prior_errors(parameters, values)):
        parts += [table[0], (table[1 : len(z) + 1] - table[len(z) + 1 :]).T / (2 * _STEP)]
    return tuple(parts)
