"""The speeds that a model expects a detector to report: the one place where a fit solves the model.

`expected_at` is the JAX function. `MeanCurve` takes it to a file's rows and to draws, on tiles of
one shape, so that each family is compiled once whatever the file.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtraffic.calibration.compiled import jit_small_program
from jaxtraffic.calibration.conditions import under
from jaxtraffic.calibration.families import Family
from jaxtraffic.calibration.parameters import Parameters, Priors, Role, Values
from jaxtraffic.calibration.rows import Detector, Rows, group_numbers
from jaxtraffic.kinetic.checks import dot
from jaxtraffic.macroscopic.shares import road_shares, truck_road_share

MEAN, CAR, TRUCK, SPEED_SD, ROAD_SHARE, DENSITY, KINDS = range(7)
"""The columns of `expected_at`: the mean, cars' and trucks' speeds and the spread of speeds in
km/h, the trucks' share of the road, the density, and from `KINDS` on, each truck's speed."""
HIDDEN, USUAL = -1.0, -2.0
"""Mark a share that was not measured, and the mean one. NaN would spoil the derivatives."""
STRIP, _STRIPS = 32, 16
"""A tile is some strips of points, each of which has values of its own."""
_ROWS_AT_ONCE = 2**14  # So that a table of rows by nodes stays at some megabytes.
_LEAST_LENGTH_RATIO = 0.2  # Only a search's wildest steps reach it; it keeps densities positive.
_HIGHEST_DENSITY = 300.0  # veh/km/lane, beyond any jam. Some classical curves never reach one.
_DENSITY_GRID = 400.0 * np.linspace(0, 1, 1536) ** 2


class Nodes(NamedTuple):
    """A quadrature rule for a normal distribution: standard deviations, and their chances."""

    at: np.ndarray
    chances: np.ndarray


_BELL = np.exp(-0.5 * np.linspace(-3, 3, 17) ** 2)
ONE_NODE = Nodes(np.zeros(1), np.ones(1))
GAUSS_HERMITE = Nodes(np.sqrt(3) * np.array([-1, 0, 1]), np.array([1, 4, 1]) / 6)
TRAPEZOID = Nodes(np.linspace(-3, 3, len(_BELL)), _BELL / _BELL.sum())
"""Three nodes give the mean over a hidden share. Its whole distribution takes these."""


class Points(NamedTuple):
    """Where to solve the model: arrays with a first axis of points.

    Attributes:
        density: As the detector reports it, in veh/km/lane.
        fullness: A further density, as a fraction of the jam's. It lays out a diagram.
        share, parts: The trucks' share of the road or `HIDDEN` or `USUAL`, and how they divide.
        node: For a hidden share, how many standard deviations from its centre to take it.
        factors: The logarithms of the station's speed, headway and mean truck share, over the
            typical station's.
        terms: Of the conditions.
    """

    density: Any
    fullness: Any
    share: Any
    parts: Any
    node: Any
    factors: Any
    terms: Any

    def take(self, chosen: Any) -> Points:
        return Points(*(column[chosen] for column in self))

    def at_nodes(self, nodes: Nodes) -> Points:
        """Each point once for each node."""
        count = len(self.density)
        repeated = self.take(np.arange(count).repeat(len(nodes.at)))
        return repeated._replace(node=np.tile(nodes.at, count).astype(self.density.dtype))

    def typical(self, fullness: np.ndarray, share: Any = USUAL) -> Points:
        """Points of the typical station's diagram, with columns like these."""
        blank = Points(*(np.zeros((len(fullness), *x.shape[1:]), x.dtype) for x in self))
        fullness, share = fullness.astype(self.density.dtype), blank.share + share
        return blank._replace(fullness=fullness, share=share, parts=blank.parts + HIDDEN)


def expected_at(
    family: Family,
    parameters: Parameters,
    values: Values,
    inverse_field: Any,
    points: Points,
    spread: bool = True,
) -> Float[Array, "points columns"]:
    """Equilibria at reported densities, each at its own station and under its own conditions.

    Without `spread`, that column is 0, and costs nothing to compile.
    """
    one = partial(_expected_at_point, family, parameters, dict(values), inverse_field)
    # In a batch, all of the ODE method's points wait for the slowest.
    columns = jax.lax.map(one, points, batch_size=8) if family.is_dear else jax.vmap(one)(points)
    mean, car, truck, speed_sd, *rest = columns
    return jnp.column_stack([mean, car, truck, speed_sd if spread else 0 * points.density, *rest])


