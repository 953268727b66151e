"""Trajectories to rows, by Edie's definitions.

In a cell of road and time with the area A, let the vehicles spend the time T and travel the
distance D. Then density = T / A, flow = D / A and speed = D / T. A vehicle moves at a steady speed
from one of its samples to the next, and each such step is cut exactly where it leaves a cell.
Each vehicle's part of a cell becomes a row, and `cleaning/pooling.py` adds them up.
"""

import numpy as np
import pandas as pd

from jaxtraffic.data import units
from jaxtraffic.data.cells.files import check_rows
from jaxtraffic.data.cells.grid import TEXT, CellGrid
from jaxtraffic.data.frames import group_codes
from jaxtraffic.data.quantities import vehicles
from jaxtraffic.data.quantities.identity import require_one_stream
from jaxtraffic.data.quantities.times import as_seconds, duration, period_starts
from jaxtraffic.data.quantities.values import Values
from jaxtraffic.data.samples import HIGHEST, Fault, Samples, mark
from jaxtraffic.errors import InputError, flag

USUAL_SECTION_M = 100
_GAP_STEPS = 10  # So many of the usual steps with no sample are a gap.


def are_trajectories(table: pd.DataFrame, values: Values) -> bool:
    """Whether vehicles are seen at many positions, and not at one for each station."""
    if values.of("flow", "density") or not values.of("position"):
        return False
    places = pd.Series(values.of("position")[0].numbers).groupby(group_codes(table, "station"))
    return bool((places.max() > places.min()).any())


