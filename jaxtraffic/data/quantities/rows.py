"""Rows that are not plain observations: summaries, copies, and what the agency has flagged.

`tables.read_table` calls this once times and places are known. Where rows share a detector and a
time, `explain_shared_times` looks for the column that says why.
"""

from __future__ import annotations

from collections.abc import Hashable
from itertools import combinations

import numpy as np
import pandas as pd

from jaxtraffic.data.cells.grid import TEXT, CellGrid, full_match, is_text
from jaxtraffic.data.headers import SIGNS_OF_TRAFFIC, Meaning
from jaxtraffic.data.quantities import parsing
from jaxtraffic.data.quantities.classes import SPEED_BIN, is_class_name, kind_of
from jaxtraffic.data.quantities.columns import label
from jaxtraffic.data.quantities.intervals import shared_times, timeline_of
from jaxtraffic.data.quantities.values import Values
from jaxtraffic.data.samples import (
    CLASS,
    FAULT,
    TIME,
    Fault,
    Samples,
    VehicleKind,
    mark,
)
from jaxtraffic.data.units import words

MIN_OBSERVED_PCT = 50
_YES, _NO = ("1", "true", "t", "yes", "y"), ("0", "false", "f", "no", "n")
_FILLED_IN = r"(?:imputed|estimated|interpolated|(?:in|gap)?[ _-]?filled(?:[ _-]in)?|patched)"
_FAULTY = r"(?:invalid|faulty?|error|bad|failed|rejected)"
ENOUGH_ROWS = 20_000
_MOST_CODES = 10  # A column of errors with more values than this measures them.
_ABOUT, _EXACTLY = 0.04, 0.005
"""How far a total may be from its parts' sum. One loop over the road also counts vehicles between
lanes. Chance keeps a real lane further than this from the sum of the others, even by the hour."""
_MOST_PARTS = 10  # Every subset of them is tried.
_MOST_SPEED_BINS, _NARROWEST_BIN = 40, 5


_MEANS = ("mean", "avg", "average")


def data_rows(grid: CellGrid, meanings: dict[int, Meaning], every_row: bool) -> pd.DataFrame:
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


def mark_malformed(table: pd.DataFrame, grid: CellGrid, body: pd.DataFrame) -> None:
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
        if is_text(column) and (len(column) < ENOUGH_ROWS or table.get(TIME, column).hasnans):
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
    samples: Samples, body: pd.DataFrame, meanings: dict[int, Meaning], values: Values
) -> None:
    """Rows that the agency calls filled in or faulty."""
    table, cells = samples.table, {found.role: body[i] for i, found in meanings.items()}
    faults = {"imputed": Fault.IMPUTED, "faulty": Fault.FLAGGED}
    for i, found in meanings.items():
        if fault := faults.get(found.role.removeprefix("not_")):
            flags = parsing.without_markers(parsing.text(body[i])).str.lower()
            mark(table, _are_raised(flags, found), fault)
    if "status" in cells:
        status = parsing.text(cells["status"]).str.lower()
        mark(table, full_match(status, _FILLED_IN), Fault.IMPUTED)
        mark(table, full_match(status, _FAULTY), Fault.FLAGGED)
    for labels in (body[i] for i in body if i not in meanings or meanings[i].role == "class"):
        if labels.dtype.kind == "O" and labels.head(ENOUGH_ROWS).astype(TEXT).nunique() < 20:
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


def _are_raised(flags: pd.Series, meaning: Meaning) -> pd.Series:
    """A flag is raised by any code but a "no" or a blank. With neither, by its rarer codes."""
    if meaning.role.startswith("not_"):
        return flags.isin(_NO) & flags.dropna().isin(_YES + _NO).all()
    sound = flags.isna() | flags.isin([*_NO, "ok", "good", "valid"])
    if meaning.asked and not sound.any():
        sound = flags == flags.mode().iloc[0]
    are_codes = meaning.asked or (sound.any() and flags.nunique() <= _MOST_CODES)
    return ~sound if are_codes else flags.isin(_YES)


