"""Where a row was measured (station, side of the road and lane), and its values per lane.

`tables.read_table` reads the places early, since times repeat only within one detector. It stacks
the lanes and divides totals last. The lanes are averaged later, in `cleaning/pooling.py`.
"""

import re
from collections.abc import Hashable
from itertools import combinations

import numpy as np
import pandas as pd

from jaxtraffic.data.cells.grid import TEXT, CellGrid
from jaxtraffic.data.frames import ENOUGH_ROWS, group_codes
from jaxtraffic.data.options import MAX_LANES
from jaxtraffic.data.quantities import parsing
from jaxtraffic.data.quantities.values import Values
from jaxtraffic.data.samples import QUANTITIES, Fault, Samples, VehicleKind, mark, not_observations
from jaxtraffic.data.units import factor, words
from jaxtraffic.errors import InputError, flag

_DIRECTION = re.compile(
    r"\b(?:[ns][ew]?b?|[ew]b?|(?:north|south|east|west)(?: ?bound)?|(?:in|out) ?bound"
    r"|(?:anti|counter)? ?clockwise|a?cw|ccw)\b"
)
_NOT_RUNNING = r".*\b(?:(?:hard ?)?shoulder|hs|bus|emergency|parking|bike|cycle)(?:lane|way)?\b.*"
_RAMPS = ("OR", "FR", "FF", "CD")  # PeMS's on-ramps, off-ramps and connectors
_SUMMED = ("flow", "density")
_ABOUT, _EXACTLY = 0.04, 0.005
"""How far a total may be from the sum of all the other lanes, or of some. One loop over the road
also counts vehicles between lanes. Chance keeps a real lane further off, even by the hour."""
_MOST_PARTS = 10  # Every subset of them is tried.


def read_places(samples: Samples, grid: CellGrid, station: str | None) -> None:
    """Add the station and the lane. `station` is one that is named outside the table."""
    table, cells = samples.table, grid.cells()
    for i in grid.with_role("station"):
        names = parsing.coded_names(grid.body[i])
        if "station" in table:
            names = parsing.spelled_out(table["station"]) + " " + parsing.spelled_out(names)
        table["station"] = names
    if station and "station" not in table:
        table["station"] = pd.Series(station, table.index, TEXT)
    if "direction" in cells:
        _split_by_direction(table, parsing.names(cells["direction"]))
    if "corridor" in cells and "station" in table:
        named = pd.Series(parsing.text(cells["corridor"]).array, table["station"].array).dropna()
        samples.corridors = named[~named.index.duplicated()].to_dict()
    if "lane_type" in cells:
        kind = parsing.text(cells["lane_type"]).str.upper()
        mark(table, kind.isin(_RAMPS), Fault.NOT_MAINLINE)
        if 0 < (carpool := kind.isin(["HV"]).sum()) < (~kind.isin(_RAMPS)).sum():
            samples.note(f"{carpool:,} rows are of carpool lanes' own stations (type HV).")
    if "lane" not in cells or parsing.is_summary(lanes := parsing.names(cells["lane"])).all():
        return  # Each row is for the whole road.
    table["lane"], labels = lanes, lanes.unique().tolist()
    aside = [label for label in labels if re.fullmatch(_NOT_RUNNING, words(label))]
    if 0 < len(aside) < len(labels):
        mark(table, lanes.isin(aside), Fault.NOT_MAINLINE)
        samples.note(f"{' and '.join(aside)} is no running lane, and was left out.")
    sides = {x: match[0].upper() for x in labels if (match := _DIRECTION.search(words(x)))}
    if len(set(sides.values())) > 1 and not samples.simulated and set(labels) <= {*sides, *aside}:
        _split_by_direction(table, lanes.map(sides).fillna(lanes).astype(TEXT))


def name_by_position(table: pd.DataFrame, grid: CellGrid, values: Values) -> None:
    """Where no column names the stations, their positions do."""
    for column in [] if grid.with_role("station") else values.of("position"):
        if (places := pd.Series(column.numbers)).nunique() > 1:
            side = " " + parsing.spelled_out(table["station"]) if "station" in table else ""
            table["station"] = parsing.names(places) + side


