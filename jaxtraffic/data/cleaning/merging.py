"""Making one table of several files.

Files that each hold other quantities of the same detectors are joined on station and time, before
pooling (`join_quantities`). Files that hold the same quantities are stacked, after it (`merge`).
"""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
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
    Finding,
    Samples,
    group_codes,
)
from jaxtraffic.errors import InputError, Remark

_MUST_AGREE = {SPEED: "speed", DENSITY: "density", FLOW: "flow"}


Part = tuple[str, Samples]
_TURN = "turn"


def merge(parts: Sequence[tuple[str, Samples]]) -> Samples:
    """One table, in the order given. A file with no station column is a station of its own."""
    first_name, first = parts[0]
    if len(parts) == 1:
        return first
    stations = _file_stations([part for _, part in parts])
    for (name, part), station in zip(parts, stations, strict=True):
        for column, word in _MUST_AGREE.items():
            if (column in part.table) != (column in first.table):
                raise InputError(
                    f"Only one of {first_name} and {name} gives {word}. Read each alone."
                )
        if SPEED in first.table and (FIELD in part.table) != (FIELD in first.table):
            raise InputError(
                f"One of {first_name} and {name} has measured speeds, and the other nominal ones. "
                "Read each alone."
            )
        if STATION not in part.table:
            part.table[STATION] = pd.Series(station, part.table.index, TEXT)
        part.warnings = [_of_its_stations(part, warning) for warning in part.warnings]
    every = [part for _, part in parts]
    if len({part.interval_s for part in every}) > 1:
        for part in (part for part in every if part.interval_s):
            part.table[INTERVAL] = part.interval_s
    tables = _with_one_kind_of_time([part.table for part in every])
    return combined_samples(every, pd.concat(tables, ignore_index=True))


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


def combined_samples(every: list[Samples], table: pd.DataFrame) -> Samples:
    """`table`, with what is known of all the files that it was made from."""
    shares = {part.share_of for part in every if SHARE in part.table}
    if len(shares) > 1:
        raise InputError(
            "Some files give trucks as a share of the road, others of the flow. Read each alone."
        )
    intervals = {part.interval_s for part in every} - {None}
    return Samples(
        table,
        ", ".join(dict.fromkeys(part.format for part in every)),
        interval_s=next(iter(intervals)) if len(intervals) == 1 else None,
        share_of=shares.pop() if shares else "road",
        units="us" if any(part.units == "us" for part in every) else "metric",
        trusted=all(part.trusted for part in every),
        simulated=all(part.simulated for part in every),
        fixed_units=all(part.fixed_units for part in every),
        fixed_lanes=all(part.fixed_lanes for part in every),
        corridors={name: x for part in every for name, x in part.corridors.items()},
        per_lane=all(part.per_lane for part in every),
        usual_field_length_m=min(part.usual_field_length_m or 0 for part in every) or None,
        read_as={name: x for part in every for name, x in part.read_as.items()},
        roles={name: role for part in every for name, role in part.roles.items()},
        notes=[note for part in every for note in part.notes],
        warnings=[warning for part in every for warning in part.warnings],
        questions=[question for part in every for question in part.questions],
    )


def _with_one_kind_of_time(tables: list[pd.DataFrame]) -> list[pd.DataFrame]:
    kinds = {table[TIME].dtype for table in tables if TIME in table}
    if len(kinds) < 2:
        return tables
    zoned = all(isinstance(kind, pd.DatetimeTZDtype) for kind in kinds)
    common = "datetime64[us, UTC]" if zoned else TEXT
    return [table.astype({TIME: common}) if TIME in table else table for table in tables]


