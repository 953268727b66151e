"""A table's numeric columns, each with its meaning, on their way to becoming quantities."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from jaxtraffic.data import units
from jaxtraffic.data.headers import MEASUREMENTS, OWN_COLUMNS, SIGNS_OF_TRAFFIC, Meaning
from jaxtraffic.errors import InputError


@dataclass
class Column:
    meaning: Meaning
    label: str
    numbers: np.ndarray


class Values(list[Column]):
    def add(self, meaning: Meaning, label: str, numbers: np.ndarray, *, suffix: str = "") -> None:
        """`suffix` is the unit that stood in the cells themselves."""
        if suffix:
            role = "truck_share" if (meaning.role, suffix) == ("trucks", "%") else meaning.role
            unit = units.find_unit(units.quantity_of(role), units.words(suffix))
            clashes = meaning.unit not in (None, unit) and suffix != "%"
            if role in OWN_COLUMNS and (unit is None or clashes):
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
        return [role for role in empty if role in MEASUREMENTS]
