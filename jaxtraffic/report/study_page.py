"""A study's report, as blocks, and the files that go with it."""

import json
from collections.abc import Mapping

import numpy as np
import pandas as pd

from jaxtraffic.output import csv_text
from jaxtraffic.report import study_text
from jaxtraffic.report.blocks import (
    Block,
    Details,
    Heading,
    Notes,
    Paragraph,
    Picture,
    Topics,
    Warnings,
    as_page,
)
from jaxtraffic.report.study_plots import road_figure, start_time_figure, travel_figure
from jaxtraffic.report.style import render
from jaxtraffic.studies.study import Study

_ROAD, _TRAVEL, _STARTS = "space_time.png", "travel_times.png", "start_times.png"


def study_blocks(study: Study, pictures: Mapping[str, bytes]) -> list[Block]:
    """The report. `pictures` are by file name, and the terminal needs none."""

    def picture(name: str, description: str) -> Picture:
        return Picture(pictures.get(name, b""), description, whole=True)

    blocks: list[Block] = [
        Paragraph(" ".join(study_text.answer(study)), lead=True),
        Warnings(study.summary["warnings"]),
        picture(_ROAD, "Speed over space and time, and the queue"),
        Heading("Delay"),
        study_text.population_table(study),
        Notes([*study_text.totals(study), *study_text.fitted_values(study.summary)]),
        picture(_TRAVEL, "Travel time by time of departure"),
    ]
    if study.summary["start_times"]:
        blocks += [
            Heading("When to close"),
            Paragraph(f"{study_text.best_start(study)} {study_text.NO_DIVERSION}"),
            picture(_STARTS, "Delay and longest queue by the closure's start"),
            study_text.start_time_table(study),
        ]
    return [*blocks, Details([Heading("Assumptions"), Topics(study_text.assumptions(study))])]


def study_files(study: Study) -> dict[str, str | bytes]:
    """By name: the report, the summary, the pictures and the tables."""
    pictures = {_ROAD: render(road_figure(study)), _TRAVEL: render(travel_figure(study))}
    tables = _run_tables(study)
    if rows := study.summary["start_times"]:
        delays = [sum(row["delay_veh_h"].values()) for row in rows]
        tables["start_times.csv"] = _csv(pd.DataFrame(rows).assign(delay_veh_h=delays), study)
        pictures[_STARTS] = render(start_time_figure(study))
    return {
        **pictures,
        **tables,
        "summary.json": json.dumps(study.summary, indent=2, allow_nan=False) + "\n",
        "report.html": as_page(study.name, study_blocks(study, pictures)),
    }


def _run_tables(study: Study) -> dict[str, str]:
    """queue.csv has a row for each frame, and travel_times.csv one for each departure."""
    run, names = study.simulation, study.summary["populations"]
    fields = {name: getattr(run, name) for name in ("queued", "waiting", "left")}
    if run.exited.any():
        fields["exited"] = run.exited
    for number, held in enumerate(run.ramp_waiting.swapaxes(0, 1), 1):
        fields[f"on_ramp_{number}"] = held
    queues = {"minute": run.minutes, "queue_km": run.queue_km}
    for field, values in fields.items():
        queues |= {f"{field}_{name}": values[:, p] for p, name in enumerate(names)}
    trips = pd.DataFrame(np.asarray(run.travel_minutes), columns=[f"minutes_{n}" for n in names])
    trips.insert(0, "departure_minute", run.minutes)
    return {"queue.csv": _csv(pd.DataFrame(queues), study), "travel_times.csv": _csv(trips, study)}


def _csv(table: pd.DataFrame, study: Study) -> str:
    """The first column is in minutes. A study with a clock gets a last one with those times."""
    if (notation := study.notation).start is not None:
        table = table.assign(clock=[notation.time(x // 1) for x in table.iloc[:, 0] + 1e-6])
    return csv_text(table.round(4))
