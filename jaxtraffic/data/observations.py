"""What a reader gives to a fit: clean rows, per lane, and an account of the others."""

from __future__ import annotations

import html
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
import pandas as pd

from jaxtraffic.data.samples import (
    DENSITY,
    FIELD,
    FLOW,
    LANES,
    OCCUPANCY,
    POSITION,
    SPEED,
    STATION,
    Fault,
)
from jaxtraffic.errors import InputError

_WORDS = {FLOW: "flow", DENSITY: "density", SPEED: "speed", OCCUPANCY: "occupancy"}
# What to do when most rows were dropped for one reason. For any other, no flag can help.
_ADVICE = {
    Fault.MALFORMED: "Check --decimal, or the file's separators",
    Fault.BAD_TIME: "Check --date-order, or name the time's columns with --columns",
    Fault.BAD_NUMBER: "Check --decimal and --columns",
    Fault.MISSING: "If other columns hold the values, name them with --columns",
    Fault.IMPOSSIBLE: "Check --units, --lanes and --interval",
    Fault.CONTRADICTION: "To do without the occupancy, skip it with --columns _=NAME",
    Fault.NOT_MAINLINE: "No flag can help: choose a mainline station",
    Fault.GAPS: "Give a shorter --aggregate",
    Fault.NO_FIELD: "Give --field-length METRES",
    Fault.IMPUTED: "No flag can help: nothing was measured. Export another period or station",
}


