"""From MnDOT's stations and dates, or local files, to a fit, a comparison and the paper's plot.

Where a configuration gives the stations different speed limits, the speeds follow them. With
--by-station, each station is fitted alone. The paper's own data (I-35W, 2003) are not included.
"""

import argparse
import os
from collections.abc import Sequence
from inspect import signature
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from synthetic import logit_normal

import jaxtraffic as jt

GREY, BLUE, VERMILION = "#555555", "#0072B2", "#D55E00"
FLOW = "Flow (veh/h/lane)"
READING_OPTIONS = {
    int: ["lanes"],
    float: ["interval", "aggregate", "field_length", "free_speed"],
    str: [
        "columns",
        "units",
        "config",
        "date_order",
        "decimal",
        "encoding",
        "sheet",
        "truck_classes",
    ],
}


def like_the_paper(fit: jt.Fit, data: jt.Observations) -> Figure:
    """Flux against normalised density: measured, and the model's for random truck shares."""
    density, speed = data.table[["density_veh_km", "speed_km_h"]].to_numpy().T
    jam, share, spread = (
        fit.estimates[x].value for x in ("jam_density", "truck_share", "share_spread")
    )
    drawn = logit_normal(share, spread, np.random.default_rng(0).standard_normal(len(data)))
    rows = pd.DataFrame({"density_veh_km": density, "truck_share": drawn})
    model = fit.predict(rows.assign(**fit.conditions))
    figure = Figure(figsize=(9, 3.8), layout="constrained")
    left, right = figure.subplots(1, 2, sharex=True, sharey=True)
    for axes, flow, colour, title in (
        (left, density * speed, GREY, "Measured (MnDOT)"),
        (right, model["flow_mean"], BLUE, "The paper's law: random truck shares, no noise"),
    ):
        axes.plot(density / jam, flow, ".", color=colour, ms=3, alpha=0.6, rasterized=True)
        axes.set(xlabel="Density / fitted jam density", title=title, xlim=(0, 1))
    left.set(ylabel=FLOW, ylim=(0, None))
    return figure


def fit_together(data: jt.Observations, models: Sequence[str], out: Path) -> None:
    limits = data.table.get("speed_limit", pd.Series())
    vary = {"speeds": "speed_limit"} if limits.nunique() > 1 else {}
    if vary and limits.isna().any():
        print(f"Left out {limits.isna().sum():,} rows whose speed limit is unknown.")
        data = data.filter(limits.notna())
    fit, paper = jt.fit(data, vary=vary), jt.fit(data, vary=vary, law="gamma")
    print(fit, pd.DataFrame({x.label: x.scores for x in (fit, paper)}).round(3), sep="\n\n")
    # No classical curve follows a column, so the models meet without the limits.
    scores = jt.compare(data, models=models)
    if vary:
        limited = jt.compare(data, models=["learned"], vary=vary)
        scores = pd.concat([scores, limited.rename(lambda x: f"{x}, with speed limits")])
    print(scores.round(3).to_string())
    picture, report = like_the_paper(paper, data), jt.html_report(fit, data)
    fit.save(out / "model.json")
    (out / "report.html").write_text(report, encoding="utf-8")
    scores.to_csv(out / "comparison.csv")
    for name in ("minnesota.png", "minnesota.pdf"):
        picture.savefig(out / name, dpi=130)


def station_summary(outcome: jt.Fit | Exception, data: jt.Observations) -> dict[str, object]:
    """A capacity that was not seen is a guess from the priors, so it is left out."""
    summary = {"rows": len(data), "highest_flow": data.table["flow_veh_h"].max()}
    if not isinstance(outcome, jt.Fit):
        return summary | {"note": str(outcome)}
    capacity = outcome.estimates["capacity"]
    summary |= {"free_speed": outcome.estimates["free_speed"].value}
    if outcome.saw_congestion:
        summary |= {"capacity": capacity.value, "lower": capacity.lower, "upper": capacity.upper}
    return summary | {"note": "; ".join(capacity.flags)}


