"""A real road and a stretch of its traffic, as conditions for the scheme."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxtraffic.macroscopic.solver.scheme import Conditions


class Recording(eqx.Module):
    """`Conditions` for each of a series of equal intervals, along a first axis."""

    conditions: Conditions
    interval_hours: float = eqx.field(static=True)

    @property
    def cells(self) -> int:
        return self.conditions.lanes.shape[1]

    def at(self, hours: Array) -> Conditions:
        last = len(self.conditions.lanes) - 1
        index = jnp.minimum((hours / self.interval_hours).astype(int), last)
        return jax.tree.map(lambda series: series[index], self.conditions)