def read_trajectories(
    samples: Samples, grid: CellGrid, values: Values, spare: list[int]
) -> Samples:
    """A row for each vehicle, section and interval. What was read as a station names a road."""
    table, options, position = samples.table, samples.options, values.of("position")[0]
    if position.meaning.unit is None:
        name = grid.place(grid.with_role("position")[0])
        answers = (("columns", f"position_{unit}={name}") for unit in ("m", "km", "ft"))
        raise InputError(f"{grid.name} has no positions with a unit.", *answers)
    period, section = vehicles.period_s(samples), float(options.section or USUAL_SECTION_M)
    origin = period_starts(table["time"].dropna().nsmallest(1), period)
    points = table.filter(["station", "lane", "kind", "body"]).assign(
        vehicle=pd.factorize(grid.cells()["vehicle"])[0],
        t=as_seconds(table["time"]) - as_seconds(origin).sum(),  # type: ignore[union-attr]
        x=position.numbers * (1000 * units.factor("position", position.meaning.unit)),
    )
    for speed in values.of("speed"):  # Steps between noisy positions would widen the spread.
        if unit := options.unit_of.get("speed") or speed.meaning.unit:
            points["speed"] = speed.numbers * units.factor("speed", unit)
    is_sound = np.isfinite(points["t"] + points["x"]) & (table["fault"] == 0)
    steps = _steps(grid.name, points[is_sound & (points["vehicle"] >= 0)])
    first = steps.drop_duplicates("track")
    pool = first.groupby(["road", first["t"] // period], observed=True).ngroup().to_numpy()
    require_one_stream(samples, grid, spare, first.index.to_numpy(), pool)

    watched = _watched(steps, section)
    cuts = steps["dx"].abs() / section + steps["dt"] / period
    check_rows(f"{grid.name}, once cut,", cuts.sum())
    pieces = _cut(_cut(steps, "t", period, "interval"), "x", section, "section", watched)
    if pieces.empty:
        raise InputError(f"{grid.name} has no stretch of road that its vehicles all travel.")
    rows = _edie(pieces, watched, _recorded_s(steps, period), section, period, options.lanes)
    if not options.lanes and "lane" not in table:
        samples.ask(f"{grid.name} doesn't say how many lanes the road has.", ("lanes", "N"))
    seconds = rows.pop("interval") * period
    rows["time"] = origin.iloc[0] + (seconds if origin.dtype.kind == "f" else duration(seconds))
    samples.corridors = rows.pop("road").groupby(rows["station"], observed=True).first().to_dict()
    samples.table, samples.interval_s, samples.timeline = rows, period, None
    samples.trusted = samples.fixed_units = True
    samples.note(
        f"{len(first):,} trajectories were cut into sections of {section:g} m and intervals of "
        f"{period:g} s, by Edie's definitions. {flag('section')} and {flag('aggregate')} set those."
    )
    return samples


def _steps(name: str, points: pd.DataFrame) -> pd.DataFrame:
    """Each sample that its vehicle's next one follows, with `dt` and `dx` to it, along its `road`.

    Vehicles whose positions fall are on a road of their own, with the positions negated.
    """
    track = group_codes(points, "station", "vehicle")
    order = np.lexsort((points["t"], track))
    steps = points.take(order)
    steps[["dt", "dx"]] = -steps[["t", "x"]].diff(-1)
    has_next = np.diff(track[order], append=-1) == 0
    is_possible = 3.6 * steps["dx"].abs() <= HIGHEST["speed"] * steps["dt"]
    is_step = has_next & is_possible & (steps["dt"] > 0)
    # A jump may be a lap of a ring, but no vehicle is in two places at once.
    jumps, is_instant = has_next & ~is_possible, steps["dt"] == 0
    if not is_step.any() or jumps[has_next].mean() > 0.05 or (jumps & is_instant).mean() > 0.002:
        raise InputError(
            f"In {name}, the samples of a vehicle's number don't follow one vehicle along a road.",
            ("columns", "station=NAME", "if the numbers are reused on several roads or runs"),
            ("columns", "position_ft=NAME", "or the like, if the unit is wrong"),
            ("columns", "_=NAME", "for those numbers, if each row is a vehicle at a detector"),
        )
    # After a gap in its samples, a number is the same vehicle's only if it soon shows further on.
    is_short = is_step & (steps["dt"] <= _GAP_STEPS * steps["dt"][is_step].median())
    onward = steps["dx"] * (steps["dx"] * is_short).groupby(track[order]).transform("sum") >= 0
    is_step &= is_short | (onward & (steps["dt"] <= vehicles.OUTAGE_S))
    steps = steps.assign(track=np.cumsum(~is_step & ~(has_next & is_instant)))[is_step]
    road = (
        steps["station"].astype(TEXT) + " "
        if "station" in steps
        else pd.Series("", steps.index, TEXT)
    )
    travel = steps["dx"].groupby(steps["track"]).transform("sum")
    # One that hardly moves goes the way of most, whatever its jitter.
    usual = np.where(travel.groupby(road).transform("sum") < 0, -1, 1)
    sign = np.where(travel.abs() > 10, np.sign(travel), usual)
    road = road.mask(sign < 0, road + "back ").astype("category")
    return steps.assign(x=sign * steps["x"], dx=sign * steps["dx"], road=road)


def _watched(steps: pd.DataFrame, section: float) -> pd.DataFrame:
    """Each road's `low` and `high` position, between which every vehicle that passes is tracked.

    Tracks begin a little way past the entrance, each at its own place, and end so before the exit.
    """
    ends = steps.assign(to=steps["x"] + steps["dx"], until=steps["t"] + steps["dt"])
    spans = {"low": ("x", "min"), "high": ("to", "max"), "step": ("dx", "max")}
    times = {"begin": ("t", "min"), "end": ("until", "max")}
    tracks = ends.groupby(["road", "track"], observed=True).agg(**spans, **times)
    roads = {}
    for road, own in tracks.groupby("road", observed=True):
        low, high = own["low"].quantile(0.01, "lower"), own["high"].quantile(0.99, "higher")
        reach = max(own["step"].quantile(0.99), min(section, high - low) / 4)
        # Those that were already there at the start, or still at the end, show neither.
        entered = own["low"][(own["begin"] > tracks["begin"].min()) & (own["low"] <= low + reach)]
        left = own["high"][(own["end"] < tracks["end"].max()) & (own["high"] >= high - reach)]
        roads[road] = max([low, *entered]), min([high, *left])
    return pd.DataFrame.from_dict(roads, "index", columns=["low", "high"])


def _recorded_s(steps: pd.DataFrame, period: float) -> pd.Series:
    """The seconds of each interval in which tracking was on. A long silence is a pause in it."""
    moments = np.unique(np.r_[steps["t"], steps["t"] + steps["dt"]])
    gaps = np.diff(moments)
    elapsed = np.r_[0, np.cumsum(gaps * (gaps <= max(vehicles.OUTAGE_S, steps["dt"].max())))]
    seen = np.unique(moments // period).astype(int)
    start, end = (np.interp((seen + side) * period, moments, elapsed) for side in (0, 1))
    return pd.Series(end - start, seen)


def _cut(
    steps: pd.DataFrame, axis: str, width: float, cell: str, within: pd.DataFrame | None = None
) -> pd.DataFrame:
    """Cut each step where its `axis`, "t" or "x", crosses a multiple of `width`.

    Each piece gets the number of its `cell`. What lies outside its road's range `within` goes.
    """
    start, change = steps[axis].to_numpy(), steps["d" + axis].to_numpy()
    first, last = (end(start, start + change) // width for end in (np.minimum, np.maximum))
    count = (last - first + 1).astype(int)
    step = np.repeat(np.arange(len(steps)), count)
    number = first[step] + np.arange(len(step)) - (np.cumsum(count) - count)[step]
    edges = np.array([number, number + 1]) * width
    if within is not None:
        limits = within.reindex(steps["road"].cat.categories).to_numpy()
        edges = edges.clip(*limits[steps["road"].cat.codes.to_numpy()[step]].T)
    start, change = start[step], change[step]
    with np.errstate(divide="ignore", invalid="ignore"):
        crossings = ((edges - start) / change).clip(0, 1)
    entry, leave = crossings.min(axis=0), crossings.max(axis=0)
    standing = change == 0
    entry[standing], leave[standing] = 0, ((edges[0] <= start) & (start < edges[1]))[standing]
    pieces = steps.take(step).assign(**{cell: number.astype(int)})
    for name in ("t", "x"):
        pieces[name] += entry * pieces["d" + name]
        pieces["d" + name] *= leave - entry
    return pieces[pieces["dt"] > 1e-9]


def _edie(
    pieces: pd.DataFrame,
    watched: pd.DataFrame,
    recorded_s: pd.Series,
    section: float,
    period: float,
    lanes: int | None,
) -> pd.DataFrame:
    """Each vehicle's part of each cell, per lane. A cell's area is what was watched of it."""
    if "lane" in pieces and not lanes:
        place = group_codes(pieces, "road", "section")
        pieces = pieces.assign(lanes=vehicles.lanes_in_use(place, pieces["lane"], pieces["dt"]))
    speed = 3.6 * pieces["dx"] / pieces["dt"]
    own = pieces["speed"].where(pieces["speed"] >= 0, speed) if "speed" in pieces else speed
    moments = {"own": own * pieces["dt"], "squared": own**2 * pieces["dt"]}
    groups = pieces.assign(**moments).groupby(
        ["interval", "road", "section", "track"], observed=True
    )
    sums = groups[["dt", "dx", *moments]].sum().reset_index(drop=True)
    rows = groups[list(pieces.filter(["kind", "body", "lanes"]))].first().reset_index()
    low, high = watched.loc[rows["road"]].to_numpy().T
    start, end = np.clip(np.array([rows["section"], rows["section"] + 1]) * section, low, high)
    seconds = recorded_s.reindex(rows["interval"], fill_value=period).to_numpy()
    rows["station"] = rows["road"].astype(TEXT) + (section * rows["section"]).map(
        "{:.10g} m".format
    )
    rows["position"], rows["lanes"] = (start + end) / 2000, rows.get("lanes", float(lanes or 1))
    rows["density"] = 1000 * sums["dt"] / ((end - start) * seconds * rows["lanes"])
    rows["speed"] = (3.6 * sums["dx"] / sums["dt"]).clip(0)
    rows["reported_speed"] = mean = sums["own"] / sums["dt"]
    rows["speed_sd"] = (sums["squared"] / sums["dt"] - mean**2).clip(0) ** 0.5
    rows["fault"] = np.uint8(0)
    mark(rows, seconds < period / 2, Fault.GAPS)
    # A scrap at the end of a road holds too few vehicles to be a station.
    is_station = end - start >= np.minimum(section, high - low) / 2
    return rows[is_station].drop(columns=["section", "track"]).reset_index(drop=True)
