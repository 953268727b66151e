"""Parameters that follow a column of the data: what `fit(vary=...)` adds.

A column of text or of yes and no has a term for each level but its baseline. A column of numbers
has one term, measured from its mean. Each term has an effect on each parameter that follows it, and
an effect is a parameter like any other.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxtraffic.calibration.customising import named
from jaxtraffic.calibration.parameters import (
    ANY_NUMBER,
    CEILING_RATIO,
    Parameter,
    Parameters,
    Role,
    Values,
)
from jaxtraffic.data.samples import FLOW, SPEED, STATION
from jaxtraffic.errors import InputError
from jaxtraffic.kinetic.checks import array_library

_MOST_LEVELS = 24  # The hours of a day. Each costs one more derivative of every equilibrium.
_YES_NO = {"yes": 1, "no": 0, "true": 1, "false": 0, "1": 1, "0": 0, "1.0": 1, "0.0": 0}


@dataclass(frozen=True)
class Term:
    """What an effect is multiplied by in a row.

    Attributes:
        levels: Those of the column, with the baseline first. It is empty for a number.
        level: The one at which this term is 1.
        centre: For a number, the value at which the term is 0.
        span: For a number, the least and the greatest term of the rows.
    """

    column: str
    levels: tuple[str, ...] = ()
    level: str = ""
    centre: float = 0.0
    span: tuple[float, ...] = ()

    @property
    def label(self) -> str:
        plain = self.levels in ((), ("no", "yes"))
        return self.column if plain else f"{self.column}={self.level}"

    def at(self, cells: pd.Series) -> np.ndarray:
        """The term in each row, or NaN where the cell is empty."""
        if not self.levels:
            numbers = pd.to_numeric(cells, errors="coerce").astype(float)
            if (wrong := cells[cells.notna() & ~np.isfinite(numbers)]).size:
                raise InputError(f"{self.column} must be a number, not {wrong.iloc[0]}.")
            return numbers.to_numpy() - self.centre
        levels = _levels_in(cells, yes_no=self.levels == ("no", "yes"))
        if (unknown := levels[levels.notna() & ~levels.isin(self.levels)]).size:
            raise InputError(
                f"The fit had no rows where {self.column} is {unknown.iloc[0]!r}. It knows "
                f"{', '.join(self.levels)}."
            )
        return np.where(levels.isna(), np.nan, levels == self.level)


Terms = Mapping[str, Term]
"""By the name of their effect, in the order of the effects among the parameters."""


def columns_of(terms: Terms) -> dict[str, str | float]:
    """Each column that is followed, with the level or number at which its terms are 0."""
    return {x.column: x.levels[0] if x.levels else x.centre for x in terms.values()}


def _levels_in(cells: pd.Series, yes_no: bool) -> pd.Series:
    def level(cell: Any) -> str:
        answer = _YES_NO.get(str(cell).strip().lower()) if yes_no else None
        return str(cell) if answer is None else ("no", "yes")[answer]

    return cells.astype(object).map({x: level(x) for x in cells.dropna().unique()})


def effects_for(
    vary: Mapping[str, Any], parameters: Sequence[Parameter], table: pd.DataFrame
) -> tuple[list[Parameter], dict[str, Term]]:
    """The effects that `vary` asks for, each as uncertain at first as its parameter is."""
    columns = {name: list(x) if isinstance(x, list | tuple) else [x] for name, x in vary.items()}
    of_column = {x: _terms_of(x, table) for each in columns.values() for x in each}
    _require_distinct([term for terms in of_column.values() for term in terms], table)
    effects, terms = [], {}
    for name, followed in columns.items():
        if not (targets := named(parameters, name)) or targets[0].role is Role.NOISE:
            raise InputError(f"The mean speed does not depend on {name}, so it can't vary.")
        # The lattice moves as one. The floats of a law each have an effect of their own.
        groups = [targets] if targets[0].role is Role.SPEED else [[p] for p in targets]
        for group, term in ((g, t) for g in groups for x in followed for t in of_column[x]):
            first, moves = group[0], tuple(p.name for p in group)
            relative = first.logarithmic or len(group) > 1
            sd = 0.3 if relative else first.sd or (first.upper - first.lower) / 4
            unit = "log" if relative else first.unit
            if not term.levels:
                sd /= float(np.std(term.at(table[term.column])))
                unit = f"{unit} per unit".strip()
            label = f"{name if len(group) > 1 else first.name}[{term.label}]"
            prior = 0.0, sd, -5 * sd, 5 * sd, ANY_NUMBER
            effects.append(Parameter(label, Role.EFFECT, unit, *prior, moves=moves))
            terms[label] = term
    return effects, terms


def _terms_of(column: str, table: pd.DataFrame) -> list[Term]:
    cells = _column(table, column)
    if empty := int(cells.isna().sum()):
        raise InputError(
            f"{column} is empty in {empty:,} rows. Fill them in, or leave them out: in Python, "
            f"data.filter(data.table[{column!r}].notna())."
        )
    seen = cells.unique()
    if len(seen) < 2:
        raise InputError(f"{column} is {seen[0]} in every row, so its effect can't be measured.")
    if column in (SPEED, FLOW):
        raise InputError(f"{column} is what a fit explains, so no parameter can follow it.")
    if column != STATION and len(seen) < 9 and all(str(x).strip().lower() in _YES_NO for x in seen):
        return [Term(column, ("no", "yes"), "yes")]
    if column != STATION and pd.api.types.is_numeric_dtype(cells):
        least, centre, most = map(float, cells.agg(["min", "mean", "max"]))
        return [Term(column, centre=centre, span=(least - centre, most - centre))]
    if len(seen) > _MOST_LEVELS:
        raise InputError(
            f"{column} has {len(seen):,} levels, and the limit is {_MOST_LEVELS}. Group them, or "
            "make it a number."
        )
    counts = cells.value_counts()
    if counts.iloc[-1] == 0:
        raise InputError(f"No row has {column} = {counts.index[-1]!r}. Remove that category.")
    levels = tuple(sorted(map(str, seen), key=lambda x: (-counts.rename(str)[x], x)))
    return [Term(column, levels, level) for level in levels[1:]]


def _column(table: pd.DataFrame, column: str) -> pd.Series:
    if not isinstance(column, str) or column not in table:
        raise InputError(
            f"A parameter follows the column {column!r}, which these rows lack. They have "
            f"{', '.join(map(str, table.columns))}."
        )
    return table[column]


def _require_distinct(terms: Sequence[Term], table: pd.DataFrame) -> None:
    """Refuse columns of which one can be worked out from the others."""
    if len(terms) > 1:
        design = design_of(terms, table)
        variances, directions = np.linalg.eigh(np.corrcoef(design.T))
        if variances[0] < 1e-4:
            alike = [
                t.column for t, x in zip(terms, directions[:, 0], strict=True) if abs(x) > 0.01
            ]
            raise InputError(
                f"{' and '.join(dict.fromkeys(alike))} say the same of these rows, so their "
                "effects can't be told apart. Vary by one of them."
            )


def design_of(terms: Sequence[Term], table: pd.DataFrame) -> np.ndarray:
    """(rows, terms)."""
    columns = [term.at(_column(table, term.column)) for term in terms]
    return np.array(columns, float).reshape(len(terms), len(table)).T


def under(parameters: Parameters, values: Values, terms: Values) -> dict[str, Any]:
    """The values where each effect that is named in `terms` has that term.

    An effect adds to a value, or to its logarithm if it is searched so or moves the whole lattice.
    """
    xp = array_library(*values.values(), *terms.values())
    moved: dict[str, Any] = {}
    for p in (p for p in parameters if p.role is not Role.NOISE):
        value = values[p.name]
        effects = [e for e in parameters if e.name in terms and p.name in e.moves]
        for effect in effects:
            shift = values[effect.name] * terms[effect.name]
            value = value * xp.exp(shift) if p.logarithmic or effect.moves[1:] else value + shift
        if p.base and p.base in moved:
            value = value + moved[p.base] - values[p.base]
        if effects or p.base in moved or p.ceiling in moved:
            most = CEILING_RATIO * {**values, **moved}[p.ceiling] if p.ceiling else np.inf
            moved[p.name] = xp.minimum(xp.clip(value, *p.limits), most)
    return {**values, **moved}
