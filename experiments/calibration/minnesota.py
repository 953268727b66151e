"""From MnDOT's stations and dates, or local files, to a fit, a comparison and the paper's plot.

The paper's own data (I-35W, 2003) are not included.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from synthetic import logit_normal

import jaxtraffic as jt
from jaxtraffic.calibration.compare import MODELS
from jaxtraffic.cli.reading import add_reading_flags, reading_options
from jaxtraffic.cli.runtime import cache_folder, start_jax
from jaxtraffic.data.mndot.mayfly import BASE_URL
from jaxtraffic.output import csv_text, write_files
from jaxtraffic.report import style
from jaxtraffic.report.wording import findings, verdicts


@style.styled()
def like_the_paper(fit: jt.Fit, data: jt.Observations) -> Figure:
    """Flux against normalised density: measured, and the model's for random truck shares."""
    density, speed = data.table[["density_veh_km", "speed_km_h"]].to_numpy().T
    jam, share, spread = (
        fit.estimates[x].value for x in ("jam_density", "truck_share", "share_spread")
    )
    drawn = logit_normal(share, spread, np.random.default_rng(0).standard_normal(len(data)))
    model = fit.predict(pd.DataFrame({"density_veh_km": density, "truck_share": drawn}))
    figure = Figure(figsize=(9, 3.8))
    left, right = figure.subplots(1, 2, sharex=True, sharey=True)
    for axes, flow, colour, title in (
        (left, density * speed, style.GREY, "Measured (MnDOT)"),
        (right, model["flow_mean"], style.BLUE, "Fitted model: random truck shares, no noise"),
    ):
        axes.plot(density / jam, flow, ".", color=colour, ms=3, alpha=0.6, rasterized=True)
        axes.set(xlabel="Density / fitted jam density", title=title, xlim=(0, 1))
    left.set(ylabel=style.FLOW, ylim=(0, None))
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*", type=Path, help="local files, in place of a download")
    parser.add_argument("--from", dest="first", metavar="DATE", help="download --station from here")
    parser.add_argument("--to", dest="last", metavar="DATE")
    parser.add_argument("--base-url", default=BASE_URL)
    parser.add_argument("--models", nargs="+", default=MODELS, help="those to compare")
    parser.add_argument("--out", type=Path, default=Path("results/minnesota"))
    add_reading_flags(parser)
    args = parser.parse_args()
    if not args.files and not (args.station and args.first):
        parser.error("give files, or --station with --from and --to")
    start_jax()

    files = args.files or [args.out / "download.zip"]
    if not args.files:
        mayfly = jt.Mayfly(
            cache=cache_folder() / "mndot", base_url=args.base_url, config=args.config
        )
        print(
            *mayfly.fetch(args.station, args.first, args.last or args.first, out=files[0]), sep="\n"
        )
    data = jt.read(files, **reading_options(args))
    fit = jt.fit(data)
    scores = jt.compare(data, models=args.models)
    print(fit, *findings(fit), scores.round(3).to_string(), *verdicts(scores), sep="\n")
    picture = like_the_paper(fit, data)
    write_files(
        {
            args.out / "report.html": jt.html_report(fit, data),
            args.out / "comparison.csv": csv_text(scores.reset_index()),
            args.out / "minnesota.png": style.render(picture),
            args.out / "minnesota.pdf": style.render(picture, "pdf"),
        }
    )
    fit.save(args.out / "model.json")


if __name__ == "__main__":
    try:
        main()
    except (jt.InputError, jt.SolveError) as error:
        raise SystemExit(f"error: {error}") from None
