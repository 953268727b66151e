import numpy as np
import pytest

import jaxtraffic as jt
from jaxtraffic.cli.main import main
from tests.calibration.roads import TRUTH, mixed_road, values


@pytest.fixture(scope="module")
def road():
    rows = mixed_road(1500, noise=6.0, class_speeds=True)
    rows.loc[::7, "truck_speed_km_h"] = np.nan
    return rows


@pytest.fixture(scope="module")
def fit(road):
    return jt.fit(road)


def width(fit, name):
    return fit.estimates[name].upper - fit.estimates[name].lower


def test_the_trucks_own_speeds_measure_their_top_speed(fit, road):
    blind = jt.fit(road, use_class_speeds=False)
    assert fit.source["rows"] == len(road)
    assert values(fit)["speed_3"] == pytest.approx(TRUTH["speed_3"], abs=1.5)
    assert width(fit, "speed_3") < 0.6 * width(blind, "speed_3")  # About half, by the seed.
    assert (
        blind.estimates
        == jt.fit(road.drop(columns=["car_speed_km_h", "truck_speed_km_h"])).estimates
    )


def test_without_a_share_they_still_replace_the_assumed_top_speed(road):
    fit = jt.fit(road.drop(columns="truck_share"))
    assert "assumed" not in fit.estimates["speed_3"].flags
    assert values(fit)["speed_3"] == pytest.approx(TRUTH["speed_3"], abs=2)


def test_each_class_is_predicted_at_its_equilibrium_and_scored(fit, road):
    predicted, share = fit.predict(road), road["truck_share"].to_numpy()
    density = road["density_veh_km"].to_numpy()[:, None] * np.stack([1 - share, share], axis=1)
    exact = jt.equilibrium(fit.model, density)
    np.testing.assert_allclose(
        predicted[["car_speed_mean", "truck_speed_mean"]], exact.population_speed, atol=1e-6
    )
    np.testing.assert_allclose(
        predicted["truck_share_of_flow"], exact.population_flux[:, 1] / exact.flux, atol=1e-4
    )
    miss = predicted["truck_speed_mean"] - road["truck_speed_km_h"]
    assert fit.scores["rmse_truck"] == pytest.approx(np.sqrt((miss**2).mean()))


def test_means_of_few_trucks_count_for_little(road):
    trucks = road.eval("density_veh_km * speed_km_h * truck_share")
    few, wild = trucks < trucks.quantile(0.2), road.copy()
    wild.loc[few, "truck_speed_km_h"] += 10 + 40 * np.resize([1, -1], few.sum())
    # Counted in full, these rows, which are mostly in free flow, would add over 3 km/h.
    assert values(jt.fit(wild))["speed_3"] == pytest.approx(TRUTH["speed_3"], abs=2)


def test_class_speeds_that_no_model_can_follow_leave_the_capacity_alone(fit, road):
    slower = np.where(road["density_veh_km"] > 10, 0.6, 1)
    wrong = road.assign(truck_speed_km_h=slower * road["truck_speed_km_h"])
    assert values(jt.fit(wrong))["capacity"] == pytest.approx(values(fit)["capacity"], rel=0.01)


def test_the_report_shows_each_class_and_a_flag_leaves_them_out(fit, road, tmp_path, capsys):
    road.to_csv(tmp_path / "road.csv", index=False)
    assert (
        main(["fit", str(tmp_path / "road.csv"), "--out", str(tmp_path), "--ignore-class-speeds"])
        == 0
    )
    assert "the cars' own speed" in capsys.readouterr().out
    assert "Truck shares, and each class" in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert width(fit, "speed_3") < 0.6 * width(jt.load(tmp_path), "speed_3")
