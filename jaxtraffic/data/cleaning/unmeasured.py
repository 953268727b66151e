"""Values that look like a road's, but that nobody measured. No row is dropped here.

A detector that has no speed may write a default, or stop at a floor or a cap, which piles rows up
at one value. One that is failing has days, or a whole record, that break from the rest.
"""

import numpy as np
import pandas as pd

from jaxtraffic.data.samples import (
    DENSITY,
    FAULT,
    FIELD,
    FLOW,
    OCCUPANCY,
    SHARE,
    SPEED,
    SPEED_MARKER,
    STATION,
    TIME,
    Samples,
    subsample,
)
from jaxtraffic.data.units import KM_PER_MILE

_FEWEST_ROWS = 10
_PILE_SHARE, _PILE_HEIGHT = 0.05, 5
"""A pile has this share of its station's rows, and this many times those of any of the three
nearest speeds on each side. Rounding makes neighbours equally common, so it makes no pile."""
_NIGHT_HOURS = 5  # From midnight, when no road has a regular queue.
_FEWEST_DAYS = 3  # Of two, neither is the usual one.


def warn_of_speed_pile(samples: Samples) -> None:
    """From each detector's own rows, before any are dropped as stuck or averaged."""
    table = samples.table
    dated = TIME in table and table[TIME].dtype.kind == "M"
    # Our own CSV may be simulated or typed, unless it has dates.
    if SPEED not in table or samples.simulated or (samples.trusted and not dated):
        return
    rows = subsample(table)
    rows = rows[(rows[FAULT] == 0) & rows[SPEED].between(0, SPEED_MARKER, inclusive="neither")]
    rows = rows[rows[FLOW] > 0] if FLOW in rows else rows
    if len(rows) < _FEWEST_ROWS:
        return
    station = rows[STATION] if STATION in rows else pd.Series("", rows.index)
    counts = rows.groupby([station, rows[SPEED]], observed=True).size()
    own = counts.groupby(level=0, observed=True)
    nearby = np.fmax.reduce([own.shift(by).to_numpy() for by in (-3, -2, -1, 1, 2, 3)])
    least = np.maximum(_FEWEST_ROWS, _PILE_SHARE * own.transform("sum"))
    piles = counts[(counts >= least) & (counts > _PILE_HEIGHT * nearby)]
    seen: dict[str, dict[str, str]] = {}  # by the speed, and then by the station
    for name, value in piles.groupby(level=0, observed=True).idxmax():
        theirs = rows[station == name]
        piled = theirs[SPEED] == value
        if (piled & ~piled.shift(fill_value=False)).sum() < 2:
            continue  # One unbroken run is a stuck detector, which faults.py drops.
        meaning = "as if it were a default for when nothing was measured"
        if value == theirs[SPEED].max():
            meaning = "and none is faster. If speeds stop there, the free flow is lost or too slow"
        elif value == theirs[SPEED].min():
            meaning = "and none is slower. If speeds stop there, every jam's density is too low"
        speed = f"{value / KM_PER_MILE:.4g} mph" if samples.units == "us" else f"{value:.4g} km/h"
        when = f" ({_dates(theirs[TIME][piled])})" if dated else ""
        seen.setdefault(speed, {})[name] = (
            f"{piled.mean():.0%} of the rows{f' of {name}' * bool(name)} have a speed of exactly "
            f"{speed}{when}, {meaning}."
        )
    unused = [("columns", "_=NAME", "for the speed, to use the occupancy")] * (OCCUPANCY in table)
    for speed, texts in seen.items():
        omit = ("omit", f"NAME={speed.split()[0]}", "to leave out those rows")
        samples.doubt("speed", texts, omit, *unused)


def warn_of_breaks(table: pd.DataFrame, samples: Samples) -> None:
    """Of a station's days that break from the usual day of all stations.

    Loops' own lengths differ by half, snow takes a third off the speed, and a weekday has at least
    half a Sunday's share of cars. The factors here lie beyond those.
    """
    if TIME not in table or table[TIME].dtype.kind != "M":
        return
    rows = table if len(table) < 500_000 else subsample(table)
    measures = []
    if {OCCUPANCY, DENSITY} <= set(rows) and FIELD not in rows:
        lengths = (10 * rows[OCCUPANCY] / rows[DENSITY]).where(rows[OCCUPANCY] > 0)
        measures.append(("Occupancy implies vehicles of", "{:.1f} m", lengths, 1 / 2, 2.0))
    if SPEED in rows and str(rows[TIME].dt.tz) != "UTC":  # Its night may be the road's rush hour.
        night = rows[SPEED].where(rows[TIME].dt.hour < _NIGHT_HOURS)
        measures.append(("Traffic at night runs at", "{:.0f} km/h", night, 1 / 2, np.inf))
    if SHARE in rows:
        measures.append(("The cars' share is", "{:.0%}", 1 - rows[SHARE], 1 / 4, np.inf))
    keys = [rows.get(STATION, pd.Series("", rows.index)), rows[TIME].dt.normalize()]
    for words, form, measure, least, most in measures:
        days = measure.groupby(keys, observed=True).agg(["median", "count"])
        days = days["median"][days["count"] >= _FEWEST_ROWS]
        usual = days.quantile(0.5, "higher") if len(days) >= _FEWEST_DAYS else np.nan
        odd = days[(days < least * usual) | (days > most * usual)]
        texts = {
            name: f"{words} {form.format(own.iloc[0])}{f' at {name}' * bool(name)} on "
            f"{_dates(own.index.get_level_values(1).to_series())}, against the usual "
            f"{form.format(usual)}. The detector may have failed."
            for name, own in odd.groupby(level=0, observed=True)
        }
        if texts:
            samples.warn(texts)


def _dates(times: pd.Series) -> str:
    days = [f"{day:%Y-%m-%d}" for day in sorted(times.dropna().dt.normalize().unique())]
    return " and ".join(days) if len(days) < 4 else f"{len(days)} days from {days[0]} to {days[-1]}"
