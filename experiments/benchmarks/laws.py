"""Laws of one's own beside the built-in one, and the compile times that a user waits for."""

import sys
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from timing import case, compile_for, compiled, in_turn, mixtures, publish, start

import jaxtraffic as jt

sys.path.append(str(Path(__file__).parents[1] / "calibration"))
from rules_of_games import FollowTheLeader

COUNT, FIT_POINTS = 10**6, 1500


def gamma_law(s: jax.Array, alpha: jax.Array, gamma: jax.Array) -> tuple[jax.Array, jax.Array]:
    return alpha * (1 - s**gamma), (1 - alpha) * s


def truck_law(s: jax.Array, alpha: jax.Array, gamma: jax.Array) -> tuple[jax.Array, jax.Array]:
    return gamma_law(s, alpha, gamma / 2)


def models(alpha: float) -> dict[str, jt.Model]:
    """One model, written three ways. The solver can't tell that the trucks' law is the cars'.

    It does converge sooner for that, so a fourth model has trucks whose law really differs.
    """
    usual = case(alpha=alpha)
    car, truck = usual.vehicles
    apart = [car, jt.Vehicle(truck.name, truck.length, truck.classes, law=gamma_law)]
    other = [car, jt.Vehicle(truck.name, truck.length, truck.classes, law=truck_law)]
    return {
        "built in": usual,
        "a function": jt.Model(usual.speeds, usual.vehicles, alpha, usual.gamma, law=gamma_law),
        "by vehicle": jt.Model(usual.speeds, apart, alpha, usual.gamma),
        "by vehicle, another law": jt.Model(usual.speeds, other, alpha, usual.gamma),
    }


def flux(model: jt.Model, density: jax.Array) -> jax.Array:
    return jt.equilibrium(model, density).flux


def jacobian(model: jt.Model, shares: jax.Array, s: jax.Array) -> jt.Model:
    """What a Gauss-Newton fit compiles."""
    return jax.jacfwd(lambda model: jnp.sum(model.mean_speeds(shares, s) * shares, axis=1))(model)


def moments(model: jt.Model, density: jax.Array) -> tuple[jax.Array, jax.Array]:
    found = jt.equilibrium(model, density)
    return found.speed, found.speed_sd


out, records, density = start(__doc__), [], mixtures(case(), COUNT)
programs = {name: compile_for(flux, model, density) for name, model in models(1.0).items()}
for alpha in (1.0, 0.9):
    calls = {name: partial(programs[name][1], x, density) for name, x in models(alpha).items()}
    runs = in_turn(calls, rounds=8)
    usual_s, usual = runs["built in"]
    records += [
        {
            "alpha": alpha,
            "law": name,
            "compile_s": programs[name][0],
            "per_second": COUNT / run_s,
            "time_over_built_in": run_s / usual_s,
            "difference": float(jnp.abs(found - usual).max() / usual.max()),
        }
        for name, (run_s, found) in runs.items()
    ]
publish(records, out / "laws.csv")

points = np.tile([0.9, 0.1], (FIT_POINTS, 1)), np.linspace(0, 1, FIT_POINTS)
waits = {
    "equilibrium": (jt.equilibrium, case(), density[:FIT_POINTS]),
    "jacfwd of mean_speeds": (jacobian, case(), *points),
    "capacity": (jt.capacity, case()),
}
for classes in [(12,), (12, 10)]:
    usual = case(classes)
    own = jt.Model(usual.speeds, usual.vehicles, usual.alpha, games=FollowTheLeader())
    waits[f"games {classes}: both moments"] = moments, own, mixtures(own, 200)
    waits[f"games {classes}: their jacfwd"] = jax.jacfwd(moments), own, mixtures(own, 200)
records = [
    dict(zip(["work", "compile_s", "run_s"], [name, *compiled(*call)[:2]], strict=True))
    for name, call in waits.items()
]
publish(records, out / "compiling.csv")
