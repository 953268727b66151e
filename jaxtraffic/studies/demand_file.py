"""A scenario's demand from a file of counts, which `read` reads as it would any detector's."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple, get_args

import numpy as np
import pandas as pd

from jaxtraffic.data.observations import Observations
from jaxtraffic.data.read import read, survey
from jaxtraffic.data.samples import (
    CAR_SPEED,
    DENSITY,
    FLOW,
    LANES,
    OCCUPANCY,
    SHARE,
    SPEED,
    TIME,
    TRUCK_SPEED,
    Fault,
)
from jaxtraffic.errors import InputError, Remark
from jaxtraffic.macroscopic.queue_rule import is_queued
from jaxtraffic.macroscopic.shares import truck_flow_share
from jaxtraffic.studies.notation import DAY_MINUTES, Notation
from jaxtraffic.studies.scenario_keys import CountsTable, Weekday, descriptions

_LONGEST_GAP = 60.0  # Minutes. A peak hour could hide in a longer one.
_WEEK = get_args(Weekday)
_DAYS = {"weekdays": _WEEK[:5], "weekends": _WEEK[5:], "all": _WEEK}


class DailyDemand(NamedTuple):
    """The arrivals by time of day, which repeat daily.

    Attributes:
        minutes: From midnight to the start of each interval that has a count, rising.
        interval: Their length in minutes.
        totals: veh/h over all lanes.
        truck_shares: Of those flows, if the file or the scenario has them.
        impossible: How many rows were too high to be believed.
        source: In words: the file, and which of its days.
        doubts: Warnings about the file.
    """

    minutes: np.ndarray
    interval: float
    totals: np.ndarray
    truck_shares: np.ndarray | None
    impossible: int
    source: str
    doubts: list[str]

    @property
    def hours(self) -> tuple[float, float]:
        """The times of day at which the counts start and end: the same, for a whole day."""
        gaps = (self.minutes - np.roll(self.minutes, 1) - self.interval / 2) % DAY_MINUTES
        first = gaps.argmax() if gaps.max() > _LONGEST_GAP + self.interval else 0
        start, end = self.minutes[first], (self.minutes[first - 1] + self.interval) % DAY_MINUTES
        is_whole_day = self._steps(start, DAY_MINUTES)[2].max() <= _LONGEST_GAP / 2
        return float(start), float(start if is_whole_day else end)

    def periods(
        self, start: float, duration: float
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """The starting minutes, totals and truck shares of a run from the time of day `start`."""
        begins, clock, apart = self._steps(start, duration)
        if apart.max() > _LONGEST_GAP / 2:
            raise InputError(
                f"the file has no count near {_times(clock[apart > _LONGEST_GAP / 2][:1])}. Set "
                "start and end under [run] to the hours that it covers."
            )
        if self.impossible and (missing := clock[apart > self.interval / 2]).size:
            raise InputError(
                f"the file has no usable count at {_times(missing)}, and {self.impossible} of its "
                "rows hold more than its lanes could pass. Mend those rows, or if more lanes were "
                "counted, give their number as lanes."
            )

        def at_clock(values: np.ndarray) -> np.ndarray:
            return np.interp(clock, self.minutes, values, period=DAY_MINUTES)

        shares = None if self.truck_shares is None else at_clock(self.truck_shares)
        return begins.clip(0), at_clock(self.totals), shares

    def warnings(self, start: float, duration: float) -> Iterator[str]:
        """The doubts about the file, and each count of that run that had to be filled in."""
        yield from self.doubts
        _, clock, apart = self._steps(start, duration)
        if (missing := clock[apart > self.interval / 2]).size:
            yield (
                f"The demand has no count at {_times(missing)}, so it was interpolated there "
                "from the counts on either side."
            )

    def _steps(self, start: float, duration: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each step's minute in the run, its time of day, and the minutes to the nearest count."""
        first = -((start - self.minutes[0]) % self.interval)
        begins = np.arange(first, duration - 1e-6, self.interval)
        clock = (start + begins) % DAY_MINUTES
        around = np.concatenate([self.minutes + day * DAY_MINUTES for day in (-1, 0, 1)])
        after = np.searchsorted(around, clock).clip(1, len(around) - 1)
        return begins, clock, np.minimum(clock - around[after - 1], abs(around[after] - clock))


