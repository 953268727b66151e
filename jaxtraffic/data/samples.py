"""The rows of a source between reading and cleaning, and the limits of what a lane carries.

Every reader returns `Samples`: a table in our units, and what is known about it. No stage deletes a
faulty row. It marks the row with a `Fault`, so that the user can be told how many went, and why.
"""

from dataclasses import dataclass, field
from enum import Enum, IntEnum
from pathlib import PurePath
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxtraffic.data.options import ReadOptions
from jaxtraffic.errors import Answer, Remark

# The columns of `Observations.table`, and then those of its `stations`.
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
SPEED_SD = "speed_sd_km_h"
POSITION, LANES, CORRIDOR = "position_km", "lanes", "corridor"

# What the reader calls each quantity, from a header to the last check, and the column it ends in.
QUANTITIES = {
    "density": DENSITY,
    "speed": SPEED,
    "flow": FLOW,
    "occupancy": OCCUPANCY,
    "truck_share": SHARE,
    "field_length": FIELD,
    "car_speed": CAR_SPEED,
    "truck_speed": TRUCK_SPEED,
    "speed_sd": SPEED_SD,
    "car_body": "car_body_m",
    "truck_body": "truck_body_m",
}
MEASURED = ("density", "speed", "flow", "occupancy")


# Above these a value is impossible. The flow is just under MnDOT's limit of 38 vehicles in 30 s.
HIGHEST = {"flow": 4559, "density": 400, "speed": 300, "occupancy": 100}
HIGH_FLOW, HIGH_DENSITY = 3000, 200  # a headway of 1.2 s, and a spacing of 5 m: no lane holds more
SPEED_MARKER = 255  # A byte with every bit set means that there is no speed.
STRAY_SHARE = 0.02  # Of the busiest lane's traffic. A lane with less is no running lane.
FEW = 0.05  # So many suspect rows stop a reading.
RARE = 0.02  # Short intervals throw up a few extremes on any road.


class VehicleKind(IntEnum):
    """What a class of vehicles counts as. `ALL` is a row that sums the other classes."""

    OTHER = 1
    CAR = 2
    TRUCK = 3
    ALL = 4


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
    FLAGGED = "marked as faulty by the agency"
    NOT_MAINLINE = "not a mainline detector"
    OUTAGE = "outage: no vehicle for 4 hours"
    LOCKED = "stuck loop: 100% occupancy for 2 minutes"
    STUCK = "stuck detector: the same values repeat"
    FROZEN = "stuck detector: one value repeats while the others change"
    CONTRADICTION = "the occupancy contradicts the flow and the speed"
    CLOCK_CHANGE = "the hour in which the clocks changed"
    DUPLICATE = "repeats an earlier row"
    CLASH = "another row of its detector and time has other values"
    GAPS = "under half of the interval was measured"
    NO_FIELD = "no field length"
    STANDING = "a vehicle stood on the loop and none passed, so the density is unknown"
    EMPTY_ROAD = "no vehicles"
    SUSPECT = "suspect, and dropped as asked"

    @property
    def code(self) -> int:
        return list(Fault).index(self) + 1


class Timeline(NamedTuple):
    """Each detector's rows in order of time. `steps` is one shorter than `order`."""

    order: np.ndarray  # the rows, by detector and then by time
    steps: np.ndarray  # seconds from each of them to the next; infinite to another detector


@dataclass
class Samples:
    """A source's rows, in our units, and what is known of them.

    `table` has those that apply of time, station, the `QUANTITIES`, and these working columns:

        fault: 0, or the code of the first reason to drop the row.
        position, lanes: Facts about the row's station. The position is in km.
        lane: Which of its station's lanes the row is for.
        source_row: Shared by the lanes that stood side by side in one row of a file.
        interval: The seconds that the row covers, where rows differ.
        class, kind: The source's name for the row's vehicles, and their `VehicleKind`.
        body, reported_speed: A single vehicle's length in m, and its speed by its own samples.
        single_loop: Whether the row's station measures no speed, though others do.
    """

    name: str  # of the source, for messages
    table: pd.DataFrame
    format: str
    options: ReadOptions
    interval_s: float | None = None
    share_of: Literal["road", "flow"] = "road"
    units: Literal["metric", "us"] = "metric"  # those of the source's speeds
    # Our own CSV may be simulated or typed, so repeats and zeros in it are not faults.
    trusted: bool = False
    simulated: bool = False
    fixed_units: bool = False  # The format leaves no doubt about units or lanes.
    read_as: set[str] = field(default_factory=set)  # the units that were taken, as "flow=count"
    timeline: Timeline | None = None  # Sorting is slow, so it is kept until the rows change.
    set_aside: list[pd.DataFrame] = field(default_factory=list)  # rows kept out of the pooling
    origin: PurePath = field(default_factory=PurePath)
    about_station: str | None = None  # named outside the table, only to tell files apart
    corridors: dict[str, str] = field(default_factory=dict)  # each station's route and direction
    # The agency's habit, for where the user asks for nothing else.
    usual_aggregate_s: float | None = None
    usual_field_length_m: float | None = None
    roles: dict[str, str] = field(default_factory=dict)  # of the source's columns, by header
    notes: list[Remark] = field(default_factory=list)
    # What the user must still say. Until then, flows, densities and speeds may be off by a factor.
    questions: list[Remark] = field(default_factory=list)

    def __post_init__(self) -> None:
        if "fault" not in self.table:
            self.table["fault"] = np.zeros(len(self.table), np.uint8)

    def note(self, text: str, *answers: Answer, kind: str | None = None) -> None:
        self.notes.append(Remark(text, *answers, kind=kind))

    def ask(self, text: str, *answers: Answer, kind: str | None = None) -> None:
        self.questions.append(Remark(text, *answers, kind=kind))

    def suspect(self, text: str, *cures: Answer, rows: ArrayLike | None = None) -> None:
        """Ask about values that suggest a wrong reading. `rows` masks those that could be dropped.

        It is a note where the reading is sure: our own columns hold whatever was simulated or
        typed, and a few odd rows say nothing against the others.
        """
        answers = [cure for cure in cures if cure[1] not in self.read_as]
        is_sure = self.trusted and (self.fixed_units or not self.simulated)
        if rows is not None:
            answers.append(("drop_suspect", "", "to leave out those rows"))
            is_sure |= bool(np.mean(np.asarray(rows)) < FEW)
        if rows is not None and self.options.drop_suspect:
            mark(self.table, rows, Fault.SUSPECT)
            self.note(f"{text} Those rows were dropped.")
        elif is_sure or self.options.keep_suspect:
            self.note(text, *answers, kind="suspect")
        else:
            self.ask(text, *answers, ("keep_suspect", "", "if it is so"), kind="suspect")


def mark(table: pd.DataFrame, rows: ArrayLike, fault: Fault, over: Fault | None = None) -> None:
    """Give `fault` to those of `rows` that have none yet, or only the fault `over`."""
    rows = np.asarray(rows, bool)
    if rows.any():
        codes = table["fault"].to_numpy(copy=True)
        codes[rows & ((codes == 0) | (codes == (over.code if over else 0)))] = fault.code
        table["fault"] = codes


def not_observations(table: pd.DataFrame) -> np.ndarray:
    """The summaries and the repeats. Unlike a faulty row, they leave no gap when they go."""
    codes = table["fault"].to_numpy()
    return (codes == Fault.SUMMARY.code) | (codes == Fault.DUPLICATE.code)
