"""Fitting a model to a road's data. `fit_road` is the whole path, from top to bottom:

1. settings.py and rows.py: the parameters to fit, and the columns to fit them to.
2. fit_mean.py: the mean speed, by weighted least squares.
3. fit_noise.py: the scatter about that mean, by its likelihood.
4. intervals.py and breakdowns.py: the road's figures, and every interval.
5. prediction.py and checks.py: the scores, and the warnings.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import cast

import numpy as np
from scipy.linalg import block_diag

from jaxtraffic.calibration.breakdowns import breakdown_figures
from jaxtraffic.calibration.checks import (
    biases_beyond_tolerance,
    estimate_warnings,
    misfit_warnings,
)
from jaxtraffic.calibration.diagnosis import FitWarning, is_noise
from jaxtraffic.calibration.families import DEFAULT_CLASSES, KINETIC
from jaxtraffic.calibration.figures import UNITS
from jaxtraffic.calibration.fit_mean import (
    Progress,
    StageResult,
    fit_mean,
    refit_if_uncongested,
    starting_points,
)
from jaxtraffic.calibration.fit_noise import fit_scatter, with_trucks_from_scatter
from jaxtraffic.calibration.intervals import parameter_estimates, road_estimates
from jaxtraffic.calibration.laws import GAMMA_LAW, LEARNED_LAW
from jaxtraffic.calibration.mean_speed import MeanCurve
from jaxtraffic.calibration.model_file import Internals
from jaxtraffic.calibration.noise import FLEXIBLE, NoiseRange
from jaxtraffic.calibration.parameters import Pair
from jaxtraffic.calibration.prediction import Predictor, scores_of
from jaxtraffic.calibration.result import Fit
from jaxtraffic.calibration.rows import (
    Detector,
    Rows,
    detector_of,
    field_length_of,
    rows_in_sequence,
)
from jaxtraffic.calibration.settings import (
    DEFAULT_WEIGHTS,
    LIKELIHOOD,
    Data,
    Settings,
    observations,
    require_fittable,
)
from jaxtraffic.data.observations import Observations
from jaxtraffic.errors import SolveError
from jaxtraffic.kinetic.interactions import require_probabilities
from jaxtraffic.kinetic.model import Law, Model


def fit(
    data: Data,
    *,
    objective: str = LIKELIHOOD,
    curve: str = KINETIC,
    classes: Sequence[int] = DEFAULT_CLASSES,
    noise: str = FLEXIBLE,
    fix: Mapping[str, float] | None = None,
    bounds: Mapping[str, Pair] | None = None,
    priors: Mapping[str, Pair] | None = None,
    weights: str = DEFAULT_WEIGHTS,
    use_share: bool = True,
    starts: int = 4,
    seed: int = 0,
    progress: Progress | None = None,
    law: str | Law = "gamma",
    fit_share: bool = False,
    use_class_speeds: bool = True,
) -> Fit:
    """Fit a model to measured speeds: the mean first, then the scatter about it.

    The same data and seed give the same result.

    Args:
        data: What `read` returns, or anything that it reads without options.
        objective: "likelihood" gives a mean curve and a band. "least-squares" is plain least
            squares on speed, with no band.
        curve: "kinetic", a classical curve's name (see `ClassicalDiagram`) or "benzoni-colombo".
        classes: Each population's number of speed classes, the cars' first.
        noise: For the band, "flexible", or "simple", which leaves more to the mixture.
        fix: Values for parameters, as in `{"alpha": 1.0}`.
        bounds: Their lower and upper bounds, as in `{"car_length": (5, 9)}`. Lengths are in
            metres, and speeds in km/h.
        priors: The mean and standard deviation of their normal priors.
        weights: "balanced" fits speed and flow alike, so that queues count. "equal" fits speed
            alone, and "density" gives each 5 veh/km bin the same weight. "auto" is "balanced", or
            "equal" for least squares and for the learned law.
        use_share: Whether to use truck shares that the data have.
        starts: From how many points to search.
        seed: For the starting points.
        progress: Called with a few words as each stage begins.
        law: "gamma", the paper's; "learned", a smooth law whose prior is centred on that; or your
            own `(s, alpha, gamma) -> (P, Q)`. The floats of an `equinox.Module` are fitted, under
            names that start with `law_`.
        fit_share: Whether to fit the trucks where nobody counted them, and not assume them.
        use_class_speeds: Whether to use the cars' and trucks' own speeds that the data have.

    Raises:
        InputError: The data or the options can't be used.
        SolveError: The fit did not converge.

    Example:
        >>> surveyed = jt.fit(data, fix={"car_length": 7.0})
        >>> surveyed.estimates["car_length"].flags
        ('fixed',)
    """
    settings = Settings(
        objective,
        curve,
        classes,
        noise,
        fix or {},
        bounds or {},
        priors or {},
        weights,
        use_share,
        starts,
        seed,
        law,
        fit_share,
        use_class_speeds,
    )
    return fit_road(observations(data), settings, progress or (lambda stage: None))


def fit_road(data: Observations, settings: Settings, progress: Progress) -> Fit:
    """`fit`, for data that are read and settings that are built."""
    require_fittable(data)
    settings.check()
    data = settings.usable(data)
    rows, detector = rows_in_sequence(data), detector_of(data)
    reference_speed = np.quantile(rows.speed[rows.speed > 0], 0.9)
    seen = NoiseRange(float(reference_speed), float(np.quantile(rows.density, 0.01)))
    mean, scatter = _both_stages(settings, settings.fitted_rows(rows), detector, seen, progress)

    progress("intervals and scores")
    estimates = road_estimates(MeanCurve(settings.family, mean.values, detector), mean, rows)
    breakdowns = breakdown_figures(data)
    of_the_road = {name: estimate for name, estimate in estimates.items() if name in UNITS}
    estimates = of_the_road | breakdowns.estimates | estimates | parameter_estimates(scatter)
    parameters = mean.parameters + scatter.parameters
    curve = MeanCurve(
        settings.family, {p.name: estimates[p.name].value for p in parameters}, detector
    )
    scores = scores_of(Predictor(curve, settings.noise_kind, seen), rows)
    figures = [x for e in estimates.values() for x in (e.value, e.lower, e.upper)]
    if not np.isfinite([*scores.values(), *figures]).all():
        raise SolveError("The fitted model can't be solved at every density. Try fewer --classes.")
    if callable(settings.law):  # The search only met the occupancies of the rows.
        require_probabilities(cast(Model, settings.family.build(curve.values)))
    critical, banded = estimates["critical_density"].value, settings.objective == LIKELIHOOD
    warnings = (
        *(FitWarning(text, "input") for text in data.warnings),
        *misfit_warnings(curve, rows, scores, critical, banded),
        *estimate_warnings(estimates, detector),
    )
    source = {
        "files": list(data.sources),
        "format": data.format,
        "rows": len(data),
        "dropped": dict(data.dropped),
        "notes": list(data.notes),
        "breakdowns": breakdowns.record,
    }
    covariance = block_diag(mean.covariance, scatter.covariance).tolist()
    internals = Internals(
        settings,
        parameters,
        seen,
        field_length_of(data),
        covariance,
        mean.weighting,
        scatter.weighting.inflation,
    )
    return Fit(estimates, scores, warnings, source, internals)


def refit_with_learned_law(first: Fit, data: Observations, progress: Progress) -> Fit | None:
    """The same fit with the learned law, if the γ-law missed the peak or the queues.

    None if it missed neither, or if the learned law does not converge.
    """
    settings = first._internals.settings
    if (settings.curve, settings.law) != (KINETIC, GAMMA_LAW.name):
        return None
    if not biases_beyond_tolerance(first.scores):
        return None
    try:
        return fit_road(data, replace(settings, law=LEARNED_LAW.name), progress)
    except SolveError:
        return None


def _both_stages(
    settings: Settings, rows: Rows, detector: Detector, seen: NoiseRange, progress: Progress
) -> tuple[StageResult, StageResult]:
    """The mean, and then the scatter. The second can't pull the first towards a better band."""
    every = settings.parameters_for(rows)
    noise = tuple(p for p in every if is_noise(p.name))
    parameters = every[: -len(noise)]
    starts = starting_points(settings, parameters, seen.reference_speed)
    mean = fit_mean(settings, parameters, rows, detector, starts, progress)
    mean = refit_if_uncongested(settings, mean, rows, detector)
    progress("the scatter")
    curve = MeanCurve(settings.family, mean.values, detector)
    scatter = fit_scatter(settings, noise, curve, rows, seen)
    if settings.fits_hidden_trucks(rows):
        progress("the trucks, from the scatter")
        mean = with_trucks_from_scatter(settings, curve, mean, scatter, rows, seen)
        scatter = fit_scatter(settings, noise, replace(curve, values=mean.values), rows, seen)
    return mean, scatter
