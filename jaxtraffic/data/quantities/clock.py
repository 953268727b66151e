"""A row's time from its columns: a moment, a date with a clock, or the parts of either.

`times.py` parses one column. This module decides which columns make the time, and what a plain
number in one of them means.
"""

from __future__ import annotations

import datetime
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxtraffic.data.cells.grid import full_match, is_text
from jaxtraffic.data.headers import Meaning
from jaxtraffic.data.options import ReadOptions
from jaxtraffic.data.quantities import parsing, times
from jaxtraffic.data.quantities.columns import warn_unused
from jaxtraffic.data.samples import TIME, Fault, Samples, mark
from jaxtraffic.errors import InputError

DATE_ROLES = ("date", "year", "month", "day")
CLOCK_ROLES = ("time", "hour", "minute", "second", "end", "slot")
_DAY_S = 86_400
_NUMBER_RANGE = r"^\s*(\d+(?:\.\d+)?) ?[-–] ?(\d+(?:\.\d+)?)\s*$"


@dataclass
class TimeColumns:
    """The columns of one table that say when. It remembers which of them it has used."""

    name: str
    cells: dict[str, pd.Series]  # by role
    meanings: dict[str, Meaning]
    options: ReadOptions
    usual_order: str | None

    def __post_init__(self) -> None:
        self.cells = {role: cells for role, cells in self.cells.items() if cells.count()}
        self.used: set[str] = set()

    def parsed(self, role: str) -> pd.Series:
        cells = self.cells[role]
        if _are_number_ranges(cells):
            cells = parsing.text(cells).str.extract(_NUMBER_RANGE)[0]
        # Beside a date, 21,600 is six in the morning, not a third of a minute past midnight.
        of_day = self.meanings[role].seconds == 1 and "date" in self.cells and is_text(cells)
        if of_day and full_match(cells.dropna(), r"\d{1,3}|[1-9]\d?[^\d:]\d{3}").all():
            cells = cells.str.replace(r"\D", "", regex=True)
        order = self.options.date_order
        return times.parse_times(self.name, cells, order=order, usual=self.usual_order)

    def numbers(self, role: str) -> pd.Series:
        self.used.add(role)
        cells = parsing.text(self.cells[role])
        if role == "month":
            names = {f"{datetime.date(2000, n, 1):%b}".lower(): str(n) for n in range(1, 13)}
            cells = cells.str[:3].str.lower().replace(names)
        return pd.to_numeric(cells.astype(object), errors="coerce").astype(float)


def read_times(samples: Samples, columns: TimeColumns, day: pd.Timestamp | None) -> None:
    """Add the time column. `day` is the date that the file gives outside its table."""
    dates = _dates(columns)
    if dates is None and day is not None:
        dates = pd.Series(day, samples.table.index).astype(times.MOMENT)
    dated = dates is not None and dates.dtype.kind == "M"
    has_clock = dated and dates is not None and (dates.dt.normalize() < dates).any()
    choices = ["time", *([] if has_clock else ["hour", "end"]), *(["slot"] if dated else [])]
    choices = [
        role for role in choices if (role in columns.cells and not has_clock) or role == "time"
    ]
    if role := next((role for role in choices if role in columns.cells), None):
        _add_time(samples, columns, role, dates)
    elif dated and dates is not None:
        samples.table[TIME] = dates
        source = next((columns.cells[role] for role in DATE_ROLES if role in columns.used), dates)
        mark(samples.table, _unread(source, dates), Fault.BAD_TIME)
    elif role := next((role for role in ("date", "day") if role in columns.cells), None):
        _add_time(samples, columns, role, None)
    for role, meaning in columns.meanings.items():
        if role not in columns.used and role != "end":
            why = "the time is whole without it" if TIME in samples.table else "it is no whole time"
            warn_unused(samples, meaning, why if role in columns.cells else "it is empty")


def stated_lengths(columns: TimeColumns) -> np.ndarray | None:
    """Each row's seconds, if the table gives its end as well as its start."""
    if "time" not in columns.cells:
        return None
    cells, unit = columns.cells["time"], columns.meanings["time"].seconds
    if unit and _are_number_ranges(cells):
        bounds = parsing.text(cells).str.extract(_NUMBER_RANGE).astype(float)
        return unit * (bounds[1] - bounds[0]).to_numpy()
    if "end" not in columns.cells:
        return None
    start, end = columns.parsed("time"), columns.parsed("end")
    if start.dtype.kind == end.dtype.kind == "M":
        return times.as_seconds(end) - times.as_seconds(start)  # type: ignore[operator]
    if start.dtype.kind == end.dtype.kind and (unit or _has_colons(cells)):
        return ((end - start) * (1 if _has_colons(cells) else unit) % _DAY_S).round(6).to_numpy()
    return None


