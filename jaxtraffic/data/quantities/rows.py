"""Rows that are not observations: summaries, repeats, and what the agency filled in or flagged."""

from __future__ import annotations

import numpy as np
import pandas as pd

from jaxtraffic.data.cells.layout import Grid
from jaxtraffic.data.cells.text import TEXT, full_match, is_text
from jaxtraffic.data.headers import SIGNS_OF_TRAFFIC, Meaning
from jaxtraffic.data.quantities import parsing
from jaxtraffic.data.quantities.values import Values
from jaxtraffic.data.samples import (
    TIME,
    Fault,
    Samples,
    mark,
)
from jaxtraffic.data.units import words

MIN_OBSERVED_PCT = 50
_YES, _NO = ("1", "true", "t", "yes", "y"), ("0", "false", "f", "no", "n")
_FILLED_IN = r"(?:imputed|estimated|interpolated|(?:in|gap)?[ _-]?filled(?:[ _-]in)?|patched)"
_FAULTY = r"(?:invalid|faulty?|error|bad|failed|rejected)"
_ENOUGH_ROWS = 20_000


def data_rows(grid: Grid, meanings: dict[int, Meaning], every_row: bool) -> pd.DataFrame:
    """The body without repeats of the header, and without empty rows unless each must be kept."""
    body = grid.body
    probe = next(i for i, found in meanings.items() if found.role in SIGNS_OF_TRAFFIC)
    if grid.kind in ("DataFrame", "Parquet"):
        return body
    first = body[probe] if body[probe].dtype.kind == "f" else parsing.text(body[probe])
    skip = np.zeros(len(body), bool)
    if first.hasnans:
        suspects = body[first.isna()]
        skip[suspects.index] = np.all([parsing.text(suspects[i]).isna() for i in body], axis=0)
    if every_row:
        # Only the padding after the last row goes. A lone column has no other way to say "missing".
        skip = np.logical_and.accumulate(skip[::-1])[::-1] & (len(grid.header) != 1)
    if is_text(first) and probe < len(grid.header):
        skip |= (first == grid.header[probe]).to_numpy()
    return body[~skip].reset_index(drop=True) if skip.any() else body


def mark_malformed(table: pd.DataFrame, grid: Grid, body: pd.DataFrame) -> None:
    for extra in body.columns[len(grid.header) or grid.width :]:
        mark(table, parsing.text(body[extra]).notna(), Fault.MALFORMED)
    if grid.delimiter == " ":  # With no mark for an empty cell, a short row has shifted.
        mark(table, body[(len(grid.header) or grid.width) - 1].isna(), Fault.MALFORMED)


def mark_labelled_summaries(
    table: pd.DataFrame, body: pd.DataFrame, cells: dict[str, pd.Series]
) -> None:
    """Rows that say Total, Average or the like where their time, station or lane should be."""
    when = [cells[role] for role in ("time", "hour", "date") if role in cells]
    for column in when:
        if is_text(column) and (len(column) < _ENOUGH_ROWS or table.get(TIME, column).hasnans):
            mark(table, parsing.is_summary(column), Fault.SUMMARY, over=Fault.BAD_TIME)
    untimed = when[0].isna().to_numpy() if when else np.ones(len(body), bool)
    if untimed.any() and is_text(body[0]):
        summary = untimed & parsing.is_summary(body[0])
        mark(table, summary & ~summary.all(), Fault.SUMMARY)
    for role in ("station", "lane"):
        if role in cells:
            labels = parsing.names(pd.Series(cells[role].unique())).drop_duplicates()
            summaries = labels[parsing.is_summary(labels)]
            # On its own, Median or Max may well be the name of a lane or a station.
            lone_name = len(summaries) == 1 and words(summaries.iloc[0]) in ("median", "max", "min")
            if 0 < len(summaries) < len(labels):
                names = parsing.coded_names(cells[role])
                mark(table, names.isin(summaries) & (untimed | (not lone_name)), Fault.SUMMARY)


def mark_flagged(
    samples: Samples, cells: dict[str, pd.Series], spare: list[pd.Series], values: Values
) -> None:
    """Rows that the agency calls filled in or faulty. `spare` columns have no known meaning."""
    table = samples.table
    for role, fault in (("imputed", Fault.IMPUTED), ("faulty", Fault.FLAGGED)):
        for key, says_so in ((role, _YES), (f"not_{role}", _NO)):
            if key in cells:
                flags = parsing.without_markers(parsing.text(cells[key])).str.lower()
                if flags.dropna().isin(_YES + _NO).all():
                    mark(table, flags.isin(says_so), fault)
    if "status" in cells:
        status = parsing.text(cells["status"]).str.lower()
        mark(table, full_match(status, _FILLED_IN), Fault.IMPUTED)
        mark(table, full_match(status, _FAULTY), Fault.FLAGGED)
    for labels in spare:
        if labels.dtype.kind == "O" and labels.head(_ENOUGH_ROWS).astype(TEXT).nunique() < 20:
            names = parsing.coded_names(labels.astype(TEXT))
            filled = full_match(
                pd.Series(names.cat.categories).astype(TEXT).str.lower(), _FILLED_IN
            )
            mark(table, filled.to_numpy()[names.cat.codes] & ~filled.all(), Fault.IMPUTED)
    for column in values.of("observed"):
        mark(table, column.numbers < MIN_OBSERVED_PCT, Fault.IMPUTED)
        if partly := ((column.numbers >= MIN_OBSERVED_PCT) & (column.numbers < 100)).sum():
            samples.warnings.append(
                f"The agency filled in a part of {partly:,} rows that are kept."
            )
