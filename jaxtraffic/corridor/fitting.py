"""Fitting a corridor: the stages, in order.

`replay.py` calls `fit_corridor` unless it was given a saved corridor. The stages are:

1. Set aside the held-out stations and days, and the faulty stations (`diagnostics.py`).
2. Lay out the cells (`geometry.py`), and take the diagram from `fit` (`diagram.py`).
3. Find the ramps (`ramps.py`), and the heads of queues and the incidents (`diagnostics.py`).
4. Stretch the diagram to each station, for starting values.
5. Improve those by gradients through the solver (`optimisation.py`).
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxtraffic.calibration.fit import fit
from jaxtraffic.calibration.result import Fit
from jaxtraffic.corridor import diagnostics
from jaxtraffic.corridor.boundaries import Incident, boundary_conditions, most_congested_day
from jaxtraffic.corridor.corridor import Corridor
from jaxtraffic.corridor.diagnostics import QueueHead
from jaxtraffic.corridor.diagram import Lane, lane_of, sample
from jaxtraffic.corridor.geometry import lay_out
from jaxtraffic.corridor.measurements import FLOW_MEAN_S, QUEUED_BELOW, Measurements, filled, listed
from jaxtraffic.corridor.optimisation import MOST_SPEED_GAIN, optimise, training_windows
from jaxtraffic.corridor.ramps import PROFILE_POINTS, RampCounts, ramp_flows, ramp_profiles
from jaxtraffic.corridor.road import MOST_SPEEDING, MeasuredRoad, RoadValues
from jaxtraffic.data.observations import Observations
from jaxtraffic.data.samples import POSITION, STATION, TIME
from jaxtraffic.errors import InputError

_HELD_OUT_EVERY = 4
"""Days. It shares no factor with 7, so each day of the week is held out in turn."""

_USUAL_DROP = 0.07
"""A motorway's usual capacity drop."""

_HEADROOM = 1.08
"""A bottleneck keeps the other stations from showing their capacity. With this factor on what they
do show, the model's queue forms at the bottleneck first."""


def fit_corridor(
    rows: Observations,
    everything: Measurements,
    counts: RampCounts,
    hold_out: Sequence[str] | None,
    trust_order: bool,
    progress: Callable[[str], None],
) -> Corridor:
    """Fit a road to `everything`, which is `rows` on their grid. `hold_out` is as in `replay`."""
    held_stations, held_intervals = _held_out(everything, hold_out)
    candidates = everything.only([x for x in everything.names if x not in held_stations])
    candidates = candidates.without(held_intervals)
    ignored = diagnostics.faulty_stations(candidates)
    measured = candidates.only([name for name in candidates.names if name not in ignored])
    if len(measured.names) < 3:
        raise InputError(
            f"No inner station is left to fit to, without {listed([*held_stations, *ignored])}, "
            "which are held out or faulty. Hold out fewer, or give more stations."
        )
    geometry, windows = lay_out(everything, measured.names), training_windows(measured)
    if not trust_order:
        listed_backwards = rows.stations[POSITION].dropna().is_monotonic_decreasing
        diagnostics.require_direction_of_travel(measured, listed_backwards)

    progress("the stations' diagram")
    # Only these stations and times, so that nothing held out leaks in.
    table, times = rows.table, measured.times[~held_intervals]
    kept = table[STATION].isin(measured.names) & table[TIME].isin(times)
    joint = fit(replace(rows, table=table[kept]))
    diagram, truck_share = sample(joint.model), float(joint.mixture()[1])
    lane = lane_of(diagram, truck_share)

    ramps, heads = ramp_profiles(measured, geometry, counts), diagnostics.queue_heads(measured)
    geometry = replace(geometry, ramps=tuple(ramps))
    profiles = np.reshape(list(ramps.values()), (-1, 2 * PROFILE_POINTS)).T
    added, counted = ramp_flows(measured, geometry.ramps, profiles, counts)
    incidents = tuple(_incident(measured, head) for head in heads if head.is_incident)
    boundary = boundary_conditions(measured, lane, counted, incidents)

    heads = [head for head in heads if not head.is_incident]
    start = _starting_values(measured, joint, lane, heads, profiles)
    top_speed_factor = MOST_SPEED_GAIN * MOST_SPEEDING * float(start.speed_factor.max())
    road = MeasuredRoad(lane, geometry, measured.interval_s, top_speed_factor)
    values, parameters = optimise(road, start, measured, boundary, windows, progress)

    added, counted = ramp_flows(measured, geometry.ramps, np.asarray(values.ramp_profiles), counts)
    active = np.zeros(len(geometry.junction_km))
    for head in heads:
        active[head.junction] += head.during.stop - head.during.start
    spans = [(span.start, span.stop - 1) for span in measured.spans(~held_intervals)]
    return Corridor(
        model=diagram,
        truck_share=truck_share,
        trucks_assumed=not np.isfinite(measured.truck_share).any(),
        saw_congestion=bool(measured.queued.any()),
        geometry=geometry,
        values=values,
        parameters=parameters,
        top_speed_factor=top_speed_factor,
        queue_head_hours=active * measured.interval_s / 3600,
        ramp_flows=added[measured.is_known(0) & ~held_intervals].mean(axis=0),
        ignored=ignored,
        fitted_spans=measured.seconds[np.array(spans)],
        incidents=incidents,
        flow_covariance=np.full((2, 2), np.log(joint.samples()["capacity"]).var()),
        day=most_congested_day(measured, geometry, replace(boundary, counted=counted)),
    )


