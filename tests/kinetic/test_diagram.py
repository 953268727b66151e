from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq

import jaxtraffic as jt
from tests.kinetic.builders import central_differences, changed, densities, model_of, quick_jit
from tests.kinetic.oracle import Dense, table_one

UNEVEN = Dense([0, 20, 100], (3, 2), (4.0, 12.0))


def test_a_sweep_pairs_every_mixture_with_every_occupancy():
    dense, space, s = table_one(0.9), np.array([[2.0, 1], [1, 2]]), np.array([0, 0.3, 0.8])
    sweep = quick_jit(lambda m: jt.diagram(m, space[:, None], s, by="space"))(model_of(dense))
    sweep = jax.device_get(sweep)
    assert sweep.flux.shape == (2, 3)
    assert sweep.converged.all()
    for k, j in [(0, 1), (0, 2), (1, 1), (1, 2)]:
        density = densities(dense.lengths, space[k], s[j])
        fluxes = dense.equilibrium(density) @ dense.speeds
        np.testing.assert_allclose(sweep.population_density[k, j], density)
        np.testing.assert_allclose(sweep.population_flux[k, j], fluxes)
        np.testing.assert_allclose(sweep.population_speed[k, j], fluxes / density)
        assert sweep.flux[k, j] == pytest.approx(fluxes.sum())
        assert sweep.speed[k, j] == pytest.approx(fluxes.sum() / density.sum())
    assert not sweep.flux[:, 0].any()
    assert 50 < sweep.speed[1, 0] < sweep.speed[0, 0] < 100


def test_random_shares_divide_the_space_uniformly():
    shares = quick_jit(lambda k: jt.random_shares(k, jt.Model.paper(), (4000,)))(jax.random.key(0))
    np.testing.assert_allclose(np.sum(np.asarray(shares), axis=-1), 1)
    space = np.asarray(shares) * [4, 12]
    quartiles = np.quantile(space[:, 0] / space.sum(axis=-1), [0.25, 0.5, 0.75])
    np.testing.assert_allclose(quartiles, [0.25, 0.5, 0.75], atol=0.03)


@quick_jit
def peak_with_slopes(model, x):
    """Capacity, critical density and occupancy for x = (α, γ, trucks' share of the space)."""

    def peak(x):
        road = changed(model, alpha=x[0], gamma=x[1])
        result = jt.capacity(road, jnp.stack([1 - x[2], x[2]]), by="space")
        return (jnp.stack([result.flux, result.density, result.occupancy]),) * 2

    return jax.jacrev(peak, has_aux=True)(x)[::-1]


@pytest.mark.parametrize(
    ("dense", "x", "side"),
    [
        (table_one(), (0.8, 0.9, 0.3), None),
        (table_one(), (0.3, 1.0, 0.3), None),
        (table_one(), (1.0, 0.6, 0.3), 0),
        (UNEVEN, (1.0, 4.0, 0.4), -1),
        (table_one(), (1.0, 0.1, 0.3), 1),
    ],
    ids=["smooth", "low alpha", "at the transition", "below it", "above it"],
)
def test_capacity_is_the_highest_flux_and_has_the_right_derivatives(dense, x, side):
    model, x = model_of(dense), np.array(x)
    (flux, density, s), slopes = jax.device_get(peak_with_slopes(model, x))
    if side is not None:
        assert np.sign(round(s - 0.5 ** (1 / x[1]), 12)) == side

    def reference(s):
        road = replace(dense, alpha=x[0], gamma=x[1])
        return np.sum(road.equilibrium(densities(road.lengths, [1 - x[2], x[2]], s)) @ road.speeds)

    assert density == pytest.approx(densities(dense.lengths, [1 - x[2], x[2]], s).sum())
    assert flux > max(map(reference, [s - 0.003, s + 0.003, 0.1, 0.4, 0.6, 0.9]))
    assert flux == pytest.approx(
        reference(s - 0.003 * (side == 0)), rel=0.01 if side == 0 else 1e-9
    )

    free = slice(int(x[0] == 1), 3)  # α = 1 has no central difference.

    def peak(y):
        return peak_with_slopes(model, np.hstack([x[: free.start], y]))[0]

    differences = central_differences(peak, x[free], 3e-4)
    np.testing.assert_allclose(slopes[0, free], differences[0], rtol=1e-4)
    np.testing.assert_allclose(slopes[1:, free], differences[1:], rtol=5e-3, atol=1e-4)


def test_a_road_on_which_nobody_moves_has_no_capacity():
    (flux, _, _), slopes = peak_with_slopes(model_of(table_one()), np.array([0.0, 1.0, 0.3]))
    assert flux == 0
    assert np.abs(slopes).max() < 1e4


