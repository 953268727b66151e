"""Miles beside kilometres, for data that came in mph."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

from jaxtraffic.calibration.diagnosis import Estimate
from jaxtraffic.data.units import KM_PER_MILE

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FOOT_M = 0.3048
_US_UNITS = {
    "km/h": ("mph", 1 / KM_PER_MILE),
    "veh/km/lane": ("veh/mi/lane", KM_PER_MILE),
    "veh/km": ("veh/mi", KM_PER_MILE),
    "m": ("ft", 1 / _FOOT_M),
}


def in_us_units(estimate: Estimate) -> Estimate | None:
    """None if its unit is the same there."""
    if estimate.unit not in _US_UNITS:
        return None
    unit, factor = _US_UNITS[estimate.unit]
    value, lower, upper = (factor * x for x in (estimate.value, estimate.lower, estimate.upper))
    return replace(estimate, value=value, lower=lower, upper=upper, unit=unit)


def speed_text(km_h: float, us: bool, digits: int = 0) -> str:
    return f"{km_h:.{digits}f} km/h" + (f" ({km_h / KM_PER_MILE:.{digits}f} mph)" if us else "")


def density_text(veh_km: float, us: bool) -> str:
    return f"{veh_km:.0f} veh/km" + (f" ({veh_km * KM_PER_MILE:.0f} veh/mi)" if us else "")


def add_us_scales(panels: list[Axes]) -> None:
    """A second scale opposite each axis whose label ends in a metric unit."""
    for axes in panels:
        for metric, (unit, factor) in _US_UNITS.items():
            both_ways = (lambda x, by=factor: x * by, lambda x, by=factor: x / by)
            if axes.get_xlabel().endswith(f"({metric})"):
                axes.secondary_xaxis("top", functions=both_ways).set_xlabel(unit)
            if axes.get_ylabel().endswith(f"({metric})"):
                axes.secondary_yaxis("right", functions=both_ways).set_ylabel(unit)
