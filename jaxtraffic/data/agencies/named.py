"""Sources that differ from any other table only in the names of their columns."""

from __future__ import annotations

from dataclasses import replace

from jaxtraffic.data.cells.layout import Grid
from jaxtraffic.data.headers import Meaning
from jaxtraffic.data.quantities import parsing
from jaxtraffic.data.quantities.tables import Dialect
from jaxtraffic.data.units import COUNT, words

# Of two names for one role, the first that a table has is used.
_NDW = {
    "start meetperiode": Meaning("time"),
    "eind meetperiode": Meaning("end"),
    "id meetlocatie": Meaning("station"),
    "naam meetlocatie mst": Meaning("station"),
    "naam meetlocatie": Meaning("station"),
    "rijstrook rijbaan": Meaning("lane"),
    "totaal aantal rijstroken": Meaning("lanes"),
    "voertuigcategorie": Meaning("class", part="vehicle"),
    "gem intensiteit": Meaning("flow", "veh/h"),
    "gem snelheid": Meaning("speed", "km/h"),
    "data error intensiteit": Meaning("faulty"),
}
_UTD19 = {
    "day": Meaning("date"),
    "interval": Meaning("time", seconds=1.0),
    "detid": Meaning("station"),
    "city": Meaning("direction"),  # Like a direction, it tells apart stations of one name.
    "flow": Meaning("flow", "veh/h"),
    "occ": Meaning("occupancy"),
    "speed": Meaning("speed"),
    "error": Meaning("faulty"),
}
_FINTRAFFIC_HEADER = (
    *("id", "year", "day", "hour", "minute", "second", "hund second", "length", "lane"),
    *("direction", "vehicle", "speed", "faulty", "total time", "time interval", "queue start"),
)
_FINTRAFFIC = {
    **{name: Meaning(name) for name in ("year", "day", "hour", "minute", "second", "date")},
    **{name: Meaning(name) for name in ("lane", "direction", "faulty")},
    "id": Meaning("station"),
    "length": Meaning("length", "m"),
    "vehicle": Meaning("class"),
    "speed": Meaning("speed", "km/h"),
}
_VISSIM = {
    "timeint": Meaning("time", seconds=1.0),
    "datacollectionmeasurement": Meaning("station"),
    "vehs all": Meaning("flow", COUNT),
    "speedavgharm all": Meaning("speed"),
    "speedavgarith all": Meaning("speed"),
    "occuprate all": Meaning("occupancy"),
}
# The names that give a source away, its columns, and what else it leaves unsaid.
_SOURCES = (
    ({"start meetperiode"}, _NDW, Dialect("NDW", totals=True, date_order="dmy")),
    ({"day", "interval", "detid", "flow"}, _UTD19, Dialect("UTD19", units={"speed": "km/h"})),
    (
        {"hund second", "vehicle", "speed"},
        _FINTRAFFIC,
        Dialect("Fintraffic", truck_classes=("2", "3", "4", "5"), single_vehicles=True),
    ),
    ({"timeint", "vehs all"}, _VISSIM, Dialect("Vissim", totals=True, simulated=True)),
)


def named_dialect(grid: Grid) -> Dialect | None:
    # Vissim writes the table's name before that of its first column.
    names = [words(name.rpartition(":")[2]) for name in grid.header]
    if not names and _is_raw_fintraffic(grid):
        names = list(_FINTRAFFIC_HEADER)
    for signs, columns, dialect in _SOURCES:
        if signs <= set(names):
            chosen: dict[str, tuple[int, Meaning]] = {}
            for name, meaning in columns.items():
                if name in names:
                    chosen.setdefault(meaning.role, (names.index(name), meaning))
            return replace(dialect, meanings=dict(chosen.values()))
    return None


def _is_raw_fintraffic(grid: Grid) -> bool:
    """The agency's own files have no header, but give each time twice."""
    if grid.width != len(_FINTRAFFIC_HEADER) or grid.body.empty:
        return False
    first = parsing.plain_numbers(grid.body.iloc[0, [3, 4, 5, 6, 13]])
    return first is not None and 0 < first[4] == first[:4] @ [360_000, 6000, 100, 1]