def _has_colons(cells: pd.Series) -> bool:
    return cells.dtype.kind == "m" or bool(parsing.text(cells.head(50)).str.contains(":").any())


def _are_number_ranges(cells: pd.Series) -> bool:
    """Periods such as 0-300 or 7-8, but not months such as 2024-03."""
    bounds = parsing.text(cells.head(50)).dropna().str.extract(_NUMBER_RANGE).astype(float)
    return bool((bounds[1] > bounds[0]).mean() > 0.5)


def _unread(cells: pd.Series, parsed: pd.Series) -> pd.Series:
    unread = parsed.isna() & cells.notna()
    if unread.any():
        unread &= parsing.without_markers(parsing.text(cells)).notna()
    return unread


def _dates(columns: TimeColumns) -> pd.Series | None:
    """Moments; or, for days that are only numbered, seconds."""
    whole = {role: columns.parsed(role) for role in ("date", "day") if role in columns.cells}
    for role, parsed in whole.items():
        dates = times.as_dates(parsed)
        if dates.dtype.kind == "M" and 2 * dates.count() > columns.cells[role].count():
            columns.used.add(role)
            return dates
    day = next((role for role in ("day", "date") if role in whole), None)
    if day and "year" in columns.cells:
        year, days = columns.numbers("year"), columns.numbers(day)
        year = year.mask(year < 100, year + np.where(year < 70, 2000, 1900))
        if "month" in columns.cells:
            parts = {"year": year, "month": columns.numbers("month"), "day": days}
        else:  # a day of the year
            parts = {"year": year, "month": 1.0, "day": 1.0}
        frame = pd.DataFrame(parts)
        known = frame.notna().all(axis="columns")
        known &= frame["year"].between(1900, 2200)
        dates = pd.to_datetime(frame[known].astype(int), errors="coerce").reindex(frame.index)
        later = 0 * days if "month" in columns.cells else days.where(days.between(1, 366)) - 1
        return dates.astype(times.MOMENT) + times.duration(later * _DAY_S)
    if day and whole[day].dtype.kind == "f" and whole[day].max() < 1000:
        if "month" in columns.cells and whole[day].nunique() > 1:
            # With no year, a leap year has room for every date.
            parts = {"year": 2000, "month": columns.numbers("month"), "day": columns.numbers(day)}
            return pd.to_datetime(pd.DataFrame(parts), errors="coerce").dt.day_of_year * float(
                _DAY_S
            )
        if "month" not in columns.cells and (
            whole[day].nunique() > 1 or columns.meanings[day].asked
        ):
            columns.used.add(day)
            return whole[day] * _DAY_S
    elif day and columns.meanings[day].asked and {"time", "hour"} & set(columns.cells):
        raise InputError(
            f"{columns.name}: {columns.meanings[day].asked} has no dates, but such as "
            f"{str(columns.cells[day].dropna().iloc[0])[:40]!r}. Name another, or name its parts: "
            "--columns year=NAME,month=NAME,day=NAME."
        )
    return None


def _add_time(samples: Samples, columns: TimeColumns, role: str, dates: pd.Series | None) -> None:
    table, cells, time = samples.table, columns.cells[role], columns.parsed(role)
    columns.used.add(role)
    unread = _unread(cells, time)
    if unread.any() and (unread & ~parsing.is_summary(cells)).sum() > time.count():
        table[TIME] = _labels(cells, dates)
        samples.notes.append(f"Times such as {cells[unread].iloc[0]!r} were kept as text.")
        return
    if time.dtype.kind == "M" and dates is not None:
        if time.max().year <= 1970:  # a spreadsheet's clock, on its day zero
            time = (time - time.dt.normalize()).dt.total_seconds()
        else:
            columns.used -= set(DATE_ROLES)
    elif time.dtype.kind == "f" and not _has_colons(cells):
        clock = time if dates is None else time.where(dates.notna())
        seconds = _clock_seconds(samples, columns, role, clock, dated=dates is not None)
        if seconds is None:
            mark(table, unread, Fault.BAD_TIME)
            table[TIME] = _labels(cells, dates)
            return
        unread, time = unread | (seconds.isna() & time.notna()), seconds
    if dates is not None and time.dtype.kind == "f":
        clock = time.where(time.abs() <= _DAY_S)
        moments = dates.dtype.kind == "M"
        joined = dates.dt.normalize() + times.duration(clock) if moments else dates + clock
        unread, time = unread | (joined.isna() & (time.notna() | dates.notna())), joined
    table[TIME] = time
    mark(table, unread, Fault.BAD_TIME)


