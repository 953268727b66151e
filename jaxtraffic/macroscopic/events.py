"""What can happen to a stretch of road for a while, and what it usually costs.

The usual values are the Highway Capacity Manual's (7th edition): Exhibit 11-20 for weather at a
free speed of 65 mph, Exhibit 11-23 for a blocked lane, and Equations 10-7 to 10-9 for a work zone.
"""

import difflib
from collections.abc import Iterator, Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxtraffic.errors import InputError
from jaxtraffic.kinetic.checks import as_floats, non_negative, positive, require
from jaxtraffic.macroscopic.arguments import (
    Rule,
    capacity_factor_rule,
    fraction_rule,
    is_span,
    optional_number,
)

BLOCKED_LANE, WORK_ZONE = "blocked_lane", "work_zone"
_WEATHER = {"rain": 0.92, "heavy_rain": 0.86, "snow": 0.90, "heavy_snow": 0.76}
KINDS = (BLOCKED_LANE, WORK_ZONE, *_WEATHER)

_BESIDE_BLOCKED_LANE = {2: 0.70, 3: 0.74, 4: 0.77, 5: 0.81, 6: 0.85, 7: 0.88, 8: 0.89}
"""The road's lanes -> the factor on the capacity of each that stays open."""

WORK_ZONE_DROP = 0.134
_BASE_CAPACITY = 2350.0
"""Cars/h/lane at 65 mph. A work zone's capacity is taken as a fraction of this."""


class Event(eqx.Module):
    """A change to a stretch of the road for a while.

    Where events overlap, their order doesn't matter. The fewest lanes, the lowest α and the lowest
    speed limit prevail, and capacity factors multiply. A blocked lane is one of those left open.

    Args:
        kind: "blocked_lane", "work_zone", "rain", "heavy_rain", "snow" or "heavy_snow", for the
            usual factor on capacity. The first two also close one lane.
        km: From where to where; the whole road by default.
        minutes: From when to when; the whole run by default. The end may be infinite.
        lanes: How many are open. It may be 0, or a fraction.
        capacity_factor: A factor on each open lane's capacity, in place of the kind's. The free
            speed and the jam density stay as they are.
        alpha: The kinetic model's α there.
        alpha_factor: Instead of `alpha`, a factor from 0 to 1 on the model's own.
        speed_limit: In km/h. Nobody drives faster there.
        name: What pictures and reports call it.

    Example:
        >>> crash = jt.Event(kind="blocked_lane", km=(8, 8.2), minutes=(10, 40))
        >>> crash.minutes.tolist()
        [10.0, 40.0]
    """

    kind: str | None = eqx.field(static=True)
    km: Float[Array, " 2"]
    minutes: Float[Array, " 2"]
    lanes: Float[Array, ""] | None
    capacity_factor: Float[Array, ""] | None
    alpha: Float[Array, ""] | None
    alpha_factor: Float[Array, ""] | None
    speed_limit: Float[Array, ""] | None
    name: str | None = eqx.field(static=True)

    def __init__(
        self,
        *,
        kind: str | None = None,
        km: Sequence[ArrayLike] = (0.0, np.inf),
        minutes: Sequence[ArrayLike] = (0.0, np.inf),
        lanes: ArrayLike | None = None,
        capacity_factor: ArrayLike | None = None,
        alpha: ArrayLike | None = None,
        alpha_factor: ArrayLike | None = None,
        speed_limit: ArrayLike | None = None,
        name: str | None = None,
    ) -> None:
        if kind is not None and kind not in KINDS:
            close = difflib.get_close_matches(str(kind), KINDS, n=1)
            guess = f"Did you mean {close[0]}? " if close else ""
            raise InputError(
                f"kind {kind!r:.60} is not known. {guess}Use {', '.join(KINDS)}, or leave it out "
                "and give a capacity_factor."
            )
        if name is not None and not isinstance(name, str):
            raise InputError(f"An event's name must be text, but got {name!r:.60}.")
        self.kind, self.name = kind, name
        self.km, self.minutes = as_floats(km, "km"), as_floats(minutes, "minutes")
        if not self.km.shape == self.minutes.shape == (2,):
            raise InputError("An event's km and minutes must each be a pair: from and to.")
        self.lanes = optional_number(lanes, "lanes")
        self.capacity_factor = optional_number(capacity_factor, "capacity_factor")
        self.alpha = optional_number(alpha, "alpha")
        self.alpha_factor = optional_number(alpha_factor, "alpha_factor")
        self.speed_limit = optional_number(speed_limit, "speed_limit")
        if alpha is not None and alpha_factor is not None:
            raise InputError("Give an event alpha or alpha_factor, not both.")
        if all(x is None for x in (kind, lanes, capacity_factor, alpha, alpha_factor, speed_limit)):
            raise InputError(
                "An event changes nothing. Give it a kind, lanes, capacity_factor, alpha, "
                "alpha_factor or speed limit."
            )
        if kind == BLOCKED_LANE and lanes is not None:
            raise InputError(
                "A blocked_lane closes one lane. Remove lanes, or remove kind and give lanes with "
                "a capacity_factor."
            )
        for rule in event_rules(self):
            require(*rule)

    @property
    def changes_alpha(self) -> bool:
        """Whether it sets α or a factor on it, which only a kinetic model has."""
        return self.alpha is not None or self.alpha_factor is not None


def lanes_left_open(event: Event, lanes: Float[Array, " cells"]) -> Array | None:
    """Of a road's own `lanes`. None for an event that sets no number, as a blocked lane doesn't."""
    if event.lanes is not None:
        return jnp.full_like(lanes, event.lanes)
    return jnp.maximum(lanes - 1, 0) if event.kind == WORK_ZONE else None


def capacity_factor_of(event: Event, lanes: Float[Array, " cells"]) -> Array | float:
    """The factor on each open lane's capacity, where `lanes` would be open without the event."""
    if event.kind == WORK_ZONE:
        still_open = lanes_left_open(event, lanes)
        assert still_open is not None
        severity = jnp.minimum(lanes / jnp.maximum(still_open, 0.1) ** 2, 2)
        usual = (2093 - 154 * severity) / (1 - WORK_ZONE_DROP) / _BASE_CAPACITY
        return jnp.minimum(usual if event.capacity_factor is None else event.capacity_factor, 1)
    if event.capacity_factor is not None:
        return event.capacity_factor
    if event.kind == BLOCKED_LANE:
        widths, factors = jnp.array(list(_BESIDE_BLOCKED_LANE.items()), lanes.dtype).T
        return jnp.interp(lanes, widths, factors)
    return _WEATHER.get(event.kind or "", 1.0)


def event_rules(event: Event) -> Iterator[Rule]:
    # A corridor's positions may be negative, so only a scenario knows where its road starts.
    yield event.km, lambda km: km[1] > km[0], "An event's km must increase"
    yield event.minutes, is_span, "An event's minutes must increase, from 0 or more"
    if event.speed_limit is not None:
        yield event.speed_limit, positive, "A speed limit must be positive"
    if event.lanes is not None:
        yield event.lanes, non_negative, "An event's lanes must be finite and not negative"
    if event.capacity_factor is not None:
        yield capacity_factor_rule(event.capacity_factor)
    for name, value in [("alpha", event.alpha), ("alpha_factor", event.alpha_factor)]:
        if value is not None:
            yield fraction_rule(value, name)
