"""The warnings of a fit. What a flag on one estimate already says is not said again."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np

from jaxtraffic.calibration.diagnosis import AT_BOUND, NO_CONGESTION, Estimate, FitWarning, is_noise
from jaxtraffic.calibration.mean_speed import MEAN, TRUCK, MeanCurve
from jaxtraffic.calibration.parameters import ASSUMED
from jaxtraffic.calibration.rows import FEWEST_ROWS, Detector, Rows

_TOLERABLE_BIAS_AT_CAPACITY, _TOLERABLE_BIAS_OF_TRUCKS = 0.04, 0.05
_LONGEST_USUAL = {"car_length": 9.0, "vehicle_length": 11.0}
"""Metres in a standing queue. The Highway Capacity Manual's jam density gives a car 8.5."""


def misfit_warnings(
    curve: MeanCurve, rows: Rows, scores: Mapping[str, float], critical_density: float, banded: bool
) -> Iterator[FitWarning]:
    """Of a fit that converged but does not match its rows."""
    if scores["rmse"] > 1.1 * rows.speed.std() + 0.1:
        yield FitWarning(
            "The model matches the speeds worse than their mean does. Check the units, the "
            "lanes, and anything that you fixed or bounded.",
            "poor fit",
        )
    if banded and abs(scores["coverage"] - 0.9) > 0.04 + len(rows.speed) ** -0.5:
        text = f"The 90% band holds {scores['coverage']:.0%} of the rows. Don't rely on it."
        yield FitWarning(text, "band")
    near = rows.take(np.abs(rows.density / critical_density - 1) < 0.15)
    if len(near.speed) >= FEWEST_ROWS:
        expected = curve.at_rows(near)[:, MEAN]
        misses = (near.speed - expected) / max(expected.mean(), 1e-6)
        bias = misses.mean()
        if abs(bias) > max(_TOLERABLE_BIAS_AT_CAPACITY, 3 * misses.std() / np.sqrt(len(misses))):
            yield FitWarning(
                f"Near the critical density the measured flows average {abs(bias):.0%} "
                f"{'above' if bias > 0 else 'below'} the model's, so its capacity is off by about "
                "that much, whatever its interval says. The kinetic model with --law learned "
                "follows a peak most closely.",
                "capacity bias",
            )
    light = rows.take((rows.density < critical_density / 2) & np.isfinite(rows.truck_speed))
    if curve.family.populations > 1 and len(light.speed) >= FEWEST_ROWS:
        measured, modelled = light.truck_speed.mean(), curve.at_rows(light)[:, TRUCK].mean()
        if abs(modelled / measured - 1) > _TOLERABLE_BIAS_OF_TRUCKS:
            yield FitWarning(
                f"In light traffic the trucks were measured at {measured:.0f} km/h, and the "
                f"model's go at {modelled:.0f}. The kinetic model with --law learned follows the "
                "classes most closely.",
                "class speeds",
            )


def estimate_warnings(
    estimates: Mapping[str, Estimate], detector: Detector
) -> Iterator[FitWarning]:
    def flagged(flag: str) -> str:
        return ", ".join(x for x, e in estimates.items() if flag in e.flags and not is_noise(x))

    if flagged(NO_CONGESTION):
        yield FitWarning(
            "No congestion seen: the congested branch is not identified, so the capacity and all "
            "else so flagged are guesses from the priors. Fit a period that has queues. If "
            "there are slow rows, they are too few or carry too little flow to be a queue.",
            "no congestion",
        )
    if names := flagged(AT_BOUND):
        yield FitWarning(
            f"At a bound, which set the value in place of the data: {names}. The data would go "
            "further, so don't read such a value as a measurement.",
            "at a bound",
        )
    for name, longest in _LONGEST_USUAL.items():
        if (
            name in estimates
            and estimates[name].value > longest
            and _rests_on_data(estimates[name])
        ):
            cause = (
                "Density here comes from occupancy, so the field length may be too long"
                if detector.inverse_field
                else "A detector's mean speeds are usually arithmetic means, which make the "
                "density in a jam too low, and so the lengths too long"
            )
            yield FitWarning(
                f"{name} is {estimates[name].value:.1f} m, more than one takes in a standing "
                f"queue. {cause}. Too many lanes do the same. The curve still fits these rows, "
                "but simulated queues may be too long.",
                "long vehicles",
            )


def _rests_on_data(estimate: Estimate) -> bool:
    return estimate.lower < estimate.upper and not {NO_CONGESTION, ASSUMED} & set(estimate.flags)
