"""A road, the traffic that wants to use it, and what happens to it."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxtraffic.errors import InputError
from jaxtraffic.kinetic.checks import as_floats, dot, non_negative, positive, require
from jaxtraffic.macroscopic.arguments import (
    Rule,
    capacity_factor_rule,
    fixed,
    one_number,
    optional_number,
    period_starts,
    population_rows,
    starts_rule,
)
from jaxtraffic.macroscopic.events import Event, event_rules
from jaxtraffic.macroscopic.ramps import OffRamp, OnRamp, ramp_rules
from jaxtraffic.macroscopic.solver.scheme import Conditions

_MOST_DROP = 0.5
"""Measured drops are 2 to 20%. A larger one is a percentage, or the part that is kept."""


class Scenario(eqx.Module):
    """One road, as a pytree: the length and the duration are fixed, the rest may be traced.

    Args:
        length_km: The road's length.
        minutes: How long to simulate.
        lanes: How many lanes it has where no event says otherwise.
        demand: Arrivals in veh/h over all lanes, for each population: (M,), or (K, M) for K
            periods. Those that don't fit wait at the entrance.
        demand_minutes: When each of the K periods starts. Nobody arrives before the first.
        events: Closures, lane drops and weather.
        initial_density: veh/km/lane at the start: (M,), or (K, M) for K equal stretches. The road
            starts empty by default.
        start_full: Whether the road starts out carrying the demand of minute 0, as if that had
            been arriving for a while with no event.
        ring: Whether the end joins the start. A ring has an initial density and no demand.
        ramps: `OnRamp`s and `OffRamp`s.
        capacity_drop: The part of its capacity, up to 0.5, that the road loses where it is fed
            from a queue, as at an active bottleneck.
        capacity_factor: A factor on the model's capacity, everywhere and always.

    Example:
        >>> ramp = jt.OnRamp(km=3, demand=[900])
        >>> merge = jt.Scenario(length_km=5, minutes=60, lanes=2, demand=[3400], ramps=[ramp])
        >>> merge.demand.shape
        (1, 1)
    """

    sharp: ClassVar[bool] = False
    length_km: float = eqx.field(static=True)
    minutes: float = eqx.field(static=True)
    ring: bool = eqx.field(static=True)
    start_full: bool = eqx.field(static=True)
    lanes: Float[Array, ""]
    demand: Float[Array, "K M"]
    demand_minutes: Float[Array, " K"]
    events: tuple[Event, ...]
    initial_density: Float[Array, "stretches M"]
    ramps: tuple[OnRamp | OffRamp, ...]
    capacity_drop: Float[Array, ""] | None
    capacity_factor: Float[Array, ""]

    def __init__(
        self,
        *,
        length_km: float,
        minutes: float,
        lanes: ArrayLike = 1.0,
        demand: Any = None,
        demand_minutes: Any = (0.0,),
        events: Sequence[Event] = (),
        initial_density: Any = None,
        start_full: bool = False,
        ring: bool = False,
        ramps: Sequence[OnRamp | OffRamp] = (),
        capacity_drop: ArrayLike | None = None,
        capacity_factor: ArrayLike = 1.0,
    ) -> None:
        self.length_km, self.minutes = fixed(length_km, "length_km"), fixed(minutes, "minutes")
        self.lanes = one_number(lanes, "lanes")
        self.ring, self.start_full = bool(ring), bool(start_full)
        self.capacity_drop = optional_number(capacity_drop, "capacity_drop")
        self.capacity_factor = one_number(capacity_factor, "capacity_factor")
        if not _is_list_of(events, Event):
            raise InputError("events must be a list of jaxtraffic.Event.")
        if not _is_list_of(ramps, OnRamp, OffRamp):
            raise InputError("ramps must be a list of jaxtraffic.OnRamp and jaxtraffic.OffRamp.")
        self.events, self.ramps = tuple(events), tuple(ramps)
        if ring and demand is not None:
            raise InputError("A ring has no entrance. Give it an initial density, not a demand.")
        if start_full and initial_density is not None:
            raise InputError("Give start_full or an initial density, not both.")
        arrivals, start = (
            None if value is None else population_rows(value, name)
            for name, value in [("demand", demand), ("initial_density", initial_density)]
        )
        joining = [ramp.demand for ramp in ramps if isinstance(ramp, OnRamp)]
        counts = {x.shape[1] for x in (arrivals, start, *joining) if x is not None}
        if not counts:
            raise InputError("The road has no traffic. Give it a demand or an initial density.")
        if len(counts) > 1:
            raise InputError(
                "demand, initial_density and each ramp's demand must list the same populations."
            )
        nobody = as_floats(np.zeros((1, *counts)), "nobody")
        self.demand = nobody if arrivals is None else arrivals
        self.initial_density = nobody if start is None else start
        self.demand_minutes = period_starts(demand_minutes, self.demand, "demand")
        check_scenario(self)

    @property
    def on_ramps(self) -> tuple[OnRamp, ...]:
        """The `OnRamp`s among `ramps`, in the order given."""
        return tuple(ramp for ramp in self.ramps if isinstance(ramp, OnRamp))

    # A corridor's day, whose road and ends were measured, overrides the next three.

    def cells(self, cell_metres: float) -> int:
        """How many cells the road is cut into."""
        return divisions(1000 * self.length_km, fixed(cell_metres, "cell_metres"))

    def own_conditions(self, cells: int, t: Array, dt: Array) -> Conditions:
        """The road and its ends from hour `t` to `t + dt`, before the events and ramps."""
        ones = jnp.ones(cells, dt.dtype)
        arrivals = period_mean(self.demand, self.demand_minutes, t, dt)
        return Conditions(arrivals, self.lanes * ones, ones, ones, ones, ones[:, None])

    def own_factors(self) -> tuple[Array, Array]:
        """Every pair of factors on a lane's flows and speeds in those, to bound the waves."""
        return jnp.ones_like(self.lanes[None]), jnp.ones_like(self.lanes[None])


