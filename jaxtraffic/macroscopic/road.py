"""Traffic on one road: ∂t ρᵖ + ∂x(ρᵖuᵖ) = 0, closed by any model that gives speeds.

`simulate` checks a scenario, tabulates the model, chooses the time step and runs solver/.
"""

from functools import partial
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxtraffic.errors import InputError, SolveError
from jaxtraffic.kinetic.checks import dot, known, nan_unless, require, unit_interval
from jaxtraffic.kinetic.diagram import Diagram, SpeedModel
from jaxtraffic.kinetic.interactions import require_probabilities
from jaxtraffic.kinetic.model import Model, check_model
from jaxtraffic.kinetic.parameters import with_dtype
from jaxtraffic.macroscopic.arguments import fixed
from jaxtraffic.macroscopic.scenario import Scenario, divisions
from jaxtraffic.macroscopic.solver import travel
from jaxtraffic.macroscopic.solver.conditions import check_ramps_fit
from jaxtraffic.macroscopic.solver.frames import run_frames
from jaxtraffic.macroscopic.solver.scheme import COURANT, Scheme
from jaxtraffic.macroscopic.solver.tabulation import FluxTable, at_capacity, fastest_wave, tabulate

_MOST_STEPS = 5_000_000
"""A day in cells of 50 m takes 60,000. Far more than that would seem to hang."""

_MOST_VALUES = 20_000_000
"""In each saved field: 160 MB in float64."""


class Simulation(eqx.Module):
    """A run, saved at even times. Unless it `converged`, every result is NaN.

    Attributes:
        minutes, km: The times of the frames and the centres of the cells.
        lanes: The lanes in use. A closing lane counts until its vehicles have left it.
        density, speed, occupancy: In veh/km/lane and km/h, and the occupied fraction s.
        waiting: Vehicles held at the entrance.
        entered, left, exited: Those that have passed the entrance, the far end and any off-ramp.
        ramp_waiting: Vehicles in the queue of each of the scenario's on-ramps.
        queue_km: The length of road that is below 80% of its speed at capacity.
        queue_at_entrance: 1 while that queue reaches the entrance, and so may be longer; else 0.
        queued: The vehicles on that road, or waiting at the entrance or on a ramp.
        delay: Vehicle-hours, waiting included, beyond those of the same distance on an empty road.
        steps: How many time steps were taken.
        converged: Whether the input was valid and the run stayed finite.

    Example:
        >>> road = jt.ClassicalDiagram("triangular", free_speed=100, wave_speed=20, jam_density=120)
        >>> run = jt.simulate(road, jt.Scenario(length_km=5, minutes=10, demand=[1000]))
        >>> round(float(run.travel_minutes[0, 0]), 2)
        3.0
    """

    minutes: Float[Array, " frames"]
    km: Float[Array, " cells"]
    lanes: Float[Array, "frames cells"]
    density: Float[Array, "frames cells M"]
    speed: Float[Array, "frames cells M"]
    occupancy: Float[Array, "frames cells"]
    waiting: Float[Array, "frames M"]
    entered: Float[Array, "frames M"]
    left: Float[Array, "frames M"]
    exited: Float[Array, "frames M"]
    ramp_waiting: Float[Array, "frames ramps M"]
    queue_km: Float[Array, " frames"]
    queue_at_entrance: Float[Array, " frames"]
    queued: Float[Array, "frames M"]
    delay: Float[Array, " M"]
    steps: Int[Array, ""]
    converged: Bool[Array, ""]

    @property
    def cleared_at(self) -> Float[Array, ""]:
        """The minute from which under one vehicle is queued: 0 if always, infinite if never."""
        return _cleared_at(self.minutes, self.queued, self.converged)

    @property
    def travel_minutes(self) -> Float[Array, "frames M"]:
        """From the entrance, waiting included, to the far end, for a departure at each frame.

        It is NaN for a trip that the run's end cuts short.
        """
        return _travel_minutes(self.minutes, self.km, self.speed, self.entered, self.waiting)


@jax.jit
def _cleared_at(minutes: Array, queued: Array, converged: Array) -> Array:
    following = jnp.append(minutes[..., 1:], minutes[..., -1:] + jnp.inf, axis=-1)
    return nan_unless(converged, jnp.where(queued.sum(axis=-1) >= 1, following, 0).max(axis=-1))


@jax.jit
@partial(jnp.vectorize, signature="(t),(x),(t,x,m),(t,m),(t,m)->(t,m)")
def _travel_minutes(
    minutes: Array, km: Array, speed: Array, entered: Array, waiting: Array
) -> Array:
    entries = travel.entry_minutes(minutes, entered.sum(axis=1), waiting.sum(axis=1))
    follow = jax.vmap(travel.exit_minutes, (None, 2, None, None), 1)
    exits = follow(minutes, speed, jnp.full_like(km, 2 * km[0]), entries)
    return jnp.where(exits <= minutes[-1], exits - minutes[:, None], jnp.nan)


