"""Values that may be wrong, though no rule can prove it. `Samples.suspect` asks about them.

A wrong unit or number of lanes shows in the quantiles of the whole table, so that a few bad rows
neither raise nor hide it. A failing detector shows as a station or a day that breaks from the rest,
or as a pile of rows at one speed: a default, a floor or a cap.
"""

import numpy as np
import pandas as pd

from jaxtraffic.data.cleaning.faults import TOO_HIGH, TOTALS, looks_like_totals
from jaxtraffic.data.cleaning.occupancy import NO_OCCUPANCY, TENTHS
from jaxtraffic.data.frames import group_codes, subsample, time_kind
from jaxtraffic.data.quantities.parsing import listing
from jaxtraffic.data.quantities.times import MOMENT
from jaxtraffic.data.samples import FEW, HIGH_FLOW, MEASURED, RARE, SPEED_MARKER, Fault, Samples
from jaxtraffic.data.units import KM_PER_MILE
from jaxtraffic.errors import Answer

_FAST, _SLOW, _LOW_FLOW = 150, 40, 200
_USUAL = 0.8  # a quantile that lies in free flow, and below the tail of a noisy loop
_LEAST_ROWS = 10
_PILE_HEIGHT = 5
"""A pile has over a `FEW` of its station's rows, and this many times those of any of the three
nearest speeds on each side. Rounding makes neighbours equally common, so it makes no pile."""
_PILE_ROWS = 100_000  # Enough to find those of a thousand stations.
_DAY_US = 86_400_000_000
_NIGHT_US = _DAY_US * 5 // 24  # From midnight to five, no road has a regular queue.
_FEWEST_DAYS = 3  # Of two, neither is the usual one.
_COUNTS = ("units", "flow=count", "if the flows are counts")
_OTHER_SPEEDS = ("units", "speed=m/s"), ("units", "speed=mph")
_FRACTION = ("units", "occupancy=fraction", "if it runs from 0 to 1")


def check_values(samples: Samples) -> None:
    """The last check, on the usable rows per lane. It waits until the other questions are met."""
    if any(question.kind != "suspect" for question in samples.questions):
        return
    rows = subsample(samples.table.filter([*MEASURED, "station", "field_length", "fault"]))
    impossible, rows = rows["fault"] == Fault.IMPOSSIBLE.code, rows[rows["fault"] == 0]
    hours = (samples.interval_s or 0) / 3600
    if hours > 1 and len(rows) >= _LEAST_ROWS and not samples.options.aggregate:
        said = f"Each row is a mean over {hours:g} hours, which mixes free flow with queues."
        samples.suspect(f"{said} Export rows of an hour or less, if you can.")
    remarks = len(samples.questions + samples.notes)
    if not samples.fixed_units:
        _check_units(samples, rows, impossible)
    if not samples.simulated:
        if remarks == len(samples.questions + samples.notes):  # Or else every station is odd.
            _check_stations(samples, rows)
        _check_days(samples)


