"""A user's laws, rate and games as tables, so that a saved model needs none of their code.

Each function is tabulated at the fitted values, with its slope along each parameter. So a loaded
model still follows its conditions and has draws, to first order in those parameters.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import msgspec
import numpy as np
from jaxtyping import Array, Float

from jaxtraffic.calibration.laws import Rules
from jaxtraffic.calibration.parameters import Values
from jaxtraffic.kinetic.checks import dot
from jaxtraffic.kinetic.games import Meeting
from jaxtraffic.kinetic.interactions import interactions_at
from jaxtraffic.kinetic.model import Model

_POINTS, _POINTS_OF_GAMES = 2049, 257  # Games have hundreds of outcomes.
_SLOPES_EVERY = 8
_LARGEST_DIFFERENCE = 400.0  # km/h: where the table of a rate ends.

Outcome = tuple[str, str, int, int, int]
"""The candidate's and the field vehicle's names and classes, and the candidate's new class."""


class RuleTable(msgspec.Struct, omit_defaults=True):
    """Rows of numbers at points from 0 to 1 that are evenly spaced in their square root.

    Attributes:
        heights: P and Q of a law, the one row of a rate, or the chance of each of the `outcomes`.
        slopes: Those rows' slopes along the parameters that move them, at fewer points.
    """

    heights: list[list[float]]
    slopes: dict[str, list[list[float]]] = {}
    outcomes: list[Outcome] = []


def _grid(points: int) -> np.ndarray:
    return np.linspace(0, 1, points) ** 2


def _read(heights: Float[Array, "rows points"], x: Array) -> Float[Array, " rows"]:
    """Straight between the points."""
    last = heights.shape[1] - 1
    i = jnp.clip(jnp.sqrt(jax.lax.stop_gradient(x)) * last, 0, last - 1).astype(int)
    fraction = (x * last**2 - i**2) / (2 * i + 1)
    return (heights[:, i] * (1 - fraction) + heights[:, i + 1] * fraction).astype(x.dtype)


class TabulatedLaw(eqx.Module):
    heights: Float[Array, "2 points"]

    def __call__(self, s: Array, alpha: Array, gamma: Array) -> tuple[Array, Array]:
        up, down = _read(self.heights, s).clip(0, 1)
        return up, jnp.minimum(down, 1 - up)


class TabulatedRate(eqx.Module):
    heights: Float[Array, "1 points"]

    def __call__(self, difference: Array) -> Array:
        return jnp.maximum(_read(self.heights, difference / _LARGEST_DIFFERENCE)[0], 1e-9)


class TabulatedGames(eqx.Module):
    heights: Float[Array, "outcomes points"]
    outcomes: tuple[Outcome, ...] = eqx.field(static=True)

    def __call__(self, meeting: Meeting) -> list[tuple[int, Array]]:
        who = meeting.candidate_name, meeting.field_name, meeting.candidate, meeting.field
        rows = {x[4]: i for i, x in enumerate(self.outcomes) if x[:4] == who}
        chances = _read(self.heights[np.array(list(rows.values()))], meeting.occupancy).clip(0)
        return list(zip(rows, chances / chances.sum(), strict=True))


class SavedRules(Rules):
    """`RuleTable`s by their place in a model, about the `centre` values at which they were made."""

    name: ClassVar[str] = "own"
    heights: dict[str, Array]
    slopes: dict[str, dict[str, Array]]
    centre: dict[str, float]
    outcomes: tuple[Outcome, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, tables: Mapping[str, RuleTable], values: Values) -> SavedRules:
        def refined(rows: list[list[float]], like: list[list[float]]) -> Array:
            fine, coarse = _grid(len(like[0])), _grid(len(rows[0]))
            return jnp.asarray(np.array([np.interp(fine, coarse, row) for row in rows]))

        return cls(
            {place: jnp.asarray(np.array(table.heights)) for place, table in tables.items()},
            {
                place: {name: refined(rows, table.heights) for name, rows in table.slopes.items()}
                for place, table in tables.items()
            },
            {name: values[name] for table in tables.values() for name in table.slopes},
            tuple(tables["games"].outcomes) if "games" in tables else (),
        )

    @property
    def places(self) -> Collection[str]:
        return self.heights.keys()

    def build(self, values: Values) -> dict[str, Any]:
        functions: dict[str, Any] = {}
        for place, heights in self.heights.items():
            if slopes := self.slopes[place]:
                shifts = jnp.array([values[name] - self.centre[name] for name in slopes])
                heights = heights + dot(jnp.stack(list(slopes.values()), axis=-1), shifts)
            if place == "games":
                functions[place] = TabulatedGames(heights, self.outcomes)
            else:
                functions[place] = (TabulatedRate if place == "rate" else TabulatedLaw)(heights)
        return functions


def tabulate(build: Callable[[Values], Any], values: Values, steps: Values) -> dict[str, RuleTable]:
    """The tables of the model that `build` makes of `values`, with secants over these `steps`."""
    model, heights = build(values), jax.jit(lambda moved: _heights(build(moved)))
    here = jax.device_get(heights(dict(values)))
    moved = {x: jax.device_get(heights({**values, x: values[x] + steps[x]})) for x in steps}
    tables = {}
    for place, rows in here.items():
        slopes = {x: (moved[x][place] - rows)[:, ::_SLOPES_EVERY] / steps[x] for x in steps}
        kept, outcomes = np.ones(len(rows), bool), []
        if place == "games":
            kept = np.any([rows, *(x[place] for x in moved.values())], axis=(0, 2))
            shape = (len(model.names),) * 2 + (len(model.speeds),) * 3
            places = np.argwhere(kept.reshape(shape)).tolist()
            outcomes = [(model.names[p], model.names[q], h, k, j) for p, q, j, h, k in places]
        tables[place] = RuleTable(
            _listed(rows[kept]),
            {name: _listed(x[kept]) for name, x in slopes.items() if x.any()},
            outcomes,
        )
    return tables


def _listed(rows: np.ndarray) -> list[list[float]]:
    return rows.astype(float).round(9).tolist()


def _heights(model: Model) -> dict[str, Array]:
    """(rows, points) for each function of the model's own."""
    x = jnp.asarray(_grid(_POINTS)).clip(1e-30)
    laws = {"law": model.law, **{f"{v.name}_law": v.law for v in model.vehicles}}
    heights = {
        place: jax.vmap(lambda s, law=law: jnp.array(law(s, model.alpha, model.gamma), s.dtype))(
            x
        ).T
        for place, law in laws.items()
        if law is not None
    }
    if model.rate is not None:
        heights["rate"] = jnp.array([jax.vmap(model.rate)(_LARGEST_DIFFERENCE * x)])
    if model.games is not None:
        games = jax.vmap(lambda s: jnp.ravel(interactions_at(model, s).games))  # type: ignore[arg-type]
        heights["games"] = games(jnp.asarray(_grid(_POINTS_OF_GAMES))).T
    return heights
