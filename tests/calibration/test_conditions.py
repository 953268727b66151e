"""Parameters that follow a column, and what a fit says that the data identify.

Most fits here have two effects, so that they share one compiled program.
"""

import json

import numpy as np
import pandas as pd
import pytest

import jaxtraffic as jt
from tests.calibration.districts import (
    ALPHA,
    GAMMA,
    QUICK,
    holds,
    station,
    together,
    true_capacity,
    true_speed,
)

RAIN, SLOPE = -0.08, 0.005
"""What rain adds to α, and what each km/h of the limit adds to the logarithm of the speeds."""
VARY = {"alpha": "wet", "speeds": "limit"}


def road(seed=0, rain=RAIN, rows=1500, limits=(80, 100, 120), headway=1.0):
    rng = np.random.default_rng([seed, 1])
    wet, limit = rng.random(rows) < 0.3, rng.choice(limits, rows)
    speed = np.exp(SLOPE * (limit - 100))
    table = station(rows, seed, alpha=ALPHA + rain * wet, speed=speed, headway=headway)
    return table.assign(wet=wet, limit=limit)


@pytest.fixture(scope="module")
def data():
    return road()


@pytest.fixture(scope="module")
def fit(data):
    return jt.fit(data, vary=VARY, **QUICK)


def test_a_yes_or_no_and_a_slope_are_recovered(fit, data):
    assert fit.estimates["alpha[wet]"].value == pytest.approx(RAIN, abs=0.025)
    assert fit.estimates["speeds[limit]"].value == pytest.approx(SLOPE, rel=0.1)
    assert fit.conditions == {"wet": "no", "limit": pytest.approx(data["limit"].mean())}
    assert fit.scores["rmse"] == pytest.approx(3, rel=0.1)  # The noise.


@pytest.mark.parametrize("rain", [RAIN, 0.0])
def test_an_effects_interval_holds_in_four_seeds_of_five(rain):
    fits = (jt.fit(road(seed, rain, 800), vary=VARY, **QUICK) for seed in range(1, 11))
    effects = [fit.estimates["alpha[wet]"] for fit in fits]
    assert sum(holds(effect, rain) for effect in effects) >= 8
    assert not rain or all(effect.upper < 0 for effect in effects)


def test_an_effect_that_takes_alpha_to_one_is_flagged(fit):
    assert "at a bound" not in fit.estimates["alpha[wet]"].flags
    table = road(rain=1 - ALPHA)
    table.loc[table["wet"], "speed_km_h"] *= 1.1  # More than any α can give.
    assert "at a bound" in jt.fit(table, vary=VARY, **QUICK).estimates["alpha[wet]"].flags


def test_at_gives_the_fit_for_those_conditions(fit):
    wet = fit.at(wet=1, limit=120)
    truth = true_capacity(np.exp(20 * SLOPE), alpha=ALPHA + RAIN)
    assert wet.estimates["capacity"].value == pytest.approx(truth, rel=0.03)
    assert holds(wet.estimates["capacity"], truth)
    assert wet.model.alpha == pytest.approx(fit.model.alpha + fit.estimates["alpha[wet]"].value)
    assert wet.conditions == {}
    for spelling in (True, "yes", " YES"):
        assert fit.at(wet=spelling).at(limit=120).model.alpha == wet.model.alpha


def test_predict_follows_each_rows_conditions(fit):
    rows = pd.DataFrame(
        {"density_veh_km": 25.0, "wet": [0, 1, 1, None], "limit": [80, 80, 120, 80]}
    )
    speeds = fit.predict(rows)["speed_mean"].to_numpy()
    truth = true_speed(np.full(3, 25.0), ALPHA + RAIN * np.array([0, 1, 1]))
    assert speeds[:3] == pytest.approx(truth * np.exp(SLOPE * np.array([-20, -20, 20])), rel=0.03)
    assert np.isnan(speeds[3])
    fixed = fit.at(wet=1, limit=120).predict(rows[["density_veh_km"]])
    assert fixed["speed_mean"][0] == pytest.approx(speeds[2], rel=1e-3)


def test_text_gives_levels_about_the_commonest(tmp_path):
    effects = {"dry": 0.0, "rain": -0.05, "snow": -0.12}
    weather = pd.Series(np.random.default_rng(1).choice(list(effects), 2000, p=[0.5, 0.3, 0.2]))
    table = station(2000, alpha=ALPHA + weather.map(effects).to_numpy()).assign(weather=weather)
    table.to_csv(tmp_path / "road.csv", index=False)
    fit = jt.fit(tmp_path / "road.csv", vary={"alpha": "weather"}, **QUICK)
    assert fit.conditions == {"weather": "dry"}
    for level in ("rain", "snow"):
        assert holds(fit.estimates[f"alpha[weather={level}]"], effects[level])
        truth = true_capacity(alpha=ALPHA + effects[level])
        assert fit.at(weather=level).estimates["capacity"].value == pytest.approx(truth, rel=0.03)
    with pytest.raises(jt.InputError, match=r"no rows where weather is 'fog'.*dry, rain, snow"):
        fit.at(weather="fog")


def test_numbered_stations_are_levels_and_can_each_have_an_alpha():
    data = together(
        {1: station(900, 1), 2: station(800, 2), 3: station(800, 3, alpha=ALPHA + RAIN)}
    )
    fit = jt.fit(data, vary={"alpha": "station"}, **QUICK)
    assert holds(fit.estimates["alpha[station=2]"], 0)
    assert holds(fit.estimates["alpha[station=3]"], RAIN)
    capacity = fit.at(station=3).estimates["capacity"].value
    assert capacity == pytest.approx(true_capacity(alpha=ALPHA + RAIN), rel=0.03)


