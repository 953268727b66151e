"""Which column of a table holds what: from its header, its agency and the option `columns`.

This is the first step of `tables.read_table`. It ends with one column for each role and lane.
"""

import re
from collections import Counter
from dataclasses import replace

import pandas as pd

from jaxtraffic.data.cells.grid import TEXT, CellGrid, full_match
from jaxtraffic.data.frames import KEPT
from jaxtraffic.data.headers import SIGNS_OF_TRAFFIC, Meaning, meaning
from jaxtraffic.data.quantities import parsing
from jaxtraffic.data.samples import MEASURED, QUANTITIES, Samples
from jaxtraffic.data.units import COUNT, words
from jaxtraffic.errors import InputError, flag

UNUSED = "unused"
_SKIPPED = ("", "_", "-", "skip")
_SEVERAL = ("cars", "trucks", "truck_share", "faulty", "station")  # may be named for many columns
# A role that the user names also overrules these, if they were only found in the header.
_OVERRULES = {
    "hour": ("time", "end"),
    "time": ("hour", "minute", "second"),
    "day": ("date",),
    "year": ("date",),
    "date": ("day",),
    "trucks": ("truck_share",),
    "position": ("coordinate",),
}
_DATE = r" *\d{1,4}[-/.]\d\d?[-/.]\d{1,4}"
_EXAMPLE = "flow_veh_h, count, density_veh_km, speed_km_h, speed_mph, occupancy_pct, time, station"


def assign_columns(
    grid: CellGrid, asked: list[tuple[str, str]], known: dict[int, Meaning] | None
) -> None:
    """Set the grid's `meanings` and `skipped`. `known` is an agency's layout, if there is one."""
    if known is None:
        _stack_blocks(grid)
        known = _from_header(grid)
    if in_order := [name for name, place in asked if not place]:
        filled = grid.body.iloc[:1000, : grid.width].notna().any()
        width = max(filled.index[filled], default=0) + 1
        if not min(width, len(grid.header) or width) <= len(in_order) <= grid.width:
            raise InputError(
                f"{grid.name} has {width} columns, but {flag('columns')} names {len(in_order)}. "
                "Name each, with _ for one to skip, or give pairs such as speed_mph=3."
            )
        known = {}
    pairs = [(i, name) for name, place in asked if place for i in locate(grid, place)]
    if len(dict(pairs)) < len(set(pairs)):
        raise InputError(f"{flag('columns')} gives one column two meanings. Name each once.")
    names = dict(enumerate(in_order)) | dict(pairs)
    grid.skipped = {i for i, name in names.items() if name in _SKIPPED}
    named = {
        i: _asked_meaning(grid, i, name, known.get(i))
        for i, name in names.items()
        if name not in _SKIPPED
    }
    roles = {found.role for found in named.values()}
    overruled = roles.union(*(_OVERRULES.get(role, ()) for role in roles))
    if "minute" in roles:
        overruled -= {"second"} - roles
    known = {i: m for i, m in known.items() if m.role not in overruled and i not in names} | named
    if not any(found.role in SIGNS_OF_TRAFFIC for found in known.values()):
        raise unknown_columns(grid)
    grid.meanings = _choose_among_rivals(grid, known)


