"""A model's diagram as the table that the road solver reads.

The flux here is that of occupied space, φ = Σ sᵖuᵖ in km/h, since space is what a cell runs out
of. Solving the model once for a table makes a step cheap, finds any failed solve before the run,
and bounds the wave speed, which the kinetic model itself does not at α = 1.
"""

import itertools
from math import comb
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxtraffic.kinetic.capacity import capacity
from jaxtraffic.kinetic.checks import dot
from jaxtraffic.kinetic.diagram import Diagram, SpeedModel, diagram, diagram_points

_INTERVALS = 128
"""Of occupancy, on each side of the critical one."""

_DIVISIONS, _MOST_MIXTURES = 24, 300
"""Steps in the space between two populations. More populations get fewer, to bound the work."""

_MARGIN = 1e-3
"""A peak is kept this far from an empty and a full road."""

_LEAST_SPEED = 1e-6
"""km/h. It keeps ratios of speeds and fluxes finite in a standing queue."""


class FluxTable(NamedTuple):
    """For each mixture, the fields of `Traffic` at occupancies from 0 to 1.

    The middle point sits on the critical occupancy and moves with it, so the capacity and its
    derivatives are right even where the peak is a corner.
    """

    critical: Float[Array, " mixtures"]
    critical_speed: Float[Array, " mixtures"]
    capacity: Float[Array, " mixtures"]
    entries: Float[Array, "mixtures points 4+M"]
    free_speeds: Float[Array, " M"]
    wave_speed: Float[Array, ""]
    queue_wave_speed: Float[Array, ""]


class Traffic(NamedTuple):
    """What one lane can pass on (`demand`) and take in (`supply`), and how its populations move.

    min(demand, supply) is the flux only where the diagram has a single peak. In a valley between
    two peaks, the flux is that times `rise` × `fall`, a rising and a falling function of s.
    """

    demand: Array
    supply: Array
    rise: Array
    fall: Array
    relative_speed: Array
    critical_speed: Array
    capacity: Array


def tabulate(model: SpeedModel) -> FluxTable:
    """The table. Its `wave_speed` is NaN if any solve failed."""
    grid = mixture_grid(len(model.names))
    shares = jnp.asarray(grid, model.lengths.dtype)
    peak = capacity(model, shares, by="space").occupancy.clip(_MARGIN, 1 - _MARGIN)
    ramp = jnp.linspace(0, 1, _INTERVALS + 1, dtype=shares.dtype)
    s = jnp.hstack([jnp.outer(peak, ramp), 1 - jnp.outer(1 - peak, ramp[-2::-1])])
    speeds = diagram(model, shares[:, None], s, by="space").population_speed
    critical_speed, entries, wave_speeds, queue_waves = jax.vmap(_tabulate_mixture)(
        shares, s, speeds
    )
    wave_speed = jnp.where(jnp.isfinite(speeds).all(), wave_speeds.max(), jnp.nan)
    alone = jnp.diagonal(speeds[grid.argmax(axis=0), 0])
    fastest = jax.lax.stop_gradient((wave_speed, queue_waves.max()))
    return FluxTable(peak, critical_speed, entries[:, 0, 1], entries, alone, *fastest)


def _tabulate_mixture(shares: Array, s: Array, speeds: Array) -> tuple[Array, ...]:
    """One row of the table, from occupancies `s` (points,) and `speeds` (points, M).

    Demand is the running maximum of the flux from an empty road, and supply that from a full one.
    Returns the speed at capacity, the entries, and the fastest wave anywhere and in a queue.
    """
    speed, widths, peak = dot(speeds, shares), jnp.diff(s), len(s) // 2
    flux = s * speed
    # A curve that never stops must still take in nothing when full. This binds for no other.
    slopes = jnp.abs(jnp.diff(flux)) / widths
    steepest_fall = slopes[jnp.argmax(slopes)] * (1 - s)
    flux = jnp.where(flux > steepest_fall, steepest_fall, flux)

    demand, supply = jax.lax.cummax(flux), jax.lax.cummax(flux, reverse=True)
    hull = jnp.minimum(demand, supply)
    steps = jnp.diff(jnp.log((flux + _LEAST_SPEED) / (hull + _LEAST_SPEED)), prepend=0)
    rise, fall = (jnp.cumsum(jnp.where(up, steps, 0)) for up in (steps > 0, steps <= 0))
    columns = jnp.stack([demand, supply, jnp.exp(rise - rise[peak]), jnp.exp(fall - fall[peak])], 1)

    relative = (speeds + _LEAST_SPEED) / (speed[:, None] + _LEAST_SPEED)
    relative = relative.at[-1].set(relative[-2])
    # The step must outrun both the waves and the fastest vehicles leaving a cell.
    waves = (jnp.abs(jnp.diff(hull)) + supply[0] * jnp.expm1(jnp.abs(steps[1:]))) / widths
    leaving = demand[1:] / s[1:] * relative[1:].max(axis=1)
    fastest = jnp.max(jnp.concatenate([waves, leaving, speeds[0]]))
    return speed[peak], jnp.hstack([columns, relative]), fastest, waves[peak:].max()


