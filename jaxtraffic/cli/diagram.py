"""Plot and export flow and speed against density, and print the capacity of each mixture. The
model is a saved one, or else the paper's cars and trucks, changed by any of the model flags."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from jaxtraffic.cli.runtime import start_jax
from jaxtraffic.errors import InputError, SolveError
from jaxtraffic.output import Results, csv_text, results_in

if TYPE_CHECKING:
    import numpy as np
    import pandas as pd

    from jaxtraffic.kinetic.diagram import SpeedModel
    from jaxtraffic.report.blocks import Block

_FILES = ("diagram.png", "diagram.pdf", "diagram.csv", "capacity.csv")
_RANDOM = "random"
_OF_FLOW = "mixture_of_flow"
_DEFAULT_SWEEP = 5
_MOST_POINTS = 2_000_000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", nargs="?", type=Path, metavar="MODEL", help="a fit's model.json")
    parser.add_argument(
        "--out",
        default="diagram",
        metavar="DIR",
        help="folder for diagram.png, .pdf and .csv, and capacity.csv (default: %(default)s)",
    )
    parser.add_argument(
        "--station", metavar="NAME", help="one station of a joint fit (default: the typical one)"
    )
    parser.add_argument(
        "--against",
        choices=("density", "occupancy"),
        default="density",
        help="the horizontal axis (default: %(default)s)",
    )
    parser.add_argument(
        "--points",
        type=_whole_number(2),
        default=201,
        metavar="N",
        help="occupancies from an empty road to a full one (default: %(default)s)",
    )

    model = parser.add_argument_group("model, in place of a saved one")
    model.add_argument(
        "--speeds", type=_numbers, metavar="0,V,...", help="lattice in km/h (default: 0,50,100)"
    )
    model.add_argument(
        "--vehicle",
        type=_vehicle,
        action="append",
        metavar="NAME:METRES:CLASSES",
        help="a population; repeat for each (default: car:4 with every speed, and truck:12 with "
        "all but the highest)",
    )
    model.add_argument("--alpha", type=float, help="state of the road, 0 to 1 (default: 1)")
    model.add_argument("--gamma", type=float, help="exponent of the γ-law (default: 1)")

    mixtures = parser.add_argument_group(
        "mixtures", f"The default is a saved model's typical mixture, or --sweep {_DEFAULT_SWEEP}."
    )
    curves = mixtures.add_mutually_exclusive_group()
    curves.add_argument(
        "--shares",
        type=_numbers,
        action="append",
        metavar="A,B,...",
        help="proportions of the populations on the road, not in the flow, such as 90,10; "
        "repeat for more curves",
    )
    curves.add_argument(
        "--sweep",
        type=_whole_number(2, 101),
        metavar="K",
        help="K curves, with the last population's share going from 0 to 1",
    )
    mixtures.add_argument(
        "--by",
        choices=("vehicles", "space"),
        default="vehicles",
        help="what --shares and --sweep divide (default: %(default)s)",
    )
    mixtures.add_argument(
        "--random",
        type=_whole_number(1),
        default=0,
        metavar="K",
        help="add K random mixtures at each occupancy, as points",
    )
    mixtures.add_argument(
        "--seed", type=_whole_number(0, 2**32 - 1), default=0, help="for --random (default: 0)"
    )


def run(args: argparse.Namespace) -> None:
    with results_in(args.out, "diagram", _FILES, [args.model]) as out:
        _draw(args, out)


def _draw(args: argparse.Namespace, out: Results) -> None:
    start_jax()
    from jaxtraffic.cli.terminal import print_report
    from jaxtraffic.report import diagrams
    from jaxtraffic.report.blocks import Table
    from jaxtraffic.report.style import render

    if args.station is not None and not args.model:
        raise InputError("--station goes with the model.json of a joint fit.")
    model, typical, about = (
        _saved_model(args) if args.model else (_model_from_flags(args), None, [])
    )
    table, peaks = _tables(model, _mixtures(model, typical, args), args)
    x = diagrams.DENSITY if args.against == "density" else diagrams.OCCUPANCY
    figure = diagrams.diagram_figure(table, peaks, x, _RANDOM)
    out.write(
        {f"diagram.{kind}": render(figure, kind) for kind in ("png", "pdf")}
        | {"diagram.csv": csv_text(table), "capacity.csv": csv_text(peaks)}
    )

    divided = "vehicles on the road" if args.by == "vehicles" else "space"
    headings = {
        "mixture": f"Shares of the {divided}",
        diagrams.FLOW: "Capacity (veh/h/lane)",
        diagrams.DENSITY: "At veh/km/lane",
        diagrams.SPEED: "At km/h",
    }
    if args.model:  # A road's counts are of the flow.
        headings[_OF_FLOW] = "Shares of the flow at capacity"
    rows = peaks[list(headings)].round(1).astype(str).to_numpy().tolist()
    print_report([Table(list(headings.values()), rows), *about])
    print(f"\nWrote {', '.join(_FILES)} in {out.folder}")


def _saved_model(args: argparse.Namespace) -> tuple[SpeedModel, np.ndarray, list[Block]]:
    """The model, its typical shares in the terms of --by, and what a reader must know of it."""
    import numpy as np

    from jaxtraffic.calibration.diagnosis import BY_PRIOR
    from jaxtraffic.calibration.saving import load
    from jaxtraffic.report.blocks import Notes, Warnings
    from jaxtraffic.report.wording import cautions, grouped, is_joint, which_curve

    for flag in ("speeds", "vehicle", "alpha", "gamma"):
        if getattr(args, flag) is not None:
            raise InputError(f"{args.model} already sets the model. Leave out it or --{flag}.")
    fitted = load(args.model).at(args.station)
    shares = np.asarray(fitted.mixture())
    typical = shares * np.asarray(fitted.model.lengths) if args.by == "space" else shares
    assumed = ["The trucks are assumed: nobody counted them on this road."] * fitted.trucks_assumed
    notes, groups = [], grouped(fitted)
    if whose := which_curve(fitted):
        notes.append(f"This is for {whose}." + " --station NAME draws one." * is_joint(fitted))
    figures = groups["road"] + groups["model"]
    if names := [x for x in figures if BY_PRIOR in cautions(fitted.estimates[x])]:
        notes.append(f"Set by the prior, more than by the data: {', '.join(names)}.")
    return fitted.model, typical, [Notes(notes), Warnings([*assumed, *fitted.warnings])]


def _model_from_flags(args: argparse.Namespace) -> SpeedModel:
    from jaxtraffic.kinetic.model import Model, Vehicle

    paper = Model.paper()
    speeds = paper.speeds if args.speeds is None else args.speeds
    spare = len(speeds) - len(paper.speeds)
    vehicles = args.vehicle or [
        (v.name, v.length, min(max(v.classes + spare, 2), len(speeds))) for v in paper.vehicles
    ]
    if len({name for name, _, _ in vehicles}) < len(vehicles):
        raise InputError("Two populations have the same name. Give each --vehicle its own.")
    return Model(
        speeds,
        [Vehicle(*vehicle) for vehicle in vehicles],
        paper.alpha if args.alpha is None else args.alpha,
        paper.gamma if args.gamma is None else args.gamma,
    )


def _mixtures(
    model: SpeedModel, typical: np.ndarray | None, args: argparse.Namespace
) -> np.ndarray:
    """The proportions (K, M) for which to draw curves."""
    import numpy as np

    count = len(model.names)
    if count == 1 and (args.sweep or args.random):
        raise InputError("This model has one population, so leave out --sweep and --random.")
    if args.shares:
        if any(len(shares) != count for shares in args.shares):
            raise InputError(f"--shares needs one number for each of {', '.join(model.names)}.")
        return np.array(args.shares)
    if count == 1:
        return np.ones((1, 1))
    if typical is not None and not args.sweep:
        return typical[None]
    others = np.ones(count - 1) if typical is None or not typical[:-1].any() else typical[:-1]
    last = np.linspace(0, 1, args.sweep or _DEFAULT_SWEEP)[:, None]
    return np.hstack([(1 - last) * others / others.sum(), last])


def _tables(
    model: SpeedModel, shares: np.ndarray, args: argparse.Namespace
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Every point of the diagram, and each curve's peak."""
    import jax
    import numpy as np
    import pandas as pd

    from jaxtraffic.kinetic.capacity import capacity
    from jaxtraffic.kinetic.diagram import diagram, random_shares
    from jaxtraffic.report.diagrams import FLOW, OCCUPANCY, diagram_table

    if (len(shares) + args.random) * args.points > _MOST_POINTS:
        raise InputError(f"That is over {_MOST_POINTS:,} points. Lower --points or --random.")
    peaks = capacity(model, shares, by=args.by)
    if not peaks.converged.all():
        raise SolveError("The solver failed while looking for the capacity. Change α slightly.")
    labels = np.array([_label(model.names, mixture) for mixture in shares])
    grid = np.linspace(0, 1, args.points)
    # A peak can be a sharp corner, which the curve would cut unless it passes through it.
    s = np.sort([np.append(grid, peak).round(12) for peak in np.asarray(peaks.occupancy)])
    curves = diagram_table(model, diagram(model, shares[:, None], s, by=args.by), labels[:, None])
    tables = [curves.drop_duplicates(["mixture", OCCUPANCY])]
    if args.random:
        drawn = random_shares(jax.random.key(args.seed), model, (args.random, args.points))
        tables.append(diagram_table(model, diagram(model, drawn, grid), _RANDOM))
    table = pd.concat(tables, ignore_index=True)
    if failed := table[FLOW].isna().sum():
        raise SolveError(f"The solver failed at {failed} points. Change α slightly.")
    of_flow = [_label(model.names, flows, digits=3) for flows in np.asarray(peaks.population_flux)]
    peak_table = diagram_table(model, peaks, labels).assign(**{_OF_FLOW: of_flow})
    return table, peak_table.drop_duplicates("mixture")


def _label(names: tuple[str, ...], shares: np.ndarray, digits: int = 4) -> str:
    parts = zip(names, 100 * shares / (shares.sum() or 1), strict=True)
    return ", ".join(f"{name} {percent:.{digits}g}%" for name, percent in parts if percent)


def _numbers(text: str) -> list[float]:
    try:
        return [float(word) for word in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not numbers with commas between") from None


def _vehicle(text: str) -> tuple[str, float, int]:
    try:
        name, length, classes = text.rsplit(":", 2)
        return name or "vehicle", float(length), int(classes)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form truck:12:2") from None


def _whole_number(lowest: int, highest: int = _MOST_POINTS) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if not (text.isdecimal() and lowest <= int(text) <= highest):
            raise argparse.ArgumentTypeError(f"give a whole number from {lowest} to {highest:,}")
        return int(text)

    return parse
