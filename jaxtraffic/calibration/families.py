"""The models that can be fitted: their parameters, default priors, and speeds.

settings.py chooses a `Family` from a user's options, and mean_speed.py asks it for speeds.
docs/fit-method.md gives the priors' reasons.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Collection
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtraffic.calibration.customising import SPACING
from jaxtraffic.calibration.laws import OwnRules, Rules
from jaxtraffic.calibration.parameters import (
    FRACTION,
    Parameter,
    Parameters,
    Role,
    Values,
    log_normal,
)
from jaxtraffic.kinetic.checks import dot
from jaxtraffic.kinetic.diagram import SpeedModel
from jaxtraffic.kinetic.mixtures import choose_method, solve_mixtures, speed_spreads
from jaxtraffic.kinetic.model import Model, Vehicle
from jaxtraffic.kinetic.parameters import with_dtype
from jaxtraffic.macroscopic.benzoni_colombo import BenzoniColombo
from jaxtraffic.macroscopic.classical import CURVES, ClassicalDiagram


class Family(eqx.Module):
    """A kind of model. Each one is compiled once.

    Attributes:
        names: Its populations. Every one but the first counts as a truck.
    """

    names: tuple[str, ...] = eqx.field(static=True)

    @property
    @abstractmethod
    def label(self) -> str: ...

    @abstractmethod
    def model_parameters(self) -> list[Parameter]:
        """Those that `build` reads, with their priors."""

    @abstractmethod
    def build(self, values: Values) -> SpeedModel:
        """The model for these values, which may be traced."""

    @property
    def has_trucks(self) -> bool:
        return len(self.names) > 1

    @property
    def is_dear(self) -> bool:
        """Whether an equilibrium needs the ODE method, which costs hundreds of times as much."""
        return False

    @property
    def truck_parameters(self) -> set[str]:
        """Those that only class counts can tell from the others."""
        return {p.name for p in self.mixture_parameters()}

    @property
    def truck_speeds(self) -> set[str]:
        """Those that the classes' own speeds can tell too."""
        return set()

    def mixture_parameters(self) -> list[Parameter]:
        """The trucks' mean share, its logit's spread, and each kind's part of those left."""
        shares = [
            Parameter("truck_share", Role.MIXTURE, "", 0.1, 0.08, 0.005, 0.7, FRACTION),
            Parameter("share_spread", Role.MIXTURE, "", 0.5, 0.4, 0.05, 2.5, (0, 10)),
        ]
        parts = [
            Parameter(f"{name}_part", Role.MIXTURE, "", 0.5, 0.3, 0, 1, FRACTION)
            for name in self.names[1:-1]
        ]
        return shares * self.has_trucks + parts

    def truck_parts(self, values: Values) -> Float[Array, " M-1"]:
        """How the trucks divide between their kinds."""
        parts, left = [], 1.0
        for name in self.names[1:-1]:
            parts.append(left * values[f"{name}_part"])
            left = left - parts[-1]
        return jnp.array([*parts, left][: len(self.names) - 1])

    def mixture(self, truck_share: Array, parts: Array) -> Float[Array, "*batch M"]:
        """The shares of all the populations."""
        share = truck_share[..., None] * self.has_trucks
        return jnp.concatenate(
            [1 - share, share * jnp.expand_dims(parts, range(share.ndim - 1))], -1
        )

    def solve(
        self, values: Values, shares: Float[Array, " M"], density: Array
    ) -> tuple[Float[Array, " M"], Array]:
        """Each population's speed and the mixture's spread of speeds at one point, in km/h.

        Beyond the jam density they are those at the jam.
        """
        model = self.build(values)
        speeds = model.mean_speeds(shares, _occupancy(model, shares, density))
        return speeds, jnp.zeros_like(density)

    def at_station(
        self, parameters: Parameters, values: Values, speed: Any, headway: Any
    ) -> dict[str, Any]:
        """The values where traffic is faster by `speed` and sparser by `headway`, as factors."""
        factors = {Role.SPEED: speed, Role.LENGTH: headway, Role.DENSITY: 1 / headway}
        return {**values, **_scaled(parameters, values, factors)}


def _scaled(parameters: Parameters, values: Values, factors: dict[Role, Any]) -> dict[str, Any]:
    return {p.name: values[p.name] * factors[p.role] for p in parameters if p.role in factors}


def _occupancy(model: SpeedModel, shares: Array, density: Array) -> Array:
    return jnp.minimum(density * dot(shares, model.lengths) / 1000, 1)


