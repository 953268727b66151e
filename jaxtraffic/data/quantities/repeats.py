"""Rows that share a detector and a time: classes, statistics of one sample, or copies."""

from __future__ import annotations

import numpy as np
import pandas as pd

from jaxtraffic.data.cells.layout import Grid
from jaxtraffic.data.headers import Meaning
from jaxtraffic.data.quantities import parsing
from jaxtraffic.data.quantities.classes import kind_of
from jaxtraffic.data.quantities.columns import label
from jaxtraffic.data.quantities.intervals import in_order, shared_times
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
    group_codes,
    mark,
)

_MEANS = ("mean", "avg", "average")
_ENOUGH_ROWS = 20_000


def sort_out(
    samples: Samples,
    grid: Grid,
    body: pd.DataFrame,
    meanings: dict[int, Meaning],
    values: Values,
    *,
    has_classes: bool,
) -> None:
    """Find why rows share a time. `has_classes` says that the user has listed some classes."""
    table = samples.table
    flow = next((column.numbers for column in values.of("flow")), None)
    classes = next((i for i, found in meanings.items() if found.role == "class"), None)
    if TIME not in table:
        if classes is not None and values.of("flow", "density"):
            _ask_for_times(samples, grid, parsing.names(body[classes]))
        return
    if classes is not None and (meanings[classes].asked or has_classes):
        table[CLASS] = parsing.names(body[classes])
    if LANE in table and flow is not None:
        moment = group_codes(table.head(10 * _ENOUGH_ROWS), STATION, TIME, CLASS)
        if total := total_label(table[LANE].head(len(moment)), moment, flow[: len(moment)]):
            mark(table, table[LANE] == total, Fault.SUMMARY)
    samples.timeline = in_order(table)
    _mark_second_versions(samples)
    unexplained = []
    for i in body.columns:
        spare = i not in meanings or meanings[i].role in ("class", "status")
        if spare and not _explains(samples, body[i], meanings.get(i), flow):
            unexplained.append(i)
    named = [] if classes is None else [pd.factorize(body[classes])[0]]
    mark_repeats(samples, [*named, *(column.numbers for column in values)])
    if not samples.simulated and not values.of("duration"):
        still = [i for i in unexplained if _telling_labels(samples, body[i]) is not None]
        _say_what_is_left(
            samples, grid, classes if classes in still else next(iter(still), None), classes
        )


def _ask_for_times(samples: Samples, grid: Grid, labels: pd.Series) -> None:
    if {Kind.CAR, Kind.TRUCK} <= {kind_of(name) for name in labels.unique()}:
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
        samples.timeline = in_order(table)


def _telling_labels(
    samples: Samples, column: pd.Series
) -> tuple[pd.Series, np.ndarray, np.ndarray] | None:
    """If the column tells apart the rows of one time: their labels, those rows and their times."""
    rows, moment = (each[:_ENOUGH_ROWS] for each in shared_times(samples.timeline))
    if len(rows) == 0:
        return None
    labels = parsing.names(column.take(rows))
    few = labels.nunique() <= 2 * np.bincount(moment).max() or parsing.is_summary(labels).any()
    differ = labels.groupby(moment).nunique().gt(1).mean() > 0.5
    return (labels, rows, moment) if few and differ else None


def _explains(
    samples: Samples, column: pd.Series, meaning: Meaning | None, flow: np.ndarray | None
) -> bool:
    """Take the column as the rows' classes, or their statistics, if that is what it holds."""
    if (telling := _telling_labels(samples, column)) is None:
        return False
    table, (labels, rows, moment) = samples.table, telling
    if CLASS not in table and (
        {kind_of(name) for name in labels.unique()} & {Kind.CAR, Kind.TRUCK}
        or (meaning and meaning.part == "vehicle")
        or (flow is not None and total_label(labels, moment, flow[rows]))
    ):
        table[CLASS] = parsing.names(column)
    elif parsing.is_summary(labels).any():
        _mark_statistics(table, parsing.names(column))
    else:
        return False
    samples.timeline = in_order(table)
    return True


def _say_what_is_left(
    samples: Samples, grid: Grid, column: int | None, classes: int | None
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


def total_label(labels: pd.Series, moment: np.ndarray, flow: np.ndarray) -> str | None:
    """The label, if any, whose flow is the sum of two or more others' at each moment."""
    copy = pd.DataFrame({"label": labels.to_numpy(), "moment": moment}).duplicated().to_numpy()
    flow = np.where((flow > 0) & ~copy, flow, 0)
    half, parts = np.bincount(moment, flow)[moment] / 2, np.bincount(moment, flow > 0)[moment]
    telling = (parts >= 3) & ~copy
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
