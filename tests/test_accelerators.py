"""What can be checked of GPUs without one.

An A100 or H100 rounds the factors of a float32 product to ten bits, unless the product asks for
more. So no program of a public function, or of its gradient, may hold one of default precision.
"""

import inspect
import re
import subprocess
import sys
from importlib.resources import files
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest

import jaxtraffic as jt
from experiments.calibration.rules_of_games import Delta
from jaxtraffic.kinetic.solvers import batching

ROOT, SAMPLES = Path(__file__).parents[1], files("jaxtraffic") / "samples"
VEHICLES = [jt.Vehicle("car", 6.0, 3), jt.Vehicle("truck", 15.0, 2)]
PAPER = jt.Model([0, 70, 110], VEHICLES, 0.85, 0.6, eta=30)
OWN = jt.Model(PAPER.speeds, VEHICLES, 0.85, eta=30, kappa=0.5, rate=jnp.sqrt, games=Delta())
MANY = jt.Model(
    PAPER.speeds, [jt.Vehicle(f"{p}", 6.0, 3, law=lambda s, a, g: (1 - s, 0)) for p in range(5)]
)
OTHERS = (
    jt.BenzoniColombo([6, 15], [110, 80]),
    jt.ClassicalDiagram("greenshields", free_speed=100, jam_density=120),
)
F = np.ones((4, 2, 3)) * np.tri(2, 3, 1)[None, ::-1]


def road(model):
    each = np.full(len(model.names), 500.0)
    ramps = [jt.OnRamp(km=0.5, demand=each), jt.OffRamp(km=1.5, split=0.1)]
    closure = jt.Event(km=(1, 1.2), minutes=(0, 1), lanes=1)
    options = {"ramps": ramps, "events": [closure], "capacity_drop": 0.1, "start_full": True}
    return jt.simulate(model, jt.Scenario(length_km=2, minutes=2, lanes=2, demand=each, **options))


def constrained(model):
    return jt.constrain().update(model, optax.EmptyState(), model)


# Each function that JAX can trace: a call of it on a model, and the models to try.
TRACED = {
    "equilibrium": (lambda m: jt.equilibrium(m, np.ones((4, len(m.names)))), PAPER, OWN, MANY),
    "sweep": (lambda m: jt.equilibrium(m, np.ones((2**15, 2))), PAPER),
    "collision": (lambda m: jt.collision(m, F), PAPER, OWN),
    "table_of_games": (lambda m: jt.table_of_games(m, 0.3), PAPER, OWN),
    "relax": (lambda m: jt.relax(m, F, [0, 1]).ys, PAPER),
    "diagram": (jt.diagram, PAPER, *OTHERS),
    "capacity": (jt.capacity, PAPER, *OTHERS),
    "random_shares": (lambda m: jt.random_shares(jax.random.key(0), m, (3,)), PAPER),
    "constrain": (constrained, PAPER),
    "growth_rate": (lambda m: jt.growth_rate(m, [9, 1], wavelength_km=2, look_ahead_m=40), PAPER),
    "evolve": (lambda m: jt.evolve(m, F, [0, 0.01], length_km=0.1, look_ahead_m=40).ys, PAPER),
    "simulate": (road, PAPER, *OTHERS),
}


def default_products(program):
    """The lines of a StableHLO program that multiply matrices in default precision."""
    products = re.findall(r"stablehlo\.(?:dot_general|dot|convolution)\b.*", program)
    return [line for line in products if "HIGHEST" not in line]


def test_a_plain_product_is_seen():
    assert default_products(jax.jit(jnp.matmul).lower(F[0].T, F[0]).as_text())


@pytest.mark.parametrize("name", TRACED)
def test_a_function_and_its_gradient_lower_for_cuda_in_full_precision(name):
    function, *models = TRACED[name]

    def total(model):
        return sum(jnp.sum(x).real * 1.0 for x in jax.tree.leaves(function(model)))

    # Diffrax reports its errors by a call to the host, which lowers only for a device at hand.
    platform = jax.default_backend() if name in ("relax", "evolve") else "cuda"
    for model in models:
        traced = jax.jit(jax.value_and_grad(total)).trace(model)
        assert not default_products(traced.lower(lowering_platforms=(platform,)).as_text())


def fit_and_study(folder):
    data = jt.read(SAMPLES / "simulated_bottleneck.csv")
    jt.fit(data).save(folder / "model.json")
    fit = jt.load(folder / "model.json")
    posterior = fit.posterior(data)
    jax.jit(jax.grad(posterior.log_density))(posterior.position)
    fit.score(data)
    jt.plot_fit(fit, data)
    jt.html_report(fit, data)
    jt.fit_table({"demo": fit})
    jt.run_study(fit, SAMPLES / "closure.toml", draws=20)
    jt.compare(data, models=["greenshields"])


def fit_corridor(folder):
    rows = pd.read_csv(ROOT / "examples/simulated_corridor.csv")
    jt.replay(rows[rows["time"] < "2024-03-04 08"], hold_out=[]).corridor.save(folder / "c.json")
    jt.plot_replay(jt.replay(rows[:360], corridor=jt.load_corridor(folder / "c.json")))


@pytest.mark.parametrize("work", [fit_and_study, fit_corridor])
def test_every_program_that_fits_and_studies_compile_is_in_full_precision(work, tmp_path):
    jax.clear_caches()
    jax.config.update("jax_dump_ir_to", str(tmp_path / "programs"))
    try:
        work(tmp_path)
    finally:
        jax.config.update("jax_dump_ir_to", "")
    programs = {path.name: path.read_text() for path in tmp_path.glob("programs/*.mlir")}
    assert programs
    assert not {name: found for name, x in programs.items() if (found := default_products(x))}


def test_no_public_function_is_left_out():
    called = re.findall(
        r"jt\.(\w+)", "".join(map(inspect.getsource, [fit_and_study, fit_corridor]))
    )
    functions = {name for name in jt.__all__ if inspect.isfunction(getattr(jt, name))}
    assert functions - {*TRACED, *called} == {"fit_stations"}  # It only calls `fit`.


def test_off_the_cpu_a_gradients_memory_grows_only_by_the_roots_that_it_keeps(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(batching, "_DEVICE_CHUNK", 100)

    def memory(count):
        gradient = jax.jit(jax.grad(lambda m, x: jt.equilibrium(m, x).flux.sum()))
        program = gradient.lower(PAPER, np.ones((count, 2))).compile()
        return program.memory_analysis().temp_size_in_bytes

    assert memory(10_100) < 10_100 * 8 * 8  # Three roots and a mask a point, with room to spare.


def test_the_benchmark_runs_at_small_sizes(tmp_path):
    script = ROOT / "experiments/benchmarks/accelerator.py"
    subprocess.run([sys.executable, script, "--small", "--out", tmp_path], check=True)
    table = pd.read_csv(tmp_path / "accelerator.csv")
    assert set(table["precision"]) == {"float32", "float64"}
    assert table["work"].nunique() == 5
    assert table["agrees"].all()
