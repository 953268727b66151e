"""MnDOT's 30 s bins, from archives, loose files or Mayfly's replies, to `Samples`.

A file holds one quantity of one detector's day, and only its name says which. `describe` reads the
name, `decode` the bytes, and `read_bins` joins the files. `config.py` then makes stations of them.
"""

import datetime
import glob
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path, PurePath
from urllib.parse import unquote

import msgspec
import numpy as np
import pandas as pd

from jaxtraffic.data.cells.files import SourceFile, file_entry
from jaxtraffic.data.mndot.config import TIME_ZONE, MetroConfig, place_detectors, station_of
from jaxtraffic.data.options import ReadOptions
from jaxtraffic.data.samples import Fault, Samples, mark
from jaxtraffic.data.units import KM_PER_MILE
from jaxtraffic.errors import InputError, Remark, flag

BIN_S = 30
BINS = 86_400 // BIN_S
TRUCK_LENGTH_FT = 20  # where MnDOT's medium class starts

# An extension's quantity, its type in the file, and the factor to counts, percent or mph.
_BINARY = {
    "v30": ("counts", "i1", 1.0),
    "c30": ("occupancy", ">i2", 100 / 1800),
    "o30": ("occupancy", ">i2", 0.1),
    "s30": ("speed", "i1", 1.0),
    "vmc30": ("motorcycles", "i1", 1.0),
    "vs30": ("short", "i1", 1.0),
    "vm30": ("medium", "i1", 1.0),
    "vl30": ("long", "i1", 1.0),
}
_BINARY_NAME = re.compile(rf"(?i)(.+)\.({'|'.join(_BINARY)})(?:\.gz)?")
_JSON_NAME = re.compile(
    r"(?i)(|.*[-_. ])(counts|occupancy|speed|trucks|classified)(|[-_. ].*)\.json(?:\.gz)?"
)
_DATE = re.compile(r"(?<!\d)((?:19|20)\d\d)-?(\d\d)-?(\d\d)(?!\d)")


USUAL_AGGREGATE_S = 300
_DETECTORS_AT_ONCE = 100  # A whole archive has 13 million bins.
_SPEED_COVERAGE = 0.9  # With fewer, most stations would lack the speed of some lane.
_TRUCKS = {"trucks", "medium", "long"}


@dataclass(frozen=True)
class BinFile:
    detector: str
    day: datetime.date | None
    quantity: str
    dtype: str | None = None  # None for JSON
    factor: float = 1.0


DetectorDay = dict[str, tuple[BinFile, SourceFile]]  # by quantity


def describe(path: PurePath) -> BinFile | None:
    """What a file's name says that it holds. Its folder or archive may give the date."""
    if match := _BINARY_NAME.fullmatch(path.name):
        return BinFile(_detector(match[1]), day_of(path), *_BINARY[match[2].lower()])
    if match := _JSON_NAME.fullmatch(path.name):
        return BinFile(_detector(match[1] + match[3]), day_of(path), match[2].lower())
    return None


def _detector(stem: str) -> str:
    return unquote(_DATE.sub("", stem).strip("-_. ")) or "unnamed"


def day_of(path: PurePath) -> datetime.date | None:
    """The date in the file's name, or one that its folder or archive is named by."""
    match = _DATE.search(path.name) or _DATE.match(path.parent.name)
    try:
        return datetime.date(*map(int, match.groups())) if match else None
    except ValueError:
        return None


def decode(name: str, series: BinFile, data: bytes) -> np.ndarray:
    """The day's bins, with NaN for a gap."""
    try:
        values = np.frombuffer(data, series.dtype) if series.dtype else parse_reply(data)
        if len(values) != BINS:
            raise ValueError(f"it has {len(data):,} bytes, which are not {BINS:,} bins")
    except ValueError as error:
        raise InputError(f"{name} is not a whole day: {error}. Get it again.") from None
    missing = values <= 0 if series.quantity == "speed" else values < 0
    return np.where(missing, np.nan, np.round(values * series.factor, 10))


