"""A replay's report, as blocks."""

import numpy as np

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

_SCORE_HEADER = ("Rows", "Method", "RMSE", "MAPE", "Congested RMSE", "GEH < 5", "Travel time")
_SCORE_FORMS = ("{:.1f}", "{:.1%}", "{:.1f}", "{:.0%}", "{:.0%}")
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
    scores = [
        (
            *labels,
            *(
                form.format(x) if np.isfinite(x) else "-"
                for form, x in zip(_SCORE_FORMS, row, strict=True)
            ),
        )
        for labels, *row in replay.scores.itertuples()
    ]
    incidents = [
        (
            x.time,
            f"{x.after} and {x.before}",
            f"{x.discharge_veh_h:,.0f}",
            "yes" if x.replayed else "no",
        )
        for x in replay.incidents.itertuples()
    ]
    incident_table = Table(("Time", "Between", "Let out (veh/h)", "Replayed"), incidents)
    has_rivals = any(rows == HELD_OUT_STATIONS for rows, *_ in scores)
    picture = Picture(speed_picture, "Measured and modelled speed over space and time", whole=True)
    trips = Picture(render(travel_time_figure(replay)), "Travel time by time of departure")
    return [
        Paragraph(verdict(replay), lead=True),
        Notes([*_bottlenecks(replay.corridor), *replay.notes]),
        Warnings(replay.warnings),
        Details([picture, Heading("Scores")]),
        Table(_SCORE_HEADER, scores),
        Details([Paragraph(_SCORES * bool(scores)), Paragraph(_RIVALS * has_rivals), trips]),
        Details([Heading("Incidents"), Paragraph(_INCIDENTS), incident_table] if incidents else []),
        Details(_road(replay.corridor)),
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
    sections = [
        (
            x.Index,
            f"{x.from_km:.2f} to {x.to_km:.2f}",
            f"{x.lanes:.3g}",
            f"{x.car_free_speed_km_h:.0f}",
            f"{x.capacity_veh_h:,.0f}",
            f"{x.wave_speed_km_h:.0f}"
            + " (at its bound)" * (x.wave_speed_km_h >= FASTEST_QUEUE_WAVE),
        )
        for x in corridor.sections.itertuples()
    ]
    ramps = [
        (x.Index, f"{x.position_km:.2f}", f"{x.net_flow_veh_h:+,.0f}", x.source)
        for x in corridor.ramps.itertuples()
    ]
    return [
        Heading("The road"),
        Table(
            ("Station", "km", "Lanes", "Cars' km/h", "Capacity (veh/h)", "Waves (km/h)"), sections
        ),
        Paragraph(
            f"Capacities are for {corridor.truck_share:.0%} trucks among the vehicles on the road"
            f"{' (assumed)' * corridor.trucks_assumed}. Away from a bottleneck, the data show "
            "little more than that the road can pass what it did."
        ),
        Paragraph(_DETECTORS * (float(corridor.values.speed_power) <= _FAITHFUL_POWER)),
        Table(("Ramp", "km", "Mean flow in (veh/h)", "Source"), ramps),
    ]
