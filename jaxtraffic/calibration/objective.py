"""The whole objective of a fit: one pure function of residuals.

The search minimises half the sum of their squares, the draws come from their Jacobian, and the
posterior is their density. cells.py makes their targets and weights from the rows.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtraffic.calibration.compiled import jit_small_program
from jaxtraffic.calibration.families import Family
from jaxtraffic.calibration.figures import wave_speed_of
from jaxtraffic.calibration.mean_speed import (
    DENSITY,
    GAUSS_HERMITE,
    MEAN,
    ONE_NODE,
    SPEED_SD,
    Nodes,
    Points,
    expected_at,
)
from jaxtraffic.calibration.parameters import Priors
from jaxtraffic.kinetic.capacity import peak_of

USUAL_CAPACITY, USUAL_WAVE_SPEED = (1900.0, 0.2), (17.0, 0.15)
"""What is known of roads: the median, in veh/h/lane and km/h, and the logarithm's spread."""
_SECOND_PEAK = 0.02
"""A queue's waves go upstream, so its flow rises again by only about this part of the capacity."""
TIMED_WAVE_SD = 0.03
"""Of the logarithm of a wave speed that was timed between stations."""
TARGETS, SCATTER = SPEED_SD + 2, SPEED_SD + 1
"""A cell's targets are the columns of `expected_at` up to `SPEED_SD`, and then its scatter."""
_POINTS_AT_ONCE = 192
_FULLNESS = np.linspace(0, 1, 64) ** 2  # Where the priors read the diagram, as parts of its jam.


class Cells(NamedTuple):
    """Rows that are alike, pooled. Each field has a first axis of cells.

    Attributes:
        target, weight: (cells, `TARGETS`), in km/h and 1 / its standard error. The weight is 0 for
            what was not measured.
    """

    points: Points
    target: Any
    weight: Any


class Objective(eqx.Module):
    """What the residuals depend on, besides the cells.

    Attributes:
        road: The priors of the capacity and the wave speed, as rows like `USUAL_CAPACITY`.
        hidden: Whether any cell's share is hidden, and so averaged over.
        spread: Whether the spread of speeds is a target.
    """

    family: Family
    priors: Priors
    inverse_field: Any
    road: Float[Any, "2 2"] | None
    hidden: bool = eqx.field(static=True)
    spread: bool = eqx.field(static=True)

    @property
    def nodes(self) -> Nodes:
        return GAUSS_HERMITE if self.hidden else ONE_NODE


def residuals(
    objective: Objective, z: Float[Array, " P"], cells: Cells
) -> tuple[Float[Array, "cells targets"], Float[Array, " priors"]]:
    """How many standard errors the model of z is from each cell's targets, and from each prior."""
    parameters, nodes, road = objective.priors.forms, objective.nodes, objective.road
    values = objective.priors.values(z)
    # The cells and the typical station's diagram are solved together, so as to compile one solver.
    in_cells = cells.points.at_nodes(nodes)
    on_diagram = cells.points.typical(_FULLNESS[:0] if road is None else _FULLNESS)
    points = Points(*map(jnp.concatenate, zip(in_cells, on_diagram, strict=True)))
    states = expected_at(
        objective.family, parameters, values, objective.inverse_field, points, objective.spread
    )
    states, diagram = jnp.split(states, [len(in_cells.density)])

    states = states.reshape(len(cells.target), len(nodes.at), -1)[..., :SCATTER]
    chances = jnp.asarray(nodes.chances, z.dtype)[None, :, None]
    means = jnp.sum(chances * states, axis=1)
    by_mixture = jnp.sum(chances * (states - means[:, None]) ** 2, axis=1)[:, MEAN]
    scatter = jnp.sqrt(by_mixture + values.get("other_scatter", 1.0) ** 2)
    misses = cells.weight * (jnp.column_stack([means, scatter]) - cells.target)

    priors = objective.priors.residuals(z, values)
    if road is not None:
        density, speed = diagram[:, DENSITY], diagram[:, MEAN]
        capacity, critical = peak_of(density, flow := density * speed)
        # The flow of a diagram with one peak goes up to it and down, and travels no further.
        further = (jnp.abs(jnp.diff(flow)).sum() + flow[-1]) / (2 * flow.max() + 1e-9) - 1
        priors = jnp.append(priors, further / _SECOND_PEAK)
        figures = jnp.stack([capacity, wave_speed_of(density, speed, capacity, critical)])
        priors = jnp.append(priors, jnp.log(figures.clip(0.1) / road[:, 0]) / road[:, 1])
    return misses, priors


def linearised(objective: Objective, z: np.ndarray, cells: Cells) -> tuple[np.ndarray, np.ndarray]:
    """The two sets of `residuals`, each with a last axis of 1 + P + 2.

    It holds the residual, its slopes along z, and those along its own station's speed and headway.
    The cells go in blocks of one size, so that no file compiles a program of its own.
    """
    at_once = 24 if objective.family.is_dear else _POINTS_AT_ONCE
    count, size = len(cells.target), at_once // len(objective.nodes.at)
    blocks = []
    for start in range(0, count, size):
        chosen = np.minimum(np.arange(start, start + size), count - 1)
        block = Cells(cells.points.take(chosen), cells.target[chosen], cells.weight[chosen])
        blocks.append(_program()(objective, z, block))
    misses = np.concatenate([misses for misses, _ in blocks], dtype=float)
    return misses[:count], np.asarray(blocks[0][1], float)


@cache
def _program() -> Callable[..., Any]:
    def program(objective: Objective, z: Array, cells: Cells) -> Any:
        def moved(x: Array) -> Any:
            factors = cells.points.factors + jnp.append(x[len(z) :], 0)[None]
            points = cells.points._replace(factors=factors)
            return (residuals(objective, x[: len(z)], cells._replace(points=points)),) * 2

        slopes, here = jax.jacfwd(moved, has_aux=True)(jnp.pad(z, (0, 2)))
        return jax.tree.map(lambda x, dx: jnp.concatenate([x[..., None], dx], -1), here, slopes)

    return jit_small_program(program)
