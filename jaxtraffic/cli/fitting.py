"""What `fit`, `demo` and `compare` share: the flags that shape a fit, and one road's run."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from importlib import import_module
from typing import TYPE_CHECKING, Any

from jaxtraffic.calibration.options import Options
from jaxtraffic.cli.options import add_flags, given
from jaxtraffic.cli.runtime import quick_imports, start_jax
from jaxtraffic.output import Results

if TYPE_CHECKING:
    from jaxtraffic.data.observations import Observations

FIT_FILES = ("model.json", "report.html", "fit.png")


def _named(form: str) -> Callable[[str], tuple[str, Any]]:
    def parse(text: str) -> tuple[str, Any]:
        name, _, numbers = text.partition("=")
        try:
            values = tuple(float(x) for x in numbers.replace(":", ",").split(","))
        except ValueError:
            values = ()
        if len(values) != 1 + form.count(","):
            raise argparse.ArgumentTypeError(f"expected {form}, but got {text!r}")
        return name.strip().replace("-", "_"), values if len(values) > 1 else values[0]

    return parse


def speed_classes(text: str) -> tuple[int, ...]:
    try:
        return tuple(int(x) for x in text.split(","))
    except ValueError:
        message = f"expected whole numbers such as 4,3, but got {text!r}"
        raise argparse.ArgumentTypeError(message) from None


def _followed(text: str) -> tuple[str, str]:
    name, _, column = text.partition("=")
    if not (name and column):
        raise argparse.ArgumentTypeError(f"expected NAME=COLUMN, but got {text!r}")
    return name.strip().replace("-", "_"), column


def add_fitting_flags(parser: argparse.ArgumentParser) -> None:
    types = {form: _named(form) for form in ("NAME=VALUE", "NAME=LOW,HIGH", "NAME=MEAN,SD")}
    others = {"NAME=COLUMN": _followed, "N,N": speed_classes, "N": int}
    add_flags(parser.add_argument_group("the model and the fit"), Options, types | others)


def fitting_options(args: argparse.Namespace) -> dict[str, Any]:
    """The flags that were given, as keywords for `fit`."""
    options = given(args, Options)
    if pairs := options.pop("vary", None):
        options["vary"] = {name: [y for x, y in pairs if x == name] for name, _ in pairs}
    return {name: dict(x) if isinstance(x, list) else x for name, x in options.items()}


def fit_road(data: Observations, out: Results, options: dict[str, Any]) -> None:
    """Fit, write and print."""
    with quick_imports():
        start_jax()
        from jaxtraffic.calibration.fit import fit
        from jaxtraffic.cli.terminal import print_report, progress
        from jaxtraffic.report.blocks import as_page

    with progress(f"Fitting {len(data):,} rows") as show, ThreadPoolExecutor(1) as beside:
        # Matplotlib is slow to import, and a second core is idle while XLA compiles and solves.
        beside.submit(import_module, "matplotlib.figure")
        result = fit(data, progress=show, **options)
        show("report")
        beside.shutdown()
        from jaxtraffic.report.fit_report import fit_blocks, fit_title

        blocks, picture = fit_blocks(result, data)
    page = as_page(fit_title(result), blocks)
    out.write({"fit.png": picture, "report.html": page, "model.json": result.to_json()})
    print_report(blocks)
    print(f"\nWrote {out.folder / 'model.json'}, with report.html and fit.png beside it.")
