"""Measure where the solvers stop working. docs/paper.md discusses the numbers."""

import equinox as eqx
import jax
import numpy as np
from paper_setup import parse_flags, report_measures, single_population

import jaxtraffic as jt

DRAWS = 5000
OFFSETS = np.logspace(-6, -1, 41)


def newton_failures() -> dict[str, float]:
    """At random mixtures, and γ from 0.3 to 3."""
    vehicles = [jt.Vehicle(str(n), 20.0 - n, n) for n in (12, 9, 7, 3)]
    models = (jt.Model(np.linspace(0, 120, 12), vehicles), single_population(12))
    return {f"{m.classes}, {case}": count for m in models for case, count in failures(m).items()}


def failures(model: jt.Model) -> dict[str, float]:
    random = np.random.default_rng(0)

    @jax.jit
    @jax.vmap
    def converged(alpha: jax.Array, gamma: jax.Array, shares: jax.Array, s: jax.Array) -> jax.Array:
        road = eqx.tree_at(lambda m: (m.alpha, m.gamma), model, (alpha, gamma))
        return jt.diagram(road, shares, s, method="newton").converged

    def powers(low: int, high: int) -> np.ndarray:
        return 10 ** random.uniform(low, high, DRAWS)

    gamma, shares = (
        random.uniform(0.3, 3, DRAWS),
        random.exponential(size=(DRAWS, len(model.names))),
    )
    near = np.clip(0.5 ** (1 / gamma) + random.choice([-1, 1], DRAWS) * powers(-14, -1), 0, 1)
    cases = {
        "any alpha and s": (random.random(DRAWS), random.random(DRAWS)),
        "near the transition, 1 - alpha from 1e-8 to 1": (1 - powers(-8, 0), near),
        "near the transition, 1 - alpha from 1e-14 to 1e-8": (1 - powers(-14, -8), near),
    }
    return {
        f"{name}, of {DRAWS}": np.sum(~np.asarray(converged(alpha, gamma, shares, s)))
        for name, (alpha, s) in cases.items()
    }


def integration_near_the_transition() -> dict[str, float]:
    """One population with 6 classes, on both sides of s = 1/2."""
    s, measures = 0.5 + np.concatenate([-OFFSETS, OFFSETS]), {}
    for dtype, alpha in [(np.float64, 1.0), (np.float64, 0.9999), (np.float32, 1.0)]:
        model = eqx.tree_at(lambda m: m.alpha, single_population(6), alpha)
        density = (200 * s[:, None]).astype(dtype)
        ours = jax.device_get(jt.equilibrium(model, density, method="ode"))
        exact = np.asarray(jt.equilibrium(model, density.astype(float)).flux)
        name = f"{dtype.__name__}, alpha {alpha}"
        measures[f"{name}: farthest failure"] = np.abs(s - 0.5)[~ours.converged].max(initial=0)
        measures[f"{name}: flux error where converged"] = np.nanmax(np.abs(ours.flux / exact - 1))
    return measures


def single_precision() -> dict[str, float]:
    """The fast solvers' relative error in flux, for one population with 6 classes."""
    measures = {}
    for alpha in (1.0, 0.9):
        model = eqx.tree_at(lambda m: m.alpha, single_population(6), alpha)
        for nearest in (1e-2, 1e-4, 1e-6):
            offsets = np.geomspace(nearest, 0.45, 500)
            density = 200 * (0.5 + np.concatenate([-offsets, offsets]))[:, None]
            single, double = (jt.equilibrium(model, density.astype(t)).flux for t in ("f4", "f8"))
            error = np.abs(np.asarray(single) / np.asarray(double) - 1).max()
            measures[f"alpha {alpha}, at least {nearest:g} from s = 1/2"] = error
    return measures


def capacity_by_integration() -> dict[str, float]:
    """A constant rate passed as a user's, so that the peak is where integration fails."""
    standard = single_population(3)
    own = jt.Model(standard.speeds, standard.vehicles, rate=jax.numpy.ones_like)
    return {"shortfall": 1 - float(jt.capacity(own).flux / jt.capacity(standard).flux)}


if __name__ == "__main__":
    limits = (
        newton_failures,
        integration_near_the_transition,
        single_precision,
        capacity_by_integration,
    )
    report_measures(limits, parse_flags(__doc__, figure=False).out / "limits.csv")
