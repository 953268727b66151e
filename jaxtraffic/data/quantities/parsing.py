"""Numbers and names from a table's cells, however they are spelled."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import islice

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxtraffic.data.cells.grid import TEXT, CellGrid, full_match, is_text
from jaxtraffic.errors import InputError

UNNAMED = "unnamed"
_MISSING = (
    *("", "-", "--", "–", "—", ".", "?", "*", "na", "n/a", "n.a.", "nan", "null", "none", "nil"),
    *("missing", "unknown", "no data", "#n/a", "#div/0!", "#value!", "<na>", "nat", "\\n"),
)
_PLAIN = r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:e[-+]?[0-9]+)?"
_SUFFIX = r" ?(?:%|[a-z][a-z/]*)$"
_GROUPED = r"[-+]?[1-9]\d{{0,2}}(?:[{}]\d{{3}})+"
_PADDING = ' \t\r\n"\xa0\u202f\u200b\ufeff'
_SUMMARY = re.compile(
    r"(?:(?:grand|daily|hourly|monthly|weekly|site|station) |sub[ -]?)?"
    r"(?:totals?|sum|summe|gesamt|average|avg|mean|median|min(?:imum)?|max(?:imum)?|overall|combined"
    r"|both|st(?:an)?d(?:ard)?[ ._]?(?:dev(?:iation)?)?|stdev|variance"
    r"|all(?:[ _]?(?:lanes|stations|sites).*)?)"
    r"[ :.]*(?:\(.*)?"
)
_MARKS = {"point": (".", ","), "comma": (",", ".")}


@dataclass(frozen=True)
class ParsedNumbers:
    values: np.ndarray
    unreadable: np.ndarray  # text that is neither a number nor a marker for missing
    unit: str = ""  # written after the numbers, as in 55 mph or 12%


def text(column: pd.Series) -> pd.Series:
    """The cells as trimmed text. An empty one is missing."""
    if column.dtype.kind == "f" and (column.dropna() % 1 == 0).all():
        column = column.map("{:.0f}".format, na_action="ignore")
    cells = column.astype(TEXT).str.strip(_PADDING)
    empty = cells == ""
    return cells.mask(empty) if empty.any() else cells


def without_markers(cells: pd.Series) -> pd.Series:
    return cells.mask(cells.str.lower().isin(_MISSING))


def is_summary(column: pd.Series) -> np.ndarray:
    """The cells that say Total, Average or the like."""
    codes, distinct = pd.factorize(column, use_na_sentinel=False)
    return np.array([_SUMMARY.fullmatch(str(x).strip(_PADDING).lower()) for x in distinct], bool)[
        codes
    ]


def listing(names: Iterable[object], most: int = 12) -> str:
    """The first few, for a message."""
    first = [str(name)[:40] for name in islice(names, most + 1)]
    return ", ".join(first[:most]) + ", ..." * (len(first) > most)


def names(column: pd.Series) -> pd.Series:
    """Stations' names, less the apostrophe that keeps a spreadsheet from running them."""
    return spelled_out(coded_names(column))


def spelled_out(column: pd.Series) -> pd.Series:
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return column.astype(TEXT)
    spellings = pd.array(column.cat.categories, TEXT)
    return pd.Series(spellings.take(column.cat.codes.to_numpy()), column.index)


def coded_names(column: pd.Series) -> pd.Series:
    """`names` as categories, which are quicker to group by."""
    if isinstance(column.dtype, pd.CategoricalDtype) and not column.hasnans:
        codes, distinct = column.cat.codes.to_numpy(), column.cat.categories
    else:
        codes, distinct = pd.factorize(column, use_na_sentinel=False)
    cleaned = text(pd.Series(distinct)).str.replace(r"^'([=+\-@])", r"\1", regex=True)
    cleaned = cleaned.str.normalize("NFC").str.replace("\xa0", " ")
    if full_match(cleaned.dropna(), r"\d+\.0").all():  # Numbers that passed through floats.
        cleaned = cleaned.str.removesuffix(".0")
    spellings = pd.Categorical(cleaned.fillna(UNNAMED))
    return pd.Series(spellings.take(codes))


def plain_numbers(column: pd.Series) -> np.ndarray | None:
    """The column as floats if every cell is written as Python would write it. Otherwise None."""
    if column.dtype.kind in "iuf":
        return column.to_numpy(float, na_value=np.nan)
    try:
        cells = pa.array(column.astype(TEXT))
        cells[:100].cast(pa.float64())  # A cast that fails costs more than one that works.
        return np.asarray(cells.cast(pa.float64()))
    except pa.ArrowInvalid:
        return None


