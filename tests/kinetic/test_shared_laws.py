"""A law that all populations share, and the gap term, on the fast solvers."""

from dataclasses import replace

import equinox as eqx
import jax
import numpy as np
import pytest

import jaxtraffic as jt
from tests.kinetic.builders import central_differences, densities, model_of, quick_jit, solve
from tests.kinetic.oracle import table_one

OCCUPANCIES = np.array([0.05, 0.3, 0.6, 0.95, 1, 0])
DENSITIES = densities((4, 12), np.random.default_rng(2).exponential(size=(6, 2)), OCCUPANCIES)


class Flexible(eqx.Module):
    """With (0, 1) it is the γ-law. Otherwise it can brake on an empty road, or never."""

    dawdling: np.ndarray
    braking: np.ndarray

    def __call__(self, s, alpha, gamma):
        return alpha * (1 - s**gamma), self.dawdling * (1 - s) + self.braking * (1 - alpha) * s


def both(alpha, gamma, dawdling, braking, kappa):
    law = Flexible(np.array(dawdling, float), np.array(braking, float))
    dense = table_one(alpha, gamma, laws=(law, law), kappa=kappa)
    return model_of(dense, shared=law), dense


@pytest.mark.parametrize("alpha", [1.0, 0.9, 0.3])
def test_the_gamma_law_as_ones_own_agrees_with_the_built_in_one(alpha):
    own = solve(both(alpha, 0.7, 0, 1, kappa=1)[0], DENSITIES)
    expected = solve(model_of(table_one(alpha, 0.7)), DENSITIES)
    for ours, theirs in zip(jax.tree.leaves(own), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-10, atol=1e-10)


@pytest.mark.parametrize("x", [(0.8, 0.7, 0.2, 0.5, 0.3), (0.8, 1.5, 0, 0, 0), (1, 1, 0, 1, 0.6)])
def test_other_laws_and_the_gap_term_agree_with_the_dense_tables(x):
    model, dense = both(*x)
    result = jax.device_get(solve(model, DENSITIES))
    assert result.converged.all()
    for f, point in zip(result.f[:4], DENSITIES, strict=False):
        np.testing.assert_allclose(f, dense.equilibrium(point), atol=1e-9 * point.sum())
    for p, alone in enumerate(1e-13 * np.eye(2)):
        speed = dense.equilibrium(alone)[p] @ dense.speeds / 1e-13
        assert result.population_speed[-1, p] == pytest.approx(speed, rel=1e-7)
    f = dense.spread_evenly(DENSITIES[1])
    np.testing.assert_allclose(quick_jit(jt.collision)(model, f), dense.collision(f), atol=1e-10)


@pytest.mark.parametrize("derivative", [jax.jacfwd, jax.grad])
def test_derivatives_reach_the_laws_parameters_and_survive_an_empty_road(derivative):
    x, shares = np.array([0.8, 0.7, 0.1, 0.5, 0.3]), np.array([0.8, 0.2])

    def ours(model, density):
        s = density * (shares @ model.lengths) / 1000
        return (density * (model.mean_speeds(shares, s) @ shares)).sum()

    def reference(x):
        dense = replace(both(*x[:5])[1], lengths=x[5:])
        return np.sum(dense.equilibrium(70 * shares) @ dense.speeds)

    slopes = quick_jit(derivative(ours))(both(*x)[0], np.array([0.0, 70.0]))
    found = [slopes.alpha, slopes.gamma, *jax.tree.leaves(slopes.law), slopes.kappa]
    expected = central_differences(reference, [*x, 4, 12])
    np.testing.assert_allclose([*found, *slopes.lengths], expected, rtol=1e-6)


def test_the_closed_form_gives_no_answer_where_a_law_brakes():
    result = solve(both(0.8, 1, 0, 1, kappa=1)[0], DENSITIES[:2], "closed-form")
    assert list(result.status) == [jt.Status.NOT_CONVERGED] * 2


def overshooting(s, alpha, gamma):
    return 1 - 2 * s, 0


@pytest.mark.parametrize(
    "call",
    [
        lambda model: jt.equilibrium(model, [[20], [150], [120]]),
        lambda model: jt.diagram(model, occupancy=[0.1, 0.75, 0.6]),
        lambda model: jt.collision(model, [[60, 60]]),
        lambda model: jt.table_of_games(model, 0.6),
    ],
)
def test_a_law_that_is_no_probability_is_an_error_that_says_where(call):
    model = jt.Model([0, 100], [jt.Vehicle("car", 5, 2)], law=overshooting)
    with pytest.raises(jt.InputError, match=r"at occupancy 0.6: it gives P = -0.2 and Q = 0\."):
        call(model)
    with pytest.raises(jt.InputError, match=r"at occupancy 0\.501"):
        jt.capacity(model)
    assert list(solve(model, np.array([[20.0], [120]])).status) == [0, jt.Status.INVALID_INPUT]
