"""A corridor's values as the measurements show them, before the road is solved.

`optimisation.py` starts from these, and centres its priors on them. They matter, since a gradient
can move a queue that the model has, but can't find one that it lacks.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxtraffic.corridor.diagnostics import QueueHead, is_frequent
from jaxtraffic.corridor.diagram import Lane, SampledDiagram
from jaxtraffic.corridor.measurements import FLOW_MEAN_S, QUEUED_BELOW, Measurements
from jaxtraffic.corridor.road import RoadValues

_USUAL_DROP = 0.07
"""A motorway's usual capacity drop."""

_HEADROOM = 1.08
"""A bottleneck keeps the other stations from showing their capacity. With this factor on what they
do show, the model's queue forms at the bottleneck first."""


def starting_values(
    measured: Measurements,
    lane: Lane,
    wave_speed: float,
    heads: Sequence[QueueHead],
    profiles: np.ndarray,
) -> RoadValues:
    """Stretch the shared diagram to each station's highest flow, free speed and queues."""
    lane = jax.device_get(lane)
    discharges = _discharges(measured, heads)
    capacity = capacities(measured, lane, wave_speed) * (
        _HEADROOM if discharges.min() < np.inf else 1
    )
    speed_factor = _speed_factors(measured, lane, capacity)
    critical_speed = speed_factor * lane.capacity / lane.density
    # An end that is mostly queued hardly shows its free speed, so the diagram's counts too.
    free_speed = np.fmax(measured.free_speed, speed_factor * lane.diagram.free_speeds[0, 0, 0])
    first, last = QUEUED_BELOW * free_speed[[0, -1]]
    flowing = np.where(measured.queued, np.nan, measured.speed)
    after_junctions = (capacity * measured.lanes)[1:]
    # The next station's highest flow did pass a bottleneck, so that can't be far lower.
    bottleneck = (discharges / (1 - _USUAL_DROP) / after_junctions).clip(0.85 / _HEADROOM, 1)
    values = {
        "speed_factor": speed_factor,
        "capacity_factor": capacity / lane.capacity,
        "wave_speed": np.full(len(capacity), wave_speed),
        "bottleneck": bottleneck,
        "bottleneck_drop": np.full(len(capacity) - 1, _USUAL_DROP),
        "capacity_drop": _USUAL_DROP,
        "inner_gain": usual_heads(measured, after_junctions * bottleneck),
        "speed_power": _speed_power(measured, lane, capacity, critical_speed, wave_speed),
        "entrance_speed": first,
        "backlog": 0.4,
        # Above a queue's speed, as the exit should hold traffic back as soon as a queue nears it.
        "disturbed_speed": 1.4 * last,
        "exit_speed": 1.3 * last,
        "exit_density": 0.7 * (capacity / critical_speed)[-1],
        "exit_gain": 1.0,
        "exit_by_speed": 0.5,
        "usual_speeds": _medians(flowing[:, [0, -1]], np.nanmedian(measured.free_speed)),
        "slowing": 1.0,
        "ramp_profiles": profiles,
    }
    return RoadValues(**{name: jnp.asarray(x, float) for name, x in values.items()})


def usual_heads(measured: Measurements, capacity: np.ndarray) -> np.ndarray:
    """`RoadValues.inner_gain`: 1 where a queue that reaches the entrance has its head.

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


def capacities(measured: Measurements, lane: Lane, wave_speed: float) -> np.ndarray:
    """Each section's veh/h/lane. A station with no queue shows only that it can pass what it did.

    With no queue anywhere the diagram may peak at the highest flow. So the usual capacity is then
    at least the peak k_jam v w / (v + w) of the triangle with the road's speed v.
    """
    highest, speed = measured.highest_flows / measured.lanes, np.nanmedian(measured.speed)
    has_queues = measured.queued.sum(axis=0) >= measured.intervals_in(FLOW_MEAN_S)
    usual = max(lane.capacity, lane.jam_density * speed * wave_speed / (speed + wave_speed))
    if has_queues.any():
        usual = np.median(highest[has_queues])
    return np.where(has_queues, highest, np.maximum(highest, usual))


def _discharges(measured: Measurements, heads: Sequence[QueueHead]) -> np.ndarray:
    """The veh/h that each junction's queues let out. Infinite unless it often heads one."""
    flows = np.full(len(measured.names) - 1, np.inf)
    for junction in range(len(flows)):
        own = [head for head in heads if head.junction == junction and not head.is_incident]
        if is_frequent(own, measured):
            flows[junction] = np.median([head.discharge for head in own])
    return flows


def _speed_factors(measured: Measurements, lane: Lane, capacity: np.ndarray) -> np.ndarray:
    """Each station's speed over the diagram's, in the rows that are clearly below capacity."""
    s = np.linspace(0, 1, 200)
    curve = np.asarray(jax.jit(SampledDiagram.mean_speeds)(lane.diagram, lane.shares, s))
    density = measured.density / measured.lanes * lane.capacity / capacity
    on_diagram = np.interp(density / lane.jam_density, s, curve @ lane.shares).clip(1)
    flowing = ~measured.queued & (density < 0.9 * lane.density)
    return _medians(np.where(flowing, measured.speed / on_diagram, np.nan), 1.0).clip(0.5, 1.5)


def _speed_power(
    measured: Measurements,
    lane: Lane,
    capacity: np.ndarray,
    critical_speed: np.ndarray,
    wave_speed: float,
) -> float:
    """The power that takes the queued branch's speed, at each row's flow, to the row's own.

    Only rows well past the critical density are used, since near the peak it is 0 / 0.
    """
    flow, density = measured.flow / measured.lanes, measured.density / measured.lanes
    critical_density = capacity / critical_speed
    deeply_queued = measured.queued & (density > critical_density + 0.3 * lane.density)
    queue_flow = np.where(deeply_queued & (flow > 0) & (flow < 0.9 * capacity), flow, np.nan)
    on_branch = queue_flow / (critical_density + (capacity - queue_flow) / wave_speed)
    powers = np.log(measured.speed.clip(1) / critical_speed) / np.log(on_branch / critical_speed)
    return _medians(powers.reshape(-1, 1), 1.0).clip(0.5, 1).item()


def _medians(values: np.ndarray, default: float) -> np.ndarray:
    """Each column's median, or `default` where it has no value."""
    return np.ma.median(np.ma.masked_invalid(values), axis=0).filled(default)
