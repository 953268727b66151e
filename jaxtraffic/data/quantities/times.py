"""Times, however they are spelled: as moments, or as seconds where there is no date."""

import datetime
import re
from itertools import pairwise

import numpy as np
import pandas as pd
import pyarrow as pa
from dateutil import parser as date_parser
from pyarrow import compute

from jaxtraffic.data.cells.grid import TEXT, full_match
from jaxtraffic.data.quantities.parsing import plain_numbers, text, without_markers
from jaxtraffic.errors import InputError

_CLOCK = (
    r"(?i)^(?P<date>|.*?[ T_])(?P<hour>\d\d?)"
    r"(?:(?:[:.h](?P<minute>\d\d)(?:[:.](?P<second>\d\d(?:[.,]\d+)?))?) ?(?P<half>[ap]\.?m\.?)?"
    r"| ?(?P<whole>[ap])\.?m\.?) ?(?P<zone>Z|UTC|GMT|[-+]\d\d(?::?\d\d)?)?$"
)
_RANGE = r"(\d\d?):(\d\d)(?::00)? ?[-–] ?(\d\d?):(\d\d)(?::\d\d)?$"
_NUMERIC_DATE = re.compile(r"(\d{1,4})[-/. ] ?(\d\d?)[-/. ] ?(\d{1,4})\.?")
_COMPACT = {8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_EXCEL_DAYS = (30_000, 60_000)  # a spreadsheet's numbers for 1982 to 2064
DAY_S = 86_400
MOMENT = "datetime64[us]"
WHICH_TIME = ("columns", "time=NAME"), ("columns", "time_s=NAME", "for a number of seconds")


def parse_times(name: str, column: pd.Series, *, order: str | None, usual: str | None) -> pd.Series:
    """Moments or numbers, missing where unreadable. `usual` is the agency's order of dates."""
    if column.dtype == MOMENT:
        return column.reset_index(drop=True)
    if column.dtype.kind == "M":
        return pd.Series(pd.DatetimeIndex(column).as_unit("us"))
    if column.dtype.kind == "m":
        return column.dt.total_seconds()
    if (numbers := plain_numbers(column)) is not None:
        return _from_numbers(pd.Series(numbers))
    if _are_ranges(text(column.head(200))):
        column = text(column).str.replace(_RANGE, r"\1:\2", regex=True)
    if (moments := _from_iso(column.astype(TEXT))) is not None:
        return moments
    codes, distinct = pd.factorize(column, use_na_sentinel=False)
    cells = without_markers(text(pd.Series(distinct))).str.normalize("NFKC")
    cells = cells.str.replace(r"\s+", " ", regex=True)
    numeric = full_match(cells, r"-?\d+(?:[.,]\d+)?")
    if 2 * numeric.sum() > cells.count():
        times = _from_numbers(cells.where(numeric).str.replace(",", ".").astype(float))
    else:
        times = _from_text(name, cells, order, usual)
    return times.take(codes).reset_index(drop=True)


def _are_ranges(cells: pd.Series) -> bool:
    """Whether 07:00-07:15 is a period, as most have one length, or a time with its zone."""
    clocks = cells.drop_duplicates().str.extract(_RANGE).dropna().to_numpy(float)
    if len(clocks) == 0:
        return False
    starts, ends = clocks[:, :2] @ [60, 1], clocks[:, 2:] @ [60, 1]
    counts = np.unique((ends - starts) % 1440, return_counts=True)[1]
    return len(set(ends)) > 1 and 2 * counts.max() > len(ends)


def _from_numbers(numbers: pd.Series) -> pd.Series:
    numbers = numbers.where(np.isfinite(numbers))
    low, high = numbers.min(), numbers.max()
    for digits, form in _COMPACT.items():
        if 1.97 * 10 ** (digits - 1) < low <= high < 2.1 * 10 ** (digits - 1):
            moments = pd.to_datetime(text(numbers), format=form, errors="coerce")
            if moments.count() == numbers.count():
                return moments.astype(MOMENT)
    for per_second in (1, 1e3, 1e6, 1e9):  # Unix time, from 1989 to 2096
        if 6e8 * per_second < low <= high < 4e9 * per_second:
            microseconds = (numbers * (1e6 / per_second)).round()
            return pd.to_datetime(microseconds, unit="us", utc=True).dt.as_unit("us")
    if _EXCEL_DAYS[0] < low < high < _EXCEL_DAYS[1]:
        step_days = np.median(np.diff(np.unique(numbers.dropna())))
        return _from_excel(numbers) if step_days < 0.05 else numbers
    return numbers


def _from_excel(days: pd.Series) -> pd.Series:
    return pd.to_datetime(days, unit="D", origin="1899-12-30").dt.round("s").astype(MOMENT)


def _from_iso(cells: pd.Series) -> pd.Series | None:
    """The fast way, for ISO 8601 throughout."""
    array = pa.array(cells)
    for zone in (None, "UTC"):
        try:
            array[:100].cast(pa.timestamp("us", zone))
            moments = array.cast(pa.timestamp("us", zone)).to_pandas()
        except pa.ArrowInvalid:
            continue
        if zone is None:
            return moments
        first = cells[cells.first_valid_index()]
        one_offset = (cells.str.endswith(first[-6:], na=True)).all()
        return moments.dt.tz_convert(pd.Timestamp(first).tz if one_offset else datetime.UTC)
    return None


def _from_text(name: str, cells: pd.Series, order: str | None, usual: str | None) -> pd.Series:
    found = compute.extract_regex(pa.array(cells), _CLOCK)
    parts = (
        pa.table(dict(zip(found.type.names, found.flatten(), strict=True))).to_pandas().astype(TEXT)
    )
    dotted_date = (parts["date"] == "") & full_match(cells, r"\d+\.\d+\.\d+")
    parts = parts.mask(dotted_date, axis="index")
    hour, minute, second = (
        parts[part].str.replace(",", ".").replace("", "0").astype(float)
        for part in ("hour", "minute", "second")
    )
    half = (parts["half"] + parts["whole"]).str[:1].str.lower()
    hour = hour.mask(half.isin(["a", "p"]), hour % 12 + 12 * (half == "p"))
    clock = (3600 * hour + 60 * minute + second).where((minute < 60) & (second < 61))
    dates = parts["date"].str.replace(r",?[ T_]$", "", regex=True).fillna(cells)
    if 2 * (dates == "").sum() > cells.count():
        return clock.where(dates == "")
    days = _parse_dates(name, dates.dropna().unique().tolist(), order, usual)
    clock = clock.where(hour <= 24).mask(hour.isna(), 0)
    # Before pandas 3, a mistyped year such as 0202 is out of range.
    moments = pd.to_datetime(dates.map(days), errors="coerce").astype(MOMENT) + duration(clock)
    offsets = {zone: _offset_s(zone) for zone in parts["zone"].dropna().unique() if zone}
    if not offsets:
        return moments
    moments = (moments - duration(parts["zone"].map(offsets))).dt.tz_localize(datetime.UTC)
    offset, *others = set(offsets.values())
    zone = datetime.UTC if others else datetime.timezone(datetime.timedelta(seconds=offset))
    return moments.dt.tz_convert(zone)


def duration(seconds: pd.Series) -> pd.Series:
    return pd.to_timedelta(seconds.astype(float), unit="s").dt.as_unit("us")


def _offset_s(zone: str) -> int:
    digits = zone[1:].replace(":", "")
    if not digits.isdigit():
        return 0
    return int(f"{zone[0]}1") * min(3600 * int(digits[:2]) + 60 * int(digits[2:] or 0), 86_340)


def _parse_dates(
    name: str, spellings: list[str], order: str | None, usual: str | None
) -> dict[str, datetime.datetime]:
    """Choose between day first and month first: by which reads more, then by which is unbroken."""
    readings = {
        each: {cell: day for cell in spellings if (day := _parse_date(cell, each))}
        for each in ([order] if order else ["dmy", "mdy"])
    }
    if order:
        return readings[order]

    def merit(each: str) -> tuple[int, int, bool]:
        days = sorted(readings[each].values())
        adjacent = sum((later - day).days == 1 for day, later in pairwise(days))
        habit = "dmy" if all("." in cell for cell in readings[each]) else usual
        return len(days), adjacent, each == habit

    if merit("dmy") == merit("mdy") and readings["dmy"] != readings["mdy"]:
        example = next(c for c, day in readings["dmy"].items() if readings["mdy"].get(c) != day)
        raise InputError(
            f"{name}: the date {example} may have the day or the month first.",
            ("date_order", "dmy"),
            ("date_order", "mdy"),
        )
    return readings[max(readings, key=merit)]


def _parse_date(cell: str, order: str) -> datetime.datetime | None:
    try:
        if numeric := _NUMERIC_DATE.fullmatch(cell):
            first, second, year = map(int, numeric.groups())
            if len(numeric[1]) == 4:
                return datetime.datetime(first, second, year)
            day, month = (first, second) if order == "dmy" else (second, first)
            century = 0 if year > 99 else 1900 if year > 69 else 2000
            return datetime.datetime(century + year, month, day)
        if len(re.findall(r"\d+", cell)) < 2 and not re.fullmatch(r"\d{8}", cell):
            return None
        # The library fills in what is missing from `default`: a whole date doesn't depend on it.
        one, other = (
            date_parser.parse(
                cell,
                default=default,
                dayfirst=order == "dmy" and not cell[:4].isdigit(),
                ignoretz=True,
            )
            for default in (datetime.datetime(2000, 1, 1), datetime.datetime(2004, 3, 3))
        )
    except (ValueError, ArithmeticError):  # dateutil lets `decimal`'s errors through.
        return None
    return one if one == other else None


def as_dates(parsed: pd.Series) -> pd.Series:
    """In a column of dates, a plain number may be a spreadsheet's day, or YYMMDD."""
    if parsed.dtype.kind != "f" or parsed.isna().all():
        return parsed
    if parsed.dropna().between(*_EXCEL_DAYS).all():
        return _from_excel(parsed)
    if parsed.dropna().between(1e5, 1e6).all():
        return pd.to_datetime(text(parsed), format="%y%m%d", errors="coerce").astype(MOMENT)
    return parsed


def period_starts(times: pd.Series, period_s: float) -> pd.Series:
    """The start of the period of the clock that each time falls in."""
    if times.dtype.kind == "f":
        return times // period_s * period_s
    clock = times.dt.tz_localize(None)
    return times - (clock - clock.dt.floor(pd.Timedelta(seconds=period_s))).dt.as_unit("us")


def as_seconds(times: pd.Series) -> np.ndarray | None:
    """Seconds from any origin, or None for times that are only labels."""
    if times.dtype.kind == "M":
        return times.to_numpy(MOMENT).view("timedelta64[us]") / np.timedelta64(1, "s")
    return times.to_numpy() if times.dtype.kind == "f" else None


def as_text(times: pd.Series) -> pd.Series:
    """Moments in ISO 8601. Other times stay as they are."""
    if times.dtype.kind != "M":
        return times
    if times.dt.tz is None and not times.dt.microsecond.any():
        spelled = np.datetime_as_string(times.to_numpy(), unit="s")
        return pd.Series(spelled, times.index, dtype=TEXT).where(times.notna())
    return times.map({time: time.isoformat() for time in times.dropna().unique()})
