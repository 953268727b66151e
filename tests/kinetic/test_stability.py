"""Growth rates, against the dispersion relation of two speeds, which is solved by hand."""

import jax
import numpy as np
import pytest

import jaxtraffic as jt
from tests.kinetic.builders import central_differences, changed, quick_jit
from tests.kinetic.oracle import UNUSUAL, two_speed_growth_rate

TWO_SPEEDS = jt.Model([0, 100], [jt.Vehicle("car", 5.0, 2)], eta=25)


@quick_jit
def rates(model, density, wavelength, look_ahead):
    return jt.growth_rate(model, density, wavelength_km=wavelength, look_ahead_m=look_ahead)


def test_a_batch_has_the_roots_of_the_dispersion_relation():
    s, wavelengths = np.array([0.55, 0.6, 0.75, 0.9]), np.array([0.05, 1, 2])
    for d in (0.0, 30.0):
        found = rates(TWO_SPEEDS, 200 * s[:, None, None], wavelengths, d)
        exact = [[two_speed_growth_rate(x, 25, d, km) for km in wavelengths] for x in s]
        np.testing.assert_allclose(found, exact, rtol=1e-9)
    assert found[1, 2] == pytest.approx(67.0169 + 228.2779j, abs=1e-4)


def test_long_waves_spread_at_the_chapman_enskog_diffusion():
    s, k = np.array([0.6, 0.75, 0.9]), 0.01
    sigma = rates(changed(TWO_SPEEDS, eta=50), 200 * s[:, None], 2 * np.pi / k, 30.0)
    tau = 0.005 / (50 * s * (2 * s - 1))
    np.testing.assert_allclose(-sigma.real / k**2, 3 / (2 * s - 1) - 2e4 * tau, rtol=1e-3)


def test_long_waves_move_at_the_slope_of_the_diagram_with_a_rate_of_ones_own():
    model = jt.Model([0, 40, 100], [jt.Vehicle("car", 5, 3)], 0.8, eta=20, rate=UNUSUAL.rate)
    flux = quick_jit(lambda density: jt.equilibrium(model, density).flux)
    sigma = rates(model, np.array([130.0]), 2000 * np.pi, 50.0)
    np.testing.assert_allclose(-1000 * sigma.imag, central_differences(flux, [130.0]), rtol=1e-5)


def test_two_equal_populations_grow_as_one():
    twins = jt.Model([0, 100], [jt.Vehicle(name, 5.0, 2) for name in "ab"], eta=25)
    found = rates(twins, np.array([90.0, 30.0]), 2.0, 30.0)
    assert found == pytest.approx(two_speed_growth_rate(0.6, 25, 30, 2), rel=1e-9)


def test_the_gradient_is_that_of_the_exact_root():
    def ours(x):
        model = changed(TWO_SPEEDS, eta=x[1])
        return jt.growth_rate(model, 200 * x[:1], wavelength_km=x[3], look_ahead_m=x[2]).real

    x = np.array([0.6, 25, 30, 2])
    exact = central_differences(lambda x: two_speed_growth_rate(*x).real, x)
    np.testing.assert_allclose(quick_jit(jax.grad(ours))(x), exact, rtol=1e-6)


def test_invalid_values_are_nan_where_traced():
    density = np.array([[120.0], [120.0], [250.0], [120.0]])
    found = rates(TWO_SPEEDS, density, np.array([2, 0.0, 2, 2]), np.array([30, 30, 30, -1.0]))
    assert np.isnan(found).tolist() == [False, True, True, True]


@pytest.mark.parametrize(
    ("wavelength", "look_ahead", "message"),
    [(0, 30, "wavelength_km"), (1, -1, "look_ahead_m"), ([1, 2, 3], 30, "don't broadcast")],
)
def test_invalid_values_are_errors_where_known(wavelength, look_ahead, message):
    with pytest.raises(jt.InputError, match=message):
        jt.growth_rate(TWO_SPEEDS, [[9], [8]], wavelength_km=wavelength, look_ahead_m=look_ahead)


def test_waves_ask_for_an_eta_that_nobody_chose_and_take_the_one_passed():
    model, road = jt.Model([0, 100], TWO_SPEEDS.vehicles), {"length_km": 1, "look_ahead_m": 50}
    f0 = np.linspace([[60, 40]], [[20, 50]], 20)
    with pytest.raises(jt.InputError, match="Pass eta"):
        rates(model, np.array([120.0]), 2.0, 30.0)
    with pytest.raises(jt.InputError, match="Pass eta"):
        jt.evolve(model, f0, [0, 0.001], **road)
    with pytest.raises(jt.InputError, match="eta must be positive"):
        jt.evolve(model, f0, [0, 0.001], eta=0, **road)
    for either in (model, TWO_SPEEDS):
        found = jt.growth_rate(either, [120.0], wavelength_km=2, look_ahead_m=30, eta=40)
        assert found == pytest.approx(two_speed_growth_rate(0.6, 40, 30, 2), rel=1e-9)
    passed = jt.evolve(model, f0, [0, 0.001], eta=25, **road)
    np.testing.assert_allclose(passed.ys, jt.evolve(TWO_SPEEDS, f0, [0, 0.001], **road).ys)
