import json
from dataclasses import replace
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtraffic as jt
from jaxtraffic.kinetic.solvers.layouts import Scanned, Unrolled, layout_for
from tests.kinetic.builders import (
    changed,
    densities,
    model_of,
    quick_jit,
    solve,
    solve_with_gradient,
)
from tests.kinetic.oracle import Dense, table_one

# From the paper's dense tables in 50-digit arithmetic. At α = 1, d/dα is from below.
CASES = json.loads(Path(__file__).with_name("equilibria.json").read_text())
LARGE = Dense(np.arange(12.0) ** 1.9, (12, 7, 3, 9), (4.0, 6.5, 16.0, 9.0))
SMALL = Dense([0, 20, 45, 80, 100, 130], (2, 5, 5, 1), (14.0, 4.0, 6.0, 8.0))
MANY = Dense([0, 20, 45, 80, 100, 130], (6, 5, 4, 3, 2), (4.0, 5.0, 7.0, 9.0, 16.0))
SINGLE = Dense(np.linspace(0, 120, 12), (12,), (6.0,))


@pytest.mark.parametrize("method", ["auto", "ode"])
@pytest.mark.parametrize("case", CASES, ids=[str(k) for k in range(48)])
def test_reference_cases(case, method):
    dense = Dense(*(case[key] for key in ("speeds", "classes", "lengths", "alpha", "gamma")))
    density = np.array(case["density"])
    result, by_model, by_density = solve_with_gradient(model_of(dense), density, method)
    assert result.status == jt.Status.CONVERGED
    expected = [np.pad(row, (0, len(dense.speeds) - len(row))) for row in case["f"]]
    np.testing.assert_allclose(result.f, expected, rtol=0, atol=1e-9 * density.sum())
    np.testing.assert_allclose(result.flux, case["flux"], rtol=1e-9)
    gradients = {
        "density": by_density,
        "length": [vehicle.length for vehicle in by_model.vehicles],
        "alpha": by_model.alpha,
        "gamma": by_model.gamma,
    }
    for name, gradient in gradients.items():
        # The absolute part is for derivatives that are exactly zero.
        np.testing.assert_allclose(gradient, case[f"dflux_d{name}"], rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize(
    ("dense", "method"),
    [(LARGE, "ode"), *((dense, "auto") for dense in (LARGE, SMALL, SINGLE, MANY))],
)
def test_random_mixtures_agree_with_integration_of_the_dense_tables(dense, method):
    random = np.random.default_rng(len(dense.speeds))
    for alpha in (1.0, 1.0, 1.0, 0.99, *random.random(4)):
        dense = replace(dense, alpha=alpha, gamma=random.uniform(0.4, 2))
        space = random.exponential(size=len(dense.classes))
        density = densities(dense.lengths, space, random.random())
        result, f = solve(model_of(dense), density, method), dense.equilibrium(density)
        np.testing.assert_allclose(result.f, f, rtol=0, atol=1e-9 * density.sum())
        assert np.all(np.asarray(result.f) >= 0)
        fluxes = f @ dense.speeds
        moments = {
            "density": density.sum(),
            "occupancy": density @ dense.lengths / 1000,
            "flux": fluxes.sum(),
            "speed": fluxes.sum() / density.sum(),
            "population_flux": fluxes,
            "population_speed": fluxes / density,
        }
        for name, expected in moments.items():
            np.testing.assert_allclose(getattr(result, name), expected, atol=1e-6, err_msg=name)


def test_those_mixtures_cover_both_layouts():
    assert isinstance(layout_for((3, 7, 9, 12)), Scanned)
    assert isinstance(layout_for((1, 2, 5)), Unrolled)


@pytest.mark.parametrize("dense", [LARGE, SINGLE], ids=["four populations", "one"])
def test_newton_converges_with_many_classes_close_to_the_transition(dense):
    random, count = np.random.default_rng(0), 1000
    alpha, gamma = 1 - 10 ** random.uniform(-16, 0, count), random.uniform(0.3, 3, count)
    offset = random.choice([-1, 1], count) * 10 ** random.uniform(-14, 0, count)
    s = np.clip(0.5 ** (1 / gamma) + offset, 0, 1)
    density = densities(dense.lengths, random.exponential(size=(count, len(dense.classes))), s)
    model = model_of(dense)

    def one(alpha, gamma, density):
        road = changed(model, alpha=alpha, gamma=gamma)
        result = jt.equilibrium(road, density, method="newton")
        return result.converged, jt.collision(road, result.f)

    converged, change = map(np.asarray, quick_jit(jax.vmap(one))(alpha, gamma, density))
    assert converged.all()
    assert np.all(np.abs(change).max(axis=(1, 2)) <= 1e-13 * density.sum(axis=1) ** 2)


@pytest.mark.parametrize(("alpha", "method"), [(1.0, "closed-form"), (0.8, "newton")])
def test_a_known_alpha_gets_the_solver_that_it_needs(alpha, method):
    dense, density = table_one(alpha), [[[30, 5], [90, 30]]]
    model = model_of(dense)
    result = jt.equilibrium(model, density)
    assert result.f.shape == (1, 2, 2, 3)
    np.testing.assert_allclose(result.f[0, 1], dense.equilibrium(density[0][1]), atol=1e-8)
    np.testing.assert_array_equal(jt.equilibrium(model, density, method=method).f, result.f)
    program = str(jax.make_jaxpr(lambda d: jt.equilibrium(model, d))(np.ones(2)))
    assert ("while" in program) == (method == "newton")


def test_the_closed_form_refuses_a_traced_alpha_below_one():
    result = solve(model_of(table_one(0.9)), np.array([90.0, 30.0]), "closed-form")
    assert result.status == jt.Status.NOT_CONVERGED
    assert np.isnan(result.flux)


def test_vmap_over_models_mixes_both_solvers():
    each = [table_one(1.0, 0.5), table_one(0.7, 1.0), replace(table_one(), speeds=[0, 80, 90])]
    models = jax.tree.map(lambda *x: np.stack(x), *map(model_of, each))
    density = np.array([90.0, 30.0])
    results = quick_jit(jax.vmap(lambda m: jt.equilibrium(m, density)))(models)
    for flux, dense in zip(np.asarray(results.flux), each, strict=True):
        assert flux == pytest.approx(np.sum(dense.equilibrium(density) @ dense.speeds))
    with pytest.raises(jt.InputError, match="vmap"):
        jt.equilibrium(models, density)


def test_a_batch_taken_in_chunks_has_the_values_and_gradient_of_its_points():
    dense, count = Dense([0, 100], (2,), (5.0,)), 8199
    s = np.linspace(0.6, 0.9, count)

    def total(model):
        speeds = model.mean_speeds(jnp.ones(1), s)[:, 0]
        return speeds.sum(), speeds

    gradient, speeds = quick_jit(jax.grad(total, has_aux=True))(model_of(dense))
    np.testing.assert_allclose(speeds, 100 * (1 - s) / s)
    assert np.isfinite(np.hstack(jax.tree.leaves(gradient))).all()
    np.testing.assert_allclose(gradient.gamma, np.sum(-100 * np.log(s) / s))


@pytest.mark.parametrize("classes", [(3, 2), (7, 5)], ids=["unrolled", "scanned"])
def test_a_large_batch_has_the_values_and_derivatives_of_a_small_one(classes):
    """Only a large batch finishes its stragglers apart, and has a shortcut without braking."""
    random = np.random.default_rng(0)
    s = np.concatenate([random.random(300), np.linspace(0.3, 0.55, 200), [0, 0.5, 1]])
    density = densities((4, 12), random.exponential(size=(len(s), 2)), s)
    model = model_of(Dense(np.linspace(0, 100, classes[0]), classes, (4.0, 12.0)))

    def flux(alpha, density):
        result = jt.equilibrium(changed(model, alpha=alpha), density)
        return (result.flux * (abs(result.occupancy - 0.5) > 0.01)).mean(), result.f

    def with_curvature(alpha, density):
        return jax.jvp(lambda a: jax.grad(flux, has_aux=True)(a, density), (alpha,), (1.0,))

    everything = quick_jit(with_curvature if classes == (3, 2) else jax.grad(flux, has_aux=True))
    for alpha in (1.0, 1 - 1e-9, 0.9, 0.55):
        small, large = (everything(alpha, np.repeat(density, k, axis=0)) for k in (1, 33))
        f = jax.tree.leaves(large)[1][::33], jax.tree.leaves(small)[1]
        np.testing.assert_allclose(*f, rtol=0, atol=1e-9 * 250, equal_nan=False)
        slopes = (jax.tree.leaves(x)[::2] for x in (large, small))
        np.testing.assert_allclose(*slopes, rtol=1e-8, equal_nan=False)


def test_no_matrix_product_is_left_to_a_cards_default_precision():
    def everything(model, f):
        density = f.sum(axis=-1)
        fluxes = (jt.equilibrium(model, density, method=x).flux for x in ("auto", "ode"))
        return sum(fluxes) + jt.capacity(model).flux + jt.collision(model, f).sum()

    program = str(jax.make_jaxpr(everything)(jt.Model.paper(), np.zeros((2, 3))))
    assert "precision=(Precision.HIGHEST" in program
    assert "precision=None" not in program


def test_an_empty_batch_is_empty():
    assert jax.eval_shape(jt.equilibrium, jt.Model.paper(), np.zeros((0, 2))).f.shape == (0, 2, 3)


@pytest.mark.parametrize(("x64", "method"), [(True, "auto"), (False, "auto"), (False, "ode")])
def test_float32_flux_is_close_to_float64_away_from_the_critical_point(x64, method):
    random = np.random.default_rng(1)
    s = np.concatenate([np.linspace(0, 0.48, 30), np.linspace(0.52, 0.99, 30)])
    density = densities((4, 12), random.exponential(size=(60, 2)), s)
    for alpha in (1.0, 0.97, 0.6):
        dense = Dense([0, 30, 70, 100], (4, 3), (4.0, 12.0), alpha)
        expected = np.asarray(solve(model_of(dense), density).flux)
        with jax.enable_x64(x64):
            result = solve(model_of(dense), density.astype(np.float32), method)
        assert result.f.dtype == result.flux.dtype == result.speed.dtype == np.float32
        np.testing.assert_allclose(result.flux, expected, rtol=1e-3)
