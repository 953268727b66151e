"""A scenario's rollout, and the fields that a `Simulation` keeps of each frame."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxtraffic.kinetic.checks import dot
from jaxtraffic.macroscopic.scenario import Scenario
from jaxtraffic.macroscopic.solver.conditions import conditions_during, face_of, initial_density
from jaxtraffic.macroscopic.solver.rollout import Tally, rollout
from jaxtraffic.macroscopic.solver.scheme import Conditions, Scheme, State, speeds_and_queue

_FILLING_CROSSINGS = 2.0
"""A road that is to start full first runs for this many crossings at its speed at capacity. Waves
are slower than vehicles, so one would leave the far end short of its flow."""


def run_frames(
    scheme: Scheme, scenario: Scenario, cells: int, minutes: Array, steps: Array, reversible: bool
) -> dict[str, Array]:
    """The fields of a `Simulation`, with `steps` from each of `minutes` to the next.

    The frame that ends at minute 0 fills the road. Its clock stands still, and nothing counts.
    """
    dt = scenario.minutes / 60 / (len(minutes) - 1) / steps

    def conditions(span: tuple[Array, Array], step: Array) -> Conditions:
        started = span[1] > 0
        t = started * (span[0] + step * dt)
        return conditions_during(scenario, scheme, cells, t, dt, started)

    def describe(span: tuple[Array, Array], state: State, tally: Tally) -> dict[str, Array]:
        now = conditions_during(scenario, scheme, cells, span[1], dt, jnp.array(True))
        surveyed = scheme.survey(state.vehicles, now)
        speed, slow = speeds_and_queue(surveyed)
        lanes = surveyed.width / now.jam_factor
        faces = np.array([face_of(ramp, scenario, cells) for ramp in scenario.on_ramps], int)
        held = state.waiting + state.ramp_waiting.sum(axis=0)
        counts = span[1] > 0
        return {
            "lanes": lanes,
            "density": state.vehicles / (scheme.dx * lanes[:, None]),
            "speed": speed,
            "occupancy": surveyed.occupancy,
            "waiting": state.waiting,
            "ramp_waiting": state.ramp_waiting[faces],
            "queue_km": scheme.dx * slow.sum(dtype=dt.dtype),
            "queue_at_entrance": slow[0].astype(dt.dtype) * (not scheme.ring),
            "queued": dot(slow.astype(dt.dtype), state.vehicles) + held,
            "entered": counts * tally.entered,
            "left": counts * tally.leaving[-1] * (not scheme.ring),
            "exited": counts * tally.exited,
            "delay": counts * tally.delay,
        }

    crossing_hours = scenario.length_km / scheme.tables.critical_speed[0].mean()
    filling_hours = jax.lax.stop_gradient(_FILLING_CROSSINGS * crossing_hours)
    filling = scenario.start_full * jnp.ceil(jnp.nan_to_num(filling_hours).clip(0, 24) / dt)
    now = conditions_during(scenario, scheme, cells, 0 * dt, dt, jnp.array(True))
    start = scheme.start(initial_density(scenario, cells), now)
    spans = jnp.append(minutes[:1], minutes[:-1]) / 60, minutes / 60
    counts = jnp.where(minutes > 0, steps, filling)
    _, frames = rollout(scheme, start, spans, conditions, describe, counts, dt, reversible)
    totals = {name: jnp.cumsum(frames[name], axis=0) for name in ("entered", "left", "exited")}
    return frames | totals | {"delay": jnp.maximum(frames["delay"].sum(axis=0), 0)}
