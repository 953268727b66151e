"""A replay's report, as blocks."""

import numpy as np
import pandas as pd

from jaxtraffic.corridor.corridor import Corridor
from jaxtraffic.corridor.replay import Replay
from jaxtraffic.corridor.road import FASTEST_QUEUE_WAVE
from jaxtraffic.corridor.scores import (
    BETWEEN_ENDS,
    FITTED,
    HELD_OUT_STATIONS,
    HELD_OUT_TIMES,
    MODEL,
)
from jaxtraffic.report.blocks import (
    Block,
    Details,
    Heading,
    Notes,
    Paragraph,
    Picture,
    Table,
    Warnings,
)
from jaxtraffic.report.corridor_plots import travel_time_figure
from jaxtraffic.report.style import render

# Each table's headers, and how a row of its frame fills them.
_SCORE_COLUMNS = {
    "Rows": "{rows}",
    "Method": "{method}",
    "RMSE": "{rmse:.1f}",
    "MAPE": "{mape:.1%}",
    "Congested RMSE": "{congested_rmse:.1f}",
    "GEH < 5": "{geh_under_5:.0%}",
    "Travel time": "{travel_time_within:.0%}",
}
_INCIDENT_COLUMNS = {
    "Time": "{time}",
    "Between": "{after} and {before}",
    "Let out (veh/h)": "{discharge_veh_h:,.0f}",
    "Replayed": "{replayed}",
}
_SECTION_COLUMNS = {
    "Station": "{station}",
    "km": "{from_km:.2f} to {to_km:.2f}",
    "Lanes": "{lanes:.3g}",
    "Cars' km/h": "{car_free_speed_km_h:.0f}",
    "Capacity (veh/h)": "{capacity_veh_h:,.0f}",
    f"Waves (km/h, at most {FASTEST_QUEUE_WAVE:.0f})": "{wave_speed_km_h:.0f}",
}
_RAMP_COLUMNS = {
    "Ramp": "{ramp}",
    "km": "{position_km:.2f}",
    "Mean flow in (veh/h)": "{net_flow_veh_h:+,.0f}",
    "Source": "{source}",
}
_FAITHFUL_POWER = 0.9
_CLEARLY = 0.95  # Of the rival's error. Another month's days move the two by more than this.

_SCORES = (
    "At the inner stations. RMSE is of speed, in km/h. “Congested” takes five-minute means while "
    "any station is under 60 km/h. “GEH < 5” is the part of the hourly flows that meet it. “Travel "
    "time” is the part of the quarter hours whose trip from end to end is within 15% or a minute "
    "of the one that the stations' speeds give. Agencies commonly ask for 85% of each. Only "
    "held-out rows test the model."
)
_RIVALS = (
    "Interpolating neighbours and adaptive smoothing (Treiber and Helbing) see the stations on "
    "both sides, so use them to fill in a failed detector. The model sees only the two ends, and "
    "is for other days and for what-if questions."
)
_INCIDENTS = (
    "These queues let out far less than the road can pass, and did not recur. Each that was fitted "
    "is replayed from its own count."
)
_DETECTORS = (
    "These detectors read too fast in a queue, as an arithmetic mean does in stop-and-go traffic. "
    "The modelled speeds here and in replay.csv are what they would read. Those of jaxtraffic "
    "simulate are the road's own, and so are lower."
)


def replay_blocks(replay: Replay, speed_picture: bytes) -> list[Block]:
    """`speed_picture` is `plot_replay`'s, which the command also saves."""
    corridor, scores = replay.corridor, _table(replay.scores, _SCORE_COLUMNS)
    found = replay.incidents.assign(replayed=np.where(replay.incidents["replayed"], "yes", "no"))
    incidents: list[Block] = [Heading("Incidents"), Paragraph(_INCIDENTS)]
    has_rivals = any(rows == HELD_OUT_STATIONS for rows, *_ in scores.rows)
    picture = Picture(speed_picture, "Measured and modelled speed over space and time", whole=True)
    trips = Picture(render(travel_time_figure(replay)), "Travel time by time of departure")
    return [
        Paragraph(verdict(replay), lead=True),
        Notes([*_bottlenecks(corridor), *replay.notes]),
        Warnings(replay.warnings),
        Details([picture, Heading("Scores")]),
        scores,
        Details([Paragraph(_SCORES * bool(scores.rows)), Paragraph(_RIVALS * has_rivals), trips]),
        Details([*incidents, _table(found, _INCIDENT_COLUMNS)] if len(found) else []),
        Details(_road(corridor)),
    ]


def verdict(replay: Replay) -> str:
    """How well the model matches, on the rows that test it best, beside the ends' straight line."""
    tests = {
        HELD_OUT_TIMES: "At times that it was not fitted to",
        HELD_OUT_STATIONS: "At stations that it was not fitted to",
        FITTED: "On the rows that it was fitted to, which are no test",
    }
    for rows, where in tests.items():
        if (rows, MODEL) not in replay.scores.index:
            continue
        scores = replay.scores.loc[rows]
        # A slow road has congested rows by the score's fixed speed, and yet no queue.
        has_queues = (
            np.isfinite(scores.loc[MODEL, "congested_rmse"]) and replay.measured.queued.any()
        )
        model, rival = scores.loc[[MODEL, BETWEEN_ENDS], "congested_rmse" if has_queues else "rmse"]
        judged = "better than" if model < min(_CLEARLY * rival, rival - 1) else "no better than"
        return (
            f"{where}, the model's speeds are off by {model:.0f} km/h"
            f"{' during queues' if has_queues else ''}, which is {judged} interpolating between "
            f"the ends ({rival:.0f} km/h)."
        )
    return "The data have no inner station, so nothing here shows how well the model matches."


def _bottlenecks(corridor: Corridor) -> list[str]:
    """The road in a few sentences."""
    geometry = corridor.geometry
    lines = [
        f"{geometry.names[0]} to {geometry.names[-1]}: {geometry.length_km:.3g} km, "
        f"{len(geometry.names)} stations and {corridor.parameters:,} fitted parameters."
    ]
    heads = corridor.junctions.query("queue_head_hours > 0").nlargest(3, "queue_head_hours")
    lines += [
        f"A bottleneck between {head.after} and {head.before} passes {head.capacity_veh_h:,.0f} "
        f"veh/h, and {head.discharge_veh_h:,.0f} out of a queue. On the days fitted, it was "
        f"active for {head.queue_head_hours:.1f} h."
        for head in heads.itertuples()
    ]
    return lines if len(heads) else [*lines, "No lasting bottleneck was seen between the stations."]


def _road(corridor: Corridor) -> list[Block]:
    return [
        Heading("The road"),
        _table(corridor.sections, _SECTION_COLUMNS),
        Paragraph(
            f"Capacities are for {corridor.truck_share:.0%} trucks among the vehicles on the road"
            f"{' (assumed)' * corridor.trucks_assumed}. Away from a bottleneck, the data show "
            "little more than that the road can pass what it did."
        ),
        Paragraph(_DETECTORS * (float(corridor.values.speed_power) <= _FAITHFUL_POWER)),
        _table(corridor.ramps, _RAMP_COLUMNS),
    ]


def _table(frame: pd.DataFrame, columns: dict[str, str]) -> Table:
    records = frame.reset_index().to_dict("records")
    rows = [[form.format(**record) for form in columns.values()] for record in records]
    return Table(list(columns), [["-" if x in ("nan", "nan%") else x for x in row] for row in rows])
