"""Making one table of several files.

Files that each hold other quantities of the same detectors are joined on station and time, before
pooling (`join_quantities`). Files that hold the same quantities are stacked, after it (`merge`).
"""

import re
from collections.abc import Callable
from pathlib import PurePath

import numpy as np
import pandas as pd

from jaxtraffic.data.cells.grid import TEXT
from jaxtraffic.data.frames import group_codes, turns
from jaxtraffic.data.headers import meaning
from jaxtraffic.data.quantities.identity import mark_repeats, settle_clashes
from jaxtraffic.data.quantities.parsing import names
from jaxtraffic.data.samples import MEASURED, Samples
from jaxtraffic.errors import InputError


def merge(parts: list[Samples]) -> Samples:
    """One table, in the order given. Where two exports overlap, the repeats are marked."""
    first, tables = parts[0], [part.table for part in parts]
    if len(parts) == 1:
        return first
    for part in parts:
        both, differing = f"{first.name} and {part.name}", set(part.table) ^ set(first.table)
        if lone := [name for name in ("speed", "density", "flow") if name in differing]:
            raise InputError(f"Only one of {both} gives {lone[0]}. Read each alone.")
        if "speed" in first.table and "field_length" in differing:
            raise InputError(f"Only one of {both} has measured speeds. Read each alone.")
    if len({part.interval_s for part in parts}) > 1:
        for part in (part for part in parts if part.interval_s):
            part.table["interval"] = part.interval_s
    if len(kinds := {table["time"].dtype for table in tables if "time" in table}) > 1:
        zoned = all(isinstance(kind, pd.DatetimeTZDtype) for kind in kinds)
        common = {"time": "datetime64[us, UTC]" if zoned else TEXT}
        tables = [table.astype(common) if "time" in table else table for table in tables]
    samples = _combined(first.name, parts, table := pd.concat(tables, ignore_index=True))
    if not samples.options.every_row:
        clashing = mark_repeats(samples, [table[name].to_numpy() for name in _held(samples)])
        one = ("sheet", "NAME", "for one sheet, or read one file at a time")
        settle_clashes(samples, "the files or sheets", clashing, one)
    return samples


def settle_interval(samples: Samples) -> None:
    """Of the rows that were chosen, say how long they are, or that they differ."""
    if "interval" not in samples.table:
        return
    lengths = samples.table.pop("interval").dropna().unique()
    samples.interval_s = float(lengths[0]) if len(lengths) == 1 else None
    if len(lengths) > 1:
        alike = ("aggregate", str(np.lcm.reduce(np.ceil(lengths).astype(int))), "for one length")
        samples.note("Rows cover different lengths of time.", alike)


def name_after_files(parts: list[Samples]) -> None:
    """A file with no station column is a station: North, of north_flow.csv or of north/flow.csv.

    Files of one name whose times overlap also get their folders' names.
    """
    alike: dict[str, list[Samples]] = {}
    for part in (part for part in parts if "station" not in part.table):
        pieces = re.split(r"([-_. ]+)", PurePath(part.origin.name.removesuffix(".gz")).stem)
        kept = [x for x in pieces if not ((found := meaning(x)) and found.role in MEASURED)]
        name = part.about_station or "".join(kept).strip("-_. ") or part.origin.parent.stem
        alike.setdefault(name, []).append(part)
    for name, files in alike.items():
        is_shared = any(map(_overlap, _by_quantities(files).values()))
        for part in files:
            label = f"{part.origin.parent.name}/{name}" if is_shared else name
            part.table["station"] = pd.Series(label, part.table.index, TEXT)


def _by_quantities(parts: list[Samples]) -> dict[tuple[str, ...], list[Samples]]:
    groups: dict[tuple[str, ...], list[Samples]] = {}
    for part in parts:
        groups.setdefault(_held(part), []).append(part)
    return groups


def _held(part: Samples) -> tuple[str, ...]:
    return tuple(column for column in MEASURED if column in part.table)