class Kinetic(Family):
    """The paper's model, on a lattice of `speeds` of which each population uses its `classes`.

    Attributes:
        spacing: The speeds as fractions of the top one, if that alone is a parameter.
    """

    classes: tuple[int, ...] = eqx.field(static=True)
    speeds: int = eqx.field(static=True)
    rules: Rules
    spacing: tuple[float, ...] = eqx.field(static=True, default=())

    @classmethod
    def usual(cls, classes: tuple[int, ...], rules: Rules) -> Kinetic:
        names = ("car", *(f"truck{kind}" for kind in range(1, len(classes))))
        names = {1: ("vehicle",), 2: ("car", "truck")}.get(len(classes), names)
        return cls(names, classes, classes[0], rules)

    @classmethod
    def of(cls, model: Model, fix: Collection[str]) -> Kinetic:
        """The family of a user's model. `parameters_about` gives its priors."""
        own, speeds = OwnRules.of(model, fix, dotted=True), np.asarray(model.speeds, float)
        spacing = tuple((speeds / speeds[-1]).tolist()) * (SPACING in fix)
        rules = own if own.places else Rules()
        return cls(model.names, model.classes, len(speeds), rules, spacing)

    @property
    def label(self) -> str:
        kinds = " and ".join(sorted({x.rpartition("_")[2] for x in self.rules.places})) or "law"
        rules = "" if self.rules.name == Rules.name else f", {self.rules.name} {kinds}"
        return f"Kinetic ({', '.join(map(str, self.classes))}){rules}"

    @property
    def is_dear(self) -> bool:
        return any(place in self.rules.places for place in ("rate", "games"))

    @property
    def lattice(self) -> list[str]:
        """The names of the speeds that are parameters, from the slowest."""
        return [*(f"speed_{j}" for j in range(2, self.speeds) if not self.spacing), "top_speed"]

    @property
    def truck_speeds(self) -> set[str]:
        return set(self.lattice[-2:-1]) if self.speeds - 1 in self.classes else set()

    @property
    def truck_parameters(self) -> set[str]:
        lengths = {f"{name}_length" for name in self.names[1:]}
        return super().truck_parameters | {"kappa"} | lengths | self.truck_speeds

    def model_parameters(self) -> list[Parameter]:
        first, *trucks = self.names
        car = (7.5, 0.15) if trucks else (8.0, 0.2)
        parameters = [
            Parameter("alpha", Role.LAW, "", 0.75, 0.25, 0.5, 1.0, FRACTION),
            log_normal("gamma", Role.LAW, "", (0.8, 1.0), (0.05, 8.0)),
            log_normal(f"{first}_length", Role.LENGTH, "m", car, (3.0, 25.0)),
        ]
        for kind, truck in enumerate(trucks, 1):
            typical = 10.0 + 10.0 * kind / len(self.names)
            length = log_normal(f"{truck}_length", Role.LENGTH, "m", (typical, 0.2), (6.0, 40.0))
            parameters.append(replace(length, floor=f"{first}_length"))
        parameters.append(Parameter("top_speed", Role.SPEED, "km/h", 105.0, 30.0, 10.0, 200.0))
        for j in range(self.speeds - 2, 0, -1):
            name, above = self.lattice[j - 1 : j + 1]
            even = 105.0 * j / (self.speeds - 1), 25.0, 1.0, 200.0
            prior = (90.0, 10.0, 1.0, 120.0) if name in self.truck_speeds else even
            parameters.append(Parameter(name, Role.SPEED, "km/h", *prior, ceiling=above))
        return parameters + self.rules.parameters(self.has_trucks)

    def parameters_about(self, model: Model) -> list[Parameter]:
        """`model_parameters`, with priors that are centred on a user's model."""

        def about(name: str, role: Role, unit: str, value: Any, sd: float) -> Parameter:
            value = float(value)
            return log_normal(name, role, unit, (value, sd), (value / 10, value * 10))

        parameters = [
            Parameter("alpha", Role.LAW, "", float(model.alpha), 0.25, 0.0, 1.0, FRACTION),
            about("gamma", Role.LAW, "", model.gamma, 1.0),
            *(about(f"{v.name}_length", Role.LENGTH, "m", v.length, 0.2) for v in model.vehicles),
        ]
        speeds = np.asarray(model.speeds).tolist()[-len(self.lattice) :]
        lattice = zip(self.lattice, speeds, [*self.lattice[1:], None], strict=True)
        for name, x, above in reversed(list(lattice)):
            prior = x, 0.3 * x, x / 10, 3 * speeds[-1]
            parameters.append(Parameter(name, Role.SPEED, "km/h", *prior, ceiling=above))
        if model.kappa is not None:
            kappa = float(model.kappa)
            parameters.append(Parameter("kappa", Role.OTHER, "", kappa, 0.3, 0, 1, FRACTION))
        # Equilibria say nothing of η, and a headway is the lengths and the law over again.
        kept = {"eta": model.eta if model.eta_given else None, "headway": model.headway}
        parameters += [
            about(name, Role.OTHER, "", x, 1.0).at(float(x))
            for name, x in kept.items()
            if x is not None
        ]
        return parameters + self.rules.parameters(self.has_trucks)

    def build(self, values: Values) -> Model:
        own, speeds = self.rules.build(values), [values[name] for name in self.lattice]
        vehicles = [
            Vehicle(name, values[f"{name}_length"], top, law=own.get(f"{name}_law"))
            for name, top in zip(self.names, self.classes, strict=True)
        ]
        return Model(
            [x * speeds[-1] for x in self.spacing] or [0.0, *speeds],
            vehicles,
            values["alpha"],
            values["gamma"],
            **{name: values.get(name) for name in ("eta", "kappa", "headway")},
            **{place: own.get(place) for place in ("law", "rate", "games")},
        )

    def solve(self, values: Values, shares: Array, density: Array) -> tuple[Array, Array]:
        model = with_dtype(self.build(values), density.dtype)
        s, weights = _occupancy(model, shares, density)[None], list(shares[:, None])
        density = 1000 * s / dot(shares, model.lengths)
        solved = solve_mixtures(model, weights, s, density, choose_method(model, "auto"), False)
        spread, _ = speed_spreads(model, weights, solved.fractions, solved.speeds)
        # Dividing makes XLA keep the speeds' slopes, which it would work out again for each use.
        return jnp.concatenate(solved.speeds) / jnp.where(solved.converged, 1, jnp.nan), spread[0]

    def at_station(
        self, parameters: Parameters, values: Values, speed: Any, headway: Any
    ) -> dict[str, Any]:
        """The vehicles keep their lengths, and it is the gaps between them that grow."""
        faster = _scaled(parameters, values, {Role.SPEED: speed})
        return {**values, **faster, "headway": values.get("headway", 1) * headway}


