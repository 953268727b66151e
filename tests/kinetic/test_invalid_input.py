import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxtraffic as jt
from tests.kinetic.builders import changed, model_of, quick_jit, solve_with_gradient
from tests.kinetic.oracle import table_one

MODEL = jt.Model.paper()
CAR = MODEL.vehicles[0]
F = np.array([[10.0, 10, 10], [5, 5, 0]])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jt.Vehicle("car", 0, 3), "must be positive"),
        (lambda: jt.Vehicle("car", np.nan, 3), "must be positive"),
        (lambda: jt.Vehicle("car", "4", 3), "real numbers"),
        (lambda: jt.Vehicle("car", 4, 0), "whole number"),
        (lambda: jt.Vehicle("car", 4, 2.5), "whole number"),
        (lambda: jt.Model([0, 50], [CAR]), "only 2 speeds"),
        (lambda: jt.Model([0, 50, 50], [CAR]), "increase"),
        (lambda: jt.Model([10, 50, 90], [CAR]), "start at 0"),
        (lambda: jt.Model([0, 50, np.inf], [CAR]), "increase"),
        (lambda: jt.Model([[0, 50, 100]], [CAR]), "flat list"),
        (lambda: jt.Model([0, 50, 100], []), "one or more"),
        (lambda: jt.Model([0, 50, 100], CAR), "one or more"),
        (lambda: jt.Model([0, 50, 100], [CAR], alpha=1.01), "alpha must lie"),
        (lambda: jt.Model([0, 50, 100], [CAR], alpha=-0.01), "alpha must lie"),
        (lambda: jt.Model([0, 50, 100], [CAR], alpha=[0.5, 1]), "vmap"),
        (lambda: jt.Model([0, 50, 100], [CAR], gamma=0), "gamma must be positive"),
        (lambda: jt.Model([0, 50, 100], [CAR], eta=-1), "eta must be positive"),
        (lambda: jt.Model([0, 50, 100], [CAR], kappa=1.5), "kappa must lie"),
        (lambda: jt.equilibrium(changed(MODEL, alpha=2), [1, 1]), "alpha must lie"),
        (lambda: jt.equilibrium("paper", [1, 1]), "Expected a jaxtraffic.Model"),
        (lambda: jt.equilibrium(MODEL, [-1, 1]), "not negative, but got -1"),
        (lambda: jt.equilibrium(MODEL, [np.nan, 1]), "finite"),
        (lambda: jt.equilibrium(MODEL, [200, 20]), "don't fit on the road"),
        (lambda: jt.equilibrium(MODEL, [1, 1, 1]), r"shape \(..., 2\)"),
        (lambda: jt.equilibrium(MODEL, 30), r"shape \(..., 2\)"),
        (lambda: jt.equilibrium(MODEL, [[1, 1], [1]]), "regular array"),
        (lambda: jt.equilibrium(MODEL, [1j, 1]), "real numbers"),
        (lambda: jt.equilibrium(MODEL, [1, 1], method="euler"), "Choose from"),
        (lambda: jt.equilibrium(changed(MODEL, alpha=0.9), [1, 1], method="closed-form"), "only"),
        (lambda: jt.collision(MODEL, F.T), "populations by speeds"),
        (lambda: jt.collision(MODEL, -F), "not negative"),
        (lambda: jt.collision(MODEL, np.float32(F - 6 * (F == 5))), "not negative"),
        (lambda: jt.collision(MODEL, F + 1), "above a vehicle's top class"),
        (lambda: jt.collision(MODEL, 10 * F), "don't fit on the road"),
        (lambda: jt.relax(MODEL, F, [1, 0]), "increasing order"),
        (lambda: jt.relax(MODEL, F, 5), "flat list"),
        (lambda: jt.table_of_games(MODEL, 1.5), "between 0 and 1"),
        (lambda: jt.table_of_games(MODEL, [0.1, 0.2]), "one number"),
        (lambda: jt.table_of_games(MODEL, 0.5, "bus"), "no population 'bus'"),
        (lambda: jt.diagram(MODEL, [1, 1, 1]), "one for each"),
        (lambda: jt.diagram(MODEL, [0, 0]), "positive share"),
        (lambda: jt.diagram(MODEL, [2, -1]), "not negative"),
        (lambda: jt.diagram(MODEL, [1, 1], 1.1), "between 0 and 1"),
        (lambda: jt.diagram(MODEL, np.ones((3, 2))), "don't broadcast"),
        (lambda: jt.capacity(MODEL, by="weight"), "'vehicles' or 'space'"),
    ],
)
def test_known_values_raise(call, message):
    with pytest.raises(jt.InputError, match=message):
        call()


@quick_jit
def other_results(model, density):
    f = density[:, None] * np.array([[0.2, 0.3, 0.5], [0.5, 0.5, 0]])
    s = density @ model.lengths / 1000
    return jt.collision(model, f), jt.diagram(model, density, s).flux, model.mean_speeds(density, s)


@pytest.mark.parametrize(
    ("values", "density"),
    [
        ({}, (-1, 10)),
        ({}, (-1, -1)),
        ({}, (np.nan, 10)),
        ({}, (np.inf, 10)),
        ({}, (200, 20)),
        ({"alpha": 1.01}, (30, 10)),
        ({"alpha": -0.01}, (30, 10)),
        ({"alpha": np.nan}, (30, 10)),
        ({"gamma": -1}, (30, 10)),
        ({"eta": 0}, (30, 10)),
        ({"speeds": [0, 60, 50]}, (30, 10)),
        ({"speeds": [5, 50, 100]}, (30, 10)),
    ],
)
def test_traced_values_give_no_plausible_number(values, density):
    model, density = changed(model_of(table_one()), **values), np.array(density, float)
    for method in ("auto", "ode"):
        result = jax.device_get(solve_with_gradient(model, density, method)[0])
        assert result.status == jt.Status.INVALID_INPUT
        assert not result.converged
        assert np.isnan([*result.f.ravel(), result.flux, result.speed]).all()
    assert all(np.isnan(x).all() for x in other_results(model, density))


def test_two_negative_shares_do_not_make_a_mixture():
    speeds = quick_jit(MODEL.mean_speeds.__func__)(MODEL, -np.ones(2), np.array(0.3))
    assert np.isnan(speeds).all()


def test_importing_changes_no_global_setting():
    script = """
import jax, jaxtraffic as jt
before = dict(jax.config.values)
for name in jt.__all__:
    getattr(jt, name)
after = jax.config.values
assert {k: after[k] for k in before} == before
assert jt.Model.paper().speeds.dtype == "float32"
"""
    subprocess.run([sys.executable, "-c", script], check=True)
