"""Where the search starts: from the stations' own diagrams."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from jaxtraffic.calibration.fit import fit
from jaxtraffic.calibration.result import Fit
from jaxtraffic.corridor.driving import PROFILE_POINTS, Ends, Peak, RoadValues
from jaxtraffic.corridor.faults import QueueHead, highest_flows
from jaxtraffic.corridor.measurements import Measurements
from jaxtraffic.corridor.waves import queue_wave_speed
from jaxtraffic.data.observations import Observations
from jaxtraffic.data.samples import STATION, TIME
from jaxtraffic.macroscopic.sampled import SampledDiagram

_POOLED_ROWS = 8000
_USUAL_DROP, _USUAL_WAVE_SPEED = 0.07, 18.0
_HEADROOM = 0.2
"""A road that is always queued could pass this much more than it is seen to."""

_BESIDE_BOTTLENECK = 1.08
"""The headroom of stations that a bottleneck keeps from showing their own capacity."""

_RECURRENT = 1 / 3
"""A bottleneck heads a queue on this part of the days that have one."""

_CLEARING_S = 1800

_PRIOR_ROWS = 20
"""A station with this many rows to go by gets half of its say."""


def pooled_fit(rows: Observations, measured: Measurements) -> Fit:
    """One diagram for the rows in `measured`. It shapes the free branch, and the trucks' effect."""
    table = rows.table
    times = measured.times[np.isfinite(measured.flow).any(axis=1)]
    table = table[table[STATION].isin(measured.names) & table[TIME].isin(times)]
    chosen = np.random.default_rng(0).permutation(len(table))[:_POOLED_ROWS]
    return fit(replace(rows, table=table.iloc[np.sort(chosen)]))


def starting_values(
    measured: Measurements,
    diagram: SampledDiagram,
    peak: Peak,
    truck_share: float,
    heads: Sequence[QueueHead],
    ramp_profiles: Sequence[np.ndarray],
) -> RoadValues:
    """Stretch the pooled diagram to each station's free speed, highest flow and queues."""
    peak = jax.device_get(peak)
    flow, density = measured.flow / measured.lanes, measured.density / measured.lanes
    headroom = 1 + _HEADROOM * measured.slow.sum() / np.isfinite(measured.speed).sum()
    if discharges := _recurrent_discharges(measured, heads):
        headroom = max(headroom, _BESIDE_BOTTLENECK)
    highest = headroom * highest_flows(measured.flow, measured) / measured.lanes
    # A station that only incidents ever queue shows no more than that it can pass what it did.
    has_queues = _ordinary_queues(measured, heads).sum(axis=0) >= measured.count(900)
    usual = np.median(highest[has_queues]) if has_queues.any() else peak.flow
    capacity = np.where(has_queues, highest, np.maximum(highest, usual))

    shares, s = np.array([1 - truck_share, truck_share]), np.linspace(0, 1, 200)
    curve = np.asarray(diagram.mean_speeds(jnp.asarray(shares), jnp.asarray(s))) @ shares
    occupancy = density * peak.flow / capacity / peak.jam_density
    flowing = ~measured.slow & (occupancy < 0.9 * peak.density / peak.jam_density)
    ratios = np.where(flowing, measured.speed / np.interp(occupancy, s, curve).clip(1), np.nan)
    speed_factor = _shrunk_medians(ratios, 1.0).clip(0.5, 1.5)

    critical_speed = speed_factor * peak.flow / peak.density
    critical_density = capacity / critical_speed
    queued = measured.slow & (density > critical_density + 0.3 * peak.density)
    if (wave := queue_wave_speed(measured)) is not None:
        wave_speed = np.full(len(capacity), wave)
    else:
        # The line from the peak through each deeply queued row.
        slopes = (capacity - flow) / np.where(queued, density - critical_density, np.nan)
        wave_speed = _shrunk_medians(slopes, _USUAL_WAVE_SPEED).clip(12, 22)
    # The power that takes the queued branch's speed, at each row's flow, to the row's own.
    held = np.where(queued & (flow > 0) & (flow < 0.9 * capacity), flow, np.nan)
    on_branch = held / (critical_density + (capacity - held) / wave_speed)
    powers = np.log(measured.speed.clip(1) / critical_speed) / np.log(on_branch / critical_speed)
    speed_power = _shrunk_medians(powers.reshape(-1, 1), 1.0).clip(0.5, 1).item()

    bottleneck = np.ones(len(capacity) - 1)
    for gap, discharge in discharges.items():
        breakdown = discharge / measured.lanes[gap + 1] / (1 - _USUAL_DROP)
        bottleneck[gap] = min(max(breakdown, 0.85 * highest[gap + 1]) / capacity[gap + 1], 1)

    first, last = measured.queue_speed[[0, -1]]
    ends = [first, 0.4, 1.4 * last, 1.3 * last, 0.7 * critical_density[-1], 1.0, 1.0, 0.5]
    return RoadValues(
        speed_factor=jnp.asarray(speed_factor),
        capacity_factor=jnp.asarray(capacity / peak.flow),
        wave_speed=jnp.asarray(wave_speed),
        bottleneck=jnp.asarray(bottleneck),
        capacity_drop=jnp.asarray(_USUAL_DROP),
        speed_power=jnp.asarray(speed_power),
        ends=Ends(*jnp.array(ends)),
        ramp_profiles=jnp.asarray(np.reshape(ramp_profiles, (-1, PROFILE_POINTS))),
    )


def _ordinary_queues(measured: Measurements, heads: Sequence[QueueHead]) -> np.ndarray:
    """`Measurements.slow`, without the stations behind an incident until its queue has cleared."""
    slow = measured.slow.copy()
    for head in (head for head in heads if head.is_incident):
        clearing = slice(head.during.start, head.during.stop + measured.count(_CLEARING_S))
        slow[clearing, : head.gap + 1] = False
    return slow


def _recurrent_discharges(measured: Measurements, heads: Sequence[QueueHead]) -> dict[int, float]:
    """For each junction that often heads a queue, the veh/h that it then lets out."""
    queue_days, discharges = len(np.unique(measured.days[measured.any_slow])), {}
    for gap in sorted({head.gap for head in heads if not head.is_incident}):
        own = [head for head in heads if head.gap == gap and not head.is_incident]
        if len({measured.days[head.during.start] for head in own}) >= _RECURRENT * queue_days:
            discharges[gap] = float(np.median([head.discharge for head in own]))
    return discharges


def _shrunk_medians(values: np.ndarray, default: float) -> np.ndarray:
    """Each column's median, drawn towards that of them all where it has few values."""
    present = np.ma.masked_invalid(values)
    overall = np.ma.median(present) if present.count() >= _PRIOR_ROWS else default
    say = present.count(axis=0) / (present.count(axis=0) + _PRIOR_ROWS)
    return say * np.ma.median(present, axis=0).filled(overall) + (1 - say) * overall
