"""The laws of interaction that a kinetic fit can have: the paper's, a learned one, or a user's.

A `FittedLaw` tells families.py which parameters it adds, and builds the model's law from them.
"""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from functools import cache
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtraffic.calibration.parameters import ANY_NUMBER, Parameter, Values
from jaxtraffic.errors import InputError
from jaxtraffic.kinetic.checks import dot
from jaxtraffic.kinetic.laws import Law, gamma_law

KNOTS = np.array([0, 0.05, 0.09, 0.14, 0.2, 0.3, 0.5, 1])
"""The occupancies at which the learned law's warp has a slope of its own. They are closest around
the transition, near 0.15, where a road has most rows and its diagram bends most."""
_WARP_GRID = np.linspace(0, 1, 65) ** 2  # Eight steps or so between knots.
_TABLE_GRID = np.linspace(0, 1, 2049) ** 2  # Part of model.json's format.
_MOST_OWN_PARAMETERS = 200  # Each costs one more derivative of every equilibrium.


class WarpedLaw(eqx.Module):
    """P = α(1 − w^γ) and Q = (1 − α)w, where w(u) rises from 0 to 1.

    The logarithm of its slope is a natural cubic spline in √u. Equal slopes give the paper's law.
    """

    log_slopes: Float[Array, " knots"]

    def __call__(self, u: Array, alpha: Array, gamma: Array) -> tuple[Array, Array]:
        grid = jnp.asarray(_WARP_GRID, u.dtype)
        slopes, widths = (
            jnp.exp(dot(jnp.asarray(_spline(), u.dtype), self.log_slopes)),
            jnp.diff(grid),
        )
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
    from scipy.interpolate import CubicSpline  # Slow to import, and most fits never need it.

    return CubicSpline(np.sqrt(KNOTS), np.eye(len(KNOTS)), bc_type="natural")(np.sqrt(_WARP_GRID))


class TabulatedLaw(eqx.Module):
    """P and Q at occupancies that are evenly spaced in their square root, and straight between."""

    up: Float[Array, " points"]
    down: Float[Array, " points"]

    def __call__(self, s: Array, alpha: Array, gamma: Array) -> tuple[Array, Array]:
        grid = jnp.linspace(0, 1, len(self.up), dtype=s.dtype) ** 2
        return jnp.interp(s, grid, self.up), jnp.interp(s, grid, self.down)


def tabulate_law(law: Law, alpha: Array, gamma: Array) -> dict[str, list[float]]:
    """The fields of the `TabulatedLaw` that stands in for `law` in a file."""
    up, down = jax.vmap(lambda s: law(s, alpha, gamma))(jnp.asarray(_TABLE_GRID).clip(1e-30))
    return {"up": np.clip(up, 0, 1).tolist(), "down": np.clip(down, 0, 1).tolist()}


@dataclass(frozen=True)
class FittedLaw:
    """The paper's γ-law, which has no parameters but the model's α and γ."""

    name: ClassVar[str] = "gamma"

    def parameters(self, has_trucks: bool) -> list[Parameter]:
        return []

    def build(self, values: Values) -> dict[str, Any]:
        """Keywords for `Model`."""
        return {}


@dataclass(frozen=True)
class LearnedLaw(FittedLaw):
    """A `WarpedLaw` of the gap between vehicles."""

    name = "learned"

    def parameters(self, has_trucks: bool) -> list[Parameter]:
        warp = [
            Parameter(f"warp_{k + 1}", "", 0.0, 0.7, -5.0, 5.0, limits=ANY_NUMBER)
            for k in range(len(KNOTS))
        ]
        return warp + [Parameter("kappa", "", 0.5, None, 0.0, 1.0, limits=(0, 1))] * has_trucks

    def build(self, values: Values) -> dict[str, Any]:
        log_slopes = jnp.array([values[f"warp_{k + 1}"] for k in range(len(KNOTS))])
        return {"law": WarpedLaw(log_slopes), "kappa": values.get("kappa")}


@dataclass(frozen=True)
class OwnLaw(FittedLaw):
    """A user's law, whose floating-point leaves are fitted. Laws of one structure compile once."""

    name = "own"
    structure: Any
    law: Law = field(compare=False)

    @classmethod
    def of(cls, law: Law) -> OwnLaw:
        leaves, tree = jax.tree.flatten(law)
        kinds = tuple(np.shape(x) if _is_fitted(x) else _ByIdentity(x) for x in leaves)
        return cls((tree, kinds), law)

    def _starts(self) -> dict[str, float]:
        starts = {}
        for path, leaf in jax.tree.leaves_with_path(self.law):
            for index in np.ndindex(np.shape(leaf)) if _is_fitted(leaf) else ():
                words = re.findall(r"\w+", f"law {jax.tree_util.keystr(path)} {index}")
                starts["_".join(words)] = float(np.asarray(leaf)[index])
        if len(starts) > _MOST_OWN_PARAMETERS or not np.isfinite(list(starts.values())).all():
            raise InputError(
                f"A law can have at most {_MOST_OWN_PARAMETERS} parameters, all finite, and this "
                f"one has {len(starts)}. Train a larger one with Optax."
            )
        return starts

    def parameters(self, has_trucks: bool) -> list[Parameter]:
        return [own_parameter(name, start) for name, start in self._starts().items()]

    def build(self, values: Values) -> dict[str, Any]:
        numbers = (values[name] for name in self._starts())

        def fitted(leaf: Any) -> Array:
            return jnp.array([next(numbers) for _ in range(np.size(leaf))]).reshape(np.shape(leaf))

        return {"law": jax.tree.map(lambda x: fitted(x) if _is_fitted(x) else x, self.law)}


@dataclass(frozen=True)
class SavedLaw(FittedLaw):
    """What a file keeps of a user's law: its parameters' names, and its table at their values."""

    name = "own"
    names: tuple[str, ...]
    up: tuple[float, ...]
    down: tuple[float, ...]

    def parameters(self, has_trucks: bool) -> list[Parameter]:
        return [own_parameter(name, 0.0) for name in self.names]

    def build(self, values: Values) -> dict[str, Any]:
        return {"law": TabulatedLaw(*(jnp.asarray(np.array(x)) for x in (self.up, self.down)))}


def own_parameter(name: str, start: float) -> Parameter:
    """Nothing is known of it but its first value, which gives its size."""
    size = max(abs(start), 1.0)
    return Parameter(name, "", start, size, start - 10 * size, start + 10 * size, ANY_NUMBER)


def _is_fitted(leaf: Any) -> bool:
    return isinstance(leaf, float) or eqx.is_inexact_array(leaf)


class _ByIdentity:
    """Makes any leaf hashable, as itself and no other."""

    def __init__(self, leaf: Any) -> None:
        self.leaf = leaf

    def __hash__(self) -> int:
        return id(self.leaf)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and other.leaf is self.leaf


GAMMA_LAW, LEARNED_LAW = FittedLaw(), LearnedLaw()


def fitted_law(law: str | Law | FittedLaw) -> FittedLaw:
    """For the `law` that `fit` takes."""
    if isinstance(law, FittedLaw):
        return law
    if callable(law):
        return OwnLaw.of(law)
    if law not in (GAMMA_LAW.name, LEARNED_LAW.name):
        raise InputError(
            f"law must be 'gamma', 'learned' or a function (s, alpha, gamma) -> (P, Q), "
            f"not {law!r}."
        )
    return GAMMA_LAW if law == GAMMA_LAW.name else LEARNED_LAW