def _from_header(grid: CellGrid) -> dict[int, Meaning]:
    """A name that repeats is for the lane in the title above it. pandas writes one as Speed.1."""
    present = set(grid.header)
    names = [x if (x := re.sub(r"\.\d+$", "", y)) in present else y for y in grid.header]
    above = [cell.strip() for cell in (grid.preamble or [[]])[-1]]
    if len(above) == len(names) and sum(map(bool, above)) > 1:
        counts, titles = Counter(names), pd.Series(above).replace("", None).ffill().fillna("")
        for i, (name, title) in enumerate(zip(names, titles, strict=True)):
            titled = filter(meaning, (f"{title} {name}", f"{name} {title}"))
            names[i] = next(titled, name) if counts[name] > 1 else name
    # A lone column of values holds the quantity that its file or sheet is named for.
    said = [x for x in words(grid.origin.stem).split() if (m := meaning(x)) and m.role in MEASURED]
    names = [said[0] if len(said) == 1 and words(name) == "value" else name for name in names]
    known = {i: found for i, name in enumerate(names) if (found := meaning(name))}
    if "min" in (spelled := [words(name) for name in names]) and "max" in spelled:
        del known[spelled.index("min")]  # a minimum, not a minute
    if not any(found.role in ("time", "date", "hour", "end") for found in known.values()):
        for i in (i for i in range(len(names)) if i not in known):  # whatever a time is called
            cells = grid.body[i].head(1000).dropna().astype(TEXT)
            if full_match(cells, _DATE + r"[ T]\d\d?:\d\d.*").mean() > 0.9 and cells.nunique() > 1:
                return known | {i: Meaning("time")}
    return known


def _stack_blocks(grid: CellGrid) -> None:
    """Where a block of columns that names its station or lane repeats, put each under the first."""
    counts = Counter(filter(None, grid.header))
    places = [
        x
        for x, n in counts.items()
        if n > 1 and (m := meaning(x)) and m.role in ("station", "lane")
    ]
    if not places:
        return
    blocks = counts[places[0]]
    at = {x: [i for i, name in enumerate(grid.header) if name == x] for x in counts}
    shared = [meaning(name) for name, count in counts.items() if count == 1]
    if set(counts.values()) <= {1, blocks} and not any(x and x.role in QUANTITIES for x in shared):
        parts = [grid.body[[each[k % len(each)] for each in at.values()]] for k in range(blocks)]
        parts = [part.set_axis(range(len(at)), axis="columns") for part in parts]
        grid.header, grid.width, grid.body = list(at), len(at), pd.concat(parts, ignore_index=True)


def _asked_meaning(grid: CellGrid, column: int, name: str, header: Meaning | None) -> Meaning:
    if (found := meaning(name)) is None:
        raise InputError(f'{flag("columns")}: "{name}" is unknown. Use such as {_EXAMPLE}, or _.')
    if found.role == "speed_bin":
        unit = found.unit or (header.unit if header else None)
        return Meaning("speed", unit, part="bin", asked=grid.label(column))
    if header and header.role == found.role and not (found.unit or found.seconds or found.lane):
        found = header  # A bare name keeps the unit that the header gives.
    if found.per_lane is None and grid.header and found.role != "truck_share":
        # A name says what a column is, and not whether it is a total. Only the file says that.
        own = meaning(grid.header[column]) if column < len(grid.header) else None
        of_cars = own and (own.role, found.role) in (("cars", "flow"), ("car_speed", "speed"))
        if own and of_cars and any((x := meaning(y)) and x.role == "trucks" for y in grid.header):
            found = replace(found, role=own.role)  # The trucks beside them still count.
        found = replace(found, per_lane=own.per_lane if own else None, own=bool(own and own.own))
    part = str(column) if found.role in _SEVERAL else found.part
    return replace(found, part=part, asked=grid.label(column))


def locate(grid: CellGrid, place: str) -> list[int]:
    """The column with this header or number; or several, as in A+B."""
    for same in (str, words):
        matches = [i for i, name in enumerate(grid.header) if same(name) == same(place)]
        if len(matches) == 1:
            return matches
    if place.isdecimal() and 1 <= int(place) <= grid.width:
        return [int(place) - 1]
    if "+" in place:
        return [i for part in place.split("+") for i in locate(grid, part.strip())]
    names = f", or one of: {parsing.listing(grid.header)}" * bool(grid.header)
    raise InputError(f'{grid.name} has no single column "{place}". Give a number from 1{names}.')


