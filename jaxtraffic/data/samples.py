"""What each reader returns: every row of a source, in our units, before it is cleaned."""

from __future__ import annotations

from dataclasses import dataclass, field
from enum import Enum
from typing import Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

TIME = "time"
STATION = "station"
DENSITY = "density_veh_km"
SPEED = "speed_km_h"
FLOW = "flow_veh_h"
OCCUPANCY = "occupancy_pct"
SHARE = "truck_share"
FIELD = "field_length_m"
CAR_SPEED = "car_speed_km_h"
TRUCK_SPEED = "truck_speed_km_h"
MEASURED = (DENSITY, SPEED, FLOW, OCCUPANCY)
CLASS_SPEEDS = (CAR_SPEED, TRUCK_SPEED)
COLUMNS = (TIME, STATION, *MEASURED, SHARE, FIELD, *CLASS_SPEEDS)

# Facts about a station. They stand on each of its rows until `Observations.stations` takes them.
POSITION = "position_km"
LANES = "lanes"

# Working columns, gone by the time that a user sees the table.
FAULT = "fault"  # 0, or the code of the first reason to drop the row
LANE = "lane"  # which of its station's lanes the row is for
SOURCE_ROW = "source_row"  # shared by the lanes that stood side by side in one row of a file


class Fault(Enum):
    """Why a row is dropped, in the words that users see."""

    MALFORMED = "the cells don't line up with the header"
    SUMMARY = "a total or an average, not a measurement"
    BAD_TIME = "unreadable time"
    BAD_NUMBER = "unreadable number"
    MISSING = "missing value"
    NEGATIVE = "negative value, a marker for missing"
    IMPOSSIBLE = "impossible value"
    ZERO_SPEED = "speed 0 with vehicles passing, a marker for missing"
    IMPUTED = "filled in by the agency, not measured"
    NOT_MAINLINE = "not a mainline detector"
    OUTAGE = "outage: no vehicle for 4 hours"
    LOCKED = "stuck loop: 100% occupancy for 2 minutes"
    STUCK = "stuck detector: the same values repeat"
    CLOCK_CHANGE = "the hour in which the clocks changed"
    DUPLICATE = "repeats an earlier row"
    GAPS = "under half of the interval was measured"
    NO_FIELD = "no field length"
    EMPTY_ROAD = "no vehicles"

    @property
    def code(self) -> int:
        return list(Fault).index(self) + 1


def mark(table: pd.DataFrame, rows: ArrayLike, fault: Fault) -> None:
    """Give `fault` to those of `rows` that have none yet."""
    rows = np.asarray(rows, bool)
    if rows.any():
        codes = table[FAULT].to_numpy()
        table[FAULT] = np.where(rows & (codes == 0), np.uint8(fault.code), codes)


def group_codes(table: pd.DataFrame, *columns: str) -> np.ndarray:
    """Number the distinct combinations of those `columns` that exist, in first-seen order."""
    present = [column for column in columns if column in table]
    if not present:
        return np.zeros(len(table), np.int64)
    if len(present) == 1:
        return pd.factorize(table[present[0]], use_na_sentinel=False)[0]
    return table.groupby(present, sort=False, dropna=False).ngroup().to_numpy()


@dataclass
class Samples:
    table: pd.DataFrame
    format: str
    interval_s: float | None = None
    share_of: Literal["road", "flow"] = "road"
    units: Literal["metric", "us"] = "metric"  # those of the source's speeds
    # Our own CSV may be simulated or typed, so repeats and zeros in it are not faults.
    trusted: bool = False
    # False once the rows have been sorted and no detector had two at one time.
    may_repeat: bool = True
    # The agency's habit, for where the user asks for nothing else.
    usual_aggregate_s: float | None = None
    usual_field_length_m: float | None = None
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    # What the user must still say. Until then, flows, densities and speeds may be off by a factor.
    questions: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        if FAULT not in self.table:
            self.table[FAULT] = np.zeros(len(self.table), np.uint8)