def _split_by_direction(table: pd.DataFrame, direction: pd.Series) -> None:
    """The two sides of a road are two stations."""
    sides = direction.mask(parsing.is_summary(direction))
    mark(table, sides.isna() & sides.notna().any(), Fault.SUMMARY)
    if "station" not in table:
        if sides.nunique() > 1:
            table["station"] = direction
    elif sides.groupby(table["station"], observed=True).nunique().max() > 1:
        table["station"] = parsing.spelled_out(table["station"]) + " " + direction


def ask_about_parts(samples: Samples, grid: CellGrid, values: Values) -> None:
    """Lanes are averaged and classes added, so ask about any that is a total or the other side's.

    The option `lanes`, if it is their number, says that all the lanes are real.
    """
    flows, lanes = values.by_lane("flow"), samples.options.lanes
    if set(flows) <= {None} and not {"lane", "class"} & set(samples.table):
        return
    rows = samples.table.head(ENOUGH_ROWS).filter(
        ["station", "lane", "class", "kind", "time", "fault"]
    )
    rows = rows.assign(flow=flows[None][:ENOUGH_ROWS] if None in flows else np.nan)
    rows = rows[~not_observations(rows) & (rows["fault"] != Fault.NOT_MAINLINE.code)]
    said = f"In {grid.name}, {{}} looks like the sum of others."
    columns = pd.DataFrame({lane: x[:ENOUGH_ROWS] for lane, x in flows.items() if lane is not None})
    for total in _totals_among(columns) if lanes != columns.shape[1] else ():
        own = "+".join(grid.place(i) for i, found in grid.meanings.items() if found.lane == total)
        real = ("lanes", str(columns.shape[1]), "if it is a lane")
        samples.ask(said.replace("{}", f"lane {total}"), ("columns", f"_={own}"), real)
    if "class" in rows:
        parts = rows[rows["kind"] != VehicleKind.ALL]
        for total in _totals_in_rows(parts, "class", group_codes(parts, "station", "lane", "time")):
            place = grid.place((grid.with_role("class") or grid.with_role("speed"))[0])
            samples.ask(said.replace("{}", f"the class {total}"), ("omit", f"{place}={total}"))
    if "lane" not in rows or "time" not in rows or rows.empty or samples.simulated:
        return
    sets = rows.groupby(group_codes(rows, "station"))["lane"].unique()
    if lanes == (most := sets.map(len).max()):
        return
    place, real = grid.place(grid.with_role("lane")[0]), ("lanes", str(most), "if all are lanes")
    if totals := _totals_in_rows(rows, "lane", group_codes(rows, "station", "time")):
        omit = ",".join(f"{place}={total}" for total in totals)
        samples.ask(said.replace("{}", f"lane {totals[0]}"), ("omit", omit), real)
    elif (labels := next(filter(_are_two_sides, sets), None)) is not None:
        samples.ask(
            f"In {grid.name}, the lanes {parsing.listing(labels)} look like two carriageways.",
            ("omit", f"{place}=LANE", "for each lane of the other"),
            real,
        )


def _are_two_sides(labels: list[str]) -> bool:
    """A1, A2, B1 and 1, 2, -1 number each side afresh. Nor does a road have 1, 2, 11 and 12."""
    steps = np.diff(sorted(int(match[0][-9:]) for x in labels if (match := re.search(r"\d+$", x))))
    return bool((steps == 0).any() or (steps[1:-1] > 5).any())


def _totals_in_rows(rows: pd.DataFrame, label: str, moment: np.ndarray) -> list[Hashable]:
    rows = rows.assign(moment=moment)[rows["flow"] >= 0]
    if not 2 < rows[label].nunique() <= 4 * _MOST_PARTS:
        return []
    return _totals_among(rows.pivot_table("flow", "moment", label, "sum"))


def _totals_among(flows: pd.DataFrame) -> list[Hashable]:
    """Each column of flows (times, labels) that is the sum of two or more others."""
    flows = flows.where((flows >= 0) & np.isfinite(flows))
    parts: list[Hashable] = []
    for name in (names := flows.mean().dropna().sort_values().index):
        rows = flows[(flows[name] > 0) & ((flows[parts] > 0).sum(axis=1) > 1)].head(1000).fillna(0)
        sizes = range(2, len(parts) + 1) if len(parts) <= _MOST_PARTS else [len(parts)]
        subsets = [subset for size in sizes for subset in combinations(parts, size)]
        if len(rows) >= 3 and subsets:
            members = np.array([[part in subset for subset in subsets] for part in parts])
            total = rows[name].to_numpy()[:, None]
            errors = np.abs(rows[parts].to_numpy() @ members - total).sum(axis=0) / total.sum()
            if errors.min() <= _EXACTLY or errors[-1] <= _ABOUT:
                continue
        parts.append(name)
    return [name for name in names if name not in parts]


