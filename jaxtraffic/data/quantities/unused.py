"""The account of a table's columns: each one's role, and a warning where an unused one matters.

`tables.read_table` calls this last. An unused column matters if it looks like a count, or marks
rows that differ from the rest. One that tells repeated times apart is `rows.py`'s to ask about.
"""

from __future__ import annotations

import shlex

import numpy as np
import pandas as pd

from jaxtraffic.data.cells.grid import CellGrid
from jaxtraffic.data.headers import Meaning
from jaxtraffic.data.quantities import parsing
from jaxtraffic.data.quantities.columns import label
from jaxtraffic.data.quantities.values import Values
from jaxtraffic.data.samples import FAULT, KEPT, LANE, STATION, Samples, group_codes, subsample

UNUSED = "unused"
_FEWEST_COUNTS = 6  # With fewer distinct values, whole numbers are codes.
_LEAST_CORRELATION = 0.7  # With the flow. A lane's count has over 0.9, and the hour of day 0.5.
_MOST_MARKS, _FEWEST_MARKED = 5, 5
_DIFFERENT_SPEED = 1.5  # A factor between medians. Night, rain and weekends are within it.


def roles_of(grid: CellGrid, meanings: dict[int, Meaning]) -> dict[str, str]:
    """Each column's role, by its header or else its number."""
    roles = {}
    for i in range(len(grid.header) or grid.width):
        name = grid.header[i] if grid.header else ""
        found = meanings.get(i)
        role = found.role.replace("_", " ") if found else UNUSED
        if found and found.lane is not None and found.per_lane:
            role += f" of lane {found.lane}"
        roles[name if name and name not in roles else f"{name} (column {i + 1})".strip()] = role
    return roles


def keep_columns(samples: Samples, grid: CellGrid, body: pd.DataFrame, used: set[int]) -> None:
    """Carry along the columns that have a name and no role, such as the weather."""
    kept = {
        KEPT + name: parsing.typed(body[i], numbers=name.endswith("_share"))
        for i, name in enumerate(grid.header)
        if name and i not in used and not name.startswith("Unnamed: ")
    }
    if kept := {name: column for name, column in kept.items() if column.count()}:
        samples.table = pd.concat([samples.table, pd.DataFrame(kept)], axis="columns")


def warn_of_unused(
    samples: Samples, grid: CellGrid, columns: dict[int, pd.Series], values: Values
) -> None:
    """`columns` are those with no role, by number, in the rows of `samples`."""
    rows = subsample(samples.table) if columns else samples.table[:0]
    rows = rows[rows[FAULT] == 0]
    detector = group_codes(rows, STATION, LANE)
    flow, speed = (
        pd.DataFrame({i: x.numbers[rows.index] for i, x in enumerate(values.of(role))}).mean(axis=1)
        for role in ("flow", "speed")
    )
    for i, column in columns.items():
        cells = column.take(rows.index).reset_index(drop=True)
        if cells.empty or cells.groupby(detector).nunique(dropna=False).max() < 2:
            continue  # It describes the station or the lane.
        name = shlex.quote(grid.header[i]) if i < len(grid.header) and grid.header[i] else i + 1
        said = f"In {grid.name}, {label(grid, i)} was not used"
        skip = f"To leave it out, give --columns _={name}."
        if _looks_like_count(cells, flow):
            if values.of("flow", "density"):
                samples.warnings.append(
                    f"{said}, but it looks like a count. If it counts trucks, give --columns "
                    f"trucks={name}; if a lane, name each as count_1, count_2 and so on. {skip}"
                )
            elif not samples.single_vehicles:
                samples.warnings.append(
                    f"{said}, but it looks like a count. If so, give --columns count={name}. {skip}"
                )
        elif mark := _telling_mark(cells, speed):
            samples.warnings.append(
                f"{said}, but {mark}. If it marks faulty rows, give --columns faulty={name}. {skip}"
            )


def _looks_like_count(cells: pd.Series, flow: pd.Series) -> bool:
    """Whole numbers from 0 that rise and fall, with the flow if there is one."""
    if (numbers := parsing.plain_numbers(cells)) is None:
        return False
    counts = pd.Series(numbers).where(numbers >= 0).dropna()
    if counts.nunique() < _FEWEST_COUNTS or (counts % 1).any() or counts.is_monotonic_increasing:
        return False
    return flow.empty or (flow.nunique() > 1 and counts.corr(flow) > _LEAST_CORRELATION)


def _telling_mark(cells: pd.Series, speed: pd.Series) -> str | None:
    """Words on a rare value of the column, if its rows have another speed than the usual one's."""
    if speed.empty or not 1 < cells.nunique(dropna=False) <= _MOST_MARKS:
        return None
    marks = speed.where(speed > 0).groupby(parsing.names(cells)).agg(["median", "count"])
    marks = marks[marks["count"] >= _FEWEST_MARKED].sort_values("count", ascending=False)
    for mark, (median, count) in marks[1:].iterrows():
        usual, most = marks.iloc[0]
        if 2 * count < most and abs(np.log(median / usual)) > np.log(_DIFFERENT_SPEED):
            return f"where it is {mark!r:.30} the speed is {median / usual:.0%} of that elsewhere"
    return None
