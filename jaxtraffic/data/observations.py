"""What a reader gives to a fit: clean rows, per lane, and an account of the others."""

from __future__ import annotations

import html
import json
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from jaxtraffic.data.cleaning.occupancy import FIELD_ANSWERS, NO_OCCUPANCY
from jaxtraffic.data.frames import KEPT, group_codes, kept_columns
from jaxtraffic.data.quantities.parsing import spelled_out
from jaxtraffic.data.samples import (
    CORRIDOR,
    DENSITY,
    FIELD,
    FLOW,
    LANES,
    MEASURED,
    OCCUPANCY,
    POSITION,
    QUANTITIES,
    SPEED,
    STATION,
    TIME,
    Fault,
    Samples,
)
from jaxtraffic.errors import Answer, InputError, Remark

_FACTS, _SHARE_OF = "jaxtraffic", "truck_share_of"
# What may help when most rows were dropped for one reason.
_CURES: dict[str, list[Answer]] = {
    Fault.MALFORMED.value: [("decimal", "comma", "if the numbers have commas")],
    Fault.BAD_TIME.value: [("date_order", "ORDER"), ("columns", "time=NAME")],
    Fault.BAD_NUMBER.value: [("decimal", "MARK"), ("columns", "NAMES")],
    Fault.MISSING.value: [("columns", "count=NAME", "or the like, if another column has them")],
    Fault.IMPOSSIBLE.value: [("units", "UNITS"), ("lanes", "N"), ("interval", "SECONDS")],
    Fault.CONTRADICTION.value: [NO_OCCUPANCY],
    Fault.GAPS.value: [("aggregate", "SECONDS", "for a shorter time")],
    Fault.NO_FIELD.value: [*FIELD_ANSWERS],
}


