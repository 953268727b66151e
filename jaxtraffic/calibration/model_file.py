"""What model.json holds: a `Fit` as JSON, and back, for every format version.

docs/model-file.md lists the keys. A file is saved again in the version that it came from, so the
release that wrote it can still open it.
"""

from __future__ import annotations

import json
import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields, replace
from typing import Any

import numpy as np

from jaxtraffic.calibration.diagnosis import Estimate, FitWarning
from jaxtraffic.calibration.families import KINETIC
from jaxtraffic.calibration.laws import OwnLaw, SavedLaw, fitted_law, tabulate_law
from jaxtraffic.calibration.least_squares import RowWeighting
from jaxtraffic.calibration.noise import MIXTURE, NoiseRange, noise_parameters
from jaxtraffic.calibration.parameters import Parameter
from jaxtraffic.calibration.settings import Settings
from jaxtraffic.versioned_json import FileFormat

MODEL_FILE = FileFormat("model", command="fit", version=3)
"""Version 3 has the keys of version 2. It is new because 0.2 does not know "balanced" weights."""


@dataclass(frozen=True)
class Internals:
    """What a fit keeps besides its estimates, so as to predict and to rebuild its posterior.

    Attributes:
        field_length: The loop's effective length, with which a file of occupancies can be read.
        covariance: That of the unconstrained `parameters`.
        weighting, noise_inflation: What the rows were worth for the mean, and for the noise.
        format_version: That of the file that it came from, in which it is saved again.
    """

    settings: Settings
    parameters: tuple[Parameter, ...]
    seen: NoiseRange
    field_length: float | None
    covariance: list[list[float]]
    weighting: RowWeighting
    noise_inflation: float
    format_version: int = MODEL_FILE.version


_PRIOR = ("mean", "sd", "lower", "upper")
_PRIOR_SINCE_2 = ("logarithmic", "log_normal", "floor", "held")
_OPTIONAL_IN_1 = ("share_spread", *MIXTURE)
_SETTINGS_SINCE_2 = ("law", "fit_share", "use_class_speeds")
_KINDS_IN_VERSION_1 = {
    "The model matches the speeds worse": "poor fit",
    "The 90% band": "band",
    "Near the critical density": "capacity bias",
    "No congestion seen": "no congestion",
    "At a bound": "at a bound",
}


def settings_record(settings: Settings) -> dict[str, Any]:
    """The settings as JSON holds them. Of a law, that is only its kind."""
    record = {field.name: getattr(settings, field.name) for field in fields(settings)}
    record |= {x: dict(record[x]) for x in ("fix", "bounds", "priors")}
    record |= {"law": fitted_law(settings.law).name, "weights": settings.mean_weights}
    return json.loads(json.dumps(record, default=lambda x: np.asarray(x).tolist()))


def to_json(fit: Any) -> str:
    """The file for a `Fit`."""
    inner: Internals = fit._internals
    prior_keys = _PRIOR + (_PRIOR_SINCE_2 if inner.format_version > 1 else ())
    document: dict[str, Any] = {
        "settings": settings_record(inner.settings),
        "estimates": {name: asdict(estimate) for name, estimate in fit.estimates.items()},
        "scores": dict(fit.scores),
        "warnings": fit.warnings,
        "source": dict(fit.source),
        "detector": {
            "reference_speed": inner.seen.reference_speed,
            "field_length": inner.field_length,
        },
        "priors": {p.name: {x: getattr(p, x) for x in prior_keys} for p in inner.parameters},
        "posterior": {
            "order": [p.name for p in inner.parameters],
            "inflation": inner.weighting.inflation,
            "covariance": inner.covariance,
        },
    }
    if inner.format_version == 1:
        for name in _SETTINGS_SINCE_2:
            del document["settings"][name]
    else:
        document["warning_kinds"] = [getattr(text, "kind", "other") for text in fit.warnings]
        document["detector"]["least_density"] = inner.seen.least_density
        document["posterior"]["class_weight"] = inner.weighting.class_weight
        document["posterior"]["noise_inflation"] = inner.noise_inflation
    law = fitted_law(inner.settings.law)
    if isinstance(law, SavedLaw):
        document["law"] = {"up": law.up, "down": law.down}
    elif isinstance(law, OwnLaw):
        document["law"] = tabulate_law(fit.model.law, fit.model.alpha, fit.model.gamma)
    return MODEL_FILE.to_text(document, inner.format_version)


