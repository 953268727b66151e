"""A replay's report: its tables, and one HTML file that needs nothing beside it."""

import numpy as np

from jaxtraffic.corridor.replay import Replay
from jaxtraffic.corridor.scores import (
    BETWEEN_ENDS,
    FITTED,
    HELD_OUT_STATIONS,
    HELD_OUT_TIMES,
    MODEL,
)
from jaxtraffic.corridor.solver import FASTEST_QUEUE_WAVE
from jaxtraffic.report.corridor_plots import travel_time_figure
from jaxtraffic.report.markup import html_image, html_list, html_page, html_paragraph, html_table
from jaxtraffic.report.style import render

SCORE_HEADER = ("Rows", "Method", "RMSE", "MAPE", "Congested RMSE", "GEH < 5", "Travel time")
_SCORE_FORMS = ("{:.1f}", "{:.1%}", "{:.1f}", "{:.0%}", "{:.0%}")
_FAITHFUL_POWER = 0.9
_CLEARLY = 0.95  # Of the rival's error. Another month's days move the two by more than this.


def score_rows(replay: Replay) -> list[tuple[str, ...]]:
    def cell(form: str, value: float) -> str:
        return form.format(value) if np.isfinite(value) else "-"

    return [
        (*labels, *map(cell, _SCORE_FORMS, values))
        for labels, values in zip(replay.scores.index, replay.scores.to_numpy(), strict=True)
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
            np.isfinite(scores.loc[MODEL, "congested_rmse"]) and replay._measured.queued.any()
        )
        model, rival = scores.loc[[MODEL, BETWEEN_ENDS], "congested_rmse" if has_queues else "rmse"]
        judged = "better than" if model < min(_CLEARLY * rival, rival - 1) else "no better than"
        return (
            f"{where}, the model's speeds are off by {model:.0f} km/h"
            f"{' during queues' if has_queues else ''}, which is {judged} interpolating between "
            f"the ends ({rival:.0f} km/h)."
        )
    return "The data have no inner station, so nothing here shows how well the model matches."


def corridor_lines(replay: Replay) -> list[str]:
    """The road in a few sentences."""
    corridor, geometry = replay.corridor, replay.corridor._record.geometry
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


def _detector_remark(power: float) -> str:
    if power > _FAITHFUL_POWER:
        return ""
    return (
        "<p>These detectors read too fast in a queue, as an arithmetic mean does in stop-and-go "
        "traffic. The modelled speeds here and in replay.csv are what they would read. Those of "
        "<code>jaxtraffic simulate</code> are the road's own, and so are lower.</p>"
    )


def corridor_page(replay: Replay, title: str, speed_picture: bytes) -> str:
    corridor, record = replay.corridor, replay.corridor._record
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
    scored = (
        "<p>At the inner stations. RMSE is of speed, in km/h. “Congested” takes five-minute means "
        "while any station is under 60 km/h. “GEH &lt; 5” is the part of the hourly flows that "
        "meet it. “Travel time” is the part of the quarter hours whose trip from end to end is "
        "within 15% or a minute of the one that the stations' speeds give. Agencies commonly ask "
        "for 85% of each. Only held-out rows test the model.</p>"
    )
    if HELD_OUT_STATIONS in replay.scores.index.get_level_values(0):
        scored += (
            "<p>Interpolating neighbours and adaptive smoothing (Treiber and Helbing) see the "
            "stations on both sides, so use them to fill in a failed detector. The model sees only "
            "the two ends, and is for other days and for what-if questions.</p>"
        )
    incidents = [
        (
            x.time,
            f"{x.after} and {x.before}",
            f"{x.discharge_veh_h:,.0f}",
            "yes" if x.replayed else "no",
        )
        for x in replay.incidents.itertuples()
    ]
    parts = [
        html_paragraph(verdict(replay), "answer"),
        html_list([*corridor_lines(replay), *replay.notes]),
        html_list(replay.warnings, "warnings"),
        html_image(speed_picture, "Measured and modelled speed over space and time", whole=True),
        "<h2>Scores</h2>",
        html_table(SCORE_HEADER, score_rows(replay), kind="scores"),
        scored if len(replay.scores) else "<p>The data have no inner station to score on.</p>",
        html_image(render(travel_time_figure(replay)), "Travel time by time of departure"),
        "<h2>Incidents</h2><p>These queues let out far less than the road can pass, and did not "
        "recur. Each that was fitted is replayed from its own count.</p>" * bool(incidents),
        html_table(("Time", "Between", "Let out (veh/h)", "Replayed"), incidents),
        "<h2>The road</h2>",
        html_table(
            ("Station", "km", "Lanes", "Cars' km/h", "Capacity (veh/h)", "Waves (km/h)"), sections
        ),
        f"<p>Capacities are for {record.truck_share:.0%} trucks among the vehicles on the road"
        f"{' (assumed)' if record.trucks_assumed else ''}. Away from a bottleneck, the data show "
        "little more than that the road can pass what it did.</p>",
        _detector_remark(float(record.values.speed_power)),
        "<h2>Ramps</h2>" if ramps else "",
        html_table(("Ramp", "km", "Mean flow in (veh/h)", "Source"), ramps),
    ]
    return html_page(title, parts)