class BenzoniColomboFamily(Family):
    """Benzoni-Gavage-Colombo. As a baseline, it is not held to physical values."""

    @property
    def label(self) -> str:
        return "Benzoni-Gavage-Colombo"

    def model_parameters(self) -> list[Parameter]:
        return [
            _flat_prior("car_length", 8.0, 0.5, 100.0, "m"),
            _flat_prior("truck_length", 16.0, 0.5, 200.0, "m"),
            _flat_prior("top_speed", 115.0, 10.0, 400.0, "km/h"),
            _flat_prior("truck_top_speed", 95.0, 1.0, 400.0, "km/h"),
        ]

    def build(self, values: Values) -> BenzoniColombo:
        return BenzoniColombo(
            [values["car_length"], values["truck_length"]],
            [values["top_speed"], values["truck_top_speed"]],
            self.names,
        )


class Classical(Family):
    """One of the curves of macroscopic/classical.py, with flat priors."""

    curve: str = eqx.field(static=True)

    @property
    def label(self) -> str:
        return CURVES[self.curve].label

    def model_parameters(self) -> list[Parameter]:
        return [_flat_prior(*parameter) for parameter in CURVES[self.curve].parameters]

    def _own(self, values: Values) -> Values:
        return {p.name: values[p.name] for p in CURVES[self.curve].parameters}

    def build(self, values: Values) -> ClassicalDiagram:
        return ClassicalDiagram(self.curve, **self._own(values))

    def solve(self, values: Values, shares: Array, density: Array) -> tuple[Array, Array]:
        # Not through `build`, which would cut off the curves that have no jam density.
        speed = CURVES[self.curve].speed(density, **self._own(values))
        return speed[None], jnp.zeros_like(speed)


def _flat_prior(name: str, typical: float, lower: float, upper: float, unit: str) -> Parameter:
    role = {"km/h": Role.SPEED, "veh/km/lane": Role.DENSITY, "m": Role.LENGTH}.get(unit, Role.OTHER)
    return Parameter(name, role, unit, typical, None, lower, upper, logarithmic=True)