def typed(column: pd.Series, *, numbers: bool) -> pd.Series:
    """A column of the user's own as numbers, as yes and no, or else as text."""
    if not is_text(column):
        return column
    if (plain := plain_numbers(column)) is not None:
        return pd.Series(plain, column.index)
    cells = without_markers(text(column))
    if cells.str.lower().isin(["true", "false"]).all():
        return cells.str.lower() == "true"
    if numbers or full_match(cells.dropna(), rf"{_PLAIN}|-?\d+,(?:\d\d?|\d{{4,}})").all():
        parsed = _convert(cells, _mark_shown(cells) or "point")
        return pd.Series(parsed.values / (100 if parsed.unit == "%" else 1), column.index)
    return names(column).where(column.notna())


def parse_numbers(
    grid: CellGrid, columns: Mapping[int, pd.Series], decimal: str | None
) -> dict[int, ParsedNumbers]:
    """Parse columns together, because one may show whether another's 1.234 is over a thousand."""
    parsed, awkward = {}, {}
    for key, column in columns.items():
        values = plain_numbers(column)
        if values is None:
            values = plain_numbers(without_markers(text(column)))
        if values is None:
            awkward[key] = _normalised(column)
        else:
            parsed[key] = ParsedNumbers(values, np.zeros(len(values), bool))
    if decimal == "comma" or (decimal is None and (grid.delimiter == ";" or awkward)):
        # A column that looked plain may have points between its thousands.
        for key in parsed:
            is_written = columns[key].dtype.kind not in "iuf"
            if is_written and text(columns[key]).str.contains(".", regex=False).any():
                awkward[key] = _normalised(columns[key])
    shown = {key: _mark_shown(cells) for key, cells in awkward.items()}
    in_file = set(shown.values()) - {None}
    for key, cells in awkward.items():
        mark = decimal or shown[key] or (next(iter(in_file)) if len(in_file) == 1 else None)
        parsed[key] = _convert(cells, mark or _conventional_mark(grid.name, cells, grid.delimiter))
    return parsed


def _normalised(column: pd.Series) -> pd.Series:
    cells = without_markers(text(column))
    if cells.str.contains(r"[^ -~]").any():
        cells = cells.str.normalize("NFKC").str.replace("−", "-")
    return cells.str.lower().str.replace("^'|^=\"|[ '’]([0-9]{3}\\b)", r"\1", regex=True)


def _mark_shown(cells: pd.Series) -> str | None:
    """The decimal mark that most of the cells prove: 1,5 proves a comma, but 1,500 nothing."""
    votes = {}
    for mark, (decimal, grouping) in _MARKS.items():
        fits = full_match(cells, rf"[-+]?[\d{grouping}]*[{decimal}]\d+(?:e[-+]?\d+)? ?[%a-z/]*")
        votes[mark] = (fits & ~full_match(cells, _GROUPED.format(decimal))).sum()
    return max(votes, key=votes.__getitem__) if any(votes.values()) else None


def _conventional_mark(name: str, cells: pd.Series, delimiter: str | None) -> str:
    """The mark for a column that proves neither, unless it has a number that is in doubt."""
    has_whole = full_match(cells, r"\d{2,3}").any()
    if delimiter == ";" and not has_whole:
        return "comma" if cells.str.contains(",").any() else "point"
    doubtful = {",": "" if has_whole else ",", ";": ",."}.get(delimiter or "", ",")
    if doubtful and len(examples := cells[full_match(cells, _GROUPED.format(doubtful))]):
        raise InputError(
            f"{name}: {examples.iloc[0]} (data row {examples.index[0] + 1}) may be a decimal or "
            "over a thousand.",
            ("decimal", "point"),
            ("decimal", "comma"),
        )
    return "point"


def _convert(cells: pd.Series, mark: str) -> ParsedNumbers:
    decimal, grouping = _MARKS[mark]
    unit, written = _usual_suffix(cells), cells.notna()
    if unit:
        cells = cells.where(cells.str.endswith(unit, na=False) | (cells == "0"))
        cells = cells.str.removesuffix(unit).str.rstrip()
    grouped = full_match(cells, rf"{_GROUPED.format(grouping)}(?:[{decimal}]\d*)?")
    if grouped.any():
        cells = cells.mask(grouped, cells.str.replace(grouping, ""))
    cells = cells.str.replace(decimal, ".")
    readable = full_match(cells, _PLAIN)
    values = np.asarray(pa.array(cells.where(readable).str.removeprefix("+")).cast(pa.float64()))
    return ParsedNumbers(values, (written & ~readable).to_numpy(), unit)


def _usual_suffix(cells: pd.Series) -> str:
    head = cells.head(1000).dropna()
    suffixes = head.str.extract(f"[0-9]({_SUFFIX})")[0].str.strip().value_counts()
    return suffixes.index[0] if len(suffixes) and 2 * suffixes.iloc[0] > len(head) else ""