@dataclass(frozen=True, eq=False, repr=False)
class Observations:
    """The usable rows of detector data, in file order.

    Attributes:
        table: Per lane, with those that apply of `time`, `station`, `density_veh_km`,
            `speed_km_h`, `flow_veh_h`, `occupancy_pct`, `truck_share`, `field_length_m`,
            `car_speed_km_h`, `truck_speed_km_h`, `speed_sd_km_h`, `car_body_m` and
            `truck_body_m`; then the source's other columns, under their own names. A field length
            is there only where density and speed are nominal: worked out from a loop's flow and
            occupancy. A class that had no vehicle has NaN for its speed and its body. Shares of
            the flow have a column `truck_share_of` beside them, which says so.
        share_of: Whether `truck_share` is a share of the vehicles on the road or of the flow.
        dropped: How many rows were left out, by reason.
        notes: What was derived or left out. Each sentence has a `kind`, and any `flags`.
        warnings: Always empty: a doubt is a question, or a note of the kind "suspect".
        sources: The files' names, without their folders.
        format: The kind of file that was recognised.
        interval_s: The time that one row covers, where it is known.
        dropped_by_station: `dropped` for every station that was seen, in first-seen order.
        stations: `position_km`, which grows in the direction of travel, and `lanes`, indexed by
            the names of `by_station`. NaN where the source doesn't say. Stations of several of
            MnDOT's corridors also have their `corridor`, along which the position is measured.
        units: "us" if the source's speeds were in mph, else "metric". `table` is always metric.
        roles: What each of the source's columns was read as, or "unused".
        empty_rows: The `time` and `station` of each interval that counted no vehicle. It has no
            speed, so it is not in `table`, but it is no gap.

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
    notes: tuple[Remark, ...] = ()
    warnings: tuple[Remark, ...] = ()
    sources: tuple[str, ...] = ()
    format: str = "table"
    interval_s: float | None = None
    dropped_by_station: Mapping[str, Mapping[str, int]] = field(default_factory=dict)
    stations: pd.DataFrame = field(default_factory=pd.DataFrame)
    units: Literal["metric", "us"] = "metric"
    roles: Mapping[str, str] = field(default_factory=dict)
    empty_rows: pd.DataFrame = field(default_factory=pd.DataFrame)

    def __post_init__(self) -> None:
        if self.stations.columns.empty:
            object.__setattr__(self, "stations", _stations(self.table.filter([STATION])))
        table = self.table.copy(deep=False)
        if _SHARE_OF in table and (table[_SHARE_OF] == "flow").any():
            object.__setattr__(self, "share_of", "flow")
        elif self.share_of == "flow" and any(str(name).endswith("_share") for name in table):
            table[_SHARE_OF] = pd.Categorical.from_codes(np.zeros(len(table), np.int8), ["flow"])
        # As text, which pandas can copy, compare and save along with the table.
        facts = {"interval_s": self.interval_s, "units": self.units}
        table.attrs = {_FACTS: json.dumps(facts | {"stations": self.stations.to_dict()})}
        object.__setattr__(self, "table", table)

    def filter(self, rows: Any) -> Observations:
        """Keep the rows of a boolean mask, or of a query as `DataFrame.query` takes it.

        Example:
            >>> len(data.filter("speed_km_h < 60")) < len(data)
            True
        """
        try:
            mask = self.table.eval(rows, level=1) if isinstance(rows, str) else rows
            chosen = pd.array(mask, "boolean").to_numpy(bool, na_value=False)
            table = self.table[chosen].reset_index(drop=True)
        except (NameError, SyntaxError, TypeError, ValueError) as error:
            raise InputError(
                f"filter takes a True or False for each row, or a query on the columns "
                f"{', '.join(self.table)}: {error}."
            ) from None
        if STATION not in table:
            return replace(self, table=table)
        names, empty = table[STATION].unique().tolist(), self.empty_rows
        return replace(
            self,
            table=table,
            stations=self.stations[self.stations.index.isin(names)],
            dropped_by_station={name: self.dropped_by_station.get(name, {}) for name in names},
            empty_rows=empty[empty[STATION].isin(names)] if len(empty) else empty,
        )

    def assign(self, **columns: Any) -> Observations:
        """Add or replace columns, each a value, an array or a function of `table`.

        Example:
            >>> data.assign(slow=lambda rows: rows["speed_km_h"] < 60).table["slow"].dtype
            dtype('bool')
        """
        try:
            table = self.table.assign(**columns)
        except ValueError as error:
            raise InputError(f"assign needs a value for each of the rows: {error}.") from None
        if STATION not in columns:
            return replace(self, table=table)
        none = pd.DataFrame()  # What was known of the old stations is not true of these.
        return replace(self, table=table, stations=none, dropped_by_station={}, empty_rows=none)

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
            cures = _CURES.get(commonest, [])
            advice = "" if cures else " Export another period or station."
            detail = f" ({reasons}).{advice}" if reasons else "."
            raise InputError(f"{self._name} has no usable row{detail}", *cures)

    def require_diagram(self) -> None:
        """Raise `InputError`, naming what is missing, unless each row has density and speed."""
        self.require_rows()
        if DENSITY in self.table and SPEED in self.table:
            if not np.isfinite(self.table[[DENSITY, SPEED]].to_numpy(float)).all():
                raise InputError(f"{self._name} has rows with no density or speed. Use `read`.")
            return
        held = (name for name in MEASURED if QUANTITIES[name] in self.table)
        said = f"{self._name} has {' and '.join(held)}"
        if OCCUPANCY in self.table and (FLOW in self.table or SPEED in self.table):
            said += ", but no field length to turn occupancy into density."
            raise InputError(said, *FIELD_ANSWERS[: 1 + (FLOW in self.table)])
        answers: list[Answer] = [("columns", "speed_km_h=NAME", "or the like, if it has one")]
        if SPEED in self.table:
            answers = [
                ("columns", "count=NAME", "for the vehicles in each row's interval"),
                ("columns", "flow_veh_h=NAME", "for an hourly rate"),
                ("columns", "time_s=NAME,length_m=NAME", "if each row is one vehicle"),
            ]
        said += " only, and a fit needs two of flow, speed and density. Another file may add one."
        raise InputError(said, *answers)

    def by_station(self) -> dict[str, Observations]:
        """Each station's rows, in first-seen order. Without stations, one: "all"."""
        if STATION not in self.table:
            return {"all": self}
        rows = self.table.groupby(STATION, sort=False).indices
        empty = self.empty_rows
        empty = empty.groupby(STATION, observed=True).indices if len(empty) else {}
        # A doubt about some rows may be another station's, so for each it is only a plain note.
        notes = tuple(Remark(x) if "drop_suspect" in dict(x.flags) else x for x in self.notes)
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
                notes=notes,
                empty_rows=self.empty_rows.take(empty.get(name, [])),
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
        dropped = [f"Dropped {count:,}: {why}." for why, count in self.dropped.items()]
        title = f"{self._name} ({self.format}): {len(self):,} usable rows of {self.rows_read:,}"
        items = "".join(f"<li>{html.escape(remark)}</li>" for remark in (*dropped, *self.notes))
        rows = self.table.head().to_html(index=False, float_format="{:.4g}".format)
        return f"<p><b>{html.escape(title)}</b></p><ul>{items}</ul>{rows}"


