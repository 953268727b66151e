"""Travel times, by following a vehicle of each population through a run."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

_NOBODY = 1e-6
"""Vehicles. With fewer at the entrance, there is no wait."""


def entry_minutes(minutes: Array, entered: Array, waiting: Array) -> Float[Array, " frames"]:
    """When a vehicle that arrives at each of `minutes` gets on the road, first come first served.

    `entered` and `waiting` are totals over the populations.
    """
    turn = _when(entered, entered + waiting - _NOBODY, minutes)
    return jnp.where(waiting > _NOBODY, jnp.maximum(turn, minutes), minutes)


def exit_minutes(
    minutes: Float[Array, " frames"],
    speed: Float[Array, "frames cells"],
    cell_km: Float[Array, " cells"],
    entries: Float[Array, " trips"],
) -> Float[Array, " trips"]:
    """When vehicles that enter at `entries` reach the far end; after the last frame if never.

    Each cell has an odometer that runs at its speed, and a vehicle leaves once that has gained
    the cell's length. This stays right when traffic stands still for a while.
    """
    gained = (speed[1:] + speed[:-1]) / 2 * jnp.diff(minutes)[:, None] / 60
    odometers = jnp.pad(jnp.cumsum(gained, axis=0), ((1, 0), (0, 0)))

    def cross(now: Array, cell: tuple[Array, Array]) -> tuple[Array, None]:
        odometer, km = cell
        return _when(odometer, jnp.interp(now, minutes, odometer) + km, minutes), None

    return jax.lax.scan(cross, entries, (odometers.T, cell_km))[0]


def _when(total: Array, target: Array, minutes: Array) -> Array:
    return jnp.where(target > total[-1], minutes[-1] + 1, jnp.interp(target, total, minutes))
