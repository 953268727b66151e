"""From cleaned samples to `Observations`: the usable rows, and an account of the others."""

from __future__ import annotations

import numpy as np
import pandas as pd

from jaxtraffic.data.cleaning.plausibility import implausible
from jaxtraffic.data.observations import Observations
from jaxtraffic.data.quantities.parsing import spelled_out
from jaxtraffic.data.samples import (
    COLUMNS,
    CORRIDOR,
    FAULT,
    LANES,
    POSITION,
    SHARE,
    STATION,
    Fault,
    Samples,
    group_codes,
)


def to_observations(samples: Samples, names: tuple[str, ...]) -> Observations:
    table = samples.table
    codes = table[FAULT].to_numpy()
    reasons = {fault.code: fault.value for fault in Fault}
    counts = np.bincount(codes)
    by_station: dict[str, dict[str, int]] = {}
    if STATION in table:
        by_station = {name: {} for name in table[STATION].unique().tolist()}
        faulty = table.loc[codes > 0, [STATION, FAULT]]
        for (name, code), count in faulty.groupby([STATION, FAULT], observed=True).size().items():
            by_station[name][reasons[code]] = int(count)
    columns = [column for column in COLUMNS if column in table]
    if SHARE in table and not samples.trusted and table[SHARE].isna().all():
        columns.remove(SHARE)
    usable = pd.DataFrame({column: table[column] for column in columns}, copy=False)
    if codes.any():
        good = codes == 0
        usable = pd.DataFrame({name: usable[name].array[good] for name in usable}, copy=False)
    doubts = [] if samples.questions else implausible(usable, samples)
    if STATION in usable:
        usable[STATION] = spelled_out(usable[STATION])
    stations = _stations(table, list(by_station) or ["all"])
    for name, dropped in list(by_station.items()):
        only_summaries = set(dropped) == {Fault.SUMMARY.value}
        if only_summaries and not (usable[STATION] == name).any():  # "Total" is no station.
            del by_station[name]
            stations = stations.drop(name)
    if (corridors := stations.index.map(samples.corridors)).nunique() > 1:
        stations[CORRIDOR] = corridors
    return Observations(
        usable,
        share_of=samples.share_of,
        dropped={reasons[c]: int(counts[c]) for c in np.argsort(-counts) if c and counts[c]},
        notes=tuple(dict.fromkeys(samples.notes)),
        warnings=tuple(dict.fromkeys([*samples.warnings, *doubts])),
        sources=names,
        format=samples.format,
        interval_s=float(samples.interval_s) if samples.interval_s else None,
        dropped_by_station=by_station,
        stations=stations,
        units=samples.units,
    )


def _stations(table: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    """Each station's position, if it has just one, and its usual number of lanes."""
    stations = pd.DataFrame(np.nan, pd.Index(names, name=STATION), [POSITION, LANES])
    if POSITION in table or LANES in table:
        groups = table.groupby(group_codes(table, STATION))
        if POSITION in table:
            low, high = groups[POSITION].min(), groups[POSITION].max()
            stations[POSITION] = low.where((low == high) & np.isfinite(low)).to_numpy()
        if LANES in table:
            stations[LANES] = groups[LANES].quantile(0.5, interpolation="higher").to_numpy()
    return stations