def join_quantities(parts: list[Part], pool: Callable[[Samples], None]) -> list[Part]:
    """One part, if the files hold different quantities. Otherwise `parts` as they are.

    `pool` averages a file's lanes and intervals, for where the files don't have the same ones.
    """
    groups: dict[tuple[str, ...], list[Part]] = {}
    for name, part in parts:
        groups.setdefault(_held(part), []).append((name, part))
    every = [part for _, part in parts]
    quantities = [column for held in groups for column in held]
    stations = {frozenset(p.table[STATION].unique() if STATION in p.table else ()) for p in every}
    same_stations = len(stations) == 1 and all(stations)
    # Files that share a quantity are more likely of different stations, unless they say otherwise.
    if len(groups) < 2 or (
        len(set(quantities)) < len(quantities)
        and not (same_stations and _overlap([p.table[TIME] for p in every if TIME in p.table]))
    ):
        return parts
    title = " and ".join(group[0][0] for group in groups.values())
    for name, part in parts:
        if TIME not in part.table:
            raise InputError(
                f"{title} hold different quantities, but {name} has no time to join them on.",
                ("columns", "time=NAME"),
            )
    lanes = {frozenset(p.table[LANE].astype(str) if LANE in p.table else ()) for p in every}
    if len(lanes) > 1 or len({part.interval_s for part in every}) > 1:
        for part in every:
            pool(part)
    intervals = {part.interval_s for part in every} - {None}
    if len(intervals) > 1:
        seconds = sorted(int(each or 0) for each in intervals)
        raise InputError(
            f"{title} have rows of {' and '.join(map(str, seconds))} s.",
            ("aggregate", str(np.lcm.reduce(seconds)), "to join them"),
        )
    _name_stations(title, list(groups.values()))
    tables = [pd.concat([_keyed(part) for _, part in group]) for group in groups.values()]
    joined = combined_samples(every, _join(title, tables))
    joined.notes.append(f"{title} were joined on their stations and times.")
    return [(title, replace(joined, set_aside=[t for part in every for t in part.set_aside]))]


def _name_stations(title: str, groups: list[list[Part]]) -> None:
    """Files with no station column are of one station, unless their times overlap."""
    unnamed = [[(name, p) for name, p in group if STATION not in p.table] for group in groups]
    every = [part for group in groups for _, part in group]
    stated = {part.about_station for part in every}
    if len(stated - {None}) > 1 and None not in stated:
        labels = [part.about_station for group in unnamed for _, part in group]
    elif any(_overlap([part.table[TIME] for _, part in group]) for group in unnamed):
        labels = [*_file_stations([part for group in unnamed for _, part in group])]
    else:
        named = {name for p in every if STATION in p.table for name in p.table[STATION].unique()}
        if len(named) > 1 and any(unnamed):
            raise InputError(
                f"Only some of {title} name their stations. Name that column in each of them "
                "station, or choose files of one station."
            )
        labels = [*named] * sum(map(len, unnamed))
    for (_, part), label in zip(
        [item for group in unnamed for item in group], labels, strict=False
    ):
        part.table[STATION] = label


def _overlap(times: list[pd.Series]) -> bool:
    distinct = [each.drop_duplicates() for each in times]
    return len(times) > 1 and pd.concat(distinct).duplicated().sum() > 0.5 * min(map(len, distinct))


def _keyed(part: Samples) -> pd.DataFrame:
    table = part.table.drop(columns=SOURCE_ROW, errors="ignore").reset_index(drop=True)
    table = table.assign(**{key: names(table[key]) for key in (STATION, LANE) if key in table})
    # The hour that repeats in autumn gives the same time twice.
    return table.assign(
        **{_TURN: table.groupby(group_codes(table, STATION, LANE, TIME)).cumcount()}
    )


def _join(title: str, tables: list[pd.DataFrame]) -> pd.DataFrame:
    kinds = {(t[TIME].dtype.kind, isinstance(t[TIME].dtype, pd.DatetimeTZDtype)) for t in tables}
    if len(kinds) > 1:
        raise InputError(
            f"{title} spell their times in ways that can't be matched. Make them alike."
        )
    keys = [key for key in (STATION, LANE, TIME, _TURN) if key in tables[0]]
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
    return joined.drop(columns=_TURN)
