"""A corridor's parameters as the measurements show them, before the road is solved.

`optimisation.py` starts from these, and centres its priors on them. They matter, since a gradient
can move a queue that the model has, but can't find one that it lacks.
"""

from __future__ import annotations

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxtraffic.corridor.boundaries import PROFILE_POINTS
from jaxtraffic.corridor.diagnostics import (
    QueueHead,
    highest_flows,
    is_frequent,
    queue_wave_speed,
)
from jaxtraffic.corridor.measurements import (
    FLOW_MEAN_S,
    STATION_QUEUE,
    Measurements,
)
from jaxtraffic.corridor.solver import (
    CorridorParameters,
    CriticalPoint,
    EndParameters,
    critical_point,
)
from jaxtraffic.macroscopic.sampled import SampledDiagram

_USUAL_DROP, _USUAL_WAVE_SPEED = 0.07, 18.0
"""A motorway's usual capacity drop, and the usual km/h of the waves in its queues."""

_BOTTLENECK_HEADROOM = 1.08
"""A bottleneck keeps the other stations from showing their capacity. With this factor on what they
do show, the model's queue forms at the bottleneck first."""

_PRIOR_ROWS = 20
"""A station with this many rows to go by is weighted equally with the corridor as a whole."""


def starting_values(
    measured: Measurements,
    diagram: SampledDiagram,
    truck_share: float,
    heads: Sequence[QueueHead],
    profiles: Sequence[np.ndarray],
) -> CorridorParameters:
    """Stretch the pooled diagram to each station's highest flow, free speed and queues."""
    critical = jax.device_get(critical_point(diagram, truck_share))
    drops = _capacity_drops(measured, heads)
    capacity, bottleneck = _capacities(measured, heads, drops, critical)
    speed_factor = _speed_factors(measured, diagram, truck_share, critical, capacity)
    critical_speed = speed_factor * critical.flow / critical.density
    wave_speed, speed_power = _queued_branch(measured, critical, capacity, critical_speed)
    # The last station's thresholds are above a queue's speed, as it should hold traffic back as
    # soon as a queue nears it.
    # One that is mostly queued hardly shows its free speed, so the diagram's counts too.
    free_speed = np.fmax(measured.free_speed, speed_factor * diagram.free_speeds[0, 0, 0].item())
    first, last = STATION_QUEUE.speed_fraction * free_speed[[0, -1]]
    usual = np.ma.median(
        np.ma.masked_where(measured.queued | np.isnan(measured.speed), measured.speed), axis=0
    )
    usual = usual.filled(np.nanmedian(measured.free_speed))
    ends = {
        "entrance_speed": first,
        "backlog": 0.4,
        "disturbed_speed": 1.4 * last,
        "exit_speed": 1.3 * last,
        "exit_density": 0.7 * (capacity / critical_speed)[-1],
        "exit_gain": 1.0,
        "discharge_gain": 0.0,
        "slowing": 1.0,
        "usual_entrance_speed": usual[0],
        "usual_exit_speed": usual[-1],
        "exit_by_speed": 0.5,
    }
    return CorridorParameters(
        speed_factor=jnp.asarray(speed_factor),
        capacity_factor=jnp.asarray(capacity / critical.flow),
        wave_speed=jnp.asarray(wave_speed),
        bottleneck=jnp.asarray(bottleneck),
        capacity_drop=jnp.asarray(_USUAL_DROP),
        bottleneck_drop=jnp.asarray(drops),
        inner_gain=jnp.asarray(
            _usual_heads(measured, capacity[1:] * measured.lanes[1:] * bottleneck)
        ),
        speed_power=jnp.asarray(speed_power),
        ends=EndParameters(**{name: jnp.asarray(x, float) for name, x in ends.items()}),
        ramp_profiles=jnp.asarray(np.reshape(profiles, (-1, 2, PROFILE_POINTS))),
    )


def _capacity_drops(measured: Measurements, heads: Sequence[QueueHead]) -> np.ndarray:
    """Each junction's 1 − discharge / breakdown flow, at the median of its queues. 0 with none.

    These are measured and not fitted, since a gradient can't see a breakdown that has not happened.
    One day's queues are too few to go by, and leave the drop to the search.
    """
    drops = np.zeros(len(measured.names) - 1)
    known = [x for x in heads if not x.is_incident and x.breakdown > x.discharge]
    if len({measured.days[head.during.start] for head in known}) < 2:
        return drops
    for junction in {head.junction for head in known}:
        ratios = [x.discharge / x.breakdown for x in known if x.junction == junction]
        drops[junction] = min(1 - np.median(ratios), 0.4)
    return drops


def _usual_heads(measured: Measurements, capacity: np.ndarray) -> np.ndarray:
    """`CorridorParameters.inner_gain`: 1 where a queue that reaches the entrance has its head.

    While the last station is disturbed, traffic is speeding up out of a queue, so it is the last
    junction. While that runs freely, it is the one that headed most such queues, and on more than
    one day, or else none. If no such queue was seen at all, it is the one of least `capacity`.
    """
    gains = np.zeros((2, len(capacity)))
    gains[1, -1] = 1
    seen = measured.entrance_queue & measured.exit_state[:, 0]
    if not seen.any():
        gains[0, capacity.argmin()] = 1
        return gains
    heads, days = np.argmin(measured.queued[seen], axis=1) - 1, measured.days[seen]
    usual = np.bincount(heads).argmax()
    gains[0, usual] = np.mean(heads == usual) > 0.5 and len(set(days[heads == usual])) > 1
    return gains


