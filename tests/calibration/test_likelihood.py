import numpy as np
import pandas as pd
import pytest
from scipy.integrate import quad

import jaxtraffic as jt
from jaxtraffic.calibration import noise
from jaxtraffic.calibration.compare import hold_out
from tests.calibration.roads import TRUTH, mixed_road, values


@pytest.fixture(scope="module")
def road():
    return mixed_road(6000, noise=1.0)


@pytest.fixture(scope="module")
def fit(road):
    return jt.fit(road, use_share=False, fit_share=True)


def test_a_hidden_mixture_is_found(fit, road):
    for name, truth in TRUTH.items():
        estimate = fit.estimates[name]
        assert abs(estimate.value - truth) < estimate.upper - estimate.lower, name
    assert fit.scores["scatter_explained_congested"] > 0.8
    dense = road["density_veh_km"] > 20
    inferred = fit.predict(road)["truck_share_inferred"]
    assert np.corrcoef(inferred[dense], road["truck_share"][dense])[0, 1] > 0.9


def test_quantiles_hold_their_share_of_new_rows(fit):
    new = mixed_road(8000, seed=1, noise=1.0)
    predicted = fit.predict(new[["density_veh_km"]])
    for level in (5, 25, 50, 75, 95):
        below = np.mean(new["speed_km_h"] < predicted[f"speed_q{level:02d}"])
        assert below == pytest.approx(level / 100, abs=0.025)
    inside = new["speed_km_h"].between(predicted["speed_q05"], predicted["speed_q95"])
    assert fit.score(new)["coverage"] == pytest.approx(inside.mean(), abs=0.002)


def test_prediction_keeps_every_row_in_order(fit):
    rows = pd.DataFrame({"density_veh_km": [40, np.nan, 0, -1, 10]}, index=list("abcde"))
    speed = fit.predict(rows)["speed_mean"]
    assert speed.isna().tolist() == [False, True, False, True, False]
    assert speed["c"] > speed["e"] > speed["a"]


@pytest.fixture(scope="module")
def assumed(road):
    return jt.fit(road, use_share=False)


def test_trucks_that_nobody_counted_are_assumed(assumed, road):
    flagged = {name for name, e in assumed.estimates.items() if "assumed" in e.flags}
    assert flagged == {"truck_share", "share_spread", "truck_length", "speed_3", "kappa"} | {
        "truck_share_of_flow",
        "truck_equivalent",
    }
    found = values(assumed)
    assert found["truck_share"] == pytest.approx(0.1)
    assert found["speed_3"] / found["top_speed"] == pytest.approx(0.86, abs=0.01)
    dense = road["density_veh_km"] > 20
    inferred = assumed.predict(road)["truck_share_inferred"]
    assert np.corrcoef(inferred[dense], road["truck_share"][dense])[0, 1] > 0.9


def test_what_the_user_knows_of_the_trucks_replaces_the_assumption(road):
    fit = jt.fit(
        road, use_share=False, fix={"truck_length": 16}, priors={"truck_share": (0.2, 0.001)}
    )
    assert values(fit)["truck_share"] == pytest.approx(0.2, abs=0.005)
    assert not {"assumed"} & {
        *fit.estimates["truck_share"].flags,
        *fit.estimates["truck_length"].flags,
    }
    assert fit.estimates["speed_3"].flags == ("assumed",)


def test_the_band_on_an_empty_road_is_that_of_the_lightest_traffic_seen(road):
    rows = road[road["density_veh_km"] > 3]
    rows = rows.assign(
        speed_km_h=rows["speed_km_h"]
        + 150 / rows["density_veh_km"] ** 2 * np.resize([1, -1], len(rows))
    )
    band = jt.fit(rows, use_share=False).predict(pd.DataFrame({"density_veh_km": [0, 3.1]}))
    empty, lightest = band["speed_q95"] - band["speed_q05"]
    assert empty < 1.2 * lightest


def test_a_capacity_that_was_not_seen_is_guessed_to_be_a_motorways():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(
        {"density_veh_km": rng.uniform(1, 10, 600), "speed_km_h": rng.normal(110, 8, 600)}
    )
    capacity = jt.fit(rows).estimates["capacity"]
    assert capacity.flags == ("no congestion seen",)
    assert 1500 < capacity.value < 2700
    assert capacity.upper > 1.5 * capacity.lower


def test_free_flow_alone_does_not_identify_congestion(road):
    fit = jt.fit(road[road["density_veh_km"] < 6], use_share=False, fit_share=True)
    assert "no congestion seen" in fit.estimates["capacity"].flags
    assert fit.estimates["truck_length"].prior_share > 0.5
    assert any("congested branch is not identified" in warning for warning in fit.warnings)


@pytest.mark.parametrize("kind", ["gaussian", "simple", "flexible"])
def test_noise_is_a_density_with_its_mean_at_the_model_speed(kind):
    chosen = {p.name: p.mean for p in noise.noise_parameters(kind)}
    chosen |= {"noise_tail_low": 1.6} if kind == "flexible" else {}
    about = noise.noise_at(
        kind, chosen, np.array(60.0), np.array(25.0), noise.NoiseRange(100.0, 0.0)
    )
    density = lambda y: np.exp(noise.log_density(kind, chosen, about, y))  # noqa: E731
    assert quad(density, -np.inf, 60)[0] + quad(density, 60, np.inf)[0] == pytest.approx(1, 1e-5)
    mean = quad(lambda y: y * density(y), 0, 120)[0] / quad(density, 0, 120)[0]
    assert mean == pytest.approx(60, abs=0.05)
    below = np.interp((55 - about.mode) / about.scale, *noise.standard_distribution(kind, chosen))
    assert below == pytest.approx(quad(density, -np.inf, 55)[0], abs=1e-4)


def test_ga400_held_out(real_data):
    columns = ["flow_veh_h", "density_veh_km", "speed_km_h"]
    rows = jt.read(real_data / "GA400.txt", columns=columns)
    fitted, held_out = hold_out(rows, 288)
    fit = jt.fit(fitted)
    scores = fit.score(held_out)
    assert scores["nll"] <= 2.71
    assert 0.87 <= scores["coverage"] <= 0.93
    assert 0.85 <= scores["coverage_congested"] <= 0.95
    # Its detectors read far above the curve in the densest queues, and the band follows them.
    ranks = fit.ranks(held_out.filter(held_out.table["density_veh_km"] > 70))
    assert np.mean(ranks > 0.95) < 0.15
    assert 0.3 < np.median(ranks) < 0.7


def test_minnesota_files(real_data):
    snapshot = jt.fit(real_data / "mndot/station_sample.xml")
    assert snapshot.scores["rmse"] < 17
    assert not snapshot.estimates["capacity"].flags
    one_day = jt.fit(real_data / "mndot/1234.v30")
    assert "no congestion seen" in one_day.estimates["capacity"].flags
