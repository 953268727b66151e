"""Miles and clock times: from a scenario file to the solver's units, and back for its reader."""

import datetime
import re
from typing import Any, NamedTuple

from jaxtraffic.data.units import KM_PER_MILE
from jaxtraffic.errors import InputError

DAY_MINUTES = 1440
US_KEYS = {
    "length_miles": ("length_km", KM_PER_MILE),
    "miles": ("km", KM_PER_MILE),
    "speed_limit_mph": ("speed_limit_km_h", KM_PER_MILE),
    "density_veh_mile": ("density_veh_km", 1 / KM_PER_MILE),
}
"""Each key, the metric one that it stands for, and the factor to that one's unit."""


class Notation(NamedTuple):
    """How a study writes its figures: as its file does.

    Attributes:
        us: Whether in miles and mph.
        start: The time of day of minute 0, in minutes, or None if the study has no clock.
    """

    us: bool = False
    start: float | None = None

    @property
    def km_per_unit(self) -> float:
        return KM_PER_MILE if self.us else 1.0

    @property
    def distance_unit(self) -> str:
        return "miles" if self.us else "km"

    @property
    def speed_unit(self) -> str:
        return "mph" if self.us else "km/h"

    def distance(self, km: float, digits: int = 1) -> str:
        return f"{km / self.km_per_unit:.{digits}f} {self.distance_unit}"

    def place(self, km: float) -> str:
        return f"{'mile' if self.us else 'km'} {round(km / self.km_per_unit, 2):g}"

    def speed(self, km_h: float) -> str:
        return f"{km_h / self.km_per_unit:.0f} {self.speed_unit}"

    def time(self, minute: float) -> str:
        """Such as "07:30", or "minute 90" with no clock."""
        if self.start is None:
            return f"minute {minute:.0f}"
        hours, minutes = divmod(round(self.start + minute) % DAY_MINUTES, 60)
        return f"{hours:02}:{minutes:02}"


def in_metric(table: dict[str, Any]) -> dict[str, Any]:
    """The table with each of `US_KEYS` replaced. What is not a number is left for its check."""

    def scaled(value: Any, factor: float) -> Any:
        if isinstance(value, list):
            return [scaled(x, factor) for x in value]
        if isinstance(value, dict):
            return {name: scaled(x, factor) for name, x in value.items()}
        return min(value, 1e300) * factor if type(value) in (int, float) else value

    metric = dict(table)
    for key in US_KEYS.keys() & table.keys():
        metric_key, factor = US_KEYS[key]
        if metric_key in table:
            raise InputError(f"give {metric_key} or {key}, not both.")
        metric[metric_key] = scaled(metric.pop(key), factor)
    return metric


def is_clock_time(value: Any) -> bool:
    return isinstance(value, str | datetime.time)


def time_of_day(value: Any, key: str) -> float:
    """The minutes from midnight of a text such as "07:30", or of one of TOML's own times."""
    if isinstance(value, datetime.time):
        return 60 * value.hour + value.minute + value.second / 60
    if not (clock := re.fullmatch(r"([01]?\d|2[0-4]):([0-5]\d)", str(value).strip())):
        raise InputError(f'{key} must be a time such as "07:30", but got {value!r:.60}.')
    return 60 * int(clock[1]) + int(clock[2])


def minutes_until(value: Any, key: str, since: float, *, is_end: bool = False) -> float:
    """From the time of day `since` until the clock next shows `value`. An end is never at once."""
    minutes = (time_of_day(value, key) - since) % DAY_MINUTES
    return DAY_MINUTES if is_end and minutes == 0 else minutes