def to_observations(samples: Samples, sources: tuple[str, ...]) -> Observations:
    """Keep the rows with no fault, and count the others by reason and by station."""
    table, codes = samples.table, samples.table["fault"].to_numpy()
    names = {x: y for x, y in ({TIME: TIME, STATION: STATION} | QUANTITIES).items() if x in table}
    if "truck_share" in table and not samples.trusted and table["truck_share"].isna().all():
        del names["truck_share"]
    kept = {name: name.removeprefix(KEPT) for name in kept_columns(table)}
    names |= {old: new for old, new in kept.items() if new not in names.values()}
    good = codes == 0 if codes.any() else slice(None)  # A slice copies nothing.
    faulty = table.filter([TIME, STATION])[codes > 0]
    usable = pd.DataFrame({new: table[old].array[good] for old, new in names.items()}, copy=False)
    reasons = pd.Series(codes[codes > 0], faulty.index).map({x.code: x.value for x in Fault})
    if "truck_share" in names and samples.share_of == "flow":
        samples.note("The truck share is a share of the flow, as a detector counts it.")
    by_station: dict[str, dict[str, int]] = {}
    stations = _stations(table)
    if STATION in table:
        by_station = {name: {} for name in stations.index}
        counts = reasons.groupby([faulty[STATION], reasons], observed=True).size()
        for (name, why), count in counts.items():
            by_station[name][why] = int(count)
        for name, dropped in list(by_station.items()):
            if set(dropped) == {Fault.SUMMARY.value} and not (usable[STATION] == name).any():
                del by_station[name]  # "Total" is no station.
        stations, usable[STATION] = stations.loc[list(by_station)], spelled_out(usable[STATION])
    if (corridors := stations.index.map(samples.corridors)).nunique() > 1:
        stations[CORRIDOR] = corridors
    return Observations(
        usable,
        share_of=samples.share_of,
        dropped=reasons.value_counts().to_dict(),
        notes=tuple(dict.fromkeys(samples.notes)),
        sources=sources,
        format=samples.format,
        interval_s=float(samples.interval_s) if samples.interval_s else None,
        dropped_by_station=by_station,
        stations=stations,
        units=samples.units,
        roles=samples.roles,
        empty_rows=faulty[reasons == Fault.EMPTY_ROAD.value],
    )


def _stations(table: pd.DataFrame) -> pd.DataFrame:
    """Each station's position, if it has just one, and its usual number of lanes."""
    names = table[STATION].unique().tolist() if STATION in table else ["all"]
    stations = pd.DataFrame(np.nan, pd.Index(names, name=STATION), [POSITION, LANES])
    if "position" in table or "lanes" in table:
        groups = table.groupby(group_codes(table, STATION))
        if "position" in table:
            low, high = groups["position"].min(), groups["position"].max()
            stations[POSITION] = low.where((low == high) & np.isfinite(low)).to_numpy()
        if "lanes" in table:
            stations[LANES] = groups["lanes"].quantile(0.5, interpolation="higher").to_numpy()
    return stations


def with_facts_of(frame: pd.DataFrame, found: Observations) -> Observations:
    """`found`, read from `frame`, with what was known of it if it was an `Observations.table`."""
    if _FACTS not in frame.attrs:
        return found
    facts = json.loads(frame.attrs[_FACTS])
    known = pd.DataFrame(facts["stations"]).reindex(found.stations.index)
    return replace(
        found,
        interval_s=found.interval_s or (None if TIME in found.table else facts["interval_s"]),
        units=facts["units"],
        stations=found.stations.combine_first(known)[known.columns],
    )