@partial(jax.jit, static_argnums=1)  # So that every program shares one trace of the solver.
def _expected_at_point(
    family: Family, parameters: Parameters, values: Values, inverse_field: Any, point: Points
) -> tuple[Array, ...]:
    """A loop's occupancy is Σ ρᵖ (body + loop), and its field length that sum's usual mean.

    Bodies differ as the lengths in a queue do, since the gap is taken to be the same for all. So
    with more trucks than usual, a loop reports too high a density and too low a speed.
    """
    effects = [p.name for p in parameters if p.role is Role.EFFECT]
    speed, headway, trucks = jnp.exp(point.factors)
    own = under(parameters, values, dict(zip(effects, point.terms, strict=True)))
    own = family.at_station(parameters, own, speed, headway)
    typical = jnp.asarray(own.get("truck_share", 0), point.density.dtype)
    usual, usual_parts = jnp.minimum(trucks * typical, 1), family.truck_parts(own)
    share = jnp.where(point.share == USUAL, usual, point.share)
    if family.has_trucks:
        hidden = trucks * _logit_normal(typical, own["share_spread"], point.node)
        share = jnp.where(point.share == HIDDEN, jnp.minimum(hidden, 1), share)
    parts = jnp.where(point.parts == HIDDEN, usual_parts, point.parts)
    mixture, lengths = family.mixture(share, parts), family.build(own).lengths
    excess = dot(mixture - family.mixture(usual, usual_parts), lengths)
    length_ratio = jnp.maximum(1 + excess * inverse_field, _LEAST_LENGTH_RATIO)
    jam = jnp.minimum(1000 / dot(mixture, lengths), _HIGHEST_DENSITY)
    density = point.density + point.fullness * jam
    speeds, spread = family.solve(own, mixture, density / length_ratio)
    mean, truck = dot(speeds, mixture) / length_ratio, dot(speeds[1:], parts)
    return mean, speeds[0], truck, spread, share, density, *speeds[1:]


def _logit_normal(mean: Array, spread: Any, node: Array) -> Array:
    """The share at `node` of the logit-normal distribution with that mean and logit `spread`.

    The mean has no closed form, so the logit's centre is found by fixed-point iteration.
    """
    logit = jax.scipy.special.logit
    nodes, chances = (jnp.asarray(x, node.dtype) for x in TRAPEZOID)
    target = logit(mean.clip(1e-6, 1 - 1e-6))

    def recentre(centre: Array, _: None) -> tuple[Array, None]:
        return centre + target - logit(dot(jax.nn.sigmoid(centre + spread * nodes), chances)), None

    return jax.nn.sigmoid(jax.lax.scan(recentre, target, length=10)[0] + spread * node)


@cache
def _tile_program() -> Callable[..., Array]:
    def program(family: Family, priors: Priors, inverse_field: Any, *tile: Any) -> Array:
        def of_model(vector: Array, points: Points) -> Array:
            values = dict(zip((p.name for p in priors.forms), vector, strict=True))
            return expected_at(family, priors.forms, values, inverse_field, points)

        return jax.vmap(of_model)(*tile)

    return jit_small_program(program)


