import diffrax
import jax
import numpy as np
import pytest

import jaxtraffic as jt
from tests.kinetic.builders import (
    central_differences,
    changed,
    densities,
    model_of,
    quick_jit,
)
from tests.kinetic.oracle import UNUSUAL, table_one

TIMES = np.array([0, 0.002, 0.01, 0.05, 0.3, 3, 30])


@quick_jit
def trajectories(model, f0, ts=TIMES):
    return jt.relax(model, f0, ts).ys


def starts(dense, occupancies):
    space = np.random.default_rng(3).exponential(size=(len(occupancies), len(dense.classes)))
    return np.array([dense.spread_evenly(d) for d in densities(dense.lengths, space, occupancies)])


@pytest.mark.parametrize("dense", [table_one(), table_one(0.7, 0.6, eta=0.5), UNUSUAL])
def test_trajectories_follow_the_dense_tables_keep_their_mass_and_stay_non_negative(dense):
    f0 = starts(dense, [0.1, 0.4, 0.7, 1.0])
    ys = np.asarray(trajectories(model_of(dense), f0))
    assert ys.shape == (4, len(TIMES), *f0.shape[1:])
    assert ys.min() >= 0
    for y, start in zip(ys, f0, strict=True):
        np.testing.assert_allclose(y, dense.trajectory(start, TIMES), atol=1e-8 * start.sum())
        np.testing.assert_allclose(y.sum(axis=-1) / start.sum(axis=-1), 1, rtol=1e-12)


def test_special_starts():
    f0 = np.zeros((4, 2, 3))
    f0[1, 0] = [0, 0, 180]  # Congested, but on the unstable equilibrium.
    f0[2, 0] = [1e-6, 0, 180]
    f0[3, 0] = [-5, 0, 50]
    empty, unstable, nudged, invalid = np.asarray(trajectories(model_of(table_one()), f0))
    assert not empty.any()
    np.testing.assert_array_equal(unstable[-1], f0[1])
    np.testing.assert_allclose(nudged[-1], table_one().equilibrium([180, 0]), atol=1e-5)
    assert np.isnan(invalid).all()


@pytest.mark.parametrize("mode", ["reverse", "forward"])
def test_derivatives_match_finite_differences_of_the_dense_tables(mode):
    ts, shape = np.array([0, 0.03]), table_one().spread_evenly([1.0, 0.2])

    def reference(x):
        return table_one(*x[:2], eta=x[2]).trajectory(x[3] * shape, ts)[-1, 0, 2]

    def ours(x):
        model = changed(jt.Model.paper(), alpha=x[0], gamma=x[1], eta=x[2])
        adjoint = diffrax.ForwardMode() if mode == "forward" else None
        return jt.relax(model, x[3] * shape, ts, adjoint=adjoint, max_steps=256).ys[-1, 0, 2]

    x = np.array([0.9, 0.8, 1.3, 70.0])
    gradient = quick_jit((jax.jacfwd if mode == "forward" else jax.grad)(ours))(x)
    np.testing.assert_allclose(gradient, central_differences(reference, x), rtol=1e-6)


def test_running_out_of_steps_raises():
    with pytest.raises(jt.SolveError, match="max_steps"):
        jt.relax(jt.Model.paper(), table_one().spread_evenly([60, 20]), TIMES, max_steps=8)


def test_second_derivatives_follow_the_logistic_law_of_two_speeds():
    def stopped(gamma):
        model = jt.Model([0, 100], [jt.Vehicle("car", 5.0, 2)], 1.0, gamma)
        return jt.relax(model, [[40.0, 100.0]], [0.0, 0.02]).ys[-1, 0, 0]

    def logistic(gamma):
        rate = (2 * 0.7**gamma - 1) * 140
        limit = rate / 0.7**gamma
        return limit / (1 + (limit / 40 - 1) * jax.numpy.exp(-rate * 0.02))

    np.testing.assert_allclose(jax.hessian(stopped)(0.9), jax.hessian(logistic)(0.9), rtol=1e-6)
