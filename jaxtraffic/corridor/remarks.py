"""What a replay tells its reader besides the scores: notes, warnings and incidents."""

import numpy as np
import pandas as pd

from jaxtraffic.corridor.corridor import Corridor
from jaxtraffic.corridor.diagnostics import queue_heads
from jaxtraffic.corridor.measurements import Measurements, listed


def notes_on(corridor: Corridor, measured: Measurements, fitted_times: np.ndarray) -> list[str]:
    """What was held out, inferred or assumed."""
    geometry, notes = corridor.geometry, []
    if stations := [
        x for x in geometry.names if x not in geometry.fitted and x not in corridor.ignored
    ]:
        notes.append(f"Held-out stations: {', '.join(stations)}.")
    if not fitted_times.any():
        why = "the corridor was fitted to others"
        if not measured.has_dates:
            why = "bare seconds can't say whether they are of a day that was fitted"
        notes.append(f"All of these times are held out: {why}.")
    elif held := measured.spans(~fitted_times):
        notes.append(f"Held-out times: {', '.join(measured.span_label(span) for span in held)}.")
    elif not stations:
        notes.append("Nothing was held out, so every score is in sample. Try --hold-out.")
    if inferred := [ramp.name for ramp in geometry.ramps if not ramp.kind]:
        notes.append(
            f"Ramp flows are inferred, not counted, from {listed(inferred)}. Each is the net of "
            "the ramps there, and of any error in the two stations' counts."
        )
    if corridor.trucks_assumed:
        notes.append(
            f"Trucks are assumed, not counted: {corridor.truck_share:.0%} of the vehicles on the "
            "road."
        )
    elif not np.isfinite(measured.truck_share[:, 0]).any():
        notes.append(f"{geometry.names[0]} counted no trucks, so their usual share is assumed.")
    return notes


def warnings_on(corridor: Corridor, measured: Measurements, incidents: pd.DataFrame) -> list[str]:
    """Faulty stations, long gaps at the ends, incidents, and a fit that saw no queue."""
    warnings = [
        f"{name} was neither fitted to nor scored: {why}." for name, why in corridor.ignored.items()
    ]
    for end, outcome in [(0, "nothing is replayed"), (-1, "the exit is taken to be free")]:
        if gaps := [measured.span_label(x) for x in measured.spans(~measured.is_known(end))]:
            name = measured.names[end]
            warnings.append(f"{name} has no rows for {listed(gaps)}, so {outcome} there.")
    if len(incidents):
        first = incidents.iloc[0]
        more = f", and {len(incidents) - 1} more in the report" * (len(incidents) > 1)
        warnings.append(
            f"An incident, it seems, between {first['after']} and {first['before']} at "
            f"{first['time']}{more}. The model knows nothing of those at held-out times."
        )
    if not corridor.saw_congestion:
        warnings.append(
            "No station had a queue at the times that were fitted, so the capacities and wave "
            "speeds are little more than guesses. Fit days with congestion."
        )
    return warnings


def incident_table(measured: Measurements, limits: np.ndarray, fitted: np.ndarray) -> pd.DataFrame:
    """`Replay.incidents`: those that set the replay's `limits`, and any at times not `fitted`."""
    rows = []
    for head in sorted(queue_heads(measured), key=lambda head: head.during.start):
        replayed = bool(np.isfinite(limits[head.during, head.junction]).any())
        if replayed or (head.is_incident and not fitted[head.during.start]):
            stations = measured.names[head.junction : head.junction + 2]
            rows.append((measured.span_label(head.during), *stations, head.discharge, replayed))
    return pd.DataFrame(rows, columns=["time", "after", "before", "discharge_veh_h", "replayed"])
