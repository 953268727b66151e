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
from jaxtraffic.data.headers import MEASUREMENTS, meaning
from jaxtraffic.data.quantities.parsing import names
from jaxtraffic.data.samples import (
    DENSITY,
    FAULT,
    FIELD,
    FLOW,
    INTERVAL,
    LANE,
    MEASURED,
    SHARE,
    SOURCE_ROW,
    SPEED,
    STATION,
    TIME,
    TURN,
    Finding,
    Samples,
    group_codes,
    with_turns,
)
from jaxtraffic.errors import InputError, Remark

_MUST_AGREE = {SPEED: "speed", DENSITY: "density", FLOW: "flow"}


def merge(parts: list[Samples]) -> Samples:
    """One table, in the order given. A file with no station column is a station of its own."""
    first = parts[0]
    if len(parts) == 1:
        return first
    for part, station in zip(parts, _file_stations(parts), strict=True):
        both = f"{first.name} and {part.name}"
        for column, word in _MUST_AGREE.items():
            if (column in part.table) != (column in first.table):
                raise InputError(f"Only one of {both} gives {word}. Read each alone.")
        if SPEED in first.table and (FIELD in part.table) != (FIELD in first.table):
            raise InputError(
                f"One of {both} has measured speeds, and the other nominal ones. Read each alone."
            )
        if STATION not in part.table:
            part.table[STATION] = pd.Series(station, part.table.index, TEXT)
        part.warnings = [_of_its_stations(part, warning) for warning in part.warnings]
    if len({part.interval_s for part in parts}) > 1:
        for part in (part for part in parts if part.interval_s):
            part.table[INTERVAL] = part.interval_s
    tables = _with_one_kind_of_time([part.table for part in parts])
    return _combined(first.name, parts, pd.concat(tables, ignore_index=True))


def _of_its_stations(part: Samples, warning: Remark) -> Remark:
    """What was said of all the rows of one file is not true of another's."""
    if not isinstance(warning, Finding) or "" not in warning.texts:
        return warning
    texts = {name: f"{name}: {warning.texts['']}" for name in part.table[STATION].unique()}
    return Finding(texts, *warning.answers, kind=warning.kind)


def settle_interval(samples: Samples) -> None:
    """Of the rows that were chosen, say how long they are, or that they differ."""
    if INTERVAL not in samples.table:
        return
    lengths = samples.table.pop(INTERVAL).dropna().unique()
    samples.interval_s = float(lengths[0]) if len(lengths) == 1 else None
    if len(lengths) > 1:
        alike = ("aggregate", str(np.lcm.reduce(np.ceil(lengths).astype(int))), "for one length")
        samples.notes.append(Remark("Rows cover different lengths of time.", alike))


def _file_stations(parts: list[Samples]) -> list[str]:
    """Each file's name less its quantity: North, of north_flow.csv, or of north/flow.csv.

    Files of one name whose times overlap also get their folders' names.
    """
    names = []
    for origin in (part.origin for part in parts):
        pieces = re.split(r"([-_. ]+)", PurePath(origin.name.removesuffix(".gz")).stem)
        kept = [x for x in pieces if not ((found := meaning(x)) and found.role in MEASUREMENTS)]
        names.append("".join(kept).strip("-_. ") or origin.parent.stem)
    alike: dict[tuple[str, ...], list[pd.Series]] = {}
    for name, part in zip(names, parts, strict=True):
        if TIME in part.table and STATION not in part.table:
            alike.setdefault((name, *_held(part)), []).append(part.table[TIME])
    shared = {key[0] for key, times in alike.items() if _overlap(times)}
    pairs = zip(names, parts, strict=True)
    return [f"{part.origin.parent.name}/{x}" if x in shared else x for x, part in pairs]


def _held(part: Samples) -> tuple[str, ...]:
    return tuple(column for column in MEASURED if column in part.table)


def _combined(name: str, parts: list[Samples], table: pd.DataFrame) -> Samples:
    """`table`, with what is known of all the files that it was made from."""
    shares = {part.share_of for part in parts if SHARE in part.table}
    if len(shares) > 1:
        raise InputError(
            "Some files give trucks as a share of the road, others of the flow. Read each alone."
        )
    intervals = {part.interval_s for part in parts} - {None}
    return Samples(
        name,
        table,
        ", ".join(dict.fromkeys(part.format for part in parts)),
        interval_s=next(iter(intervals)) if len(intervals) == 1 else None,
        share_of=shares.pop() if shares else "road",
        units="us" if any(part.units == "us" for part in parts) else "metric",
        trusted=all(part.trusted for part in parts),
        simulated=all(part.simulated for part in parts),
        fixed_units=all(part.fixed_units for part in parts),
        fixed_lanes=all(part.fixed_lanes for part in parts),
        corridors={name: x for part in parts for name, x in part.corridors.items()},
        per_lane=all(part.per_lane for part in parts),
        usual_field_length_m=min(part.usual_field_length_m or 0 for part in parts) or None,
        read_as={name: x for part in parts for name, x in part.read_as.items()},
        set_aside=[rows for part in parts for rows in part.set_aside],
        roles={name: role for part in parts for name, role in part.roles.items()},
        notes=[note for part in parts for note in part.notes],
        warnings=[warning for part in parts for warning in part.warnings],
        questions=[question for part in parts for question in part.questions],
    )


