"""A corridor's ramps: those that were counted, and those that the stations' differences imply.

A ramp's flow is kept as a *ramp fraction*, so that it follows the day's traffic. A positive one
joins the road, and is a fraction of `Measurements.usual_flow`. A negative one leaves it, and is a
fraction of the flow that reaches the ramp. A *profile* gives it by time of day, once for weekdays
and once for weekends.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxtraffic.corridor.geometry import ON, Geometry, RampSite
from jaxtraffic.corridor.measurements import SPEED_MEAN_S, Measurements, filled
from jaxtraffic.data.observations import Observations
from jaxtraffic.data.quantities.times import as_seconds
from jaxtraffic.data.samples import FLOW, LANES, POSITION, STATION, TIME
from jaxtraffic.errors import InputError

RampCounts = Mapping[RampSite, np.ndarray]
"""veh/h in each interval, and NaN where there is no count."""

PROFILE_POINTS = 96
"""A ramp's profile has a value for each quarter of an hour of the day."""

_PROFILE_SMOOTHING = 5
"""Points. In a single quarter hour, a passing jam looks like a ramp."""

_LEAST_RAMP = 0.025
"""Of the flow. Detectors differ by this much with no ramp between them."""


def ramp_counts(
    rows: Observations, kind: str, measured: Measurements
) -> dict[RampSite, np.ndarray]:
    """Each station of `rows` as a ramp of one `kind`, with its flow on the corridor's intervals."""
    table, what = rows.table, f"The {kind}-ramps' counts"
    seconds = as_seconds(table[TIME]) if TIME in table else None
    if seconds is None or FLOW not in table or STATION not in table:
        raise InputError(f"{what} need the columns time, station, position_km and flow_veh_h.")
    step = max(rows.interval_s or measured.interval_s, measured.interval_s)
    counts = {}
    for name, index in table.groupby(STATION, sort=False).indices.items():
        km, lanes = rows.stations.loc[name, [POSITION, LANES]]
        if not measured.km[0] < km < measured.km[-1]:
            raise InputError(
                f"{what} must give {name} a position_km between the end stations, "
                f"{measured.km[0]:g} and {measured.km[-1]:g}, but have {km:g}."
            )
        flow = table[FLOW].to_numpy()[index] * (lanes if np.isfinite(lanes) else 1)
        own, wanted = ((x - seconds.min()) // step for x in (seconds[index], measured.seconds))
        series = pd.Series(flow).groupby(own).mean().reindex(wanted).to_numpy()
        if np.isnan(series).all():
            raise InputError(f"{what} for {name} are all at other times than the corridor's rows.")
        counts[RampSite(str(name), float(km), kind)] = series
    return counts


def ramp_profiles(
    measured: Measurements, geometry: Geometry, counts: RampCounts
) -> dict[RampSite, np.ndarray]:
    """The counted ramps and the inferred ones, in order, each with its profile.

    Vehicles are conserved, so the net flow that joins between two stations is the difference of
    their flows, plus the rate at which vehicles are stored between them. What the counted ramps
    leave of that is an inferred ramp, unless it is within the detectors' error.
    """
    usual, flow = measured.usual_flow, measured.flow
    day_part, weekend = measured.calendar
    period, points = (day_part * PROFILE_POINTS).astype(int), np.arange(PROFILE_POINTS)

    def profile(net: np.ndarray, passing: np.ndarray) -> np.ndarray:
        table = pd.DataFrame({"net": net, "usual": usual, "passing": passing}).dropna()
        if table.empty:
            return np.zeros(2 * PROFILE_POINTS)
        every_day, curves = table.groupby(period[table.index]).sum(), []
        for own in (table[weekend[table.index] == kind] for kind in (0, 1)):
            # Where one kind of day has no rows, it takes the other's.
            sums = own.groupby(period[own.index]).sum().combine_first(every_day)
            sums = sums.rolling(_PROFILE_SMOOTHING, center=True, min_periods=1).sum()
            base = sums["usual"].where(sums["net"] > 0, sums["passing"].clip(lower=1))
            curves.append(np.interp(points, sums.index, sums["net"] / base, period=PROFILE_POINTS))
        return np.concatenate(curves)

    density = measured.smoothed(filled(measured.density), SPEED_MEAN_S)
    stored = (density[:, 1:] + density[:, :-1]) / 2 * np.diff(measured.km)
    net = np.diff(flow, axis=1) + np.gradient(stored, measured.seconds / 3600, axis=0)
    found = {}
    for ramp, series in counts.items():
        junction = int(np.searchsorted(measured.km, ramp.km, "right")) - 1
        signed = series if ramp.kind == ON else -series
        found[ramp] = profile(signed, flow[:, junction])
        net[:, junction] -= signed
    for junction, km in enumerate(geometry.junction_km):
        # Means over an hour let the noise in the counts, and in what a queue stores, cancel.
        lasting = np.nansum(np.abs(measured.smoothed(net[:, junction], 3600)))
        if lasting > _LEAST_RAMP * np.nansum(flow[:, junction]):
            name = " to ".join(measured.names[junction : junction + 2])
            found[RampSite(name, km)] = profile(net[:, junction], flow[:, junction])
    return dict(sorted(found.items(), key=lambda item: item[0].km))


def profile_weights(day_part: Any, weekend: Any) -> Any:
    """The weights (..., 2 × `PROFILE_POINTS`) that read a profile at some times, in NumPy or JAX.

    Its points stand at the middles of their periods, and it is straight between them.
    """
    kind, point = np.divmod(np.arange(2 * PROFILE_POINTS), PROFILE_POINTS)
    half = PROFILE_POINTS / 2
    apart = (day_part[..., None] * PROFILE_POINTS - 0.5 - point + half) % PROFILE_POINTS - half
    return (1 - abs(apart)).clip(0) * (weekend[..., None] == kind)


def ramp_flows(
    measured: Measurements, ramps: Sequence[RampSite], profiles: np.ndarray, counts: RampCounts
) -> tuple[np.ndarray, np.ndarray]:
    """The veh/h that each ramp adds were the road never queued, and `BoundaryConditions.counted`.

    Both are (intervals, ramps). An exit's fraction is of the flow that the ramps before it leave.
    """
    by_name = {(ramp.name, ramp.kind): series for ramp, series in counts.items()}
    if unknown := set(by_name) - {(ramp.name, ramp.kind) for ramp in ramps}:
        name, kind = min(unknown)
        raise InputError(f"The corridor has no {kind}-ramp {name}. Leave it out, or fit again.")
    passing = usual = measured.usual_flow
    times, time = np.unique(np.stack(measured.calendar), axis=1, return_inverse=True)
    fractions = (profile_weights(*times) @ profiles)[time.ravel()]
    added, counted = np.full((2, *fractions.shape), np.nan)
    for r, ramp in enumerate(ramps):
        if (series := by_name.get((ramp.name, ramp.kind))) is not None:
            leaving = -np.minimum(series / np.maximum(passing, 1), 1)
            counted[:, r] = series / usual if ramp.kind == ON else leaving
        fraction = np.where(np.isnan(counted[:, r]), fractions[:, r], counted[:, r])
        added[:, r] = fraction * np.where(fraction > 0, usual, passing)
        passing = passing + added[:, r]
    return added, counted
