"""What a manager needs from a fit, in a few plain lines."""

from jaxtraffic.calibration.breakdowns import ACCEPTED_CHANCE, IN_ANOTHER_QUEUE, POOLED
from jaxtraffic.calibration.diagnosis import BY_PRIOR, EXTRAPOLATED, FIXED, NO_CONGESTION, Estimate
from jaxtraffic.calibration.parameters import MEASURED
from jaxtraffic.calibration.result import Fit
from jaxtraffic.calibration.rows import FEWEST_ROWS
from jaxtraffic.report.us_units import speed_text
from jaxtraffic.report.wording import cautions, is_joint, which_curve

_USUAL_WAVE_SPEEDS = (12.0, 25.0)  # km/h: the 15 to 20 timed on motorways, and a slope's error.


def summary(fit: Fit, us: bool = False) -> list[tuple[str, str]]:
    """Each line's topic and text. With `us`, speeds are in mph too."""
    lines = {
        "Stations": _stations(fit),
        "Conditions": f"The curve's figures are for {which_curve(fit)}." * bool(fit.options.vary),
        "Capacity": _capacity(fit, us),
        "Breakdown": _breakdown(fit),
        "Queues": " ".join(filter(None, [_discharge(fit), _waves(fit, us)])),
        "Location": _location(fit),
        "Trucks": _trucks(fit),
        "Trust": _trust(fit),
    }
    return [(topic, text) for topic, text in lines.items() if text]


def _stations(fit: Fit) -> str:
    if (count := len(fit.source.get("stations", []))) < 2:
        return ""
    if not is_joint(fit):
        return (
            f"{count:,} were pooled as one road: to be told apart, two must have {FEWEST_ROWS} "
            "rows each."
        )
    text = f"{count:,} were fitted together, and the curve's figures below are the typical one's."
    seen = fit.stations.query("saw_congestion")["capacity"].sort_values()
    if len(seen) > 1:
        low, high = (f"{_flow(seen.iloc[k])} at {seen.index[k]}" for k in (0, -1))
        text += f" Their capacities run from {low} to {high}."
    return text + f" No congestion was seen at {count - len(seen):,}." * (len(seen) < count)


def _capacity(fit: Fit, us: bool) -> str:
    capacity, free = fit.estimates["capacity"], fit.estimates["free_speed"]
    flow = f"{_flow(capacity.value)} vehicles an hour"
    light = f"Light traffic runs at {speed_text(free.value, us)}{_doubts(free)}."
    if NO_CONGESTION in capacity.flags:
        return f"Unknown, as no congestion was seen: {flow} in each lane is only a guess. {light}"
    speed = speed_text(capacity.value / fit.estimates["critical_density"].value, us)
    doubts = _doubts(capacity) or _doubts(fit.estimates["critical_density"])
    return f"A full lane averages {flow}, at {speed}{doubts}. {light}"


def _breakdown(fit: Fit) -> str:
    if "breakdowns" not in fit.source:
        return "Not estimated: this model has no record of breakdowns. Fit again."
    if "breakdown_flow" not in fit.estimates:
        reason = fit.source["breakdowns"]["left_out"] or "only the fit of all conditions has it"
        return f"Not estimated: {reason}."
    flow = fit.estimates["breakdown_flow"]
    beyond = " That is more than any flow seen." if EXTRAPOLATED in flow.flags else ""
    return (
        f"At {_flow(flow.value)} vehicles an hour in each lane, there is a {ACCEPTED_CHANCE:.0%} "
        f"chance that a queue forms within 15 minutes.{beyond}"
    )


def _discharge(fit: Fit) -> str:
    if not (discharge := fit.estimates.get("discharge_flow")):
        return ""
    change = ""
    if drop := fit.estimates.get("capacity_drop"):
        change = f", {abs(drop.value):.0%} {'less' if drop.value >= 0 else 'more'} than that"
    return f"A queued lane lets {_flow(discharge.value)} an hour through{change}."


def _waves(fit: Fit, us: bool) -> str:
    if not (wave := fit.estimates.get("wave_speed")):
        return ""
    speed = f"{speed_text(wave.value, us)}, or from {wave.lower:.0f} to {wave.upper:.0f} km/h"
    if timed := fit.timed_wave_speed:
        return (
            f"Stop-and-go waves were timed between stations at {speed_text(timed, us)} upstream. "
            f"Fitted to that, the curve's move at {speed}."
        )
    if {NO_CONGESTION, EXTRAPOLATED} & set(wave.flags):
        return "The data don't decide the wave speed: they have too few dense queues."
    if wave.upper > 3 * wave.lower:  # That spans nearly any real road.
        return f"The data don't decide the wave speed: it may be {speed}{_doubts(wave)}."
    text = f"Stop-and-go waves move upstream at {speed}{_doubts(wave)}."
    if not _USUAL_WAVE_SPEEDS[0] < wave.value < _USUAL_WAVE_SPEEDS[1]:
        text += " That is the diagram's slope: waves that are timed usually move at 15 to 20 km/h."
    return text


def _location(fit: Fit) -> str:
    flags = fit.estimates["discharge_flow"].flags if "discharge_flow" in fit.estimates else ()
    if IN_ANOTHER_QUEUE in flags:
        subject = "These stations seem" if POOLED in flags else "This station seems"
        return (
            f"{subject} to stand in the queue of a bottleneck further on, so the breakdowns and "
            "queues measure that bottleneck, and not the road here."
        )
    pooled = "The breakdowns are of all stations. To find the bottleneck, fit with --by station."
    return pooled * (POOLED in flags)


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
        source = "prior says" if BY_PRIOR in flags else "speeds suggest"
        they_are = f"Nobody counted them. The {source} that they are"
    if "truck_equivalent" not in fit.estimates:
        return f"{they_are} {fit.estimates['truck_share'].value:.0%} of the vehicles on the road."
    share, worth = fit.estimates["truck_share_of_flow"].value, fit.estimates["truck_equivalent"]
    if NO_CONGESTION in worth.flags:
        return f"{they_are} {share:.0%} of the flow. What they cost shows only in congestion."
    cost = 1 - 1 / (1 + share * (worth.value - 1))
    length = fit.estimates.get("truck_length", worth)
    return (
        f"{they_are} {share:.0%} of the flow at capacity, each worth {worth.value:.1f} cars, which "
        f"{'costs' if cost >= 0 else 'adds'} {abs(cost):.0%} of the capacity."
    ) + " That rests on their length, which is set by the prior." * (BY_PRIOR in cautions(length))


def _trust(fit: Fit) -> str:
    text = f"The 90% interval of the capacity is {_reach(fit.estimates['capacity'])}."
    # A warning that a program wrote into a model has no kind.
    if any(getattr(warning, "concerns_capacity", False) for warning in fit.warnings):
        text = "Read the warning below before you use the capacity."
    if flow := fit.estimates.get("breakdown_flow"):
        count = fit.source["breakdowns"]["count"]
        text += f" The breakdown flow rests on {count:,} breakdowns, and may be {_reach(flow)}."
    return text


def _doubts(estimate: Estimate) -> str:
    return f" ({', '.join(cautions(estimate))})" * bool(cautions(estimate))


def _flow(veh_h: float) -> str:
    return f"{round(veh_h, -1):,.0f}"


def _reach(estimate: Estimate) -> str:
    """Both ends, since an interval is often lopsided."""
    down, up = (x / max(estimate.value, 1) - 1 for x in (estimate.lower, estimate.upper))
    return f"{_flow(estimate.lower)} to {_flow(estimate.upper)} ({down:+.0%} to {up:+.0%})"
