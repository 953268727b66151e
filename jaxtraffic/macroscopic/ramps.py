"""Where traffic joins and leaves the road."""

from collections.abc import Iterator
from typing import Any

import equinox as eqx
from jaxtyping import Array, ArrayLike, Float

from jaxtraffic.errors import InputError
from jaxtraffic.kinetic.checks import as_floats, known, non_negative, positive, require
from jaxtraffic.macroscopic.arguments import (
    Rule,
    for_each_period,
    fraction_rule,
    one_number,
    optional_number,
    period_starts,
    population_rows,
    starts_rule,
)


class OnRamp(eqx.Module):
    """Traffic that joins the road. What can't join waits in the ramp's own queue.

    Args:
        km: Where it joins. It can't be traced.
        demand: Arrivals in veh/h for each population: (M,), or (K, M) for K periods.
        demand_minutes: When each of the K periods starts.
        lanes: The ramp's lanes. Each can pass as much as a lane of the road.
        priority: The part of the road ahead, from 0 to 1, that the ramp gets when both it and the
            road are queued. By default, the ramp's share of the lanes that meet there.
        metering: The most veh/h that a signal lets through: one rate, or one for each period.

    Example:
        >>> jt.OnRamp(km=4, demand=[900, 100], metering=800).metering.tolist()
        [800.0]
    """

    km: float = eqx.field(static=True)
    demand: Float[Array, "K M"]
    demand_minutes: Float[Array, " K"]
    lanes: Float[Array, ""]
    priority: Float[Array, ""] | None
    metering: Float[Array, " K"] | None

    def __init__(
        self,
        *,
        km: float,
        demand: Any,
        demand_minutes: Any = (0.0,),
        lanes: ArrayLike = 1.0,
        priority: ArrayLike | None = None,
        metering: Any = None,
    ) -> None:
        self.km = _position(km)
        self.demand = population_rows(demand, "demand")
        self.demand_minutes = period_starts(demand_minutes, self.demand, "demand")
        self.lanes = one_number(lanes, "lanes")
        self.priority = optional_number(priority, "priority")
        self.metering = (
            None if metering is None else for_each_period(metering, len(self.demand), "metering")
        )
        for rule in ramp_rules(self):
            require(*rule)


class OffRamp(eqx.Module):
    """An exit that takes the same part of each population. A queue on the road holds it up too.

    Args:
        km: Where it leaves. It can't be traced.
        split: The part of the flow that leaves, from 0 to 1: one, or one for each of K periods.
        split_minutes: When each of the K periods starts. Nobody leaves before the first.

    Example:
        >>> jt.OffRamp(km=6, split=[0.1, 0.25], split_minutes=[0, 30]).split.tolist()
        [0.1, 0.25]
    """

    km: float = eqx.field(static=True)
    split: Float[Array, " K"]
    split_minutes: Float[Array, " K"]

    def __init__(self, *, km: float, split: Any, split_minutes: Any = (0.0,)) -> None:
        self.km = _position(km)
        self.split = for_each_period(split, max(as_floats(split, "split").size, 1), "split")
        self.split_minutes = period_starts(split_minutes, self.split, "split")
        for rule in ramp_rules(self):
            require(*rule)


def _position(km: Any) -> float:
    if known(km) is None:
        raise InputError("A ramp's km chooses its cell, so it can't be traced.")
    return float(one_number(km, "A ramp's km"))


def ramp_rules(ramp: OnRamp | OffRamp) -> Iterator[Rule]:
    if isinstance(ramp, OffRamp):
        yield fraction_rule(ramp.split, "split, the part of the flow that leaves,")
        yield starts_rule(ramp.split_minutes, "An off-ramp's")
        return
    yield ramp.demand, non_negative, "An on-ramp's demand must be finite and not negative"
    yield starts_rule(ramp.demand_minutes, "An on-ramp's")
    yield ramp.lanes, positive, "An on-ramp's lanes must be positive"
    if ramp.priority is not None:
        yield fraction_rule(ramp.priority, "priority")
    if ramp.metering is not None:
        yield ramp.metering, lambda x: x >= 0, "metering must be 0 or more, in veh/h"
