"""Fitting a corridor: the stages, in order.

`replay.py` calls `fit_corridor` unless it was given a saved corridor. The stages are:

1. Set aside the held-out stations and days, and the faulty stations.
2. Lay out the road, and take the diagram, its waves and its uncertainty from `fit`.
3. Find the ramps, the heads of queues and the incidents.
4. Stretch the diagram to each station: `starting_values.py`.
5. Improve those values by gradients through the solver: `optimisation.py`.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxtraffic.calibration.fit import fit
from jaxtraffic.calibration.result import Fit
from jaxtraffic.corridor.boundaries import (
    PROFILE_POINTS,
    Incident,
    RampCounts,
    boundary_conditions,
    most_congested_day,
    ramp_flows,
    ramp_profiles,
)
from jaxtraffic.corridor.corridor import Corridor
from jaxtraffic.corridor.diagnostics import (
    QueueHead,
    faulty_stations,
    queue_heads,
    require_direction_of_travel,
)
from jaxtraffic.corridor.diagram import lane_of, sample
from jaxtraffic.corridor.geometry import lay_out
from jaxtraffic.corridor.measurements import Measurements, filled, listed
from jaxtraffic.corridor.optimisation import MOST_SPEED_GAIN, optimise, training_windows
from jaxtraffic.corridor.road import MOST_SPEEDING, MeasuredRoad
from jaxtraffic.corridor.starting_values import starting_values
from jaxtraffic.data.observations import Observations
from jaxtraffic.data.samples import POSITION, STATION, TIME
from jaxtraffic.errors import InputError

_HELD_OUT_EVERY = 4
"""Days. It shares no factor with 7, so each day of the week is held out in turn."""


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
    ignored = faulty_stations(candidates)
    measured = candidates.only([name for name in candidates.names if name not in ignored])
    if len(measured.names) < 3:
        raise InputError(
            f"No inner station is left to fit to, without {listed([*held_stations, *ignored])}, "
            "which are held out or faulty. Hold out fewer, or give more stations."
        )
    geometry, windows = lay_out(everything, measured.names), training_windows(measured)
    if not trust_order:
        listed_backwards = rows.stations[POSITION].dropna().is_monotonic_decreasing
        require_direction_of_travel(measured, listed_backwards)

    progress("the stations' diagram")
    joint = _joint_fit(rows, measured)
    diagram, truck_share = sample(joint.model), float(joint.mixture()[1])
    wave_speed = joint.timed_wave_speed or joint.estimates["wave_speed"].value
    lane = lane_of(diagram, truck_share)

    ramps, heads = ramp_profiles(measured, geometry, counts), queue_heads(measured)
    geometry = replace(geometry, ramps=tuple(ramps))
    profiles = np.reshape(list(ramps.values()), (-1, 2 * PROFILE_POINTS)).T
    incidents = tuple(_incident(measured, head) for head in heads if head.is_incident)
    boundary = boundary_conditions(measured, geometry, lane, profiles, counts, incidents)

    start = starting_values(measured, lane, wave_speed, heads, profiles)
    top_speed_factor = MOST_SPEED_GAIN * MOST_SPEEDING * float(start.speed_factor.max())
    road = MeasuredRoad(lane, geometry, measured.interval_s, top_speed_factor)
    values, parameters = optimise(road, start, measured, boundary, windows, progress)

    profiles = np.asarray(values.ramp_profiles)
    boundary = boundary_conditions(measured, geometry, lane, profiles, counts, incidents)
    added, _ = ramp_flows(measured, geometry.ramps, profiles, counts)
    active = np.zeros(len(geometry.junction_km))
    for junction, during, _, is_incident in heads:
        active[junction] += 0 if is_incident else during.stop - during.start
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
        day=most_congested_day(measured, geometry, boundary),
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


def _joint_fit(rows: Observations, measured: Measurements) -> Fit:
    """Of the stations and times in `measured` alone, so that nothing held out leaks in."""
    table, times = rows.table, measured.times[np.isfinite(measured.flow).any(axis=1)]
    table = table[table[STATION].isin(measured.names) & table[TIME].isin(times)]
    return fit(replace(rows, table=table))


def _incident(measured: Measurements, head: QueueHead) -> Incident:
    """It lets out what the next station counted, as a mean over ten minutes."""
    within = np.full(len(measured.seconds), np.nan)
    within[head.during] = filled(measured.flow[head.during, head.junction + 1])
    flows = measured.smoothed(within, 600)[head.during].tolist()
    begins = float(measured.seconds[head.during.start])
    return Incident(head.junction, begins, float(measured.interval_s), tuple(flows))
