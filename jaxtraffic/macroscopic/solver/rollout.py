"""The one time loop. `simulate` and a corridor's replay differ in what drives and observes it."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from equinox.internal import while_loop
from jaxtyping import Array, Float

from jaxtraffic.macroscopic.solver.scheme import Conditions, Scheme, State

Frame = TypeVar("Frame")
Seen = TypeVar("Seen")


class Tally(NamedTuple):
    """Sums over one frame. Over a whole week, float32 would lose what a step adds.

    Attributes:
        hours: The vehicle-hours spent in each cell.
        leaving: The vehicles that left each cell.
        entered, exited: Those that passed the entrance, and that took an off-ramp.
        delay: Vehicle-hours, waiting included, beyond those of the same distance on an empty road.
    """

    hours: Float[Array, "cells M"]
    leaving: Float[Array, "cells M"]
    entered: Float[Array, " M"]
    exited: Float[Array, " M"]
    delay: Float[Array, " M"]


def rollout(
    scheme: Scheme,
    state: State,
    frames: Frame,
    conditions: Callable[[Frame, Array], Conditions],
    observe: Callable[[Frame, State, Tally], Seen],
    steps: int | Float[Array, " frames"],
    dt: Array | float,
    reversible: bool = True,
) -> tuple[State, Seen]:
    """The state after the last frame, and what `observe` saw at the end of each.

    Args:
        frames: Any pytree with a first axis of frames. The two functions get one frame of it.
        conditions: What acts on the road during a step, given that step's number in its frame.
        steps, dt: The time steps in each frame, and their length in hours.
        reversible: Whether traced `steps` allow `jax.grad`, or else `jax.jvp`.
    """
    free_speeds = jnp.where(scheme.tables.free_speeds[0] > 0, scheme.tables.free_speeds[0], 1)
    nobody = Tally(*[jnp.zeros_like(state.vehicles)] * 2, *[jnp.zeros_like(state.waiting)] * 3)

    def advance(state: State, frame_and_count: tuple[Frame, Any]) -> tuple[State, Seen]:
        frame, count = frame_and_count

        def step(carry: tuple[Array, State, Tally]) -> tuple[Array, State, Tally]:
            number, state, tally = carry
            now = conditions(frame, number)
            after, moved = scheme.step(state, now, dt)
            hours, waiting = dt * state.vehicles, state.waiting + after.waiting
            if now.ramps is not None:
                waiting += (state.ramp_waiting + after.ramp_waiting).sum(axis=0)
            free_hours = scheme.dx * moved.leaving / jnp.outer(now.speed_factor, free_speeds)
            delay = (hours - free_hours).sum(axis=0) + dt * waiting / 2
            gained = Tally(hours, moved.leaving, moved.entering, moved.exiting.sum(axis=0), delay)
            return number + 1, after, jax.tree.map(jnp.add, tally, gained)

        carry = jnp.zeros((), state.waiting.dtype), state, nobody
        if isinstance(steps, int):
            # A gradient recomputes each step, so that it need keep only the states.
            again = jax.checkpoint(step, prevent_cse=False)
            _, state, tally = jax.lax.fori_loop(0, steps, lambda _, x: again(x), carry)
        else:
            # JAX's own while_loop has no reverse mode.
            kind: Any = "checkpointed" if reversible else "lax"
            _, state, tally = while_loop(
                lambda x: x[0] < count, step, carry, kind=kind, checkpoints=32
            )
        return state, observe(frame, state, tally)

    if isinstance(steps, int):
        return jax.lax.scan(advance, state, (frames, None))
    return jax.lax.scan(jax.checkpoint(advance) if reversible else advance, state, (frames, steps))
