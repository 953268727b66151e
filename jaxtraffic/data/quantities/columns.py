"""Which column of a table holds what: from its header, and from --columns."""

from __future__ import annotations

from dataclasses import replace

from jaxtraffic.data.cells.layout import Grid
from jaxtraffic.data.headers import MEASUREMENTS, OWN_COLUMNS, Meaning, meaning
from jaxtraffic.data.units import COUNT, words
from jaxtraffic.errors import InputError

_SKIPPED = ("", "_", "-", "skip")
_EXAMPLE = "flow_veh_h, count, density_veh_km, speed_km_h, speed_mph, occupancy_pct, time, station"


def label(grid: Grid, column: int) -> str:
    named = column < len(grid.header) and grid.header[column]
    return f'the column "{named}"' if named else f"column {column + 1}"


def assign_columns(
    grid: Grid, asked: list[str] | dict[str, str], known: dict[int, Meaning] | None
) -> dict[int, Meaning]:
    """One column for each role and lane. `known` is an agency's layout, in place of the header."""
    if known is None:
        known = {i: found for i, name in enumerate(grid.header) if (found := meaning(name))}
    if isinstance(asked, dict):
        named = {_locate(grid, place): _asked_meaning(name) for name, place in asked.items()}
        if len(named) < len(asked):
            raise InputError("--columns gives one column two meanings. Name each column once.")
        roles = {found.role for found in named.values()}
        # A bare name keeps the unit that the header gives.
        for i, found in named.items():
            if found.unit is None and i in known and known[i].role == found.role:
                named[i] = known[i]
        known = {i: found for i, found in known.items() if found.role not in roles} | named
    elif asked:
        filled = grid.body.iloc[:1000, : grid.width].notna().any()
        width = max(filled.index[filled], default=0) + 1
        if not min(width, len(grid.header) or width) <= len(asked) <= grid.width:
            raise InputError(
                f"{grid.name} has {width} columns, but --columns names {len(asked)}. Name each, "
                "with _ for one to skip, or give pairs such as speed_mph=3."
            )
        known = {i: _asked_meaning(name) for i, name in enumerate(asked) if name not in _SKIPPED}
    if not any(found.role in MEASUREMENTS for found in known.values()):
        raise InputError(_unknown_columns(grid))
    return _one_each(grid, known)


def _asked_meaning(name: str) -> Meaning:
    if found := meaning(name):
        return found
    raise InputError(f'--columns: "{name}" is not a known name. Use such as {_EXAMPLE}, or _.')


def _locate(grid: Grid, place: str) -> int:
    for same in (str, words):
        matches = [i for i, name in enumerate(grid.header) if same(name) == same(place)]
        if len(matches) == 1:
            return matches[0]
    if place.isdecimal() and 1 <= int(place) <= grid.width:
        return int(place) - 1
    raise InputError(
        f'--columns: {grid.name} has no single column "{place}". Give a number from 1'
        + (f", or one of: {_listing(grid)}." if grid.header else ".")
    )


def _listing(grid: Grid) -> str:
    shown = ", ".join(repr(name[:40]) for name in grid.header[:12])
    return shown + (", ..." if len(grid.header) > 12 else "")


def _unknown_columns(grid: Grid) -> str:
    if grid.header:
        return (
            f"{grid.name} has no column known as flow, density, speed or occupancy, among "
            f"{_listing(grid)}. Name them, as in --columns flow_veh_h=NAME,speed_mph=NAME."
        )
    return (
        f"{grid.name} has no header. Name its columns in order, with their units, as in "
        "--columns flow_veh_h,density_veh_km,speed_km_h (_ skips a column)."
    )


def _one_each(grid: Grid, known: dict[int, Meaning]) -> dict[int, Meaning]:
    rivals: dict[tuple[str, int | None], list[int]] = {}
    for i, found in known.items():
        rivals.setdefault((found.role, found.lane), []).append(i)

    def rank(i: int) -> tuple[bool, bool, bool]:
        return known[i].own, known[i].unit not in (None, COUNT), known[i].unit is not None

    chosen = {}
    for (role, _), columns in rivals.items():
        best, *others = sorted(columns, key=rank, reverse=True)
        # The same quantity in two units is no dilemma, nor are a start and an end time.
        twins = [i for i in others if known[i] == known[best] and role in (*OWN_COLUMNS, "lanes")]
        if twins and not grid.body[best].equals(grid.body[twins[0]]):
            raise InputError(
                f"{grid.name}: {label(grid, best)} and {label(grid, twins[0])} could both be the "
                f"{role}. Choose by number, as in --columns {role}={best + 1}."
            )
        chosen[best] = known[best]
    lanes = {found.lane for found in chosen.values()} - {None}
    if len(lanes) == 1:
        for i, found in list(chosen.items()):
            if found.lane is not None and (found.role, None) in rivals:
                del chosen[i]  # "speed" beside "speed_2" is no table of lanes.
            elif found.lane is not None:
                chosen[i] = replace(found, lane=None)
    return chosen
