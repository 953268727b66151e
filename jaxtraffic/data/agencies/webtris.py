"""National Highways' WebTRIS and MIDAS reports: totals of a carriageway, in length classes."""

from __future__ import annotations

import re

import numpy as np

from jaxtraffic.data.cells.layout import Grid
from jaxtraffic.data.headers import Meaning, meaning
from jaxtraffic.data.quantities.tables import Dialect
from jaxtraffic.data.quantities.values import Values
from jaxtraffic.data.samples import INTERVAL, STATION, TIME, Fault, Samples, group_codes, mark
from jaxtraffic.data.units import COUNT, words

# The site report's names, then those of the web service's daily report.
_CLASSES = {
    "short": r"total flow vehicles (?:less than 5 2 m|5 21 m 6 6 m)|0 520 cm|521 660 cm",
    "long": r"total flow vehicles (?:6 61 m 11 6 m|above 11 6 m)|661 1160 cm|1160 cm",
}
_INTERVAL_S = 900


def webtris_dialect(grid: Grid) -> Dialect | None:
    names = [words(name) for name in grid.header]
    if "total carriageway flow" not in names and "time period ending" not in names:
        return None
    meanings = {i: found for i, name in enumerate(grid.header) if (found := meaning(name))}
    for i, name in enumerate(names):
        for role, form in _CLASSES.items():
            if re.fullmatch(form, name):
                meanings[i] = Meaning(role, lane=i)  # `lane` keeps the classes of a role apart.
    return Dialect(
        "WebTRIS",
        meanings,
        units={"flow": COUNT, "speed": "km/h"},
        date_order="dmy",
        station=_site(grid),
        totals=True,
        adjust=_adjust,
    )


def _site(grid: Grid) -> str | None:
    """The site's short number, from the two rows above the header."""
    for names, cells in zip(grid.preamble, grid.preamble[1:], strict=False):
        site = dict(zip(map(words, names), map(str.strip, cells), strict=False))
        for name in ("legacy midas id", "legacy id", "legacy tmu id", "legacy tame id", "midas id"):
            if site.get(name):
                return site[name]
    return None


def _adjust(samples: Samples, values: Values) -> None:
    table = samples.table
    if INTERVAL not in table:
        samples.interval_s = samples.interval_s or _INTERVAL_S
    for flow in values.of("flow"):
        mark(table, flow.numbers % 1 > 0, Fault.IMPUTED)  # No detector counts half a vehicle.
    if TIME in table and table[TIME].dtype.kind == "M":
        # Newer reports stamp a row with the last minute that it covers.
        table[TIME] = table[TIME].dt.floor(f"{_INTERVAL_S}s")
    if not (values.of("short") and values.of("long")):
        return
    short, long = (np.sum([c.numbers for c in values.of(role)], axis=0) for role in _CLASSES)
    unclassified = np.isnan(short + long)
    # Where a site classifies at all, a total without classes is the agency's estimate.
    site = group_codes(table, STATION)
    classifies = (np.bincount(site, ~unclassified) > 0)[site]
    for flow in values.of("flow"):
        mark(table, classifies & unclassified & (flow.numbers > 0), Fault.IMPUTED)
    share = long / np.where((short >= 0) & (short + long > 0), short + long, np.nan)
    values.add(Meaning("truck_share", "fraction"), "the length classes", share)
    samples.notes.append("Trucks are the vehicles over 6.6 m.")
