"""The equation in space, against small waves, Riemann problems and the dense tables."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtraffic as jt
from tests.kinetic.builders import (
    central_differences,
    changed,
    densities,
    model_of,
    quick_jit,
    solve,
)
from tests.kinetic.oracle import UNUSUAL, table_one, two_speed_growth_rate

CARS = jt.Model([0, 50, 100], [jt.Vehicle("car", 5.0, 3)], alpha=0.9, eta=20)
MIXED = table_one(0.9, eta=20)


@quick_jit
def run(model, f0, ts, length_km, look_ahead_m, ends=None):
    return jt.evolve(model, f0, ts, length_km=length_km, look_ahead_m=look_ahead_m, ends=ends).ys


def centres(cells):
    return (np.arange(cells) + 0.5) / cells


def mixed_road(s):
    """Cars and trucks at these occupancies, spread evenly over their classes."""
    return np.array([MIXED.spread_evenly(x) for x in densities(MIXED.lengths, [3, 1], s)])


def test_a_small_wave_grows_at_the_analytic_rate_with_an_error_of_second_order():
    model, ts = jt.Model([0, 100], [jt.Vehicle("car", 5.0, 2)], eta=25), np.array([0, 0.02, 0.03])

    def error(cells):
        mode = np.exp(2j * np.pi * centres(cells))
        f0 = (120 + 1e-3 * mode.real[:, None, None]) * np.array([[[1 / 3, 2 / 3]]])
        # The other mode has died by the second time.
        _, first, last = np.sum(run(model, f0, ts, 2.0, 30.0), axis=(2, 3)) @ mode.conj()
        return abs(np.log(last / first) / 0.01 - two_speed_growth_rate(0.6, 25, 30, 2))

    coarse, fine = error(100), error(200)
    assert fine < 0.5  # Of |σ| = 238 an hour.
    assert coarse / fine > 3.5


@pytest.mark.parametrize(("left", "right"), [(0.25, 0.8), (0.8, 0.25)], ids=["tail", "head"])
def test_an_open_road_tends_to_oshers_solution_as_the_scales_shrink_together(left, right):
    s = np.linspace(left, right, 1001)
    states = solve(CARS, 200 * s[:, None])
    flux, ends = np.asarray(states.flux) / 200, np.asarray(states.f)[[0, -1]]

    def error(cells):
        speeds, look_ahead_m = (2 * centres(cells) - 0.8) / 0.01, 5 * 2000 / cells
        exact = s[np.argmin(np.sign(right - left) * (flux - np.outer(speeds, s)), axis=1)]
        model, f0 = changed(CARS, eta=1e4 / look_ahead_m), ends[(speeds > 0).astype(int)]
        ys = run(model, f0, np.array([0, 0.01]), 2.0, look_ahead_m, ends)
        return np.abs(np.sum(ys[-1], axis=(1, 2)) / 200 - exact).mean()

    coarse, fine = error(200), error(800)
    assert fine < 0.04  # The jump is 0.55, and d is 12.5 m.
    assert coarse / fine > 2


def test_two_equal_populations_move_as_one():
    twins = jt.Model(CARS.speeds, [jt.Vehicle(name, 5.0, 3) for name in "ab"], 0.9, eta=20)
    density = 110 + 60 * np.sin(2 * np.pi * centres(40))
    f0, ts = density[:, None, None] * np.array([[[0.2, 0.3, 0.5]]]), np.array([0, 0.01])
    shares = np.array([0.3, 0.7])[None, :, None]
    whole, parts = run(CARS, f0, ts, 1.0, 50.0), run(twins, f0 * shares, ts, 1.0, 50.0)
    np.testing.assert_allclose(parts, whole * shares[None], atol=1e-10)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_traffic_that_runs_into_a_full_jam_keeps_its_mass_and_fits_on_the_road(dtype):
    f0 = mixed_road(np.repeat([0.0, 0.45, 1.0, 0.3], 10)).astype(dtype)
    ys = np.asarray(run(model_of(MIXED), f0, np.linspace(0, 0.05, 30), 1.0, 30.0))
    s, noise = ys.sum(axis=-1) @ MIXED.lengths / 1000, 100 * np.finfo(dtype).eps
    assert ys.dtype == dtype
    assert ys.min() >= 0
    assert 0.99 < s[1:].max() <= 1 + noise
    # So neither bound was kept by cutting vehicles off.
    np.testing.assert_allclose(ys.sum(axis=(1, 3)) / f0.sum(axis=(0, 2)), 1, rtol=noise)


def test_a_uniform_road_follows_the_dense_tables_with_laws_and_a_rate():
    f0, ts = UNUSUAL.spread_evenly([60.0, 10.0, 20.0]), np.array([1, 1.002, 1.02])
    ys = run(model_of(UNUSUAL), np.stack([f0] * 4), ts, 0.02, 50.0)
    for cell in range(4):
        np.testing.assert_allclose(ys[:, cell], UNUSUAL.trajectory(f0, ts), atol=1e-3)


def test_without_braking_a_congested_road_can_stay_at_top_speed():
    f0, ts = np.tile([0, 0, 140.0], (40, 1, 1)), np.array([0, 0.05])
    ideal, braking = (run(changed(CARS, alpha=x), f0, ts, 1.0, 50.0)[-1] for x in (1, 0.999))
    np.testing.assert_array_equal(ideal, f0)
    np.testing.assert_allclose(braking[0], table_one(0.999).equilibrium([175, 0])[:1] * 0.8, 1e-6)


def spread(x, hours=0.005, **options):
    """The variance of the cars' density, for x = (η, d, α, γ, truck length, road length)."""
    vehicles = [jt.Vehicle("car", 4.0, 3), jt.Vehicle("truck", x[4], 2)]
    model = jt.Model([0, 50, 100], vehicles, x[2], x[3], eta=x[0])
    f0 = mixed_road(0.5 + 0.2 * np.sin(2 * np.pi * centres(30) + 0.3))
    ys = jt.evolve(model, f0, [0, hours], length_km=x[5], look_ahead_m=x[1], **options).ys
    return ys[-1, :, 0].sum(axis=-1).var()


