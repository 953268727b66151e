"""A corridor's rows, on a grid of intervals by stations."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxtraffic.data.observations import Observations
from jaxtraffic.data.quantities.times import as_seconds
from jaxtraffic.data.samples import (
    CORRIDOR,
    DENSITY,
    FLOW,
    LANES,
    POSITION,
    SHARE,
    SPEED,
    STATION,
    TIME,
    TRUCK_SPEED,
)
from jaxtraffic.errors import InputError

DAY_S = 86_400
LONGEST_BRIDGED_S = 1800
"""A gap up to this long is interpolated."""

_LONGEST_INTERVAL_S = 900
_SLOW_BELOW = 0.6
"""Of the free speed."""
_LOWEST_FREE_SPEED = 90.0
"""km/h. A record that is nearly all queue would otherwise take a queue's speed for free."""
_LEAST_QUEUE_DENSITY = 10.0
"""veh/km/lane. Sparser traffic is slow for some other reason, such as snow or a lone truck."""


@dataclass(frozen=True)
class Measurements:
    """Arrays are (intervals, stations), in the direction of travel, and NaN where there is no row.

    Attributes:
        stations: `position_km` and `lanes`, by name.
        times: The file's own time of each interval; missing where it has no row at all.
        seconds: Each interval's time. Long stretches with no row are left out.
        clock_seconds: The same by the local clock.
        flow: veh/h over all lanes.
        truck_share: Of the flow where `is_flow_share`, and otherwise of the vehicles on the road.
    """

    stations: pd.DataFrame
    times: pd.Series
    seconds: np.ndarray
    clock_seconds: np.ndarray
    interval_s: float
    flow: np.ndarray
    speed: np.ndarray
    truck_share: np.ndarray
    is_flow_share: bool

    @property
    def names(self) -> list[str]:
        return list(self.stations.index)

    @property
    def km(self) -> np.ndarray:
        return self.stations[POSITION].to_numpy()

    @property
    def lanes(self) -> np.ndarray:
        return self.stations[LANES].to_numpy()

    @cached_property
    def density(self) -> np.ndarray:
        """veh/km over all lanes."""
        return self.flow / np.maximum(self.speed, 1)

    @property
    def days(self) -> np.ndarray:
        return (self.clock_seconds // DAY_S).astype(int)

    @property
    def has_dates(self) -> bool:
        return self.times.dtype.kind == "M"

    @cached_property
    def queue_speed(self) -> np.ndarray:
        """Below this, traffic at each station is queued."""
        free_speed = pd.DataFrame(self.speed).quantile(0.9).to_numpy()
        return _SLOW_BELOW * np.fmax(free_speed, _LOWEST_FREE_SPEED)

    @cached_property
    def slow(self) -> np.ndarray:
        """Where traffic is as slow as a queue over five minutes, and not sparse."""
        is_busy = self.smoothed(self.density / self.lanes, 900) > _LEAST_QUEUE_DENSITY
        return is_busy & (self.smoothed(self.speed, 300) < self.queue_speed)

    @property
    def any_slow(self) -> np.ndarray:
        return np.asarray(self.slow.any(axis=1))

    def count(self, seconds: float) -> int:
        """The intervals in so long a time, and at least one."""
        return max(round(seconds / self.interval_s), 1)

    def smoothed(self, values: np.ndarray, seconds: float) -> np.ndarray:
        """A centred moving mean down the first axis. It skips NaN, and stops at a break."""
        table, width = pd.DataFrame(values), self.count(seconds) | 1
        means = [
            table.iloc[span].rolling(width, center=True, min_periods=1).mean().to_numpy()
            for span in spans(np.ones(len(table), bool), self)
        ]
        return np.concatenate(means).reshape(values.shape)

    def only(self, names: Sequence[str]) -> Measurements:
        columns = self.stations.index.get_indexer(names)
        kept: dict[str, Any] = {name: getattr(self, name)[:, columns] for name in _SERIES}
        return replace(self, stations=self.stations.iloc[columns], **kept)

    def without(self, intervals: np.ndarray) -> Measurements:
        """The same grid, with nothing measured in the `intervals` that are true."""
        hidden = intervals[:, None]
        kept: dict[str, Any] = {x: np.where(hidden, np.nan, getattr(self, x)) for x in _SERIES}
        return replace(self, **kept)

    def label(self, interval: int) -> str:
        """An interval's time, for a message."""
        if not self.has_dates:
            return f"{self.seconds[interval]:.10g} s"
        return f"{pd.Timestamp(self.clock_seconds[interval], unit='s'):%Y-%m-%d %H:%M}"


_SERIES = ("flow", "speed", "truck_share")


def stations_of(rows: Observations) -> pd.DataFrame:
    """The stations of a corridor to fit, sorted by position."""
    present = rows.table[STATION].unique() if STATION in rows.table else ["all"]
    stations = rows.stations.loc[list(present), [POSITION, LANES]]
    if len(stations) < 3:
        raise InputError(
            f"A corridor needs at least three stations, two ends and one to fit to, but the data "
            f"have {len(stations)}. Give a file with a `station` column and more of them."
        )
    corridors = rows.stations.reindex(stations.index, columns=[CORRIDOR])[CORRIDOR].dropna()
    if corridors.nunique() > 1:
        first = corridors.index[corridors == corridors.iloc[0]]
        raise InputError(
            f"The stations are on several corridors: {listed(corridors.unique())}. Choose those of "
            f"one with --station. {corridors.iloc[0]} has {','.join(first)}."
        )
    for column, meaning in [(POSITION, "growing in the direction of travel"), (LANES, "")]:
        if len(lacking := stations.index[~np.isfinite(stations[column])]):
            raise InputError(
                f"There is no {column} for station {listed(lacking)}. Add a `{column}` column"
                f"{', ' if meaning else ''}{meaning}. MnDOT's comes from --config."
            )
    stations = stations.sort_values(POSITION, kind="stable")
    if len(same := stations.index[stations[POSITION].duplicated(keep=False)]):
        raise InputError(
            f"Stations {listed(same)} share a {POSITION}, so they have no order. Correct it, or "
            "keep one direction of one road with --station."
        )
    return stations


def measure(rows: Observations, stations: pd.DataFrame) -> Measurements:
    """The rows of `stations`. Others are ignored, and one with no rows is all NaN."""
    rows.require_diagram()
    table = rows.table[rows.table[STATION].isin(stations.index)]
    table = table[table[TIME].notna()] if TIME in table else table
    seconds = as_seconds(table[TIME]) if TIME in table else None
    if seconds is None or len(np.unique(seconds)) < 2 or not rows.interval_s:
        raise InputError(
            "A replay needs rows at regular times, as dates with a clock or as seconds. Add a "
            "`time` column, and give --interval SECONDS if its steps are uneven."
        )
    if (interval := rows.interval_s) > _LONGEST_INTERVAL_S:
        raise InputError(
            f"Rows of {interval / 60:g} minutes are too coarse to follow a queue. Use data of "
            f"{_LONGEST_INTERVAL_S // 60} minutes or less."
        )
    steps = np.round((seconds - seconds.min()) / interval).astype(int)
    grid = _bridged(np.unique(steps), round(LONGEST_BRIDGED_S / interval))
    row, column = np.searchsorted(grid, steps), stations.index.get_indexer(table[STATION])

    def gridded(values: pd.Series | float) -> np.ndarray:
        cells = np.full((len(grid), len(stations)), np.nan)
        cells[row, column] = values
        return cells

    times = table[TIME].groupby(row).first().reindex(range(len(grid)))
    grid_seconds = seconds.min() + grid * interval
    share, is_flow_share = _truck_share(table, rows.share_of == "flow")
    flow = table[FLOW] if FLOW in table else table[DENSITY] * table[SPEED]
    # A station that the file gives no lanes for has those of the saved corridor.
    lanes = rows.stations[LANES].reindex(stations.index).fillna(stations[LANES]).to_numpy()
    return Measurements(
        stations=stations,
        times=times,
        seconds=grid_seconds,
        clock_seconds=grid_seconds + _zone_seconds(times),
        interval_s=interval,
        flow=gridded(flow) * lanes,
        speed=gridded(table[SPEED]),
        truck_share=gridded(share),
        is_flow_share=is_flow_share,
    )


def spans(chosen: np.ndarray, measured: Measurements) -> list[slice]:
    """Each unbroken stretch of time in which `chosen` is true."""
    follows = np.diff(measured.seconds) < 1.5 * measured.interval_s
    joined = chosen[1:] & chosen[:-1] & follows
    starts = np.flatnonzero(chosen & ~np.append(False, joined))
    ends = np.flatnonzero(chosen & ~np.append(joined, False))
    return [slice(int(start), int(end) + 1) for start, end in zip(starts, ends, strict=True)]


def bridging(chosen: np.ndarray, measured: Measurements, seconds: float) -> np.ndarray:
    """`chosen`, and every interval in a pause of at most `seconds` between two that are."""
    times = pd.Series(np.where(chosen, measured.seconds, np.nan))
    return (times.bfill() - times.ffill() <= seconds + measured.interval_s).to_numpy()


def filled(values: np.ndarray) -> np.ndarray:
    """Linear interpolation down the first axis. A column with no value stays NaN."""
    table = pd.DataFrame(values).interpolate(limit_direction="both")
    return table.to_numpy().reshape(values.shape)


def listed(names: Sequence[str]) -> str:
    more = f" and {len(names) - 6} more" if len(names) > 6 else ""
    return ", ".join(map(str, names[:6])) + more


def _bridged(steps: np.ndarray, longest: int) -> np.ndarray:
    lengths = np.append(np.diff(steps), 1)
    lengths[lengths > longest + 1] = 1
    within = np.arange(lengths.sum()) - np.repeat(lengths.cumsum() - lengths, lengths)
    return np.repeat(steps, lengths) + within


def _truck_share(table: pd.DataFrame, is_flow_share: bool) -> tuple[pd.Series | float, bool]:
    if SHARE not in table:
        return np.nan, True
    if is_flow_share or TRUCK_SPEED not in table:
        return table[SHARE], is_flow_share
    relative_speed = (table[TRUCK_SPEED] / table[SPEED]).fillna(1)
    return (table[SHARE] * relative_speed).clip(0, 1), True


def _zone_seconds(times: pd.Series) -> np.ndarray | float:
    if times.dtype.kind != "M" or times.dt.tz is None:
        return 0.0
    ahead = times.dt.tz_localize(None) - times.dt.tz_convert("UTC").dt.tz_localize(None)
    return ahead.dt.total_seconds().ffill().to_numpy()
