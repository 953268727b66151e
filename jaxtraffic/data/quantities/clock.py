"""A row's time from its columns: a moment, a date with a clock, or the parts of either.

`times.py` parses one column. This module decides which columns make the time, and what a plain
number in one of them means.
"""

import datetime
import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxtraffic.data.cells.grid import CellGrid, full_match, is_text
from jaxtraffic.data.options import ReadOptions
from jaxtraffic.data.quantities import parsing, times
from jaxtraffic.data.quantities.times import DAY_S
from jaxtraffic.data.samples import Fault, Samples, mark
from jaxtraffic.errors import InputError, flag

DATE_ROLES = ("date", "year", "month", "day")
CLOCK_ROLES = ("time", "hour", "minute", "second", "end", "slot")
_NUMBER_RANGE = r"^\s*(\d+(?:\.\d+)?) ?[-–] ?(\d+(?:\.\d+)?)\s*$"


@dataclass
class TimeColumns:
    """The columns of one table that say when. It remembers which of them it has used."""

    grid: CellGrid
    options: ReadOptions
    usual_order: str | None

    def __post_init__(self) -> None:
        columns = self.grid.with_role(*DATE_ROLES, *CLOCK_ROLES)
        self.meanings = {self.grid.meanings[i].role: self.grid.meanings[i] for i in columns}
        every = self.grid.cells()
        self.cells = {role: every[role] for role in self.meanings if every[role].count()}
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
        return times.parse_times(self.grid.name, cells, order=order, usual=self.usual_order)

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
    choices = ["time", *([] if has_clock else ["hour", "end", *["slot"] * dated])]
    if role := next((role for role in choices if role in columns.cells), None):
        _add_time(samples, columns, role, dates)
    elif dated and dates is not None:
        samples.table["time"] = dates
        source = next((columns.cells[role] for role in DATE_ROLES if role in columns.used), dates)
        mark(samples.table, _unread(source, dates), Fault.BAD_TIME)
    elif role := next((role for role in ("date", "day") if role in columns.cells), None):
        _add_time(samples, columns, role, None)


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
        return ((end - start) * (1 if _has_colons(cells) else unit) % DAY_S).round(6).to_numpy()
    return None


def _has_colons(cells: pd.Series) -> bool:
    return cells.dtype.kind == "m" or bool(parsing.text(cells.head(50)).str.contains(":").any())


def _are_number_ranges(cells: pd.Series) -> bool:
    """Periods such as 0-300 or 7-8, but not months such as 2024-03."""
    found = [re.match(_NUMBER_RANGE, str(cell)) for cell in cells.head(50).dropna()]
    return 2 * sum(float(x[2]) > float(x[1]) for x in found if x) > len(found)


def _unread(cells: pd.Series, parsed: pd.Series) -> pd.Series:
    if (unread := parsed.isna()).any():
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
        return dates.astype(times.MOMENT) + times.duration(later * DAY_S)
    if day and whole[day].dtype.kind == "f" and whole[day].max() < 1000:
        if whole[day].nunique() == 1 and not columns.meanings[day].asked:
            return None
        days = columns.numbers(day)
        if "month" in columns.cells:  # With no year, a leap year has room for every date.
            parts = {"year": 2000, "month": columns.numbers("month"), "day": days}
            days = pd.to_datetime(pd.DataFrame(parts), errors="coerce").dt.day_of_year
        return days * float(DAY_S)
    if day and columns.meanings[day].asked and {"time", "hour"} & set(columns.cells):
        raise InputError(
            f"{columns.grid.name}: {columns.meanings[day].asked} has no dates, but such as "
            f"{str(columns.cells[day].dropna().iloc[0])[:40]!r}.",
            ("columns", "date=NAME", "for another"),
            ("columns", "year=NAME,month=NAME,day=NAME"),
        )
    return None


def _add_time(samples: Samples, columns: TimeColumns, role: str, dates: pd.Series | None) -> None:
    table, cells, time = samples.table, columns.cells[role], columns.parsed(role)
    columns.used.add(role)
    unread = _unread(cells, time)
    if unread.any() and (unread & ~parsing.is_summary(cells)).sum() > time.count():
        table["time"] = _labels(cells, dates)
        samples.note(f"Times such as {cells[unread].iloc[0]!r} were kept as text.")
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
            table["time"] = _labels(cells, dates)
            return
        unread, time = unread | (seconds.isna() & time.notna()), seconds
    if dates is not None and time.dtype.kind == "f":
        clock = time.where(time.abs() <= DAY_S)
        moments = dates.dtype.kind == "M"
        joined = dates.dt.normalize() + times.duration(clock) if moments else dates + clock
        unread, time = unread | (joined.isna() & (time.notna() | dates.notna())), joined
    table["time"] = time
    mark(table, unread, Fault.BAD_TIME)


def _labels(cells: pd.Series, dates: pd.Series | None) -> pd.Series:
    labels = parsing.names(cells)
    if dates is None:
        return labels
    days = dates.dt.strftime("%Y-%m-%d") if dates.dtype.kind == "M" else dates / DAY_S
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
    if meaning.unit == "hhmm" or full_match(cells, r"0\d{3}|0\d{5}").any():
        digits = numbers * (1 if numbers.max() > 2400 or cells.str.len().max() > 5 else 100)
        hours, minutes, seconds = digits // 10_000, digits // 100 % 100, digits % 100
        return (3600 * hours + 60 * minutes + seconds).where((minutes < 60) & (seconds < 60))
    if not dated:  # Only our own CSV says that a plain number is seconds.
        return numbers if samples.trusted else None
    if not numbers.max() >= 1:  # a spreadsheet's fraction of a day
        return (DAY_S * numbers).round()
    if role == "slot" and (step := columns.options.interval_s) and numbers.max() * step <= DAY_S:
        return (numbers - (numbers.min() >= 1 and numbers.max() * step == DAY_S)) * step
    name = columns.grid.place(columns.grid.with_role(role)[0])
    samples.ask(
        f"In {columns.grid.name}, times of day such as {numbers.max():g} have no clear unit.",
        *(("columns", f"{each}={name}") for each in ("hhmm", "hour", "time_min", "time_s")),
        ("columns", f"slot={name}", f"with {flag('interval', 'SECONDS')} if it numbers intervals"),
    )
    return None
