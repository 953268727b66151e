"""The solver against exact solutions and hand calculations.

Compiling dominates the time, so tests share models and grids where they can.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtraffic as jt
from jaxtraffic.macroscopic.classical import ClassicalDiagram
from jaxtraffic.macroscopic.road import simulate
from jaxtraffic.macroscopic.scenario import Event, Scenario
from tests.macroscopic.riemann import riemann_error

TRIANGLE = ClassicalDiagram("triangular", free_speed=100, wave_speed=20, jam_density=120)
GREENSHIELDS = jt.BenzoniColombo([8.0], [100.0])


def kinetic(alpha):
    return jt.Model([0, 50, 100], [jt.Vehicle("car", 7.0, 3), jt.Vehicle("truck", 15.0, 2)], alpha)


def closure(demand, lanes=2.0, minutes=(10, 30), km=(8, 8.5)):
    events = [Event(km=km, minutes=minutes, lanes=lanes)]
    return Scenario(length_km=10, minutes=75, lanes=3, demand=demand, events=events)


def on_road(result):
    width = result.km[1] - result.km[0]
    return np.einsum("tx,txp->tp", result.lanes, result.density) * width


@pytest.mark.parametrize(
    ("model", "cases", "tolerance"),
    [
        (GREENSHIELDS, [(0.1, 0.7), (0.9, 0.2), (1.0, 0.0)], 0.004),
        # This flux is not concave: each solution is a shock joined to a fan.
        (
            jt.Model([0, 50, 100], [jt.Vehicle("car", 7.0, 3)], 0.9),
            [(0.95, 0.1), (0.4, 0.98)],
            0.004,
        ),
        # This one falls from its peak with infinite slope. Its straight free branch carries a
        # contact, which converges only as the root of the cell size.
        (jt.Model([0, 50, 100], [jt.Vehicle("car", 7.0, 3)], 1.0), [(0.95, 0.1)], 0.012),
    ],
    ids=["greenshields", "kinetic", "kinetic at alpha 1"],
)
def test_converges_to_the_entropy_solution(model, cases, tolerance):
    for left, right in cases:
        coarse, fine = (riemann_error(model, left, right, cells) for cells in (200, 800))
        assert fine < min(tolerance, coarse / 1.8)


def test_converges_where_the_flux_has_two_peaks():
    wavy = Wavy()
    for left, right in [(0.25, 0.75), (0.5, 0.05), (0.95, 0.45), (0.0, 1.0), (1.0, 0.0)]:
        assert riemann_error(wavy, left, right, 800) < 0.004


class Wavy(eqx.Module):
    names = ("vehicle",)

    @property
    def lengths(self):
        return jnp.array([8.0])

    def mean_speeds(self, shares, occupancy):
        s = occupancy[..., None]
        return 80 * (1 - s) * (1 - 0.6 * jnp.exp(-(((s - 0.48) / 0.12) ** 2)))


def test_two_populations_on_a_ring_agree_with_lax_friedrichs_in_float32():
    model = jt.BenzoniColombo(np.float32([6, 15]), np.float32([110, 80]))
    left, right = np.array([80.0, 2.0]), np.array([5.0, 15.0])
    scenario = Scenario(length_km=4, minutes=0.5, initial_density=[left, right], ring=True)
    ours = simulate(model, scenario, cell_metres=5).density[-1]
    assert ours.dtype == np.float32
    np.testing.assert_allclose(ours.mean(axis=0), (left + right) / 2, rtol=1e-5)

    cells, steps = 8000, 2000
    density = np.repeat([left, right], cells // 2, axis=0)
    for _ in range(steps):
        flux = density * [110, 80] * (1 - density @ [0.006, 0.015])[:, None]
        ratio = (0.5 / 60 / steps) / (4 / cells)
        density = (
            np.roll(density + ratio * flux, 1, 0) + np.roll(density - ratio * flux, -1, 0)
        ) / 2
    reference = density.reshape(800, -1, 2).mean(axis=1)
    assert np.all(np.abs(ours - reference).mean(axis=0) < 0.02 * reference.mean(axis=0))


def test_closure_agrees_with_the_hand_calculation():
    # Capacity is 2,000 a lane. 5,000 arrive at 50 veh/km; the queue passes 4,000 at 160 veh/km.
    # Its tail goes back at 1000/110 km/h, and after 20 minutes its head follows at 20.
    result = simulate(TRIANGLE, closure([5000.0], km=(8, 8.05)))
    tail_speed = 1000 / 110
    np.testing.assert_allclose(result.queue_km.max(), tail_speed / 3, rtol=0.04)
    np.testing.assert_allclose(result.cleared_at, 10 + 20 * 20 / (20 - tail_speed), atol=1)
    # 333 vehicles build up in 20 minutes, and take 20 more to go.
    np.testing.assert_allclose(result.delay, 1000 / 3 * (40 / 60) / 2, rtol=0.005)
    np.testing.assert_allclose(np.diff(result.left[[60, 100], 0]) * 6, 4000, rtol=1e-6)
    np.testing.assert_allclose(result.density[100, 150], 160 / 3, rtol=1e-4)


def test_short_closure_is_not_lost_between_cell_centres():
    delays = [simulate(TRIANGLE, closure([5000.0], km=(8, end))).delay for end in (8.001, 8.05)]
    np.testing.assert_allclose(*delays)


def test_free_flow_has_no_queue_and_no_delay():
    result = simulate(TRIANGLE, closure([3000.0]))
    assert result.cleared_at == 0
    np.testing.assert_allclose(result.delay, 0, atol=1e-8)


def test_a_week_s_delay_in_float32_is_that_of_float64():
    def delay():
        vehicles = [jt.Vehicle("car", 6.5, 4), jt.Vehicle("truck", 15.0, 3)]
        week = Scenario(length_km=10, minutes=10080, lanes=3, demand=[1350, 150])
        model = jt.Model([0, 30, 85, 110], vehicles, 0.75, gamma=0.7)
        return np.asarray(simulate(model, week, cell_metres=1000, frame_seconds=600).delay)

    with jax.enable_x64(False):
        single = delay()
    assert single.dtype == np.float32
    np.testing.assert_allclose(single, delay(), rtol=0.005)


def test_demand_that_does_not_fit_waits_at_the_entrance():
    result = simulate(TRIANGLE, closure([7000.0], lanes=3.0))
    np.testing.assert_allclose(result.waiting[-1], 1000 * 75 / 60, rtol=1e-6)
    np.testing.assert_allclose(result.delay, 1000 * (75 / 60) ** 2 / 2, rtol=1e-3)
    assert result.cleared_at == np.inf


def in_rain(alpha, demand, lanes, rain, demand_minutes=(0, 74)):
    """One shape of scenario, and so one compiled program, for several tests."""
    events = [Event(km=(4, 9), minutes=(10, 30), lanes=lanes), Event(km=(3, 4), alpha_factor=rain)]
    scenario = Scenario(
        length_km=10,
        minutes=75,
        lanes=3,
        demand=demand,
        demand_minutes=demand_minutes,
        events=events,
    )
    return simulate(kinetic(alpha), scenario, cell_metres=200, frame_seconds=60)


@pytest.mark.parametrize("alpha", [0.8, 1.0])
@pytest.mark.parametrize("lanes", [0.0, 1.0])
def test_conserves_and_keeps_bounds_through_a_severe_closure(alpha, lanes):
    demand = np.array([5000.0, 900.0])
    result = in_rain(alpha, [demand, demand], lanes, rain=0.99)
    present = on_road(result) + result.left + result.waiting
    np.testing.assert_allclose(present, np.outer(result.minutes / 60, demand), rtol=1e-11)
    assert min(result.density.min(), result.waiting.min()) >= 0
    assert (result.density @ kinetic(alpha).lengths).max() / 1000 <= 1 + 1e-12
    # An overfull cell would show as one that uses more lanes than there are.
    assert result.lanes.max() <= 3 + 1e-9
    assert result.queue_km.max() > 3


def test_curve_that_never_stops_does_not_overfill():
    model = ClassicalDiagram("underwood", free_speed=100, critical_density=60)
    result = simulate(model, closure([5000.0], lanes=0.0))
    assert 0.99 < result.occupancy.max() <= 1
    assert result.lanes.max() <= 3 + 1e-9


def test_identical_populations_behave_as_one():
    shares = np.array([0.5, 0.3, 0.2])
    one = simulate(GREENSHIELDS, closure([8000.0]))
    three = simulate(jt.BenzoniColombo([8.0] * 3, [100.0] * 3), closure(8000 * shares))
    assert one.queue_km.max() > 1
    np.testing.assert_allclose(three.density, one.density * shares[None, None], atol=1e-6)
    np.testing.assert_allclose(three.delay, one.delay * shares, rtol=1e-7)


def test_weather_passes_the_capacity_of_its_alpha_and_demand_follows_its_periods():
    result = in_rain(0.8, [[7500.0, 0], [100, 200]], 3.0, rain=0.75, demand_minutes=(3, 45))
    capacity = jt.diagram(kinetic(0.6), [1, 0]).flux.max()
    passed = 60 * (result.left[40, 0] - result.left[39, 0])
    np.testing.assert_allclose(passed, 3 * capacity, rtol=0.005)
    np.testing.assert_allclose((on_road(result) + result.left + result.waiting)[-1], [5300, 100])


def test_gradient_of_delay_agrees_with_finite_differences():
    @jax.jit
    @jax.value_and_grad
    def delay(x):
        share, alpha, reopening = x
        scenario = closure(5500 * jnp.array([1 - share, share]), minutes=(10, reopening))
        return simulate(kinetic(alpha), scenario, cell_metres=400).delay.sum()

    x = np.array([0.12, 0.8, 30.01])
    differences = [(delay(x + h)[0] - delay(x - h)[0]) / 2e-5 for h in 1e-5 * np.eye(3)]
    np.testing.assert_allclose(delay(x)[1], differences, rtol=1e-3)


def test_batched_forward_derivative_follows_a_corner_and_marks_bad_input():
    def run(free_speed, flow):
        model = eqx.tree_at(lambda m: m.parameters["free_speed"], TRIANGLE, free_speed)
        result = simulate(model, closure([flow], lanes=3.0), cell_metres=500, forward_mode=True)
        return result.delay[0], result

    sweep = jax.jit(jax.vmap(jax.jacfwd(run, has_aux=True), (None, 0)))
    slopes, batch = sweep(100.0, jnp.array([7000.0, -1.0]))
    # The entrance queue grows at 7000 − 3C, where C = 120 × 20 v / (v + 20).
    np.testing.assert_allclose(slopes[0], -3 * 20**2 / 120 * (75 / 60) ** 2 / 2, rtol=2e-3)
    assert batch.converged.tolist() == [True, False]
    for field in (slopes, batch.delay, batch.density, batch.queue_km, batch.cleared_at):
        assert np.isnan(field[1]).all()


def test_model_without_speeds_is_an_error():
    broken = eqx.tree_at(lambda m: m.top_speeds, GREENSHIELDS, jnp.array([np.nan]))
    with pytest.raises(jt.SolveError, match="no speed"):
        simulate(broken, closure([5000.0]))


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"demand": [1.0, 2.0]}, {}, "lists 2 populations"),
        ({"events": [Event(alpha=0.5)]}, {}, "doesn't have"),
        ({"initial_density": [240.0]}, {}, "fills 200%"),
        ({}, {"cell_metres": 0}, "cell_metres must be positive"),
        ({}, {"cell_metres": 1e-4}, "too many to hold"),
        ({"minutes": 1e6}, {"frame_seconds": 1e6}, "steps"),
    ],
)
def test_unusable_run_is_refused(changes, options, message):
    scenario = Scenario(**{"length_km": 1, "minutes": 5, "demand": [100.0]} | changes)
    with pytest.raises(jt.InputError, match=message):
        simulate(TRIANGLE, scenario, **options)
