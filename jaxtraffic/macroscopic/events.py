"""What can happen to a stretch of road for a while, and what it usually costs.

The usual values are the Highway Capacity Manual's (7th edition): Exhibit 11-20 for weather at a
free speed of 65 mph, Exhibit 11-23 for a blocked lane, and Equations 10-7 to 10-9 for a work zone.
"""

from dataclasses import KW_ONLY
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtraffic.errors import InputError
from jaxtraffic.macroscopic.arguments import (
    CAPACITY_FACTOR,
    FRACTION,
    NOT_NEGATIVE,
    POSITIVE,
    Checked,
    Range,
    argument,
)

BLOCKED_LANE, WORK_ZONE = "blocked_lane", "work_zone"
_WEATHER = {"rain": 0.92, "heavy_rain": 0.86, "snow": 0.90, "heavy_snow": 0.76}
KINDS = (BLOCKED_LANE, WORK_ZONE, *_WEATHER)

_BESIDE_BLOCKED_LANE = np.array([0.70, 0.74, 0.77, 0.81, 0.85, 0.88, 0.89])
"""The factor on the capacity of each lane that stays open, on a road of 2 to 8 lanes."""

WORK_ZONE_DROP = 0.134
_BASE_CAPACITY = 2350.0
"""Cars/h/lane at 65 mph. A work zone's capacity is taken as a fraction of this."""

_STRETCH: Range = lambda x: len(x) == 2 and x[1] > x[0], "increase, as a pair: from and to"
_SPELL: Range = lambda t: _STRETCH[0](t) & (t[0] >= 0), "increase, as a pair from 0 or more"


class Event(Checked):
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

    _: KW_ONLY
    kind: str | None = eqx.field(default=None, static=True)
    km: Float[Any, " 2"] = argument(_STRETCH, (-np.inf, np.inf), axes=1)
    minutes: Float[Any, " 2"] = argument(_SPELL, (0.0, np.inf), axes=1)
    lanes: Float[Any, ""] | None = argument(NOT_NEGATIVE, None)
    capacity_factor: Float[Any, ""] | None = argument(CAPACITY_FACTOR, None)
    alpha: Float[Any, ""] | None = argument(FRACTION, None)
    alpha_factor: Float[Any, ""] | None = argument(FRACTION, None)
    speed_limit: Float[Any, ""] | None = argument(POSITIVE, None)
    name: str | None = eqx.field(default=None, static=True)

    def __check_init__(self) -> None:
        if self.kind not in (None, *KINDS):
            raise InputError(
                f"kind {self.kind!r:.60} is not known. Use {', '.join(KINDS)}, or leave it out and "
                "give a capacity_factor."
            )
        if not isinstance(self.name, str | None):
            raise InputError(f"An event's name must be text, but got {self.name!r:.60}.")
        if self.alpha is not None and self.alpha_factor is not None:
            raise InputError("Give an event alpha or alpha_factor, not both.")
        effects = self.kind, self.lanes, self.capacity_factor, self.speed_limit
        if all(x is None for x in effects) and not self.changes_alpha:
            raise InputError(
                "An event changes nothing. Give it a kind, lanes, capacity_factor, alpha, "
                "alpha_factor or speed limit."
            )
        if self.kind == BLOCKED_LANE and self.lanes is not None:
            raise InputError(
                "A blocked_lane closes one lane. Remove lanes, or remove kind and give lanes with "
                "a capacity_factor."
            )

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
        # Linear interpolation, without the search that jnp.interp would repeat at every step.
        gains = enumerate(np.diff(_BESIDE_BLOCKED_LANE).tolist(), 2)
        return _BESIDE_BLOCKED_LANE.item(0) + sum(x * jnp.clip(lanes - n, 0, 1) for n, x in gains)
    return _WEATHER.get(event.kind or "", 1.0)