def divisions(total: float, longest: float) -> int:
    """The fewest equal parts of `total` that are no longer than `longest`."""
    return max(math.ceil(min(total / longest, 1e15) - 1e-9), 1)


def period_mean(values: Array, start_minutes: Array, t: Array, dt: Array) -> Array:
    """The mean over a step of values that each last until the next one starts."""
    starts = start_minutes / 60 - t
    return dot(overlap(starts, jnp.append(starts[1:], jnp.inf), 0, dt) / dt, values)


def overlap(begin: Array, end: Array, low: Array | float, high: Array) -> Array:
    return jnp.clip(end, low, high) - jnp.clip(begin, low, high)


def without_events(scenario: Scenario, which: Sequence[int] | None = None) -> Scenario:
    """Those events, or all, cut to an instant. Unlike removal, this keeps the step and program."""
    chosen = range(len(scenario.events)) if which is None else which
    if not chosen:
        return scenario
    instant = jnp.array([0, 1e-30], scenario.lanes.dtype)
    return eqx.tree_at(
        lambda s: [s.events[i].minutes for i in chosen], scenario, replace_fn=lambda _: instant
    )


def check_scenario(scenario: Scenario) -> None:
    """Raise for values that are known and wrong."""
    for rule in _rules(scenario):
        require(*rule)


def scenario_is_valid(scenario: Scenario) -> Bool[Array, ""]:
    """The same test as `check_scenario`, for traced values."""
    return jnp.stack([jnp.all(holds(value)) for value, holds, _ in _rules(scenario)]).all()


def _rules(scenario: Scenario) -> Iterator[Rule]:
    yield scenario.lanes, positive, "lanes must be positive"
    yield scenario.demand, non_negative, "demand must be finite and not negative"
    yield scenario.initial_density, non_negative, "initial density must be finite and not negative"
    yield starts_rule(scenario.demand_minutes, "The demand's")
    yield capacity_factor_rule(scenario.capacity_factor)
    if scenario.capacity_drop is not None:
        yield (
            scenario.capacity_drop,
            lambda drop: (drop >= 0) & (drop <= _MOST_DROP),
            f"capacity_drop must lie between 0 and {_MOST_DROP}, such as 0.07 for 7%",
        )
    for ramp in scenario.ramps:
        yield from ramp_rules(ramp)
        yield (
            ramp.km,
            lambda km: (km > 0) & (km < scenario.length_km),
            f"A ramp's km must be on the road, between 0 and its end at km {scenario.length_km:g}",
        )
    for event in scenario.events:
        yield from event_rules(event)
        yield event.km, lambda km: km[0] >= 0, "An event's km must be 0 or more"
        yield (
            event.km,
            lambda km: km[0] < scenario.length_km,
            f"An event must start before the road's end at km {scenario.length_km:g}",
        )
        yield (
            event.minutes,
            lambda minutes: minutes[0] < scenario.minutes,
            f"An event must start before the run's end at minute {scenario.minutes:g}",
        )


def _is_list_of(items: Any, *kinds: type) -> bool:
    return isinstance(items, Sequence) and all(isinstance(item, kinds) for item in items)
