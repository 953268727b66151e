"""The rules of interaction that a kinetic fit can have: the paper's, the learned law, or a user's.

`Rules` tell families.py which parameters they add, and build a model's functions from them. A
user's functions are saved as the tables of saved_rules.py.
"""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping
from functools import cache
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtraffic.calibration.parameters import ANY_NUMBER, FRACTION, Parameter, Role, Values
from jaxtraffic.errors import InputError
from jaxtraffic.kinetic.checks import dot
from jaxtraffic.kinetic.laws import gamma_law
from jaxtraffic.kinetic.model import Model
from jaxtraffic.kinetic.parameters import leaf_names

KNOTS = np.array([0, 0.05, 0.09, 0.14, 0.2, 0.3, 0.5, 1])
"""The occupancies at which the learned law's warp has a slope of its own. They are closest around
the transition, near 0.15, where a road has most rows and its diagram bends most."""
_WARP_GRID = np.linspace(0, 1, 65) ** 2  # Eight steps or so between knots.
_MOST_OWN_PARAMETERS = 200  # Each costs one more derivative of every equilibrium.


class WarpedLaw(eqx.Module):
    """P = α(1 − w^γ) and Q = (1 − α)w, where w(u) rises from 0 to 1.

    The logarithm of its slope is a natural cubic spline in √u. Equal slopes give the paper's law.
    """

    log_slopes: Float[Array, " knots"]

    def __call__(self, u: Array, alpha: Array, gamma: Array) -> tuple[Array, Array]:
        grid = jnp.asarray(_WARP_GRID, u.dtype)
        slopes = jnp.exp(dot(jnp.asarray(_spline(), u.dtype), self.log_slopes))
        widths = jnp.diff(grid)
        # The warp is the integral of a slope that is straight between the points of the grid.
        areas = widths * (slopes[:-1] + slopes[1:]) / 2
        i = jnp.clip(jnp.sqrt(jax.lax.stop_gradient(u)) * len(widths), 0, len(widths) - 1)
        pieces = [jnp.cumsum(areas) - areas, slopes[:-1], jnp.diff(slopes) / widths / 2]
        before, slope, bend = _column(jnp.stack(pieces) / areas.sum(), i.astype(int))
        past = u - grid[i.astype(int)]
        warp = before + past * (slope + past * bend)
        return gamma_law(jnp.minimum(warp, 1), alpha, gamma)


@jax.custom_jvp
def _column(table: Array, i: Array) -> Array:
    return table[:, i]


@_column.defjvp
def _column_jvp(primals: tuple, tangents: tuple) -> tuple:
    """XLA vectorises no loop that looks up a table, so a product halves a fit's Jacobian."""
    table, i = primals
    return _column(table, i), dot(tangents[0], jax.nn.one_hot(i, table.shape[1], dtype=table.dtype))


@cache
def _spline() -> np.ndarray:
    """The spline, as a matrix from its knots to `_WARP_GRID`, in its basis of cubic distances."""

    def basis(x: np.ndarray) -> np.ndarray:
        return np.column_stack([np.abs(x[:, None] - np.sqrt(KNOTS)) ** 3, x**0, x])

    at_knots = basis(np.sqrt(KNOTS))
    natural = np.pad(at_knots[:, -2:].T, ((0, 0), (0, 2)))  # No curvature at the ends.
    return (basis(np.sqrt(_WARP_GRID)) @ np.linalg.inv(np.vstack([at_knots, natural])))[:, :-2]


class Rules(eqx.Module):
    """The paper's γ-law and games, which have no parameters but the model's α and γ."""

    name: ClassVar[str] = "gamma"

    @property
    def places(self) -> Collection[str]:
        """Where a model has a user's functions: "law", "rate", "games" or "car_law"."""
        return ()

    def parameters(self, has_trucks: bool) -> list[Parameter]:
        return []

    def build(self, values: Values) -> dict[str, Any]:
        """The functions by their place in a model."""
        return {}


