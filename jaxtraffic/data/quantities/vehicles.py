"""Records of single vehicles, made into rows that add up to the flow of their interval.

`tables.read_table` asks `are_single`, and then calls `prepare` in place of its steps for intervals.
`cleaning/pooling.py` adds the rows up.
"""

import numpy as np
import pandas as pd

from jaxtraffic.data import units
from jaxtraffic.data.cells.grid import CellGrid
from jaxtraffic.data.headers import Meaning
from jaxtraffic.data.options import ReadOptions
from jaxtraffic.data.quantities import parsing
from jaxtraffic.data.quantities.classes import TRUCK_LENGTH_M, kind_of, kinds_of_rows
from jaxtraffic.data.quantities.identity import mark_repeats, require_one_stream
from jaxtraffic.data.quantities.intervals import timeline_of, usual_step
from jaxtraffic.data.quantities.times import as_seconds, period_starts
from jaxtraffic.data.quantities.values import Values
from jaxtraffic.data.samples import (
    BODY,
    CLASS,
    FAULT,
    KIND,
    LANE,
    STATION,
    STRAY_SHARE,
    TIME,
    Fault,
    Samples,
    VehicleKind,
    group_codes,
    mark,
    not_observations,
)
from jaxtraffic.errors import InputError, flag

USUAL_PERIOD_S = 60
_LEAST_VEHICLES = 10
_SILENT_HEADWAYS = 5  # So long with no vehicle is under 1% likely while the detector records.
OUTAGE_S = 600  # After a silence this long, the record may have stopped and begun again.


def are_single(table: pd.DataFrame, values: Values, cells: dict[str, pd.Series]) -> bool:
    """Whether each row is one vehicle: a speed, a length, a class or a count of 1, at any time."""
    flows = values.of("flow")
    if len(table) < _LEAST_VEHICLES or len(values.of("speed")) != 1 or values.of("density"):
        return False
    counts_one = len(flows) == 1 and flows[0].meaning.unit in (None, units.COUNT)
    if flows and not (counts_one and np.mean(flows[0].numbers == 1) > 0.98):
        return False
    if not (flows or values.of("length") or "class" in cells or "vehicle" in cells):
        return False
    if TIME not in table or table[TIME].dtype.kind not in "Mf" or not (line := timeline_of(table)):
        return False
    steps = line.steps[np.isfinite(line.steps)]
    varied_lengths = any(len(pd.unique(column.numbers)) > 1 for column in values.of("length"))
    if len(steps) == 0 or np.median(steps) > (1800 if flows or varied_lengths else 120):
        return False
    if "class" in cells and not (flows or varied_lengths) and _has_a_row_per_class(table, cells):
        return False
    step = usual_step(steps[steps >= 0.5])
    cut_to_minutes = np.mean(steps == 0) > (0.5 if flows or values.of("length") else 0.85)
    return step is None or step < 20 or cut_to_minutes


def _has_a_row_per_class(table: pd.DataFrame, cells: dict[str, pd.Series]) -> bool:
    """Vehicles of one class would often share a time, or else times would seldom be shared."""
    rows = table.assign(**{CLASS: cells["class"]})
    moments, groups = (group_codes(rows, STATION, LANE, TIME, *x).max() + 1 for x in ([], [CLASS]))
    return groups > 0.95 * len(rows) and moments <= len(rows) / 2


def prepare(
    samples: Samples,
    grid: CellGrid,
    values: Values,
    spare: list[int],
    options: ReadOptions,
    agency_trucks: tuple[str, ...],
) -> None:
    """Give each vehicle its interval, its part of that interval's flow, and its kind."""
    table = samples.table
    require_times(samples)
    samples.timeline = timeline_of(table)
    steps = samples.timeline.steps if samples.timeline else np.array([])
    if (steps[np.isfinite(steps)] % 60).any():  # Within a whole minute, many vehicles look alike.
        mark_repeats(samples, [column.numbers for column in values], by_chance=True)
    period = float(options.aggregate or options.interval_s or USUAL_PERIOD_S)
    describe_vehicles(samples, grid, values, options.truck_labels, agency_trucks)
    starts = period_starts(table[TIME], period)
    mark(table, starts.isna(), Fault.BAD_TIME)
    sound = np.flatnonzero(~not_observations(table) & starts.notna())
    pool = group_codes(table.assign(**{TIME: starts}), STATION, LANE, TIME)[sound]
    require_one_stream(samples, grid, [*spare, *grid.with_role("vehicle")], sound, pool)
    if STATION in table and table[STATION].nunique() > len(table) / 4:
        samples.ask(
            f"In {grid.name}, hardly two vehicles pass the same place.",
            ("columns", "vehicle=NAME", "if the rows are samples of trajectories"),
        )
    if LANE in table:
        if not options.lanes and not values.of("lanes"):
            counted = (table[FAULT] == 0) & (table[LANE] != parsing.UNNAMED)
            lanes = lanes_in_use(group_codes(table, STATION), table[LANE], counted)
            values.add(Meaning("lanes"), "the lanes", lanes)
        del table[LANE]
    covered = _covered_s(table, starts, period)
    mark(table, covered < period / 2, Fault.GAPS)
    table[TIME] = starts
    values.forget("flow", "occupancy", "cars", "trucks", "truck_share")
    values.add(Meaning("flow", "veh/h"), "the vehicles", 3600 / covered)
    samples.interval_s, samples.timeline, samples.single_vehicles = period, None, True
    samples.notes.append(
        f"{len(table):,} single vehicles were pooled into intervals of {period:g} s, with the "
        f"harmonic mean for speed. {flag('aggregate')} sets another length."
    )


