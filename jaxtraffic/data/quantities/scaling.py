"""Settling the unit of each numeric column, and converting it to ours."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from jaxtraffic.data import units
from jaxtraffic.data.headers import MEASUREMENTS, OWN_COLUMNS, Meaning
from jaxtraffic.data.options import Options
from jaxtraffic.data.samples import Fault, Samples, mark
from jaxtraffic.errors import InputError

MIN_OBSERVED_PCT = 50


@dataclass
class Column:
    meaning: Meaning
    label: str
    numbers: np.ndarray


class Values(list[Column]):
    """A table's numeric columns."""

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

    def of(self, role: str) -> list[Column]:
        return [column for column in self if column.meaning.role == role]

    def drop_empty(self) -> list[str]:
        """Forget each quantity that has no value, if any other has one, and return their names."""
        empty = [
            role
            for role in dict.fromkeys(column.meaning.role for column in self)
            if all(np.isnan(column.numbers).all() for column in self.of(role))
        ]
        if not any(self.of(role) for role in MEASUREMENTS if role not in empty):
            return []
        self[:] = [column for column in self if column.meaning.role not in empty]
        return [role for role in empty if role in MEASUREMENTS]


def to_our_units(
    name: str, samples: Samples, values: Values, options: Options, usual: Mapping[str, str]
) -> None:
    """Convert `values` in place. Where a unit is in doubt, add a question to `samples`."""
    _mark_imputed(samples, values)
    unknown: dict[str, str] = {}
    flow_factor = 1.0
    for role in OWN_COLUMNS:
        quantity = units.quantity_of(role)
        for column in values.of(role):
            unit = (
                options.unit_of.get(quantity)
                or column.meaning.unit
                or usual.get(quantity)
                or options.usual_unit_of.get(quantity)
                or _evident_unit(samples, values, role, unsure=bool(unknown))
            )
            if unit is None:
                unknown[quantity] = column.label
                continue
            if unit == "mph":
                samples.units = "us"
            factor = _factor(name, samples, quantity, unit)
            flow_factor = factor if quantity == "flow" else flow_factor
            if factor != 1:
                column.numbers = column.numbers * factor
    if unknown:
        each = "; ".join(f"{quantity}={units.choices(quantity)}" for quantity in unknown)
        samples.questions.append(
            f"{name} gives no unit for {' or '.join(unknown.values())}. Give --units metric "
            f"(km/h, veh/km, veh/h), --units us (mph, veh/mi, veh/h), or one each from: {each}."
        )
    _settle_share(name, samples, values, flow_factor)


def _factor(name: str, samples: Samples, quantity: str, unit: str) -> float:
    if unit != units.COUNT:
        samples.interval_s = samples.interval_s or units.period_s(unit)
        return units.factor(quantity, unit)
    if samples.interval_s is None:
        samples.questions.append(
            f"{name} has counts, but no regular times to show how long each took. Give "
            "--interval SECONDS, or --units flow=veh/h if they are hourly rates."
        )
        return 1.0
    samples.notes.append(f"Counts were taken as vehicles in {samples.interval_s:g} s.")
    return 3600 / samples.interval_s


def _evident_unit(samples: Samples, values: Values, quantity: str, *, unsure: bool) -> str | None:
    """The unit, where the numbers allow only one."""
    numbers = np.concatenate([column.numbers for column in values.of(quantity)])
    if quantity in ("occupancy", "truck_share"):
        unit = "percent" if (numbers > 1).sum() > 0.02 * (numbers > 0).sum() else "fraction"
        samples.notes.append(f"From its range, {quantity} was taken as a {unit}.")
        return unit
    if quantity == "flow" and samples.interval_s == 3600:
        return "veh/h"
    if quantity == "flow" and not unsure and values.of("density") and values.of("speed"):
        flow, density, speed = (values.of(role)[0].numbers for role in ("flow", "density", "speed"))
        agree = np.isclose(flow, density * speed, rtol=0.15)
        if agree.sum() > 0.5 * np.isfinite(flow).sum():
            samples.notes.append("Flow was taken as veh/h, since it equals density × speed.")
            return "veh/h"
    return None


def _mark_imputed(samples: Samples, values: Values) -> None:
    for column in values.of("observed"):
        mark(samples.table, column.numbers < MIN_OBSERVED_PCT, Fault.IMPUTED)
        if partly := ((column.numbers >= MIN_OBSERVED_PCT) & (column.numbers < 100)).sum():
            samples.warnings.append(
                f"The agency filled in a part of {partly:,} rows that are kept."
            )


def _settle_share(name: str, samples: Samples, values: Values, flow_factor: float) -> None:
    """Turn counts of trucks into a share. Only our own column is a share of the road."""
    flows = {column.meaning.lane: column.numbers for column in values.of("flow")}
    for column in [] if values.of("truck_share") else values.of("trucks"):
        if (flow := flows.get(column.meaning.lane)) is not None:
            unit = column.meaning.unit
            factor = flow_factor if unit is None else _factor(name, samples, "flow", unit)
            share = column.numbers * factor / np.where(flow > 0, flow, np.nan)
            values.append(Column(Meaning("truck_share", lane=column.meaning.lane), "", share))
    for column in values.of("truck_share"):
        if column.meaning.own and (column.numbers > 1).sum() > 0.5 * (column.numbers > 0).sum():
            raise InputError(
                f"{name}: truck_share must be 0 to 1, but most of it is above 1. If it is in "
                "percent, give --units truck_share=percent."
            )
        if not column.meaning.own:
            samples.share_of = "flow"
            samples.notes.append("The truck share is a share of the flow, as a detector counts it.")