def explain_shared_times(
    samples: Samples,
    grid: CellGrid,
    body: pd.DataFrame,
    meanings: dict[int, Meaning],
    values: Values,
    *,
    has_classes: bool,
) -> None:
    """Find why rows share a time, and add the column that says so to `meanings`.

    `has_classes` says that the user has listed some classes.
    """
    table = samples.table
    flow = next((column.numbers for column in values.of("flow")), None)
    classes = next((i for i, found in meanings.items() if found.role == "class"), None)
    if TIME not in table:
        if classes is not None and values.of("flow", "density"):
            _ask_for_times(samples, grid, parsing.names(body[classes]))
        return
    if classes is not None and (meanings[classes].asked or has_classes):
        table[CLASS] = parsing.names(body[classes])
    samples.timeline = timeline_of(table)
    _mark_second_versions(samples)
    unexplained = []
    for i in body.columns:
        spare = i not in meanings or meanings[i].role in ("class", "status")
        if spare and (role := _role_in_shared_times(samples, body[i], meanings.get(i), flow)):
            meanings[i] = meanings.get(i, Meaning(role))
        elif spare:
            unexplained.append(i)
    if (
        CLASS not in table
        and flow is not None
        and _are_speed_bins(samples, body, unexplained, values)
    ):
        table[CLASS] = SPEED_BIN + pd.Series(values.of("speed")[0].numbers.astype(str))
        samples.timeline = timeline_of(table)
        samples.notes.append("Each row counts the vehicles of one bin of speed.")
    named = [] if classes is None else [pd.factorize(body[classes])[0]]
    mark_repeats(samples, [*named, *(column.numbers for column in values)])
    if not samples.simulated and not values.of("duration"):
        still = [i for i in unexplained if _telling_labels(samples, body[i]) is not None]
        _ask_about_shared_times(
            samples, grid, classes if classes in still else next(iter(still), None), classes
        )


def _are_speed_bins(samples: Samples, body: pd.DataFrame, spare: list[int], values: Values) -> bool:
    """Whether the rows of one time differ only in a speed, which takes a few spaced values."""
    rows, moment = (each[:ENOUGH_ROWS] for each in shared_times(samples.timeline))
    if len(values.of("speed")) != 1 or len(rows) < min(len(body), ENOUGH_ROWS) / 2:
        return False
    speeds = pd.Series(values.of("speed")[0].numbers[rows])
    bins = np.unique(speeds.dropna())
    return (
        1 < len(bins) <= _MOST_SPEED_BINS
        and np.median(np.diff(bins)) >= _NARROWEST_BIN
        and (speeds.groupby(moment).nunique(dropna=False) == np.bincount(moment)).mean() > 0.98
        and not any(
            _telling_labels(samples, body[i])
            and speeds.groupby(body[i].to_numpy()[rows]).nunique().max() > 1
            for i in spare
        )
    )


def _ask_for_times(samples: Samples, grid: CellGrid, labels: pd.Series) -> None:
    if {VehicleKind.CAR, VehicleKind.TRUCK} <= {kind_of(name) for name in labels.unique()}:
        samples.questions.append(
            f"{grid.name} has a row for each class of vehicle, but no time to add them up by. Name "
            "it with --columns time=NAME."
        )


def _mark_second_versions(samples: Samples) -> None:
    """A filled-in row beside a measured one of the same time leaves no gap when it goes."""
    table = samples.table
    rows, moment = shared_times(samples.timeline)
    codes = table[FAULT].to_numpy()
    second = (codes[rows] == Fault.IMPUTED.code) & (np.bincount(moment, codes[rows] == 0) > 0)[
        moment
    ]
    if second.any() and CLASS not in table:
        mark(table, np.isin(table.index, rows[second]), Fault.DUPLICATE, over=Fault.IMPUTED)
        samples.timeline = timeline_of(table)


def _telling_labels(
    samples: Samples, column: pd.Series
) -> tuple[pd.Series, np.ndarray, np.ndarray] | None:
    """If the column tells apart the rows of one time: their labels, those rows and their times."""
    rows, moment = (each[:ENOUGH_ROWS] for each in shared_times(samples.timeline))
    if len(rows) == 0:
        return None
    labels = parsing.names(column.take(rows))
    few = labels.nunique() <= 2 * np.bincount(moment).max() or parsing.is_summary(labels).any()
    differ = labels.groupby(moment).nunique().gt(1).mean() > 0.5
    return (labels, rows, moment) if few and differ else None


