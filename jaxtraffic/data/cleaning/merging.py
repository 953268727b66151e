"""Joining the samples of several files."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from pathlib import PurePath

import numpy as np
import pandas as pd

from jaxtraffic.data.cells.text import TEXT
from jaxtraffic.data.samples import (
    DENSITY,
    FIELD,
    FLOW,
    INTERVAL,
    SHARE,
    SPEED,
    STATION,
    TIME,
    Samples,
)
from jaxtraffic.errors import InputError

_MUST_AGREE = {SPEED: "speed", DENSITY: "density", FLOW: "flow"}


def merge(parts: Sequence[tuple[str, Samples]]) -> Samples:
    """One table, in the order given. A file with no station column is a station of its own."""
    first_name, first = parts[0]
    if len(parts) == 1:
        return first
    stations = _file_stations(parts)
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
    every = [part for _, part in parts]
    if len({part.interval_s for part in every}) > 1:
        for part in (part for part in every if part.interval_s):
            part.table[INTERVAL] = part.interval_s
    tables = _with_one_kind_of_time([part.table for part in every])
    return combined_account(every, pd.concat(tables, ignore_index=True))


def settle_interval(samples: Samples) -> None:
    """Of the rows that were chosen, say how long they are, or that they differ."""
    if INTERVAL not in samples.table:
        return
    lengths = samples.table.pop(INTERVAL).dropna().unique()
    samples.interval_s = float(lengths[0]) if len(lengths) == 1 else None
    if len(lengths) > 1:
        samples.warnings.append(
            "Rows cover different lengths of time, so their scatter differs. --aggregate "
            f"{np.lcm.reduce(np.ceil(lengths).astype(int))} makes them alike."
        )


def _file_stations(parts: Sequence[tuple[str, Samples]]) -> list[str]:
    """Each file's stem; with its folder, where two of one name begin at the same time."""
    stems = [PurePath(name.removesuffix(".gz")).stem for name, _ in parts]
    starts = [str(part.table.get(TIME, pd.Series([""])).iloc[0]) for _, part in parts]
    folders = [part.origin.parent.name if part.origin else "" for _, part in parts]
    uses = Counter(
        (stem, start) for stem, start, _ in set(zip(stems, starts, folders, strict=True))
    )
    shared = {stem for (stem, start), count in uses.items() if count > 1 and start}
    pairs = zip(folders, stems, strict=True)
    return [f"{folder}/{stem}" if stem in shared else stem for folder, stem in pairs]


def combined_account(every: list[Samples], table: pd.DataFrame) -> Samples:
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
