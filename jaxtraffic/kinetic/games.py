"""A table of games of one's own: calling the user's rule for every meeting, and checking it.

The rule runs in Python, once for each pair of populations and classes, while JAX traces, and
`vectorising` joins those calls. The result is a dense array, which `interactions` uses in place of
the paper's three cases.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import product
from numbers import Integral
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxtraffic.errors import InputError
from jaxtraffic.kinetic.checks import round_off
from jaxtraffic.kinetic.laws import as_shaped_array
from jaxtraffic.kinetic.parameters import ModelLike, lattice
from jaxtraffic.kinetic.vectorising import vectorised_stack


class Meeting(NamedTuple):
    """A candidate vehicle meeting a field vehicle: the argument of a model's `games`.

    Classes count from 0. They and the names are plain Python values, so a rule can branch on them
    with `if`. The rest are JAX values.

    Attributes:
        candidate: The candidate's class, the paper's h.
        field: The field vehicle's class, the paper's k.
        top: The candidate's highest class.
        candidate_name: The candidate's population.
        field_name: The field vehicle's population.
        P: The chance of speeding up, from the candidate's law.
        Q: The chance of braking, from the candidate's law.
        occupancy: What laws receive, from 0 to 1: s, or u with the gap term.
        speeds: The model's speeds, in km/h.

    Example:
        >>> def leap(meeting):
        ...     h, k, P = meeting.candidate, meeting.field, meeting.P
        ...     return [(min(h + 2, meeting.top), P), (min(h, k), 1 - P)]
        >>> model = jt.Model([0, 50, 100], [jt.Vehicle("car", 4.0, 3)], games=leap)
        >>> jt.table_of_games(model, 0.25)[:, 0, 0].tolist()
        [0.25, 0.0, 0.75]
    """

    candidate: int
    field: int
    top: int
    candidate_name: str
    field_name: str
    P: Array
    Q: Array
    occupancy: Array
    speeds: Array


Games = Callable[[Meeting], Iterable[tuple[int, ArrayLike]] | Mapping[int, ArrayLike]]
"""A meeting's outcomes, as pairs of the candidate's new class and its chance."""


@jax.jit
def tabulate_games(
    model: ModelLike, s: Array, chances: Sequence[tuple[Array, Array]]
) -> Float[Array, "M M n n n"]:
    """Entry [p, q, j, h, k] is the chance of class j, for p in class h that meets q in class k."""
    count, speeds, places = len(model.vehicles), lattice(model), []

    def play() -> Iterator[Array]:
        for (p, own), (q, other) in product(enumerate(model.vehicles), repeat=2):
            known = own.classes - 1, own.name, other.name, *chances[p], s, speeds
            for h, k in product(range(own.classes), range(other.classes)):
                meeting = Meeting(h, k, *known)
                for j, chance in _outcomes(model.games(meeting), meeting):
                    places.append((p, q, j, h, k))
                    yield chance

    values = vectorised_stack(lambda: list(play()))
    tables = jnp.zeros((count, count, *[len(speeds)] * 3), s.dtype)
    return tables.at[tuple(np.transpose(places))].add(values)


def faulty_meetings(tables: Any, classes: tuple[int, ...]) -> Bool[Array, "M M n n"]:
    """The meetings whose chances are negative, or do not add up to 1."""
    slack = 2 * round_off(tables)
    fine = (tables >= -slack).all(axis=2) & (abs(tables.sum(axis=2) - 1) <= slack)
    usable = np.arange(tables.shape[-1]) < np.array(classes)[:, None]
    return ~fine & (usable[:, None, :, None] & usable[None, :, None, :])


def describe_fault(model: ModelLike, tables: np.ndarray) -> str:
    """The first faulty meeting, in words."""
    p, q, h, k = np.argwhere(faulty_meetings(tables, model.classes))[0]
    chances = tables[p, q, : model.classes[p], h, k]
    return (
        f"{_who(model.vehicles[p].name, h, model.vehicles[q].name, k)} has the chances "
        f"[{', '.join(f'{x:.6g}' for x in chances)}] of ending in each class. Change the rule so "
        "that none is negative and they add up to 1."
    )


def _outcomes(result: Any, meeting: Meeting) -> list[tuple[int, Array]]:
    who = _who(meeting.candidate_name, meeting.candidate, meeting.field_name, meeting.field)
    complaint = (
        f"games must return pairs of a class and one number, such as [(0, 1 - P), (1, P)], "
        f"for {who}."
    )
    try:
        pairs = [(j, x) for j, x in (result.items() if isinstance(result, Mapping) else result)]
    except (TypeError, ValueError):
        raise InputError(complaint) from None
    if not pairs or not all(isinstance(j, Integral) for j, _ in pairs):
        raise InputError(complaint)
    for j, _ in pairs:
        if not 0 <= j <= meeting.top:
            raise InputError(
                f"games sends {who} to class {j}. Keep outcomes from 0 to meeting.top, "
                f"which is {meeting.top} here."
            )
    return [(int(j), as_shaped_array(x, (), meeting.occupancy.dtype, complaint)) for j, x in pairs]


def _who(candidate: str, h: int, field: str, k: int) -> str:
    return f"{candidate!r} in class {h} meeting {field!r} in class {k}"
