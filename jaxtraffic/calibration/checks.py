"""The warnings of a fit. What a flag on one estimate already says is not said again."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np

from jaxtraffic.calibration.diagnosis import AT_BOUND, NO_CONGESTION, Estimate, FitWarning, is_noise
from jaxtraffic.calibration.families import Kinetic
from jaxtraffic.calibration.laws import LEARNED_LAW
from jaxtraffic.calibration.mean_speed import TRUCK, MeanCurve
from jaxtraffic.calibration.parameters import ASSUMED
from jaxtraffic.calibration.rows import FEWEST_ROWS, Detector, Rows

TOLERABLE_BIAS = {"peak_bias": 0.04, "queue_bias": 0.10}
"""A queue grows by demand less capacity, so 4% of the capacity can be half of its length. An error
in the flow of dense queues changes that length only in proportion."""
_BIAS_WARNINGS = {
    "peak_bias": (
        "capacity bias",
        "At the peak the model's flow is {} the measured mean, so its capacity is off by about "
        "that much.",
    ),
    "queue_bias": (
        "queue bias",
        "In the densest queues the model's flow is {} the measured mean, so its queues' lengths "
        "and waves are off too.",
    ),
}
_TOLERABLE_BIAS_OF_TRUCKS = 0.05  # About 5 km/h, which the trucks' own scatter would hide.
_LONGEST_USUAL = {"car_length": 8.5, "vehicle_length": 10.5}
"""Metres in a standing queue. The Highway Capacity Manual's jam density gives a car 8.5, and a
quarter of trucks adds 2. A length is too long only if its whole interval is."""


def biases_beyond_tolerance(scores: Mapping[str, float]) -> dict[str, float]:
    return {x: scores[x] for x, most in TOLERABLE_BIAS.items() if abs(scores.get(x, 0)) > most}


def misfit_warnings(
    curve: MeanCurve, rows: Rows, scores: Mapping[str, float], critical_density: float, banded: bool
) -> Iterator[FitWarning]:
    """Of a fit that converged but does not match its rows."""
    # The margins let a flat road pass, on which no model beats the mean by much.
    if scores["rmse"] > 1.1 * rows.speed.std() + 0.1:
        yield FitWarning(
            "The model matches the speeds worse than their mean does. Check the units, the "
            "lanes, and anything that you fixed or bounded.",
            "poor fit",
        )
    # A band is good from 86 to 94%, give or take three standard errors of independent rows.
    if banded and abs(scores["coverage"] - 0.9) > 0.04 + len(rows.speed) ** -0.5:
        text = f"The 90% band holds {scores['coverage']:.0%} of the rows. Don't rely on it."
        yield FitWarning(text, "band")
    learned = isinstance(curve.family, Kinetic) and curve.family.law == LEARNED_LAW
    advice = "" if learned else " The kinetic model with --law learned follows the data best."
    for name, bias in biases_beyond_tolerance(scores).items():
        kind, sentence = _BIAS_WARNINGS[name]
        miss = f"{abs(bias):.1%} {'above' if bias > 0 else 'below'}"
        yield FitWarning(sentence.format(miss) + advice, kind)
    light = rows.take((rows.density < critical_density / 2) & np.isfinite(rows.truck_speed))
    if curve.family.populations > 1 and len(light.speed) >= FEWEST_ROWS:
        measured, modelled = light.truck_speed.mean(), curve.at_rows(light)[:, TRUCK].mean()
        if abs(modelled / measured - 1) > _TOLERABLE_BIAS_OF_TRUCKS:
            yield FitWarning(
                f"In light traffic the trucks were measured at {measured:.0f} km/h, and the "
                f"model's go at {modelled:.0f}.{advice}",
                "class speeds",
            )


def estimate_warnings(
    estimates: Mapping[str, Estimate], detector: Detector
) -> Iterator[FitWarning]:
    """Of values that the data did not decide, or that no engineer would believe."""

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
            and estimates[name].lower > longest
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