def look_up(
    tables: FluxTable,
    blend: Float[Array, " tables"],
    shares: Array,
    s: Array,
    capacity_factor: Array,
    speed_factor: Array,
) -> Traffic:
    """Interpolate in stacked tables, one for each α, for shares of the space and an occupancy.

    The factors move the peak and stretch each branch to meet it. The jam stays where it is.
    """
    count, mixtures, points, _ = tables.entries.shape
    rows, intervals = tables.entries.reshape(count, mixtures * points, -1), points // 2
    index, weights = simplex_corners(shares, mixtures)
    weights = jnp.outer(blend, weights)

    def mean_of(field: Array) -> Array:
        return jnp.sum(weights * field[:, index])

    critical = _moved_critical(mean_of(tables.critical), capacity_factor, speed_factor)
    place = intervals * jnp.where(s < critical, s / critical, 2 - (1 - s) / (1 - critical))
    below = jnp.clip(place.astype(int), 0, 2 * intervals - 1)
    rest = place - below.astype(s.dtype)
    # One slice for both neighbours is quicker than an index for each.
    around = jax.vmap(
        lambda row: jax.lax.dynamic_slice_in_dim(rows, row, 2, axis=1, allow_negative_indices=False)
    )(index * points + below)
    entry: Any = sum(
        weights[a, k] * ((1 - rest) * around[k, a, 0] + rest * around[k, a, 1])
        for a, k in np.ndindex(weights.shape)
    )
    return Traffic(
        demand=capacity_factor * entry[0],
        supply=capacity_factor * entry[1],
        rise=entry[2],
        fall=entry[3],
        relative_speed=entry[4:] / jnp.sum(entry[4:] * shares),
        critical_speed=speed_factor * mean_of(tables.critical_speed),
        capacity=capacity_factor * mean_of(tables.capacity),
    )


@jax.jit
def at_capacity(tables: FluxTable, lengths: Array, shares: Float[Array, " M"]) -> Diagram:
    """The peak of the one table in `tables`, for shares of the vehicles."""
    space, one = shares * lengths / dot(shares, lengths), jnp.ones((), lengths.dtype)
    corners, weights = simplex_corners(space, tables.critical.shape[1])
    s = dot(weights, tables.critical[0, corners])
    peak = look_up(tables, one[None], space, s, one, one)
    return diagram_points(lengths, shares, s, peak.capacity / s * peak.relative_speed)


def fastest_wave(tables: FluxTable, capacity_factor: Array, speed_factor: Array) -> Array:
    """A bound in km/h on waves and vehicles, for flat arrays of factors as in `look_up`."""
    critical = tables.critical.max()
    moved = _moved_critical(critical, capacity_factor, speed_factor)
    steepening = capacity_factor * jnp.maximum((1 - critical) / (1 - moved), 1)
    forward = tables.wave_speed.max() * jnp.max(capacity_factor * critical / moved)
    backward = tables.queue_wave_speed.max() * steepening.max()
    return jax.lax.stop_gradient(jnp.maximum(forward, backward))


def _moved_critical(critical: Array, capacity_factor: Array, speed_factor: Array) -> Array:
    """It goes at most half of the way to the jam, which keeps a queue's waves slow."""
    return jnp.minimum(critical * capacity_factor / speed_factor, (1 + critical) / 2)


def _divisions(count: int, mixtures: int) -> int:
    """The most equal steps of each share that give `count` populations no more `mixtures`."""
    return max((n for n in range(1, mixtures) if comb(n + count - 1, n) <= mixtures), default=1)


def mixture_grid(count: int) -> Float[np.ndarray, "mixtures M"]:
    """The grid's shares, in the order that `simplex_corners` indexes."""
    n = min(_divisions(count, _MOST_MIXTURES), _DIVISIONS)
    cuts = itertools.combinations_with_replacement(range(n + 1), count - 1)
    return np.diff([(0, *cut, n) for cut in sorted(cuts, key=lambda cut: cut[::-1])]) / n


def simplex_corners(
    shares: Float[Array, " M"], mixtures: int
) -> tuple[Int[Array, " M"], Float[Array, " M"]]:
    """Those of the grid's `mixtures` around `shares`, and the weights that average them to it.

    A mixture's cumulative shares are ordered coordinates of a cube. Kuhn's triangulation cuts
    each cell of that cube into simplices, so M corners do for M populations.
    """
    count, n = len(shares), _divisions(len(shares), mixtures)
    if count == 1:
        return jnp.zeros(1, int), jnp.ones_like(shares)
    cuts = [n * total for total in itertools.accumulate(shares[p] for p in range(count - 1))]
    floors = [jnp.clip(cut.astype(int), 0, n - 1) for cut in cuts]
    rests = [cut - floor.astype(cut.dtype) for cut, floor in zip(cuts, floors, strict=True)]
    # Each corner rounds up one more cut, the largest rest first. Of two equal cuts the later one
    # goes first, which keeps them ordered.
    turns = [
        sum(other >= rest if k > j else other > rest for k, other in enumerate(rests))
        for j, rest in enumerate(rests)
    ]
    ranks = jnp.array([[comb(i + j, j + 1) for i in range(n + 1)] for j in range(count - 1)])
    indices = [
        sum(ranks[j, floors[j] + (turns[j] < corner)] for j in range(count - 1))
        for corner in range(count)
    ]
    descending = [
        sum(jnp.where(turn == place, rest, 0) for turn, rest in zip(turns, rests, strict=True))
        for place in range(count - 1)
    ]
    weights = [a - b for a, b in itertools.pairwise([1, *descending, 0])]
    return jnp.array(indices), jnp.array(weights)