def _with_one_kind_of_time(tables: list[pd.DataFrame]) -> list[pd.DataFrame]:
    kinds = {table[TIME].dtype for table in tables if TIME in table}
    if len(kinds) < 2:
        return tables
    zoned = all(isinstance(kind, pd.DatetimeTZDtype) for kind in kinds)
    common = "datetime64[us, UTC]" if zoned else TEXT
    return [table.astype({TIME: common}) if TIME in table else table for table in tables]


def join_quantities(parts: list[Samples], pool: Callable[[Samples], None]) -> list[Samples]:
    """One part, if the files hold different quantities. Otherwise `parts` as they are.

    `pool` averages a file's lanes and intervals, for where the files don't have the same ones.
    """
    groups: dict[tuple[str, ...], list[Samples]] = {}
    for part in parts:
        groups.setdefault(_held(part), []).append(part)
    quantities = [column for held in groups for column in held]
    stations = {frozenset(p.table[STATION].unique() if STATION in p.table else ()) for p in parts}
    same_stations = len(stations) == 1 and all(stations)
    # Files that share a quantity are more likely of different stations, unless they say otherwise.
    if len(groups) < 2 or (
        len(set(quantities)) < len(quantities)
        and not (same_stations and _overlap([p.table[TIME] for p in parts if TIME in p.table]))
    ):
        return parts
    title = " and ".join(group[0].name for group in groups.values())
    for part in parts:
        if TIME not in part.table:
            raise InputError(
                f"{title} hold different quantities, but {part.name} has no time to join them on.",
                ("columns", "time=NAME"),
            )
    lanes = {frozenset(p.table[LANE].astype(str) if LANE in p.table else ()) for p in parts}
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
    _name_stations(title, parts)
    tables = [pd.concat(map(_keyed, group)) for group in groups.values()]
    joined = _combined(title, parts, _join(title, tables))
    joined.notes.append(f"{title} were joined on their stations and times.")
    return [joined]


def _name_stations(title: str, parts: list[Samples]) -> None:
    """Files with no station column are of one station, unless their times overlap."""
    unnamed = [part for part in parts if STATION not in part.table]
    stated = {part.about_station for part in parts}
    alike = ([p.table[TIME] for p in unnamed if _held(p) == held] for held in {*map(_held, parts)})
    if len(stated - {None}) > 1 and None not in stated:
        labels = [part.about_station for part in unnamed]
    elif any(map(_overlap, alike)):
        labels = [*_file_stations(unnamed)]
    else:
        named = {name for p in parts if STATION in p.table for name in p.table[STATION].unique()}
        if len(named) > 1 and unnamed:
            raise InputError(
                f"Only some of {title} name their stations. Name that column in each of them "
                "station, or choose files of one station."
            )
        labels = [*named] * len(unnamed)
    for part, label in zip(unnamed, labels, strict=False):
        part.table[STATION] = label


def _overlap(times: list[pd.Series]) -> bool:
    distinct = [each.drop_duplicates() for each in times]
    return len(times) > 1 and pd.concat(distinct).duplicated().sum() > 0.5 * min(map(len, distinct))


def _keyed(part: Samples) -> pd.DataFrame:
    table = part.table.drop(columns=SOURCE_ROW, errors="ignore").reset_index(drop=True)
    table = table.assign(**{key: names(table[key]) for key in (STATION, LANE) if key in table})
    return with_turns(table)


def _join(title: str, tables: list[pd.DataFrame]) -> pd.DataFrame:
    kinds = {(t[TIME].dtype.kind, isinstance(t[TIME].dtype, pd.DatetimeTZDtype)) for t in tables}
    if len(kinds) > 1:
        raise InputError(
            f"{title} spell their times in ways that can't be matched. Make them alike."
        )
    keys = [key for key in (STATION, LANE, TIME, TURN) if key in tables[0]]
    stacked = pd.concat(tables, ignore_index=True)
    groups = stacked.groupby(group_codes(stacked, *keys))
    joined = groups.first().reset_index(drop=True)
    joined[FAULT] = groups[FAULT].max().to_numpy(np.uint8)
    if (groups.size() >= len(tables)).sum() == 0:
        raise InputError(
            f"{title} hold different quantities, but share no station and time. "
            "Export each quantity for the same stations and period."
        )
    if INTERVAL in joined:
        joined[INTERVAL] = joined[INTERVAL].fillna(joined[INTERVAL].median())
    return joined.drop(columns=TURN)