def describe_stations(samples: Samples, values: Values) -> None:
    """Put each station's position and number of lanes on its rows."""
    table, lanes = samples.table, samples.options.lanes
    for column in values.of("position"):
        if column.meaning.unit:
            table["position"] = column.numbers * factor("position", column.meaning.unit)
        else:
            samples.note(f"{column.label.capitalize()} has no unit, as position_km has.")
    if counts := values.of("station_lanes") or values.of("lanes"):
        count = counts[0].numbers
        table["lanes"] = np.where((count >= 1) & (count <= MAX_LANES), count, lanes or np.nan)
    elif lanes and lanes > 1:  # --lanes 1 only says that the values are per lane.
        table["lanes"] = float(lanes)


def stack_lanes(samples: Samples, values: Values) -> None:
    """Put `values` into the table, with a row for each lane where lanes stand side by side."""
    table = samples.table
    summed = [[column.meaning.lane for column in values.of(role)] for role in _SUMMED]
    if any(lanes == [None] for lanes in summed):  # A total can't be shared out among the lanes.
        pooled = {column.meaning.role for column in values if column.meaning.lane is None}
        values[:] = [c for c in values if c.meaning.lane is None or c.meaning.role not in pooled]
    measured = [column for column in values if column.meaning.role in QUANTITIES]
    lanes = sorted({column.meaning.lane for column in measured if column.meaning.lane is not None})
    rows = len(table)
    if lanes:
        table = table.loc[table.index.repeat(len(lanes))].reset_index(names="source_row")
        table["lane"] = np.tile(lanes, rows)
        samples.timeline = None
    for role in QUANTITIES:
        by_lane = values.by_lane(role)
        if by_lane and lanes:
            shared = by_lane[None] if list(by_lane) == [None] else np.full(rows, np.nan)
            table[role] = np.column_stack([by_lane.get(lane, shared) for lane in lanes]).ravel()
        elif by_lane:
            table[role] = pd.Series(by_lane[None], copy=False)
    samples.table = table


def divide_by_lanes(samples: Samples, values: Values, *, totals: bool) -> None:
    """Divide totals by the lanes, or ask how many there are."""
    table, name, lanes = samples.table, samples.name, samples.options.lanes
    found = {role: values.of(role) for role in _SUMMED if values.of(role)}
    # Totals can stand beside columns for lanes, but not in a table with a row for each lane.
    row_is_lane = "lane" in table and "source_row" not in table
    unsettled = [
        role
        for role, columns in found.items()
        if not row_is_lane and not any(column.meaning.per_lane for column in columns)
    ]
    if not unsettled:
        if lanes and lanes > 1 and found:
            samples.note(f"{flag('lanes')} divided nothing: {name} is per lane already.")
        return
    count: np.ndarray | int | None = lanes
    if values.of("lanes"):
        count = values.of("lanes")[0].numbers
        if lanes and (count[np.isfinite(count)] != lanes).any():
            raise InputError(f"{name} has a lanes column that differs from {flag('lanes')}.")
        count = np.where(np.isnan(count), lanes or np.nan, count)
        if "source_row" in table:
            count = count[table["source_row"]]
        possible = (count >= 1) & (count <= MAX_LANES)
        mark(table, np.isnan(count), Fault.MISSING)
        mark(table, ~possible, Fault.IMPOSSIBLE)
        count = np.where(possible, count, np.nan)
    if count is not None:
        for role in unsettled:
            table[role] = table[role] / count
        divisor = f"{lanes} lane(s)" if lanes else "the number of lanes"
        samples.note(f"Totals of {' and '.join(unsettled)} were divided by {divisor}.")
    elif totals or "lane" in table or any(found[x][0].meaning.per_lane is False for x in unsettled):
        samples.ask(f"{name} gives the total of all lanes, but not their number.", ("lanes", "N"))
    elif not samples.simulated and not all(found[role][0].meaning.own for role in unsettled):
        samples.ask(
            f"{name} doesn't say whether its {unsettled[0]} is one lane's or a total.",
            ("lanes", "N", "if it is the total of N lanes"),
            ("lanes", "1", "if it is per lane"),
        )
