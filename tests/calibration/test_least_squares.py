import equinox as eqx
import numpy as np
import pandas as pd
import pytest

import jaxtraffic as jt
from experiments.calibration.synthetic import simulated_rows
from tests.calibration.roads import (
    SMALL,
    SMALL_FIT,
    SMALL_TRUTH,
    TRUTH,
    exact_road,
    values,
    with_road_shares,
)


@pytest.fixture(scope="module")
def fit():
    return jt.fit(with_road_shares(), **SMALL_FIT)


def assert_recovered(fit, rel):
    assert {name: values(fit)[name] for name in SMALL_TRUTH} == pytest.approx(SMALL_TRUTH, rel=rel)


def test_known_parameters_are_recovered(fit):
    assert_recovered(fit, 0.01)
    assert fit.scores["rmse"] == pytest.approx(0.3, rel=0.05)


def test_rows_without_any_noise_converge():
    assert_recovered(jt.fit(with_road_shares(noise=0), **SMALL_FIT), 0.003)


def test_the_same_seed_gives_the_same_fit(fit):
    assert jt.fit(with_road_shares(), **SMALL_FIT).estimates == fit.estimates


def test_derived_quantities_are_those_of_the_fitted_model(fit):
    peak, ends = jt.capacity(fit.model, fit.mixture()), jt.diagram(fit.model, fit.mixture(), [0, 1])
    found = values(fit)
    assert found["capacity"] == pytest.approx(float(peak.flux), rel=1e-5)
    assert found["critical_density"] == pytest.approx(float(peak.density), rel=1e-3)
    assert found["free_speed"] == pytest.approx(float(ends.speed[0]))
    assert found["jam_density"] == pytest.approx(float(ends.density[1]))


def test_predictions_are_the_equilibria_of_the_fitted_model(fit):
    density, eq = exact_road(300, seed=5)
    rows = pd.DataFrame({"density_veh_km": eq.density, "truck_share": density[:, 1] / eq.density})
    predicted = fit.predict(rows)
    np.testing.assert_allclose(
        predicted["speed_mean"], jt.equilibrium(fit.model, density).speed, atol=0.1
    )
    assert "speed_q50" not in predicted


def test_counts_are_a_share_of_the_flow_and_not_of_the_road():
    density, eq = exact_road()
    rows = with_road_shares().assign(truck_share=eq.population_flux[:, 1] / eq.flux)
    fit = jt.fit(rows.assign(truck_share_of="flow"), **SMALL_FIT)
    assert_recovered(fit, 0.01)
    inferred = fit.predict(rows.assign(truck_share_of="flow"))["truck_share_inferred"]
    np.testing.assert_allclose(inferred, density[:, 1] / eq.density, atol=0.004)
    assert jt.fit(rows, **SMALL_FIT).scores["rmse"] > 1.1 * fit.scores["rmse"]


def test_a_loop_sees_bodies_and_itself_not_the_gaps():
    density, eq = exact_road()
    effective = np.asarray(SMALL.lengths) - 2.0 + 1.5  # Less the gap, plus the loop.
    share = density[:, 1] / eq.density
    rows = pd.DataFrame(
        {"flow_veh_h": eq.flux, "occupancy_pct": density @ effective / 10, "truck_share": share}
    )
    field = np.average(density @ effective / eq.density, weights=np.minimum(eq.density, 15))
    fit = jt.fit(jt.read(rows, field_length=field), **SMALL_FIT)
    assert_recovered(fit, 0.03)
    predicted = fit.predict(rows.drop(columns="flow_veh_h"))
    np.testing.assert_allclose(predicted["flow_mean"], eq.flux, rtol=0.01, atol=3)


def test_fixed_bounded_and_informed_parameters():
    fit = jt.fit(
        with_road_shares(),
        fix={"gamma": 0.6, "speed_2": 70},
        bounds={"truck_length": (9, 13)},
        priors={"alpha": (0.8, 1e-5)},
        **SMALL_FIT,
    )
    assert fit.estimates["gamma"] == jt.Estimate(0.6, 0.6, 0.6, "", ("fixed",))
    assert float(fit.model.speeds[1]) == 70
    assert values(fit)["truck_length"] <= 13
    assert values(fit)["alpha"] == pytest.approx(0.8, abs=1e-3)
    assert "set by the prior" in fit.estimates["alpha"].flags


def test_a_bound_that_holds_a_value_is_named():
    fit = jt.fit(with_road_shares(), bounds={"top_speed": (50, 105)}, **SMALL_FIT)
    assert "at a bound" in fit.estimates["top_speed"].flags
    assert any("bound" in warning and "top_speed" in warning for warning in fit.warnings)


def test_alpha_can_be_fixed_at_one():
    fit = jt.fit(with_road_shares(), fix={"alpha": 1}, **SMALL_FIT)
    assert float(fit.model.alpha) == 1
    assert fit.scores["rmse"] < 6


