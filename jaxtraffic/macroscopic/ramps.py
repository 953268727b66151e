"""Where traffic joins and leaves the road."""

from dataclasses import KW_ONLY
from typing import Any

import equinox as eqx
from jaxtyping import Float

from jaxtraffic.errors import InputError
from jaxtraffic.kinetic.checks import known
from jaxtraffic.macroscopic.arguments import (
    FRACTION,
    NOT_NEGATIVE,
    POSITIVE,
    STARTS,
    Checked,
    argument,
    as_array,
    require_periods,
)


class OnRamp(Checked):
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

    _: KW_ONLY
    km: float = eqx.field(static=True)
    demand: Float[Any, "K M"] = argument(NOT_NEGATIVE, axes=2)
    demand_minutes: Float[Any, " K"] = argument(STARTS, (0.0,), axes=1)
    lanes: Float[Any, ""] = argument(POSITIVE, 1.0)
    priority: Float[Any, ""] | None = argument(FRACTION, None)
    metering: Float[Any, " K"] | None = argument((lambda x: x >= 0, "be 0 or more"), None, axes=1)

    def __post_init__(self) -> None:
        super().__post_init__()
        self.km = _position(self.km)
        require_periods(self.demand, self.demand_minutes, "demand")
        if self.metering is not None and len(self.metering) not in (1, len(self.demand)):
            raise InputError("metering must be one number, or list one for each period of demand.")


class OffRamp(Checked):
    """An exit that takes the same part of each population. A queue on the road holds it up too.

    Args:
        km: Where it leaves. It can't be traced.
        split: The part of the flow that leaves, from 0 to 1: one, or one for each of K periods.
        split_minutes: When each of the K periods starts. Nobody leaves before the first.

    Example:
        >>> jt.OffRamp(km=6, split=[0.1, 0.25], split_minutes=[0, 30]).split.tolist()
        [0.1, 0.25]
    """

    _: KW_ONLY
    km: float = eqx.field(static=True)
    split: Float[Any, " K"] = argument(FRACTION, axes=1)
    split_minutes: Float[Any, " K"] = argument(STARTS, (0.0,), axes=1)

    def __post_init__(self) -> None:
        super().__post_init__()
        self.km = _position(self.km)
        require_periods(self.split, self.split_minutes, "split")


def _position(km: Any) -> float:
    if known(km) is None:
        raise InputError("A ramp's km chooses its cell, so it can't be traced.")
    return float(as_array(km, "A ramp's km"))
