"""MnDOT's two formats with values in text: DataExtract's tables, and live XML samples.

DataExtract has a series for each detector, quantity and date. A live sample has 30 s of every
station (stat_sample) or detector (det_sample).
"""

import datetime
import re
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
from dateutil import parser as date_parser

from jaxtraffic.data.cells.grid import TEXT, CellGrid, Row, frame_grid, is_text
from jaxtraffic.data.cells.structured import Element, attribute_table
from jaxtraffic.data.headers import meaning
from jaxtraffic.data.mndot.bins import USUAL_AGGREGATE_S
from jaxtraffic.data.mndot.config import MetroConfig, place_detectors
from jaxtraffic.data.options import ReadOptions
from jaxtraffic.data.quantities import parsing
from jaxtraffic.data.quantities.intervals import usual_step
from jaxtraffic.data.quantities.tables import Dialect
from jaxtraffic.data.quantities.times import DAY_S, duration, parse_times
from jaxtraffic.data.samples import Samples
from jaxtraffic.data.units import KM_PER_MILE
from jaxtraffic.errors import InputError

_FACTORS = {"flow": 1, "occupancy": 1, "speed": KM_PER_MILE, "density": 1 / KM_PER_MILE}
_QUANTITIES = {"volume", *_FACTORS, "headway", "capacity", "sample"}
_DATE = re.compile(r"\d{1,4}[-/. ]\w{1,9}[-/. ,]+\d{1,4}|[A-Za-z]{3,9} \d\d?,? \d{4}")
_STATION_NAME = re.compile(r"(?i)S[A-Z]?\d+|\d+[NSEW]\d+")  # S123, ST123, 35N470


_LIVE_CELLS = ["sensor", "flow", "speed", "occ"]
_LIVE_NAMES = ("station", "flow_vphpl", "speed_mph", "occupancy_pct", "time", "end")
LIVE = Dialect(
    "MnDOT live sample",
    {i: found for i, name in enumerate(_LIVE_NAMES) if (found := meaning(name))},
    fixed_units=True,
    notes=("At single loops, MnDOT estimates speed from flow and occupancy.",),
)


def find_matrix(grid: CellGrid) -> pd.DataFrame | None:
    """The export with its rows as detector, quantity, date and then the times. Or None."""
    body = grid.body
    if body.empty or body.shape[1] < 2 or not is_text(body[0]):
        return None
    head = [*grid.preamble[-1:], *([grid.header] if grid.header else [])]
    below = body.head(3).dropna(how="all").head(1).to_numpy().ravel().tolist()
    if len(head) == 2 and _are_labels(grid.header, below):
        return _text_rows(head, body)
    if grid.width > 3 and _are_labels(body[1].head(50).tolist(), body[2].head(50).tolist()):
        # Times across the top, which may have been taken for a title, a header or a row.
        times = head[-1:] if pd.notna(body.iloc[0, 1]) else []
        return _text_rows(times, body).T.reset_index(drop=True)
    return None


def _are_labels(quantities: list[str], dates: list[str]) -> bool:
    pairs = [
        (name.strip().lower(), str(date).strip())
        for name, date in zip(quantities, dates, strict=False)
        if isinstance(name, str) and name.strip()
    ]
    return bool(pairs) and all(name in _QUANTITIES and _DATE.match(date) for name, date in pairs)


def _text_rows(head: list[Row], body: pd.DataFrame) -> pd.DataFrame:
    top = pd.DataFrame(head, dtype=object).reindex(columns=body.columns).to_numpy(object)
    return pd.DataFrame(np.vstack([top, body.to_numpy(object)]), dtype=object)


