"""Ramps, the capacity drop, named events and travel times, against hand calculations.

A lane of the triangular diagram passes 2,000 veh/h at 100 km/h, and holds 120 − q/20 veh/km in a
queue that passes q.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtraffic as jt
from jaxtraffic.macroscopic.ramps import OffRamp, OnRamp

TRIANGLE = jt.ClassicalDiagram("triangular", free_speed=100, wave_speed=20, jam_density=120)
MIXED = jt.BenzoniColombo([12.5, 25.0], [100.0, 80.0])


def junction(demand, joining=0, split=0, lanes=3, metering=np.inf, drop=0, factor=1, end=30):
    """One shape for most tests: an exit at km 6, an entry at km 7 and an event at km 8."""
    scenario = jt.Scenario(
        length_km=10,
        minutes=90,
        lanes=3,
        demand=[demand],
        ramps=[OffRamp(km=6, split=split), OnRamp(km=7, demand=[joining], metering=metering)],
        events=[jt.Event(km=(8, 8.05), minutes=(10, end), lanes=lanes, capacity_factor=factor)],
        capacity_drop=drop,
    )
    return jt.simulate(TRIANGLE, scenario)


def hourly(count, begin, end):
    return 60 * (count[4 * end] - count[4 * begin]).sum() / (end - begin)


def test_merge_shares_the_road_by_lanes():
    # Both are queued, so the ramp's one lane of four gets 1,500 of the 6,000.
    result = junction(5000, joining=1800)
    assert hourly(result.left, 20, 40) == pytest.approx(6000, rel=1e-3)
    assert hourly(result.ramp_waiting, 20, 40) == pytest.approx(300, rel=1e-3)
    # The road's 4,500 stand at 135 veh/km, behind a tail that moves at 500 / (135 − 50) km/h.
    assert result.density[160, 135, 0] == pytest.approx(45, rel=1e-3)
    assert result.speed[160, 135, 0] == pytest.approx(4500 / 135, rel=1e-3)
    assert hourly(result.queue_km, 20, 60) == pytest.approx(500 / 85, rel=0.03)


def test_ramp_below_its_share_never_waits_and_a_meter_holds_it():
    assert junction(5500, joining=1000).ramp_waiting.max() < 1e-6
    metered = junction(5500, joining=1000, metering=400)
    assert hourly(metered.ramp_waiting, 0, 90) == pytest.approx(600, rel=1e-6)
    assert metered.queue_km.max() == 0
    np.testing.assert_allclose(metered.delay, 600 * 1.5**2 / 2, rtol=1e-3)


def test_ramp_passes_no_more_than_its_lane():
    assert hourly(junction(1000, joining=2500).ramp_waiting, 0, 90) == pytest.approx(500, rel=1e-3)


def test_diverge_takes_its_split_and_is_held_up_by_a_queue_on_the_road():
    free = junction(5000, split=0.2)
    assert (hourly(free.exited, 20, 40), hourly(free.left, 20, 40)) == pytest.approx((1000, 4000))
    # One lane passes 2,000, which is four fifths of the 2,500 that then reach the exit.
    blocked = junction(5000, split=0.2, lanes=1, end=60)
    assert hourly(blocked.exited, 40, 55) == pytest.approx(500, rel=1e-3)
    assert hourly(junction(5000, split=1).exited, 20, 40) == pytest.approx(5000)


def test_capacity_drop_lowers_the_discharge_of_a_queue_only():
    assert junction(3950, lanes=2, drop=0.1).queue_km.max() == 0
    result = junction(4500, lanes=2, drop=0.1)
    assert hourly(result.left, 15, 28) == pytest.approx(3600, rel=1e-3)
    assert hourly(result.left, 35, 45) == pytest.approx(5400, rel=0.005)
    # 300 vehicles build up in 20 minutes, and go at 5,400 − 4,500 in 20 more.
    np.testing.assert_allclose(result.delay, 300 * (40 / 60) / 2, rtol=0.03)


def test_capacity_factor_keeps_the_free_speed():
    result = junction(5000, factor=0.7)
    assert hourly(result.left, 15, 28) == pytest.approx(4200, rel=1e-3)
    np.testing.assert_allclose(junction(4000, factor=0.7).speed, 100, rtol=1e-6)


def test_travel_time_is_the_free_time_and_the_wait_of_a_point_queue():
    result = junction(5000, lanes=2)
    # Km 8 is 4.8 minutes in. Who would pass it m minutes into the closure waits m/4, up to m = 16.
    for departure, minutes in [(2, 6), (13.25, 6 + 8.05 / 4), (19.25, 6 + 14.05 / 4), (70, 6)]:
        assert result.travel_minutes[int(4 * departure), 0] == pytest.approx(minutes, abs=0.1)
    assert np.isnan(result.travel_minutes[-23:]).all()


def test_travel_time_includes_the_entrance_and_a_standstill():
    # Of 7,000 veh/h, 6,000 get in: who arrives at minute 30 gets in at 35.
    assert junction(7000).travel_minutes[120, 0] == pytest.approx(11, abs=0.1)
    # Closed from minute 10 to 30. Who would pass at 14.8 has 160 ahead, which go in 1.6 minutes.
    stopped = junction(2000, lanes=0).travel_minutes[40, 0]
    assert stopped == pytest.approx(31.6 + 1.2 - 10, abs=0.25)


@pytest.mark.parametrize(
    ("kinds", "flow"),
    [
        (["blocked_lane"], 2 * 2000 * 0.74),
        (["work_zone"], 2 * 2000 * (2093 - 154 * 0.75) / 2350),
        (["heavy_snow", "blocked_lane"], 2 * 2000 * 0.74 * 0.76),
    ],
)
def test_named_events_pass_the_manual_s_flows(kinds, flow):
    events = [jt.Event(kind=kind, km=(1.5, 1.7)) for kind in kinds]
    scenario = jt.Scenario(length_km=2, minutes=20, lanes=3, demand=[5000], events=events)
    assert hourly(jt.simulate(TRIANGLE, scenario).left, 10, 20) == pytest.approx(flow, rel=1e-3)


def test_everything_together_conserves_each_population_and_has_gradients():
    def run(x):
        joining, metering, split, drop, factor = x
        scenario = jt.Scenario(
            length_km=4,
            minutes=30,
            lanes=2,
            demand=[2400.0, 300.0],
            ramps=[
                OffRamp(km=1.5, split=split),
                OnRamp(km=2.5, demand=joining * jnp.array([0.7, 0.3]), metering=metering),
            ],
            events=[jt.Event(km=(3, 3.5), minutes=(5, 15), capacity_factor=factor)],
            capacity_drop=drop,
        )
        result = jt.simulate(MIXED, scenario, cell_metres=250, frame_seconds=60)
        return result.delay.sum() + result.travel_minutes[10].sum(), result

    value_and_grad = jax.jit(jax.value_and_grad(run, has_aux=True))
    x = np.array([900, 700, 0.1, 0.08, 0.7])
    (_, result), slopes = value_and_grad(x)
    on_road = 0.25 * np.einsum("tx,txp->tp", result.lanes, result.density)
    present = on_road + result.waiting + result.ramp_waiting[:, 0] + result.left + result.exited
    np.testing.assert_allclose(present, np.outer(result.minutes / 60, [3030, 570]), rtol=1e-11)
    assert result.occupancy.max() <= 1
    assert (result.travel_minutes[:15, 1] > result.travel_minutes[:15, 0]).all()
    differences = [
        (value_and_grad(x + h)[0][0] - value_and_grad(x - h)[0][0]) / (2 * h.sum())
        for h in np.diag(1e-6 * x)
    ]
    assert np.all(slopes != 0)
    np.testing.assert_allclose(slopes, differences, rtol=1e-3)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: OffRamp(km=1, split=[0.1, 0.2]), "split_minutes must list"),
        (lambda: OnRamp(km=1, demand=[5], metering=[1, 2]), "metering must be one number"),
        (lambda: jt.Scenario(length_km=2, minutes=5, ramps=[3]), "list of jaxtraffic.OnRamp"),
        (
            lambda: jt.Scenario(
                length_km=2, minutes=5, demand=[1], ramps=[OnRamp(km=1, demand=[1, 2])]
            ),
            "same populations",
        ),
    ],
)
def test_bad_ramps_are_refused(build, message):
    with pytest.raises(jt.InputError, match=message):
        build()
