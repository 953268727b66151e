"""A table's numeric columns, each with its meaning, and their conversion to our units.

`tables.read_table` fills `Values` from the cells. Once the rows' intervals are known,
`convert_units` makes them veh/h, veh/km, km/h and percent.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from jaxtraffic.data import units
from jaxtraffic.data.headers import SIGNS_OF_TRAFFIC, Meaning
from jaxtraffic.data.samples import MEASURED, QUANTITIES, Samples
from jaxtraffic.errors import InputError

_CLASS_ROLES = {
    "speed": ("car_speed", "truck_speed", "speed_sd"),
    "flow": ("cars", "trucks"),
    "length": ("car_body", "truck_body"),
}
_LEAST_MARKER = 99  # Markers for missing, such as 99, 255 and 9999, begin here.


@dataclass
class Column:
    meaning: Meaning
    label: str
    numbers: np.ndarray


class Values(list[Column]):
    """A table's numeric columns. Each has a number for every row of `Samples.table`."""

    def add(self, meaning: Meaning, label: str, numbers: np.ndarray, *, suffix: str = "") -> None:
        """`suffix` is the unit that stood in the cells themselves."""
        if suffix:
            role = "truck_share" if (meaning.role, suffix) == ("trucks", "%") else meaning.role
            unit = units.find_unit(units.quantity_of(role), units.words(suffix))
            clashes = meaning.unit not in (None, unit) and suffix != "%"
            if role in QUANTITIES and (unit is None or clashes):
                raise InputError(
                    f'The cells of {label} end in "{suffix}", not its unit. Remove it.'
                )
            meaning = replace(meaning, role=role, unit=unit)
        self.append(Column(meaning, label, numbers))

    def of(self, *roles: str) -> list[Column]:
        return [column for column in self if column.meaning.role in roles]

    def by_lane(self, role: str) -> dict[int | None, np.ndarray]:
        return {column.meaning.lane: column.numbers for column in self.of(role)}

    def forget(self, *roles: str) -> None:
        self[:] = [column for column in self if column.meaning.role not in roles]

    def drop_empty(self) -> list[str]:
        """Forget each quantity that has no value, if any other has one, and return their names."""
        empty = [
            role
            for role in dict.fromkeys(column.meaning.role for column in self)
            if all(np.isnan(column.numbers).all() for column in self.of(role))
        ]
        if not any(self.of(role) for role in SIGNS_OF_TRAFFIC if role not in empty):
            return []
        self.forget(*empty)
        return [role for role in empty if role in MEASURED]


def convert_units(samples: Samples, values: Values, usual: Mapping[str, str]) -> None:
    """Convert `values` in place. Where a unit is in doubt, add a question to `samples`.

    A quantity's columns, for lanes or for classes, share one unit unless each names its own.
    """
    options, unknown = samples.options, dict[str, str]()
    for quantity in dict.fromkeys(map(units.quantity_of, QUANTITIES)):
        main, by_class = values.of(quantity), values.of(*_CLASS_ROLES.get(quantity, ()))
        main = [] if quantity == "length" else main  # A single vehicle's is dealt with apart.
        if not main and (quantity == "flow" or not by_class):
            continue
        named = {column.meaning.unit for column in main or by_class} - {None}
        shared = (
            options.unit_of.get(quantity)
            or (next(iter(named)) if len(named) == 1 else None)
            or usual.get(quantity)
            or options.usual_unit_of.get(quantity)
            or _evident_unit(samples, values, quantity)
        )
        for column in [*main, *by_class]:
            unit = options.unit_of.get(quantity) or column.meaning.unit or shared
            if unit is None:
                unknown.setdefault(quantity, column.label)
                continue
            samples.read_as.add(f"{quantity}={unit}")
            if unit == units.COUNT:
                column.numbers = _without_marker(column.numbers)
            if unit == "mph":
                samples.units = "us"
            factor = _factor(samples, quantity, unit)
            if np.ndim(factor) or factor != 1:
                column.numbers = column.numbers * factor
    if unknown:
        counts = [("units", "metric,flow=count", "(or us,flow=count) for counts in each interval")]
        samples.ask(
            f"{samples.name} gives no unit for {' or '.join(unknown.values())}.",
            ("units", "metric", "(km/h, veh/km, veh/h)"),
            ("units", "us", "(mph, veh/mi, veh/h)"),
            *counts * ("flow" in unknown),
            *(("units", f"{x}=UNIT", f"with one of {units.choices(x)}") for x in unknown),
        )


def _without_marker(counts: np.ndarray) -> np.ndarray:
    """255 or 999 can be a count. As the highest value, repeated, with none near, it is a marker."""
    highest = np.fmax.reduce(counts)
    if highest in (255, 999):
        marked = counts == highest
        if 1 < marked.sum() == (counts > 0.85 * highest).sum() < (counts > 0).sum():
            return np.where(marked, -1, counts)
    return counts


def _factor(samples: Samples, quantity: str, unit: str) -> float | np.ndarray:
    table = samples.table
    if unit != units.COUNT:
        if "interval" not in table:
            samples.interval_s = samples.interval_s or units.period_s(unit)
        return units.factor(quantity, unit)
    if "interval" in table:
        samples.note("Counts were taken as vehicles in their own row's interval.")
        return 3600 / table["interval"].to_numpy()
    if samples.interval_s is None:
        samples.ask(
            f"{samples.name} has counts, but no regular times to show how long each took.",
            ("interval", "SECONDS"),
            ("units", "flow=veh/h", "if they are hourly rates"),
        )
        return 1.0
    samples.note(f"Counts were taken as vehicles in {samples.interval_s:g} s.")
    return 3600 / samples.interval_s


def _evident_unit(samples: Samples, values: Values, quantity: str) -> str | None:
    """The unit, where the numbers allow only one."""
    if all(column.meaning.unit for column in values.of(quantity)):
        return None
    if quantity in ("occupancy", "truck_share"):
        sound = samples.table["fault"].to_numpy() == 0
        unnamed = [column for column in values.of(quantity) if column.meaning.unit is None]
        numbers = np.concatenate([column.numbers[sound] for column in unnamed])
        numbers = numbers[(numbers > 0) & (numbers < _LEAST_MARKER)]
        is_fraction = len(numbers) and (numbers > 1.1).mean() <= 0.02
        unit = "fraction" if is_fraction else "percent"
        samples.note(f"From its range, {quantity} was taken as a {unit}.")
        return unit
    return "veh/h" if quantity == "flow" and samples.interval_s == 3600 else None
