"""Ramps' flows: from their own counts, or else from what the stations on each side differ by."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from jaxtraffic.corridor.driving import PROFILE_POINTS, Boundary
from jaxtraffic.corridor.geometry import Geometry, Ramp
from jaxtraffic.corridor.measurements import DAY_S, Measurements, filled
from jaxtraffic.data.observations import Observations
from jaxtraffic.data.quantities.times import as_seconds
from jaxtraffic.data.samples import FLOW, LANES, POSITION, STATION, TIME
from jaxtraffic.errors import InputError

ON, OFF = "on", "off"
Counts = Mapping[Ramp, np.ndarray]
"""veh/h in each interval, and NaN where there is no count."""

_LEAST_RAMP = 0.025
"""Of the flow. Detectors differ by this much with no ramp between them."""
_SMOOTHED_PERIODS = 5
"""In a single quarter hour, a passing jam looks like a ramp."""


def usual_flow(measured: Measurements) -> np.ndarray:
    return np.maximum(measured.smoothed(filled(measured.flow[:, 0]), 1800), 1)


def ramp_counts(rows: Observations, kind: str, measured: Measurements) -> dict[Ramp, np.ndarray]:
    """Each station of `rows` as a ramp, with its flow on the corridor's intervals."""
    table, what = rows.table, f"The {kind}-ramps' counts"
    seconds = as_seconds(table[TIME]) if TIME in table else None
    if seconds is None or FLOW not in table or STATION not in table:
        raise InputError(f"{what} need the columns time, station, position_km and flow_veh_h.")
    own_interval = rows.interval_s or measured.interval_s
    counts = {}
    for name, index in table.groupby(STATION, sort=False).indices.items():
        km, lanes = rows.stations.loc[name, [POSITION, LANES]]
        if not measured.km[0] < km < measured.km[-1]:
            raise InputError(
                f"{what} must give {name} a position_km between the end stations, "
                f"{measured.km[0]:g} and {measured.km[-1]:g}, but have {km:g}."
            )
        flow = table[FLOW].to_numpy()[index] * (lanes if np.isfinite(lanes) else 1)
        step = max(own_interval, measured.interval_s)
        own, wanted = ((x - seconds.min()) // step for x in (seconds[index], measured.seconds))
        series = pd.Series(flow).groupby(own).mean().reindex(wanted).to_numpy()
        if np.isnan(series).all():
            raise InputError(f"{what} for {name} are all at other times than the corridor's rows.")
        counts[Ramp(str(name), float(km), kind)] = series
    return counts


def ramp_profiles(
    measured: Measurements, geometry: Geometry, counts: Counts
) -> dict[Ramp, np.ndarray]:
    """Counted and inferred ramps in order, with `RoadValues.ramp_profiles`, for fitted stations."""
    usual, flow = usual_flow(measured), measured.flow
    period = (measured.clock_seconds % DAY_S * PROFILE_POINTS // DAY_S).astype(int)

    def profile(net: np.ndarray, passing: np.ndarray) -> np.ndarray:
        table = pd.DataFrame({"net": net, "usual": usual, "passing": passing}).dropna()
        sums = table.groupby(period[table.index]).sum()
        if sums.empty:
            return np.zeros(PROFILE_POINTS)
        sums = sums.rolling(_SMOOTHED_PERIODS, center=True, min_periods=1).sum()
        parts = sums["net"] / sums["usual"].where(sums["net"] > 0, sums["passing"].clip(lower=1))
        return np.interp(np.arange(PROFILE_POINTS), sums.index, parts, period=PROFILE_POINTS)

    density = measured.smoothed(filled(measured.density), 300)
    stored = (density[:, 1:] + density[:, :-1]) / 2 * np.diff(measured.km)
    net = np.diff(flow, axis=1) + np.gradient(stored, measured.seconds / 3600, axis=0)
    found = {}
    for ramp, series in counts.items():
        gap = int(np.searchsorted(measured.km, ramp.km, "right")) - 1
        signed = series if ramp.kind == ON else -series
        found[ramp] = profile(signed, flow[:, gap])
        net[:, gap] -= signed
    for gap, km in enumerate(geometry.junction_km):
        # Means over an hour let the noise in the counts, and in what a queue stores, cancel.
        lasting = np.nansum(np.abs(measured.smoothed(net[:, gap], 3600)))
        if lasting > _LEAST_RAMP * np.nansum(flow[:, gap]):
            name = " to ".join(measured.names[gap : gap + 2])
            found[Ramp(name, km)] = profile(net[:, gap], flow[:, gap])
    return dict(sorted(found.items(), key=lambda item: item[0].km))


def counted_parts(
    ramps: Sequence[Ramp], profiles: np.ndarray, counts: Counts, usual: np.ndarray, day: np.ndarray
) -> np.ndarray:
    """`Boundary.counted`. An exit's part is of the flow that the ramps before it leave there."""
    counted = np.full((len(usual), len(ramps)), np.nan)
    if not counts:
        return counted
    by_name = {(ramp.name, ramp.kind): series for ramp, series in counts.items()}
    if unknown := set(by_name) - {(ramp.name, ramp.kind) for ramp in ramps}:
        name, kind = min(unknown)
        raise InputError(f"The corridor has no {kind}-ramp {name}. Leave it out, or fit again.")
    passing = usual
    for r, ramp in enumerate(ramps):
        if (series := by_name.get((ramp.name, ramp.kind))) is not None:
            leaving = -np.minimum(series / np.maximum(passing, 1), 1)
            counted[:, r] = series / usual if ramp.kind == ON else leaving
        part = np.where(np.isnan(counted[:, r]), _by_time(profiles[r], day), counted[:, r])
        passing = passing + part * np.where(part > 0, usual, passing)
    return counted


def mean_ramp_flows(profiles: np.ndarray, boundary: Boundary) -> np.ndarray:
    """The veh/h that each ramp adds to the road, were it never queued."""
    passing, means = boundary.usual_flow, []
    for profile, counted in zip(profiles, boundary.counted.T, strict=True):
        part = np.where(np.isnan(counted), _by_time(profile, boundary.day_part), counted)
        added = part * np.where(part > 0, boundary.usual_flow, passing)
        passing = passing + added
        means.append(added.mean())
    return np.array(means)


def _by_time(profile: np.ndarray, day_part: np.ndarray) -> np.ndarray:
    middles = (np.arange(PROFILE_POINTS) + 0.5) / PROFILE_POINTS
    return np.interp(day_part, middles, profile, period=1)