def _combined(name: str, parts: list[Samples], table: pd.DataFrame) -> Samples:
    """`table`, with what is known of all the files that it was made from."""
    shares = {part.share_of for part in parts if "truck_share" in part.table}
    if len(shares) > 1:
        raise InputError(
            "Some files give trucks as a share of the road, others of the flow. Read each alone."
        )
    intervals = {part.interval_s for part in parts} - {None}
    return Samples(
        name,
        table,
        ", ".join(dict.fromkeys(part.format for part in parts)),
        parts[0].options,
        interval_s=next(iter(intervals)) if len(intervals) == 1 else None,
        share_of=shares.pop() if shares else "road",
        units="us" if any(part.units == "us" for part in parts) else "metric",
        trusted=all(part.trusted for part in parts),
        simulated=all(part.simulated for part in parts),
        fixed_units=all(part.fixed_units for part in parts),
        corridors={name: x for part in parts for name, x in part.corridors.items()},
        usual_field_length_m=min(part.usual_field_length_m or 0 for part in parts) or None,
        read_as={unit for part in parts for unit in part.read_as},
        set_aside=[rows for part in parts for rows in part.set_aside],
        roles={name: role for part in parts for name, role in part.roles.items()},
        notes=[note for part in parts for note in part.notes],
        questions=[question for part in parts for question in part.questions],
    )


def join_quantities(parts: list[Samples], pool: Callable[[Samples], None]) -> list[Samples]:
    """One part, if the files hold different quantities. Otherwise `parts` as they are.

    `pool` averages a file's lanes and intervals, for where the files don't have the same ones.
    """
    groups = _by_quantities(parts)
    if len(groups) < 2:
        return parts
    quantities = [column for held in groups for column in held]
    stations = [frozenset(p.table["station"].unique()) for p in parts if "station" in p.table]
    are_same = len(stations) == len(parts) and len(set(stations)) == 1 and _overlap(parts)
    if len(set(quantities)) < len(quantities) and not are_same:
        return parts  # Files that share a quantity are of different stations, unless they say so.
    title = " and ".join(group[0].name for group in groups.values())
    for part in parts:
        if "time" not in part.table:
            raise InputError(
                f"{title} hold different quantities, but {part.name} has no time to join them on.",
                ("columns", "time=NAME"),
            )
    lanes = {frozenset(p.table["lane"].astype(str) if "lane" in p.table else ()) for p in parts}
    if len(lanes) > 1 or len({part.interval_s for part in parts}) > 1:
        for part in parts:
            pool(part)
    intervals = {part.interval_s for part in parts} - {None}
    if len(intervals) > 1:
        seconds = sorted(int(each or 0) for each in intervals)
        raise InputError(
            f"{title} have rows of {' and '.join(map(str, seconds))} s.",
            ("aggregate", str(np.lcm.reduce(seconds)), "to join them"),
        )
    # Files with no station column are of one station, unless they say or their times show not.
    named, stated = frozenset().union(*stations), {part.about_station for part in parts}
    if (len(stated) > 1 and None not in stated) or any(map(_overlap, groups.values())):
        name_after_files(parts)
    for part in (part for part in parts if named and "station" not in part.table):
        if len(named) > 1:
            raise InputError(f"Only some of {title} name their stations. Name them in each file.")
        part.table["station"] = min(named)
    tables = [pd.concat(map(_keyed, group)) for group in groups.values()]
    joined = _combined(title, parts, _join(title, tables))
    joined.note(f"{title} were joined on their stations and times.")
    return [joined]


def _overlap(parts: list[Samples]) -> bool:
    times = [part.table["time"].drop_duplicates() for part in parts if "time" in part.table]
    return len(times) > 1 and pd.concat(times).duplicated().sum() > 0.5 * min(map(len, times))


def _keyed(part: Samples) -> pd.DataFrame:
    table = part.table.drop(columns="source_row", errors="ignore").reset_index(drop=True)
    table = table.assign(**{key: names(table[key]) for key in ("station", "lane") if key in table})
    return table.assign(turn=turns(table))


def _join(title: str, tables: list[pd.DataFrame]) -> pd.DataFrame:
    kinds = {
        (t["time"].dtype.kind, isinstance(t["time"].dtype, pd.DatetimeTZDtype)) for t in tables
    }
    if len(kinds) > 1:
        raise InputError(
            f"{title} spell their times in ways that can't be matched. Make them alike."
        )
    stacked = pd.concat(tables, ignore_index=True)
    groups = stacked.groupby(group_codes(stacked, "station", "lane", "time", "turn"))
    joined = groups.first().reset_index(drop=True)
    joined["fault"] = groups["fault"].max().to_numpy(np.uint8)
    if (groups.size() >= len(tables)).sum() == 0:
        raise InputError(
            f"{title} hold different quantities, but share no station and time. "
            "Export each quantity for the same stations and period."
        )
    if "interval" in joined:
        joined["interval"] = joined["interval"].fillna(joined["interval"].median())
    return joined.drop(columns="turn")