def unknown_columns(grid: CellGrid) -> InputError:
    top = [*grid.header, *grid.body.head(1).astype(TEXT).to_numpy().ravel()][: grid.width]
    if full_match(pd.Series(top, dtype=TEXT), _DATE + "(?: 00:00:00)?").sum() > 1:
        return InputError(
            f"{grid.name} has a column for each day, a layout that is not read. Put the days one "
            "under another, with a column for each quantity."
        )
    if not grid.header:
        return InputError(
            f"{grid.name} has no header. Name its columns in order, with _ for one to skip.",
            ("columns", "flow_veh_h,density_veh_km,speed_km_h", "or the like"),
        )
    return InputError(
        f"{grid.name} has no column known as flow, density, speed or occupancy, among "
        f"{parsing.listing(grid.header)}.",
        ("columns", "count=NAME,speed_km_h=NAME", "for the vehicles in each row's interval"),
        ("columns", "flow_veh_h=NAME,speed_mph=NAME", "for an hourly rate"),
        ("columns", "vehicle=NAME,time_s=NAME,position_m=NAME", "for trajectories"),
    )


def _choose_among_rivals(grid: CellGrid, known: dict[int, Meaning]) -> dict[int, Meaning]:
    if len({found.lane for found in known.values()} - {None}) == 1:  # One is no table of lanes.
        known = {i: replace(found, lane=None) for i, found in known.items()}
    roles = {found.role for found in known.values()}
    if "vehicle" in roles and "position" not in roles:
        known |= {
            i: replace(m, role="position") for i, m in known.items() if m.role == "coordinate"
        }
    rivals: dict[tuple[str, int | None, str | None], list[int]] = {}
    for i, found in known.items():
        part = found.part if found.role in _SEVERAL else str(i) * (found.role == "detail")
        if found.role != "coordinate":
            rivals.setdefault((found.role, found.lane, part), []).append(i)

    def rank(i: int) -> tuple[bool, ...]:
        found = known[i]
        return found.own, found.unit not in (None, COUNT), bool(found.unit), bool(found.part)

    chosen = {}
    for (role, *_), columns in rivals.items():
        best, *others = sorted(columns, key=rank, reverse=True)
        chosen[best] = known[best]
        # The same quantity in two units is no dilemma, nor are two spellings of a time.
        contested = role in (*QUANTITIES, "lanes", "cars", "trucks", "position")
        for i in others:
            is_twin = contested and known[i].unit == known[best].unit
            if known[i].asked or (is_twin and not grid.body[best].equals(grid.body[i])):
                one, other = grid.place(best), grid.place(i)
                both = ("columns", "count_1=NAME,count_2=NAME", "and so on for lanes")
                if role in _SEVERAL:
                    both = ("columns", f"{role}={one}+{other}", "to add them up")
                said = f"{grid.label(best)} and {grid.label(i)} could both be the {role}."
                each = (("columns", f"{role}={name}") for name in (one, other))
                raise InputError(f"In {grid.name}, {said}", *each, both)
    return chosen


def account_for_columns(samples: Samples, grid: CellGrid, idle: set[str]) -> list[int]:
    """Record each column's role. Return those with none or an `idle` one, unless they are skipped.

    Those that have a name, as the weather, are carried along in the table.
    """
    kept, unused = {}, []
    for i in range(len(grid.header) or grid.width):
        name, found = grid.header[i] if grid.header else "", grid.meanings.get(i)
        role = found.role.replace("_", " ") if found and found.role not in idle else UNUSED
        is_new = name and name not in samples.roles
        lane = f" of lane {found.lane}" if found and found.per_lane and found.lane else ""
        samples.roles[name if is_new else f"{name} (column {i + 1})".strip()] = role + lane
        if role != UNUSED or i in grid.skipped:
            continue
        unused.append(i)
        if found and found.asked:
            samples.note(f"{flag('columns')} names {found.asked}, but it was not needed.")
        # A rival of a column that is used would contest it again, once the rows are saved.
        is_own = is_new and not name.startswith("Unnamed: ") and (found or not meaning(name))
        if is_own and not samples.simulated:
            kept[KEPT + name] = parsing.typed(grid.body[i], numbers=name.endswith("_share"))
    if kept := {name: column for name, column in kept.items() if column.count()}:
        samples.table = pd.concat([samples.table, pd.DataFrame(kept)], axis="columns")
    return unused
