"""Ways of computing this model that look right and are not."""

import numpy as np
import pytest

from tests.kinetic.builders import model_of, solve_with_gradient
from tests.kinetic.oracle import Dense

# With a length of 1000 m and a top speed of 1, density is occupancy.
UNIT = Dense([0, 0.5, 1], (3,), (1000.0,))


def at(s, method, dense=UNIT):
    return solve_with_gradient(model_of(dense), np.array([s]), method)


@pytest.mark.parametrize("method", ["auto", "ode"])
def test_density_has_its_derivative_although_it_enters_through_the_initial_state(method):
    _, by_model, by_density = at(0.7, method)
    assert float(by_density[0]) == pytest.approx(-0.800730, abs=1e-6)
    assert float(by_model.gamma) == pytest.approx(0.262251, abs=1e-6)


@pytest.mark.parametrize("method", ["auto", "ode"])
@pytest.mark.parametrize("alpha", [1.0, 1 - 1e-9])
def test_no_solver_stays_on_the_unstable_root_with_everyone_at_top_speed(alpha, method):
    assert not UNIT.collision(np.array([[0, 0, 0.7]])).any()
    result = at(0.7, method, Dense(UNIT.speeds, UNIT.classes, UNIT.lengths, alpha))[0]
    assert float(result.f[0, 0]) == pytest.approx(0.4)


@pytest.mark.parametrize("method", ["auto", "ode"])
def test_the_critical_point_itself_is_solved(method):
    assert float(at(0.5, method)[0].flux) == pytest.approx(0.5, abs=1e-12)


@pytest.mark.parametrize("offset", [-1e-2, -1e-3, -3e-4, -1e-4, -1e-6, 1e-6, 1e-4, 3e-4, 1e-3])
def test_near_the_critical_point_integration_is_right(offset):
    integrated, exact = (at(0.5 + offset, method)[0] for method in ("ode", "auto"))
    np.testing.assert_allclose(integrated.f, exact.f, rtol=0, atol=1e-9)


def test_the_slope_is_unbounded_just_above_the_critical_point_only_at_alpha_one():
    slopes = [float(at(0.5 + offset, "auto")[2][0]) for offset in (1e-2, 1e-4, 1e-6)]
    assert slopes == pytest.approx([-3.4, -26, -251], rel=0.02)
    rough_road = Dense(UNIT.speeds, UNIT.classes, UNIT.lengths, 0.95)
    assert max(abs(at(s, "auto", rough_road)[2][0]) for s in np.linspace(0.4, 0.6, 101)) < 3


@pytest.mark.parametrize("method", ["auto", "ode"])
@pytest.mark.parametrize("s", [0.0, 0.2], ids=["0 to the power gamma", "square root of 0"])
def test_the_backward_pass_is_finite_where_classes_are_empty(s, method):
    _, by_model, by_density = at(s, method, Dense(UNIT.speeds, UNIT.classes, UNIT.lengths, 1, 0.5))
    assert float(by_density[0]) == pytest.approx(1)
    assert float(by_model.gamma) == pytest.approx(0, abs=1e-12)
