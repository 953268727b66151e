"""The models that can be fitted: their parameters, default priors, and speeds.

settings.py chooses a `Family` from a user's options, and mean_speed.py asks it for speeds.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Integral

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxtraffic.calibration.laws import GAMMA_LAW, FittedLaw
from jaxtraffic.calibration.parameters import Parameter, Values
from jaxtraffic.errors import InputError
from jaxtraffic.kinetic.checks import dot
from jaxtraffic.kinetic.diagram import SpeedModel
from jaxtraffic.kinetic.model import Model, Vehicle
from jaxtraffic.macroscopic.benzoni_colombo import BenzoniColombo
from jaxtraffic.macroscopic.classical import CURVES, ClassicalDiagram

KINETIC, BENZONI_COLOMBO = "kinetic", "benzoni-colombo"
NAMES = (KINETIC, *CURVES, BENZONI_COLOMBO)
DEFAULT_CLASSES = (4, 3)
_MOST_CLASSES, _MOST_POPULATIONS = 16, 6  # Far more than a detector's rows can tell apart.


class Family(ABC):
    """A kind of model. It is hashable, and each one is compiled once."""

    @property
    @abstractmethod
    def label(self) -> str: ...

    @property
    @abstractmethod
    def populations(self) -> int: ...

    @abstractmethod
    def model_parameters(self) -> list[Parameter]:
        """Those that `build` reads, with their priors."""

    @abstractmethod
    def build(self, values: Values) -> SpeedModel:
        """The model for these values, which may be traced."""

    def parameters(self) -> list[Parameter]:
        """All that the mean speed depends on. docs/fit-method.md gives the priors' reasons."""
        shares = [
            Parameter("truck_share", "", 0.1, 0.08, 0.005, 0.7, limits=(0, 1)),
            Parameter("share_spread", "", 0.5, 0.4, 0.05, 2.5, limits=(0, 10)),
        ]
        return self.model_parameters() + (shares if self.populations > 1 else [])

    @property
    def truck_parameters(self) -> set[str]:
        """Those that only class counts can tell from the others."""
        return {"truck_share", "share_spread"}

    @property
    def truck_speeds(self) -> set[str]:
        """Those that the classes' own speeds can tell too."""
        return set()

    def mixture(self, values: Values, truck_share: Array) -> Float[Array, "*batch M"]:
        """Shares of all the populations. Every one but the first counts as a truck."""
        if self.populations == 1:
            return jnp.ones_like(truck_share)[..., None]
        parts, left = [1 - truck_share], truck_share
        for kind in range(2, self.populations):
            parts.append(left * values[f"truck{kind - 1}_part"])
            left = left - parts[-1]
        return jnp.stack([*parts, left], axis=-1)

    def speeds(self, values: Values, shares: Array, density: Array) -> Float[Array, "*batch M"]:
        """Each population's speed. Beyond the jam density it is that at the jam."""
        model = self.build(values)
        return model.mean_speeds(
            shares, jnp.minimum(density * dot(shares, model.lengths) / 1000, 1)
        )


@dataclass(frozen=True)
class Kinetic(Family):
    """The paper's model. `classes` are each population's number of speeds, the cars' first."""

    classes: tuple[int, ...]
    law: FittedLaw = GAMMA_LAW

    @property
    def label(self) -> str:
        law = "" if self.law == GAMMA_LAW else f", {self.law.name} law"
        return f"Kinetic ({', '.join(map(str, self.classes))}){law}"

    @property
    def populations(self) -> int:
        return len(self.classes)

    @property
    def _vehicles(self) -> list[str]:
        if self.populations > 2:
            return ["car", *(f"truck{kind}" for kind in range(1, self.populations))]
        return ["car", "truck"] if self.populations == 2 else ["vehicle"]

    @property
    def _speeds(self) -> list[str]:
        return [*(f"speed_{j}" for j in range(2, self.classes[0])), "top_speed"]

    @property
    def truck_speeds(self) -> set[str]:
        next_to_top = self.classes[0] - 1
        return {f"speed_{next_to_top}"} if next_to_top in self.classes else set()

    @property
    def truck_parameters(self) -> set[str]:
        own = {f"{truck}_{what}" for truck in self._vehicles[1:] for what in ("length", "part")}
        return super().truck_parameters | {"kappa", *own} | self.truck_speeds

    def model_parameters(self) -> list[Parameter]:
        first, *trucks = self._vehicles
        parameters = [
            Parameter("alpha", "", 0.75, 0.25, 0.5, 1.0, limits=(0, 1)),
            _log_normal("gamma", "", 0.8, 1.0, 0.05, 8.0),
            _log_normal(
                f"{first}_length", "m", *((7.5, 0.15) if trucks else (8.0, 0.2)), 3.0, 25.0
            ),
        ]
        for kind, truck in enumerate(trucks, 1):
            typical = 10.0 + 10.0 * kind / self.populations
            length = _log_normal(f"{truck}_length", "m", typical, 0.2, 6.0, 40.0)
            parameters.append(replace(length, floor="car_length"))
        for truck in trucks[:-1]:
            parameters.append(Parameter(f"{truck}_part", "", 0.5, 0.3, 0, 1, limits=(0, 1)))
        parameters.append(Parameter("top_speed", "km/h", 105.0, 30.0, 10.0, 200.0))
        n = self.classes[0]
        for j in range(n - 1, 1, -1):
            name, above = self._speeds[j - 2 : j]
            if name in self.truck_speeds:
                mean, sd, upper = 90.0, 10.0, 120.0
            else:
                mean, sd, upper = 105.0 * (j - 1) / (n - 1), 25.0, 200.0
            parameters.append(Parameter(name, "km/h", mean, sd, 1.0, upper, ceiling=above))
        return parameters + self.law.parameters(has_trucks=bool(trucks))

    def build(self, values: Values) -> Model:
        vehicles = [
            Vehicle(name, values[f"{name}_length"], top)
            for name, top in zip(self._vehicles, self.classes, strict=True)
        ]
        speeds = [0.0, *(values[name] for name in self._speeds)]
        return Model(speeds, vehicles, values["alpha"], values["gamma"], **self.law.build(values))


