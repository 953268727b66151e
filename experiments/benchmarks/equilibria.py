"""Equilibria, their gradients and the collision operator, each beside its baselines."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numba
import numpy as np
from baselines import diffrax_flux, lsoda_flux, numba_flux, numba_newton_flux
from timing import case, clock, compile_for, compiled, in_turn, mixtures, publish, start

import jaxtraffic as jt
from jaxtraffic.kinetic.parameters import reachable

COUNT, RUNS, CORES = 10**6, 5, numba.get_num_threads()
ACCURACY = 1e-7
"""The most that any two methods' mean speeds may differ, over the top speed."""

out, records = start(__doc__), []


def flux(model: jt.Model, density: jax.Array) -> jax.Array:
    return jt.equilibrium(model, density).flux


def record(work: str, ours: str, baseline: str, rates: Any, their_rates: Any, error: float) -> None:
    """The range over the runs of our millions a second, and of our rate over the baseline's."""
    millions, ratios = np.divide(rates, 1e6), np.divide(rates, their_rates)
    records.append(
        {"work": work, "ours": ours, "millions_from": millions.min(), "millions_to": millions.max()}
        | {"baseline": baseline, "ratio_from": ratios.min(), "ratio_to": ratios.max()}
        | {"error": error}
    )


def difference(theirs: Any, ours: Any) -> float:
    count = len(theirs)
    worst = float(np.max(np.abs(theirs - ours[:count]) / density[:count].sum(axis=1)) / 120)
    if not worst < ACCURACY:
        raise SystemExit(f"The methods differ by {worst:.1e}, so their speeds can't be compared.")
    return worst


def beside_numba(work: str, model: jt.Model, baseline: Callable[[], np.ndarray]) -> None:
    """A plain call runs on one core, and `sweep` on all. In a run, the fastest of six counts."""

    def numba_on(threads: int) -> np.ndarray:
        numba.set_num_threads(threads)
        return baseline()

    plain, one, every = "a plain call", "Numba, one thread", f"Numba, all {CORES} threads"
    calls = {
        plain: partial(program, model, density),
        one: partial(numba_on, 1),
        # The barrier keeps α traced, as it is in the plain call.
        "sweep": partial(jt.sweep, lambda x: flux(jax.lax.optimization_barrier(model), x), density),
        every: partial(numba_on, CORES),
    }
    runs = [in_turn(calls, rounds=5) for _ in range(RUNS)]
    for pair in [(plain, one), (plain, every), ("sweep", every)]:
        rates = ([COUNT / run[name][0] for run in runs] for name in pair)
        record(work, *pair, *rates, difference(*(runs[0][name][1] for name in pair)))


ideal, usual = case(alpha=1.0), case(alpha=0.9)
density = mixtures(usual, COUNT)
compile_s, program = compile_for(flux, ideal, density)
print(f"A plain call compiles in {compile_s:.1f} s.")

points = np.asarray(density)
arrays = [np.asarray(x) for x in (usual.lengths, usual.classes, usual.speeds)]
alpha, gamma = float(usual.alpha), float(usual.gamma)
beside_numba("α = 1", ideal, partial(numba_flux, points, *arrays, gamma))
beside_numba(
    "α = 0.9", usual, partial(numba_newton_flux, points, *map(tuple, arrays), alpha, gamma)
)

# The integrators get the first points only. Diffrax gets the batch size that suits it best.
run_s, ours = clock(program, usual, density, repeats=5)
timed = {n: compiled(diffrax_flux, usual, density[:n], repeats=2)[1:] for n in (256, 2048)}
best = max(timed, key=lambda n: n / timed[n][0])
slow = {"Diffrax, vmapped": timed[best], "LSODA, a loop": clock(lsoda_flux, usual, points[:300])}
for name, (slow_s, theirs) in slow.items():
    rates = COUNT / run_s, len(theirs) / slow_s
    record("α = 0.9", "a plain call", name, *rates, difference(theirs, ours))


def total(model: jt.Model, density: jax.Array) -> jax.Array:
    return flux(model, density).sum()


functions = {"value": total, "value and gradient": jax.value_and_grad(total)}
programs = {name: compile_for(function, ideal, density)[1] for name, function in functions.items()}
for alpha in (1.0, 0.9):
    runs = in_turn(
        {name: partial(x, case(alpha=alpha), density) for name, x in programs.items()}, 5
    )
    run_s, (_, gradient) = runs["value and gradient"]
    sides = [programs["value"](case(alpha=alpha, gamma=0.8 + h), density) for h in (1e-3, -1e-3)]
    error = float(abs((sides[0] - sides[1]) / 2e-3 / gradient.gamma - 1))
    rates = COUNT / run_s, COUNT / runs["value"][0]
    record(f"α = {alpha:g}", "value and gradient", "the value", *rates, error)

large = case((32, 24))
shape = np.random.default_rng(0).random((4096, 2, 32)) * reachable(large)
f = jnp.asarray(mixtures(large, 4096)[..., None] * shape / shape.sum(axis=-1, keepdims=True))


def tables(alpha: float, s: float) -> jax.Array:
    """Each population's table against cars, which covers every field class."""
    model = jt.Model(large.speeds, large.vehicles, alpha)
    each = [jt.table_of_games(model, s, p, 0) for p in range(2)]
    return jnp.stack([jnp.pad(x, [(0, 32 - size) for size in x.shape]) for x in each])


# The tables are linear in P and Q, so three constant tables and a matrix product serve all points.
corners = [tables(0.0, 0.0), tables(1.0, 0.0), tables(0.0, 1.0)]
pieces = jnp.stack([corners[0], corners[1] - corners[0], corners[2] - corners[0]])


def dense(model: jt.Model, parts: jax.Array, f: jax.Array) -> jax.Array:
    s, field = f.sum(axis=-1) @ model.lengths / 1000, f.sum(axis=1)
    chances = jnp.stack([s * 0 + 1, model.alpha * (1 - s**model.gamma), (1 - model.alpha) * s])
    gain = jnp.einsum("tpjhk,tb,bph,bk->bpj", parts, chances, f, field)
    return gain - f * field.sum(axis=-1)[:, None, None]


_, run_s, ours = compiled(jt.collision, large, f, repeats=15)
_, dense_s, theirs = compiled(dense, large, pieces, f)
error = float(jnp.abs(theirs - ours).max() / jnp.abs(ours).max())
record("32 classes", "collision", "dense tables", len(f) / run_s, len(f) / dense_s, error)
publish(records, out / "equilibria.csv")