def parse_reply(data: bytes) -> np.ndarray:
    """Mayfly's JSON array. Raises ValueError unless it is a whole day of numbers and nulls."""
    try:
        values = msgspec.json.decode(data, type=list[float | None])
    except msgspec.DecodeError:
        raise ValueError("it is cut short, or not a list of numbers") from None
    if len(values) != BINS:
        raise ValueError(f"it has {len(values):,} values, not {BINS:,}")
    return np.array(values, float)


def with_companions(paths: Sequence[Path]) -> list[SourceFile]:
    """The files, and those beside them that hold the same detector's other quantities."""
    found = dict.fromkeys(path.absolute() for path in paths)
    for path in list(found):
        if series := describe(path):
            for other in sorted(path.parent.glob(f"*{glob.escape(series.detector)}*")):
                beside = describe(other)
                if beside and (beside.detector, beside.day) == (series.detector, series.day):
                    found.setdefault(other)
    return [file_entry(path) for path in found]


def read_bins(
    entries: Sequence[SourceFile], metro: MetroConfig | None, options: ReadOptions
) -> Iterator[Samples]:
    described = [(series, entry) for entry in entries if (series := describe(entry.path))]
    days: dict[datetime.date | None, dict[str, dict[str, DetectorDay]]] = {}
    for series, entry in described:
        station = station_of(series.detector, metro, options.stations)
        if not options.stations or station in options.stations:
            detector = days.setdefault(series.day, {}).setdefault(station, {})
            _add(detector.setdefault(series.detector, {}), series, entry)
    every = [d for day in days.values() for station in day.values() for d in station.values()]
    quantities, notes = _choose_quantities(every)
    if "trucks" in quantities and not any(np.nansum(_load(d, "trucks")) for d in every):
        notes.append(Remark("No detector here logs vehicles' lengths, so there is no truck share."))
    elif quantities & _TRUCKS:
        notes.append(Remark(f"Trucks are the vehicles of {TRUCK_LENGTH_FT} ft or more."))
    if metro is None:
        notes.append(Remark("Each detector stands alone.", ("config", "FILE", "to make stations")))
    for day in sorted(days, key=lambda day: day or datetime.date.min):
        for batch in _batches(days[day]):
            name, table = str(day or described[0][1].name), _table(day, batch, quantities)
            samples = Samples(name, table, "MnDOT 30 s bins", options, BIN_S, notes=[*notes])
            samples.usual_aggregate_s = USUAL_AGGREGATE_S
            samples.share_of = "flow" if "truck_share" in table else "road"
            _follow_the_clock(samples, day, batch)
            place_detectors(samples, metro)
            yield samples


def _add(detector: DetectorDay, series: BinFile, entry: SourceFile) -> None:
    rival, other = detector.setdefault(series.quantity, (series, entry))
    if other.path.parent != entry.path.parent and rival.day is None:
        raise InputError(
            f"{other.path} and {entry.path} are of one detector, and nothing says of which "
            "days. Name each day's folder YYYYMMDD."
        )


def _choose_quantities(detectors: list[DetectorDay]) -> tuple[set[str], list[Remark]]:
    """Measured speeds are used only if nearly every detector has them, or nothing else will do."""
    quantities = {quantity for detector in detectors for quantity in detector}
    if not {"counts", "occupancy", "speed"} <= quantities:
        return quantities, []
    with_speed = sum("speed" in d and np.isfinite(_load(d, "speed")).any() for d in detectors)
    if with_speed >= _SPEED_COVERAGE * sum("counts" in detector for detector in detectors):
        return quantities, []
    note = f"Only some detectors measure speed, so none was used. {flag('station')} picks them."
    return quantities - {"speed"}, [Remark(note)] if with_speed else []


