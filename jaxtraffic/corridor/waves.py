"""How waves travel between the stations."""

import numpy as np

from jaxtraffic.corridor.measurements import Measurements
from jaxtraffic.errors import InputError

_CANDIDATES = np.arange(8, 30.1, 0.5)
"""km/h."""
_CLEAR_ORDER, _CLEAR_WAVES = 8, 6
"""Standard errors."""
_RIPPLE_S = 900


def queue_wave_speed(measured: Measurements) -> float | None:
    """The km/h at which ripples in a queue move upstream, or None if the stations don't show it.

    It is the speed whose delays best match each station's ripples with the next one's, so it
    doesn't depend on how the detectors average, as the slope of a diagram does.
    """
    logs = np.log1p(measured.speed)
    in_queue = measured.smoothed(measured.slow.astype(float), _RIPPLE_S) > 0.5
    ripples = np.where(in_queue, logs - measured.smoothed(logs, _RIPPLE_S), np.nan)
    seconds, downstream = measured.seconds, ripples[:, 1:].T

    def upstream(speed: float) -> np.ndarray:
        delays = zip(3600 * np.diff(measured.km) / speed, ripples[:, :-1].T, strict=True)
        return np.array([np.interp(seconds + delay, seconds, x) for delay, x in delays])

    best = int(np.argmax([_correlation(downstream, upstream(x)) for x in _CANDIDATES]))
    is_peak = 0 < best < len(_CANDIDATES) - 1
    is_clear = _evidence(downstream, upstream(_CANDIDATES[best])) > _CLEAR_WAVES
    return float(_CANDIDATES[best]) if is_peak and is_clear else None


def require_direction_of_travel(measured: Measurements) -> None:
    """In free flow, a surge in the counts reaches each station after the one before it."""
    surges = measured.flow - measured.smoothed(measured.flow, 8 * measured.interval_s)
    surges = np.where(measured.slow.any(axis=1, keepdims=True), np.nan, surges)
    hours = np.diff(measured.km) / np.nanmedian(measured.speed)
    backward, forward = [], 0
    for gap, delay in enumerate(3600 * hours / measured.interval_s):
        lag, here, there = max(round(delay), 1), surges[:, gap], surges[:, gap + 1]
        lead = _evidence(here[:-lag], there[lag:]) - _evidence(there[:-lag], here[lag:])
        forward += lead > _CLEAR_ORDER
        if lead < -_CLEAR_ORDER:
            backward.append(measured.names[gap : gap + 2])
    if backward:
        first, second = backward[0]
        advice = "Correct theirs" if forward else "Negate it"
        raise InputError(
            f"The stations are out of order: traffic passes {second} before {first}, but "
            f"position_km must grow in the direction of travel. {advice}. If it is right, check "
            "the stations' clocks."
        )


def _correlation(first: np.ndarray, second: np.ndarray) -> float:
    both = np.isfinite(first + second)
    first, second = first[both], second[both]
    return float(first @ second / (np.linalg.norm(first) * np.linalg.norm(second) + 1e-12))


def _evidence(earlier: np.ndarray, later: np.ndarray) -> float:
    """Their correlation, in standard errors."""
    products = earlier * later
    spread = np.sqrt(np.nansum(products**2))
    return float(np.nansum(products) / spread) if spread > 0 else 0.0