def simulate(
    model: SpeedModel,
    scenario: Scenario,
    *,
    cell_metres: float = 50.0,
    frame_seconds: float = 15.0,
    forward_mode: bool = False,
) -> Simulation:
    """Run a scenario, with the longest stable time step that divides a frame.

    Args:
        model: A `Model`, a `BenzoniColombo` or a `ClassicalDiagram`.
        scenario: The road, its traffic and its events.
        cell_metres: The longest that a cell may be. A corridor keeps its own cells.
        frame_seconds: The longest time between saved frames.
        forward_mode: Allow `jax.jvp` and `jax.jacfwd`, in place of `jax.grad`.

    It works under jit, vmap and grad. Bad input raises `InputError` and a failed solve
    `SolveError`; where values are traced, both give NaN and a false `converged` instead.

    Example:
        >>> road = jt.ClassicalDiagram("triangular", free_speed=100, wave_speed=20, jam_density=120)
        >>> run = jt.simulate(road, jt.Scenario(length_km=5, minutes=10, demand=[2600]))
        >>> round(float(run.waiting[-1, 0]))  # 600 veh/h too many, for ten minutes
        100
    """
    cells = scenario.cells(cell_metres)
    frames = divisions(60 * scenario.minutes, fixed(frame_seconds, "frame_seconds"))
    if cells * frames * len(model.names) > _MOST_VALUES:
        raise InputError(
            f"{cells:,} cells and {frames:,} frames are too many to hold. "
            "Raise cell_metres or frame_seconds."
        )
    _check(model, scenario)
    check_ramps_fit(scenario, cells)
    model, scenario = with_dtype((model, scenario), model.lengths.dtype)  # type: ignore[arg-type,misc]
    tables, dx = _tables(model, _alphas(model, scenario)), scenario.length_km / cells
    scheme = Scheme(tables, model.lengths / 1000, dx, scenario.ring, scenario.sharp)
    wave_speed = _fastest_wave(tables, scenario)
    steps = jnp.ceil(wave_speed * (scenario.minutes / 60 / frames / (COURANT * dx)))
    if (needed := known(steps)) is not None:
        if np.isnan(needed):
            raise SolveError(
                "The model gives no speed for some mixture or occupancy, so the road can't be "
                "simulated. Look for the gap with jaxtraffic.diagram."
            )
        if needed * frames > _MOST_STEPS:
            raise InputError(
                f"Waves of up to {float(wave_speed):,.0f} km/h need {needed * frames:,.0f} steps, "
                f"and the most is {_MOST_STEPS:,}. Raise cell_metres or shorten the run. "
                "An alpha further below 1 also slows the waves."
            )
    traced = any(known(leaf) is None for leaf in jax.tree.leaves((scheme, scenario)))
    result = _run(scheme, scenario, steps, cells, frames, traced and not forward_mode)
    if known(result.converged) is not None and not result.converged:
        raise SolveError("The simulation overflowed. Check the units of the demand and the lanes.")
    return result


def state_at_capacity(model: SpeedModel, shares: Any) -> Diagram:
    """`capacity` for shares (M,) of the vehicles, read off the table that a run compiles anyway."""
    return at_capacity(_tables(model, None), model.lengths, shares)


def _check(model: SpeedModel, scenario: Scenario) -> None:
    for rule in scenario.rules():  # It may have been changed since it was made.
        require(*rule)
    if isinstance(model, Model):
        check_model(model)
        require_probabilities(model)
    elif any(event.changes_alpha for event in scenario.events):
        raise InputError(
            f"An event sets alpha, which a {type(model).__name__} doesn't have. "
            "Use a kinetic model, or give the event a capacity_factor."
        )
    if scenario.demand.shape[1] != len(model.names):
        raise InputError(
            f"The scenario lists {scenario.demand.shape[1]} populations. "
            f"Give it a value for each of the model's: {', '.join(model.names)}."
        )
    density, lengths = known(scenario.initial_density), known(model.lengths)
    if density is not None and lengths is not None:
        s = density @ lengths / 1000
        if not unit_interval(s).all():
            raise InputError(
                f"The initial density fills {s.max():.0%} of the road. Give it in veh/km/lane."
            )


def _alphas(model: SpeedModel, scenario: Scenario) -> Array | None:
    """The model's α and each event's, or None where no event changes it."""
    if not (events := [event for event in scenario.events if event.changes_alpha]):
        return None
    own: Any = cast(Model, model).alpha
    return jnp.array([own, *(e.alpha_factor * own if e.alpha is None else e.alpha for e in events)])


@eqx.filter_jit
def _tables(model: SpeedModel, alphas: Array | None) -> FluxTable:
    def table_at(alpha: Array) -> FluxTable:
        return tabulate(eqx.tree_at(lambda m: m.alpha, model, alpha))

    if alphas is None:
        return jax.tree.map(lambda x: x[None], tabulate(model))
    return jax.lax.map(table_at, alphas)


@eqx.filter_jit
def _fastest_wave(tables: FluxTable, scenario: Scenario) -> Array:
    gain = scenario.capacity_factor[None]
    for event in scenario.events:
        if event.capacity_factor is not None:
            gain *= jnp.maximum(event.capacity_factor, 1)
    flows, speeds = scenario.own_factors()
    return fastest_wave(tables, gain * flows, speeds)


@eqx.filter_jit
def _run(
    scheme: Scheme, scenario: Scenario, needed: Array, cells: int, frames: int, reversible: bool
) -> Simulation:
    dtype = scheme.lengths_km.dtype
    fits = unit_interval(dot(scenario.initial_density, scheme.lengths_km)).all()
    passes = jnp.stack([jnp.all(holds(value)) for value, holds, _ in scenario.rules()])
    valid = passes.all() & fits & (needed * frames <= _MOST_STEPS)
    steps = jnp.where(valid, jnp.maximum(needed, 1), 1)
    minutes = jnp.linspace(0, scenario.minutes, frames + 1, dtype=dtype)
    results = run_frames(scheme, scenario, cells, minutes, steps, reversible)
    converged = valid & jnp.isfinite(results["delay"]).all()
    return Simulation(
        minutes=minutes,
        km=scheme.dx * (jnp.arange(cells, dtype=dtype) + 0.5),
        steps=frames * steps.astype(int),
        converged=converged,
        **{name: nan_unless(converged, value) for name, value in results.items()},
    )
