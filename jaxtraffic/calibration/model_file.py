"""The fields of a `Fit` as model.json, and back. docs/model-file.md lists the keys.

migrations.py turns a document of an earlier version into today's, so nothing else knows of one.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Annotated, Any

import msgspec
import numpy as np

from jaxtraffic.calibration.conditions import Term, under
from jaxtraffic.calibration.diagnosis import Estimate, FitWarning
from jaxtraffic.calibration.draws import SPREADS
from jaxtraffic.calibration.families import Kinetic
from jaxtraffic.calibration.fitted import Fitted, Station
from jaxtraffic.calibration.laws import OwnRules, Rules
from jaxtraffic.calibration.noise import SHIFT, NoiseRange, noise_parameters
from jaxtraffic.calibration.options import OWN, Options
from jaxtraffic.calibration.parameters import Parameter, Role
from jaxtraffic.calibration.saved_rules import RuleTable, SavedRules, tabulate
from jaxtraffic.calibration.settings import family_for, settings_record
from jaxtraffic.versioned_json import FileFormat

MODEL_FILE = FileFormat("model", command="fit", version=4)

Positive = Annotated[float, msgspec.Meta(gt=0)]


class Measurement(msgspec.Struct):
    reference_speed: Positive
    least_density: Annotated[float, msgspec.Meta(ge=0)]
    field_length: Positive | None


class OwnModel(msgspec.Struct):
    """What the settings can't say of a user's law or model."""

    names: tuple[str, ...]
    classes: tuple[int, ...]
    speeds: int
    tables: dict[str, RuleTable]
    spacing: tuple[float, ...] = ()


class Record(msgspec.Struct):
    """The document. The `estimates` of the `priors` are the model."""

    settings: dict[str, Any]
    estimates: dict[str, Estimate]
    scores: dict[str, float]
    warnings: list[str]
    warning_kinds: list[str]
    source: dict[str, Any]
    detector: Measurement
    priors: list[Parameter]
    draws: dict[str, list[float]]
    unbent: dict[str, float] | None = None
    timed_wave_speed: Positive | None = None
    conditions: dict[str, Term] = {}
    stations: dict[str, Station] = {}
    own_model: OwnModel | None = None


def to_json(
    estimates: Mapping[str, Estimate],
    scores: Mapping[str, float],
    warnings: Sequence[FitWarning],
    source: Mapping[str, Any],
    fitted: Fitted,
) -> str:
    family, own = fitted.family, None
    if isinstance(family, Kinetic) and fitted.options.law_name == OWN:
        tables = dict(fitted.tables)
        if isinstance(family.rules, OwnRules):
            tables = tabulate(family.build, fitted.values, *_visits(fitted))
        own = OwnModel(family.names, family.classes, family.speeds, tables, family.spacing)
    record = Record(
        settings_record(fitted.options),
        dict(estimates),
        dict(scores),
        list(map(str, warnings)),
        [warning.kind for warning in warnings],
        dict(source),
        Measurement(*fitted.seen, fitted.field_length),
        list(fitted.parameters),
        dict(fitted.draws),
        dict(fitted.unbent) if fitted.unbent else None,
        fitted.timed_wave,
        dict(fitted.terms),
        dict(fitted.stations),
        own,
    )
    return MODEL_FILE.to_text(
        msgspec.to_builtins(record, enc_hook=lambda x: np.asarray(x).tolist())
    )


def _visits(fitted: Fitted) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The values at which a user's functions will be read, and the weight of each.

    They are the draws, and the estimates, which must hold far better, under each condition.
    """
    parameters, count = fitted.parameters, len(fitted.draws["alpha"])
    both = {x: np.append(y, fitted.values[x]) for x, y in fitted.draws.items()}
    each = [both] + [
        under(parameters, both, {name: x})
        for name, term in fitted.terms.items()
        for x in ([1] if term.levels else term.span)
    ]
    read = [p.name for p in parameters if p.role in (Role.LAW, Role.RULE, Role.SPEED)]
    visits = {name: np.concatenate([x[name] for x in each]) for name in read}
    return {x: y for x, y in visits.items() if np.ptp(y)}, np.tile([1] * count + [count], len(each))


def fitted_of(record: Record) -> Fitted:
    """A damaged record raises one of Python's usual errors."""
    options, own = Options(**record.settings), record.own_model
    names = [p.name for p in record.priors] + list(SPREADS) * bool(record.stations)
    values = {name: record.estimates[name].value for name in names}
    for p in record.priors:
        if not p.limits[0] <= values[p.name] <= p.limits[1]:
            raise ValueError(f"{p.name} is {values[p.name]}, which it can't be")
    if own is None:
        family = family_for(options)
    else:
        rules = SavedRules.of(own.tables, values) if own.tables else Rules()
        family = Kinetic(own.names, own.classes, own.speeds, rules, own.spacing)
    needed = family.mixture_parameters() + noise_parameters(options.noise_kind)
    _ = family.build(values), [values[p.name] for p in needed if p.name != SHIFT]
    detector, unbent = record.detector, record.unbent
    return Fitted(
        options,
        family,
        tuple(record.priors),
        values,
        {name: np.array(drawn) for name, drawn in record.draws.items()},
        unbent,
        NoiseRange(detector.reference_speed, detector.least_density),
        detector.field_length,
        record.timed_wave_speed,
        record.conditions,
        record.stations,
        own.tables if own else {},
    )


def require_whole(record: Record) -> None:
    """What no type can say: that the numbers are finite, and that the draws are all there."""
    numbers = {x: [e.value, e.lower, e.upper] for x, e in record.estimates.items()}
    numbers |= {name: [score] for name, score in record.scores.items()}
    for name, each in (*numbers.items(), *record.draws.items()):
        if not np.isfinite(each).all():
            raise ValueError(f"{name} is not a finite number")
    of_mean = [p for p in record.priors if p.role is not Role.NOISE]
    counts = {len(record.draws[x]) for x in [p.name for p in of_mean] + list(record.draws)}
    counts |= {len(x) for s in record.stations.values() for x in (s.speed_draws, s.headway_draws)}
    _ = record.unbent and [record.unbent[p.name] for p in of_mean]
    if len(counts) != 1 or 0 in counts:
        raise ValueError("its draws are not all of one length")
    if [p.name for p in of_mean if p.role is Role.EFFECT] != list(record.conditions):
        raise ValueError("its conditions are not those of its effects")
