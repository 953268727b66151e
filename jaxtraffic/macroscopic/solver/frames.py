"""Stepping a scenario from frame to frame, and keeping its accounts."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import while_loop
from jaxtyping import Array, Float

from jaxtraffic.macroscopic.scenario import Scenario
from jaxtraffic.macroscopic.solver.conditions import conditions_during, face_of, initial_density
from jaxtraffic.macroscopic.solver.scheme import Scheme, State, speeds_and_queue


class Totals(NamedTuple):
    """So far, for each population. `free_km` is the distance driven, over the speed factor."""

    entered: Float[Array, " M"]
    left: Float[Array, " M"]
    exited: Float[Array, " M"]
    hours: Float[Array, " M"]
    free_km: Float[Array, " M"]


Progress = tuple[State, Totals]


def run_frames(
    scheme: Scheme, scenario: Scenario, cells: int, minutes: Array, steps: Array, reversible: bool
) -> dict[str, Array]:
    """The fields of a `Simulation`, with `steps` from each of `minutes` to the next."""
    dt = scenario.minutes / 60 / (len(minutes) - 1) / steps

    def step(state: State, totals: Totals, t: Array) -> Progress:
        now = conditions_during(scenario, cells, t, dt)
        after, moved = scheme.step(state, now, dt)
        waiting = (state.waiting + after.waiting) / 2
        exited = totals.exited
        if now.ramps is not None:
            waiting += (state.ramp_waiting + after.ramp_waiting).sum(axis=0) / 2
            exited += moved.exiting.sum(axis=0)
        return after, Totals(
            entered=totals.entered + moved.entering,
            left=totals.left + (0 if scheme.ring else moved.leaving[-1]),
            exited=exited,
            hours=totals.hours + dt * (state.vehicles.sum(axis=0) + waiting),
            free_km=totals.free_km
            + scheme.dx * (moved.leaving / now.speed_factor[:, None]).sum(axis=0),
        )

    def frame(progress: Progress, t: Array) -> tuple[Progress, Progress]:
        # The count is traced, and JAX's own while_loop has no reverse mode.
        _, progress = while_loop(
            lambda carry: carry[0] < steps,
            lambda carry: (carry[0] + 1, step(*carry[1], t + carry[0] * dt)),
            (jnp.zeros_like(steps), progress),
            kind="checkpointed" if reversible else "lax",
            checkpoints=32,
        )
        return progress, progress

    def describe(state: State, t: Array) -> dict[str, Array]:
        now = conditions_during(scenario, cells, t, dt)
        surveyed = scheme.survey(state.vehicles, now)
        speed, slow = speeds_and_queue(surveyed)
        lanes = surveyed.width / now.jam_factor
        faces = np.array([face_of(ramp, scenario, cells) for ramp in scenario.on_ramps], int)
        held = state.waiting + state.ramp_waiting.sum(axis=0)
        return {
            "lanes": lanes,
            "density": state.vehicles / (scheme.dx * lanes[:, None]),
            "speed": speed,
            "occupancy": surveyed.occupancy,
            "waiting": state.waiting,
            "ramp_waiting": state.ramp_waiting[faces],
            "queue_km": scheme.dx * slow.sum(dtype=dt.dtype),
            "queued": slow.astype(dt.dtype) @ state.vehicles + held,
        }

    lanes = conditions_during(scenario, cells, jnp.zeros_like(dt), dt).lanes
    start = scheme.start(initial_density(scenario, cells), lanes)
    first = start, Totals(*[jnp.zeros_like(start.waiting)] * len(Totals._fields))
    (_, last), later = jax.lax.scan(jax.checkpoint(frame), first, minutes[:-1] / 60)
    states, totals = jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), first, later)
    free_speeds = scheme.tables.free_speeds[0]
    return jax.vmap(describe)(states, minutes / 60) | {
        "entered": totals.entered,
        "left": totals.left,
        "exited": totals.exited,
        "delay": last.hours - last.free_km / jnp.where(free_speeds > 0, free_speeds, 1),
    }
