"""What a manager needs from a fit, in a few plain lines."""

from __future__ import annotations

import math

from jaxtraffic.calibration.breakdowns import ACCEPTED_CHANCE, IN_ANOTHER_QUEUE, POOLED
from jaxtraffic.calibration.diagnosis import EXTRAPOLATED, FIXED, NO_CONGESTION, Estimate
from jaxtraffic.calibration.parameters import MEASURED
from jaxtraffic.calibration.result import Fit
from jaxtraffic.report.us_units import speed_text

_USUAL_WAVE_SPEEDS = (15.0, 20.0)  # km/h, as stop-and-go waves are timed on motorways.
_FAR_FROM_USUAL = 1.25  # A factor, about the error of a slope that the data do decide.
_UNDECIDED_WAVE = 3.0  # An interval whose ends differ by this factor spans nearly any real road.


def summary(fit: Fit, us: bool = False) -> list[tuple[str, str]]:
    """Each line's topic and text. With `us`, speeds are in mph too."""
    lines = {
        "Capacity": _capacity(fit, us),
        "Breakdown": _breakdown(fit),
        "Queues": " ".join(filter(None, [_discharge(fit), _waves(fit, us)])),
        "Location": _location(fit),
        "Trucks": _trucks(fit),
        "Trust": _trust(fit),
    }
    return [(topic, text) for topic, text in lines.items() if text]


def _capacity(fit: Fit, us: bool) -> str:
    capacity, free = fit.estimates["capacity"], fit.estimates["free_speed"]
    light = f"Light traffic runs at {speed_text(free.value, us)}"
    light += ", by extrapolation." if EXTRAPOLATED in free.flags else "."
    if NO_CONGESTION in capacity.flags:
        return f"Unknown: {_flow(capacity)} vehicles an hour in each lane is only a guess. {light}"
    speed = speed_text(capacity.value / fit.estimates["critical_density"].value, us)
    return f"A full lane averages {_flow(capacity)} vehicles an hour, at {speed}. {light}"


def _breakdown(fit: Fit) -> str:
    if "breakdowns" not in fit.source:
        return "Not estimated: the release that saved this model did not look for it. Fit again."
    if "breakdown_flow" not in fit.estimates:
        return f"Not estimated: {fit.source['breakdowns']['left_out']}."
    flow = fit.estimates["breakdown_flow"]
    beyond = " That is more than any flow seen." if EXTRAPOLATED in flow.flags else ""
    return (
        f"At {_flow(flow)} vehicles an hour in each lane, there is a {ACCEPTED_CHANCE:.0%} chance "
        f"that a queue forms within 15 minutes.{beyond}"
    )


def _discharge(fit: Fit) -> str:
    if not (discharge := fit.estimates.get("discharge_flow")):
        return ""
    change = ""
    if drop := fit.estimates.get("capacity_drop"):
        change = f", {abs(drop.value):.0%} {'less' if drop.value >= 0 else 'more'} than that"
    return f"A queued lane lets {_flow(discharge)} an hour through{change}."


def _waves(fit: Fit, us: bool) -> str:
    wave = fit.estimates.get("wave_speed")
    if wave is None:
        return ""
    if {NO_CONGESTION, EXTRAPOLATED} & set(wave.flags):
        return "The data don't decide the wave speed: they have too few dense queues."
    ends = f"{speed_text(max(wave.lower, 0), us)} to {speed_text(wave.upper, us)}"
    if wave.upper > _UNDECIDED_WAVE * wave.lower:
        return f"The data don't decide the wave speed: it may be anything from {ends}."
    text = f"Stop-and-go waves move upstream at {speed_text(wave.value, us)}, or from {ends}."
    low, high = _USUAL_WAVE_SPEEDS
    if not low / _FAR_FROM_USUAL < wave.value < high * _FAR_FROM_USUAL:
        text += (
            f" That is the diagram's slope, and far from the usual {low:.0f} to {high:.0f} km/h: "
            "a station's slope is not always the speed at which its waves travel."
        )
    return text


def _location(fit: Fit) -> str:
    flags = fit.estimates["discharge_flow"].flags if "discharge_flow" in fit.estimates else ()
    if IN_ANOTHER_QUEUE in flags:
        subject = "These stations seem" if POOLED in flags else "This station seems"
        return (
            f"{subject} to stand in the queue of a bottleneck further on, so the breakdowns and "
            "queues measure that bottleneck, and not the road here."
        )
    if POOLED in flags:
        return "Several stations are pooled. To find the bottleneck, fit with --by station."
    return ""


def _trucks(fit: Fit) -> str:
    if "truck_share" not in fit.estimates:
        return "This model does not tell them from cars, so it can't say what they cost."
    flags = fit.estimates["truck_share"].flags
    if fit.trucks_assumed:
        they_are = "Nobody counted them. They are assumed to be"
    elif MEASURED in flags:
        they_are = "They are"
    elif FIXED in flags:
        they_are = "As you set them, they are"
    else:
        they_are = "Nobody counted them. The speeds suggest that they are"
    if "truck_equivalent" not in fit.estimates:
        return f"{they_are} {fit.estimates['truck_share'].value:.0%} of the vehicles on the road."
    share, worth = fit.estimates["truck_share_of_flow"].value, fit.estimates["truck_equivalent"]
    if NO_CONGESTION in worth.flags:
        return f"{they_are} {share:.0%} of the flow. What they cost shows only in congestion."
    cost = 1 - 1 / (1 + share * (worth.value - 1))
    return (
        f"{they_are} {share:.0%} of the flow at capacity, each worth {worth.value:.1f} cars, which "
        f"{'costs' if cost >= 0 else 'adds'} {abs(cost):.0%} of the capacity."
    )


def _trust(fit: Fit) -> str:
    capacity = fit.estimates["capacity"]
    # A warning that a program wrote into a model has no kind.
    if any(getattr(warning, "concerns_capacity", False) for warning in fit.warnings):
        text = "Read the warning below before you use the capacity."
    else:
        text = f"The capacity is good to {_margin(capacity)}, 9 times in 10."
    if flow := fit.estimates.get("breakdown_flow"):
        count = fit.source["breakdowns"]["count"]
        text += (
            f" The breakdown flow rests on {count:,} breakdowns, and is good to {_margin(flow)}."
        )
    return text


def _flow(estimate: Estimate) -> str:
    return f"{round(estimate.value, -1):,.0f}"


def _margin(estimate: Estimate) -> str:
    """The longer side of the 90% interval, rounded up."""
    reach = max(estimate.upper - estimate.value, estimate.value - estimate.lower)
    return f"±{math.ceil(100 * reach / max(estimate.value, 1))}%"
