"""The output of SUMO's induction loops (E1 detectors), as XML or as a table."""

from __future__ import annotations

from collections.abc import Iterator

from jaxtraffic.data.cells.layout import Grid, frame_grid
from jaxtraffic.data.cells.markup import Element, attribute_table
from jaxtraffic.data.headers import Meaning
from jaxtraffic.data.quantities.scaling import Values
from jaxtraffic.data.quantities.tables import Dialect
from jaxtraffic.data.samples import Samples
from jaxtraffic.errors import InputError

_MEANINGS = {
    "begin": Meaning("time", seconds=1.0),
    "end": Meaning("end"),
    "id": Meaning("station"),
    "flow": Meaning("flow", "veh/h", per_lane=True),
    "occupancy": Meaning("occupancy", "percent"),
    "harmonicMeanSpeed": Meaning("speed", "m/s"),
    "speed": Meaning("speed", "m/s"),
}


def sumo_grid(name: str, stream: Iterator[Element]) -> Grid:
    table = attribute_table(name, stream, "interval", [*_MEANINGS, "nVehContrib"])
    if "nVehContrib" not in table:
        raise InputError(
            f"{name} is not the output of SUMO's <inductionLoop>, the only kind of SUMO "
            "detector that is read. Add such loops to the simulation."
        )
    return frame_grid(name, "XML", table)


def sumo_dialect(grid: Grid) -> Dialect | None:
    names = [name.removeprefix("interval_") for name in grid.header]
    if "nVehContrib" not in names or "begin" not in names:
        return None
    harmonic = "harmonicMeanSpeed" in names
    meanings = {
        i: _MEANINGS[name]
        for i, name in enumerate(names)
        if name in _MEANINGS and not (harmonic and name == "speed")
    }

    def adjust(samples: Samples, values: Values) -> None:
        samples.trusted = True  # A simulation may well repeat itself.
        time = samples.table.get("time")
        if values.of("end") and time is not None and time.dtype.kind == "f":
            step = (values.of("end")[0].numbers - time).median()
            samples.interval_s = step if step > 0 else samples.interval_s
        mean = "harmonic" if harmonic else "arithmetic"
        samples.notes.append(f"Simulated. Each loop is a station, and speed is its {mean} mean.")

    return Dialect("SUMO induction loops", meanings, adjust=adjust)
