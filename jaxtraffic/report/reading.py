"""The account of a reading, for `inspect` and `convert`."""

from typing import Any

from jaxtraffic.data.observations import Observations
from jaxtraffic.data.quantities.columns import UNUSED
from jaxtraffic.data.quantities.parsing import listing
from jaxtraffic.data.quantities.times import as_text
from jaxtraffic.data.read import needs
from jaxtraffic.data.samples import LANES, POSITION, QUANTITIES, SHARE, STATION, TIME
from jaxtraffic.errors import Remark
from jaxtraffic.report.blocks import Block, Notes, Table, Topics


def reading_summary(data: Observations, questions: list[Remark]) -> dict[str, Any]:
    """Plain values, for JSON."""
    table, wanted = data.table, needs(data, questions)
    times, span = table[TIME].dropna() if TIME in table else None, None
    if times is not None and len(times) and times.dtype.kind in "Mf":
        span = as_text(times.loc[[times.idxmin(), times.idxmax()]]).tolist()
    # While a unit or the lanes are in doubt, so are the values.
    numeric = [] if questions else table.columns.intersection(list(QUANTITIES.values()))
    return {
        "files": list(data.sources),
        "format": data.format,
        "rows": len(data),
        "rows_read": data.rows_read,
        "dropped": dict(data.dropped),
        "columns": list(table.columns),
        "stations": table[STATION].unique().tolist() if STATION in table else [],
        "position_km": data.stations[POSITION].dropna().to_dict(),
        "lanes": data.stations[LANES].dropna().to_dict(),
        "units": data.units,
        "time_span": span,
        "interval_s": data.interval_s,
        "truck_share_of": data.share_of if SHARE in table else None,
        "ranges": {
            name: {key: float(table[name].agg(key)) for key in ("min", "median", "max")}
            for name in numeric
            if table[name].count()
        },
        "notes": list(data.notes),
        "warnings": list(data.warnings),
        "needs": wanted,
        "questions": [{"kind": each.kind, "flags": each.flags} for each in wanted],
        "roles": dict(data.roles),
        "suggested_flags": list(dict.fromkeys(pair for each in wanted for pair in each.flags)),
    }


def reading_report(data: Observations, questions: list[Remark]) -> list[Block]:
    summary = reading_summary(data, questions)
    facts = {
        "files": listing(data.sources, 6),
        "format": data.format,
        "stations": listing(summary["stations"], 6),
        "position": _span(summary["position_km"], " km"),
        "lanes": _span(summary["lanes"], ""),
        "time": " to ".join(map(str, summary["time_span"] or [])),
        "interval": f"{data.interval_s:g} s" if data.interval_s else "",
        "unused": listing((name for name, role in data.roles.items() if role == UNUSED), 40),
    }
    used = [(name[:40], role) for name, role in data.roles.items() if role != UNUSED]
    ranges = [(name, *map("{:.4g}".format, x.values())) for name, x in summary["ranges"].items()]
    return [
        Topics([(name, fact) for name, fact in facts.items() if fact]),
        Table(["column of the file", "read as"], used),
        Table(["per lane", "min", "median", "max"], ranges),
        *account(data),
        Notes([f"Needed for a fit: {need}" for need in summary["needs"]] or ["Ready to fit."]),
    ]


def account(data: Observations) -> list[Block]:
    """The rows that were kept and dropped, and the notes."""
    dropped = [f"  dropped {count:,}: {why}" for why, count in data.dropped.items()]
    rows = Notes([f"{len(data):,} usable rows of {data.rows_read:,}", *dropped])
    return [rows, Notes(data.notes)]


def _span(by_station: dict[str, float], unit: str) -> str:
    ends = sorted(by_station.values())
    return " to ".join(dict.fromkeys(f"{x:g}" for x in ends[:1] + ends[-1:])) + unit * bool(ends)