def read_demand(folder: Path, road_lanes: float, table: CountsTable) -> DailyDemand:
    """The mean flow at each time of day, over the days that the scenario's `table` chooses."""
    path = folder / table.file
    try:
        data = _read_counts(path, table, road_lanes)
    except InputError as error:
        advice = [Remark("In a scenario, such an option is a key of [demand].")] * bool(error.flags)
        raise InputError([*error.questions, *advice]) from None
    if len(data.stations) > 1:
        raise InputError(
            f'{path.name} has several stations. Add station = "{data.stations.index[0]}".'
        )
    if not (TIME in data.table and FLOW in data.table and data.interval_s):
        raise InputError(f"{path.name} needs a column of times, and one of counts or flows.")
    if (interval := data.interval_s / 60) > _LONGEST_GAP:
        raise InputError(
            f"each row of {path.name} covers {interval / 60:.3g} hours, which hides the peak. "
            "Give counts of an hour or less, or write the periods as [[demand]] tables."
        )
    # A fit has no use for a row with no vehicle, but here it is a count like any other.
    rows = pd.concat([data.table, data.empty_rows.assign(**{FLOW: 0.0})], ignore_index=True)
    rows, days = _on_chosen_days(rows.dropna(subset=[TIME, FLOW]), table, path.name)

    minutes = _minutes(rows[TIME]) % DAY_MINUTES
    offset = minutes.iloc[0] % interval
    slots = (offset + ((minutes - offset) / interval).round() * interval) % DAY_MINUTES
    lanes = data.stations[LANES].fillna(road_lanes).iloc[0]
    totals = (table.factor * lanes * rows[FLOW]).groupby(slots).mean()
    if data.share_of == "road" and {SHARE, CAR_SPEED, TRUCK_SPEED} <= set(rows):
        passing = truck_flow_share(rows[SHARE], rows[CAR_SPEED], rows[TRUCK_SPEED])
        rows = rows.assign(**{SHARE: np.where(np.isnan(passing), rows[SHARE], passing)})
    shares = None
    if table.truck_share is not None:
        shares = np.full(len(totals), table.truck_share)
    elif SHARE in rows and (counted := rows[FLOW].where(rows[SHARE].notna())).sum() > 0:
        trucks = (counted * rows[SHARE]).groupby(slots).sum() / counted.groupby(slots).sum()
        shares = trucks.fillna(trucks.mean()).to_numpy()
    return DailyDemand(
        minutes=totals.index.to_numpy(),
        interval=interval,
        totals=totals.to_numpy(),
        truck_shares=shares,
        impossible=data.dropped.get(Fault.IMPOSSIBLE.value, 0),
        source=f"{days} in {path.name}" + f", times {table.factor:g}" * (table.factor != 1),
        doubts=[f"From {path.name}: {text}" for text in _doubts(data, rows)],
    )


def _read_counts(path: Path, table: CountsTable, road_lanes: float) -> Observations:
    """Counts are totals over the road, unless the file says otherwise or is our own diagram."""
    names = [key for key, meaning in descriptions(CountsTable).items() if not meaning]
    options: dict[str, Any] = {x: getattr(table, x) for x in [*names, "lanes"] if getattr(table, x)}
    with path.open("rb") as file:
        if b"total_veh_h" in file.readline(10_000):  # The scenario's own name for a flow.
            options = {"columns": {FLOW: "total_veh_h"}} | options
    data = survey(path, **options)[0]
    if not table.lanes and data.stations[LANES].isna().all() and DENSITY not in data.roles:
        if FLOW in data.roles and {SPEED, OCCUPANCY} & set(data.table):
            raise InputError(
                f"{path.name} doesn't say whether {FLOW} is per lane, as for a fit, or a total, as "
                "counts are. Add lanes = 1 if it is per lane, or else the number of lanes."
            )
        options["lanes"] = max(round(road_lanes), 1)
    return read(path, **options)


def _on_chosen_days(rows: pd.DataFrame, table: CountsTable, name: str) -> tuple[pd.DataFrame, str]:
    """The rows of the `date` or the `days`, by default weekdays, and those days in words."""
    if table.date and table.days:
        raise InputError("give date or days, not both.")
    times, minutes = rows[TIME], _minutes(rows[TIME])
    if not (table.date or table.days) and np.ptp(minutes) < DAY_MINUTES:
        return rows, "the counts"
    numbers = (minutes // DAY_MINUTES + 1).astype(int).astype(str)
    dates = times.dt.strftime("%Y-%m-%d") if times.dtype.kind == "M" else "day " + numbers
    days = table.days or "weekdays"
    if table.date:
        chosen, wanted = dates == table.date, table.date
    elif days == "all":
        chosen, wanted = dates.notna(), "all days"
    elif times.dtype.kind == "M":
        names, wanted = (_DAYS[days], days) if isinstance(days, str) else (days, ", ".join(days))
        chosen = times.dt.day_of_week.isin([_WEEK.index(x) for x in names])
    else:
        raise InputError(
            f'{name} has no dates to tell its weekdays by. Add days = "all", or date = "day 1".'
        )
    if not chosen.any():
        raise InputError(
            f"{name} has no row on {wanted:.40}. Its days run from {dates.iloc[minutes.argmin()]} "
            f'to {dates.iloc[minutes.argmax()]}. Give one as date, or add days = "all".'
        )
    mean = f"the mean of {wanted} ({dates[chosen].nunique()} of {dates.nunique()} days)"
    return rows[chosen], f"that of {wanted}" if table.date else mean


def _minutes(times: pd.Series) -> pd.Series:
    """From the first midnight. `read` gives dates and times, or bare seconds."""
    if times.dtype.kind == "M":
        times = times.dt.tz_localize(None)
        return (times - times.min().normalize()).dt.total_seconds() / 60
    return times / 60


def _times(clock: np.ndarray) -> str:
    shown = ", ".join(map(Notation(start=0).time, clock[:6]))
    return shown + f" and {len(clock) - 6} more times" * (len(clock) > 6)


def _doubts(data: Observations, rows: pd.DataFrame) -> Iterator[str]:
    yield from (str(note) for note in data.notes if note.kind == "suspect")
    if lost := [
        f"{why}: {n:,}" for why, n in data.dropped.items() if why != Fault.EMPTY_ROAD.value
    ]:
        yield f"Some rows were left out ({'; '.join(lost)})."
    if {SPEED, DENSITY} <= set(rows):
        queued = is_queued(rows[SPEED], rows[SPEED].quantile(0.9), rows[DENSITY])
        if queued.mean() >= 0.02:  # Half an hour a day.
            yield (
                f"{queued.mean():.0%} of the rows were counted in a queue, where a count is what "
                "got through and not what wanted to. A station upstream of the queue is better."
            )