def _role_in_shared_times(
    samples: Samples, column: pd.Series, meaning: Meaning | None, flow: np.ndarray | None
) -> str | None:
    """Take the column as the rows' classes, or their statistics, if that is what it holds."""
    if (telling := _telling_labels(samples, column)) is None:
        return None
    table, (labels, rows, moment) = samples.table, telling
    names = labels.unique()
    classes = [kind_of(name) for name in names if is_class_name(name)]
    summaries = parsing.is_summary(pd.Series(names)).sum()  # Several are statistics, not a sum.
    if CLASS not in table and (
        (2 * len(classes) >= len(names) and {VehicleKind.CAR, VehicleKind.TRUCK} & set(classes))
        or (meaning and meaning.part == "vehicle")
        or (flow is not None and summaries < 2 and totals_in_rows(labels, moment, flow[rows]))
    ):
        table[CLASS], role = parsing.names(column), "class"
    elif summaries:
        _mark_statistics(table, parsing.names(column))
        role = "statistic"
    else:
        return None
    samples.timeline = timeline_of(table)
    return role


def _ask_about_shared_times(
    samples: Samples, grid: CellGrid, column: int | None, classes: int | None
) -> None:
    table = samples.table
    share = len(shared_times(samples.timeline)[0]) / len(table)
    if column is not None and share > 0.02:
        said = (
            f"In {grid.name}, rows share a time and differ in {label(grid, column)}. If it is "
            "their station, lane, vehicle class or time of day, say so, as in --columns "
            "station=NAME, lane=NAME, class=NAME or time=NAME."
        )
    elif share > 0.3 and table[TIME].dtype.kind == "M" and not samples.trusted:
        said = (
            f"In {grid.name}, {share:.0%} of the rows share a time with another, and no column "
            "tells them apart. If they are parts or versions of one, no flag can help: make them "
            "one row."
        )
    else:
        return
    if column is not None and column == classes:
        samples.questions.append(said)
    samples.shared_times = said
    samples.warnings.append(f"{said} Each was taken as an observation.")


def _mark_statistics(table: pd.DataFrame, labels: pd.Series) -> None:
    """Keep the samples. If there are only statistics, keep the mean."""
    summary = parsing.is_summary(labels)
    if summary.all():
        summary = ~labels.str.lower().isin(_MEANS).to_numpy()
    mark(table, summary, Fault.SUMMARY)


def totals_in_rows(labels: pd.Series, moment: np.ndarray, flow: np.ndarray) -> dict:
    """`totals_among` the `labels` of rows, each with its flow and the number of its time."""
    rows = pd.DataFrame({"label": labels.to_numpy(), "moment": moment, "flow": flow})
    rows = rows[rows["flow"] >= 0].drop_duplicates()
    if not 2 < rows["label"].nunique() <= 4 * _MOST_PARTS:
        return {}
    return totals_among(rows.pivot_table("flow", "moment", "label", "sum"))


def totals_among(flows: pd.DataFrame) -> dict[Hashable, tuple]:
    """Each column of flows (times, labels) that is the sum of two or more others, with those.

    The sum of all the others may be inexact, and so may one that has a word for its name.
    """
    flows, totals = flows.where((flows >= 0) & np.isfinite(flows)), {}
    parts: list[Hashable] = []
    for name in flows.mean().dropna().sort_values().index:
        rows = flows[(flows[name] > 0) & ((flows[parts] > 0).sum(axis=1) > 1)].head(1000).fillna(0)
        sizes = range(2, len(parts) + 1) if len(parts) <= _MOST_PARTS else [len(parts)]
        subsets = [subset for size in sizes for subset in combinations(parts, size)]
        if len(rows) >= 3 and subsets:
            members = np.array([[part in subset for subset in subsets] for part in parts])
            total = rows[name].to_numpy()[:, None]
            errors = np.abs(rows[parts].to_numpy() @ members - total).sum(axis=0) / total.sum()
            best = subsets[errors.argmin()]
            is_numbered = any(letter.isdigit() for letter in str(name))
            if errors.min() <= (_EXACTLY if is_numbered and len(best) < len(parts) else _ABOUT):
                totals[name] = best
                continue
        parts.append(name)
    return totals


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
        samples.timeline = timeline_of(table)