def _capacities(
    measured: Measurements, heads: Sequence[QueueHead], drops: np.ndarray, critical: CriticalPoint
) -> tuple[np.ndarray, np.ndarray]:
    """Each section's veh/h/lane, and each junction's factor on the section after it."""
    discharges = _recurrent_discharges(measured, heads)
    headroom = _BOTTLENECK_HEADROOM if discharges else 1
    highest = headroom * highest_flows(measured.flow, measured) / measured.lanes
    # A station that never queues shows no more than that it can pass what it did.
    has_queues = measured.queued.sum(axis=0) >= measured.intervals_in(FLOW_MEAN_S)
    usual = (
        np.median(highest[has_queues]) if has_queues.any() else _unseen_capacity(measured, critical)
    )
    capacity = np.where(has_queues, highest, np.maximum(highest, usual))

    bottleneck = np.ones(len(capacity) - 1)
    for junction, discharge in discharges.items():
        after = junction + 1
        # With no measured drop this errs low, which is safe: the search can shrink a queue.
        breakdown = discharge / measured.lanes[after] / (1 - drops[junction])
        # The next station's highest flow did pass the bottleneck, so that can't be far lower.
        bottleneck[junction] = min(max(breakdown, 0.85 * highest[after]) / capacity[after], 1)
    return capacity, bottleneck


def _unseen_capacity(measured: Measurements, critical: CriticalPoint) -> float:
    """The veh/h/lane of a road with no queue, whose pooled diagram may peak at its highest flow.

    It is at least the peak of the triangle with the road's speed v and a usual wave speed w, which
    is k_jam v w / (v + w).
    """
    speed, wave = np.nanmedian(measured.speed), _USUAL_WAVE_SPEED
    return float(max(critical.flow, critical.jam_density * speed * wave / (speed + wave)))


def _recurrent_discharges(measured: Measurements, heads: Sequence[QueueHead]) -> dict[int, float]:
    """For each junction that often heads a queue, the veh/h that it then lets out."""
    discharges = {}
    for junction in sorted({head.junction for head in heads if not head.is_incident}):
        own = [head for head in heads if head.junction == junction and not head.is_incident]
        if is_frequent(own, measured):
            discharges[junction] = float(np.median([head.discharge for head in own]))
    return discharges


def _speed_factors(
    measured: Measurements,
    diagram: SampledDiagram,
    truck_share: float,
    critical: CriticalPoint,
    capacity: np.ndarray,
) -> np.ndarray:
    """Each station's speed over the diagram's, in the rows that are clearly below capacity."""
    shares, s = np.array([1 - truck_share, truck_share]), np.linspace(0, 1, 200)
    curve = np.asarray(jax.jit(SampledDiagram.mean_speeds)(diagram, shares, s)) @ shares
    occupancy = measured.density / measured.lanes * critical.flow / capacity / critical.jam_density
    flowing = ~measured.queued & (occupancy < 0.9 * critical.density / critical.jam_density)
    ratios = np.where(flowing, measured.speed / np.interp(occupancy, s, curve).clip(1), np.nan)
    return _shrunk_medians(ratios, 1.0).clip(0.5, 1.5)


def _queued_branch(
    measured: Measurements,
    critical: CriticalPoint,
    capacity: np.ndarray,
    critical_speed: np.ndarray,
) -> tuple[np.ndarray, float]:
    """Each station's wave speed in km/h, and the detectors' power.

    Only rows well past the critical density are used, since near the peak both are 0 / 0.
    """
    flow, density = measured.flow / measured.lanes, measured.density / measured.lanes
    critical_density = capacity / critical_speed
    deeply_queued = measured.queued & (density > critical_density + 0.3 * critical.density)
    if (wave := queue_wave_speed(measured)) is not None:
        wave_speed = np.full(len(capacity), wave)
    else:
        # The line from the peak through each row. Detectors bias it, so it is kept near the usual.
        slopes = (capacity - flow) / np.where(deeply_queued, density - critical_density, np.nan)
        wave_speed = _shrunk_medians(slopes, _USUAL_WAVE_SPEED).clip(12, 22)
    # The power that takes the queued branch's speed, at each row's flow, to the row's own.
    queue_flow = np.where(deeply_queued & (flow > 0) & (flow < 0.9 * capacity), flow, np.nan)
    on_branch = queue_flow / (critical_density + (capacity - queue_flow) / wave_speed)
    powers = np.log(measured.speed.clip(1) / critical_speed) / np.log(on_branch / critical_speed)
    return wave_speed, _shrunk_medians(powers.reshape(-1, 1), 1.0).clip(0.5, 1).item()


def _shrunk_medians(values: np.ndarray, default: float) -> np.ndarray:
    """Each column's median, shrunk towards that of them all where it has few values."""
    present = np.ma.masked_invalid(values)
    overall = np.ma.median(present) if present.count() >= _PRIOR_ROWS else default
    weight = present.count(axis=0) / (present.count(axis=0) + _PRIOR_ROWS)
    return weight * np.ma.median(present, axis=0).filled(overall) + (1 - weight) * overall
