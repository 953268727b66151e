"""A user's laws, rate and games as tables, so that a saved model needs none of their code.

Each function is tabulated at the fitted values, with a polynomial in its parameters for how the
table moves. So a loaded model still follows its conditions, and has draws.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from itertools import combinations_with_replacement, compress
from math import prod
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import msgspec
import numpy as np
from jaxtyping import Array, Float

from jaxtraffic.calibration.laws import Rules
from jaxtraffic.calibration.parameters import Values
from jaxtraffic.kinetic.checks import dot, round_off
from jaxtraffic.kinetic.games import Meeting
from jaxtraffic.kinetic.interactions import interactions_at
from jaxtraffic.kinetic.model import Model

_POINTS, _POINTS_OF_GAMES = 2049, 257  # Games have hundreds of outcomes.
_SLOPES_EVERY = 8
_MOST_CURVED = 8  # A function that reads more parameters is kept to first order in them.
_TIMES = " * "
_LARGEST_DIFFERENCE = 400.0  # km/h: where the table of a rate ends.

Outcome = tuple[str, str, int, int, int]
"""The candidate's and the field vehicle's names and classes, and the candidate's new class."""


class RuleTable(msgspec.Struct, omit_defaults=True):
    """Rows of numbers at points from 0 to 1 that are evenly spaced in their square root.

    Attributes:
        heights: P and Q of a law, the one row of a rate, or the chance of each of the `outcomes`.
        slopes: Those rows' slopes along the parameters that move them, and along products
            such as "alpha * gamma", at fewer points.
    """

    heights: list[list[float]]
    slopes: dict[str, list[list[float]]] = {}
    outcomes: list[Outcome] = []

    def require_whole(self, place: str) -> None:
        rows = {"games": len(self.outcomes), "rate": 1}.get(place, 2)
        for each in map(np.array, (self.heights, *self.slopes.values())):
            if each.shape[0] != rows or each.shape[1] < 2 or not np.isfinite(each).all():
                raise ValueError(f"the table of its {place} is not whole")
        if np.min(self.heights) < -1e-5 or (place != "rate" and np.max(self.heights) > 1 + 1e-5):
            raise ValueError(f"its {place} is not a table of probabilities")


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

        for place, table in tables.items():
            table.require_whole(place)
        return cls(
            {place: jnp.asarray(np.array(table.heights)) for place, table in tables.items()},
            {
                place: {name: refined(rows, table.heights) for name, rows in table.slopes.items()}
                for place, table in tables.items()
            },
            {x: values[x] for table in tables.values() for x in table.slopes if _TIMES not in x},
            tuple(tables["games"].outcomes) if "games" in tables else (),
        )

    @property
    def places(self) -> Collection[str]:
        return self.heights.keys()

    def build(self, values: Values) -> dict[str, Any]:
        functions: dict[str, Any] = {}
        for place, heights in self.heights.items():
            if slopes := self.slopes[place]:
                terms = [prod(values[x] - self.centre[x] for x in y.split(_TIMES)) for y in slopes]
                heights = heights + dot(jnp.stack(list(slopes.values()), -1), jnp.array(terms))
            if place == "games":
                functions[place] = TabulatedGames(heights, self.outcomes)
            else:
                functions[place] = (TabulatedRate if place == "rate" else TabulatedLaw)(heights)
        return functions


def tabulate(
    build: Callable[[Values], Model], values: Values, visits: Values, weights: np.ndarray
) -> dict[str, RuleTable]:
    """The tables of the model that `build` makes of `values`.

    Their slopes are fitted by weighted least squares to the tables at the `visits`, which hold an
    array (visits,) for each parameter that a function may read.
    """
    model, heights = build(values), jax.jit(lambda moved: _heights(build(moved)))

    def at(moved: Values) -> dict[str, np.ndarray]:
        return jax.device_get(heights({x: float(y) for x, y in {**values, **moved}.items()}))

    here, shifts = at({}), {name: visits[name] - values[name] for name in visits}
    # Each parameter also moves alone, which tells apart those that the visits move together.
    alone = [{x: values[x] + y[abs(y).argmax()] / 2} for x, y in shifts.items()]
    moves = [*alone, *({x: y[i] for x, y in visits.items()} for i in range(len(weights)))]
    seen = [{x: (y - here[x])[:, ::_SLOPES_EVERY] for x, y in at(move).items()} for move in moves]
    shifts = {x: np.array([move.get(x, values[x]) - values[x] for move in moves]) for x in visits}
    weights, tables = np.r_[np.ones(len(alone)), weights], {}
    for place, rows in here.items():
        changes = np.array([change[place] for change in seen])
        moved = abs(changes).max(axis=(1, 2)) > 100 * round_off(changes)
        read = list(compress(visits, moved))
        terms: list[tuple[str, ...]] = [(x,) for x in read]
        terms += combinations_with_replacement(read, 2) if len(read) <= _MOST_CURVED else ()
        design = [weights * np.prod([shifts[x] for x in term], axis=0) for term in terms]
        inverse = np.linalg.pinv(np.reshape(design, (len(terms), len(weights))).T) * weights
        kept, outcomes = np.ones(len(rows), bool), []
        if place == "games":
            kept &= rows.any(axis=1) | changes.any(axis=(0, 2))
            shape = (len(model.names),) * 2 + (len(model.speeds),) * 3
            places = np.argwhere(kept.reshape(shape)).tolist()
            outcomes = [(model.names[p], model.names[q], h, k, j) for p, q, j, h, k in places]
        slopes = zip(
            map(_TIMES.join, terms), np.tensordot(inverse, changes[:, kept], 1), strict=True
        )
        tables[place] = RuleTable(_listed(rows[kept]), {x: _listed(y) for x, y in slopes}, outcomes)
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
