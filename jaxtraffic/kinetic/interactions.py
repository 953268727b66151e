"""A model's laws and rates, evaluated at one occupancy."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxtraffic.errors import InputError
from jaxtraffic.kinetic.checks import known, positive, round_off, unit_interval
from jaxtraffic.kinetic.model import Model, gamma_law, is_standard, with_dtype


class Interactions(eqx.Module):
    """All that the collision operator depends on.

    Solvers take these numbers and never call a user's function. So its cost is paid once, and
    values that it closes over get their derivatives like any other.
    """

    classes: tuple[int, ...] = eqx.field(static=True)
    up: Float[Array, " M"]
    down: Float[Array, " M"]
    rates: Float[Array, "n n"] | None
    """The factor on η for each pair of speeds, if it is not always 1."""

    def are_valid(self) -> Bool[Array, ""]:
        """Whether P and Q are probabilities, and the rates positive."""
        valid = jnp.all(are_probabilities(self.up, self.down))
        return valid if self.rates is None else valid & jnp.all(positive(self.rates))

    def highest_rate(self) -> Array | float:
        return 1.0 if self.rates is None else jax.lax.stop_gradient(jnp.max(self.rates))

    def open_cuts(self, n: int) -> np.ndarray:
        """Which cuts between classes each population can cross, (M, n − 1)."""
        return np.arange(1, n) < np.array(self.classes)[:, None]

    def flow_down(
        self, candidates: Float[Array, "M n"], field: Float[Array, "#M n"]
    ) -> Float[Array, "M cuts"]:
        """The net flow of `candidates` down across each cut from meeting `field`, per unit of η."""
        n = candidates.shape[-1]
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

    def change(self, f: Float[Array, "M n"]) -> Float[Array, "M n"]:
        """df/dt per unit of η."""
        flow = self.flow_down(f, f.sum(axis=0, keepdims=True))
        return jnp.diff(jnp.pad(flow, ((0, 0), (1, 1))), axis=1)


def are_probabilities(up: Any, down: Any) -> Any:
    """Whether P, Q and 1 − P − Q are all at least 0, to round-off."""
    slack = round_off(up)
    return (up >= -slack) & (down >= -slack) & (up + down <= 1 + slack)


def perceived(model: Model, s: Array, density: Array) -> Array:
    """What laws receive at occupancy `s` and total `density`: s, or with the gap term, u."""
    s = capped(s)
    if model.kappa is None:
        return s
    # L and the gap, each times the density, so that an empty road needs no special case.
    taken = model.kappa * s + (1 - model.kappa) * density * model.vehicles[0].length / 1000
    return taken / (taken + (1 - s))


def chances(model: Model, population: int, s: Array) -> tuple[Array, Array]:
    """P and Q for one population, from its own law, the model's, or the paper's."""
    law = model.vehicles[population].law or model.law
    if law is None:
        return gamma_law(s, model.alpha, model.gamma)
    # Powers of s have infinite slope at 0, which would turn every derivative into NaN.
    almost_empty = max(float(jnp.finfo(s.dtype).tiny), 1e-150)
    result = law(s + (s == 0).astype(s.dtype) * almost_empty, model.alpha, model.gamma)
    complaint = "A law must return two numbers, P and Q, for one occupancy."
    if not isinstance(result, tuple | list):
        result = list(_shaped(result, (2,), s.dtype, complaint))
    if len(result) != 2:
        raise InputError(complaint)
    return _shaped(result[0], (), s.dtype, complaint), _shaped(result[1], (), s.dtype, complaint)


def interactions_at(model: Model, s: Array) -> Interactions:
    """The laws and rates where laws receive `s`."""
    pairs = jnp.array([chances(model, p, s) for p in range(len(model.vehicles))])
    rates = None
    if model.rate is not None:
        gaps = jnp.abs(model.speeds[:, None] - model.speeds[None, :])
        complaint = "A rate must return one number for one speed difference."
        rates = _shaped(jax.vmap(jax.vmap(model.rate))(gaps), gaps.shape, s.dtype, complaint)
    return Interactions(model.classes, pairs[:, 0], pairs[:, 1], rates)


def require_probabilities(model: Model, occupancy: Any = None, density: Any = None) -> None:
    """Raise if the model's own laws give no probabilities at one of these occupancies.

    By default they are 1,001 even steps. Without the total `density` at each, they are taken as
    what laws receive. Nothing is checked while JAX is tracing.
    """
    if is_standard(model):
        return
    points = jnp.linspace(0, 1, 1001) if occupancy is None else jnp.ravel(occupancy)
    found = _evaluate(model, points, None if density is None else jnp.ravel(density))
    if known(found[0].up) is None:
        return
    (interactions, received), s = jax.device_get(found), np.asarray(points)
    up, down = interactions.up, interactions.down
    wrong = ~are_probabilities(up, down) & (unit_interval(s) & unit_interval(received))[:, None]
    if wrong.any():
        point, p = min(np.argwhere(wrong), key=lambda index: s[index[0]])
        whose = f" of {model.names[p]!r}" if model.vehicles[p].law else ""
        gap = "" if received[point] == s[point] else f" (it receives u = {received[point]:.6g})"
        raise InputError(
            f"The law{whose} is not a probability at occupancy {s[point]:.6g}{gap}: it gives "
            f"P = {up[point, p]:.6g} and Q = {down[point, p]:.6g}. Change it so that P ≥ 0, Q ≥ 0 "
            "and P + Q ≤ 1 at every occupancy from 0 to 1."
        )


def has_failed(model: Model, result: Array) -> bool:
    """Whether `result` is known to hold a NaN that a user's function could have caused."""
    values = None if is_standard(model) else known(result)
    return values is not None and bool(np.isnan(values.sum()))


@jax.jit
def _evaluate(model: Model, s: Array, density: Array | None) -> tuple[Interactions, Array]:
    model = with_dtype(model, s.dtype)
    received = capped(s) if density is None else perceived(model, s, density)
    return jax.vmap(lambda u: interactions_at(model, u))(received), received


def capped(s: Array) -> Array:
    """Round-off may put a full road just over 1. This mends the value and keeps the slope."""
    return s - jax.lax.stop_gradient(jnp.maximum(s - 1, 0))


def _shaped(values: Any, shape: tuple[int, ...], dtype: Any, complaint: str) -> Array:
    try:
        array = jnp.array(values, dtype)
    except (TypeError, ValueError):
        raise InputError(complaint) from None
    if array.shape != shape:
        raise InputError(complaint)
    return array


def _sum_from(f: Array) -> Array:
    return jax.lax.cumsum(f, axis=1, reverse=True)