@dataclass(frozen=True)
class MeanCurve:
    """A model with its values, as one detector sees it. Results have `expected_at`'s columns.

    Attributes:
        factors: (stations, 3), as in `Points`.
    """

    family: Family
    parameters: Parameters
    values: Values
    detector: Detector = field(default_factory=Detector)
    factors: np.ndarray = field(default_factory=lambda: np.zeros((0, 3)))

    def at(self, points: Points, draws: Values | None = None) -> np.ndarray:
        """(points, columns). With `draws` in place of the values, each has a `STRIP` in turn."""
        count, size = len(points.density), 1 if self.family.is_dear else _STRIPS
        vectors = np.array([(draws or self.values)[p.name] for p in self.parameters], float).T
        vectors = np.broadcast_to(vectors, (-(-count // STRIP), len(self.parameters)))
        model = self.family, Priors.of(self.parameters), np.float64(self.detector.inverse_field)
        tiles: list[Any] = [np.empty((0, STRIP, KINDS + len(self.family.names) - 1))]
        for start in range(0, len(vectors), size):
            strips = np.arange(start, start + size).clip(max=len(vectors) - 1)
            chosen = np.minimum(strips[:, None] * STRIP + np.arange(STRIP), count - 1)
            tiles.append(_tile_program()(*model, vectors[strips], points.take(chosen)))
        return np.concatenate(tiles).reshape(-1, tiles[0].shape[-1])[:count]

    def points(self, rows: Rows) -> Points:
        """Those of rows whose shares are of the road."""
        factors, zeros = np.vstack([self.factors, np.zeros(3)])[rows.station], 0 * rows.density
        share, parts = (np.nan_to_num(x, nan=HIDDEN) for x in (rows.share, rows.parts))
        return Points(rows.density, zeros, share, parts, zeros, factors, rows.terms)

    def diagram(
        self,
        draws: Values | None,
        *,
        fullness: Any = 0.0,
        density: Any = 0.0,
        share: float = USUAL,
        terms: Any = 0.0,
    ) -> np.ndarray:
        """The typical station at real densities, whatever the detector, or at parts of its jam.

        Those are (points,), or (draws, `STRIP`). The result has the columns besides.
        """
        fullness, density = np.broadcast_arrays(fullness, density)
        effects = sum(p.role is Role.EFFECT for p in self.parameters)
        widths = (), (), (), (len(self.family.names) - 1,), (), (3,), (effects,)
        points = Points(*(np.zeros((0, *x)) for x in widths)).typical(fullness.ravel(), share)
        points = points._replace(density=density.ravel(), terms=points.terms + terms)
        return replace(self, detector=Detector()).at(points, draws).reshape(*density.shape, -1)

    def on_the_road(self, rows: Rows) -> Rows:
        """The rows with shares of the road, if the detector's are of the flow.

        The conversion needs the speeds, which depend on the shares. The ratios of the speeds
        hardly do, so three substitutions are enough.
        """
        counted = np.isfinite(rows.share + rows.density + rows.terms.sum(axis=1))
        if not (self.detector.by_flow and counted.any()):
            return rows
        passing = road = rows.take(counted)
        for _ in range(3):
            states = self.at(self.points(road))
            road = road._replace(
                share=truck_road_share(passing.share, states[:, CAR], states[:, TRUCK]),
                parts=road_shares(passing.parts, states[:, KINDS:]),
            )
        share, parts = rows.share.copy(), rows.parts.copy()
        share[counted], parts[counted] = road.share, road.parts
        return rows._replace(share=share, parts=parts)

    def by_node(
        self, rows: Rows, nodes: Nodes = TRAPEZOID
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """For each block of usable rows: their numbers, their nodes' chances, and (rows, nodes, …).

        The shares are of the road. A hidden one has the `nodes`, and a measured one a single node.
        """
        usable = np.isfinite(rows.density + rows.terms.sum(axis=1))
        hidden = np.isnan(rows.share) & self.family.has_trucks
        for is_hidden in (False, True):
            numbers = np.flatnonzero(usable & (hidden == is_hidden))
            for start in range(0, len(numbers), _ROWS_AT_ONCE):
                block = rows.take(chosen := numbers[start : start + _ROWS_AT_ONCE])
                if is_hidden or (self.family.is_dear and not self.family.has_trucks):
                    (grid, interpolate), own = on_grid(block), nodes if is_hidden else ONE_NODE
                    states = self.at(self.points(grid).at_nodes(own))
                    states = states.reshape(len(grid.density), len(own.at), -1)
                    yield chosen, own.chances, interpolate(states)
                else:
                    yield chosen, ONE_NODE.chances, self.at(self.points(block))[:, None]

    def at_rows(self, rows: Rows, nodes: Nodes = TRAPEZOID) -> np.ndarray:
        """(rows, columns), averaged over a hidden share. An unusable row gives NaN."""
        result = np.full((len(rows.density), KINDS + len(self.family.names) - 1), np.nan)
        for chosen, chances, states in self.by_node(rows, nodes):
            result[chosen] = chances @ states
        return result


def on_grid(rows: Rows) -> tuple[Rows, Callable[[np.ndarray], np.ndarray]]:
    """Fewer rows, on a fine grid of density, and the function that takes their results to `rows`.

    It serves rows of a hidden share, which differ only in density, station and conditions.
    """
    place = np.interp(rows.density, _DENSITY_GRID, np.arange(len(_DENSITY_GRID)))
    below = np.minimum(place.astype(int), len(_DENSITY_GRID) - 2)
    ends, group = np.append(below, below + 1), group_numbers(rows.station, *rows.terms.T)
    _, first, back = np.unique(
        np.tile(group, 2) * len(_DENSITY_GRID) + ends, return_index=True, return_inverse=True
    )
    if len(first) >= len(below):
        return rows, lambda results: results

    def interpolate(results: np.ndarray) -> np.ndarray:
        low, high = (results[x].T for x in np.split(back, 2))
        return (low + (place - below) * (high - low)).T

    return rows.take(first % len(below))._replace(density=_DENSITY_GRID[ends[first]]), interpolate