def _batches(stations: dict[str, dict[str, DetectorDay]]) -> Iterator[dict[str, DetectorDay]]:
    batch: dict[str, DetectorDay] = {}
    for detectors in stations.values():
        if len(batch) >= _DETECTORS_AT_ONCE:
            yield batch
            batch = {}
        batch |= detectors
    yield batch


def _load(detector: DetectorDay, quantity: str) -> np.ndarray:
    if quantity not in detector:
        return np.full(BINS, np.nan)
    series, entry = detector[quantity]
    return decode(entry.name, series, entry.load())


def _table(
    day: datetime.date | None, detectors: dict[str, DetectorDay], quantities: set[str]
) -> pd.DataFrame:
    def column(quantity: str) -> np.ndarray:
        return np.concatenate([_load(detector, quantity) for detector in detectors.values()])

    seconds = np.tile(np.arange(BINS) * BIN_S, len(detectors))
    times = np.datetime64(day, "us") + seconds.astype("m8[s]") if day else seconds.astype(float)
    table = pd.DataFrame({"time": times, "station": pd.Index(list(detectors)).repeat(BINS)})
    counts = column("counts")
    if quantities & _TRUCKS:
        long, classified = np.hstack([_classes(detector) for detector in detectors.values()])
        counts = counts if "counts" in quantities else classified
        table["truck_share"] = np.minimum(long / np.where(classified > 0, classified, np.nan), 1)
    if quantities - {"occupancy", "speed"}:
        table["flow"] = counts * 3600 / BIN_S
    if "occupancy" in quantities:
        table["occupancy"] = column("occupancy")
    if "speed" in quantities:
        table["speed"] = column("speed") * KM_PER_MILE
    return table


def _follow_the_clock(
    samples: Samples, day: datetime.date | None, detectors: dict[str, DetectorDay]
) -> None:
    """Bins follow the wall clock: an hour is skipped in spring, and written twice in autumn.

    But Mayfly bins a log of vehicles by the time elapsed since midnight.
    """
    table, hour = samples.table, 3600 // BIN_S
    if day is None:
        samples.note("No name gives the date, so times are seconds after midnight.")
        return
    changing = table["time"][:BINS].dt.tz_localize(TIME_ZONE, "NaT", "NaT").isna()
    if not changing.any():
        return
    mark(table, np.tile(changing, len(detectors)), Fault.CLOCK_CHANGE)
    replies = [any(series.dtype is None for series, _ in d.values()) for d in detectors.values()]
    if day.month > 6:  # Nothing in the day's bins shows which way they were made.
        if (late := np.outer(replies, np.arange(BINS) >= changing.argmax() + hour).ravel()).any():
            samples.suspect(
                f"After the clocks went back on {day}, times may be an hour late.", rows=late
            )
        return
    names = [name for name in table if name not in ("time", "station", "fault")]
    values = table[names].to_numpy(copy=True).reshape(len(detectors), BINS, -1)
    start = changing.argmax()
    busy = (values > 0).any(axis=2)
    elapsed = busy[:, start : start + hour].any(axis=1) & ~busy[:, -hour:].any(axis=1) & replies
    values[elapsed, start + hour :] = values[elapsed, start:-hour]
    table[names] = values.reshape(len(table), -1)


def _classes(detector: DetectorDay) -> np.ndarray:
    """Two rows: the counts of long vehicles, and of all that were given a length."""
    if "medium" in detector or "long" in detector:
        # The archive has no file for a class that never came.
        motorcycles, medium, long = (
            _load(detector, name) if name in detector else np.zeros(BINS)
            for name in ("motorcycles", "medium", "long")
        )
        if "short" not in detector:
            return np.array([medium + long, _load(detector, "counts")])
        return np.array([medium + long, motorcycles + _load(detector, "short") + medium + long])
    trucks = _load(detector, "trucks")
    # Mayfly answers with zeros for a detector that logs vehicles but not their lengths.
    everyone = _load(detector, "classified" if "classified" in detector else "counts")
    return np.array([trucks if np.nansum(trucks) else trucks * np.nan, everyone])
