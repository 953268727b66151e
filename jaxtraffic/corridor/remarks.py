"""What a reader of a replay must be told."""

import numpy as np

from jaxtraffic.corridor.boundaries import is_known
from jaxtraffic.corridor.faults import queue_heads
from jaxtraffic.corridor.measurements import Measurements, listed, spans
from jaxtraffic.corridor.saving import Record


def remarks_on(
    record: Record, measured: Measurements, fitted_times: np.ndarray
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Notes and warnings."""
    warnings = [
        *(
            f"{name} was neither fitted to nor scored: {why}."
            for name, why in record.ignored.items()
        ),
        *_gaps(measured),
        *_incidents(record, measured, fitted_times),
    ]
    if fitted_times.any() and not measured.slow[fitted_times].any():
        warnings.append(
            "No station had a queue at the times that were fitted, so the capacities and wave "
            "speeds are little more than guesses. Fit days with congestion."
        )
    return tuple(_notes(record, measured, fitted_times)), tuple(warnings)


def _notes(record: Record, measured: Measurements, fitted_times: np.ndarray) -> list[str]:
    place, notes = record.geometry, []
    if stations := [x for x in place.names if x not in place.fitted and x not in record.ignored]:
        notes.append(f"Held-out stations: {', '.join(stations)}.")
    if not fitted_times.any():
        notes.append("All of these times are held out: the corridor was fitted to others.")
    elif held := spans(~fitted_times, measured):
        notes.append(f"Held-out times: {', '.join(_when(measured, span) for span in held)}.")
    elif not stations:
        notes.append("Nothing was held out, so every score is in sample. Try --hold-out.")
    if inferred := [ramp.name for ramp in place.ramps if not ramp.is_counted]:
        notes.append(
            f"Ramp flows are inferred, not counted, from {listed(inferred)}. Each is the net of "
            "the ramps there, and of any error in the two stations' counts."
        )
    if record.trucks_assumed:
        notes.append(
            f"Trucks are assumed, not counted: {record.truck_share:.0%} of the vehicles on the "
            "road."
        )
    elif not np.isfinite(measured.truck_share[:, 0]).any():
        notes.append(f"{place.names[0]} counted no trucks, so their usual share is assumed.")
    return notes


def _gaps(measured: Measurements) -> list[str]:
    warnings = []
    for end, outcome in [(0, "nothing is replayed"), (-1, "the exit is taken to be free")]:
        if gaps := [_when(measured, x) for x in spans(~is_known(measured, end), measured)]:
            name = measured.names[end]
            warnings.append(f"{name} has no rows for {listed(gaps)}, so {outcome} there.")
    return warnings


def _incidents(record: Record, measured: Measurements, fitted_times: np.ndarray) -> list[str]:
    has_rows = np.isfinite(measured.flow).any(axis=0)
    if not has_rows[record.geometry.fitted_index].all():
        return []
    fitted = measured.only(record.geometry.fitted)
    warnings = []
    for times, outcome in [
        (fitted_times, "It is replayed from that count, and had little weight in the fit"),
        (~fitted_times, "The model knows nothing of it, and its scores include it"),
    ]:
        # Those at fitted times are judged as the fit judged them, without the other times.
        seen = fitted.without(~times) if times is fitted_times else fitted
        for head in queue_heads(seen) if times.any() else []:
            if head.is_incident and times[head.during.start]:
                between = " and ".join(fitted.names[head.gap : head.gap + 2])
                warnings.append(
                    f"An incident, it seems, between {between} at {_when(measured, head.during)}: "
                    f"a queue let out only {head.discharge:,.0f} veh/h. {outcome}."
                )
    return warnings


def _when(measured: Measurements, span: slice) -> str:
    first, last = measured.label(span.start), measured.label(span.stop - 1)
    if not measured.has_dates or first[:10] != last[:10]:
        return f"{first} to {last}"
    is_whole_day = (span.stop - span.start) * measured.interval_s > 23 * 3600
    return first[:10] if is_whole_day else f"{first} to {last[11:]}"