def test_a_joint_fit_with_conditions_saves_and_opens_whole(tmp_path):
    headways = {80: 1.1, 100: 1.0, 120: 0.9}
    data = together({f"at {x}": road(x, limits=[x], headway=y) for x, y in headways.items()})
    fit = jt.fit(data, vary=VARY, **QUICK)
    fit.save(tmp_path / "model.json")
    opened = jt.load(tmp_path / "model.json")
    assert json.loads(opened.to_json()) == json.loads(fit.to_json())
    for table in (lambda x: x.predict(data), lambda x: x.stations, lambda x: x.samples()):
        pd.testing.assert_frame_equal(table(opened), table(fit))
    own = opened.at(station="at 80", wet=True)  # Its limit goes without saying.
    truth = true_capacity(np.exp(-20 * SLOPE), 1.1, ALPHA + RAIN)
    assert own.estimates["capacity"].value == pytest.approx(truth, rel=0.03)
    own.save(tmp_path / "own.json")
    assert jt.load(tmp_path / "own.json").estimates == own.estimates


@pytest.mark.parametrize(
    ("vary", "message"),
    [
        ({"alpha": "rain"}, r"column 'rain', which these rows lack.*wet"),
        ({"alfa": "wet"}, "Did you mean alpha"),
        ({"noise_free": "wet"}, "can't vary"),
        ({"alpha": None}, "which these rows lack"),
        ({"speeds": "speed_km_h"}, "is what a fit explains"),
        ({"alpha": "sky"}, "No row has sky = 'snow'"),
        ({"alpha": "year"}, "year is 2024 in every row"),
        ({"alpha": "gaps"}, "gaps is empty in"),
        ({"alpha": "label"}, "levels, and the limit is"),
        ({"alpha": ["wet", "dry"]}, "wet and dry say the same"),
        ({"speeds": ["limit", "wet", "mph"]}, "^limit and mph say the same"),
    ],
)
def test_a_column_that_cannot_be_followed_is_refused(data, vary, message):
    columns = {
        "sky": pd.Categorical(np.where(data["wet"], "rain", "sun"), ["sun", "rain", "snow"]),
        "year": 2024,
        "gaps": data["limit"].where(data["wet"]),
        "label": [f"row {i}" for i in data.index],
        "dry": ~data["wet"],
        "mph": data["limit"] / 1.609,
    }
    with pytest.raises(jt.InputError, match=message):
        jt.fit(jt.read(data).assign(**columns), vary=vary, **QUICK)


@pytest.mark.parametrize(
    ("conditions", "message"),
    [
        ({"dark": 1}, "follows 'dark'. It follows wet, limit"),
        ({"limit": "high"}, "limit must be a number"),
        ({"wet": None}, "needs a value"),
    ],
)
def test_conditions_that_the_fit_does_not_know_are_refused(fit, conditions, message):
    with pytest.raises(jt.InputError, match=message):
        fit.at(**conditions)


def test_the_correlation_is_labelled_and_shows_the_ridge_of_alpha_and_gamma(fit):
    table = fit.correlation()
    assert list(table.index) == list(table.columns)
    assert {"vehicle_length", "alpha[wet]"} < set(table.index)
    assert table.at["alpha", "gamma"] < -0.5  # P = α(1 − s^γ) rises with either.


def test_a_profile_is_least_at_the_estimate_and_fits_the_others_again(fit, data):
    profile, best = fit.profile(data, "gamma"), fit.estimates["gamma"].value
    assert profile["objective"].idxmin() == pytest.approx(best, rel=0.05)
    assert (profile["objective"].iloc[[0, -1]] > 1.35).all()
    assert np.interp(GAMMA, profile.index, profile["objective"]) < 1.35
    assert profile["alpha"].is_monotonic_decreasing
    low = fit.profile(data, "gamma", [0.7 * best, best]).iloc[0]
    again = jt.fit(data, vary=VARY, fix={"gamma": low.name}, **QUICK)
    assert low["alpha"] == pytest.approx(again.estimates["alpha"].value, abs=0.02)
    with pytest.raises(jt.InputError, match="was not fitted"):
        again.profile(data, "gamma")
    with pytest.raises(jt.InputError, match="finite numbers"):
        fit.profile(data, "gamma", [])


def test_the_prior_share_tells_what_the_rows_did_not_decide(fit, data):
    light = jt.fit(data.query("density_veh_km < 8"), vary=VARY, **QUICK)
    assert (
        fit.estimates["capacity"].prior_share < 0.2 < 0.5 < light.estimates["capacity"].prior_share
    )
    assert light.estimates["free_speed"].prior_share < 0.2
    pinned = jt.fit(data, vary=VARY, priors={"vehicle_length": (8, 0.01)}, **QUICK)
    assert pinned.estimates["vehicle_length"].prior_share > 0.9
    assert "set by the prior" in pinned.estimates["vehicle_length"].flags


def test_compare_scores_other_lattices():
    scores = jt.compare(station(1500, noise=1), models=["2", (3,)], starts=1)
    assert list(scores.index) == ["Kinetic (3)", "Kinetic (2)"]
    assert scores["rmse"].iloc[0] == pytest.approx(1, rel=0.1)


def test_a_number_far_outside_those_fitted_is_refused(fit):
    with pytest.raises(jt.InputError, match="only fitted from 80 to 120"):
        fit.at(limit=30)
