"""What can happen to a stretch of road for a while, and what it usually costs.

The usual values are the Highway Capacity Manual's (7th edition): Exhibit 11-20 for weather at a
free speed of 65 mph, Exhibit 11-23 for a blocked lane, and Equations 10-7 to 10-9 for a work zone.
"""

import difflib
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxtraffic.errors import InputError
from jaxtraffic.kinetic.checks import as_floats, non_negative, require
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

_WORK_ZONE_DROP = 0.134
_BASE_CAPACITY = 2350.0
"""Cars/h/lane at 65 mph. A work zone's capacity is taken as a fraction of this."""


class Event(eqx.Module):
    """A change to a stretch of the road for a while.

    Where events overlap, the later one's lanes and α prevail, and capacity factors multiply.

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
    ) -> None:
        if kind is not None and kind not in KINDS:
            close = difflib.get_close_matches(str(kind), KINDS, n=1)
            guess = f"Did you mean {close[0]}? " if close else ""
            raise InputError(
                f"kind {kind!r:.60} is not known. {guess}Use {', '.join(KINDS)}, or leave it out "
                "and give a capacity_factor."
            )
        self.kind = kind
        self.km, self.minutes = as_floats(km, "km"), as_floats(minutes, "minutes")
        if not self.km.shape == self.minutes.shape == (2,):
            raise InputError("An event's km and minutes must each be a pair: from and to.")
        self.lanes = optional_number(lanes, "lanes")
        self.capacity_factor = optional_number(capacity_factor, "capacity_factor")
        self.alpha = optional_number(alpha, "alpha")
        self.alpha_factor = optional_number(alpha_factor, "alpha_factor")
        if alpha is not None and alpha_factor is not None:
            raise InputError("Give an event alpha or alpha_factor, not both.")
        if kind is None and lanes is None and capacity_factor is None and not self.changes_alpha:
            raise InputError(
                "An event changes nothing. Give it a kind, lanes, capacity_factor, alpha or "
                "alpha_factor."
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


class Effect(NamedTuple):
    """What an event makes of each cell. Without a `capacity_drop`, the road keeps its own."""

    lanes: Array
    capacity_factor: Array | float
    capacity_drop: float | None


def effect_of(event: Event, lanes: Float[Array, " cells"]) -> Effect:
    """The event's effect on cells that would otherwise have `lanes` open."""
    closes_one = event.kind in (BLOCKED_LANE, WORK_ZONE)
    still_open = jnp.maximum(lanes - 1, 0) if closes_one else lanes
    if event.lanes is not None:
        still_open = jnp.full_like(lanes, event.lanes)
    factor: Array | float
    if event.capacity_factor is not None:
        factor = event.capacity_factor
    elif event.kind == BLOCKED_LANE:
        widths, factors = jnp.array(list(_BESIDE_BLOCKED_LANE.items()), lanes.dtype).T
        factor = jnp.interp(lanes, widths, factors)
    elif event.kind == WORK_ZONE:
        severity = jnp.minimum(lanes / jnp.maximum(still_open, 0.1) ** 2, 2)
        discharge = 2093 - 154 * severity
        factor = jnp.minimum(discharge / (1 - _WORK_ZONE_DROP) / _BASE_CAPACITY, 1)
    else:
        factor = _WEATHER.get(event.kind or "", 1.0)
    return Effect(still_open, factor, _WORK_ZONE_DROP if event.kind == WORK_ZONE else None)


def event_rules(event: Event) -> Iterator[Rule]:
    for name, span in [("km", event.km), ("minutes", event.minutes)]:
        yield span, is_span, f"An event's {name} must increase, from 0 or more"
    if event.lanes is not None:
        yield event.lanes, non_negative, "An event's lanes must be finite and not negative"
    if event.capacity_factor is not None:
        yield capacity_factor_rule(event.capacity_factor)
    for name, value in [("alpha", event.alpha), ("alpha_factor", event.alpha_factor)]:
        if value is not None:
            yield fraction_rule(value, name)
