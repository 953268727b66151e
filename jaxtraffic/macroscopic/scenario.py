"""A road, the traffic that wants to use it, and what happens to it."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtraffic.errors import InputError
from jaxtraffic.kinetic.checks import as_floats, dot
from jaxtraffic.macroscopic.arguments import (
    CAPACITY_FACTOR,
    NOT_NEGATIVE,
    POSITIVE,
    STARTS,
    Checked,
    Range,
    Rule,
    argument,
    fixed,
    require_periods,
)
from jaxtraffic.macroscopic.events import Event
from jaxtraffic.macroscopic.ramps import OffRamp, OnRamp
from jaxtraffic.macroscopic.solver.scheme import Conditions

_DROP: Range = lambda x: (x >= 0) & (x <= 0.5), "lie between 0 and 0.5, such as 0.07 for 7%"
"""Measured drops are 2 to 20%. A larger one is a percentage, or the part that is kept."""


class Scenario(Checked):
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
    _: KW_ONLY
    length_km: float = eqx.field(static=True)
    minutes: float = eqx.field(static=True)
    lanes: Float[Any, ""] = argument(POSITIVE, 1.0)
    demand: Float[Any, "K M"] = argument(NOT_NEGATIVE, None, axes=2)
    demand_minutes: Float[Any, " K"] = argument(STARTS, (0.0,), axes=1)
    events: Sequence[Event] = ()
    initial_density: Float[Any, "stretches M"] = argument(NOT_NEGATIVE, None, axes=2)
    start_full: bool = eqx.field(default=False, static=True)
    ring: bool = eqx.field(default=False, static=True)
    ramps: Sequence[OnRamp | OffRamp] = ()
    capacity_drop: Float[Any, ""] | None = argument(_DROP, None)
    capacity_factor: Float[Any, ""] = argument(CAPACITY_FACTOR, 1.0)

    def __post_init__(self) -> None:
        super().__post_init__()
        self.length_km = fixed(self.length_km, "length_km")
        self.minutes = fixed(self.minutes, "minutes")
        if not _is_list_of(self.events, Event):
            raise InputError("events must be a list of jaxtraffic.Event.")
        if not _is_list_of(self.ramps, OnRamp, OffRamp):
            raise InputError("ramps must be a list of jaxtraffic.OnRamp and jaxtraffic.OffRamp.")
        self.events, self.ramps = tuple(self.events), tuple(self.ramps)
        if self.ring and self.demand is not None:
            raise InputError("A ring has no entrance. Give it an initial density, not a demand.")
        if self.start_full and self.initial_density is not None:
            raise InputError("Give start_full or an initial density, not both.")
        traffic = self.demand, self.initial_density, *(ramp.demand for ramp in self.on_ramps)
        if not (counts := {x.shape[1] for x in traffic if x is not None}):
            raise InputError("The road has no traffic. Give it a demand or an initial density.")
        if len(counts) > 1:
            raise InputError(
                "demand, initial_density and each ramp's demand must list the same populations."
            )
        nobody = as_floats(np.zeros((1, *counts)), "nobody")
        self.demand, self.initial_density = (nobody if x is None else x for x in traffic[:2])
        require_periods(self.demand, self.demand_minutes, "demand")

    def rules(self) -> Iterator[Rule]:
        """Those of its own arguments, of its ramps and events, and that these fall within it."""
        yield from super().rules()
        first, last = self.ends_km
        on_the_road = f"km must be on the road, from {first:g} to {last:g}"
        for ramp in self.ramps:
            yield from ramp.rules()
            yield ramp.km, lambda km: first < km < last, f"A ramp's {on_the_road}"
        in_the_run = f"An event must start before the run's end at minute {self.minutes:g}"
        for event in self.events:
            yield from event.rules()
            yield event.km, lambda km: (km[0] < last) & (km[1] > first), f"An event's {on_the_road}"
            yield event.minutes, lambda minutes: minutes[0] < self.minutes, in_the_run

    @property
    def on_ramps(self) -> tuple[OnRamp, ...]:
        """The `OnRamp`s among `ramps`, in the order given."""
        return tuple(ramp for ramp in self.ramps if isinstance(ramp, OnRamp))

    # A corridor's day, whose road and ends were measured, overrides the next four.

    @property
    def ends_km(self) -> tuple[float, float]:
        """Where the road starts and ends, on the scale of its events' and ramps' km."""
        return 0.0, self.length_km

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


def _is_list_of(items: Any, *kinds: type) -> bool:
    return isinstance(items, Sequence) and all(isinstance(item, kinds) for item in items)
