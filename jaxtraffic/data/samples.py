"""The rows of a source between reading and cleaning, and the limits of what a lane carries.

Every reader returns `Samples`: a table in our units, and what is known about it. No stage deletes a
faulty row. It marks the row with a `Fault`, so that the user can be told how many went, and why.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from enum import Enum, IntEnum
from pathlib import PurePath
from typing import Literal, NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, DTypeLike

from jaxtraffic.errors import Answer, Remark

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
CAR_BODY = "car_body_m"
TRUCK_BODY = "truck_body_m"
SHARE_OF = "truck_share_of"
SPEED_LIMIT = "speed_limit"
MEASURED = (DENSITY, SPEED, FLOW, OCCUPANCY)
CLASS_SPEEDS = (CAR_SPEED, TRUCK_SPEED)
BODIES = (CAR_BODY, TRUCK_BODY)
COLUMNS = (TIME, STATION, *MEASURED, SHARE, FIELD, *CLASS_SPEEDS, SPEED_SD, *BODIES)

SPEED_MARKER = 255  # A byte with every bit set means that there is no speed.

# Facts about a station. They stand on each of its rows until `Observations.stations` takes them.
POSITION = "position_km"
LANES = "lanes"
CORRIDOR = "corridor"
"""A column of `Observations.stations` alone."""

# Working columns, gone by the time that a user sees the table.
FAULT = "fault"  # 0, or the code of the first reason to drop the row
LANE = "lane"  # which of its station's lanes the row is for
SOURCE_ROW = "source_row"  # shared by the lanes that stood side by side in one row of a file
INTERVAL = "interval_s"  # the seconds that the row covers, where rows differ
CLASS = "class"  # the source's name for the vehicles that the row is for
KIND = "kind"  # the `VehicleKind` of those vehicles
SINGLE_LOOP = "single_loop"  # whether the row's station measures no speed, though others do
TURN = "turn"  # see `with_turns`
BODY = "body_m"  # a single vehicle's length
KEPT = "+"  # before the name of a column of the user's own, which then clashes with none of these

DOUBT = "plausibility"  # the kind of a question on values that no road has

_BLOCK_ROWS = 2**16


# Above these a value is impossible. The flow is just under MnDOT's limit of 38 vehicles in 30 s.
HIGHEST = {FLOW: 4559.0, DENSITY: 400.0, SPEED: 300.0, OCCUPANCY: 100.0, SHARE: 1.0, FIELD: 100.0}
HIGH_FLOW, HIGH_DENSITY = 3000, 200  # a headway of 1.2 s, and a spacing of 5 m: no lane holds more
STRAY_SHARE = 0.02  # Of the busiest lane's traffic. A lane with less is no running lane.
RARE = 0.02  # Short intervals throw up a few extremes on any road.
ENOUGH_ROWS = 20_000  # to judge a table's layout by
_SUBSAMPLE = 100_000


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

    @property
    def code(self) -> int:
        return list(Fault).index(self) + 1


def mark(table: pd.DataFrame, rows: ArrayLike, fault: Fault, over: Fault | None = None) -> None:
    """Give `fault` to those of `rows` that have none yet, or only the fault `over`."""
    rows = np.asarray(rows, bool)
    if rows.any():
        codes = table[FAULT].to_numpy()
        free = (codes == 0) | (codes == over.code) if over else codes == 0
        table[FAULT] = np.where(rows & free, np.uint8(fault.code), codes)


def mask_of(rows: np.ndarray, size: int) -> np.ndarray:
    """A mask of `size` that is true at the indices `rows`."""
    chosen = np.zeros(size, bool)
    chosen[rows] = True
    return chosen


def not_observations(table: pd.DataFrame) -> np.ndarray:
    """The summaries and the repeats. Unlike a faulty row, they leave no gap when they go."""
    codes = table[FAULT].to_numpy()
    return (codes == Fault.SUMMARY.code) | (codes == Fault.DUPLICATE.code)


def blockwise(compute: Callable[[slice], np.ndarray], size: int, dtype: DTypeLike) -> np.ndarray:
    """`compute` for all of `size` rows. In blocks, its intermediate arrays stay in the cache."""
    result = np.empty(max(size, 0), dtype)
    for start in range(0, size, _BLOCK_ROWS):
        block = slice(start, min(start + _BLOCK_ROWS, size))
        result[block] = compute(block)
    return result


def kept_columns(table: pd.DataFrame) -> list[str]:
    return [name for name in table if name.startswith(KEPT)]


def group_codes(table: pd.DataFrame, *columns: str) -> np.ndarray:
    """Number the distinct combinations of those `columns` that exist, in first-seen order."""
    present = [column for column in columns if column in table]
    if not present:
        return np.zeros(len(table), np.int64)
    if len(present) == 1:
        return pd.factorize(table[present[0]], use_na_sentinel=False)[0]
    return table.groupby(present, sort=False, dropna=False, observed=True).ngroup().to_numpy()


def with_turns(table: pd.DataFrame) -> pd.DataFrame:
    """Number a detector's rows of one time, as the hour that repeats in autumn has two."""
    turns = table.groupby(group_codes(table, STATION, LANE, CLASS, TIME)).cumcount()
    return table.assign(**{TURN: turns})


class Timeline(NamedTuple):
    """Each detector's rows in order of time. `steps` is one shorter than `order`."""

    order: np.ndarray  # the rows, by detector and then by time
    steps: np.ndarray  # seconds from each of them to the next; infinite to another detector


