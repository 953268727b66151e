"""Where a row was measured (station, side of the road and lane), and its values per lane.

`tables.read_table` reads the places early, since times repeat only within one detector, and then
sorts out which "lanes" are totals, shoulders or the other side's. It stacks the lanes and divides
totals last. The lanes are averaged later, in `cleaning/pooling.py`.
"""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from jaxtraffic.data.cells.grid import TEXT, CellGrid
from jaxtraffic.data.headers import OWN_COLUMNS, Meaning
from jaxtraffic.data.options import MAX_LANES
from jaxtraffic.data.quantities import parsing
from jaxtraffic.data.quantities.columns import warn_unused
from jaxtraffic.data.quantities.rows import ENOUGH_ROWS, totals_among, totals_in_rows
from jaxtraffic.data.quantities.values import Values
from jaxtraffic.data.samples import (
    DENSITY,
    FAULT,
    FLOW,
    LANE,
    LANES,
    POSITION,
    SOURCE_ROW,
    STATION,
    TIME,
    Fault,
    Samples,
    group_codes,
    looks_like_totals,
    mark,
)
from jaxtraffic.data.units import factor, words
from jaxtraffic.errors import InputError

_DIRECTION = re.compile(
    r"\b(?:[ns][ew]?b?|[ew]b?|(?:north|south|east|west)(?: ?bound)?|(?:in|out) ?bound"
    r"|(?:anti|counter)? ?clockwise|a?cw|ccw)\b"
)
_NOT_RUNNING = r".*\b(?:(?:hard ?)?shoulder|hs|bus|emergency|parking|bike|cycle)(?:lane|way)?\b.*"
_RAMPS = ("OR", "FR", "FF", "CD")  # PeMS's on-ramps, off-ramps and connectors


_SUMMED = {"flow": FLOW, "density": DENSITY}


def read_places(samples: Samples, cells: dict[str, pd.Series], station: str | None) -> None:
    """Add the station and the lane, from `cells` by role. `station` is named outside the table."""
    table = samples.table
    if "station" in cells:
        table[STATION] = parsing.coded_names(cells["station"])
    elif station:
        table[STATION] = pd.Series(station, table.index, TEXT)
    if "direction" in cells:
        _split_by_direction(table, parsing.names(cells["direction"]))
    if "corridor" in cells and STATION in table:
        named = pd.Series(parsing.text(cells["corridor"]).array, table[STATION].array).dropna()
        samples.corridors = named[~named.index.duplicated()].to_dict()
    if "lane" in cells:
        lanes = parsing.names(cells["lane"])
        if not parsing.is_summary(lanes).all():  # Otherwise each row is for the whole road.
            table[LANE] = lanes
    if "lane_type" in cells:
        kind = parsing.text(cells["lane_type"]).str.upper()
        mark(table, kind.isin(_RAMPS), Fault.NOT_MAINLINE)
        if 0 < (carpool := kind.isin(["HV"]).sum()) < (~kind.isin(_RAMPS)).sum():
            samples.warnings.append(
                f"{carpool:,} rows are of carpool lanes (type HV), which have stations of their "
                "own and flow differently. Fit each station apart, or choose with --station."
            )


def sort_out_lanes(samples: Samples, values: Values) -> None:
    """Set aside the totals and the lanes that are not for running, and part the two sides."""
    table, flows = samples.table, values.by_lane("flow")
    if LANE not in table:
        by_lane = pd.DataFrame(
            {lane: x[:ENOUGH_ROWS] for lane, x in flows.items() if lane is not None}
        )
        for total in totals_among(by_lane):
            values[:] = [column for column in values if column.meaning.lane != total]
            samples.notes.append(f"Lane {total} is the sum of the others, and was left out.")
        return
    labels = table[LANE].unique().tolist()
    totals = {}
    if None in flows and TIME in table:
        rows = table.assign(flow=flows[None]).head(ENOUGH_ROWS)
        rows = rows[rows[FAULT] != Fault.SUMMARY.code]
        totals = totals_in_rows(
            rows[LANE], group_codes(rows, STATION, TIME), rows["flow"].to_numpy()
        )
        mark(table, table[LANE].isin(list(totals)), Fault.SUMMARY)
    aside = [x for x in labels if re.fullmatch(_NOT_RUNNING, words(x))]
    if 0 < len(aside) < len(labels):
        mark(table, table[LANE].isin(aside), Fault.NOT_MAINLINE)
        samples.notes.append(f"{' and '.join(aside)} is no running lane, and was left out.")
    sides = _sides([label for label in labels if label not in totals])
    parts = [lane for lanes in totals.values() for lane in lanes]
    if len(totals) > 1 and len(set(parts)) == len(parts):  # Each total sums a side of its own.
        sides = {
            lane: re.sub(r"(?i)\b(?:total|sum)\b", "", total).strip(" _-") or total
            for total, lanes in totals.items()
            for lane in (*lanes, total)
        }
    if sides:
        _split_by_direction(table, table[LANE].map(sides).astype(TEXT))


