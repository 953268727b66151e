"""Equilibria, their gradients and the collision operator, each beside its baselines."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from baselines import diffrax_flux, lsoda_flux, numba_flux
from timing import case, clock, compiled, mixtures, publish, start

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

compile_s, run_s, ours = compiled(flux, ideal, density, repeats=15)
record("α = 1", "jaxtraffic", COUNT, compile_s, run_s)
arguments = (
    *map(np.asarray, (density, ideal.lengths, ideal.classes, ideal.speeds)),
    float(ideal.gamma),
)
compile_s, _ = clock(numba_flux, *arguments)
run_s, theirs = clock(numba_flux, *arguments, repeats=15)
record("α = 1", "Numba, parallel", COUNT, compile_s, run_s, error=difference(theirs, ours, density))

compile_s, run_s, ours = compiled(flux, usual, density)
record("α = 0.9", "jaxtraffic", COUNT, compile_s, run_s)
# The slow baselines get the first points only. Diffrax gets the batch size that suits it best.
trials = {n: compiled(diffrax_flux, usual, density[:n], repeats=3) for n in (256, 2048, 16384)}
count = max(trials, key=lambda n: n / trials[n][1])
*times, theirs = trials[count]
record("α = 0.9", "Diffrax, vmapped", count, *times, error=difference(theirs, ours, density))
run_s, theirs = clock(lsoda_flux, usual, np.asarray(density[:300]))
record("α = 0.9", "SciPy LSODA, a loop", 300, 0, run_s, error=difference(theirs, ours, density))

for model in (ideal, usual):
    work = f"gradient, α = {float(model.alpha):g}"

    def total(model: jt.Model, density: jax.Array) -> jax.Array:
        return flux(model, density).sum()

    record(work, "value", COUNT, *compiled(total, model, density)[:2])
    *times, (_, gradient) = compiled(jax.value_and_grad(total), model, density)
    sides = [total(case(alpha=float(model.alpha), gamma=0.8 + h), density) for h in (1e-3, -1e-3)]
    error = abs((sides[0] - sides[1]) / 2e-3 / gradient.gamma - 1)
    record(work, "value and gradient", COUNT, *times, error=float(error))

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
parts = jnp.stack([corners[0], corners[1] - corners[0], corners[2] - corners[0]])


def dense(model: jt.Model, parts: jax.Array, f: jax.Array) -> jax.Array:
    s, field = f.sum(axis=-1) @ model.lengths / 1000, f.sum(axis=1)
    chances = jnp.stack([s * 0 + 1, model.alpha * (1 - s**model.gamma), (1 - model.alpha) * s])
    gain = jnp.einsum("tpjhk,tb,bph,bk->bpj", parts, chances, f, field)
    return gain - f * field.sum(axis=-1)[:, None, None]


*times, ours = compiled(jt.collision, large, f, repeats=15)
record("collision, 32 classes", "jaxtraffic", len(f), *times)
*times, theirs = compiled(dense, large, parts, f)
error = float(jnp.abs(theirs - ours).max() / jnp.abs(ours).max())
record("collision, 32 classes", "dense tables", len(f), *times, error=error)
publish(records, out / "equilibria.csv")
