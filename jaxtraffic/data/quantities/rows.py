"""Rows that are not observations: summaries, repeats, and what the agency filled in or flagged."""

from __future__ import annotations

import numpy as np
import pandas as pd

from jaxtraffic.data.cells.layout import Grid
from jaxtraffic.data.cells.text import is_text
from jaxtraffic.data.headers import SIGNS_OF_TRAFFIC, Meaning
from jaxtraffic.data.quantities import parsing
from jaxtraffic.data.quantities.classes import kind_of
from jaxtraffic.data.quantities.columns import label
from jaxtraffic.data.quantities.intervals import in_order
from jaxtraffic.data.quantities.values import Values
from jaxtraffic.data.samples import (
    CLASS,
    FAULT,
    LANE,
    STATION,
    TIME,
    Fault,
    Kind,
    Samples,
    Timeline,
    group_codes,
    mark,
)
from jaxtraffic.data.units import words

MIN_OBSERVED_PCT = 50
_YES, _NO = ("1", "true", "t", "yes", "y"), ("0", "false", "f", "no", "n")
_FILLED_IN = r"(?:imputed|estimated|interpolated|(?:in|gap)?[ _-]?filled(?:[ _-]in)?|patched)"
_FAULTY = r"(?:invalid|faulty?|error|bad|failed|rejected)"
_MEANS = ("mean", "avg", "average")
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
            names = parsing.coded_names(cells[role])
            labels = pd.Series(names.cat.categories)
            summaries = labels[parsing.is_summary(labels)]
            # On its own, Median or Max may well be the name of a lane or a station.
            lone_name = len(summaries) == 1 and words(summaries.iloc[0]) in ("median", "max", "min")
            if 0 < len(summaries) < len(labels):
                mark(table, names.isin(summaries) & (untimed | (not lone_name)), Fault.SUMMARY)


def mark_flagged(samples: Samples, cells: dict[str, pd.Series], values: Values) -> None:
    """Rows that a column of the agency's own calls filled in, or faulty."""
    table = samples.table
    for role, fault in (("imputed", Fault.IMPUTED), ("faulty", Fault.FLAGGED)):
        for key, says_so in ((role, _YES), (f"not_{role}", _NO)):
            if key in cells:
                flags = parsing.without_markers(parsing.text(cells[key])).str.lower()
                if flags.dropna().isin(_YES + _NO).all():
                    mark(table, flags.isin(says_so), fault)
    if "status" in cells:
        status = parsing.text(cells["status"]).str.lower()
        mark(table, status.str.fullmatch(_FILLED_IN), Fault.IMPUTED)
        mark(table, status.str.fullmatch(_FAULTY), Fault.FLAGGED)
    for column in values.of("observed"):
        mark(table, column.numbers < MIN_OBSERVED_PCT, Fault.IMPUTED)
        if partly := ((column.numbers >= MIN_OBSERVED_PCT) & (column.numbers < 100)).sum():
            samples.warnings.append(
                f"The agency filled in a part of {partly:,} rows that are kept."
            )