@dataclass(frozen=True)
class BenzoniColomboFamily(Family):
    """Benzoni-Gavage-Colombo. As a baseline, it is not held to physical values."""

    label = "Benzoni-Gavage-Colombo"
    populations = 2

    def model_parameters(self) -> list[Parameter]:
        return [
            _flat_prior("car_length", 8.0, 0.5, 100.0),
            _flat_prior("truck_length", 16.0, 0.5, 200.0),
            _flat_prior("top_speed", 115.0, 10.0, 400.0),
            _flat_prior("truck_top_speed", 95.0, 1.0, 400.0),
        ]

    def build(self, values: Values) -> BenzoniColombo:
        return BenzoniColombo(
            [values["car_length"], values["truck_length"]],
            [values["top_speed"], values["truck_top_speed"]],
            ("car", "truck"),
        )


@dataclass(frozen=True)
class Classical(Family):
    """One of the curves of macroscopic/classical.py, with flat priors."""

    name: str
    populations = 1

    @property
    def label(self) -> str:
        return CURVES[self.name].label

    def model_parameters(self) -> list[Parameter]:
        return [_flat_prior(*parameter) for parameter in CURVES[self.name].parameters]

    def _own(self, values: Values) -> Values:
        return {p.name: values[p.name] for p in CURVES[self.name].parameters}

    def build(self, values: Values) -> ClassicalDiagram:
        return ClassicalDiagram(self.name, **self._own(values))

    def speeds(self, values: Values, shares: Array, density: Array) -> Array:
        # Not through `build`, which would cut off the curves that have no jam density.
        return CURVES[self.name].speed(density, **self._own(values))[..., None]


def _log_normal(name: str, unit: str, median: float, sd: float, *bounds: float) -> Parameter:
    lower, upper = bounds
    return Parameter(name, unit, median, sd, lower, upper, logarithmic=True, log_normal=True)


def _flat_prior(name: str, typical: float, lower: float, upper: float) -> Parameter:
    units = {"speed": "km/h", "density": "veh/km", "width": "veh/km", "length": "m"}
    unit = units.get(name.rsplit("_", 1)[-1], "")
    return Parameter(name, unit, typical, None, lower, upper, logarithmic=True)


def family_for(curve: str, classes: Sequence[int], law: FittedLaw = GAMMA_LAW) -> Family:
    if curve not in NAMES:
        raise InputError(f"There is no curve {curve!r}. Choose from {', '.join(NAMES)}.")
    if curve != KINETIC:
        if law != GAMMA_LAW:
            raise InputError(f"Only the kinetic model has a law. Leave out it or curve={curve!r}.")
        return BenzoniColomboFamily() if curve == BENZONI_COLOMBO else Classical(curve)
    tops = tuple(classes) if isinstance(classes, Sequence) else (classes,)
    whole = all(isinstance(top, Integral) and 2 <= top <= _MOST_CLASSES for top in tops)
    if not (whole and 1 <= len(tops) <= _MOST_POPULATIONS and tops[0] == max(tops)):
        raise InputError(
            f"classes must list 1 to {_MOST_POPULATIONS} populations' numbers of speed classes, "
            f"each from 2 to {_MOST_CLASSES} and the cars' first and largest, such as 4,3. "
            f"Got {classes!r}."
        )
    return Kinetic(tuple(map(int, tops)), law)
