"""Equilibria, their gradients and the collision operator, each beside its baselines."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numba
import numpy as np
from baselines import diffrax_flux, lsoda_flux, numba_flux
from timing import case, clock, compile_for, compiled, in_turn, mixtures, publish, start

import jaxtraffic as jt
from jaxtraffic.kinetic.parameters import reachable

COUNT = 10**6
ACCURACY = 1e-7
"""The most that any two methods' mean speeds may differ, over the top speed."""

out, records = start(__doc__), []


def flux(model: jt.Model, density: jax.Array) -> jax.Array:
    return jt.equilibrium(model, density).flux


def record(work: str, method: str, count: int, compile_s: float, run_s: float, **more: Any) -> None:
    """The first method of each work is ours, and `ratio` is its rate over each baseline's."""
    rate = count / run_s
    ours = next((x["per_second"] for x in records if x["work"] == work), rate)
    facts = {"points": count, "compile_s": compile_s, "per_second": rate, "ratio": ours / rate}
    records.append({"work": work, "method": method} | facts | more)


def difference(theirs: Any, ours: Any, density: Any) -> float:
    count = len(theirs)
    worst = float(np.max(np.abs(theirs - ours[:count]) / density[:count].sum(axis=1)) / 120)
    if not worst < ACCURACY:
        raise SystemExit(f"The methods differ by {worst:.1e}, so their speeds can't be compared.")
    return worst


ideal, usual = case(alpha=1.0), case(alpha=0.9)
density = mixtures(usual, COUNT)

compile_s, program = compile_for(flux, ideal, density)
arguments = (
    *map(np.asarray, (density, ideal.lengths, ideal.classes, ideal.speeds)),
    float(ideal.gamma),
)
numba_compile_s, _ = clock(numba_flux, *arguments)
CORES = numba.get_num_threads()


def numba_on(threads: int) -> np.ndarray:
    numba.set_num_threads(threads)
    return numba_flux(*arguments)


def sweeping(model: jt.Model) -> Callable[[], Any]:
    """A plain call runs on one core, and `sweep` on all. α stays traced, as in the plain call."""
    call = partial(jt.sweep, lambda x: flux(jax.lax.optimization_barrier(model), x), density)
    call()
    return call


runs = in_turn(
    {
        "jaxtraffic": lambda: program(ideal, density),
        "jaxtraffic's sweep": sweeping(ideal),
        f"Numba, {CORES} threads": lambda: numba_on(CORES),
        "Numba, one thread": lambda: numba_on(1),
    },
    rounds=30,
)
run_s, ours = runs.pop("jaxtraffic")
record("α = 1", "jaxtraffic", COUNT, compile_s, run_s)
for name, (run_s, theirs) in runs.items():
    waited_s = numba_compile_s if "Numba" in name else compile_s
    record("α = 1", name, COUNT, waited_s, run_s, error=difference(theirs, ours, density))

# The slow baselines get the first points only. Diffrax gets the batch size that suits it best.
parts = {str(n): density[:n] for n in (256, 2048, 16384)}
programs = {name: compile_for(diffrax_flux, usual, part) for name, part in parts.items()}
calls = {name: partial(programs[name][1], usual, part) for name, part in parts.items()}
own = {"jaxtraffic": partial(program, usual, density), "jaxtraffic's sweep": sweeping(usual)}
runs = in_turn(own | calls, rounds=8)
for name in own:
    run_s, ours = runs.pop(name)
    record("α = 0.9", name, COUNT, compile_s, run_s)
best = max(runs, key=lambda name: int(name) / runs[name][0])
run_s, theirs = runs[best]
error = difference(theirs, ours, density)
record("α = 0.9", "Diffrax, vmapped", int(best), programs[best][0], run_s, error=error)
run_s, theirs = clock(lsoda_flux, usual, np.asarray(density[:300]))
record("α = 0.9", "SciPy LSODA, a loop", 300, 0, run_s, error=difference(theirs, ours, density))


def total(model: jt.Model, density: jax.Array) -> jax.Array:
    return flux(model, density).sum()


functions = {"value": total, "value and gradient": jax.value_and_grad(total)}
programs = {name: compile_for(function, ideal, density) for name, function in functions.items()}
for alpha in (1.0, 0.9):
    work, model = f"gradient, α = {alpha:g}", case(alpha=alpha)
    runs = in_turn({name: partial(x[1], model, density) for name, x in programs.items()}, rounds=10)
    record(work, "value", COUNT, programs["value"][0], runs["value"][0])
    run_s, (_, gradient) = runs["value and gradient"]
    sides = [programs["value"][1](case(alpha=alpha, gamma=0.8 + h), density) for h in (1e-3, -1e-3)]
    error = float(abs((sides[0] - sides[1]) / 2e-3 / gradient.gamma - 1))
    record(work, "value and gradient", COUNT, programs["value and gradient"][0], run_s, error=error)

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


*times, ours = compiled(jt.collision, large, f, repeats=15)
record("collision, 32 classes", "jaxtraffic", len(f), *times)
*times, theirs = compiled(dense, large, pieces, f)
error = float(jnp.abs(theirs - ours).max() / jnp.abs(ours).max())
record("collision, 32 classes", "dense tables", len(f), *times, error=error)
publish(records, out / "equilibria.csv")
