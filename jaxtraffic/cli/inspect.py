"""Show what was understood of detector files, what was dropped, and what a fit still needs."""

from __future__ import annotations

import argparse
import json
from typing import TYPE_CHECKING, Any

from jaxtraffic.cli.reading import add_reading_flags, reading_options
from jaxtraffic.errors import suggested_flags

if TYPE_CHECKING:
    from jaxtraffic.data.observations import Observations


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("files", nargs="+", metavar="FILE", help="detector files")
    parser.add_argument("--json", action="store_true", help="print JSON, for scripts")
    add_reading_flags(parser)


def run(args: argparse.Namespace) -> None:
    from jaxtraffic.data.read import survey

    observations, questions = survey(args.files, **reading_options(args))
    summary = _summary(observations, questions)
    print(json.dumps(summary, indent=2) if args.json else _as_text(summary, observations))


def remarks(observations: Observations) -> list[str]:
    """The account of a reading: rows kept and dropped, notes and warnings."""
    lines = [
        f"{len(observations):,} usable rows of {observations.rows_read:,}",
        *(f"  dropped {count:,}: {why}" for why, count in observations.dropped.items()),
        *(f"note: {note}" for note in observations.notes),
        *(f"warning: {warning}" for warning in observations.warnings),
    ]
    return [printable(line) for line in lines]


def printable(line: str) -> str:
    """A file's own text must not steer the terminal."""
    return "".join(letter if letter.isprintable() else "?" for letter in line)


def _summary(observations: Observations, questions: list[str]) -> dict[str, Any]:
    from jaxtraffic.data.quantities.times import as_text
    from jaxtraffic.data.read import needs

    table = observations.table
    times = table["time"].dropna() if "time" in table else None
    span = None
    if times is not None and len(times) and times.dtype.kind in "Mf":
        span = as_text(times.loc[[times.idxmin(), times.idxmax()]]).tolist()
    # While a unit or the lanes are in doubt, so are the values.
    numeric = (
        [] if questions else list(table.select_dtypes("number").columns.drop("time", "ignore"))
    )
    wanted = needs(observations, questions)
    return {
        "files": list(observations.sources),
        "format": observations.format,
        "rows": len(observations),
        "rows_read": observations.rows_read,
        "dropped": dict(observations.dropped),
        "columns": list(table.columns),
        "stations": table["station"].unique().tolist() if "station" in table else [],
        "position_km": observations.stations["position_km"].dropna().to_dict(),
        "lanes": observations.stations["lanes"].dropna().to_dict(),
        "units": observations.units,
        "time_span": span,
        "interval_s": observations.interval_s,
        "truck_share_of": observations.share_of if "truck_share" in table else None,
        "ranges": {
            name: {key: float(table[name].agg(key)) for key in ("min", "median", "max")}
            for name in numeric
            if table[name].count()
        },
        "notes": list(observations.notes),
        "warnings": list(observations.warnings),
        "needs": wanted,
        "roles": dict(observations.roles),
        "suggested_flags": suggested_flags(" ".join([*wanted, *observations.warnings])),
    }


def _few(names: list[str]) -> str:
    return ", ".join(names[:6]) + (f" and {len(names) - 6:,} more" if len(names) > 6 else "")


def _span(by_station: dict[str, float], unit: str) -> str:
    if not by_station:
        return ""
    ends = (min(by_station.values()), max(by_station.values()))
    return " to ".join(dict.fromkeys(f"{end:g}" for end in ends)) + unit


def _as_text(summary: dict[str, Any], observations: Observations) -> str:
    facts = {
        "files": _few(summary["files"]),
        "format": summary["format"],
        "columns": ", ".join(summary["columns"]),
        "stations": _few(summary["stations"]),
        "position": _span(summary["position_km"], " km"),
        "lanes": _span(summary["lanes"], ""),
        "time": " to ".join(map(str, summary["time_span"] or [])),
        "interval": summary["interval_s"] and f"{summary['interval_s']:g} s",
    }
    lines = [f"{name:<10}{fact}" for name, fact in facts.items() if fact]
    if roles := summary["roles"]:
        used = [f"  {name[:40]:<40}  {role}" for name, role in roles.items() if role != "unused"]
        unused = ", ".join(name for name, role in roles.items() if role == "unused")
        lines += ["", "columns of the file", *used, *[f"  unused: {unused}"] * bool(unused)]
    if summary["ranges"]:
        lines += ["", f"{'per lane':<18}{'min':>10}{'median':>10}{'max':>10}"]
        for name, ends in summary["ranges"].items():
            lines.append(f"{name:<18}" + "".join(f"{value:>10.4g}" for value in ends.values()))
    verdict = [f"needed for a fit: {need}" for need in summary["needs"]] or ["Ready to fit."]
    return "\n".join(map(printable, [*lines, "", *remarks(observations), "", *verdict]))