def read_matrix(
    grid: CellGrid, matrix: pd.DataFrame, metro: MetroConfig | None, options: ReadOptions
) -> Samples:
    matrix = matrix.loc[matrix.notna().any(axis="columns")]
    detector, quantity, date = (
        parsing.text(matrix.iloc[i]).reset_index(drop=True) for i in range(3)
    )
    is_series = quantity.notna().to_numpy()
    labels = parsing.text(matrix.iloc[3:, max(is_series.argmax() - 1, 0)]).reset_index(drop=True)
    labels = labels.str.lower().replace({"noon": "12:00", "midnight": "24:00"})
    is_time = (labels.notna() & ~labels.str.match("sum|av|med|total|min|max", na=False)).to_numpy()
    ends = parse_times(grid.name, labels[is_time].reset_index(drop=True), order=None, usual=None)
    days = parse_times(grid.name, date[is_series], order=options.date_order, usual="mdy")
    for spelled, parsed, kind in ((labels[is_time], ends, "f"), (date[is_series], days, "M")):
        unread = spelled[parsed.isna().to_numpy() | (parsed.dtype.kind != kind)]
        if len(unread):
            raise InputError(f"{grid.name}: {unread.iloc[0]!r} is no time or date. Correct it.")
    interval_s = options.interval_s or usual_step(np.diff(np.sort(ends)))
    if interval_s is None:
        raise InputError(f"{grid.name} doesn't show how long a row took.", ("interval", "SECONDS"))
    block = pd.Series(
        matrix.iloc[3:].to_numpy()[is_time][:, is_series].ravel(order="F"), dtype=TEXT
    )
    numbers = parsing.parse_numbers(grid, {0: block}, options.decimal)[0].values
    # DataExtract labels an interval with its end, so midnight closes the day.
    starts = duration(ends.where(ends > 0, DAY_S) - interval_s).to_numpy()
    long = pd.DataFrame(
        {
            "station": parsing.names(detector[is_series]).repeat(len(ends)).array,
            "time": (days.to_numpy()[:, None] + starts).ravel().astype("datetime64[us]"),
            "quantity": quantity[is_series].str.lower().repeat(len(ends)).array,
            "value": numbers,
        }
    ).drop_duplicates()
    if (twice := long.duplicated(["station", "time", "quantity"])).any():
        said = f"{grid.name} has two series of {long['station'][twice].iloc[0]} for one day"
        raise InputError(f"{said}, and they differ. Remove one.")
    wide = long.pivot(index=["station", "time"], columns="quantity", values="value")
    table = _quantities(grid.name, wide, interval_s)
    samples = Samples(grid.name, table, "MnDOT DataExtract", options, interval_s, notes=grid.notes)
    if USUAL_AGGREGATE_S % interval_s == 0:
        samples.usual_aggregate_s = USUAL_AGGREGATE_S
    if not is_time.all():
        samples.note("The export's sums and averages were skipped.")
    if "speed" in samples.table:
        samples.note("DataExtract estimates speed from flow and occupancy.")
    _divide_stations(samples, metro, options.lanes)
    place_detectors(samples, metro)
    return samples


def _quantities(name: str, wide: pd.DataFrame, interval_s: float) -> pd.DataFrame:
    if "volume" in wide:
        wide["flow"] = wide["volume"] * 3600 / interval_s
    if "flow" in wide and "speed" in wide:
        wide = wide.drop(columns="density", errors="ignore")
    columns = {name: wide[name] * factor for name, factor in _FACTORS.items() if name in wide}
    if not columns:
        raise InputError(f"{name} has no volume, occupancy or speed. Export it again with them.")
    return pd.DataFrame(columns).reset_index()


def _divide_stations(samples: Samples, metro: MetroConfig | None, lanes: int | None) -> None:
    """A station's volume is the sum of its detectors'."""
    table = samples.table
    known = metro.stations["detectors"].map(len).to_dict() if metro else {}
    whole = [x for x in table["station"].unique() if x in known or _STATION_NAME.fullmatch(x)]
    counts = {name: lanes or known.get(name) for name in whole}
    if not whole or "flow" not in table:
        return
    if not all(counts.values()):
        said = f"{samples.name} has the totals of stations, but not their lanes."
        samples.ask(said, ("config", "metro_config.xml"), ("lanes", "N"), kind="lanes")
        return
    table["flow"] /= table["station"].map(counts).astype(float).fillna(1)
    samples.note("Each station's total flow was divided by its lanes.")


def live_grid(name: str, root: Mapping[str, str], stream: Iterator[Element]) -> CellGrid:
    cells = attribute_table(name, stream, "sample", _LIVE_CELLS).reindex(columns=_LIVE_CELLS)
    try:  # IRIS stamps a sample with its interval's end.
        end = date_parser.parse(root["time_stamp"], ignoretz=True)
        start = end - datetime.timedelta(seconds=float(root.get("period", 30)))
    except (KeyError, ValueError, OverflowError):
        raise InputError(f"{name} has no readable time_stamp and period. Get it again.") from None
    grid = frame_grid(name, "MnDOT", cells.astype(TEXT).assign(time=start, end=end))
    return replace(grid, piece_of="live samples")
