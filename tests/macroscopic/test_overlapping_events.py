import jax
import numpy as np
import pytest

import jaxtraffic as jt

ROAD = jt.ClassicalDiagram("triangular", free_speed=100, wave_speed=20, jam_density=120)


def run(*events, model=ROAD, demand=(4500,), **road):
    scenario = jt.Scenario(
        length_km=6, minutes=120, lanes=3, demand=demand, events=events, start_full=True, **road
    )
    return jt.simulate(model, scenario, cell_metres=200, frame_seconds=60)


def delay(*events, **options):
    return float(run(*events, **options).delay.sum())


def test_order_changes_nothing_and_a_further_closure_never_lessens_the_delay():
    random = np.random.default_rng(0)

    def event(**effect):
        begin = random.uniform(0, 30)
        return jt.Event(km=(5, 5.4), minutes=(begin, begin + random.uniform(1, 20)), **effect)

    for _ in range(12):
        first, second = (event(lanes=random.integers(0, 4)) for _ in range(2))
        zone, crash = event(kind="work_zone"), event(kind="blocked_lane")
        all_four = delay(first, second, zone, crash)
        assert delay(crash, zone, second, first) == pytest.approx(all_four, rel=1e-9)
        assert delay(first) - 1e-6 <= delay(first, second) <= all_four + 1e-6


def test_the_fewest_lanes_prevail_and_a_blocked_lane_is_one_of_them():
    works, crash = jt.Event(km=(3, 5), lanes=2), jt.Event(km=(4, 4.4), kind="blocked_lane")
    lanes = run(crash, works, jt.Event(km=(2, 5), lanes=2.5), demand=[100]).lanes[-1]
    np.testing.assert_allclose(lanes[np.array([5, 12, 17, 21])], [3, 2.5, 2, 1])


def test_the_lowest_alpha_prevails():
    model = jt.Model([0, 100], [jt.Vehicle("car", 7.0, 2)], alpha=0.9)
    mild, severe = jt.Event(alpha_factor=0.95), jt.Event(alpha=0.7)
    alone = delay(severe, severe, model=model)
    assert delay(severe, mild, model=model) == pytest.approx(alone)
    assert delay(mild, severe, model=model) == pytest.approx(alone)


@pytest.mark.parametrize("factor", [None, 1.2])
def test_a_work_zone_s_lane_discharges_no_more_than_the_open_road_s(factor):
    zone = jt.Event(kind="work_zone", km=(5, 5.4), lanes=2, capacity_factor=factor)
    left = run(zone, capacity_drop=0.2).left[:, 0]
    assert 6 * (left[40] - left[30]) <= 2 * 0.8 * 2000 * 1.001


def test_a_speed_limit_sets_the_speed_and_meets_the_queued_branch():
    def trip_minutes(limit):
        return run(jt.Event(speed_limit=limit), demand=[3000]).travel_minutes[60, 0]

    minutes, slope = jax.value_and_grad(trip_minutes)(60.0)
    np.testing.assert_allclose([minutes, slope], [6, -0.1], rtol=1e-3)
    assert trip_minutes(130.0) == pytest.approx(3.6, rel=1e-3)
    # 40 k = 20 (120 − k) at 40 veh/km.
    left = run(jt.Event(km=(2, 5), speed_limit=40), demand=[5500]).left[:, 0]
    assert 6 * (left[60] - left[50]) == pytest.approx(3 * 1600, rel=1e-3)