def station_diagrams(stations: dict[str, jt.Observations], table: pd.DataFrame) -> Figure:
    """Each station's rows, and its capacity where that was seen."""
    across = min(len(stations), 6)
    down = -(-len(stations) // across)
    figure = Figure(figsize=(1 + 1.7 * across, 0.6 + 1.5 * down), layout="constrained")
    first = None
    for place, (name, data) in enumerate(stations.items(), 1):
        axes = figure.add_subplot(down, across, place, sharex=first, sharey=first)
        first = first or axes
        axes.plot("density_veh_km", "flow_veh_h", ".", data=data.table, color=GREY, ms=2)
        axes.axhline(table.at[name, "capacity"], color=VERMILION)
        axes.set_title(name, fontsize=10, parse_math=False)
        axes.tick_params(labelleft=place % across == 1, labelbottom=place + across > len(stations))
    figure.supxlabel("Density (veh/km/lane)")
    figure.supylabel(FLOW)
    return figure


def fit_apart(data: jt.Observations, out: Path) -> None:
    outcomes, stations = dict(jt.fit_stations(data)), data.by_station()
    columns = ["rows", "free_speed", "highest_flow", "capacity", "lower", "upper", "note"]
    summaries = [station_summary(outcomes[name], rows) for name, rows in stations.items()]
    table = pd.DataFrame(summaries, pd.Index(stations, name="station"), columns).round()
    print(table.to_string(na_rep="", float_format="{:.0f}".format))
    print(f"Capacity was seen at {table['capacity'].count()} of {len(table)} stations.")
    picture = station_diagrams(stations, table)
    out.mkdir(parents=True, exist_ok=True)
    # An apostrophe stops a spreadsheet from running a name as a formula.
    table.reset_index().replace(r"^(?=[=+\-@\t\r])", "'", regex=True).to_csv(
        out / "stations.csv", index=False
    )
    picture.savefig(out / "stations.png", dpi=100)


def download(args: argparse.Namespace) -> Path:
    """Into the cache that `jaxtraffic fetch` uses, so that no day is asked for twice."""
    caches = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    cache = Path(os.environ.get("JAXTRAFFIC_CACHE") or caches / "jaxtraffic") / "mndot"
    mayfly = jt.Mayfly(cache=cache, config=args.config, base_url=args.base_url)
    file = args.out / "download.zip"
    print(*mayfly.fetch(args.station, args.first, args.last or args.first, out=file), sep="\n")
    return file


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*", type=Path, help="local files, in place of a download")
    parser.add_argument("--station", action="extend", type=lambda x: x.split(","), metavar="ID")
    parser.add_argument("--from", dest="first", metavar="DATE", help="download --station from here")
    parser.add_argument("--to", dest="last", metavar="DATE")
    parser.add_argument("--base-url", default=signature(jt.Mayfly).parameters["base_url"].default)
    parser.add_argument("--by-station", action="store_true", help="fit each station alone")
    every_model = signature(jt.compare).parameters["models"].default
    parser.add_argument("--models", nargs="+", default=every_model, help="those to compare")
    parser.add_argument("--out", type=Path, default=Path("results/minnesota"))
    reading = parser.add_argument_group("reading the files, as for `jaxtraffic fit`")
    options = ["station"]
    for kind, names in READING_OPTIONS.items():
        options += [reading.add_argument("--" + x.replace("_", "-"), type=kind).dest for x in names]
    args = parser.parse_args()
    if not args.files and not (args.station and args.first):
        parser.error("give files, or --station with --from and --to")
    jax.config.update("jax_enable_x64", True)

    given = {name: value for name in options if (value := getattr(args, name)) is not None}
    data = jt.read(args.files or [download(args)], **given)
    if args.by_station:
        fit_apart(data, args.out)
    else:
        fit_together(data, args.models, args.out)


if __name__ == "__main__":
    try:
        main()
    except (jt.InputError, jt.SolveError) as error:
        raise SystemExit(f"error: {error}") from None
