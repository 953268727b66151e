"""Joining the samples of several files."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import PurePath

import pandas as pd

from jaxtraffic.data.samples import DENSITY, FIELD, FLOW, SHARE, SPEED, STATION, TIME, Samples
from jaxtraffic.errors import InputError

_MUST_AGREE = {SPEED: "speed", DENSITY: "density", FLOW: "flow"}


def merge(parts: Sequence[tuple[str, Samples]]) -> Samples:
    """One table, in the order given. A file with no station column is a station of its own."""
    first_name, first = parts[0]
    if len(parts) == 1:
        return first
    for name, part in parts:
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
            part.table[STATION] = PurePath(name.removesuffix(".gz")).stem
    every = [part for _, part in parts]
    shares = {part.share_of for part in every if SHARE in part.table}
    if len(shares) > 1:
        raise InputError(
            "Some files give trucks as a share of the road, others of the flow. Read each alone."
        )
    intervals = {part.interval_s for part in every} - {None}
    merged = Samples(
        pd.concat(_with_one_kind_of_time([part.table for part in every]), ignore_index=True),
        ", ".join(dict.fromkeys(part.format for part in every)),
        interval_s=next(iter(intervals)) if len(intervals) == 1 else None,
        share_of=shares.pop() if shares else "road",
        units="us" if any(part.units == "us" for part in every) else "metric",
        trusted=all(part.trusted for part in every),
        usual_field_length_m=min(part.usual_field_length_m or 0 for part in every) or None,
        notes=[note for part in every for note in part.notes],
        warnings=[warning for part in every for warning in part.warnings],
        questions=[question for part in every for question in part.questions],
    )
    if len(intervals) > 1:
        merged.warnings.append(
            "The files' rows cover different lengths of time, so their scatter differs. "
            "--aggregate SECONDS makes them alike."
        )
    return merged


def _with_one_kind_of_time(tables: list[pd.DataFrame]) -> list[pd.DataFrame]:
    kinds = {table[TIME].dtype for table in tables if TIME in table}
    if len(kinds) < 2:
        return tables
    zoned = all(isinstance(kind, pd.DatetimeTZDtype) for kind in kinds)
    common = "datetime64[us, UTC]" if zoned else "str"
    return [table.astype({TIME: common}) if TIME in table else table for table in tables]
