"""Rows that are not plain observations: padding, summaries, and what the agency has flagged."""

import numpy as np
import pandas as pd

from jaxtraffic.data.cells.grid import TEXT, CellGrid, full_match, is_text
from jaxtraffic.data.frames import ENOUGH_ROWS, kept_columns
from jaxtraffic.data.headers import SIGNS_OF_TRAFFIC, Meaning
from jaxtraffic.data.quantities import parsing
from jaxtraffic.data.quantities.columns import locate
from jaxtraffic.data.quantities.values import Values
from jaxtraffic.data.samples import Fault, Samples, mark
from jaxtraffic.data.units import words
from jaxtraffic.errors import InputError, flag

MIN_OBSERVED_PCT = 50
_YES, _NO = ("1", "true", "t", "yes", "y"), ("0", "false", "f", "no", "n")
_SOUND = ("ok", "good", "valid", "measured", "observed")
_FILLED_IN = r"(?:imputed|estimated|interpolated|(?:in|gap)?[ _-]?filled(?:[ _-]in)?|patched)"
_FAULTY = r"(?:invalid|faulty?|error|bad|failed|rejected)"
_MOST_CODES = 10  # A column with more values than this measures something.


def keep_data_rows(grid: CellGrid, omitted: list[tuple[str, str]], *, every_row: bool) -> None:
    """Take out repeats of the header, the `omitted` rows, and empty ones unless each must stay."""
    body, probe = grid.body, grid.with_role(*SIGNS_OF_TRAFFIC)[0]
    skip = np.zeros(len(body), bool)
    if grid.kind not in ("DataFrame", "Parquet"):
        first = body[probe] if body[probe].dtype.kind == "f" else parsing.text(body[probe])
        if first.hasnans:
            suspects = body[first.isna()]
            skip[suspects.index] = np.all([parsing.text(suspects[i]).isna() for i in body], axis=0)
        if every_row:
            # Only the padding after the last row goes. A lone column has no other way to be empty.
            skip = np.logical_and.accumulate(skip[::-1])[::-1] & (len(grid.header) != 1)
        if is_text(first) and probe < len(grid.header):
            skip |= (first == grid.header[probe]).to_numpy()
    for place, value in omitted:
        names = parsing.coded_names(body[locate(grid, place)[0]])
        rows = names.isin([value, f"{value}.0", f"{value}.00"]).to_numpy()
        grid.note(f"{flag('omit', f'{place}={value}')} left out {rows.sum():,} rows.")
        skip |= rows
    if skip.all():
        left = " that are not omitted" * bool(omitted)
        raise InputError(f"{grid.name} has a header but no rows{left}. Check the export.")
    grid.body = body[~skip].reset_index(drop=True) if skip.any() else body


def mark_malformed(table: pd.DataFrame, grid: CellGrid) -> None:
    body, width = grid.body, len(grid.header) or grid.width
    for extra in body.columns[width:]:
        mark(table, parsing.text(body[extra]).notna(), Fault.MALFORMED)
    if grid.delimiter == " ":  # With no mark for an empty cell, a short row has shifted.
        mark(table, body[width - 1].isna(), Fault.MALFORMED)


def mark_labelled_summaries(table: pd.DataFrame, grid: CellGrid) -> None:
    """Rows that say Total, Average or the like where their time, station or lane should be."""
    body, cells = grid.body, grid.cells()
    when = [cells[role] for role in ("time", "hour", "date") if role in cells]
    for column in when:
        if is_text(column) and (len(column) < ENOUGH_ROWS or table.get("time", column).hasnans):
            mark(table, parsing.is_summary(column), Fault.SUMMARY, over=Fault.BAD_TIME)
    untimed = when[0].isna().to_numpy() if when else np.ones(len(body), bool)
    if untimed.any() and is_text(body[0]):
        summary = untimed & parsing.is_summary(body[0])
        mark(table, summary & ~summary.all(), Fault.SUMMARY)
    for names in (parsing.coded_names(body[i]) for i in grid.with_role("station", "lane")):
        labels = names.cat.categories
        summaries = labels[parsing.is_summary(labels)]
        # On its own, Median or Max may well be the name of a lane or a station.
        lone_name = len(summaries) == 1 and words(summaries[0]) in ("median", "max", "min")
        if 0 < len(summaries) < len(labels):
            mark(table, names.isin(summaries) & (untimed | (not lone_name)), Fault.SUMMARY)


def mark_flagged(samples: Samples, grid: CellGrid, values: Values) -> None:
    """Rows that the agency calls filled in or faulty. A status in unknown codes is a question."""
    table, faults = samples.table, {"imputed": Fault.IMPUTED, "faulty": Fault.FLAGGED}
    for i, found in grid.meanings.items():
        if found.role.removeprefix("not_") not in (*faults, "status"):
            continue
        flags = parsing.without_markers(parsing.text(grid.body[i])).str.lower()
        if found.role != "status":
            mark(table, _are_raised(flags, found), faults[found.role.removeprefix("not_")])
            continue
        mark(table, filled := full_match(flags, _FILLED_IN), Fault.IMPUTED)
        mark(table, faulty := full_match(flags, _FAULTY), Fault.FLAGGED)
        codes = flags[~filled & ~faulty].replace(dict.fromkeys(_SOUND, "ok")).unique()
        if 1 < len(codes) <= _MOST_CODES:
            samples.ask(
                f"In {grid.name}, {grid.label(i)} has the codes {parsing.listing(codes)}.",
                ("columns", f"faulty={grid.place(i)}", "to keep only 0, OK or else the usual one"),
                ("columns", f"_={grid.place(i)}", "to keep every row"),
            )
    for name in kept_columns(table):  # A row may say that it was filled in, under any header.
        labels = table[name].head(ENOUGH_ROWS)
        if labels.dtype.kind == "O" and labels.astype(TEXT).nunique() <= _MOST_CODES:
            filled = full_match(table[name].astype(TEXT).str.lower(), _FILLED_IN)
            mark(table, filled & ~filled.all(), Fault.IMPUTED)
    for column in values.of("observed"):
        mark(table, column.numbers < MIN_OBSERVED_PCT, Fault.IMPUTED)
        if partly := ((column.numbers >= MIN_OBSERVED_PCT) & (column.numbers < 100)).sum():
            samples.note(f"The agency filled in a part of {partly:,} rows that are kept.")


def _are_raised(flags: pd.Series, meaning: Meaning) -> pd.Series:
    """A flag is raised by any code but a "no" or a blank. With neither, by its rarer codes."""
    if meaning.role.startswith("not_"):
        return flags.isin(_NO) & flags.dropna().isin(_YES + _NO).all()
    sound = flags.isna() | flags.isin([*_NO, *_SOUND])
    if meaning.asked and not sound.any():
        sound = flags == flags.mode().iloc[0]
    # The user's flags and an agency's have a `part`. Any other "error" may be a measure of one.
    are_codes = meaning.part or meaning.asked or (sound.any() and flags.nunique() <= _MOST_CODES)
    return ~sound if are_codes else flags.isin(_YES)
