"""Records of single vehicles, made into rows that add up to the flow of their interval.

`tables.read_table` asks `are_single`, and then calls `prepare` in place of its steps for intervals.
`cleaning/pooling.py` adds the rows up.
"""

import numpy as np
import pandas as pd

from jaxtraffic.data import units
from jaxtraffic.data.cells.grid import CellGrid
from jaxtraffic.data.frames import group_codes, time_kind
from jaxtraffic.data.headers import Meaning
from jaxtraffic.data.quantities import parsing
from jaxtraffic.data.quantities.classes import TRUCK_LENGTH_M, kind_of, kinds_of_rows
from jaxtraffic.data.quantities.identity import mark_repeats, require_one_stream
from jaxtraffic.data.quantities.intervals import timeline, usual_step
from jaxtraffic.data.quantities.times import WHICH_TIME, as_seconds, period_starts
from jaxtraffic.data.quantities.values import Values
from jaxtraffic.data.samples import STRAY_SHARE, Fault, Samples, VehicleKind, mark, not_observations
from jaxtraffic.errors import InputError, flag

_USUAL_PERIOD_S = 60
_LEAST_VEHICLES = 10
_SILENT_HEADWAYS = 5  # So long with no vehicle is under 1% likely while the detector records.
OUTAGE_S = 600  # After a silence this long, the record may have stopped and begun again.


def are_single(samples: Samples, values: Values, cells: dict[str, pd.Series]) -> bool:
    """Whether each row is one vehicle: a speed, a length, a class or a count of 1, at any time."""
    table, flows = samples.table, values.of("flow")
    if len(table) < _LEAST_VEHICLES or len(values.of("speed")) != 1 or values.of("density"):
        return False
    counts_one = len(flows) == 1 and flows[0].meaning.unit in (None, units.COUNT)
    if flows and not (counts_one and np.mean(flows[0].numbers == 1) > 0.98):
        return False
    if not (
        time_kind(table) and (flows or values.of("length") or {"class", "vehicle"} & set(cells))
    ):
        return False
    steps = (steps := timeline(samples).steps)[np.isfinite(steps)]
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
    rows = table.assign(**{"class": cells["class"]})
    moments = group_codes(rows, "station", "lane", "time").max() + 1
    groups = group_codes(rows, "station", "lane", "time", "class").max() + 1
    return groups > 0.95 * len(rows) and moments <= len(rows) / 2


def prepare(samples: Samples, grid: CellGrid, values: Values, spare: list[int]) -> None:
    """Give each vehicle its interval, and its part of that interval's flow."""
    table, options, steps = samples.table, samples.options, timeline(samples).steps
    if (steps[np.isfinite(steps)] % 60).any():  # Within a whole minute, many vehicles look alike.
        mark_repeats(samples, [column.numbers for column in values], by_chance=True)
    # A vehicle with an unreadable speed has passed all the same.
    table["fault"] = table["fault"].mask(table["fault"] == Fault.BAD_NUMBER.code, np.uint8(0))
    period = period_s(samples)
    starts = period_starts(table["time"], period)
    mark(table, starts.isna(), Fault.BAD_TIME)
    sound = np.flatnonzero(~not_observations(table) & starts.notna())
    pool = group_codes(table.assign(time=starts), "station", "lane", "time")[sound]
    require_one_stream(samples, grid, [*spare, *grid.with_role("vehicle")], sound, pool)
    if "station" in table and table["station"].nunique() > len(table) / 4:
        samples.ask(
            f"In {grid.name}, hardly two vehicles pass the same place.",
            ("columns", "vehicle=NAME", "if the rows are samples of trajectories"),
        )
    if "lane" in table:
        if not options.lanes and not values.of("lanes"):
            counted = (table["fault"] == 0) & (table["lane"] != parsing.UNNAMED)
            lanes = lanes_in_use(group_codes(table, "station"), table["lane"], counted)
            values.add(Meaning("lanes"), "the lanes", lanes)
        del table["lane"]
    covered = _covered_s(table, starts, period)
    mark(table, covered < period / 2, Fault.GAPS)
    table["time"] = starts
    values.forget("flow", "occupancy", "cars", "trucks", "truck_share")
    values.add(Meaning("flow", "veh/h"), "the vehicles", 3600 / covered)
    samples.interval_s, samples.timeline = period, None
    samples.note(
        f"{len(table):,} single vehicles were pooled into intervals of {period:g} s, with the "
        f"harmonic mean for speed. {flag('aggregate')} sets another length."
    )


def period_s(samples: Samples) -> float:
    return float(samples.options.aggregate or samples.options.interval_s or _USUAL_PERIOD_S)


def describe_vehicles(
    samples: Samples, grid: CellGrid, values: Values, agency_trucks: tuple[str, ...]
) -> None:
    """Add each one's body, and its kind: by class where we know the trucks', else by length."""
    table, cells, trucks = samples.table, grid.cells(), samples.options.truck_labels
    if not time_kind(table):
        raise InputError(f"{samples.name} lists vehicles, but has no readable times.", *WHICH_TIME)
    labels = parsing.names(cells["class"]) if "class" in cells else None
    for length in values.of("length"):
        if unit := length.meaning.unit:
            table["body"] = length.numbers * units.factor("length", unit)
        else:
            name = grid.place(grid.with_role("length")[0])
            answers = (("columns", f"length_{each}={name}") for each in ("m", "ft", "cm"))
            samples.ask(f"{grid.name} gives no unit for {length.label}.", *answers)
    if labels is not None and agency_trucks and not trucks:  # A file may well have none of them.
        samples.note(f"Trucks are the vehicles of class {', '.join(agency_trucks)}.")
        table["kind"] = np.where(labels.isin(agency_trucks), VehicleKind.TRUCK, VehicleKind.CAR)
    elif labels is not None and (
        trucks or "body" not in table or all(map(kind_of, labels.unique()))
    ):
        kinds = kinds_of_rows(samples, labels)
        table["kind"] = np.where(kinds == VehicleKind.ALL, VehicleKind.OTHER, kinds)
    elif "body" in table:
        samples.note(f"Trucks are the vehicles over {TRUCK_LENGTH_M} m.")
        sizes = [table["body"] > TRUCK_LENGTH_M, table["body"] > 0]
        table["kind"] = np.select(sizes, [VehicleKind.TRUCK, VehicleKind.CAR], VehicleKind.OTHER)
    else:
        table["kind"] = int(VehicleKind.OTHER)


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
    seconds, begins = as_seconds(table["time"]), as_seconds(starts)
    frame = pd.DataFrame({"station": group_codes(table, "station"), "begin": begins, "at": seconds})
    counted = frame[~not_observations(table) & (table["fault"] != Fault.BAD_TIME.code)]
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
