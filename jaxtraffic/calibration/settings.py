"""From a user's options and data to the family and the parameters that a fit searches."""

from __future__ import annotations

import json
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from numbers import Integral
from typing import Any, cast

import numpy as np
import pandas as pd

from jaxtraffic.calibration.conditions import Terms, effects_for
from jaxtraffic.calibration.customising import customise, named
from jaxtraffic.calibration.families import BenzoniColomboFamily, Classical, Family, Kinetic
from jaxtraffic.calibration.laws import LearnedLaw, OwnRules, Rules
from jaxtraffic.calibration.noise import MIXTURE, noise_parameters
from jaxtraffic.calibration.options import BENZONI_COLOMBO, GAMMA, KINETIC, LEARNED, OWN, Options
from jaxtraffic.calibration.parameters import (
    ASSUMED,
    Parameter,
    Parameters,
    Role,
    log_normal,
    prior_centre,
    values_at,
)
from jaxtraffic.calibration.rows import FEWEST_ROWS, rows_of
from jaxtraffic.data.observations import Observations
from jaxtraffic.data.read import Source, read
from jaxtraffic.data.samples import DENSITY, SPEED, SPEED_SD
from jaxtraffic.errors import InputError
from jaxtraffic.kinetic.interactions import require_probabilities
from jaxtraffic.kinetic.model import Model, Vehicle, check_model
from jaxtraffic.macroscopic.classical import CURVES

CURVE_NAMES = (KINETIC, *CURVES, BENZONI_COLOMBO)
_MOST_CLASSES, _MOST_POPULATIONS = 16, 6  # Far more than a detector's rows can tell apart.

Data = Observations | Source


@dataclass(frozen=True)
class Settings(Options):
    """`Options`, with the model that they describe."""

    def __post_init__(self) -> None:
        super().__post_init__()
        _ = self.family

    @cached_property
    def family(self) -> Family:
        if self.model is not None:
            check_model(self.model)
            if (self.law, self.curve, self.classes) != (Options.law, KINETIC, Options.classes):
                raise InputError("A model has its own law and classes. Give those options to it.")
            return Kinetic.of(self.model, self.fix)
        if self.law == OWN:
            raise InputError(
                "law must be learned, gamma or a function (s, alpha, gamma) -> (P, Q)."
            )
        if callable(self.law):
            holder = Model([0, 1], [Vehicle("car", 1, 2)], law=self.law)
            return family_for(self, OwnRules.of(holder, self.fix, dotted=False))
        return family_for(self)

    def parameters(self, table: pd.DataFrame) -> tuple[Parameters, Terms]:
        """Those of the mean and then of the noise, for these rows, with the user's changes."""
        family = self.family
        if self.model is None:
            defaults = family.model_parameters()
        else:
            defaults = cast(Kinetic, family).parameters_about(self.model)
        defaults += family.mixture_parameters() + noise_parameters(self.noise_kind)
        if len({p.name for p in defaults}) < len(defaults):
            raise InputError(
                f"Each population needs a name of its own, but they are {family.names}."
            )
        asked = {*self.fix, *self.bounds, *self.priors}
        if isinstance(family, Kinetic) and not asked & {f"{x}_length" for x in family.names}:
            defaults = _with_bodies(defaults, family.names, table)
        rows = rows_of(table, family.names, self)
        uncounted = family.has_trucks and np.isfinite(rows.share).sum() < FEWEST_ROWS
        if uncounted and self.fit_share:
            defaults.append(log_normal("other_scatter", Role.OTHER, "km/h", (3, 1), (0.01, 50)))
        effects, terms = effects_for(self.vary, defaults, table)
        defaults = sorted(defaults + effects, key=lambda p: p.role is Role.NOISE)
        parameters = customise(defaults, self.fix, self.bounds, self.priors)

        # Left free, uncounted trucks would serve as spare parameters of the curve.
        own = {p.name for name in asked for p in named(defaults, name)}
        assumed = family.truck_parameters - own if uncounted and not self.fit_share else set()
        if np.isfinite(rows.truck_speed).sum() >= FEWEST_ROWS:
            assumed -= family.truck_speeds
        # Only the scatter of assumed trucks is rescaled.
        needless = set() if "share_spread" in assumed else set(MIXTURE) - own
        held = (replace(p, held=ASSUMED) if p.name in assumed and p.free else p for p in parameters)
        return tuple(p.at(1.0) if p.name in needless else p for p in held), terms

    def checked_parameters(self, data: Observations) -> tuple[Parameters, Terms]:
        """`parameters`. A wrong name or column, or a law that is no probability, is an error."""
        parameters, terms = self.parameters(data.table)
        if self.law_name == OWN:
            centres = values_at(parameters, prior_centre(parameters))
            require_probabilities(cast(Model, self.family.build(centres)))
        if self.fit_speed_sd and not (self.curve == KINETIC and SPEED_SD in data.table):
            raise InputError(
                f"Fitting the spread of speeds needs a kinetic model, and a column {SPEED_SD}. "
                "Single vehicles and trajectories give it."
            )
        return parameters, terms


