"""Making a table's values per lane: from a column for each lane, or from totals."""

from __future__ import annotations

import numpy as np
import pandas as pd

from jaxtraffic.data.headers import OWN_COLUMNS
from jaxtraffic.data.limits import looks_like_totals
from jaxtraffic.data.options import MAX_LANES
from jaxtraffic.data.quantities.columns import say_unused
from jaxtraffic.data.quantities.values import Values
from jaxtraffic.data.samples import DENSITY, FLOW, LANE, SOURCE_ROW, Fault, Samples, mark
from jaxtraffic.errors import InputError

_SUMMED = {"flow": FLOW, "density": DENSITY}


def stack_lanes(samples: Samples, values: Values) -> None:
    """Put `values` into the table, with a row for each lane where lanes stand side by side."""
    table = samples.table
    summed = [[column.meaning.lane for column in values.of(role)] for role in _SUMMED]
    if any(lanes == [None] for lanes in summed):  # A total can't be shared out among the lanes.
        pooled = {column.meaning.role for column in values if column.meaning.lane is None}
        for column in values.of(*pooled):
            if column.meaning.lane is not None:
                say_unused(samples, column.meaning, "another column gives it for all lanes")
        values[:] = [c for c in values if c.meaning.lane is None or c.meaning.role not in pooled]
    measured = [column for column in values if column.meaning.role in OWN_COLUMNS]
    lanes = sorted({column.meaning.lane for column in measured if column.meaning.lane is not None})
    rows = len(table)
    if lanes:
        table = table.loc[table.index.repeat(len(lanes))].reset_index(names=SOURCE_ROW)
        table[LANE] = np.tile(lanes, rows)
        samples.timeline = None
    for role, name in OWN_COLUMNS.items():
        by_lane = values.by_lane(role)
        if by_lane and lanes:
            shared = by_lane[None] if list(by_lane) == [None] else np.full(rows, np.nan)
            table[name] = np.column_stack([by_lane.get(lane, shared) for lane in lanes]).ravel()
        elif by_lane:
            table[name] = pd.Series(by_lane[None], copy=False)
    samples.table = table


def divide_by_lanes(
    name: str, samples: Samples, values: Values, lanes: int | None, *, totals: bool
) -> None:
    """Divide totals by the lanes, or ask how many there are."""
    table = samples.table
    found = {role: values.of(role) for role in _SUMMED if values.of(role)}
    # Totals can stand beside columns for lanes, but not in a table with a row for each lane.
    row_is_lane = LANE in table and SOURCE_ROW not in table
    unsettled = [
        role
        for role, columns in found.items()
        if not row_is_lane and not any(column.meaning.per_lane for column in columns)
    ]
    called_total = any(found[role][0].meaning.per_lane is False for role in unsettled)
    samples.fixed_lanes = not unsettled or bool(values.of("lanes"))
    samples.per_lane = samples.fixed_lanes or bool(lanes)
    if not unsettled:
        if lanes and lanes > 1 and found:
            samples.notes.append(f"--lanes was not used: {name} is per lane already.")
        return
    count: np.ndarray | int | None = lanes
    if values.of("lanes"):
        count = values.of("lanes")[0].numbers
        if lanes and (count[np.isfinite(count)] != lanes).any():
            raise InputError(f"{name} has a lanes column that differs from --lanes. Drop the flag.")
        count = np.where(np.isnan(count), lanes or np.nan, count)
        if SOURCE_ROW in table:
            count = count[table[SOURCE_ROW]]
        possible = (count >= 1) & (count <= MAX_LANES)
        mark(table, np.isnan(count), Fault.MISSING)
        mark(table, ~possible, Fault.IMPOSSIBLE)
        count = np.where(possible, count, np.nan)
    if count is not None:
        for role in unsettled:
            table[_SUMMED[role]] = table[_SUMMED[role]] / count
        divisor = f"--lanes {lanes}" if lanes else "the number of lanes"
        samples.notes.append(f"Totals of {' and '.join(unsettled)} were divided by {divisor}.")
    elif totals or LANE in table or called_total:
        samples.questions.append(
            f"{name} gives the total of all lanes, but not how many there are. Give --lanes N."
        )
    elif not samples.trusted and not samples.questions:
        if looks_like_totals(table):
            samples.questions.append(
                f"{name} has flows or densities too high for one lane. If they are totals, give "
                "--lanes N; if not, --lanes 1, and check --units."
            )
        elif not all(found[role][0].meaning.own for role in unsettled):
            samples.warnings.append(
                f"{name} doesn't say whether its {unsettled[0]} is per lane. It was taken to be: "
                "give --lanes N if it is a total, or --lanes 1 to confirm."
            )