def test_weights_by_density_give_each_bin_the_same_say():
    rows = with_road_shares()
    # A step that the model can't follow, so that it must choose which rows to miss.
    rows.loc[rows["density_veh_km"] > 60, "speed_km_h"] += 5
    equal, binned = (jt.fit(rows, weights=x, **SMALL_FIT) for x in ("equal", "density"))

    def error_of_a_typical_bin(fit):
        squares = (fit.predict(rows)["speed_mean"] - rows["speed_km_h"]) ** 2
        return squares.groupby(rows["density_veh_km"] // 5).mean().mean()

    assert error_of_a_typical_bin(binned) < error_of_a_typical_bin(equal)
    assert binned.scores["rmse"] > equal.scores["rmse"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fix": {"alfa": 1}}, "Did you mean alpha"),
        ({"fix": {"alpha": 1.2}}, "between 0 and 1"),
        ({"fix": {"alpha": float("nan")}}, "finite"),
        ({"fix": {"alpha": 1}, "bounds": {"alpha": (0, 1)}}, "is fixed"),
        ({"fix": {"top_speed": 60, "speed_3": 80}}, "must be below top_speed"),
        ({"bounds": {"gamma": (2, 1)}}, "lower bound"),
        ({"priors": {"gamma": (1, 0)}}, "spread"),
        ({"priors": {"car_length": (30, 1)}}, "outside its bounds"),
        ({"classes": (3, 4)}, "classes"),
        ({"objective": "best"}, "objective"),
        ({"curve": "cubic"}, "no curve"),
        ({"starts": 0}, "starts"),
        ({"starts": 100_000_000}, "from 1 to 100"),
    ],
)
def test_wrong_options_name_their_cause(options, message):
    with pytest.raises(jt.InputError, match=message):
        jt.fit(with_road_shares(), **options)


def test_too_little_to_fit():
    with pytest.raises(jt.InputError, match="at least 20"):
        jt.fit(with_road_shares()[:5])
    with pytest.raises(jt.InputError, match="same density"):
        jt.fit(with_road_shares().assign(density_veh_km=10))


def test_a_fit_that_does_not_converge_is_an_error(monkeypatch):
    monkeypatch.setattr("jaxtraffic.calibration.search._MOST_STEPS", 2)
    monkeypatch.setattr("jaxtraffic.calibration.search._MOST_ROUNDS", 1)
    with pytest.raises(jt.SolveError, match="did not converge"):
        jt.fit(with_road_shares(), **SMALL_FIT)


def test_the_search_finds_the_top_speed_of_a_road_with_almost_no_free_flow():
    for seed, gamma in enumerate([0.1, 0.15, 0.19]):
        model = eqx.tree_at(lambda m: m.gamma, SMALL, gamma)
        rows = simulated_rows(model, TRUTH, 2000, np.random.default_rng(seed), noise=1.0)
        estimate = jt.fit(rows, **SMALL_FIT).estimates["top_speed"]
        assert abs(estimate.value - 110) < estimate.upper - estimate.lower


def test_a_truck_is_longer_than_a_car_unless_both_are_fixed_otherwise():
    swapped = with_road_shares().eval("truck_share = 0.4 - truck_share")
    found = values(jt.fit(swapped, **SMALL_FIT))
    assert found["truck_length"] > found["car_length"]
    assert values(jt.fit(swapped, fix={"truck_length": 6}, **SMALL_FIT))["car_length"] < 6
    fixed = values(jt.fit(swapped, fix={"car_length": 9, "truck_length": 6}, **SMALL_FIT))
    assert (fixed["car_length"], fixed["truck_length"]) == (9, 6)


def test_lengths_that_too_low_a_density_makes_long_get_a_note_and_no_bound():
    fit = jt.fit(with_road_shares().eval("density_veh_km = density_veh_km / 2"), **SMALL_FIT)
    assert values(fit)["car_length"] == pytest.approx(12, rel=0.02)
    assert not fit.estimates["car_length"].flags
    assert [(x.kind, "arithmetic" in x) for x in fit.warnings] == [("long vehicles", True)]


def test_a_sound_fit_warns_of_nothing(fit):
    assert fit.warnings == ()


def test_the_truck_equivalent_is_that_of_the_highway_capacity_manual(fit):
    mixed, cars = (jt.capacity(fit.model, x) for x in (fit.mixture(), fit.mixture(0)))
    share, worth = (values(fit)[x] for x in ("truck_share_of_flow", "truck_equivalent"))
    assert share == pytest.approx(float(mixed.population_flux[1] / mixed.flux), rel=1e-3)
    assert float(mixed.flux / cars.flux) == pytest.approx(1 / (1 + share * (worth - 1)), rel=1e-4)


def test_the_wave_speed_of_a_parabola():
    density = np.linspace(1, 119, 300)
    rows = pd.DataFrame({"density_veh_km": density, "speed_km_h": 100 * (1 - density / 120)})
    fit = jt.fit(rows, curve="greenshields", objective="least-squares")
    # A shock between speeds u and v on Greenshields' curve moves at u + v − the free speed.
    assert values(fit)["wave_speed"] == pytest.approx(100 - 10 - 30, rel=1e-3)
