"""Miles beside kilometres, for data that came in mph."""

from dataclasses import replace

from matplotlib.figure import Figure

from jaxtraffic.calibration.diagnosis import Estimate
from jaxtraffic.data.observations import Observations
from jaxtraffic.data.units import KM_PER_MILE
from jaxtraffic.report.wording import rounded

_US_UNITS = {
    "km/h": ("mph", 1 / KM_PER_MILE),
    "veh/km/lane": ("veh/mi/lane", KM_PER_MILE),
    "veh/km": ("veh/mi", KM_PER_MILE),
    "m": ("ft", 1 / 0.3048),
}


def us_cell(estimate: Estimate) -> str:
    """The value and its interval in US units, where those differ."""
    if estimate.unit not in _US_UNITS:
        return ""
    unit, factor = _US_UNITS[estimate.unit]
    ends = {x: factor * getattr(estimate, x) for x in ("value", "lower", "upper")}
    value, interval = rounded(replace(estimate, **ends))
    return f"{value} {unit}" + f" ({interval})" * bool(interval)


def speed_text(km_h: float, us: bool, digits: int = 0) -> str:
    return f"{km_h:.{digits}f} km/h" + (f" ({km_h / KM_PER_MILE:.{digits}f} mph)" if us else "")


def with_us_scales(figure: Figure, rows: Observations) -> Figure:
    """A second scale opposite each axis whose label ends in a metric unit, if need be."""
    for axes in figure.axes if rows.units == "us" else ():
        for metric, (unit, factor) in _US_UNITS.items():
            both_ways = (lambda x, by=factor: x * by, lambda x, by=factor: x / by)
            if axes.get_xlabel().endswith(f"({metric})"):
                axes.secondary_xaxis("top", functions=both_ways).set_xlabel(unit)
            if axes.get_ylabel().endswith(f"({metric})"):
                axes.secondary_yaxis("right", functions=both_ways).set_ylabel(unit)
    return figure
