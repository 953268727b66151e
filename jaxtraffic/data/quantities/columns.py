"""Which column of a table holds what: from its header, its agency and --columns.

This is the first step of `tables.read_table`. It ends with one column for each role and lane.
"""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import replace

from jaxtraffic.data.cells.grid import TEXT, CellGrid, full_match
from jaxtraffic.data.headers import MEASUREMENTS, OWN_COLUMNS, SIGNS_OF_TRAFFIC, Meaning, meaning
from jaxtraffic.data.samples import Samples
from jaxtraffic.data.units import COUNT, words
from jaxtraffic.errors import InputError

_SKIPPED = ("", "_", "-", "skip")
_ADDED_UP = ("cars", "trucks", "truck_share", "faulty")  # Several columns may have these roles.
# A role that the user names also overrules these, if they were only found in the header.
_OVERRULES = {
    "hour": ("time", "end"),
    "time": ("hour", "minute", "second"),
    "day": ("date",),
    "year": ("date",),
    "date": ("day",),
    "trucks": ("truck_share",),
}
_DATE_AND_CLOCK = r" *\d{1,4}[-/.]\d\d?[-/.]\d{1,4}[ T]\d\d?:\d\d.*"
_EXAMPLE = "flow_veh_h, count, density_veh_km, speed_km_h, speed_mph, occupancy_pct, time, station"


def label(grid: CellGrid, column: int) -> str:
    named = column < len(grid.header) and grid.header[column]
    return f'the column "{named}"' if named else f"column {column + 1}"


def warn_unused(samples: Samples, meaning: Meaning, why: str) -> None:
    """A column that the user named is never passed over in silence."""
    if meaning.asked:
        samples.warnings.append(f"--columns names {meaning.asked}, but it was not used: {why}.")


def assign_columns(
    grid: CellGrid, asked: list[tuple[str, str | None]], known: dict[int, Meaning] | None
) -> dict[int, Meaning]:
    """One column for each role, lane and part. `known` is an agency's layout, if there is one."""
    if known is None:
        known = {i: found for i, x in enumerate(_with_block_names(grid)) if (found := meaning(x))}
        names = [words(name) for name in grid.header]
        if "min" in names and "max" in names:  # a minimum, not a minute
            del known[names.index("min")]
        if not any(m.role in ("time", "date", "hour", "end") for m in known.values()):
            known |= _time_by_its_cells(grid, known)
    if pairs := [(name, i) for name, place in asked if place for i in _locate(grid, place)]:
        named = {i: _asked_meaning(grid, i, name, known.get(i)) for name, i in pairs}
        if len(named) < len(pairs):
            raise InputError("--columns gives one column two meanings. Name each column once.")
        roles = {found.role for found in named.values() if found}
        overruled = roles.union(*(_OVERRULES.get(role, ()) for role in roles))
        if "minute" in roles:
            overruled -= {"second"} - roles
        known = {i: m for i, m in known.items() if m.role not in overruled and i not in named}
        known |= {i: found for i, found in named.items() if found}
    elif asked:
        filled = grid.body.iloc[:1000, : grid.width].notna().any()
        width = max(filled.index[filled], default=0) + 1
        if not min(width, len(grid.header) or width) <= len(asked) <= grid.width:
            raise InputError(
                f"{grid.name} has {width} columns, but --columns names {len(asked)}. Name each, "
                "with _ for one to skip, or give pairs such as speed_mph=3."
            )
        named = {i: _asked_meaning(grid, i, name, None) for i, (name, _) in enumerate(asked)}
        known = {i: found for i, found in named.items() if found}
    if not any(found.role in SIGNS_OF_TRAFFIC for found in known.values()):
        raise InputError(unknown_columns(grid))
    return _choose_among_rivals(grid, known)


def skipped_columns(grid: CellGrid, asked: list[tuple[str, str | None]]) -> set[int]:
    """Those that --columns leaves out on purpose."""
    return {
        i
        for number, (name, place) in enumerate(asked)
        if name in _SKIPPED
        for i in (_locate(grid, place) if place else [number])
    }


def _with_block_names(grid: CellGrid) -> list[str]:
    """The header, in which a block of quantities that repeats is named for its lane.

    The lane is the title above the block, or else its number. pandas numbers repeats as Speed.1.
    """
    stems = [re.sub(r"\.\d+$", "", name) for name in grid.header]
    stems = [
        stem if stem in grid.header else name for stem, name in zip(stems, grid.header, strict=True)
    ]
    counts = Counter(x for x in stems if (found := meaning(x)) and found.role in MEASUREMENTS)
    repeated = {name for name, count in counts.items() if count > 1}
    above = [x.strip() for x in (grid.preamble or [[]])[-1]]
    titles = above if len(above) == len(stems) and sum(map(bool, above)) > 1 else None
    if len(repeated) < (1 if titles else 2):
        return grid.header
    names, title = [], ""
    for i, stem in enumerate(stems):
        title = (titles[i] or title) if titles else f"lane {stems[: i + 1].count(stem)}"
        titled = f"{title} {stem}" if meaning(f"{title} {stem}") else f"{stem} {title}"
        is_repeat = stems.count(stem) > 1 and meaning(titled)
        names.append(titled if is_repeat else stem)
    if not titles:
        grid.notes.append("The columns repeat, and each block of them was read as a lane.")
    return names