def _check_units(samples: Samples, rows: pd.DataFrame, impossible: pd.Series) -> None:
    density, speed, flow, occupancy = (rows.get(x, pd.Series(np.nan, rows.index)) for x in MEASURED)
    top_flow, top_speed = (each.quantile(1 - RARE, "lower") for each in (flow, speed))
    is_nominal = "field_length" in rows
    if len(rows) and looks_like_totals(rows):
        samples.suspect(*TOO_HIGH)
    elif speed.quantile(_USUAL) > _FAST and "speed=km/h" not in samples.read_as:
        kmh = ("units", "speed=km/h", "if they were so already")
        cures: list[Answer] = [TOTALS, _FRACTION] if is_nominal else [kmh]
        samples.suspect(f"Speeds above {_FAST} km/h are common.", *cures)
    elif impossible.sum() > max(4, 0.2 * len(impossible)):
        # A wrong unit can put the busiest or the fastest rows out of range, and leave the rest.
        seen = f"{impossible.mean():.0%} of the rows were dropped as impossible."
        samples.suspect(seen, TOTALS, _FRACTION if is_nominal else ("units", "QUANTITY=UNIT"))
    if len(rows) < _LEAST_ROWS:
        return
    if top_speed < _SLOW:
        cures = [TENTHS, _COUNTS] if is_nominal else [*_OTHER_SPEEDS]
        samples.suspect(f"Hardly a speed reaches {_SLOW} km/h.", *cures)
    # A few slow vehicles at night are no congestion, which carries much of the highest flow.
    congested = density[(speed < 0.6 * speed.quantile(0.9)) & (flow > 0.4 * top_flow)]
    # A quiet road is no wonder if its vehicles were counted, or if it may be a ramp.
    is_quiet = "flow=count" in samples.read_as or (samples.trusted and "density" not in rows)
    if top_flow < 5 and density.quantile(1 - RARE) < 0.4:
        samples.suspect("Hardly a density reaches 1 veh/km.", ("units", "density=veh/m"))
    elif top_flow < _LOW_FLOW and not is_quiet:
        samples.suspect(f"Hardly a flow reaches {_LOW_FLOW} veh/h a lane.", _COUNTS)
    elif top_flow < 900 and len(congested) >= 0.05 * len(rows) and congested.median() <= 20:
        seen = f"Traffic is congested at only {congested.median():.2g} veh/km a lane."
        samples.suspect(seen, _COUNTS, ("lanes", "N", "if there are fewer"))
    if abs((ratio := (flow / (density * speed)).dropna().quantile(0.5)) - 1) > 0.2:
        seen = f"Flow is typically {ratio:.3g} times density × speed, which it should equal."
        samples.suspect(seen, ("units", "QUANTITY=UNIT"), ("columns", "_=NAME", "to skip one"))
    length = (10 * occupancy[occupancy > 0] / density).dropna().quantile(0.5)
    if not is_nominal and (length <= 2.5 or length >= 15):
        cures = [_FRACTION, TOTALS] if length <= 2.5 else [TENTHS, _COUNTS]
        seen = f"Occupancy and density imply vehicles of {length:.2g} m."
        samples.suspect(seen, *cures, NO_OCCUPANCY)


def _check_stations(samples: Samples, rows: pd.DataFrame) -> None:
    if not {"station", "speed", "flow"} <= set(rows):
        return
    stations = rows.groupby("station", sort=False, observed=True)
    top = stations[["speed", "flow"]].quantile(_USUAL)[stations.size() >= _LEAST_ROWS]
    odd = top.index[~top["speed"].between(15, 200) | (top["flow"] > HIGH_FLOW)]
    if len(odd):
        samples.suspect(
            f"The usual speeds or flows of station {listing(odd, 4)} are not those of one lane. "
            "It may be faulty, or differ in lanes or units.",
            rows=samples.table["station"].isin(odd),
        )


def _check_days(samples: Samples) -> None:
    """Ask about a station's days on which half of the rows break from the median of all stations.

    Loops' own lengths differ by half, snow takes a third off the speed, and a weekday has at least
    half a Sunday's share of cars. The factors here lie beyond those.
    """
    table = samples.table
    if time_kind(table) != "M":
        return
    clock = table["time"].dt.tz_localize(None).to_numpy(MOMENT).view(np.int64)
    station = pd.Categorical(table["station"] if "station" in table else np.zeros(len(table), bool))
    usable = (table["fault"] == 0).to_numpy() & table["time"].notna().to_numpy()

    def day_of(rows: np.ndarray | slice) -> np.ndarray:
        return clock[rows] // _DAY_US * len(station.categories) + station.codes[rows]

    def check(words: str, form: str, values: np.ndarray, judged: np.ndarray, limits: tuple) -> None:
        some = subsample(pd.DataFrame({"value": values, "judged": judged}, copy=False))
        usual = float(some["value"][some["judged"]].quantile(0.5))
        breaks = judged & ((values < limits[0] * usual) | (values > limits[1] * usual))
        if breaks.sum() < _LEAST_ROWS / 2:
            return
        day, distinct = pd.factorize(day_of(at := np.flatnonzero(judged)))
        enough = (size := np.bincount(day)) >= _LEAST_ROWS
        odd = enough & (np.bincount(day, breaks[at]) >= size / 2)
        if odd.any() and enough.sum() >= _FEWEST_DAYS:
            rows = np.isin(day_of(slice(None)), distinct[odd])
            seen, norm = map(form.format, (np.median(values[rows & breaks]), usual))
            said = f"{words} {seen}{_where(table[rows & usable])}, against the usual {norm}."
            samples.suspect(f"{said} The detector may have failed.", rows=rows)

    if {"occupancy", "density"} <= set(table) and "field_length" not in table:
        with np.errstate(all="ignore"):
            lengths = 10 * (table["occupancy"].to_numpy() / table["density"].to_numpy())
        check("Vehicles seem to be", "{:.1f} m long", lengths, usable & (lengths > 0), (1 / 2, 2))
    if "speed" in table and str(table["time"].dt.tz) != "UTC":  # Its night may be the rush hour.
        speed, night = table["speed"].to_numpy(), clock // _DAY_US * _DAY_US + _NIGHT_US > clock
        check("Traffic at night runs at", "{:.0f} km/h", speed, usable & night, (1 / 2, np.inf))
    if "truck_share" in table:
        cars = 1 - table["truck_share"].to_numpy()
        check("The cars' share is", "{:.0%}", cars, usable & (cars >= 0), (1 / 4, np.inf))


