"""A user's choices for a fit, checked, and the parameters and rows that follow from them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Integral
from typing import cast

import numpy as np

from jaxtraffic.calibration.families import (
    DEFAULT_CLASSES,
    KINETIC,
    Family,
    family_for,
)
from jaxtraffic.calibration.laws import GAMMA_LAW, LEARNED_LAW, FittedLaw, fitted_law
from jaxtraffic.calibration.least_squares import BALANCED, EQUAL, WEIGHTINGS
from jaxtraffic.calibration.noise import (
    FLEXIBLE,
    GAUSSIAN,
    MIXTURE,
    NOISE_CHOICES,
    noise_parameters,
)
from jaxtraffic.calibration.parameters import (
    ASSUMED,
    Pair,
    Parameter,
    customise,
    prior_centre,
    values_at,
)
from jaxtraffic.calibration.rows import (
    FEWEST_ROWS,
    Rows,
    has_counts,
)
from jaxtraffic.data.observations import Observations
from jaxtraffic.data.read import Source, read
from jaxtraffic.data.samples import DENSITY, SHARE, SPEED
from jaxtraffic.errors import InputError
from jaxtraffic.kinetic.interactions import require_probabilities
from jaxtraffic.kinetic.model import Law, Model

LIKELIHOOD, LEAST_SQUARES = "likelihood", "least-squares"
DEFAULT_WEIGHTS = "auto"

Data = Observations | Source


@dataclass(frozen=True)
class Settings:
    """The keyword arguments of `fit`, which documents them."""

    objective: str = LIKELIHOOD
    curve: str = KINETIC
    classes: Sequence[int] = DEFAULT_CLASSES
    noise: str = FLEXIBLE
    fix: Mapping[str, float] = field(default_factory=dict)
    bounds: Mapping[str, Pair] = field(default_factory=dict)
    priors: Mapping[str, Pair] = field(default_factory=dict)
    weights: str = DEFAULT_WEIGHTS
    use_share: bool = True
    starts: int = 4
    seed: int = 0
    law: str | Law | FittedLaw = GAMMA_LAW.name
    fit_share: bool = False
    use_class_speeds: bool = True

    def __post_init__(self) -> None:
        # None stands for the default, in `fit` and in the functions that pass their options on.
        for name in ("fix", "bounds", "priors"):
            if getattr(self, name) is None:
                object.__setattr__(self, name, {})
        if self.weights is None:
            object.__setattr__(self, "weights", DEFAULT_WEIGHTS)
        choices = {
            "objective": (LIKELIHOOD, LEAST_SQUARES),
            "noise": NOISE_CHOICES,
            "weights": (DEFAULT_WEIGHTS, *WEIGHTINGS),
        }
        for name, allowed in choices.items():
            if (given := getattr(self, name)) not in allowed:
                raise InputError(f"{name} must be {' or '.join(allowed)}, not {given!r}.")
        for name, least in (("starts", 1), ("seed", 0)):
            if not isinstance(given := getattr(self, name), Integral) or int(given) < least:
                raise InputError(f"{name} must be a whole number from {least}, not {given!r}.")
        for name in ("fix", "bounds", "priors"):
            if not isinstance(getattr(self, name), Mapping):
                raise InputError(f"{name} must be a dict from parameters' names to values.")
        _ = self.family

    @cached_property
    def family(self) -> Family:
        return family_for(self.curve, self.classes, fitted_law(self.law))

    @property
    def noise_kind(self) -> str:
        return GAUSSIAN if self.objective == LEAST_SQUARES else self.noise

    @property
    def mean_weights(self) -> str:
        """Weights choose where a curve misses. The learned law can follow all the rows at once."""
        if self.weights != DEFAULT_WEIGHTS:
            return self.weights
        plain = self.objective == LEAST_SQUARES or fitted_law(self.law) == LEARNED_LAW
        return EQUAL if plain else BALANCED

    @property
    def noise_weights(self) -> str:
        """Balancing is for the mean. A band is to hold 90% of the rows, so each counts alike."""
        return EQUAL if self.mean_weights == BALANCED else self.mean_weights

    @property
    def customised(self) -> set[str]:
        return {*self.fix, *self.bounds, *self.priors}

    def usable(self, data: Observations) -> Observations:
        """`data` without its shares, where this fit takes no notice of them."""
        if SHARE in data.table and not (self.use_share and self.family.populations > 1):
            return replace(data, table=data.table.drop(columns=SHARE))
        return data

    def parameters(self) -> tuple[Parameter, ...]:
        """The family's and then the noise's, with the user's changes."""
        defaults = [*self.family.parameters(), *noise_parameters(self.noise_kind)]
        return customise(defaults, self.fix, self.bounds, self.priors)

    def check(self) -> None:
        """Raise `InputError` for a wrong parameter, or for a law that is no probability."""
        parameters = self.parameters()
        if callable(self.law):
            centres = values_at(parameters, prior_centre(parameters))
            require_probabilities(cast(Model, self.family.build(centres)))

    def parameters_for(self, rows: Rows) -> tuple[Parameter, ...]:
        """`parameters`, with the trucks assumed where neither the rows nor the user tell of them.

        Left free, they would serve as spare parameters of the curve, at values no truck has.
        """
        assumed: set[str] = set()
        if not (has_counts(rows) or self.fit_share or self.family.populations == 1):
            assumed = self.family.truck_parameters - self.customised
            if np.isfinite(rows.truck_speed).sum() >= FEWEST_ROWS:
                assumed -= self.family.truck_speeds
        parameters = [
            replace(p, held=ASSUMED) if p.name in assumed else p for p in self.parameters()
        ]
        # Only the scatter of assumed trucks is rescaled.
        needless = set() if "share_spread" in assumed else set(MIXTURE) - self.customised
        return tuple(p.at(1.0) if p.name in needless else p for p in parameters)

    def fits_hidden_trucks(self, rows: Rows) -> bool:
        return self.fit_share and self.family.populations > 1 and not has_counts(rows)

    def fitted_rows(self, rows: Rows) -> Rows:
        """`rows` without the classes' own speeds, where this fit takes no notice of them."""
        if self.use_class_speeds and self.use_share and self.family.populations > 1:
            return rows
        unknown = np.full_like(rows.speed, np.nan)
        return rows._replace(car_speed=unknown, truck_speed=unknown)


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
