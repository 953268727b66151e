"""The cost of `evolve` for a cell and a step, beside a plain loop over the same scheme.

The loop is MUSCL and Heun in one `scan`, with an FFT for the look-ahead, and no checks or Diffrax.
"""

import jax
import jax.numpy as jnp
import numpy as np
from timing import case, in_turn, publish, start

import jaxtraffic as jt

out = start(__doc__)
CELLS, KM, LOOK_AHEAD_KM, HOURS = 200, 2.0, 0.05, 0.05
model, dx = case((3, 2)), KM / CELLS
s = 0.52 + 0.01 * np.sin(2 * np.pi * np.arange(CELLS) / CELLS)
f0 = jt.equilibrium(model, s[:, None] * np.array([0.9, 0.1]) * 1000 / 4.8).f


@jax.jit
def ours(f0: jax.Array) -> tuple[jax.Array, jax.Array]:
    run = jt.evolve(model, f0, [0, HOURS], length_km=KM, look_ahead_m=1000 * LOOK_AHEAD_KM, eta=1)
    return run.ys[-1], run.stats["num_steps"]


steps = int(ours(f0)[1])


@jax.jit
def plain(f0: jax.Array) -> jax.Array:
    y, dt = np.arange(CELLS) * dx, HOURS / steps
    weights = np.exp(-np.maximum(y - dx / 2, 0) / LOOK_AHEAD_KM) - np.exp(
        -(y + dx / 2) / LOOK_AHEAD_KM
    )
    kernel = np.fft.rfft(weights / weights.sum()).conj()[:, None, None]

    def euler(f: jax.Array) -> jax.Array:
        behind, ahead = f - jnp.roll(f, 1, 0), jnp.roll(f, -1, 0) - f
        size = jnp.minimum(2 * jnp.minimum(abs(behind), abs(ahead)), abs(behind + ahead) / 2)
        moved = dt / dx * model.speeds * (f + (behind * ahead > 0) * jnp.sign(ahead) * size / 2)
        field = jnp.maximum(jnp.fft.irfft(jnp.fft.rfft(f, axis=0) * kernel, CELLS, axis=0), 0)
        return f - moved + jnp.roll(moved, 1, 0) + dt * jt.collision(model, f, field)

    return jax.lax.scan(lambda f, _: ((f + euler(euler(f))) / 2, None), f0, length=steps)[0]


timed = in_turn({"evolve": lambda: ours(f0)[0], "a plain loop": lambda: plain(f0)}, rounds=5)
records = [
    {"work": work, "us_a_cell_and_step": 1e6 * seconds / (CELLS * steps)}
    | {"ratio": seconds / timed["a plain loop"][0]}
    | {"difference_veh_km": float(abs(f - timed["evolve"][1]).max())}
    for work, (seconds, f) in timed.items()
]
publish(records, out / "evolution.csv")
