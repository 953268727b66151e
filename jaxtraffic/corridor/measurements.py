"""A corridor's rows, on a grid of intervals by stations.

This is the first step of a replay. `stations_of` puts the stations in order, and `measure` turns
the table of rows into the arrays that every later step reads. The rule for when a station is in a
queue is here too, and so are the helpers for series with gaps.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxtraffic.data.observations import Observations
from jaxtraffic.data.quantities.times import DAY_S, as_seconds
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
)
from jaxtraffic.errors import InputError
from jaxtraffic.macroscopic.queue_rule import is_queued

SPEED_MEAN_S = 300
"""A speed is averaged over this long before it is judged. Less would show single platoons."""

FLOW_MEAN_S = 900
"""The same for a flow or a density. It is the quarter hour over which capacity is defined."""

LONGEST_BRIDGED_S = 1800
"""A gap up to this long is interpolated. A longer one could hide the start of a peak."""

QUEUED_BELOW, _LEAST_DENSITY = 0.6, 10.0
"""Of its own free speed, and in veh/km/lane: when a station stands in a queue.

The speed is lower than that of the HCM's breakdown, so that traffic that is speeding up out of a
bottleneck does not count, and the head of a queue falls between two stations. The density is lower
too, because a detector that overstates a queue's speed understates its density.
"""

_DISTURBED_BELOW = 0.8
"""A station that is this slow is near a queue, though it may stand in none."""

_LONGEST_INTERVAL_S = 900
"""In longer rows, a queue can come and go unseen."""

_SERIES = ("flow", "speed", "truck_share")


@dataclass(frozen=True)
class Measurements:
    """Arrays are (intervals, stations), in the direction of travel, and NaN where there is no row.

    Attributes:
        stations: `position_km` and `lanes`, by name.
        times: The file's own time of each interval; missing where it has no row at all.
        seconds: Each interval's time. Long stretches with no row are left out, so the grid has
            breaks: see `spans`.
        clock_seconds: The same by the local clock.
        interval_s: The time that one row covers.
        flow: veh/h over all lanes.
        speed: km/h. It is NaN too where no vehicle passed.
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

    @property
    def edges_km(self) -> np.ndarray:
        """The ends of the stretch of road that is nearest to each station."""
        return np.r_[self.km[0], (self.km[1:] + self.km[:-1]) / 2, self.km[-1]]

    @cached_property
    def density(self) -> np.ndarray:
        """veh/km over all lanes."""
        return np.where(self.flow == 0, 0, self.flow / np.maximum(self.speed, 1))

    @property
    def days(self) -> np.ndarray:
        """Each interval's day by the local clock, counted from 1970-01-01 or from second 0."""
        return (self.clock_seconds // DAY_S).astype(int)

    @property
    def calendar(self) -> tuple[np.ndarray, np.ndarray]:
        """The time of day at each interval's middle, from 0 to 1, and 1 on a weekend or else 0."""
        is_weekend = ((self.days + 3) % 7 >= 5) & self.has_dates  # Day 0 was a Thursday.
        return (self.clock_seconds + self.interval_s / 2) % DAY_S / DAY_S, is_weekend.astype(float)

    @cached_property
    def usual_flow(self) -> np.ndarray:
        """The entrance's veh/h over half an hour. A ramp shares its trend, and not its platoons."""
        return np.maximum(self.smoothed(filled(self.flow[:, 0]), 1800), 1)

    @property
    def has_dates(self) -> bool:
        """False if the times are bare seconds."""
        return self.times.dtype.kind == "M"

    @cached_property
    def free_speed(self) -> np.ndarray:
        """Each station's km/h in free flow: the speed that only a tenth of its rows exceed."""
        return pd.DataFrame(self.speed).quantile(0.9).to_numpy()

    @cached_property
    def highest_flows(self) -> np.ndarray:
        """The veh/h that each station sustains. One faulty row could set a plain maximum."""
        return pd.DataFrame(self.smoothed(self.flow, FLOW_MEAN_S)).quantile(0.998).to_numpy()

    @cached_property
    def queued(self) -> np.ndarray:
        """Where and when a station stands in a queue."""
        speed = self.smoothed(self.speed, SPEED_MEAN_S)
        density = self.smoothed(self.density / self.lanes, FLOW_MEAN_S)
        return is_queued(
            speed, self.free_speed, density, below=QUEUED_BELOW, least_density=_LEAST_DENSITY
        )

    @cached_property
    def entrance_queue(self) -> np.ndarray:
        """When the first station is queued and the last is not: there is a bottleneck between."""
        # Between two waves from beyond it, the last station is free for some minutes.
        exit_is_free = self.smoothed(self.queued[:, -1].astype(float), LONGEST_BRIDGED_S) == 0
        return np.asarray(self.queued[:, 0] & exit_is_free & self.exit_state.any(axis=1))

    @cached_property
    def exit_state(self) -> np.ndarray:
        """(intervals, 2): when the last station runs freely, and when it is disturbed.

        In the second case a bottleneck is usually near to it. In a queue or a gap it is neither.
        """
        speed = self.smoothed(self.speed[:, -1], SPEED_MEAN_S)
        disturbed = is_queued(speed, self.free_speed[-1], below=_DISTURBED_BELOW)
        flowing = np.isfinite(speed) & ~self.queued[:, -1]
        return flowing[:, None] & np.stack([~disturbed, disturbed], axis=1)

    def intervals_in(self, seconds: float) -> int:
        """The number of intervals in so long a time, and at least one."""
        return max(round(seconds / self.interval_s), 1)

    def smoothed(self, values: np.ndarray, seconds: float) -> np.ndarray:
        """A centred moving mean down the first axis. It skips NaN, and stops at a break."""
        table, width = pd.DataFrame(values), self.intervals_in(seconds) | 1  # Odd, to be centred.
        means = [
            table.iloc[span].rolling(width, center=True, min_periods=1).mean().to_numpy()
            for span in self.spans(np.ones(len(table), bool))
        ]
        return np.concatenate(means).reshape(values.shape)

    def spans(self, chosen: np.ndarray) -> list[slice]:
        """Each unbroken stretch of time in which `chosen`, of shape (intervals,), is true."""
        follows = np.diff(self.seconds) < 1.5 * self.interval_s
        joined = chosen[1:] & chosen[:-1] & follows
        starts = np.flatnonzero(chosen & ~np.append(False, joined))
        ends = np.flatnonzero(chosen & ~np.append(joined, False))
        return [slice(int(start), int(end) + 1) for start, end in zip(starts, ends, strict=True)]

    def bridged(self, chosen: np.ndarray, seconds: float) -> np.ndarray:
        """`chosen`, and every interval in a pause of at most `seconds` between two that are."""
        times = pd.Series(np.where(chosen, self.seconds, np.nan))
        return (times.bfill() - times.ffill() <= seconds + self.interval_s).to_numpy()

    def is_known(self, station: int) -> np.ndarray:
        """The intervals in which a station has a row, or a gap short enough to interpolate."""
        return self.bridged(np.isfinite(self.flow[:, station]), LONGEST_BRIDGED_S)

    def only(self, names: Sequence[str]) -> Measurements:
        """The same intervals, at these stations alone."""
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

    def span_label(self, span: slice) -> str:
        """A stretch of time, for a message. A whole day is just its date."""
        first, last = self.label(span.start), self.label(span.stop - 1)
        if not self.has_dates or first[:10] != last[:10]:
            return f"{first} to {last}"
        is_whole_day = (span.stop - span.start) * self.interval_s > 23 * 3600
        return first[:10] if is_whole_day else f"{first} to {last[11:]}"


def stations_of(rows: Observations) -> pd.DataFrame:
    """The `position_km` and `lanes` of a corridor that is to be fitted, sorted by position."""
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
    """Put the rows of `stations` on a grid. Others are ignored, and one with no rows is all NaN."""
    table = rows.table
    if {TIME, STATION} <= set(rows.empty_rows) and len(rows.empty_rows):
        empty = rows.empty_rows[rows.empty_rows[TIME].between(table[TIME].min(), table[TIME].max())]
        zeros = {column: 0.0 for column in (FLOW, DENSITY) if column in table}
        table = pd.concat([table, empty.astype({STATION: table[STATION].dtype}).assign(**zeros)])
    table = table[table[STATION].isin(stations.index)].reset_index(drop=True)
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
    grid = _with_short_gaps_filled(np.unique(steps), round(LONGEST_BRIDGED_S / interval))
    row, column = np.searchsorted(grid, steps), stations.index.get_indexer(table[STATION])

    def gridded(values: pd.Series | np.ndarray | float) -> np.ndarray:
        cells = np.full((len(grid), len(stations)), np.nan)
        cells[row, column] = values
        return cells

    times = table[TIME].groupby(row).first().reindex(range(len(grid)))
    grid_seconds = seconds.min() + grid * interval
    by_clock = as_seconds(times.dt.tz_localize(None) if times.dtype.kind == "M" else times)
    ahead_of_utc = pd.Series(by_clock - as_seconds(times)).ffill().to_numpy()  # type: ignore[operator]
    flow = table[FLOW] if FLOW in table else table[DENSITY] * table[SPEED].fillna(0)
    # A station that the file gives no lanes for has those of the saved corridor.
    lanes = rows.stations[LANES].reindex(stations.index).fillna(stations[LANES]).to_numpy()
    return Measurements(
        stations=stations,
        times=times,
        seconds=grid_seconds,
        clock_seconds=grid_seconds + ahead_of_utc,
        interval_s=interval,
        flow=gridded(flow) * lanes,
        speed=gridded(table[SPEED]),
        truck_share=gridded(table.get(SHARE, np.nan)),
        is_flow_share=rows.share_of == "flow",
    )


def filled(values: np.ndarray) -> np.ndarray:
    """Linear interpolation down the first axis. A column with no value stays NaN."""
    table = pd.DataFrame(values).interpolate(limit_direction="both")
    return table.to_numpy().reshape(values.shape)


def listed(names: Sequence[str]) -> str:
    """The first few names, for a message."""
    more = f" and {len(names) - 6} more" if len(names) > 6 else ""
    return ", ".join(map(str, names[:6])) + more


def _with_short_gaps_filled(steps: np.ndarray, longest: int) -> np.ndarray:
    """Sorted whole numbers, with every run of up to `longest` missing ones put in."""
    lengths = np.append(np.diff(steps), 1)
    lengths[lengths > longest + 1] = 1
    within = np.arange(lengths.sum()) - np.repeat(lengths.cumsum() - lengths, lengths)
    return np.repeat(steps, lengths) + within