@dataclass(frozen=True, eq=False, repr=False)
class Observations:
    """The usable rows of detector data, in file order.

    Attributes:
        table: Per lane, with those that apply of `time`, `station`, `density_veh_km`,
            `speed_km_h`, `flow_veh_h`, `occupancy_pct`, `truck_share`, `field_length_m`,
            `car_speed_km_h` and `truck_speed_km_h`. A field length is there only where density
            and speed are nominal: worked out from a loop's flow and occupancy, not measured.
            The classes' speeds come as a pair, with NaN where a class had no vehicle.
        share_of: Whether `truck_share` is a share of the vehicles on the road or of the flow.
        dropped: How many rows were left out, by reason.
        notes: What was assumed or derived.
        warnings: What looks wrong. Each sentence has the `flags` that it suggests.
        sources: The files' names, without their folders.
        format: The kind of file that was recognised.
        interval_s: The time that one row covers, where it is known.
        dropped_by_station: `dropped` for every station that was seen, in first-seen order.
        stations: `position_km`, which grows in the direction of travel, and `lanes`, indexed by
            the names of `by_station`. NaN where the source doesn't say. Stations of several of
            MnDOT's corridors also have their `corridor`, along which the position is measured.
        units: "us" if the source's speeds were in mph, else "metric". `table` is always metric.
        roles: What each of the source's columns was read as, or "unused".

    Example:
        >>> import pandas as pd
        >>> rows = {"station": ["A"], "lanes": [2], "flow_veh_h": [1800], "speed_mph": [60]}
        >>> observations = jt.read(pd.DataFrame(rows))
        >>> observations.table["flow_veh_h"].tolist(), observations.units
        ([900.0], 'us')
        >>> observations.stations["lanes"].to_dict()
        {'A': 2.0}
    """

    table: pd.DataFrame
    share_of: Literal["road", "flow"] = "road"
    dropped: Mapping[str, int] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    sources: tuple[str, ...] = ()
    format: str = "table"
    interval_s: float | None = None
    dropped_by_station: Mapping[str, Mapping[str, int]] = field(default_factory=dict)
    stations: pd.DataFrame = field(default_factory=pd.DataFrame)
    units: Literal["metric", "us"] = "metric"
    roles: Mapping[str, str] = field(default_factory=dict)
    # The time and station of each row that counted no vehicle. It has no speed, but is no gap.
    _empty: pd.DataFrame = field(default_factory=pd.DataFrame)

    def __post_init__(self) -> None:
        if self.stations.columns.empty:
            names = self.table[STATION].unique().tolist() if STATION in self.table else ["all"]
            unknown = pd.DataFrame(np.nan, pd.Index(names, name=STATION), [POSITION, LANES])
            object.__setattr__(self, "stations", unknown)

    @property
    def rows_read(self) -> int:
        """The usable rows and the dropped ones together."""
        return len(self) + sum(self.dropped.values())

    def __len__(self) -> int:
        return len(self.table)

    def require_rows(self) -> None:
        """Raise `InputError`, with the reasons, if no row is usable."""
        if len(self) == 0:
            reasons = "; ".join(f"{why}: {count:,}" for why, count in self.dropped.items())
            commonest = max(self.dropped, key=self.dropped.__getitem__, default="")
            advice = {fault.value: text for fault, text in _ADVICE.items()}.get(
                commonest, "No flag can help: export another period or station"
            )
            detail = f" ({reasons}). {advice}" if reasons else ""
            raise InputError(" ".join([f"{self._name} has no usable row{detail}.", *self.warnings]))

    def require_diagram(self) -> None:
        """Raise `InputError`, naming what is missing, unless each row has density and speed."""
        self.require_rows()
        if DENSITY in self.table and SPEED in self.table:
            if not np.isfinite(self.table[[DENSITY, SPEED]].to_numpy(float)).all():
                raise InputError(f"{self._name} has rows with no density or speed. Use `read`.")
            return
        present = [word for column, word in _WORDS.items() if column in self.table]
        if OCCUPANCY in self.table and (FLOW in self.table or SPEED in self.table):
            free_speed = ", or --free-speed KMH to derive it" if FLOW in self.table else ""
            raise InputError(
                f"{self._name} has {' and '.join(present)}, but no field length to turn "
                "occupancy into density. Give --field-length METRES (a vehicle plus the loop, "
                f"usually 6 to 8){free_speed}."
            )
        unused = " ".join(text for text in self.warnings if "was not used" in text)
        lacking = "speed, density or occupancy" if FLOW in self.table else "flow or speed"
        if SPEED in self.table:
            lacking = "flow, density or occupancy"
        vehicles = (
            " Single vehicles need a time and a length or a class, as in --columns "
            "time_s=NAME,length_m=NAME."
        ) * (SPEED in self.table)
        raise InputError(
            f"{self._name} has {' and '.join(present)} only, and a fit also needs {lacking}. "
            f"Name its column with --columns, or export it too and give both files.{vehicles} "
            f"{unused}".rstrip()
        )

    def by_station(self) -> dict[str, Observations]:
        """Each station's rows, in first-seen order. Without stations, one entry: "all"."""
        if STATION not in self.table:
            return {"all": self}
        rows = self.table.groupby(STATION, sort=False).indices
        stations = {}
        for name in dict.fromkeys([*self.dropped_by_station, *rows]):
            dropped = self.dropped_by_station.get(name, {})
            table = self.table.take(rows.get(name, [])).reset_index(drop=True)
            if FIELD in table and len(table) and table[FIELD].isna().all():
                del table[FIELD]  # This station measures its speed, though others don't.
            stations[name] = replace(
                self,
                table=table,
                dropped=dropped,
                _empty=pd.DataFrame(),
                dropped_by_station={name: dropped},
                stations=self.stations.reindex([name]),
            )
        return stations

    @property
    def _name(self) -> str:
        if len(self.sources) > 2:
            return f"{self.sources[0]} (with {len(self.sources) - 1} more files)"
        return " with ".join(self.sources) or "The table"

    def __repr__(self) -> str:
        return (
            f"<Observations: {len(self):,} of {self.rows_read:,} rows, {self.format}; "
            f"{', '.join(self.table.columns)}>"
        )

    def _repr_html_(self) -> str:
        remarks = [
            *(f"Dropped {count:,}: {why}." for why, count in self.dropped.items()),
            *(f"Warning: {warning}" for warning in self.warnings),
            *self.notes,
        ]
        title = f"{self._name} ({self.format}): {len(self):,} usable rows of {self.rows_read:,}"
        items = "".join(f"<li>{html.escape(remark)}</li>" for remark in remarks)
        rows = self.table.head().to_html(index=False, float_format="{:.4g}".format)
        return f"<p><b>{html.escape(title)}</b></p><ul>{items}</ul>{rows}"
