"""Checks of the arguments that scenarios, events and ramps share.

A check is a `Rule`, so that one list of them serves twice: `require(*rule)` raises where values
are known, and the same tests give a mask where they are traced.
"""

from collections.abc import Callable
from typing import Any

from jaxtyping import Array

from jaxtraffic.errors import InputError
from jaxtraffic.kinetic.checks import as_floats, known, non_negative, positive, require

Rule = tuple[Any, Callable[[Any], Any], str]
"""A value, a test that it must pass, and what to say if it doesn't."""

MOST_CAPACITY_FACTOR = 3
"""No road triples its capacity. A larger factor is a percentage, given by mistake."""

UNLIMITED = 1e9
"""veh/h. Infinity would make gradients NaN."""


def fixed(value: Any, name: str) -> float:
    """A positive number that lays out the grid."""
    if known(value) is None:
        raise InputError(f"{name} sets the size of the grid, so it can't be traced.")
    require(one_number(value, name), positive, f"{name} must be positive")
    return float(value)


def one_number(value: Any, name: str) -> Array:
    array = as_floats(value, name)
    if array.ndim:
        raise InputError(f"{name} must be one number. Use jax.vmap to sweep over several.")
    return array


def optional_number(value: Any, name: str) -> Array | None:
    return None if value is None else one_number(value, name)


def population_rows(value: Any, name: str) -> Array:
    """(M,) or (K, M), as (K, M)."""
    array = as_floats(value, name)
    if array.ndim not in (1, 2) or not array.size:
        raise InputError(f"{name} must list a value for each population, or rows of such values.")
    return array if array.ndim == 2 else as_floats([value], name)


def period_starts(minutes: Any, values: Array, name: str) -> Array:
    """When each row of `values`, which is the argument `name`, begins to apply."""
    starts = as_floats(minutes, f"{name}_minutes")
    if starts.shape != values.shape[:1]:
        raise InputError(
            f"{name} has {len(values)} rows, so {name}_minutes must list as many times."
        )
    return starts


def starts_rule(minutes: Array, owner: str) -> Rule:
    return (
        minutes,
        lambda t: non_negative(t).all() & (t[1:] > t[:-1]).all(),
        f"{owner} times must increase, from 0 or later",
    )


def fraction_rule(value: Array, name: str) -> Rule:
    return value, lambda x: (x >= 0) & (x <= 1), f"{name} must lie between 0 and 1"


def capacity_factor_rule(value: Array) -> Rule:
    return (
        value,
        lambda x: (x > 0) & (x <= MOST_CAPACITY_FACTOR),
        f"capacity_factor must be above 0 and at most {MOST_CAPACITY_FACTOR}, such as 0.9 for a "
        "loss of 10% (to close the road, set lanes = 0)",
    )


def is_span(span: Any) -> Any:
    return non_negative(span[0]) & (span[1] > span[0])


def for_each_period(value: Any, count: int, name: str) -> Array:
    """One number, or one for each of `count` periods, as (count,)."""
    array = as_floats(value, name)
    if array.shape not in ((), (count,)):
        raise InputError(f"{name} must be one number, or list one for each of {count} periods.")
    return array if array.ndim else as_floats([value] * count, name)
