"""Drive a road with a corridor's two end stations, and fit it to the stations between.

Each station needs a position_km and lanes. Writes corridor.json, replay.csv, replay.png and
report.html. With --corridor nothing is fitted, and the files need only the end stations.
"""

import argparse
from pathlib import Path

from jaxtraffic.cli.reading import add_reading_flags, reading_options
from jaxtraffic.cli.runtime import start_jax
from jaxtraffic.output import Results, csv_text, results_in

_DECIMALS = {"speed_km_h": 3, "flow_veh_h": 2, "density_veh_km": 4}
_FOR_RAMPS_TOO = (
    *("date_order", "decimal", "encoding", "units", "interval", "aggregate"),
    *("keep_suspect", "drop_suspect"),
)
"""How an agency writes its files. The other reading flags are about the main road's columns."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("files", nargs="+", metavar="FILE", help="detector files")
    parser.add_argument("--out", required=True, metavar="DIR", help="the folder to write in")
    parser.add_argument(
        "--corridor", type=Path, metavar="CORRIDOR.json", help="run this road, and fit nothing"
    )
    parser.add_argument(
        "--hold-out",
        action="extend",
        type=lambda words: [] if words == "none" else words.split(","),
        metavar="NAMES",
        help="inner stations and dates (YYYY-MM-DD) to score but not fit, or none "
        "(default: every fourth day)",
    )
    for kind in ("on", "off"):
        parser.add_argument(
            f"--{kind}-ramps",
            metavar="FILE",
            help=f"counts on {kind}-ramps: time, station, position_km and flow_veh_h",
        )
    parser.add_argument(
        "--falling-km", action="store_true", help="position_km falls in the direction of travel"
    )
    parser.add_argument(
        "--trust-order",
        action="store_true",
        help="fit the stations in this order, even if traffic seems to reach them in another",
    )
    add_reading_flags(parser)


def run(args: argparse.Namespace) -> None:
    road, own_road = args.corridor, Path(args.out, "corridor.json")
    if road is not None and road.is_dir():
        road = road / "corridor.json"
    names = ["replay.csv", "replay.png", "report.html"]
    if road is None or road.resolve() != own_road.resolve():  # Or it is there already.
        names.append("corridor.json")
    inputs = [*args.files, road, args.on_ramps, args.off_ramps]
    with results_in(args.out, "replay", names, inputs) as out:
        _replay(args, out, names)


def _replay(args: argparse.Namespace, out: Results, names: list[str]) -> None:
    start_jax()
    from jaxtraffic.cli.terminal import print_report, progress
    from jaxtraffic.corridor.corridor import load_corridor
    from jaxtraffic.corridor.replay import replay
    from jaxtraffic.corridor.saving import to_json
    from jaxtraffic.data.read import read
    from jaxtraffic.report.blocks import as_page
    from jaxtraffic.report.corridor_plots import plot_replay
    from jaxtraffic.report.corridor_report import replay_blocks
    from jaxtraffic.report.style import render

    saved = None if args.corridor is None else load_corridor(args.corridor)
    options = reading_options(args)
    data = read(args.files, **options)
    shared = {name: value for name, value in options.items() if name in _FOR_RAMPS_TOO}
    on_ramps, off_ramps = (x and read(x, **shared) for x in (args.on_ramps, args.off_ramps))
    with progress(f"Replaying {len(data):,} rows") as show:
        result = replay(
            data,
            corridor=saved,
            hold_out=args.hold_out,
            on_ramps=on_ramps,
            off_ramps=off_ramps,
            falling_km=args.falling_km,
            trust_order=args.trust_order,
            progress=show,
        )
        show("report")
        picture = render(plot_replay(result))
        blocks = replay_blocks(result, picture)
        files: dict[str, str | bytes] = {
            "replay.csv": csv_text(result.table.round(_DECIMALS), digits=15),
            "replay.png": picture,
            "report.html": as_page(", ".join(data.sources[:3]), blocks),
            "corridor.json": to_json(result.corridor),
        }
    out.write({name: files[name] for name in names})
    print_report(blocks)
    print(f"\nWrote {', '.join(names)} in {out.folder}")
