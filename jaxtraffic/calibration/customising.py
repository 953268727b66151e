"""A user's `fix`, `bounds` and `priors`, applied to the parameters and checked.

The names are the estimates', and those of `constrain`: "speeds" is the whole lattice, and "law" is
every float of a law of one's own. Fixing a model's "spacing" leaves only its top speed to fit.
"""

from __future__ import annotations

import difflib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxtraffic.calibration.parameters import (
    CEILING_RATIO,
    FLOOR_RATIO,
    POSITIVE,
    Parameter,
    Parameters,
    Role,
)
from jaxtraffic.errors import InputError

LATTICE, SPACING = "speeds", "spacing"


def named(parameters: Sequence[Parameter], name: str) -> list[Parameter]:
    """The parameters that a user's name stands for. The lattice's come from the slowest."""
    if found := [p for p in parameters if p.name == name]:
        return found
    lattice = [p for p in reversed(parameters) if p.role is Role.SPEED]
    if name == LATTICE:
        return lattice
    own = tuple(f"{name}{mark}" for mark in "._[")
    found = [p for p in parameters if p.role is Role.RULE and p.name.startswith(own)]
    # No equilibrium depends on η, so it is never fitted. Nor is the spacing of one speed.
    if found or name == "eta" or (name == SPACING and len(lattice) == 1):
        return found
    names = [p.name for p in parameters]
    close = "".join(f" Did you mean {x}?" for x in difflib.get_close_matches(str(name), names, 1))
    raise InputError(f"This fit has no {name!r}.{close} It has {', '.join(names)}.")


def customise(
    defaults: Sequence[Parameter],
    fix: Mapping[str, Any] | Iterable[str],
    bounds: Mapping[str, Any],
    priors: Mapping[str, Any],
) -> Parameters:
    """The parameters with a user's choices. A name that is fixed with no value keeps its centre."""
    chosen = {p.name: p for p in defaults}
    for name, mean, sd in _each(defaults, priors, 2, "The prior of {} must be a mean and a spread"):
        if sd <= 0:
            raise InputError(f"The spread of {name}'s prior must be positive. Fix it instead.")
        chosen[name] = replace(chosen[name], mean=mean, sd=sd, log_normal=False)
    for name, *ends in _each(defaults, bounds, 2, "The bounds of {} must be two finite numbers"):
        if ends[0] >= ends[1]:
            raise InputError(f"The lower bound of {name} must be below its upper bound.")
        lower = ends[0] or max(
            chosen[name].limits[0], 0.0
        )  # From 0, a positive value has no bound.
        chosen[name] = replace(chosen[name], lower=lower, upper=ends[1])
    if not isinstance(fix, Mapping):
        fix = {p.name: p.mean for name in fix for p in named(defaults, name)}
    values = {name: [value] for name, value in fix.items()}
    for name, value in _each(defaults, values, 1, "{} must be a finite number"):
        if name in {*bounds, *priors}:
            raise InputError(f"{name} is fixed, so it can't have bounds or a prior. Drop one.")
        chosen[name] = chosen[name].at(value)
    for p in chosen.values():
        if not p.limits[0] <= p.lower <= p.upper <= p.limits[1]:
            between = "lie between {:g} and {:g}".format(*p.limits)
            raise InputError(f"{p.name} must {'be positive' if p.limits == POSITIVE else between}.")
        if p.name in priors and not p.lower <= p.mean <= p.upper:
            raise InputError(
                f"The prior mean of {p.name} is outside its bounds, {p.lower:g} to {p.upper:g}. "
                "Move the bounds too."
            )
    return _with_consistent_bounds(chosen)


def _each(
    parameters: Sequence[Parameter], given: Mapping[str, Any], count: int, message: str
) -> Iterator[tuple[Any, ...]]:
    """Each parameter's name and `count` numbers. A group takes one number for all, or an array."""
    for name, numbers in given.items():
        if name == SPACING:
            raise InputError("The spacing takes no value. Keep a model's with fix=['spacing'].")
        members = named(parameters, name)
        standing = int(name == LATTICE)  # The lattice's first speed is 0, and no parameter.
        try:
            shape = (standing + max(len(members), 1),)
            columns = [np.broadcast_to(np.ravel(x).astype(float), shape) for x in numbers]
        except (TypeError, ValueError):
            columns = []
        if len(columns) != count or not np.isfinite(columns).all():
            shown = numbers if count > 1 else numbers[0]
            raise InputError(f"{message.format(name)}, but got {shown!r}.")
        rows = np.transpose(columns)[standing:].tolist()
        yield from ((p.name, *row) for p, row in zip(members, rows, strict=False))


def _with_consistent_bounds(chosen: dict[str, Parameter]) -> Parameters:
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
