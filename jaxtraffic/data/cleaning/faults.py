"""Finding the rows that are not measurements of traffic."""

from __future__ import annotations

import numpy as np
import pandas as pd

from jaxtraffic.data.cleaning import occupancy, runs
from jaxtraffic.data.cleaning.plausibility import advice_on_totals
from jaxtraffic.data.limits import HIGHEST, RARE, highest_flow, looks_like_totals
from jaxtraffic.data.quantities.intervals import in_order
from jaxtraffic.data.quantities.repeats import mark_repeats
from jaxtraffic.data.samples import (
    CAR_SPEED,
    CLASS_SPEEDS,
    DENSITY,
    FAULT,
    FIELD,
    FLOW,
    INTERVAL,
    MEASURED,
    OCCUPANCY,
    SHARE,
    SPEED,
    SPEED_MARKER,
    TIME,
    TRUCK_SPEED,
    Fault,
    Samples,
    mark,
)

_GAP_MARKERS = (-1, -9, -99, -999, -9999)  # In a column that a fit can do without, no fault.
_STANDING_PCT = 50
_SHORTEST_INTERVAL_S = 10
_MANY = 0.15  # Once the lanes are settled, fewer high rows than this are faults, not totals.


def screen(samples: Samples) -> None:
    """Mark the faulty rows and blank the values that can't be used. An empty road is no fault."""
    occupancy.find_single_loops(samples)
    table = samples.table
    measured = [column for column in MEASURED if column in table]
    timed = TIME in table and table[TIME].dtype.kind in "Mf"
    if not samples.trusted and timed and (samples.interval_s or INTERVAL in table):
        if line := samples.timeline or in_order(table):
            runs.mark_runs(samples, line)
    elif TIME in table and len(measured) > 1 and runs.has_frozen_run(table[measured]):
        samples.warnings.append(
            "The same values repeat for many rows, as from a stuck detector. They were kept."
        )
    samples.timeline = None
    if (faulty := table[FAULT].to_numpy() > 0).any():
        kept = table[FAULT].isin([Fault.BAD_NUMBER.code, Fault.BAD_TIME.code])  # One cell's fault.
        for column in measured:
            table[column] = table[column].mask(faulty & ~kept)
    if SPEED in table:
        _blank_speed_markers(table, samples.trusted)
    _blank_class_speeds(table)
    _mark_out_of_range(samples, spare_occupancy=len(measured) > 2)
    occupancy.mark_contradictions(samples)


def _mark_out_of_range(samples: Samples, *, spare_occupancy: bool) -> None:
    table, highest_of = samples.table, limits(samples)
    if highest_of[DENSITY] == HIGHEST[DENSITY] and looks_like_totals(table):
        samples.warnings.append(
            "Some flows or densities are too high for one lane, and the highest were dropped. "
            + advice_on_totals(samples)
        )
    for column, highest in highest_of.items():
        if column in table:
            values = table[column].to_numpy()
            negative, high = values < 0, values > highest
            is_extra = column == SHARE or (column == OCCUPANCY and spare_occupancy)
            is_gap = np.isin(values, _GAP_MARKERS) if is_extra and negative.any() else np.False_
            mark(table, negative & ~is_gap, Fault.NEGATIVE)
            mark(table, high, Fault.IMPOSSIBLE)
            if negative.any() or high.any():
                table[column] = np.where(negative | high, np.nan, values)


def limits(samples: Samples) -> dict[str, float | np.ndarray]:
    """Totals are warned of or asked about, not thinned out until they look like one lane."""
    table = samples.table
    if samples.questions or looks_like_totals(table, _MANY if samples.per_lane else RARE):
        return {**HIGHEST, FLOW: 20 * HIGHEST[FLOW], DENSITY: 10 * HIGHEST[DENSITY]}
    interval_s = table[INTERVAL].to_numpy() if INTERVAL in table else samples.interval_s
    return {**HIGHEST, FLOW: highest_flow(interval_s)}


def _blank_speed_markers(table: pd.DataFrame, trusted: bool) -> None:
    speed = table[SPEED].to_numpy()
    blank = np.zeros(len(table), bool) if trusted else speed == SPEED_MARKER
    if FLOW in table:
        flow = table[FLOW].to_numpy()
        passing = (speed == 0) & (flow > 0)
        mark(table, passing, Fault.ZERO_SPEED)
        blank |= passing | ((speed < 0) & (flow == 0))
    if blank.any():
        table[SPEED] = np.where(blank, np.nan, speed)


def _blank_class_speeds(table: pd.DataFrame) -> None:
    """A class that had no vehicle has no speed, whatever was written. The row is still usable."""
    if not any(column in table for column in CLASS_SPEEDS):
        return
    standing = table[SPEED] == 0 if SPEED in table else False
    for column, share_without in ((CAR_SPEED, 1), (TRUCK_SPEED, 0)):
        speed = table[column] if column in table else pd.Series(np.nan, table.index)
        real = ((speed > 0) & (speed < SPEED_MARKER)) | ((speed == 0) & standing)
        table[column] = speed.where(real & (table.get(SHARE, np.nan) != share_without))


def ask_for_longer_intervals(samples: Samples) -> None:
    """Rows of a vehicle or two are no flow: without the empty ones, they are far too high."""
    table, interval_s = samples.table, samples.interval_s
    if interval_s and interval_s < _SHORTEST_INTERVAL_S and FLOW in table and DENSITY not in table:
        samples.questions[:] = [asked for asked in samples.questions if "too high" not in asked]
        period_s = interval_s * np.ceil(60 / interval_s)
        samples.questions.append(
            f"Rows of {interval_s:g} s hold too few vehicles to measure a flow. Give --aggregate "
            f"{period_s:g} to average them."
        )


def mark_overlap(samples: Samples) -> None:
    """Rows that an earlier file gave too, as where two exports overlap."""
    table = samples.table
    if TIME in table and table[TIME].dtype.kind == "M":
        samples.timeline = in_order(table)
        mark_repeats(samples, [table[name].to_numpy() for name in MEASURED if name in table])


def mark_unusable(samples: Samples) -> None:
    """Once everything is derived, mark the rows that still aren't a point of a diagram."""
    table = samples.table
    diagram = DENSITY in table and SPEED in table
    needed = [DENSITY, SPEED] if diagram else [column for column in MEASURED if column in table]
    # A standing queue, with density but no flow, is real in a table of ours. From a detector it
    # is a loop held on.
    has_queues = diagram and samples.trusted and FIELD not in table
    signs = (DENSITY,) if has_queues else (FLOW, DENSITY, OCCUPANCY)
    if FLOW in table and OCCUPANCY in table and (idle := table[FLOW].to_numpy() == 0).any():
        unknown = ~(table[DENSITY] > 0) if has_queues else True
        mark(table, idle & unknown & (table[OCCUPANCY] >= _STANDING_PCT), Fault.STANDING)
    if sign := next((column for column in signs if column in table), None):
        mark(table, table[sign] == 0, Fault.EMPTY_ROAD)
    for column in needed:
        mark(table, table[column].isna(), Fault.MISSING)
    if diagram:
        mark(table, table[DENSITY] == 0, Fault.IMPOSSIBLE)
    for column, highest in limits(samples).items():
        if column in (DENSITY, SPEED) and column in table:
            mark(table, table[column] > highest, Fault.IMPOSSIBLE)
