"""A scenario's demand from a file of counts, which `read` reads as it would any detector's."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxtraffic.data.observations import Observations
from jaxtraffic.data.read import read, survey
from jaxtraffic.data.samples import DENSITY, FLOW, LANES, OCCUPANCY, SHARE, SPEED, TIME
from jaxtraffic.errors import InputError
from jaxtraffic.macroscopic.queue_rule import HCM_BREAKDOWN
from jaxtraffic.studies.notation import DAY_MINUTES, Notation

READ_OPTIONS = ("lanes", "station", "columns", "units", "interval", "date_order")
_LONGEST_GAP = 60.0  # Minutes. A peak hour could hide in a longer one.


class DailyDemand(NamedTuple):
    """The arrivals by time of day, which repeat daily.

    Attributes:
        minutes: From midnight to the start of each interval, rising.
        interval: Their length in minutes.
        totals: veh/h over all lanes.
        truck_shares: Of those flows, if the file has them.
        note, warnings: For the report: where the demand came from, and any doubt about it.
    """

    minutes: np.ndarray
    interval: float
    totals: np.ndarray
    truck_shares: np.ndarray | None
    note: str
    warnings: list[str]

    def periods(
        self, start: float, duration: float
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """The starting minutes, totals and truck shares of a run from the time of day `start`."""
        first = -((start - self.minutes[0]) % self.interval)
        begins = np.arange(first, duration - 1e-6, self.interval)
        clock = (start + begins) % DAY_MINUTES
        apart = np.abs(clock[:, None] - self.minutes)
        apart = np.minimum(apart, DAY_MINUTES - apart).min(axis=1)
        if apart.max() > _LONGEST_GAP / 2:
            when = Notation(start=0).time(clock[np.argmax(apart > _LONGEST_GAP / 2)])
            raise InputError(
                f"the file has no count near {when}. Set start and end under [run] to the hours "
                "that it covers."
            )

        def at_clock(values: np.ndarray) -> np.ndarray:
            return np.interp(clock, self.minutes, values, period=DAY_MINUTES)

        shares = None if self.truck_shares is None else at_clock(self.truck_shares)
        return begins.clip(0), at_clock(self.totals), shares


def read_demand(path: Path, road_lanes: float, date: Any, options: dict[str, Any]) -> DailyDemand:
    """The mean flow at each time of day, over all the file's days or on one `date`."""
    try:
        data = _read_counts(path, road_lanes, options)
    except InputError as error:
        if "--" not in str(error):
            raise
        raise InputError(f"{error} In a scenario, such a flag is a key of [demand].") from None
    if len(data.stations) > 1:
        raise InputError(
            f'{path.name} has several stations. Add station = "{data.stations.index[0]}".'
        )
    if not (TIME in data.table and FLOW in data.table and data.interval_s):
        raise InputError(f"{path.name} needs a column of times, and one of counts or flows.")
    rows, interval = data.table.dropna(subset=[TIME, FLOW]), data.interval_s / 60
    days, minutes = _days_and_minutes(rows[TIME])
    if date is not None:
        if not (chosen := days == str(date)).any():
            raise InputError(
                f"{path.name} has no row on {date}. Its days run from {days.min()} to {days.max()}."
            )
        rows, days, minutes = rows[chosen], days[chosen], minutes[chosen]

    counted_lanes = data.stations[LANES].fillna(road_lanes).iloc[0]
    offset = minutes.iloc[0] % interval
    slots = (offset + ((minutes - offset) / interval).round() * interval) % DAY_MINUTES
    totals = (counted_lanes * rows[FLOW]).groupby(slots).mean()
    shares = None
    if SHARE in rows and (counted := rows[FLOW].where(rows[SHARE].notna())).sum() > 0:
        shares = (counted * rows[SHARE]).groupby(slots).sum() / counted.groupby(slots).sum()
        shares = shares.fillna(shares.mean()).to_numpy()
    which = f"the mean of {days.nunique()} days" if days.nunique() > 1 else date or "one day"
    note = (
        f"Demand is from {path.name} ({which}), in steps of {interval:g} minutes. Its highest is "
        f"{totals.max():,.0f} veh/h over all lanes."
    )
    warnings = [f"From {path.name}: {text}" for text in data.warnings] + _queue_warnings(rows)
    return DailyDemand(totals.index.to_numpy(), interval, totals.to_numpy(), shares, note, warnings)


def _read_counts(path: Path, road_lanes: float, options: dict[str, Any]) -> Observations:
    """A file of counts alone holds totals over the road, unless it names its lanes itself."""
    with path.open("rb") as file:
        if b"total_veh_h" in file.readline(10_000):  # The scenario's own name for a flow.
            options = {"columns": {FLOW: "total_veh_h"}} | options
    data, questions = survey(path, **options)
    counts_alone = not {SPEED, DENSITY, OCCUPANCY} & set(data.table)
    if data.stations[LANES].isna().all() and (counts_alone or questions):
        options = {"lanes": max(round(road_lanes), 1)} | options
    return read(path, **options)


def _days_and_minutes(times: pd.Series) -> tuple[pd.Series, pd.Series]:
    """`read` gives dates and times, or bare seconds."""
    if times.dtype.kind == "M":
        minutes = 60 * times.dt.hour + times.dt.minute + times.dt.second / 60
        return times.dt.strftime("%Y-%m-%d"), minutes
    days, minutes = divmod(times / 60, DAY_MINUTES)
    return "day " + (days + 1).astype(int).astype(str), minutes


def _queue_warnings(rows: pd.DataFrame) -> list[str]:
    if not {SPEED, DENSITY} <= set(rows):
        return []
    queued = HCM_BREAKDOWN.is_queued(rows[SPEED], rows[SPEED].quantile(0.9), rows[DENSITY])
    if queued.mean() < 0.02:  # Half an hour a day.
        return []
    return [
        f"{queued.mean():.0%} of the demand's rows were counted in a queue, where a count is what "
        "got through and not what wanted to. A station upstream of the queue is better."
    ]