def _held_out(measured: Measurements, given: Sequence[str] | None) -> tuple[list[str], np.ndarray]:
    """The stations and the intervals that the fit must not see."""
    days = np.unique(measured.days)
    if given is None:
        return [], np.isin(measured.days, days[_HELD_OUT_EVERY - 1 :: _HELD_OUT_EVERY])
    dates = {f"{pd.Timestamp(day, unit='D'):%Y-%m-%d}": day for day in days if measured.has_dates}
    words = [str(word) for word in ([given] if isinstance(given, str) else given)]
    if unknown := [x for x in words if x not in dates and x not in measured.names[1:-1]]:
        raise InputError(
            f"Can't hold out {listed(unknown)}. Give inner stations, such as {measured.names[1]}, "
            "or dates in the data, as YYYY-MM-DD."
        )
    held = np.isin(measured.days, [dates[word] for word in words if word in dates])
    if held.all():
        raise InputError("Every day is held out. Leave one to fit to.")
    return [word for word in words if word not in dates], held


def _incident(measured: Measurements, head: QueueHead) -> Incident:
    """It lets out what the next station counted, as a mean over ten minutes."""
    within = np.full(len(measured.seconds), np.nan)
    within[head.during] = filled(measured.flow[head.during, head.junction + 1])
    flows = measured.smoothed(within, 600)[head.during].tolist()
    begins = float(measured.seconds[head.during.start])
    return Incident(head.junction, begins, float(measured.interval_s), tuple(flows))


def _starting_values(
    measured: Measurements, joint: Fit, lane: Lane, heads: list[QueueHead], profiles: np.ndarray
) -> RoadValues:
    """The road as the stations show it. The priors are centred here.

    It matters, since a gradient can move a queue that the model has, but can't find one it lacks.
    """
    wave_speed = joint.timed_wave_speed or joint.estimates["wave_speed"].value
    discharges = np.full(len(measured.names) - 1, np.inf)
    for junction in range(len(discharges)):
        if diagnostics.is_frequent(own := [x for x in heads if x.junction == junction], measured):
            discharges[junction] = np.median([head.discharge for head in own])
    capacity = capacities(measured, lane, wave_speed)
    capacity *= _HEADROOM if discharges.min() < np.inf else 1
    after_junctions = (capacity * measured.lanes)[1:]
    # The next station's highest flow did pass a bottleneck, so that can't be far lower.
    bottleneck = (discharges / (1 - _USUAL_DROP) / after_junctions).clip(0.85 / _HEADROOM, 1)

    typical = joint.estimates["free_speed"].value
    flowing = pd.DataFrame(measured.speed).mask(measured.queued)
    # Each station's speed over the diagram's, in the rows that are clearly below capacity.
    load = measured.density / measured.lanes / (lane.density * capacity / lane.capacity)
    on_diagram = np.interp(load, [0, 1], [typical, float(lane.capacity / lane.density)])
    ratios = (flowing / on_diagram).where(load < 0.9)
    speed_factor = ratios.median().fillna(1).clip(0.5, 1.5).to_numpy()
    # An end that is mostly queued hardly shows its free speed, so the diagram's counts too.
    first, last = QUEUED_BELOW * np.fmax(measured.free_speed, speed_factor * typical)[[0, -1]]
    values = {
        "speed_factor": speed_factor,
        "capacity_factor": capacity / lane.capacity,
        "wave_speed": np.full(len(capacity), wave_speed),
        "bottleneck": bottleneck,
        "bottleneck_drop": np.full(len(capacity) - 1, _USUAL_DROP),
        "capacity_drop": _USUAL_DROP,
        "inner_gain": usual_heads(measured, after_junctions * bottleneck),
        "speed_power": 0.8,
        "entrance_speed": first,
        "backlog": 0.4,
        # Above a queue's speed, as the exit should hold traffic back as soon as a queue nears it.
        "disturbed_speed": 1.4 * last,
        "exit_speed": 1.3 * last,
        "exit_density": 0.7 * lane.density * (capacity / speed_factor)[-1] / lane.capacity,
        "exit_gain": 1.0,
        "exit_by_speed": 0.5,
        "usual_speeds": flowing.median().fillna(typical).to_numpy()[[0, -1]],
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
