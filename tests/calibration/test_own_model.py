"""Fits of a user's whole model, on rows that are simulated from a known one."""

import json
import subprocess
import sys
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxtraffic as jt
from experiments.calibration.rules_of_games import FollowTheLeader

ROWS = 600


def rows_of(model, rng, shares=(1.0,), noise=1.0):
    """Equilibria up to 70% occupancy, with noise on both moments, and shares of the flow."""
    shares = np.broadcast_to(shares, (ROWS, len(model.names)))
    density = 1000 * rng.uniform(0.02, 0.7, ROWS) / (shares @ np.asarray(model.lengths))
    exact = jt.equilibrium(model, density[:, None] * shares)
    flows = shares * np.asarray(exact.population_speed)
    table = {
        "density_veh_km": density,
        "speed_km_h": (exact.speed + rng.normal(0, noise, ROWS)).clip(0.1),
        "speed_sd_km_h": (exact.speed_sd + rng.normal(0, noise, ROWS)).clip(0.1),
    }
    for name, flow in zip(model.names[1:], flows.T[1:], strict=True):
        table[f"{name}_share"] = flow / flows.sum(axis=1)
    return pd.DataFrame({name: np.asarray(x) for name, x in table.items()})


def assert_recovered(fit, truth, within):
    for name, value in truth.items():
        estimate = fit.estimates[name]
        assert estimate.value == pytest.approx(value, rel=within), name
        assert estimate.lower < value < estimate.upper, name


def followers(noise, top=110.0, length=7.0, alpha=0.75, gamma=0.8):
    cars = [jt.Vehicle("car", length, 5)]
    return jt.Model(np.linspace(0, top, 5), cars, alpha, gamma, games=FollowTheLeader(noise))


@pytest.fixture(scope="module")
def two_weathers():
    rng = np.random.default_rng(0)
    parts = [rows_of(followers(x), rng).assign(wet=x > 0.3) for x in (0.3, 0.5)]
    return pd.concat(parts, ignore_index=True)


@pytest.fixture(scope="module")
def games(two_weathers):
    start = followers(0.15, top=100, length=8, alpha=0.85, gamma=1)
    options = {"fix": ["spacing"], "vary": {"games.noise": "wet"}, "starts": 1}
    return jt.fit(two_weathers, model=start, fit_speed_sd=True, **options)


def test_the_floats_of_games_are_recovered_from_both_moments(games, two_weathers):
    truth = {"alpha": 0.75, "gamma": 0.8, "car_length": 7.0, "top_speed": 110.0}
    assert_recovered(games, truth | {"games.noise": 0.3, "games.noise[wet]": 0.2}, within=0.1)
    assert games.scores["rmse_speed_sd"] < 1.1
    assert abs(games.scores["speed_sd_bias"]) < 0.01
    np.testing.assert_allclose(np.diff(games.model.speeds), games.model.speeds[1])
    assert games.unbent_model is None
    assert "own games" in jt.html_report(games, two_weathers)


def test_saved_games_predict_and_save_again_without_their_code(games, two_weathers, tmp_path):
    games.save(tmp_path / "model.json")
    two_weathers.to_csv(tmp_path / "rows.csv", index=False)
    script = (
        "import jaxtraffic as jt; fit = jt.load('model.json'); fit.save('again.json'); "
        "fit.predict('rows.csv').to_csv('predicted.csv', index=False)"
    )
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    assert json.loads((tmp_path / "again.json").read_text()) == json.loads(games.to_json())
    predicted = pd.read_csv(tmp_path / "predicted.csv")
    pd.testing.assert_frame_equal(predicted, games.predict(two_weathers), atol=0.05, rtol=1e-3)


def test_a_study_runs_on_games(games):
    scenario = Path(__file__).parents[2] / "examples/lane_closure.toml"
    study = jt.run_study(games.at(wet=True), scenario, draws=0)
    assert study.simulation.delay.sum() > study.undisturbed.delay.sum()


class Eager(eqx.Module):
    slope: float

    def __call__(self, difference):
        return jnp.exp(self.slope * difference / 100)


def test_a_rate_is_recovered_and_saved(tmp_path):
    def model(slope):
        return jt.Model([0, 50, 100], [jt.Vehicle("car", 7.0, 3)], 0.8, 0.7, rate=Eager(slope))

    rows = rows_of(model(0.6), np.random.default_rng(1))
    fit = jt.fit(rows, model=model(0.0), fix=["alpha", "gamma", "speeds", "car_length"], starts=1)
    assert_recovered(fit, {"rate.slope": 0.6}, within=0.05)
    fit.save(tmp_path / "model.json")
    saved = jt.load(tmp_path).model
    for difference in (0.0, 50.0, 100.0):
        expected = float(fit.model.rate(difference))
        assert float(saved.rate(jnp.asarray(difference))) == pytest.approx(expected, rel=1e-5)