def test_derivatives_in_both_modes_match_finite_differences():
    x = np.array([20, 50, 0.9, 0.8, 12, 1.0])
    differences = central_differences(quick_jit(spread), x, 1e-7)
    np.testing.assert_allclose(quick_jit(jax.grad(spread))(x), differences, rtol=1e-5)
    forward = jax.jacfwd(lambda x: spread(x, adjoint=diffrax.ForwardMode()))
    np.testing.assert_allclose(quick_jit(forward)(x), differences, rtol=1e-5)


def test_a_gradient_keeps_as_much_for_a_long_run_as_for_a_short_one():
    def kept(hours, max_steps):
        pullback = jax.eval_shape(
            lambda x: jax.vjp(lambda x: spread(x, hours, max_steps=max_steps), x)[1], np.ones(6)
        )
        return sum(leaf.size for leaf in jax.tree.leaves(pullback))

    assert kept(0.05, 10**3) == kept(50.0, 10**6) > 0


def test_an_invalid_run_in_a_batch_is_nan_and_spares_the_others():
    f0, ts = mixed_road(np.linspace(0.2, 0.8, 40)), np.array([0, 0.01])

    def one(eta, look_ahead_m, scale):
        model = changed(model_of(MIXED), eta=eta)
        return jt.evolve(model, scale * f0, ts, length_km=1, look_ahead_m=look_ahead_m).ys

    cases = np.array([[20, 50, 1], [1e9, 50, 1], [20, 10, 1], [20, 50, 2], [-1, 50, 1.0]])
    ys = quick_jit(jax.vmap(one))(*cases.T)
    assert np.isnan(ys[1:]).all()
    np.testing.assert_allclose(
        ys[0], run(model_of(MIXED), f0, ts, 1.0, 50.0), 1e-10, equal_nan=False
    )


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        ({"ts": [0, 900]}, r"needs 12,000,00\d steps.*in hours"),
        ({"look_ahead_m": 10}, "Cells of 25 m are too coarse.*at least 100 cells"),
        ({"look_ahead_m": 0}, "look_ahead_m must be positive"),
        ({"length_km": [1, 2]}, "length_km must be one number"),
        ({"ts": [1, 0]}, "increasing"),
        ({"f0": np.ones((1, 3))}, r"\(cells, M, n\)"),
        ({"f0": np.full((40, 1, 3), 70.0)}, "don't fit"),
        ({"ends": np.ones((1, 3))}, "two states"),
        ({"max_steps": 1e6}, "whole number"),
    ],
)
def test_invalid_values_are_errors_where_known(wrong, message):
    right = {"f0": np.ones((40, 1, 3)), "ts": [0, 0.01], "length_km": 1, "look_ahead_m": 50}
    with pytest.raises(jt.InputError, match=message):
        jt.evolve(CARS, **right | wrong)


def test_a_negative_rate_is_an_error():
    model = jt.Model(CARS.speeds, CARS.vehicles, rate=lambda difference: jnp.cos(difference / 40))
    with pytest.raises(jt.SolveError, match="rate is positive"):
        jt.evolve(model, np.ones((4, 1, 3)), [0, 0.001], length_km=0.1, look_ahead_m=50, eta=1)
