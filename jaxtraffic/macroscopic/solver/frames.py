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
    """Within one frame, for each population. Summed over a week, float32 would lose a step's."""

    entered: Float[Array, " M"]
    left: Float[Array, " M"]
    exited: Float[Array, " M"]
    delay: Float[Array, " M"]


Progress = tuple[State, Totals]

_FILLING_CROSSINGS = 2.0
"""A road that is to start full first runs for this many crossings at its speed at capacity. Waves
are slower than vehicles, so one would leave the far end short of its flow."""


def run_frames(
    scheme: Scheme, scenario: Scenario, cells: int, minutes: Array, steps: Array, reversible: bool
) -> dict[str, Array]:
    """The fields of a `Simulation`, with `steps` from each of `minutes` to the next."""
    dt = scenario.minutes / 60 / (len(minutes) - 1) / steps

    free_speeds = jnp.where(scheme.tables.free_speeds[0] > 0, scheme.tables.free_speeds[0], 1)

    def step(state: State, totals: Totals, t: Array, started: Array) -> Progress:
        now = conditions_during(scenario, scheme, cells, t, dt, started)
        after, moved = scheme.step(state, now, dt)
        waiting = (state.waiting + after.waiting) / 2
        exited = totals.exited
        if now.ramps is not None:
            waiting += (state.ramp_waiting + after.ramp_waiting).sum(axis=0) / 2
            exited += moved.exiting.sum(axis=0)
        free_hours = scheme.dx * moved.leaving / jnp.outer(now.speed_factor, free_speeds)
        return after, Totals(
            entered=totals.entered + moved.entering,
            left=totals.left + (0 if scheme.ring else moved.leaving[-1]),
            exited=exited,
            delay=totals.delay + dt * waiting + (dt * state.vehicles - free_hours).sum(axis=0),
        )

    def describe(state: State, t: Array) -> dict[str, Array]:
        now = conditions_during(scenario, scheme, cells, t, dt, jnp.array(True))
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
            "queue_at_entrance": slow[0].astype(dt.dtype) * (not scheme.ring),
            "queued": slow.astype(dt.dtype) @ state.vehicles + held,
        }

    def frame(state: State, hours: tuple[Array, Array]) -> tuple[State, dict[str, Array]]:
        """Run up to a frame. Before the first one the clock stands still, and nothing counts."""
        begin, end = hours
        started = end > 0
        count = jnp.where(started, steps, filling_steps)
        # The count is traced, and JAX's own while_loop has no reverse mode.
        _, (state, totals) = while_loop(
            lambda carry: carry[0] < count,
            lambda carry: (
                carry[0] + 1,
                step(*carry[1], started * (begin + carry[0] * dt), started),
            ),
            (jnp.zeros_like(steps), (state, nothing)),
            kind="checkpointed" if reversible else "lax",
            checkpoints=32,
        )
        state = state._replace(
            waiting=started * state.waiting, ramp_waiting=started * state.ramp_waiting
        )
        totals = jax.tree.map(lambda total: started * total, totals)
        return state, describe(state, end) | totals._asdict()

    crossing_hours = scenario.length_km / scheme.tables.critical_speed[0].mean()
    filling_steps = jnp.zeros_like(steps)
    if scenario.start_full:
        filling_hours = jax.lax.stop_gradient(_FILLING_CROSSINGS * crossing_hours)
        filling_steps = jnp.ceil(jnp.nan_to_num(filling_hours).clip(0, 24) / dt)
    lanes = conditions_during(scenario, scheme, cells, 0 * dt, dt, jnp.array(True)).lanes
    start = scheme.start(initial_density(scenario, cells), lanes)
    nothing = Totals(*[jnp.zeros_like(start.waiting)] * len(Totals._fields))
    spans = jnp.append(minutes[:1], minutes[:-1]) / 60, minutes / 60
    _, frames = jax.lax.scan(jax.checkpoint(frame) if reversible else frame, start, spans)
    counts = {name: jnp.cumsum(frames[name], axis=0) for name in ("entered", "left", "exited")}
    return frames | counts | {"delay": jnp.maximum(frames["delay"].sum(axis=0), 0)}