@jax.tree_util.register_pytree_node_class
class Triangle:
    """Any pytree with these three members has diagrams. This one's peak is a corner."""

    names, lengths = ("car",), np.array([5.0])

    def __init__(self, free, wave):
        self.free, self.wave = free, wave

    def mean_speeds(self, shares, s):
        return jnp.minimum(self.free, self.wave * (1 / jnp.maximum(s, 1e-3) - 1))[..., None]

    def tree_flatten(self):
        return (self.free, self.wave), None

    @classmethod
    def tree_unflatten(cls, _, leaves):
        return cls(*leaves)


def test_a_corner_moves_with_the_crossing_of_its_two_sides():
    def ours(x):
        peak = jt.capacity(Triangle(*x))
        return (jnp.stack([peak.flux, peak.density]),) * 2

    def exact(x):
        return np.array([x[0], 1]) * 200 * x[1] / x.sum()

    x = np.array([100.0, 20.0])
    slopes, values = quick_jit(jax.jacfwd(ours, has_aux=True))(x)
    np.testing.assert_allclose(values, exact(x), rtol=1e-8)
    np.testing.assert_allclose(slopes, central_differences(exact, x), rtol=1e-4)


def test_a_peak_on_the_transition_has_its_derivative_with_a_rate_too():
    def flux(gamma):
        model = jt.Model([0, 100], [jt.Vehicle("car", 5, 2)], 1, gamma, rate=jnp.ones_like)
        return jt.capacity(model).flux

    # The capacity is 20,000 × 2^(−1/γ).
    value, slope = quick_jit(lambda g: jax.jvp(flux, (g,), (1.0,)))(1.0)
    np.testing.assert_allclose([value, slope], [10_000, 10_000 * np.log(2)], rtol=1e-6)


def test_derivatives_of_the_capacity_hold_in_float32_at_and_near_alpha_1():
    @quick_jit
    def derivatives(alpha, gamma):
        def flux(gamma):
            speeds, length = (np.array(x, alpha.dtype) for x in ([0, 50, 100], 5))
            model = jt.Model(speeds, [jt.Vehicle("car", length, 3)], alpha, gamma)
            return jt.capacity(model, np.ones(1, alpha.dtype)).flux

        slope = lambda g: jax.jvp(flux, (g,), (jnp.ones_like(g),))[1]  # noqa: E731
        return jax.jvp(slope, (gamma,), (jnp.ones_like(gamma),))

    # The first two are from float64, and the last is of 20,000 × 2^(−1/γ).
    for alpha, second in [(0.9999, -12_833), (0.999999, -12_899), (1.0, -12_904.6)]:
        found = derivatives(np.float32(alpha), np.float32(0.8))
        assert found[1].dtype == np.float32
        assert float(found[1]) == pytest.approx(second, rel=0.005)
    assert float(found[0]) == pytest.approx(9107.27, rel=0.001)


def test_a_peak_on_the_transition_of_an_own_law_with_the_gap_term_is_exact():
    def ours(x):
        law = lambda s, alpha, gamma: ((1 - s) ** x[0], 0)  # noqa: E731
        model = jt.Model(
            [0, 50, 100], [jt.Vehicle(n, 4 + 8 * n, 3) for n in (0, 1)], kappa=x[1], law=law
        )
        return (jt.capacity(model, [3, 1]).flux,) * 2

    def exact(x):
        u, felt = 1 - 0.5 ** (1 / x[0]), 4 + 2 * x[1]
        return 100 * 1000 / (6 + felt * (1 - u) / u)

    x = np.array([1.7, 0.3])
    slopes, value = quick_jit(jax.grad(ours, has_aux=True))(x)
    np.testing.assert_allclose(value, exact(x), rtol=1e-12)
    np.testing.assert_allclose(slopes, central_differences(exact, x), rtol=1e-6)


def test_a_peak_on_the_transition_of_laws_by_vehicle_is_exact():
    def ours(x):
        laws = [lambda s, alpha, gamma: (1 - s, 0), lambda s, alpha, gamma: (1 - x * s, 0)]
        vehicles = [jt.Vehicle(p, 5, 3, law=law) for p, law in enumerate(laws)]
        return (jt.capacity(jt.Model([0, 50, 100], vehicles), [1, 3]).flux,) * 2

    def exact(x):
        """Free flow ends where the mean of (1 − P)/P reaches 1."""
        s = brentq(lambda s: s / (1 - s) + 3 * x[0] * s / (1 - x[0] * s) - 4, 0, 0.9, xtol=1e-15)
        return 100 * 200 * s

    slope, value = quick_jit(jax.jacfwd(ours, has_aux=True))(0.7)
    np.testing.assert_allclose(value, exact([0.7]), rtol=1e-12)
    np.testing.assert_allclose(slope, central_differences(exact, [0.7]), rtol=1e-6)
