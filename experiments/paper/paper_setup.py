"""What the paper's scripts share: its models and mixtures, the flags, and the output."""

import argparse
import io
from collections.abc import Callable, Collection, Iterable, Mapping
from functools import cache
from pathlib import Path

import jax
import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from plotting import DENSITY, FLOW, STYLE, diagram_table, plot_scatter

import jaxtraffic as jt

OCCUPANCIES = np.linspace(0, 1, 201)
TABLE_TWO = {
    "Space mostly cars": (2, 1),
    "Space shared evenly": (1, 1),
    "Space mostly trucks": (1, 2),
}
TABLE_TWO_MARKERS = ("x", "o", ".")
UNEVEN_SPEEDS = (0, 50, 80, 100)

SpeedModel = jt.Model | jt.BenzoniColombo
Draw = Callable[[argparse.Namespace], tuple[Figure, pd.DataFrame]]


def single_population(classes: int, gamma: float = 1.0) -> jt.Model:
    """A jam density of 200 veh/km, and even speeds up to 100 km/h."""
    return jt.Model(np.linspace(0, 100, classes), [jt.Vehicle("car", 5.0, classes)], gamma=gamma)


def cars_and_trucks(cars: int, trucks: int, gamma: float = 1.0, top: float = 100.0) -> jt.Model:
    """Table 1's lengths, with these numbers of classes on an even lattice."""
    vehicles = [jt.Vehicle("car", 4.0, cars), jt.Vehicle("truck", 12.0, trucks)]
    return jt.Model(np.linspace(0, top, cars), vehicles, gamma=gamma)


def one_difference() -> dict[str, jt.Model]:
    """Populations that differ only in top speed, and only in length."""
    car = jt.Vehicle("car", 4.0, 4)
    return {
        "Same length, different speeds": jt.Model(UNEVEN_SPEEDS, [car, jt.Vehicle("truck", 4, 3)]),
        "Different lengths, same speeds": jt.Model(
            UNEVEN_SPEEDS, [car, jt.Vehicle("truck", 12, 4)]
        ),
    }


def macroscopic() -> jt.BenzoniColombo:
    """The Benzoni-Gavage-Colombo model of Table 1's vehicles."""
    return jt.BenzoniColombo([4.0, 12.0], [100.0, 50.0], ["car", "truck"])


def solve(model: SpeedModel, shares: np.ndarray, labels: object, method: str) -> pd.DataFrame:
    """A diagram over `OCCUPANCIES`. One made by Diffrax is compared with the fast solver's."""

    def table_by(method: str) -> pd.DataFrame:
        return diagram_table(model, jt.diagram(model, shares, OCCUPANCIES, method=method), labels)

    table = table_by(method)
    if method != "auto":
        exact = table_by("auto")[FLOW]
        print(
            f"  {method} against the closed form: flows differ by at most "
            f"{(table[FLOW] - exact).abs().max() / exact.max():.1e} of the highest; "
            f"{table[FLOW].isna().sum()} of {len(table)} points did not converge and are left empty"
        )
    return table


@cache
def table_two(method: str) -> pd.DataFrame:
    """Table 1's model with Table 2's three mixtures."""
    model = jt.Model.paper()
    shares = np.array(list(TABLE_TWO.values())) / np.asarray(model.lengths)
    return solve(model, shares[:, None], np.array(list(TABLE_TWO))[:, None], method)


def random_mixtures(model: SpeedModel, seed: int, method: str, count: int = 3) -> pd.DataFrame:
    """`count` mixtures at each occupancy, with the cars' share of the space uniform on [0, 1]."""
    shares = jt.random_shares(jax.random.key(seed), model, (count, len(OCCUPANCIES)))
    return solve(model, shares, "random", method)


def scatter_panels(
    models: Mapping[str, SpeedModel], args: argparse.Namespace, rows: tuple[str, ...] = (FLOW,)
) -> tuple[Figure, pd.DataFrame]:
    """A column of panels for each model: `rows` against density, for random mixtures."""
    tables = {title: random_mixtures(m, args.seed, args.method) for title, m in models.items()}
    figure = Figure(figsize=(4.5 * len(models), 1.2 + 2.4 * len(rows)))
    columns = figure.subplots(len(rows), len(models), sharey="row", squeeze=False).T
    for column, (title, table) in zip(columns, tables.items(), strict=True):
        for axes, y in zip(column, rows, strict=True):
            plot_scatter(axes, table, DENSITY, y)
        column[0].set_title(title)
        column[0].legend(frameon=True)
    return figure, by_panel(tables)


def by_panel(tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    return pd.concat(tables, names=["panel"]).reset_index("panel")


def parse_flags(
    description: str | None, *, figure: bool = True, numbers: Collection[int] = ()
) -> argparse.Namespace:
    """Read the command line, start JAX in float64 and say where it runs."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--out", type=Path, default=Path("results/paper"), help="output folder")
    if figure:
        parser.add_argument("--seed", type=int, default=0, help="for the random mixtures")
        parser.add_argument(
            "--method",
            choices=("auto", "newton", "ode"),
            default="auto",
            help="how equilibria are found: auto is the closed form, and ode is Diffrax",
        )
    if numbers:
        parser.add_argument("figures", nargs="*", type=int, help="their numbers; all by default")
    args = parser.parse_args()
    if numbers and not set(args.figures) <= set(numbers):
        parser.error(f"the computed figures are {min(numbers)} to {max(numbers)}.")
    try:
        args.out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"can't write in {args.out}: {error.strerror}. Give --out another folder.")
    jax.config.update("jax_enable_x64", True)
    device = jax.devices()[0]
    print(f"Device: {device.platform} ({device.device_kind})")
    return args


def make(name: str, draw: Draw, args: argparse.Namespace) -> None:
    """Draw a figure, and write it and its numbers."""
    print(f"{args.out / name}.png, .pdf, .csv", flush=True)
    with mpl.rc_context(STYLE):
        figure, table = draw(args)
        contents = {"csv": csv_bytes(table)}
        for kind, metadata in [("png", None), ("pdf", {"CreationDate": None})]:
            figure.savefig(buffer := io.BytesIO(), format=kind, metadata=metadata)
            contents[kind] = buffer.getvalue()
    for kind, content in contents.items():
        write_whole(args.out / f"{name}.{kind}", content)


def csv_bytes(table: pd.DataFrame) -> bytes:
    return table.to_csv(index=False, float_format="%.10g", lineterminator="\n").encode()


def write_whole(path: Path, content: bytes) -> None:
    """An interrupted run leaves the old file, not half of a new one."""
    staged = path.with_name(f".{path.name}.part")
    try:
        staged.write_bytes(content)
        staged.replace(path)
    except OSError as error:
        staged.unlink(missing_ok=True)
        raise SystemExit(
            f"Can't write {path}: {error.strerror}. Give --out another folder."
        ) from None


def report_measures(experiments: Iterable[Callable[[], dict[str, float]]], path: Path) -> None:
    """Run each, print its named numbers, and write them all as CSV."""
    rows = [(run.__name__, *measure) for run in experiments for measure in run().items()]
    table = pd.DataFrame(rows, columns=["experiment", "measure", "value"])
    print(table.to_string(index=False, float_format="{:.5g}".format))
    write_whole(path, csv_bytes(table))
