import numpy as np
import pandas as pd
import pytest
from scipy.optimize import curve_fit

import jaxtraffic as jt
from jaxtraffic.calibration.compare import hold_out
from jaxtraffic.calibration.fit import fit_road
from jaxtraffic.cli.main import main
from jaxtraffic.report.wording import verdicts


def drake(density, free_speed, critical_density):
    return free_speed * np.exp(-0.5 * (density / critical_density) ** 2)


@pytest.fixture(scope="module")
def rows():
    rng = np.random.default_rng(0)
    density = rng.uniform(2, 60, 1200)
    speed = drake(density, 100, 30) + rng.normal(0, 1, 1200)
    return pd.DataFrame({"density_veh_km": density, "speed_km_h": speed})


def test_every_third_block_is_held_out(rows):
    fitted, held_out = hold_out(jt.read(rows), 100)
    expected = np.r_[200:300, 500:600, 800:900, 1100:1200]
    np.testing.assert_array_equal(held_out.table["speed_km_h"], rows["speed_km_h"][expected])
    assert len(fitted) == 800
    with pytest.raises(jt.InputError, match="block"):
        hold_out(jt.read(rows), 500)


def test_a_loss_is_reported_and_baselines_get_their_best_fit(rows, tmp_path, capsys):
    rows.to_csv(tmp_path / "road.csv", index=False)
    flags = [
        "--objective",
        "least-squares",
        "--classes",
        "2",
        "--models",
        "kinetic,drake",
        "--block",
        "100",
    ]
    assert main(["compare", str(tmp_path / "road.csv"), *flags, "--out", str(tmp_path)]) == 0
    assert "By RMSE, Kinetic (2) is number 2 of 2: it loses to Drake" in capsys.readouterr().out
    scores = pd.read_csv(tmp_path / "comparison.csv", index_col="model")
    fitted, held_out = (part.table for part in hold_out(jt.read(rows), 100))
    best, _ = curve_fit(drake, fitted["density_veh_km"], fitted["speed_km_h"], (90, 25))
    errors = drake(held_out["density_veh_km"], *best) - held_out["speed_km_h"]
    assert scores.loc["Drake", "rmse"] == pytest.approx(np.sqrt(np.mean(errors**2)), rel=1e-3)
    assert scores.loc["Drake", "nll"] == pytest.approx(0.5 * np.log(2 * np.pi * np.e), abs=0.08)


def test_a_model_that_fails_has_no_scores(rows, monkeypatch):
    def fit(data, settings, progress):
        if settings.curve == "s3":
            raise jt.SolveError
        return fit_road(data, settings, progress)

    monkeypatch.setattr("jaxtraffic.calibration.compare.fit_road", fit)
    scores = jt.compare(rows, models=["s3", "drake"], objective="least-squares")
    assert scores.index.tolist() == ["Drake", "S3"]
    assert np.isnan(scores.loc["S3", "rmse"])
    assert verdicts(scores) == ["S3 did not converge."]
