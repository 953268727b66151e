"""A model's laws, rates and games at one occupancy, and the flows between classes that follow.

`collision`, `relaxation` and the ODE method all stand on `Interactions`. A cut is the boundary
between two neighbouring speed classes, and df/dt is the difference of the flows across a class's
two cuts. See "Flows across cuts" in docs/model.md.
"""

from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxtraffic.errors import InputError
from jaxtraffic.kinetic.checks import known, positive, unit_interval
from jaxtraffic.kinetic.games import describe_fault, faulty_meetings, tabulate_games
from jaxtraffic.kinetic.laws import (
    are_probabilities,
    as_shaped_array,
    chances,
    clip_occupancy,
    perceived,
)
from jaxtraffic.kinetic.parameters import ModelLike, is_standard, lattice, with_dtype

_einsum = partial(jnp.einsum, precision="highest")  # See `checks.dot`.


class Interactions(eqx.Module):
    """All that the collision operator depends on.

    Solvers take these numbers and never call a user's function. So its cost is paid once, and
    values that it closes over get their derivatives like any other.
    """

    classes: tuple[int, ...] = eqx.field(static=True)
    up: Float[Array, " M"]
    """Each population's P."""
    down: Float[Array, " M"]
    """Each population's Q."""
    rates: Float[Array, "n n"] | None
    """The factor on η for each pair of speeds, if it is not always 1."""
    games: Float[Array, "M M n n n"] | None
    """A user's tables, by the two populations, the outcome, and the two classes that meet."""

    def are_probabilities(self) -> Bool[Array, ""]:
        valid = jnp.all(are_probabilities(self.up, self.down))
        if self.games is None:
            return valid
        return valid & ~jnp.any(faulty_meetings(self.games, self.classes))

    def are_valid(self) -> Bool[Array, ""]:
        """Whether the laws and games give probabilities, and the rates are positive."""
        valid = self.are_probabilities()
        return valid if self.rates is None else valid & jnp.all(positive(self.rates))

    def highest_rate(self) -> Array | float:
        return 1.0 if self.rates is None else jax.lax.stop_gradient(jnp.max(self.rates))

    def open_cuts(self, n: int) -> np.ndarray:
        """Which cuts between classes each population can cross, (M, n − 1)."""
        return np.arange(1, n) < np.array(self.classes)[:, None]

    def flow_down(
        self, candidates: Float[Array, "M n"], fields: Float[Array, "#M M n"]
    ) -> Float[Array, "M cuts"]:
        """The net flow of `candidates` down across each cut, per unit of η.

        Row p of `fields` has the vehicles that population p meets; one row serves for all.
        """
        n = candidates.shape[-1]
        if self.games is not None:
            return self._flow_in_own_games(candidates, fields)
        field = sum((fields[:, q] for q in range(1, len(candidates))), fields[:, 0])
        if self.rates is None:
            passed = _sum_from(candidates)[:, 1:] * jnp.cumsum(field, axis=1)[:, :-1]
            level, behind = candidates * field, candidates * _sum_from(field)
        else:
            meetings = self.rates[None] * candidates[:, :, None] * field[:, None, :]
            # Entry [h, k] becomes the meetings of candidates from h up with field up to k.
            sums = jnp.cumsum(_sum_from(meetings), axis=2)
            passed = jnp.diagonal(sums, offset=-1, axis1=1, axis2=2)
            level, behind = jnp.diagonal(meetings, axis1=1, axis2=2), jnp.triu(meetings).sum(-1)
        up, down = self.up[:, None], self.down[:, None]
        flow = (1 - up) * passed + down * level[:, 1:] - up * behind[:, :-1]
        return jnp.where(self.open_cuts(n), flow, 0)

    def _flow_in_own_games(
        self, candidates: Float[Array, "M n"], fields: Float[Array, "#M M n"]
    ) -> Float[Array, "M cuts"]:
        assert self.games is not None
        games = self.games if self.rates is None else self.games * self.rates[None, None, None]
        # Summing over q apart lets XLA read the tables as they lie, which is seven times as fast.
        met = _einsum("pqjhk,pqk->pqjh", games, jnp.broadcast_to(fields, games.shape[:3]))
        moves = met.sum(axis=1) * candidates[:, None, :]
        # Entry [i, j, h] is 1 if going from class h to j falls across cut i, and −1 if it rises.
        below = np.tri(games.shape[-1])[:-1]
        crossings = (below[:, :, None] - below[:, None, :]).astype(moves.dtype)
        return _einsum("ijh,pjh->pi", crossings, moves)

    def change(self, f: Float[Array, "M n"], field: Float[Array, "M n"]) -> Float[Array, "M n"]:
        """df/dt per unit of η, for candidates `f` that meet `field`."""
        flow = self.flow_down(f, field[None])
        return jnp.diff(jnp.pad(flow, ((0, 0), (1, 1))), axis=1)