def sort_out_shared_times(
    samples: Samples, grid: Grid, body: pd.DataFrame, meanings: dict[int, Meaning], values: Values
) -> None:
    """Find why rows share a detector and a time: classes, statistics of one sample, or repeats."""
    table = samples.table
    flow = next((column.numbers for column in values.of("flow")), None)
    classes = next((i for i, found in meanings.items() if found.role == "class"), None)
    if classes is not None and meanings[classes].asked and TIME in table:
        table[CLASS] = parsing.names(body[classes])
    if LANE in table and TIME in table and flow is not None:
        moment = group_codes(table.head(10 * _ENOUGH_ROWS), STATION, TIME, CLASS)
        if total := total_label(table[LANE].head(len(moment)), moment, flow[: len(moment)]):
            mark(table, table[LANE] == total, Fault.SUMMARY)
    samples.timeline = in_order(table)
    unexplained = None
    for i in body.columns:
        if (i in meanings and meanings[i].role not in ("class", "status")) or (
            i == classes and CLASS in table
        ):
            continue
        rows, moment = shared_times(samples.timeline)
        if len(rows) == 0:
            break
        rows, moment = rows[:_ENOUGH_ROWS], moment[:_ENOUGH_ROWS]
        labels = parsing.names(body[i].take(rows))
        summary, distinct = parsing.is_summary(labels), labels.nunique()
        tells_apart = labels.groupby(moment).nunique().gt(1).mean() > 0.5
        if not tells_apart or (distinct > 2 * np.bincount(moment).max() and not summary.any()):
            continue
        kinds = {kind_of(name) for name in labels.unique()}
        if CLASS not in table and (
            kinds & {Kind.CAR, Kind.TRUCK}
            or (i == classes and meanings[i].part == "vehicle")
            or (flow is not None and total_label(labels, moment, flow[rows]))
        ):
            table[CLASS] = parsing.names(body[i])
        elif summary.any():
            _mark_statistics(table, parsing.names(body[i]))
        else:
            unexplained = unexplained or label(grid, i)
            continue
        samples.timeline = in_order(table)
    mark_repeats(samples, [column.numbers for column in values])
    if (
        unexplained
        and not samples.simulated
        and len(shared_times(samples.timeline)[0]) > 0.3 * len(table)
    ):
        samples.warnings.append(
            f"In {grid.name}, rows share a time and differ in {unexplained}. Each was taken as an "
            "observation. If it is their station, lane, vehicle class or time of day, say so, as "
            "in --columns station=NAME, lane=NAME, class=NAME or time=NAME."
        )


def _mark_statistics(table: pd.DataFrame, labels: pd.Series) -> None:
    """Keep the samples. If there are only statistics, keep the mean."""
    summary = parsing.is_summary(labels)
    if summary.all():
        summary = ~labels.str.lower().isin(_MEANS).to_numpy()
    mark(table, summary, Fault.SUMMARY)


def shared_times(line: Timeline | None) -> tuple[np.ndarray, np.ndarray]:
    """The rows that share their detector and time with another, and a number for each such time."""
    ties = np.flatnonzero(line.steps == 0) if line else np.array([], int)
    if line is None or len(ties) == 0:
        return ties, ties
    at = np.union1d(ties, ties + 1)
    return line.order[at], np.cumsum(~np.isin(at, ties + 1)) - 1


def total_label(labels: pd.Series, moment: np.ndarray, flow: np.ndarray) -> str | None:
    """The label, if any, whose flow is the sum of two or more others' at each moment."""
    flow = np.where(flow > 0, flow, 0)
    half, parts = np.bincount(moment, flow)[moment] / 2, np.bincount(moment, flow > 0)[moment]
    telling = parts >= 3
    is_sum = pd.Series(np.isclose(flow, half, rtol=0.005)[telling])
    shares = is_sum.groupby(labels.to_numpy()[telling]).agg(["mean", "size"])
    sums = shares.index[(shares["mean"] >= 0.9) & (shares["size"] >= 3)]
    return sums[0] if len(sums) == 1 else None


def mark_repeats(samples: Samples, columns: list[np.ndarray], *, by_chance: bool = False) -> None:
    """Mark rows with the detector, the time and the values of an earlier one.

    Where rows may well agree `by_chance`, only copying on a large scale counts. That is so too for
    a clock with no date, and in our own CSV, unless all its rows are alike, as in a steady state.
    """
    table = samples.table
    rows, moment = shared_times(samples.timeline)
    if len(rows) == 0 or samples.simulated:
        return
    cells = pd.DataFrame(dict(enumerate(column[rows] for column in columns)))
    if samples.trusted and len(cells.drop_duplicates()) == 1 < moment.max():
        return
    repeats = cells.assign(moment=moment).duplicated().to_numpy()
    by_chance = by_chance or samples.trusted or table[TIME].dtype.kind != "M"
    if repeats.sum() > (0.5 * (len(rows) - moment.max() - 1) if by_chance else 0):
        chosen = np.zeros(len(table), bool)
        chosen[rows[repeats]] = True
        table[FAULT] = np.where(chosen, np.uint8(Fault.DUPLICATE.code), table[FAULT])
        samples.timeline = in_order(table)
