"""Fitting a model to a road's data. `fit_road` is the whole path, from top to bottom:

1. settings.py and rows.py: the parameters to fit, and the columns to fit them to.
2. search.py: the least of objective.py's residuals, with the paper's law and then with it bent.
3. draws.py and estimates.py: the draws, and every interval from them.
4. fit_noise.py: the band about the mean.
5. prediction.py and checks.py: the scores, and the warnings.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable
from dataclasses import MISSING, fields, replace
from typing import Any, cast

import numpy as np

from jaxtraffic.calibration.breakdowns import breakdown_figures
from jaxtraffic.calibration.cells import Pool
from jaxtraffic.calibration.checks import estimate_warnings, misfit_warnings
from jaxtraffic.calibration.conditions import columns_of
from jaxtraffic.calibration.diagnosis import FitWarning
from jaxtraffic.calibration.draws import SPREADS, draws_of
from jaxtraffic.calibration.estimates import estimates_of, with_congestion
from jaxtraffic.calibration.figures import UNITS, saw_congestion
from jaxtraffic.calibration.fit_noise import fit_noise
from jaxtraffic.calibration.fitted import Fitted, stations_of
from jaxtraffic.calibration.laws import LearnedLaw
from jaxtraffic.calibration.mean_speed import MeanCurve
from jaxtraffic.calibration.options import LEARNED, LIKELIHOOD, OWN, Options
from jaxtraffic.calibration.parameters import (
    OF_THE_PAPER,
    Parameters,
    Role,
    Values,
    prior_centre,
    unconstrained,
)
from jaxtraffic.calibration.prediction import Predictor, scores_of
from jaxtraffic.calibration.result import Fit
from jaxtraffic.calibration.rows import (
    FEWEST_ROWS,
    Rows,
    detector_of,
    field_length_of,
    rows_of,
    station_names,
)
from jaxtraffic.calibration.search import USUAL_SPREAD, Problem, best_start, minimise, settle
from jaxtraffic.calibration.settings import (
    Data,
    Settings,
    observations,
    require_fittable,
    settings_record,
)
from jaxtraffic.calibration.waves import timed_wave_speed
from jaxtraffic.data.observations import Observations
from jaxtraffic.errors import SolveError
from jaxtraffic.kinetic.interactions import require_probabilities
from jaxtraffic.kinetic.model import Model

Progress = Callable[[str], None]


def fit(data: Data, *, progress: Progress | None = None, **options: Any) -> Fit:
    """Fit a model to measured speeds: the mean first, then the scatter about it.

    Several stations are fitted together. The same data and seed give the same result.

    Args:
        data: What `read` returns, or anything that it reads without options.
        progress: Called with a few words as each stage begins.
    {options}

    Raises:
        InputError: The data or the options can't be used.
        SolveError: The fit did not converge.

    Example:
        >>> surveyed = jt.fit(data, fix={"car_length": 7.0})
        >>> surveyed.estimates["car_length"].flags
        ('fixed',)
    """
    settings = Settings(**options)
    return fit_road(observations(data), settings, progress or (lambda stage: None))


def fit_road(data: Observations, settings: Settings, progress: Progress) -> Fit:
    """`fit`, for data that are read and settings that are built."""
    require_fittable(data)
    parameters, terms = settings.checked_parameters(data)
    of_noise = tuple(p for p in parameters if p.role is Role.NOISE)
    sizes = station_names(data.table).value_counts(sort=False).to_dict()
    # With a row or two at each, the stations' own effects can't be told from noise.
    names = list(sizes) if sum(size >= FEWEST_ROWS for size in sizes.values()) > 1 else []
    rows = rows_of(data.table, settings.family.names, settings, names, list(terms.values()))
    curve = MeanCurve(settings.family, parameters[: -len(of_noise)], {}, detector_of(data))
    timed_wave = timed_wave_speed(data) if settings.knows_roads else None

    progress("the mean")
    problem, unbent = _first_curve(settings, curve, rows, timed_wave), None
    if settings.law_name == LEARNED:
        progress("bending the law")
        bends = [p.role is Role.BEND for p in problem.curve.parameters]
        start = np.where(bends, prior_centre(problem.curve.parameters), problem.z)
        unbent = problem
        problem = settle(replace(problem, z=start), problem.searched(but=OF_THE_PAPER))
    if settings.law_name == OWN:  # The search only met the occupancies of the rows.
        require_probabilities(cast(Model, settings.family.build(problem.curve.values)))

    progress("the draws")
    draws, values = draws_of(problem, unbent, data.interval_s), _floats(problem.curve.values)
    values |= dict(zip(SPREADS, problem.spread.tolist(), strict=True)) if names else {}
    curve = replace(problem.curve, values=values)
    estimates = estimates_of(curve, draws, rows)

    progress("the band")
    rows = curve.on_the_road(rows)
    seen, noise = fit_noise(settings.noise_kind, of_noise, curve, rows)
    curve = replace(curve, values=values | {name: e.value for name, e in noise.items()})
    summary = Predictor(curve, settings.noise_kind, seen).summarise(rows)
    fitted = Fitted(
        Options(**settings_record(settings)),
        settings.family,
        curve.parameters + of_noise,
        curve.values,
        draws.values,
        _floats(unbent.curve.values) if unbent else None,
        seen,
        field_length_of(data),
        timed_wave,
        terms,
        stations_of(names, curve, draws, rows, summary.mean, data.table[list(columns_of(terms))]),
    )
    scores = scores_of(curve, rows, summary, fitted.unbent)
    ends = [x for e in estimates.values() for x in (e.lower, e.upper)]
    if not np.isfinite([*scores.values(), *ends]).all():
        raise SolveError("The fitted model can't be solved at every density. Try fewer classes.")

    critical, free = estimates["critical_density"].value, estimates["free_speed"].value
    congested = saw_congestion(rows, critical, free)
    congested |= any(station.saw_congestion for station in fitted.stations.values())
    estimates = with_congestion(estimates, curve.parameters, congested)
    warnings = (
        *(FitWarning(note, "input") for note in data.notes if note.kind == "suspect"),
        *misfit_warnings(rows, scores, settings.objective == LIKELIHOOD),
        *estimate_warnings(estimates, curve.detector),
    )
    breakdowns = breakdown_figures(data)
    source = {
        "files": list(data.sources),
        "format": data.format,
        "rows": len(data),
        "dropped": dict(data.dropped),
        "notes": [str(note) for note in data.notes if note.kind != "suspect"],
        "stations": [name for name in sizes if name or names],
        "breakdowns": breakdowns.record,
    }
    of_the_road = {name: estimate for name, estimate in estimates.items() if name in UNITS}
    estimates = of_the_road | breakdowns.estimates | estimates | noise
    return Fit(estimates, scores, warnings, source, fitted)


def _floats(values: Values) -> dict[str, float]:
    return {name: float(value) for name, value in values.items()}


def _first_curve(
    settings: Settings, curve: MeanCurve, rows: Rows, timed_wave: float | None
) -> Problem:
    """The best unbent curve. The starts are tried on all the stations as one, which is cheap."""
    first, *others = _starts(settings, curve.parameters, np.quantile(rows.speed, 0.9))
    together = Pool.of(rows._replace(station=np.full_like(rows.station, -1)), settings)
    problem = Problem.about(together, timed_wave, curve, first, USUAL_SPREAD)
    searched = problem.searched(but=[Role.BEND])
    # The other starts wait for the first to say how much the rows scatter.
    problem = best_start(minimise(problem, searched).problem.again(), searched, others)
    if stations := rows.station.max() + 1:
        curve = replace(problem.curve, factors=np.zeros((stations, 3)))
        problem = replace(problem, pool=Pool.of(rows, settings), curve=curve)
    return settle(problem, searched)


def _starts(settings: Settings, parameters: Parameters, fast: float) -> list[np.ndarray]:
    """The z of the priors' centres with this road's speeds, and of random points around them.

    In every other start the speeds are higher: a file with no free flow is slow without the road
    being so. A user's own model is its own first start.
    """
    top = max(p.mean for p in parameters if p.role is Role.SPEED)
    rng, starts = np.random.default_rng(settings.seed), []
    for number in range(settings.starts):
        factor = max(1.3 * fast / top, 1) if number % 2 else fast / top
        factor = factor if number or settings.model is None else 1
        centres = {p.name: p.mean * (factor if p.role is Role.SPEED else 1) for p in parameters}
        # A wide range needs shorter shifts, and the speeds are plain from the data.
        widths = [0.7 if p.limits == (0, 1) or p.ceiling else 0.15 for p in parameters]
        shift = rng.normal(0, widths) * (number > 0)
        starts.append(unconstrained(parameters, centres, margin=0.03) + shift)
    # An assumed truck keeps the priors' proportion to the cars, whatever those become.
    starts[0] = np.where([bool(p.held) for p in parameters], prior_centre(parameters), starts[0])
    if settings.law_name == LEARNED:
        unbent = unconstrained(parameters, {**centres, **LearnedLaw.unbent})
        starts[0] = np.where([p.role is Role.BEND for p in parameters], unbent, starts[0])
    return starts


def _declare_options(function: Any) -> None:
    """Put `Options` in the signature and the docstring, so that `help` shows each."""
    data, progress, _ = inspect.signature(function).parameters.values()
    keywords, lines = [], []
    for option in fields(Options):
        default = None if option.default is MISSING else option.default
        keywords.append(progress.replace(name=option.name, default=default, annotation=option.type))
        lines.append(f"    {option.name}: {option.metadata['help']}")
    function.__signature__ = inspect.Signature([data, *keywords, progress], return_annotation="Fit")
    text = inspect.cleandoc(function.__doc__ or "")
    function.__doc__ = text.replace("{options}", "\n".join(lines))


_declare_options(fit)