def interactions_at(model: ModelLike, s: Array) -> Interactions:
    """The laws, rates and tables of games where laws receive `s`."""
    pairs = [chances(model, p, s) for p in range(len(model.vehicles))]
    up, down = (jnp.stack(values) for values in zip(*pairs, strict=True))
    rates = None
    if model.rate is not None:
        gaps = jnp.abs(lattice(model)[:, None] - lattice(model)[None, :])
        complaint = "A rate must return one number for one speed difference."
        rates = as_shaped_array(
            jax.vmap(jax.vmap(model.rate))(gaps), gaps.shape, s.dtype, complaint
        )
    games = None if model.games is None else tabulate_games(model, s, pairs)
    return Interactions(model.classes, up, down, rates, games)


def require_probabilities(model: ModelLike, occupancy: Any = None, density: Any = None) -> None:
    """Raise if the model's own laws or games give no probabilities at one of these occupancies.

    By default they are 1,001 even steps. Without the total `density` at each, they are taken as
    what laws receive. Nothing is checked while JAX is tracing.
    """
    if is_standard(model):
        return
    s = jnp.linspace(0, 1, 1001) if occupancy is None else jnp.ravel(occupancy)
    found = _first_fault(model, s, None if density is None else jnp.ravel(density))
    if known(found[0]) is None or not found[0]:
        return
    _, s, received, interactions = jax.device_get(found)
    where = f"at occupancy {s:.6g}" + ("" if received == s else f" (where u = {received:.6g})")
    for vehicle, up, down in zip(model.vehicles, interactions.up, interactions.down, strict=True):
        if not are_probabilities(up, down):
            whose = "" if vehicle.law is None else f" of {vehicle.name!r}"
            raise InputError(
                f"The law{whose} is not a probability {where}: it gives P = {up:.6g} and "
                f"Q = {down:.6g}. Change it so that P ≥ 0, Q ≥ 0 and P + Q ≤ 1 at every occupancy "
                "from 0 to 1."
            )
    fault = describe_fault(model, interactions.games)
    raise InputError(f"The table of games is not a probability {where}: {fault}")


def has_failed(model: ModelLike, result: Array) -> bool:
    """Whether `result` is known to hold a NaN that a user's function could have caused."""
    values = None if is_standard(model) else known(result)
    return values is not None and bool(np.isnan(values.sum()))


@jax.jit
def _first_fault(model: ModelLike, s: Array, density: Array | None) -> tuple:
    """Whether there is one, and the lowest occupancy with one: s, u and the interactions there."""
    model = with_dtype(model, s.dtype)
    received = clip_occupancy(s) if density is None else perceived(model, s, density)
    fine = jax.lax.map(
        lambda u: interactions_at(model, u).are_probabilities(), received, batch_size=1024
    )
    wrong = ~fine & unit_interval(s) & unit_interval(received)
    first = jnp.argmin(jnp.where(wrong, s, 2))
    return wrong[first], s[first], received[first], interactions_at(model, received[first])


def _sum_from(f: Array) -> Array:
    """The sum over each class and all above it."""
    return jax.lax.cumsum(f, axis=1, reverse=True)