def fields_of(document: dict[str, Any]) -> tuple[Any, ...]:
    """The fields of a `Fit`. A damaged document raises one of Python's usual errors."""
    if document["format_version"] == 1:
        document = _migrated_from_1(document)
    priors, detector, posterior = (document[x] for x in ("priors", "detector", "posterior"))
    settings = _settings(document)
    estimates = {name: _estimate(name, e) for name, e in document["estimates"].items()}
    parameters = tuple(
        replace(p, **priors[p.name])
        for p in (*settings.family.parameters(), *noise_parameters(settings.noise_kind))
        if p.name in priors or p.name not in _OPTIONAL_IN_1 or document["format_version"] > 1
    )
    for p in parameters:
        if not p.limits[0] <= estimates[p.name].value <= p.limits[1]:
            raise ValueError(f"{p.name} must lie between {p.limits[0]:g} and {p.limits[1]:g}")
    order = [posterior["order"].index(p.name) for p in parameters]
    if np.shape(posterior["covariance"]) != (len(order),) * 2:
        raise ValueError("its covariance has the wrong shape")
    internals = Internals(
        settings,
        parameters,
        NoiseRange(
            _number(detector, "reference_speed", 1e-6), _number(detector, "least_density", 0)
        ),
        None if detector["field_length"] is None else _number(detector, "field_length", 1e-6),
        np.array(posterior["covariance"], float)[np.ix_(order, order)].tolist(),
        RowWeighting(_number(posterior, "inflation", 1), _number(posterior, "class_weight", 0)),
        _number(posterior, "noise_inflation", 1),
        document["format_version"],
    )
    scores = {name: _number(document["scores"], name) for name, _ in document["scores"].items()}
    kinds = zip(document["warnings"], document["warning_kinds"], strict=True)
    warnings = tuple(FitWarning(str(text), str(kind)) for text, kind in kinds)
    return estimates, scores, warnings, dict(document["source"]), internals


def _migrated_from_1(document: dict[str, Any]) -> dict[str, Any]:
    """With what version 2 added, at the values that version 1 implied."""

    def kind(text: str) -> str:
        return next(
            (k for start, k in _KINDS_IN_VERSION_1.items() if text.startswith(start)), "other"
        )

    plain = {"log_normal": False, "floor": None}
    priors = {name: prior | plain for name, prior in document["priors"].items()}
    for name, prior in priors.items():
        if name == "gamma" or (
            name.endswith("_length") and document["settings"]["curve"] == KINETIC
        ):
            prior["logarithmic"] = False
    posterior = document["posterior"]
    return document | {
        "warning_kinds": [kind(text) for text in document["warnings"]],
        "detector": document["detector"] | {"least_density": 0.0},
        "priors": priors,
        "posterior": posterior | {"class_weight": 0.0, "noise_inflation": posterior["inflation"]},
    }


def _settings(document: dict[str, Any]) -> Settings:
    record = dict(document["settings"])
    if record.get("law") == SavedLaw.name:
        table = np.array([document["law"]["up"], document["law"]["down"]], float)
        if (
            table.ndim != 2
            or table.shape[1] < 2
            or not ((table >= 0) & (table.sum(0) < 1 + 1e-9)).all()
        ):
            raise ValueError("its law is not a table of probabilities")
        names = tuple(name for name in document["priors"] if name.startswith("law"))
        record["law"] = SavedLaw(names, *map(tuple, table.tolist()))
    return Settings(**record)


def _estimate(name: str, record: dict[str, Any]) -> Estimate:
    value, lower, upper = (
        _number({name: record[key]}, name) for key in ("value", "lower", "upper")
    )
    return Estimate(value, lower, upper, str(record["unit"]), tuple(map(str, record["flags"])))


def _number(record: Mapping[str, Any], name: str, least: float = -math.inf) -> float:
    value = record[name]
    if not isinstance(value, int | float) or not math.isfinite(value) or value < least:
        raise ValueError(f"{name} is {value!r}")
    return float(value)