class LearnedLaw(Rules):
    """A `WarpedLaw` of the gap between vehicles."""

    name: ClassVar[str] = "learned"
    warps: ClassVar[tuple[str, ...]] = tuple(f"warp_{k + 1}" for k in range(len(KNOTS)))
    unbent: ClassVar[Values] = {**dict.fromkeys(warps, 0.0), "kappa": 1.0}
    """The values at which it is the paper's law."""

    def parameters(self, has_trucks: bool) -> list[Parameter]:
        warps = [Parameter(x, Role.BEND, "", 0.0, 0.7, -5.0, 5.0, ANY_NUMBER) for x in self.warps]
        return warps + [Parameter("kappa", Role.BEND, "", 0.5, None, 0, 1, FRACTION)] * has_trucks

    def build(self, values: Values) -> dict[str, Any]:
        return {"law": WarpedLaw(jnp.array([values[name] for name in self.warps]))}


class OwnRules(Rules):
    """A user's functions, whose floats are fitted. Functions of one structure compile once.

    Attributes:
        functions: By their place in a model.
        labels: For each function, its parameters' names in the order of its leaves. One that has
            too many floats to fit has none, and stays as it is.
    """

    name: ClassVar[str] = "own"
    functions: dict[str, Any]
    labels: tuple[tuple[str, tuple[str, ...]], ...] = eqx.field(static=True)

    @classmethod
    def of(cls, model: Model, fix: Collection[str], *, dotted: bool) -> OwnRules:
        """A field `scale` of the law is "law.scale" if `dotted`, and otherwise "law_scale"."""
        functions = {"law": model.law, "rate": model.rate, "games": model.games}
        functions |= {f"{vehicle.name}_law": vehicle.law for vehicle in model.vehicles}
        functions = {place: x for place, x in functions.items() if x is not None}
        leaves = list(zip(leaf_names(model), jax.tree.leaves(model), strict=True))
        labels = {}
        for place in functions:
            own = [(x, y) for x, y in leaves if f"{x}.".startswith(f"{place}.") and _is_fitted(y)]
            if (count := sum(np.size(leaf) for _, leaf in own)) <= _MOST_OWN_PARAMETERS:
                names = (
                    name + "".join(f"[{i}]" for i in index)
                    for name, leaf in own
                    for index in np.ndindex(np.shape(leaf))
                )
                labels[place] = tuple(
                    x if dotted else "_".join(re.findall(r"\w+", x)) for x in names
                )
            elif place not in fix or isinstance(fix, Mapping):
                raise InputError(
                    f"A fit takes at most {_MOST_OWN_PARAMETERS} floats of a function, and {place} "
                    f"has {count:,}. Train it with Optax, and then keep it with fix=[{place!r}]."
                )
        return cls(functions, tuple(labels.items()))

    @property
    def places(self) -> Collection[str]:
        return self.functions.keys()

    def parameters(self, has_trucks: bool) -> list[Parameter]:
        """Nothing is known of each but its first value, which gives its size."""
        parameters, labels = [], dict(self.labels)
        for place, function in self.functions.items():
            floats = filter(_is_fitted, jax.tree.leaves(function))
            starts = np.concatenate([[], *map(np.ravel, floats)]).tolist()
            if not np.isfinite(starts).all():
                raise InputError(f"The floats of {place} must all be finite.")
            if place not in labels:
                parameters.append(Parameter(place, Role.RULE, "floats", 0, 1, 0, 0).at(len(starts)))
            for name, x in zip(labels.get(place, ()), starts, strict=False):
                size = max(abs(x), 1.0)
                prior = x, size, x - 10 * size, x + 10 * size
                parameters.append(Parameter(name, Role.RULE, "", *prior, ANY_NUMBER))
        return parameters

    def build(self, values: Values) -> dict[str, Any]:
        numbers = (values[name] for _, names in self.labels for name in names)

        def fitted(leaf: Any) -> Any:
            if not _is_fitted(leaf):
                return leaf
            return jnp.array([next(numbers) for _ in range(np.size(leaf))]).reshape(np.shape(leaf))

        return self.functions | {x: jax.tree.map(fitted, self.functions[x]) for x, _ in self.labels}


def _is_fitted(leaf: Any) -> bool:
    return isinstance(leaf, float) or eqx.is_inexact_array(leaf)
