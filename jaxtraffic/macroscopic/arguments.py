"""The arguments of scenarios, events and ramps. Each is declared once, with its shape and range.

A check is a `Rule`, so that one list of them serves twice: `require(*rule)` raises where values
are known, and the same tests give a mask where they are traced.
"""

from collections.abc import Callable, Iterator
from dataclasses import MISSING, field, fields
from typing import Any

import equinox as eqx
from jaxtyping import Array

from jaxtraffic.errors import InputError
from jaxtraffic.kinetic.checks import as_floats, known, non_negative, positive, require

Range = tuple[Callable[[Any], Any], str]
"""A test of an array, and what it asks for in words."""

Rule = tuple[Any, Callable[[Any], Any], str]
"""A value, a test that it must pass, and what to say if it doesn't."""

POSITIVE: Range = positive, "be positive"
NOT_NEGATIVE: Range = non_negative, "be finite and not negative"
FRACTION: Range = lambda x: (x >= 0) & (x <= 1), "lie between 0 and 1"
STARTS: Range = lambda t: non_negative(t).all() & (t[1:] > t[:-1]).all(), "increase, from 0 or more"
CAPACITY_FACTOR: Range = (
    lambda x: (x > 0) & (x <= 3),  # A larger factor is a percentage, given by mistake.
    "be above 0 and at most 3, such as 0.9 for a loss of 10% (to close the road, set lanes = 0)",
)

_SHAPES = (
    "be one number. Use jax.vmap to sweep over several",
    "be a flat list",
    "list a value for each population, or rows of such values",
)


def argument(allowed: Range, default: Any = MISSING, *, axes: int = 0) -> Any:
    """A field of a `Checked`: an array with so many `axes`, whose values are `allowed`."""
    return field(default=default, metadata={"allowed": allowed, "axes": axes})


class Checked(eqx.Module):
    """A pytree whose `argument`s become arrays, and are checked, as it is made."""

    def __post_init__(self) -> None:
        for name, value, declared in self._arguments():
            setattr(self, name, as_array(value, name, declared["axes"]))

    def __check_init__(self) -> None:
        for rule in self.rules():
            require(*rule)

    def rules(self) -> Iterator[Rule]:
        """The checks of its values, which a run repeats where they are traced."""
        for name, value, declared in self._arguments():
            holds, wording = declared["allowed"]
            yield value, holds, f"The {type(self).__name__}'s {name} must {wording}"

    def _arguments(self) -> list[tuple[str, Any, Any]]:
        every = [(x.name, getattr(self, x.name), x.metadata) for x in fields(self)]
        return [x for x in every if "allowed" in x[2] and x[1] is not None]


def as_array(value: Any, name: str, axes: int = 0) -> Array:
    """Floats with so many `axes`. A value that has one fewer is that of a single period."""
    array = as_floats(value, name)
    if array.ndim not in (axes, axes - 1) or not array.size:
        raise InputError(f"{name} must {_SHAPES[axes]}.")
    return array if array.ndim == axes else as_floats([value], name)


def fixed(value: Any, name: str) -> float:
    """A positive number that lays out the grid."""
    if known(value) is None:
        raise InputError(f"{name} lays out the grid, so it can't be traced.")
    require(as_array(value, name), positive, f"{name} must be positive")
    return float(value)


def require_periods(values: Array, starts: Array, name: str) -> None:
    if len(values) != len(starts):
        raise InputError(f"{name} has {len(values)} rows, so {name}_minutes must list as many.")
