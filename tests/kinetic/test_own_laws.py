from dataclasses import replace

import equinox as eqx
import jax
import numpy as np
import pytest

import jaxtraffic as jt
from tests.kinetic.builders import (
    central_differences,
    densities,
    model_of,
    quick_jit,
    solve,
    solve_with_gradient,
)
from tests.kinetic.oracle import UNUSUAL, cautious, closing, eager, table_one

DENSITY = np.array([60.0, 20.0])
VEHICLES = jt.Model.paper().vehicles


def timid(s, alpha, gamma):
    return alpha * (1 - s) ** 2, (1 - alpha) * s * s


def test_a_law_for_each_population_and_a_rate_agree_with_the_dense_tables():
    space = np.random.default_rng(2).exponential(size=(5, 3))
    density = densities(UNUSUAL.lengths, space, [0.05, 0.3, 0.6, 0.95, 0])
    result = jax.device_get(solve(model_of(UNUSUAL), density))
    for f, point in zip(result.f[:-1], density[:-1], strict=True):
        np.testing.assert_allclose(f, UNUSUAL.equilibrium(point), atol=1e-9 * point.sum())
    np.testing.assert_allclose(result.population_speed[-1], [110, 30, 70])


@pytest.mark.parametrize("alpha", [0.9, 1.0])
def test_laws_by_vehicle_on_the_fast_path_agree_with_the_dense_tables(alpha):
    def dense_at(x):
        return replace(UNUSUAL, alpha=x[0], gamma=x[1], laws=(timid, None, eager), rate=None)

    x = np.array([alpha, 0.8])
    for s in (0.05, 0.3, 0.6, 0.95):
        density = densities(UNUSUAL.lengths, [3, 1, 2], s)
        result, by_model, _ = solve_with_gradient(model_of(dense_at(x)), density, "newton")
        expected = dense_at(x).equilibrium(density)
        np.testing.assert_allclose(result.f, expected, atol=1e-9 * density.sum())

        def flux(gamma, density=density):
            return np.sum(dense_at([alpha, *gamma]).equilibrium(density) @ UNUSUAL.speeds)

        # The absolute part is the noise of the oracle's differences.
        differences = central_differences(flux, x[1:])
        np.testing.assert_allclose(by_model.gamma, differences, rtol=1e-6, atol=1e-3)
    empty = solve_with_gradient(model_of(dense_at(x)), np.zeros(3), "newton")[0]
    np.testing.assert_allclose(empty.population_speed, [110, 30, 70])


def test_derivatives_reach_values_that_a_law_or_a_rate_closes_over():
    def functions(x):
        return (lambda s, alpha, gamma: (x[0] * (1 - s), x[1] * s)), (lambda gap: 1 + x[2] * gap)

    def ours(x):
        law, rate = functions(x)
        return jt.equilibrium(jt.Model([0, 50, 100], VEHICLES, law=law, rate=rate), DENSITY).flux

    def reference(x):
        law, rate = functions(x)
        dense = table_one(laws=(law, law), rate=rate)
        return np.sum(dense.equilibrium(DENSITY) @ dense.speeds)

    x = np.array([0.8, 0.1, 0.02])
    expected = central_differences(reference, x)
    np.testing.assert_allclose(quick_jit(jax.grad(ours))(x), expected, rtol=1e-5)


class Scaled(eqx.Module):
    """Like a neural network, it has a function and a whole number among its leaves."""

    scale: jax.Array
    shape: object
    power: int

    def __call__(self, s, alpha, gamma):
        return self.scale * self.shape(1 - s) ** self.power, 0.1 * s


def test_a_modules_parameters_are_leaves_of_the_model():
    def law(scale):
        return Scaled(np.array(scale), abs, 2)

    def reference(x):
        dense = table_one(laws=[law(x[0])] * 2)
        return np.sum(dense.collision(dense.spread_evenly(DENSITY)) @ dense.speeds)

    f = table_one().spread_evenly(DENSITY)
    acceleration = jax.grad(lambda m: (jt.collision(m, f) @ m.speeds).sum())
    gradient = quick_jit(acceleration)(jt.Model([0, 50, 100], VEHICLES, law=law(0.9)))
    np.testing.assert_allclose(gradient.law.parameters.scale, central_differences(reference, [0.9]))


def test_a_vehicles_law_takes_the_place_of_the_models():
    vehicles = [jt.Vehicle("car", 4.0, 3, law=eager), VEHICLES[1]]
    model = jt.Model([0, 50, 100], vehicles, 0.9, law=cautious)
    dense = table_one(0.9, laws=(eager, cautious))
    f = dense.spread_evenly(DENSITY)
    np.testing.assert_allclose(quick_jit(jt.collision)(model, f), dense.collision(f), atol=1e-10)


@pytest.mark.parametrize("method", ["closed-form", "newton"])
@pytest.mark.parametrize(
    "model",
    [
        jt.Model([0, 50, 100], VEHICLES, games=lambda meeting: [(0, 1)]),
        model_of(table_one(rate=closing)),
    ],
    ids=["games", "rate"],
)
def test_the_fast_solvers_refuse_a_model_that_they_do_not_solve(model, method):
    with pytest.raises(jt.InputError, match="Use 'ode'"):
        jt.equilibrium(model, DENSITY, method=method)
    with pytest.raises(jt.InputError, match="Use 'ode'"):
        jt.diagram(model, method=method)


def test_a_law_that_gives_no_probabilities_is_invalid_input():
    # Its third law has Q = (1 − α)sγ/2, which passes 1 − P.
    model = model_of(replace(UNUSUAL, gamma=100.0))
    result = jax.device_get(solve(model, densities(UNUSUAL.lengths, [1, 1, 1], [0.01, *[0.5] * 4])))
    assert list(result.status) == [jt.Status.CONVERGED, *[jt.Status.INVALID_INPUT] * 4]
    assert np.isnan(result.flux[1:]).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"law": lambda s, alpha, gamma: 1 - s}, "two numbers"),
        ({"law": lambda s, alpha, gamma: (1 - s, None, 0)}, "two numbers"),
        ({"rate": lambda gap: (gap, gap)}, "one number"),
        ({"law": 0.5}, "must be a function"),
    ],
)
def test_a_function_of_the_wrong_form_is_a_clear_error(options, message):
    with pytest.raises(jt.InputError, match=message):
        jt.equilibrium(jt.Model([0, 50, 100], VEHICLES, **options), DENSITY)
