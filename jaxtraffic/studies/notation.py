"""Miles and clock times: from a scenario file to the solver's units, and back for its reader."""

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


def in_metric(key: str, value: Any) -> Any:
    """The checked value of a key: a number, a pair, or a table by population."""
    if key not in US_KEYS:
        return value
    if isinstance(value, tuple):
        return tuple(in_metric(key, x) for x in value)
    if isinstance(value, dict):
        return {name: in_metric(key, x) for name, x in value.items()}
    return value * US_KEYS[key][1]


def time_of_day(text: str, key: str) -> float:
    """The minutes from midnight of a text such as "07:30" or "07:30:15"."""
    if not (clock := re.fullmatch(r"([01]?\d|2[0-4]):([0-5]\d)(?::([0-5]\d))?", text.strip())):
        raise InputError(f'{key} must be a time such as "07:30", but got {text!r:.60}.')
    return 60 * int(clock[1]) + int(clock[2]) + int(clock[3] or 0) / 60


def minutes_until(text: str, key: str, since: float, *, is_end: bool = False) -> float:
    """From the time of day `since` until the clock next shows `text`. An end is never at once."""
    minutes = (time_of_day(text, key) - since) % DAY_MINUTES
    return DAY_MINUTES if is_end and minutes == 0 else minutes
