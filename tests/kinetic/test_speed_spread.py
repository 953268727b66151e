"""The standard deviation of speed, against formulas and against the dense tables."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtraffic as jt
from tests.kinetic.builders import central_differences, changed, quick_jit, solve
from tests.kinetic.oracle import table_one


def test_two_speeds_have_the_spread_of_a_coin():
    s = np.array([0.2, 0.5, 0.6, 0.9, 1.0])
    stopped = np.maximum(2 * s - 1, 0) / s
    found = solve(jt.Model([0, 100], [jt.Vehicle("car", 5.0, 2)]), 200 * s[:, None])
    np.testing.assert_allclose(found.speed_sd, 100 * np.sqrt(stopped * (1 - stopped)), atol=1e-9)
    np.testing.assert_allclose(found.population_speed_sd[:, 0], found.speed_sd, atol=1e-9)


@pytest.mark.parametrize("method", ["auto", "ode"])
def test_a_mixture_and_each_population_match_the_dense_tables_with_derivatives(method):
    def ours(x):
        model = changed(jt.Model.paper(), alpha=x[0], gamma=x[1])
        found = jt.equilibrium(model, x[2:], method=method)
        return (jnp.append(found.population_speed_sd, found.speed_sd),) * 2

    def reference(x):
        f = table_one(*x[:2]).equilibrium(x[2:])
        return np.sqrt([np.cov([0, 50, 100], aweights=w.clip(0), ddof=0) for w in [*f, f.sum(0)]])

    x = np.array([0.85, 0.8, 50.0, 12.0])
    slopes, found = quick_jit(jax.jacfwd(ours, has_aux=True))(x)
    np.testing.assert_allclose(found, reference(x), rtol=1e-8)
    np.testing.assert_allclose(slopes, central_differences(reference, x), rtol=1e-5)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_no_spread_has_no_slope_on_an_empty_a_free_and_a_full_road(dtype):
    def spread(model, density):
        return jt.equilibrium(model, density).speed_sd.sum()

    model = changed(jt.Model.paper(), speeds=[0, 33.3, 101.7])
    density = np.array([[0, 0], [40, 0], [0, 10], [250, 0]], dtype)
    value, slopes = quick_jit(jax.value_and_grad(spread, (0, 1)))(model, density)
    assert value == 0
    assert not any(np.any(leaf) for leaf in jax.tree.leaves(slopes))


def test_a_failed_point_has_no_spread():
    found = solve(jt.Model.paper(), np.array([300.0, 0]))
    assert np.isnan([found.speed_sd, *found.population_speed_sd]).all()