def require_times(samples: Samples) -> None:
    if TIME not in samples.table or samples.table[TIME].dtype.kind not in "Mf":
        raise InputError(
            f"{samples.name} lists vehicles, but has no times that can be read.",
            ("columns", "time=NAME"),
            ("columns", "time_s=NAME", "for a number of seconds"),
        )


def describe_vehicles(
    samples: Samples,
    grid: CellGrid,
    values: Values,
    trucks: tuple[str, ...],
    agency_trucks: tuple[str, ...],
) -> None:
    """Add each one's body, and its kind: by class where we know the trucks', else by length."""
    table, cells = samples.table, grid.cells()
    labels = parsing.names(cells["class"]) if "class" in cells else None
    for length in values.of("length"):
        if unit := length.meaning.unit:
            table[BODY] = length.numbers * units.factor("length", unit)
        else:
            name = grid.place(grid.with_role("length")[0])
            answers = (("columns", f"length_{each}={name}") for each in ("m", "ft", "cm"))
            samples.ask(f"{grid.name} gives no unit for {length.label}.", *answers)
    if labels is not None and agency_trucks and not trucks:  # A file may well have none of them.
        samples.notes.append(f"Trucks are the vehicles of class {', '.join(agency_trucks)}.")
        table[KIND] = np.where(labels.isin(agency_trucks), VehicleKind.TRUCK, VehicleKind.CAR)
    elif labels is not None and (trucks or BODY not in table or all(map(kind_of, labels.unique()))):
        kinds = kinds_of_rows(samples, labels, trucks)
        table[KIND] = np.where(kinds == VehicleKind.ALL, VehicleKind.OTHER, kinds)
    elif BODY in table:
        samples.notes.append(f"Trucks are the vehicles over {TRUCK_LENGTH_M} m.")
        sizes = [table[BODY] > TRUCK_LENGTH_M, table[BODY] > 0]
        table[KIND] = np.select(sizes, [VehicleKind.TRUCK, VehicleKind.CAR], VehicleKind.OTHER)
    else:
        table[KIND] = int(VehicleKind.OTHER)


def lanes_in_use(place: np.ndarray, lane: pd.Series, traffic: pd.Series) -> np.ndarray:
    """For each row, how many lanes at its `place`, a number, have more than stray `traffic`."""
    by_lane = traffic.groupby([place, lane.array], observed=True).sum()
    stray = (STRAY_SHARE * by_lane.groupby(level=0).transform("max")).clip(lower=1)
    return (by_lane > stray).groupby(level=0).sum().clip(lower=1).to_numpy(float)[place]


def _covered_s(table: pd.DataFrame, starts: pd.Series, period: float) -> np.ndarray:
    """For each vehicle, the seconds of its interval in which the detector was recording.

    A record begins and ends anywhere, as does an outage. It shows as a silence at the edge of an
    interval that is too long for the traffic in the rest of it.
    """
    seconds, begins = as_seconds(table[TIME]), as_seconds(starts)
    frame = pd.DataFrame({"station": group_codes(table, STATION), "begin": begins, "at": seconds})
    counted = frame[~not_observations(table) & (table[FAULT] != Fault.BAD_TIME.code)]
    spans = counted.groupby(["station", "begin"])["at"].agg(["min", "max", "size"]).reset_index()
    headway = (spans["max"] - spans["min"]) / (spans["size"] - 1)
    headway = headway.where(spans["size"] >= _LEAST_VEHICLES / 2)  # Fewer may be one platoon.
    by_station = spans.groupby("station")
    edges = (
        (spans["min"] - spans["begin"], spans["min"] - by_station["max"].shift(1)),
        (spans["begin"] + period - spans["max"], by_station["min"].shift(-1) - spans["max"]),
    )
    spans["covered"] = period
    for silence, gap in edges:
        cut = ~(gap < OUTAGE_S) & (headway > 0) & (silence > _SILENT_HEADWAYS * headway)
        spans["covered"] -= (silence - headway / 2).where(cut, 0)
    # A few vehicles at the very end of a busy record have no headway to judge by.
    beside = pd.concat([by_station["size"].shift(1), by_station["size"].shift(-1)], axis=1)
    stub = (
        beside.isna().any(axis=1) & headway.isna() & (beside.max(axis=1) >= 4 * spans["size"] + 6)
    )
    spans["covered"] = spans["covered"].mask(stub, period / _LEAST_VEHICLES)
    return frame.merge(spans, how="left")["covered"].fillna(period).to_numpy()
