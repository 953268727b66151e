"""The rules of interaction that a kinetic fit can have: the paper's, the learned law, or a user's.

`Rules` tell families.py which parameters they add, and build a model's functions from them. A
user's functions are saved as the tables of saved_rules.py.
"""

from __future__ import annotations

import re
from collections.abc import Mapping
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
from jaxtraffic.kinetic.laws import as_pytree, gamma_law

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
        i = i.astype(int)
        past = u - grid[i]
        within = past * (slopes[i] + past * (jnp.diff(slopes) / widths)[i] / 2)
        warp = ((jnp.cumsum(areas) - areas)[i] + within) / areas.sum()
        return gamma_law(jnp.minimum(warp, 1), alpha, gamma)


@cache
def _spline() -> np.ndarray:
    """The spline, as a matrix from its knots to `_WARP_GRID`."""
    from scipy.interpolate import CubicSpline  # Slow to import, and only a trace needs it.

    return CubicSpline(np.sqrt(KNOTS), np.eye(len(KNOTS)), bc_type="natural")(np.sqrt(_WARP_GRID))


class Rules(eqx.Module):
    """The paper's γ-law and games, which have no parameters but the model's α and γ."""

    name: ClassVar[str] = "gamma"

    def parameters(self, has_trucks: bool) -> list[Parameter]:
        return []

    def build(self, values: Values) -> dict[str, Any]:
        """The functions by their place in a model: "law", "rate", "games" or "car_law"."""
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
        labels: The parameter's name for each float, in the order of their leaves.
    """

    name: ClassVar[str] = "own"
    functions: dict[str, Any]
    labels: tuple[str, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, given: Mapping[str, Any], *, dotted: bool) -> OwnRules:
        """A field `scale` of the law is "law.scale" if `dotted`, and otherwise "law_scale"."""
        functions = {x: as_pytree(given[x], x) for x in sorted(given) if given[x] is not None}
        labels = []
        for path, leaf in jax.tree.leaves_with_path(functions):
            place, *parts = (jax.tree_util.keystr((key,), simple=True) for key in path)
            # A module that holds more than numbers is wrapped, with its arrays under `parameters`.
            name = ".".join([place, *parts[len(parts) > 1 and parts[0] == "parameters" :]])
            for index in np.ndindex(np.shape(leaf)) if _is_fitted(leaf) else ():
                label = name + "".join(f"[{i}]" for i in index)
                labels.append(label if dotted else "_".join(re.findall(r"\w+", label)))
        if len(labels) > _MOST_OWN_PARAMETERS:
            raise InputError(
                f"A model's own functions can have at most {_MOST_OWN_PARAMETERS} parameters, and "
                f"these have {len(labels)}. Train them with Optax. To score the result, wrap it in "
                "a plain function."
            )
        return cls(functions, tuple(labels))

    def parameters(self, has_trucks: bool) -> list[Parameter]:
        """Nothing is known of each but its first value, which gives its size."""
        floats = filter(_is_fitted, jax.tree.leaves(self.functions))
        starts = np.concatenate([[], *map(np.ravel, floats)]).tolist()
        if not np.isfinite(starts).all():
            raise InputError("The parameters of a model's own functions must all be finite.")
        sizes = [max(abs(start), 1.0) for start in starts]
        return [
            Parameter(name, Role.RULE, "", x, size, x - 10 * size, x + 10 * size, ANY_NUMBER)
            for name, x, size in zip(self.labels, starts, sizes, strict=True)
        ]

    def build(self, values: Values) -> dict[str, Any]:
        numbers = (values[name] for name in self.labels)

        def fitted(leaf: Any) -> Any:
            if not _is_fitted(leaf):
                return leaf
            return jnp.array([next(numbers) for _ in range(np.size(leaf))]).reshape(np.shape(leaf))

        return jax.tree.map(fitted, self.functions)


def _is_fitted(leaf: Any) -> bool:
    return isinstance(leaf, float) or eqx.is_inexact_array(leaf)