def family_for(options: Options, own: Rules | None = None) -> Family:
    curve, classes = options.curve, options.classes
    if curve not in CURVE_NAMES:
        raise InputError(f"There is no curve {curve!r}. Choose from {', '.join(CURVE_NAMES)}.")
    if curve != KINETIC:
        if options.law_name != GAMMA:
            raise InputError(f"Only the kinetic model has a law. Leave out it or curve={curve!r}.")
        if curve == BENZONI_COLOMBO:
            return BenzoniColomboFamily(("car", "truck"))
        return Classical(("vehicle",), curve)
    tops = tuple(classes) if isinstance(classes, Sequence) else (classes,)
    whole = all(isinstance(top, Integral) and 2 <= top <= _MOST_CLASSES for top in tops)
    if not (whole and 1 <= len(tops) <= _MOST_POPULATIONS and tops[0] == max(tops)):
        raise InputError(
            f"classes must list 1 to {_MOST_POPULATIONS} populations' numbers of speed classes, "
            f"each from 2 to {_MOST_CLASSES} and the cars' first and largest, such as 4,3. "
            f"Got {classes!r}."
        )
    rules = own or (LearnedLaw() if options.law_name == LEARNED else Rules())
    return Kinetic.usual(tuple(map(int, tops)), rules)


def _with_bodies(
    parameters: list[Parameter], names: Sequence[str], table: pd.DataFrame
) -> list[Parameter]:
    """Where every population's body was measured, each length is its body plus one shared gap."""
    bodies = table.reindex(columns=[f"{name}_body_m" for name in names]).astype(float)
    if (bodies.count() < FEWEST_ROWS).any():
        return parameters
    lengths = {
        f"{name}_length": Parameter(f"{name}_length", Role.LENGTH, "m", x, None, x, x, base="gap")
        for name, x in zip(names, bodies.mean().tolist(), strict=True)
    }
    # A car of 4.5 m then has the usual prior of its length.
    gap = log_normal("gap", Role.LENGTH, "m", (3.0, 0.35), (0.3, 20.0))
    return [gap, *(lengths.get(p.name, p) for p in parameters)]


def settings_record(options: Options) -> dict[str, Any]:
    """The options as JSON holds them. Of a law or a model, that is only its kind."""
    record = {option.name: getattr(options, option.name) for option in fields(Options)}
    record |= {"law": options.law_name, "model": None, "weights": options.weighting}
    record |= {name: dict(x) for name, x in record.items() if hasattr(x, "items")}
    return json.loads(json.dumps(record, default=lambda x: np.asarray(x).tolist()))


def observations(data: Data) -> Observations:
    return data if isinstance(data, Observations) else read(data)


def require_fittable(data: Observations) -> None:
    data.require_diagram()
    if len(data) < FEWEST_ROWS:
        raise InputError(
            f"A fit needs at least {FEWEST_ROWS} usable rows, but there are {len(data)}. Give a "
            "longer period; `jaxtraffic inspect` shows whether rows were dropped."
        )
    if data.table[DENSITY].min() == data.table[DENSITY].max() or not data.table[SPEED].any():
        raise InputError(
            "Every row has the same density, or none has a speed above 0, so there is no diagram "
            "to fit. Check the columns with `jaxtraffic inspect`."
        )