def _labels(cells: pd.Series, dates: pd.Series | None) -> pd.Series:
    labels = parsing.names(cells)
    if dates is None:
        return labels
    days = dates.dt.strftime("%Y-%m-%d") if dates.dtype.kind == "M" else dates / _DAY_S
    return parsing.names(days) + " " + labels


def _clock_seconds(
    samples: Samples, columns: TimeColumns, role: str, numbers: pd.Series, *, dated: bool
) -> pd.Series | None:
    """Seconds from a time that is a plain number, or None if it may mean several things."""
    meaning, cells = columns.meanings[role], parsing.text(columns.cells[role].head(5000))
    if role == "hour" or ("minute" in columns.cells and numbers.max() <= 24):
        if numbers.max() <= 24 or not dated:
            parts = {"minute": 60, "second": 1} if "minute" in columns.cells else {}
            return 3600 * numbers + sum(
                unit * columns.numbers(part)
                for part, unit in parts.items()
                if part in columns.cells
            )
    elif meaning.seconds:
        return numbers * meaning.seconds
    spellings = _spellings(numbers, columns.options.interval)
    if meaning.unit == "hhmm" or full_match(cells, r"0\d{3}|0\d{5}").any():
        digits = "HHMMSS" if cells.str.len().max() > 4 else "HHMM"
        if digits in spellings:
            return spellings[digits]
    if numbers.isna().all():
        return numbers
    if not dated:  # Only our own CSV says that a plain number is seconds.
        return numbers if samples.trusted else None
    if spelling := _evident_spelling(numbers, spellings, columns.options.interval):
        samples.notes.append(f"The time of day was read as {spelling}.")
        return spellings[spelling]
    samples.warnings.append(
        f"In {columns.name}, times of day such as {numbers.dropna().iloc[-1]:g} have no clear "
        "unit, and were kept as text. Name the column, as in --columns hhmm=NAME, hour=NAME, "
        "time_min=NAME or time_s=NAME; if it numbers the day's intervals, give --interval SECONDS."
    )
    return None


def _spellings(numbers: pd.Series, interval: float | None) -> dict[str, pd.Series]:
    """Each way to read the numbers as seconds after midnight that stays within one day."""
    low, high = numbers.min(), numbers.max()
    if not low >= 0:
        return {}
    found = {"hours": 3600 * numbers, "minutes": 60 * numbers, "seconds": numbers}
    if high < 1 and high > 0:
        return {"a fraction of a day": (_DAY_S * numbers).round()}
    hundredths = (100 * numbers).round(6)
    if (numbers % 1).any():
        if not (hundredths % 1).any() and (hundredths % 100).max() < 60:
            found["H.MM"] = 3600 * (hundredths // 100) + 60 * (hundredths % 100)
    elif (numbers % 100).max() < 60:
        found["HHMM"] = 3600 * (numbers // 100) + 60 * (numbers % 100)
        if high <= 2400 and not interval:  # Few files hold only the day's first minutes.
            del found["seconds"]
        elif (numbers // 100 % 100).max() < 60:
            hours, minutes = numbers // 10_000, numbers // 100 % 100
            found["HHMMSS"] = 3600 * hours + 60 * minutes + numbers % 100
    if interval:
        from_one = low >= 1 and high * interval == _DAY_S
        found["the number of an interval"] = (numbers - from_one) * interval
    return {name: seconds for name, seconds in found.items() if seconds.max() <= _DAY_S}


def _evident_spelling(
    numbers: pd.Series, spellings: dict[str, pd.Series], interval: float | None
) -> str | None:
    """The one spelling under which the times advance in steps that a detector might use."""
    if len(spellings) == 1:
        return next(iter(spellings))
    distinct = numbers.dropna().drop_duplicates().sort_values()
    gaps = {}
    for name, seconds in spellings.items():
        steps = np.diff(seconds[distinct.index]).round()
        step = pd.Series(steps).mode().min() if len(steps) else interval or 3600
        if step == interval if interval else step >= 10 and 3600 % step == 0:
            gaps[name] = (np.count_nonzero(steps != step), step)
    if not interval and distinct.diff().min() == 1 and not ("hours" in gaps or numbers.max() > 288):
        return None  # 0, 1, 2 and so on may number intervals of any length.
    # The numbers 555, 600, 605 leave no gap as HHMM, and 0 to 23 are hours before all else.
    preference = [
        "hours",
        "H.MM",
        "HHMM",
        "HHMMSS",
        "minutes",
        "seconds",
        "the number of an interval",
    ]
    best = [name for name in preference if name in gaps and gaps[name][0] == min(gaps.values())[0]]
    if best and (
        (best[0] == "hours" and "H.MM" not in best) or len({gaps[name][1] for name in best}) == 1
    ):
        return best[0]
    whole_hours = "HHMM" in best and gaps["HHMM"][1] == 3600
    return "HHMM" if whole_hours else None