def _sides(labels: list[str]) -> dict[str, str]:
    """The side of the road that each lane's name gives, as in NB 1, if they give several."""
    found = {label: _DIRECTION.search(words(label)) for label in labels}
    sides = {label: match[0].upper() for label, match in found.items() if match}
    if len(set(sides.values())) < 2:
        # A1, A2, B1, B2 and 1, 2, -1, -2 number the lanes of each carriageway afresh.
        parts = {label: re.fullmatch(r"(\D*?)[ _]*(\d+)", label) for label in labels}
        numbers = [int(match[2]) for match in parts.values() if match]
        if len(set(numbers)) == len(numbers):
            return (
                _runs_of_numbers(dict(zip(labels, numbers, strict=False)))
                if all(parts.values())
                else {}
            )
        sides = {
            label: re.sub(r"(?i)lane|\bl[n]?\b", "", match[1]).strip(" _").upper() or "+"
            for label, match in parts.items()
            if match
        }
    return (
        {label: sides.get(label, label) for label in labels} if len({*sides.values()}) > 1 else {}
    )


def _runs_of_numbers(numbers: dict[str, int]) -> dict[str, str]:
    """Lanes 1, 2, 11 and 12 are of two carriageways. No road lacks five lanes in its middle."""
    ordered = np.sort(list(numbers.values()))
    runs = np.split(ordered, np.flatnonzero(np.diff(ordered) > 5) + 1)
    if len(runs) < 2 or min(map(len, runs)) < 2:
        return {}
    names = {number: f"lanes {run[0]}-{run[-1]}" for run in runs for number in run}
    return {label: names[number] for label, number in numbers.items()}


def _split_by_direction(table: pd.DataFrame, direction: pd.Series) -> None:
    """The two sides of a road are two stations."""
    sides = direction.mask(parsing.is_summary(direction))
    mark(table, sides.isna() & sides.notna().any(), Fault.SUMMARY)
    if STATION not in table:
        if sides.nunique() > 1:
            table[STATION] = direction
    elif sides.groupby(table[STATION], observed=True).nunique().max() > 1:
        table[STATION] = parsing.spelled_out(table[STATION]) + " " + direction


def describe_stations(samples: Samples, values: Values, lanes: int | None) -> None:
    """Put each station's position and number of lanes on its rows."""
    table = samples.table
    for column in values.of("position"):
        if column.meaning.unit:
            table[POSITION] = column.numbers * factor("position", column.meaning.unit)
        else:
            warn_unused(
                samples, column.meaning, "it has no unit. Name it position_km or position_mi"
            )
    if counts := values.of("station_lanes") or values.of("lanes"):
        count = counts[0].numbers
        table[LANES] = np.where((count >= 1) & (count <= MAX_LANES), count, lanes or np.nan)
    elif lanes and lanes > 1:  # --lanes 1 only says that the values are per lane.
        table[LANES] = float(lanes)


def stack_lanes(samples: Samples, values: Values) -> None:
    """Put `values` into the table, with a row for each lane where lanes stand side by side."""
    table = samples.table
    summed = [[column.meaning.lane for column in values.of(role)] for role in _SUMMED]
    if any(lanes == [None] for lanes in summed):  # A total can't be shared out among the lanes.
        pooled = {column.meaning.role for column in values if column.meaning.lane is None}
        for column in values.of(*pooled):
            if column.meaning.lane is not None:
                warn_unused(samples, column.meaning, "another column gives it for all lanes")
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
    grid: CellGrid, samples: Samples, values: Values, lanes: int | None, *, totals: bool
) -> None:
    """Divide totals by the lanes, or ask how many there are."""
    table, name = samples.table, grid.name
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
        elif not all(_is_named_as_ours(found[role][0].meaning, grid) for role in unsettled):
            samples.warnings.append(
                f"{name} doesn't say whether its {unsettled[0]} is per lane. It was taken to be: "
                "give --lanes N if it is a total, or --lanes 1 to confirm."
            )


def _is_named_as_ours(found: Meaning, grid: CellGrid) -> bool:
    """Our names are per lane. Those of --columns stand for the header only if there is none."""
    return found.own and not (found.asked and grid.header)
