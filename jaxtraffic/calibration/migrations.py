"""Turning a model.json of each earlier version into the next one's, and at last into today's."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, cast

import msgspec
import numpy as np
from scipy.special import ndtri

from jaxtraffic.calibration.diagnosis import FIXED, NORMAL_QUANTILE, Estimate
from jaxtraffic.calibration.draws import drawn_shifts
from jaxtraffic.calibration.families import Kinetic
from jaxtraffic.calibration.figures import figures_at
from jaxtraffic.calibration.fitted import Fitted
from jaxtraffic.calibration.laws import Rules
from jaxtraffic.calibration.model_file import Record, fitted_of
from jaxtraffic.calibration.noise import MIXTURE, SHIFT, noise_parameters
from jaxtraffic.calibration.options import GAMMA, KINETIC, OWN, Options
from jaxtraffic.calibration.parameters import (
    ANY_NUMBER,
    Parameter,
    Role,
    unconstrained,
)
from jaxtraffic.calibration.settings import family_for
from jaxtraffic.calibration.valley import along_the_valley

_KINDS_IN_VERSION_1 = {
    "The model matches the speeds worse": "poor fit",
    "The 90% band": "band",
    "Near the critical density": "capacity bias",
    "No congestion seen": "no congestion",
    "At a bound": "at a bound",
}
_LARGEST_FACTOR = 3.0  # On a capacity. A wider interval says only that the data don't decide it.


def migrated(document: dict[str, Any]) -> dict[str, Any]:
    """Version 3 has the keys of version 2."""
    if document["format_version"] == 1:
        document = _from_1(document)
    return _from_3(document) if document["format_version"] <= 3 else document


def _from_1(document: dict[str, Any]) -> dict[str, Any]:
    """With what version 2 added, at the values that version 1 implied."""

    def kind(text: str) -> str:
        starts = _KINDS_IN_VERSION_1.items()
        return next((kind for start, kind in starts if text.startswith(start)), "other")

    settings = document["settings"] | {"law": GAMMA}
    plain = {"log_normal": False, "floor": None}
    priors = {name: prior | plain for name, prior in document["priors"].items()}
    family, estimates = family_for(Options(**settings)), dict(document["estimates"])
    for p in family.model_parameters() if settings["curve"] == KINETIC else ():
        priors[p.name]["logarithmic"] = False
    implied = dict.fromkeys(MIXTURE, 1.0) | ({"share_spread": 0.0} if family.has_trucks else {})
    for name, x in implied.items():
        priors.setdefault(name, {"mean": x, "lower": x, "upper": x})
        estimates.setdefault(name, Estimate(x, x, x, "", (FIXED,)))
    return document | {
        "settings": settings,
        "estimates": msgspec.to_builtins(estimates),
        "warning_kinds": [kind(text) for text in document["warnings"]],
        "detector": document["detector"] | {"least_density": 0.0},
        "priors": priors,
    }


def _from_3(document: dict[str, Any]) -> dict[str, Any]:
    """Each prior gains its role, a user's law becomes a table of today's, and draws are made."""
    options, saved, own = Options(**document["settings"]), document["priors"], None
    family = family_for(options, Rules() if options.law == OWN else None)
    known = family.model_parameters() + family.mixture_parameters()
    if options.law == OWN:
        of_law = [x for x in saved if x.startswith("law")]
        known += [Parameter(name, Role.RULE, "", 0, 1, 0, 0, ANY_NUMBER) for name in of_law]
        kinetic, heights = cast(Kinetic, family), [document["law"][x] for x in ("up", "down")]
        own = {x: getattr(kinetic, x) for x in ("names", "classes", "speeds")}
        own["tables"] = {"law": {"heights": heights}}
    known += [p for p in noise_parameters(options.noise_kind) if p.name != SHIFT]
    priors = [replace(p, **saved[p.name]) for p in known]
    document = document | {"priors": msgspec.to_builtins(priors), "draws": {}, "own_model": own}
    record = msgspec.convert(document, Record)
    draws = _draws(fitted_of(record), document["posterior"], record.estimates["capacity"])
    return document | {"draws": {name: drawn.tolist() for name, drawn in draws.items()}}


def _draws(fitted: Fitted, posterior: dict[str, Any], capacity: Estimate) -> dict[str, np.ndarray]:
    """From the saved covariance, which took the law as given.

    The saved interval of the capacity did not. So each draw keeps its rank in capacity, and has its
    lengths scaled to give it the capacity of that rank in that interval.
    """
    curve, order, covariance = fitted.curve(), posterior["order"], np.array(posterior["covariance"])
    if covariance.shape != (len(order),) * 2 or not np.isfinite(covariance).all():
        raise ValueError("its covariance has the wrong shape")
    parameters = curve.parameters
    places = [order.index(p.name) for p in parameters if not p.fixed]
    shifts = drawn_shifts(covariance[np.ix_(places, places)], np.random.default_rng(0))
    z = unconstrained(parameters, curve.values)
    drawn, _ = along_the_valley(curve, z, shifts, terms=np.zeros((0, 0)))
    reached = figures_at(curve, drawn)["capacity"]
    normal = ndtri((np.argsort(np.argsort(reached)) + 0.5) / len(reached))
    end = np.where(normal < 0, max(capacity.lower, 0), capacity.upper) / capacity.value
    ratio = (end ** (np.abs(normal) / NORMAL_QUANTILE)).clip(1 / _LARGEST_FACTOR, _LARGEST_FACTOR)
    factor = reached / (capacity.value * ratio)
    scaled = {Role.LENGTH: factor, Role.DENSITY: 1 / factor}
    return {p.name: drawn[p.name] * scaled.get(p.role, 1) for p in parameters}
