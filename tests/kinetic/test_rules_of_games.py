"""The experiments' rules of games, against their closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtraffic as jt
from experiments.calibration.rules_of_games import Delta, FollowTheLeader
from tests.kinetic.builders import central_differences, quick_jit, solve

S = np.array([0.0, 0.05, 0.3, 0.45, 0.55, 0.7, 0.9, 1.0])


def cars(games, classes, alpha=1.0):
    speeds = np.linspace(0, 100, classes)
    return jt.Model(speeds, [jt.Vehicle("car", 5.0, classes)], alpha, games=games)


@pytest.mark.parametrize("classes", [4, 7])
def test_the_delta_model_has_one_mean_on_every_lattice_that_holds_its_gain(classes):
    s, below, mean = S[1:], 0, 0
    for _ in range(3):  # The fraction below each cut, for R = s and P = 1 − s.
        below = (2 * s - 1 + np.sqrt((2 * s - 1) ** 2 + 4 * s * (1 - s) * below)) / (2 * s)
        mean += (1 - below) * 100 / 3
    found = solve(cars(Delta(1 / 3), classes), 200 * s[:, None])
    np.testing.assert_allclose(found.speed, mean, atol=1e-6)


def test_a_gain_between_two_classes_keeps_its_mean():
    model = cars(Delta(0.4), 4)
    table = jt.table_of_games(model, 0.25)
    np.testing.assert_allclose(model.speeds @ table[:, 0, 3], 0.75 * 40)


def test_following_has_its_mean_on_any_lattice_and_its_spread_on_a_fine_one():
    P, errors = 0.9 * (1 - S), []
    mean = P / (P + (1 - P) ** 2)
    spread = 100 * np.sqrt(mean * (1 - mean) * 0.3 / 2.3)
    for classes in (6, 21):
        found = solve(cars(FollowTheLeader(0.3), classes, 0.9), 200 * S[:, None])
        np.testing.assert_allclose(found.speed, 100 * mean, atol=1e-7)
        errors.append(np.abs(found.speed_sd - spread)[2:-1].max())
    assert errors[1] < min(errors[0] / 4, 1)


@pytest.mark.parametrize("rule", [Delta, FollowTheLeader])
def test_both_moments_of_a_mixture_have_their_jacobian(rule):
    @quick_jit
    def moments(x):
        vehicles = [jt.Vehicle("car", x[2], 5), jt.Vehicle("truck", 12.0, 4)]
        model = jt.Model(np.linspace(0, 100, 5), vehicles, x[1], games=rule(x[0]))
        found = jt.equilibrium(model, np.linspace(0, 140, 20)[:, None] * [[0.9, 0.1]])
        return jnp.stack([found.speed, found.speed_sd])

    x = np.array([0.3, 0.9, 5.0])
    slopes = quick_jit(jax.jacfwd(moments.__wrapped__))(x)
    np.testing.assert_allclose(slopes, central_differences(moments, x, 1e-6), rtol=1e-5, atol=1e-5)