def between_neighbours(
    values: np.ndarray, order: np.ndarray, compare: Callable[..., np.ndarray], dtype: DTypeLike
) -> np.ndarray:
    """`compare(next, this)` for each of `values` but the last, taken in `order`."""

    def compute(block: slice) -> np.ndarray:
        ordered = values[order[block.start : block.stop + 1]]
        return compare(ordered[1:], ordered[:-1])

    return blockwise(compute, len(order) - 1, dtype)


class Finding(Remark):
    """What looks wrong with the values: a sentence for each station, or under "" for all rows."""

    texts: dict[str, str]
    answers: tuple[Answer, ...]

    def __new__(cls, said: str | dict[str, str], *answers: Answer, kind: str | None = None) -> Self:
        texts = {"": said} if isinstance(said, str) else said
        first, *others = texts
        more = f" So too at {len(others):,} more station(s), such as {others[0]}." if others else ""
        finding = super().__new__(cls, texts[first] + more, *answers, kind=kind)
        finding.texts, finding.answers = texts, answers
        return finding


def concerning(stations: Sequence[str], remarks: Iterable[Remark]) -> tuple[Remark, ...]:
    """The `remarks`, less what they say of other stations than these."""
    kept = []
    for remark in remarks:
        if not isinstance(remark, Finding) or "" in remark.texts:
            kept.append(remark)
        elif own := {name: remark.texts[name] for name in stations if name in remark.texts}:
            kept.append(Finding(own, *remark.answers, kind=remark.kind))
    return tuple(kept)


@dataclass
class Samples:
    """A source's rows, in our units, and what is known of them.

    `table` has those of `COLUMNS` that the source gives, and the working columns above.
    """

    name: str  # of the source, for messages
    table: pd.DataFrame
    format: str
    interval_s: float | None = None
    share_of: Literal["road", "flow"] = "road"
    units: Literal["metric", "us"] = "metric"  # those of the source's speeds
    # Our own CSV may be simulated or typed, so repeats and zeros in it are not faults.
    trusted: bool = False
    simulated: bool = False
    single_vehicles: bool = False
    # Whether --units and --lanes would change nothing, so that no message may advise them.
    fixed_units: bool = False
    fixed_lanes: bool = False
    per_lane: bool = False  # the file or the user has settled that values are no totals
    timeline: Timeline | None = None  # Sorting is slow, so it is kept until the rows change.
    set_aside: list[pd.DataFrame] = field(default_factory=list)  # rows kept out of the pooling
    # What `units` would confirm each quantity's reading, or None where that is beyond doubt.
    read_as: dict[str, str | None] = field(default_factory=dict)
    origin: PurePath = field(default_factory=PurePath)
    about_station: str | None = None  # named outside the table, only to tell files apart
    corridors: dict[str, str] = field(default_factory=dict)  # each station's route and direction
    # The agency's habit, for where the user asks for nothing else.
    usual_aggregate_s: float | None = None
    usual_field_length_m: float | None = None
    roles: dict[str, str] = field(default_factory=dict)  # of the source's columns, by header
    notes: list[str] = field(default_factory=list)
    warnings: list[Remark] = field(default_factory=list)  # on the detector, not on the reading
    # What the user must still say. Until then, flows, densities and speeds may be off by a factor.
    questions: list[Remark] = field(default_factory=list)

    def __post_init__(self) -> None:
        if FAULT not in self.table:
            self.table[FAULT] = np.zeros(len(self.table), np.uint8)

    def ask(self, text: str, *answers: Answer, kind: str | None = None) -> None:
        self.questions.append(Remark(text, *answers, kind=kind))

    def doubt(self, quantity: str, text: str | dict[str, str], *cures: Answer) -> None:
        """A question that confirming the quantity's unit also answers. Once that is sure, warn."""
        read_as = self.read_as.get(quantity, self.read_as.get("density"))
        cures = tuple(cure for cure in cures if cure[1] != read_as and not self.fixed_units)
        if read_as and cures and {SPEED, DENSITY, OCCUPANCY} & set(self.table):
            confirmed = ("units", read_as, "if it is so")
            self.questions.append(Finding(text, *cures, confirmed, kind=DOUBT))
        else:
            self.warn(text, *cures)

    def warn(self, text: str | dict[str, str], *answers: Answer) -> None:
        self.warnings.append(Finding(text, *answers, kind=None if answers else "detector"))


def subsample(table: pd.DataFrame) -> pd.DataFrame:
    """Enough rows to judge by. Random ones, since every nth might all be of one station."""
    if len(table) <= _SUBSAMPLE:
        return table
    return table.take(np.sort(np.random.default_rng(0).integers(len(table), size=_SUBSAMPLE)))


def looks_like_totals(table: pd.DataFrame, least_share: float = RARE) -> bool:
    """Whether over `least_share` of the flows or densities are too high for one lane."""
    table = subsample(table[[column for column in (FLOW, DENSITY, SPEED) if column in table]])
    if FLOW not in table and DENSITY in table and SPEED in table:
        table = table.assign(**{FLOW: table[DENSITY] * table[SPEED]})
    for column, high in ((FLOW, HIGH_FLOW), (DENSITY, HIGH_DENSITY)):
        # Totals pass through the values just above the limit. A few wild faults don't.
        above, far = (np.mean(table.get(column, 0) > limit) for limit in (high, 1.5 * high))
        just_above = above - far
        if above > 0.4 or (just_above > least_share and just_above * len(table) > 2):
            return True
    return False
