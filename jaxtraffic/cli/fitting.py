"""What `fit`, `demo` and `compare` share: the flags that shape a fit, and one road's run."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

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


def _classes(text: str) -> tuple[int, ...]:
    try:
        return tuple(int(x) for x in text.split(","))
    except ValueError:
        message = f"expected whole numbers such as 4,3, but got {text!r}"
        raise argparse.ArgumentTypeError(message) from None


def add_fitting_flags(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("the model and the fit")
    group.add_argument(
        "--objective",
        choices=("likelihood", "least-squares"),
        help="the mean curve and a band about it (default), or plain least squares on speed",
    )
    group.add_argument(
        "--law",
        choices=("gamma", "learned"),
        help="the paper's γ-law (default), or a smooth law learned from the data",
    )
    group.add_argument(
        "--classes",
        type=_classes,
        metavar="N,N",
        help="each population's speed classes, cars first (default: 4,3; one population: 4)",
    )
    group.add_argument(
        "--noise",
        choices=("flexible", "simple"),
        help="the band's noise; simple leaves more to the mixture (default: flexible)",
    )
    for flag, name, form, text in (
        ("--fix", "fix", "NAME=VALUE", "fix a parameter, as in alpha=1"),
        ("--bound", "bounds", "NAME=LOW,HIGH", "bound one, as in car_length=5,9"),
        ("--prior", "priors", "NAME=MEAN,SD", "set its normal prior, as in truck_share=0.1,0.03"),
    ):
        group.add_argument(
            flag,
            dest=name,
            action="append",
            type=_named(form),
            metavar=form,
            help=f"{text} (repeatable)",
        )
    group.add_argument(
        "--weights",
        choices=("balanced", "equal", "density"),
        help="fit speed and flow alike (default), speed alone, or each 5 veh/km bin equally",
    )
    group.add_argument(
        "--ignore-share",
        dest="use_share",
        action="store_const",
        const=False,
        help="treat the truck share as unknown even where the file has it",
    )
    group.add_argument(
        "--fit-share",
        action="store_const",
        const=True,
        help="where nobody counted the trucks, fit them in place of assuming them",
    )
    group.add_argument(
        "--ignore-class-speeds",
        dest="use_class_speeds",
        action="store_const",
        const=False,
        help="don't use the cars' and trucks' own speeds even where the file has them",
    )
    group.add_argument("--starts", type=int, metavar="N", help="starting points (default: 4)")
    group.add_argument("--seed", type=int, metavar="N", help="for the starting points (default: 0)")


def fitting_options(args: argparse.Namespace) -> dict[str, Any]:
    """The flags that were given, as keywords for `fit`."""
    plain = ("objective", "law", "classes", "noise", "weights", "starts", "seed")
    switches = ("use_share", "fit_share", "use_class_speeds")
    options = {x: getattr(args, x) for x in plain + switches if getattr(args, x) is not None}
    return options | {
        x: dict(getattr(args, x)) for x in ("fix", "bounds", "priors") if getattr(args, x)
    }


def fit_road(data: Observations, out: Results, options: dict[str, Any]) -> None:
    """Fit, write and print."""
    with quick_imports():
        start_jax()
        from jaxtraffic.calibration.fit import fit
        from jaxtraffic.calibration.model_file import to_json
        from jaxtraffic.cli.terminal import print_report, progress
        from jaxtraffic.report.blocks import as_page
        from jaxtraffic.report.fit_plots import plot_fit
        from jaxtraffic.report.fit_report import fit_blocks, fit_title
        from jaxtraffic.report.style import render

    with progress(f"Fitting {len(data):,} rows") as show:
        result = fit(data, progress=show, **options)
        show("report")
        picture = render(plot_fit(result, data))
        blocks = fit_blocks(result, data, picture)
    page = as_page(fit_title(result), blocks)
    out.write({"fit.png": picture, "report.html": page, "model.json": to_json(result)})
    print_report(blocks)
    print(f"\nWrote {out.folder / 'model.json'}, with report.html and fit.png beside it.")
