"""Joining files that each hold other quantities of the same detectors, on station and time."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import PurePath

import numpy as np
import pandas as pd

from jaxtraffic.data.cleaning.merging import combined_account
from jaxtraffic.data.headers import MEASUREMENTS, meaning
from jaxtraffic.data.quantities.parsing import names
from jaxtraffic.data.samples import (
    FAULT,
    INTERVAL,
    LANE,
    MEASURED,
    SOURCE_ROW,
    STATION,
    TIME,
    Samples,
    group_codes,
)
from jaxtraffic.errors import InputError

Part = tuple[str, Samples]
_TURN = "turn"


def join_quantities(parts: list[Part], pool: Callable[[Samples], None]) -> list[Part]:
    """One part, if the files hold different quantities. Otherwise `parts` as they are.

    `pool` averages a file's lanes and intervals, for where the files don't have the same ones.
    """
    groups: dict[tuple[str, ...], list[Part]] = {}
    for name, part in parts:
        held = tuple(column for column in MEASURED if column in part.table)
        groups.setdefault(held, []).append((name, part))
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
                f"{title} hold different quantities, but {name} has no time to join them on. Name "
                "it with --columns time=NAME, or put the columns side by side in one file."
            )
    lanes = {frozenset(p.table[LANE].astype(str) if LANE in p.table else ()) for p in every}
    if len(lanes) > 1 or len({part.interval_s for part in every}) > 1:
        for part in every:
            pool(part)
    intervals = {part.interval_s for part in every} - {None}
    if len(intervals) > 1:
        seconds = sorted(int(each or 0) for each in intervals)
        raise InputError(
            f"{title} have rows of {' and '.join(map(str, seconds))} s. Give --aggregate "
            f"{np.lcm.reduce(seconds)} to join them."
        )
    _name_stations(title, list(groups.values()))
    tables = [pd.concat([_keyed(part) for _, part in group]) for group in groups.values()]
    joined = combined_account(every, _join(title, tables))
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
        labels = [_without_quantity(name, part) for group in unnamed for name, part in group]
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


def _without_quantity(name: str, part: Samples) -> str:
    """North, of north_flow.csv; or the folder, of north/flow.csv."""
    pieces = re.split(r"[-_. ]+", PurePath(name.removesuffix(".gz")).stem)
    kept = [p for p in pieces if not ((found := meaning(p)) and found.role in MEASUREMENTS)]
    return "_".join(kept) or (part.origin.parent.name if part.origin else name)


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
            f"{title} hold different quantities, but share no station and time. No flag can help: "
            "export each quantity for the same stations and period."
        )
    if INTERVAL in joined:
        joined[INTERVAL] = joined[INTERVAL].fillna(joined[INTERVAL].median())
    return joined.drop(columns=_TURN)