def _time_by_its_cells(grid: CellGrid, known: dict[int, Meaning]) -> dict[int, Meaning]:
    """The first column of dates with clock times that differ, whatever it is called."""
    for i in (i for i in range(len(grid.header)) if i not in known):
        cells = grid.body[i].head(1000).dropna().astype(TEXT)
        if cells.nunique() > 1 and full_match(cells, _DATE_AND_CLOCK).mean() > 0.9:
            return {i: Meaning("time")}
    return {}


def has_column(grid: CellGrid, place: str) -> bool:
    try:
        return bool(_locate(grid, place))
    except InputError:
        return False


def _asked_meaning(
    grid: CellGrid, column: int, name: str, header: Meaning | None
) -> Meaning | None:
    if name in _SKIPPED:
        return None
    if (found := meaning(name)) is None:
        raise InputError(f'--columns: "{name}" is not a known name. Use such as {_EXAMPLE}, or _.')
    if header and header.role == found.role and not (found.unit or found.seconds or found.lane):
        found = header  # A bare name keeps the unit that the header gives.
    if found.per_lane is None and grid.header:
        # A name says what a column is, and not whether it is a total. Only the file says that.
        own_header = meaning(grid.header[column]) if column < len(grid.header) else None
        found = replace(found, per_lane=own_header.per_lane if own_header else None)
    part = str(column) if found.role in _ADDED_UP else found.part
    return replace(found, part=part, asked=label(grid, column))


def _locate(grid: CellGrid, place: str) -> list[int]:
    """The column with this header or number; or several, as in A+B."""
    for same in (str, words):
        matches = [i for i, name in enumerate(grid.header) if same(name) == same(place)]
        if len(matches) == 1:
            return matches
    if place.isdecimal() and 1 <= int(place) <= grid.width:
        return [int(place) - 1]
    if "+" in place:
        return [i for part in place.split("+") for i in _locate(grid, part.strip())]
    raise InputError(
        f'--columns: {grid.name} has no single column "{place}". Give a number from 1'
        + (f", or one of: {_listing(grid)}." if grid.header else ".")
    )


def _listing(grid: CellGrid) -> str:
    shown = ", ".join(repr(name[:40]) for name in grid.header[:12])
    return shown + (", ..." if len(grid.header) > 12 else "")


def unknown_columns(grid: CellGrid) -> str:
    if grid.header:
        return (
            f"{grid.name} has no column known as flow, density, speed or occupancy, among "
            f"{_listing(grid)}. Name them, as in --columns flow_veh_h=NAME,speed_mph=NAME."
        )
    return (
        f"{grid.name} has no header. Name its columns in order, with their units, as in "
        "--columns flow_veh_h,density_veh_km,speed_km_h (_ skips a column)."
    )


def _choose_among_rivals(grid: CellGrid, known: dict[int, Meaning]) -> dict[int, Meaning]:
    rivals: dict[tuple[str, int | None, str | None], list[int]] = {}
    for i, found in known.items():
        part = found.part if found.role in _ADDED_UP else None
        rivals.setdefault((found.role, found.lane, part), []).append(i)

    def rank(i: int) -> tuple[bool, ...]:
        found = known[i]
        return found.own, found.unit not in (None, COUNT), bool(found.unit), bool(found.part)

    chosen = {}
    for (role, *_), columns in rivals.items():
        best, *others = sorted(columns, key=rank, reverse=True)
        if others and known[best].asked:
            raise InputError(
                f"--columns makes both {label(grid, best)} and {label(grid, others[0])} the "
                f"{role}. Keep one; or name lanes as count_1,count_2, classes as cars,trucks, and "
                "a time's parts as date,time or year,month,day,hour,minute."
            )
        # The same quantity in two units is no dilemma, nor are two spellings of a time.
        contested = role in (*OWN_COLUMNS, "lanes", "trucks")
        twins = [i for i in others if known[i] == known[best] and contested]
        if twins and not grid.body[best].equals(grid.body[twins[0]]):
            both = f" To add them up, give trucks={best + 1}+{twins[0] + 1}." * (role == "trucks")
            raise InputError(
                f"{grid.name}: {label(grid, best)} and {label(grid, twins[0])} could both be the "
                f"{role}. Choose by number, as in --columns {role}={best + 1}.{both}"
            )
        chosen[best] = known[best]
    lanes = {found.lane for found in chosen.values()} - {None}
    if len(lanes) == 1:
        for i, found in list(chosen.items()):
            if found.lane is not None and (found.role, None, None) in rivals and not found.asked:
                del chosen[i]  # "speed" beside "speed_2" is no table of lanes.
            elif found.lane is not None:
                chosen[i] = replace(found, lane=None)
    return chosen