class Wary(eqx.Module):
    power: float

    def __call__(self, s, alpha, gamma):
        return alpha * (1 - s) ** self.power, (1 - alpha) * s


BODIES = {"car": 4.0, "van": 6.0, "truck": 13.0}


def fleet(power=2.0, gap=2.5, top=115.0, alpha=0.85):
    laws, classes = {"van": Wary(power)}, {"car": 3, "van": 3, "truck": 2}
    vehicles = [jt.Vehicle(x, y + gap, classes[x], law=laws.get(x)) for x, y in BODIES.items()]
    return jt.Model([0, 70, top], vehicles, alpha, 0.7)


def test_three_populations_with_shares_of_the_flow_bodies_and_a_law_that_varies(tmp_path):
    rng, parts = np.random.default_rng(2), []
    for rain in (0.0, 1.0, 2.0):
        shares = rng.dirichlet([6, 3, 2], ROWS)
        parts.append(rows_of(fleet(1.5 + 0.5 * rain), rng, shares).assign(rain=rain))
    table = pd.concat(parts, ignore_index=True).assign(truck_share_of="flow")
    data = jt.read(table.assign(**{f"{name}_body_m": x for name, x in BODIES.items()}))
    fit = jt.fit(
        data,
        model=fleet(power=3.0, gap=4.0, top=100.0, alpha=0.7),
        fix={"gamma": 0.7},
        bounds={"van_law": (0.5, 5), "speeds": (30, 150)},
        priors={"van_law.power": (2.5, 1)},
        vary={"van_law": "rain"},
        starts=1,
    )
    truth = {"gap": 2.5, "van_length": 8.5, "truck_length": 15.5, "alpha": 0.85, "top_speed": 115}
    assert_recovered(fit, truth | {"van_law.power": 2.0, "van_law.power[rain]": 0.5}, within=0.1)
    np.testing.assert_allclose(fit.mixture(), np.array([6, 3, 2]) / 11, atol=0.015)
    assert fit.parameters["van_law.power"].upper == 5
    assert fit.parameters["speed_2"].lower == 30

    fit.save(tmp_path / "model.json")
    saved = jt.load(tmp_path)
    assert saved.model.names == ("car", "van", "truck")
    pd.testing.assert_frame_equal(saved.predict(data), fit.predict(data), atol=0.1, rtol=1e-3)


class Network(eqx.Module):
    mlp: eqx.nn.MLP

    def __call__(self, s, alpha, gamma):
        return (1 - s) * jax.nn.sigmoid(2 + self.mlp(s[None])[0]), 0.1 * s


def test_with_everything_fixed_it_scores_a_network_that_was_trained_elsewhere(tmp_path):
    law = Network(eqx.nn.MLP(1, 1, 16, 2, key=jax.random.key(0)))
    model = jt.Model([0, 50, 100], [jt.Vehicle("car", 7.0, 3)], law=law)
    rows = rows_of(model, np.random.default_rng(3))
    with pytest.raises(jt.InputError, match=r"321.*fix=\['law'\]"):
        jt.fit(rows, model=model)
    fit = jt.fit(rows, model=model, fix=["law", "alpha", "gamma", "speeds", "car_length"])
    exact = jt.equilibrium(model, rows[["density_veh_km"]].to_numpy()).speed
    assert fit.scores["rmse"] == pytest.approx(np.sqrt(np.mean((rows["speed_km_h"] - exact) ** 2)))
    assert fit.estimates["law"].flags == ("fixed",)
    fit.save(tmp_path / "model.json")
    np.testing.assert_allclose(jt.load(tmp_path).predict(rows)["speed_mean"], exact, atol=0.02)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fix": ["games.nose"]}, "Did you mean games.noise"),
        ({"fix": {"spacing": 1.0}}, "spacing"),
        ({"classes": (3,)}, "its own law and classes"),
        ({"fix": ["games"], "bounds": {"games.noise": (0, 1)}}, "is fixed"),
    ],
)
def test_a_wrong_option_is_refused(two_weathers, options, message):
    with pytest.raises(jt.InputError, match=message):
        jt.fit(two_weathers, model=followers(0.2), **options)
