"""The warnings of a fit. What a flag on one estimate already says is not said again."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

from jaxtraffic.calibration.diagnosis import AT_BOUND, NO_CONGESTION, Estimate, FitWarning
from jaxtraffic.calibration.parameters import ASSUMED
from jaxtraffic.calibration.rows import Detector, Rows

NO_CONGESTION_SEEN = FitWarning(
    "No congestion seen: the congested branch is not identified, so the capacity and all else so "
    "flagged are a usual road's. Fit a period that has queues. If there are slow rows, they are "
    "too few or carry too little flow to be a queue.",
    "no congestion",
)
_LONGEST_USUAL = {"car_length": 8.5, "vehicle_length": 10.5}
"""Metres in a standing queue. The Highway Capacity Manual's jam density gives a car 8.5, and a
quarter of trucks adds 2. A length is too long only if its whole interval is."""


def misfit_warnings(rows: Rows, scores: Mapping[str, float], banded: bool) -> Iterator[FitWarning]:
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


def estimate_warnings(
    estimates: Mapping[str, Estimate], detector: Detector
) -> Iterator[FitWarning]:
    """Of values that the data did not decide, or that no engineer would believe."""

    def flagged(flag: str) -> str:
        return ", ".join(x for x, e in estimates.items() if flag in e.flags)

    if flagged(NO_CONGESTION):
        yield NO_CONGESTION_SEEN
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