def check_speed_piles(samples: Samples) -> None:
    """From each detector's own rows, before any are dropped as stuck or averaged."""
    table, wanted = samples.table, samples.options.stations
    # Our own CSV may be simulated or typed, unless it has dates.
    if "speed" not in table or samples.simulated or (samples.trusted and time_kind(table) != "M"):
        return
    rows = subsample(table.filter(["station", "speed", "flow", "fault"]), _PILE_ROWS)
    chosen = (rows["fault"] == 0) & rows["speed"].between(0, SPEED_MARKER, inclusive="neither")
    if wanted and "station" in rows:
        chosen &= rows["station"].isin(wanted)
    rows = rows[chosen & (rows.get("flow", 1) > 0)]
    if len(rows) < _LEAST_ROWS:
        return
    # One key sorts the rows by station and then by speed.
    key = group_codes(rows, "station") * SPEED_MARKER + rows["speed"].to_numpy()
    keys, counts = np.unique(key, return_counts=True)
    station = (keys // SPEED_MARKER).astype(int)
    piles: dict[tuple[float, str], list[str]] = {}  # the stations, by the speed and its meaning
    least = np.maximum(_LEAST_ROWS, FEW * np.bincount(station, counts))
    for i in np.flatnonzero(counts >= least[station]):
        near = np.r_[max(i - 3, 0) : i, i + 1 : min(i + 4, len(keys))]
        near = near[station[near] == station[i]]
        if len(near) and counts[i] > _PILE_HEIGHT * counts[near].max():
            at = np.flatnonzero(key[key // SPEED_MARKER == station[i]] == keys[i])
            if np.ptp(at) >= len(at):  # One unbroken run is a stuck detector, which is dropped.
                meaning = "as if it were a default for when nothing was measured"
                if near.max() < i or near.min() > i:
                    meaning = f"and none is {'faster' if near.max() < i else 'slower'}"
                first = rows.iloc[np.argmax(key == keys[i])]
                piles.setdefault((first["speed"], meaning), []).append(first.get("station"))
    for (value, meaning), names in piles.items():
        piled = (table["speed"] == value) & ("station" not in table or table["station"].isin(names))
        speed = f"{value / KM_PER_MILE:.4g} mph" if samples.units == "us" else f"{value:.4g} km/h"
        unused = [("columns", "_=NAME", "for the speed, to use the occupancy")]
        said = f"{piled.sum():,} rows{_where(table[piled])} have a speed of exactly {speed}"
        samples.suspect(f"{said}, {meaning}.", *unused * ("occupancy" in table), rows=piled)


def _where(rows: pd.DataFrame) -> str:
    """Their stations and days, in words."""
    at = f" at {listing(rows['station'].unique(), 4)}" if "station" in rows else ""
    if time_kind(rows) != "M":
        return at
    days = rows["time"].dropna().dt.normalize().drop_duplicates().sort_values()
    return f"{at} on {listing(days.dt.date, 3)}"
