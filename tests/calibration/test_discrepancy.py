"""Roads that are not our model, simulated from a diagram whose figures are known exactly."""

import numpy as np
import pandas as pd
import pytest

import jaxtraffic as jt

FREE, WAVE, JAM = 105.0, 18.0, 135.0
CRITICAL = WAVE * JAM / (FREE + WAVE)
TRUTH = {
    "capacity": FREE * CRITICAL,
    "critical_density": CRITICAL,
    "free_speed": FREE,
    "wave_speed": WAVE,
    "jam_density": JAM,
}


def triangular_road(seed):
    """Nine rows in ten flow freely, as on a real road."""
    random = np.random.default_rng(seed)
    density = np.concatenate([random.uniform(2, 22, 2700), random.uniform(22, 95, 300)])
    speed = np.minimum(FREE, WAVE * (JAM / density - 1)) * random.normal(1, 0.06, len(density))
    rows = pd.DataFrame({"density_veh_km": density, "speed_km_h": speed})
    return rows.sample(frac=1, random_state=seed)


@pytest.fixture(scope="module")
def fits():
    return [jt.fit(triangular_road(seed)) for seed in range(5)]


def test_intervals_hold_the_figures_of_another_law(fits):
    pairs = [(fit.estimates[name], truth) for fit in fits for name, truth in TRUTH.items()]
    assert np.mean([e.lower <= truth <= e.upper for e, truth in pairs]) >= 0.8
    assert all(e.upper < 2 * e.lower for e, _ in pairs)


def test_queues_are_not_outvoted(fits):
    equal = jt.fit(triangular_road(0), weights="equal")
    assert abs(fits[0].scores["queue_bias"]) < min(0.10, abs(equal.scores["queue_bias"]))


def test_a_bias_is_the_model_s_flow_over_the_measured_one(fits):
    rows = triangular_road(0)
    before = fits[0].score(rows)
    rows.loc[rows["density_veh_km"] > 50, "speed_km_h"] /= 1.25
    after = fits[0].score(rows)
    assert (1 + after["queue_bias"]) / (1 + before["queue_bias"]) == pytest.approx(1.25, rel=0.01)
    assert after["peak_bias"] == pytest.approx(before["peak_bias"])
