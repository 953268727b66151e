"""The default device beside the CPU, in both precisions: their agreement and their times.

Every result is compared with the CPU's in float64, and the exit is 1 if one differs. Each device
and precision has a process of its own, one after another, so that only one claims the card.
"""

import argparse
import multiprocessing
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
from timing import case, clock, mixtures, publish

import jaxtraffic as jt

# The most that a result may differ, over its largest entry. Ten-bit products would give 10⁻³.
TOLERANCE = {"float64": 1e-7, "float32": 3e-4}
# A fit stops short of its exact optimum. Near the transition, slopes magnify round-off.
LOOSER = {"gradient": 10, "joint fit": 100}


def equilibria(size: int) -> Callable[[], Any]:
    flux = jax.jit(lambda model, density: jt.equilibrium(model, density).flux)
    return partial(flux, case(), mixtures(case(), 10_000 * size))


def gradient(size: int) -> Callable[[], Any]:
    slopes = jax.jit(jax.grad(lambda model, density: jt.equilibrium(model, density).flux.mean()))
    return partial(slopes, case(), mixtures(case(), 10_000 * size))


def evolve(size: int) -> Callable[[], Any]:
    """Half a minute on many rings of 1 km."""

    def ring(mean: jax.Array) -> jax.Array:
        density = mean + 10 * np.sin(np.arange(100) * 2 * np.pi / 100)
        f0 = jt.equilibrium(case(), density[:, None] * np.array([0.9, 0.1])).f
        return jt.evolve(case(), f0, [0, 1 / 120], length_km=1, look_ahead_m=40, eta=30).ys[-1]

    return partial(jax.jit(jax.vmap(ring)), np.linspace(40, 120, size))


def simulate(size: int) -> Callable[[], Any]:
    """The delay of one closure, for many demands."""

    def delay(demand: jax.Array) -> jax.Array:
        closure = jt.Event(km=(4, 4.5), minutes=(5, 20), lanes=1)
        road = jt.Scenario(length_km=5, minutes=30, lanes=3, demand=demand, events=[closure])
        return jt.simulate(case(), road).delay

    return partial(jax.jit(jax.vmap(delay)), np.linspace([9000, 900], [4000, 400], size))


def joint_fit(size: int) -> Callable[[], Any]:
    """Simulated stations of one day, whose top speeds differ."""
    rng, stations = np.random.default_rng(0), []
    for station in range(2 + size // 10):
        density = 5 + 95 * rng.random(288) ** 3
        free_speed = 110 * rng.lognormal(0, 0.05)
        speed = free_speed / (1 + (density / 28) ** 4) ** 0.5 * rng.lognormal(0, 0.05, 288)
        rows = {"station": f"S{station}", "density_veh_km": density, "speed_km_h": speed}
        stations.append(pd.DataFrame(rows))
    table = pd.concat(stations, ignore_index=True)
    return lambda: np.array(jt.fit(table).estimates["capacity"].value)


def measure(platform: str | None, precision: str, size: int) -> tuple[str, dict[str, tuple]]:
    """The device's name, and each work's first time, its best later time and its result."""
    if platform:
        jax.config.update("jax_platforms", platform)
    jax.config.update("jax_enable_x64", precision == "float64")
    measured = {}
    for work in (equilibria, gradient, evolve, simulate, joint_fit):
        call = work(size)
        first_s, _ = clock(call)
        run_s, result = clock(call, repeats=3 if size > 1 else 1)
        values = np.concatenate([np.ravel(x) for x in jax.tree.leaves(result)])
        measured[work.__name__.replace("_", " ")] = first_s, run_s, values
    return jax.devices()[0].device_kind, measured


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results/benchmarks"))
    parser.add_argument("--small", action="store_true", help="a hundredth of the work")
    arguments = parser.parse_args()
    size, spawn = 1 if arguments.small else 100, multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, spawn, max_tasks_per_child=1) as fresh:
        device = {x: fresh.submit(measure, None, x, size).result() for x in TOLERANCE}
        if (name := device["float64"][0]) == "cpu":
            print("JAX sees no accelerator, so this compares only the CPU's two precisions.")
            cpu = device
        else:
            cpu = {x: fresh.submit(measure, "cpu", x, size).result() for x in TOLERANCE}
    records = []
    for precision, (_, works) in device.items():
        for work, (first_s, run_s, values) in works.items():
            exact, cpu_s = cpu["float64"][1][work][2], cpu[precision][1][work][1]
            difference = np.max(abs(values - exact)) / np.max(abs(exact))
            records.append(
                {"work": work, "precision": precision, "device": name, "first_call_s": first_s}
                | {"device_s": run_s, "cpu_s": cpu_s, "speed_up": cpu_s / run_s}
                | {"difference": difference}
                | {"agrees": difference <= TOLERANCE[precision] * LOOSER.get(work, 1)}
            )
    print(f"JAX {jax.__version__}")
    publish(records, arguments.out / "accelerator.csv")
    if not all(record["agrees"] for record in records):
        raise SystemExit("Some results differ from the CPU's in float64.")


if __name__ == "__main__":
    main()
